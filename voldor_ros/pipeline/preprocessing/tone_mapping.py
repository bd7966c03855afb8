"""From 16 bits to 8. A sensor fills 10, 12 or 16 of them, and a thermal one only a narrow band."""

import cv2
import numpy as np

_SAMPLE_STEP = 4  # Pixels between the values that stand for an image.
_CLIPPED = 0.01  # The fraction of the pixels at each end that may be cut off: dead ones, a lamp or an exhaust.
_MARGIN = 0.1  # Of the span, kept free at each end, so that the scene may change a little.
_MIN_SPAN = 128.0  # Counts. Stretching a narrower one would make texture of the noise.
_MIN_USE = 0.5  # Of the band. When the scene needs less, the band is chosen anew.


class ToneMapper:
    """Maps one camera's images. The band is held while the scene suits it, so that brightness stays constant."""

    def __init__(self) -> None:
        self._low = 0.0
        self._high = 0.0

    def to_8_bits(self, image: np.ndarray) -> np.ndarray:
        """A new array."""
        if image.dtype == np.uint8:
            return np.array(image, order="C")
        low, high = np.quantile(image[::_SAMPLE_STEP, ::_SAMPLE_STEP], (_CLIPPED, 1 - _CLIPPED))
        span = max(high - low, _MIN_SPAN) * (1 + 2 * _MARGIN)
        if low < self._low or high >= self._high or span < _MIN_USE * (self._high - self._low):
            self._low = max(0.0, (low + high - span) / 2)
            self._high = self._low + span
        above = np.maximum(image, np.uint16(self._low))
        gain = 255 / (self._high - self._low)
        return cv2.convertScaleAbs(above, alpha=gain, beta=-gain * int(self._low))
