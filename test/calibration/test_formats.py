import logging

import cv2
import numpy as np
import pytest

from test.support import CAMERA, DISTORTED, camera_yaml, pose
from voldor_ros import Rig, VoldorError
from voldor_ros.calibration.checks import fitted
from voldor_ros.calibration.formats.recognise import read_calibration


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
    lens = np.array([DISTORTED.distortion])
    for name, value in {
        "M1": DISTORTED.matrix,
        "D1": lens,
        "M2": DISTORTED.matrix,
        "D2": lens,
        "R": motion[:3, :3],
        "T": motion[:3, 3:],
    }.items():
        storage.write(name, value.copy())
    storage.release()
    assert read_calibration(path, (320, 200)).same_as(Rig(DISTORTED, DISTORTED, motion))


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
