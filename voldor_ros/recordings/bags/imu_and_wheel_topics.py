"""Which of a bag's topics are the IMU and the wheels. Where that is unclear, the run goes on without, and says so."""

import itertools
import logging
import re
from pathlib import Path, PurePosixPath

import numpy as np

from voldor_ros.errors import InputError
from voldor_ros.messages.readings.reading import imu_values, lacks_rates, twist_values
from voldor_ros.messages.roles import IMU_AND_WHEELS, Role, imu_and_wheel_roles
from voldor_ros.pipeline.output.motion import LOST_VARIANCE
from voldor_ros.recordings.bags.storage import Bag
from voldor_ros.recordings.interface import Options

_WHEELS = re.compile(r"wheel|encoder|diff_?drive|(drive|velocity|base|steering)_controller")
_TRUTH = re.compile(r"truth|true|(?<![a-z])(gt|ref)(?![a-z])|reference|mocap|vicon|optitrack|p3d|voldor")
_OTHER_ESTIMATES = re.compile(
    r"filter|fuse|ekf|ukf|amcl|slam|visual|lidar|laser|icp|gps|gnss|rtk|camera|zed|t265"
    r"|(?<![a-z])(map|vo|vio|lio|ins|local|global)(?![a-z])"
)
_HALVES = (Role.GYRO, Role.ACCEL)
_LOOKED_AT = 200  # Messages of a topic whose name does not say what it is.

logger = logging.getLogger(__name__)


def find_imu_and_wheels(path: Path, bag: Bag, image_topic: str, options: Options) -> dict[Role, str]:
    """The topic for each role that has one."""
    found = {}
    names_a_half = any(options.topics.get(role) for role in _HALVES)
    for role in imu_and_wheel_roles(options.config):
        if (role in _HALVES and Role.IMU in found) or (role is Role.IMU and names_a_half):
            continue
        fitting = sorted(topic for topic, kind in bag.kinds.items() if kind == IMU_AND_WHEELS[role].kind)
        if named := options.topics.get(role):
            candidates = [topic for topic in fitting if topic.lstrip("/") == named.lstrip("/")]
            if not candidates:
                raise InputError(
                    f"{path} has no {IMU_AND_WHEELS[role].kind} topic {named}: it has {', '.join(fitting) or 'none'}"
                )
        else:
            fitting = [topic for topic in fitting if bag.counts[topic] and not _TRUTH.search(topic.lower())]
            candidates = _nearest(
                _wheels(bag, fitting) if role is Role.WHEELS else _imus(bag, fitting, role), image_topic
            )
        if len(candidates) > 1:
            logger.warning("%s leaves a choice: pick one of %s with --%s-topic", path, ", ".join(candidates), role)
        elif candidates:
            found[role] = candidates[0]
    _name_the_unused(bag, found, imu_and_wheel_roles(options.config))
    return found


def _name_the_unused(bag: Bag, found: dict[Role, str], roles: list[Role]) -> None:
    """Odometry that may be the wheels' is not passed over in silence."""
    kind = IMU_AND_WHEELS[Role.WHEELS].kind
    others = [topic for topic in sorted(bag.kinds) if bag.kinds[topic] == kind and bag.counts[topic]]
    others = [topic for topic in others if not _TRUTH.search(topic.lower())]
    if others and Role.WHEELS in roles and Role.WHEELS not in found and not _wheels(bag, others):
        logger.info("%s does not look like wheel odometry: if it is, name it with --wheels-topic", ", ".join(others))


def _imus(bag: Bag, topics: list[str], role: Role) -> list[str]:
    """The topics that play this role. A filter republishes NAME_raw as NAME with the same rates, so raw wins."""
    fitting = [topic for topic in topics if _part_of_imu(bag, topic) is role]
    return [topic for topic in fitting if f"{topic}_raw" not in fitting]


def _part_of_imu(bag: Bag, topic: str) -> Role:
    """A topic's role, by its first messages. A gyroscope at rest may send zeros, so then its name decides."""
    messages = [entry.message for entry in itertools.islice(bag.messages([topic]), _LOOKED_AT) if entry.message]
    values = np.nan_to_num([imu_values(message) for message in messages]).reshape(-1, 6)
    if not values[:, 3:].any():
        return Role.GYRO
    if all(map(lacks_rates, messages)) or (not values[:, :3].any() and "acc" in topic.lower()):
        return Role.ACCEL
    return Role.IMU


def _wheels(bag: Bag, topics: list[str]) -> list[str]:
    named = [topic for topic in topics if _WHEELS.search(topic.lower())]
    return named or [topic for topic in topics if not _OTHER_ESTIMATES.search(topic.lower()) and _rolls(bag, topic)]


def _rolls(bag: Bag, topic: str) -> bool:
    """Whether a topic looks like wheels: no climbing, rolling or pitching, and no correlations with them."""
    messages = [entry.message for entry in itertools.islice(bag.messages([topic]), _LOOKED_AT) if entry.message]
    for message in messages:
        covariance = np.reshape(message.twist.covariance, (6, 6))
        if twist_values(message)[2:5].any() or np.triu(covariance, 1)[:, 2:5].any():
            return False
    return any(message.twist.covariance[0] < LOST_VARIANCE for message in messages)


def _nearest(topics: list[str], image_topic: str) -> list[str]:
    """The topics that share most of their namespace with the camera."""
    namespaces = set(PurePosixPath(image_topic).parents)
    shared = {topic: len(namespaces.intersection(PurePosixPath(topic).parents)) for topic in topics}
    return [topic for topic in topics if shared[topic] == max(shared.values())]
