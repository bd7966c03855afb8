"""The tracker's map: a few keyframes, the points that they host, and where the others saw them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from voldor_ros.estimator.calibration.intrinsics import SelfCalibration
from voldor_ros.estimator.factors.reprojection import Image, Reprojection
from voldor_ros.estimator.landmarks.correction import Problem
from voldor_ros.estimator.window import FREE_KEYFRAMES, Landmarks
from voldor_ros.geometry import bundle
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.intrinsics import at_middle_row, row_fractions
from voldor_ros.geometry.lie import invert, per_axis, scaled_about
from voldor_ros.sensors.depth.sensor import DepthSensor
from voldor_ros.tracking import patches
from voldor_ros.tracking.corners import cell_of
from voldor_ros.tracking.depth_filter import DepthFilters
from voldor_ros.tracking.pyramid import Pyramid
from voldor_ros.tracking.semi_direct import TrackingMap

KEYFRAMES = 12  # In the map. It must not be more than `patches.MAX_HOSTS`.
_LOOK_BACK = 3  # Keyframes in which a new point is sought at once, so that it has a depth for the next frame.
_MIN_SIGHTINGS = 30  # That tie a keyframe to the others, for them alone to fix its pose.
_OUTLIER = 12.0  # Variances. A true sighting passes it about once in 400.
_USUAL_ERROR = 0.7  # Standard deviations: the median error after adjustment, if the matches are as good as they claim.
_MIN_ROUGHNESS = 1.0  # The matches' own covariance is that of a perfect camera.
_MAX_ROUGHNESS = 2.5  # A map begins with this. With more, it would keep wrong matches.
_ROUGHNESS_GAIN = 0.2  # The share of the way that one adjustment moves the roughness.
_VISION_PRIOR = 0.3  # Relative. VOLDOR's depth came from the same images: it starts a point, but must not count twice.
_WEAK_PRIOR = 0.1  # Of that prior's weight, where the sum over many points would pin the scale or the relief.
_OUTLIER_SPAN = 5.0  # Typical inverse depths over which a wrong match may fall.
_GUIDES = 150  # Points for image alignment, which only has to come near.
_NEAR_VIEW = 0.25  # Of the image's width. Points so far outside may come into view before the next keyframe.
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


class _Points(NamedTuple):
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


def _of_points(seen: bundle.Observations, chosen: np.ndarray) -> bundle.Observations:
    """The observations of some points (M,), which are numbered anew."""
    seen = _rows(seen, chosen[seen.point])
    return seen._replace(point=(np.cumsum(chosen) - 1)[seen.point])


def _with_weak_priors(problem: Problem) -> Problem:
    weight = problem.points.prior_weight * np.where(problem.is_sensed, 1.0, _WEAK_PRIOR)
    return problem._replace(points=problem.points._replace(prior_weight=weight))


class LocalMap:
    """Holds at most `KEYFRAMES`. The tracker works on a `snapshot` of it."""

    def __init__(self, camera: Camera, cell: int, calibration: SelfCalibration) -> None:
        self.calibration = calibration
        self._adjustments = 0
        self._roughness = _MAX_ROUGHNESS
        """The factor by which matches err more than in a perfect camera, as blur and a rolling shutter make them."""
        self._camera = camera
        self._cell = cell
        self.keyframes: list[MapKeyframe] = []
        """Oldest first."""
        self._typical = 1.0
        self.forget_points(keyframes_kept=0)

    def forget_points(self, keyframes_kept: int) -> None:
        """Drop every point, and all but the newest keyframes."""
        del self.keyframes[: max(0, len(self.keyframes) - keyframes_kept)]
        no_values = np.zeros(0)
        no_indices = np.zeros(0, np.int64)
        self._points = _Points(
            host=no_indices,
            pixel=np.zeros((0, 2)),
            slope=np.zeros((0, 2)),
            prior=no_values,
            prior_sigma=no_values,
            is_sensed=np.zeros(0, bool),
        )
        self._filters = DepthFilters.started(no_values, no_values)
        self._seen = bundle.Observations(
            point=no_indices, camera=no_indices, measured=np.zeros((0, 3)), weight=np.zeros((0, 3, 3))
        )

    def add_keyframe(self, keyframe: MapKeyframe, sensor: DepthSensor | None, typical: float) -> np.ndarray:
        """Seek every trusted point in a new keyframe. Returns the pixels (N, 2) at which they were found."""
        self.keyframes.append(keyframe)
        self._typical = typical
        return self._seek(np.flatnonzero(self._filters.trusted()), len(self.keyframes) - 1, sensor, count_misses=True)

    def revise_rate(self, number: int, rate: np.ndarray) -> None:
        """The frame after a keyframe has shown its angular velocity (3,) better."""
        for keyframe in self.keyframes:
            if keyframe.number == number:
                keyframe.twist = np.append(keyframe.twist[:3], rate)

    def distrust_near(self, moving: np.ndarray, working: Camera) -> None:
        """Count it against the points that the newest keyframe sees where `moving` (H, W) is true."""
        newest = self._seen.camera == len(self.keyframes) - 1
        rays = np.column_stack([self._seen.measured[newest, :2], np.ones(np.count_nonzero(newest))])
        x, y = np.rint(working.project(rays)).astype(int).T
        self._filters.miss(self._seen.point[newest][moving[y, x]])

    def add_points(self, pixels: np.ndarray, dense: DepthMap, slopes: np.ndarray, sensed: DepthMap) -> None:
        """Start points at pixels (N, 2) of the newest keyframe, from a sensor's depth or else VOLDOR's."""
        rough = ~(dense.sigma < self._typical)
        mean = np.where(rough, self._typical, dense.inverse_depth)
        sigma = np.where(rough, self._typical, dense.sigma)
        prior_sigma = np.maximum(3.0 * sigma, _VISION_PRIOR * mean)
        known = sensed.known()
        mean = np.where(known, sensed.inverse_depth, mean)
        prior_sigma = np.where(known, sensed.sigma, prior_sigma)
        newest = len(self.keyframes) - 1
        first = len(self._points.host)
        hosts = np.full(len(pixels), newest)
        started = _Points(host=hosts, pixel=pixels, slope=slopes, prior=mean, prior_sigma=prior_sigma, is_sensed=known)
        self._points = _joined(self._points, started)
        self._filters = _joined(self._filters, DepthFilters.started(mean, np.where(known, sensed.sigma, 2.0 * sigma)))
        new = np.arange(first, first + len(pixels))
        for camera in range(newest - 1, max(-1, newest - 1 - _LOOK_BACK), -1):
            self._seek(new, camera, None, count_misses=camera == newest - 1)

    def is_newest_tied(self) -> bool:
        """Whether enough observations tie the newest keyframe to the others."""
        return bool(self._ties()[-1] >= _MIN_SIGHTINGS)

    def landmarks(self, has_wheels: bool) -> Landmarks | None:
        """For the estimator's window; None if no point has been observed twice.

        If wheels measure the motion, VOLDOR's depth need not steady it, and would only confirm itself. If the lens is
        refuted, that depth is biased, for it rests on the calibration.
        """
        if not len(self._seen.point):
            return None
        problem = self._problem(np.ones(len(self._points.host), bool))
        return self._landmarks(_with_weak_priors(problem) if has_wheels or self.calibration.is_refuted else problem)

    def update(self, poses: Mapping[int, np.ndarray], solution: bundle.Equations | None) -> None:
        """Take over the keyframes' poses and the solution for `landmarks`. Observations that still disagree go."""
        for keyframe in self.keyframes:
            keyframe.world_from_camera = poses[keyframe.number]
        if solution is None:
            return
        seen = self._seen
        count = len(self.keyframes)
        self._adjustments += 1
        free = (self._ties() >= _MIN_SIGHTINGS) & (np.arange(count) >= max(1, count - FREE_KEYFRAMES))
        is_due = count >= _CALIBRATING_KEYFRAMES and self._adjustments % _CALIBRATION_PERIOD == 0
        if is_due and free.any() and self._points.is_sensed.any():
            self.calibration.refine_offset(solution, free, self._problem(np.ones(len(self._points.host), bool)))
        self._filters.mean[:] = solution.inverse_depth
        np.minimum(self._filters.variance, 1.0 / solution.depth_terms[:, 0], out=self._filters.variance)
        usual = float(np.sqrt(np.median(solution.squared_error))) * self._roughness
        wanted = float(np.clip(usual / _USUAL_ERROR, _MIN_ROUGHNESS, _MAX_ROUGHNESS))
        self._roughness += _ROUGHNESS_GAIN * (wanted - self._roughness)
        wrong = solution.squared_error > _OUTLIER
        self._filters.miss(seen.point[wrong])
        self._seen = _rows(seen, ~wrong)

    def drop_keyframe(self) -> tuple[int, Landmarks]:
        """Drop the held keyframe whose points are least seen now, the oldest of equals. Returns it with its points."""
        in_use = np.bincount(self._points.host[self._seen_by_newest()], minlength=KEYFRAMES)
        dropped = int(in_use[: KEYFRAMES - FREE_KEYFRAMES].argmin())
        kept = self._points.host != dropped
        hosted = self._landmarks(_with_weak_priors(self._problem(~kept)))

        self._points = _rows(self._points, kept)
        self._filters = _rows(self._filters, kept)
        seen = _of_points(_rows(self._seen, self._seen.camera != dropped), kept)
        self._seen = seen._replace(camera=seen.camera - (seen.camera > dropped))
        self._points.host[:] -= self._points.host > dropped
        return self.keyframes.pop(dropped).number, hosted

    def rescale(self, factor: float, centre: np.ndarray) -> None:
        """Make the world `factor` times as large around a point."""
        for keyframe in self.keyframes:
            keyframe.world_from_camera = scaled_about(keyframe.world_from_camera, factor, centre)
            keyframe.twist = keyframe.twist * per_axis(factor, 1.0)
        for values in (self._points.prior, self._points.prior_sigma, self._filters.mean, self._seen.measured[:, 2]):
            values /= factor
        self._filters.variance[:] /= factor**2
        self._seen.weight[:, 2, 2] *= factor

    def has_depth(self) -> bool:
        """Whether the newest keyframe sees enough points of sure depth."""
        sure = DepthMap(self._filters.mean, np.sqrt(self._filters.variance)).sure()
        return int(np.count_nonzero(sure & self._seen_by_newest() & self._filters.trusted())) >= _MIN_SIGHTINGS

    def snapshot(self, has_depth: bool) -> TrackingMap | None:
        """The trusted points in and near the newest keyframe's view, oldest first; None if it sees none."""
        wanted = self._patches(np.flatnonzero(self._filters.trusted()))
        if not has_depth:
            wanted = wanted._replace(inverse_depth=np.zeros_like(wanted.sigma), sigma=np.zeros_like(wanted.sigma))
        points = self._in_newest_keyframe(wanted)
        pixels = self._camera.project(points[:, :3])
        near = self._camera.contains(pixels, margin=-_NEAR_VIEW * self._camera.width)
        seen = self._seen_by_newest()[self._filters.trusted()] & self._camera.contains(pixels)
        if not seen.any():
            return None
        expected = len(np.unique(cell_of(pixels[seen], self._camera.width, self._cell)))
        guides = points[seen][:: max(1, np.count_nonzero(seen) // _GUIDES)]
        return TrackingMap(
            hosts=tuple(keyframe.pyramid for keyframe in self.keyframes),
            world_from_hosts=self._poses(),
            patches=_rows(wanted, near),
            points=points[near],
            guides=guides,
            expected=expected,
            has_depth=has_depth,
            intrinsics=self.calibration.intrinsics,
            twists=self._twists(),
            roughness=self._roughness,
        )

    def _ties(self) -> np.ndarray:
        """How many observations each keyframe has made, or hosts."""
        ends = np.concatenate([self._seen.camera, self._points.host[self._seen.point]])
        return np.bincount(ends, minlength=len(self.keyframes))

    def _problem(self, chosen: np.ndarray) -> Problem:
        """Of some points (M,)."""
        points = _rows(self._points, chosen)
        rays = self._camera.rays(points.pixel)
        priors = bundle.Points(host=points.host, ray=rays, prior=points.prior, prior_weight=1.0 / points.prior_sigma)
        seen = _of_points(self._seen, chosen)
        seen.weight[:, :2] /= self._roughness
        own = np.array([keyframe.confidence for keyframe in self.keyframes])
        confidence = np.minimum(own[seen.camera], own[points.host[seen.point]])
        return Problem(priors, seen, points.is_sensed, self._filters.mean[chosen], self._twists(), confidence)

    def _landmarks(self, problem: Problem) -> Landmarks:
        images = [Image(keyframe.number) for keyframe in self.keyframes]
        free = self.calibration.free(problem) * (len(images) >= _CALIBRATING_KEYFRAMES)
        factor = Reprojection(images, np.eye(4)[None], partial(self.calibration.measurements, problem), free)
        return Landmarks(factor, problem.inverse_depth.copy())

    def _twists(self) -> np.ndarray:
        return np.array([keyframe.twist for keyframe in self.keyframes])

    def _poses(self) -> np.ndarray:
        return np.array([keyframe.world_from_camera for keyframe in self.keyframes])

    def _patches(self, index: np.ndarray) -> patches.Patches:
        points = _rows(self._points, index)
        filters = _rows(self._filters, index)
        return patches.Patches(points.host, points.pixel, filters.mean, np.sqrt(filters.variance), points.slope)

    def _in_newest_keyframe(self, wanted: patches.Patches) -> np.ndarray:
        """(M, 4) homogeneous points."""
        intrinsics = self.calibration.intrinsics
        poses = self._poses()
        lifted = np.column_stack([intrinsics.straightened(self._camera.rays(wanted.pixel)), wanted.inverse_depth])
        motions = intrinsics.readout * self._twists()[wanted.host]
        lifted = at_middle_row(lifted, row_fractions(self._camera, wanted.pixel), motions)
        newest_from_hosts = invert(poses[-1]) @ poses
        return (newest_from_hosts[wanted.host] @ lifted[..., None])[..., 0]

    def _seen_by_newest(self) -> np.ndarray:
        seen = self._points.host == len(self.keyframes) - 1
        seen[self._seen.point[self._seen.camera == len(self.keyframes) - 1]] = True
        return seen

    def _seek(self, index: np.ndarray, camera: int, sensor: DepthSensor | None, count_misses: bool) -> np.ndarray:
        """Match points in one keyframe, update their filters, and record the sightings."""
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
            sensed = sensor.at(found.pixel)
            measured[:, 2] = np.nan_to_num(sensed.inverse_depth)
            weight[:, 2, 2] = 1.0 / sensed.sigma
        self._seen = _joined(self._seen, bundle.Observations(index, np.full(len(index), camera), measured, weight))
        return found.pixel
