"""Which of a bag's topics play which role."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from voldor_ros.config import Mode
from voldor_ros.errors import InputError
from voldor_ros.messages.roles import PARTNERS, Role
from voldor_ros.recordings.interface import Options

IMAGE_KINDS = ("Image", "CompressedImage")
_SIDES = (
    ("left", "right"),
    ("cam0", "cam1"),
    ("infra1", "infra2"),
    ("fisheye1", "fisheye2"),
    ("_00", "_01"),
    ("_0", "_1"),
)
_TRANSPORT = re.compile(r"/(compressed|compressedDepth)$")
_OWN_OUTPUT = re.compile(r"/voldor/(depth/\w+|rigidness|flow|cloud)(/\w+)?$")  # Recorded beside the sensors.
_MAX_LISTED = 12  # Topics in an error, which is one line.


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
        images = [topic for topic in images if not _TRANSPORT.search(topic) or _TRANSPORT.sub("", topic) not in images]
        self._depths = [topic for topic in images if topic in depths]
        self._cameras = [topic for topic in images if topic not in depths]

    def choose(self) -> tuple[Mode, dict[Role, str]]:
        """The mode, and the topic for each of its roles."""
        image = self._pick(Role.IMAGE, self._lefts(), IMAGE_KINDS)
        if image is None:
            raise InputError(f"{self._path} holds only depth images ({', '.join(self._depths)}): record the camera too")
        registered = [topic for topic in self._depths if re.search("aligned|registered", topic)]
        candidates = {
            Mode.STEREO: self._rights_of(image),
            Mode.RGBD: registered or self._depths,
            Mode.LIDAR: [topic for topic in self._of_kinds(("PointCloud2",)) if not _OWN_OUTPUT.search(topic)],
        }
        mode = self._choose_mode(candidates)
        info = self._pick(Role.INFO, self._infos_of(image), ("CameraInfo",))
        topics = {Role.IMAGE: image, Role.INFO: info}
        if mode in PARTNERS:
            kinds = ("PointCloud2",) if mode is Mode.LIDAR else IMAGE_KINDS
            partner = self._pick(PARTNERS[mode], candidates[mode], kinds)
            topics[PARTNERS[mode]] = partner
            if mode is Mode.STEREO and partner:
                right_infos = [topic for topic in self._infos_of(partner) if topic != info]
                topics[Role.RIGHT_INFO] = right_infos[0] if right_infos else None
        return mode, {role: topic for role, topic in topics.items() if topic}

    def _choose_mode(self, candidates: Mapping[Mode, list[str]]) -> Mode:
        """If the user has named a second sensor's topic, those that were only found do not count."""
        named = [mode for mode, role in PARTNERS.items() if role in self._options.topics]
        on_offer = named or [mode for mode in PARTNERS if candidates[mode]]
        lacking = {
            mode: "" if mode in on_offer else f"name its topic with --{role}-topic" for mode, role in PARTNERS.items()
        }
        return self._options.choose_mode(self._path, lacking)

    def _pick(self, role: Role, candidates: list[str], kinds: tuple[str, ...]) -> str | None:
        named = self._options.topics.get(role)
        if named:
            fitting = self._of_kinds(kinds)
            for topic in fitting:
                if topic.lstrip("/") == named.lstrip("/"):
                    return topic
            raise InputError(f"{self._path} has no {kinds[0]} topic {named}: it has {', '.join(fitting) or 'none'}")
        if len(candidates) > 1 and not (role is Role.INFO and self._options.calibration):
            raise InputError(f"{self._path} leaves a choice: pick one of {', '.join(candidates)} with --{role}-topic")
        return candidates[0] if candidates else None

    def _of_kinds(self, kinds: tuple[str, ...]) -> list[str]:
        return sorted(topic for topic, kind in self._kinds.items() if kind in kinds)

    def _rights_of(self, left: str) -> list[str]:
        names = {left.replace(left_word, right_word) for left_word, right_word in _SIDES}
        others = [topic for topic in self._cameras if topic != left]
        return [topic for topic in others if topic in names or topic.replace("/right", "") == left]

    def _lefts(self) -> list[str]:
        """The cameras that are no other one's right. Stereo prefers one that has a right, and RGB-D one without."""
        rights = {right for topic in self._cameras for right in self._rights_of(topic)}
        named_right = self._options.topics.get(Role.RIGHT)
        lefts = [topic for topic in self._cameras if topic not in rights and topic != named_right]
        if self._options.config.mode == Mode.STEREO:
            return [topic for topic in lefts if self._rights_of(topic)] or lefts
        if self._options.config.mode == Mode.RGBD:
            return [topic for topic in lefts if not self._rights_of(topic)] or lefts
        return lefts

    def _infos_of(self, image: str) -> list[str]:
        """The camera_info beside the image; failing that, those that lie beside no other image."""
        infos = [topic for topic in self._of_kinds(("CameraInfo",)) if not _OWN_OUTPUT.search(topic)]
        own = [topic for topic in infos if topic in _infos_beside(image)]
        taken = {info for topic in self._cameras + self._depths for info in _infos_beside(topic)}
        return own or [topic for topic in infos if topic not in taken]


def _infos_beside(image: str) -> set[str]:
    """The two names that convention gives to an image topic's camera_info."""
    base = _TRANSPORT.sub("", image)
    namespace, slash, _ = base.rpartition("/")
    return {f"{base}/camera_info", f"{namespace}{slash}camera_info"}
