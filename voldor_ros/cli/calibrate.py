"""`voldor calibrate`: a calibration file from a recording alone. With more sensors, it has their extrinsics too."""

import copy
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from voldor_ros.calibration.checks import described
from voldor_ros.calibration.from_motion.lens_search import MAX_FOCAL_SIGMA
from voldor_ros.calibration.refined_file import text_of
from voldor_ros.cli.calibrate_lens import LensFit
from voldor_ros.cli.run import MAX_UNCALIBRATED_FRAMES
from voldor_ros.config import Config, Mode, StatedModel
from voldor_ros.errors import CalibrationError, FrameError, InputError
from voldor_ros.estimator.calibration.result import Calibration
from voldor_ros.geometry.camera import Rig
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.messages.tf.extrinsics_advice import advice_for, corrected_links
from voldor_ros.odometry import Odometry
from voldor_ros.pipeline.preprocessing.image_files import read_mask
from voldor_ros.recordings.interface import Recording
from voldor_ros.runtime.storing import write_whole

_USUAL_FOV = 70.0  # Degrees: a webcam's, a phone's and a depth camera's are all near it.
_FISHEYE_FOV = 140.0  # Degrees.
_AGREEING = 2.0  # Deviations of the found focal length, within which it bears out the input's own.
_VAGUE_LENS = (
    "this lens is no surer than one from a data sheet, and too vague to find extrinsics with: record again, and also "
    "tilt the camera up and down; or use a chessboard"
)

Opener = Callable[[Config], Recording]

logger = logging.getLogger(__name__)


def calibrate(open_input: Opener, config: Config, output: Path) -> int:
    """Calibrate, write the file, and return the exit status."""
    output = output.expanduser()
    _check_unused(output)
    unguessed = copy.deepcopy(config).update({"calibration": "", "camera.fov": 0.0})
    usual_fov = _FISHEYE_FOV if config.camera.model == StatedModel.EQUIDISTANT else _USUAL_FOV
    guessed = copy.deepcopy(unguessed).update({"mode": Mode.MONO, "camera.fov": config.camera.fov or usual_fov})
    fit = LensFit(open_input(guessed).captures, read_mask(config.image.mask))
    has_extrinsics = fit.has_readings or bool(config.extra_images)
    own_rig = _own_rig(open_input, unguessed) if has_extrinsics else None
    try:
        calibration, words = fit.solve()
    except InputError as error:
        if own_rig is None:
            raise
        logger.info("%s", error)
        calibration, lines = _with_extrinsics(open_input(unguessed), unguessed, lens=None)
        words = "the images cannot tell the lens, so the input's own calibration is kept"
    else:
        lines = []
        focal = calibration.parameters["camera.focal_length"]
        is_vague = focal.sigma > MAX_FOCAL_SIGMA * focal.value
        if own_rig and (is_vague or abs(own_rig.camera.focal - focal.value) < _AGREEING * focal.sigma):
            calibration, lines = _with_extrinsics(open_input(unguessed), unguessed, lens=None)
            verdict = "is too vague to replace" if is_vague else "bears out"
            words += f". That {verdict} the input's own calibration, which is kept"
        elif is_vague:
            lines = [_VAGUE_LENS]
        elif has_extrinsics:
            calibration, lines = _with_extrinsics(open_input(guessed), guessed, lens=calibration)
    output.parent.mkdir(parents=True, exist_ok=True)
    _check_unused(output)
    write_whole(output, text_of(calibration, f"From voldor calibrate: {words}.").encode())
    print(described(calibration.rig), words, *lines, f"written to {output}: name it with --calibration", sep="\n")
    return 0


def _check_unused(output: Path) -> None:
    if output.exists():
        raise InputError(f"{output} exists already: choose another --output")


def _own_rig(open_input: Opener, config: Config) -> Rig | None:
    """The input's own rig, if it has one that can be used."""
    try:
        captures = open_input(config).captures
    except (CalibrationError, InputError):
        return None
    for _, capture in zip(range(MAX_UNCALIBRATED_FRAMES), captures, strict=False):
        try:
            return capture.load().rig
        except (CalibrationError, FrameError):
            continue
    return None


def _with_extrinsics(recording: Recording, config: Config, lens: Calibration | None) -> tuple[Calibration, list[str]]:
    """The calibration after a run of the odometry, and lines for the user. A `lens` replaces the recording's."""
    odometry, sensor_frame = _run(recording, replace(config, mode=recording.mode), lens.rig if lens else None)
    calibration = odometry.calibration()
    if sensor_frame.has_joints:  # The camera has no one place on the base.
        calibration = replace(calibration, rig=replace(calibration.rig, camera_from_base=None))
    if lens:
        own = {name: each for name, each in calibration.parameters.items() if name not in lens.parameters}
        calibration = replace(calibration, parameters=lens.parameters | own)
    links = corrected_links(
        calibration,
        (*recording.links, *sensor_frame.links),
        config.base_frame,
        sensor_frame.frame_id,
        sensor_frame.imu_frame,
    )
    figures = [f"{name}: {each}" for name, each in calibration.parameters.items() if not name.startswith("camera.")]
    return calibration, [*figures, *map(advice_for, links)]


def _run(recording: Recording, config: Config, rig: Rig | None) -> tuple[Odometry, SensorFrame]:
    """The odometry after every frame, and the last sensor frame. A `rig` replaces all but the extra cameras."""
    config = copy.deepcopy(config).update({"extrinsics.refine": True, "map.save": "", "map.load": ""})
    odometry = last = None
    readings = []
    for capture in tqdm(recording.captures, total=recording.length, unit="frame", leave=False, disable=None):
        readings += capture.readings
        try:
            sensor_frame = capture.load()
            if rig:
                sensor_frame = sensor_frame._replace(rig=replace(rig, extra_cameras=sensor_frame.rig.extra_cameras))
            odometry = odometry or Odometry(sensor_frame.rig, config)
            for reading in readings:
                reading.feed(odometry)
            readings.clear()
            sensor_frame.feed(odometry, capture.stamp)
            last = sensor_frame
        except (CalibrationError, FrameError):  # The lens's fit has named such frames.
            continue
    if odometry is None or last is None:
        raise InputError("no frame of the input can be used")
    odometry.close()
    return odometry, last
