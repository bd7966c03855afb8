"""The photometric polish. RAFT finds the match but is not precise; the images themselves are."""

import cv2
import numpy as np

from voldor_ros.flow.dis import make_search, search_rest
from voldor_ros.geometry.sampling import LOCAL_MEAN, gradient, warped

_PATCH = (9, 9)  # Pixels, for Lucas-Kanade. It is not warped, so it must be small.
_COMPARED_AREA = (15, 15)  # Pixels over which two flows' errors are averaged; one pixel's is mostly noise.
_SEAM = (9, 9)  # Pixels over which one flow passes into the other.
_EXPLAINED_AREA = (7, 7)  # Pixels: about the patch from which the polish finds a correction.
_HALF_TRUSTED = 1.0  # Squared gray levels per pixel. At this slope, half of a correction is noise.
_BORROWED_AREA = (31, 31)  # Pixels from which a plain surface takes the corrections of the texture near it.
_LEAST_TEXTURE = 0.02  # The fraction of that area that must have texture, or the rough flow stays as it is.
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.01)  # Iterations at most; pixels of a last step.
_MAX_CORRECTION = 5.0  # Pixels. Further from the dense flow, Lucas-Kanade has found something else.
_MAX_ROUND_TRIP = 0.5  # Pixels. A true match leads back to its corner.
_CONTRAST = 25.0  # Gray levels of standard deviation: little clips, and little is lost to rounding.


class DensePolish:
    """Warps the target by a rough flow, and runs a two-level DIS on what is left.

    On a plain surface DIS matches noise. There the correction is that of the texture nearby, or none.
    """

    def __init__(self) -> None:
        self._search = make_search(coarsest_level=1)

    def __call__(self, source: np.ndarray, target: np.ndarray, flow: np.ndarray) -> np.ndarray:
        correction = search_rest(self._search, source, target, flow) - flow
        trust = _trust(source)
        trusted = correction * cv2.merge([trust, trust])
        borrowed_fraction = (1 - trust) / (cv2.blur(trust, _BORROWED_AREA) + _LEAST_TEXTURE)
        return flow + trusted + cv2.blur(trusted, _BORROWED_AREA) * cv2.merge([borrowed_fraction, borrowed_fraction])


def _trust(gray: np.ndarray) -> np.ndarray:
    """(H, W) from 0 on a plain surface to 1 on texture."""
    dx, dy = gradient(gray, blur=0.8)
    energy = cv2.blur(dx * dx + dy * dy, _EXPLAINED_AREA)
    return energy / (energy + _HALF_TRUSTED)


def better_of(source: np.ndarray, target: np.ndarray, flow: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`flow`, but `other` wherever that explains the images better."""
    flow_error = photometric_error(source, target, flow, _COMPARED_AREA)
    other_error = photometric_error(source, target, other, _COMPARED_AREA)
    is_other_better = cv2.medianBlur((flow_error > other_error).view(np.uint8), 5)
    fraction = cv2.boxFilter(is_other_better, cv2.CV_32F, _SEAM)
    return cv2.blendLinear(flow, other, 1 - fraction, fraction)


def photometric_error(source: np.ndarray, target: np.ndarray, flow: np.ndarray, area: tuple[int, int]) -> np.ndarray:
    """(H, W) the mean over the area, without the difference in brightness, which would rule on a plain surface."""
    difference = cv2.subtract(source, warped(target, flow), dtype=cv2.CV_32F)
    return cv2.blur(np.abs(difference - cv2.blur(difference, area)), area)


def polish_corners(
    source: np.ndarray, target: np.ndarray, corners: np.ndarray, guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Lucas-Kanade from the guessed places (N, 2) of the source's corners.

    Returns their positions in the target, and which are precise. The others keep their guess.
    """
    if not len(corners):
        return guesses, np.zeros(0, bool)
    found, forth = _lucas_kanade(source, target, corners, guesses, levels=1)
    returned, back = _lucas_kanade(target, source, found, corners, levels=0)
    precise = forth & back & (np.linalg.norm(found - guesses, axis=1) < _MAX_CORRECTION)
    precise &= np.linalg.norm(returned - corners, axis=1) < _MAX_ROUND_TRIP
    return np.where(precise[:, None], found, guesses), precise


def _lucas_kanade(
    source: np.ndarray, target: np.ndarray, corners: np.ndarray, guesses: np.ndarray, levels: int
) -> tuple[np.ndarray, np.ndarray]:
    found, status, _ = cv2.calcOpticalFlowPyrLK(
        source,
        target,
        corners.astype(np.float32),
        guesses.astype(np.float32),
        winSize=_PATCH,
        maxLevel=levels,
        criteria=_STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return found.reshape(-1, 2), status.ravel() > 0


def level_exposure(gray: np.ndarray) -> np.ndarray:
    """The image without its local mean and at a fixed contrast, so that gain and offset do not move a match."""
    detail = cv2.subtract(gray, cv2.blur(gray, LOCAL_MEAN), dtype=cv2.CV_16S)
    _, deviation = cv2.meanStdDev(detail)
    gain = _CONTRAST / max(deviation.item(), 1.0)
    return cv2.addWeighted(detail, gain, detail, 0.0, 128.0, dtype=cv2.CV_8U)
