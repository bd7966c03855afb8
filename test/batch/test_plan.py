from dataclasses import replace
from pathlib import Path

import pytest

from voldor_ros import Config, VoldorError
from voldor_ros.batch.job import Surroundings, carry_out
from voldor_ros.batch.plan import plan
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
        carry_out(*planned(tmp_path, "/f/a.bag"), Surroundings(str(tmp_path), {}))
