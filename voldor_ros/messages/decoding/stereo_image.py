"""One image that holds both views of a stereo pair: the left one on the left, or on top."""

import numpy as np

from voldor_ros.calibration.checks import Size
from voldor_ros.calibration.from_settings import halves
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.sampling import size_of


def is_stereo_image(size: Size, rig: Rig) -> bool:
    """Whether an image of this size holds both of the rig's views."""
    return rig.right is not None and rig.camera.size in halves(size)


def split_views(image: np.ndarray, rig: Rig) -> tuple[np.ndarray, np.ndarray | None]:
    """The left view, and the right one if the image holds it."""
    if not is_stereo_image(size_of(image), rig):
        return image, None
    width, height = rig.camera.size
    return image[:height, :width], image[-height:, -width:]
