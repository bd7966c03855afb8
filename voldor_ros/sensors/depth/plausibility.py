"""Checks of a source of metres against common sense, and of a stereo pair against its own images.

Each returns what is wrong, with the figure and the fix, or None.
"""

from typing import NamedTuple

import cv2
import numpy as np

from voldor_ros.flow.polish import level_exposure
from voldor_ros.geometry.camera import Camera
from voldor_ros.tracking.corners import cell_size, find_corners

MAX_OFF_CENTRE = 0.2  # Of the image's side. A principal point further off was calibrated at another size.
_MIN_BASELINE = 0.005  # Metres. Only an endoscope's lenses are nearer.
_MAX_BASELINE = 4.0  # Metres: wider than a lorry, and less than a small rig's in centimetres.

_PAIR_CORNERS = 150  # Cells of the left image, each with one corner at most.
_MIN_MATCHES = 25  # Fewer say nothing of the pair.
_PAIR_PATCH = (15, 15)  # Pixels, for Lucas-Kanade.
_PAIR_LEVELS = 4  # Of its pyramid, which then reaches over a hundred pixels.
_MIN_CORRELATION = 0.5  # Of two patches' gradients. The noise of the best among many wrong matches gives up to 0.3.
_MAX_ROUND_TRIP = 0.7  # Pixels. A true match leads back to its corner.
_MAX_ROW_ERROR = 1.0  # Pixels of the view, in the median. Points that are further off their row get no depth.
_MIN_DISPARITY = 0.5  # Pixels of the view. Less is noise.
_WRONG_SIDE_FRACTION = 0.3  # Of the matches. Repeated texture misleads fewer.

_MIN_DEPTH = 0.06  # Metres, in the median. No depth camera measures a whole scene nearer.
_MAX_DEPTH = 200.0  # Metres, in the median, which in millimetres is as near as depth cameras get.
_SCAN_POINTS = 2000  # That stand for a scan.
_MIN_SCAN_POINTS = 30  # Fewer say nothing of the scanner.
_MIN_RING_SPREAD = np.radians(0.3)  # Of the beams about one cone. Two rings lie further apart.


class Fault(NamedTuple):
    """What is wrong with a source of metres."""

    text: str
    keeps_shape: bool = False
    """Whether its depth is still of use, though not in metres."""


class PairMatches(NamedTuple):
    """How a rectified pair's corners match, in pixels of the view."""

    disparities: np.ndarray
    row_errors: np.ndarray

    @classmethod
    def of(cls, left: np.ndarray, right: np.ndarray, usable: np.ndarray) -> "PairMatches":
        """From a search in both directions, which assumes nothing of the rig."""
        corners = find_corners(left, usable, cell_size(left.shape, _PAIR_CORNERS)).astype(np.float32)
        if len(corners) < _MIN_MATCHES:
            return cls(np.zeros(0), np.zeros(0))
        left = level_exposure(left)
        right = level_exposure(right)
        search = {"winSize": _PAIR_PATCH, "maxLevel": _PAIR_LEVELS}
        found, forth, _ = cv2.calcOpticalFlowPyrLK(left, right, corners, None, **search)
        returned, back, _ = cv2.calcOpticalFlowPyrLK(right, left, found, None, **search)
        kept = (forth & back).ravel().astype(bool) & (np.linalg.norm(returned - corners, axis=1) < _MAX_ROUND_TRIP)
        if kept.any():
            kept[kept] = _cannot_slide(_gradients(left, corners[kept]), _gradients(right, found[kept]))
        return cls(*(corners - found)[kept].T)

    @property
    def are_enough(self) -> bool:
        """Whether they can speak for the pair."""
        return len(self.disparities) >= _MIN_MATCHES

    def fault(self) -> Fault | None:
        """Of a pair with enough matches."""
        row_error = float(np.median(np.abs(self.row_errors)))
        if row_error > _MAX_ROW_ERROR:
            return Fault(
                f"the stereo pair does not match along its rows, but {row_error:.1f} px off them: calibrate the rig "
                "again, and check image.rectified and that both cameras are triggered together"
            )
        wrong_side = float(np.mean(self.disparities < -_MIN_DISPARITY))
        if wrong_side > _WRONG_SIDE_FRACTION:
            return Fault(
                f"{wrong_side:.0%} of the stereo pair's matches lie on the wrong side: check whether left and right "
                "are swapped, or else calibrate the rig again"
            )
        if np.quantile(np.abs(self.disparities), 0.9) < _MIN_DISPARITY / 10:
            return Fault("the stereo pair has a disparity of 0 px everywhere: both inputs show the same camera")
        return None


def _gradients(image: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(N, pixels, 2) in the patches round N points."""
    patches = [cv2.getRectSubPix(image, _PAIR_PATCH, centre, patchType=cv2.CV_32F) for centre in centres.tolist()]
    return np.stack(np.gradient(np.array(patches), axis=(1, 2)), axis=-1).reshape(len(centres), -1, 2)


def _cannot_slide(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Which matches (N,) are fixed in every direction, given their patches' gradients.

    Along an edge the gradients are noise, which the two images do not share. Their correlation shows that, whatever
    the cameras' exposures.
    """
    _, directions = np.linalg.eigh(left.transpose(0, 2, 1) @ left)
    left, right = ((each @ directions[:, :, :1])[..., 0] for each in (left, right))
    return (left * right).sum(axis=1) > _MIN_CORRELATION * np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=1)


def check_principal_point(camera: Camera) -> Fault | None:
    """A calibration for another size distorts every length."""
    if camera.is_cropped or np.abs(np.divide((camera.cx, camera.cy), camera.size) - 0.5).max() <= MAX_OFF_CENTRE:
        return None
    return Fault(
        f"the principal point ({camera.cx:.0f}, {camera.cy:.0f}) lies far from the centre of the "
        f"{camera.width}x{camera.height} image: calibrate the camera at the size in use. If the images are cropped, "
        "say so in camera_info's roi, or give them whole with an image.mask",
        keeps_shape=True,
    )


def check_baseline(baseline: float) -> Fault | None:
    """The images cannot tell the unit, so nothing is corrected."""
    if _MIN_BASELINE <= baseline <= _MAX_BASELINE:
        return None
    guess = "is it in millimetres or centimetres?" if baseline > _MAX_BASELINE else "was it converted twice?"
    return Fault(
        f"the stereo baseline is {baseline:.4g} m: {guess} Give it in metres, or a file's unit in "
        "camera.baseline_unit; in camera_info, P[3] is -fx times it",
        keeps_shape=True,
    )


def check_depth(metres: np.ndarray) -> Fault | None:
    """`metres` (N,) are a depth image's readings, without its holes."""
    typical = float(np.median(metres))
    if _MIN_DEPTH <= typical <= _MAX_DEPTH:
        return None
    return Fault(
        f"the depth image's median is {typical:.3g} m, so its unit is wrong: give uint16 millimetres or float metres, "
        "or set depth.unit"
    )


def is_in_millimetres(values: np.ndarray) -> bool:
    """Whether a float image's readings (N,) are a millimetre image that was cast: far too large, and all whole."""
    return bool(np.median(values) > _MAX_DEPTH and (values == np.rint(values)).all())


def check_scan(points: np.ndarray) -> Fault | None:
    """`points` (N, 3) are in the scanner's own frame."""
    points = points[:: len(points) // _SCAN_POINTS + 1].astype(float)
    with np.errstate(invalid="ignore", over="ignore"):
        ranges = np.linalg.norm(points, axis=1)
    is_return = np.isfinite(ranges) & (ranges > 0)
    if np.count_nonzero(is_return) < _MIN_SCAN_POINTS:
        return None
    typical = float(np.median(ranges[is_return]))
    if typical > _MAX_DEPTH:
        return Fault(f"the scan's median range is {typical:.0f} m, so its unit is wrong: give its points in metres")
    beams = points[is_return] / ranges[is_return, None]
    spread = np.sqrt(max(np.linalg.eigvalsh(np.cov(beams.T))[0], 0.0))  # One ring's beams end on a circle.
    if spread < _MIN_RING_SPREAD:
        return Fault(
            f"the scan has one ring, {np.degrees(spread):.1f} degrees thick, and a 2D laser gives the image no depth: "
            "use a 3D LiDAR, or set camera_height"
        )
    return None
