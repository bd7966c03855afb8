"""OpenCV's dense inverse search: the back end that needs no weights."""

import cv2
import numpy as np

from voldor_ros.config import FlowEngine, FlowMethod
from voldor_ros.geometry.sampling import warped

_SMOOTHING = (15, 15)  # Pixels over which a guess is blurred, so that its faults do not pass from flow to flow.


def make_search(coarsest_level: int | None = None) -> "cv2.DISOpticalFlow":
    """A search that ends at the image's own resolution."""
    search = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    search.setFinestScale(0)
    search.setVariationalRefinementIterations(1)  # These three save a third of the time, and cost depth nothing.
    search.setPatchStride(5)
    search.setGradientDescentIterations(8)
    if coarsest_level is not None and hasattr(search, "setCoarsestScale"):
        search.setCoarsestScale(coarsest_level)
    return search


def search_rest(search: "cv2.DISOpticalFlow", source: np.ndarray, target: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Warps the target by a rough flow, and adds what the search finds to be left."""
    rest = search.calc(source, warped(target, flow), None)
    return rest + warped(flow, rest)


class Dis:
    """Flow between gray images."""

    method = FlowMethod.DIS
    engine: FlowEngine | None = None

    def __init__(self, fallback_reason: str = "") -> None:
        self.fallback_reason = fallback_reason
        self._search = make_search()

    def encode(self, gray: np.ndarray) -> np.ndarray:
        """DIS works on the pixels themselves."""
        return gray

    def flow(
        self, source: np.ndarray, target: np.ndarray, guess: np.ndarray | None, is_guided: bool = False
    ) -> np.ndarray:
        """Where each pixel of the source moves to in the target, (H, W, 2)."""
        if guess is None:
            return self._search.calc(source, target, None)
        return search_rest(self._search, source, target, cv2.blur(guess, _SMOOTHING))
