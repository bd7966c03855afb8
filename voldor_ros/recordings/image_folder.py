"""The TUM RGB-D and EuRoC layouts, and plain folders of images."""

import logging
import re
from functools import partial
from pathlib import Path

from voldor_ros.calibration.camera_info import fitted
from voldor_ros.calibration.formats import body_from_sensor
from voldor_ros.calibration.text_files import read_yaml
from voldor_ros.geometry.camera import Camera, Rig
from voldor_ros.messages.synchroniser import Stamped, pair_up
from voldor_ros.recordings import files
from voldor_ros.recordings import ground_truth as trajectories
from voldor_ros.recordings.interface import Options, Recording

IMAGE_FOLDERS = ("", "left", "rgb", "color", "images")
_TUM_DEPTH_UNITS = 5000.0
_TUM_CAMERAS = {  # The data set's downloads hold no calibration; its authors publish these.
    "1": Camera(640, 480, 517.3, 516.5, 318.6, 255.3, (0.2624, -0.9531, -0.0054, 0.0026, 1.1633)),
    "2": Camera(640, 480, 520.9, 521.0, 325.1, 249.7, (0.2312, -0.7849, -0.0033, -0.0001, 0.9172)),
    "3": Camera(640, 480, 535.4, 539.2, 320.1, 247.6),
}
_ONE_CAMERA = "its calibration does not give the right camera and its place"

logger = logging.getLogger(__name__)


def open_tum(folder: Path, options: Options) -> Recording:
    """rgb.txt, and perhaps depth.txt."""
    images = files.listed(folder / "rgb.txt", folder, 10**9)
    size = files.image_size([image.item for image in images], folder)
    kinect = re.search(r"(?:freiburg|fr)([123])", folder.resolve().name)
    if kinect and not options.calibration and not (folder / "camera.yaml").is_file():
        logger.info("using the published calibration of TUM's freiburg%s camera", kinect[1])
        rig = fitted(Rig(_TUM_CAMERAS[kinect[1]]), size)
    else:
        rig = files.find_rig(options, size, folder / "camera.yaml")
    mode = options.choose_mode(folder, {"rgbd": "" if (folder / "depth.txt").is_file() else "it has no depth.txt"})
    depths = files.listed(folder / "depth.txt", folder, 10**9) if mode == "rgbd" else []
    pairs = pair_up(images, depths, mode, options.config.max_offset)
    read = partial(files.read_depth, units_per_metre=_TUM_DEPTH_UNITS)
    return Recording("TUM RGB-D", mode, len(images), files.captures(rig, mode, pairs, read))


def open_euroc(folder: Path, options: Options) -> Recording:
    """mav0, which holds cam0 and perhaps cam1."""
    left, right = folder / "cam0", folder / "cam1"
    images = files.listed(left / "data.csv", left / "data", 1)
    rig = files.find_rig(options, files.image_size([image.item for image in images], left), left / "sensor.yaml")
    lacking = "it has no cam1" if not (right / "data.csv").is_file() else "" if rig.right else _ONE_CAMERA
    mode = options.choose_mode(folder, {"stereo": lacking})
    rights = files.listed(right / "data.csv", right / "data", 1) if mode == "stereo" else []
    captures = files.captures(rig, mode, pair_up(images, rights, mode, options.config.max_offset), files.read_right)
    states, truth = folder / "state_groundtruth_estimate0" / "data.csv", None
    if states.is_file() and (left / "sensor.yaml").is_file():
        truth = trajectories.read_euroc(states, body_from_sensor(read_yaml(left / "sensor.yaml")))
    return Recording("EuRoC", mode, len(images), captures, truth)


def open_plain(folder: Path, options: Options) -> Recording:
    """Images in the folder or in left/, with right/ or depth/ in the same order, and perhaps times.txt."""
    found = next(filter(None, (files.list_files(folder / name) for name in IMAGE_FOLDERS)))
    rig = files.find_rig(options, files.image_size(found, folder), folder / "camera.yaml", folder / "left.yaml")
    times = folder / "times.txt"
    stamps = files.read_times(times) if times.is_file() else list(map(options.stamp, range(len(found))))
    others = {"stereo": files.list_files(folder / "right"), "rgbd": files.list_files(folder / "depth")}
    lacking = {
        "stereo": "it has no images in right/" if not others["stereo"] else "" if rig.right else _ONE_CAMERA,
        "rgbd": "" if others["rgbd"] else "it has no images in depth/",
    }
    mode = options.choose_mode(folder, lacking)
    partners = others.get(mode, [])
    names = found if len(partners) == len(found) else partners  # Where some are missing, only names can pair them.
    by_name = {name.stem: Stamped(0, file) for name, file in zip(names, partners, strict=True)}
    pairs = ((image, by_name.get(image.item.stem)) for image in files.numbered(found, stamps, times))
    captures = files.captures(rig, mode, pairs, files.read_right if mode == "stereo" else files.read_depth)
    return Recording("image folder", mode, len(found), captures)
