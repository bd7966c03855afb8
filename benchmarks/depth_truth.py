"""Real clips' keyframes beside their true depth, and the measures of the difference."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros import Camera, Config
from voldor_ros.config import Mode
from voldor_ros.geometry.lie import transform
from voldor_ros.geometry.sampling import picked
from voldor_ros.messages.capture import Capture, SensorFrame
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording

_LIDAR_RANGE = 50.0  # Metres.
_GROSS = 1.25  # A depth that is off by this factor.
_CLOSE = 1.05


class Sample(NamedTuple):
    """One map, at the pixels (N,) that have a true depth."""

    depth: np.ndarray
    sigma: np.ndarray
    truth: np.ndarray

    def fitted(self) -> "Sample":
        """At the truth's scale, by the median of the ratios."""
        ratios = (self.truth / self.depth)[np.isfinite(self.depth)]
        scale = np.median(ratios) if len(ratios) else 1.0
        return Sample(self.depth * scale, self.sigma * scale, self.truth)


class Figures(NamedTuple):
    """Fractions of pixels. `covered` and `close` are of the true depths, and the others of the given ones."""

    covered: float
    median_error: float
    gross: float
    close: float
    within_three_sigmas: float

    @classmethod
    def of(cls, samples: list[Sample]) -> "Figures":
        """Over all their pixels together."""
        depth, sigma, truth = (np.concatenate(each) for each in zip(*samples, strict=True))
        given = np.isfinite(depth)
        ratio = depth[given] / truth[given]
        factor = np.maximum(ratio, 1 / ratio)
        return cls(
            covered=float(given.mean()),
            median_error=float(np.median(np.abs(ratio - 1))),
            gross=float(np.mean(factor > _GROSS)),
            close=np.count_nonzero(factor < _CLOSE) / len(truth),
            within_three_sigmas=float(np.mean((np.abs(depth - truth) < 3 * sigma)[given])),
        )


def captures_of(path: Path, mode: Mode) -> list[Capture]:
    """The clip's frames."""
    return list(open_recording(path, Options(Config(mode=mode))).captures)


def true_depths(sensor_frame: SensorFrame, camera: Camera) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The rows and columns at which a depth image or a scan knows the depth, and that. The lens must not distort."""
    if sensor_frame.extras.depth is not None:
        depth = picked(sensor_frame.extras.depth, camera.size)
        places = np.nonzero(depth > 0)
        return places, depth[places] / (1000 if depth.dtype == np.uint16 else 1)
    points = transform(sensor_frame.rig.camera_from_lidar, sensor_frame.extras.points[:, :3])
    pixels = camera.project(points)
    seen = camera.contains(pixels, margin=-0.49) & (points[:, 2] <= _LIDAR_RANGE)
    columns, rows = np.rint(pixels[seen]).astype(int).T
    return (rows, columns), points[seen, 2]


def sample(depth: np.ndarray, sigma: np.ndarray, camera: Camera, sensor_frame: SensorFrame) -> Sample:
    """A map beside what this sensor frame's depth camera or LiDAR has measured."""
    places, truth = true_depths(sensor_frame, camera)
    return Sample(depth[places], sigma[places], truth)
