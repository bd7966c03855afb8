"""Real images as those of a rig: an image's two halves, and a stereo pair's two cameras. Prints Markdown."""

import argparse
import logging
import multiprocessing
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.systems import configured
from benchmarks.table import print_head, print_row, with_worst
from voldor_ros import ExtraCamera, Odometry, Rig
from voldor_ros.config import Mode
from voldor_ros.estimate import TrackingState
from voldor_ros.geometry.lie import invert
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.pipeline.frame import Extras
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.metrics.evaluation import trajectory_errors

_STARTS = (0, 1, 2, 5, 10)  # Frames.
_NAME = "right"

Split = Callable[[SensorFrame, float], SensorFrame]


def _as_it_is(sensor_frame: SensorFrame, _: float) -> SensorFrame:
    return sensor_frame


def _halves(sensor_frame: SensorFrame, stamp: float) -> SensorFrame:
    camera, image = sensor_frame.rig.camera, sensor_frame.image
    width = camera.width // 2
    left = replace(camera, width=width, is_cropped=True)
    rig = Rig(left, extra_cameras=(ExtraCamera(_NAME, replace(left, cx=camera.cx - width), np.eye(4)),))
    return SensorFrame(rig, image[:, :width], Extras(extra_images={_NAME: (image[:, width : 2 * width], stamp)}))


def _left_half(sensor_frame: SensorFrame, stamp: float) -> SensorFrame:
    both = _halves(sensor_frame, stamp)
    return SensorFrame(Rig(both.rig.camera), both.image)


def _separate(sensor_frame: SensorFrame, stamp: float) -> SensorFrame:
    pair, right = sensor_frame.rig, sensor_frame.extras.right
    assert pair.right is not None
    assert pair.right_from_left is not None
    rig = Rig(pair.camera, extra_cameras=(ExtraCamera(_NAME, pair.right, invert(pair.right_from_left)),))
    return SensorFrame(rig, sensor_frame.image, Extras(extra_images={} if right is None else {_NAME: (right, stamp)}))


class _Row(NamedTuple):
    clip: str
    name: str
    read_as: Mode
    split: Split


_ROWS = [
    _Row("kitti_09", "the whole image", Mode.MONO, _as_it_is),
    _Row("kitti_09", "its left half", Mode.MONO, _left_half),
    _Row("kitti_09", "both halves", Mode.MONO, _halves),
    _Row("euroc_mh01_imu", "the stereo pair", Mode.STEREO, _as_it_is),
    _Row("euroc_mh01_imu", "two separate cameras", Mode.STEREO, _separate),
]


def _run(clips: Path, row: _Row, start: int) -> tuple[float, float, int]:
    """The ATE with the scale as it is, if that is metric, and with a fitted one; and the frames that were lost."""
    logging.disable(logging.WARNING)
    recording = open_recording(clips / row.clip, Options(configured(row.read_as)))
    config = configured(row.read_as if row.split is _as_it_is else Mode.MONO, settings=("threads=1", "imu.enabled=no"))
    odometry, estimates = None, []
    for capture in list(recording.captures)[start:]:
        sensor_frame = row.split(capture.load(), capture.stamp / 1e9)
        odometry = odometry or Odometry(sensor_frame.rig, config)
        each = sensor_frame.feed(odometry, capture.stamp)
        estimates.append((each.stamp, each.pose, each.state == TrackingState.LOST))
    assert recording.truth is not None
    stamps, poses, is_lost = map(np.array, zip(*estimates, strict=True))
    covered, truth = recording.truth.at(stamps)
    ate, fitted = (trajectory_errors(poses[covered], truth, fit_scale)["ate_m"] for fit_scale in (False, True))
    return ate if each.metric else np.nan, fitted, int(is_lost.sum())


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path)
    parser.add_argument("--only", default="", help="a word in the names of the rows")
    arguments = parser.parse_args()
    print_head(["Median (worst)", "ATE m", "With a fitted scale", "Frames lost"])
    with multiprocessing.get_context("spawn").Pool() as pool:
        for row in (row for row in _ROWS if arguments.only in f"{row.clip} {row.name}"):
            ates, fitted, lost = zip(
                *pool.starmap(_run, [(arguments.clips, row, start) for start in _STARTS], 1), strict=True
            )
            print_row([f"{row.clip}, {row.name}", with_worst(ates, ".4f"), with_worst(fitted, ".4f"), sum(lost)])


if __name__ == "__main__":
    main()
