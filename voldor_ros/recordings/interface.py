"""What every kind of input becomes, a stream of captures, and what its reader is told."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from voldor_ros.config import Config, Mode
from voldor_ros.errors import InputError
from voldor_ros.messages.capture import Capture
from voldor_ros.messages.roles import PARTNERS, Role
from voldor_ros.messages.tf.transforms import Link
from voldor_ros.recordings.trajectory import Trajectory

DEFAULT_RATE = 10.0  # Hz, for frames without stamps: KITTI's.

logger = logging.getLogger(__name__)


class MissingSensor(NamedTuple):
    """Why an input cannot run in a mode."""

    reason: str
    has_data: bool = False
    """Whether that sensor's measurements are there all the same, so that the user expects them to be used."""


class Recording(NamedTuple):
    """An opened input. Its captures can be gone through once."""

    kind: str
    mode: Mode
    length: int | None
    captures: Iterable[Capture]
    truth: Trajectory | None = None
    links: tuple[Link, ...] = ()
    """Its static transforms."""


@dataclass
class Options:
    """How to read an input."""

    config: Config = field(default_factory=Config)
    rate: float | None = None
    topics: Mapping[Role, str] = field(default_factory=dict)
    """A bag's topics that the user chose."""

    def stamp(self, index: int) -> int:
        """The stamp for a frame that has none."""
        return round(index * 1e9 / (self.rate or DEFAULT_RATE))

    def choose_mode(self, path: Path, missing: Mapping[Mode, MissingSensor | None]) -> Mode:
        """The mode asked for, or else the richest.

        `missing` has each mode that this kind of input can offer, with what this one lacks for it, if anything.
        """
        wanted = self.config.wanted_mode
        if wanted is not Mode.AUTO:
            missing_sensor = (
                None
                if wanted is Mode.MONO
                else missing.get(wanted, MissingSensor("this kind of input has no such sensor"))
            )
            if missing_sensor:
                raise InputError(f"{path} cannot run in {wanted} mode: {missing_sensor.reason}")
            return wanted
        chosen = next((mode for mode in PARTNERS if mode in missing and missing[mode] is None), Mode.MONO)
        for mode, missing_sensor in missing.items():
            if missing_sensor and missing_sensor.has_data and chosen is Mode.MONO:
                logger.warning("falling back to mono from %s, because %s", mode, missing_sensor.reason)
        return chosen
