"""The landmarks: their bearings in each camera, and a sensor's depth of them. `geometry/bundle.py` has the kernels."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.factors.factor import Factor, Linearization
from voldor_ros.estimator.factors.image_pose import Image
from voldor_ros.estimator.state import INTRINSICS, INVERSE_DEPTHS, Key, Values, dimension, pose_key
from voldor_ros.geometry import bundle
from voldor_ros.geometry.lie import invert


class Measurements(NamedTuple):
    """The landmarks and their observations, with one value of the intrinsics."""

    landmarks: bundle.Landmarks
    observations: bundle.Bearings
    by_intrinsics: bundle.ByIntrinsics = bundle.HELD_INTRINSICS


class SchurLinearization(Linearization):
    """The inverse depths are eliminated by the Schur complement."""

    def __init__(self, equations: bundle.Equations, twists_by_keys: np.ndarray, depths_key: Key) -> None:
        self.loss = equations.loss
        self.equations = equations
        self._twists_by_keys = twists_by_keys
        self._depths_key = depths_key

    def reduced(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        hessian, gradient = self.equations.reduced(damping)
        return self._twists_by_keys.T @ hessian @ self._twists_by_keys, gradient @ self._twists_by_keys

    def back_substituted(self, step: np.ndarray, damping: float) -> Values:
        return {self._depths_key: self.equations.inverse_depth_after(self._twists_by_keys @ step, damping)}


class Reprojection(Factor):
    """The factor of the landmarks that one `camera` hosts. Their inverse depths are `values[depths_key]`.

    `body_from_views` has each camera's given extrinsics (4, 4), by its index.

    `measured` gives the measurements for a value of `INTRINSICS`. Only those of the three that are `free` can move.
    Variables that are `held` have those values here, so that the landmarks do not observe them.
    """

    def __init__(
        self,
        images: Sequence[Image],
        body_from_views: Mapping[int, np.ndarray],
        measured: Callable[[np.ndarray], Measurements],
        free: np.ndarray,
        camera: int = 0,
        held: Values | None = None,
    ) -> None:
        self._intrinsics_key = INTRINSICS.of_camera(camera)
        self.keys = (*dict.fromkeys(key for image in images for key in image.keys), self._intrinsics_key)
        self.depths_key = INVERSE_DEPTHS.of_camera(camera)
        self._images = images
        self._body_from_views = body_from_views
        self._measured = measured
        self._free = free
        self._held = held or {}
        self._is_of_body = not any(image.camera for image in images)
        """Whether all images have the body's own pose. The extrinsics and the Jacobian are then constant."""
        self._on_body: tuple[np.ndarray, np.ndarray] | None = None

    def linearize(self, values: Values) -> SchurLinearization:
        if self._on_body is None or not self._is_of_body:
            self._on_body = self._images_on_body(values)
        body_from_images, twists_by_keys = self._on_body
        poses = invert(np.array([values[pose_key(image.node)] for image in self._images]) @ body_from_images)
        equations = bundle.Equations(
            poses, values[self.depths_key], np.arange(len(poses)), *self._measured(values[self._intrinsics_key])
        )
        return SchurLinearization(equations, twists_by_keys[: len(equations.gradient)], self.depths_key)

    def _images_on_body(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Their poses (C, 4, 4) there, and the Jacobian of the kernels' twists and intrinsics by the `keys`."""
        values = values | self._held
        ends = np.cumsum([dimension(key, values[key]) for key in self.keys])
        end_of = dict(zip(self.keys, ends.tolist(), strict=True))
        poses = np.empty((len(self._images), 4, 4))
        jacobian = np.zeros((6 * len(poses) + 3, ends[-1]))
        alike: dict[Image, tuple[np.ndarray, list[np.ndarray]]] = {}
        for index, image in enumerate(self._images):
            kind = image if image.has_offset else image._replace(node=0)  # Those of one camera then sit alike.
            if kind not in alike:
                given = self._body_from_views[image.camera]
                pose = image.body_from_image(given, values)
                # The kernels perturb camera_from_world on the left, which is the opposite of its inverse's right.
                alike[kind] = pose, [-block for block in image.jacobians(pose, given, values)]
            poses[index], blocks = alike[kind]
            for key, block in zip(image.keys, blocks, strict=True):
                if key not in self._held:
                    jacobian[6 * index : 6 * index + 6, end_of[key] - block.shape[1] : end_of[key]] = block
        jacobian[-3:, -3:] = np.diag(self._free)
        return poses, jacobian
