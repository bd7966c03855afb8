"""The node: its callbacks only queue."""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from std_srvs.srv import Trigger

from voldor_ros.calibration.camchain import extra_cameras_in
from voldor_ros.calibration.formats.recognise import read_calibration
from voldor_ros.calibration.from_settings import warn_of_guess
from voldor_ros.calibration.imu_files import configured_imu
from voldor_ros.config import Mode
from voldor_ros.errors import SettingError
from voldor_ros.messages.assembler import Assembler
from voldor_ros.messages.roles import (
    IMU_AND_WHEELS,
    INFOS,
    INPUTS,
    Role,
    imu_and_wheel_roles,
    info_topic_beside,
    roles_in,
    without_transport,
)
from voldor_ros.odometry import Odometry
from voldor_ros.pipeline import warmup
from voldor_ros.pipeline.resources import Resources
from voldor_ros.ros.conversion import LATCHED, TFMessage
from voldor_ros.ros.grid_output import GridOutput
from voldor_ros.ros.log import RosLog
from voldor_ros.ros.map_service import MapService
from voldor_ros.ros.odometry_thread import OdometryThread
from voldor_ros.ros.outputs import Outputs
from voldor_ros.ros.parameters import declare_parameters
from voldor_ros.ros.pose_inputs import PoseInputs
from voldor_ros.ros.publishers import Output
from voldor_ros.ros.status import Count, Status
from voldor_ros.ros.subscriptions import Input

_RELEASE_PERIOD = 0.005  # Seconds by which an image may overstay its wait. This timer runs only while one waits.
_FOLLOW_PERIOD = 0.2  # Seconds between two looks at the publishers: at most so much of a new one's data is missed.
_REPORT_PERIOD = 1.0  # Seconds, as is usual for /diagnostics.
_TF_QUEUE = 100  # Messages, as tf's own listener has.

logger = logging.getLogger(__name__)


class VoldorNode(Node):
    """Images in; odometry and depth out."""

    def __init__(self) -> None:
        super().__init__("voldor", automatically_declare_parameters_from_overrides=True)
        package_logger = logging.getLogger("voldor_ros")
        self._log = RosLog(self.get_logger())
        package_logger.handlers = [self._log]
        package_logger.propagate = False
        package_logger.setLevel(logging.INFO)
        config = declare_parameters(self)
        self._config = config
        if config.calibration:  # A bad file should stop the start, and not each frame.
            read_calibration(Path(config.calibration).expanduser(), settings=config.camera)
        configured_imu(config)
        self._check_extra_cameras()
        warn_of_guess(config)
        logger.info(warmup.NOTICE)
        resources = Resources.load(config, background=True, meanwhile=partial(warmup.warm_up, Odometry, config))

        self._is_choosing = config.wanted_mode is Mode.AUTO
        self._is_running = False
        """Whether a frame has gone to the odometry."""
        mode = Mode.MONO if self._is_choosing else config.wanted_mode
        self._status = Status(config, resources.backend)
        topics = {role: self.resolve_topic_name(topic.name) for role, topic in (INPUTS | IMU_AND_WHEELS).items()}
        self._assembler = Assembler(config, mode, topics, is_live=True)
        self._outputs = Outputs(self, config, self._assembler.transforms, resources.corrections.loaded)
        self._odometry_thread = OdometryThread(
            config, resources, outputs=self._outputs, status=self._status, assembler=self._assembler
        )
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        for name, action in (("reset", self._reset), ("pause", self._pause), ("resume", self._resume)):
            self.create_service(Trigger, f"~/{name}", partial(self._serve, action))
        self._map_service = MapService(self, self._odometry_thread.save_map)
        self._pose_inputs = PoseInputs(self, config, self._odometry_thread)
        self._grid = None
        if config.grid.enabled:
            base_odometry = self._outputs.base_odometry
            self._grid = GridOutput(
                self, config.map_frame, resources.corrections, lambda: base_odometry.upright_from_map
            )
        if TFMessage is not None:
            self.create_subscription(TFMessage, "/tf_static", self._assembler.transforms.add, LATCHED)
            self.create_subscription(TFMessage, "/tf", self._outputs.tf.hear, _TF_QUEUE)
        self._imu_and_wheel_inputs = [
            Input(self, IMU_AND_WHEELS[role], config.input_qos, partial(self._receive_reading, role))
            for role in self._imu_and_wheel_roles()
        ]
        self._extra_images: dict[str, Input] = {}
        self._extra_infos: list[Input] = []
        for name in config.extra_images.split():
            self._subscribe_to_extra_camera(name)
        self._inputs = {
            role: Input(self, topic, config.input_qos, partial(self._receive, role))
            for role, topic in reversed(INPUTS.items())  # Whoever sees `image` subscribed may send the rest.
            if self._is_choosing or role in roles_in(mode)
        }
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # Silence must be noticed while simulated time stands still.
        self._release_timer = self.create_timer(_RELEASE_PERIOD, self._release, clock=steady)
        self.create_timer(_FOLLOW_PERIOD, self._follow, clock=steady)
        self.create_timer(_REPORT_PERIOD, self._report, clock=steady)
        flow = resources.backend.method.upper()
        topic = self._inputs[Role.IMAGE].topic
        logger.info("ready: %s mode, %s flow, waiting for images on %s", config.mode, flow, topic)

    def close(self) -> None:
        """Save the map first, and then end the threads. If the map cannot be saved, that is raised afterwards."""
        with contextlib.closing(self._odometry_thread), contextlib.closing(self._map_service):
            self._odometry_thread.stop()
            if self._grid:
                self._grid.close()

    def _imu_and_wheel_roles(self) -> list[Role]:
        roles = imu_and_wheel_roles(self._config)
        wheels = self.resolve_topic_name(IMU_AND_WHEELS[Role.WHEELS].name)
        if Role.WHEELS in roles and wheels == self.resolve_topic_name(Output.ODOM.value):
            logger.warning("%s is this node's own output, so it is not read as the wheels: remap odom too", wheels)
            roles.remove(Role.WHEELS)
        return roles

    def _check_extra_cameras(self) -> None:
        names = self._config.extra_images.split()
        first = without_transport(self.resolve_topic_name(INPUTS[Role.IMAGE].name))
        for name in names:
            if without_transport(self.resolve_topic_name(name)) == first:
                raise SettingError(f"{name} is named both as the first camera and in extra_images")
        if self._config.calibration:
            extra_cameras_in(Path(self._config.calibration).expanduser(), names)

    def _subscribe_to_extra_camera(self, name: str) -> None:
        qos = self._config.input_qos
        info = INPUTS[Role.INFO]._replace(name=info_topic_beside(name))
        self._extra_infos.append(Input(self, info, qos, partial(self._assembler.add_extra_info, name)))
        image = INPUTS[Role.IMAGE]._replace(name=name)
        self._extra_images[name] = Input(self, image, qos, partial(self._receive_extra_image, name))

    def _receive_extra_image(self, name: str, message: Any) -> None:
        if not self._status.is_paused:
            now = self.get_clock().now().nanoseconds
            self._assembler.add_extra_image(name, message, arrival=time.monotonic(), default_stamp=now)
            self._release()

    def _receive_reading(self, role: Role, message: Any) -> None:
        for reading in self._assembler.add_reading(role, message, default_stamp=self.get_clock().now().nanoseconds):
            if reading.role is Role.IMU:
                self._outputs.fast.add(reading)

    def _receive(self, role: Role, message: Any) -> None:
        if self._status.is_paused and role not in INFOS:
            return
        if role is Role.IMAGE:
            self._status.received()
        self._offer(role)
        self._assembler.add(role, message, arrival=time.monotonic(), default_stamp=self.get_clock().now().nanoseconds)
        self._release()

    def _offer(self, role: Role) -> None:
        if self._is_choosing:
            self._assembler.offer(role, self._is_running)

    def _release(self) -> None:
        assembler = self._assembler
        for capture in assembler.ready(time.monotonic()):
            # Until the second sensor has been heard once, poses would not be in the metres that the user expects.
            self._is_running |= assembler.partner is None or assembler.pairs > 0
            if self._is_running and not self._status.is_paused:
                self._log.frame = self._status.counts[Count.RECEIVED] - 1, capture.stamp
                self._odometry_thread.submit(capture)
        if math.isinf(assembler.deadline):
            self._release_timer.cancel()
        elif self._release_timer.is_canceled():
            self._release_timer.reset()

    def _follow(self) -> None:
        self._outputs.tf.add_static(self._assembler.sensor_frames.optical.added)
        for subscription in [*self._imu_and_wheel_inputs, *self._extra_infos, *self._extra_images.values()]:
            subscription.follow()
        for role, each in self._inputs.items():
            each.follow()
            self._assembler.topics[role] = each.topic
            if each.has_publisher and not each.hint and self._status.counts[Count.RECEIVED] == 0:
                self._offer(role)

    def _report(self) -> None:
        name = self.get_fully_qualified_name().removeprefix("/")
        problems = [*self._status.of_extra_cameras(self._extra_images, self._assembler), *self._outputs.problems()]
        status = self._status.report(f"{name}: odometry", self._inputs, self._assembler, problems)
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)
        if self._grid:
            self._grid.update()

    def _serve(self, action: Callable[[], str], _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success = True
        response.message = action()
        logger.info("%s", response.message)
        return response

    def _reset(self) -> str:
        self._assembler.forget_waiting()
        self._odometry_thread.reset()
        return "reset: the map starts anew, the pose stays"

    def _pause(self) -> str:
        self._status.is_paused = True
        self._assembler.end_videos(arrival=time.monotonic())
        self._reset()
        return "paused: images are ignored"

    def _resume(self) -> str:
        self._status.is_paused = False
        return "resumed"
