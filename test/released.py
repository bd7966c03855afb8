"""The record of what programs may rely on, and a recording on which every flag of the commands has a meaning."""

import numpy as np
import yaml

from test.recordings.bag_writer import write_bag
from test.sensors.simulated import IMU, imu_readings, wheel_readings
from test.support import QUICK, ROOT, camera_yaml, drive, film, stamp
from voldor_ros import Config
from voldor_ros.demo.hall import pose_at
from voldor_ros.results.trajectory_file import write_tum

RECORD = yaml.safe_load((ROOT / "test/interface.yaml").read_text())
FRAMES = 12


def promised(kind):
    return RECORD["present"][kind].split()


def command_line(command, folder):
    """Writes the inputs, and returns the words of a call that uses every flag that the command has promised."""
    truth = drive(FRAMES)
    stamps = [stamp(index) for index in range(FRAMES)]
    sensor_frames = []
    for stereo, rgbd, lidar in zip(*(film(truth, mode) for mode in ("stereo", "rgbd", "lidar")), strict=True):
        extras = stereo.extras._replace(depth=rgbd.extras.depth, points=lidar.extras.points)
        sensor_frames.append(stereo._replace(extras=extras, imu=IMU))
    readings = imu_readings(pose_at, FRAMES) + wheel_readings(pose_at, FRAMES)
    bag = write_bag(folder / "a.bag", zip(stamps, sensor_frames, strict=True), "ros1", readings=readings)
    write_tum(folder / "groundtruth.txt", stamps, np.array(truth))
    (folder / "camera.yaml").write_text(camera_yaml())
    settings = {name: value for name, value in Config().update(QUICK).as_dict().items() if name in promised("settings")}
    (folder / "params.yaml").write_text(yaml.safe_dump({"voldor": {"ros__parameters": settings}}))
    values = {
        "--params": folder / "params.yaml",
        "--set": "window.size=5",
        "--mode": "rgbd",
        "--calibration": folder / "camera.yaml",
        "--stride": 2,
        "--rate": 10,
        "--image-topic": "/image",
        "--info-topic": "/camera_info",
        "--right-topic": "/right/image",
        "--depth-topic": "/depth/image",
        "--points-topic": "/points",
        "--imu-topic": "/imu",
        "--wheels-topic": "/wheel/odom",
        "--output": folder / "out",
        "--speed": 0.5,
        "--start": 0,
        "--duration": 60,
        "--fov": 70,
        "--workers": 1,
    }
    words = [command] if command in ("demo", "export") else [command, str(bag)]
    for flag in promised(f"voldor {command}"):
        words += [flag, str(values[flag])] if flag in values else [flag]
    return words
