"""rclpy's objects for the nested dictionaries of `messages.outgoing`."""

import array
import importlib
from functools import cache
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile

from voldor_ros.messages.outgoing import Message

try:
    from tf2_msgs.msg import TFMessage
except ImportError:  # ROS from PyPI has no such package.
    TFMessage = None

LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def fill(target: Any, message: Message) -> Any:
    """The target, with the message's values."""
    for name, value in message.items():
        if isinstance(value, dict):
            fill(getattr(target, name), value)
            continue
        if isinstance(value, list):
            element_type = _element_type(target.get_fields_and_field_types()[name])
            value = [fill(element_type(), each) for each in value]
        elif isinstance(value, np.ndarray) and isinstance(getattr(target, name), array.array):
            value = array.array(value.dtype.char, value.tobytes())  # Any other type is checked element by element.
        setattr(target, name, value)
    return target


@cache
def _element_type(declared: str) -> Any:
    """The class of the messages in a field that is declared as `sequence<package/Name>`."""
    package, name = declared.removeprefix("sequence<").removesuffix(">").split("/")
    return message_type(package, name)


def message_type(package: str, name: str) -> Any:
    """The class of this name."""
    return getattr(importlib.import_module(f"{package}.msg"), name)
