"""RAFT on ONNX Runtime: against torch, in the cache, and as a file on a machine without torch."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import cv2
import numpy as np
import pytest
import torch
from torchvision.models.optical_flow import raft_large

from test.support import drive, film, write_folder
from voldor_ros import Config, VoldorError
from voldor_ros.cli.main import main
from voldor_ros.config import FlowSettings
from voldor_ros.flow import export_cache
from voldor_ros.flow.backend import open_backend
from voldor_ros.flow.export import export
from voldor_ros.flow.exported import read_exported, write_exported
from voldor_ros.pipeline.preprocessing.frame_builder import to_gray
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording

_exports = {}


@pytest.fixture
def exported(weights, tmp_path_factory):
    """The file of `voldor export`, made once."""
    if weights not in _exports:
        file = tmp_path_factory.mktemp("export") / "new folder/raft.zip"
        assert main(["export", "--output", str(file), "--set", f"flow.weights={weights}"]) == 0
        _exports[weights] = file
    return _exports[weights]


@pytest.fixture
def cache(weights, exported, tmp_path, monkeypatch):
    """The weights' file in a cache of the test's own."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    file = export_cache.cache_file(weights)
    file.parent.mkdir(parents=True)
    shutil.copy(exported, file)
    return file


@pytest.fixture
def quick_export(exported, monkeypatch):
    """Stands in for the ten seconds of the real one. Lists the checkpoints that were asked for."""
    asked = []
    monkeypatch.setattr(export_cache, "_export_apart", lambda path: asked.append(path) or read_exported(exported))
    return asked


def raft(weights, **settings):
    return open_backend(FlowSettings(backend="raft", weights=weights, device="cpu", **settings))


def largest_gap(one, other, new, old):
    """In pixels, from rest and from a guess; and the flow's own size."""
    guess = None
    gaps = []
    for _ in range(2):
        flows = [each.flow(each.encode(new), each.encode(old), guess) for each in (one, other)]
        gaps.append(np.linalg.norm(flows[0] - flows[1], axis=-1).max())
        guess = 0.8 * flows[0]
    return max(gaps), np.abs(flows[0]).max()


def run_without_torch(folder, *flags):
    for module in ("torch", "torchvision", "onnx"):
        (folder / f"{module}.py").write_text(f"raise ModuleNotFoundError(name='{module}')")
    recording = write_folder(folder / "in", film(drive(6)))
    command = [sys.executable, "-m", "voldor_ros", "run", recording, "--output", folder / "out", *flags]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "out/summary.json").read_text())


@pytest.mark.parametrize(
    ("clip", "size"), [("kitti_09", (424, 128)), ("tum_fr1_rpy", (136, 104)), ("hololens", (64, 200))]
)
def test_the_engines_agree_on_real_pairs(data, weights, exported, clip, size):
    captures = list(open_recording(data / clip, Options(Config(mode="mono"))).captures)
    new, old = (cv2.resize(to_gray(captures[index].load().image), size) for index in (22, 20))
    gap, length = largest_gap(raft(exported), raft(weights, engine="torch", precision="float32"), new, old)
    assert gap < 0.05 < 1 < length


def test_the_large_model_is_exported_too(tmp_path):
    torch.manual_seed(0)
    torch.save(raft_large().state_dict(), tmp_path / "large.pth")
    write_exported(tmp_path / "large.zip", export(tmp_path / "large.pth"))
    new, old = (cv2.resize(to_gray(sensor_frame.image), (104, 64)) for sensor_frame in film(drive(2)))
    on_torch = raft(tmp_path / "large.pth", engine="torch", precision="float32")
    gap, length = largest_gap(raft(tmp_path / "large.zip"), on_torch, new, old)
    assert gap < 0.05 < 0.2 < length


def test_a_machine_without_torch_runs_raft_from_the_exported_file(exported, tmp_path):
    summary = run_without_torch(tmp_path, "--set", f"flow.weights={exported}")
    assert (summary["flow_backend"], summary["flow_engine"], summary["tracked_frames"]) == ("raft", "onnx", 6)


def test_without_torch_and_that_file_it_runs_dis_and_says_what_to_do(weights, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    summary = run_without_torch(tmp_path)
    assert (summary["flow_backend"], summary["flow_engine"]) == ("dis", None)
    assert "voldor export" in summary["flow_fallback"]


def test_a_broken_cache_is_rebuilt_and_no_start_imports_torch(cache):
    cache.write_bytes(cache.read_bytes()[:100_000])
    code = (
        "import os, sys; from voldor_ros import Config; from voldor_ros.flow.backend import open_backend;"
        "print(open_backend(Config().update({'flow.device': 'cpu'}).flow).engine, 'torch' in sys.modules,"
        "os.environ['ORT_DISABLE_TELEMETRY'])"
    )
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    changes = []
    for _ in range(2):
        assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "onnx False 1\n"
        changes.append(cache.stat().st_mtime_ns)
    assert changes[0] == changes[1]
    assert read_exported(cache).radius == 3


def with_a_flipped_byte(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


def with_a_part_that_is_no_model(file):
    sound = read_exported(file)
    write_exported(file, sound._replace(parts=sound.parts._replace(update=b"not a model")))


@pytest.mark.parametrize("spoil", [with_a_flipped_byte, with_a_part_that_is_no_model, lambda file: file.write_text("")])
def test_each_kind_of_damage_in_the_cache_is_mended(weights, exported, cache, quick_export, spoil):
    spoil(cache)
    assert raft(weights).engine == "onnx"
    assert cache.read_bytes() == exported.read_bytes()


def test_the_cache_is_keyed_by_what_the_weights_hold(weights, cache, quick_export, tmp_path):
    copy = tmp_path / "copy.pth"
    shutil.copy(weights, copy)
    raft(copy)
    assert quick_export == []
    with_a_flipped_byte(copy)
    raft(copy)
    assert quick_export == [copy]


def test_a_cache_that_cannot_be_written_costs_only_time(weights, quick_export, tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert raft(weights).engine == "onnx"
    assert "cannot be kept" in caplog.text


def test_torch_stands_in_for_a_missing_runtime(weights, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert raft(weights).engine == "torch"
    assert "onnxruntime does not import" in caplog.text
    with pytest.raises(VoldorError, match="onnxruntime does not import"):
        raft(weights, engine="onnx")


def test_a_named_export_that_is_of_no_use_is_refused(exported, tmp_path):
    (tmp_path / "cut").write_bytes(exported.read_bytes()[:100_000])
    with pytest.raises(VoldorError, match="cut is damaged"):
        raft(tmp_path / "cut")
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("voldor_ros-raft.json", '{"format": 2}')
    with pytest.raises(VoldorError, match="from a newer voldor"):
        raft(tmp_path / "newer")
    with pytest.raises(VoldorError, match="needs torch and a checkpoint"):
        raft(exported, engine="torch")


def test_an_export_replaces_no_other_file(weights, tmp_path, capsys):
    (tmp_path / "notes").write_text("mine")
    assert main(["export", "--output", str(tmp_path / "notes")]) == 1
    assert "choose another --output" in capsys.readouterr().err
    assert (tmp_path / "notes").read_text() == "mine"
