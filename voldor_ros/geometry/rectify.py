"""From raw images of any size and lens to the undistorted, row-aligned view that the methods work in."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.lie import invert, rigid
from voldor_ros.geometry.sampling import size_of
from voldor_ros.runtime.once import once

FLOW_STRIDE = 8  # Pixels to one of RAFT's features. The sides of its images are multiples of it.
MIN_FLOW_SIDE = 64  # Pixels. RAFT's correlation pyramid halves the features three times.
_MAX_HALF_WIDTH = math.tan(math.radians(55))  # A wider pinhole view of a fisheye is mostly stretched rim.
_MIN_BASELINE = 1e-3  # Metres. No two lenses are nearer.
_SIDEWAYS = 0.7  # The fraction of a baseline that must lie along x: it is then within about 45 degrees of the rows.


class Lens:
    """Undistorts and rectifies one raw camera's images into the view."""

    def __init__(self, camera: Camera, view: Camera, view_from_camera: np.ndarray) -> None:
        self.camera = camera
        self._reduced = camera.resized(view.width, view.height)
        self.view = view
        self.map: np.ndarray | None = None
        """For each pixel of the view, its position in the raw image reduced to the view's size."""
        reduced = self._reduced
        rotation = view_from_camera[:3, :3]
        is_aligned = np.allclose(rotation, np.eye(3)) and np.allclose(reduced.matrix, view.matrix)
        if camera.is_fisheye or any(camera.distortion) or not is_aligned:
            make = cv2.fisheye.initUndistortRectifyMap if camera.is_fisheye else cv2.initUndistortRectifyMap
            distortion = np.array(camera.distortion or (0.0,) * 4)
            self.map = np.dstack(make(reduced.matrix, distortion, rotation, view.matrix, view.size, cv2.CV_32FC1))

    def rectify(self, image: np.ndarray, interpolate: bool = True) -> np.ndarray:
        """The raw image as the view sees it. Depth and masks must not be interpolated."""
        if size_of(image) != self.view.size:
            shrink = cv2.INTER_AREA if interpolate else cv2.INTER_NEAREST_EXACT
            image = cv2.resize(image, self.view.size, interpolation=shrink)
        if self.map is None:
            return image
        method = cv2.INTER_LINEAR if interpolate else cv2.INTER_NEAREST
        border = cv2.BORDER_REPLICATE if interpolate else cv2.BORDER_CONSTANT
        return cv2.remap(image, self.map, None, method, borderMode=border)

    def covered(self) -> np.ndarray:
        """Which pixels of the view the raw image reaches."""
        return self._reduced.contains(self.view.grid if self.map is None else self.map, margin=-0.5)


class Rectifier:
    """The rig's cameras as one pinhole `view`, and its smaller `working` copy for dense flow and depth."""

    def __init__(self, rig: Rig, max_pixels: int, working_pixels: int) -> None:
        left = rig.camera.reduced_to(max_pixels)
        zoom = max(1.0, 0.5 * left.width / left.fx / _MAX_HALF_WIDTH) if left.is_fisheye else 1.0
        self.view = Camera(left.width, left.height, left.fx * zoom, left.fy * zoom, left.cx, left.cy)
        working_fraction = min(1.0, math.sqrt(working_pixels / (left.width * left.height)))
        working_width, working_height = flow_size(self.view, working_fraction)
        self.working = self.view.resized(working_width, working_height)
        self.view_from_camera = np.eye(4)
        self.baseline = 0.0
        self.right: Lens | None = None
        if rig.right is not None and rig.right_from_left is not None:
            left_from_right = invert(rig.right_from_left)
            self.baseline = float(np.linalg.norm(left_from_right[:3, 3]))
            self.view_from_camera = row_aligning_rotation(left_from_right)
            self.right = Lens(rig.right, self.view, self.view_from_camera @ left_from_right)
        self.left = Lens(rig.camera, self.view, self.view_from_camera)
        self._preview = Lens(rig.camera, self.working, self.view_from_camera)

    @once
    def full_size(self) -> Lens:
        """The left camera's, into the view at that camera's own size."""
        camera = self.left.camera
        return Lens(camera, self.view.resized(camera.width, camera.height), self.view_from_camera)

    def preview(self, raw: np.ndarray) -> np.ndarray:
        """A raw left image at working size: cheaper than through the view, and a little softer."""
        return self._preview.rectify(self.to_working(raw))

    def to_working(self, image: np.ndarray) -> np.ndarray:
        """An image of the view, reduced to working size."""
        width, height = self.working.size
        while image.shape[1] >= 4 * width and image.shape[0] % 2 == 0 and image.shape[1] % 2 == 0:
            image = cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)  # Halving has a fast path.
        if 2 * width < image.shape[1] < 4 * width:
            image = cv2.resize(image, (2 * width, 2 * height), interpolation=cv2.INTER_LINEAR)
        return cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)


def flow_size(camera: Camera, fraction: float) -> tuple[int, int]:
    """The width and height that RAFT can take and that are nearest to this fraction of the camera's."""
    width, height = (max(MIN_FLOW_SIDE, FLOW_STRIDE * round(side * fraction / FLOW_STRIDE)) for side in camera.size)
    return width, height


def row_aligning_rotation(left_from_right: np.ndarray) -> np.ndarray:
    """view_from_left: x along the baseline, z as near as can be to both optical axes."""
    offset = left_from_right[:3, 3]
    length = np.linalg.norm(offset)
    if length < _MIN_BASELINE:
        raise CalibrationError("the stereo baseline is zero: the calibration must say where the right camera is")
    if offset[0] < -_SIDEWAYS * length:
        raise CalibrationError("the cameras look swapped: the right camera lies to the left of the left one")
    if offset[0] < _SIDEWAYS * length:
        raise CalibrationError("the stereo cameras must be side by side, not above or behind each other")
    x = offset / length
    y = np.cross(left_from_right[:3, 2] + (0.0, 0.0, 1.0), x)
    y /= np.linalg.norm(y)
    return rigid(np.stack([x, y, np.cross(x, y)]))


class Visible(NamedTuple):
    """Which parts of an image show the scene.

    The masks leave out the rim of a rectified image, what `image.mask` hides, and the ego mask.
    """

    patches: np.ndarray
    """Where in the view a patch may be centred."""
    working: np.ndarray
    """Which pixels at working size are wholly visible."""
    fixed: np.ndarray
    """Which pixels at working size were learnt to move with the camera."""
