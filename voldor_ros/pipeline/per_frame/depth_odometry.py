"""A depth camera's own measurement of a step, for where the image has too little texture."""

import numpy as np

from voldor_ros.estimator.estimator import Estimator
from voldor_ros.estimator.factors.point_to_plane import Surface, align
from voldor_ros.estimator.factors.relative_pose import UncertainPose
from voldor_ros.estimator.fusion import VisualPose
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.lie import invert, se3_log, twist_lengths
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.per_frame.step_noise import shared_errors
from voldor_ros.sensors.depth.rgbd import DepthImage

_DEPTH_TIMING = 0.005  # Seconds by which a depth image may be taken before or after its colour image.
_REACH = 0.02  # Scene depths plus radians, over which the alignment surely converges.


class DepthOdometry:
    """Aligns a depth camera's image with the last frame's. It does its work only when asked."""

    def __init__(self, camera: Camera) -> None:
        self._camera = camera
        self._last: Frame | None = None
        self._surfaces: dict[int, Surface] = {}

    def follow(self, frame: Frame) -> None:
        """This frame has got a pose."""
        self._last = frame
        self._surfaces = {number: surface for number, surface in self._surfaces.items() if number == frame.number}

    def step(self, frame: Frame, estimator: Estimator, vision: VisualPose | None) -> UncertainPose | None:
        """From the last frame that had a pose. Unless a sensor has measured the prediction, vision's is tried too."""
        last = self._last
        if last is None or last.number != estimator.state[0].number:
            return None
        older, newer = self._surface(last), self._surface(frame)
        guesses = [estimator.predicted]
        if vision and not estimator.propagated_by:
            shift, angle = twist_lengths(se3_log(invert(guesses[0]) @ vision.fit.mean))
            guesses += [vision.fit.mean] * bool(shift / estimator.scene_depth + angle > _REACH)
        step = older and newer and align(older, newer, invert(estimator.pose) @ guesses)
        if not step:
            return None
        twist = se3_log(step.mean)
        mistimed = twist * _DEPTH_TIMING / estimator.elapsed
        covariance = step.covariance + shared_errors(twist, estimator.scene_depth) + np.outer(mistimed, mistimed)
        return UncertainPose(step.mean, covariance)

    def _surface(self, frame: Frame) -> Surface | None:
        if isinstance(frame.sensor, DepthImage) and frame.number not in self._surfaces:
            self._surfaces[frame.number] = Surface(frame.sensor.dense, self._camera, frame.visible.working)
        return self._surfaces.get(frame.number)
