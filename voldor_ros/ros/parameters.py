"""The settings as ROS parameters."""

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

from voldor_ros.config import RULES, Config

_ROS_OWN = ("use_sim_time", "qos_overrides.", "start_type_description_service")


def declare_parameters(node: Node) -> Config:
    """Check what the node was given, and declare every setting. They are read once, at the start.

    The node must have declared all that it was given, for rclpy would otherwise pass over a misspelt name in silence.
    """
    config = Config()
    for name, parameter in node.get_parameters_by_prefix("").items():
        if not name.startswith(_ROS_OWN):
            node.undeclare_parameter(name)
            if parameter.value is not None:
                config.set(name, parameter.value)
    for name, value in config.as_dict().items():
        rule = RULES[name]
        descriptor = ParameterDescriptor(description=rule.description, read_only=True)
        descriptor.additional_constraints = f"one of {', '.join(rule.choices)}" if rule.choices else ""
        if rule.limits:
            low, high = rule.limits
            if isinstance(value, int):
                descriptor.integer_range = [IntegerRange(from_value=low, to_value=high)]
            else:
                descriptor.floating_point_range = [FloatingPointRange(from_value=float(low), to_value=float(high))]
        node.declare_parameter(name, value, descriptor, ignore_override=True)
    return config
