"""The inertial terms of the bundle adjustment.

Beside the poses, the unknowns are both biases, gravity, the logarithm of a metre's length in the map, and each
keyframe's velocity. All that came before the first keyframe is in the prior: the filter's belief at that keyframe.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from voldor_ros.geometry.bundle import Solution, cauchy
from voldor_ros.geometry.lie import skew, so3_exp, so3_log
from voldor_ros.inertial import belief as parts
from voldor_ros.inertial.belief import Belief
from voldor_ros.inertial.imu import GRAVITY
from voldor_ros.inertial.preintegration import Preintegrated
from voldor_ros.inertial.reckoning import MeasuredScale

# The unknowns' places. Gravity and the velocities are along the world's axes, in metres.
BIAS = slice(0, 6)
DOWN = slice(6, 9)
UNIT = 9
_SHARED = 10
_IN_PRIOR = _SHARED + 3  # With the first velocity.
_GRAVITY_SIGMA = 0.003  # m/s², of each part: the first keyframe's own tilt, and the slack of its length.
_TURN_FLOOR = 3e-4  # Radians, by which any two keyframes may be off, for errors that all their points share.
_SHIFT_FLOOR = 3e-4  # The same in scene depths.
_OUTLIER_WIDTH = 9.0  # The loss is Cauchy's, on a link's mean squared residual.


class Chain(NamedTuple):
    """Consecutive keyframes, the newest last, and what the IMU says of them. Nothing changes it."""

    numbers: tuple[int, ...]
    beliefs: tuple[Belief, ...]
    """The filter's at each. The first is the prior; the others only start the search."""
    links: tuple[Preintegrated, ...]
    lever: np.ndarray
    scene_depth: float
    tells_scale: bool = True
    """See `Excitation`."""

    def within(self, numbers: list[int]) -> "Chain | None":
        """The part that ends as these keyframes do; None if that has no link."""
        count = 0
        while count < min(len(numbers), len(self.numbers)) and numbers[-1 - count] == self.numbers[-1 - count]:
            count += 1
        if count < 2:
            return None
        return self._replace(
            numbers=self.numbers[-count:], beliefs=self.beliefs[-count:], links=self.links[1 - count :]
        )


def link_residual(
    link: Preintegrated, lever: np.ndarray, first: np.ndarray, second: np.ndarray, unknowns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of position, turn and velocity (9,), between two world_from_view; and its derivative (9, 28).

    `unknowns` (16,) are the shared ones and the two velocities. The derivative is by a twist on the right of each
    pose, and then by them.
    """
    elapsed = link.duration
    gravity = unknowns[DOWN]
    first_velocity, second_velocity = unknowns[_SHARED:].reshape(2, 3)
    metres = math.exp(-unknowns[UNIT])
    back = first[:3, :3].T
    turn = back @ second[:3, :3]
    travel = metres * back @ (second[:3, 3] - first[:3, 3])
    shift = travel - turn @ lever - back @ (first_velocity * elapsed + 0.5 * gravity * elapsed**2)
    push = back @ (second_velocity - first_velocity - gravity * elapsed)
    felt = link.with_bias(unknowns[BIAS])
    turn_error = so3_log(felt.rotation.T @ turn)
    residual = np.concatenate([shift + lever - felt.position, turn_error, push - felt.velocity])

    of_log = np.eye(3) + skew(turn_error) / 2 + skew(turn_error) @ skew(turn_error) / 12
    of_exp = np.eye(3) - skew(link.by_bias[3:6] @ (unknowns[BIAS] - link.bias)) / 2
    by_poses = np.zeros((9, 12))
    by_poses[:3, :3] = -metres * np.eye(3)
    by_poses[:3, 3:6] = skew(shift)
    by_poses[:3, 6:9] = metres * turn
    by_poses[:3, 9:] = turn @ skew(lever)
    by_poses[3:6, 3:6] = -of_log @ turn.T
    by_poses[3:6, 9:] = of_log
    by_poses[6:, 3:6] = skew(push)
    by_unknowns = np.zeros((9, 16))
    by_unknowns[:, BIAS] = -link.by_bias
    by_unknowns[3:6, BIAS] = -of_log @ so3_exp(-turn_error) @ of_exp @ link.by_bias[3:6]
    by_unknowns[:3, DOWN] = -0.5 * back * elapsed**2
    by_unknowns[6:, DOWN] = -back * elapsed
    by_unknowns[:3, UNIT] = -travel
    by_unknowns[:3, _SHARED:_IN_PRIOR] = -back * elapsed
    by_unknowns[6:, _SHARED:_IN_PRIOR] = -back
    by_unknowns[6:, _IN_PRIOR:] = back
    return residual, np.hstack([by_poses, by_unknowns])


class InertialTerms:
    """For `bundle.adjust`. The chain's keyframes are the last of the poses (C, 4, 4), given as world_from_view."""

    def __init__(self, chain: Chain, poses: np.ndarray) -> None:
        self._chain = chain
        cameras = self._cameras = range(len(poses) - len(chain.numbers), len(poses))
        prior = chain.beliefs[0]
        to_world = poses[cameras[0], :3, :3]
        velocities = [
            poses[camera, :3, :3] @ each.velocity for camera, each in zip(cameras, chain.beliefs, strict=True)
        ]
        self._prior = np.concatenate([prior.bias, to_world @ prior.gravity, [prior.log_unit], velocities[0]])
        newest = chain.beliefs[-1]
        self.start = np.concatenate([newest.bias, self._prior[DOWN], [newest.log_unit], *velocities])

        from_belief = np.zeros((_IN_PRIOR, parts.SIZE))
        from_belief[BIAS, parts.BIAS] = np.eye(6)
        from_belief[DOWN, parts.DOWN] = from_belief[_SHARED:, parts.VELOCITY] = to_world
        from_belief[UNIT, parts.UNIT] = 1.0
        covariance = from_belief @ prior.covariance @ from_belief.T
        covariance[DOWN, DOWN] += np.eye(3) * _GRAVITY_SIGMA**2
        self._prior_information = np.linalg.inv(covariance)

        floors = np.repeat([_SHIFT_FLOOR * chain.scene_depth * math.exp(-newest.log_unit), _TURN_FLOOR, 0.0], 3)
        self._whitenings = []
        for link in chain.links:
            floors[6:] = GRAVITY * _TURN_FLOOR * link.duration
            lower = np.linalg.cholesky(link.covariance + np.diag(floors**2))
            self._whitenings.append(scipy.linalg.solve_triangular(lower, np.eye(9), lower=True))

    def scale(self, solution: Solution) -> MeasuredScale | None:
        """As the adjustment has found it; None if the motion was too steady for that."""
        if not self._chain.tells_scale:
            return None
        place = len(solution.pose_information) - len(solution.further) + UNIT
        variance = np.linalg.inv(solution.pose_information)[place, place]
        return MeasuredScale(math.exp(-solution.further[UNIT]), math.sqrt(abs(variance)))

    def equations(self, poses: np.ndarray, unknowns: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, JᵀJ and Jᵀr at poses (C, 4, 4) given as view_from_world: by twists on their left, then the rest."""
        first_own = 6 * len(poses)
        size = first_own + len(unknowns)
        hessian = np.zeros((size, size))
        gradient = np.zeros(size)
        in_prior = slice(first_own, first_own + _IN_PRIOR)
        error = unknowns[:_IN_PRIOR] - self._prior
        hessian[in_prior, in_prior] = self._prior_information
        gradient[in_prior] = self._prior_information @ error
        loss = float(error @ gradient[in_prior])

        world_from_views = np.linalg.inv(poses)
        for index, (link, whitening) in enumerate(zip(self._chain.links, self._whitenings, strict=True)):
            first, second = self._cameras[index : index + 2]
            own = np.append(np.arange(_SHARED), _SHARED + 3 * index + np.arange(6))
            residual, derivative = link_residual(
                link, self._chain.lever, world_from_views[first], world_from_views[second], unknowns[own]
            )
            derivative[:, :12] *= -1.0  # A twist on the left of the inverse is its opposite on the right.
            residual = whitening @ residual
            derivative = whitening @ derivative
            cost, weight = cauchy(float(residual @ residual) / _OUTLIER_WIDTH)
            columns = np.concatenate([6 * first + np.arange(6), 6 * second + np.arange(6), first_own + own])
            loss += _OUTLIER_WIDTH * cost
            hessian[np.ix_(columns, columns)] += weight * derivative.T @ derivative
            gradient[columns] += weight * derivative.T @ residual
        return loss, hessian, gradient
