"""Bags with more cameras than one."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest
import yaml

from test.recordings.bag_writer import write_rig_bag
from test.recordings.test_robots_bags import read
from test.rigs import REAR, film_rig
from test.support import CAMERA, QUICK_FLAGS, pose, write_folder
from voldor_ros import Config, VoldorError
from voldor_ros.calibration.camchain import extra_cameras_in
from voldor_ros.calibration.formats.recognise import read_calibration
from voldor_ros.calibration.refined_file import text_of
from voldor_ros.cli.main import main
from voldor_ros.estimator.calibration.result import Calibration
from voldor_ros.geometry.camera import ExtraCamera, Rig
from voldor_ros.geometry.lie import invert


@pytest.fixture(scope="module")
def sensor_frames():
    return film_rig(12, "rgbd", delay=0.02, sends=lambda index: index % 2 == 0)


def camchain(path, cameras):
    """Each is its topic, its camera, and its pose in the one before."""
    content = {
        f"cam{index}": {
            "rostopic": topic,
            "camera_model": "pinhole",
            "intrinsics": [camera.fx, camera.fy, camera.cx, camera.cy],
            "distortion_model": "radtan",
            "distortion_coeffs": [0.0] * 4,
            "resolution": list(camera.size),
        }
        | ({"T_cn_cnm1": invert(place).tolist()} if index else {})
        for index, (topic, camera, place) in enumerate(cameras)
    }
    path.write_text(yaml.safe_dump(content))
    return path


def test_a_further_camera_is_named_and_used_only_when_asked(tmp_path, sensor_frames, caplog):
    bag = write_rig_bag(tmp_path / "bag", sensor_frames)
    with caplog.at_level(logging.INFO):
        assert read(bag)[1][0].rig.extra_cameras == ()
    assert "--extra-topic would add: /rear/image" in caplog.text
    mode, found = read(bag, extra_images="rear/image")
    assert mode == "rgbd"
    assert all(each.rig.extra_cameras[0].same_as(REAR) for each in found)
    for written, each in zip(sensor_frames, found, strict=True):
        assert each.extras.extra_images.keys() == written.extras.extra_images.keys()
        for name, (image, time) in written.extras.extra_images.items():
            assert np.array_equal(each.extras.extra_images[name][0], image)
            assert each.extras.extra_images[name][1] == pytest.approx(time)


def test_voldor_run_takes_it(tmp_path, sensor_frames):
    bag = write_rig_bag(tmp_path / "bag", sensor_frames)
    assert not main(["run", str(bag), "--extra-topic", REAR.name, "--output", str(tmp_path / "out"), *QUICK_FLAGS])
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["lost_frames"], summary["settings"]["extra_images"]) == (0, REAR.name)
    bare = write_rig_bag(tmp_path / "bare", sensor_frames, without=["/tf_static", "/rear/camera_info"])
    _, found = read(bare, extra_images=REAR.name, calibration=str(tmp_path / "out/calibration.yaml"))
    assert np.allclose(found[0].rig.extra_cameras[0].camera_from_extra, REAR.camera_from_extra, atol=0.02)


@pytest.mark.parametrize(
    ("without", "topics", "cause"),
    [
        (["/rear/camera_info"], REAR.name, "/rear/camera_info has not come"),
        (["/tf_static"], REAR.name, "no static transform joins"),
        ([], "/side/image", "has no Image topic /side/image"),
        ([], "/image /rear/image", "leave one to be the first"),
    ],
)
def test_one_that_cannot_be_used_is_refused_with_the_cause(tmp_path, sensor_frames, without, topics, cause):
    with pytest.raises(VoldorError, match=cause):
        read(write_rig_bag(tmp_path / "bag", sensor_frames, without), extra_images=topics)


def test_a_folder_of_images_has_no_topics(tmp_path, sensor_frames):
    with pytest.raises(VoldorError, match="is no bag"):
        read(write_folder(tmp_path, sensor_frames), extra_images=REAR.name)


def test_a_camchain_stands_in_for_camera_info_and_tf(tmp_path, sensor_frames):
    file = camchain(
        tmp_path / "chain.yaml", [("/image", CAMERA, None), (REAR.name, REAR.camera, REAR.camera_from_extra)]
    )
    bag = write_rig_bag(tmp_path / "bag", sensor_frames, without=["/tf_static", "/rear/camera_info"])
    mode, found = read(bag, extra_images=REAR.name, calibration=str(file))
    (rear,) = found[0].rig.extra_cameras
    assert mode == "rgbd"
    assert np.allclose(rear.camera.matrix, REAR.camera.matrix)
    assert np.allclose(rear.camera_from_extra, REAR.camera_from_extra)


@pytest.mark.parametrize("topic", ["/c", "/c/compressed", "/renamed"])
def test_a_camchain_is_composed_up_to_the_camera_with_the_topic_or_else_the_last(tmp_path, topic):
    steps = pose(x=0.1, yaw=0.3), pose(z=-0.4, yaw=2.0)
    file = camchain(tmp_path / "chain.yaml", [("/a", CAMERA, None), ("/b", CAMERA, steps[0]), ("/c", CAMERA, steps[1])])
    assert np.allclose(extra_cameras_in(file, [topic])[topic].camera_from_extra, steps[0] @ steps[1])


def test_the_file_of_a_run_holds_each_extra_camera_for_its_own_topic(tmp_path):
    fisheye = replace(CAMERA, model="equidistant", distortion=(0.01, -0.02, 0.003, 0.0))
    port = ExtraCamera("/port/image", fisheye, pose(x=-0.2, yaw=-1.5))
    file = tmp_path / "calibration.yaml"
    file.write_text(text_of(Calibration(Rig(CAMERA, extra_cameras=(REAR, port)), None, {}), "Refined."))
    assert np.allclose(read_calibration(file).camera.matrix, CAMERA.matrix)
    for written in (REAR, port):
        found = extra_cameras_in(file, [written.name])[written.name]
        assert np.allclose(found.camera_from_extra, written.camera_from_extra, atol=1e-6)
        assert np.allclose(found.camera.matrix, written.camera.matrix)
    assert (found.camera.model, found.camera.distortion) == (fisheye.model, fisheye.distortion)
    assert not extra_cameras_in(file, ["/starboard/image"])


@pytest.mark.parametrize("value", ["/a /b/c", "/a,/b/c", "[/a, '/b/c']", ["/a", "/b/c"]])
def test_the_setting_takes_a_text_or_a_list(value):
    assert Config().update({"extra_images": value}).extra_images == "/a /b/c"


@pytest.mark.parametrize("value", ["/a a", "a b c d e", "/a//b", 3])
def test_the_setting_refuses_anything_else(value):
    with pytest.raises(VoldorError, match="at most 4 different topics"):
        Config().set("extra_images", value)
