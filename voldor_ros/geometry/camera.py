"""A camera's intrinsics, and the rig that holds it."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from voldor_ros.config import MAX_EXTRA_CAMERAS
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.sampling import pixel_grid
from voldor_ros.runtime.text_enum import TextEnum

logger = logging.getLogger(__name__)

MIN_SIDE = 32  # Pixels. A smaller image has no room for patches.
MAX_SIDE = 16384  # Pixels. OpenCV's remap ends at twice this.
MAX_PIXELS = 64_000_000  # Nearly twice 8K.
_MAX_READOUT = 0.5  # Seconds. A shutter reads an image within one frame period.
_QUATERNION_TOLERANCE = 0.02  # Of its length: two decimals are enough.
_ASPECT_TOLERANCE = 0.01  # 854x480 is 1280x720 rounded; 4:3 against 16:9 is another crop of the sensor.


class LensModel(TextEnum):
    """The values of `Camera.model`, as ROS names them."""

    PLUMB_BOB = "plumb_bob"
    RATIONAL = "rational_polynomial"
    EQUIDISTANT = "equidistant"


_COEFFICIENT_COUNTS: dict[str, tuple[int, ...]] = {
    LensModel.PLUMB_BOB: (0, 4, 5),
    LensModel.RATIONAL: (8, 12, 14),
    LensModel.EQUIDISTANT: (4,),
}


@dataclass(frozen=True)
class Camera:
    """Intrinsics in pixels, with the centre of the top left pixel at (0, 0).

    `distortion` is in OpenCV's order for the `model`: `plumb_bob`, `rational_polynomial` or `equidistant`.
    If the images are a crop, `is_cropped` says that a principal point far from their centre is no mistake.
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()
    model: str = LensModel.PLUMB_BOB.value
    is_cropped: bool = field(default=False, compare=False)
    curvature: ClassVar[float] = 0.0
    """Internal: see `WideView`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", str(self.model))
        object.__setattr__(self, "distortion", tuple(float(value) for value in np.ravel(self.distortion)))
        for name in ("fx", "fy", "cx", "cy"):
            object.__setattr__(self, name, float(getattr(self, name)))
        numbers = (self.width, self.height, self.fx, self.fy, self.cx, self.cy, *self.distortion)
        if not all(math.isfinite(number) for number in numbers):
            raise CalibrationError("the calibration holds a value that is not a finite number")
        object.__setattr__(self, "width", int(self.width))
        object.__setattr__(self, "height", int(self.height))
        if self.fx <= 0 or self.fy <= 0:
            raise CalibrationError(f"the camera is uncalibrated: its focal lengths are {self.fx:g} and {self.fy:g}")
        if min(self.size) < MIN_SIDE or max(self.size) > MAX_SIDE or self.width * self.height > MAX_PIXELS:
            raise CalibrationError(
                f"an image size of {self.width}x{self.height} is outside the limits: "
                f"sides of {MIN_SIDE} to {MAX_SIDE}, and {MAX_PIXELS:,} pixels"
            )
        if self.model not in _COEFFICIENT_COUNTS:
            raise CalibrationError(f"unknown distortion model '{self.model}': use {', '.join(_COEFFICIENT_COUNTS)}")
        if len(self.distortion) not in _COEFFICIENT_COUNTS[self.model]:
            counts = " or ".join(map(str, _COEFFICIENT_COUNTS[self.model]))
            raise CalibrationError(f"{self.model} takes {counts} distortion coefficients, not {len(self.distortion)}")

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        return self.width, self.height

    @property
    def intrinsics(self) -> tuple[float, float, float, float]:
        """fx, fy, cx and cy, as kernels take them."""
        return self.fx, self.fy, self.cx, self.cy

    @property
    def is_fisheye(self) -> bool:
        """Whether OpenCV's fisheye functions apply to it."""
        return self.model == LensModel.EQUIDISTANT

    @property
    def focal(self) -> float:
        """Pixels per radian at the centre."""
        return 0.5 * (self.fx + self.fy)

    @property
    def matrix(self) -> np.ndarray:
        """The 3x3 camera matrix."""
        return matrix_of(self.fx, self.fy, self.cx, self.cy)

    def resized(self, width: int, height: int) -> Camera:
        """The same view in an image of another size."""
        if (width, height) == self.size:
            return self
        zoom_x = width / self.width
        zoom_y = height / self.height
        cx = (self.cx + 0.5) * zoom_x - 0.5
        cy = (self.cy + 0.5) * zoom_y - 0.5
        return replace(self, width=width, height=height, fx=self.fx * zoom_x, fy=self.fy * zoom_y, cx=cx, cy=cy)

    def reduced_to(self, pixels: int) -> Camera:
        """The same view in an image of at most about so many pixels."""
        zoom = min(1.0, math.sqrt(pixels / (self.width * self.height)))
        return self.resized(round(self.width * zoom), round(self.height * zoom))

    def has_aspect_of(self, width: int, height: int) -> bool:
        """Whether an image of this size can be a scaled copy of this camera's."""
        return abs(width * self.height / (height * self.width) - 1.0) <= _ASPECT_TOLERANCE

    def fitted_to(self, width: int, height: int) -> Camera:
        """The calibration for images of this size, if they can be a scaled copy of the calibrated ones."""
        if (width, height) != self.size:
            sizes = f"the calibration is for {self.width}x{self.height} but the images are {width}x{height}"
            if not self.has_aspect_of(width, height):
                raise CalibrationError(f"{sizes}, another aspect ratio: calibrate the camera at the size in use")
            logger.warning("%s: rescaling it", sizes)
        return self.resized(width, height)

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """Points (..., 3) at depth 1 behind undistorted pixels (..., 2)."""
        rays = np.ones((*pixels.shape[:-1], 3))
        rays[..., 0] = (pixels[..., 0] - self.cx) / self.fx
        rays[..., 1] = (pixels[..., 1] - self.cy) / self.fy
        return rays

    def project(self, points: np.ndarray) -> np.ndarray:
        """Undistorted pixels (..., 2) of points (..., 3); NaN for those behind the camera."""
        depth = np.where(points[..., 2] > 1e-9, points[..., 2], np.nan)
        return np.stack([points[..., 0] / depth * self.fx + self.cx, points[..., 1] / depth * self.fy + self.cy], -1)

    def projection(self, other_from_this: np.ndarray) -> np.ndarray:
        """(..., 3, 4) float32: from (x, y, 1, inverse depth) to homogeneous pixels of this camera at other poses."""
        unproject = np.eye(4)
        unproject[:3, :3] = np.linalg.inv(self.matrix)
        return (self.matrix @ other_from_this[..., :3, :] @ unproject).astype(np.float32)

    def contains(self, pixels: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Which pixels (..., 2) lie in the image, at least `margin` from its edge."""
        x, y = pixels[..., 0], pixels[..., 1]
        return (x >= margin) & (y >= margin) & (x <= self.width - 1 - margin) & (y <= self.height - 1 - margin)

    def pixels_in(self, other: Camera, pixels: np.ndarray) -> np.ndarray:
        """Where these pixels lie in a resized copy of this camera."""
        return (pixels + 0.5) * (other.width / self.width, other.height / self.height) - 0.5

    @property
    def grid(self) -> np.ndarray:
        """Every pixel's coordinates (H, W, 2), float32. Shared: do not write to it."""
        return pixel_grid(self.width, self.height)


@dataclass(frozen=True, eq=False)
class ExtraCamera:
    """A further camera that is rigid with the first. It need not share its view, its size or its rate."""

    name: str
    camera: Camera
    camera_from_extra: np.ndarray
    """(4, 4) its pose in the first camera's optical frame, in metres."""

    def __post_init__(self) -> None:
        pose = checked_transform(self.camera_from_extra, f"camera_from_extra of {self.name}")
        object.__setattr__(self, "camera_from_extra", pose)

    def same_as(self, other: ExtraCamera) -> bool:
        """Whether both describe the same camera in the same place."""
        is_alike = (self.name, self.camera) == (other.name, other.camera)
        return is_alike and _same_transform(self.camera_from_extra, other.camera_from_extra)


@dataclass(frozen=True, eq=False)
class Rig:
    """The left camera, and the sensors beside it. Transforms are 4x4, in metres, between optical frames."""

    camera: Camera
    right: Camera | None = None
    right_from_left: np.ndarray | None = None
    camera_from_lidar: np.ndarray | None = None
    depth_camera: Camera | None = None
    """Of depth images that are not registered to the left camera."""
    camera_from_depth: np.ndarray | None = None
    camera_from_base: np.ndarray | None = None
    """If a calibration gives it; see `Odometry.set_mount`."""
    readout: float = 0.0
    """Seconds from a rolling shutter's top row to its last, from which their estimate starts."""
    extra_cameras: tuple[ExtraCamera, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "extra_cameras", tuple(self.extra_cameras))
        names = [each.name for each in self.extra_cameras]
        if len(names) > MAX_EXTRA_CAMERAS or len(set(names)) < len(names):
            raise CalibrationError(
                f"a rig may have {MAX_EXTRA_CAMERAS} extra cameras, each with a name of its own, not {', '.join(names)}"
            )
        if (self.right is None) != (self.right_from_left is None):
            raise CalibrationError("a stereo rig needs both the right camera and right_from_left")
        if (self.depth_camera is None) != (self.camera_from_depth is None):
            raise CalibrationError("depth that is not registered needs both depth_camera and camera_from_depth")
        if not abs(self.readout) < _MAX_READOUT:
            raise CalibrationError(f"a shutter's readout cannot take {self.readout:g} s: give it in seconds")
        for name in ("right_from_left", "camera_from_lidar", "camera_from_depth", "camera_from_base"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checked_transform(getattr(self, name), name))

    def without_right(self) -> Rig:
        """The same rig with the left camera alone. A LiDAR stays."""
        return replace(self, right=None, right_from_left=None)

    def same_as(self, other: Rig) -> bool:
        """Whether both describe the same sensors with the same extrinsics."""
        return (
            self.camera == other.camera
            and self.right == other.right
            and _same_transform(self.right_from_left, other.right_from_left)
            and _same_transform(self.camera_from_lidar, other.camera_from_lidar)
            and self.depth_camera == other.depth_camera
            and _same_transform(self.camera_from_depth, other.camera_from_depth)
            and _same_transform(self.camera_from_base, other.camera_from_base)
            and self.readout == other.readout
            and len(self.extra_cameras) == len(other.extra_cameras)
            and all(map(ExtraCamera.same_as, self.extra_cameras, other.extra_cameras))
        )


def _same_transform(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is None and second is None
    return np.allclose(first, second)


def checked_transform(matrix: np.ndarray, name: str) -> np.ndarray:
    """The matrix as float64, if it is a rigid transform to the precision that calibration files have."""
    matrix = np.array(matrix, dtype=float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
        raise CalibrationError(f"{name} must be a 4x4 matrix of finite numbers")
    rotation = matrix[:3, :3]
    is_rotation = np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2) and np.linalg.det(rotation) > 0
    if not is_rotation or not np.allclose(matrix[3], (0, 0, 0, 1)):
        raise CalibrationError(f"{name} is not a rigid transform")
    return matrix


def matrix_of(fx: float, fy: float, cx: float, cy: float) -> np.ndarray:
    """The 3x3 camera matrix."""
    return np.array([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])


def is_unit_quaternion(quaternion: Iterable[float]) -> bool:
    """As nearly as a file's few decimals allow. Further off, the numbers are other ones."""
    return abs(math.hypot(*quaternion) - 1.0) <= _QUATERNION_TOLERANCE
