"""The photometric polish. RAFT finds the match but is not precise; the images themselves are."""

import cv2
import numpy as np

from voldor_ros.flow.dis import make_search, search_rest
from voldor_ros.geometry.sampling import LOCAL_MEAN, warped

_PATCH = (9, 9)  # Pixels, for Lucas-Kanade. It is not warped, so it must be small.
_COMPARED_AREA = (15, 15)  # Pixels over which two flows' errors are averaged; one pixel's is mostly noise.
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.01)  # Iterations at most; pixels of a last step.
_MAX_CORRECTION = 5.0  # Pixels. Further from the dense flow, Lucas-Kanade has found something else.
_MAX_ROUND_TRIP = 0.5  # Pixels. A true match leads back to its corner.
_CONTRAST = 25.0  # Gray levels of standard deviation: little clips, and little is lost to rounding.


class DensePolish:
    """Warps the target by a rough flow, and runs a two-level DIS on what is left."""

    def __init__(self) -> None:
        self._search = make_search(coarsest_level=1)

    def __call__(self, source: np.ndarray, target: np.ndarray, flow: np.ndarray) -> np.ndarray:
        return search_rest(self._search, source, target, flow)


def better_of(source: np.ndarray, target: np.ndarray, flow: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`flow`, but `other` wherever that explains the images better."""
    flow_error = _photometric_error(source, target, flow)
    other_error = _photometric_error(source, target, other)
    is_other_better = cv2.compare(flow_error, other_error, cv2.CMP_GT)
    return cv2.copyTo(other, cv2.medianBlur(is_other_better, 5), flow.copy())


def _photometric_error(source: np.ndarray, target: np.ndarray, flow: np.ndarray) -> np.ndarray:
    return cv2.blur(cv2.absdiff(source, warped(target, flow)), _COMPARED_AREA)


def polish_corners(
    source: np.ndarray, target: np.ndarray, corners: np.ndarray, guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Lucas-Kanade from the guessed places (N, 2) of the source's corners.

    Returns their places in the target, and which are precise. The others keep their guess.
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
