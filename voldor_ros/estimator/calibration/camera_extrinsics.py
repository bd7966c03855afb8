"""Where one camera sits beside the first: as it was given, and as their common motion corrects it."""

import math

import numpy as np

from voldor_ros.estimator.calibration.priors import GIVEN_EXTRINSICS, HELD_EXTRINSICS
from voldor_ros.estimator.factors.image_pose import Image, body_from_view
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.state import CAMERA_EXTRINSICS, Values, offset_key, pose_key
from voldor_ros.geometry.lie import per_axis

# The deviation of its position: this fraction of its distance from the first camera, and so many metres. Cameras that
# lie close together share one housing, and without another sensor their distance is all that gives metres.
_OF_DISTANCE = 0.03
_LEAST_SIGMA = 0.001
_ROTATION_WALK = 0.1  # Radians for each unit by which the scale's logarithm drifts.


class CameraExtrinsics:
    """Those of the camera with this index. `given` is body_from_view in metres; the first camera's is the identity."""

    def __init__(self, camera: int = 0, given: np.ndarray | None = None, refines: bool = True) -> None:
        self.camera = camera
        self.given = np.eye(4) if given is None else given
        self.distance = float(np.linalg.norm(self.given[:3, 3]))
        """In metres, from the first camera."""
        position_sigma = min(_OF_DISTANCE * self.distance + _LEAST_SIGMA, GIVEN_EXTRINSICS[0])
        self.prior_sigmas = per_axis(position_sigma, GIVEN_EXTRINSICS[3]) if refines else HELD_EXTRINSICS
        self.key = CAMERA_EXTRINSICS.of_camera(camera)
        self.prior = Prior.with_sigmas(self.key, np.zeros(6), self.prior_sigmas)
        """It is never marginalized. Under a robust loss, a map with a wrong scale would drag all six values away."""
        self.loose_prior = Prior.with_sigmas(self.key, np.zeros(6), self.prior_sigmas + per_axis(self.distance, 0.0))
        """Under it, the lever arm may have any length, and so does not observe the scale."""
        self.estimate = np.zeros(6)
        """Of `CAMERA_EXTRINSICS`. It outlives every map."""
        self.sigmas = np.full(6, math.inf)

    def walks(self, scale_walk: float) -> np.ndarray:
        """(6,) by which they may seem to change while a monocular map's scale drifts by this fraction. So what a
        distorted map has taught of them fades.
        """
        return scale_walk * per_axis(self.distance, _ROTATION_WALK)

    def body_from_view(self, values: Values) -> np.ndarray:
        """(4, 4) in map units."""
        return body_from_view(self.given, self.camera, values)

    def world_from_image(self, node: int, values: Values) -> np.ndarray:
        """The camera's pose (4, 4) when it took its image of a keyframe."""
        image = Image(node, self.camera, has_offset=offset_key(node, self.camera) in values)
        return values[pose_key(node)] @ image.body_from_image(self.given, values)
