"""The result files that are written when a run ends. Those that matter most come first, and none costs another."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from voldor_ros.calibration.refined_file import text_of
from voldor_ros.errors import one_line
from voldor_ros.geometry.base_plane import flattened_path
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.geometry.similarity import rigid_part, scale_of, similarity
from voldor_ros.mapping.grid.occupancy_grid import OccupancyGrid, write_grid
from voldor_ros.odometry import Odometry
from voldor_ros.results.adjusted_path import PathAdjustment
from voldor_ros.results.colmap.export import ColmapExport
from voldor_ros.results.folder import CALIBRATION_REMARK, GRID, write_calibration, write_summary
from voldor_ros.results.frame_table import write_frames
from voldor_ros.results.fused_cloud import write_ply
from voldor_ros.results.metrics.scoring import score
from voldor_ros.results.recorder import Recorder
from voldor_ros.results.summary import headline
from voldor_ros.results.trajectory_file import write_tum
from voldor_ros.results.warning_list import WarningList

logger = logging.getLogger(__name__)


class _InterruptedError(Exception):
    """The user has asked the run to stop."""


class FinalFiles:
    """Writes what a recorder holds. `summary` gains the errors against the truth.

    Once `stop` is set, the global adjustment and the COLMAP model are given up, for they may take minutes.
    """

    def __init__(
        self, recorder: Recorder, summary: dict[str, Any], warnings: WarningList, stop: threading.Event
    ) -> None:
        self._stop = stop
        self._recorder = recorder
        self._folder = recorder.folder
        self._summary = summary
        self._warnings = warnings
        self._stamps = [row.stamp for row in recorder.rows]

    def write(self, odometry: Odometry) -> None:
        """Write all files. Raises only if a trajectory or the summary fails."""
        recorder = self._recorder
        recorder.reserve.close()
        paths = {"online": recorder.history.online()}
        write_tum(self._folder / "trajectory.txt", self._stamps, paths["online"])
        if recorder.config.map.load:
            self._write_map_path()
        similarities = recorder.history.refined_similarities()
        paths["refined"] = self._write_refined(similarities)
        self._write_summary(is_adjusting=recorder.adjustment is not None)
        with _may_fail("frames.csv"):
            write_frames(self._folder / "frames.csv", recorder.rows)
        with _may_fail("the calibration"):
            write_calibration(self._folder, text_of(odometry.calibration(), CALIBRATION_REMARK))
        grid = None
        with _may_fail("the grid"):
            grid = self._write_grid(odometry) if recorder.config.grid.enabled else None
        for name, output in (("the bag", recorder.bag), ("the view", recorder.viewer)):
            with _may_fail(name):
                if output is not None:
                    output.close()
        if recorder.adjustment and (adjusted := self._adjust(recorder.adjustment)) is not None:
            similarities = adjusted
            paths["refined"] = self._write_refined(similarities)
        positions = transform(odometry.upright_from_map, similarities[:, :3, 3])
        aligned = None
        with _may_fail("the scoring"):
            aligned = self._score(paths)
            self._write_summary()
        with _may_fail("cloud.ply"):
            self._write_cloud(paths["refined"], similarities)
        with _may_fail("report.png"):
            if recorder.statistics.localised:  # Both paths are drawn in the odometry's frame and at its scale.
                paths["refined"] = rigid_part(invert(similarities[0]) @ similarities)
            self._write_report(aligned or paths, odometry.down, grid, positions)
        self._write_summary()

    def _write_refined(self, similarities: np.ndarray) -> np.ndarray:
        recorder, path = self._recorder, rigid_part(similarities)
        if recorder.config.planar:
            extrinsics = recorder.extrinsics[:1] * (len(self._stamps) - len(recorder.extrinsics)) + recorder.extrinsics
            correction = recorder.last.base_correction if recorder.last else np.eye(4)
            path = flattened_path(path, np.array(extrinsics) @ correction)
        write_tum(self._folder / "trajectory_refined.txt", self._stamps, path)
        return path

    def _adjust(self, adjustment: PathAdjustment) -> np.ndarray | None:
        """The path's similarities after the global adjustment, if that ends. Its COLMAP model is written here."""
        recorder, archive, adjusted = self._recorder, adjustment.archive, None
        with contextlib.closing(archive.spool):
            with self._until_stopped("the global adjustment"):
                logger.info("adjusting %d keyframe images at once; Ctrl-C leaves that out", len(archive.images))
                started = time.perf_counter()
                adjusted = adjustment.run(recorder.history, self._check_stop)
                seconds = round(time.perf_counter() - started, 2)
                self._summary["global_adjustment"] = {"images": len(archive.images), "seconds": seconds}
            if adjusted and recorder.wanted.colmap:
                with self._until_stopped("the COLMAP model"):
                    export = ColmapExport(archive, adjusted.estimates, self._index_in_input)
                    self._summary["colmap"] = export.write(self._folder, self._check_stop)
        return adjusted.similarities if adjusted else None

    def _index_in_input(self, number: int) -> int:
        return self._recorder.rows[self._recorder.history.row(number)].frame

    @contextlib.contextmanager
    def _until_stopped(self, name: str) -> Iterator[None]:
        with _may_fail(name):
            try:
                yield
            except _InterruptedError:
                self._summary["complete"] = False
                logger.info("%s is left out", name)

    def _check_stop(self) -> None:
        if self._stop.is_set():
            raise _InterruptedError

    def _write_map_path(self) -> None:
        rows, poses = self._recorder.history.localised()
        write_tum(self._folder / "trajectory_map.txt", [self._stamps[row] for row in rows], poses)
        if not rows:
            logger.warning("never localised in %s: is it a map of this place?", self._recorder.config.map.load)

    def _write_grid(self, odometry: Odometry) -> OccupancyGrid | None:
        grid = odometry.grid()
        if grid is None:
            logger.warning("there is no grid: it needs depth in metres, and the floor in view or the extrinsics on tf")
            return None
        write_grid(self._folder / GRID, grid)
        if self._recorder.bag:
            self._recorder.bag.add_grid(grid, self._stamps[0])
        return grid

    def _score(self, paths: dict[str, np.ndarray]) -> dict[str, np.ndarray] | None:
        """Returns the paths laid over the truth, if there is any."""
        truth = self._recorder.truth
        is_metric = self._summary["metric"]
        errors, aligned = score(self._stamps, paths, truth, is_metric)
        if is_metric and (first := self._summary["metric_from"]):
            later, _ = score(self._stamps[first:], {"online": paths["online"][first:]}, truth, is_metric=True)
            errors |= {f"{key}_in_metres": value for key, value in later.items()}
        self._summary |= errors
        return aligned if errors else None

    def _write_summary(self, is_adjusting: bool = False) -> None:
        """A run that is killed before its global adjustment has ended must not pass for a complete one."""
        summary = self._summary | ({"complete": False} if is_adjusting else {})
        warnings = {"warnings": self._warnings.texts, "warning_details": self._warnings.details}
        write_summary(self._folder, summary | warnings | {"settings": self._recorder.config.as_dict()})

    def _write_cloud(self, path: np.ndarray, similarities: np.ndarray) -> None:
        cloud = self._recorder.cloud
        rows = {number: self._recorder.history.row(number) for number in cloud.poses}
        cloud.move({number: similarity(path[row], scale_of(similarities[row])) for number, row in rows.items()})
        write_ply(self._folder / "cloud.ply", *cloud.points())

    def _write_report(
        self, paths: dict[str, np.ndarray], down: np.ndarray, grid: OccupancyGrid | None, positions: np.ndarray
    ) -> None:
        """`positions` (N, 3) are the camera's, in the grid's frame."""
        from voldor_ros.results.report.figure import Views, write_report
        from voldor_ros.results.report.grid_plot import GridView
        from voldor_ros.results.report.path_plots import Paths

        recorder = self._recorder
        unit = "m" if self._summary["metric"] else "arbitrary units"
        moment = recorder.worst.moment
        write_report(
            self._folder / "report.png",
            headline(self._summary),
            paths=Paths(
                paths, "m" if "truth" in paths else unit, down, recorder.history.loops(), recorder.extrinsics[0]
            ),
            rows=recorder.rows,
            views=Views.of(moment) if moment else None,
            unit=unit,
            grid=None if grid is None else GridView(grid, positions),
            warning_times=[each["time"] for each in self._warnings.details if each["time"] is not None],
        )


@contextlib.contextmanager
def _may_fail(name: str) -> Iterator[None]:
    """Guard the making of a lesser result, whose failure must not cost the others."""
    try:
        yield
    except Exception as error:
        logger.warning("%s could not be finished, and the other results stand: %s", name, one_line(error))
