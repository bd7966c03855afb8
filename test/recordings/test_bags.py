import logging
import shutil

import numpy as np
import pytest

from test.recordings.bag_writer import write_bag
from test.support import drive, film, poses_of, stamp, track
from voldor_ros import Config, VoldorError
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording


def stamped(sensor_frames):
    return [(stamp(index), sensor_frame) for index, sensor_frame in enumerate(sensor_frames)]


def read(path, mode="auto", **topics):
    recording = open_recording(path, Options(Config(mode=mode), topics=topics))
    return recording.mode, [(capture.stamp, capture.load()) for capture in recording.captures]


@pytest.fixture(scope="module")
def mono():
    return stamped(film(drive(24)))


def assert_begins(found, expected):
    for (time, sensor_frame), (expected_time, expected_sensor_frame) in zip(found, expected, strict=False):
        assert time == expected_time
        assert np.array_equal(sensor_frame.image, expected_sensor_frame.image)


@pytest.mark.parametrize("storage", ["ros1", "mcap"])
@pytest.mark.parametrize("mode", ["mono", "stereo", "rgbd", "lidar"])
def test_a_bag_gives_the_trajectory_of_its_source(tmp_path, mode, storage):
    sensor_frames = film(drive(10), mode)
    found_mode, found = read(write_bag(tmp_path / "a.bag", stamped(sensor_frames), storage))
    assert found_mode == mode
    assert np.allclose(
        poses_of(track([sensor_frame for _, sensor_frame in found])), poses_of(track(sensor_frames)), atol=1e-6
    )


@pytest.mark.parametrize(
    ("storage", "compression"),
    [
        ("ros1", "bz2"),
        ("ros1", "lz4"),
        ("mcap", "storage"),
        ("mcap", "file"),
        ("sqlite3", "file"),
        ("sqlite3", "message"),
    ],
)
def test_compressed_bags(tmp_path, mono, storage, compression):
    found = read(write_bag(tmp_path / "a.bag", mono[:3], storage, compression))[1]
    assert len(found) == 3
    assert_begins(found, mono)


@pytest.mark.parametrize(("storage", "suffix"), [("mcap", "mcap"), ("sqlite3", "db3")])
def test_split_and_bare_files_without_metadata(tmp_path, mono, storage, suffix):
    (tmp_path / "all").mkdir()
    for part in range(12):
        written = write_bag(tmp_path / str(part), mono[2 * part : 2 * part + 2], storage)
        shutil.move(next(written.glob(f"*.{suffix}")), tmp_path / f"all/run_{part}.{suffix}")
    found = read(tmp_path / "all")[1]
    assert len(found) == 24
    assert_begins(found, mono)
    assert len(read(tmp_path / f"all/run_3.{suffix}")[1]) == 2


@pytest.mark.parametrize(
    ("storage", "compression"),
    [("ros1", None), ("ros1", "lz4"), ("mcap", None), ("mcap", "storage"), ("sqlite3", None)],
)
def test_a_bag_that_is_cut_short_gives_what_it_holds(tmp_path, mono, storage, compression, caplog):
    path = write_bag(tmp_path / "a.bag", mono, storage, compression)
    file = path if path.is_file() else next(each for each in path.iterdir() if each.suffix != ".yaml")
    file.write_bytes(file.read_bytes()[: int(file.stat().st_size * 0.6)])
    with caplog.at_level(logging.WARNING):
        found = read(path)[1]
    assert 11 <= len(found) <= 14
    assert_begins(found, mono)
    assert caplog.text.count("cut short") == 1


def test_a_choice_of_cameras_is_listed_with_its_flag(tmp_path, mono):
    topics = {"image": ["/front/image_raw", "/wide/image_raw"], "info": ["/front/camera_info", "/wide/camera_info"]}
    path = write_bag(tmp_path / "a", mono[:2], topics=topics)
    with pytest.raises(VoldorError, match="/front/image_raw, /wide/image_raw with --image-topic"):
        read(path)
    assert len(read(path, image="/wide/image_raw")[1]) == 2
    with pytest.raises(VoldorError, match="--right-topic"):
        read(path, "stereo", image="/wide/image_raw")


def test_a_file_that_is_no_bag(tmp_path):
    for name in ("a.bag", "a.mcap", "a.db3", "a.db3.zstd"):
        (tmp_path / name).write_bytes(b"nothing" * 100)
        with pytest.raises(VoldorError, match="is not a bag"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ros1_ctu_codecs", "several bags"),
        ("ros1_ctu_codecs/raw.bag", "--image-topic|--calibration"),
        ("ros1_robologs/tiny.bag", "--image-topic|--calibration"),
        ("ros2_db3_ait_images", "--image-topic|--calibration"),
        ("ros2_db3_zstd_bagel", "holds no images"),
        ("ros2_mcap_evo_nav2", "holds no images"),
        ("ros2_mcap_split_rosbag2", "holds no images"),
    ],
)
def test_real_bags_say_what_is_needed(data, name, message):
    with pytest.raises(VoldorError, match=message):
        read(data / "bags" / name)
