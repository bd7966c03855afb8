"""Subscriptions that follow their publishers: in reliability, in durability, and to a compressed transport."""

import importlib.util
import logging
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from voldor_ros.config import InputQos
from voldor_ros.messages.decoding.video_stream import VIDEO_KINDS
from voldor_ros.messages.roles import Topic
from voldor_ros.ros.conversion import message_type
from voldor_ros.ros.distribution import SubscriptionEventCallbacks

_IMAGE_KINDS = ("CompressedImage", *VIDEO_KINDS)  # That may stand in for an Image.
_PACKET_QUEUE = 30  # Messages. A video's frames all go wrong after a lost packet, until the next key frame.

logger = logging.getLogger(__name__)


class _Options(NamedTuple):
    """How to subscribe."""

    topic: str
    kind: str
    is_reliable: bool
    is_latched: bool


class Input:
    """One input topic. It starts reliable, for large images are mostly lost over best effort."""

    def __init__(self, node: Node, topic: Topic, qos: str, callback: Callable[[Any], None]) -> None:
        self._node = node
        self._given = topic
        self._resolved_name = node.resolve_topic_name(topic.name)
        self._is_remapped_again = node.resolve_topic_name(self._resolved_name) != self._resolved_name
        self._qos = InputQos(qos)
        self._callback = callback
        self._subscription: Any = None
        self._options: _Options | None = None
        self.heard = -math.inf
        """When the last message came."""
        self.has_publisher = False
        self.hint = ""
        """Why nothing can come, if that is known."""
        self.follow()

    @property
    def topic(self) -> str:
        """The full name of what is subscribed to."""
        return self._options.topic if self._options else self._resolved_name

    def follow(self) -> None:
        """Look at the publishers, and subscribe anew if they call for it."""
        topic, publishers = self._find_publishers()
        self.has_publisher = bool(publishers)
        self.hint = "" if publishers else "nothing publishes it"
        if not publishers and self._options:
            return
        kind = self._given.kind
        offered_kinds = {each.topic_type.rpartition("/")[2] for each in publishers} or {kind}
        if kind == "Image" and len(offered_kinds) == 1 and offered_kinds <= set(_IMAGE_KINDS):
            (kind,) = offered_kinds
        if kind in VIDEO_KINDS and importlib.util.find_spec(VIDEO_KINDS[kind]) is None:
            self.hint = f"{topic} carries {kind}, whose package {VIDEO_KINDS[kind]} is not installed"
            return
        profiles = [each.qos_profile for each in publishers]
        offers_reliable = all(each.reliability != ReliabilityPolicy.BEST_EFFORT for each in profiles)
        if self._is_remapped_again:  # The publishers that were found are another topic's. Best effort hears any.
            offers_reliable = self._qos is InputQos.RELIABLE
        offers_latched = {each.durability for each in profiles} == {DurabilityPolicy.TRANSIENT_LOCAL}
        wants_reliable = offers_reliable if self._qos is InputQos.AUTO else self._qos is InputQos.RELIABLE
        if kind not in offered_kinds:
            self.hint = f"it carries {', '.join(sorted(offered_kinds))}, not {kind}"
        elif wants_reliable and not offers_reliable:
            self.hint = "its publisher is best-effort, but input_qos is reliable"
        is_latched = offers_latched and kind == "CameraInfo"
        is_reliable = wants_reliable or (is_latched and offers_reliable)  # A latched message comes no other way.
        options = _Options(topic, kind, is_reliable=is_reliable, is_latched=is_latched)
        if options != self._options:
            self._subscribe(options)

    def _find_publishers(self) -> tuple[str, list[Any]]:
        """The first of the topic's transports that has any, and its publishers."""
        for transport in self._given.transports:
            topic = self._resolved_name + transport
            if publishers := self._node.get_publishers_info_by_topic(topic, no_mangle=False):
                return topic, publishers
        return self._resolved_name, []

    def _subscribe(self, options: _Options) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
        profile = QoSProfile(
            depth=_PACKET_QUEUE if options.kind in _IMAGE_KINDS else self._given.depth,
            reliability=ReliabilityPolicy.RELIABLE if options.is_reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if options.is_latched else DurabilityPolicy.VOLATILE,
        )
        # A resolved name could be remapped a second time.
        name = self._given.name if options.topic == self._resolved_name else options.topic
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)  # `follow` mends what they would warn of.
        kind = message_type(VIDEO_KINDS.get(options.kind, self._given.package), options.kind)
        self._subscription = self._node.create_subscription(kind, name, self._hear, profile, event_callbacks=quiet)
        self._options = options

    def _hear(self, message: Any) -> None:
        self.heard = time.monotonic()
        try:
            self._callback(message)
        except Exception:
            logger.exception("a message could not be handled: %s held a %s", self.topic, type(message).__name__)
