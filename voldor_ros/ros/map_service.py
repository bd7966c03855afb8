"""The service `~/save_map`. It answers when the file is written, and the images go on meanwhile."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from voldor_ros.errors import one_line

logger = logging.getLogger(__name__)


class MapService:
    """`save` returns the answer's text, or raises."""

    def __init__(self, node: Node, save: Callable[[], str]) -> None:
        self._node = node
        self._save = save
        self._pool = ThreadPoolExecutor(1, "save_map")
        # In the node's own group, every other callback would wait for the answer.
        node.create_service(Trigger, "~/save_map", self._serve, callback_group=ReentrantCallbackGroup())

    def close(self) -> None:
        """Let a save that is under way finish."""
        self._pool.shutdown(cancel_futures=True)

    async def _serve(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        done: Future = Future(executor=self._node.executor)
        self._pool.submit(self._answer, response, done)
        await done
        return response

    def _answer(self, response: Trigger.Response, done: Future) -> None:
        try:
            response.message = self._save()
            response.success = True
        except Exception as error:  # The caller waits for an answer, whatever has happened.
            response.message = one_line(error)
            logger.error("%s", response.message)
        done.set_result(True)
