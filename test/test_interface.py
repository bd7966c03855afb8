"""The released interface, used from outside: its names are called and its commands run. See also test/ros."""

import json
import subprocess
import sys
from importlib.metadata import distribution

import numpy as np
import pytest
import yaml

import voldor_ros
from test.released import FRAMES, RECORD, command_line, promised
from test.support import CAMERA_FROM_LIDAR, QUICK, RIGHT_FROM_LEFT, distance, drive, film, need, pose, stamp
from voldor_ros.cli.arguments import build_parser


def call(name, target, /, *, by_position=None, **values):
    """With the promised arguments: the first so many by position, or all, and the rest by name."""
    names = RECORD["arguments"][name].split()
    assert sorted(names) == sorted(values)
    split = len(names) if by_position is None else by_position
    return target(*(values[each] for each in names[:split]), **{each: values[each] for each in names[split:]})


def voldor(words):
    done = subprocess.run([sys.executable, "-m", "voldor_ros", *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("by_name", [False, True])
def test_a_program_that_calls_every_name(by_name):
    how = {"by_position": 0} if by_name else {}
    lens = {"width": 320, "height": 200, "fx": 230.0, "fy": 230.1, "cx": 159.5, "cy": 99.5}
    lens |= {"distortion": (0.0,) * 4, "model": "plumb_bob"}
    camera = call("Camera", voldor_ros.Camera, **how, **lens, is_cropped=False)
    assert voldor_ros.Camera(*lens.values()) == camera
    assert camera.matrix.tolist() == [[230.0, 0, 159.5], [0, 230.1, 99.5], [0, 0, 1]]
    assert camera.resized(160, 100).size == (160, 100)
    assert np.allclose(camera.project(camera.rays(np.array([3.0, 4.0]))), (3, 4))
    places = {"right_from_left": RIGHT_FROM_LEFT, "camera_from_lidar": CAMERA_FROM_LIDAR}
    places |= {"depth_camera": camera, "camera_from_depth": np.eye(4), "camera_from_base": None, "readout": 0.0}
    rear = call("ExtraCamera", voldor_ros.ExtraCamera, **how, name="rear", camera=camera, camera_from_extra=pose(yaw=3))
    rig = call("Rig", voldor_ros.Rig, **how, camera=camera, right=camera, **places, extra_cameras=[rear])
    assert np.array_equal(rig.right_from_left, RIGHT_FROM_LEFT)

    config = voldor_ros.Config()
    call("Config.update", config.update, **how, values=QUICK)
    call("Config.set", config.set, **how, name="mode", value="stereo")
    assert config.as_dict()["mode"] == "stereo"
    with pytest.raises(voldor_ros.VoldorError):
        config.set("window.size", 0)

    odometry = call(
        "Odometry", voldor_ros.Odometry, by_position=0 if by_name else 2, camera=rig, config=config, background=False
    )
    call("Odometry.set_pose", odometry.set_pose, **how, pose=pose(x=5))
    call("Odometry.set_down", odometry.set_down, **how, direction=(0, -2, 0))
    assert np.allclose(odometry.down, (0, -1, 0))
    noise = dict.fromkeys(RECORD["arguments"]["Imu"].split()[1:], 1e-3)
    imu = call("Imu", voldor_ros.Imu, **how, camera_from_imu=np.eye(4), **noise)
    call("Odometry.set_imu", odometry.set_imu, **how, imu=imu)
    call("Odometry.set_mount", odometry.set_mount, **how, camera_from_base=CAMERA_FROM_LIDAR)
    call("Odometry.add_imu", odometry.add_imu, **how, stamp=0.0, angular_velocity=(0, 0, 0), acceleration=(0, -9.8, 0))
    call("Odometry.add_wheels", odometry.add_wheels, **how, stamp=0.0, linear=(1.6, 0, 0), angular=(0, 0, 0))
    for index, sensor_frame in enumerate(film(drive(6), "stereo")):
        sensors = {"right": sensor_frame.extras.right, "depth": None, "points": None, "point_times": None}
        frame = {"image": sensor_frame.image, "stamp": index / 10, "extra_images": {}}
        estimate = call("Odometry.process", odometry.process, by_position=0 if by_name else 2, **frame, **sensors)
    assert distance(estimate.pose, pose(x=5) @ drive(6)[-1]) < 0.1
    assert (estimate.state, estimate.placed_by, estimate.scale_source) == ("tracking", "tracker", "stereo")
    assert yaml.safe_dump([estimate.state, estimate.placed_by, estimate.scale_source, odometry.flow_backend])
    assert estimate.gravity[1] > 0.99
    points, colours = estimate.keyframe.cloud()
    assert len(points) == len(colours) > 0
    current = odometry.current_depth()
    assert current.points().shape[1] == 3
    assert call("Odometry.current_depth", odometry.current_depth, **how, extra="rear") is None
    calibration = odometry.calibration()
    odometry.reset()
    call("Odometry.set_rig", odometry.set_rig, **how, camera=camera)
    assert odometry.rig.right is None
    odometry.close()

    owners = {
        "names": voldor_ros,
        "Camera": camera,
        "Config": config,
        "Odometry": odometry,
        "Estimate": estimate,
        "Keyframe": estimate.keyframe,
        "CurrentDepth": current,
        "Calibration": calibration,
        "Parameter": calibration.parameters["camera.readout"],
    }
    assert [name for kind, owner in owners.items() for name in promised(kind) if not hasattr(owner, name)] == []
    assert isinstance(estimate, voldor_ros.Estimate)


@pytest.mark.parametrize("how", [{}, {"by_position": 0}])
def test_a_program_that_keeps_a_map(tmp_path, how):
    need("gtsam")
    sensor_frames = film(drive(8), "rgbd")
    mapper = voldor_ros.Odometry(
        sensor_frames[0].rig, voldor_ros.Config().update(QUICK | {"loop_closure.enabled": True, "grid.enabled": True})
    )
    for index, sensor_frame in enumerate(sensor_frames):
        sensor_frame.feed(mapper, stamp(index))
    assert "in metres" in call("Odometry.save_map", mapper.save_map, **how, file=tmp_path / "a.map")
    finder = voldor_ros.Odometry(
        sensor_frames[0].rig, voldor_ros.Config().update(QUICK | {"map.load": tmp_path / "a.map"})
    )
    call("Odometry.hint_pose", finder.hint_pose, **how, pose=drive(8)[3], radius=1.0)
    assert [sensor_frame.feed(finder, stamp(index)).localised for index, sensor_frame in enumerate(sensor_frames[3:])][
        -1
    ]
    call("Odometry.set_initial_pose", finder.set_initial_pose, **how, x=9.0, y=0.0, yaw=0.0, covariance=np.eye(3))
    assert (finder.upright_from_map @ sensor_frames[-1].feed(finder, stamp(5)).map_pose)[0, 3] == pytest.approx(9)
    assert all(hasattr(finder.grid(), name) for name in promised("OccupancyGrid"))


def test_the_programs_are_installed():
    entries = {entry.name: entry for entry in distribution("voldor_ros").entry_points}
    assert all(callable(entries[name].load()) for name in promised("programs"))


def test_voldor_run_takes_every_flag_and_writes_every_file(tmp_path):
    voldor(command_line("run", tmp_path))
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert set(promised("files")) <= {path.name for path in (tmp_path / "out").iterdir()}
    assert set(promised("frames.csv")) <= set((tmp_path / "out/frames.csv").read_text().split()[0].split(","))
    assert set(promised("summary")) <= set(summary)
    assert set(promised("settings")) <= set(summary["settings"])
    assert (summary["format"], summary["mode"], summary["frames"]) == (1, "rgbd", FRAMES // 2)
    assert (summary["flow_backend"], summary["settings"]["window.size"]) == ("dis", 5)


def test_voldor_fit_takes_every_flag(tmp_path):
    assert "--set 'window.residual_model=" in voldor(command_line("fit", tmp_path))


def test_voldor_demo_takes_every_flag(tmp_path):
    assert "ATE" in voldor(command_line("demo", tmp_path))
    assert json.loads((tmp_path / "out/summary.json").read_text())["settings"]["window.size"] == 5


def test_the_other_flags_are_taken(tmp_path):
    """What they do is tested in test/cli, test/calibration, test/flow and test/batch."""
    parser = build_parser()
    for command in ("calibrate", "export", "batch"):
        folder = tmp_path / command
        folder.mkdir()
        assert parser.parse_args(command_line(command, folder)).output == folder / "out"
    for name, flags in RECORD["alone"].items():
        words = [name.split()[1], "input", *([] if name == "voldor play" else ["--output", "out"])]
        flags = flags.replace("-topic", "-topic /topic")
        words += flags.replace("--fov", "--fov 70").replace("--scheduler", "--scheduler host:8786").split()
        assert parser.parse_args(words).fov == 70
