"""Finds moving objects. VOLDOR's rigidness is also low where the flow has failed, so the images must bear it out."""

import cv2
import numpy as np

from voldor_ros.estimate import RIGID
from voldor_ros.flow.polish import photometric_error
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.refinement.evidence import Evidence

_AREA = (7, 7)  # Working pixels over which the two explanations are compared.
_BETTER = 1.1  # The still scene must leave this many times the error that the flow leaves, and `_NOISE` more.
_NOISE = 0.7  # Gray levels.
_UNEXPLAINED = 0.85  # And this fraction of the image's own texture: a slight misfit, as from blur, leaves far less.
_VOTERS = (21, 21)  # Working pixels. A moving thing's plain parts go with the texture this near them.
_QUORUM = 0.2  # The fraction of those that must speak for motion.
_CONFIRMED = np.float32(0.9)  # The least rigidness of a pixel whose depth the images confirm.
_UNTOLD = np.float32(RIGID)


def moving_pixels(evidence: Evidence, inverse_depth: np.ndarray) -> np.ndarray:
    """(H, W) where VOLDOR's rigidness is low, this depth does not explain the images, and the flow does better."""
    older = evidence.older[0]
    still = _rigid_flow(evidence.camera, inverse_depth, older.old_from_new)
    by_flow = photometric_error(evidence.gray, older.gray, evidence.flow, _AREA)
    by_depth = photometric_error(evidence.gray, older.gray, still, _AREA)
    texture = photometric_error(evidence.gray, np.zeros_like(older.gray), still, _AREA)
    is_suspect = evidence.rigidness < RIGID
    speaks = is_suspect & (by_depth > np.maximum(_BETTER * by_flow + _NOISE, _UNEXPLAINED * texture))
    speaks &= evidence.camera.contains(evidence.camera.grid + still)
    return is_suspect & (cv2.boxFilter(speaks.view(np.uint8), cv2.CV_32F, _VOTERS) > _QUORUM)


def shown_rigidness(evidence: Evidence, matched: DepthMap, is_moving: np.ndarray) -> np.ndarray:
    """(H, W) dark for what moves or is fixed to the camera, light where a depth was `matched`, and else gray."""
    rigidness = np.where(matched.sure(), np.maximum(evidence.rigidness, _CONFIRMED), _UNTOLD)
    return np.where(is_moving | evidence.visible.fixed, evidence.rigidness, rigidness)


def _rigid_flow(camera: Camera, inverse_depth: np.ndarray, old_from_new: np.ndarray) -> np.ndarray:
    points = cv2.merge([*cv2.split(camera.grid), inverse_depth])
    positions = cv2.perspectiveTransform(points, camera.projection(old_from_new)[:, [0, 1, 3, 2]])
    return positions - camera.grid
