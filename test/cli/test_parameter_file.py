from pathlib import Path

import pytest

from test.support import ROOT
from voldor_ros import Config, VoldorError
from voldor_ros.cli.parameter_file import load_config


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("window.sise=5", "did you mean window.size"),
        ("window.size=9", "from 4 to 8"),
        ("camera_height=nan", "must be a number"),
        ("flow.backend=pwc", "one of auto, raft, dis"),
        ("publish_tf", "NAME=VALUE"),
    ],
)
def test_mistakes_are_named(assignment, message):
    with pytest.raises(VoldorError, match=message):
        load_config(None, [assignment])


@pytest.mark.parametrize(
    "text",
    [
        "window.size: 6\nmax_offset: 1e-2\nimage: {rectified: no}",
        "ekf: {ros__parameters: {frequency: 30}}\n/robot/voldor:\n  ros__parameters:\n"
        "    use_sim_time: true\n    max_offset: 0.01\n    window: {size: 6}\n    image.rectified: 'no'",
    ],
)
def test_plain_and_ros_files_are_read_and_flags_win(tmp_path, text):
    (tmp_path / "params.yaml").write_text(text)
    config = load_config(tmp_path / "params.yaml")
    assert (config.window.size, config.max_offset, config.image.rectified) == (6, 0.01, "no")
    assert load_config(tmp_path / "params.yaml", ["window.size=5"]).window.size == 5


def test_the_presets_load_and_the_default_one_changes_nothing():
    default, fast, accurate = (load_config(ROOT / f"config/{name}.yaml") for name in ("default", "fast", "accurate"))
    assert default == Config()
    assert fast.image.working_pixels < default.image.working_pixels < accurate.image.working_pixels
    assert accurate.global_adjustment


def test_a_preset_by_its_name_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_config(Path("fast")) == load_config(ROOT / "config/fast.yaml")
    with pytest.raises(VoldorError, match="one of default, fast, accurate"):
        load_config(Path("quick"))


def test_yes_and_no_as_ros_reads_them():
    config = Config().update({"image.rectified": True, "planar": "yes", "publish_tf": "off"})
    assert (config.image.rectified, config.planar, config.publish_tf) == ("yes", True, False)
