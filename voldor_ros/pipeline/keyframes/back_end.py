"""The sparse half of the keyframe branch: the landmarks, and the estimator's window that optimizes them."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import ScaleSource
from voldor_ros.estimator.calibration.priors import SIGMAS
from voldor_ros.estimator.estimator import WindowInput
from voldor_ros.estimator.factors.ground_height import GroundHeight
from voldor_ros.estimator.inputs.ground import GroundInput
from voldor_ros.estimator.landmarks.local_map import KEYFRAMES, LocalMap
from voldor_ros.estimator.link import Source
from voldor_ros.estimator.state import GROUND_GAIN, INTRINSICS, LOG_SCALE, WHEEL_GAINS, Values
from voldor_ros.estimator.window import Marginal, SlidingWindow, landmark_solution
from voldor_ros.geometry.lie import invert, se3_log, twist_lengths
from voldor_ros.sensors.ground.alignment import GroundPlane

_SCALE_WALK = 0.004  # By which a monocular camera's scale drifts at each keyframe, beyond what its landmarks show.
_ROTATION_WALK = 0.4  # The same for each radian of a turn on the spot.
_PARALLAX_WEIGHT = 5.0  # With a parallax of the rotation's angle over this, half of that is left.
_LARGEST_WALK = 0.5  # For the weakest vision, under which a map can shrink tenfold in twenty keyframes.
_UNKNOWN_SCALE = 3.0  # The deviation of its logarithm from which the map's scale is arbitrary.
_USEFUL_SCALE = 0.2  # And up to which a sensor counts as giving metres.
_LASTING = 2.0  # On the reported one, for wheels. The error of their radius is the same in every step, and so adds up.
_OUTWEIGHED = 0.55  # Of a gain's prior deviation. Under it, other sensors know the scale better than this one.
_BY_LINKS = {ScaleSource.WHEELS: Source.WHEELS, ScaleSource.IMU: Source.IMU}
_GAINS = {ScaleSource.WHEELS: WHEEL_GAINS, ScaleSource.CAMERA_HEIGHT: GROUND_GAIN}

GroundSearch = Callable[[Mapping[int, np.ndarray]], GroundPlane | None]
"""Finds the ground's plane in the newest keyframe, given the keyframes' poses."""


class WindowResult(NamedTuple):
    """The result for one keyframe."""

    marginal: Marginal
    factor: float
    """By which the map was rescaled around that keyframe, into metres."""
    scale_sigma: float
    """The fraction by which its scale may be off; infinite if it is arbitrary, and 0 if it has no depth yet."""
    scale_sources: tuple[ScaleSource, ...]
    """The wheels, the ground and the IMU, as far as they give metres at present; first the one that counts most."""

    @property
    def step_sigma(self) -> float:
        """`scale_sigma` as each step reports it."""
        return self.scale_sigma * (_LASTING if ScaleSource.WHEELS in self.scale_sources else 1.0)


class BackEnd:
    """Optimizes the sliding window at each keyframe.

    Without a `local_map`, VOLDOR's poses stand in for the landmarks.
    """

    def __init__(self, window: SlidingWindow, local_map: LocalMap | None, camera_height: float) -> None:
        self._window = window
        self._map = local_map
        self._camera_height = camera_height
        self._ground = GroundInput()
        self._scale_sigma = math.inf
        if local_map:
            window.values[INTRINSICS] = np.array(local_map.calibration.intrinsics)

    @property
    def poses(self) -> dict[int, np.ndarray]:
        """Of the keyframes, by frame number; oldest first."""
        return {number: self._window.pose(number) for number in self._window.keyframes}

    def add_links(self, measured: WindowInput, scene_depth: float) -> None:
        """Append their nodes to the window."""
        self._window.add(measured.links, measured.imu, scene_depth)

    def begin_map(self) -> None:
        """The newest node will be the first keyframe of a new map."""
        self._window.begin_map()
        self._ground.lose_scale()
        if self._map:
            self._map.forget_landmarks(keyframes_kept=0)

    def forget_ground(self) -> None:
        """Its measurements so far say nothing of the next."""
        self._ground = GroundInput()

    def make_room(self, has_depth: bool) -> None:
        """For one more keyframe. A map without depth keeps only its last one."""
        window = self._window
        if not has_depth:
            if self._map:
                self._map.forget_landmarks(keyframes_kept=1)
            window.drop_keyframes(window.keyframes[:-1])
        elif len(window.keyframes) >= KEYFRAMES:
            number, hosted = self._map.drop_keyframe() if self._map else (window.keyframes[0], None)
            window.drop_keyframes([number], hosted)

    def optimize(
        self,
        *,
        has_sensor: bool,
        had_depth: bool,
        has_depth: bool,
        measured: WindowInput,
        find_ground: GroundSearch | None,
    ) -> WindowResult:
        """Make the newest node a keyframe, solve, and bring the map into metres as far as they are known."""
        window = self._window
        window.add_keyframe(scale_walk=None if has_sensor else self._scale_walk(measured))
        has_wheels = Source.WHEELS in window.sources
        landmark_terms = self._map.landmark_terms(has_wheels) if self._map and has_depth else None
        if self._map:
            self._map.calibration.has_wheels = has_wheels
            window.intrinsics_priors = self._map.calibration.priors
        sources = [source for source, own in _BY_LINKS.items() if own in window.sources]
        solve = partial(
            window.optimize,
            is_covisible=bool(self._map and landmark_terms and self._map.is_newest_covisible()),
            holds_baseline=has_depth and not has_sensor and (landmark_terms is not None or not had_depth),
            holds_scale=not has_depth,
            frees_all=bool(self._map and self._map.calibration.is_refuted),
        )
        solved = solve(landmark_terms)
        ground = find_ground(self.poses) if find_ground and has_depth else None
        if ground and self._ground.add(window, self._ground_factor(ground), self._scale_sigma, is_alone=not sources):
            sources.insert(ScaleSource.WHEELS in sources, ScaleSource.CAMERA_HEIGHT)
            landmark_terms = landmark_terms and landmark_terms._replace(
                inverse_depth=landmark_solution(solved, landmark_terms).inverse_depth
            )
            solved = solve(landmark_terms)
        marginal = window.marginal(solved)
        sigmas = marginal.prior.sigmas()
        if self._map:
            calibration = self._map.calibration
            if landmark_terms:
                unheld = window.unheld_intrinsics(solved, calibration.widest_prior)
                calibration.follow(window.values[INTRINSICS], *unheld, measured.frame_period)
            window.values[INTRINSICS] = np.array(calibration.intrinsics)
            window.let_wander(INTRINSICS, calibration.walks)
            self._map.update(self.poses, landmark_terms and landmark_solution(solved, landmark_terms))
        return self._in_metres(marginal, sigmas, sources, has_sensor, has_depth)

    def _scale_walk(self, measured: WindowInput) -> float:
        """The fraction by which a monocular camera's scale may have drifted since the last keyframe.

        Weak vision shrinks it, as far as it has a say in the poses. And a turn on the spot renews the landmarks without
        the parallax that would hand their scale on.
        """
        window = self._window
        by_weakness = _SCALE_WALK * measured.weakness * math.sqrt(measured.confidence)
        from_rotation = 0.0
        if window.keyframes:
            length, angle = twist_lengths(
                se3_log(invert(window.pose(window.keyframes[-1])) @ window.pose(window.newest.number))
            )
            from_rotation = _ROTATION_WALK * angle**2 / (angle + _PARALLAX_WEIGHT * length / window.scene_depth + 1e-12)
        return min(math.hypot(_SCALE_WALK, by_weakness, from_rotation), _LARGEST_WALK)

    def _ground_factor(self, ground: GroundPlane) -> GroundHeight:
        older, newer = self._window.keyframes[-2:]
        baseline = np.linalg.norm((self._window.pose(newer) - self._window.pose(older))[:3, 3])
        return GroundHeight(
            older, newer, float(self._camera_height * np.linalg.norm(ground.plane) * baseline), ground.sigma
        )

    def _in_metres(
        self, marginal: Marginal, sigmas: Values, sources: list[ScaleSource], has_sensor: bool, has_depth: bool
    ) -> WindowResult:
        sigma = self._scale_sigma = float(sigmas[LOG_SCALE][0])
        if has_sensor:
            return WindowResult(marginal, 1.0, 0.0, ())
        if sigma > _UNKNOWN_SCALE:
            return WindowResult(marginal, 1.0, math.inf, ())
        factor = math.exp(marginal.values[LOG_SCALE][0])
        if factor != 1.0:
            self._window.rescale(factor)
            marginal = marginal.rescaled(factor)
            if self._map:
                self._map.rescale(factor, self._window.pose(marginal.node.number)[:3, 3])
        outweighed = {source: sigmas[key][0] < _OUTWEIGHED * SIGMAS[key][0] for source, key in _GAINS.items()}
        sources = sorted(sources, key=lambda source: outweighed.get(source, False)) if sigma < _USEFUL_SCALE else []
        if set(sources) <= {ScaleSource.CAMERA_HEIGHT}:
            sigma = max(sigma, self._ground.least_sigma)
        return WindowResult(marginal, factor, sigma if has_depth else 0.0, tuple(sources))
