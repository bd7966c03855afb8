"""Subscriptions that follow their publishers: in reliability, in durability, and to a compressed transport."""

import math
import time
from collections.abc import Callable
from typing import Any

import sensor_msgs.msg
from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

_DEPTH = 5
_TRANSPORTS = ("", "/compressedDepth", "/compressed")


class Input:
    """One input topic. It starts reliable, for large images are mostly lost over best effort."""

    def __init__(self, node: Node, topic: str, kind: str, qos: str, callback: Callable[[Any], None]) -> None:
        self._node, self._kind, self._qos, self._callback = node, kind, qos, callback
        self._topic, self._given = node.resolve_topic_name(topic), topic
        self._subscription: Any = None
        self._plan: tuple[str, str, bool, bool] | None = None
        self.heard, self.has_publisher, self.hint = -math.inf, False, ""
        self.follow()

    @property
    def topic(self) -> str:
        """The full name of what is subscribed to."""
        return self._plan[0] if self._plan else self._topic

    def follow(self) -> None:
        """Look at the publishers, and subscribe anew if they call for it."""
        topic, publishers = self._topic, []
        for transport in _TRANSPORTS if self._kind == "Image" else ("",):
            publishers = self._node.get_publishers_info_by_topic(self._topic + transport, no_mangle=False)
            if publishers:
                topic += transport
                break
        self.has_publisher, self.hint = bool(publishers), "" if publishers else "nothing publishes it"
        if not publishers and self._plan:
            return
        kinds = {each.topic_type.rpartition("/")[2] for each in publishers} or {self._kind}
        kind = "CompressedImage" if self._kind == "Image" and kinds == {"CompressedImage"} else self._kind
        profiles = [each.qos_profile for each in publishers]
        offers_reliable = all(each.reliability != ReliabilityPolicy.BEST_EFFORT for each in profiles)
        is_reliable = offers_reliable if self._qos == "auto" else self._qos == "reliable"
        offers_latched = {each.durability for each in profiles} == {DurabilityPolicy.TRANSIENT_LOCAL}
        if kind not in kinds:
            self.hint = f"it carries {', '.join(sorted(kinds))}, not {kind}"
        elif is_reliable and not offers_reliable:
            self.hint = "its publisher is best-effort, but input_qos is reliable"
        is_latched = offers_latched and kind == "CameraInfo"
        plan = topic, kind, is_reliable or (is_latched and offers_reliable), is_latched
        if plan != self._plan:
            self._subscribe(*plan)
            self._plan = plan

    def _subscribe(self, topic: str, kind: str, is_reliable: bool, is_latched: bool) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
        profile = QoSProfile(
            depth=_DEPTH,
            reliability=ReliabilityPolicy.RELIABLE if is_reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if is_latched else DurabilityPolicy.VOLATILE,
        )
        name = self._given if topic == self._topic else topic  # A resolved name could be remapped a second time.
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)  # `follow` mends what they would warn of.
        message_type = getattr(sensor_msgs.msg, kind)
        self._subscription = self._node.create_subscription(
            message_type, name, self._hear, profile, event_callbacks=quiet
        )

    def _hear(self, message: Any) -> None:
        self.heard = time.monotonic()
        self._callback(message)
