"""`voldor calibrate`, on rendered scenes."""

from dataclasses import replace

import numpy as np
import pytest

from test.recordings.bag_writer import KINDS, messages_of, write_messages, write_rig_bag
from test.rigs import REAR, film_rig
from test.sensors.simulated import CAMERA_FROM_BASE, IMU, driving, imu_readings, sensor_frames_of, wheel_readings
from test.support import CAMERA, QUICK_FLAGS, angle, film, pose, stamp, write_images
from voldor_ros import Camera, Config
from voldor_ros.calibration.camchain import extra_cameras_in
from voldor_ros.calibration.formats.recognise import read_calibration
from voldor_ros.calibration.from_motion import lens_adjustment, lens_search
from voldor_ros.calibration.imu_files import configured_imu
from voldor_ros.cli.main import main
from voldor_ros.geometry.distortion import raw_pixels
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.messages import outgoing
from voldor_ros.messages.driver_messages import reading_message
from voldor_ros.messages.roles import Role
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording

TRUE = Camera(320, 240, 290.0, 290.0, 159.5, 119.5, (-0.12, 0.0, 0.0, 0.0, 0.0))
LOOKING_AROUND = [pose(np.sin(k / 9), 0, k / 10, 0.45 * np.sin(k / 7), 0.15 * np.sin(k / 5)) for k in range(45)]


def calibrate(folder, poses):
    write_images(folder / "in", [sensor_frame.image for sensor_frame in film(poses, camera=TRUE)])
    (folder / "in/camera.yaml").write_text("a file that must not be looked at")
    return main(["calibrate", str(folder / "in"), "--output", str(folder / "found.yaml")])


def test_the_focal_length_and_the_radial_term_are_found(tmp_path, capsys):
    assert calibrate(tmp_path, LOOKING_AROUND) == 0
    camera = read_calibration(tmp_path / "found.yaml").camera
    assert camera.focal == pytest.approx(290, rel=0.03)
    assert camera.distortion[0] == pytest.approx(-0.12, abs=0.04)
    assert "give or take" in capsys.readouterr().out
    written = (tmp_path / "found.yaml").read_text()
    assert calibrate(tmp_path, LOOKING_AROUND[:2]) == 1
    assert (tmp_path / "found.yaml").read_text() == written


@pytest.mark.parametrize("step", [0.0, 0.3], ids=["standing", "straight"])
def test_without_a_turn_it_refuses_and_names_the_motion(tmp_path, capsys, step):
    assert calibrate(tmp_path, [pose(z=step * index) for index in range(35)]) == 1
    assert "turns left and right" in capsys.readouterr().err
    assert not (tmp_path / "found.yaml").exists()


def stall_the_search(monkeypatch):
    """It stays where it begins, and is sure of that."""

    def stalled(guess, _):
        return lens_search.FoundLens(replace(guess, distortion=(0.0,) * 5), 0.02, 0.01, 0.0, 0.1, 0.2)

    monkeypatch.setattr(lens_search, "_searched_from", stalled)


def test_a_lens_that_depends_on_the_guess_is_called_vague(tmp_path, capsys, monkeypatch):
    stall_the_search(monkeypatch)
    assert calibrate(tmp_path, LOOKING_AROUND[:3]) == 0
    printed = capsys.readouterr().out
    assert "give or take 14.1%" in printed
    assert "too vague" in printed


@pytest.mark.parametrize("stalls", [False, True])
def test_with_wheels_and_an_imu_it_gives_the_extrinsics_though_the_images_cannot_tell_the_lens(
    tmp_path, capsys, monkeypatch, stalls
):
    if stalls:
        stall_the_search(monkeypatch)
    tilted = invert(CAMERA_FROM_BASE) @ pose(pitch=np.radians(3))
    readings = wheel_readings(driving, 40) + imu_readings(driving, 40)
    messages = [(stamp(0), *KINDS[Role.STATIC_TF], outgoing.transforms(0, [("base_link", "camera", tilted)]))]
    for index, sensor_frame in enumerate(sensor_frames_of(driving, 40, "rgbd")):
        messages += messages_of(sensor_frame, stamp(index))
    messages += [(each.stamp, *KINDS[each.role], reading_message(each, sensor_frame)) for each in readings]
    bag, file = write_messages(tmp_path / "bag", messages), tmp_path / "found.yaml"
    assert main(["calibrate", str(bag), "--output", str(file), *QUICK_FLAGS]) == 0
    printed = capsys.readouterr().out
    assert printed.count("<origin xyz=") == printed.count("static_transform_publisher") == 2
    assert "--frame-id base_link --child-frame-id camera\n" in printed
    assert "base.x: not observed: turn" in printed

    sensor_frame = next(iter(open_recording(bag, Options(Config(calibration=file))).captures)).load()
    assert sensor_frame.rig.camera == CAMERA
    assert np.degrees(angle(sensor_frame.camera_from_base, CAMERA_FROM_BASE)) < 0.5
    assert np.degrees(angle(configured_imu(Config(calibration=file)).camera_from_imu, IMU.camera_from_imu)) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("focal_gain", [1.0, 1.3], ids=["own lens", "found lens"])
def test_it_refines_an_extra_camera_with_no_other_sensor(tmp_path, focal_gain):
    told = replace(REAR, camera_from_extra=REAR.camera_from_extra @ pose(pitch=np.radians(2)))
    stated = replace(CAMERA, fx=focal_gain * CAMERA.fx, fy=focal_gain * CAMERA.fy)
    filmed = film_rig(len(LOOKING_AROUND), told=(told,), path=lambda time: LOOKING_AROUND[round(10 * time)])
    bag = write_rig_bag(tmp_path / "bag", [each._replace(rig=replace(each.rig, camera=stated)) for each in filmed])
    file = tmp_path / "found.yaml"
    assert main(["calibrate", str(bag), "--extra-topic", REAR.name, "--output", str(file), *QUICK_FLAGS]) == 0
    assert read_calibration(file).camera.focal == pytest.approx(CAMERA.focal, rel=0.03)
    found = extra_cameras_in(file, [REAR.name])[REAR.name]
    assert np.degrees(angle(found.camera_from_extra, REAR.camera_from_extra)) < 1


@pytest.mark.parametrize("model", ["plumb_bob", "equidistant"])
def test_the_adjustment_reaches_an_exact_lens_in_a_few_steps(model):
    """It does so only if every derivative is right."""
    true = Camera(320, 240, 200.0, 200.0, 162.0, 118.0, (-0.1, 0.02, 0.0, 0.0), model)
    poses = invert(np.array(LOOKING_AROUND[:12:2]))
    landmarks = np.random.default_rng(0).uniform((-1, -2, 4), (3, 2, 9), (80, 3))
    in_cameras = np.stack([transform(each, landmarks) for each in poses], axis=1)
    shutter_flows = np.random.default_rng(1).normal(0, 2, (80, 6, 2))
    pixels = raw_pixels(true, in_cameras) + 0.8 * shutter_flows
    segment = lens_adjustment.triangulated(
        poses, in_cameras / in_cameras[..., 2:], pixels, shutter_flows, np.ones((80, 6), bool)
    )
    lens = np.array([np.log(201.0), -0.09, 0.015, 161.5, 118.5, 0.7])
    for _ in range(6):
        equations = lens_adjustment.reduced_system(segment, lens, true.is_fisheye, damping=0.0)
        step = -np.linalg.solve(equations.information, equations.gradient)
        segment, lens = lens_adjustment.updated(segment, equations, step), lens + step
    assert lens == pytest.approx([np.log(200.0), -0.1, 0.02, 162.0, 118.0, 0.8], abs=1e-4)
