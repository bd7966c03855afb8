"""Keeps what a run gives, frame by frame, and writes the results that grow as it goes."""

import io
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate, Keyframe
from voldor_ros.geometry.lie import invert
from voldor_ros.mapping.global_adjustment.archive import KeyframeArchive
from voldor_ros.mapping.places.query import MapInfo
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.messages.tf.base_odometry import BaseOdometry
from voldor_ros.recordings.trajectory import Trajectory
from voldor_ros.results.adjusted_path import PathAdjustment
from voldor_ros.results.folder import claim_folder
from voldor_ros.results.frame_table import FrameRow, RawReadings
from voldor_ros.results.fused_cloud import FusedCloud
from voldor_ros.results.history import History
from voldor_ros.results.metrics.scoring import RelativePoseErrors
from voldor_ros.results.report.worst_moment import WorstMoment
from voldor_ros.results.result_bag import ResultBag
from voldor_ros.results.summary import RunStatistics
from voldor_ros.results.viewer import Viewer
from voldor_ros.runtime.storing import path_named, replacing

_CLOUD_POINTS = 400_000  # 6 MB of cloud.ply, which any viewer turns smoothly.
_CLOUD_PERIOD = 3  # Keyframes to each one in it. Neighbours show much the same, and each costs a refinement.
_RESERVED = 40_000  # Bytes on the disk for the summary, and for the last block of each file.
_RESERVED_PER_FRAME = 700  # Bytes, for its rows in three trajectories and in frames.csv.


class OptionalResults(NamedTuple):
    """The results beyond the usual ones."""

    depth: bool = False
    bag: bool = False
    view: bool = False
    colmap: bool = False


class Recorder:
    """Keeps a run's results. Nothing is written before `begin`, which must come before the first `add`."""

    def __init__(self, config: Config, folder: Path, wanted: OptionalResults, truth: Trajectory | None) -> None:
        self.config = config
        self.folder = folder
        self.truth = truth
        self.wanted = wanted
        self.rows: list[FrameRow] = []
        self.extrinsics: list[np.ndarray] = []
        """camera_from_base as it is given, at each row from the first estimate on."""
        self.history = History(is_registered=config.lidar.register)
        self.adjustment: PathAdjustment | None = None
        if config.global_adjustment:
            with path_named(folder):
                self.adjustment = PathAdjustment(KeyframeArchive(folder, wanted.colmap), config.lidar.register)
        self.cloud = FusedCloud(_CLOUD_POINTS)
        self.statistics = RunStatistics()
        self.readings = RawReadings()
        self.worst = WorstMoment()
        self.last: Estimate | None = None
        self.bag: ResultBag | None = None
        self.viewer: Viewer | None = None
        self._errors = None if truth is None else RelativePoseErrors(truth)
        self._has_extrinsics = False
        self._keyframe: tuple[Keyframe, int] | None = None
        """The newest, and its index in the input."""

    def begin(self, loaded: MapInfo | None) -> None:
        """Take the folder, now that a frame has proved usable."""
        claim_folder(self.folder)
        self._base_odometry = BaseOdometry(self.config, loaded)
        with path_named(self.folder):
            self.reserve = tempfile.TemporaryFile(buffering=0, dir=self.folder)  # noqa: SIM115
            """Holds room for the results that are written last. Closing it frees that, even on a disk that is full."""
        self.bag = ResultBag(self.folder / "bag", self.config, self._base_odometry) if self.wanted.bag else None
        self.viewer = Viewer(self.folder) if self.wanted.view else None

    def skip(self, row: FrameRow) -> None:
        """Record a frame that could not be used. The pose is held."""
        self.rows.append(row)
        self.extrinsics += self.extrinsics[-1:]
        self.history.repeat()
        self.statistics.skipped += 1

    def add(self, row: FrameRow, sensor_frame: SensorFrame, estimate: Estimate) -> None:
        """Record an estimate. `row` has the frame's index in the input, and its time."""
        self._follow_extrinsics(sensor_frame, estimate)
        row = self._completed(row, sensor_frame, estimate)
        self.last = estimate
        self.statistics.add(estimate, row=len(self.rows))
        self.rows.append(row)
        self.extrinsics.append(
            invert(self._base_odometry.given)
            if sensor_frame.camera_from_base is None
            else sensor_frame.camera_from_base
        )
        self.history.add(estimate)
        if self.adjustment:
            self.adjustment.add(estimate)
        self.cloud.rescale(estimate.rescaled)
        self._reserve_for_rows()
        if self.bag:
            self.bag.add(estimate, row.stamp, sensor_frame.has_joints)
        if self.viewer:
            self.viewer.add(estimate)
        keyframe = estimate.keyframe
        if keyframe is not None and (self._keyframe is None or keyframe is not self._keyframe[0]):
            self._add_keyframe(keyframe, estimate, row.frame)
        if self._keyframe is not None:
            self.worst.add(row, *self._keyframe)

    def _reserve_for_rows(self) -> None:
        with path_named(self.folder):
            self.reserve.write(bytes(_RESERVED + _RESERVED_PER_FRAME * len(self.rows) - self.reserve.tell()))

    def _follow_extrinsics(self, sensor_frame: SensorFrame, estimate: Estimate) -> None:
        if sensor_frame.camera_from_base is not None:
            base_from_camera = invert(sensor_frame.camera_from_base)
            if not self._has_extrinsics:
                self._has_extrinsics = True
                self._base_odometry.move(base_from_camera, self.last.pose if self.last else np.eye(4))
            self._base_odometry.follow_joints(base_from_camera, estimate)
        self._base_odometry.follow(estimate)

    def _completed(self, row: FrameRow, sensor_frame: SensorFrame, estimate: Estimate) -> FrameRow:
        row = row._replace(state=estimate.state).with_estimate(estimate, self._base_odometry)
        if self.rows:
            row = self.readings.added_to(
                row, self.rows[-1].stamp, sensor_frame.imu, self._base_odometry, estimate.time_offset
            )
        if self._errors:
            position, rotation = self._errors.add(estimate)
            row = row._replace(rpe_position=position, rpe_rotation=rotation)
        return row

    def _add_keyframe(self, keyframe: Keyframe, estimate: Estimate, frame: int) -> None:
        self._keyframe = keyframe, frame
        joins_cloud = self.statistics.keyframes % _CLOUD_PERIOD == 0
        if joins_cloud:
            self.cloud.add(keyframe, estimate.pose, estimate.map_pose)
        if self.viewer:
            self.viewer.add_keyframe(keyframe, estimate, joins_cloud)
        self.statistics.keyframes += 1
        if self.wanted.depth:
            (self.folder / "depth").mkdir(exist_ok=True)
            content = io.BytesIO()  # Straight to a file, numpy would not say why a write has failed.
            np.save(content, keyframe.depth)
            with replacing(self.folder / "depth" / f"{frame:06d}.npy", is_durable=False) as file:
                file.write(content.getbuffer())
