"""The same camera, whichever tool wrote it down."""

import re
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

from test.calibration import writers
from test.calibration.writers import WRITERS
from test.support import CAMERA, camera_yaml, pose
from voldor_ros import Camera, Config, Rig, VoldorError
from voldor_ros.calibration.checks import described
from voldor_ros.calibration.formats.recognise import read_calibration
from voldor_ros.calibration.from_settings import camera_from_fov
from voldor_ros.calibration.imu_files import configured_imu
from voldor_ros.config import CameraSettings
from voldor_ros.geometry.distortion import field_of_view, raw_pixels, raw_rays

PINHOLE = Camera(640, 480, 517.3, 516.5, 318.6, 255.3, (-0.21, 0.07, 0.001, -0.002, 0.0))
FISHEYE = Camera(640, 480, 302.4, 303.1, 321.2, 238.7, (-0.044, 0.022, -0.026, 0.008), "equidistant")


def read(folder, text, name="camera.yaml", size=(640, 480), **settings):
    (folder / name).write_text(text)
    return read_calibration(folder / name, size, settings=CameraSettings(**settings))


def worst_error(camera, true_camera):
    """In pixels, over the rays of the true camera's middle part."""
    rays = raw_rays(true_camera)[60:-60:20, 60:-60:20]
    return np.abs(raw_pixels(camera, rays) - raw_pixels(true_camera, rays)).max()


@pytest.mark.parametrize("camera", [PINHOLE, FISHEYE], ids=["pinhole", "fisheye"])
@pytest.mark.parametrize("name", WRITERS)
def test_the_same_rays_in_any_letter_case(tmp_path, name, camera):
    text = WRITERS[name](camera)
    assert worst_error(read(tmp_path, text, name).camera, camera) < 1e-6
    if not name.endswith(".xml"):
        shouted = re.sub(r"(?m)^(\s*\"?[\w.]+\"?:)", lambda key: key[1].upper(), text)
        assert worst_error(read(tmp_path, shouted, name).camera, camera) < 1e-6


def test_kittis_lines(tmp_path):
    camera = replace(PINHOLE, distortion=())
    assert read(tmp_path, f"p0: {writers.numbers(camera.matrix @ np.eye(3, 4), ' ')}", "calib.txt").camera == camera


def test_colmaps_centred_principal_point_is_the_images_middle(tmp_path):
    camera = read(tmp_path, "1 SIMPLE_RADIAL 640 480 500 320 240 -0.1").camera
    assert (camera.intrinsics, camera.distortion) == ((500, 500, 319.5, 239.5), (-0.1, 0, 0, 0))


def unified(rays, xi, alpha, beta=1.0):
    """Written out apart from the product's."""
    x, y, z = rays.T
    shifted = xi * np.sqrt(x * x + y * y + z * z) + z
    below = alpha * np.sqrt(beta * (x * x + y * y) + shifted**2) + (1 - alpha) * shifted
    return np.column_stack([x / below, y / below])


def mei(rays, xi, k1, k2):
    flat = unified(rays, xi, 0.0)
    squared = (flat**2).sum(axis=1, keepdims=True)
    return flat * (1 + k1 * squared + k2 * squared**2)


def kalibr(model, terms, focal, distortion=()):
    content = {"camera_model": model, "intrinsics": [*terms, focal, focal, 321.0, 238.0], "resolution": [640, 480]}
    content |= {"distortion_model": "radtan" if distortion else "none", "distortion_coeffs": list(distortion)}
    return yaml.safe_dump({"cam0": content})


def basalt(model, focal, **terms):
    return writers.basalt([(model, {"fx": focal, "fy": focal, "cx": 321.0, "cy": 238.0, **terms})], (640, 480), [])


VINS_MEI = """model_type: MEI
image_width: 640
image_height: 480
mirror_parameters: {xi: 1.4}
distortion_parameters: {k1: -0.1, k2: 0.3, p1: 0, p2: 0}
projection_parameters: {gamma1: 900, gamma2: 900, u0: 321, v0: 238}
"""


@pytest.mark.parametrize(
    ("text", "focal", "project"),
    [
        (basalt("ds", 290.0, xi=-0.2, alpha=0.58), 290, lambda rays: unified(rays, -0.2, 0.58)),
        (basalt("ds", 500.0, xi=0.0, alpha=0.0), 500, lambda rays: rays[:, :2]),
        (basalt("eucm", 360.0, alpha=0.6, beta=1.1), 360, lambda rays: unified(rays, 0, 0.6, 1.1)),
        (kalibr("ds", (-0.2, 0.58), 290.0), 290, lambda rays: unified(rays, -0.2, 0.58)),
        (kalibr("omni", (1.4,), 900.0, (-0.1, 0.3, 0, 0)), 900, lambda rays: mei(rays, 1.4, -0.1, 0.3)),
        (VINS_MEI, 900, lambda rays: mei(rays, 1.4, -0.1, 0.3)),
    ],
    ids=range(6),
)
def test_lenses_that_ros_lacks_keep_their_rays(tmp_path, text, focal, project):
    camera = read(tmp_path, text).camera
    rays = np.column_stack([np.random.default_rng(0).uniform(-1.2, 1.2, (500, 2)), np.ones(500)])
    pixels = focal * project(rays) + (321, 238)
    inside = camera.contains(pixels)
    assert np.abs(raw_pixels(camera, rays) - pixels)[inside].max() < 0.01


@pytest.mark.parametrize(
    ("text", "focal", "project"),
    [
        (kalibr("ds", (-0.2, 0.58), 115.0), 115, lambda rays: unified(rays, -0.2, 0.58)),
        (basalt("eucm", 142.0, alpha=0.63, beta=1.04), 142, lambda rays: unified(rays, 0, 0.63, 1.04)),
        (kalibr("omni", (1.8,), 400.0, (-0.05, 0.2, 0, 0)), 400, lambda rays: mei(rays, 1.8, -0.05, 0.2)),
    ],
    ids=["double sphere", "extended unified", "unified"],
)
def test_they_do_so_past_180_degrees(tmp_path, text, focal, project):
    camera = read(tmp_path, text).camera
    angles = np.radians(np.arange(1, 103))
    rays = np.column_stack([0.8 * np.sin(angles), 0.6 * np.sin(angles), np.cos(angles)])
    assert camera.is_fisheye
    assert np.abs(raw_pixels(camera, rays) - focal * project(rays) - (321, 238)).max() < 0.1


def test_a_fisheye_with_much_tangential_distortion_is_used_in_its_middle_and_says_so(tmp_path, caplog):
    camera = read(tmp_path, kalibr("omni", (1.8,), 400.0, (-0.05, 0.2, 0.01, 0.0))).camera
    assert not camera.is_fisheye
    assert "Only its middle is used" in caplog.text


def test_a_fisheyes_pixels_are_opencvs():
    rays = np.array([[0.9, -0.4, 1.0], [0.0, 0.0, 1.0]])
    expected, _ = cv2.fisheye.projectPoints(rays[None], *np.zeros((2, 3)), FISHEYE.matrix, np.array(FISHEYE.distortion))
    assert np.allclose(raw_pixels(FISHEYE, rays), expected[0])


@pytest.mark.parametrize("tool", ["kimera", "orb_slam", "vins", "basalt"])
def test_a_pair_and_its_imu(tmp_path, tool):
    right, right_from_left, imu_from_left = replace(FISHEYE, cx=330.0), pose(-0.11, yaw=0.02), pose(1, 2, 3, pitch=0.4)
    files = writers.pair_files(FISHEYE, right, right_from_left, imu_from_left)[tool]
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    path = tmp_path / next(iter(files))
    assert read_calibration(path).same_as(Rig(FISHEYE, right, right_from_left))
    if tool != "kimera":
        imu = configured_imu(Config(calibration=path))
        assert np.allclose(imu.camera_from_imu @ imu_from_left, np.eye(4))
        assert imu.time_offset == pytest.approx(0.0 if tool == "orb_slam" else 0.005)


def test_pairs_that_are_given_by_a_baseline(tmp_path):
    expected = Rig(CAMERA, CAMERA, pose(-0.2))
    flat = replace(CAMERA, distortion=(0.0,) * 5)
    for text in (writers.orb_slam(flat) + "Stereo.b: 0.2", writers.orb_slam(flat, "Camera") + "Camera.bf: 46.0"):
        assert read(tmp_path, text, size=CAMERA.size).same_as(expected)
    assert read(tmp_path, text + "\nDepthMapFactor: 5000.0", size=CAMERA.size).right is None
    assert read(tmp_path, writers.ros_ini(flat) + writers.ros_ini(flat, 0.2), size=CAMERA.size).same_as(expected)
    in_millimetres = writers.orb_slam(flat) + "Stereo.b: 200"
    assert read(tmp_path, in_millimetres, size=CAMERA.size, baseline_unit=1e-3).same_as(expected)


def test_four_coefficients_without_a_model(tmp_path, caplog):
    assert read(tmp_path, writers.opencv(FISHEYE)).camera == FISHEYE
    assert "equidistant is assumed" in caplog.text
    assert (
        read(tmp_path, writers.opencv(replace(PINHOLE, distortion=PINHOLE.distortion[:4]))).camera.model == "plumb_bob"
    )
    assert "plumb_bob is assumed" in caplog.text
    caplog.clear()
    assert read(tmp_path, writers.opencv(FISHEYE), model="plumb_bob").camera.model == "plumb_bob"
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("my camera is nice", r"ORB-SLAM.*525 525 319\.5 239\.5"),
        ("lens: wide\nmaker: us", r"format is unknown.*COLMAP"),
        ("525,5 525,5 319,5 239,5", "points for decimals"),
        ("525 525 320 240 -0,2 0,1", "points for decimals"),
        ("525,525,320,240,(0.2),0,0,0", "is not a number"),
        ("fx: 500\nfy: 500\ncx: 320\ncy: 240\nk1: 0.1\np1: 0.001", "p2 is missing"),
        ("0.8 1.1 0.5 0.5", "in pixels"),
        ("525 0 0\n0 525 0\n319.5 239.5 1", "fx 0 cx"),
        ("1050 1050 639.5 479.5", "suits about 1279x959"),
        ("fx: 3.6\nfy: 3.6\ncx: 320\ncy: 240", "in pixels"),
        ("fx: 500\nFX: 600\nfy: 500\ncx: 320\ncy: 240\nWidth: 640\nWIDTH: 320\nheight: 480", "the same key"),
        ("fx: 500\nfy: 500\ncx: 320\ncy: 240\nradial_dist: [0.1, 0.2]", "radial_dist is no known term"),
        (camera_yaml(replace(PINHOLE, width=300, height=225)), r"\(318\.6, 255\.3\) lies outside the 300x225"),
        ("1 THIN_PRISM_FISHEYE 640 480 500 500 320 240 0 0 0 0 0 0 0 0", "not supported"),
    ],
    ids=range(14),
)
def test_what_is_unknown_or_impossible_is_refused(tmp_path, text, message):
    with pytest.raises(VoldorError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(("fov", "model"), [(62.0, "pinhole"), (190.0, "equidistant")])
def test_a_field_of_view_is_a_camera_that_has_it(fov, model):
    camera = camera_from_fov(CameraSettings(fov=fov), (640, 480))
    assert field_of_view(camera)[0] == pytest.approx(fov, abs=0.01)
    line = described(Rig(camera, camera, pose(-0.12)))
    assert re.fullmatch(
        rf"the camera: {model}, 640x480, field of view {fov:.0f} by \d+ degrees, baseline 0\.12 m", line
    )


@pytest.mark.parametrize(
    ("name", "size", "fx", "model", "baseline"),
    [
        ("ros_ost.txt", (640, 480), 645.144, "plumb_bob", None),
        ("ros1_echo.yaml", (1344, 752), 527.528, "plumb_bob", None),
        ("ros2_echo.yaml", (1280, 720), 645.492, "plumb_bob", None),
        ("opencv_tutorial.yml", (640, 480), 657.467, "plumb_bob", None),
        ("orbslam2.yaml", (640, 480), 517.306, "plumb_bob", None),
        ("K.txt", (2832, 2128), 2905.88, "plumb_bob", None),
        ("opencv_fisheye.yaml", (480, 320), 151.227, "equidistant", None),
        ("opencv_stereo_unknown_unit/intrinsics.yml", (640, 480), 637.348, "rational_polynomial", 7.138),
        ("opencv_stereo_millimetres/intrinsics.yml", (1280, 960), 832.891, "plumb_bob", 60.747),
        ("kimera_pair/LeftCameraParams.yaml", (752, 480), 458.654, "plumb_bob", 0.110),
    ],
)
def test_users_files(data, name, size, fx, model, baseline):
    rig = read_calibration(data / "calibrations/users" / name, size)
    assert (rig.camera.size, rig.camera.fx, rig.camera.model) == (size, pytest.approx(fx, abs=1e-3), model)
    found = None if rig.right is None else np.linalg.norm(rig.right_from_left[:3, 3])
    assert found == pytest.approx(baseline, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "message"),
    [("principal_point_outside.yaml", r"634\.9, 379\.8.*320x240"), ("ros1_echo.yaml", "672x376"), ("K.txt", "suits")],
)
def test_users_files_that_do_not_fit(data, name, message):
    with pytest.raises(VoldorError, match=message):
        read_calibration(data / "calibrations/users" / name, (640, 480))
