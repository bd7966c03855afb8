"""Files that are far larger than any real one. Each is sparse or repetitive, and so quick to make."""

import os

import numpy as np
import PIL.Image
import pytest

from test.support import CAMERA, QUICK, drive, film, write_folder
from voldor_ros import Config, Odometry, VoldorError
from voldor_ros.calibration.formats.recognise import read_calibration
from voldor_ros.calibration.text.yaml_file import read_yaml
from voldor_ros.recordings import files, kitti
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.folder import read_summary


def huge(path):
    path.touch()
    os.truncate(path, 6 * 10**9)
    return path


def start_with(settings):
    return Odometry(CAMERA, Config().update(QUICK | settings))


@pytest.mark.parametrize(
    "read",
    [
        files.read_image,
        kitti.read_scan,
        read_calibration,
        lambda path: files.listed(path, path.parent, 1),
        lambda path: start_with({"image.mask": path}),
        lambda path: start_with({"flow.backend": "raft", "flow.weights": path}),
    ],
    ids=["image", "scan", "calibration", "list", "mask", "weights"],
)
def test_a_file_of_gigabytes_is_refused_unread(tmp_path, read):
    with pytest.raises(VoldorError, match="over the limit"):
        read(huge(tmp_path / "file.png"))


def test_such_a_summary_is_no_runs(tmp_path):
    huge(tmp_path / "summary.json")
    assert read_summary(tmp_path) == {}


def test_a_small_mask_of_too_many_pixels_is_refused_undecoded(tmp_path):
    PIL.Image.new("1", (9000, 9000), 1).save(tmp_path / "mask.png")
    with pytest.raises(VoldorError, match=r"image\.mask.*9000x9000"):
        start_with({"image.mask": tmp_path / "mask.png"})


def test_a_pipe_among_the_images_costs_one_frame(tmp_path):
    folder = write_folder(tmp_path, film(drive(2)))
    os.mkfifo(folder / "frame2.png")
    *images, pipe = open_recording(folder, Options()).captures
    assert [np.shape(each.load().image) for each in images] == [(200, 320, 3)] * 2
    with pytest.raises(VoldorError, match="no regular file"):
        pipe.load()


@pytest.mark.parametrize("name", ["rgb.txt", "times.txt"])
def test_a_list_of_too_many_frames_is_refused(tmp_path, name):
    write_folder(tmp_path, film(drive(1)))
    (tmp_path / name).write_text("\n" * 1_000_000 + "1 frame0.png\n")
    with pytest.raises(VoldorError, match="limit of 1,000,000 lines"):
        open_recording(tmp_path, Options())


@pytest.mark.parametrize("piece", ["\n", "\t\n", "1", "fov", "header:\n", " ", "1x1 p["])
def test_a_file_that_repeats_one_piece_is_refused_without_quadratic_work(tmp_path, piece):
    """That would take hours."""
    (tmp_path / "file").write_text("1 " + piece * (900_000 // len(piece)) + "x\n")
    (tmp_path / "file.yaml").write_text("a: " + piece * (900_000 // len(piece)) + "x\n")
    for name in ("file", "file.yaml"):
        with pytest.raises(VoldorError):
            read_calibration(tmp_path / name)


def test_yaml_may_end_in_any_number_of_blank_lines(tmp_path):
    (tmp_path / "params.yaml").write_text("mode: mono\n" + "\n" * 900_000)
    assert read_yaml(tmp_path / "params.yaml") == {"mode": "mono"}
