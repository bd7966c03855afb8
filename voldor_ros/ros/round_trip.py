"""The real node in a process of its own, fed and heard over DDS on this machine alone."""

import contextlib
import functools
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from voldor_ros.errors import VoldorError
from voldor_ros.ros.distribution import keep_to_this_machine
from voldor_ros.ros.player import ros_node

_FIRST_DOMAIN = 30  # Robots mostly use the lowest ones.
_DOMAINS = 70  # Up to there, their ports lie under those that Linux hands out.
_PORT_BASE = 7400  # By the RTPS standard, a domain's ports begin at this plus the gain times its number.
_DOMAIN_GAIN = 250
_GRACE = 20  # Seconds for the node to end after Ctrl-C, even on an overloaded machine.


def private_domain(index: int = 0) -> int:
    """A domain that no robot is likely to use, and that no other process has got here; another for each index.

    Also keeps discovery on the loopback.
    """
    keep_to_this_machine()
    return _claim_domain(index)[0]


@functools.cache
def _claim_domain(index: int) -> tuple[int, socket.socket]:
    """A domain, and the socket that holds it until this process ends: its first port on TCP, which DDS leaves free."""
    for offset in range(_DOMAINS):
        # Starting at the process's number avoids the domain of one that has just ended, whose node may live on.
        domain = _FIRST_DOMAIN + (os.getpid() + index + offset) % _DOMAINS
        claim = socket.socket()
        try:
            claim.bind(("127.0.0.1", _PORT_BASE + _DOMAIN_GAIN * domain))
        except OSError:
            claim.close()
        else:
            return domain, claim
    raise VoldorError(f"no ROS domain is free: other processes hold all {_DOMAINS} from {_FIRST_DOMAIN} on")


@contextlib.contextmanager
def node_process(
    settings: Mapping[str, Any], domain: int, arguments: Sequence[str] = (), log: IO[Any] | None = None
) -> Iterator[subprocess.Popen[bytes]]:
    """Start the node, and end it with Ctrl-C when the context closes."""
    parameters = []
    for name, value in settings.items():
        parameters += ["-p", f"{name}:={json.dumps(value)}"]
    command = [sys.executable, "-m", "voldor_ros.ros.main", "--ros-args", *parameters, *arguments]
    process = subprocess.Popen(command, env=os.environ | {"ROS_DOMAIN_ID": str(domain)}, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(_GRACE)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


class Listener:
    """Keeps the messages that a spinning node hears, and when."""

    def __init__(self, node: Node, kept: int | None = None) -> None:
        self.node = node
        self.messages: dict[str, deque[Any]] = defaultdict(lambda: deque(maxlen=kept))
        self.arrivals: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=kept))

    def listen(self, topic: str, kind: type) -> Any:
        """Subscribe reliably. Returns the subscription."""

        def hear(message: Any) -> None:
            self.arrivals[topic].append(time.monotonic())
            self.messages[topic].append(message)

        return self.node.create_subscription(kind, topic, hear, 100)


@contextlib.contextmanager
def listener(domain: int, arguments: Sequence[str] = (), kept: int | None = None) -> Iterator[Listener]:
    """A node that spins in a thread."""
    with ros_node("voldor_listener", arguments, domain) as node:
        executor = SingleThreadedExecutor(context=node.context)
        stop = threading.Event()
        executor.add_node(node)

        def spin() -> None:
            while not stop.is_set():
                executor.spin_once(timeout_sec=0.1)

        thread = threading.Thread(target=spin, daemon=True)
        thread.start()
        try:
            yield Listener(node, kept)
        finally:
            stop.set()
            thread.join()
            executor.shutdown()
