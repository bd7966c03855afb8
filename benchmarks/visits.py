"""A part of a clip through the odometry, with RAFT: for the benchmarks of loops and maps."""

import logging
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from benchmarks.systems import configured
from voldor_ros import Config, Estimate, Odometry, Rig
from voldor_ros.config import Mode
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.history import History


class Visit(NamedTuple):
    """What is run."""

    clip: Path
    mode: Mode
    frames: slice = slice(None)
    settings: tuple[str, ...] = ()
    zoom: float = 1.0
    """Of a monocular camera's images."""


class Visited(NamedTuple):
    """What came of it, frame by frame."""

    estimates: list[Estimate]
    refined: np.ndarray
    truth: np.ndarray
    """NaN where there is none."""


def visit(wanted: Visit) -> Visited:
    """On one core, so that two can run at a time."""
    logging.disable(logging.WARNING)
    recording = open_recording(wanted.clip, Options(Config(mode=wanted.mode)))
    captures = list(recording.captures)[wanted.frames]
    config = configured(wanted.mode, settings=("threads=1", *wanted.settings))
    odometry = Odometry(captures[0].load().rig, config)
    history = History()
    estimates = []
    for capture in captures:
        estimates.append(_zoomed(capture.load(), wanted.zoom).feed(odometry, capture.stamp))
        history.add(estimates[-1])
    odometry.close()
    truth = np.full((len(captures), 4, 4), np.nan)
    if recording.truth is not None:
        covered, poses = recording.truth.at(np.array([capture.stamp for capture in captures]) / 1e9)
        truth[covered] = poses
    return Visited(estimates, history.refined(), truth)


def _zoomed(sensor_frame: SensorFrame, zoom: float) -> SensorFrame:
    if zoom == 1.0:
        return sensor_frame
    camera = sensor_frame.rig.camera.resized(*(round(zoom * side) for side in sensor_frame.rig.camera.size))
    return SensorFrame(Rig(camera), cv2.resize(sensor_frame.image, camera.size, interpolation=cv2.INTER_AREA))
