"""`voldor run --colmap`: the model as pycolmap reads it, and its undistorted images."""

import os
import signal
from dataclasses import replace

import cv2
import numpy as np
import pytest

from test.cli.runs import refined_path, run, summary
from test.recordings.bag_writer import write_rig_bag
from test.rigs import REAR, film_rig
from test.support import (
    CAMERA,
    DISTORTED,
    FISHEYE,
    STILL_HALL,
    drive,
    film,
    largest_file,
    need,
    pose,
    write_folder,
)
from voldor_ros import Rig
from voldor_ros.geometry.distortion import fisheye_bearings, raw_rays
from voldor_ros.geometry.intrinsics import Intrinsics
from voldor_ros.geometry.lie import invert, se3_exp, transform
from voldor_ros.geometry.rectify import Rectifier
from voldor_ros.geometry.sampling import nearest
from voldor_ros.mapping.global_adjustment.matching import Matcher
from voldor_ros.results.colmap.undistortion import Undistortion

TRUTH = drive(16)


def model_in(out):
    model = need("pycolmap").Reconstruction(out / "colmap/sparse/0")
    stored = model.compute_mean_reprojection_error()
    model.update_point_3d_errors()
    assert model.compute_mean_reprojection_error() == pytest.approx(stored, abs=1e-3)
    return model


def pose_of(image):
    return invert(np.vstack([image.cam_from_world().matrix(), (0, 0, 0, 1)]))


def difference(first, second):
    """In grey levels, without the finest texture, which resampling changes."""
    return np.abs(cv2.GaussianBlur(first.astype(np.float32) - second, None, 1.5))[8:-8, 8:-8].mean()


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("clip"), film(TRUTH, camera=DISTORTED))


@pytest.fixture(scope="module")
def results(clip, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    assert run(clip, out, "--colmap") == 0
    return out


def test_pycolmap_reads_the_refined_path_and_points_that_fit_it(results):
    model, figures = model_in(results), summary(results)["colmap"]
    assert model.num_reg_images() == figures["images"] > 3
    assert model.num_points3D() == figures["points"] > 200
    assert model.compute_mean_reprojection_error() == pytest.approx(figures["reprojection_error_px"], abs=2e-3)
    assert figures["reprojection_error_px"] < 0.4
    refined = refined_path(results)
    for image in model.images.values():
        assert np.allclose(pose_of(image), refined[int(image.name[:6])], atol=1e-4)
    for number, point in model.points3D.items():
        seen = [model.images[each.image_id].points2D[each.point2D_idx].point3D_id for each in point.track.elements]
        assert seen == [number] * max(2, len(seen))


def test_its_images_are_those_of_its_pinhole_camera(results):
    model = model_in(results)
    (stored,) = model.cameras.values()
    fx, fy, cx, cy = stored.params
    assert (stored.model.name, cx, cy) == ("PINHOLE", stored.width / 2, stored.height / 2)
    camera = replace(CAMERA, width=stored.width, height=stored.height, fx=fx, fy=fy, cx=cx - 0.5, cy=cy - 0.5)
    for image in model.images.values():
        photo = cv2.imread(str(results / "colmap/images" / image.name), cv2.IMREAD_GRAYSCALE)
        wanted = cv2.cvtColor(STILL_HALL.render(camera, TRUTH[int(image.name[:6])]).image, cv2.COLOR_BGR2GRAY)
        assert difference(photo, wanted) < 0.5 * difference(np.roll(wanted, 2, axis=1), wanted)


@pytest.mark.parametrize("camera", [DISTORTED, FISHEYE], ids=["distorted", "fisheye"])
def test_a_rolling_shutter_and_a_wrong_focal_length_are_undone(camera):
    twist, readout = np.array([0, 0, 0, 0.3, 1.5, 0]), 0.03
    grid = fisheye_bearings(camera, camera.grid) if camera.is_fisheye else raw_rays(camera)
    rows = (np.arange(camera.height) + 0.5) / camera.height - 0.5
    hits = [
        STILL_HALL.cast(TRUTH[0] @ se3_exp(twist * readout * row), rays, 0.0, 1 / camera.focal)
        for rays, row in zip(grid, rows, strict=True)
    ]
    raw = np.array(hits)[..., 1].astype(np.float32)
    told = replace(camera, fx=0.98 * camera.fx, fy=0.98 * camera.fy)
    rectifier = Rectifier(Rig(told), max_pixels=10**6, working_pixels=24_000, whole_lens=True)

    def error(intrinsics):
        undistortion = Undistortion(rectifier, intrinsics)
        pinhole = undistortion.camera
        wanted = STILL_HALL.cast(TRUTH[0], raw_rays(pinhole).reshape(-1, 3), 0.0, 1 / camera.focal)[:, 1]
        return difference(undistortion.image(raw, twist, depth=5.0), wanted.reshape(pinhole.height, pinhole.width))

    right = error(Intrinsics(0.02, 0.0, readout))
    assert right < 0.6 * error(Intrinsics(0.02))
    assert right < 0.8 * error(Intrinsics(readout=readout))


@pytest.mark.slow
def test_a_rig_with_depth_gives_both_cameras_and_points_on_the_walls(tmp_path):
    bag, out = write_rig_bag(tmp_path / "bag", film_rig(20, "rgbd")), tmp_path / "out"
    assert run(bag, out, "--colmap", "--extra-topic", REAR.name) == 0
    model = model_in(out)
    assert model.num_cameras() == 2
    assert model.compute_mean_reprojection_error() < 0.4
    for image in model.images.values():
        is_rear = image.name.endswith("_1.jpg")
        camera, mount = (REAR.camera, REAR.camera_from_extra) if is_rear else (CAMERA, pose())
        true = drive(1, int(image.name[:6]))[0] @ mount
        assert np.allclose(pose_of(image), invert(TRUTH[0]) @ true, atol=0.03)
        points = np.array([model.points3D[each.point3D_id].xyz for each in image.points2D]).reshape(-1, 3)
        points = transform(invert(pose_of(image)), points)
        depths = nearest(STILL_HALL.render(camera, true).depth, camera.project(points))
        assert not len(points) or np.nanmedian(np.abs(points[:, 2] / depths - 1)) < 0.03


def test_a_users_own_model_is_never_moved_or_replaced(clip, tmp_path, capsys):
    (tmp_path / "colmap").mkdir()
    (tmp_path / "colmap/database.db").write_text("mine")
    assert run(clip, tmp_path, "--colmap") == 1
    assert "colmap exists and is not from a run of voldor" in capsys.readouterr().err
    for _ in range(2):
        assert run(clip, tmp_path, "--duration", "0.5") == 0
    assert (tmp_path / "colmap/database.db").read_text() == "mine"


@pytest.mark.slow
def test_an_earlier_runs_model_goes_with_its_other_results(clip, tmp_path):
    for _ in range(2):
        assert run(clip, tmp_path, "--colmap") == 0
    now, earlier = (each / "colmap/sparse/0/points3D.bin" for each in (tmp_path, tmp_path / "earlier/1"))
    assert now.read_bytes() == earlier.read_bytes()


def test_it_needs_the_tracker(clip, tmp_path, capsys):
    assert run(clip, tmp_path, "--colmap", "--set", "tracker.enabled=false") == 1
    assert "leave tracker.enabled true" in capsys.readouterr().err


def test_a_camera_that_stands_gives_no_model_and_says_why(tmp_path, capsys):
    bag = write_rig_bag(tmp_path / "bag", film_rig(4, "rgbd", extras=(), path=lambda time: pose()))
    assert run(bag, tmp_path / "out", "--colmap") == 1
    assert "there is no COLMAP model" in capsys.readouterr().err
    assert "the camera must move" in summary(tmp_path / "out")["warnings"][-1]
    assert len(np.loadtxt(tmp_path / "out/trajectory_refined.txt")) == 4


@pytest.mark.slow
def test_a_disk_too_small_for_the_keyframes_costs_no_other_result(clip, tmp_path):
    with largest_file(300_000):
        assert run(clip, tmp_path, "--colmap") == 1
    assert any("the global adjustment" in each and "File too large" in each for each in summary(tmp_path)["warnings"])
    assert len(np.loadtxt(tmp_path / "trajectory_refined.txt")) == len(TRUTH)
    assert not [*tmp_path.glob(".*"), *tmp_path.glob("colmap")]


@pytest.mark.slow
def test_ctrl_c_leaves_out_the_adjustment_and_nothing_else(clip, tmp_path, monkeypatch):
    def interrupted(self, host, matched=Matcher.matched):
        assert not summary(tmp_path)["complete"]
        os.kill(os.getpid(), signal.SIGINT)
        return matched(self, host)

    monkeypatch.setattr(Matcher, "matched", interrupted)
    assert run(clip, tmp_path, "--colmap") == 130
    found = summary(tmp_path)
    assert (found["complete"], found["frames"]) == (False, len(TRUTH))
    assert not {"colmap", "global_adjustment"} & found.keys()
    assert not any("could not be finished" in each for each in found["warnings"])
    assert {"cloud.ply", "report.png", "trajectory_refined.txt"} <= {each.name for each in tmp_path.iterdir()}
