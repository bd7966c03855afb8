"""This product and its peers behind one call: a shot in, the online pose out."""

import json
import os
import tempfile
from pathlib import Path
from typing import Protocol

import numpy as np

from voldor_ros import Config, Odometry, Rig
from voldor_ros.cli.parameter_file import load_config
from voldor_ros.geometry.lie import invert
from voldor_ros.pipeline.front_end import to_gray
from voldor_ros.pipeline.warmup import warm_up
from voldor_ros.recordings.interface import Shot

CONFIG = Path(__file__).parent.parent / "config"
OURS = {
    "default": (None, []),
    "voldor-alone": (None, ["tracker.enabled=false"]),
    "dis": (None, ["flow.backend=dis"]),
    "float32": (None, ["flow.precision=float32"]),
    "fast": (CONFIG / "fast.yaml", []),
    "accurate": (CONFIG / "accurate.yaml", []),
}
PEERS = ("orb-slam3", "kiss-icp")


class System(Protocol):
    """An odometry."""

    is_paced: bool
    """Whether it must get frames no faster than the camera took them."""

    def process(self, shot: Shot, stamp: int) -> np.ndarray | None:
        """world_from_camera, or None if the frame was not tracked."""


def configured(name: str, mode: str, settings: list[str]) -> Config:
    """One of our variants. RAFT may not fall back to DIS here."""
    file, own = OURS[name]
    config = load_config(file, [f"mode={mode}", *own, *settings])
    return config.update({"flow.backend": "raft"} if config.flow.backend == "auto" else {})


class Ours:
    """Offline, so that keyframes are mapped in the call."""

    is_paced = False

    def __init__(self, rig: Rig, config: Config) -> None:
        self._odometry = Odometry(rig, config)
        warm_up(config)

    def process(self, shot: Shot, stamp: int) -> np.ndarray | None:
        self.estimate = shot.feed(self._odometry, stamp)
        return self.estimate.map_pose if self.estimate.placed_by else None


class OrbSlam:
    """With the numbers of features and the depth thresholds that are usual for each data set."""

    is_paced = True

    def __init__(self, rig: Rig, mode: str, kind: str, rate: float) -> None:
        import pyorbslam3

        is_kitti, is_euroc = kind.startswith("KITTI"), kind == "EuRoC"
        settings = {
            "File.version": "1.0",
            "Camera.type": "PinHole",
            "Camera.width": rig.camera.width,
            "Camera.height": rig.camera.height,
            "Camera.fps": max(1, round(rate)),
            "Camera.RGB": 0,
            "Stereo.ThDepth": 35.0 if is_kitti else 60.0 if is_euroc else 40.0,
            "Stereo.b": 0.07732,
            "RGBD.DepthMapFactor": 1.0,
            "ORBextractor.nFeatures": 2000 if is_kitti else 1200 if is_euroc else 1000,
            "ORBextractor.scaleFactor": 1.2,
            "ORBextractor.nLevels": 8,
            "ORBextractor.iniThFAST": 20,
            "ORBextractor.minThFAST": 7,
        }
        viewer = "KeyFrameSize KeyFrameLineWidth GraphLineWidth PointSize CameraSize CameraLineWidth"
        settings |= {f"Viewer.{name}": 1.0 for name in [*viewer.split(), *(f"Viewpoint{axis}" for axis in "XYZF")]}
        for prefix, camera in (("Camera1", rig.camera), ("Camera2", rig.right)):
            if camera:
                values = camera.fx, camera.fy, camera.cx, camera.cy, *(camera.distortion or (0.0,) * 4)
                names = "fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3"
                settings |= {f"{prefix}.{name}": value for name, value in zip(names, values, strict=False)}
        lines = ["%YAML:1.0", *(f"{name}: {json.dumps(value)}" for name, value in settings.items())]
        if rig.right_from_left is not None:
            matrix = invert(rig.right_from_left).ravel().tolist()
            lines.append(f"Stereo.T_c1_c2: !!opencv-matrix\n  rows: 4\n  cols: 4\n  dt: f\n  data: {matrix}")
        vocabulary = os.environ.get("VOLDOR_ORB_VOCABULARY") or pyorbslam3.vocabulary_path()
        sensor = getattr(pyorbslam3.Sensor, "MONOCULAR" if mode == "mono" else mode.upper())
        with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
            print(*lines, sep="\n", file=file, flush=True)
            self._slam, self._mode = pyorbslam3.Slam(vocabulary, file.name, sensor), mode

    def process(self, shot: Shot, stamp: int) -> np.ndarray | None:
        image, extras = to_gray(shot.image), shot.extras
        if self._mode == "mono":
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

    def process(self, shot: Shot, stamp: int) -> np.ndarray | None:
        points, times = shot.extras.points, shot.extras.point_times
        if points is None or shot.rig.camera_from_lidar is None:
            return None
        self._icp.register_frame(points.astype(float), np.zeros(0) if times is None else times.astype(float))
        return self._icp.last_pose @ invert(shot.rig.camera_from_lidar)
