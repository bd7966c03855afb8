"""A run's paths against the truth, for the summary and the report."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from voldor_ros.estimate import Estimate
from voldor_ros.geometry.lie import invert
from voldor_ros.geometry.similarity import angle_between
from voldor_ros.recordings.trajectory import Trajectory
from voldor_ros.results.metrics.evaluation import align, trajectory_errors

RPE_SPAN = 1.0  # Seconds. A slow robot's single step is too short for an error to show.
_MIN_POSES = 3  # Fewer can be aligned without any error.


def score(
    stamps: list[int], paths: dict[str, np.ndarray], truth: Trajectory | None, is_metric: bool
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The errors of the `online` path and of any other, and the paths laid over the truth, NaN in its gaps."""
    if truth is None:
        return {}, paths
    covered, true_poses = truth.at(np.array(stamps) / 1e9)
    if len(true_poses) < _MIN_POSES:
        return {}, paths
    errors: dict[str, Any] = {}
    aligned = {"truth": np.full((len(stamps), 4, 4), np.nan)}
    aligned["truth"][covered] = true_poses
    fit_scale = not is_metric
    for name, poses in paths.items():
        key = "errors" if name == "online" else f"errors_{name}"
        errors[key] = trajectory_errors(poses[covered], true_poses, fit_scale) | {"scale_fitted": fit_scale}
        moved, scale = align(poses[covered], true_poses, fit_scale)
        from_first = np.linalg.inv(poses[covered][0]) @ poses  # Those without a true pose move with the rest.
        from_first[:, :3, 3] *= scale
        aligned[name] = moved[0] @ from_first
    return errors, aligned


class _Pair(NamedTuple):
    stamp: float
    pose: np.ndarray
    true_pose: np.ndarray


class RelativePoseErrors:
    """The error of the motion over the last second, frame by frame. Without metres, the run so far gives the scale."""

    def __init__(self, truth: Trajectory) -> None:
        self._truth = truth
        self._recent: deque[_Pair] = deque()
        self._was_metric = False
        self._lengths = np.zeros(2)
        """The sums of those motions' lengths: the true ones, and ours."""

    def add(self, estimate: Estimate) -> tuple[float, float]:
        """The RPE in metres and radians; NaN without truth, and at the first frame at a new scale."""
        if estimate.metric != self._was_metric or (estimate.metric and estimate.rescaled != 1.0):
            self._recent.clear()
        self._was_metric = estimate.metric
        _, true_poses = self._truth.at(np.array([estimate.stamp]))
        if not len(true_poses):
            return math.nan, math.nan
        while len(self._recent) > 1 and not 0 < estimate.stamp - self._recent[0].stamp <= RPE_SPAN:
            self._recent.popleft()
        new = _Pair(estimate.stamp, estimate.pose, true_poses[0])
        self._recent.append(new)
        old = self._recent[0]
        if old is new:
            return math.nan, math.nan
        motion, true_motion = invert(old.pose) @ new.pose, invert(old.true_pose) @ new.true_pose
        self._lengths += np.linalg.norm([true_motion[:3, 3], motion[:3, 3]], axis=1)
        scale = 1.0 if estimate.metric or not self._lengths[1] else self._lengths[0] / self._lengths[1]
        return float(np.linalg.norm(scale * motion[:3, 3] - true_motion[:3, 3])), angle_between(motion, true_motion)


def describe(errors: dict[str, Any]) -> str:
    """The errors in one line."""
    text = f"ATE {errors['ate_m']:.4g} m" + (" with a fitted scale" if errors["scale_fitted"] else "")
    if "drift_percent" in errors:
        text += f", drift {errors['drift_percent']:.2f} % and {errors['drift_deg_per_100m']:.2f} deg/100 m"
    return text
