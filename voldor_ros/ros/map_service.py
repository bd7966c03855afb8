"""The service `~/save_map`. It answers when the file is written, and the images go on meanwhile."""

import logging
import threading
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from voldor_ros.errors import one_line

_POLL_PERIOD = 0.1  # Seconds between two looks for a request.

logger = logging.getLogger(__name__)


class MapService:
    """`save` returns the answer's text, or raises.

    A thread of its own takes the requests. In the executor, a save would hold up every other callback, and Jazzy's
    events executor cannot await one.
    """

    def __init__(self, node: Node, save: Callable[[], str]) -> None:
        self._save = save
        self._service: Any = node.create_service(Trigger, "~/save_map", self._answer)
        node._services.remove(self._service)  # rclpy has no other way to keep it from the executor.
        self._is_closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="save_map", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Let a save that is under way finish."""
        self._is_closed.set()
        self._thread.join()
        self._service.destroy()

    def _run(self) -> None:
        while not self._is_closed.wait(_POLL_PERIOD):
            try:
                self._serve()
            except Exception:
                logger.exception("a message could not be handled")

    def _serve(self) -> None:
        with self._service.handle:
            request, header = self._service.handle.service_take_request(Trigger.Request)
        if header is not None:
            self._service.send_response(self._answer(request, Trigger.Response()), header)

    def _answer(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        try:
            response.message = self._save()
            response.success = True
        except Exception as error:  # The caller waits for an answer, whatever has happened.
            response.message = one_line(error)
            logger.error("%s", response.message)
        return response
