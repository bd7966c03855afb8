import logging

import cv2
import numpy as np
import pytest
import torch
from torchvision.models.optical_flow import Raft_Large_Weights, Raft_Small_Weights, raft_large, raft_small

from test.support import CAMERA, STILL_HALL, pose
from voldor_ros import Config, VoldorError
from voldor_ros.config import Device, FlowSettings
from voldor_ros.flow import weight_file
from voldor_ros.flow.backend import open_backend
from voldor_ros.flow.checkpoint import load_model
from voldor_ros.flow.dis import Dis
from voldor_ros.flow.polish import DensePolish, polish_corners
from voldor_ros.flow.raft import Raft
from voldor_ros.flow.stream import FlowImage, FlowStream, Search
from voldor_ros.flow.torch_raft import TorchNetwork
from voldor_ros.geometry.lie import transform

SMALL = CAMERA.resized(208, 128)


@pytest.fixture(scope="module")
def pair():
    motion = pose(0.15, 0, 0.3, yaw=0.04)
    new, old = STILL_HALL.render(SMALL, motion), STILL_HALL.render(SMALL, pose())
    truth = SMALL.project(transform(motion, SMALL.rays(SMALL.grid) * new.depth[..., None])) - SMALL.grid
    return new.image[..., 1].copy(), old.image[..., 1].copy(), truth.astype(np.float32)


def error(flow, truth):
    return np.median(np.linalg.norm(flow - truth, axis=-1))


def on_torch(model, precision="float32", device=Device.CPU):
    return Raft(TorchNetwork(model, device, precision), iterations=2)


def streamed(backend, pair, guess=None):
    return backend.flow(backend.encode(pair[0]), backend.encode(pair[1]), guess)


@pytest.mark.parametrize("make", [raft_small, raft_large])
def test_a_cold_start_equals_the_stock_call(make, pair):
    torch.manual_seed(0)
    model = make().eval()
    with torch.inference_mode():
        stock = model(*((torch.tensor(image) / 127.5 - 1).expand(1, 3, -1, -1) for image in pair[:2]))[-1]
    ours = streamed(on_torch(model), pair)
    assert np.abs(stock.numpy()).max() > 0.5
    assert np.allclose(ours, stock[0].permute(1, 2, 0).numpy(), atol=0.01)


def test_bfloat16_stays_close_to_float32(weights, pair):
    plain, fast = (streamed(on_torch(load_model(weights), kind), pair) for kind in ("float32", "bfloat16"))
    assert error(plain, pair[2]) < 1.0
    assert error(fast, plain) < 0.1


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_cuda_keeps_its_tensors_and_agrees_with_the_processor(weights, pair):
    on_device, plain = (on_torch(load_model(weights), device=each) for each in (Device.CUDA, Device.CPU))
    assert on_device.encode(pair[0]).features.is_cuda
    assert error(streamed(on_device, pair), streamed(plain, pair)) < 0.05


def test_the_small_guided_flow_is_as_good_as_the_plain_one(weights, pair, monkeypatch):
    backend, encoded = open_backend(FlowSettings(backend="raft", weights=weights)), []
    encode = backend.encode
    monkeypatch.setattr(backend, "encode", lambda gray: encoded.append(gray.shape) or encode(gray))
    stream = FlowStream(backend, SMALL, 0.5)
    new = FlowImage(pair[0], number=1)
    anchor = FlowImage(pair[1], number=0)
    guided = stream.flow(new, anchor, pair[2] * 0.8, Search.GUIDED)
    plain = stream.flow(new, anchor, None)
    stream.flow(new, anchor, stream.guess(new, anchor))
    assert error(guided, plain) < 0.2
    assert error(guided, pair[2]) < 0.25
    assert encoded == [(64, 104)] * 2 + [(128, 208)] * 2


def test_the_polish_mends_a_rough_flow(pair):
    new, old, truth = pair
    assert error(DensePolish()(new, old, truth + np.float32(1.2)), truth) < 0.25
    corners = cv2.goodFeaturesToTrack(new, 100, 0.01, 8)[:, 0]
    there = corners + truth[corners[:, 1].astype(int), corners[:, 0].astype(int)]
    found, precise = polish_corners(new, old, corners, there + 1.2)
    assert precise.mean() > 0.7
    assert error(found[precise], there[precise]) < 0.3


def test_dis_finds_the_flow(pair):
    assert error(streamed(Dis(), pair), pair[2]) < 0.3


def test_both_spellings_of_the_keys_load(weights, tmp_path):
    state = load_model(weights).state_dict()
    torch.save(state, tmp_path / "renamed.pth")
    again = load_model(tmp_path / "renamed.pth").state_dict()
    assert all(torch.equal(again[key], value) for key, value in state.items())


@pytest.mark.parametrize("content", [{"weight": torch.zeros(1)}, [1, 2], print])
def test_a_wrong_file_is_named(tmp_path, content):
    torch.save(content, tmp_path / "wrong.pth")
    with pytest.raises(VoldorError, match=r"wrong\.pth does not hold RAFT weights"):
        open_backend(Config().update({"flow.weights": tmp_path / "wrong.pth"}).flow)


@pytest.fixture
def no_weights(monkeypatch, tmp_path):
    monkeypatch.delenv("VOLDOR_RAFT_WEIGHTS", raising=False)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))


def test_without_weights_auto_falls_back_and_raft_gives_the_fix(no_weights, caplog):
    settings = Config().update({"flow.download": False}).flow
    with caplog.at_level(logging.WARNING):
        backend = open_backend(settings)
    assert backend.method == "dis"
    assert backend.fallback_reason
    assert backend.fallback_reason in caplog.text
    settings.backend = "raft"
    with pytest.raises(VoldorError, match="VOLDOR_RAFT_WEIGHTS"):
        open_backend(settings)


def test_published_weights_are_fetched_once_and_checked(no_weights, tmp_path, monkeypatch):
    source = tmp_path / "raft_small-ba7816bf.pth"  # The SHA-256 of "abc".
    monkeypatch.setitem(weight_file.PUBLISHED, "small", source.as_uri())
    source.write_text("abd")
    with pytest.raises(VoldorError, match="could not be downloaded"):
        weight_file.published_file("small", download=True)
    source.write_text("abc")
    weight_file.published_file("small", download=True)
    source.unlink()
    assert weight_file.published_file("small", download=True).read_text() == "abc"


def test_the_published_files_are_torchvisions():
    assert list(weight_file.PUBLISHED.values()) == [Raft_Small_Weights.DEFAULT.url, Raft_Large_Weights.DEFAULT.url]


def test_a_torch_that_imports_but_cannot_run_gives_way_to_dis(weights, monkeypatch):
    def fail(*_):
        raise RuntimeError("Numpy is not available")

    monkeypatch.setattr(torch.Tensor, "numpy", fail)
    assert "Numpy is not available" in open_backend(FlowSettings(engine="torch", weights=weights)).fallback_reason
    with pytest.raises(VoldorError, match="cannot run RAFT"):
        open_backend(FlowSettings(backend="raft", engine="torch", weights=weights))
