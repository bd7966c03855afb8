import os
import shutil

import cv2
import numpy as np
import pytest

from test.support import CAMERA, camera_yaml, drive, film, pose, write_folder, write_images
from voldor_ros import Config, VoldorError
from voldor_ros.calibration.formats.euroc_sensor import body_from_sensor
from voldor_ros.calibration.text.yaml_file import read_content
from voldor_ros.geometry.lie import from_quaternion, to_quaternion
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.metrics.evaluation import trajectory_errors


def linked_without_truth(source, target):
    ignored = shutil.ignore_patterns("groundtruth.txt")
    return shutil.copytree(source, target, ignore=ignored, copy_function=os.symlink)


def test_a_folder_is_read_in_natural_order_at_the_given_rate(tmp_path):
    sensor_frames = film(drive(12))
    captures = list(open_recording(write_folder(tmp_path, sensor_frames), Options(rate=20), stride=5).captures)
    assert [capture.stamp for capture in captures] == [0, 250_000_000, 500_000_000]
    assert all(np.array_equal(capture.load().image, sensor_frames[5 * k].image) for k, capture in enumerate(captures))


def test_left_and_right_folders_with_two_ros_files(tmp_path):
    sensor_frames = film(drive(2), "stereo")
    write_images(tmp_path / "left", [sensor_frame.image for sensor_frame in sensor_frames])
    write_images(tmp_path / "right", [sensor_frame.extras.right for sensor_frame in sensor_frames])
    (tmp_path / "left.yaml").write_text(camera_yaml())
    (tmp_path / "right.yaml").write_text(camera_yaml(baseline=0.3))
    recording = open_recording(tmp_path, Options())
    sensor_frame = list(recording.captures)[1].load()
    assert recording.mode == "stereo"
    assert sensor_frame.rig.same_as(sensor_frames[1].rig)
    assert np.array_equal(sensor_frame.extras.right, sensor_frames[1].extras.right)
    with pytest.raises(VoldorError, match="cannot run in rgbd mode"):
        open_recording(tmp_path, Options(Config(mode="rgbd")))


def test_a_video_runs_at_its_own_rate(tmp_path):
    sensor_frames = film(drive(4))
    writer = cv2.VideoWriter(str(tmp_path / "clip.avi"), cv2.VideoWriter_fourcc(*"MJPG"), 25, CAMERA.size)
    for sensor_frame in sensor_frames:
        writer.write(sensor_frame.image)
    writer.release()
    (tmp_path / "camera.yaml").write_text(camera_yaml())
    captures = list(open_recording(tmp_path / "clip.avi", Options()).captures)
    assert [capture.stamp for capture in captures] == [k * 40_000_000 for k in range(4)]
    assert cv2.absdiff(captures[3].load().image, sensor_frames[3].image).mean() < 6


@pytest.mark.parametrize("name", ["kitti_06", "kitti_raw_0013"])
def test_kittis_own_ground_truth(data, tmp_path, name):
    expected = open_recording(data / name, Options()).truth
    covered, poses = open_recording(linked_without_truth(data / name, tmp_path / name), Options()).truth.at(
        expected.stamps
    )
    assert covered.mean() > 0.97
    assert trajectory_errors(poses, expected.at(expected.stamps[covered])[1], False)["ate_m"] < 0.01


def test_eurocs_own_ground_truth(data, tmp_path):
    folder, camera = linked_without_truth(data / "euroc_mh01", tmp_path / "MH") / "mav0", pose(1, 2, 3, yaw=0.5)
    body = camera @ np.linalg.inv(body_from_sensor(read_content(folder / "cam0/sensor.yaml")))
    (folder / "state_groundtruth_estimate0").mkdir()
    row = ",".join(map(str, [1403636580838555648, *body[:3, 3], *np.roll(to_quaternion(body), 1), *[0] * 9]))
    (folder / "state_groundtruth_estimate0/data.csv").write_text(f"#timestamp, p_RS_R_x [m]\n{row}\n")
    truth = open_recording(folder.parent, Options()).truth
    assert np.allclose(from_quaternion(truth.positions[0], truth.quaternions[0]), camera, atol=1e-6)


def test_tum_as_downloaded_needs_no_calibration(data, tmp_path):
    folder = linked_without_truth(data / "tum_fr1_xyz", tmp_path / "rgbd_dataset_freiburg1_xyz")
    (folder / "camera.yaml").unlink()
    sensor_frame = next(iter(open_recording(folder, Options()).captures)).load()
    assert sensor_frame.rig.camera.fx == 517.3
    assert 0.5 < np.median(sensor_frame.extras.depth) < 2


def test_both_views_in_one_file(tmp_path):
    (sensor_frame,) = film(drive(1), "stereo")
    write_images(tmp_path, [np.hstack([sensor_frame.image, sensor_frame.extras.right])])
    (tmp_path / "left.yaml").write_text(camera_yaml())
    (tmp_path / "right.yaml").write_text(camera_yaml(baseline=0.3))
    (capture,) = open_recording(tmp_path, Options()).captures
    assert capture.load().rig.same_as(sensor_frame.rig)
    assert np.array_equal(capture.load().extras.right, sensor_frame.extras.right)


def test_a_fall_back_to_mono_says_why(tmp_path, caplog):
    sensor_frames = film(drive(1), "stereo")
    write_images(write_folder(tmp_path, sensor_frames) / "right", [sensor_frames[0].extras.right])
    assert open_recording(tmp_path, Options(Config(mode="mono"))).mode == "mono"
    assert not caplog.text
    assert open_recording(tmp_path, Options()).mode == "mono"
    assert "because its calibration does not give the right camera" in caplog.text


def test_a_span_of_time(tmp_path):
    folder = write_folder(tmp_path, film(drive(1)) * 12)
    recording = open_recording(folder, Options(), stride=2, start=0.3, duration=0.6)
    assert (recording.length, [capture.number for capture in recording.captures]) == (3, [3, 5, 7])
    with pytest.raises(VoldorError, match=r"--start 5.*ends after 1\.1 s"):
        open_recording(folder, Options(), start=5)
