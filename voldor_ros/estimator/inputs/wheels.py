"""The wheels as the estimator's input: their noise, their record at the gate, and what the user is told of them."""

import logging
import math

import numpy as np

from voldor_ros.estimator.calibration.priors import SIGMAS
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.factors.relative_pose import UncertainPose
from voldor_ros.estimator.factors.wheel_odometry import WheelMeasurement
from voldor_ros.estimator.gating import GateHistory, NoiseScale
from voldor_ros.estimator.initialization.wheel_scale import WheelScaleInitializer
from voldor_ros.estimator.link import Link
from voldor_ros.estimator.state import LOG_SCALE, WHEEL_GAINS, Node
from voldor_ros.sensors.wheels import Wheels

_FIRST_NOISE = 4.0  # Times that of very good wheels.
_MOST_NOISE = 40.0  # Wheels that are worse still keep failing the gate.
_TIMING = 0.002  # Seconds by which very good wheels' stamps are off.
_MOST_TIMING = 150.0  # Times that.
_TIMING_GAIN = 4.0  # The speed seldom changes, so each change teaches so much more.
_SLIP_GAIN = 0.1  # A step that fails the gate teaches so much less, for most such steps are slip.
_SHORTEST_REFUTATION = 0.4  # Seconds of failure after which a gain that has never been confirmed is given up.
_LONGEST_SLIP = 5.0  # Seconds.
_CONFIRMED = 1.0  # Seconds of agreement, after which a failure is slip and not a wrong calibration.
_NOTABLE_SLIP = 0.25  # Seconds, after which the user is told.
_NOTABLE_GAIN = 0.1  # The same for the error of the radius.
_TELLING_TRAVEL = 1.0  # Metres over which that must have been checked. A turn on the spot shows little of it.
_INITIAL_SIGMA = 0.1  # Of a ratio from one short stretch.
_VAGUE_SCALE = 0.7  # The same as a start for the scale. If it were surer, its error would be put down to the gain.
_WRONG_SHAPE = (
    "the wheels' direction or turn is not the camera's: check the camera's mount on /tf_static, their signs, and that "
    "they give rad/s"
)

logger = logging.getLogger(__name__)


class WheelInput:
    """Wheels are trusted from their first reading, unless a map has an arbitrary scale by then."""

    def __init__(self) -> None:
        self.wheels = Wheels()
        self._noise = NoiseScale(np.full(6, _FIRST_NOISE), _MOST_NOISE)
        self._timing = NoiseScale(np.full(6, _FIRST_NOISE), _MOST_TIMING)
        self._timing_fraction = np.zeros(6)
        """Of the last measurement's variances."""
        self._checked_metres = 0.0
        self._has_told_radius = False
        self.time_offset = 0.0
        """The latest estimate."""
        self.reset()

    @property
    def fault(self) -> str:
        """Why the wheels are not used at present."""
        return self.wheels.buffer.fault or self._fault

    @property
    def is_refuted(self) -> bool:
        """Whether their gain, or the scale, must be initialized again."""
        return self._history.is_refuted

    @property
    def is_slipping(self) -> bool:
        """Whether they have lately failed the gate."""
        return self._history.failed_for > 0

    def possible_slip(self, stamp: float) -> float:
        """The fraction by which they were off at their last test, if they failed it. Untested, that fades."""
        rolled, travelled = self._lengths
        return (
            abs(1.0 - travelled / rolled) * math.exp(-abs(stamp - self._tested_at) / _LONGEST_SLIP) if rolled else 0.0
        )

    def reset(self) -> None:
        """The gains start anew."""
        self._history = GateHistory(_SHORTEST_REFUTATION, _LONGEST_SLIP)
        self._initializer: WheelScaleInitializer | None = None
        self._lengths = np.zeros(2)
        """By the wheels and by the others, since the wheels last agreed."""
        self._tested_at = 0.0
        self._fault = ""

    def start_anew(self) -> None:
        """All that was learnt of them rests on wrong extrinsics, so they wait for `initialize`."""
        self.reset()
        self._history.add(has_passed=False, weight=_LONGEST_SLIP)
        self._noise.factors[:] = self._timing.factors[:] = _FIRST_NOISE

    def measure(self, first: Node, second: Node) -> WheelMeasurement | None:
        """The base's motion, if there are readings. Live, those of wheels that lag have not come yet."""
        if not self.wheels.covers(first.stamp, second.stamp):
            return None
        offset = min(self.time_offset, max(0.0, self.wheels.buffer.samples.newest - second.stamp))
        rolled = self.wheels.integrated(first.stamp + offset, second.stamp + offset)
        white = self._noise.factors**2 * rolled.noise
        timing = np.minimum(self._timing.factors * _TIMING, second.stamp - first.stamp) ** 2 * rolled.change**2
        self._timing_fraction = timing / (timing + white)
        step = UncertainPose(rolled.motion, np.diag(white + timing + rolled.unseen))
        return WheelMeasurement(step, rolled.by_time_offset, offset * rolled.by_time_offset)

    def learn_noise(self, residual: tuple[np.ndarray, np.ndarray] | None, gain: float) -> None:
        """See `NoiseScale.update`. Where the speed changes, an error is put down to the readings' stamps."""
        gain *= 1.0 if residual else _SLIP_GAIN
        self._noise.update(residual, gain * (1.0 - self._timing_fraction))
        self._timing.update(residual, _TIMING_GAIN * gain * self._timing_fraction)

    def tested(self, link: Link, has_passed: bool, metres: float) -> None:
        """While something moved, another sensor has checked the link's wheels. The base has travelled `metres`."""
        assert link.wheels is not None
        self._tested_at = link.second.stamp
        self._checked_metres += metres
        history = self._history
        history.add(has_passed, link.duration)
        if has_passed and not history.failed_for:
            self._lengths[:] = 0.0
            self._fault = ""
        elif not has_passed:
            self._lengths += (float(np.linalg.norm(link.wheels.step.mean[:3, 3])), metres)
            if history.passed_for > _CONFIRMED and history.failed_for >= _NOTABLE_SLIP:
                self._tell("the wheels slip: they report {:.3g} m where the others see {:.3g} m".format(*self._lengths))

    def check_radius(self, log_gain: float, sigma: float) -> None:
        """Take in the estimate of their linear gain."""
        is_wrong = abs(log_gain) > _NOTABLE_GAIN + 2.0 * sigma and self._checked_metres > _TELLING_TRAVEL
        if is_wrong and not self._has_told_radius:
            self._has_told_radius = True
            text = "the wheels report %.3g times the travel that is measured: it is corrected. Check their radius"
            logger.warning(text, math.exp(log_gain))

    def initialize(
        self, link: Link, seen: np.ndarray | None, is_strong: bool, scene_depth: float, log_scale: float | None
    ) -> list[Prior]:
        """Take in a link whose wheels were not used, and vision's step if that has a position.

        With the `log_scale` that another sensor gives, the wheels' gain starts anew. Without one, the scale does: then
        weak vision serves too, for it needs the wheels most. Only strong vision blames them.
        """
        if seen is None or link.wheels is None or (log_scale is not None and not is_strong):
            self._initializer = None
            return []
        initializer = self._initializer = self._initializer or WheelScaleInitializer(link.first.body_from_base)
        initializer.add(seen, link.wheels.step.mean, is_strong)
        if not initializer.is_long_enough(scene_depth):
            return []
        self._initializer = None
        comparison = initializer.compare(link.second.body_from_base)
        if comparison is None:
            return []
        if not comparison.has_same_shape:
            if initializer.is_strong:
                self._tell(_WRONG_SHAPE)
            return []
        self.reset()
        sigmas = np.append(_INITIAL_SIGMA, SIGMAS[WHEEL_GAINS][1:])
        if log_scale is not None:
            gains = np.array([comparison.log_ratio - log_scale, 0.0, 0.0])
            return [Prior.with_sigmas(WHEEL_GAINS, gains, sigmas)]
        scale = Prior.with_sigmas(LOG_SCALE, np.array([comparison.log_ratio]), _VAGUE_SCALE)
        return [scale, Prior.with_sigmas(WHEEL_GAINS, np.zeros(3), sigmas)]

    def _tell(self, fault: str) -> None:
        if not self._fault:
            self._fault = fault
            logger.warning("%s. They are left out until they agree again", fault)
