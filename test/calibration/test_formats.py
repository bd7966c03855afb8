import logging

import cv2
import numpy as np
import pytest

from test.support import CAMERA, camera_yaml, pose
from voldor_ros import Camera, Rig, VoldorError
from voldor_ros.calibration.camera_info import CameraInfo, fitted, stereo_rig
from voldor_ros.calibration.formats import read_calibration
from voldor_ros.calibration.text_files import read_yaml
from voldor_ros.messages import outgoing
from voldor_ros.recordings.bags.storage import typestore
from voldor_ros.recordings.files import listed, read_times
from voldor_ros.recordings.ground_truth import read_tum
from voldor_ros.results.result_bag import build

LENS = Camera(320, 200, 230.0, 231.0, 159.5, 99.5, (-0.2, 0.05, 1e-05, 0.0, 0.0))
SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "comments": lambda text: ("# Kamera für innen\n\n" + text + "\n\n").encode("cp1252"),
}


def info(camera=CAMERA, **options):
    message = outgoing.camera_info(outgoing.header(0, "camera"), camera, **options)
    return CameraInfo.from_message(build(typestore(), "sensor_msgs/msg/CameraInfo", message))


@pytest.mark.parametrize("way", SAVED)
def test_files_read_the_same_however_they_were_saved(tmp_path, way):
    (tmp_path / "camera.yaml").write_bytes(SAVED[way](camera_yaml(LENS).replace("1.0e-05", "1e-5")))
    (tmp_path / "times.txt").write_bytes(SAVED[way]("0.0\n1.037e-01\n1305031102.175304\n"))
    assert read_calibration(tmp_path / "camera.yaml").camera == LENS
    assert read_times(tmp_path / "times.txt") == [0, 103_700_000, 1305031102_175304000]


@pytest.mark.parametrize(
    "row", ["1.5 1 2 3 0 0 0 1", "1.5,1,2,3,0,0,0,1", "1,5;1;2;3;0;0;0;1", '"1.5"\t1\t2\t3\t0\t0\t0\t1']
)
def test_tables_take_any_separator_and_a_heading(tmp_path, row):
    (tmp_path / "truth.txt").write_text(f"time x y z qx qy qz qw\n{row}\n")
    truth = read_tum(tmp_path / "truth.txt")
    assert (truth.stamps.tolist(), truth.poses[0, :3, 3].tolist()) == ([1.5], [1, 2, 3])


def test_a_spoilt_first_row_is_no_heading(tmp_path):
    (tmp_path / "data.csv").write_text("n/a,100.png\n200,200.png\n")
    with pytest.raises(VoldorError, match=r"line 1.*not a number"):
        listed(tmp_path / "data.csv", tmp_path, 1)


def test_an_ambiguous_decimal_comma_is_refused(tmp_path):
    (tmp_path / "times.txt").write_text("0\n0,1\n")
    with pytest.raises(VoldorError, match=r"line 2.*points for decimals"):
        read_times(tmp_path / "times.txt")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 5000, "nests deeper"),
        ("a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]\n" for k in range(12)), "expands"),
        ("a: &a [*a]", "expands"),
        ("#" * 1_000_001, "over the limit"),
        ("a: 1\na: 2", "a second time"),
        ("a:\n  b:\n\tc: 1", "tabs and spaces"),
        ("a: !!python/name:os.getcwd", "cannot be read as YAML"),
    ],
    ids=range(7),
)
def test_yaml_past_the_limits_is_refused(tmp_path, text, message):
    (tmp_path / "file.yaml").write_text(text)
    with pytest.raises(VoldorError, match=message):
        read_yaml(tmp_path / "file.yaml")


def test_another_size_is_rescaled_and_another_aspect_refused(tmp_path, caplog):
    (tmp_path / "camera.yaml").write_text(camera_yaml())
    with caplog.at_level(logging.WARNING):
        assert read_calibration(tmp_path / "camera.yaml", (640, 400)).camera.fx == 460
    assert "rescaling" in caplog.text
    with pytest.raises(VoldorError, match=r"320x200.*640x480"):
        read_calibration(tmp_path / "camera.yaml", (640, 480))


def test_a_right_camera_of_another_size_keeps_its_proportion():
    rig = fitted(Rig(CAMERA, CAMERA.resized(160, 100), pose(-0.1)), (640, 400))
    assert (rig.camera.size, rig.right.size) == ((640, 400), (320, 200))


@pytest.mark.parametrize("suffix", ["yml", "xml"])
def test_opencvs_own_stereo_files(tmp_path, suffix):
    path, motion = tmp_path / f"stereo.{suffix}", pose(-0.1, yaw=0.01)
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    lens = np.array([LENS.distortion])
    for name, value in {
        "M1": LENS.matrix,
        "D1": lens,
        "M2": LENS.matrix,
        "D2": lens,
        "R": motion[:3, :3],
        "T": motion[:3, 3:],
    }.items():
        storage.write(name, value.copy())
    storage.release()
    assert read_calibration(path, (320, 200)).same_as(Rig(LENS, LENS, motion))


def test_binning_and_the_region_of_interest_are_honoured():
    camera = info()._replace(binning=(2, 2), region=(40, 20, 200, 160)).camera(False)
    assert camera == Camera(100, 80, 115, 115, 59.5, 39.5)


def test_rectified_images_ignore_d_and_use_p():
    both = info(LENS)._replace(p=info(CAMERA).p)
    assert (both.camera(False), both.camera(True)) == (LENS, CAMERA)


def test_the_baseline_comes_from_p_or_tf_and_is_never_guessed():
    assert stereo_rig(info(), info(baseline=0.2), False).right_from_left[0, 3] == pytest.approx(-0.2)
    assert stereo_rig(info(baseline=0.1), info(baseline=0.1), False, pose(-0.3)).right_from_left[0, 3] == -0.3
    with pytest.raises(VoldorError, match="swapped"):
        stereo_rig(info(), info(baseline=-0.2), False)
    with pytest.raises(VoldorError, match="baseline is missing"):
        stereo_rig(info(), info(), False)


@pytest.mark.parametrize(
    ("name", "fx", "model", "baseline"),
    [
        ("kalibr_camchain_equidistant.yaml", 461.487, "equidistant", None),
        ("kalibr_openvins_euroc_mav.yaml", 458.654, "plumb_bob", 0.110),
        ("opencv_left_intrinsics.yml", 535.916, "plumb_bob", None),
        ("opencv_stereo_intrinsics.yml", 534.803, "plumb_bob", None),
        ("ros_camera_info_plumb_bob.yaml", 3061.906, "plumb_bob", None),
        ("ros_equidistant.yaml", 322.542, "equidistant", None),
        ("ros_rational_polynomial.yaml", 865.433, "rational_polynomial", None),
        ("rtabmap_stereo_euroc_left.yaml", 458.654, "plumb_bob", 0.110),
        ("rtabmap_stereo_euroc_right.yaml", 457.587, "plumb_bob", None),
    ],
)
def test_real_files(data, name, fx, model, baseline):
    rig = read_calibration(data / "calibrations" / name)
    assert (rig.camera.fx, rig.camera.model) == (pytest.approx(fx, abs=1e-3), model)
    assert (rig.right is None) == (baseline is None)
    if baseline:
        euroc = read_calibration(data / "euroc_mh01/mav0/cam0/sensor.yaml")
        assert np.allclose(rig.right_from_left, euroc.right_from_left, atol=1e-4)
        assert rig.right_from_left[0, 3] == pytest.approx(-baseline, abs=1e-3)
