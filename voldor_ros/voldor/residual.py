"""The adaptive Fisk law of the flow's squared end-point error, and the rigidness that follows from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from voldor_ros.config import FlowMethod
from voldor_ros.errors import SettingError
from voldor_ros.runtime.jit import kernel

OUTLIER_FRACTION = 0.15  # λ: rigidness is one half where the error is this fraction of the flow's length.
OUTLIER_FLOOR = 0.5  # Pixels: the least such error, without which a still camera would look lost.
_SHORTEST_FLOW = 2.0  # Pixels. Under it the law no longer narrows.
_LONGEST_FLOW = 100.0  # Pixels. Over it the law no longer widens.
_MIN_SHAPE = 0.3  # Keeps β positive whatever the constants.

# The tables are indexed by the top bits of a float32, its exponent and a little mantissa: a logarithm for free.
_ERROR_SHIFT = 20  # Leaves three bits of the mantissa: eight bins an octave.
_ERROR_FIRST = (127 - 14) << 3  # The bits that are left of 2^-14 px².
_ERROR_BINS = 256  # Up to 2^18 px².
_LENGTH_SHIFT = 21  # Leaves two bits: four bins an octave.
_LENGTH_FIRST = (127 + 2) << 2  # The bits that are left of 2^2 px², the shortest flow.
_LENGTH_BINS = 56  # Up to 2^16 px², past the longest flow.


class Tables(NamedTuple):
    """The model, tabulated for `table_index`, so that inner loops need no transcendental function."""

    rigidness: np.ndarray
    cost: np.ndarray


@dataclass(frozen=True)
class ResidualModel:
    """The Fisk law's scale is a1 exp(a2 |v|) and its shape b1 |v| + b2, for a flow v in pixels at working size."""

    a1: float
    a2: float
    b1: float
    b2: float

    def parameters(self, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The law's scale and shape at this length of flow."""
        length = np.clip(length, _SHORTEST_FLOW, _LONGEST_FLOW)
        return self.a1 * np.exp(self.a2 * length), np.maximum(self.b1 * length + self.b2, _MIN_SHAPE)

    def log_density(self, squared_error: np.ndarray, length: np.ndarray) -> np.ndarray:
        """log of F(x) = (β/a) (x/a)^(β-1) / (1 + (x/a)^β)², with scale a and shape β."""
        scale, shape = self.parameters(length)
        ratio = np.log(squared_error / scale)
        return np.log(shape / scale) + (shape - 1.0) * ratio - 2.0 * np.logaddexp(0.0, shape * ratio)

    def log_odds(self, squared_error: np.ndarray, length: np.ndarray) -> np.ndarray:
        """log of the inlier density over the outlier density."""
        limit = np.maximum(OUTLIER_FRACTION * length, OUTLIER_FLOOR)
        return self.log_density(squared_error, length) - self.log_density(limit**2, length)

    def tables(self) -> Tables:
        """Raw rigidness r and the depth cost -log r, at the centre of each bin."""
        squared_error = _bin_centres(_ERROR_SHIFT, _ERROR_FIRST, _ERROR_BINS)
        length = np.sqrt(_bin_centres(_LENGTH_SHIFT, _LENGTH_FIRST, _LENGTH_BINS))
        odds = self.log_odds(squared_error[None], length[:, None])
        # A shape over 1 makes the density fall towards zero error, but a smaller error is never less rigid.
        odds = np.maximum.accumulate(odds[:, ::-1], axis=1)[:, ::-1].ravel()
        return Tables(expit(odds).astype(np.float32), np.logaddexp(0.0, -odds).astype(np.float32))

    @classmethod
    def chosen(cls, setting: str, method: FlowMethod) -> "ResidualModel":
        """The model that the setting `window.residual_model` gives, or else the back end's own."""
        if not setting.strip():
            return FITTED[method]
        try:
            a1, a2, b1, b2 = (float(word) for word in setting.replace(",", " ").split())
            model = cls(a1, a2, b1, b2)
            if 0 < model.a1 < 1e3 and abs(model.a2) < 1 and abs(model.b1) < 1 and 0 < model.b2 < 10:
                return model
        except ValueError:
            pass
        raise SettingError(f"window.residual_model must be the four numbers that `voldor fit` prints, not {setting!r}")

    @classmethod
    def fit(cls, squared_error: np.ndarray, length: np.ndarray) -> "ResidualModel":
        """The constants of maximum likelihood."""
        squared_error = np.maximum(squared_error, 1e-10)

        def model(x: np.ndarray) -> ResidualModel:
            """From unknowns that are all of about the same size, and whose bounds are simple."""
            log_scale, growth_per_ten_pixels, shape_at_shortest, shape_at_longest = x.tolist()
            slope = (shape_at_longest - shape_at_shortest) / (_LONGEST_FLOW - _SHORTEST_FLOW)
            return cls(
                a1=float(np.exp(log_scale)),
                a2=growth_per_ten_pixels / 10,
                b1=slope,
                b2=shape_at_shortest - slope * _SHORTEST_FLOW,
            )

        start = [np.log(np.median(squared_error)), 0.0, 1.0, 1.0]
        bounds = [(None, None), (-5, 5), (_MIN_SHAPE, 5), (_MIN_SHAPE, 5)]
        result = minimize(lambda x: -model(x).log_density(squared_error, length).mean(), start, bounds=bounds)
        return model(result.x)


FITTED = {
    FlowMethod.RAFT: ResidualModel(a1=0.1682, a2=0.1404, b1=-0.004899, b2=0.7899),
    FlowMethod.DIS: ResidualModel(a1=0.2031, a2=0.1059, b1=-0.005166, b2=0.8166),
}
"""From `voldor fit` at the default working size; docs/methods/voldor.md names the data."""


def _bin_centres(shift: int, first: int, count: int) -> np.ndarray:
    bits = (np.arange(first, first + count, dtype=np.int32) << shift) + (1 << (shift - 1))
    return bits.view(np.float32).astype(float)


@kernel
def table_index(squared_error: np.float32, squared_length: np.float32) -> np.uint32:
    """The place in `Tables` of a squared error and a squared flow length, in px²."""
    error = (np.float32(squared_error).view(np.int32) >> _ERROR_SHIFT) - _ERROR_FIRST
    length = (np.float32(squared_length).view(np.int32) >> _LENGTH_SHIFT) - _LENGTH_FIRST
    error = min(max(np.int32(error), np.int32(0)), np.int32(_ERROR_BINS - 1))
    length = min(max(np.int32(length), np.int32(0)), np.int32(_LENGTH_BINS - 1))
    return np.uint32(length * _ERROR_BINS + error)
