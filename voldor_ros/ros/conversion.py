"""rclpy's objects for the nested dictionaries of `io.outgoing`."""

import array
import importlib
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
            package, kind = target.get_fields_and_field_types()[name].removeprefix("sequence<").rstrip(">").split("/")
            value = [fill(getattr(importlib.import_module(f"{package}.msg"), kind)(), each) for each in value]
        elif isinstance(value, np.ndarray) and isinstance(getattr(target, name), array.array):
            value = array.array(value.dtype.char, value.tobytes())  # Any other type is checked element by element.
        setattr(target, name, value)
    return target
