"""A window's measurements without the errors of the lens, the shutter and a sensor's depth."""

from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.factors.reprojection import Measurements
from voldor_ros.geometry import bundle
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.intrinsics import Intrinsics, at_middle_row
from voldor_ros.geometry.lie import per_axis
from voldor_ros.geometry.wide_view import depth_of_point, lifted
from voldor_ros.runtime.jit import kernel

_SENSED_FRACTION = 0.2  # Of the landmarks. With more, a sensor holds the scale.
_LEAST_STRETCH = 0.3  # Of the image's height by the shutter. At zero, the scene would keep pace with the rows.


class Problem(NamedTuple):
    """One window's measurements, as the images have them."""

    landmarks: bundle.Landmarks
    observations: bundle.Observations
    is_sensed: np.ndarray
    """(M,) whether a landmark's prior is a sensor's."""
    inverse_depth: np.ndarray
    """(M,) as it is known so far."""
    twists: np.ndarray
    """(C, 6) of the cameras."""
    confidence: np.ndarray
    """(K,) see `Bearings`."""

    @property
    def has_sensor(self) -> bool:
        """Whether a sensor gives much of the depth."""
        return bool(len(self.is_sensed) and self.is_sensed.mean() > _SENSED_FRACTION)


def corrected_measurements(
    problem: Problem, camera: Camera, intrinsics: Intrinsics, readout_of_travel: float, offset: float
) -> Measurements:
    """With their derivatives by the intrinsics. `offset` is that of a sensor's inverse depth.

    Only rotation observes the readout. At a steady speed, travel distorts each image as a lens's error would, so its
    part is corrected with a `readout_of_travel` that is no variable.
    """
    landmarks, observations = problem.landmarks, problem.observations
    per_y, at_zero = camera.fy / camera.height, (camera.cy + 0.5) / camera.height - 0.5
    host_rows = per_y * landmarks.ray[:, 1] + at_zero
    rays = lifted(intrinsics.straightened(landmarks.ray), camera.curvature)
    by_rays = np.zeros((len(rays), 3, 3))
    by_rays[:, 0, :2] = -landmarks.ray[:, :2]
    by_rays[:, 0, 2] = 2.0 * camera.curvature * (rays[:, :2] * landmarks.ray[:, :2]).sum(axis=1)
    by_rays[:, 1] = by_rays[:, 0] * (landmarks.ray[:, 0] ** 2 + landmarks.ray[:, 1] ** 2)[:, None]
    rates = problem.twists[:, 3:].copy()
    by_rays[:, 2] = host_rows[:, None] * np.cross(rates[landmarks.host], rays)
    motions = problem.twists * per_axis(readout_of_travel, intrinsics.readout)
    in_hosts = at_middle_row(np.column_stack([rays, problem.inverse_depth]), host_rows, motions[landmarks.host])
    landmarks = landmarks._replace(ray=in_hosts[:, :3].copy(), prior=landmarks.prior + offset * problem.is_sensed)
    errors = (intrinsics.focal, intrinsics.radial, offset)
    measured, weight, by_observations = _corrected(
        observations, problem.inverse_depth, motions, (per_y, at_zero), errors, camera.curvature
    )
    bearings = bundle.Bearings.of(
        observations._replace(measured=measured, weight=weight), problem.confidence, camera.curvature
    )
    return Measurements(landmarks, bearings, bundle.ByIntrinsics(by_rays, by_observations, rates, camera.curvature))


@kernel
def _corrected(
    observations: bundle.Observations,
    inverse_depth: np.ndarray,
    motions: np.ndarray,
    row_of_y: tuple[float, float],
    errors: tuple[float, float, float],
    curvature: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`measured` and `weight` of these observations without the errors, and `ByIntrinsics.observations`.

    The errors are the focal length's, the radial term and the offset; `motions` (C, 6) are as in `at_middle_row`, for
    which a landmark's inverse depth in its host stands in where no sensor has measured one. The weights still measure
    errors in the image: else shrinking the rays would pay.
    """
    focal, radial, offset = errors
    measured = np.empty_like(observations.measured)
    weight = np.zeros_like(observations.weight)
    by_observations = np.empty((len(measured), 4))
    for k in range(len(measured)):
        x, y, sensed = observations.measured[k, 0], observations.measured[k, 1], observations.measured[k, 2] + offset
        squared = x * x + y * y
        inward = 1.0 - focal - radial * squared
        outward = 2.0 * radial / (inward * (inward - 2.0 * radial * squared))
        row = row_of_y[0] * y + row_of_y[1]
        vx, vy, vz, wx, wy, wz = motions[observations.camera[k]]
        d = sensed if observations.weight[k, 2, 2] > 0 else inverse_depth[observations.landmark[k]]
        u, v = inward * x, inward * y
        w = 1.0 - curvature * (u * u + v * v)
        px, py = u + row * (wy * w - wz * v + vx * d), v + row * (wz * u - wx * w + vy * d)
        z = depth_of_point(px, py, w + row * (wx * v - wy * u + vz * d), curvature)
        measured[k, 0], measured[k, 1] = px / z, py / z
        measured[k, 2] = sensed / z
        shear = row_of_y[0] * (wy + vx * d)
        stretch = max(1.0 + row_of_y[0] * (vy * d - wx), _LEAST_STRETCH)
        for index in range(2):
            a = observations.weight[k, index, 0]
            b = (observations.weight[k, index, 1] - a * shear) / stretch
            weight[k, index, 0] = a / inward + outward * (a * x + b * y) * x
            weight[k, index, 1] = b / inward + outward * (a * x + b * y) * y
        weight[k, 2, 2] = observations.weight[k, 2, 2]
        by_observations[k, 0], by_observations[k, 1] = 1.0 / inward, 1.0 / inward**3
        by_observations[k, 3] = row_of_y[0] / stretch
        by_observations[k, 2] = row - by_observations[k, 3] * measured[k, 1]
    return measured, weight, by_observations
