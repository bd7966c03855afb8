"""A refinement that runs only if its result is read, on the thread that reads it."""

import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import Maps
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.refinement.evidence import Evidence, OlderImage
from voldor_ros.refinement.refine import EarlierDepth, Refined, published, refine

_REFINING = threading.Lock()  # The depth's thread and the grid's ask for the same keyframe at the same time.


@dataclass
class Outcome:
    """Later keyframes hold only this, and not the refinement, or each would keep all those before it in memory."""

    refined: Refined | None = None


class Predecessor(NamedTuple):
    """An older keyframe of the window."""

    outcome: Outcome
    image: OlderImage
    scale_correction: float
    """The factor by which the world has been rescaled since."""


class Deferred:
    """One keyframe's refinement.

    It builds on the newest of its predecessors that has been refined by then, and never starts one of them.
    """

    def __init__(self, evidence: Evidence, predecessors: list[Predecessor]) -> None:
        self.gray: np.ndarray = evidence.gray
        self.outcome = Outcome()
        self._waiting: tuple[Evidence, list[Predecessor]] | None = evidence, predecessors
        self._maps: Maps | None = None

    @property
    def is_done(self) -> bool:
        """Whether reading it costs next to nothing."""
        return self.outcome.refined is not None

    def depth(self) -> DepthMap:
        """With the unsure parts."""
        return self._refined().depth

    def maps(self) -> Maps:
        """As users get them."""
        if self._maps is None:
            refined = self._refined()
            depth, sigma = published(refined.depth)
            self._maps = Maps(depth=depth, sigma=sigma, rigidness=refined.rigidness)
        return self._maps

    def _refined(self) -> Refined:
        if self._waiting is not None:
            with _REFINING:
                if self._waiting is not None:
                    evidence, predecessors = self._waiting
                    self.outcome.refined = refine(evidence, _newest_refined(predecessors))
                    self._waiting = None
        assert self.outcome.refined is not None
        return self.outcome.refined


def _newest_refined(predecessors: list[Predecessor]) -> EarlierDepth | None:
    for outcome, image, scale_correction in predecessors:
        if outcome.refined is not None:
            return EarlierDepth(outcome.refined.depth.scaled(scale_correction), image)
    return None
