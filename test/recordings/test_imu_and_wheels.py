"""An IMU and wheels in bags, in EuRoC's layout and in calibration files."""

import json
import logging
import shutil

import numpy as np
import pytest
import yaml

from test.recordings.bag_writer import write_bag
from test.sensors.simulated import IMU, driving, imu_readings, sensor_frames_of, swaying, truth_of, wheel_readings
from test.support import QUICK_FLAGS, ROOT, stamp
from voldor_ros import Config, VoldorError
from voldor_ros.calibration.imu_files import configured_imu
from voldor_ros.cli.main import main
from voldor_ros.messages.roles import Role
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.trajectory_file import write_tum


def bag_of(folder, path, frames, readings, storage="mcap", **topics):
    sensor_frames = [
        (stamp(index), sensor_frame) for index, sensor_frame in enumerate(sensor_frames_of(path, frames, "mono"))
    ]
    return write_bag(folder / "a.bag", sensor_frames, storage, topics=topics, readings=readings)


def readings_in(path, stride=1, config=None, **topics):
    captures = open_recording(path, Options(config or Config(), topics=topics), stride).captures
    return [reading for capture in captures for reading in capture.readings]


@pytest.mark.parametrize("storage", ["ros1", "mcap"])
def test_both_are_found_unaided_and_a_stride_loses_no_reading(tmp_path, storage):
    sent = imu_readings(driving, 7) + wheel_readings(driving, 7)
    bag = bag_of(tmp_path, driving, 7, sent, storage, imu=["/imu/data", "/imu/data_raw"], wheels=["/odom"])
    found = {(each.role, each.stamp): each.values for each in readings_in(bag, stride=3)}
    expected = {(each.role, each.stamp): each.values for each in sent if each.stamp <= stamp(6)}
    assert found.keys() == expected.keys()
    assert all(np.array_equal(found[key], expected[key]) for key in found)
    sensor_frame = next(iter(open_recording(bag, Options()).captures)).load()
    assert np.allclose(sensor_frame.imu.camera_from_imu, IMU.camera_from_imu)
    assert readings_in(bag, config=Config().update({"imu.enabled": False, "wheels.enabled": False})) == []


@pytest.mark.parametrize("topic", ["/ground_truth/odom", "/gt", "/odometry/filtered", "/vo", "/zed/odom", "/gps/odom"])
def test_other_odometry_is_taken_for_wheels_only_if_named(tmp_path, topic):
    bag = bag_of(tmp_path, driving, 7, wheel_readings(driving, 7), wheels=[topic])
    assert readings_in(bag) == []
    assert readings_in(bag, wheels=topic)
    with pytest.raises(VoldorError, match=f"no Odometry topic /wheels: it has {topic}"):
        readings_in(bag, wheels="/wheels")


def test_a_choice_is_named_and_the_run_goes_on(tmp_path, caplog):
    bag = bag_of(tmp_path, driving, 7, imu_readings(driving, 7), imu=["/a/imu", "/b/imu"])
    with caplog.at_level(logging.WARNING):
        assert readings_in(bag) == []
    assert "/a/imu, /b/imu with --imu-topic" in caplog.text


@pytest.mark.parametrize("planar", ["true", "false"])
def test_a_run_is_metric_from_its_first_frame_and_its_own_odometry_is_no_wheels(tmp_path, planar):
    path, readings = (driving, wheel_readings) if planar == "true" else (swaying, imu_readings)
    bag = bag_of(tmp_path, path, 40, readings(path, 40))
    truth = truth_of(path, 40)
    write_tum(bag / "groundtruth.txt", [stamp(index) for index in range(40)], truth)
    out = tmp_path / "out"
    assert main(["run", str(bag), "--output", str(out), "--bag", "--set", f"planar={planar}", *QUICK_FLAGS]) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert 0 < summary["metric_from"] < 35
    assert summary["errors_in_metres"]["ate_m"] < 0.1
    assert summary["errors_refined"]["ate_m"] < 0.1
    assert np.abs(np.loadtxt(out / "trajectory_refined.txt")[0, 1:4]).max() < 1e-9
    assert (summary["imu"]["time_offset"] is None) == (planar == "true")

    both = tmp_path / "both"
    both.mkdir()
    shutil.copy(next((out / "bag").glob("*.mcap")), both / "a_1.mcap")
    shutil.copy(next(bag_of(both, path, 7, ()).glob("*.mcap")), both / "a_0.mcap")
    shutil.rmtree(both / "a.bag")
    assert not any(each.role is Role.WHEELS for each in readings_in(both))
    assert open_recording(both, Options()).mode == "mono"  # Nor is its own depth a sensor's.


def euroc(data, folder, change):
    source = data / "euroc_mh01_imu/mav0"
    (folder / "imu0").mkdir()
    (folder / "cam0").symlink_to(source / "cam0")
    shutil.copy(source / "imu0/sensor.yaml", folder / "imu0")
    rows = [line.split(",") for line in (source / "imu0/data.csv").read_text().splitlines()[1:]]
    (folder / "imu0/data.csv").write_text("\n".join(",".join(change(row)) for row in rows))
    return list(open_recording(folder, Options()).captures)


def test_eurocs_imu_comes_a_little_ahead_of_its_frames(data, tmp_path):
    captures = euroc(data, tmp_path, lambda row: [*row[:6], "nan" if row[0].endswith("560000") else row[6]])
    assert all(0.19e9 < each.readings[-1].stamp - each.stamp <= 0.2e9 for each in captures[:150])
    imu = captures[0].load().imu
    assert imu.accelerometer_noise_density == 0.002
    assert np.linalg.norm(imu.camera_from_imu[:3, 3]) == pytest.approx(0.069, abs=0.001)
    assert configured_imu(Config(calibration=data / "euroc_mh01_imu/mav0/cam0/sensor.yaml")).same_as(imu)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda row: row[:5], "expected a stamp and 6 numbers"),
        (lambda row: [str(int(row[0]) + 10**12), *row[1:]], "another clock"),
    ],
)
def test_an_imu_file_that_is_of_no_use_is_named_and_left_out(data, tmp_path, change, words, caplog):
    captures = euroc(data, tmp_path, change)
    assert (len(captures), captures[-1].readings) == (200, ())
    assert words in caplog.text


@pytest.mark.parametrize("key", ["T_cam_imu", "T_imu_cam"])
@pytest.mark.parametrize("is_nested", [False, True])
def test_kalibrs_files(tmp_path, key, is_nested):
    transform = IMU.camera_from_imu if key == "T_cam_imu" else np.linalg.inv(IMU.camera_from_imu)
    (tmp_path / "chain.yaml").write_text(
        yaml.safe_dump({"cam0": {key: transform.tolist(), "timeshift_cam_imu": -0.02}})
    )
    noise = {"gyroscope_noise_density": 1e-5, "update_rate": 200}
    (tmp_path / "imu.yaml").write_text(yaml.safe_dump({"imu0": noise} if is_nested else noise))
    imu = configured_imu(Config().update({"imu.calibration": f"{tmp_path}/chain.yaml, {tmp_path}/imu.yaml"}))
    assert np.allclose(imu.camera_from_imu, IMU.camera_from_imu)
    assert (imu.time_offset, imu.gyroscope_noise_density, imu.gyroscope_random_walk) == (-0.02, 1e-5, 4e-5)


def test_a_file_that_knows_no_imu_is_refused():
    with pytest.raises(VoldorError, match="holds neither T_cam_imu"):
        configured_imu(Config().update({"imu.calibration": ROOT / "config/default.yaml"}))
