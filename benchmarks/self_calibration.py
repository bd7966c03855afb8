"""Self-calibration on real clips: an IMU whose extrinsics are hidden, and the shutter's readout. Prints Markdown."""

import argparse
import logging
import multiprocessing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measure import Case
from benchmarks.systems import configured
from benchmarks.table import print_head, print_row, ranged
from voldor_ros import Odometry
from voldor_ros.config import Mode
from voldor_ros.geometry.lie import so3_log
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.metrics.evaluation import align, trajectory_errors

_STARTS = (0, 4, 7, 11, 15)  # Frames.
_WITH_IMU = Case("euroc_mh01_imu", Mode.MONO)
_SHUTTERS = [  # The cameras of EuRoC and KITTI have global shutters, and the Kinects of the last two rolling ones.
    Case("euroc_mh01", Mode.MONO),
    Case("euroc_mh01", Mode.STEREO),
    _WITH_IMU,
    Case("kitti_09", Mode.MONO),
    Case("kitti_06", Mode.STEREO),
    Case("kitti_raw_0013/2011_09_26_drive_0013_sync", Mode.STEREO),
    Case("tum_fr1_xyz", Mode.RGBD),
    Case("kitchen", Mode.RGBD),
]


class Trial(NamedTuple):
    """One run of a case."""

    case: Case
    start: int
    hides_extrinsics: bool = False


class Outcome(NamedTuple):
    """The errors count from the first frame in metres on."""

    readout_ms: float
    metres_after: float
    size: float
    ate: float
    imu_degrees: float
    """Between the IMU's rotation as it was found and the clip's own."""


def run(trial: Trial) -> Outcome:
    """With RAFT, on one thread."""
    config = configured(trial.case.mode, settings=("threads=1",))
    recording = open_recording(Path(trial.case.path), Options(config))
    captures = list(recording.captures)
    first_sensor_frame = captures[0].load()
    logging.disable(logging.WARNING)
    odometry = Odometry(first_sensor_frame.rig, config)
    estimates = []
    for number, capture in enumerate(captures):
        for reading in capture.readings:
            reading.feed(odometry)
        if number >= trial.start:
            sensor_frame = capture.load()
            if trial.hides_extrinsics and sensor_frame.imu:
                sensor_frame = sensor_frame._replace(imu=replace(sensor_frame.imu, camera_from_imu=None))
            estimates.append(sensor_frame.feed(odometry, capture.stamp))

    found = odometry.calibration()
    true_imu, found_imu = (each.imu.camera_from_imu if each.imu else None for each in (first_sensor_frame, found))
    imu_error = np.nan
    if true_imu is not None and found_imu is not None:
        imu_error = np.linalg.norm(so3_log(true_imu[:3, :3].T @ found_imu[:3, :3]))
    scored = [each for each in estimates if each.metric] or estimates
    assert recording.truth is not None
    covered, truth = recording.truth.at(np.array([each.stamp for each in scored]))
    poses = np.array([each.pose for each in scored])[covered]
    return Outcome(
        readout_ms=1e3 * found.parameters["camera.readout"].value,
        metres_after=scored[0].stamp - estimates[0].stamp if scored[0].metric else np.inf,
        size=1.0 / align(poses, truth, fit_scale=True)[1],
        ate=trajectory_errors(poses, truth, fit_scale=False)["ate_m"],
        imu_degrees=float(np.degrees(imu_error)),
    )


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of clips")
    data = parser.parse_args().data
    with multiprocessing.get_context("spawn").Pool() as pool:

        def outcomes(case: Case, hides_extrinsics: bool = False) -> list[Outcome]:
            located = case._replace(path=str(data / case.path))
            return pool.map(run, [Trial(located, start, hides_extrinsics) for start in _STARTS], chunksize=1)

        print_head([f"{_WITH_IMU}: median (least to most)", "Metres after s", "Size", "ATE m", "IMU, degrees"])
        for title, hides_extrinsics in (("Extrinsics given", False), ("Extrinsics hidden", True)):
            _, *columns = zip(*outcomes(_WITH_IMU, hides_extrinsics), strict=True)
            print_row([title, *map(ranged, columns, (".1f", ".3f", ".2g", ".2f"))])

        print_head(["Median (least to most)", "Readout ms"])
        for case in _SHUTTERS:
            print_row([case, ranged([each.readout_ms for each in outcomes(case)], "+.1f")])


if __name__ == "__main__":
    main()
