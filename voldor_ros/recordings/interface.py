"""What every kind of input becomes: a stream of captures that are decoded only when wanted."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.errors import InputError
from voldor_ros.estimate import Estimate
from voldor_ros.geometry.camera import Rig
from voldor_ros.messages.transforms import Link
from voldor_ros.odometry import Odometry
from voldor_ros.pipeline.front_end import Extras
from voldor_ros.results.evaluation import Trajectory

DEFAULT_RATE = 10.0


class Shot(NamedTuple):
    """One frame's decoded measurements, and the rig that took them."""

    rig: Rig
    image: np.ndarray
    extras: Extras = Extras()
    frame_id: str = "camera"

    def feed(self, odometry: Odometry, stamp: int) -> Estimate:
        """Have the odometry process it."""
        if not odometry.rig.same_as(self.rig):
            odometry.set_rig(self.rig)
        return odometry.process(self.image, stamp / 1e9, **self.extras._asdict())


class Capture(NamedTuple):
    """A frame's stamp in nanoseconds, and the call that decodes it or raises a `VoldorError`."""

    stamp: int
    load: Callable[[], Shot]
    arrival: float = 0.0


class Recording(NamedTuple):
    """An opened input. Its captures can be gone through once."""

    kind: str
    mode: str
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
    topics: Mapping[str, str] = field(default_factory=dict)
    """A bag's topics that the user chose, by role: `image`, `info`, `right`, `depth` or `points`."""

    @property
    def calibration(self) -> Path | None:
        """The file that the user named."""
        return Path(self.config.calibration).expanduser() if self.config.calibration else None

    def stamp(self, index: int, own_rate: float = DEFAULT_RATE) -> int:
        """For a frame that has none."""
        return round(index * 1e9 / (self.rate or own_rate))

    def choose_mode(self, path: Path, lacking: Mapping[str, str]) -> str:
        """The mode asked for, or else the richest. `lacking` says for each what the input lacks, if anything."""
        wanted = "lidar" if self.config.mode == "auto" and self.config.lidar.register else self.config.mode
        if wanted == "auto":
            return next((mode for mode in ("stereo", "rgbd", "lidar") if lacking.get(mode) == ""), "mono")
        reason = lacking.get(wanted, "this kind of input has no such sensor")
        if wanted != "mono" and reason:
            raise InputError(f"{path} cannot run in {wanted} mode: {reason}")
        return wanted
