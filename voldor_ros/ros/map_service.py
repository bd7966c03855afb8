"""The service `~/save_map`. It answers when the file is written, and the images go on meanwhile."""

import logging
import threading
import time
from collections.abc import Callable

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import HistoryPolicy, QoSProfile
from std_srvs.srv import Trigger

from voldor_ros.errors import one_line

_STOP_PERIOD = 0.1  # Seconds between two looks at whether the node ends.
_LAST_CALLS = 2.0  # Seconds for which waiting requests are then still taken, if a client keeps on sending.
_EVERY_REQUEST = QoSProfile(history=HistoryPolicy.KEEP_ALL)  # The default drops all but the last ten that wait.

logger = logging.getLogger(__name__)


class MapService:
    """Serves `~/save_map`. `save` returns the answer's text, or raises.

    In the node's executor, a save would hold up every other callback, and Jazzy's events executor cannot await one. An
    executor serves whole nodes, so the service belongs to a hidden node with an executor and a thread of its own.
    """

    def __init__(self, node: Node, save: Callable[[], str]) -> None:
        self._save = save
        self._node = Node(
            f"_{node.get_name()}_save_map",
            namespace=node.get_namespace(),
            use_global_arguments=False,
            enable_rosout=False,
            start_parameter_services=False,
        )
        name = node.resolve_service_name("~/save_map")
        self._node.create_service(Trigger, name, self._answer, qos_profile=_EVERY_REQUEST)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self._node)
        self._answered = 0
        self._is_closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="save_map", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Answer the requests that wait, and take no more."""
        self._is_closed.set()
        self._thread.join()
        self._executor.shutdown()
        self._node.destroy_node()

    def _run(self) -> None:
        while not self._is_closed.is_set():
            self._serve()
        deadline = time.monotonic() + _LAST_CALLS
        while self._serve() and time.monotonic() < deadline:
            pass

    def _serve(self) -> bool:
        """Wait a moment for a request, and answer it. Returns whether there was one."""
        before = self._answered
        try:
            self._executor.spin_once(timeout_sec=_STOP_PERIOD)
        except Exception:
            logger.exception("a message could not be handled")
        return self._answered > before

    def _answer(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._answered += 1
        try:
            response.message = self._save()
            response.success = True
        except Exception as error:  # The caller waits for an answer, whatever has happened.
            response.message = one_line(error)
            logger.error("%s", response.message)
        return response
