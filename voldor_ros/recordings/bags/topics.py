"""Which of a bag's topics play which role."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from voldor_ros.errors import InputError
from voldor_ros.messages.assembler import PARTNERS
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


class Topics:
    """Chooses among a bag's topics; where it cannot, the error lists the candidates and the flag."""

    def __init__(self, path: Path, kinds: Mapping[str, str], depths: Collection[str], options: Options) -> None:
        self._path, self._kinds, self._options = path, kinds, options
        images = [topic for topic in sorted(kinds) if kinds[topic] in IMAGE_KINDS]
        if not images:
            held = ", ".join(f"{topic} ({kind})" for topic, kind in sorted(kinds.items())[:12]) or "nothing"
            raise InputError(f"{path} holds no images: record an Image or CompressedImage topic. It holds {held}")
        images = [topic for topic in images if not _TRANSPORT.search(topic) or _TRANSPORT.sub("", topic) not in images]
        self._depths = [topic for topic in images if topic in depths]
        self._cameras = [topic for topic in images if topic not in depths]

    def choose(self) -> tuple[str, dict[str, str]]:
        """The mode, and the topic for each of its roles."""
        image = self._pick("image", self._lefts(), IMAGE_KINDS)
        if image is None:
            raise InputError(f"{self._path} holds only depth images ({', '.join(self._depths)}): record the camera too")
        registered = [topic for topic in self._depths if re.search("aligned|registered", topic)]
        candidates = {
            "stereo": self._rights_of(image),
            "rgbd": registered or self._depths,
            "lidar": [topic for topic, kind in sorted(self._kinds.items()) if kind == "PointCloud2"],
        }
        named = [mode for mode, role in PARTNERS.items() if role in self._options.topics]
        lacking = {
            mode: "" if mode in named or (candidates[mode] and not named) else f"name its topic with --{role}-topic"
            for mode, role in PARTNERS.items()
        }
        mode = self._options.choose_mode(self._path, lacking)
        roles = {"image": image, "info": self._pick("info", self._infos_of(image), ("CameraInfo",))}
        if mode != "mono":
            kinds = ("PointCloud2",) if mode == "lidar" else IMAGE_KINDS
            roles[PARTNERS[mode]] = partner = self._pick(PARTNERS[mode], candidates[mode], kinds)
            if mode == "stereo" and partner:
                roles["right_info"] = next((each for each in self._infos_of(partner) if each != roles["info"]), None)
        return mode, {role: topic for role, topic in roles.items() if topic}

    def _pick(self, role: str, candidates: list[str], kinds: tuple[str, ...]) -> str | None:
        named = self._options.topics.get(role)
        if named:
            fitting = sorted(topic for topic, kind in self._kinds.items() if kind in kinds)
            for topic in fitting:
                if topic.lstrip("/") == named.lstrip("/"):
                    return topic
            raise InputError(f"{self._path} has no {kinds[0]} topic {named}: it has {', '.join(fitting) or 'none'}")
        if len(candidates) > 1 and not (role == "info" and self._options.calibration):
            raise InputError(f"{self._path} leaves a choice: pick one of {', '.join(candidates)} with --{role}-topic")
        return candidates[0] if candidates else None

    def _rights_of(self, left: str) -> list[str]:
        names = {left.replace(one, other) for one, other in _SIDES} - {left}
        return [
            each for each in self._cameras if each in names or (each != left and each.replace("/right", "") == left)
        ]

    def _lefts(self) -> list[str]:
        rights = {right for topic in self._cameras for right in self._rights_of(topic)}
        lefts = [topic for topic in self._cameras if topic not in rights | {self._options.topics.get("right")}]
        mode = self._options.config.mode
        if mode in ("stereo", "rgbd"):
            return [topic for topic in lefts if bool(self._rights_of(topic)) == (mode == "stereo")] or lefts
        return lefts

    def _infos_of(self, image: str) -> list[str]:
        """The camera_info beside the image; failing that, those that lie beside no other image."""

        def beside(topic: str) -> set[str]:
            base = _TRANSPORT.sub("", topic)
            return {f"{base}/camera_info", f"{base.rpartition('/')[0]}/camera_info".lstrip("" if "/" in base else "/")}

        infos = sorted(topic for topic, kind in self._kinds.items() if kind == "CameraInfo")
        taken = set().union(*map(beside, self._cameras + self._depths))
        return [topic for topic in infos if topic in beside(image)] or [topic for topic in infos if topic not in taken]
