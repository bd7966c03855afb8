"""What `Odometry.calibration` returns."""

from dataclasses import dataclass
from typing import NamedTuple

from voldor_ros.geometry.camera import Rig
from voldor_ros.sensors.imu.parameters import Imu


class Parameter(NamedTuple):
    """One number of a `Calibration`."""

    value: float
    """What was given or assumed, unless it `is_observed`."""
    sigma: float
    """Its standard deviation."""
    unit: str
    is_observed: bool
    """Whether it rests on the motion so far, more than on what was given."""
    shown_by: str
    """The motion that would observe it; or why none does."""

    def __str__(self) -> str:
        if not self.is_observed:
            return f"not observed: {self.shown_by}"
        return f"{self.value:.4g} +- {self.sigma:.2g} {self.unit}".rstrip()


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the motion so far has shown. Wherever it has shown no significant error, this is what was given."""

    rig: Rig
    """With `camera_from_base` if that was given or wheels have been used."""
    imu: Imu | None
    """If one has been heard."""
    parameters: dict[str, Parameter]
    """By the names in docs/self-calibration.md. Those of the extrinsics are corrections to what was given."""
