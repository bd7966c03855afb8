import cv2
import numpy as np
import pytest

from test.recordings.encoding import write_video
from test.support import CAMERA, camera_yaml, drive, film
from voldor_ros import Camera, Config, VoldorError
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording


@pytest.fixture(scope="module")
def sensor_frames():
    return film(drive(8), "stereo")


def is_like(first, second):
    return first.shape == second.shape and cv2.absdiff(np.ascontiguousarray(first), second).mean() < 4


def test_each_frame_has_its_own_time_unless_a_rate_is_given(tmp_path, sensor_frames):
    times = [0, 100, 200, 400, 600, 650, 1000, 1100]
    path = write_video(tmp_path / "clip.mp4", [sensor_frame.image for sensor_frame in sensor_frames], times)
    (tmp_path / "camera.yaml").write_text(camera_yaml())
    captures = list(open_recording(path, Options()).captures)
    assert [capture.stamp for capture in captures] == [time * 10**6 for time in times]
    assert all(
        is_like(capture.load().image, sensor_frame.image)
        for capture, sensor_frame in zip(captures, sensor_frames, strict=True)
    )
    assert [capture.stamp for capture in open_recording(path, Options(rate=4)).captures][:2] == [0, 250_000_000]


def test_a_tag_that_is_not_utf_8_does_no_harm(tmp_path, sensor_frames):
    path = write_video(tmp_path / "clip.mp4", [sensor_frame.image for sensor_frame in sensor_frames])
    assert b"VideoHandler" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"VideoHandler", "VidéoHandler".encode("latin-1")))
    (tmp_path / "camera.yaml").write_text(camera_yaml())
    assert len(list(open_recording(path, Options()).captures)) == len(sensor_frames)


def test_a_rotation_tag_is_followed_unless_the_calibration_is_of_the_stored_frames(tmp_path, sensor_frames):
    stored = [np.rot90(sensor_frame.image) for sensor_frame in sensor_frames]
    path = write_video(tmp_path / "clip.mp4", stored, turn_clockwise=True)
    for camera, expected in (
        (CAMERA, sensor_frames[0].image),
        (Camera(200, 320, 230, 230, 99.5, 159.5), stored[0].copy()),
    ):
        (tmp_path / "camera.yaml").write_text(camera_yaml(camera))
        assert is_like(next(iter(open_recording(path, Options()).captures)).load().image, expected)


@pytest.mark.parametrize("joined", [np.hstack, np.vstack])
def test_both_views_in_one_frame(tmp_path, sensor_frames, joined):
    path = write_video(
        tmp_path / "clip.mp4",
        [joined([sensor_frame.image, sensor_frame.extras.right]) for sensor_frame in sensor_frames],
    )
    (tmp_path / "left.yaml").write_text(camera_yaml())
    with pytest.raises(VoldorError, match="another aspect ratio"):
        open_recording(path, Options())
    (tmp_path / "right.yaml").write_text(camera_yaml(baseline=0.3))
    for mode in ("auto", "mono"):
        sensor_frame = next(iter(open_recording(path, Options(Config(mode=mode))).captures)).load()
        assert is_like(sensor_frame.image, sensor_frames[0].image)
        assert sensor_frame.rig.same_as(sensor_frames[0].rig) == (mode == "auto")
        assert (
            sensor_frame.extras.right is None
            if mode == "mono"
            else is_like(sensor_frame.extras.right, sensor_frames[0].extras.right)
        )


def test_a_file_that_is_no_video(tmp_path):
    (tmp_path / "clip.mp4").write_bytes(b"nothing" * 100)
    with pytest.raises(VoldorError, match="is not a video"):
        open_recording(tmp_path / "clip.mp4", Options())
