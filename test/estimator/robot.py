"""A robot that drives the estimator, with simulated poses in place of vision."""

import numpy as np
from scipy.spatial.transform import Rotation

from test.sensors.simulated import BIAS, CAMERA_FROM_BASE, IMU, NOISE, imu_reading
from voldor_ros import Config
from voldor_ros.estimator.estimator import Estimator
from voldor_ros.estimator.factors.relative_pose import UncertainPose
from voldor_ros.estimator.fusion import VisualPose
from voldor_ros.estimator.inputs.inputs import Inputs
from voldor_ros.estimator.window import SlidingWindow
from voldor_ros.geometry.lie import invert, per_axis, rigid, scaled, se3_exp, se3_log
from voldor_ros.pipeline.keyframes.back_end import BackEnd
from voldor_ros.sensors.ground.alignment import GroundPlane

SIGMAS = per_axis(1e-3, 3e-4)
NO_ERROR = np.zeros((6, 6))
DEPTH = 3.0


class Robot:
    """Frames come at 10 Hz, and every third that vision sees is a keyframe."""

    def __init__(self, path, has_sensor=True, unit=1.0, lag=0, base=CAMERA_FROM_BASE, imu=IMU, settings=()):
        """`unit` is the metres in a monocular camera's first map unit. A keyframe's result comes `lag` frames late.

        `base` and `imu` are what the estimator is told.
        """
        self.path, self.has_sensor, self.unit, self.lag = path, has_sensor, unit, lag
        self.random = np.random.default_rng(0)
        self.inputs = Inputs(Config().update(dict(settings)))
        self.estimator = Estimator(self.inputs)
        self.back_end = BackEnd(SlidingWindow(self.estimator.reset(path(0.0)), path(0.0)), (), camera_height=1.5)
        self.estimator.scene_depth = DEPTH
        if base is not None:
            self.estimator.set_base(base)
        self.inputs.set_imu(imu)
        self.keyframe = None
        self.under_way = []
        self.fused = []
        self.drift = np.eye(3)
        self.weakness = 0.0

    def drive(self, seconds, wheels=None, imu=None, sees=lambda time: True, ground=None, bias=NO_ERROR[0], ahead=0.0):
        """`wheels` and `imu` get the time and a sound reading, and give what is sent. `bias` is of vision's steps.

        The readings come so many seconds `ahead` of the frames, as in a recording.
        """
        for number in range(len(self.fused), len(self.fused) + round(10 * seconds)):
            time = number / 10
            for tick in time + ahead + np.arange(-3, 2) / 50 if wheels else ():
                before, after = (self.path(tick + shift) @ CAMERA_FROM_BASE for shift in (-0.01, 0.01))
                twist = se3_log(invert(before) @ after) / 0.02 * self.random.normal(1, 0.02, 6) * (1, 0, 0, 0, 0, 1)
                self.inputs.add_wheels(tick, *wheels(tick, twist).reshape(2, 3))
            for tick in time + ahead + np.arange(-7, 3) / 100 if imu else ():
                reading = imu_reading(self.path, tick) + BIAS + self.random.normal(0, NOISE)
                if (sent := imu(tick, reading)) is not None:
                    self.inputs.add_imu(tick, *sent.reshape(2, 3))
            self.estimator.begin(number, time, None)
            self.adopt(number)
            vision = self.see(time, bias) if sees(time) and self.keyframe else None
            self.fused.append(self.estimator.update(vision, None) or self.estimator.extrapolate())
            if sees(time) and number % 3 == 0:
                self.add_keyframe(number, ground)
        return self

    def see(self, time, bias):
        true_pose, pose = self.keyframe
        step = scaled(invert(true_pose) @ self.path(time), 1 / self.unit)
        seen = pose @ step @ se3_exp(self.random.normal(0, SIGMAS) + bias * np.linalg.norm(step[:3, 3]))
        fit = UncertainPose(seen, np.diag(SIGMAS**2))
        return VisualPose(fit, NO_ERROR, NO_ERROR, is_sound=True, weakness=self.weakness, has_position=True)

    def add_keyframe(self, number, ground):
        is_first = self.keyframe is None
        self.estimator.keyframe_chosen()
        measured = self.estimator.window_input(ends_at_keyframe=True)
        self.back_end.add_links(measured, DEPTH)
        if is_first:
            self.back_end.begin_map()
        self.back_end.make_room(has_depth=True)
        height = ground and ground(number / 10) / self.unit
        optimized = self.back_end.optimize(
            has_sensor=self.has_sensor,
            had_depth=number > 3,
            has_depth=self.has_sensor or not is_first,
            measured=measured,
            find_ground=ground and (lambda: [GroundPlane(np.array([0, 1 / height, 0]), clarity=0.9, sigma=0.03)]),
        )
        self.under_way = [number, self.estimator.pose, optimized]
        self.adopt(number + self.lag * is_first)

    def adopt(self, number):
        if self.under_way and number >= self.under_way[0] + self.lag:
            keyframe, tracked_at, self.optimized = self.under_way
            self.under_way = []
            self.estimator.restart(self.optimized.marginal, tracked_at, self.optimized.factor)
            self.inputs.set_scale(np.isfinite(self.optimized.scale_sigma), by_others=self.has_sensor)
            self.keyframe = (self.path(keyframe / 10), self.estimator.keyframe_pose)
            self.drift = self.optimized.marginal.drift @ self.drift
            self.unit /= self.optimized.factor

    def error(self):
        """Of the last pose, in the base's frame."""
        true_pose = self.path((len(self.fused) - 1) / 10)
        return se3_log(invert(CAMERA_FROM_BASE) @ invert(true_pose) @ self.estimator.pose @ CAMERA_FROM_BASE)

    def frames_without(self, source):
        return [number for number, each in enumerate(self.fused) if source in each.rejected]


def sound(_, reading):
    return reading


def ramp(time, start, seconds):
    """Rises smoothly from 0 to 1."""
    return 0.5 - 0.5 * np.cos(np.pi * np.clip((time - start) / seconds, 0, 1))


def on_base(x, z=0.0, pitch=0.0):
    base = rigid(Rotation.from_euler("y", pitch).as_matrix(), (x, 0, z))
    return CAMERA_FROM_BASE @ base @ invert(CAMERA_FROM_BASE)


def straight(time):
    return on_base(0.5 * time + 0.1 * np.sin(1.5 * time))
