"""RAFT's layers on ONNX Runtime: the engine for a processor. It needs no torch."""

import math
import os
from typing import Any

import numpy as np

from voldor_ros.config import FlowEngine
from voldor_ros.errors import CannotRunError, DependencyError, one_line
from voldor_ros.flow.exported import Exported
from voldor_ros.flow.raft import try_out
from voldor_ros.runtime.jit import kernel

_FATAL_ONLY = 4  # ONNX Runtime's level of logging. Its errors also come as exceptions.


def import_runtime() -> Any:
    """The module `onnxruntime`. Its published builds report their use to their maker, unless told not to."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        import onnxruntime
    except (ImportError, OSError) as error:
        raise DependencyError(f"onnxruntime does not import ({one_line(error)}): install it with pip") from error
    onnxruntime.set_default_logger_severity(_FATAL_ONLY)
    return onnxruntime


class _Session:
    """One part, ready to run."""

    def __init__(self, model: bytes, threads: int) -> None:
        runtime = import_runtime()
        options = runtime.SessionOptions()
        options.intra_op_num_threads = threads
        options.enable_cpu_mem_arena = False  # Or each part would keep the memory of its largest call.
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # Or idle threads would use a core.
        self._session = runtime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
        self._names = [each.name for each in self._session.get_inputs()]

    def __call__(self, **inputs: np.ndarray) -> list[np.ndarray]:
        """The exporter has dropped any input that this size of the model does not use."""
        return self._session.run(None, {name: inputs[name] for name in self._names})


class OnnxNetwork:
    """In float32."""

    engine = FlowEngine.ONNX

    def __init__(self, exported: Exported, threads: int) -> None:
        self._features = _Session(exported.parts.features, threads)
        self._start = _Session(exported.parts.start, threads)
        self._update = _Session(exported.parts.update, threads)
        self._upsample = _Session(exported.parts.upsample, threads)
        self._radius = exported.radius

    def features(self, gray: np.ndarray) -> np.ndarray:
        """(1, C, h, w)."""
        return self._features(gray=gray)[0]

    def refine(
        self, gray: np.ndarray, source: np.ndarray, target: np.ndarray, coarse: np.ndarray, iterations: int
    ) -> np.ndarray:
        """See `Network`."""
        hidden, context, *volumes = self._start(gray=gray, source=source, target=target)
        flow = coarse[None]
        side = 2 * self._radius + 1
        found = np.empty((len(volumes), side, side, *coarse.shape[1:]), np.float32)
        correlation = found.reshape(1, -1, *coarse.shape[1:])
        for _ in range(iterations):
            for level, volume in enumerate(volumes):
                _look_up(volume, flow[0], 0.5**level, found[level])
            hidden, flow = self._update(hidden=hidden, context=context, correlation=correlation, flow=flow)
        return self._upsample(flow=flow, hidden=hidden)[0][0]


def tried(exported: Exported, threads: int) -> OnnxNetwork:
    """After one flow."""
    version = import_runtime().__version__
    try:
        network = OnnxNetwork(exported, threads)
        try_out(network)
    except Exception as error:  # ONNX Runtime's kinds have no common base.
        raise CannotRunError(f"ONNX Runtime {version} cannot run the exported RAFT ({one_line(error)})") from error
    return network


@kernel
def _look_up(volume: np.ndarray, flow: np.ndarray, zoom: float, found: np.ndarray) -> None:
    """found[i, j, y, x] (S, S, h, w) = volume (h w, 1, h', w') of (x, y), at zoom ((x, y) + flow) + (i, j) - S // 2.

    Reads are bilinear, and zero outside. A square's points share their weights, which a general sampler cannot use.
    """
    side, _, height, width = found.shape
    rows, columns = volume.shape[2:]
    patch = np.empty((side + 1, side + 1), np.float32)
    for y in range(height):
        for x in range(width):
            u = (x + flow[0, y, x]) * zoom - side // 2
            v = (y + flow[1, y, x]) * zoom - side // 2
            if not (abs(u) < columns + side and abs(v) < rows + side):
                u = v = -2.0 * side
            left, top = math.floor(u), math.floor(v)
            for j in range(side + 1):
                for i in range(side + 1):
                    is_inside = 0 <= top + j < rows and 0 <= left + i < columns
                    patch[j, i] = volume[y * width + x, 0, top + j, left + i] if is_inside else 0.0
            a, b = np.float32(u - left), np.float32(v - top)
            for i in range(side):
                for j in range(side):
                    upper = patch[j, i] + a * (patch[j, i + 1] - patch[j, i])
                    lower = patch[j + 1, i] + a * (patch[j + 1, i + 1] - patch[j + 1, i])
                    found[i, j, y, x] = upper + b * (lower - upper)
