"""Online visual odometry with dense depth: RAFT flow, fused by VOLDOR."""

from voldor_ros.config import Config
from voldor_ros.errors import VoldorError
from voldor_ros.estimate import Estimate
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.odometry import Odometry

__version__ = "0.1.0"
__all__ = ["Camera", "Config", "Estimate", "Odometry", "Rig", "VoldorError"]
