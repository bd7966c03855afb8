"""The files of cameras' makers, of Open3D and of DSO; and those that a run writes."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml

from test.calibration.test_every_format import FISHEYE, PINHOLE, read, worst_error
from test.calibration.writers import numbers
from test.support import pose
from voldor_ros import Config, Imu, Rig, VoldorError
from voldor_ros.calibration.formats.recognise import read_calibration
from voldor_ros.calibration.imu_files import configured_imu
from voldor_ros.calibration.refined_file import text_of
from voldor_ros.estimator.calibration.result import Calibration, Parameter
from voldor_ros.geometry.lie import invert, so3_log

PLAIN = replace(PINHOLE, distortion=())
RIGHT_FROM_LEFT = pose(-0.12, 0.001, 0.002, yaw=0.01, pitch=-0.004)


def realsense(camera):
    model = "distortion.kannala_brandt4" if camera.is_fisheye else "distortion.brown_conrady"
    values = dict(zip(("fx", "fy", "ppx", "ppy"), camera.intrinsics, strict=True))
    return json.dumps(values | {"width": 640, "height": 480, "model": model, "coeffs": [*camera.distortion, 0.0][:5]})


def printed(camera):
    centre, focal, terms = (
        numbers(each, " ") for each in (camera.intrinsics[2:], camera.intrinsics[:2], camera.distortion)
    )
    return f"[ 640x480  p[{centre}]  f[{focal}]  Inverse Brown Conrady [{terms}] ]\n"


def open3d(camera):
    return {"width": 640, "height": 480, "intrinsic_matrix": camera.matrix.T.ravel().tolist()}


def dso(camera, model, is_relative=False):
    fx, fy, cx, cy = camera.intrinsics
    values = (fx / 640, fy / 480, (cx + 0.5) / 640, (cy + 0.5) / 480) if is_relative else camera.intrinsics
    return f"{model} {numbers((*values, *(camera.distortion[:4] or [0])), ' ')}\n640 480\ncrop\n512 512\n".lstrip()


@pytest.mark.parametrize(
    ("text", "camera"),
    [
        (realsense(PINHOLE), PINHOLE),
        (realsense(FISHEYE), FISHEYE),
        (printed(PINHOLE), PINHOLE),
        (json.dumps(open3d(PLAIN)), PLAIN),
        (json.dumps({"class_name": "PinholeCameraParameters", "intrinsic": open3d(PLAIN)}), PLAIN),
        (dso(PLAIN, ""), PLAIN),
        (dso(PLAIN, "Pinhole", is_relative=True), PLAIN),
        (dso(PINHOLE, ""), PINHOLE),
        (dso(PINHOLE, "RadTan", is_relative=True), PINHOLE),
        (dso(FISHEYE, "EquiDistant"), FISHEYE),
    ],
    ids=range(10),
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_the_same_rays(tmp_path, text, camera, line_end):
    assert worst_error(read(tmp_path, text.replace("\n", line_end), "camera.txt").camera, camera) < 1e-6


def zed():
    text = ""
    for name, zoom in (("HD", 1.0), ("VGA", 0.5)):
        for side in ("LEFT", "RIGHT"):
            values = {"fx": 700.5 * zoom, "fy": 700.25 * zoom, "cx": 650.5 * zoom, "cy": 371.5 * zoom, "k1": -0.17}
            text += f"[{side}_CAM_{name}]\n" + "".join(f"{key}={each}\n" for key, each in values.items()) + "k2=0.02\n"
    text += "[STEREO]\nBaseline=120.0\nTY=1.0\nTZ=2.0\n"
    rotation_vector = dict(zip(("RX", "CV", "RZ"), so3_log(RIGHT_FROM_LEFT[:3, :3]), strict=True))
    return text + "".join(
        f"{axis}_{name}={each:.9f}\n" for name in ("HD", "VGA") for axis, each in rotation_vector.items()
    )


@pytest.mark.parametrize("decimal", [".", ","])
def test_a_zeds_section_is_the_one_that_fits_the_images(tmp_path, decimal):
    text = zed().replace(".", decimal)
    for size, focal in (((1280, 720), 700.5), ((672, 376), 350.25)):
        rig = read(tmp_path, text, "SN1.conf", size)
        assert (rig.camera.fx, rig.right.distortion[:2]) == (focal, (-0.17, 0.02))
        assert np.allclose(rig.right_from_left, RIGHT_FROM_LEFT, atol=1e-6)
    with pytest.raises(VoldorError, match="1280x720, 672x376"):
        read(tmp_path, text, "SN1.conf", (640, 480))


def test_an_oaks_pair_and_imu_by_way_of_its_colour_camera(tmp_path):
    def link(target_from_source, target):
        translation = dict(zip("xyz", (100 * target_from_source[:3, 3]).tolist(), strict=True))
        rotation = target_from_source[:3, :3].tolist()
        return {"rotationMatrix": rotation, "translation": translation, "toCameraSocket": target}

    def camera(extrinsics):
        lens = {"intrinsicMatrix": PINHOLE.matrix.tolist(), "distortionCoeff": [*PINHOLE.distortion, *[0.0] * 9]}
        return lens | {"width": 640, "height": 480, "cameraType": 0, "extrinsics": extrinsics}

    colour_from_right, colour_from_imu = pose(0.04, yaw=0.003), pose(0.01, 0.02, yaw=np.pi)
    content = {
        "cameraData": [
            [0, camera({"rotationMatrix": [], "toCameraSocket": -1})],
            [2, camera(link(colour_from_right, 0))],
            [1, camera(link(RIGHT_FROM_LEFT, 2))],
        ],
        "stereoRectificationData": {"leftCameraSocket": 1, "rightCameraSocket": 2},
        "imuExtrinsics": link(colour_from_imu, 0),
    }
    rig = read(tmp_path, json.dumps(content), "calib.json")
    assert worst_error(rig.camera, PINHOLE) < 1e-6
    assert np.allclose(rig.right_from_left, RIGHT_FROM_LEFT)
    imu = configured_imu(Config(calibration=tmp_path / "calib.json"))
    assert np.allclose(imu.camera_from_imu, invert(colour_from_right @ RIGHT_FROM_LEFT) @ colour_from_imu)


@pytest.mark.parametrize("camera", [PINHOLE, FISHEYE], ids=["pinhole", "fisheye"])
@pytest.mark.parametrize("is_pair", [False, True])
def test_a_refined_calibration_is_read_back_whole(tmp_path, camera, is_pair):
    pair = (replace(camera, cx=330.0), RIGHT_FROM_LEFT) if is_pair else ()
    rig = Rig(camera, *pair, camera_from_base=pose(0.1, 0.3, -0.2, pitch=0.3), readout=0.028)
    imu = Imu(pose(0.02, yaw=1.0), gyroscope_noise_density=1e-5, time_offset=-0.012)
    parameters = {
        "base.x": Parameter(0.01, 0.002, "m", True, "turn"),
        "base.z": Parameter(0, 0.04, "m", False, "climb"),
    }
    text = text_of(Calibration(rig, imu, parameters), "A remark: with a colon.")
    assert read(tmp_path, text).same_as(rig)
    again = configured_imu(Config(calibration=tmp_path / "camera.yaml"))
    assert np.allclose(again.camera_from_imu, imu.camera_from_imu)
    assert replace(again, camera_from_imu=imu.camera_from_imu).same_as(imu)
    content = yaml.safe_load(text)
    assert content["observed"] == {"base.x": {"value": 0.01, "sigma": 0.002, "unit": "m"}}
    assert content["not_observed"]["base.z"]["shown_by"] == "climb"


def test_a_readout_in_milliseconds_is_refused(tmp_path):
    with pytest.raises(VoldorError, match="cannot take 30 s"):
        read(tmp_path, "fx: 500\nfy: 500\ncx: 320\ncy: 240\nreadout_time: 30")


@pytest.mark.parametrize(
    ("name", "size", "fx", "cx", "baseline"),
    [
        ("open3d_realsense.json", (1280, 720), 913.83, 642.29, None),
        ("realsense_ppx.json", (640, 480), 607.56, 323.52, None),
        ("zed.conf", (1280, 720), 700.895, 665.54, 0.12),
        ("oak_eeprom.json", (1280, 800), 855.85, 632.44, 0.07496),
        ("dso_pixels.txt", (1280, 720), 906.26, 642.90, None),
        ("kimera_d455/LeftCameraParams.yaml", (640, 480), 377.23, 326.35, 0.0949),
    ],
)
def test_makers_files(data, name, size, fx, cx, baseline):
    rig = read_calibration(data / "calibrations/makers" / name, size)
    assert (rig.camera.fx, rig.camera.cx) == pytest.approx((fx, cx), abs=0.01)
    found = None if rig.right is None else np.linalg.norm(rig.right_from_left[:3, 3])
    assert found == pytest.approx(baseline, abs=1e-4)


def test_what_makers_files_say_of_their_imus(data):
    folder = data / "calibrations/makers"
    kimera = configured_imu(Config(calibration=folder / "kimera_d455/LeftCameraParams.yaml"))
    assert kimera.camera_from_imu[:3, 3] == pytest.approx((0.0266, -0.0098, -0.0254), abs=1e-4)
    assert configured_imu(Config(calibration=folder / "oak_eeprom.json")).camera_from_imu is None
    dm_vio = configured_imu(Config().update({"imu.calibration": folder / "dmvio_camchain.yaml"}))
    assert dm_vio.accelerometer_noise_density == pytest.approx(0.183, abs=1e-3)
