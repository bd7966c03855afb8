"""A recorded drive through the odometry, frame by frame, for the benchmarks of navigation."""

import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.robot.trial import Setup
from benchmarks.systems import configured
from voldor_ros import Estimate, Odometry
from voldor_ros.config import Mode
from voldor_ros.pipeline.frame import Extras
from voldor_ros.recordings.ground_truth import read_tum
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording


class Step(NamedTuple):
    """One frame."""

    odometry: Odometry
    estimate: Estimate
    true_depth: np.ndarray | None
    """(H, W) in metres; None in stereo."""


def drive_through(
    drive: Path, setup: Setup, *settings: str, start: float = 0.0, duration: float = math.inf
) -> Iterator[Step]:
    """With RAFT, on one thread. The caller closes the odometry."""
    logging.disable(logging.WARNING)
    config = configured(setup.mode, settings=("threads=1", *setup.settings, *settings))
    config.update({"wheels.enabled": setup.has_wheels, "imu.enabled": setup.has_imu})
    read_as = configured(Mode.STEREO if setup.mode is Mode.STEREO else Mode.RGBD)
    read_as.extra_images = config.extra_images
    odometry = None
    for capture in open_recording(drive / "bag", Options(read_as), start=start, duration=duration).captures:
        sensor_frame = capture.load()
        depth = sensor_frame.extras.depth
        if setup.mode is Mode.MONO:
            sensor_frame = sensor_frame._replace(extras=Extras(extra_images=sensor_frame.extras.extra_images))
        odometry = odometry or Odometry(sensor_frame.rig, config)
        for reading in capture.readings:
            reading.feed(odometry)
        yield Step(odometry, sensor_frame.feed(odometry, capture.stamp), None if depth is None else depth / 1e3)


def true_base_poses(drive: Path, stamps: np.ndarray | None = None) -> np.ndarray:
    """(N, 4, 4) on the floor plan: all that were recorded, or those at these stamps."""
    file = drive / "base_truth.txt"
    return read_tum(file).at(np.loadtxt(file, usecols=0) if stamps is None else stamps)[1]
