"""The link from `map` to `odom`, above this node's own odometry or above the one that the base publishes."""

import numpy as np

from voldor_ros.config import Config
from voldor_ros.estimate import Estimate, TrackingState
from voldor_ros.geometry.lie import invert
from voldor_ros.messages import outgoing
from voldor_ros.messages.outgoing import Message
from voldor_ros.messages.tf.base_odometry import BaseOdometry
from voldor_ros.messages.tf.transforms import Link, Transforms

# Nanoseconds by which it is dated ahead, as AMCL's is. It then holds at the stamp of any wheel odometry or scan that
# comes before the next image has been answered.
LEAD = 500_000_000


class MapLink:
    """Makes one transform of each estimate."""

    def __init__(self, config: Config, transforms: Transforms) -> None:
        self._config = config
        self._transforms = transforms
        self._map_from_odom: np.ndarray | None = None
        self.problem = ""
        """Why the last estimate gave none, although its pose in `map` was known."""

    def message(self, base_odometry: BaseOdometry, estimate: Estimate, stamp: int) -> Message | None:
        """None if it is not known. While tracking is lost it stays as it was, and the base's odometry leads alone."""
        config = self._config
        if not base_odometry.has_map_pose(estimate):
            self._map_from_odom = None
            return None
        odom_from_base: np.ndarray | None = base_odometry.base_pose(estimate.pose)
        if not config.publish_tf:
            odom_from_base = self._transforms.find_at(config.odom_frame, config.base_frame, stamp)
        if odom_from_base is None:
            self.problem = (
                f"'{config.map_frame}' is not on tf, since nothing publishes the transform from '{config.odom_frame}' "
                f"to '{config.base_frame}': start the base's odometry, or set publish_tf to true"
            )
            return None
        self.problem = ""
        is_held = estimate.state == TrackingState.LOST and not (config.publish_tf or estimate.localised)
        if self._map_from_odom is None or not is_held:
            self._map_from_odom = base_odometry.map_base_pose(estimate.map_pose) @ invert(odom_from_base)
        has_other_scale = config.publish_tf and not estimate.metric  # The link then holds at its own instant only.
        link = Link(config.map_frame, config.odom_frame, self._map_from_odom)
        return outgoing.transforms(stamp if has_other_scale else stamp + LEAD, [link])
