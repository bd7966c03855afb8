import csv
import json
import logging
import os
import signal
import subprocess
import sys
import time

import cv2
import numpy as np
import pytest
import yaml
from evo.tools.file_interface import read_tum_trajectory_file
from rosbags.highlevel import AnyReader

from test.released import promised
from test.support import CAMERA, QUICK_FLAGS, camera_yaml, drive, film, need, write_folder, write_images
from voldor_ros.calibration.formats.recognise import read_calibration
from voldor_ros.cli.main import main
from voldor_ros.results.trajectory_file import write_tum
from voldor_ros.voldor.residual import ResidualModel


@pytest.fixture(scope="module")
def sensor_frames():
    return film(drive(16), "rgbd")


@pytest.fixture
def folder(tmp_path, sensor_frames):
    write_folder(tmp_path / "in", sensor_frames)
    write_tum(tmp_path / "in/groundtruth.txt", range(0, 16 * 10**8, 10**8), drive(16))
    return tmp_path / "in"


def run(folder, *flags):
    return main(["run", str(folder), "--output", str(folder.parent / "out"), *QUICK_FLAGS, *flags])


def summary(folder):
    return json.loads((folder.parent / "out/summary.json").read_text())


def test_a_run_writes_every_file(folder):
    assert run(folder, "--save-depth", "--bag", "--set", "camera_height=1.2") == 0
    out, found = folder.parent / "out", summary(folder)
    assert (found["frames"], found["tracked_frames"], found["flow_backend"], found["loops"]) == (16, 16, "dis", 0)
    assert found["metric"]
    assert found["warnings"] == []
    assert found["errors"]["ate_m"] < 0.1
    assert found["placed_by"]["tracker"] + found["placed_by"]["voldor"] == 16
    assert found["settings"]["camera_height"] == 1.2
    for name in ("trajectory.txt", "trajectory_refined.txt"):
        assert np.allclose(read_tum_trajectory_file(out / name).timestamps, np.arange(16) / 10)
    depths = [np.load(file) for file in sorted((out / "depth").glob("0000??.npy"))]
    assert len(depths) == found["keyframes"] > 1
    assert (depths[-1].dtype, depths[-1].shape) == (np.float32, (120, 192))
    assert cv2.imread(str(out / "report.png")).std() > 20
    points = np.frombuffer((out / "cloud.ply").read_bytes().partition(b"end_header\n")[2], "3f4,3u1")["f0"]
    assert np.quantile(points[:, 1], 0.85) == pytest.approx(1.2, abs=0.1)
    with AnyReader([out / "bag"]) as reader:
        last = {link.topic: reader.deserialize(data, link.msgtype) for link, _, data in reader.messages()}
    assert last["/odom"].pose.pose.position.x == pytest.approx(2.4, abs=0.2)
    assert last["/tf"].transforms[0].transform.translation.x == last["/odom"].pose.pose.position.x
    assert last["/voldor/depth/image"].encoding == "32FC1"
    assert len(last["/voldor/path"].poses) == 16


def test_a_runs_calibration_serves_the_next_and_one_of_the_users_own_is_left_alone(folder):
    file = folder.parent / "out/calibration.yaml"
    assert run(folder) == 0
    first = file.read_text()
    assert yaml.safe_load(first)["observed"]["camera.readout"]["value"] == pytest.approx(0, abs=0.004)
    assert run(folder, "--calibration", str(file), "--duration", "0.3") == 0
    assert (file.parent / "earlier/1/calibration.yaml").read_text() == first
    assert read_calibration(file).camera == CAMERA
    assert "turn" in yaml.safe_load(file.read_text())["not_observed"]["camera.readout"]["shown_by"]

    file.write_text(camera_yaml())
    assert run(folder, "--calibration", str(file), "--duration", "0.3") == 0
    assert file.read_text() == camera_yaml()
    assert read_calibration(file.with_name("calibration_refined.yaml")).camera == CAMERA


def test_a_bad_frame_is_skipped_counted_and_keeps_its_row(folder):
    (folder / "frame7.png").write_bytes((folder / "frame7.png").read_bytes()[:500])
    assert run(folder) == 0
    assert (summary(folder)["skipped_frames"], summary(folder)["tracked_frames"]) == (1, 15)
    assert "camera_height" in summary(folder)["scale"]
    assert len(np.loadtxt(folder.parent / "out/trajectory.txt")) == 16
    row = list(csv.DictReader((folder.parent / "out/frames.csv").open()))[7]
    assert (row["state"], row["speed"], "frame7.png" in row["fault"]) == ("skipped", "", True)


@pytest.mark.parametrize(
    ("spoil", "flags", "message"),
    [
        (lambda folder: folder.rename(folder.with_name("gone")), [], "does not exist"),
        (
            lambda folder: (folder / "camera.yaml").unlink(),
            [],
            "--fov DEGREES, or camera.fov), or let 'voldor calibrate",
        ),
        (lambda folder: [file.write_text("?") for file in folder.glob("*.png")], [], "no readable images"),
        (lambda folder: None, ["--set", "window.size=3"], "window.size"),
        (lambda folder: None, ["--set", "flow.backend=raft", "--set", "flow.weights=/none.pth"], "/none.pth"),
        (lambda folder: None, ["--set", "image.mask=/none.png"], "image.mask"),
        (lambda folder: None, ["--mode", "stereo"], "right/"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(folder, capsys, spoil, flags, message):
    spoil(folder)
    assert run(folder, *flags) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (folder.parent / "out").exists()


def test_warnings_go_into_the_summary_once(folder):
    for index in (5, 9):
        (folder / f"frame{index}.png").write_bytes(b"?")
    (folder / "camera.yaml").write_text(camera_yaml(CAMERA.resized(640, 400)))
    assert run(folder) == 0
    rescaling, skipping = summary(folder)["warnings"]
    assert "640x400" in rescaling
    assert "skipping frame 5" in skipping


@pytest.mark.parametrize(
    ("level", "spread", "reason"), [(2, 1, "dark"), (255, 1, "burnt"), (90, 1, "no texture"), (0, 256, "matches")]
)
def test_a_run_that_tracked_nothing_fails_with_the_likely_reason(folder, capsys, level, spread, reason):
    images = level + np.random.default_rng(0).integers(spread, size=(16, 200, 320))
    write_images(folder, images.astype(np.uint8), "frame{}.png")
    assert run(folder) == 1
    assert reason in capsys.readouterr().err.splitlines()[-1]
    assert summary(folder)["lost_frames"] >= 15


def test_nothing_is_overwritten(folder):
    out = folder.parent / "out"
    out.mkdir()
    (out / "trajectory.txt").write_text("mine")
    assert run(folder) == 1
    (out / "trajectory.txt").rename(out / "notes.txt")
    assert run(folder) == run(folder) == 0
    assert (out / "earlier/1/trajectory.txt").read_text() == (out / "trajectory.txt").read_text()
    assert (out / "notes.txt").read_text() == "mine"


def test_ctrl_c_leaves_the_results_so_far(folder):
    for index in range(16, 3000):
        os.link(folder / f"frame{abs(index % 30 - 15)}.png", folder / f"frame{index}.png")
    out = folder.parent / "out"
    process = subprocess.Popen(
        [sys.executable, "-m", "voldor_ros", "run", folder, "--output", out, "--save-depth", *QUICK_FLAGS]
    )
    while not (out / "depth").exists() and process.poll() is None:
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    assert not summary(folder)["complete"]
    assert 1 < summary(folder)["frames"] == len(np.loadtxt(out / "trajectory.txt")) < 3000


def test_fit_prints_a_usable_setting(folder, sensor_frames, capsys):
    assert main(["fit", str(folder), *QUICK_FLAGS]) == 1
    write_images(
        folder / "depth", [(sensor_frame.extras.depth * 1000).astype(np.uint16) for sensor_frame in sensor_frames]
    )
    assert main(["fit", str(folder), *QUICK_FLAGS]) == 0
    model = ResidualModel.chosen(capsys.readouterr().out.rpartition("model=")[2].strip("'\n"), "dis")
    assert model.parameters(np.array(3.0))[0] < 0.1


def test_without_ros_the_demo_runs_offline_and_says_so(tmp_path, monkeypatch, caplog, capsys):
    monkeypatch.setitem(sys.modules, "rclpy.node", None)
    assert main(["demo", "--output", str(tmp_path), *QUICK_FLAGS]) == 0
    assert "offline" in caplog.text
    assert "ATE" in capsys.readouterr().out
    assert json.loads((tmp_path / "summary.json").read_text())["errors"]["ate_m"] < 0.15


@pytest.mark.parametrize("module", ["torch", "numba"])
def test_a_missing_library_names_the_interpreter_and_the_fix(folder, module):
    (folder.parent / "unread.pth").touch()
    flags = ["--set=flow.backend=raft", "--set=flow.engine=torch", "--set=flow.weights=unread.pth"]
    (folder.parent / f"{module}.py").write_text(f"raise ModuleNotFoundError(name='{module}')")
    command = [sys.executable, "-m", "voldor_ros", "run", folder, "--output", folder.parent / "out", *flags]
    done = subprocess.run(command, cwd=folder.parent, capture_output=True, text=True)
    assert done.returncode == 1
    assert f"{sys.executable} -m pip install" in done.stderr.splitlines()[-1]


def test_a_field_of_view_and_a_span_of_time(folder, caplog):
    (folder / "camera.yaml").unlink()
    with caplog.at_level(logging.INFO):
        assert run(folder, "--fov", "69.6", "--start", "0.4", "--duration", "1", "--save-depth") == 0
    assert "the camera: pinhole, 320x200, field of view 70 by 47 degrees" in caplog.text
    assert "guessed from a field of view" in summary(folder)["warnings"][0]
    assert np.allclose(np.loadtxt(folder.parent / "out/trajectory.txt")[:, 0], np.arange(4, 14) / 10)
    assert min(int(file.stem) for file in (folder.parent / "out/depth").iterdir()) >= 4
    assert summary(folder)["errors"]["ate_m"] < 0.05


def test_a_report_that_fails_costs_no_other_result(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "voldor_ros.results.report.figure", None)
    assert run(folder) == 0
    assert summary(folder)["errors"]["ate_m"] < 0.1
    assert "report.png could not be finished" in summary(folder)["warnings"][-1]
    assert (folder.parent / "out/cloud.ply").stat().st_size > 1000


def test_without_a_display_the_view_is_saved(folder, monkeypatch):
    need("rerun")
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert run(folder, "--view") == 0
    logged = {}
    for chunk in need("rerun.chunk").RrdReader(folder.parent / "out/view.rrd").stream():
        for name, values in chunk.to_record_batch().to_pydict().items():
            logged.setdefault(name, []).extend(value for value in values if value)
    path = max((strips[0] for strips in logged["LineStrips3D:strips"]), key=len)
    assert np.allclose(path, np.loadtxt(folder.parent / "out/trajectory.txt")[:, 1:4], atol=1e-4)
    assert len(logged["DepthImage:buffer"]) == summary(folder)["keyframes"]
    assert np.frombuffer(bytes(logged["DepthImage:buffer"][-1][0]), np.float32).reshape(120, 192).mean() > 0
    assert sum(map(len, logged["Points3D:positions"])) > 500
    assert len(logged["Transform3D:translation"]) == 16


@pytest.mark.slow
def test_one_run_saves_a_map_and_the_next_is_localised_in_it(folder):
    need("gtsam")
    out, file = folder.parent / "out", folder.parent / "out/maps/hall.map"
    assert run(folder, "--set", "camera_height=1.2", "--set", f"map.save={file}") == 0
    mapped = np.loadtxt(out / "trajectory_refined.txt")
    assert summary(folder)["localised_frames"] == 0
    assert not (out / "trajectory_map.txt").exists()

    assert run(folder, "--start", "0.45", "--bag", "--set", f"map.load={file}") == 0
    assert set(promised("files with a map")) <= {path.name for path in out.iterdir()}
    rows = np.loadtxt(out / "trajectory_map.txt")
    assert 6 < len(rows) == summary(folder)["localised_frames"] < summary(folder)["frames"]
    assert np.array_equal(rows[:, 0], mapped[-len(rows) :, 0])
    assert np.abs(rows - mapped[-len(rows) :]).max() < 0.3
    assert np.abs(np.loadtxt(out / "trajectory_refined.txt")[-5:] - mapped[-5:]).max() < 0.3
    points = np.frombuffer((out / "cloud.ply").read_bytes().partition(b"end_header\n")[2], "3f4,3u1")["f0"]
    assert np.quantile(points[:, 1], 0.9) == pytest.approx(1.2, abs=0.3)  # The floor, in the map's metres.
    with AnyReader([out / "bag"]) as reader:
        links = [reader.deserialize(data, link.msgtype) for link, _, data in reader.messages() if link.topic == "/tf"]
    assert sum(each.transforms[-1].header.frame_id == "map" for each in links) == len(rows)


def test_a_map_that_cannot_be_saved_costs_no_other_result(folder, capsys, monkeypatch):
    need("gtsam")
    monkeypatch.setattr("voldor_ros.mapping.storage.map_file.MAX_PLACES", 1)
    assert run(folder, "--set", f"map.save={folder.parent / 'a.map'}") == 1
    assert "the map is not saved" in capsys.readouterr().err.splitlines()[-1]
    assert summary(folder)["complete"]
    assert (folder.parent / "out/report.png").exists()


def test_the_log_gives_a_warnings_frame_and_time(folder):
    (folder / "frame5.png").write_bytes(b"?")
    command = [sys.executable, "-m", "voldor_ros", "run", folder, "--output", folder.parent / "out", *QUICK_FLAGS]
    assert "readable image (frame 5, at 0.50 s)\n" in subprocess.run(command, capture_output=True, text=True).stderr


def test_a_ground_truth_beside_the_folder_that_is_of_no_use_stops_no_run(folder):
    (folder / "groundtruth.txt").rename(folder / "unused.txt")
    (folder.parent / "groundtruth.txt").write_text("1 2 3\n")
    assert run(folder, "--duration", "0.5") == 0
    assert "the ground truth beside the input is left out" in summary(folder)["warnings"][0]
