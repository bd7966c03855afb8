"""A run's paths against the truth, for the summary and the report."""

from typing import Any

import numpy as np

from voldor_ros.results.evaluation import Trajectory, align, trajectory_errors

_MIN_POSES = 3


def score(
    stamps: list[int], paths: dict[str, np.ndarray], truth: Trajectory | None, is_metric: bool
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The errors of the `online` path and of any other, and the paths laid over the truth."""
    covered, true_poses = truth.at(np.array(stamps) / 1e9) if truth else (np.zeros(0, bool), np.zeros((0, 4, 4)))
    if len(true_poses) < _MIN_POSES:
        return {}, paths
    errors: dict[str, Any] = {}
    aligned = {"truth": true_poses}
    for name, poses in paths.items():
        found = trajectory_errors(poses[covered], true_poses, not is_metric) | {"scale_fitted": not is_metric}
        errors["errors" if name == "online" else f"errors_{name}"] = found
        moved, scale = align(poses[covered], true_poses, not is_metric)
        first = poses[covered][0]
        aligned[name] = np.linalg.inv(first) @ poses
        aligned[name][:, :3, 3] *= scale
        aligned[name] = moved[0] @ aligned[name]
    return errors, aligned


def describe(errors: dict[str, Any]) -> str:
    """One line."""
    text = f"ATE {errors['ate_m']:.4g} m" + (" with a fitted scale" if errors["scale_fitted"] else "")
    if "drift_percent" in errors:
        text += f", drift {errors['drift_percent']:.2f} % and {errors['drift_deg_per_100m']:.2f} deg/100 m"
    return text
