"""From raw images of any size and lens to the undistorted, rectified view that the methods work in."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.distortion import field_of_view, raw_pixels
from voldor_ros.geometry.lie import invert, rigid
from voldor_ros.geometry.remap import Remap
from voldor_ros.geometry.sampling import size_of
from voldor_ros.geometry.wide_view import WideView, trusted_angle
from voldor_ros.runtime.once import once

FLOW_STRIDE = 8  # Pixels to one of RAFT's features. The sides of its images are multiples of it.
MIN_FLOW_SIDE = 64  # Pixels. RAFT's correlation pyramid halves the features three times.
_WIDEST_PINHOLE = 110.0  # Degrees. A wider pinhole view of a fisheye is mostly stretched rim.
_MAX_HALF_WIDTH = math.tan(math.radians(_WIDEST_PINHOLE / 2))
_MIN_BASELINE = 1e-3  # Metres. No two lenses are nearer.
_SIDEWAYS = 0.7  # The fraction of a baseline that must lie along x or y: it is then within about 45 degrees of that.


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
        if size_of(image) != self._reduced.size:
            shrink = cv2.INTER_AREA if interpolate else cv2.INTER_NEAREST_EXACT
            image = cv2.resize(image, self._reduced.size, interpolation=shrink)
        if self.map is None:
            return image
        if interpolate and image.ndim == 2 and image.dtype == np.uint8:
            return self._remap(image)
        method = cv2.INTER_LINEAR if interpolate else cv2.INTER_NEAREST
        border = cv2.BORDER_REPLICATE if interpolate else cv2.BORDER_CONSTANT
        return cv2.remap(image, self.map, None, method, borderMode=border)

    @once
    def _remap(self) -> Remap:
        assert self.map is not None
        return Remap(self.map, self._reduced.size)

    def covered(self) -> np.ndarray:
        """Which pixels of the view the raw image reaches."""
        return self._reduced.contains(self.view.grid if self.map is None else self.map, margin=-0.5)


class WholeLens(Lens):
    """Resamples a fisheye's images, once they are reduced to this camera's size, into a `WideView`."""

    def __init__(self, camera: Camera, view_from_camera: np.ndarray) -> None:
        self.camera = self._reduced = camera
        self.view = WideView.around(camera, view_from_camera)
        rays = self.view.rays(self.view.grid) @ view_from_camera[:3, :3]
        is_trusted = rays[..., 2] > math.cos(trusted_angle(camera)) * np.linalg.norm(rays, axis=-1)
        self.map = np.where(is_trusted[..., None], raw_pixels(camera, rays), -1.0).astype(np.float32)


class Rectifier:
    """The rig's cameras as one pinhole `view`, and its smaller `working` copy for dense flow and depth.

    With `whole_lens`, a fisheye that sees more than that view also gets a `wide` one.
    """

    def __init__(self, rig: Rig, max_pixels: int, working_pixels: int, whole_lens: bool = False) -> None:
        left = rig.camera.reduced_to(max_pixels)
        zoom = max(1.0, 0.5 * left.width / left.fx / _MAX_HALF_WIDTH) if left.is_fisheye else 1.0
        self.view = Camera(left.width, left.height, left.fx * zoom, left.fy * zoom, left.cx, left.cy)
        working_fraction = min(1.0, math.sqrt(working_pixels / (left.width * left.height)))
        working_width, working_height = flow_size(self.view, working_fraction)
        self.working = self.view.resized(working_width, working_height)
        self.view_from_camera = np.eye(4)
        self.baseline = 0.0
        self.towards_right = np.array([1.0, 0.0, 0.0])
        """See `baseline_axis`."""
        self.right: Lens | None = None
        if rig.right is not None and rig.right_from_left is not None:
            left_from_right = invert(rig.right_from_left)
            self.baseline = float(np.linalg.norm(left_from_right[:3, 3]))
            self.towards_right = baseline_axis(left_from_right)
            self.view_from_camera = rectifying_rotation(left_from_right)
            self.right = Lens(rig.right, self.view, self.view_from_camera @ left_from_right)
        self.left = Lens(rig.camera, self.view, self.view_from_camera)
        self._preview = Lens(rig.camera, self.working, self.view_from_camera)
        is_wide = whole_lens and left.is_fisheye and max(field_of_view(left)) > _WIDEST_PINHOLE
        self.wide = WholeLens(left, self.view_from_camera) if is_wide else None
        self.tracker_view = self.wide.view if self.wide else self.view
        """In which the landmarks lie."""

    @once
    def full_size(self) -> Lens:
        """The left camera's, into the view at that camera's own size."""
        camera = self.left.camera
        return Lens(camera, self.view.resized(camera.width, camera.height), self.view_from_camera)

    def along_rows(self, image: np.ndarray) -> np.ndarray:
        """An image of a pair, turned so that the second camera lies to the right, as matchers expect."""
        return np.ascontiguousarray(np.rot90(image, round(self.towards_right[1])))

    def upright(self, image: np.ndarray) -> np.ndarray:
        """The inverse of that."""
        return np.ascontiguousarray(np.rot90(image, -round(self.towards_right[1])))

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


def baseline_axis(left_from_right: np.ndarray) -> np.ndarray:
    """(3,) where the second camera lies in the rectified view: along x; or, in a vertical pair, along ±y."""
    offset = left_from_right[:3, 3]
    length = np.linalg.norm(offset)
    if length < _MIN_BASELINE:
        raise CalibrationError("the stereo baseline is zero: the calibration must say where the right camera is")
    if offset[0] < -_SIDEWAYS * length:
        raise CalibrationError("the cameras look swapped: the right camera lies to the left of the left one")
    if offset[0] >= _SIDEWAYS * length:
        return np.array([1.0, 0.0, 0.0])
    if abs(offset[1]) < _SIDEWAYS * length:
        raise CalibrationError(
            "the stereo cameras must be side by side or one above the other, not one behind the other"
        )
    return np.array([0.0, np.sign(offset[1]), 0.0])


def rectifying_rotation(left_from_right: np.ndarray) -> np.ndarray:
    """view_from_left: the baseline along its axis, and z as near as can be to both optical axes."""
    axis = baseline_axis(left_from_right)
    along = left_from_right[:3, 3] / np.linalg.norm(left_from_right[:3, 3])
    across = np.cross(left_from_right[:3, 2] + (0.0, 0.0, 1.0), along)
    across /= np.linalg.norm(across)
    view_from_pair = np.column_stack([axis, np.cross((0.0, 0.0, 1.0), axis), (0.0, 0.0, 1.0)])
    return rigid(view_from_pair @ np.stack([along, across, np.cross(along, across)]))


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
    wide_patches: np.ndarray | None = None
    """The same as `patches` for a fisheye's wide view."""

    @property
    def for_tracker(self) -> np.ndarray:
        """Where in the tracker's view a patch may be centred."""
        return self.patches if self.wide_patches is None else self.wide_patches
