"""`voldor export`: RAFT as a file that runs without torch."""

from pathlib import Path

from voldor_ros.config import Config
from voldor_ros.errors import InputError
from voldor_ros.flow.export_cache import export_here
from voldor_ros.flow.exported import is_exported, read_exported, write_exported
from voldor_ros.flow.onnx_raft import tried
from voldor_ros.flow.weight_file import weight_file


def export_raft(config: Config, output: Path) -> int:
    """Export, and return the exit status. The file is tried first, and replaces nothing but an earlier export."""
    if output.exists() and not (output.is_file() and is_exported(output)):
        raise InputError(f"{output} exists and is not from `voldor export`: choose another --output")
    weights = weight_file(config.flow)
    exported = read_exported(weights) if is_exported(weights) else export_here(weights)
    tried(exported, threads=1)
    output.parent.mkdir(parents=True, exist_ok=True)
    write_exported(output, exported)
    print(f"RAFT is in {output}: name that file in flow.weights or VOLDOR_RAFT_WEIGHTS")
    return 0
