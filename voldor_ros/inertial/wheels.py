"""Wheel odometry beside vision: the metres that it gives, the steps that it predicts, and its slip."""

import itertools
import math

import numpy as np

from voldor_ros.geometry.lie import adjoint, invert, per_axis, scaled, se3_exp, se3_log, so3_log, twist_lengths
from voldor_ros.geometry.placement import PlacedBy
from voldor_ros.inertial.inflow import Inflow
from voldor_ros.inertial.reckoning import MeasuredScale, Reckoning
from voldor_ros.inertial.trail import Fix, Moved
from voldor_ros.inertial.wheel_scale import Span, WheelScale

_MAX_SPEED = 100.0  # m/s. More is another unit.
_LONGEST_STEP = 0.5  # Seconds over which one mean twist describes the motion.
_LONGEST_PAUSE = 2.0  # Seconds between two frames, over which a step is still reckoned.
_SPAN = 0.02  # Scene depths of travel, over which vision's length is good to about one per cent.
_SPAN_SHARE = 0.03  # By which the wheels' length may be off over a span, without slip.
_MAX_ANGLE = math.radians(35)  # Between the two directions of travel. A guessed mount is off by less.
_TURN_SLACK = 0.15  # Radians by which the two turns may differ, beside half of the turn: skid steering turns less.
_TURN_SHARE = 0.1  # Of its turn.
_UNSEEN_TURNING = np.array([0.05, 0.05, 0.02])  # rad/s at 1 m/s and more: roll and pitch, and the error in yaw.
_CREEP = 0.002  # m/s that standing wheels may miss.


class Wheels:
    """Readings are the base's twist, in its own frame."""

    def __init__(self) -> None:
        self.inflow = Inflow("the wheel odometry")
        self.view_from_base = np.eye(4)
        self.last_mount = np.eye(4)
        """The same at the last frame. It differs if the camera moves on its mount."""
        self._span_mount = np.eye(4)
        self._scale = WheelScale()
        self._span_start: Fix | None = None
        self._rolled = np.eye(4)
        """The base's motion since then."""
        self._rolled_until = 0.0

    @property
    def fault(self) -> str:
        """Why the wheels are not used at present."""
        return self.inflow.fault or self._scale.fault

    def add(self, stamp: float, twist: np.ndarray) -> None:
        """Take in a reading (6,)."""
        if not self.inflow.accepts(stamp, twist):
            return
        speed = twist_lengths(twist)[0]
        if speed > _MAX_SPEED:
            self.inflow.tell_once("speed", f"the wheels report {speed:.0f} m/s, which is left out: give it in m/s")
        else:
            self.inflow.samples.add(stamp, twist)

    def scale(self, stamp: float) -> MeasuredScale | None:
        """If the wheels are there, and have been compared with vision on this map."""
        return self._scale.measured if self.inflow.reaches(stamp) else None

    def reckon(self, last_stamp: float, stamp: float) -> Reckoning | None:
        """The step between two frames, if the wheels are there and were gripping when last seen."""
        unit = self._scale.unit
        elapsed = stamp - last_stamp
        if unit is None or not self.inflow.reaches(stamp) or not 0 < elapsed < _LONGEST_PAUSE:
            return None
        rolled = self._motion(last_stamp, stamp)
        step = scaled(self.last_mount @ rolled @ invert(self.view_from_base), unit)
        length = float(np.linalg.norm(rolled[:3, 3]))
        age = max(0.0, stamp - self.inflow.samples.newest)  # A speed may change by its whole in a second.
        travel = np.full(3, math.hypot(_SPAN_SHARE, self._scale.sigma + age) * length + _CREEP * elapsed)
        turning = _UNSEEN_TURNING * min(elapsed, length) + _TURN_SHARE * np.abs(so3_log(rolled[:3, :3])) + 1e-5
        to_view = per_axis(unit, 1.0)[:, None] * adjoint(self.view_from_base)
        return Reckoning(step, to_view * np.append(travel, turning) ** 2 @ to_view.T, PlacedBy.WHEELS)

    def velocity(self, last_stamp: float, stamp: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The camera's over the same step, in m/s along the view's axes; and its covariance."""
        reckoning = self.reckon(last_stamp, stamp)
        if reckoning is None:
            return None
        per_second = 1.0 / (self._scale.guessed_unit * (stamp - last_stamp))
        return se3_log(reckoning.step)[:3] * per_second, reckoning.covariance[:3, :3] * per_second**2

    def placed(self, fix: Fix, is_in_metres: bool) -> None:
        """Compare a placed frame with the wheels. `is_in_metres` says that another sensor scales the map."""
        self._scale.drift(fix.drift.unit, is_in_metres)
        if fix.starts_map or not self.inflow.reaches(fix.stamp) or fix.stamp <= self._rolled_until:
            self._span_start = None
        if self._span_start is not None:
            self._rolled = self._rolled @ self._motion(self._rolled_until, fix.stamp)
            if fix.has_position and self._compare(self._span_start, fix, is_in_metres):
                self._span_start = None
        self._rolled_until = fix.stamp
        if self._span_start is None and fix.has_position:
            self._span_start = fix
            self._span_mount = self.view_from_base
            self._rolled = np.eye(4)

    def interrupt(self) -> None:
        """Vision has missed a frame."""
        self._span_start = None

    def move(self, moved: Moved, growth: float) -> None:
        """The map has changed, and with it each pose."""
        self._scale.grow(growth)
        if self._span_start is not None:
            self._span_start = self._span_start.moved(moved, growth)

    def _motion(self, start: float, end: float) -> np.ndarray:
        motion = np.eye(4)
        edges = np.linspace(start, end, math.ceil(min(end - start, _LONGEST_PAUSE) / _LONGEST_STEP) + 1)
        for first, last in itertools.pairwise(edges):
            durations, twists, _ = self.inflow.samples.between(first, last)
            motion = motion @ se3_exp(durations @ twists)
        return motion

    def _compare(self, start: Fix, end: Fix, is_in_metres: bool) -> bool:
        """Whether the span was long enough. The camera's swing about the base is taken from vision's turn."""
        seen = invert(start.world_from_view) @ end.world_from_view
        to_view = self._span_mount[:3, :3]
        rolled = to_view @ self._rolled[:3, 3]
        swing = self._span_mount[:3, 3] - seen[:3, :3] @ self.view_from_base[:3, 3]
        felt = rolled + swing
        seen_length = float(np.linalg.norm(seen[:3, 3]))
        felt_length = float(np.linalg.norm(felt))
        unit = self._scale.guessed_unit
        if max(seen_length, felt_length * unit) < _SPAN * end.scene_depth:
            return False
        if np.linalg.norm(swing) > np.linalg.norm(rolled) and not 0 < np.linalg.norm(swing) * unit < 0.5 * seen_length:
            return True  # It has turned on the spot, which says little of the wheels.
        seen_turn = so3_log(to_view.T @ seen[:3, :3] @ self.view_from_base[:3, :3])[2]
        rolled_turn = so3_log(self._rolled[:3, :3])[2]
        is_aligned = seen[:3, 3] @ felt > math.cos(_MAX_ANGLE) * seen_length * felt_length
        turns_alike = abs(rolled_turn - seen_turn) < _TURN_SLACK + 0.5 * abs(seen_turn)
        seen_variance = np.trace(start.covariance[:3, :3] + end.covariance[:3, :3]) / 3
        span = Span(
            seconds=end.stamp - start.stamp,
            seen=seen_length,
            rolled=felt_length,
            sigma=math.sqrt(_SPAN_SHARE**2 + seen_variance / max(seen_length, _SPAN * end.scene_depth) ** 2),
            has_shape=bool(is_aligned and turns_alike),
        )
        self._scale.update(span, is_in_metres)
        return True
