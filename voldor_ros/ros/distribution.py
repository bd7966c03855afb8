"""What differs between the distributions of ROS 2."""

import os

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks

    IS_HUMBLE = False
except ImportError:
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks

    IS_HUMBLE = True

__all__ = ["IS_HUMBLE", "PublisherEventCallbacks", "SubscriptionEventCallbacks", "keep_to_this_machine"]


def keep_to_this_machine() -> None:
    """Keep discovery on the loopback, for the nodes that this process and its children start from now on."""
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.pop("ROS_STATIC_PEERS", None)
    if IS_HUMBLE:  # It knows only this. Later ones print a warning for it.
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
