"""The likely reason why a run tracked nothing."""

import numpy as np

from voldor_ros.pipeline.preprocessing.frame_builder import to_gray

_DARK = 12  # Gray levels, that nearly all of a dark image stays under.
_BURNT = 243  # The same for one that is burnt out, from above.
_BARE = 1.0  # Gray levels between neighbouring pixels, that nearly all of a bare image stays under.


def likely_reason(image: np.ndarray, has_mask: bool) -> str:
    """The reason that one of the run's images suggests. It is 8-bit gray or BGR."""
    gray = to_gray(image).astype(float)
    darkest, brightest = np.quantile(gray, (0.02, 0.98))
    if brightest < _DARK:
        return f"the images are dark, with a mean of {gray.mean():.0f} of 255: check the lens cap, light and exposure"
    if darkest > _BURNT:
        return f"the images are burnt out, with a mean of {gray.mean():.0f} of 255: shorten the exposure"
    if np.quantile(np.abs(np.diff(gray)), 0.98) <= _BARE:
        return "the images show no texture: check the focus, and point the camera at something with detail"
    if has_mask:
        return "image.mask may hide too much: it must be white where the camera sees the scene"
    return "no image matches the one before it: check their order, and use a higher frame rate or a smaller --stride"
