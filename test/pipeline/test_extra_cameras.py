"""One estimate from several cameras."""

import math
from dataclasses import replace

import numpy as np
import pytest

from test.rigs import REAR, extras_covered, film_rig, silent
from test.support import CAMERA, QUICK, STILL_HALL, angle, ate, dark, distance, drive, pose, stamp, track
from voldor_ros import Config, ExtraCamera, Odometry, Rig, VoldorError
from voldor_ros.demo.hall import CAMERA_HEIGHT
from voldor_ros.geometry.lie import per_axis
from voldor_ros.pipeline.keyframes.dense import DenseStage
from voldor_ros.pipeline.per_frame.camera_fusion import WeighedPose, combined
from voldor_ros.pipeline.per_frame.camera_health import CameraHealth
from voldor_ros.tracking.pose_measurement import PoseMeasurement, PoseSource

COUNT = 56
SIDES = [ExtraCamera(name, REAR.camera, pose(x=0.2 * side, yaw=1.5 * side)) for name, side in (("r", 1), ("l", -1))]


@pytest.fixture(scope="module")
def rgbd():
    return film_rig(COUNT, "rgbd")


def run(sensor_frames, settings=()):
    odometry = Odometry(sensor_frames[0].rig, Config().update(QUICK | dict(settings)))
    return odometry, [each.feed(odometry, stamp(index)) for index, each in enumerate(sensor_frames)]


@pytest.mark.parametrize(
    ("spoil", "states", "warning"),
    [
        (dark, ("blind", "seeing"), "the first camera is blind"),
        (silent, ("silent", "seeing"), "the first camera is silent"),
        (extras_covered, ("seeing", "blind"), "the camera /rear/image is blind"),
    ],
)
def test_either_camera_carries_the_pose_and_the_other_is_reported_and_taken_back(rgbd, caplog, spoil, states, warning):
    odometry, estimates = run([spoil(each) if 15 <= index < 42 else each for index, each in enumerate(rgbd)])
    assert {each.state for each in estimates[1:]} == {"tracking"}
    assert distance(estimates[-1].pose, drive(COUNT)[-1]) < 0.2  # After 9 m.
    assert [estimates[index].camera_states for index in (14, 41, -1)] == [("seeing",) * 2, states, ("seeing",) * 2]
    assert caplog.text.count(warning) == 1
    assert estimates[41].scale_source == ("rgbd" if spoil is extras_covered else "carried")
    assert all(camera.weakness < math.inf for camera in odometry._frame_branch.cameras)


@pytest.mark.slow
def test_a_rig_starts_with_its_first_camera_covered():
    estimates = track([dark(each) for each in film_rig(30)], {"camera_height": CAMERA_HEIGHT})
    assert {each.state for each in estimates[8:]} == {"tracking"}
    assert ate(estimates[12:], drive(30)[12:]) < 0.15


@pytest.mark.slow
def test_a_slower_camera_at_its_own_instants_carries_the_pose():
    sensor_frames = film_rig(45, "rgbd", delay=0.04, sends=lambda index: index % 3 > 0)
    estimates = track([dark(each) if index >= 20 else each for index, each in enumerate(sensor_frames)])
    assert {each.state for each in estimates[1:]} == {"tracking"}
    assert distance(estimates[-1].pose, drive(45)[-1]) < 0.2


def through_a_slit(sensor_frame):
    image = np.full_like(sensor_frame.image, 128)
    image[64:136, 124:196] = sensor_frame.image[64:136, 124:196]
    return sensor_frame._replace(image=image)


@pytest.mark.slow
def test_a_slower_camera_joins_the_keyframes_and_is_awaited_while_the_first_sees_next_to_nothing():
    sensor_frames = film_rig(45, delay=0.04, sends=lambda index: index % 3 > 0)
    spoilt = [through_a_slit(each) if index > 17 else each for index, each in enumerate(sensor_frames)]
    estimates = track(spoilt, {"camera_height": CAMERA_HEIGHT})[17:]
    assert {each.state for each in estimates} == {"tracking"}
    assert ate(estimates, drive(45)[17:]) < 0.1
    assert max(np.trace(each.covariance[:3, :3]) for each in estimates) < 1.0


def turn_and_drive(time):
    return pose(yaw=0.8 * min(time, 2)) @ pose(z=0.3 + max(time - 2, 0))


@pytest.mark.slow
def test_a_start_on_the_spot_without_a_scale_does_not_bend_the_lever_arm():
    odometry, estimates = run(film_rig(45, path=turn_and_drive), {"camera_height": CAMERA_HEIGHT})
    assert abs(odometry.calibration().parameters["extra1.z"].value) < 0.08
    assert distance(estimates[-1].pose, estimates[-11].pose) == pytest.approx(1.0, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("refines", [True, False])
def test_extrinsics_that_are_two_degrees_off_are_refined(refines):
    told = replace(REAR, camera_from_extra=REAR.camera_from_extra @ pose(yaw=math.radians(2)))
    odometry, estimates = run(film_rig(40, "rgbd", told=[told]), {"extrinsics.refine": refines})
    error = angle(odometry.calibration().rig.extra_cameras[0].camera_from_extra, REAR.camera_from_extra)
    assert math.degrees(error) == pytest.approx(0 if refines else 2, abs=0.5)
    assert ate(estimates, drive(40)) < (0.03 if refines else 0.2)


def test_an_extra_camera_has_its_own_depth_in_the_first_ones_metres(rgbd):
    odometry, _ = run(rgbd[:30])
    current = odometry.current_depth(REAR.name)
    truth = STILL_HALL.render(current.camera, drive(30)[-1] @ REAR.camera_from_extra).depth
    assert current.metric
    is_known = np.isfinite(current.depth)
    assert is_known.mean() > 0.35
    assert np.median(np.abs(current.depth / truth - 1)[is_known]) < 0.05
    with pytest.raises(VoldorError, match="no extra camera 'side'"):
        odometry.current_depth("side")


@pytest.mark.parametrize(("x", "delay", "is_pair"), [(0.3, 0.0, True), (0.3, 0.03, False), (-0.3, 0.0, False)])
def test_a_camera_that_is_triggered_with_the_first_and_lies_to_its_right_makes_a_stereo_pair(x, delay, is_pair):
    sensor_frames = film_rig(14, extras=[ExtraCamera("beside", CAMERA, pose(x=x))], delay=delay)
    odometry, estimates = run(sensor_frames, {"mode": "mono"})
    assert odometry.rig.right is None
    assert (estimates[-1].scale_source == "stereo", estimates[-1].state) == (is_pair, "tracking")
    assert ate(estimates, drive(14), fit_scale=not is_pair) < (0.03 if is_pair else 0.3)


@pytest.mark.slow
def test_cameras_in_one_spot_give_no_metres():
    estimates = track(film_rig(40, extras=[replace(REAR, camera_from_extra=pose(yaw=1.2))]))
    assert {each.scale_source for each in estimates} == {"arbitrary"}
    assert ate(estimates, drive(40), fit_scale=True) < 0.05


@pytest.mark.slow
def test_four_cameras_share_about_two_flows_at_each_keyframe(monkeypatch):
    followed = []

    def follow(stage, frame, *arguments, original=DenseStage.follow):
        followed.append((frame.number, frame.camera))
        return original(stage, frame, *arguments)

    monkeypatch.setattr(DenseStage, "follow", follow)
    estimates = track(film_rig(45, "rgbd", [REAR, *SIDES]))
    numbers, cameras = np.array([each for each in followed if each[0] > 15]).T
    assert len(numbers) < 2.8 * len(set(numbers))
    assert set(cameras) == {0, 1, 2, 3}
    assert ate(estimates, drive(45)) < 0.03


@pytest.mark.parametrize(
    ("images", "cause"),
    [
        (lambda image: {"side": (image, 1.0)}, "no extra camera 'side': it has /rear/image"),
        (lambda image: {REAR.name: image}, "must come with its stamp"),
        (lambda image: {REAR.name: (image, 1.5)}, r"stamped \+0.500 s from its frame"),
        (lambda image: {REAR.name: (image[:50], 1.0)}, "the image of /rear/image"),
    ],
)
def test_a_bad_extra_image_is_refused_and_the_next_frame_may_follow(rgbd, images, cause):
    odometry = Odometry(rgbd[0].rig, Config().update(QUICK))
    with pytest.raises(VoldorError, match=cause):
        odometry.process(rgbd[0].image, 1.0, extra_images=images(rgbd[0].extras.extra_images[REAR.name][0]))
    with pytest.raises(VoldorError, match="no extra camera has one"):
        odometry.process(None, 1.0)
    assert [each.feed(odometry, stamp(index)).state for index, each in enumerate(rgbd[:2])][-1] == "tracking"


@pytest.mark.parametrize("names", ["a a", "a b c d e"])
def test_a_rig_has_at_most_four_extra_cameras_with_their_own_names(names):
    with pytest.raises(VoldorError, match="4 extra cameras"):
        Rig(CAMERA, extra_cameras=[replace(REAR, name=name) for name in names.split()])


def weighed(x, sigma):
    covariance = np.diag(per_axis(sigma, sigma) ** 2)
    return WeighedPose(
        PoseMeasurement(pose(x), covariance / 4, PoseSource.TRACKER, inliers=50, support=1.0), covariance
    )


def test_poses_count_by_their_information_and_one_that_disagrees_is_left_out():
    measurement, accepted = combined([weighed(0.0, 0.01), weighed(0.5, 0.01), weighed(0.02, 0.02)])
    assert accepted == [0, 2]
    assert measurement.world_from_camera[0, 3] == pytest.approx(0.004)
    assert measurement.covariance[0, 0] == pytest.approx(0.8 * 0.01**2 / 4)


def test_a_pause_of_the_whole_rig_is_no_cameras_silence():
    health = CameraHealth(["rear"])
    for time in (0.0, 0.1, 30.0, 5.0):
        health.add(time, heard=[0] if time > 1 else [0, 1], seeing=[0])
        assert health.states == ["seeing", "seeing"]
    for time in np.arange(5.1, 6.3, 0.1):
        health.add(time, heard=[0], seeing=[0])
    assert health.states == ["seeing", "silent"]
