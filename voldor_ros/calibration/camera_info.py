"""ROS's description of a camera, from a message or a YAML file, as a `Camera` or a stereo `Rig`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.geometry.lie import rigid

_MODEL_NAMES = {
    "": "plumb_bob",
    "none": "plumb_bob",
    "radtan": "plumb_bob",
    "radial-tangential": "plumb_bob",
    "fisheye": "equidistant",
    "equi": "equidistant",
}
_MAX_SKEW = 0.002  # Of the focal length: under a pixel at the image's edge.
_MIN_BASELINE = 1e-4


def camera_from_matrix(size: tuple[int, int], matrix: np.ndarray, distortion: np.ndarray, model: str) -> Camera:
    """The camera with this 3x3 matrix, and a distortion model under any of its usual names."""
    model = _MODEL_NAMES.get(model.strip().lower(), model.strip().lower())
    if model == "equidistant":
        distortion = distortion if distortion[4:].any() else distortion[:4]  # Some drivers pad it to five.
    elif not distortion.any():
        model, distortion = "plumb_bob", distortion[:0]
    elif model in ("plumb_bob", "rational_polynomial"):
        model = "plumb_bob" if len(distortion) <= 5 else "rational_polynomial"
    camera = Camera(*size, matrix[0, 0], matrix[1, 1], matrix[0, 2], matrix[1, 2], tuple(distortion), model)
    if abs(matrix[0, 1]) > _MAX_SKEW * camera.fx or matrix[1, 0] or matrix[2, :2].any():
        raise CalibrationError("the camera matrix must be fx 0 cx, 0 fy cy, 0 0 1, row by row")
    return camera


class CameraInfo(NamedTuple):
    """The fields of sensor_msgs/CameraInfo, as plain values that can be compared."""

    size: tuple[int, int]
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
        """From ROS 2's message, or ROS 1's with its capital letters."""
        d, k, r, p = (
            tuple(map(float, getattr(message, name))) for name in ("dkrp" if hasattr(message, "k") else "DKRP")
        )
        region = message.roi.x_offset, message.roi.y_offset, message.roi.width, message.roi.height
        binning = max(1, message.binning_x), max(1, message.binning_y)
        size = message.width, message.height
        return cls(size, message.distortion_model, d, k, r, p, binning, region, message.header.frame_id)

    def camera(self, rectified: bool) -> Camera:
        """The camera of the images: K and D for raw ones, P alone for rectified ones."""
        if not (self.k[0] or self.p[0]):
            raise CalibrationError("the camera is uncalibrated: its camera_info is all zeros. Calibrate it")
        if self.p[0] and (rectified or not self.k[0]):
            camera = camera_from_matrix(self.size, np.reshape(self.p, (3, 4))[:, :3], np.zeros(0), "")
        else:
            distortion, model = (np.zeros(0), "") if rectified else (np.array(self.d), self.model)
            camera = camera_from_matrix(self.size, np.reshape(self.k, (3, 3)), distortion, model)
        x, y, width, height = self.region
        if width and height:
            camera = replace(camera, width=width, height=height, cx=camera.cx - x, cy=camera.cy - y)
        columns, rows = camera.width // self.binning[0], camera.height // self.binning[1]
        return replace(camera, width=columns * self.binning[0], height=rows * self.binning[1]).resized(columns, rows)

    @property
    def offset(self) -> np.ndarray:
        """The rectified pair's origin in this camera, in metres."""
        return np.array([self.p[3] / self.p[0], self.p[7] / self.p[5], 0.0]) if self.p[0] and self.p[5] else np.zeros(3)

    @property
    def rectified_from_raw(self) -> np.ndarray:
        """R as a transform."""
        return rigid(np.reshape(self.r, (3, 3)) if any(self.r) else np.eye(3))


def stereo_rig(left: CameraInfo, right: CameraInfo, rectified: bool, from_tf: np.ndarray | None = None) -> Rig:
    """The pair. Its baseline comes from the two P, or else from `from_tf`, which is right_from_left."""
    cameras, offset = (left.camera(rectified), right.camera(rectified)), right.offset - left.offset
    if offset[0] > _MIN_BASELINE:
        raise CalibrationError(
            f"the cameras look swapped: the right camera's P[3] is {right.p[3]:g} and the left one's {left.p[3]:g}, "
            "but the right one's must be the lower. Exchange the two, or correct the calibration"
        )
    if np.linalg.norm(offset) > _MIN_BASELINE:
        shift = rigid(np.eye(3), offset)
        return Rig(*cameras, shift if rectified else right.rectified_from_raw.T @ shift @ left.rectified_from_raw)
    if from_tf is None or np.linalg.norm(from_tf[:3, 3]) < _MIN_BASELINE:
        raise CalibrationError(
            "the stereo baseline is missing: both cameras have the same P[3], and no static transform separates the "
            f"frames '{left.frame}' and '{right.frame}'. Set the right P[3] to -fx times the baseline, or publish tf"
        )
    along_rows = rigid(np.eye(3), (np.copysign(np.linalg.norm(from_tf[:3, 3]), from_tf[0, 3]), 0.0, 0.0))
    return Rig(*cameras, along_rows if rectified else from_tf)


def fitted(rig: Rig, size: tuple[int, int]) -> Rig:
    """The rig for left images of this size; the right ones are taken to be scaled alike."""
    camera, right = rig.camera.fitted_to(*size), rig.right
    if right is not None:
        right = right.resized(*(round(a * b / c) for a, b, c in zip(right.size, size, rig.camera.size, strict=True)))
    return replace(rig, camera=camera, right=right)
