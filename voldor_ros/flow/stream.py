"""Polished flow from each new image back to the anchor, the newest image of the window."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import cv2
import numpy as np

from voldor_ros.config import FlowMethod
from voldor_ros.flow.backend import Backend
from voldor_ros.flow.polish import DensePolish, better_of
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.rectify import flow_size

Size = tuple[int, int]


class Search(Enum):
    """How much of a flow is left for the back end to find."""

    FULL = auto()
    ROUGH = auto()
    """There is no long step, so a smaller image will do."""
    GUIDED = auto()
    """The guess comes from a known pose, so half of the iterations will do as well."""


@dataclass(eq=False)
class FlowImage:
    """A gray image at working size. It keeps what the back end has made of it, so that this is done once."""

    gray: np.ndarray
    number: int
    """Of its frame."""
    encodings: dict[Size, Any] = field(default_factory=dict)


class FlowStream:
    """Computes flows, and remembers the last one as a guess for the next."""

    def __init__(self, backend: Backend, camera: Camera, guided_scale: float = 1.0) -> None:
        self._backend = backend
        self._size = camera.size
        is_raft = backend.method is FlowMethod.RAFT
        self._polish = DensePolish() if is_raft else None  # DIS is photometric already.
        self._guided_size = flow_size(camera, guided_scale) if is_raft else camera.size
        self._flow_per_frame: np.ndarray | None = None

    def guess(self, new: FlowImage, anchor: FlowImage) -> np.ndarray | None:
        """The last flow, stretched over the frames between the two images."""
        if self._flow_per_frame is None:
            return None
        return self._flow_per_frame * (new.number - anchor.number)

    def flow(
        self, new: FlowImage, anchor: FlowImage, guess: np.ndarray | None, search: Search = Search.FULL
    ) -> np.ndarray:
        """From the new image to the anchor, (H, W, 2). Without a guess, the back end searches from rest."""
        is_guided = search is Search.GUIDED
        size = self._size if search is Search.FULL else self._guided_size
        start = None if guess is None else _resized(guess, size)
        flow = self._backend.flow(self._encoded(new, size), self._encoded(anchor, size), start, is_guided)
        flow = _resized(flow, self._size)
        if self._polish is not None:
            if is_guided and guess is not None:  # A small RAFT loses near things that grow fast; geometry does not.
                flow = better_of(new.gray, anchor.gray, flow, guess)
            flow = self._polish(new.gray, anchor.gray, flow)
        self._flow_per_frame = flow / (new.number - anchor.number)
        return flow

    def forget_last_flow(self) -> None:
        """The next flow has nothing to do with it."""
        self._flow_per_frame = None

    def _encoded(self, image: FlowImage, size: Size) -> Any:
        if size not in image.encodings:
            image.encodings[size] = self._backend.encode(cv2.resize(image.gray, size, interpolation=cv2.INTER_AREA))
        return image.encodings[size]


def _resized(flow: np.ndarray, size: Size) -> np.ndarray:
    """The flow between resized images: its vectors stretch with them."""
    height, width = flow.shape[:2]
    if (width, height) == size:
        return flow
    stretch = np.diag(np.divide(size, (width, height)))
    return cv2.transform(cv2.resize(flow, size), stretch)
