"""Which of a bag's topics play which role."""

import logging
import re
from collections.abc import Collection, Mapping
from pathlib import Path

from voldor_ros.calibration.from_settings import has_own_rig
from voldor_ros.config import Mode
from voldor_ros.errors import InputError
from voldor_ros.messages.decoding.video_stream import VIDEO_KINDS
from voldor_ros.messages.roles import (
    CAMERA_TRANSPORTS,
    DEPTH_TRANSPORTS,
    PARTNERS,
    Role,
    info_topic_beside,
    without_transport,
)
from voldor_ros.recordings.interface import MissingSensor, Options

IMAGE_KINDS = ("Image", "CompressedImage", *VIDEO_KINDS)
_SIDES = (
    ("left", "right"),
    ("cam0", "cam1"),
    ("infra1", "infra2"),
    ("fisheye1", "fisheye2"),
    ("_00", "_01"),
    ("_0", "_1"),
)
_LOOKS_AWAY = re.compile(r"(?<![a-z])(rear|back|side|down|up|port|starboard)(ward|cam|camera)?(?![a-z])", re.IGNORECASE)
_OWN_OUTPUT = re.compile(r"/voldor/(depth/\w+|rigidness|flow|cloud)(/\w+)?$")  # Recorded beside the sensors.
_MAX_LISTED = 12  # Topics in an error, which is one line.

logger = logging.getLogger(__name__)


class Topics:
    """Chooses among a bag's topics; where it cannot, the error lists the candidates and the flag."""

    def __init__(self, path: Path, kinds: Mapping[str, str], depths: Collection[str], options: Options) -> None:
        self._path = path
        self._kinds = kinds
        self._options = options
        images = [topic for topic in sorted(kinds) if kinds[topic] in IMAGE_KINDS]
        if not images:
            held = ", ".join(f"{topic} ({kind})" for topic, kind in sorted(kinds.items())[:_MAX_LISTED]) or "nothing"
            raise InputError(f"{path} holds no images: record an Image or CompressedImage topic. It holds {held}")
        images = [topic for topic in images if not _OWN_OUTPUT.search(topic)] or images
        self._depths: list[str] = []
        self._all_cameras: list[str] = []
        for base in sorted({without_transport(topic) for topic in images}):
            transports = [topic for topic in images if without_transport(topic) == base]
            is_depth = base in depths if base in images else any(topic in depths for topic in transports)
            ranked = [base + ending for ending in (DEPTH_TRANSPORTS if is_depth else CAMERA_TRANSPORTS)]
            best = next((topic for topic in ranked if topic in transports), transports[0])
            (self._depths if is_depth else self._all_cameras).append(best)
        self.extra_images = [self._named(name, IMAGE_KINDS) for name in options.config.extra_images.split()]
        """The topics of the extra cameras that the user has named."""
        self._cameras = [topic for topic in self._all_cameras if not _is_among(topic, self.extra_images)]
        if not self._cameras and self._all_cameras:
            raise InputError(f"every camera in {path} is named as an extra one: leave one to be the first")

    def camera(self) -> dict[Role, str]:
        """The left image's topic, and its camera_info's if there is one."""
        image = self._pick(Role.IMAGE, self._lefts(), IMAGE_KINDS)
        if image is None:
            raise InputError(f"{self._path} holds only depth images ({', '.join(self._depths)}): record the camera too")
        if _is_among(image, self.extra_images):
            raise InputError(f"{image} is named both as the first camera and as an extra one")
        info = self._pick(Role.INFO, self._infos_of(image), ("CameraInfo",))
        return {Role.IMAGE: image, Role.INFO: info} if info else {Role.IMAGE: image}

    def second_sensor(self, camera: Mapping[Role, str], is_stereo_image: bool) -> tuple[Mode, dict[Role, str]]:
        """The mode, and the topic for each of its further roles. Stereo needs none if one image has both views."""
        registered = [topic for topic in self._depths if re.search("aligned|registered", topic)]
        candidates = {
            Mode.STEREO: [] if is_stereo_image else self._rights_of(camera[Role.IMAGE]),
            Mode.RGBD: registered or self._depths,
            Mode.LIDAR: [topic for topic in self._of_kinds(("PointCloud2",)) if not _OWN_OUTPUT.search(topic)],
        }
        mode = self._choose_mode(
            [mode for mode in PARTNERS if candidates[mode] or (is_stereo_image and mode is Mode.STEREO)]
        )
        if mode not in PARTNERS:
            return mode, {}
        partner = self._pick(PARTNERS[mode], candidates[mode], ("PointCloud2",) if mode is Mode.LIDAR else IMAGE_KINDS)
        if partner is None:
            return mode, {}
        topics = {PARTNERS[mode]: partner}
        infos = [topic for topic in self._infos_of(partner) if topic != camera.get(Role.INFO)]
        if mode is Mode.STEREO and infos:
            topics[Role.RIGHT_INFO] = infos[0]
        if mode is Mode.RGBD and infos and infos[0] in _infos_beside(partner):
            topics[Role.DEPTH_INFO] = infos[0]
        return mode, topics

    def extra_info(self, image: str) -> str | None:
        """The camera_info beside an extra camera's images."""
        return next((topic for topic in self._of_kinds(("CameraInfo",)) if topic in _infos_beside(image)), None)

    def tell_of_unused_cameras(self, used: Collection[str]) -> None:
        """Name those that are neither in use nor the right ones of pairs."""
        rights = {right for topic in self._cameras for right in self._rights_of(topic)}
        if unused := [topic for topic in self._cameras if topic not in rights and not _is_among(topic, used)]:
            logger.info("the bag has more cameras, which --extra-topic would add: %s", ", ".join(unused))

    def _choose_mode(self, found: list[Mode]) -> Mode:
        """If the user has named a second sensor's topic, those that were only found do not count."""
        on_offer = [mode for mode, role in PARTNERS.items() if role in self._options.topics] or found
        missing = {
            mode: None if mode in on_offer else MissingSensor(f"name its topic with --{role}-topic")
            for mode, role in PARTNERS.items()
        }
        return self._options.choose_mode(self._path, missing)

    def _pick(self, role: Role, candidates: list[str], kinds: tuple[str, ...]) -> str | None:
        if named := self._options.topics.get(role):
            return self._named(named, kinds)
        if len(candidates) > 1 and not (role is Role.INFO and has_own_rig(self._options.config)):
            raise InputError(f"{self._path} leaves a choice: pick one of {', '.join(candidates)} with --{role}-topic")
        return candidates[0] if candidates else None

    def _named(self, name: str, kinds: tuple[str, ...]) -> str:
        """The topic with this name, or else its best transport."""
        fitting = self._of_kinds(kinds)
        chosen = [topic for topic in fitting if topic.lstrip("/") == name.lstrip("/")]
        best = [topic for topic in self._all_cameras + self._depths if topic in fitting]
        chosen += [topic for topic in best if without_transport(topic).lstrip("/") == name.lstrip("/")]
        if not chosen:
            raise InputError(f"{self._path} has no {kinds[0]} topic {name}: it has {', '.join(fitting) or 'none'}")
        return chosen[0]

    def _of_kinds(self, kinds: tuple[str, ...]) -> list[str]:
        return sorted(topic for topic, kind in self._kinds.items() if kind in kinds)

    def _rights_of(self, left: str) -> list[str]:
        left = without_transport(left)
        names = {left.replace(left_word, right_word) for left_word, right_word in _SIDES}
        others = {topic: name for topic in self._cameras if (name := without_transport(topic)) != left}
        return [topic for topic, name in others.items() if name in names or name.replace("/right", "") == left]

    def _lefts(self) -> list[str]:
        """The cameras that are no other one's right. Stereo prefers one that has a right, and RGB-D one without.

        One whose name says that it does not look ahead comes last.
        """
        rights = {right for topic in self._cameras for right in self._rights_of(topic)}
        named_right = self._options.topics.get(Role.RIGHT)
        lefts = [topic for topic in self._cameras if topic not in rights and topic != named_right]
        lefts = [topic for topic in lefts if not _LOOKS_AWAY.search(topic)] or lefts
        if self._options.config.mode == Mode.STEREO:
            return [topic for topic in lefts if self._rights_of(topic)] or lefts
        if self._options.config.mode == Mode.RGBD:
            return [topic for topic in lefts if not self._rights_of(topic)] or lefts
        return lefts

    def _infos_of(self, image: str) -> list[str]:
        """The camera_info beside the image; failing that, those that lie beside no other image."""
        infos = [topic for topic in self._of_kinds(("CameraInfo",)) if not _OWN_OUTPUT.search(topic)]
        own = [topic for topic in infos if topic in _infos_beside(image)]
        taken = {info for topic in self._all_cameras + self._depths for info in _infos_beside(topic)}
        return own or [topic for topic in infos if topic not in taken]


def _is_among(image: str, others: Collection[str]) -> bool:
    """Under any transport."""
    return without_transport(image) in map(without_transport, others)


def _infos_beside(image: str) -> set[str]:
    """The two names that convention gives to an image topic's camera_info."""
    return {f"{without_transport(image)}/camera_info", info_topic_beside(image)}
