"""The TUM RGB-D layout: rgb.txt, and perhaps depth.txt."""

import logging
import re
from functools import partial
from pathlib import Path

from voldor_ros.calibration.checks import Size, fitted
from voldor_ros.calibration.from_settings import has_own_rig
from voldor_ros.config import Mode
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.messages.synchroniser import pair_up
from voldor_ros.recordings import files
from voldor_ros.recordings.interface import MissingSensor, Options, Recording

_DEPTH_UNITS = 5000.0  # To the metre, as the data set defines.
_CAMERAS = {  # The data set's downloads hold no calibration; its authors publish these.
    "1": Camera(
        640, 480, fx=517.3, fy=516.5, cx=318.6, cy=255.3, distortion=(0.2624, -0.9531, -0.0054, 0.0026, 1.1633)
    ),
    "2": Camera(
        640, 480, fx=520.9, fy=521.0, cx=325.1, cy=249.7, distortion=(0.2312, -0.7849, -0.0033, -0.0001, 0.9172)
    ),
    "3": Camera(640, 480, fx=535.4, fy=539.2, cx=320.1, cy=247.6),
}

logger = logging.getLogger(__name__)


def read(folder: Path, options: Options) -> Recording | None:
    """The recording, or None if the folder has another layout."""
    image_list = folder / "rgb.txt"
    depth_list = folder / "depth.txt"
    if not image_list.exists():
        return None
    images = files.listed(image_list, folder, unit=10**9)
    rig = _rig(folder, options, files.image_size([image.item for image in images], folder))
    mode = options.choose_mode(
        folder, {Mode.RGBD: None if depth_list.is_file() else MissingSensor("it has no depth.txt")}
    )
    depths = files.listed(depth_list, folder, unit=10**9) if mode is Mode.RGBD else []
    pairs = pair_up(images, depths, mode, options.config.max_offset)
    read_depth = partial(files.read_depth, units_per_metre=None if options.config.depth.unit else _DEPTH_UNITS)
    captures = files.captures(rig, mode, pairs, read_depth)
    return Recording("TUM RGB-D", mode, len(images), captures)


def _rig(folder: Path, options: Options, size: Size) -> Rig:
    own_file = folder / "camera.yaml"
    kinect = re.search(r"(?:freiburg|fr)([123])", folder.resolve().name)
    if not kinect or has_own_rig(options.config) or own_file.is_file():
        return files.find_rig(options, size, [own_file])
    logger.info("using the published calibration of TUM's freiburg%s camera", kinect[1])
    return fitted(Rig(_CAMERAS[kinect[1]]), size)
