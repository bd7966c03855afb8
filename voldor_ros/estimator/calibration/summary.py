"""Gathers what the estimator has found of the calibration, for the user."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.config import Config
from voldor_ros.estimator.calibration.base_extrinsics import deviations_of, significant
from voldor_ros.estimator.calibration.camera_extrinsics import CameraExtrinsics
from voldor_ros.estimator.calibration.intrinsics import SelfCalibration
from voldor_ros.estimator.calibration.priors import OBSERVED, SIGMAS
from voldor_ros.estimator.calibration.result import Calibration, Parameter
from voldor_ros.estimator.factors.extrinsics import corrected
from voldor_ros.estimator.inputs.inputs import Inputs
from voldor_ros.estimator.state import IMU_EXTRINSICS, TIME_OFFSET, WHEEL_GAINS, WHEEL_TIME_OFFSET, Key
from voldor_ros.geometry.camera import ExtraCamera, Rig
from voldor_ros.geometry.distortion import with_intrinsics
from voldor_ros.geometry.intrinsics import Intrinsics
from voldor_ros.geometry.lie import invert, per_axis, rigid
from voldor_ros.sensors.imu.parameters import Imu

_IMU_OFFSET_SIGMA = 0.07  # Seconds, before any rotation has observed it.
_AXES = ("x", "y", "z", "about_x", "about_y", "about_z")
_TURN = "turn on the spot or in a tight bend"
_DRIVE = "drive straight for a metre"
_SPEED_UP = "speed up and brake"
_OF_BASE = (_TURN, _TURN, "no motion on a floor shows the height: measure it", "turn", _DRIVE, _DRIVE)
_NEEDS_WHEELS = "it needs wheel odometry"
_OF_IMU = (
    *(f"turn quickly to and fro about another axis than the camera's {axis}" for axis in "xyz"),
    *(f"turn about another axis than the camera's {axis}, or speed up and brake hard across it" for axis in "xyz"),
)
_OF_EXTRA_CAMERA = (
    *(f"turn about another axis than the first camera's {axis}" for axis in "xyz"),
    *(f"turn about, or drive along, another axis than the first camera's {axis}" for axis in "xyz"),
)
_OF_LENS = "turn by 30 degrees or more while moving, before a scene with texture"
_OF_SHUTTER = "turn quickly to and fro, before a scene with texture"


def calibration_so_far(
    rig: Rig, inputs: Inputs, lens: SelfCalibration, config: Config, extras: Sequence[CameraExtrinsics] = ()
) -> Calibration:
    """Of the sensors that have been heard."""
    focal, radial, readout = np.where(lens.is_significant, lens.intrinsics, lens.given).tolist()
    refined = replace(
        rig,
        camera=with_intrinsics(rig.camera, Intrinsics(focal, radial), lens.wide_view)
        if focal or radial
        else rig.camera,
        camera_from_base=inputs.base.given @ inputs.base.correction if _has_base(inputs) else None,
        readout=readout,
        extra_cameras=tuple(_refined_extra(*pair, inputs) for pair in zip(rig.extra_cameras, extras, strict=True)),
    )
    parameters = parameters_so_far(rig, inputs, lens, config, extras)
    imu = _refined_imu(inputs, parameters["imu.time_offset"].value) if inputs.imu.check.buffer.is_heard else None
    return Calibration(refined, imu, parameters)


def parameters_so_far(
    rig: Rig, inputs: Inputs, lens: SelfCalibration, config: Config, extras: Sequence[CameraExtrinsics] = ()
) -> dict[str, Parameter]:
    """`Calibration.parameters`."""
    parameters = _of_camera(rig, lens, config)
    held = None if config.extrinsics.refine else "extrinsics.refine holds it"
    if _has_base(inputs):
        parameters |= _of_base(inputs, held)
    if inputs.wheels.wheels.buffer.is_heard:
        parameters |= _of_wheels(inputs)
    if inputs.imu.check.buffer.is_heard:
        parameters |= _of_imu(inputs, held)
    for extra in extras:
        shown_by = [held or each for each in _OF_EXTRA_CAMERA]
        parameters |= _of_extrinsics(
            f"extra{extra.camera}", extra.estimate, extra.sigmas, extra.prior_sigmas, np.eye(3), shown_by
        )
    return parameters


def _has_base(inputs: Inputs) -> bool:
    return inputs.base.is_given or WHEEL_GAINS in inputs.estimates


def _refined_imu(inputs: Inputs, time_offset: float) -> Imu:
    imu = replace(inputs.imu.imu, time_offset=time_offset)
    if imu.camera_from_imu is None:
        return imu
    estimate, sigmas = _estimate(inputs, IMU_EXTRINSICS, 6)
    applied = significant(estimate, sigmas)
    if inputs.imu.imu is not inputs.imu.given:  # The rotation is then a rough fit's, which deserves no such caution.
        applied[3:] = estimate[3:]
    applied *= sigmas < OBSERVED * inputs.imu.extrinsics_sigmas
    to_body = inputs.body_from_camera
    return replace(imu, camera_from_imu=invert(to_body) @ corrected(to_body @ imu.camera_from_imu, applied))


def _refined_extra(extra: ExtraCamera, extrinsics: CameraExtrinsics, inputs: Inputs) -> ExtraCamera:
    applied = significant(extrinsics.estimate, extrinsics.sigmas) * (
        extrinsics.sigmas < OBSERVED * extrinsics.prior_sigmas
    )
    to_body = inputs.body_from_camera
    return replace(extra, camera_from_extra=invert(to_body) @ corrected(to_body @ extra.camera_from_extra, applied))


def _of_camera(rig: Rig, lens: SelfCalibration, config: Config) -> dict[str, Parameter]:
    focal, radial, readout = np.where(lens.is_observed, lens.estimate, lens.given).tolist()
    sigmas = np.minimum(lens.deviations, lens.widest_sigmas).tolist()
    is_on = config.tracker.enabled and config.tracker.self_calibrate
    off = "" if is_on else "it needs tracker.enabled and tracker.self_calibrate"
    of_lens = off or ("it is held beside a depth sensor" if lens.has_had_sensor else _OF_LENS)
    of_shutter = "camera.readout gives it" if config.camera.readout else off or _OF_SHUTTER
    is_observed = lens.is_observed.tolist()
    pixels = rig.camera.focal
    return {
        "camera.focal_length": Parameter(pixels / (1.0 - focal), pixels * sigmas[0], "px", is_observed[0], of_lens),
        "camera.radial": Parameter(radial, sigmas[1], "", is_observed[1], of_lens),
        "camera.readout": Parameter(readout, sigmas[2], "s", is_observed[2], of_shutter),
    }


def _of_base(inputs: Inputs, held: str | None) -> dict[str, Parameter]:
    base = inputs.base
    shown_by = list(_OF_BASE)
    if WHEEL_GAINS not in inputs.estimates:
        shown_by[0] = shown_by[1] = shown_by[5] = _NEEDS_WHEELS
    gross = invert(base.nominal)[:3, :3] @ base.given[:3, :3]
    return _of_extrinsics(
        "base", base.estimate, base.sigmas, base.prior_sigmas, gross, [held or each for each in shown_by]
    )


def _of_imu(inputs: Inputs, held: str | None) -> dict[str, Parameter]:
    imu = inputs.imu
    estimate, sigmas = _estimate(inputs, IMU_EXTRINSICS, 6)
    used, given = imu.imu.camera_from_imu, imu.given.camera_from_imu
    gross = np.eye(3) if used is None or given is None else used[:3, :3] @ given[:3, :3].T
    shown_by = [held or each for each in _OF_IMU]
    parameters = _of_extrinsics("imu", estimate, sigmas, imu.extrinsics_sigmas, gross, shown_by)
    (offset,), (sigma,) = _estimate(inputs, TIME_OFFSET, 1)
    parameters["imu.time_offset"] = _parameter(
        offset, sigma, imu.given.time_offset, _IMU_OFFSET_SIGMA, "s", "start and stop a turn"
    )
    return parameters


def _of_wheels(inputs: Inputs) -> dict[str, Parameter]:
    (offset,), (offset_sigma,) = _estimate(inputs, WHEEL_TIME_OFFSET, 1)
    gains, sigmas = _estimate(inputs, WHEEL_GAINS, 3)
    priors = SIGMAS[WHEEL_GAINS]
    of_travel = "drive a few metres beside another source of metres"
    return {
        "wheels.time_offset": _parameter(offset, offset_sigma, 0.0, SIGMAS[WHEEL_TIME_OFFSET][0], "s", _SPEED_UP),
        "wheels.travel_gain": _parameter(math.exp(gains[0]), sigmas[0], 1.0, priors[0], "", of_travel),
        "wheels.rotation_gain": _parameter(math.exp(gains[1]), sigmas[1], 1.0, priors[1], "", "turn"),
    }


def _of_extrinsics(
    name: str, estimate: np.ndarray, sigmas: np.ndarray, priors: np.ndarray, gross: np.ndarray, shown_by: list[str]
) -> dict[str, Parameter]:
    """`gross` (3, 3) is the rotation by which a gross error was corrected before the estimate began."""
    is_observed = sigmas < OBSERVED * priors
    whole = corrected(rigid(gross), estimate * is_observed)
    values = np.append(whole[:3, 3], Rotation.from_matrix(whole[:3, :3]).as_rotvec(degrees=True))
    deviations = np.minimum(deviations_of(sigmas), priors) * per_axis(1.0, math.degrees(1.0))
    columns = zip(
        values.tolist(), deviations.tolist(), ["m"] * 3 + ["deg"] * 3, is_observed.tolist(), shown_by, strict=True
    )
    return {f"{name}.{axis}": Parameter(*column) for axis, column in zip(_AXES, columns, strict=True)}


def _estimate(inputs: Inputs, key: Key, size: int) -> tuple[np.ndarray, np.ndarray]:
    return inputs.estimates.get(key, (np.zeros(size), np.full(size, math.inf)))


def _parameter(value: float, sigma: float, given: float, prior: float, unit: str, shown_by: str) -> Parameter:
    is_observed = bool(sigma < OBSERVED * prior)
    return Parameter(float(value if is_observed else given), float(min(sigma, prior)), unit, is_observed, shown_by)
