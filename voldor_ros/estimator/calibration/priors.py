"""The variables that all nodes share: where they start, and what is known of them before any measurement."""

import numpy as np

from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.state import (
    BASE_EXTRINSICS,
    BIAS,
    GRAVITY_VECTOR,
    GROUND_GAIN,
    IMU_EXTRINSICS,
    INTRINSICS,
    LOG_SCALE,
    TIME_OFFSET,
    WHEEL_GAINS,
    WHEEL_TIME_OFFSET,
    Node,
    Values,
    pose_key,
    tilt_key,
    velocity_key,
)
from voldor_ros.geometry.lie import per_axis

SIGMAS = {
    WHEEL_GAINS: np.array([0.03, 0.3, 0.02]),  # Skid steering widens the track by much.
    GROUND_GAIN: np.array([0.02]),  # Of a tape measure, the load and the road's camber.
    WHEEL_TIME_OFFSET: np.array([0.07]),  # Seconds. Controllers send the mean of their last readings.
}
GIVEN_EXTRINSICS = per_axis(0.04, 0.05)  # Metres and radians, by which a robot differs from its drawing.
HELD_EXTRINSICS = per_axis(1e-5, 1e-5)  # The same if they are not to be refined.
OBSERVED = 0.5  # Of a prior's deviation. Under it, a value rests on the motion more than on what was given.
HELD_SCALE = 1e-4  # The deviation of the logarithm of a scale that is held.


def first_values(node: Node, world_from_body: np.ndarray) -> Values:
    """The state at the first node."""
    sizes = {
        velocity_key(node.number): 3,
        tilt_key(node.number): 2,
        BASE_EXTRINSICS: 6,
        IMU_EXTRINSICS: 6,
        INTRINSICS: 3,
    }
    sizes |= {LOG_SCALE: 1, GRAVITY_VECTOR: 3, BIAS: 6, TIME_OFFSET: 1} | {key: len(SIGMAS[key]) for key in SIGMAS}
    return {pose_key(node.number): world_from_body} | {key: np.zeros(size) for key, size in sizes.items()}


def calibration_priors(values: Values, holds_scale: bool) -> list[Prior]:
    """They are never marginalized, and their loss is robust: so two sensors that agree override a wrong calibration."""
    priors = [Prior(key, 0.0 * sigmas, np.diag(1.0 / sigmas), width=1.0) for key, sigmas in SIGMAS.items()]
    return [*priors, Prior(LOG_SCALE, values[LOG_SCALE], np.full((1, 1), holds_scale / HELD_SCALE))]
