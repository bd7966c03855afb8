"""A run's speed over time, and where it was lost or in doubt."""

import math
from dataclasses import dataclass, field


@dataclass
class Timeline:
    """One entry for each frame that was answered."""

    stamps: list[float] = field(default_factory=list)
    speeds: list[float] = field(default_factory=list)
    """NaN where lost."""
    lost: list[bool] = field(default_factory=list)
    doubtful: list[bool] = field(default_factory=list)

    def add(self, stamp: float, speed: float, *, is_lost: bool, is_doubtful: bool) -> None:
        """Record a frame."""
        self.stamps.append(stamp)
        self.speeds.append(math.nan if is_lost else speed)
        self.lost.append(is_lost)
        self.doubtful.append(is_doubtful)
