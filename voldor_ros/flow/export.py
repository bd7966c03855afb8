"""From a checkpoint to RAFT's parts in ONNX."""

import inspect
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torchvision.models.optical_flow import RAFT

from voldor_ros.errors import DependencyError, one_line
from voldor_ros.flow.checkpoint import load_model
from voldor_ros.flow.correlation import around, correlate
from voldor_ros.flow.exported import Exported, Parts
from voldor_ros.flow.torch_raft import first_state, network_input, upsampled

_OPSET = 17  # The newest that the oldest torch which we take can write.
_EXAMPLE = (128, 192)  # Pixels of the image that is traced. The parts take any size.

Step = Callable[..., Any]


def export(checkpoint: Path) -> Exported:
    """All four parts, in float32."""
    model = load_model(checkpoint)
    radius = model.corr_block.radius
    try:
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of the exporter's age, and of checks of shapes that it cannot record.
            gray = torch.zeros(_EXAMPLE, dtype=torch.uint8)
            features = _features(model, gray)
            hidden, context, *volumes = _start(model, gray, features, features)
            flow = torch.zeros(1, 2, *features.shape[2:])
            correlation = around(volumes, flow, radius)
            parts = Parts(
                features=_traced(model, _features, gray=gray),
                start=_traced(model, _start, gray=gray, source=features, target=features.clone()),
                update=_traced(model, _update, hidden=hidden, context=context, correlation=correlation, flow=flow),
                upsample=_traced(model, _upsample, flow=flow, hidden=hidden),
            )
    except Exception as error:  # The exporter has many kinds.
        raise DependencyError(
            f"torch {torch.__version__} cannot export RAFT ({one_line(error)}): is the package onnx installed?"
        ) from error
    return Exported(parts, radius)


def _features(model: RAFT, gray: torch.Tensor) -> torch.Tensor:
    """(1, C, h, w) from an image (H, W) of uint8."""
    return model.feature_encoder(network_input(gray))


def _start(model: RAFT, gray: torch.Tensor, source: torch.Tensor, target: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """The hidden state, the context and the correlation's volumes, from the source's image and both features."""
    return *first_state(model, network_input(gray)), *correlate(source, target)


def _update(
    model: RAFT, hidden: torch.Tensor, context: torch.Tensor, correlation: torch.Tensor, flow: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The hidden state and the flow (1, 2, h, w) after one iteration."""
    hidden, change = model.update_block(hidden, context, correlation, flow)
    return hidden, flow + change


def _upsample(model: RAFT, flow: torch.Tensor, hidden: torch.Tensor) -> torch.Tensor:
    """The flow (1, 2, H, W)."""
    return upsampled(model, flow, hidden)


class _Part(torch.nn.Module):
    """One of those functions, as the exporter takes it."""

    def __init__(self, model: RAFT, step: Step) -> None:
        super().__init__()
        self.model = model
        self._step = step

    def forward(self, *inputs: torch.Tensor) -> Any:
        return self._step(self.model, *inputs)


def _traced(model: RAFT, step: Step, **examples: torch.Tensor) -> bytes:
    """The last two axes of each input may have any length."""
    free_axes = {
        name: {example.ndim - 2: f"{name}_height", example.ndim - 1: f"{name}_width"}
        for name, example in examples.items()
    }
    # The tracing exporter is the one that every version has. It needs no further package, and takes two seconds.
    choice: dict[str, Any] = {"dynamo": False} if "dynamo" in inspect.signature(torch.onnx.export).parameters else {}
    content: Any = io.BytesIO()
    torch.onnx.export(
        _Part(model, step).eval(),
        tuple(examples.values()),
        content,
        input_names=list(examples),
        dynamic_axes=free_axes,
        opset_version=_OPSET,
        **choice,
    )
    return bytes(content.getvalue())
