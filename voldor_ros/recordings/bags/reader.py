"""A bag as a recording."""

import itertools
import logging
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from voldor_ros.calibration.checks import Size
from voldor_ros.calibration.from_settings import WITHOUT_CALIBRATION, has_own_rig
from voldor_ros.config import Config, Mode
from voldor_ros.errors import CalibrationError, FrameError
from voldor_ros.messages.assembler import Assembler
from voldor_ros.messages.capture import Capture, SensorFrame
from voldor_ros.messages.decoding.images import declared_size
from voldor_ros.messages.decoding.video_stream import VideoStream, description_of, is_video
from voldor_ros.messages.readings.reading import LOOKAHEAD
from voldor_ros.messages.roles import IMU_AND_WHEELS, INFOS, Role
from voldor_ros.messages.tf.transforms import Transforms
from voldor_ros.recordings import files
from voldor_ros.recordings.bags.imu_and_wheel_topics import find_imu_and_wheels
from voldor_ros.recordings.bags.storage import SUFFIXES, Bag
from voldor_ros.recordings.bags.topics import IMAGE_KINDS, Topics
from voldor_ros.recordings.interface import Options, Recording

_EARLY_TRANSFORMS = 100  # Messages that are read of /tf before the first image, so that it finds its links.
_FIRST_TRIES = 300  # Messages in which the image size is sought. A video has none until its first key frame.
_MAX_HELD = 30  # Frames, which bounds the memory whatever the bag's times are.

logger = logging.getLogger(__name__)


def read(path: Path, options: Options) -> Recording | None:
    """Finds the topics, the calibration and the transforms. None if the path names no bag."""
    if not files.named_files(path, SUFFIXES):
        return None
    bag = Bag(path)
    depths = [topic for topic, kind in bag.kinds.items() if kind in IMAGE_KINDS and _is_depth(bag, topic)]
    choice = Topics(path, bag.kinds, depths, options)
    topics = choice.camera()
    image_topic = topics[Role.IMAGE]
    config = replace(_with_calibration(path, options.config, topics), extra_images=" ".join(choice.extra_images))
    assembler = Assembler(config, Mode.MONO, topics, is_live=False)
    if config.calibration:
        assembler.detect_stereo_image(_first_size(bag, image_topic))
    mode, further_topics = choice.second_sensor(topics, assembler.is_stereo_image)
    topics |= further_topics | find_imu_and_wheels(path, bag, image_topic, options)
    assembler.topics.update(topics)
    assembler.set_mode(mode)
    logger.info("reading %s", ", ".join(f"{topic} as {role}" for role, topic in topics.items()))
    choice.tell_of_unused_cameras(topics.values())
    _read_first_infos(bag, topics, assembler)
    moving = _read_transforms(bag, assembler.transforms)
    for topic in choice.extra_images:
        _check_extra_camera(bag, topic, choice.extra_info(topic), image_topic, assembler)
    role_of = {topic: role for role, topic in topics.items()} | dict.fromkeys(moving, Role.MOVING_TF)
    links = assembler.transforms.static_links()
    return Recording("bag", mode, bag.counts[image_topic], _captures(bag, role_of, assembler), links=links)


def _with_calibration(path: Path, config: Config, topics: dict[Role, str]) -> Config:
    """The settings with a calibration file from beside the bag, if it has no camera_info."""
    if has_own_rig(config) or Role.INFO in topics:
        return config
    folder = path if path.is_dir() else path.parent
    beside = files.first_existing([folder / "camera.yaml", folder / "left.yaml"])
    if beside is None:
        raise CalibrationError(
            f"{path} has no camera_info for {topics[Role.IMAGE]}: name a file with --calibration. {WITHOUT_CALIBRATION}"
        )
    return replace(config, calibration=str(beside))


def _is_depth(bag: Bag, topic: str) -> bool:
    first = next(bag.messages([topic]), None)
    if first is None or first.message is None or not len(first.message.data):
        return False
    encoding = description_of(first.message).lower()
    if encoding.startswith(("rgb", "bgr", "mono8", "bayer", "yuv")):
        return False
    if encoding.startswith(("16uc1", "32fc1")) or "depth" in encoding:
        return True
    is_named_depth = "depth" in topic.lower().replace("depth_cam", "")
    return is_named_depth and encoding[:4] in ("mono", "png")


def _first_size(bag: Bag, topic: str) -> Size | None:
    video = VideoStream()
    for _, _, message in itertools.islice(bag.messages([topic]), _FIRST_TRIES):
        if message is None:
            continue
        for image in video.add(message) if is_video(message) else [message]:
            if size := declared_size(image):
                return size
    return None


def _read_first_infos(bag: Bag, topics: dict[Role, str], assembler: Assembler) -> None:
    """Take in each camera's first camera_info, which may have been recorded after the first images."""
    for role in INFOS:
        first = next(bag.messages([topics[role]]), None) if role in topics else None
        if first and first.message is not None:
            assembler.add(role, first.message, arrival=0.0, default_stamp=first.time)


def _check_extra_camera(bag: Bag, topic: str, info_topic: str | None, image_topic: str, assembler: Assembler) -> None:
    """Take in its first camera_info. Without its calibration, the run would not be the one that was asked for."""
    first_info = next(bag.messages([info_topic]), None) if info_topic else None
    if first_info and first_info.message is not None:
        assembler.add_extra_info(topic, first_info.message)
    builder = assembler.sensor_frames
    first_info_frame = builder.rigs.infos[Role.INFO].frame if Role.INFO in builder.rigs.infos else ""
    first_frame = builder.optical.of(_first_frame(bag, image_topic) or first_info_frame)
    try:
        builder.extra_cameras.find(topic, first_frame, frame=_first_frame(bag, topic))
    except CalibrationError as error:
        raise CalibrationError(f"{topic} cannot be an extra camera: {error}") from error
    logger.info("reading %s as an extra camera", topic)


def _first_frame(bag: Bag, topic: str) -> str:
    first = next(bag.messages([topic]), None)
    return str(getattr(first.message, "header", first.message).frame_id) if first and first.message is not None else ""


def _read_transforms(bag: Bag, transforms: Transforms) -> list[str]:
    """Take in the static transforms, and the first of the moving ones. Returns the latter's topics."""
    topics = sorted(topic for topic, kind in bag.kinds.items() if kind.lower() == "tfmessage")
    for topic in topics:
        is_static = "static" in topic
        for entry in itertools.islice(bag.messages([topic]), bag.counts[topic] if is_static else _EARLY_TRANSFORMS):
            if entry.message is not None:
                transforms.add(entry.message, is_static)
    return [topic for topic in topics if "static" not in topic]


def _damaged() -> SensorFrame:
    raise FrameError("an image message in the bag is damaged")


def _captures(bag: Bag, role_of: dict[str, Role], assembler: Assembler) -> Iterator[Capture]:
    """The bag's frames. Each is held back until the readings and transforms a little after it have come."""
    lookahead = LOOKAHEAD / 1e9 if {*IMU_AND_WHEELS, Role.MOVING_TF} & set(role_of.values()) else -math.inf
    held: deque[Capture] = deque()
    time = 0
    for topic, time, message in bag.messages([*role_of, *assembler.sensor_frames.extra_cameras.names]):
        role = role_of.get(topic)
        if message is None:
            if role is Role.IMAGE:
                origin = partial("{} held bytes that are no {}".format, topic, bag.kinds[topic])
                held += [*assembler.ready(math.inf), Capture(time, _damaged, time / 1e9, origin=origin)]
        elif role is None:
            assembler.add_extra_image(topic, message, arrival=time / 1e9, default_stamp=time)
            held += assembler.ready(time / 1e9)
        elif role is Role.MOVING_TF:
            assembler.transforms.add(message, is_static=False)
        elif role in IMU_AND_WHEELS:
            assembler.add_reading(role, message, default_stamp=time)
        else:
            assembler.add(role, message, arrival=time / 1e9, default_stamp=time)
            held += assembler.ready(time / 1e9)
        while held and (time / 1e9 - held[0].arrival >= lookahead or len(held) > _MAX_HELD):
            yield held.popleft()._replace(readings=assembler.take_readings())
    assembler.end_videos(arrival=time / 1e9)
    for capture in [*held, *assembler.ready(math.inf)]:
        yield capture._replace(readings=assembler.take_readings())
    for name in assembler.sensor_frames.extra_cameras.names:
        if problem := assembler.extra_pairing.why_unpaired(name, assembler.topics[Role.IMAGE]):
            logger.warning("%s", problem)
    if assembler.partner and not assembler.pairs:
        offset = assembler.synchroniser.offset
        found = "" if offset is None else f", whose stamps are {offset * 1e3:+.0f} ms off: raise max_offset"
        logger.warning("no image paired with %s%s", assembler.topics[assembler.partner], found)
