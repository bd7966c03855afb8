"""The lens that explains the feature tracks best, and how far that can be trusted.

The odometry, run with a guessed lens, gives the first poses. Each segment of a few views is then adjusted with the lens
that all share. How much the answer depends on any one segment, and on the guess, gives its uncertainty.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.from_motion import lens_adjustment as adjustment
from voldor_ros.calibration.from_motion.feature_tracks import TrackedView
from voldor_ros.calibration.from_motion.lens_adjustment import LENS_TERMS, Segment
from voldor_ros.config import Config, FlowMethod, Mode
from voldor_ros.errors import InputError
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.distortion import field_of_view, rays_behind
from voldor_ros.geometry.lie import invert, so3_log
from voldor_ros.odometry import Odometry
from voldor_ros.runtime.muting import muted

_SEGMENT_VIEWS = 10  # Views. Over more, a tracked corner slides off its landmark.
_MIN_SEGMENT_VIEWS = 5  # Views.
_MIN_OBSERVATIONS = 3  # Of a point. Two would fit nearly any lens.
_MIN_LANDMARKS = 25  # In each view of a segment.
_MIN_SEGMENTS = 3  # With fewer, their spread says nothing.
# Median errors. A feature track with a worse observation has slipped, or lies on something that moves.
_MAX_ERROR = 4.0
_MAX_MEDIAN_ERROR = 0.8  # Pixels. A segment with more has not found its poses.
_FIRST_ITERATIONS = 6  # Steps of the lens at most, before those are left out,
_LAST_ITERATIONS = 12  # and after.
_FIRST_INNER_ITERATIONS = 4  # Iterations of each segment by itself, before the lens's first step,
_INNER_ITERATIONS = 2  # and after each.
_CONVERGED = 1e-3  # The fraction of the focal length under which a step is not worth taking.
_CENTRE_SIGMA = 0.02  # Of the image's sides: how far a principal point usually lies from the middle.
_K1_SIGMA = 0.5  # No radial term is much larger.
_K2_SIGMA = 0.1  # The second one, which a wide lens needs, is smaller.
_READOUT_SIGMA = 0.5  # Frame periods. A rolling shutter takes up to one.
_PIXEL_SIGMA = 1.0  # Against those. A corner's own error is less, but its observations err alike.
_MAX_STEP = 0.15  # Of the logarithm of the focal length, in one iteration.
_PASSES = 3  # Of the odometry, each with the last one's lens.
_NEAR_ENOUGH = 0.15  # The fraction by which a pass may change the focal length, and be the last.
_OTHER_START = 0.14  # Of the logarithm of the focal length: how far beyond the answer a second search begins.
_MIN_ROTATION = math.radians(20)  # In all, about axes across the view. Without a rotation, every focal length fits.
_LEAST_SIGMA = 0.02  # Of the focal length: what sliding corners and the simple model leave on real clips.
_LEAST_READOUT_SIGMA = 0.1  # The same in frame periods.
MAX_FOCAL_SIGMA = 0.04  # Of the focal length. With more, a guess from the data sheet does as well.
_MOTION = (
    "Record 10 s or more of a still scene with detail, near and far, while the camera moves and also turns left and "
    "right, and up and down if it can, by 30 degrees or more, slowly enough for sharp images"
)

logger = logging.getLogger(__name__)


class FoundLens(NamedTuple):
    """The estimated lens and readout, with their standard deviations."""

    camera: Camera
    focal_sigma: float
    """As a fraction."""
    radial_sigma: float
    readout: float
    """In frame periods."""
    readout_sigma: float
    error: float
    """The median, in pixels, by which the corners miss."""


def find_lens(tracked_views: list[TrackedView], guess: Camera) -> FoundLens:
    """Estimate the lens. If the views cannot tell it, raise an error that says which motion is needed.

    On a floor, with few corners, the search can stop a quarter short of the truth, where all segments agree. So a
    second one comes from the other side, and the gap between the two joins the focal length's deviation.
    """
    found = _searched_from(guess, tracked_views)
    focal = found.camera.focal * math.exp(math.copysign(_OTHER_START, found.camera.focal - guess.focal))
    try:
        gap = math.log(
            _searched_from(replace(guess, fx=focal, fy=focal), tracked_views).camera.focal / found.camera.focal
        )
    except InputError:
        gap = _OTHER_START
    return found._replace(focal_sigma=math.hypot(found.focal_sigma, gap))


def _searched_from(guess: Camera, tracked_views: list[TrackedView]) -> FoundLens:
    centre_sigmas = _CENTRE_SIGMA * np.array(guess.size)
    prior_sigmas = np.array([math.inf, _K1_SIGMA, _K2_SIGMA, *centre_sigmas, _READOUT_SIGMA])
    lens = np.array([math.log(guess.focal), 0.0, 0.0, guess.cx, guess.cy, 0.0])
    search = _Search(guess.is_fisheye, prior=lens, prior_weights=(_PIXEL_SIGMA / prior_sigmas) ** 2)
    camera = guess
    for _ in range(_PASSES):
        logger.info("adjusting %d views, from a guess of %.0f degrees", len(tracked_views), field_of_view(camera)[0])
        segments, lens = search.adjusted(_enough(_segments(tracked_views, camera)), lens, _FIRST_ITERATIONS)
        segments, lens = search.adjusted(_enough(search.without_outliers(segments, lens)), lens, _LAST_ITERATIONS)
        _check_rotation(segments)
        change = abs(lens[0] - math.log(camera.focal))
        focal = math.exp(lens[0])
        distortion = (lens[1], lens[2], 0.0, 0.0) if guess.is_fisheye else (lens[1], lens[2], 0.0, 0.0, 0.0)
        camera = replace(guess, fx=focal, fy=focal, cx=lens[3], cy=lens[4], distortion=distortion)
        if change < _NEAR_ENOUGH:
            break
    sigmas = search.sigmas(segments, lens)
    focal_sigma = math.hypot(sigmas[0], _LEAST_SIGMA)
    if not focal_sigma < MAX_FOCAL_SIGMA or change >= _NEAR_ENOUGH:
        raise _cannot_tell(f"its parts leave it unsure by {min(max(focal_sigma, change), 1.0):.0%}")
    missed = np.concatenate([adjustment.errors(each, lens, guess.is_fisheye)[each.is_seen] for each in segments])
    readout_sigma = math.hypot(sigmas[5], _LEAST_READOUT_SIGMA)
    return FoundLens(camera, focal_sigma, float(sigmas[1]), float(lens[5]), readout_sigma, float(np.median(missed)))


class _Search(NamedTuple):
    """The joint optimization of the lens and of all segments."""

    is_fisheye: bool
    prior: np.ndarray
    prior_weights: np.ndarray

    def adjusted(self, segments: list[Segment], lens: np.ndarray, iterations: int) -> tuple[list[Segment], np.ndarray]:
        """Optimize the segments anew after each step of the lens: the loss's valley is too curved for one step."""
        segments = [adjustment.optimized(each, lens, self.is_fisheye, _FIRST_INNER_ITERATIONS) for each in segments]
        loss = self._loss(segments, lens)
        trust_radius = _MAX_STEP
        for _ in range(iterations):
            parts = [adjustment.reduced_system(each, lens, self.is_fisheye, damping=0.0) for each in segments]
            step = self._step(parts, lens)
            if min(abs(step[0]), trust_radius) < _CONVERGED:
                break
            step *= min(1.0, trust_radius / abs(step[0]))
            trials = [
                adjustment.optimized(
                    adjustment.updated(each, part, step), lens + step, self.is_fisheye, _INNER_ITERATIONS
                )
                for each, part in zip(segments, parts, strict=True)
            ]
            trial_loss = self._loss(trials, lens + step)
            if trial_loss < loss:
                segments, lens, loss = trials, lens + step, trial_loss
            else:
                trust_radius = abs(step[0]) / 2
        return segments, lens

    def without_outliers(self, segments: list[Segment], lens: np.ndarray) -> list[Segment]:
        """Drop the feature tracks and the segments that do not fit."""
        kept = []
        for each in segments:
            errors = adjustment.errors(each, lens, self.is_fisheye)
            usual = np.median(errors[each.is_seen])
            fits = errors.max(axis=1) < _MAX_ERROR * usual
            if usual < _MAX_MEDIAN_ERROR and each.is_seen[fits].sum(axis=0).min() >= _MIN_LANDMARKS // 2:
                kept.append(Segment(each.poses, *(values[fits] for values in each[1:])))
        return kept

    def sigmas(self, segments: list[Segment], lens: np.ndarray) -> np.ndarray:
        """The lens's deviations (6,) by a jackknife over the segments, but no less than the corners' noise leaves."""
        parts = [adjustment.reduced_system(each, lens, self.is_fisheye, damping=0.0) for each in segments]
        steps = np.array([self._step(parts[:index] + parts[index + 1 :], lens) for index in range(len(parts))])
        formal = _PIXEL_SIGMA**2 * np.abs(np.diag(np.linalg.pinv(self._information(parts))))
        return np.sqrt(np.maximum((len(parts) - 1) * steps.var(axis=0), formal))

    def _information(self, parts: list[adjustment.ReducedSystem]) -> np.ndarray:
        return np.diag(self.prior_weights + 1e-9) + sum(part.information for part in parts)

    def _step(self, parts: list[adjustment.ReducedSystem], lens: np.ndarray) -> np.ndarray:
        gradient = self.prior_weights * (lens - self.prior) + sum(part.gradient for part in parts)
        return -np.linalg.solve(self._information(parts), gradient).reshape(LENS_TERMS)

    def _loss(self, segments: list[Segment], lens: np.ndarray) -> float:
        of_prior = float(self.prior_weights @ (lens - self.prior) ** 2)
        return of_prior + sum(adjustment.loss(each, lens, self.is_fisheye) for each in segments)


def _segments(tracked_views: list[TrackedView], camera: Camera) -> list[Segment]:
    """Runs of views that the odometry has tracked, and that share enough corners."""
    poses = _first_poses(tracked_views, camera)
    segments = []
    start = 0
    while start + _MIN_SEGMENT_VIEWS <= len(tracked_views):
        for end in range(min(start + _SEGMENT_VIEWS, len(tracked_views)), start + _MIN_SEGMENT_VIEWS - 1, -1):
            if segment := _segment(tracked_views[start:end], poses[start:end], camera):
                segments.append(segment)
                start = end - 2
                break
        start += 1
    return segments


def _first_poses(tracked_views: list[TrackedView], camera: Camera) -> np.ndarray:
    """world_from_camera (N, 4, 4), NaN where tracking is lost."""
    config = Config(mode=Mode.MONO).update({"flow.backend": FlowMethod.DIS, "image.working_pixels": 24_000})
    with muted(logging.getLogger("voldor_ros")):  # With a guessed lens, its doubts mean nothing.
        odometry = Odometry(camera, config)
        estimates = [
            odometry.process(tracked_view.gray, index / 10) for index, tracked_view in enumerate(tracked_views)
        ]
        odometry.close()
    return np.array([each.pose if each.placed_by else np.full((4, 4), np.nan) for each in estimates])


def _segment(tracked_views: list[TrackedView], poses: np.ndarray, camera: Camera) -> Segment | None:
    ids, counts = np.unique(np.concatenate([tracked_view.ids for tracked_view in tracked_views]), return_counts=True)
    ids = ids[counts >= _MIN_OBSERVATIONS]
    pixels = np.zeros((len(ids), len(tracked_views), 2))
    velocities = np.zeros_like(pixels)
    is_seen = np.zeros(pixels.shape[:2], bool)
    for index, tracked_view in enumerate(tracked_views):
        _, rows, own_rows = np.intersect1d(ids, tracked_view.ids, return_indices=True)
        pixels[rows, index] = tracked_view.pixels[own_rows]
        velocities[rows, index] = np.nan_to_num(tracked_view.velocities[own_rows])
        is_seen[rows, index] = True
    if np.isnan(poses).any() or is_seen.sum(axis=0).min() < _MIN_LANDMARKS:
        return None
    shutter_flows = velocities * (pixels[..., 1:] / camera.height - 0.5)
    return adjustment.triangulated(
        invert(poses) @ poses[0], rays_behind(camera, pixels), pixels, shutter_flows, is_seen
    )


def _enough(segments: list[Segment]) -> list[Segment]:
    if len(segments) < _MIN_SEGMENTS:
        raise _cannot_tell("the camera moves too little, or too few corners can be followed")
    return segments


def _check_rotation(segments: list[Segment]) -> None:
    angle = 0.0
    for segment in segments:
        from_first = segment.poses @ invert(segment.poses[0])
        angle += max(float(np.linalg.norm(so3_log(pose[:3, :3])[:2])) for pose in from_first)
    if angle < _MIN_ROTATION:
        raise _cannot_tell(f"the camera turns by only {math.degrees(angle):.0f} degrees in all")


def _cannot_tell(reason: str) -> InputError:
    return InputError(f"this recording cannot tell the focal length: {reason}. {_MOTION}")
