"""Polished flow from each new image back to the anchor, the newest image of the window."""

from dataclasses import dataclass, field
from typing import Any

import cv2
import numpy as np

from voldor_ros.flow.backend import Backend
from voldor_ros.flow.polish import DensePolish, better_of
from voldor_ros.geometry.camera import Camera

_MIN_SIDE, _STRIDE = 64, 8  # What RAFT's correlation pyramid needs.


@dataclass
class _Image:
    gray: np.ndarray
    number: int
    encodings: dict[tuple[int, ...], Any] = field(default_factory=dict)
    """By size."""


class FlowStream:
    """Encodes each image once, and starts each flow from the last."""

    def __init__(self, backend: Backend, camera: Camera, guided_scale: float = 1.0) -> None:
        self._backend, self._size = backend, camera.size
        self._polish = DensePolish() if backend.name == "raft" else None  # DIS is photometric already.
        reduced = tuple(max(_MIN_SIDE, _STRIDE * round(side * guided_scale / _STRIDE)) for side in camera.size)
        self._guided_size = reduced if self._polish else camera.size
        self._anchor: _Image
        self._newest: _Image
        self._flow_per_frame: np.ndarray | None = None

    def add(self, gray: np.ndarray, number: int) -> None:
        """Take the next image, at working size."""
        self._newest = _Image(gray, number)

    def guess(self) -> np.ndarray | None:
        """The last flow, stretched over the frames between the newest image and the anchor."""
        if self._flow_per_frame is None:
            return None
        return self._flow_per_frame * (self._newest.number - self._anchor.number)

    def flow(self, guess: np.ndarray | None, is_guided: bool = False) -> np.ndarray:
        """From the newest image to the anchor, (H, W, 2). Without a guess, the back end searches from rest.

        A guess that comes from a known pose `is_guided`: it leaves so little to find that a smaller image will do.
        """
        size = self._guided_size if is_guided else self._size
        encodings = self._encoded(self._newest, size), self._encoded(self._anchor, size)
        flow = _resized(self._backend.flow(*encodings, None if guess is None else _resized(guess, size)), self._size)
        if self._polish is not None:
            if is_guided and guess is not None:  # A small RAFT loses near things that grow fast; geometry does not.
                flow = better_of(self._newest.gray, self._anchor.gray, flow, guess)
            flow = self._polish(self._newest.gray, self._anchor.gray, flow)
        self._flow_per_frame = flow / (self._newest.number - self._anchor.number)
        return flow

    def keep(self, restart: bool = False) -> None:
        """Make the newest image the anchor; on a restart, forget the last flow too."""
        self._anchor = self._newest
        if restart:
            self._flow_per_frame = None

    def _encoded(self, image: _Image, size: tuple[int, ...]) -> Any:
        if size not in image.encodings:
            image.encodings[size] = self._backend.encode(cv2.resize(image.gray, size, interpolation=cv2.INTER_AREA))
        return image.encodings[size]


def _resized(flow: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    if flow.shape[1::-1] == size:
        return flow
    return cv2.transform(cv2.resize(flow, size), np.diag(np.divide(size, flow.shape[1::-1])))
