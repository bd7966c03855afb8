"""A fisheye's image, from pinhole images of five faces of a cube."""

import cv2
import numpy as np

from benchmarks.robot.body import FISHEYE, FISHEYE_ANGLE, pose
from voldor_ros import Camera
from voldor_ros.geometry.distortion import fisheye_bearings

FACE = Camera(304, 304, fx=149.0, fy=149.0, cx=151.5, cy=151.5)  # A little over 90 degrees.
_TURNS = ((0, 0, 0), (90, 0, 0), (-90, 0, 0), (0, 90, 0), (0, -90, 0))  # Degrees.
_RIM = np.radians(1.0)  # Over which the image fades into black.


class Fisheye:
    """Looks each pixel up in the face that it lies in."""

    def __init__(self) -> None:
        self.faces = np.array([pose((0, 0, 0), turn) for turn in _TURNS])
        """(5, 4, 4) camera_from_face."""
        bearings = fisheye_bearings(FISHEYE, FISHEYE.grid)
        face = (bearings @ self.faces[:, :3, 2].T).argmax(axis=-1)
        pixels = FACE.project(np.einsum("hwi,hwij->hwj", bearings, self.faces[face, :3, :3]))
        pixels[..., 1] += face * FACE.height
        self._map = pixels.astype(np.float32)
        angle = np.arccos(bearings[..., 2:])
        fading = np.clip((FISHEYE_ANGLE - angle) / _RIM, 0, 1)
        self.vignette = ((1 - 0.3 * (angle / FISHEYE_ANGLE) ** 2) * fading).astype(np.float32)

    def image(self, faces: list[np.ndarray]) -> np.ndarray:
        """From the faces' images, as floats."""
        return cv2.remap(np.vstack(faces), self._map, None, cv2.INTER_LINEAR)
