"""The node: its callbacks only queue."""

import logging
import math
import time
from functools import partial
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from std_srvs.srv import Trigger

from voldor_ros.calibration.formats import read_calibration
from voldor_ros.geometry.camera import Camera
from voldor_ros.messages.assembler import PARTNERS, Assembler
from voldor_ros.messages.sensors import INPUTS
from voldor_ros.messages.transforms import pose_from
from voldor_ros.odometry import Odometry
from voldor_ros.pipeline.warmup import warm_up
from voldor_ros.ros.conversion import LATCHED, TFMessage
from voldor_ros.ros.engine import Engine
from voldor_ros.ros.log import RosLog
from voldor_ros.ros.outputs import Outputs
from voldor_ros.ros.parameters import declare_parameters
from voldor_ros.ros.status import Status
from voldor_ros.ros.subscriptions import Input

_RELEASE_PERIOD, _FOLLOW_PERIOD, _REPORT_PERIOD = 0.005, 0.2, 1.0  # The first runs only while an image waits.
_NO_CAMERA_YET = Camera(64, 64, 64.0, 64.0, 32.0, 32.0)  # RAFT must be loaded before the first image tells the rig.

logger = logging.getLogger(__name__)


class VoldorNode(Node):
    """Images in; odometry and depth out."""

    def __init__(self) -> None:
        super().__init__("voldor")
        package_logger = logging.getLogger("voldor_ros")
        package_logger.handlers, package_logger.propagate = [RosLog(self.get_logger())], False
        package_logger.setLevel(logging.INFO)
        self._config = config = declare_parameters(self)
        if config.calibration:
            read_calibration(Path(config.calibration).expanduser())
        logger.info("preparing the kernels; the first start compiles them, which takes about a minute")
        odometry = Odometry(_NO_CAMERA_YET, config, background=True)
        warm_up(config)

        self._status = Status(config, odometry.flow_backend, odometry.flow_fallback)
        self._is_choosing = config.mode == "auto" and not config.lidar.register
        mode = "mono" if self._is_choosing else config.mode.replace("auto", "lidar")
        self._assembler = Assembler(config, mode, self.resolve_topic_name("image"), is_live=True)
        self._engine = Engine(odometry, config, Outputs(self, config), self._status, self._assembler.transforms)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        for name, action in (("reset", self._reset), ("pause", self._pause), ("resume", self._resume)):
            self.create_service(Trigger, f"~/{name}", partial(self._serve, action))
        self.create_subscription(PoseWithCovarianceStamped, "~/set_pose", self._set_pose, 1)
        if TFMessage is not None:
            self.create_subscription(TFMessage, "/tf_static", self._assembler.transforms.add, LATCHED)
        roles = {"image", "info", PARTNERS.get(mode), "right_info" if mode == "stereo" else None}
        self._inputs = {
            role: Input(self, topic, kind, config.input_qos, partial(self._receive, role))
            for role, (topic, kind) in reversed(INPUTS.items())  # Whoever sees `image` subscribed may send the rest.
            if self._is_choosing or role in roles
        }
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # Silence must be noticed while simulated time stands still.
        self._release_timer = self.create_timer(_RELEASE_PERIOD, self._release, clock=steady)
        self.create_timer(_FOLLOW_PERIOD, self._follow, clock=steady)
        self.create_timer(_REPORT_PERIOD, self._report, clock=steady)
        flow = odometry.flow_backend.upper()
        logger.info("ready: %s mode, %s flow, waiting for images on %s", config.mode, flow, self._inputs["image"].topic)

    def close(self) -> None:
        """End the threads."""
        self._engine.close()

    def _receive(self, role: str, message: Any) -> None:
        if self._status.is_paused and "info" not in role:
            return
        if role == "image":
            self._status.received()
        self._offer(role)
        self._assembler.add(role, message, time.monotonic(), self.get_clock().now().nanoseconds)
        self._release()

    def _offer(self, role: str) -> None:
        """In `auto`, turn to a second sensor that is richer than the present one."""
        for mode, partner in PARTNERS.items() if self._is_choosing else ():
            if mode == self._assembler.mode:
                return
            if partner == role:
                self._assembler.set_mode(mode)
                logger.info("%s is there: running in %s mode", self._inputs[role].topic, mode)
                return

    def _release(self) -> None:
        assembler = self._assembler
        for capture in assembler.ready(time.monotonic()):
            # Until the second sensor has been heard once, poses would not be in the metres that the user expects.
            if (assembler.mode == "mono" or assembler.pairs) and not self._status.is_paused:
                self._engine.submit(capture)
        if math.isinf(assembler.synchroniser.deadline):
            self._release_timer.cancel()
        elif self._release_timer.is_canceled():
            self._release_timer.reset()

    def _follow(self) -> None:
        for role, each in self._inputs.items():
            each.follow()
            if each.has_publisher and not each.hint and not self._status.counts["frames_received"]:
                self._offer(role)

    def _report(self) -> None:
        status = self._status.report(f"{self.get_fully_qualified_name()[1:]}: odometry", self._inputs, self._assembler)
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def _serve(self, action: Any, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success, response.message = True, action()
        logger.info("%s", response.message)
        return response

    def _reset(self) -> str:
        self._assembler.forget_waiting()
        self._engine.reset()
        return "reset: the map starts anew, the pose stays"

    def _pause(self) -> str:
        self._status.is_paused = True
        self._reset()
        return "paused: images are ignored"

    def _resume(self) -> str:
        self._status.is_paused = False
        return "resumed"

    def _set_pose(self, message: PoseWithCovarianceStamped) -> None:
        pose, frame = pose_from(message.pose.pose.position, message.pose.pose.orientation), message.header.frame_id
        if pose is None or frame not in ("", self._config.odom_frame, self._config.map_frame):
            logger.warning(
                "ignoring set_pose: it needs a finite pose, with a quaternion, in %s", self._config.odom_frame
            )
        else:
            self._engine.set_pose(pose)
            logger.info("the pose is set to %s", pose[:3, 3].round(3))
