"""RAFT, streamed: each image is encoded once, a guess starts the flow, and only the last iteration is upsampled."""

import math
from typing import Any, NamedTuple, Protocol

import cv2
import numpy as np

from voldor_ros.config import FlowEngine, FlowMethod
from voldor_ros.geometry.rectify import FLOW_STRIDE, MIN_FLOW_SIDE

_COLD_ITERATIONS = 12  # torchvision's default; a guess needs far fewer.


class Network(Protocol):
    """RAFT's layers on one engine."""

    engine: FlowEngine

    def features(self, gray: np.ndarray) -> Any:
        """Of one image, in the engine's own type."""

    def refine(self, gray: np.ndarray, source: Any, target: Any, coarse: np.ndarray, iterations: int) -> np.ndarray:
        """The flow (2, H, W), from the source's image, both features, and a first flow (2, h, w) between those."""


class Encoding(NamedTuple):
    """One image, and its features."""

    gray: np.ndarray
    features: Any


class Raft:
    """Flow between gray images whose sides are multiples of 8 and at least 64."""

    method = FlowMethod.RAFT
    fallback_reason = ""

    def __init__(self, network: Network, iterations: int) -> None:
        self.engine: FlowEngine | None = network.engine
        self._network = network
        self._iterations = iterations

    def encode(self, gray: np.ndarray) -> Encoding:
        """The part of the work that belongs to one image."""
        return Encoding(gray, self._network.features(gray))

    def flow(self, source: Encoding, target: Encoding, guess: np.ndarray | None, is_guided: bool = False) -> np.ndarray:
        """Where each pixel of the source moves to in the target, (H, W, 2)."""
        height, width = (side // FLOW_STRIDE for side in source.gray.shape)
        coarse = np.zeros((2, height, width), np.float32)
        iterations = _COLD_ITERATIONS
        if guess is not None:
            coarse[:] = cv2.split(cv2.resize(guess, (width, height), interpolation=cv2.INTER_AREA) / FLOW_STRIDE)
            iterations = math.ceil(self._iterations / 2) if is_guided else self._iterations
        return cv2.merge(list(self._network.refine(source.gray, source.features, target.features, coarse, iterations)))


def try_out(network: Network) -> None:
    """One small flow. An engine may import and load the layers, and yet fail at its work."""
    raft = Raft(network, iterations=1)
    gray = np.zeros((MIN_FLOW_SIDE, MIN_FLOW_SIDE), np.uint8)
    encoding = raft.encode(gray)
    raft.flow(encoding, encoding, guess=np.zeros((*gray.shape, 2), np.float32))
