"""A bag as a recording."""

import itertools
import logging
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from voldor_ros.errors import CalibrationError, FrameError
from voldor_ros.messages.assembler import Assembler
from voldor_ros.messages.capture import Capture, Shot
from voldor_ros.messages.readings import LOOKAHEAD
from voldor_ros.messages.roles import AIDS, INFOS, PARTNERS, Role
from voldor_ros.messages.transforms import Link, StaticTransforms
from voldor_ros.recordings import files
from voldor_ros.recordings.bags.aid_topics import find_aids
from voldor_ros.recordings.bags.storage import SUFFIXES, Bag
from voldor_ros.recordings.bags.topics import IMAGE_KINDS, Topics
from voldor_ros.recordings.interface import Options, Recording

_EARLY_TRANSFORMS = 100  # Messages that are read of /tf, where ROS 1 often has its static transforms, repeated.
_MAX_HELD = 30  # Frames, which bounds the memory whatever the bag's times are.

logger = logging.getLogger(__name__)


def read(path: Path, options: Options) -> Recording | None:
    """Finds the topics, the calibration and the static transforms. None if the path names no bag."""
    if not files.named_files(path, SUFFIXES):
        return None
    bag = Bag(path)
    depths = [topic for topic, kind in bag.kinds.items() if kind in IMAGE_KINDS and _is_depth(bag, topic)]
    mode, topics = Topics(path, bag.kinds, depths, options).choose()
    image_topic = topics[Role.IMAGE]
    topics |= find_aids(path, bag, image_topic, options)
    config = options.config
    if not config.calibration and Role.INFO not in topics:
        beside = (path if path.is_dir() else path.parent) / "camera.yaml"
        if not beside.is_file():
            raise CalibrationError(f"{path} has no camera_info for {image_topic}: name a file with --calibration")
        config = replace(config, calibration=str(beside))
    logger.info("reading %s", ", ".join(f"{topic} as {role}" for role, topic in topics.items()))
    assembler = Assembler(config, mode, image_topic, is_live=False)
    _read_first_infos(bag, topics, assembler)
    links = _read_transforms(bag, assembler)
    return Recording("bag", mode, bag.counts[image_topic], _captures(bag, topics, assembler), links=links)


def _is_depth(bag: Bag, topic: str) -> bool:
    first = next(bag.messages([topic]), None)
    message = first.message if first else None
    encoding = (getattr(message, "encoding", "") or getattr(message, "format", "")).lower()
    if encoding.startswith(("16uc1", "32fc1")) or "depth" in encoding:
        return True
    is_named_depth = "depth" in topic.lower().replace("depth_cam", "")
    return is_named_depth and encoding[:4] in ("mono", "png")


def _read_first_infos(bag: Bag, topics: dict[Role, str], assembler: Assembler) -> None:
    """They may have been recorded after the first images."""
    for role in INFOS:
        first = next(bag.messages([topics[role]]), None) if role in topics else None
        if first and first.message is not None:
            assembler.add(role, first.message, arrival=0.0, default_stamp=first.time)


def _read_transforms(bag: Bag, assembler: Assembler) -> tuple[Link, ...]:
    """Give the assembler all that may be static. Returns those that surely are."""
    surely_static = StaticTransforms()
    for topic in sorted(topic for topic, kind in bag.kinds.items() if kind.lower() == "tfmessage"):
        is_static = "static" in topic
        for entry in itertools.islice(bag.messages([topic]), bag.counts[topic] if is_static else _EARLY_TRANSFORMS):
            if entry.message is None:
                continue
            assembler.transforms.add(entry.message)
            if is_static:
                surely_static.add(entry.message)
    return surely_static.links()


def _damaged() -> Shot:
    raise FrameError("an image message in the bag is damaged")


def _captures(bag: Bag, topics: dict[Role, str], assembler: Assembler) -> Iterator[Capture]:
    """A frame is held back until the readings that lie a little after it have come."""
    role_of = {topic: role for role, topic in topics.items()}
    lookahead = LOOKAHEAD / 1e9 if topics.keys() & AIDS.keys() else -math.inf
    held: deque[Capture] = deque()
    for topic, time, message in bag.messages(role_of):
        role = role_of[topic]
        if message is None:
            if role is Role.IMAGE:
                held += [*assembler.ready(math.inf), Capture(time, _damaged, time / 1e9)]
        elif role in AIDS:
            assembler.add_reading(role, message, default_stamp=time)
        else:
            assembler.add(role, message, arrival=time / 1e9, default_stamp=time)
            held += assembler.ready(time / 1e9)
        while held and (time / 1e9 - held[0].arrival >= lookahead or len(held) > _MAX_HELD):
            yield held.popleft()._replace(readings=assembler.take_readings())
    for capture in [*held, *assembler.ready(math.inf)]:
        yield capture._replace(readings=assembler.take_readings())
    if assembler.mode in PARTNERS and not assembler.pairs:
        offset = assembler.synchroniser.offset
        found = "" if offset is None else f", whose stamps are {offset * 1e3:+.0f} ms off: raise max_offset"
        logger.warning("no image paired with %s%s", topics[PARTNERS[assembler.mode]], found)
