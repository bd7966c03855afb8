"""Polished flow from each new image back to the anchor, the newest image of the window."""

from typing import Any

import numpy as np

from voldor_ros.flow.backend import Backend
from voldor_ros.flow.polish import DensePolish
from voldor_ros.geometry.camera import Camera


class FlowStream:
    """Encodes each image once, and starts each flow from the last."""

    def __init__(self, backend: Backend, camera: Camera) -> None:
        self._backend = backend
        self._polish = DensePolish(camera) if backend.name == "raft" else None  # DIS is photometric already.
        self._anchor: tuple[np.ndarray, Any] | None = None
        self._newest: tuple[np.ndarray, Any] | None = None
        self._anchor_number = self._newest_number = 0
        self._flow_per_frame: np.ndarray | None = None

    def add(self, gray: np.ndarray, number: int) -> None:
        """Take the next image, at working size."""
        self._newest, self._newest_number = (gray, self._backend.encode(gray)), number

    def guess(self) -> np.ndarray | None:
        """The last flow, stretched over the frames between the newest image and the anchor."""
        if self._flow_per_frame is None:
            return None
        return self._flow_per_frame * (self._newest_number - self._anchor_number)

    def flow(self, guess: np.ndarray | None) -> np.ndarray:
        """From the newest image to the anchor, (H, W, 2). Without a guess, the back end searches from rest."""
        assert self._newest is not None and self._anchor is not None
        flow = self._backend.flow(self._newest[1], self._anchor[1], guess)
        if self._polish is not None:
            flow = self._polish(self._newest[0], self._anchor[0], flow)
        self._flow_per_frame = flow / (self._newest_number - self._anchor_number)
        return flow

    def keep(self, restart: bool = False) -> None:
        """Make the newest image the anchor; on a restart, forget the last flow too."""
        self._anchor, self._anchor_number = self._newest, self._newest_number
        if restart:
            self._flow_per_frame = None
