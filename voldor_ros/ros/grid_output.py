"""The topic `map`. The grid is composed on a thread of its own, whether or not images still come."""

import logging
import time
from collections.abc import Callable

import numpy as np
from nav_msgs.msg import OccupancyGrid
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from voldor_ros.errors import one_line
from voldor_ros.mapping.corrections import Corrections
from voldor_ros.mapping.grid.occupancy_grid import composed
from voldor_ros.messages import outgoing
from voldor_ros.ros.conversion import fill
from voldor_ros.runtime.threads import lower_priority
from voldor_ros.runtime.worker import Worker

_LATEST = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)  # As map_server offers it.
_PAUSE = 20.0  # Times as long as the last grid took, before the next is made. So a large one takes 5 % of a core.

logger = logging.getLogger(__name__)


class GridOutput:
    """Publishes the grid whenever it has changed. Only the executor's thread calls it."""

    def __init__(
        self, node: Node, frame: str, corrections: Corrections, upright_from_map: Callable[[], np.ndarray]
    ) -> None:
        self._node = node
        self._frame = frame
        self._corrections = corrections
        self._upright_from_map = upright_from_map
        self._publisher = node.create_publisher(OccupancyGrid, "map", _LATEST)
        self._worker: Worker[None] = Worker("map", True, lower_priority)
        self._published: object = None
        self._due = 0.0

    def update(self) -> None:
        """Call it about once a second."""
        self._worker.collect()
        upright_from_map = self._upright_from_map().copy()
        state = self._corrections.grid_version, upright_from_map.round(3).tobytes()
        if state != self._published and not self._worker.busy and time.monotonic() >= self._due:
            self._published = state
            self._worker.submit(self._publish, upright_from_map, self._node.get_clock().now().nanoseconds)

    def close(self) -> None:
        """End the thread."""
        self._worker.close()

    def _publish(self, upright_from_map: np.ndarray, stamp: int) -> None:
        start = time.thread_time()
        try:
            if submaps := self._corrections.submaps():
                message = outgoing.occupancy_grid(stamp, self._frame, composed(submaps, upright_from_map))
                self._publisher.publish(fill(OccupancyGrid(), message))
        except Exception as error:
            logger.warning("the grid is not published: %s", one_line(error))
        self._due = time.monotonic() + _PAUSE * (time.thread_time() - start)
