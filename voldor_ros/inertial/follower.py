"""Runs the filter over the fixes, as far as the IMU's readings reach, and answers from it."""

import itertools
import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from voldor_ros.geometry.lie import per_axis
from voldor_ros.geometry.placement import PlacedBy
from voldor_ros.inertial.belief import Belief
from voldor_ros.inertial.chain import Chain
from voldor_ros.inertial.excitation import Excitation
from voldor_ros.inertial.mounted_imu import MountedImu
from voldor_ros.inertial.reckoning import Reckoning
from voldor_ros.inertial.trail import Fix, Moved

_MAX_WAIT = 0.3  # Seconds for which a fix waits for its readings. They are then guessed.
_MAX_AT_ONCE = 12  # Fixes. After a start, the filter catches up over a few frames, and delays none of them much.
_GROSS_SURPRISE = 150.0  # Variances. Vision has then jumped: its pose is taken over, but teaches nothing.
_REMEMBERED = 12  # Fixes. If half of them were gross surprises, the filter itself is wrong.
_CHAINED = 8  # Keyframes: those that are adjusted, and the one before.
_LONGEST_LINK = 3.0  # Seconds. Over more, an IMU adds nothing to two keyframes.
_NEW_SCALE = 0.05  # A larger drift of the scale at once is a new map.
_RELEARNING = 1.5  # Seconds in which its scale is then learnt from the known velocity, however steady that is.
_INSTANT = 1e-6  # Seconds.
_UNKNOWN = 10.0  # Scene depths, as a standard deviation: a position of which nothing is known.


class Follower:
    """From one start until the IMU or vision fails for too long."""

    def __init__(self, imu: MountedImu, belief: Belief, fixes: Iterable[Fix]) -> None:
        self._imu = imu
        self.belief = belief
        self._waiting = deque(fixes)
        self._at_keyframes: deque[tuple[Fix, Belief]] = deque(maxlen=_CHAINED)
        self._were_gross: deque[bool] = deque(maxlen=_REMEMBERED)
        self._excitation = Excitation()
        self._unit_is_new_until = -math.inf
        self.anchored_at = self._waiting[-1].stamp
        """The stamp at which vision or the wheels last told of the travel."""

    @property
    def is_refuted(self) -> bool:
        """Whether vision keeps contradicting it."""
        return 2 * sum(self._were_gross) >= _REMEMBERED

    @property
    def is_up_to_date(self) -> bool:
        """Whether it has caught up since its start, and vision agrees with it."""
        is_behind = bool(self._waiting) and self._waiting[-1].stamp - self._waiting[0].stamp > _MAX_WAIT
        return not is_behind and sum(self._were_gross) < 2

    def add(self, fix: Fix) -> None:
        """Take in a placed frame."""
        self._waiting.append(fix)
        if fix.has_position:
            self.anchored_at = fix.stamp
        for _ in range(min(len(self._waiting), _MAX_AT_ONCE)):
            oldest = self._waiting[0]
            is_covered = oldest.stamp + self.belief.time_offset <= self._imu.samples.newest
            if not is_covered and fix.stamp - oldest.stamp < _MAX_WAIT:
                break
            self._take(self._waiting.popleft())

    def take_back(self, stamp: float) -> None:
        """The last fix had a stray stamp, and lay at about this one."""
        if self._waiting:
            self._waiting.pop()
        self.anchored_at = min(self.anchored_at, stamp)

    def coast(self, stamp: float, by_wheels: tuple[np.ndarray, np.ndarray] | None) -> None:
        """Go on without vision. The wheels may give the camera's velocity in m/s, and its covariance."""
        while self._waiting:
            self._take(self._waiting.popleft())
        time = min(stamp + self.belief.time_offset, self._imu.samples.newest)
        self.belief = self._advanced(self.belief, time)
        if by_wheels is not None:
            self.belief = self.belief.moving_at(*by_wheels, self._imu.reading_at(time)[:3], self._imu.lever)
            self.anchored_at = stamp

    def move(self, moved: Moved, growth: float) -> None:
        """The map has changed, and with it each pose."""
        self.belief = self.belief.moved(moved(self.belief.world_from_view), growth)
        self._waiting = deque(fix.moved(moved, growth) for fix in self._waiting)
        for index, (fix, belief) in enumerate(list(self._at_keyframes)):
            self._at_keyframes[index] = (fix, belief._replace(log_unit=belief.log_unit + math.log(growth)))

    def at(self, stamp: float) -> Belief:
        """For a frame that is no earlier than the last one that was filtered."""
        return self._advanced(self.belief, stamp + self.belief.time_offset)

    def reckon(self, last_stamp: float, stamp: float) -> Reckoning:
        """The step between two frames."""
        before = self.at(last_stamp)
        motion = self._imu.integrated(before.time, stamp + before.time_offset, before.bias)
        known = before.covariance.copy()
        known[:6] = known[:, :6] = 0.0
        after = before._replace(world_from_view=np.eye(4), covariance=known)
        after = after.advanced(motion, self._imu.lever, self._imu.walks)
        return Reckoning(after.world_from_view, after.covariance[:6, :6], PlacedBy.IMU)

    def chain(self, scene_depth: float) -> Chain | None:
        """Up to the newest fix, which is a keyframe's."""
        nodes = [*self._at_keyframes, *((fix, self.at(fix.stamp)) for fix in self._waiting if fix.is_keyframe)]
        nodes = nodes[-_CHAINED:]
        for index in range(len(nodes) - 1, 0, -1):
            if not 0 < nodes[index][0].stamp - nodes[index - 1][0].stamp < _LONGEST_LINK:
                nodes = nodes[index:]
                break
        if len(nodes) < 2:
            return None
        fixes, beliefs = zip(*nodes, strict=True)
        times = [fix.stamp + self.belief.time_offset for fix in fixes]
        return Chain(
            numbers=tuple(fix.number for fix in fixes),
            beliefs=beliefs,
            links=tuple(self._imu.integrated(*ends, self.belief.bias) for ends in itertools.pairwise(times)),
            lever=self._imu.lever,
            scene_depth=scene_depth,
            tells_scale=self._excitation.tells_scale,
        )

    def _advanced(self, belief: Belief, time: float) -> Belief:
        if time - belief.time < _INSTANT:
            return belief
        return belief.advanced(self._imu.integrated(belief.time, time, belief.bias), self._imu.lever, self._imu.walks)

    def _take(self, fix: Fix) -> None:
        before = self.belief
        time = fix.stamp + before.time_offset
        if time - before.time >= _INSTANT:
            motion = self._imu.integrated(before.time, time, before.bias)
            self._excitation.add(motion, before.gravity)
            before = before.advanced(motion, self._imu.lever, self._imu.walks)
        before = before.loosened(*fix.drift)
        if fix.drift.unit > _NEW_SCALE:
            self._unit_is_new_until = fix.stamp + _RELEARNING
        learns_unit = self._excitation.tells_scale or fix.stamp < self._unit_is_new_until
        rate = self._imu.reading_at(before.time)[:3]
        noise = fix.covariance
        if not fix.has_position:
            noise = noise + np.diag(per_axis(_UNKNOWN * fix.scene_depth, 0.0) ** 2)
        belief, surprise = before.seen_at(fix.world_from_view, noise, rate, self._imu.lever, learns_unit)
        is_gross = surprise > _GROSS_SURPRISE
        if is_gross or fix.starts_map:
            before = before.moved(fix.world_from_view, 1.0).loosened(position=fix.scene_depth, turn=1.0)
            belief, _ = before.seen_at(fix.world_from_view, fix.covariance, rate, self._imu.lever, learns_unit)
        self._were_gross.append(is_gross and not fix.starts_map)
        self.belief = belief
        if fix.starts_map:
            self._at_keyframes.clear()
        if fix.is_keyframe:
            self._at_keyframes.append((fix, belief))
