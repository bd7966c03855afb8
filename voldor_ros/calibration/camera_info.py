"""ROS's description of a camera, from a message or a YAML file, as a `Camera` or a stereo `Rig`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voldor_ros.calibration.checks import Size, camera_from_matrix
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.lie import rigid

_MIN_BASELINE = 1e-4  # Metres. Less is the rounding of a zero.
_CENTRED = 0.06  # Of the image's side, within which a lens's axis usually meets it.
_MAX_VIEW_SHIFT = 0.08  # Of the image's side. Rectifying shifts a view's centre by less.


class CameraInfo(NamedTuple):
    """The fields of sensor_msgs/CameraInfo, as plain values that can be compared."""

    size: Size
    model: str
    d: tuple[float, ...]
    k: tuple[float, ...]
    r: tuple[float, ...]
    p: tuple[float, ...]
    binning: tuple[int, int] = (1, 1)
    region: tuple[int, int, int, int] = (0, 0, 0, 0)
    """x, y, width and height on the full sensor; all zero for the whole."""
    frame: str = ""

    @classmethod
    def from_message(cls, message: Any) -> "CameraInfo":
        """Read ROS 2's message, or ROS 1's, whose matrices have capital letters."""

        def values(name: str) -> tuple[float, ...]:
            spelling = name if hasattr(message, name) else name.upper()
            return tuple(float(value) for value in getattr(message, spelling))

        roi = message.roi
        return cls(
            size=(message.width, message.height),
            model=message.distortion_model,
            d=values("d"),
            k=values("k"),
            r=values("r"),
            p=values("p"),
            binning=(max(1, message.binning_x), max(1, message.binning_y)),
            region=(roi.x_offset, roi.y_offset, roi.width, roi.height),
            frame=message.header.frame_id,
        )

    def camera(self, rectified: bool) -> Camera:
        """The camera of the images, which may be a binned region of the sensor."""
        camera = self._whole_sensor(rectified)
        x, y, width, height = self.region
        if width and height:
            camera = replace(camera, width=width, height=height, cx=camera.cx - x, cy=camera.cy - y, is_cropped=True)
        bin_width, bin_height = self.binning
        columns = camera.width // bin_width
        rows = camera.height // bin_height
        in_whole_bins = replace(camera, width=columns * bin_width, height=rows * bin_height)
        return in_whole_bins.resized(columns, rows)

    @property
    def summary(self) -> str:
        """Its main values in one line, for an error message."""
        (fx, _, cx), (_, fy, cy), _ = np.reshape(self.k, (3, 3))
        return (
            f"{self.size[0]}x{self.size[1]} {self.model[:40]!r} with {len(self.d)} coefficients, fx {fx:g}, fy {fy:g}, "
            f"cx {cx:g}, cy {cy:g} and P[3] {self.p[3]:g}"
        )

    def is_k_for_other_images(self) -> bool:
        """Whether P has its centre in the image's, and K, if it were of images of this size, would see another view."""
        if not (self.k[0] and self.k[4] and self.p[0] and all(self.size)):
            return False
        projection = np.reshape(self.p, (3, 4))[:, :3]
        middle = np.divide(self.size, 2)
        ray = np.append((middle - (self.k[2], self.k[5])) / (self.k[0], self.k[4]), 1.0)
        x, y, z = projection @ self.rectified_from_raw[:3, :3] @ ray
        is_shifted = np.any(np.abs((x, y) - z * middle) > z * _MAX_VIEW_SHIFT * np.array(self.size))
        return bool(is_shifted and np.abs(projection[:2, 2] / self.size - 0.5).max() < _CENTRED)

    @property
    def offset(self) -> np.ndarray:
        """The rectified pair's origin in this camera, in metres."""
        (fx, _, _, shift_x), (_, fy, _, shift_y), _ = np.reshape(self.p, (3, 4)).tolist()
        if not (fx and fy):
            return np.zeros(3)
        return np.array([shift_x / fx, shift_y / fy, 0.0])

    @property
    def rectified_from_raw(self) -> np.ndarray:
        """R as a transform."""
        return rigid(np.reshape(self.r, (3, 3)) if any(self.r) else np.eye(3))

    def _whole_sensor(self, rectified: bool) -> Camera:
        """K and D for raw images, P alone for rectified ones. Either matrix stands in if the other is all zeros."""
        has_k = self.k[0] != 0
        has_p = self.p[0] != 0
        if not (has_k or has_p):
            raise CalibrationError("the camera is uncalibrated: its camera_info is all zeros. Calibrate it")
        if has_p and (rectified or not has_k):
            return camera_from_matrix(self.size, np.reshape(self.p, (3, 4))[:, :3])
        if rectified:
            return camera_from_matrix(self.size, np.reshape(self.k, (3, 3)))
        return camera_from_matrix(self.size, np.reshape(self.k, (3, 3)), self.d, self.model)


def stereo_rig(left: CameraInfo, right: CameraInfo, rectified: bool, from_tf: np.ndarray | None = None) -> Rig:
    """The stereo rig. Its baseline comes from the two P, or else from `from_tf`, which is right_from_left."""
    return Rig(left.camera(rectified), right.camera(rectified), _right_from_left(left, right, rectified, from_tf))


def _lies_to_the_right(left: CameraInfo, right: CameraInfo, from_tf: np.ndarray | None) -> bool:
    """Whether tf, or else the frames' names, say that the right camera is the right one."""
    if from_tf is not None and abs(from_tf[0, 3]) > _MIN_BASELINE:
        return bool(from_tf[0, 3] < 0)
    return "left" in left.frame.lower() and "right" in right.frame.lower()


def _right_from_left(left: CameraInfo, right: CameraInfo, rectified: bool, from_tf: np.ndarray | None) -> np.ndarray:
    offset = right.offset - left.offset
    if offset[0] > _MIN_BASELINE and not right.p[3] and _lies_to_the_right(left, right, from_tf):
        offset = -offset  # depthai-ros takes the right camera as the pair's first, and gives the left one the baseline.
    if offset[0] > _MIN_BASELINE:
        raise CalibrationError(
            f"the cameras look swapped: the right camera's P[3] is {right.p[3]:g} and the left one's {left.p[3]:g}, "
            "but the right one's must be the lower. Exchange the two, or correct the calibration"
        )
    if np.linalg.norm(offset) > _MIN_BASELINE:
        shift = rigid(np.eye(3), offset)
        return shift if rectified else right.rectified_from_raw.T @ shift @ left.rectified_from_raw
    if from_tf is None or np.linalg.norm(from_tf[:3, 3]) < _MIN_BASELINE:
        raise CalibrationError(
            "the stereo baseline is missing: both cameras have the same P[3], and no static transform separates the "
            f"frames '{left.frame}' and '{right.frame}'. Set the right P[3] to -fx times the baseline, or publish tf"
        )
    if not rectified:
        return from_tf
    shift = from_tf[:3, 3]
    axis = int(abs(shift[1]) > abs(shift[0]))  # Rectified images lie side by side, or one above the other.
    return rigid(np.eye(3), np.copysign(np.linalg.norm(shift), shift[axis]) * np.eye(3)[axis])
