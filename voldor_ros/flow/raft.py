"""RAFT, streamed: each image is encoded once, a guess starts the flow, and only the last iteration is upsampled."""

from typing import NamedTuple

import cv2
import numpy as np
import torch
from torchvision.models.optical_flow import RAFT
from torchvision.models.optical_flow._utils import make_coords_grid, upsample_flow

from voldor_ros.config import Device, FlowMethod, Precision
from voldor_ros.errors import DependencyError, SettingError, one_line
from voldor_ros.flow.correlation import Correlation
from voldor_ros.geometry.rectify import FLOW_STRIDE

_COLD_ITERATIONS = 12  # torchvision's default; a guess needs far fewer.
_TRIAL_SIDE = 64  # Pixels: the smallest image that it takes.


class CannotRunError(DependencyError):
    """torch imports, but fails at its work."""


class Encoding(NamedTuple):
    """One image on the device: the network's input, and its features."""

    image: torch.Tensor
    features: torch.Tensor


def choose_device(name: str) -> torch.device:
    """The device that the setting `flow.device` names."""
    if name == Device.AUTO:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if name == Device.CUDA and not torch.cuda.is_available():
        raise SettingError("flow.device is cuda, but torch finds no CUDA device: use cpu or auto")
    return torch.device(name)


class Raft:
    """Flow between gray images whose sides are multiples of 8 and at least 64."""

    method = FlowMethod.RAFT
    fallback_reason = ""

    def __init__(self, model: RAFT, device: torch.device, iterations: int, precision: str = Precision.AUTO) -> None:
        if precision == Precision.AUTO:
            has_bfloat16 = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
            precision = Precision.BFLOAT16 if device.type == Device.CPU and has_bfloat16 else Precision.FLOAT32
        self._dtype = getattr(torch, precision)
        self._device = device
        self._iterations = iterations
        self._model = model.to(device, self._dtype, memory_format=torch.channels_last)

    @torch.inference_mode()
    def encode(self, gray: np.ndarray) -> Encoding:
        """The part of the work that belongs to one image."""
        image = (torch.tensor(gray, device=self._device) / 127.5 - 1.0).to(self._dtype).expand(1, 3, -1, -1)
        image = image.contiguous(memory_format=torch.channels_last)
        return Encoding(image, self._model.feature_encoder(image).float().contiguous())

    @torch.inference_mode()
    def flow(self, source: Encoding, target: Encoding, guess: np.ndarray | None) -> np.ndarray:
        """Where each pixel of the source moves to in the target, (H, W, 2)."""
        model = self._model
        height, width = source.features.shape[-2:]
        pyramid = Correlation(source.features, target.features, model.corr_block.radius)
        encoded = model.context_encoder(source.image)
        split = model.update_block.hidden_state_size
        hidden = torch.tanh(encoded[:, :split])
        context = torch.relu(encoded[:, split:])
        grid = make_coords_grid(1, height, width, self._device)
        flow = torch.zeros_like(grid)
        if guess is not None:
            coarse = cv2.resize(guess, (width, height), interpolation=cv2.INTER_AREA) / FLOW_STRIDE
            flow = torch.from_numpy(coarse).to(self._device).permute(2, 0, 1)[None]
        for _ in range(_COLD_ITERATIONS if guess is None else self._iterations):
            correlation = pyramid.around(grid + flow)
            hidden, change = model.update_block(hidden, context, self._as_input(correlation), self._as_input(flow))
            flow = flow + change.float()
        mask = None if model.mask_predictor is None else model.mask_predictor(hidden).float().contiguous()
        return upsample_flow(flow, mask)[0].permute(1, 2, 0).contiguous().cpu().numpy()

    def _as_input(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.to(self._dtype, memory_format=torch.channels_last)


def tried(model: RAFT, device: torch.device, iterations: int, precision: str) -> Raft:
    """After one flow. torch may import and find CUDA, and yet be built for another GPU or another numpy."""
    gray = np.zeros((_TRIAL_SIDE, _TRIAL_SIDE), np.uint8)
    try:
        raft = Raft(model, device, iterations, precision)
        encoding = raft.encode(gray)
        raft.flow(encoding, encoding, guess=np.zeros((*gray.shape, 2), np.float32))
    except Exception as error:  # Each of torch's back ends has its own kinds.
        raise CannotRunError(
            f"torch {torch.__version__} cannot run RAFT on {device} with numpy {np.__version__} ({one_line(error)}): "
            "install a build of it that suits both"
        ) from error
    return raft
