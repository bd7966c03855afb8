import csv
import hashlib
import json
import os
import time
from dataclasses import replace
from pathlib import Path

import pytest

from test.support import camera_yaml
from voldor_ros import Config, VoldorError
from voldor_ros.batch.overview import read_rows, write_table
from voldor_ros.batch.plan import plan
from voldor_ros.batch.worker import CallerContext, carry_out
from voldor_ros.results.folder import write_summary


def planned(output, *inputs, config=None, flags=()):
    return plan([Path(each) for each in inputs], {"": config or Config()}, flags, output)


def names(tasks):
    return [task.folder.name for task in tasks]


def finish(task):
    task.folder.mkdir(parents=True, exist_ok=True)
    replace(task.record, seconds=1.0).write(task.folder)
    write_summary(task.folder, {"complete": True})


def test_names_are_short_and_never_shared(tmp_path):
    (tmp_path / "mine").mkdir()
    inputs = ["/f/a/night.bag", "/f/b/night.bag", "/f/day.bag", "/f/x/../day.bag", "/f/mine", "/f/x.bag", "/f/x.mcap"]
    *plain, bag, mcap = names(planned(tmp_path, *inputs))
    assert plain == ["a_night", "b_night", "day", "f_mine"]
    assert bag != mcap
    assert len(*names(planned(tmp_path, "/" + "n" * 250))) < 100


def test_a_run_keeps_its_folder_when_others_join(tmp_path):
    finish(*planned(tmp_path, "/f/a/night.bag"))
    tasks = planned(tmp_path, "/f/b/night.bag", "/f/a/night.bag")
    assert [(task.folder.name, task.is_done()) for task in tasks] == [("b_night", False), ("night", True)]


def test_a_run_is_missing_again_once_anything_has_changed(tmp_path):
    out, bag, calibration = tmp_path / "out", tmp_path / "a.bag", tmp_path / "camera.yaml"
    bag.write_text("frames")
    calibration.write_text("fx: 500")
    config = Config(calibration=calibration)

    def is_done(config=config, flags=()):
        return planned(out, bag, config=config, flags=flags)[0].is_done()

    for change in (
        lambda: bag.write_text("more frames"),
        lambda: calibration.write_text("fx: 600"),
        (out / "a/summary.json").unlink,
    ):
        finish(*planned(out, bag, config=config))
        assert is_done()
        assert not is_done(flags=["--stride=2"])
        assert not is_done(replace(config, planar=True))
        change()
        assert not is_done()


def test_the_output_may_lie_among_the_inputs_or_in_one(tmp_path):
    out = tmp_path / "results"
    finish(*planned(out, tmp_path))
    assert [task.is_done() for task in planned(out, tmp_path, out)] == [True]


def test_a_worker_that_does_not_share_the_files_says_so(tmp_path):
    with pytest.raises(VoldorError, match="all must share the files"):
        carry_out(*planned(tmp_path, "/f/a.bag"), CallerContext(str(tmp_path), {}))


@pytest.mark.parametrize(
    ("given", "mended"),
    [
        ("clip", "clip/left.yaml"),
        ("clip", "clip/mav0/cam0/sensor.yaml"),
        ("clip", "calib_cam_to_cam.txt"),
        ("clip", "groundtruth.txt"),
        ("a.mp4", "a.yaml"),
        ("a.mp4", "right.yaml"),
    ],
)
def test_a_digit_that_is_mended_in_or_beside_the_input_counts(tmp_path, given, mended):
    (tmp_path / "clip/mav0/cam0").mkdir(parents=True)
    (tmp_path / "a.mp4").write_text("frames")
    (tmp_path / mended).write_text("fx: 607")
    finish(*planned(tmp_path / "out", tmp_path / given))
    for name, text in ((mended, "fx: 607"), ("b.yaml", "another recording's"), ("notes.txt", "mine")):
        (tmp_path / name).write_text(text)
    assert planned(tmp_path / "out", tmp_path / given)[0].is_done()
    (tmp_path / mended).write_text("fx: 707")
    assert not planned(tmp_path / "out", tmp_path / given)[0].is_done()


def test_so_does_a_file_to_which_the_named_calibration_leads(tmp_path):
    (tmp_path / "left.yaml").write_text(camera_yaml())
    config = Config(calibration=tmp_path / "left.yaml")
    done = []
    for baseline in (0.3, 0.3, 0.4):
        (tmp_path / "right.yaml").write_text(camera_yaml(baseline=baseline))
        (task,) = planned(tmp_path / "out", "/f/a.bag", config=config)
        done.append(task.is_done())
        finish(task)
    assert done == [False, True, False]


def test_a_released_batchs_run_is_done_until_a_calibration_is_newer(tmp_path):
    """Its record has no digest of such files."""
    clip, folder = tmp_path / "clip", tmp_path / "out/clip"
    for each in (clip, folder):
        each.mkdir(parents=True)
    (clip / "left.yaml").write_text("fx: 607")
    signature = hashlib.sha256(b"[7, [], []]").hexdigest()
    record = {"input": str(clip), "params": "", "signature": signature, "seconds": 1.0, "error": ""}
    (folder / "batch.json").write_text(json.dumps(record))
    write_summary(folder, {"complete": True})
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("VOLDOR_RAFT_WEIGHTS", raising=False)
        assert planned(tmp_path / "out", clip)[0].is_done()
        os.utime(clip / "left.yaml", (0, time.time() + 10))
        assert not planned(tmp_path / "out", clip)[0].is_done()


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    for task in planned(tmp_path, "/f/=1+1", "/f/+left", "/f/-5 degrees", "/f/ @night", "/f/plain"):
        finish(task)
    write_table(tmp_path / "batch.csv", read_rows(tmp_path))
    runs = {row["run"] for row in csv.DictReader((tmp_path / "batch.csv").open())}
    assert runs == {"'=1+1", "'+left", "'-5 degrees", "' @night", "plain"}
