"""The state at each frame: from the window's newest node on, a window of two nodes, which is a Kalman filter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from voldor_ros.estimator.calibration.priors import calibration_priors, first_values
from voldor_ros.estimator.factors.factor import Factor
from voldor_ros.estimator.factors.priors import Prior
from voldor_ros.estimator.factors.relative_pose import EXACT, AbsolutePose, RelativePose, UncertainPose
from voldor_ros.estimator.link import Link, Source
from voldor_ros.estimator.marginalization import MarginalizationPrior, marginalize
from voldor_ros.estimator.normal_equations import NormalEquations
from voldor_ros.estimator.state import Key, Node, Values, pose_key, tilt_key, velocity_key
from voldor_ros.estimator.window import Marginal
from voldor_ros.geometry.lie import orthonormal
from voldor_ros.sensors.imu.model import ImuModel

_UNMEASURED = 1e2 * np.eye(6)  # The covariance of a step of which nothing is known.


class FrameFilter:
    """The filter's state: the last frame's node, and a prior on its variables and the shared ones."""

    def __init__(self, first: Node, world_from_body: np.ndarray) -> None:
        self.node = first
        self.values = first_values(first, world_from_body)
        self.prior = MarginalizationPrior.empty()
        origin = Prior.with_covariance(pose_key(first.number), world_from_body, EXACT)
        self._initialize([origin, *calibration_priors(self.values, holds_scale=True)])

    @property
    def pose(self) -> np.ndarray:
        """world_from_body."""
        return self.values[pose_key(self.node.number)]

    def extended(self, node: Node, step: np.ndarray) -> Values:
        """The values, with a guess at those of a next node that lies a step (4, 4) further on."""
        carried = {key(node.number): self.values[key(self.node.number)] for key in (velocity_key, tilt_key)}
        return self.values | carried | {pose_key(node.number): self.pose @ step}

    def advance(
        self, node: Node, equations: NormalEquations, values: Values, process_noise: Mapping[Key, np.ndarray]
    ) -> None:
        """Go on to a node. The equations are of the prior and of that node's measurements, and `values` solve them."""
        self.node = node
        self.values = {key: value for key, value in values.items() if key.node in (None, node.number)}
        self.values[pose_key(node.number)] = orthonormal(self.pose)
        prior = marginalize(equations, leaving=[key for key in equations.keys if key not in self.values])
        self.prior = prior.at_minimum(self.values).with_process_noise(process_noise)

    def finish(self, link: Link) -> Link:
        """Start the variables that the link initializes. Returns it with the present values."""
        self._initialize(link.initialized)
        return replace(link, values=self.values)

    def restart(self, marginal: Marginal) -> None:
        """Go back to the window's newest node."""
        self.node, self.prior, self.values, _ = marginal

    def replay(self, link: Link, step: np.ndarray, keyframe: np.ndarray, imu: ImuModel | None) -> Link:
        """After `restart`, go over a link again whose measurements have passed the gate.

        `step` is its motion as it was first estimated, and `keyframe` the pose beside which vision tracked.
        """
        values = self.extended(link.second, step)
        factors: dict[Source, Factor] = {**link.factors(values, imu)}
        if link.tracked and Source.VISION in factors:
            mean, covariance = link.tracked.keyframe_from_body
            factors[Source.VISION] = AbsolutePose(link.second.number, UncertainPose(keyframe @ mean, covariance))
        guess = RelativePose(link.first.number, link.second.number, UncertainPose(step, _UNMEASURED))
        equations = NormalEquations([self.prior, guess, *factors.values()], values)
        self.advance(link.second, equations, equations.step(damping=0.0), link.process_noise(imu))
        return self.finish(link)

    def _initialize(self, priors: Sequence[Prior]) -> None:
        if priors:
            started = {prior.keys[0]: prior.value for prior in priors}
            rest = marginalize(NormalEquations([self.prior], self.values), leaving=started)
            self.values = self.values | started
            self.prior = marginalize(NormalEquations([rest, *priors], self.values), leaving=())
