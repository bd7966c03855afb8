"""Self-calibration of the `Intrinsics`, which are variables of the estimator.

A few pixels of radial error at the image's edge make a monocular camera's scale drift by 20 % in 400 m.
"""

import logging
import math
from collections import deque
from functools import partial

import numpy as np

from voldor_ros.config import CameraSettings, Config
from voldor_ros.estimator.calibration.depth_offset import DepthOffset
from voldor_ros.estimator.calibration.priors import OBSERVED
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.factors.reprojection import Measurements
from voldor_ros.estimator.landmarks.correction import Problem, corrected_measurements
from voldor_ros.estimator.state import INTRINSICS
from voldor_ros.geometry import bundle
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.intrinsics import Intrinsics

_FOCAL_SIGMA = 0.005  # Of a calibration.
_GUESSED_FOCAL_SIGMA = 0.05  # Of a field of view from a data sheet.
_RADIAL_SIGMA = 0.01  # Of k r² in the image's corner.
_READOUT_SIGMA = 0.005  # Seconds.
_ROBUST_WIDTH = 0.5  # Of the loss on each of these, in deviations.
_WALK = np.array([0.2, 0.2, 0.1])  # Of each of these, at every keyframe.
_REFUTED_WALK = np.array([0.6, 0.6, 0.1])  # The same once what was learnt rests on a wrong lens.
_STEP = 0.6  # Of the first two: the deviation of one keyframe's change.
_WIDEST = np.array([0.05, 0.02, 0.02])  # The deviations of all three among cameras, with those that are far off.
_MODEL_ERROR = np.array([0.008, 0.002, 0.001])  # By which what the model leaves out biases each.
_SLOW_FRAMES = 0.4  # Times the frame period squared: what the readout's bias gains, as frames miss more of the motion.
_SIGNIFICANT = 3.0  # Deviations.
_SUSPECT = 2.0  # The same where a false alarm costs little.
_HELD = np.array([1e-4, 1e-5])  # The deviations of a focal length and a readout that are held.
_LEAST_KEYFRAMES = 5  # That must have observed it before it is refuted,
_REMEMBERED = 200  # and the most that count.
_SETTLED = 0.25  # Of the focal length's error. With less left to correct, the user is told its whole size.
_LIMITS = (0.25, 0.1, 0.2)  # Of the three intrinsics. More calls for a new calibration.

logger = logging.getLogger(__name__)


class SelfCalibration:
    """The priors and the estimates of one camera's intrinsics. Each error starts at zero, and the readout at the rig's.

    The settings of `camera` are those of the first, whose `index` is 0.
    """

    def __init__(self, camera: Camera, config: Config, readout: float = 0.0, index: int = 0) -> None:
        self._camera = camera
        self.key = INTRINSICS.of_camera(index)
        settings = CameraSettings() if index else config.camera
        self.wide_view = camera if camera.curvature else None
        """If the errors are those of a fisheye's."""
        self._is_enabled = config.tracker.self_calibrate
        self._has_readout = bool(settings.readout)
        corner_radius_squared = ((camera.width / camera.fx) ** 2 + (camera.height / camera.fy) ** 2) / 4
        self._units = np.array([1.0, 1.0 / corner_radius_squared, 1.0])
        self._is_guessed = bool(settings.fov and not config.calibration)
        self.has_wheels = False
        """Whether wheels measure the motion too."""
        self.is_refuted = False
        """Whether the motion has shown the calibration's focal length to be wrong."""
        self._focal_estimates: deque[tuple[float, float]] = deque(maxlen=_REMEMBERED)
        """Each keyframe's, with its deviation, until the calibration is refuted."""
        self._has_told = False
        self._holds_readout = True
        """Until the motion has shown that it is not the given one. A few false milliseconds distort every fast view."""
        focal_sigma = _GUESSED_FOCAL_SIGMA if self._is_guessed else _FOCAL_SIGMA
        self.prior_sigmas = self._units * (focal_sigma, _RADIAL_SIGMA, _READOUT_SIGMA)
        self.given = np.array([0.0, 0.0, settings.readout or readout])
        self.intrinsics = Intrinsics(*self.given.tolist())
        self._readout_estimate = self.intrinsics.readout
        self.widest_sigmas = self._units * _WIDEST
        self.deviations = np.full(3, math.inf)
        """Of the best estimate so far."""
        self.has_had_sensor = False
        self._depth_offset = DepthOffset()

    @property
    def priors(self) -> list[Prior]:
        """For the next keyframe.

        What was given has a robust loss: most calibrations are good, and some far off. And the lens may move only by
        small steps, because matches along edges bear out whatever lens predicted them: one poor window's leap would
        last.
        """
        whitening = np.diag(1.0 / self.prior_sigmas)
        of_given = [Prior(self.key, self.given, row[None], width=_ROBUST_WIDTH) for row in whitening]
        steps = whitening[:2] / _STEP
        if self.is_refuted:
            of_given[:2] = [Prior(self.key, self.given, np.diag(1.0 / self.widest_sigmas)[:2])]
        if self._holds_focal:
            steps[0, 0] = 1.0 / _HELD[0]
        if self._holds_readout:
            steps = np.vstack([steps, [0.0, 0.0, 1.0 / _HELD[1]]])
        return [*of_given, Prior(self.key, np.array(self.intrinsics), steps)]

    @property
    def _holds_focal(self) -> bool:
        """On real images, the focal length that fits best is off by up to 2 %, which makes every turn wrong by as much.

        So without wheels, a calibration's is held until it is off by more than that explains.
        """
        return not (self._is_guessed or self.has_wheels or self.is_refuted)

    @property
    def widest_prior(self) -> Prior:
        """Under which the measurements alone decide."""
        return Prior.with_sigmas(self.key, self.given, self.widest_sigmas)

    @property
    def estimate(self) -> np.ndarray:
        """(3,) the intrinsics; but for one that is held, what the measurements say of it."""
        estimate = np.array(self.intrinsics)
        if self._holds_focal and self._focal_estimates:
            estimate[0] = self._mean_focal()
        if self._holds_readout:
            estimate[2] = self._readout_estimate
        return estimate

    @property
    def walks(self) -> np.ndarray:
        """(3,) by which the intrinsics may change at each keyframe, so that what biases one view fades."""
        return (_REFUTED_WALK if self.is_refuted else _WALK) * self.prior_sigmas

    @property
    def is_estimated(self) -> np.ndarray:
        """(3,) which intrinsics a global adjustment may correct. Unlike one window, it can tell the focal length."""
        is_lens_free = not self.has_had_sensor
        is_readout_free = not (self._has_readout or self._holds_readout)
        return self._is_enabled & np.array([is_lens_free, is_lens_free, is_readout_free])

    @property
    def is_observed(self) -> np.ndarray:
        """(3,) for each of the intrinsics."""
        return self.deviations < OBSERVED * self.widest_sigmas

    @property
    def is_significant(self) -> np.ndarray:
        """(3,) whether each differs from what was given by more than its own error."""
        return np.abs(self.intrinsics - self.given) > _SIGNIFICANT * self.deviations

    def free(self, problem: Problem) -> np.ndarray:
        """(3,) which of the intrinsics these measurements may move. A sensor's depth would bias the lens's."""
        has_own_depth = not problem.has_sensor
        self.has_had_sensor |= problem.has_sensor
        return self._is_enabled * np.array([has_own_depth, has_own_depth, not self._has_readout], float)

    def follow(self, value: np.ndarray, unheld: np.ndarray, sigmas: np.ndarray, frame_period: float) -> None:
        """Take in the estimate of `INTRINSICS`; and that under the `widest_prior`, with its deviations."""
        limits = np.maximum(self._units * _LIMITS, np.abs(self.given))
        focal, radial, readout = np.clip(value, -limits, limits).tolist()
        # The window's held poses let the readout overshoot what the measurements alone say of it, and then run away.
        readout = float(np.clip(readout, *sorted((self.given[2], unheld[2]))))
        self.intrinsics = Intrinsics(
            self.intrinsics.focal if self._holds_focal else focal,
            radial,
            self.intrinsics.readout if self._holds_readout else readout,
        )
        deviations = np.hypot(sigmas, self._units * _MODEL_ERROR + (0.0, 0.0, _SLOW_FRAMES * frame_period**2))
        self._readout_estimate = float(unheld[2])
        if abs(unheld[2] - self.given[2]) > _SIGNIFICANT * deviations[2]:
            self._holds_readout = False
        self.deviations = np.minimum(self.deviations, deviations)
        if not (self._is_guessed or self.is_refuted) and sigmas[0] < OBSERVED * self.widest_sigmas[0]:
            self._focal_estimates.append((unheld[0], sigmas[0]))
            self.is_refuted = self._refutes_focal(deviations[0])
        self._check_focal_length(unheld[0])

    def _refutes_focal(self, deviation: float) -> bool:
        """Beside wheels, which steady the map whatever the lens, a false alarm costs little: less evidence will do."""
        latest = [value for value, _ in self._focal_estimates][-_LEAST_KEYFRAMES:]
        if len(latest) < _LEAST_KEYFRAMES:
            return False
        if self.has_wheels:
            return bool(abs(np.mean(latest)) > _SUSPECT * deviation)
        return bool(abs(self._mean_focal()) > _SIGNIFICANT * deviation)

    def _mean_focal(self) -> float:
        values, sigmas = np.transpose(self._focal_estimates)
        return float(np.average(values, weights=sigmas**-2))

    def _check_focal_length(self, unheld: float) -> None:
        has_settled = abs(unheld - self.intrinsics.focal) < _SETTLED * abs(unheld)
        if self.is_refuted and self.is_significant[0] and has_settled and not self._has_told:
            self._has_told = True
            logger.warning(
                "the focal length is %.2f times the calibration's, by the motion so far. The odometry corrects that, "
                "but the depth does not: calibrate %s again",
                1.0 / (1.0 - unheld),
                f"extra camera {self.key.camera}" if self.key.camera else "the camera",
            )

    def measurements(self, problem: Problem, value: np.ndarray, offset: float | None = None) -> Measurements:
        """The problem without the errors, for a value of `INTRINSICS`."""
        offset = self._depth_offset.value if offset is None else offset
        return corrected_measurements(
            problem, self._camera, Intrinsics(*value.tolist()), self.intrinsics.readout, offset
        )

    def refine_offset(self, solution: bundle.Equations, free: np.ndarray, problem: Problem) -> None:
        """Take in an adjusted window; see `DepthOffset.refine`."""
        if self._is_enabled and problem.has_sensor:
            self._depth_offset.refine(solution, free, partial(self.measurements, problem, np.array(self.intrinsics)))
