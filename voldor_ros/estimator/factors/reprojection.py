"""The landmarks: their bearings in each camera, and a sensor's depth of them. `geometry/bundle.py` has the kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.factors.factor import Factor, Linearization
from voldor_ros.estimator.state import INVERSE_DEPTHS, Values, pose_key
from voldor_ros.geometry import bundle
from voldor_ros.geometry.lie import adjoint, invert


class Image(NamedTuple):
    """What one camera saw at one node. Landmarks and observations name an image by its place in a list."""

    node: int
    camera: int = 0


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
    """`body_from_cameras` (C, 4, 4) are the extrinsics. The inverse depths are `values[INVERSE_DEPTHS]`."""

    def __init__(
        self, images: Sequence[Image], body_from_cameras: np.ndarray, points: bundle.Points, seen: bundle.Bearings
    ) -> None:
        nodes = list(dict.fromkeys(image.node for image in images))
        self.keys = tuple(pose_key(node) for node in nodes)
        self._image_keys = [pose_key(image.node) for image in images]
        self._body_from_images = body_from_cameras[[image.camera for image in images]]
        self._points = points
        self._seen = seen
        # The kernels perturb camera_from_world on the left, which is the opposite of its inverse's right.
        blocks = np.zeros((len(images), 6, len(nodes), 6))
        columns = [nodes.index(image.node) for image in images]
        blocks[np.arange(len(images)), :, columns] = -adjoint(invert(self._body_from_images))
        self._twists_by_poses = blocks.reshape(6 * len(images), -1)

    def linearize(self, values: Values) -> SchurLinearization:
        poses = invert(np.array([values[key] for key in self._image_keys]) @ self._body_from_images)
        equations = bundle.Equations(poses, values[INVERSE_DEPTHS], np.arange(len(poses)), self._points, self._seen)
        return SchurLinearization(equations, self._twists_by_poses)
