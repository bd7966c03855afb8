"""Gives each frame the nearest image of each extra camera, and makes frames of those while the first is silent."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from voldor_ros.messages.synchroniser import Pair, Stamped, Synchroniser

_SILENCE = 0.5  # Seconds without an image, after which a camera counts as silent,
_SILENT_PERIODS = 3.0  # unless that is fewer of the first camera's periods.
_KEPT = 30  # Stamps of each extra camera.


class Group(NamedTuple):
    """The messages of one frame."""

    image: Stamped
    """Its item is None while the first camera is silent."""
    partner: Stamped | None
    extra_images: dict[str, Stamped]
    """By their cameras' names."""


class ExtraPairing:
    """A frame goes through one `Synchroniser` for each of the cameras with these names."""

    def __init__(self, names: Sequence[str], is_live: bool) -> None:
        self.synchronisers = {name: Synchroniser.for_extra_camera(is_live) for name in names}
        self._recent: dict[str, deque[Stamped]] = {name: deque(maxlen=_KEPT) for name in names}
        """Each camera's last images, without their pixels."""
        self._first: Stamped | None = None
        """The same of the first camera's last one."""
        self._period = 0.0
        """Seconds between its last two."""
        self._unpaired = dict.fromkeys(names, 0)
        """How many images each has sent since one last went with a frame."""
        self._last_stamp = 0
        """Of the last frame."""

    @property
    def deadline(self) -> float:
        """When the oldest waiting frame must go on."""
        return min((each.deadline for each in self.synchronisers.values()), default=math.inf)

    def hear_first_camera(self, image: Stamped) -> None:
        """One of its images has come. It may still wait for its partner."""
        if self._first is not None and image.arrival - self._first.arrival < self._silence * _SILENT_PERIODS:
            self._period = image.arrival - self._first.arrival
        self._first = image._replace(item=None)
        self._last_stamp = image.stamp

    def add(self, name: str, image: Stamped) -> None:
        """Take in an extra camera's image."""
        self.synchronisers[name].add_partner(image)
        self._recent[name].append(image._replace(item=None))
        self._unpaired[name] += 1

    def why_unpaired(self, name: str, first_topic: str) -> str:
        """Empty unless this camera has long been sending images that go with no frame."""
        offset = self.synchronisers[name].offset
        if self._unpaired[name] < _KEPT or offset is None:
            return ""
        return f"the stamps do not pair up: those of {name} are {offset:+.2f} s from {first_topic}. Give both one clock"

    def ready(self, pairs: Iterable[Pair], now: float, is_first_waiting: bool) -> Iterator[Group]:
        """Take in the first camera's next frames, and give those that need wait no longer."""
        groups = [Group(image, partner, {}) for image, partner in pairs]
        if not is_first_waiting:
            groups += self._stand_ins()
        for name, synchroniser in self.synchronisers.items():
            for group in groups:
                synchroniser.add_image(group.image._replace(item=group))
            groups = []
            for waiting, image in synchroniser.ready(now):
                groups.append(waiting.item)
                if image is not None:
                    waiting.item.extra_images[name] = image
                    self._unpaired[name] = 0
        return (group for group in groups if group.image.item is not None or group.extra_images)

    @property
    def _silence(self) -> float:
        return max(_SILENCE, _SILENT_PERIODS * self._period)

    def _stand_ins(self) -> list[Group]:
        """Frames at the stamps of the first extra camera that still sends, from where the first camera left off."""
        sending = [images for images in self._recent.values() if images]
        now = max((images[-1].arrival for images in sending), default=-math.inf)
        if self._first is None or now - self._first.arrival < self._silence:
            return []
        images = next(images for images in sending if now - images[-1].arrival < _SILENCE)
        groups = []
        for image in images:
            if (
                image.arrival > self._first.arrival
                and image.stamp - self._last_stamp > 1e9 * min(self._period, _SILENCE) / 2
            ):
                groups.append(Group(image, None, {}))
                self._last_stamp = image.stamp
        return groups
