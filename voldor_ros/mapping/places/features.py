"""What is remembered of a view: ORB features, spread over the image, at one angular size for all cameras."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.estimate import RIGID, Unrefined
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.sampling import nearest

FEATURES = 500  # For each place. They are most of its memory.
# Saved maps hold descriptors that were made with the next three values, and with ORB's usual patch of 31 pixels.
_FOCAL = 300.0  # Pixels per radian to which an image is reduced, so that a patch shows the same in any camera.
_LEVEL_RATIO = 1.25  # Between the sizes of the pyramid's levels.
_LEVELS = 5  # They span a factor of 2.4, in distance or in the resolution of a smaller image.
_MIN_PIXELS = 70_000  # A long lens's image is reduced no further, or too few patches would fit.
_BORDER = 16  # Pixels: half a patch.
_CONTRAST = 5  # Gray levels, for FAST. So little that a plain wall gives something; the strongest come first.
_DETECTED = 4 * FEATURES  # From which the well-spread ones are chosen.
_CELL = 24  # Pixels of a level. Each cell gets one feature before any gets a second.


class Features(NamedTuple):
    """One view's, without those on what moves. They lie in the camera's own frame, not the rectified one."""

    descriptors: np.ndarray
    """(N, 32) bytes."""
    rays: np.ndarray
    """(N, 2) x/z and y/z."""
    depth: np.ndarray
    """(N,) z, NaN where unknown."""
    turn_rate: float
    """Of the camera, in rad/s. A rolling shutter skews the rays in proportion."""


class RectifiedImage(NamedTuple):
    """A frame, as features are found in it."""

    gray: np.ndarray
    camera: Camera
    view_from_camera: np.ndarray
    usable: np.ndarray
    """Where a patch may be centred."""
    turn_rate: float = 0.0
    """Of the camera, in rad/s."""
    dense: Unrefined | None = None
    """If it is a keyframe's. Any other frame is only a relocalization query, which no later one can be matched with."""


def reduced(camera: Camera) -> Camera:
    """The camera of the image in which features are found."""
    zoom = min(1.0, max(_FOCAL / camera.focal, math.sqrt(_MIN_PIXELS / (camera.width * camera.height))))
    return camera.resized(round(zoom * camera.width), round(zoom * camera.height))


def describe(view: RectifiedImage) -> Features:
    """They have depth if the view is a keyframe's."""
    camera = reduced(view.camera)
    gray = cv2.resize(view.gray, camera.size, interpolation=cv2.INTER_AREA)
    mask = _resized_mask(view.usable, camera)
    if view.dense is not None:
        mask &= _resized_mask(view.dense.rigidness >= RIGID, camera)
    orb = cv2.ORB_create(_DETECTED, _LEVEL_RATIO, _LEVELS, edgeThreshold=_BORDER, fastThreshold=_CONTRAST)
    found, descriptors = orb.compute(gray, _spread(orb.detect(gray, 255 * mask)))
    pixels = np.array([each.pt for each in found]).reshape(-1, 2)
    depth = np.full(len(pixels), np.nan)
    if view.dense is not None:
        depth = nearest(view.dense.depth, camera.pixels_in(view.dense.camera, pixels))
    rays = camera.rays(pixels) @ view.view_from_camera[:3, :3]
    return Features(
        descriptors=np.zeros((0, 32), np.uint8) if descriptors is None else descriptors,
        rays=(rays[:, :2] / rays[:, 2:]).astype(np.float32),
        depth=(depth * rays[:, 2]).astype(np.float32),
        turn_rate=view.turn_rate,
    )


def _resized_mask(mask: np.ndarray, camera: Camera) -> np.ndarray:
    return cv2.resize(mask.astype(np.uint8), camera.size, interpolation=cv2.INTER_NEAREST)


def _spread(corners: list[cv2.KeyPoint]) -> list[cv2.KeyPoint]:
    """The strongest ones alone would all lie on one poster, which fixes no pose and may hang elsewhere too."""
    taken: dict[tuple[int, float, float], int] = {}
    ranked = []
    for corner in sorted(corners, key=lambda each: -each.response):
        side = _CELL * _LEVEL_RATIO**corner.octave
        cell = corner.octave, corner.pt[0] // side, corner.pt[1] // side
        taken[cell] = taken.get(cell, 0) + 1
        ranked.append((taken[cell], corner))
    return [corner for _, corner in sorted(ranked, key=lambda each: each[0])[:FEATURES]]
