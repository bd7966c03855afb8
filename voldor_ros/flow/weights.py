"""RAFT's weights: torchvision's published files, or a file that the user names."""

import logging
import os
import re
import socket
from pathlib import Path
from urllib.parse import urlparse

import torch
from torchvision.models.optical_flow import RAFT, Raft_Large_Weights, Raft_Small_Weights, raft_large, raft_small

from voldor_ros.config import RaftSize
from voldor_ros.errors import DependencyError, InputError, one_line

logger = logging.getLogger(__name__)

_PUBLISHED = {RaftSize.SMALL: Raft_Small_Weights.DEFAULT.url, RaftSize.LARGE: Raft_Large_Weights.DEFAULT.url}
_DOWNLOAD_TIMEOUT = 10.0  # Seconds. A robot behind a silent firewall must still start.

# From the authors' keys to torchvision's, applied in order.
_RENAMES = (
    (r"^fnet\.", "feature_encoder."),
    (r"^cnet\.", "context_encoder."),
    (r"_encoder\.conv1\.", "_encoder.convnormrelu.0."),
    (r"_encoder\.norm1\.", "_encoder.convnormrelu.1."),
    (r"_encoder\.conv2\.", "_encoder.conv."),
    (r"(layer\d\.\d)\.conv(\d)\.", r"\1.convnormrelu\2.0."),
    (r"(layer\d\.\d)\.norm([12])\.", r"\1.convnormrelu\2.1."),
    (r"(layer\d\.\d)\.norm3\.", r"\1.downsample.1."),
    (r"\.encoder\.convc(\d)\.", r".motion_encoder.convcorr\1.0."),
    (r"\.encoder\.convf(\d)\.", r".motion_encoder.convflow\1.0."),
    (r"\.encoder\.conv\.", ".motion_encoder.conv.0."),
    (r"\.gru\.conv([zrq])(\d)\.", r".recurrent_block.convgru\2.conv\1."),
    (r"\.gru\.conv([zrq])\.", r".recurrent_block.convgru1.conv\1."),
    (r"^update_block\.mask\.0\.", "mask_predictor.convrelu.0."),
    (r"^update_block\.mask\.2\.", "mask_predictor.conv."),
)


def load_model(path: Path) -> RAFT:
    """RAFT small or large, whichever the file holds, with torchvision's keys or the authors'."""
    if not path.is_file():
        raise InputError(f"the RAFT weights file {path} does not exist: correct flow.weights or VOLDOR_RAFT_WEIGHTS")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        state = {_torchvision_key(key): value for key, value in stored.items()}
        model = raft_large() if "mask_predictor.conv.weight" in state else raft_small()
        model.load_state_dict(state)
    except Exception as error:  # torch raises a different kind for each way in which a file can be wrong.
        raise InputError(
            f"{path} does not hold RAFT weights ({type(error).__name__}): "
            "give a raft_small or raft_large checkpoint from torchvision or from RAFT's authors"
        ) from error
    return model.eval()


def published_file(model: RaftSize, download: bool) -> Path:
    """torchvision's file for the model, from torch's cache, downloaded into it once if allowed."""
    url = _PUBLISHED[model]
    path = Path(torch.hub.get_dir()) / "checkpoints" / os.path.basename(urlparse(url).path)
    if path.is_file():
        return path
    fix = f"download {url} and name the file in flow.weights or VOLDOR_RAFT_WEIGHTS"
    if not download:
        raise DependencyError(f"there are no RAFT weights and flow.download is false: {fix}")
    logger.info("downloading RAFT's weights to %s", path)
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_DOWNLOAD_TIMEOUT)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        hash_prefix = path.stem.rpartition("-")[2]  # The file's name ends in the start of its SHA-256.
        torch.hub.download_url_to_file(url, str(path), hash_prefix=hash_prefix, progress=False)
    except (OSError, RuntimeError) as error:
        raise DependencyError(f"RAFT's weights could not be downloaded ({one_line(error)}): {fix}") from error
    finally:
        socket.setdefaulttimeout(timeout)
    return path


def _torchvision_key(key: str) -> str:
    key = key.removeprefix("module.")
    for pattern, replacement in _RENAMES:
        key = re.sub(pattern, replacement, key)
    return key
