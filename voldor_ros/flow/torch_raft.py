"""RAFT's layers on torch: the reference, and the engine for CUDA."""

import numpy as np
import torch
from torchvision.models.optical_flow import RAFT
from torchvision.models.optical_flow._utils import make_coords_grid, upsample_flow

from voldor_ros.config import Device, FlowEngine, Precision
from voldor_ros.errors import CannotRunError, SettingError, one_line
from voldor_ros.flow.correlation import around, correlate
from voldor_ros.flow.raft import try_out


def has_cuda() -> bool:
    """Whether this build of torch finds a device."""
    return torch.cuda.is_available()


def network_input(gray: torch.Tensor) -> torch.Tensor:
    """(1, 3, H, W) from -1 to 1, from gray levels (H, W)."""
    return (gray.float() / 127.5 - 1.0)[None, None].expand(1, 3, -1, -1)


def first_state(model: RAFT, image: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The recurrent unit's hidden state before the first iteration, and the context."""
    encoded = model.context_encoder(image)
    split = model.update_block.hidden_state_size
    return torch.tanh(encoded[:, :split]), torch.relu(encoded[:, split:])


def upsampled(model: RAFT, flow: torch.Tensor, hidden: torch.Tensor) -> torch.Tensor:
    """The flow (1, 2, H, W). The large model's hidden state steers it; the small one's is bilinear."""
    mask = None if model.mask_predictor is None else model.mask_predictor(hidden).float().contiguous()
    return upsample_flow(flow, mask)


class TorchNetwork:
    """On one device, in one precision."""

    engine = FlowEngine.TORCH

    def __init__(self, model: RAFT, device: Device, precision: str = Precision.AUTO) -> None:
        if precision == Precision.AUTO:
            has_bfloat16 = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
            precision = Precision.BFLOAT16 if device is Device.CPU and has_bfloat16 else Precision.FLOAT32
        self._dtype = getattr(torch, precision)
        self._device = torch.device(device.value)
        self._model = model.to(self._device, self._dtype, memory_format=torch.channels_last)

    @torch.inference_mode()
    def features(self, gray: np.ndarray) -> torch.Tensor:
        """They stay on the device."""
        return self._model.feature_encoder(self._image(gray)).float().contiguous()

    @torch.inference_mode()
    def refine(
        self, gray: np.ndarray, source: torch.Tensor, target: torch.Tensor, coarse: np.ndarray, iterations: int
    ) -> np.ndarray:
        """See `Network`."""
        model = self._model
        volumes = correlate(source, target)
        hidden, context = first_state(model, self._image(gray))
        grid = make_coords_grid(1, *coarse.shape[1:], self._device)
        flow = torch.from_numpy(coarse).to(self._device)[None]
        for _ in range(iterations):
            correlation = around(volumes, grid + flow, model.corr_block.radius)
            hidden, change = model.update_block(hidden, context, self._as_input(correlation), self._as_input(flow))
            flow = flow + change.float()
        return upsampled(model, flow, hidden)[0].contiguous().cpu().numpy()

    def _image(self, gray: np.ndarray) -> torch.Tensor:
        return self._as_input(network_input(torch.tensor(gray, device=self._device)))

    def _as_input(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.to(self._dtype).contiguous(memory_format=torch.channels_last)


def tried(model: RAFT, device: Device, precision: str) -> TorchNetwork:
    """After one flow. torch may import and find CUDA, and yet be built for another GPU or another numpy."""
    if device is Device.CUDA and not has_cuda():
        raise SettingError("flow.device is cuda, but torch finds no CUDA device: use cpu or auto")
    try:
        network = TorchNetwork(model, device, precision)
        try_out(network)
    except Exception as error:  # Each of torch's back ends has its own kinds.
        raise CannotRunError(
            f"torch {torch.__version__} cannot run RAFT on {device} with numpy {np.__version__} ({one_line(error)}): "
            "install a build of it that suits both"
        ) from error
    return network
