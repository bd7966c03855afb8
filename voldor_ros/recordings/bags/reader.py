"""A bag as a recording."""

import itertools
import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from voldor_ros.errors import CalibrationError, FrameError
from voldor_ros.messages.assembler import PARTNERS, Assembler
from voldor_ros.messages.transforms import StaticTransforms
from voldor_ros.recordings.bags.storage import Bag
from voldor_ros.recordings.bags.topics import IMAGE_KINDS, Topics
from voldor_ros.recordings.interface import Capture, Options, Recording, Shot

_EARLY_TRANSFORMS = 100  # ROS 1 often has its static transforms on /tf, repeated.

logger = logging.getLogger(__name__)


def open_bag(path: Path, options: Options) -> Recording:
    """Finds the topics, the calibration and the static transforms."""
    bag = Bag(path)
    depths = [topic for topic, kind in bag.kinds.items() if kind in IMAGE_KINDS and _is_depth(bag, topic)]
    mode, roles = Topics(path, bag.kinds, depths, options).choose()
    config, beside = options.config, (path if path.is_dir() else path.parent) / "camera.yaml"
    if not config.calibration and "info" not in roles:
        if not beside.is_file():
            raise CalibrationError(f"{path} has no camera_info for {roles['image']}: name a file with --calibration")
        config = replace(config, calibration=str(beside))
    logger.info("reading %s", ", ".join(f"{topic} as {role}" for role, topic in roles.items()))
    assembler = Assembler(config, mode, roles["image"], is_live=False)
    early: list[tuple[str, str, int]] = [(role, roles[role], 1) for role in ("info", "right_info") if role in roles]
    trees = sorted(topic for topic, kind in bag.kinds.items() if kind.lower() == "tfmessage")
    early += [("tf", topic, bag.counts[topic] if "static" in topic else _EARLY_TRANSFORMS) for topic in trees]
    static = StaticTransforms()
    for role, topic, count in early:
        for _, time, message in itertools.islice(bag.messages([topic]), count):
            if message is not None:
                assembler.add(role, message, 0.0, time)
                if role == "tf" and "static" in topic:
                    static.add(message)
    return Recording("bag", mode, bag.counts[roles["image"]], _captures(bag, roles, assembler), links=static.links())


def _is_depth(bag: Bag, topic: str) -> bool:
    message = next(bag.messages([topic]), (None, None, None))[2]
    encoding = (getattr(message, "encoding", "") or getattr(message, "format", "")).lower()
    is_named = "depth" in topic.lower().replace("depth_cam", "")
    return (
        encoding.startswith(("16uc1", "32fc1")) or "depth" in encoding or (is_named and encoding[:4] in ("mono", "png"))
    )


def _damaged() -> Shot:
    raise FrameError("an image message in the bag is damaged")


def _captures(bag: Bag, roles: dict[str, str], assembler: Assembler) -> Iterator[Capture]:
    role_of = {topic: role for role, topic in roles.items()}
    for topic, time, message in bag.messages(role_of):
        if message is not None:
            assembler.add(role_of[topic], message, time / 1e9, time)
            yield from assembler.ready(time / 1e9)
        elif role_of[topic] == "image":
            yield from assembler.ready(math.inf)
            yield Capture(time, _damaged)
    yield from assembler.ready(math.inf)
    if assembler.mode != "mono" and not assembler.pairs:
        offset = assembler.synchroniser.offset
        found = "" if offset is None else f", whose stamps are {offset * 1e3:+.0f} ms off: raise max_offset"
        logger.warning("no image paired with %s%s", roles[PARTNERS[assembler.mode]], found)
