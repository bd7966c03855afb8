"""Depth from a stereo pair: semi-global matching at working size, and patch alignment at full size for points."""

import cv2
import numpy as np

from voldor_ros.estimate import ScaleSource
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import rigid
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.runtime.once import once
from voldor_ros.tracking import patches
from voldor_ros.tracking.pyramid import Pyramid, build_pyramid

_DISPARITIES = (48, 96, 144)  # Pixels at working size. The first reaches 2.8 m on a car's rig, and 0.4 m on a drone's.
_RANGE_END = 4  # The last pixels of a range. A surface that goes on beyond it crosses them.
_CROWDED = 0.01  # The fraction of the image that lies there if something is nearer still.
_BLOCK = 5  # Pixels at working size. A larger block fattens the foreground.
_DENSE_SIGMA = 0.25  # Pixels at working size: what the matcher's parabola reaches.
_MAX_ROW_ERROR = 1.0  # Pixels of the view. A rectified pair matches along its rows, or a vertical one its columns.


class Stereo:
    """One pair of images."""

    source = ScaleSource.STEREO

    def __init__(
        self, rectifier: Rectifier, left: np.ndarray, left_pyramid: Pyramid | None, raw_right: np.ndarray
    ) -> None:
        self._rectifier = rectifier
        self._left = left
        self._given_pyramid = left_pyramid
        self._raw_right = raw_right

    @once
    def right(self) -> np.ndarray:
        """Rectified."""
        assert self._rectifier.right is not None
        return self._rectifier.right.rectify(self._raw_right)

    @once
    def _left_pyramid(self) -> Pyramid:
        return self._given_pyramid or build_pyramid(self._left)

    @once
    def _right_pyramid(self) -> Pyramid:
        return build_pyramid(self.right)

    @once
    def dense(self) -> DepthMap:
        """At working size."""
        rectifier = self._rectifier
        left, right = (rectifier.along_rows(rectifier.to_working(image)) for image in (self._left, self.right))
        for count in _DISPARITIES:  # What is nearer than the range would get a random depth, and mostly a far one.
            disparity = _matched(left, right, count)
            if np.mean(disparity >= count - _RANGE_END) < _CROWDED:
                break
        textured = cv2.morphologyEx(left, cv2.MORPH_GRADIENT, np.ones((_BLOCK, _BLOCK), np.uint8)) > 1
        valid = rectifier.upright((disparity >= 0) & (disparity < np.arange(left.shape[1])) & textured)
        disparity = rectifier.upright(disparity)
        focal = rectifier.working.fx if rectifier.towards_right[0] else rectifier.working.fy
        unit = np.float32(1.0 / (focal * rectifier.baseline))
        sigma = np.where(valid, np.float32(_DENSE_SIGMA) * unit, np.float32(np.inf))
        return DepthMap(np.where(valid, disparity * unit, np.float32(np.nan)), sigma)

    def at(self, pixels: np.ndarray) -> DepthMap:
        """At pixels (N, 2) of the view."""
        view = self._rectifier.view
        working = self._rectifier.working
        towards_right = self._rectifier.towards_right
        small = view.pixels_in(working, pixels)
        pixels = np.array(pixels, float)
        rough = self.dense.at(small)
        slopes = self.dense.slopes(small) * (working.width / view.width)
        wanted = patches.Patches(
            host=np.zeros(len(pixels), np.int64),
            pixel=pixels,
            inverse_depth=rough.inverse_depth,
            sigma=rough.sigma,
            slope=slopes,
        )
        right_from_left = rigid(np.eye(3), -self._rectifier.baseline * towards_right)[None]
        found = patches.match([self._left_pyramid], self._right_pyramid, view, right_from_left, wanted)
        inverse_depth, variance = patches.depth_measured(found, rough.inverse_depth)
        across = 1 if towards_right[0] else 0
        good = (found.status == patches.FOUND) & (np.abs(found.pixel - pixels)[:, across] < _MAX_ROW_ERROR)
        good &= variance < rough.sigma**2 * 4
        return DepthMap(np.where(good, inverse_depth, np.nan), np.sqrt(np.where(good, variance, np.inf)))


def _matched(left: np.ndarray, right: np.ndarray, count: int) -> np.ndarray:
    """Disparities (H, W) under `count`; negative where there is no match."""
    matcher = cv2.StereoSGBM_create(
        numDisparities=count,
        blockSize=_BLOCK,
        P1=8 * _BLOCK**2,
        P2=32 * _BLOCK**2,
        disp12MaxDiff=1,
        preFilterCap=31,
        uniquenessRatio=10,
        speckleWindowSize=40,
        speckleRange=1,
        mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )
    # The matcher gives nothing in the first columns, so they must be padding.
    padded = (cv2.copyMakeBorder(image, 0, 0, count, 0, cv2.BORDER_REPLICATE) for image in (left, right))
    return matcher.compute(*padded)[:, count:] / np.float32(16)
