"""The sliding window: the keyframes with their landmarks, the newest links, and a prior for all that has left."""

import math
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.calibration.priors import HELD_SCALE, calibration_priors, first_values
from voldor_ros.estimator.factors.factor import Factor
from voldor_ros.estimator.factors.priors import Baseline, Prior
from voldor_ros.estimator.factors.relative_pose import EXACT
from voldor_ros.estimator.factors.reprojection import Reprojection, SchurLinearization
from voldor_ros.estimator.link import INERTIAL, Link, Source
from voldor_ros.estimator.marginalization import MarginalizationPrior, marginalize
from voldor_ros.estimator.normal_equations import NormalEquations, regularized
from voldor_ros.estimator.state import (
    INTRINSICS,
    INVERSE_DEPTHS,
    LOG_SCALE,
    Key,
    Node,
    Values,
    pose_key,
    rescaled,
    rescaling_direction,
)
from voldor_ros.geometry import bundle
from voldor_ros.geometry.lie import invert, orthonormal, se3_log, twist_lengths
from voldor_ros.sensors.imu.model import ImuModel

FREE_KEYFRAMES = 7  # The newest, whose poses move. The prior on the older ones rests on an earlier calibration.
_LINKS = 5  # That are linearized anew in each iteration. Older ones are marginalized.
_LATEST = 0.5  # Seconds for which a sensor still counts as present.
_ITERATIONS = 5  # At most. Each keyframe is optimized again with the next ones.
_LARGEST_DRIFT = 0.03  # Radians at one keyframe. An origin that turns further has lost its link, and is chosen anew.
_HELD_BASELINE = 1e-4  # Its deviation, in scene depths.
_FORGOTTEN = 30.0  # The deviation of the logarithm of a scale of which nothing is known.
_FIRST_BASELINE = 0.7  # The same for a new map's, beside wheels or an IMU.


class LandmarkTerms(NamedTuple):
    """One camera's reprojection factor, and its landmarks' present inverse depths (M,)."""

    factor: Reprojection
    inverse_depth: np.ndarray


class Marginal(NamedTuple):
    """What the window knows of its newest node and of the shared variables, in the newest keyframe's map."""

    node: Node
    prior: MarginalizationPrior
    values: Values
    drift: np.ndarray
    """(3, 3) the rotation by which the map has drifted from the path's beginning, as the last optimization has shown.
    """

    def rescaled(self, factor: float) -> "Marginal":
        """In a map that is `factor` times as large around that node."""
        centre = self.values[pose_key(self.node.number)][:3, 3]
        return self._replace(prior=self.prior.rescaled(factor, centre), values=rescaled(self.values, factor, centre))


class SlidingWindow:
    """The nonlinear least-squares problem over keyframes and links. One thread at a time may call it."""

    def __init__(self, first: Node, world_from_body: np.ndarray) -> None:
        self.values = first_values(first, world_from_body)
        self.keyframes: list[int] = []
        """Their numbers, oldest first. Their poses stay in the window."""
        self.newest = first
        self._links: deque[Link] = deque()
        self._measurements: list[Factor] = []
        """Of the newest keyframe. Once it is optimized they join the prior, where the scale's drift lets them fade."""
        self._prior = MarginalizationPrior.empty()
        self._origin: tuple[Key, np.ndarray] | None = None
        """A pose that stays in the prior, and its last rotation. Without it, what an IMU, wheels or the floor reveal
        of the drift between keyframes that have left would be lost."""
        self._imu: ImuModel | None = None
        self.scene_depth = 1.0
        self.camera_priors: Sequence[Prior] = ()
        """On each camera's intrinsics and extrinsics. They are never marginalized."""

    @property
    def sources(self) -> set[Source]:
        """Of the latest links."""
        latest = (link for link in self._links if self.newest.stamp - link.second.stamp < _LATEST)
        return {source for link in latest for source in link.sources}

    def pose(self, keyframe: int) -> np.ndarray:
        """world_from_body."""
        return self.values[pose_key(keyframe)]

    def last_motion(self) -> tuple[float, float]:
        """The length and the angle to the newest node, from the keyframe before it; 0 if there is none."""
        earlier = [number for number in self.keyframes if number != self.newest.number]
        if not earlier:
            return 0.0, 0.0
        return twist_lengths(se3_log(invert(self.pose(earlier[-1])) @ self.pose(self.newest.number)))

    def add(self, links: Sequence[Link], imu: ImuModel | None, scene_depth: float) -> None:
        """Append a node for each link that is new. `imu` has the readings of all the links in the window."""
        self._imu = imu
        self.scene_depth = scene_depth
        for link in (link for link in links if link.second.number > self.newest.number):
            self._links.append(link)
            self.newest = link.second
            kept = {INTRINSICS, *_keys_of(link.initialized)}
            self.values |= {key: value for key, value in link.values.items() if key not in kept}
            self.initialize(link.initialized)
            self._slide(_LINKS)

    def initialize(self, priors: Sequence[Prior]) -> None:
        """Forget all that was known of these priors' variables, and start from them."""
        if priors:
            self._slide(0)
            self._marginalize(_keys_of(priors), [])
            self.add_variables(priors)

    def add_variables(self, priors: Sequence[Prior]) -> None:
        """New ones, which start from these priors."""
        self.values |= {prior.keys[0]: prior.value for prior in priors}
        self._marginalize((), priors)

    def add_keyframe(self, scale_walk: float | None) -> None:
        """The newest node is a keyframe, at which a monocular camera's scale has drifted by about this fraction.

        None says that a depth sensor gives the scale.
        """
        self.keyframes.append(self.newest.number)
        if scale_walk is None:
            self._marginalize((), [Prior.with_sigmas(LOG_SCALE, np.zeros(1), HELD_SCALE)])
        else:
            self._prior = self._prior.with_process_noise({LOG_SCALE: np.full((1, 1), scale_walk)})

    def let_wander(self, key: Key, sigmas: np.ndarray) -> None:
        """A shared variable takes a random step."""
        self._prior = self._prior.with_process_noise({key: np.diag(sigmas)})

    def add_measurement(self, factor: Factor) -> None:
        """For the next `optimize`."""
        self._measurements.append(factor)

    def drop_keyframes(self, numbers: Collection[int], hosted: Sequence[LandmarkTerms] = ()) -> None:
        """Marginalize these keyframes, with the landmarks that they host."""
        self.keyframes = [number for number in self.keyframes if number not in numbers]
        self._marginalize(self._unused(), self._factors_with(hosted))

    def begin_map(self) -> None:
        """The next keyframes share no landmark with the last ones, so their scale is a new one.

        It starts as the metre. Wheels or an IMU give the first baseline, so with them it stays near that.
        """
        sigma = _FIRST_BASELINE if self.sources & {Source.WHEELS, Source.IMU} else _FORGOTTEN
        self.keyframes = []
        self._slide(0)
        self._marginalize(self._unused(), [])
        centre = self.pose(self.newest.number)[:3, 3]
        direction = rescaling_direction(self._prior.origin, centre)
        self._prior = self._prior.with_noise_along(sigma * direction[:, None])
        self.rescale(math.exp(self.values[LOG_SCALE][0]))

    def rescale(self, factor: float) -> None:
        """Make the map `factor` times as large around the newest node."""
        centre = self.pose(self.newest.number)[:3, 3]
        self.values = rescaled(self.values, factor, centre)
        self._prior = self._prior.rescaled(factor, centre)
        self._links = deque(link.rescaled(factor) for link in self._links)

    def optimize(
        self,
        landmarks: Sequence[LandmarkTerms],
        *,
        is_covisible: bool,
        holds_baseline: bool,
        holds_scale: bool,
        frees_all: bool = False,
    ) -> NormalEquations:
        """Solve for all variables; the older keyframes' poses are held.

        They would hold a wrong lens in its place. So for one that is refuted, `frees_all` but the oldest.

        If the newest keyframe `is_covisible` with the others, its tracked pose would count their landmarks twice. A
        monocular camera's scale is fixed by a baseline between the older keyframes; or, before it has any, by holding
        the scale.
        """
        if is_covisible and self._links:
            self._links[-1] = replace(self._links[-1], tracked=None)
        factors = [
            self._prior,
            *self._measurements,
            *calibration_priors(self.values, holds_scale),
            *self.camera_priors,
        ]
        factors += [factor for link in self._links for factor in self._factors_of(link)]
        factors += self._factors_with(landmarks)
        if holds_baseline and len(self.keyframes) > 1:
            factors.append(self._baseline())
        free = len(self.keyframes) if frees_all else FREE_KEYFRAMES
        held = [pose_key(each) for each in self.keyframes[: max(1, len(self.keyframes) - free)]]
        best = bundle.levenberg_marquardt(
            NormalEquations(factors, self.values, held),
            lambda last, damping: NormalEquations(factors, last.step(damping), held),
            _ITERATIONS,
        )
        self.values = best.values | {key: orthonormal(best.values[key]) for key in map(pose_key, self.keyframes)}
        self._marginalize((), self._measurements)
        self._measurements = []
        return best

    def marginal(self, solved: NormalEquations) -> Marginal:
        """From the result of `optimize`. The tracker works beside the newest keyframe, so that pose is the gauge.

        The filter has no use for the further cameras' variables.
        """
        key = pose_key(self.newest.number)
        gauge = Prior.with_covariance(key, solved.values[key], EXACT)
        equations = NormalEquations([*solved.parts, gauge], solved.values, known=solved.parts)
        values = {
            key: value
            for key, value in self.values.items()
            if key.node in (None, self.newest.number) and not key.camera
        }
        values.pop(INVERSE_DEPTHS, None)
        prior = marginalize(equations, leaving=[key for key in equations.keys if key not in values])
        return Marginal(self.newest, prior.at_minimum(values), values, self._drift())

    def unheld(self, solved: NormalEquations, priors: Sequence[Prior]) -> dict[Key, tuple[np.ndarray, np.ndarray]]:
        """The values and deviations of these priors' variables, with those in place of their own `camera_priors`, and
        only the oldest pose held.

        It is one Gauss-Newton step from the result of `optimize`, which stays as it is.
        """
        keys = _keys_of(priors)
        replaced = [prior for prior in self.camera_priors if prior.keys[0] in keys]
        # The priors come first, so that their variables are the first columns.
        factors = [*priors, *(factor for factor in solved.parts if factor not in replaced)]
        equations = NormalEquations(factors, solved.values, known=solved.parts)
        hessian, gradient = equations.summed()
        free = equations.columns(key for key in equations.keys if key != pose_key(self.keyframes[0]))
        wanted = np.eye(len(free), len(equations.columns(keys)))
        rows = np.linalg.solve(regularized(hessian[free[:, None], free]), wanted).T
        steps, sigmas = rows @ gradient[free], np.sqrt(np.abs(rows.diagonal()))
        columns = {key: equations.columns([key]) for key in keys}
        return {key: (solved.values[key] - steps[own], sigmas[own]) for key, own in columns.items()}

    def _factors_with(self, landmarks: Sequence[LandmarkTerms]) -> list[Factor]:
        """Theirs, once the values hold their inverse depths."""
        self.values |= {each.factor.depths_key: each.inverse_depth for each in landmarks}
        return [each.factor for each in landmarks]

    def _drift(self) -> np.ndarray:
        """Since the last call. The origin's position is forgotten, for it lies ever further away."""
        if self._origin is None:
            return np.eye(3)
        key, before = self._origin
        self.values[key] = orthonormal(self.values[key])
        drift = self.values[key][:3, :3] @ before.T
        if np.linalg.norm(drift - np.eye(3)) > math.sqrt(2.0) * _LARGEST_DRIFT:
            self._origin = None
            return np.eye(3)
        self._origin = (key, self.values[key][:3, :3])
        if key.node not in self._nodes_in_use():
            self._prior = self._prior.with_process_noise({key: _FORGOTTEN * self.scene_depth * np.eye(6, 3)})
        return drift

    def _factors_of(self, link: Link) -> list[Factor]:
        metres = self.scene_depth * math.exp(self.values[LOG_SCALE][0])
        factors = link.factors(self.values, self._imu, metres).values()
        return [factor for factor in factors if all(key in self.values for key in factor.keys)]

    def _baseline(self) -> Baseline:
        oldest, *others = self.keyframes[: max(2, len(self.keyframes) // 2)]
        furthest = max(others, key=lambda each: float(np.linalg.norm((self.pose(each) - self.pose(oldest))[:3, 3])))
        return Baseline(oldest, furthest, self.values, _HELD_BASELINE * self.scene_depth)

    def _slide(self, kept: int) -> None:
        """Marginalize all but the newest links."""
        while len(self._links) > kept:
            link = self._links.popleft()
            if self._origin is None and link.sources & {*INERTIAL, Source.WHEELS, Source.FLOOR}:
                self._origin = (pose_key(link.first.number), self.pose(link.first.number)[:3, :3])
            self._marginalize(self._unused(), self._factors_of(link))
            self._prior = self._prior.with_process_noise(link.process_noise(self._imu))

    def _unused(self) -> set[Key]:
        """The nodes' variables that neither a keyframe nor a link needs."""
        linked = {None, self.newest.number, *(link.first.number for link in self._links)}
        poses = {*map(pose_key, self._nodes_in_use()), self._origin and self._origin[0]}
        of_images = {key for key in self.values if key.camera and key.node in self.keyframes}
        return {key for key in self.values if key.node not in linked} - poses - of_images

    def _nodes_in_use(self) -> set[int]:
        """Those whose poses a keyframe or a link needs."""
        tracked_beside = (link.tracked.keyframe for link in self._links if link.tracked)
        return {*self.keyframes, *(link.first.number for link in self._links), *tracked_beside}

    def _marginalize(self, leaving: Collection[Key], factors: Sequence[Factor]) -> None:
        """These factors go into the prior."""
        if factors or any(key in leaving for key in self._prior.keys):
            self._prior = marginalize(NormalEquations([self._prior, *factors], self.values), leaving)
        self.values = {key: value for key, value in self.values.items() if key not in leaving}


def _keys_of(priors: Sequence[Prior]) -> list[Key]:
    return [prior.keys[0] for prior in priors]


def landmark_solution(solved: NormalEquations, landmarks: LandmarkTerms) -> bundle.Equations:
    """The landmarks' inverse depths and errors in the result of `optimize`."""
    part = solved.parts[landmarks.factor]
    assert isinstance(part, SchurLinearization)
    return part.equations
