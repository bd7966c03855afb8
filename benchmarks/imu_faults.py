"""A real clip whose IMU is spoilt in each way that is common, beside vision alone. Prints Markdown."""

import argparse
import math
import multiprocessing
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.inertial import track
from benchmarks.systems import configured
from benchmarks.table import print_head, print_row
from test.support import pose
from voldor_ros import Config, Imu
from voldor_ros.config import Mode
from voldor_ros.messages.readings.reading import Reading
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.metrics.evaluation import trajectory_errors
from voldor_ros.results.warning_list import collected_warnings
from voldor_ros.sensors.imu.parameters import GRAVITY

_MODES = (Mode.MONO, Mode.STEREO)
# Seconds. A monocular camera's scale changes when the metres come, and no one scale fits across that.
_SCORED_FROM = 3.0
_HIT = (5.0, 5.5)  # Seconds between which a passing fault lasts.
_RANGES = np.repeat([0.5, np.inf], 3)  # rad/s and m/s².
_ALONE = "none: vision alone"


def _times(gains: np.ndarray | float, reading: Reading) -> Reading:
    return reading._replace(values=reading.values * gains)


# Each gets the seconds since the first frame. None leaves the reading out.
_OF_READINGS: dict[str, Callable[[float, Reading], Reading | None]] = {
    _ALONE: lambda _, each: None,
    "acceleration in g": lambda _, each: _times(np.repeat([1, 1 / GRAVITY], 3), each),
    "rates in degrees": lambda _, each: _times(np.repeat([math.degrees(1), 1], 3), each),
    "NaN": lambda seconds, each: _times(np.nan, each) if _HIT[0] < seconds < _HIT[1] else each,
    "a gap": lambda seconds, each: None if _HIT[0] < seconds < _HIT[1] else each,
    "saturation": lambda _, each: each._replace(values=each.values.clip(-_RANGES, _RANGES)),
    "silence": lambda seconds, each: each if seconds < _HIT[0] else None,
    "another clock": lambda _, each: each._replace(stamp=each.stamp + 10**12),
}
_OF_EXTRINSICS: dict[str, Callable[[Imu], Imu]] = {
    "a mount turned by 90 degrees": lambda imu: replace(imu, camera_from_imu=pose(yaw=np.pi / 2) @ imu.camera_from_imu),
    "no mount": lambda imu: replace(imu, camera_from_imu=None),
}


def run(path: Path, mode: Mode, fault: str) -> tuple[float, list[str]]:
    """The ATE, with a scale fitted in monocular mode; and the warnings."""
    recording = open_recording(path, Options(Config(mode=mode)))
    captures = list(recording.captures)
    spoil_reading = _OF_READINGS.get(fault, lambda _, each: each)
    spoil_extrinsics = _OF_EXTRINSICS.get(fault, lambda imu: imu)
    first = captures[0].stamp
    for index, capture in enumerate(captures):
        spoilt = (spoil_reading((each.stamp - first) / 1e9, each) for each in capture.readings)
        captures[index] = capture._replace(readings=tuple(filter(None, spoilt)))
    config = configured(mode, settings=("threads=1",))
    with collected_warnings() as warnings:
        estimates = track(
            captures, config, lambda _, sensor_frame: sensor_frame._replace(imu=spoil_extrinsics(sensor_frame.imu))
        )
    scored = [each for each in estimates if each.stamp >= estimates[0].stamp + _SCORED_FROM]
    covered, truth = recording.truth.at(np.array([each.stamp for each in scored]))
    poses = np.array([each.pose for each in scored])[covered]
    return trajectory_errors(poses, truth, fit_scale=mode is Mode.MONO)["ate_m"], warnings.texts


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, help="a stereo sequence with an IMU and ground truth, of 8 s or more")
    arguments = parser.parse_args()
    faults = [*_OF_READINGS, *_OF_EXTRINSICS]
    with multiprocessing.get_context("spawn").Pool() as pool:
        for mode in _MODES:
            results = dict(zip(faults, pool.map(partial(run, arguments.clip, mode), faults, 1), strict=True))
            alone, _ = results[_ALONE]
            print_head([f"Fault, in {mode}", "ATE m (over vision alone)", "Warnings"])
            for fault, (error, warnings) in results.items():
                print_row([fault, f"{error:.3g} ({error / alone:.2f})", "; ".join(warnings)])


if __name__ == "__main__":
    main()
