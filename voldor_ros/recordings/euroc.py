"""The EuRoC layout: mav0, which holds cam0 and perhaps cam1."""

from pathlib import Path

from voldor_ros.calibration.euroc_sensor import body_from_sensor
from voldor_ros.calibration.yaml_file import read_yaml
from voldor_ros.config import Mode
from voldor_ros.messages.synchroniser import Stamped, pair_up
from voldor_ros.recordings import files, ground_truth
from voldor_ros.recordings.interface import Options, Recording


def read(folder: Path, options: Options) -> Recording | None:
    """From mav0 or the folder above it. None if the folder has another layout."""
    if not (folder / "mav0" / "cam0").exists() and not (folder / "cam0" / "data.csv").exists():
        return None
    if (folder / "mav0").exists():
        folder = folder / "mav0"
    left, right = folder / "cam0", folder / "cam1"
    sensor_file = left / "sensor.yaml"
    images = _images_of(left)
    rig = files.find_rig(options, files.image_size([image.item for image in images], left), [sensor_file])
    lacking = files.lacking_for_stereo(rig) if (right / "data.csv").is_file() else "it has no cam1"
    mode = options.choose_mode(folder, {Mode.STEREO: lacking})
    rights = _images_of(right) if mode is Mode.STEREO else []
    pairs = pair_up(images, rights, mode, options.config.max_offset)
    captures = files.captures(rig, mode, pairs, files.read_right)
    states = folder / "state_groundtruth_estimate0" / "data.csv"
    truth = None
    if states.is_file() and sensor_file.is_file():
        truth = ground_truth.read_euroc(states, body_from_sensor(read_yaml(sensor_file)))
    return Recording("EuRoC", mode, len(images), captures, truth)


def _images_of(camera: Path) -> list[Stamped]:
    return files.listed(camera / "data.csv", camera / "data", unit=1)
