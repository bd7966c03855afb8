"""How closely this robot keeps to its floor. A drone or a hand-held camera does not, and the noise then says so."""

import numpy as np

from voldor_ros.estimator.gating import NoiseScale

# Of a stiff robot on a flat floor, in the order of the residuals in `factors/floor.py`.
_PER_METRE = np.array([1e-3, 1e-3, 1e-4, 1e-4, 0.0, 0.0])  # Standard deviations per √m of travel.
_PER_SECOND = np.array([1e-4, 3e-4, 1e-5, 1e-5, 0.0, 0.0])  # And per √s.
_ROCKING = np.array([0.0, 0.0, 0.0, 0.0, 3e-3, 3e-3])  # Radians.
_FIRST_NOISE = 30.0  # Times those, until the robot has shown that it is one.
_WITH_WHEELS = 3.0  # The same if it has wheels.
_MOST_NOISE = 1e3
_KEEPS_TO_FLOOR = 5.0  # Under this noise, a robot without wheel odometry is taken for a ground robot.
_UNUSED = 1.0  # The variance of the sideways motion, where the wheels measure that.


class FloorInput:
    """The noise of the floor's factor, for one robot."""

    def __init__(self) -> None:
        self._noise = NoiseScale(np.full(6, _FIRST_NOISE), _MOST_NOISE)
        self._has_had_wheels = False

    @property
    def is_kept(self) -> bool:
        """Whether the robot has shown that it drives on a floor."""
        return bool(self._noise.factors[[1, 4, 5]].max() < _KEEPS_TO_FLOOR)

    def variances(self, seconds: float, metres: float, has_wheels: bool) -> np.ndarray:
        """(6,) for a step. One frame cannot show a change of slope, so its noise follows that of the rocking."""
        if has_wheels and not self._has_had_wheels:
            self._has_had_wheels = True
            self._noise.factors = np.minimum(self._noise.factors, _WITH_WHEELS)
        factors = self._noise.factors[[0, 1, 4, 5, 4, 5]]
        variances = factors**2 * (_PER_METRE**2 * metres + _PER_SECOND**2 * seconds + _ROCKING**2)
        if has_wheels:
            variances[0] = _UNUSED
        return variances

    def learn(self, residual: tuple[np.ndarray, np.ndarray] | None, gain: float, has_wheels: bool) -> None:
        """See `NoiseScale.update`. A sideways motion that the wheels have measured teaches nothing."""
        sideways = self._noise.factors[0]
        self._noise.update(residual, gain)
        if has_wheels:
            self._noise.factors[0] = sideways
