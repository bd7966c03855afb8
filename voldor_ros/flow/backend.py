"""The choice between RAFT and DIS."""

import logging
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from voldor_ros.config import Device, FlowMethod, FlowSettings, RaftSize
from voldor_ros.errors import DependencyError, one_line
from voldor_ros.flow.dis import Dis
from voldor_ros.flow.light_import import import_torchvision

logger = logging.getLogger(__name__)


class Backend(Protocol):
    """A dense matcher."""

    method: FlowMethod
    fallback_reason: str
    """Why it runs in place of RAFT; empty if it does not."""

    def encode(self, gray: np.ndarray) -> Any:
        """Whatever of the work belongs to one image."""

    def flow(self, source: Any, target: Any, guess: np.ndarray | None) -> np.ndarray:
        """Where each pixel of the source moves to in the target, (H, W, 2) float32."""


def open_backend(settings: FlowSettings) -> Backend:
    """The back end that the settings ask for. Only RAFT imports torch."""
    if settings.backend == FlowMethod.DIS:
        return Dis()
    try:
        return _open_raft(settings)
    except DependencyError as error:
        if settings.backend == FlowMethod.RAFT:
            raise
        logger.warning("using DIS flow in place of RAFT, because %s", error)
        return Dis(fallback_reason=str(error))


def _open_raft(settings: FlowSettings) -> Backend:
    try:
        import_torchvision()
        from voldor_ros.flow import raft, weights
    except (ImportError, OSError, RuntimeError) as error:  # A torchvision built for another torch raises the last.
        raise DependencyError(
            f"torch and torchvision do not import under {sys.executable} ({one_line(error)}): install them with "
            f"'{sys.executable} -m pip install torch torchvision', or start with the Python of the venv that has them "
            "(python:= in the launch file)"
        ) from error
    device = raft.choose_device(settings.device)
    named = settings.weights or os.environ.get("VOLDOR_RAFT_WEIGHTS")
    size = RaftSize(settings.model)
    if size is RaftSize.AUTO:
        size = RaftSize.LARGE if device.type == Device.CUDA else RaftSize.SMALL
    path = Path(named).expanduser() if named else weights.published_file(size, settings.download)
    try:
        return raft.tried(weights.load_model(path), device, settings.iterations, settings.precision)
    except raft.CannotRunError as error:
        if settings.device != Device.AUTO or device.type == Device.CPU:
            raise
        logger.warning("running RAFT on the processor, because %s", error)
        return _open_raft(replace(settings, device=Device.CPU))
