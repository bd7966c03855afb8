"""`voldor calibrate`: a ROS calibration file from a recording alone."""

import copy
import itertools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

import cv2
import numpy as np
from tqdm import tqdm

from voldor_ros.calibration import ros_yaml
from voldor_ros.calibration.checks import described
from voldor_ros.calibration.from_motion.corner_trails import follow_corners
from voldor_ros.calibration.from_motion.lens_search import find_lens
from voldor_ros.config import Config, Mode, StatedModel
from voldor_ros.errors import FrameError, InputError
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.pipeline import warmup
from voldor_ros.pipeline.front_end import checked_image, to_gray
from voldor_ros.pipeline.image_files import read_mask
from voldor_ros.pipeline.levels import Levels
from voldor_ros.recordings.interface import Recording

_USUAL_FOV = 70.0  # Degrees: a webcam's, a phone's and a depth camera's are all near it.
_FISHEYE_FOV = 140.0  # Degrees.
_MAX_PIXELS = 500_000  # Larger images are reduced. Their corners are seldom sharper.

logger = logging.getLogger(__name__)


def calibrate(open_input: Callable[[Config], Recording], config: Config, output: Path) -> int:
    """The exit status. Any calibration that the input has is left aside."""
    output = output.expanduser()
    if output.exists():
        raise InputError(f"{output} exists already: choose another --output")
    config = copy.deepcopy(config).update({"mode": Mode.MONO, "calibration": "", "imu.enabled": False})
    is_fisheye = config.camera.model == StatedModel.EQUIDISTANT
    config.camera.fov = config.camera.fov or (_FISHEYE_FOV if is_fisheye else _USUAL_FOV)
    frames = _frames(open_input(config))
    first = next(frames, None)
    if first is None:
        raise InputError("no frame of the input can be used")
    guess, _ = first
    small = guess.reduced_to(_MAX_PIXELS)
    grays = (gray for camera, gray in itertools.chain([first], frames) if camera == guess)
    mask = read_mask(config.image.mask)
    usable = None if mask is None else cv2.resize(mask.view(np.uint8), small.size, interpolation=cv2.INTER_NEAREST)
    looks = follow_corners((cv2.resize(gray, small.size, interpolation=cv2.INTER_AREA) for gray in grays), usable)
    logger.info(warmup.NOTICE)
    found = find_lens(looks, small)
    camera = found.camera.resized(*guess.size)
    result = (
        f"focal length {camera.focal:.1f} px, give or take {found.focal_sigma:.1%}; radial term "
        f"{camera.distortion[0]:+.3f}, give or take {found.radial_sigma:.3f}"
    )
    output.parent.mkdir(parents=True, exist_ok=True)
    ros_yaml.write(output, camera, remark=f"From voldor calibrate: {result}.")
    print(described(Rig(camera)))
    print(f"{result} (standard deviations; the corners fit to {found.error:.2f} px)")
    print(f"written to {output}: name it with --calibration")
    return 0


def _frames(recording: Recording) -> Iterator[tuple[Camera, np.ndarray]]:
    """Each usable image as gray, with the camera that was guessed for it."""
    levels = Levels()
    for number, capture in enumerate(tqdm(recording.captures, total=recording.length, leave=False, disable=None)):
        try:
            shot = capture.load()
            camera = shot.rig.camera
            yield camera, to_gray(levels.to_8_bits(checked_image(shot.image, camera.size, "the image")))
        except FrameError as error:
            logger.warning("skipping frame %d: %s", number, capture.complaint(error))
