"""The landmarks: their bearings in each camera, and a sensor's depth of them. `geometry/bundle.py` has the kernels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from voldor_ros.estimator.factors.factor import Factor, Linearization
from voldor_ros.estimator.state import INTRINSICS, INVERSE_DEPTHS, Values, pose_key
from voldor_ros.geometry import bundle
from voldor_ros.geometry.lie import adjoint, invert


class Image(NamedTuple):
    """What one camera saw at one node. Landmarks and observations name an image by its index in a list."""

    node: int
    camera: int = 0


class Measurements(NamedTuple):
    """The landmarks and their observations, with one value of the intrinsics."""

    landmarks: bundle.Landmarks
    observations: bundle.Bearings
    by_intrinsics: bundle.ByIntrinsics = bundle.HELD_INTRINSICS


class SchurLinearization(Linearization):
    """The inverse depths are eliminated by the Schur complement."""

    def __init__(self, equations: bundle.Equations, twists_by_poses: np.ndarray) -> None:
        self.loss = equations.loss
        self.equations = equations
        self._twists_by_poses = twists_by_poses

    def reduced(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        hessian, gradient = self.equations.reduced(damping)
        return self._twists_by_poses.T @ hessian @ self._twists_by_poses, gradient @ self._twists_by_poses

    def back_substituted(self, step: np.ndarray, damping: float) -> Values:
        return {INVERSE_DEPTHS: self.equations.inverse_depth_after(self._twists_by_poses @ step, damping)}


class Reprojection(Factor):
    """The factor of all landmarks.

    `body_from_cameras` (C, 4, 4) are the extrinsics. The inverse depths are `values[INVERSE_DEPTHS]`.

    `measured` gives the measurements for a value of `INTRINSICS`. Only those of the three that are `free` can move.
    """

    def __init__(
        self,
        images: Sequence[Image],
        body_from_cameras: np.ndarray,
        measured: Callable[[np.ndarray], Measurements],
        free: np.ndarray,
    ) -> None:
        nodes = list(dict.fromkeys(image.node for image in images))
        self.keys = (*(pose_key(node) for node in nodes), INTRINSICS)
        self._image_keys = [pose_key(image.node) for image in images]
        self._body_from_images = body_from_cameras[[image.camera for image in images]]
        self._measured = measured
        # The kernels perturb camera_from_world on the left, which is the opposite of its inverse's right.
        blocks = np.zeros((len(images), 6, len(nodes), 6))
        columns = [nodes.index(image.node) for image in images]
        blocks[np.arange(len(images)), :, columns] = -adjoint(invert(self._body_from_images))
        self._twists_by_poses = scipy.linalg.block_diag(blocks.reshape(6 * len(images), -1), np.diag(free))

    def linearize(self, values: Values) -> SchurLinearization:
        poses = invert(np.array([values[key] for key in self._image_keys]) @ self._body_from_images)
        equations = bundle.Equations(
            poses, values[INVERSE_DEPTHS], np.arange(len(poses)), *self._measured(values[INTRINSICS])
        )
        return SchurLinearization(equations, self._twists_by_poses[: len(equations.gradient)])
