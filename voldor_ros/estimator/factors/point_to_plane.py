"""The motion between two depth images, by point-to-plane alignment. It needs no texture.

A plane's inverse depth is linear in the image, q = π · ray, so each pixel's slopes give its plane. A point P of the
newer image has the residual (π · P - 1) / P_z, in which such a sensor's noise is even. A wall and a floor fix five of
the six directions. The others keep the guess, with a large variance.
"""

from collections.abc import Iterable

import cv2
import numpy as np

from voldor_ros.estimator.factors.relative_pose import UncertainPose
from voldor_ros.geometry.bundle import LOSS_SCALE
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import per_axis, se3_exp, se3_log, transform
from voldor_ros.geometry.sampling import nearest

_COLUMNS = 56  # To which the image is averaged down. That also averages the noise out of the slopes.
_MIN_POINTS = 150  # On planes that both images show.
_MIN_INLIER_FRACTION = 0.6  # Of those points. With fewer, the alignment has found a wrong minimum.
_INDEPENDENT_POINTS = 200.0  # At most. Neighbouring depths share their errors.
_LEAST_NOISE = 0.02  # Of the sensor's nominal one. It is estimated from the residuals.
_MIN_OBSERVABILITY = 1e-3  # The mean squared change of the distances that a unit motion must make, to be measured.
_UNOBSERVED = 3.0  # Scene depths and radians: the deviation of a direction that is not. The guess is no evidence.
_REMAINING = 10.0  # Times the last iteration's step, by which the alignment may still be short of its minimum.
_DISTORTION = 0.04  # Of the angle by which the scene has moved. A real sensor's planes are distorted, in its own frame.
_WIDTHS = (32.0, 16.0, 8.0, 4.0, 2.0, 1.0, 1.0)  # Of the Cauchy loss in each iteration, over the usual one.


class Surface:
    """One depth image as small planes."""

    def __init__(self, depth: DepthMap, camera: Camera, visible: np.ndarray) -> None:
        self.camera = camera.resized(_COLUMNS, max(3, round(_COLUMNS * camera.height / camera.width)))
        inverse_depth, sigma = (
            cv2.resize(values, self.camera.size, interpolation=cv2.INTER_AREA) for values in depth.only(visible)
        )
        padded = np.pad(inverse_depth, 1, constant_values=np.nan)
        left, right, above, below = padded[1:-1, :-2], padded[1:-1, 2:], padded[:-2, 1:-1], padded[2:, 1:-1]
        is_flat = np.maximum(abs(left + right - 2 * inverse_depth), abs(above + below - 2 * inverse_depth)) < sigma
        rays = self.camera.rays(self.camera.grid)
        slopes = np.dstack([(right - left) * self.camera.fx / 2, (below - above) * self.camera.fy / 2])
        self.planes = np.dstack([slopes, inverse_depth - (slopes * rays[..., :2]).sum(axis=-1)])
        """(H, W, 3) NaN at edges and holes."""
        self.planes[~is_flat] = np.nan
        self.points = rays[is_flat] / inverse_depth[is_flat, None]
        self.normals = self.planes[is_flat] / np.linalg.norm(self.planes[is_flat], axis=1, keepdims=True)
        self.sigmas = sigma[is_flat]


def align(older: Surface, newer: Surface, guesses: Iterable[np.ndarray]) -> UncertainPose | None:
    """older_from_newer, from the guess that leads to the most inliers. None if the two share too few planes."""
    if len(newer.points) < _MIN_POINTS:
        return None
    answers = [answer for guess in guesses if (answer := _aligned(older, newer, guess))]
    return max(answers, key=lambda answer: answer[0])[1] if answers else None


def _aligned(older: Surface, newer: Surface, guess: np.ndarray) -> tuple[int, UncertainPose] | None:
    units = per_axis(float(np.median(newer.points[:, 2])), 1.0)
    motion = guess
    for width in _WIDTHS:
        moved = transform(motion, newer.points)
        pixels = older.camera.project(moved)
        planes = nearest(older.planes, pixels)
        paired = older.camera.contains(pixels) & np.isfinite(planes[:, 0])
        if np.count_nonzero(paired) < _MIN_POINTS:
            return None
        points, planes, moved = newer.points[paired], planes[paired], moved[paired]
        to_sigmas = 1.0 / (moved[:, 2] * newer.sigmas[paired])
        errors = ((planes * moved).sum(axis=1) - 1.0) * to_sigmas
        weights = 1.0 / (1.0 + (errors / (width * LOSS_SCALE)) ** 2)

        lengths = np.linalg.norm(planes, axis=1)
        rows, own_rows = (
            np.hstack([normals, np.cross(points, normals) / units[0]])
            for normals in (planes @ motion[:3, :3] / lengths[:, None], newer.normals[paired])
        )
        # Noisy normals would seem to fix every direction. That of two images cancels in their product.
        # Points weigh as in the fit: down a corridor, the errors of the near walls' normals outweigh its far end.
        gains = units[0] * lengths * to_sigmas
        shared = (rows.T * weights * gains**2) @ own_rows / (weights @ gains**2)
        observability, directions = np.linalg.eigh(shared + shared.T)
        is_observed = observability > 2 * _MIN_OBSERVABILITY
        observed = directions[:, is_observed]
        jacobian = rows @ observed * gains[:, None]
        information = (jacobian.T * weights) @ jacobian
        update = -observed @ np.linalg.solve(information, (weights * errors) @ jacobian)
        motion = motion @ se3_exp(units * update)

    inliers = int(np.count_nonzero(np.abs(errors) < LOSS_SCALE))
    if inliers < _MIN_INLIER_FRACTION * len(errors):
        return None
    unobserved = directions[:, ~is_observed]
    noise = max(_LEAST_NOISE**2, float(weights @ errors**2 / weights.sum()))
    inflation = noise * max(1.0, len(errors) / _INDEPENDENT_POINTS)
    covariance = inflation * observed @ np.linalg.inv(information) @ observed.T
    covariance += _UNOBSERVED**2 * unobserved @ unobserved.T + _REMAINING**2 * np.outer(update, update)
    covariance += np.eye(6) * (_DISTORTION * np.linalg.norm(se3_log(motion) / units)) ** 2
    return inliers, UncertainPose(motion, covariance * np.outer(units, units))
