"""The pose from which one camera of the rig took one keyframe's image.

world_from_image = world_from_body · body_from_view · exp(offset). The extrinsics are in metres, so their lever arm also
depends on the scale. The offset is the camera's motion from the node's instant to its own stamp.
"""

import math
from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.factors.extrinsics import corrected
from voldor_ros.estimator.state import CAMERA_EXTRINSICS, LOG_SCALE, Key, Values, offset_key, pose_key
from voldor_ros.geometry.lie import adjoint, invert, scaled, se3_exp, se3_log_jacobian, skew, so3_right_jacobian

_LARGEST_LOG_SCALE = 20.0  # While the scale is vague, a trial step of the optimizer may go anywhere.


def _units_per_metre(values: Values) -> float:
    return math.exp(min(-values[LOG_SCALE][0], _LARGEST_LOG_SCALE))


def body_from_view(given: np.ndarray, camera: int, values: Values) -> np.ndarray:
    """A camera's extrinsics (4, 4) in map units, from those that were `given` in metres."""
    if camera == 0:
        return given
    return scaled(corrected(given, values[CAMERA_EXTRINSICS.of_camera(camera)]), _units_per_metre(values))


class Image(NamedTuple):
    """What one camera saw at one node. Landmarks and observations name an image by its index in a list."""

    node: int
    camera: int = 0
    has_offset: bool = False
    """Whether it was taken at another instant than the node's."""

    def body_from_image(self, given: np.ndarray, values: Values) -> np.ndarray:
        """(4, 4) in map units."""
        pose = body_from_view(given, self.camera, values)
        return pose @ se3_exp(values[offset_key(self.node, self.camera)]) if self.has_offset else pose

    @property
    def keys(self) -> tuple[Key, ...]:
        """The variables on which its pose depends."""
        of_rig = (CAMERA_EXTRINSICS.of_camera(self.camera), LOG_SCALE) if self.camera else ()
        return (pose_key(self.node), *of_rig, *[offset_key(self.node, self.camera)] * self.has_offset)

    def jacobians(self, body_from_image: np.ndarray, given: np.ndarray, values: Values) -> list[np.ndarray]:
        """Of a twist on the right of its pose, by each of the `keys`."""
        from_body = adjoint(invert(body_from_image))
        if self.camera == 0:
            return [from_body]
        lever = body_from_view(given, self.camera, values)[:3, 3]
        by_rotation = so3_right_jacobian(-values[CAMERA_EXTRINSICS.of_camera(self.camera)][3:])
        by_extrinsics = np.zeros((6, 6))
        by_extrinsics[:3, :3] = _units_per_metre(values) * np.eye(3)
        by_extrinsics[:3, 3:] = skew(lever) @ by_rotation
        by_extrinsics[3:, 3:] = by_rotation
        jacobians = [from_body, from_body @ by_extrinsics, from_body[:, :3] @ -lever[:, None]]
        if self.has_offset:
            jacobians.append(np.linalg.inv(se3_log_jacobian(values[offset_key(self.node, self.camera)])))
        return jacobians
