"""Where RAFT runs: on CUDA by torch, or on the processor by ONNX Runtime. Only a choice of torch imports it."""

import ctypes
import importlib.metadata
import logging
from pathlib import Path

from voldor_ros.config import Device, FlowEngine, FlowSettings, Precision, RaftSize
from voldor_ros.errors import CannotRunError, DependencyError, SettingError, torch_named
from voldor_ros.flow import onnx_raft
from voldor_ros.flow.export_cache import cached_network
from voldor_ros.flow.exported import is_exported, read_exported
from voldor_ros.flow.raft import Network
from voldor_ros.flow.weight_file import named_file, weight_file

logger = logging.getLogger(__name__)


def open_network(settings: FlowSettings, threads: int) -> Network:
    """The engine that the settings ask for; with `auto`, the best that works."""
    named = named_file(settings)
    if named is not None and is_exported(named):
        _refuse_torchs_settings(settings, f"{named} is exported for ONNX Runtime")
        return onnx_raft.tried(read_exported(named), threads)
    if settings.engine == FlowEngine.ONNX:
        _refuse_torchs_settings(settings, "flow.engine is onnx")
        return cached_network(weight_file(settings), threads)

    if settings.device == Device.CUDA or (settings.device == Device.AUTO and _has_cuda()):
        try:
            return _on_torch(weight_file(settings, RaftSize.LARGE), Device.CUDA, settings.precision)
        except CannotRunError as error:
            if settings.device == Device.CUDA:
                raise
            logger.warning("running RAFT on the processor, because %s", error)

    checkpoint = weight_file(settings)
    if settings.engine == FlowEngine.TORCH or settings.precision == Precision.BFLOAT16:
        return _on_torch(checkpoint, Device.CPU, settings.precision)
    try:
        return cached_network(checkpoint, threads)
    except DependencyError as error:
        network = _on_torch(checkpoint, Device.CPU, settings.precision)
        logger.warning("running RAFT on torch, which is slower and larger, because %s", error)
        return network


def _refuse_torchs_settings(settings: FlowSettings, reason: str) -> None:
    torchs_values = {"engine": FlowEngine.TORCH, "device": Device.CUDA, "precision": Precision.BFLOAT16}
    for name, value in torchs_values.items():
        if getattr(settings, name) == value:
            raise SettingError(f"flow.{name} is {value}, which needs torch and a checkpoint, but {reason}")


def _on_torch(checkpoint: Path, device: Device, precision: str) -> Network:
    with torch_named():
        from voldor_ros.flow.checkpoint import load_model
        from voldor_ros.flow.torch_raft import tried
    return tried(load_model(checkpoint), device, precision)


def _has_cuda() -> bool:
    """torch is asked only if the driver has a device, and if its build is not for processors alone."""
    try:
        count = ctypes.c_int()
        driver = ctypes.CDLL("libcuda.so.1")
        if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)) or not count.value:
            return False
        if importlib.metadata.version("torch").endswith("+cpu"):
            return False
        with torch_named():
            from voldor_ros.flow.torch_raft import has_cuda
    except (OSError, importlib.metadata.PackageNotFoundError, DependencyError):
        return False
    return has_cuda()
