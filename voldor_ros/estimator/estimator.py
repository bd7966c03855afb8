"""The estimator as the tracker's thread sees it. The window belongs to the keyframe thread, and is handed the links.

For each frame: `begin`; `predicted` as a guess for vision; `update`; and if that gives nothing, `extrapolate`,
`coast` or `hold`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voldor_ros.estimator.constant_velocity import ConstantVelocity
from voldor_ros.estimator.factors.relative_pose import EXACT, UncertainPose
from voldor_ros.estimator.frame_filter import FrameFilter
from voldor_ros.estimator.fusion import PROPAGATING, SENSORS, Fusion, VisualPose
from voldor_ros.estimator.initialization.tracked_pose import TrackedPose
from voldor_ros.estimator.inputs.inputs import Inputs
from voldor_ros.estimator.link import Link, Source, TrackedMeasurement
from voldor_ros.estimator.state import (
    BIAS,
    GRAVITY_VECTOR,
    IMU_EXTRINSICS,
    LOG_SCALE,
    TIME_OFFSET,
    Node,
    Values,
    pose_key,
)
from voldor_ros.estimator.window import Marginal
from voldor_ros.geometry.lie import invert, scaled, se3_log, so3_exp
from voldor_ros.sensors.imu.model import ImuModel

SHORT_GAP = 0.5  # Seconds of lost frames. The motion during a longer gap is left out.
_USELESS_IMU = 0.3  # m/s. An IMU that is left alone until its velocity is this uncertain has lost the pose.
_NEW_SCALE = 0.05  # Of its logarithm.
_HISTORY = 10.0  # Seconds of the IMU's readings before a link, which cover all the others in the window.
_STAYS = UncertainPose(np.eye(4), EXACT)  # The step of a pose that is held.


class FusedPose(NamedTuple):
    """The estimate at one frame."""

    pose: np.ndarray
    step: UncertainPose
    """From the last frame that had one."""
    elapsed: float
    staleness: np.ndarray
    """See `ConstantVelocity`."""
    sensors: frozenset[Source]
    """Those that were fused."""
    rejected: frozenset[Source]
    leading: Source | None
    """The sensor that counts most."""


class WindowInput(NamedTuple):
    """What the window is handed. Nothing changes it."""

    links: tuple[Link, ...]
    imu: ImuModel | None
    weakness: float
    """Of vision at the last node: see `VisualPose`."""
    confidence: float
    """The fraction of its information that counts, beside the other sensors'."""
    twist: np.ndarray
    """(6,) the body's velocity at the last node, for a rolling shutter."""
    earlier_rate: tuple[int, np.ndarray] | None
    """The number of the keyframe before, and its angular velocity as the steps on both sides of it tell that."""
    frame_period: float
    """Seconds from the frame before to the last node."""

    def moved(self, correction: np.ndarray) -> "WindowInput":
        """See `Link.moved`, for the last one."""
        return self._replace(links=(*self.links[:-1], self.links[-1].moved(correction)))


class Estimator:
    """Propagates and fuses the state frame by frame. `reset` must come before the first frame."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.scene_depth = 1.0

    def reset(self, world_from_body: np.ndarray) -> Node:
        """Forget all but the pose. Returns the node from which a new window starts."""
        first = Node(-1, -math.inf, self.inputs.body_from_base)
        self._filter = FrameFilter(first, world_from_body)
        self._velocity = ConstantVelocity()
        self._links: list[Link] = []
        """Those whose nodes the window has not answered yet."""
        self._keyframe: tuple[Node, np.ndarray] | None = None
        """The node and the pose of the last frame that was chosen as one."""
        self._earlier_rate: tuple[int, np.ndarray] | None = None
        self._last_doubt = np.zeros((6, 6))
        self._weakness = 0.0
        self._confidence = 1.0
        self._held_since: float | None = None
        """While frames have no pose: the stamp of the last that had."""
        self._node = first
        self._fusion: Fusion | None = None
        self.inputs.reset()
        return first

    @property
    def pose(self) -> np.ndarray:
        """world_from_body at the last frame that had one."""
        return self._filter.pose

    @property
    def state(self) -> tuple[Node, Values]:
        """That frame's node, and all that is estimated there."""
        return self._filter.node, self._filter.values

    @property
    def keyframe_pose(self) -> np.ndarray:
        """Of the last frame that was chosen as one."""
        return self._keyframe[1] if self._keyframe else self.pose

    @property
    def twist(self) -> np.ndarray:
        """The body's velocity (6,) over the last step."""
        return self._velocity.twist

    @property
    def rate(self) -> np.ndarray | None:
        """The body's angular velocity (3,) at the present frame, if a gyroscope runs."""
        imu, values = self.inputs.imu, self._filter.values
        if not (imu.is_running and imu.check.buffer.reaches(self._node.stamp)):
            return None
        reading = imu.model.reading_at(self._node.stamp + values[TIME_OFFSET][0])
        return so3_exp(values[IMU_EXTRINSICS][3:]) @ (reading - values[BIAS])[:3]

    @property
    def elapsed(self) -> float:
        """Seconds from the last frame that had a pose to the present one; infinite after a long gap."""
        if self._held_since is not None and self._node.stamp - self._held_since > SHORT_GAP:
            return math.inf
        return max(self._node.stamp - self._filter.node.stamp, 1e-6)

    @property
    def scale(self) -> float:
        """Metres per map unit. Each keyframe brings it back to 1."""
        return math.exp(self._filter.values[LOG_SCALE][0])

    @property
    def has_new_scale(self) -> bool:
        """Whether a sensor has found the map far from metres, which only a keyframe can correct."""
        return abs(self._filter.values[LOG_SCALE][0]) > _NEW_SCALE

    @property
    def gravity(self) -> np.ndarray | None:
        """Its direction (3,) in the world, once something has checked the IMU's extrinsics."""
        imu = self.inputs.imu
        gravity = self._filter.values[GRAVITY_VECTOR] if imu.source is Source.IMU else imu.averaged_gravity
        return None if gravity is None or not imu.is_tilt_checked else gravity / np.linalg.norm(gravity)

    @property
    def predicted(self) -> np.ndarray:
        """The present frame's pose without the cameras."""
        return self._present.predicted

    @property
    def propagated_by(self) -> frozenset[Source]:
        """The sensors that have measured it."""
        return self._present.propagated_by

    @property
    def extrapolated(self) -> np.ndarray:
        """The same pose by constant velocity alone."""
        return self.pose @ self.extrapolated_step().mean

    def extrapolated_step(self) -> UncertainPose:
        """The step from the last pose to that one."""
        if math.isinf(self.elapsed):
            return ConstantVelocity().predict(SHORT_GAP, self.scene_depth)
        return self._velocity.predict(self.elapsed, self.scene_depth)

    def set_base(self, camera_from_base: np.ndarray) -> None:
        """Say where the base lies. The first time, it has always been there; later, the camera has moved on it."""
        was_guessed = not self.inputs.base.is_given
        self.inputs.base.give(camera_from_base)
        if was_guessed:
            self._filter.node = self._filter.node._replace(body_from_base=self.inputs.body_from_base)

    def begin(self, number: int, stamp: float, true_last_stamp: float | None) -> None:
        """A frame has come. The last one's stamp may have been a stray."""
        if true_last_stamp is not None and true_last_stamp < self._filter.node.stamp:
            self._filter.node = self._filter.node._replace(stamp=true_last_stamp)
            self._velocity.undo()
            self.inputs.imu.take_back(true_last_stamp)
        self.inputs.watch(stamp)
        self._node = Node(number, stamp, self.inputs.body_from_base)
        self._fusion = None

    def update(self, vision: VisualPose | None, geometry: UncertainPose | None) -> FusedPose | None:
        """Fuse the cameras' measurements with the propagated state. None if no sensor tells the pose."""
        fusion = self._present
        has_gyroscope_and_wheels = {Source.GYROSCOPE, Source.WHEELS} <= fusion.link.sources  # One may expose a slip.
        if not (vision or geometry or fusion.propagated_by or has_gyroscope_and_wheels):
            return None
        fusion.update(vision, geometry, self._last_doubt)
        sensors = fusion.sources & SENSORS
        if not sensors:
            return None
        step = fusion.step()
        if sensors == {Source.IMU} and self._speed_sigma(step) > _USELESS_IMU:
            self.inputs.imu.stop(self._filter.values[GRAVITY_VECTOR])
            self._fusion = None
            return None
        is_led_by_vision = vision and Source.VISION in sensors and (vision.is_strong or len(sensors) == 1)
        leading = Source.VISION if is_led_by_vision else fusion.leading_sensor()
        return self._advance(fusion, step, vision, geometry, leading)

    def extrapolate(self) -> FusedPose:
        """Go on to the present frame by constant velocity, since a map begins there."""
        fused = self._advance_without_sensors()
        pose = TrackedPose(self._node.stamp, fused.pose, EXACT, has_position=True)
        self.inputs.imu.interrupt()
        self.inputs.imu.initialize(self._node.number, pose, self.scene_depth, None, self.inputs.upright)
        return fused

    def coast(self) -> FusedPose:
        """Go on to the present frame by constant velocity, since the camera that sees has no image of it."""
        return self._advance_without_sensors()

    def hold(self) -> None:
        """The present frame has no pose. After a short gap, the next one may still go on from the last that had."""
        held_since = self._held_since = self._filter.node.stamp if self._held_since is None else self._held_since
        if math.isinf(self.elapsed):
            self._advance_without_sensors()
            self._held_since = held_since

    def forget_velocity(self) -> None:
        """The last step was a jump."""
        self._velocity = ConstantVelocity()

    @property
    def has_finished_links(self) -> bool:
        """Whether any can grow no longer."""
        return len(self._links) > 1

    def window_input(self, ends_at_keyframe: bool) -> WindowInput:
        """The links up to the present frame; or else those that can grow no longer."""
        links = tuple(self._links if ends_at_keyframe else self._links[:-1])
        imu = self.inputs.imu.model
        readings = imu.copy_from(links[0].first.stamp - _HISTORY) if links else None
        twist = self.twist if not ends_at_keyframe or (rate := self.rate) is None else np.append(self.twist[:3], rate)
        period = self._velocity.period
        return WindowInput(links, readings, self._weakness, self._confidence, twist, self._earlier_rate, period)

    def keyframe_chosen(self) -> None:
        """The present frame will be one, so the next are tracked beside it."""
        self._keyframe = (self._filter.node, self.pose)

    def forget_links(self, count: int) -> None:
        """The window has taken so many."""
        del self._links[:count]

    def restart(self, marginal: Marginal, tracked_at: np.ndarray, factor: float) -> None:
        """Go on from the window's newest keyframe, which was `tracked_at` another pose.

        The map was rescaled by a factor.

        Live, frames have come meanwhile, and their links are gone over again.
        """
        present = self._filter.node
        later = [link for link in self._links if link.second.number > marginal.node.number]
        self._filter.restart(marginal)
        keyframe = self.pose
        self._keyframe = (marginal.node, keyframe)
        self._links = []
        last = tracked_at
        for link in later:
            pose = link.values[pose_key(link.second.number)]
            step = scaled(invert(last) @ pose, factor)
            self._links.append(self._filter.replay(link.rescaled(factor), step, keyframe, self.inputs.imu.model))
            last = pose
        self._filter.node = present
        self._velocity.rescale(factor)
        self._last_doubt = UncertainPose(np.eye(4), self._last_doubt).rescaled(factor).covariance
        self.inputs.imu.correct(tracked_at, keyframe, factor)
        self._fusion = None

    @property
    def _present(self) -> Fusion:
        if self._fusion is None:
            step = self.extrapolated_step()
            link = self.inputs.link(self._filter.node, self._node, step.mean)
            self._fusion = Fusion(self._filter, link, self.inputs.imu.model, step, self.inputs.wheels.is_slipping)
        return self._fusion

    def _advance_without_sensors(self) -> FusedPose:
        step = _STAYS if math.isinf(self.elapsed) else self.extrapolated_step()
        fusion = Fusion(self._filter, Link(self._filter.node, self._node), None, step)
        fusion.update(None, None, self._last_doubt)
        return self._advance(fusion, fusion.step(), vision=None, geometry=None, leading=None)

    def _speed_sigma(self, step: UncertainPose) -> float:
        return self.scale * math.sqrt(np.trace(step.covariance[:3, :3])) / self.elapsed

    def _advance(
        self,
        fusion: Fusion,
        step: UncertainPose,
        vision: VisualPose | None,
        geometry: UncertainPose | None,
        leading: Source | None,
    ) -> FusedPose:
        elapsed = self.elapsed
        staleness = self._velocity.staleness(elapsed if math.isfinite(elapsed) else 0.0, self.scene_depth)
        if math.isinf(elapsed):
            self.forget_velocity()
        else:
            before = self.twist
            self._velocity.update(step, elapsed)
            if self._keyframe and self._keyframe[0].number == self._filter.node.number and not self.inputs.imu.source:
                self._earlier_rate = (self._filter.node.number, 0.5 * (before + self.twist)[3:])
        tracked = None
        if vision and self._keyframe:
            node, keyframe = self._keyframe
            covariance = vision.fit.covariance + vision.shared + vision.doubt * fusion.is_checked
            tracked = TrackedMeasurement(node.number, UncertainPose(invert(keyframe) @ vision.fit.mean, covariance))
        link = replace(
            fusion.link, sources=fusion.sources - {Source.CONSTANT_VELOCITY}, tracked=tracked, geometry=geometry
        )
        process_noise = link.process_noise(self.inputs.imu.model)
        self._filter.advance(self._node, fusion.posterior.equations, fusion.values, process_noise)
        if tracked and vision and link.wheels and self.inputs.base.is_sought:
            self._seek_base(tracked.keyframe_from_body.mean, vision)
        initialized = self.inputs.learn(fusion, step, vision, self.scene_depth)
        self._append(self._filter.finish(replace(link, initialized=initialized)))
        self._last_doubt = vision.doubt if vision else np.zeros((6, 6))
        self._weakness = vision.weakness if vision else 0.0
        self._confidence = 1 / (1 + self._weakness) if len(fusion.sources & SENSORS) > 1 else 1.0
        self._held_since = None

        sensors = fusion.sources & SENSORS
        rejected = frozenset(fusion.factors.keys() & SENSORS) - sensors
        if len(sensors) == 1:
            step = _covering_the_rejected(step, fusion, vision, rejected)
        if leading is Source.WHEELS and (slip := self.inputs.wheels.possible_slip(self._node.stamp)):
            twist = slip * se3_log(step.mean)
            step = UncertainPose(step.mean, step.covariance + np.outer(twist, twist))
        return FusedPose(self.pose, step, elapsed, staleness, sensors, rejected, leading)

    def _seek_base(self, keyframe_from_body: np.ndarray, vision: VisualPose) -> None:
        """Vision's own answer counts, for wheels with wrong extrinsics may have rejected it."""
        assert self._keyframe is not None
        start, end = self._keyframe[0].stamp, self._node.stamp
        is_sure = vision.is_strong if vision.has_position else bool(keyframe_from_body[:3, 3].any())
        if is_sure and 0 < end - start < _HISTORY and self.inputs.compare_with_wheels(start, end, keyframe_from_body):
            self._filter.node = self._filter.node._replace(body_from_base=self.inputs.body_from_base)

    def _append(self, link: Link) -> None:
        is_open = self._links and not (self._keyframe and self._keyframe[0].number == link.first.number)
        if is_open and (joined := self._links[-1].then(link)):
            self._links[-1] = joined
        else:
            self._links.append(link)


def _covering_the_rejected(
    step: UncertainPose, fusion: Fusion, vision: VisualPose | None, rejected: frozenset[Source]
) -> UncertainPose:
    """One sensor against one other may be the wrong one, so the covariance covers both."""
    if rejected & PROPAGATING:
        other = fusion.predicted
    elif vision and Source.VISION in rejected:
        other = vision.fit.mean
    else:
        return step
    gap = se3_log(invert(fusion.pose) @ other)
    return UncertainPose(step.mean, step.covariance + np.outer(gap, gap) / 4)
