"""Two-view geometry: the motion that the corners of a new view and of the anchor give, without the map's depth."""

from functools import cached_property

import numpy as np

from voldor_ros.estimate import RIGID
from voldor_ros.geometry import direction_search, two_view
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.depth_map import DepthMap
from voldor_ros.geometry.lie import invert, per_axis, scaled
from voldor_ros.geometry.sampling import nearest
from voldor_ros.tracking.length_sweep import LengthSweep
from voldor_ros.tracking.photometric_check import PhotometricCheck, as_ambiguous
from voldor_ros.tracking.pose_measurement import Doubt, PoseMeasurement
from voldor_ros.voldor.corner_fit import MIN_CORNERS, Assumptions, CornerFit, FoundPose
from voldor_ros.voldor.view import View
from voldor_ros.voldor.window import Window

_NO_TRANSLATION = 0.5  # Pixels of the view. If a rotation explains the corners this well, it is all that is seen.
_SPEED_WEIGHT = 0.7  # Of the last speed against the last depth. Over a gap, speed changes less.
_SPEED_GATE = 3.0  # If the two differ by more than this factor, the robot has stopped or set off: depth alone counts.
_PROPAGATED_GATE = 20.0  # The same for a length from an IMU or wheels. The scene may be a new one, but they may fail.
_CORNER_SIGMA = 0.4  # Pixels of the view.
_MIN_AGREEING = 1 / 3  # Of the precise corners. Between unrelated images, the search makes up to a quarter agree.
_AMBIGUOUS = 1.2  # A motion whose loss is within this factor of the best one's fits as well.
_REFUTED = 1.5  # One whose loss is beyond this factor does not fit. A rolling shutter alone gives a third more.
_LOSS_FLOOR = 0.5  # For each corner, added to both losses: between two all but perfect fits, the ratio is noise.


class TwoViewMotion:
    """The motion from the anchor to one new view. Only the length of the step comes from elsewhere."""

    def __init__(self, window: Window, camera: Camera, view: View, fit: CornerFit, check: PhotometricCheck) -> None:
        self._window = window
        self._camera = camera
        self._view = view
        self._fit = fit
        self._check = check
        self._world_from_anchor = window.anchor.world_from_camera
        self._no_depth = DepthMap.unknown(len(fit.is_precise))
        self._sigma = _CORNER_SIGMA / camera.focal
        in_anchor = camera.pixels_in(window.camera, fit.pixels[1])
        is_rigid = fit.is_precise & (nearest(window.rigidness, in_anchor) >= RIGID)
        kept = is_rigid if np.count_nonzero(is_rigid) >= 2 * MIN_CORNERS else fit.is_precise
        self.count = int(np.count_nonzero(kept))
        """How many corners are precise, and do not lie on what moves."""
        self._new_rays = fit.rays[0, kept]
        self._old_rays = fit.rays[1, kept]
        self._old_depth = window.reliable_depth.at(in_anchor[kept])

    def rotation(self) -> FoundPose | None:
        """A pure rotation, if that explains the corners."""
        rotation, remaining = two_view.fit_rotation(self._new_rays, self._old_rays)
        if not np.median(remaining) * self._camera.focal < _NO_TRANSLATION:
            return None
        unseen_angle = _NO_TRANSLATION / self._camera.focal
        spread = unseen_angle * per_axis(1.0 / self._overall_inverse_depth, 0.3)
        measurement = self._fit.measurement(
            self._world_from_anchor @ rotation, np.diag(spread**2), parallax=0.0, inliers=len(remaining)
        )
        return FoundPose(measurement)

    def motion(self) -> FoundPose | None:
        """The pose from the corners alone. Of motions that fit alike, that which turns most as predicted."""
        predicted = invert(self._world_from_anchor) @ self._check.predicted
        ambiguous = [
            each.second_from_first
            for each in self._hypotheses
            if self._excess(each.loss, self._hypotheses[0].loss) < _AMBIGUOUS
        ]
        ambiguous.sort(key=lambda motion: -np.trace(predicted[:3, :3].T @ motion[:3, :3]))
        found = self._at_scale(ambiguous[0])
        if found is None or found.measurement.inliers < _MIN_AGREEING * np.count_nonzero(self._fit.is_precise):
            return None
        if len(ambiguous) == 1:
            return found
        return found._replace(measurement=self._with_second_hypothesis(found.measurement, ambiguous[1]))

    def verified(self, found: FoundPose) -> FoundPose:
        """A monocular pose from the map, checked against the corners alone, since the map's depth may be reversed."""
        step = invert(self._world_from_anchor) @ found.measurement.world_from_camera
        best = self._hypotheses[0]
        excess = self._excess(direction_search.loss_of(step, self._new_rays, self._old_rays, self._sigma), best.loss)
        if excess > _REFUTED and not found.measurement.is_tight:
            found = self.motion() or found
            doubt = found.measurement.doubt or Doubt.UNCONFIRMED
            return found._replace(measurement=found.measurement._replace(doubt=doubt))
        if excess > _AMBIGUOUS and not direction_search.is_same(step, best.second_from_first):
            return found._replace(measurement=self._with_second_hypothesis(found.measurement, best.second_from_first))
        return found

    @cached_property
    def _hypotheses(self) -> list[direction_search.Hypothesis]:
        return direction_search.search(self._new_rays, self._old_rays, self._sigma)

    def _at_scale(self, motion: np.ndarray) -> FoundPose | None:
        """anchor_from_new, refined, and scaled by the anchor's depth, the propagation, or the last depth and speed."""
        window = self._window
        new = self._new_rays
        old = self._old_rays
        in_anchor = self._old_depth
        sure = in_anchor.sure()
        expected: float | np.ndarray
        if np.count_nonzero(sure) >= MIN_CORNERS:
            new = new[sure]
            old = old[sure]
            expected = in_anchor.inverse_depth[sure]
            extrapolated = propagated = 0.0
        else:
            expected = self._overall_inverse_depth
            elapsed = self._view.stamp - window.anchor.stamp
            extrapolated = window.memory.speed / window.typical_inverse_depth * elapsed
            travel = self._check.predicted[:3, 3] - self._world_from_anchor[:3, 3]
            propagated = float(np.linalg.norm(travel)) if self._check.is_propagated else 0.0

        found = None
        for _ in range(2):  # Refinement changes the depths that set the scale.
            motion = scaled(motion, float(np.median(two_view.triangulate(invert(motion), old, new) / expected)))
            ratio = extrapolated / (float(np.linalg.norm(motion[:3, 3])) + 1e-12)
            if 1 / _SPEED_GATE < ratio < _SPEED_GATE:
                motion = scaled(motion, ratio**_SPEED_WEIGHT)
            is_likely = 1 / _PROPAGATED_GATE < propagated / (np.linalg.norm(motion[:3, 3]) + 1e-12) < _PROPAGATED_GATE
            if length := self._sensed_length(motion) or (propagated if is_likely else 0.0):
                motion = scaled(motion, length / float(np.linalg.norm(motion[:3, 3])))
            found = self._fit.found(self._world_from_anchor @ motion, Assumptions(self._no_depth, holds_length=True))
            if found is None:
                return None
            motion = invert(self._world_from_anchor) @ found.measurement.world_from_camera
        return found

    def _sensed_length(self, anchor_from_new: np.ndarray) -> float | None:
        """By the new view's sensor and the images. On a long step the flow loses the near things, which tell most."""
        view = self._view
        if view.sensor is None:
            return None
        window = self._window
        sweep = LengthSweep(
            window.camera, view.small.gray, window.anchor.small.gray, anchor_from_new, view.visible.working
        )
        swept = sweep.sweep(view.sensor.dense.inverse_depth / window.typical_inverse_depth)
        return None if swept is None else swept.length / window.typical_inverse_depth

    @property
    def _overall_inverse_depth(self) -> float:
        """The median that the last map had over all its pixels, as the corners are spread."""
        return self._window.typical_inverse_depth * self._window.memory.overall_fraction

    def _with_second_hypothesis(self, measurement: PoseMeasurement, second_hypothesis: np.ndarray) -> PoseMeasurement:
        """In doubt of another anchor_from_new, whose step has length 1."""
        length = np.linalg.norm(measurement.world_from_camera[:3, 3] - self._world_from_anchor[:3, 3])
        return as_ambiguous(measurement, self._world_from_anchor @ scaled(second_hypothesis, float(length)))

    def _excess(self, loss: float, best_loss: float) -> float:
        floor = _LOSS_FLOOR * self.count
        return (loss + floor) / (best_loss + floor)
