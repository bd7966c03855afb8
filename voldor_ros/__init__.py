"""Online visual odometry with dense depth: RAFT flow, fused by VOLDOR."""

import sys

try:
    from voldor_ros.config import Config
    from voldor_ros.errors import VoldorError
    from voldor_ros.estimate import Estimate
    from voldor_ros.geometry.camera import Camera, Rig
    from voldor_ros.inertial.imu import Imu
    from voldor_ros.odometry import Odometry
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"{error.name} does not import under {sys.executable}: run '{sys.executable} -m pip install .' in the "
        "project's folder, or start with the Python of the venv that has it (python:= in the launch file)",
        name=error.name,
    ) from None

__version__ = "0.1.0"
__all__ = ["Camera", "Config", "Estimate", "Imu", "Odometry", "Rig", "VoldorError"]
