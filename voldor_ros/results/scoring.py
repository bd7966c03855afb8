"""A run's paths against the truth, for the summary and the report."""

from typing import Any

import numpy as np

from voldor_ros.recordings.trajectory import Trajectory
from voldor_ros.results.evaluation import align, trajectory_errors

_MIN_POSES = 3  # Fewer can be aligned without any error.


def score(
    stamps: list[int], paths: dict[str, np.ndarray], truth: Trajectory | None, is_metric: bool
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The errors of the `online` path and of any other, and the paths laid over the truth."""
    if truth is None:
        return {}, paths
    covered, true_poses = truth.at(np.array(stamps) / 1e9)
    if len(true_poses) < _MIN_POSES:
        return {}, paths
    errors: dict[str, Any] = {}
    aligned = {"truth": true_poses}
    fit_scale = not is_metric
    for name, poses in paths.items():
        key = "errors" if name == "online" else f"errors_{name}"
        errors[key] = trajectory_errors(poses[covered], true_poses, fit_scale) | {"scale_fitted": fit_scale}
        moved, scale = align(poses[covered], true_poses, fit_scale)
        from_first = np.linalg.inv(poses[covered][0]) @ poses  # Those without a true pose move with the rest.
        from_first[:, :3, 3] *= scale
        aligned[name] = moved[0] @ from_first
    return errors, aligned


def describe(errors: dict[str, Any]) -> str:
    """One line."""
    text = f"ATE {errors['ate_m']:.4g} m" + (" with a fitted scale" if errors["scale_fitted"] else "")
    if "drift_percent" in errors:
        text += f", drift {errors['drift_percent']:.2f} % and {errors['drift_deg_per_100m']:.2f} deg/100 m"
    return text
