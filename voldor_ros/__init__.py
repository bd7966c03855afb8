"""Online visual odometry with dense depth: RAFT flow, fused by VOLDOR."""

from typing import TYPE_CHECKING, Any

from voldor_ros.errors import VoldorError, libraries_named

if TYPE_CHECKING:
    from voldor_ros.config import Config
    from voldor_ros.estimate import Estimate
    from voldor_ros.geometry.camera import Camera, ExtraCamera, Rig
    from voldor_ros.odometry import Odometry
    from voldor_ros.sensors.imu.parameters import Imu

__version__ = "0.1.0"
__all__ = ["Camera", "Config", "Estimate", "ExtraCamera", "Imu", "Odometry", "Rig", "VoldorError"]


def __getattr__(name: str) -> Any:
    """The names are imported at the first use of any. That takes seconds, in which a program must answer Ctrl-C."""
    if not name.startswith("_"):
        with libraries_named():
            from voldor_ros.config import Config
            from voldor_ros.estimate import Estimate
            from voldor_ros.geometry.camera import Camera, ExtraCamera, Rig
            from voldor_ros.odometry import Odometry
            from voldor_ros.sensors.imu.parameters import Imu
        globals().update({each.__name__: each for each in (Camera, Config, Estimate, ExtraCamera, Imu, Odometry, Rig)})
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
