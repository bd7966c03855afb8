"""Tables of an IMU's readings, and the layouts that Kalibr and TUM-VI keep them in."""

import cv2
import numpy as np
import pytest
import yaml

from test.calibration.writers import kalibr_camera
from test.support import CAMERA, pose
from voldor_ros import Camera, VoldorError
from voldor_ros.geometry.lie import to_quaternion
from voldor_ros.recordings.imu_table import read_imu_table
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording

STAMPS = 1_600_000_000_000_000_000 + 5_000_000 * np.arange(40)
VALUES = (np.random.default_rng(0).normal(0, 0.1, (40, 6)) + np.array([0, 0, 0, 0, 0, 9.8])).round(4)
COLUMNS = dict(zip(("gx", "gy", "gz", "ax", "ay", "az"), VALUES.T.astype(str), strict=True)) | {
    "ns": STAMPS.astype(str),
    "us": (STAMPS // 1000).astype(str),
    "s": [f"{stamp // 10**9}.{stamp % 10**9:09d}" for stamp in STAMPS],
    "other": ["21.5"] * 40,
    **dict(zip(("dx", "dy", "dz"), np.degrees(VALUES.T[:3]).astype(str), strict=True)),
}


def table(heading, order, between=","):
    rows = zip(*(COLUMNS[name] for name in order.split()), strict=True)
    return "\n".join([heading, *map(between.join, rows)]).lstrip("\n")


ROS_ECHO = "%time,field.header.seq,field.header.stamp," + ",".join(
    f"field.{name}.{axis}" for name in ("angular_velocity", "linear_acceleration") for axis in "xyz"
)


@pytest.mark.parametrize(
    "text",
    [
        table("", "ns gx gy gz ax ay az"),
        table("", "s ax ay az gx gy gz", " "),
        table("timestamp,omega_x,omega_y,omega_z,alpha_x,alpha_y,alpha_z", "ns gx gy gz ax ay az"),
        table("#timestamp [ns],w_x,w_y,w_z,a_x,a_y,a_z", "s gx gy gz ax ay az"),
        table("A log\n\nTime;Temp;AccX;AccY;AccZ;GyroZ;GyroY;GyroX", "us other ax ay az gz gy gx", ";").replace(
            ".", ","
        ),
        table("gx [deg/s]\tgy [deg/s]\tgz [deg/s]\tax\tay\taz\tt", "dx dy dz ax ay az s", "\t"),
        table(ROS_ECHO, "us other ns gx gy gz ax ay az"),
    ],
    ids=range(7),
)
def test_the_columns_are_found_by_their_headings_and_their_numbers(tmp_path, text):
    (tmp_path / "imu.csv").write_text(text)
    stamps, values = read_imu_table(tmp_path / "imu.csv")
    assert np.array_equal(stamps, STAMPS)
    assert np.allclose(values, VALUES)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (table("", "ns other gx gy gz ax ay az"), "name each in a heading"),
        (table("t,gx,gy,gz,ax,ay,height", "ns gx gy gz ax ay az"), "not each of its accelerometer's"),
        ("\n".join(["1.6E+18,0,0,0,0,0,9.8"] * 9), "rounded by a spreadsheet"),
    ],
    ids=range(3),
)
def test_a_table_that_is_unclear_is_refused(tmp_path, text, words):
    (tmp_path / "imu.csv").write_text(text)
    with pytest.raises(VoldorError, match=words):
        read_imu_table(tmp_path / "imu.csv")


@pytest.mark.parametrize(
    ("name", "stamp", "first"),
    [
        ("imu_seconds.csv", 1631512917334824100, (0.040479, 9.385)),
        ("imu_accel_first_7col.csv", 672705976809250, (0.000820305, -0.124891)),
    ],
)
def test_makers_tables(data, name, stamp, first):
    stamps, values = read_imu_table(data / "calibrations/makers" / name)
    assert (stamps[0], tuple(values[0, ::3])) == (stamp, first)


CAMERA_FROM_IMU = pose(0.05, yaw=1.0)
LENS = Camera(*CAMERA.size, *CAMERA.intrinsics, (0.1, 0.0, 0.0, 0.0))
CHAIN = yaml.safe_dump({"cam0": kalibr_camera(LENS) | {"T_cam_imu": CAMERA_FROM_IMU.tolist()}})


def write_frames(folder, names):
    folder.mkdir(parents=True)
    for name in names:
        cv2.imwrite(str(folder / f"{name}.png"), np.zeros((200, 320), np.uint8))


@pytest.mark.parametrize("unit", ["ns", "s"])
def test_kalibrs_folder_has_its_stamps_in_the_names_of_its_images(tmp_path, unit):
    write_frames(tmp_path / "cam0", COLUMNS[unit][::10])
    (tmp_path / "imu0.csv").write_text(table("", "ns gx gy gz ax ay az"))
    (tmp_path / "camchain-imucam.yaml").write_text(CHAIN)
    captures = list(open_recording(tmp_path, Options()).captures)
    assert [each.stamp for each in captures] == STAMPS[::10].tolist()
    assert sum(len(each.readings) for each in captures) == 40
    assert np.allclose(captures[0].load().imu.camera_from_imu, CAMERA_FROM_IMU)


def test_tum_vi_keeps_its_calibration_beside_mav0_and_has_the_imus_poses(tmp_path):
    write_frames(tmp_path / "mav0/cam0/data", STAMPS[::10])
    (tmp_path / "dso").mkdir()
    (tmp_path / "dso/camchain.yaml").write_text(CHAIN)
    (tmp_path / "mav0/mocap0").mkdir()
    x, y, z, w = to_quaternion(CAMERA_FROM_IMU)
    (tmp_path / "mav0/mocap0/data.csv").write_text("\n".join(f"{each},0.05,0,0,{w},{x},{y},{z}" for each in STAMPS))
    recording = open_recording(tmp_path, Options())
    assert next(iter(recording.captures)).load().rig.camera == LENS
    assert np.allclose(recording.truth.at(STAMPS[5:6] / 1e9)[1], np.eye(4), atol=1e-6)
