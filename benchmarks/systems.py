"""This product and its peers behind one call: a sensor frame in, the online pose out."""

import json
import os
import tempfile
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from voldor_ros import Config, Odometry, Rig
from voldor_ros.cli.parameter_file import load_config
from voldor_ros.config import FlowMethod, Mode
from voldor_ros.geometry.lie import invert
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.pipeline.preprocessing.frame_builder import to_gray
from voldor_ros.pipeline.warmup import warm_up
from voldor_ros.runtime.rate_limiter import RateLimiter


class Variant(NamedTuple):
    """A way to run this product."""

    params_file: Path | None = None
    settings: tuple[str, ...] = ()
    reads_depth: bool = False
    """At `depth.rate`, as the node does for a subscriber."""


CONFIG = Path(__file__).parent.parent / "config"
DEFAULT = "default"
DIS = "dis"
OURS = {
    DEFAULT: Variant(),
    "with-depth": Variant(reads_depth=True),
    "voldor-alone": Variant(settings=("tracker.enabled=false",)),
    DIS: Variant(settings=("flow.backend=dis",)),
    "torch": Variant(settings=("flow.engine=torch",)),
    "fast": Variant(params_file=CONFIG / "fast.yaml"),
    "accurate": Variant(params_file=CONFIG / "accurate.yaml"),
}
ORB_SLAM = "orb-slam3"
KISS_ICP = "kiss-icp"
PEERS = (ORB_SLAM, KISS_ICP)


class System(Protocol):
    """An odometry."""

    is_paced: bool
    """Whether it must get frames no faster than the camera took them."""

    def process(self, sensor_frame: SensorFrame, stamp: int) -> np.ndarray | None:
        """world_from_camera, or None if the frame was not tracked."""


def configured(mode: Mode, name: str = DEFAULT, settings: tuple[str, ...] = ()) -> Config:
    """One of our variants. RAFT may not fall back to DIS here."""
    variant = OURS[name]
    config = load_config(variant.params_file, (f"mode={mode}", *variant.settings, *settings))
    if config.flow.backend == FlowMethod.AUTO:
        config.flow.backend = FlowMethod.RAFT
    return config


class Ours:
    """Offline, so that keyframes are mapped in the call."""

    is_paced = False

    def __init__(self, rig: Rig, config: Config, reads_depth: bool = False) -> None:
        self._odometry = Odometry(rig, config)
        self._depth_limiter = RateLimiter(config.depth.rate) if reads_depth else None
        warm_up(Odometry, config)

    def process(self, sensor_frame: SensorFrame, stamp: int) -> np.ndarray | None:
        self.estimate = sensor_frame.feed(self._odometry, stamp)
        if self._depth_limiter and self._depth_limiter.is_due(self.estimate.stamp):
            self._depth_limiter.take(self.estimate.stamp)
            self._odometry.current_depth()
        return self.estimate.map_pose if self.estimate.placed_by else None


class OrbSlam:
    """With the numbers of features and the depth thresholds that are usual for each data set."""

    is_paced = True

    def __init__(self, rig: Rig, mode: Mode, kind: str, rate: float) -> None:
        import pyorbslam3

        usual = {"Stereo.ThDepth": 40.0, "ORBextractor.nFeatures": 1000}
        if kind.startswith("KITTI"):
            usual = {"Stereo.ThDepth": 35.0, "ORBextractor.nFeatures": 2000}
        elif kind == "EuRoC":
            usual = {"Stereo.ThDepth": 60.0, "ORBextractor.nFeatures": 1200}
        settings = {
            "File.version": "1.0",
            "Camera.type": "PinHole",
            "Camera.width": rig.camera.width,
            "Camera.height": rig.camera.height,
            "Camera.fps": max(1, round(rate)),
            "Camera.RGB": 0,
            **usual,
            "Stereo.b": 0.07732,
            "RGBD.DepthMapFactor": 1.0,
            "ORBextractor.scaleFactor": 1.2,
            "ORBextractor.nLevels": 8,
            "ORBextractor.iniThFAST": 20,
            "ORBextractor.minThFAST": 7,
        }
        viewer = "KeyFrameSize KeyFrameLineWidth GraphLineWidth PointSize CameraSize CameraLineWidth"
        settings |= {f"Viewer.{name}": 1.0 for name in [*viewer.split(), *(f"Viewpoint{axis}" for axis in "XYZF")]}
        for prefix, camera in (("Camera1", rig.camera), ("Camera2", rig.right)):
            if camera:
                values = camera.intrinsics + (camera.distortion or (0.0,) * 4)
                names = "fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3"
                settings |= {f"{prefix}.{name}": value for name, value in zip(names, values, strict=False)}
        lines = ["%YAML:1.0", *(f"{name}: {json.dumps(value)}" for name, value in settings.items())]
        if rig.right_from_left is not None:
            matrix = invert(rig.right_from_left).ravel().tolist()
            lines.append(f"Stereo.T_c1_c2: !!opencv-matrix\n  rows: 4\n  cols: 4\n  dt: f\n  data: {matrix}")
        vocabulary = os.environ.get("VOLDOR_ORB_VOCABULARY") or pyorbslam3.vocabulary_path()
        sensor = getattr(pyorbslam3.Sensor, "MONOCULAR" if mode is Mode.MONO else mode.upper())
        with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
            print(*lines, sep="\n", file=file, flush=True)
            self._slam = pyorbslam3.Slam(vocabulary, file.name, sensor)
            self._mode = mode

    def process(self, sensor_frame: SensorFrame, stamp: int) -> np.ndarray | None:
        image = to_gray(sensor_frame.image)
        extras = sensor_frame.extras
        if self._mode is Mode.MONO:
            result = self._slam.track_monocular(image, stamp / 1e9)
        elif extras.right is not None:
            result = self._slam.track_stereo(image, to_gray(extras.right), stamp / 1e9)
        elif extras.depth is not None:
            result = self._slam.track_rgbd(image, extras.depth, stamp / 1e9)
        else:
            return None
        return result.pose_wc if result.ok else None


class KissIcp:
    """At its defaults, with the same point times that we get."""

    is_paced = False

    def __init__(self) -> None:
        from kiss_icp.config import load_config as load_kiss_config
        from kiss_icp.kiss_icp import KissICP

        self._icp = KissICP(load_kiss_config(None))

    def process(self, sensor_frame: SensorFrame, stamp: int) -> np.ndarray | None:
        points = sensor_frame.extras.points
        times = sensor_frame.extras.point_times
        if points is None or sensor_frame.rig.camera_from_lidar is None:
            return None
        self._icp.register_frame(points.astype(float), np.zeros(0) if times is None else times.astype(float))
        return self._icp.last_pose @ invert(sensor_frame.rig.camera_from_lidar)
