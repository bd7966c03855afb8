"""Compiles every kernel, or loads it from the cache, before a real frame has to wait for that."""

import logging

import cv2
import numpy as np

from voldor_ros.config import Config
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.lie import rigid
from voldor_ros.odometry import Odometry

_CAMERA = Camera(160, 128, 100.0, 100.0, 80.0, 64.0)
_STEP = 0.1  # Metres sideways from frame to frame, and the baseline.
_DISPARITIES = np.repeat([2, 4], 64)  # By row: two walls.


def warm_up(config: Config) -> None:
    """Run a few tiny frames through each path that these settings can take."""
    noise = np.random.default_rng(0).integers(0, 256, (_CAMERA.height // 4, _CAMERA.width // 2), np.uint8)
    texture = cv2.resize(noise, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC)
    columns = np.arange(_CAMERA.width)
    images = [np.take_along_axis(texture, columns + k * _DISPARITIES[:, None], axis=1) for k in range(6)]
    depth = np.tile(_CAMERA.fx * _STEP / _DISPARITIES[:, None], _CAMERA.width)
    points = (_CAMERA.rays(_CAMERA.grid) * depth[..., None])[::2, ::2].reshape(-1, 3)
    rig = Rig(_CAMERA, _CAMERA, rigid(np.eye(3), (-_STEP, 0.0, 0.0)), np.eye(4))
    logger = logging.getLogger("voldor_ros.pipeline")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        for has_tracker, mode in ((False, "mono"), (True, "stereo"), (True, "lidar")):
            settings = {"flow.backend": "dis", "tracker.enabled": has_tracker, "threads": config.threads}
            odometry = Odometry(rig, Config(mode=mode).update(settings))
            for k in range(len(images) - 1):
                odometry.process(images[k], 0.1 * k, right=images[k + 1], points=points)
    finally:
        logger.setLevel(level)
