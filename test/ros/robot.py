"""Plays the robot: sends a real node its inputs over DDS, and hears what it says."""

import time

from diagnostic_msgs.msg import DiagnosticArray
from std_srvs.srv import Trigger

from test.support import QUICK, stamp
from voldor_ros.messages.driver_messages import reading_message, sensor_messages
from voldor_ros.messages.tf.transforms import pose_from, stamp_of
from voldor_ros.ros import round_trip
from voldor_ros.ros.player import Player
from voldor_ros.ros.publishers import OUTPUTS

START_TIMEOUT = 300  # The first start compiles the kernels.
_ATTEMPTS = 3  # Of a service call. Fast DDS drops the answer if the node has not yet discovered the new client.
_ANSWER_TIMEOUT = 10


def until(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return result


def pose_of(odometry):
    return pose_from(odometry.pose.pose.position, odometry.pose.pose.orientation)


class Robot:
    def __init__(self, stack, log, settings, arguments=(), qos=10, expected_status=0):
        domain, self._log, self.expected_status = round_trip.private_domain(), log, expected_status
        file = stack.enter_context(open(log, "w"))  # noqa: SIM115
        self.process = stack.enter_context(round_trip.node_process(QUICK | settings, domain, arguments, file))
        self.heard = stack.enter_context(round_trip.listener(domain, ["--ros-args", *arguments]))
        self.node, self.player = self.heard.node, Player(self.heard.node, qos)
        if not expected_status:
            until(lambda: "ready:" in self.log or self.process.poll() is not None, START_TIMEOUT)
            self.odometry = self.listen("odom")
            self.diagnostics = self.listen("/diagnostics", DiagnosticArray)

    @property
    def log(self):
        return self._log.read_text()

    def listen(self, topic, kind=None):
        name = topic.replace("~", "voldor")
        subscription = self.heard.listen(name, kind or OUTPUTS[topic])
        until(lambda: self.node.count_publishers(subscription.topic_name))
        return self.heard.messages[name]

    def connect(self, sensor_frame, readings=()):
        self.player.advertise(sensor_frame, readings)
        until(self.player.is_heard)
        time.sleep(1.0)

    def send(self, sensor_frame, time, change=lambda role, message: message):
        for role, message in sensor_messages(sensor_frame, time):
            if (changed := change(role, message)) is not None:
                self.player.send(role, changed)

    def step(self, sensor_frames, first=0, **options):
        """Each frame once the last is answered, so that a slow machine changes nothing. Returns the last answer."""
        for index, sensor_frame in enumerate(sensor_frames, first):
            count = len(self.odometry)
            self.send(sensor_frame, stamp(index), **options)
            until(lambda: len(self.odometry) > count and stamp_of(self.odometry[-1]) == stamp(index))  # noqa: B023
            time.sleep(0.02)
        return self.odometry[-1]

    def send_readings(self, readings, sensor_frame, index):
        """Send the readings between this frame and the next."""
        for reading in readings:
            if stamp(index) < reading.stamp <= stamp(index + 1):
                self.player.send(reading.role, reading_message(reading, sensor_frame))
                time.sleep(0.003)

    def insist(self, sensor_frames, text, **options):
        """Send frames until the log says this."""
        for index in range(300):
            self.send(sensor_frames[index % len(sensor_frames)], stamp(index), **options)
            time.sleep(0.1)
            if text in self.log:
                return
        raise AssertionError(f"the node never said {text!r}")

    def status(self):
        """From a report that was made after this call began."""
        count = len(self.diagnostics)
        until(lambda: len(self.diagnostics) > count + 1)
        status = self.diagnostics[-1].status[0]
        return {pair.key: pair.value for pair in status.values} | {"message": status.message, "level": status.level}

    def call(self, service, kind=Trigger, **request):
        client = self.node.create_client(kind, f"voldor/{service}")
        assert client.wait_for_service(30)
        for _ in range(_ATTEMPTS):
            future = client.call_async(kind.Request(**request))
            deadline = time.monotonic() + _ANSWER_TIMEOUT
            while not future.done() and time.monotonic() < deadline:
                time.sleep(0.005)
            if future.done():
                return future.result()
        raise AssertionError(f"{service} does not answer")
