"""Compiles every kernel, or loads it from the cache, before a real frame has to wait for that."""

import logging
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

from voldor_ros.config import Config, FlowMethod, Mode
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.lie import rigid
from voldor_ros.pipeline import source_of_scale
from voldor_ros.scale.depth_alignment import aligned_depth

NOTICE = "preparing the kernels; the first start compiles them, which takes about a minute"
_CAMERA = Camera(160, 128, fx=100.0, fy=100.0, cx=80.0, cy=64.0)
_STEP = 0.1  # Metres sideways from frame to frame, and the baseline: each image is the right one of the last.
_PERIOD = 0.1  # Seconds.
_FRAMES = 5  # Enough for a start, a keyframe and a tracked frame.
_DISPARITIES = np.repeat([2, 4], _CAMERA.height // 2)[:, None]  # Pixels, by row: two walls.
_PATHS = (  # Between them, these settings call every kernel of the main loop.
    {"mode": Mode.MONO, "tracker.enabled": False},
    {"mode": Mode.STEREO},
    {"mode": Mode.LIDAR},
)


def warm_up(make_odometry: Callable[[Rig, Config], Any], threads: int) -> None:
    """Run a few tiny frames along each path. `make_odometry` is `Odometry`, which this package may not import."""
    noise = np.random.default_rng(0).integers(0, 256, (_CAMERA.height // 4, _CAMERA.width // 2), np.uint8)
    texture = cv2.resize(noise, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC)
    columns = np.arange(_CAMERA.width)
    images = [np.take_along_axis(texture, columns + index * _DISPARITIES, axis=1) for index in range(_FRAMES + 1)]
    depth = np.tile(_CAMERA.fx * _STEP / _DISPARITIES, _CAMERA.width)
    points = (_CAMERA.rays(_CAMERA.grid) * depth[..., None])[::2, ::2].reshape(-1, 3)
    rig = Rig(_CAMERA, _CAMERA, right_from_left=rigid(np.eye(3), (-_STEP, 0.0, 0.0)), camera_from_lidar=np.eye(4))

    aligned_depth(depth.astype(np.float32), _CAMERA, _CAMERA, np.eye(4))

    level = source_of_scale.logger.level
    source_of_scale.logger.setLevel(logging.ERROR)  # What it says of these frames is not true of the user's.
    try:
        for path in _PATHS:
            config = Config(threads=threads).update({"flow.backend": FlowMethod.DIS, "depth.full_size": True, **path})
            odometry = make_odometry(rig, config)
            for index in range(_FRAMES):
                odometry.process(images[index], _PERIOD * index, right=images[index + 1], points=points)
            odometry.current_depth()
    finally:
        source_of_scale.logger.setLevel(level)
