"""The sparse half of the keyframe branch: the landmarks, and the estimator's window that optimizes them."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from voldor_ros.estimate import ScaleSource
from voldor_ros.estimator.calibration.camera_extrinsics import CameraExtrinsics
from voldor_ros.estimator.calibration.priors import SIGMAS
from voldor_ros.estimator.estimator import WindowInput
from voldor_ros.estimator.factors.ground_height import GroundHeight
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.inputs.ground import GroundInput
from voldor_ros.estimator.landmarks.local_map import KEYFRAMES, LocalMap
from voldor_ros.estimator.link import Source
from voldor_ros.estimator.normal_equations import NormalEquations
from voldor_ros.estimator.state import GROUND_GAIN, LOG_SCALE, WHEEL_GAINS, Values
from voldor_ros.estimator.window import FREE_KEYFRAMES, LandmarkTerms, Marginal, SlidingWindow, landmark_solution
from voldor_ros.pipeline.keyframes.lever_arms import GUESSED_SCALE, LeverArms
from voldor_ros.pipeline.keyframes.lost_scale import LostScale
from voldor_ros.sensors.ground.alignment import GroundPlane

_SCALE_WALK = 0.004  # By which a monocular camera's scale drifts at each keyframe, beyond what its landmarks show.
_ROTATION_WALK = 0.4  # The same for each radian of a turn on the spot.
_PARALLAX_WEIGHT = 5.0  # With a parallax of the rotation's angle over this, half of that is left.
_LARGEST_WALK = 0.5  # For the weakest vision, under which a map can shrink tenfold in twenty keyframes.
_UNKNOWN_SCALE = 3.0  # The deviation of its logarithm from which the map's scale is arbitrary.
_USEFUL_SCALE = 0.2  # And up to which a sensor counts as giving metres.
_TIGHT_TURN = 2.0  # Camera heights: the radius of a turn in which the ground's deviation is doubled.
_LASTING = 2.0  # On the reported one, for wheels. The error of their radius is the same in every step, and so adds up.
_OUTWEIGHED = 0.55  # Of a gain's prior deviation. Under it, other sensors know the scale better than this one.
_BY_LINKS = {ScaleSource.WHEELS: Source.WHEELS, ScaleSource.IMU: Source.IMU}
_GAINS = {ScaleSource.WHEELS: WHEEL_GAINS, ScaleSource.CAMERA_HEIGHT: GROUND_GAIN}

GroundSearch = Callable[[], list[GroundPlane]]
"""Finds the ground's plane in the newest keyframe's images, each scaled as if its camera were at `camera_height`."""


class WindowResult(NamedTuple):
    """The result for one keyframe."""

    marginal: Marginal
    factor: float
    """By which the map was rescaled around that keyframe, into metres."""
    scale_sigma: float
    """The fraction by which its scale may be off; infinite if it is arbitrary, and 0 if it has no depth yet."""
    scale_sources: tuple[ScaleSource, ...]
    """What gives metres at present, beside a depth sensor; first the one that counts most."""

    @property
    def step_sigma(self) -> float:
        """`scale_sigma` as each step reports it."""
        return self.scale_sigma * (_LASTING if ScaleSource.WHEELS in self.scale_sources else 1.0)


class BackEnd:
    """Optimizes the sliding window at each keyframe.

    `extra_cameras` are those beside the first. Without `local_maps`, VOLDOR's poses stand in for the landmarks.
    """

    def __init__(
        self,
        window: SlidingWindow,
        local_maps: Sequence[LocalMap],
        camera_height: float,
        extra_cameras: Sequence[CameraExtrinsics] = (),
    ) -> None:
        self._window = window
        self._maps = local_maps
        self._camera_height = camera_height
        self._extra_cameras = extra_cameras
        self._lever_arms = LeverArms(window, extra_cameras, local_maps)
        self._ground = GroundInput()
        self._scale_sigma = math.inf
        self._is_scale_guessed = False
        self._lost_scale = LostScale(window)
        window.values |= {each.calibration.key: np.array(each.calibration.intrinsics) for each in local_maps}
        window.values |= {camera.key: camera.estimate for camera in extra_cameras}

    @property
    def poses(self) -> dict[int, np.ndarray]:
        """Of the keyframes, by frame number; oldest first."""
        return {number: self._window.pose(number) for number in self._window.keyframes}

    @property
    def has_lever_arms(self) -> bool:
        """See `LeverArms`."""
        return self._lever_arms.exist

    def poses_of(self, camera: CameraExtrinsics) -> dict[int, np.ndarray]:
        """The same of one camera's images."""
        return {number: camera.world_from_image(number, self._window.values) for number in self._window.keyframes}

    def body_from_view(self, camera: CameraExtrinsics) -> np.ndarray:
        """Its present extrinsics (4, 4), in map units."""
        return camera.body_from_view(self._window.values)

    def add_offsets(self, priors: Sequence[Prior]) -> None:
        """Of the newest node's images that were taken at another instant."""
        self._window.add_variables(priors)

    def add_links(self, measured: WindowInput, scene_depth: float) -> None:
        """Append their nodes to the window."""
        self._window.add(measured.links, measured.imu, scene_depth)

    def begin_map(self) -> None:
        """The newest node will be the first keyframe of a new map."""
        window = self._window
        window.begin_map()
        self._is_scale_guessed = self._lever_arms.exist and not window.sources & set(_BY_LINKS.values())
        if self._is_scale_guessed:
            window.initialize([Prior.with_sigmas(LOG_SCALE, np.zeros(1), GUESSED_SCALE)])
        self._ground.lose_scale()
        for local_map in self._maps:
            local_map.forget_landmarks()

    def forget_ground(self) -> None:
        """Its measurements so far say nothing of the next."""
        self._ground = GroundInput()

    def make_room(self, has_depth: bool) -> None:
        """For one more keyframe. A map without depth keeps only its last one.

        Else the held keyframe leaves whose landmarks are least seen now, the oldest of equals.
        """
        window = self._window
        if not has_depth:
            for local_map in self._maps:
                local_map.forget_landmarks(kept=window.keyframes[-1:])
            window.drop_keyframes(window.keyframes[:-1])
        elif len(window.keyframes) >= KEYFRAMES:
            in_view: Counter[int] = Counter()
            for local_map in self._maps:
                if set(local_map.numbers) & set(window.keyframes[-2:]):  # A blind camera's landmarks are not.
                    in_view.update(local_map.hosted_in_view())
            number = min(window.keyframes[: KEYFRAMES - FREE_KEYFRAMES], key=lambda each: in_view[each])
            window.drop_keyframes(
                [number], [each.drop_keyframe(number) for each in self._maps if number in each.numbers]
            )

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
        scale_walk = None if has_sensor else self._scale_walk(measured)
        window.add_keyframe(scale_walk)
        sources = [source for source, own in _BY_LINKS.items() if own in window.sources]
        self._lever_arms.add_keyframe(
            scale_walk or 0.0,
            self._scale_sigma,
            is_vision_alone=not (has_sensor or sources),
            has_ground=self._camera_height > 0,
        )
        if not (has_sensor or sources) and self._lost_scale.bound(max(self._scale_sigma, self._lever_arms.least_sigma)):
            self._lever_arms.refute()
        has_wheels = Source.WHEELS in window.sources
        has_other_baseline = has_wheels or self._lever_arms.exist
        landmarks = {
            each: terms for each in self._maps if has_depth and (terms := each.landmark_terms(has_other_baseline))
        }
        for local_map in self._maps:
            local_map.calibration.has_wheels = has_wheels
        self._set_camera_priors()
        solve = partial(
            window.optimize,
            is_covisible=any(self._has_newest(each) and each.is_newest_covisible() for each in landmarks),
            holds_baseline=has_depth and not has_sensor and (bool(landmarks) or not had_depth),
            holds_scale=not has_depth,
            frees_all=any(each.calibration.is_refuted for each in self._maps),
        )
        solved = solve(list(landmarks.values()))
        grounds = find_ground() if find_ground and has_depth else []
        is_alone = not sources
        if sum(self._add_ground(each, is_alone) for each in grounds):
            sources.insert(ScaleSource.WHEELS in sources, ScaleSource.CAMERA_HEIGHT)
            landmarks = {
                each: terms._replace(inverse_depth=landmark_solution(solved, terms).inverse_depth)
                for each, terms in landmarks.items()
            }
            solved = solve(list(landmarks.values()))
        marginal = window.marginal(solved)
        sigmas = marginal.prior.sigmas()
        self._ground.review(window.values, float(sigmas[LOG_SCALE][0]))
        self._follow_calibration(solved, landmarks, measured.frame_period)
        for local_map in self._maps:
            terms = landmarks.get(local_map)
            local_map.update(self.poses_of(local_map.extrinsics), terms and landmark_solution(solved, terms))
        result = self._in_metres(marginal, sigmas, sources, has_sensor, has_depth)
        self._lost_scale.follow(is_measured=has_depth and (has_sensor or bool(result.scale_sources)))
        return result

    def _set_camera_priors(self) -> None:
        of_lenses = [prior for each in self._maps for prior in each.calibration.priors]
        self._window.camera_priors = of_lenses + self._lever_arms.priors

    def _has_newest(self, local_map: LocalMap) -> bool:
        return self._window.newest.number in local_map.numbers

    def _follow_calibration(
        self, solved: NormalEquations, landmarks: dict[LocalMap, LandmarkTerms], frame_period: float
    ) -> None:
        window = self._window
        lenses = [each.calibration for each in landmarks if self._has_newest(each)]
        if lenses:
            priors = [*(lens.widest_prior for lens in lenses), *(camera.prior for camera in self._extra_cameras)]
            unheld = window.unheld(solved, priors)
            for lens in lenses:
                lens.follow(window.values[lens.key], *unheld[lens.key], frame_period)
            for camera in () if self._lever_arms.are_refuted else self._extra_cameras:
                camera.estimate, camera.sigmas = window.values[camera.key], unheld[camera.key][1]
        for lens in (each.calibration for each in self._maps):
            window.values[lens.key] = np.array(lens.intrinsics)
            window.let_wander(lens.key, lens.walks)

    def _scale_walk(self, measured: WindowInput) -> float:
        """The fraction by which a monocular camera's scale may have drifted since the last keyframe.

        Weak vision shrinks it, as far as it has a say in the poses. And a turn on the spot renews the landmarks without
        the parallax that would hand their scale on.
        """
        window = self._window
        by_weakness = _SCALE_WALK * measured.weakness * math.sqrt(measured.confidence)
        length, angle = window.last_motion()
        from_rotation = _ROTATION_WALK * angle**2 / (angle + _PARALLAX_WEIGHT * length / window.scene_depth + 1e-12)
        return min(math.hypot(_SCALE_WALK, by_weakness, from_rotation), _LARGEST_WALK)

    def _add_ground(self, ground: GroundPlane, is_alone: bool) -> bool:
        """Whether it has gone into the window."""
        factor, arms = self._ground_factor(ground), self._lever_arms
        refutations = self._ground.refutations
        is_added = self._ground.add(self._window, factor, self._scale_sigma, is_alone, arms.turn_sigma)
        if is_added:
            arms.bound_drift(factor)
        if self._ground.refutations > refutations:
            arms.refute()
            self._set_camera_priors()
        return is_added

    def _ground_factor(self, ground: GroundPlane) -> GroundHeight:
        older, newer = self._window.keyframes[-2:]
        baseline = np.linalg.norm((self._window.pose(newer) - self._window.pose(older))[:3, 3])
        metres, sigma = float(self._camera_height * np.linalg.norm(ground.plane) * baseline), ground.sigma
        if self._lever_arms.exist:  # They measure a tight turn better. Its rotation hides the ground's parallax.
            _, angle = self._window.last_motion()
            sigma *= 1.0 + (_TIGHT_TURN * angle * self._camera_height / (metres + 1e-12)) ** 2
        return GroundHeight(older, newer, metres, sigma)

    def _in_metres(
        self, marginal: Marginal, sigmas: Values, sources: list[ScaleSource], has_sensor: bool, has_depth: bool
    ) -> WindowResult:
        sigma = self._scale_sigma = float(sigmas[LOG_SCALE][0])
        if has_sensor:
            self._is_scale_guessed = False
            return WindowResult(marginal, 1.0, 0.0, ())
        if sigma > _UNKNOWN_SCALE:
            return WindowResult(marginal, 1.0, math.inf, ())
        factor = math.exp(marginal.values[LOG_SCALE][0])
        if factor != 1.0:
            self._window.rescale(factor)
            marginal = marginal.rescaled(factor)
            self._lever_arms.hold_if_in_one_spot()
            for local_map in self._maps:
                local_map.rescale(factor, self._window.pose(marginal.node.number)[:3, 3])
        sigma = max(sigma, self._lever_arms.least_sigma)
        self._is_scale_guessed &= not (sources or (has_depth and sigma < _USEFUL_SCALE))
        if self._is_scale_guessed:
            return WindowResult(marginal, factor, math.inf, ())
        outweighed = {source: sigmas[key][0] < _OUTWEIGHED * SIGMAS[key][0] for source, key in _GAINS.items()}
        sources = sorted(sources, key=lambda source: outweighed.get(source, False)) if sigma < _USEFUL_SCALE else []
        if set(sources) <= {ScaleSource.CAMERA_HEIGHT}:
            sigma = max(sigma, self._ground.least_sigma, self._lever_arms.turn_sigma)
        is_by_cameras = self._lever_arms.exist and not (self._lever_arms.least_sigma or sources or self._camera_height)
        if is_by_cameras and has_depth and sigma < _USEFUL_SCALE:
            sources = [ScaleSource.CAMERAS]
        return WindowResult(marginal, factor, sigma if has_depth else 0.0, tuple(sources))
