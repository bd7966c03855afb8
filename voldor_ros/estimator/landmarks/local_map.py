"""The local map: a few keyframes, the landmarks that they host, and their observations in the other keyframes."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from voldor_ros.estimator.calibration.camera_extrinsics import CameraExtrinsics
from voldor_ros.estimator.calibration.intrinsics import SelfCalibration
from voldor_ros.estimator.factors.image_pose import Image
from voldor_ros.estimator.factors.reprojection import Reprojection
from voldor_ros.estimator.landmarks.correction import Problem
from voldor_ros.estimator.state import Values
from voldor_ros.estimator.window import FREE_KEYFRAMES, LandmarkTerms
from voldor_ros.geometry import bundle
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.intrinsics import at_middle_row, row_fractions
from voldor_ros.geometry.lie import invert, per_axis, scaled_about
from voldor_ros.geometry.sampling import nearest
from voldor_ros.geometry.wide_view import lifted
from voldor_ros.sensors.depth.in_wide_view import PinholePixels
from voldor_ros.sensors.depth.sensor import DepthSensor
from voldor_ros.tracking import patches
from voldor_ros.tracking.corners import cell_of
from voldor_ros.tracking.depth_filter import DepthFilters
from voldor_ros.tracking.pyramid import Pyramid
from voldor_ros.tracking.semi_direct import TrackingMap

KEYFRAMES = 12  # In the map. It must not be more than `patches.MAX_HOSTS`.
_LOOK_BACK = 3  # Keyframes in which a new landmark is sought at once, so that it has a depth for the next frame.
_MIN_OBSERVATIONS = 30  # That a keyframe must share with the others, for them alone to fix its pose.
OUTLIER = 12.0  # Variances. A true observation passes it about once in 400.
_USUAL_ERROR = 0.7  # Standard deviations: the median error after adjustment, if the matches are as good as they claim.
_MIN_NOISE_SCALE = 1.0  # The matches' own covariance is that of a perfect camera.
_MAX_NOISE_SCALE = 2.5  # A map begins with this. With more, it would keep wrong matches.
_NOISE_SCALE_GAIN = 0.2  # The fraction of the way that one adjustment moves the pixel noise scale.
# Relative. VOLDOR's depth came from the same images: it starts a landmark, but must not count twice.
_VISION_PRIOR = 0.3
_WEAK_PRIOR = 0.1  # Of that prior's weight, where the sum over many landmarks would pin the scale or the scene's shape.
_OUTLIER_SPAN = 5.0  # Typical inverse depths over which a wrong match may fall.
_GUIDES = 150  # Landmarks for image alignment, which only has to come near.
_NEAR_VIEW = 0.25  # Of the image's width. Landmarks so far outside may come into view before the next keyframe.
_CALIBRATING_KEYFRAMES = 4  # Fewer cannot tell the lens from their own poses.
_CALIBRATION_PERIOD = 2  # Adjustments from one step of the calibration to the next, which costs nearly as much as one.

Table = TypeVar("Table", bound=tuple)


@dataclass
class MapKeyframe:
    """A keyframe, as the map keeps it."""

    number: int
    pyramid: Pyramid
    world_from_camera: np.ndarray
    confidence: float = 1.0
    """The factor on the loss of its observations, by which weak vision yields to other sensors."""
    twist: np.ndarray = field(default_factory=lambda: np.zeros(6))
    """The camera's velocity in its own frame, while it read the image."""
    has_offset: bool = False
    """See `Image`."""


class _Landmarks(NamedTuple):
    host: np.ndarray
    pixel: np.ndarray
    slope: np.ndarray
    prior: np.ndarray
    prior_sigma: np.ndarray
    is_sensed: np.ndarray


def _rows(table: Table, chosen: np.ndarray) -> Table:
    return type(table)(*(column[chosen] for column in table))


def _joined(first: Table, second: Table) -> Table:
    return type(first)(*(np.concatenate(columns) for columns in zip(first, second, strict=True)))


def _of_landmarks(observations: bundle.Observations, chosen: np.ndarray) -> bundle.Observations:
    """The observations of some landmarks (M,), which are numbered anew."""
    observations = _rows(observations, chosen[observations.landmark])
    return observations._replace(landmark=(np.cumsum(chosen) - 1)[observations.landmark])


def _with_weak_priors(problem: Problem) -> Problem:
    weight = problem.landmarks.prior_weight * np.where(problem.is_sensed, 1.0, _WEAK_PRIOR)
    return problem._replace(landmarks=problem.landmarks._replace(prior_weight=weight))


class LocalMap:
    """At most `KEYFRAMES` keyframes of one camera, with their landmarks. The tracker works on a `snapshot` of it.

    They lie in the tracker's `camera`, and a sensor measures in the `pinhole` view.
    """

    def __init__(
        self, camera: Camera, pinhole: Camera, cell: int, calibration: SelfCalibration, extrinsics: CameraExtrinsics
    ) -> None:
        self.calibration = calibration
        self.extrinsics = extrinsics
        self.held: Values = {}
        """See `Reprojection`."""
        self._adjustments = 0
        self.pixel_noise_scale = _MAX_NOISE_SCALE
        """The factor by which matches err more than in a perfect camera, as blur and a rolling shutter make them."""
        self._camera = camera
        self._pinhole = pinhole
        self._cell = cell
        self.keyframes: list[MapKeyframe] = []
        """Oldest first."""
        self._typical = 1.0
        self.forget_landmarks()

    @property
    def numbers(self) -> list[int]:
        """Of its keyframes."""
        return [keyframe.number for keyframe in self.keyframes]

    def forget_landmarks(self, kept: Collection[int] = ()) -> None:
        """Drop every landmark, and all keyframes but those with these numbers."""
        self.keyframes = [keyframe for keyframe in self.keyframes if keyframe.number in kept]
        no_values = np.zeros(0)
        no_indices = np.zeros(0, np.int64)
        self._landmarks = _Landmarks(
            host=no_indices,
            pixel=np.zeros((0, 2)),
            slope=np.zeros((0, 2)),
            prior=no_values,
            prior_sigma=no_values,
            is_sensed=np.zeros(0, bool),
        )
        self._filters = DepthFilters.started(no_values, no_values)
        self._observations = bundle.Observations(
            landmark=no_indices, camera=no_indices, measured=np.zeros((0, 3)), weight=np.zeros((0, 3, 3))
        )

    def add_keyframe(self, keyframe: MapKeyframe, sensor: DepthSensor | None, typical: float) -> np.ndarray:
        """Seek every trusted landmark in a new keyframe. Returns the pixels (N, 2) at which they were found."""
        self.keyframes.append(keyframe)
        self._typical = typical
        return self._seek(np.flatnonzero(self._filters.trusted()), len(self.keyframes) - 1, sensor, count_misses=True)

    def revise_rate(self, number: int, rate: np.ndarray) -> None:
        """The frame after a keyframe has shown its angular velocity (3,) better."""
        for keyframe in self.keyframes:
            if keyframe.number == number:
                keyframe.twist = np.append(keyframe.twist[:3], rate)

    def distrust_near(self, moving: np.ndarray, working: Camera) -> None:
        """Count it against the landmarks that the newest keyframe sees where `moving` (H, W) is true."""
        newest = self._observations.camera == len(self.keyframes) - 1
        pixels = working.project(lifted(self._observations.measured[newest], self._camera.curvature))
        is_moving = working.contains(pixels, margin=-0.5) & nearest(moving, pixels)
        self._filters.miss(self._observations.landmark[newest][is_moving])

    def add_landmarks(
        self, pixels: np.ndarray, dense: DepthMap, slopes: np.ndarray, sensed: DepthMap, confidence: float = 1.0
    ) -> None:
        """Start landmarks at pixels (N, 2) of the newest keyframe, from a sensor's depth or else VOLDOR's.

        `confidence` is the factor on the latter's information.
        """
        rough = ~(dense.sigma < self._typical)
        mean = np.where(rough, self._typical, dense.inverse_depth)
        sigma = np.where(rough, self._typical, dense.sigma)
        prior_sigma = np.maximum(3.0 * sigma, _VISION_PRIOR * mean) / math.sqrt(confidence)
        known = sensed.known()
        mean = np.where(known, sensed.inverse_depth, mean)
        prior_sigma = np.where(known, sensed.sigma, prior_sigma)
        newest = len(self.keyframes) - 1
        first = len(self._landmarks.host)
        hosts = np.full(len(pixels), newest)
        started = _Landmarks(
            host=hosts, pixel=pixels, slope=slopes, prior=mean, prior_sigma=prior_sigma, is_sensed=known
        )
        self._landmarks = _joined(self._landmarks, started)
        self._filters = _joined(self._filters, DepthFilters.started(mean, np.where(known, sensed.sigma, 2.0 * sigma)))
        new = np.arange(first, first + len(pixels))
        for camera in range(newest - 1, max(-1, newest - 1 - _LOOK_BACK), -1):
            self._seek(new, camera, None, count_misses=camera == newest - 1)

    def is_newest_covisible(self) -> bool:
        """Whether the newest keyframe shares enough landmarks with the others."""
        return bool(self._observation_counts()[-1] >= _MIN_OBSERVATIONS)

    def landmark_terms(self, has_other_baseline: bool) -> LandmarkTerms | None:
        """For the estimator's window; None if no landmark has been observed twice.

        If wheels or other cameras measure the motion, VOLDOR's depth need not steady it, and would only confirm itself.
        If the lens is refuted, that depth is biased, for it rests on the calibration.
        """
        if not len(self._observations.landmark):
            return None
        problem = self._problem(np.ones(len(self._landmarks.host), bool))
        return self._terms(_with_weak_priors(problem) if has_other_baseline or self.calibration.is_refuted else problem)

    def update(self, poses: Mapping[int, np.ndarray], solution: bundle.Equations | None) -> None:
        """Take over the keyframes' poses and the solution for `landmark_terms`. Observations that still disagree go."""
        for keyframe in self.keyframes:
            keyframe.world_from_camera = poses[keyframe.number]
        if solution is None:
            return
        observations = self._observations
        count = len(self.keyframes)
        self._adjustments += 1
        free = (self._observation_counts() >= _MIN_OBSERVATIONS) & (np.arange(count) >= max(1, count - FREE_KEYFRAMES))
        is_due = count >= _CALIBRATING_KEYFRAMES and self._adjustments % _CALIBRATION_PERIOD == 0
        if is_due and free.any() and self._landmarks.is_sensed.any():
            self.calibration.refine_offset(solution, free, self._problem(np.ones(len(self._landmarks.host), bool)))
        self._filters.mean[:] = solution.inverse_depth
        np.minimum(self._filters.variance, 1.0 / solution.depth_terms[:, 0], out=self._filters.variance)
        usual = float(np.sqrt(np.median(solution.squared_error))) * self.pixel_noise_scale
        wanted = float(np.clip(usual / _USUAL_ERROR, _MIN_NOISE_SCALE, _MAX_NOISE_SCALE))
        self.pixel_noise_scale += _NOISE_SCALE_GAIN * (wanted - self.pixel_noise_scale)
        wrong = solution.squared_error > OUTLIER
        self._filters.miss(observations.landmark[wrong])
        self._observations = _rows(observations, ~wrong)

    def hosted_by(self, host: int) -> tuple[patches.Patches, Problem]:
        """The trusted landmarks of the keyframe with this index."""
        chosen = (self._landmarks.host == host) & self._filters.trusted()
        return self._patches(np.flatnonzero(chosen)), _with_weak_priors(self._problem(chosen))

    def hosted_in_view(self) -> dict[int, int]:
        """By each keyframe's number: how many of the landmarks that it hosts the newest keyframe sees."""
        counts = np.bincount(self._landmarks.host[self._observed_by_newest()], minlength=len(self.keyframes))
        return dict(zip(self.numbers, counts.tolist(), strict=True))

    def drop_keyframe(self, number: int) -> LandmarkTerms:
        """Returns the landmarks that it has hosted."""
        dropped = self.numbers.index(number)
        kept = self._landmarks.host != dropped
        hosted = self._terms(_with_weak_priors(self._problem(~kept)))

        self._landmarks = _rows(self._landmarks, kept)
        self._filters = _rows(self._filters, kept)
        observations = _of_landmarks(_rows(self._observations, self._observations.camera != dropped), kept)
        self._observations = observations._replace(camera=observations.camera - (observations.camera > dropped))
        self._landmarks.host[:] -= self._landmarks.host > dropped
        del self.keyframes[dropped]
        return hosted

    def rescale(self, factor: float, centre: np.ndarray) -> None:
        """Make the world `factor` times as large around a point."""
        for keyframe in self.keyframes:
            keyframe.world_from_camera = scaled_about(keyframe.world_from_camera, factor, centre)
            keyframe.twist = keyframe.twist * per_axis(factor, 1.0)
        for values in (
            self._landmarks.prior,
            self._landmarks.prior_sigma,
            self._filters.mean,
            self._observations.measured[:, 2],
        ):
            values /= factor
        self._filters.variance[:] /= factor**2
        self._observations.weight[:, 2, 2] *= factor

    def has_depth(self) -> bool:
        """Whether the newest keyframe sees enough landmarks of sure depth."""
        sure = DepthMap(self._filters.mean, np.sqrt(self._filters.variance)).sure()
        return int(np.count_nonzero(sure & self._observed_by_newest() & self._filters.trusted())) >= _MIN_OBSERVATIONS

    def snapshot(self, has_depth: bool) -> TrackingMap | None:
        """The trusted landmarks in and near the newest keyframe's view, oldest first; None if it sees none."""
        wanted = self._patches(np.flatnonzero(self._filters.trusted()))
        if not has_depth:
            wanted = wanted._replace(inverse_depth=np.zeros_like(wanted.sigma), sigma=np.zeros_like(wanted.sigma))
        landmarks = self._in_newest_keyframe(wanted)
        pixels = self._camera.project(landmarks[:, :3])
        near = self._camera.contains(pixels, margin=-_NEAR_VIEW * self._camera.width)
        is_observed = self._observed_by_newest()[self._filters.trusted()] & self._camera.contains(pixels)
        if not is_observed.any():
            return None
        expected = len(np.unique(cell_of(pixels[is_observed], self._camera.width, self._cell)))
        guides = landmarks[is_observed][:: max(1, np.count_nonzero(is_observed) // _GUIDES)]
        return TrackingMap(
            hosts=tuple(keyframe.pyramid for keyframe in self.keyframes),
            numbers=np.array(self.numbers),
            world_from_hosts=self._poses(),
            patches=_rows(wanted, near),
            landmarks=landmarks[near],
            guides=guides,
            expected=expected,
            has_depth=has_depth,
            intrinsics=self.calibration.intrinsics,
            twists=self._twists(),
            pixel_noise_scale=self.pixel_noise_scale,
        )

    def _observation_counts(self) -> np.ndarray:
        """How many observations each keyframe has made, or hosts."""
        ends = np.concatenate([self._observations.camera, self._landmarks.host[self._observations.landmark]])
        return np.bincount(ends, minlength=len(self.keyframes))

    def _problem(self, chosen: np.ndarray) -> Problem:
        """Of some landmarks (M,)."""
        landmarks = _rows(self._landmarks, chosen)
        rays = self._camera.rays(landmarks.pixel)
        priors = bundle.Landmarks(
            host=landmarks.host, ray=rays, prior=landmarks.prior, prior_weight=1.0 / landmarks.prior_sigma
        )
        observations = _of_landmarks(self._observations, chosen)
        observations.weight[:, :2] /= self.pixel_noise_scale
        own = np.array([keyframe.confidence for keyframe in self.keyframes])
        confidence = np.minimum(own[observations.camera], own[landmarks.host[observations.landmark]])
        return Problem(
            priors, observations, landmarks.is_sensed, self._filters.mean[chosen], self._twists(), confidence
        )

    def _terms(self, problem: Problem) -> LandmarkTerms:
        camera = self.extrinsics.camera
        images = [Image(keyframe.number, camera, keyframe.has_offset) for keyframe in self.keyframes]
        free = self.calibration.free(problem) * (len(images) >= _CALIBRATING_KEYFRAMES)
        measured = partial(self.calibration.measurements, problem)
        factor = Reprojection(images, {camera: self.extrinsics.given}, measured, free, camera, self.held)
        return LandmarkTerms(factor, problem.inverse_depth.copy())

    def _twists(self) -> np.ndarray:
        return np.array([keyframe.twist for keyframe in self.keyframes])

    def _poses(self) -> np.ndarray:
        return np.array([keyframe.world_from_camera for keyframe in self.keyframes])

    def _patches(self, index: np.ndarray) -> patches.Patches:
        landmarks = _rows(self._landmarks, index)
        filters = _rows(self._filters, index)
        return patches.Patches(
            landmarks.host, landmarks.pixel, filters.mean, np.sqrt(filters.variance), landmarks.slope
        )

    def _in_newest_keyframe(self, wanted: patches.Patches) -> np.ndarray:
        """(M, 4) homogeneous landmarks."""
        intrinsics = self.calibration.intrinsics
        poses = self._poses()
        rays = lifted(intrinsics.straightened(self._camera.rays(wanted.pixel)), self._camera.curvature)
        motions = intrinsics.readout * self._twists()[wanted.host]
        in_hosts = at_middle_row(
            np.column_stack([rays, wanted.inverse_depth]), row_fractions(self._camera, wanted.pixel), motions
        )
        newest_from_hosts = invert(poses[-1]) @ poses
        return (newest_from_hosts[wanted.host] @ in_hosts[..., None])[..., 0]

    def _observed_by_newest(self) -> np.ndarray:
        is_observed = self._landmarks.host == len(self.keyframes) - 1
        is_observed[self._observations.landmark[self._observations.camera == len(self.keyframes) - 1]] = True
        return is_observed

    def _seek(self, index: np.ndarray, camera: int, sensor: DepthSensor | None, count_misses: bool) -> np.ndarray:
        """Match landmarks in one keyframe, update their filters, and record the observations."""
        wanted = self._patches(index)
        poses = self._poses()
        hosts = [keyframe.pyramid for keyframe in self.keyframes]
        found = patches.match(
            hosts,
            hosts[camera],
            self._camera,
            invert(poses[camera]) @ poses,
            wanted,
            intrinsics=self.calibration.intrinsics,
            twists=self._twists()[[*range(len(hosts)), camera]],
        )
        if count_misses:
            self._filters.miss(index[found.status == patches.FAILED])
        good = found.status == patches.FOUND
        index = index[good]
        wanted = _rows(wanted, good)
        found = _rows(found, good)
        depth, variance = patches.depth_measured(found, wanted.inverse_depth)
        informative = variance < 1e6 * self._typical**2
        self._filters.update(
            index[informative], depth[informative], variance[informative], _OUTLIER_SPAN * self._typical
        )
        measured = self._camera.rays(found.pixel)
        weight = patches.whitening(found.covariance, self._camera)
        if sensor is not None:
            sensed = PinholePixels(self._camera, self._pinhole, found.pixel).sensed(sensor)
            measured[:, 2] = np.nan_to_num(sensed.inverse_depth)
            weight[:, 2, 2] = 1.0 / sensed.sigma
        self._observations = _joined(
            self._observations, bundle.Observations(index, np.full(len(index), camera), measured, weight)
        )
        return found.pixel
