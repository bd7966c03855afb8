"""Which parts of an image show the scene."""

from typing import NamedTuple

import numpy as np


class Visible(NamedTuple):
    """Masks that leave out the rim of a rectified image, what `image.mask` hides, and what is fixed to the camera."""

    patches: np.ndarray
    """Where in the view a patch may be centred."""
    working: np.ndarray
    """Which pixels at working size are wholly visible."""
    fixed: np.ndarray
    """Which pixels at working size were learnt to move with the camera."""
