"""What every kind of input becomes, a stream of captures, and what its reader is told."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from voldor_ros.config import Config, Mode
from voldor_ros.errors import InputError
from voldor_ros.messages.capture import Capture
from voldor_ros.messages.roles import PARTNERS, Role
from voldor_ros.messages.transforms import Link
from voldor_ros.recordings.trajectory import Trajectory

DEFAULT_RATE = 10.0  # Hz, for frames without stamps: KITTI's.


class Recording(NamedTuple):
    """An opened input. Its captures can be gone through once."""

    kind: str
    mode: Mode
    length: int | None
    captures: Iterable[Capture]
    truth: Trajectory | None = None
    stride: int = 1
    links: tuple[Link, ...] = ()
    """Its static transforms."""


@dataclass
class Options:
    """How to read an input."""

    config: Config = field(default_factory=Config)
    rate: float | None = None
    topics: Mapping[Role, str] = field(default_factory=dict)
    """A bag's topics that the user chose."""

    @property
    def calibration(self) -> Path | None:
        """The file that the user named."""
        return Path(self.config.calibration).expanduser() if self.config.calibration else None

    def stamp(self, index: int, own_rate: float = DEFAULT_RATE) -> int:
        """For a frame that has none."""
        return round(index * 1e9 / (self.rate or own_rate))

    def choose_mode(self, path: Path, lacking: Mapping[Mode, str]) -> Mode:
        """The mode asked for, or else the richest.

        `lacking` has each mode that this kind of input can offer, with what this one lacks for it; empty if nothing.
        """
        on_offer = [mode for mode in PARTNERS if lacking.get(mode) == ""]
        on_offer.append(Mode.MONO)
        wanted = self.config.wanted_mode
        if wanted is Mode.AUTO:
            return on_offer[0]
        if wanted not in on_offer:
            reason = lacking.get(wanted, "this kind of input has no such sensor")
            raise InputError(f"{path} cannot run in {wanted} mode: {reason}")
        return wanted
