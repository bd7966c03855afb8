"""Expectation-maximization over one window: iterations of depth, rigidness and pose."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.voldor import depth, rigidness
from voldor_ros.voldor.residual import ResidualModel
from voldor_ros.voldor.terms import Terms

FLOW_SIGMA = 0.35  # Pixels at working size: the polished flow's error where it is rigid.
_PRIOR_DISPARITY = 12.0  # Pixels that a prior's typical depth maps to, whatever the sensor and the scene's size.
_LOCAL_SPREAD = 0.2  # Half of the random depths lie within this fraction of the present one.
_MIN_MEAN_RIGIDNESS = 0.05  # The window is cut before a flow that falls under it: that one, or its pose, is wrong.


class Prior(NamedTuple):
    """A depth map in the newest frame, and how many flows' votes it has."""

    depth: DepthMap
    votes: float


class Solved(NamedTuple):
    """One window's result, for the newest frame."""

    depth: DepthMap
    """What the flows alone make of each pixel's certainty."""
    rigidness: np.ndarray
    """(N, H, W) smoothed, for the flows that were not cut off."""
    agreement: np.ndarray
    """(P, H, W) smoothed, for each prior."""


class Solver:
    """Solves windows at a monocular camera's working size."""

    def __init__(self, camera: Camera, model: ResidualModel, rounds: int) -> None:
        self._camera = camera
        self._tables = model.tables()
        self._rounds = rounds
        self._random = np.random.default_rng(0)
        self._direction = depth.DOWN

    def solve(
        self,
        flows: np.ndarray,
        frame_from_newest: np.ndarray,
        guesses: list[np.ndarray],
        priors: list[Prior],
        typical: float,
        usable: np.ndarray,
        update_poses: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Solved:
        """Depth and rigidness from flows (N, H, W, 2) and the poses (N, 4, 4) of the frames at which they end.

        `guesses` are maps of inverse depth to try first, `typical` is the scene's, and `usable` (H, W) says where the
        newest flow means something. `update_poses` turns the newest flow's raw rigidness into better poses, which take
        a second iteration.
        """
        count = len(flows)
        maps = np.array([prior.depth.inverse_depth for prior in priors], np.float32).reshape(-1, *usable.shape)
        votes = np.ones((count + len(priors), *usable.shape), np.float32)
        votes[0] = usable
        for k, prior in enumerate(priors):
            votes[count + k] = prior.depth.known() * np.float32(prior.votes)
        scales = np.full(len(priors), _PRIOR_DISPARITY / typical, np.float32)
        terms = Terms(flows, self._camera.projection(frame_from_newest), priors=maps, disparity_scales=scales)
        inverse_depth = guesses[0].copy()
        cost = np.empty_like(guesses[0])
        proposals = guesses[1:]
        weights = votes
        for number in range(max(self._rounds, 2) if update_poses else self._rounds):
            for sweep in range(2):
                proposal = proposals.pop() if proposals else self._sample(inverse_depth, typical)
                depth.sweep(
                    terms,
                    weights=weights,
                    table=self._tables.cost,
                    inverse_depth=inverse_depth,
                    cost=cost,
                    proposal=proposal,
                    direction=self._direction,
                    fresh=sweep == 0,
                )
                self._direction = (self._direction + 1) % 4
            measured = rigidness.measure(terms, self._tables.rigidness, inverse_depth)
            smoothed = rigidness.smooth(measured.raw)
            weights = smoothed * votes
            proposals.append(np.maximum(inverse_depth + measured.pull / (measured.sensitivity + 1e-12), 0))
            if update_poses is not None and number == 0:
                terms = terms._replace(projections=self._camera.projection(update_poses(measured.raw[0])))
        sigma = FLOW_SIGMA / np.sqrt(measured.sensitivity + 1e-20)
        poor = smoothed[1:count, ::4, ::4].mean(axis=(1, 2)) < _MIN_MEAN_RIGIDNESS
        kept = 1 + int(poor.argmax()) if poor.any() else count
        return Solved(DepthMap(inverse_depth, sigma), rigidness=smoothed[:kept], agreement=smoothed[count:])

    def _sample(self, inverse_depth: np.ndarray, typical: float) -> np.ndarray:
        """Random inverse depths: near the present one, or anywhere from infinity to a tenth of the typical depth."""
        draw = 2 * self._random.random(inverse_depth.shape, np.float32) - 1
        near = inverse_depth * (1 + _LOCAL_SPREAD * (2 * draw + 1))
        return np.where(draw < 0, near, typical * draw / (1.1 - draw))
