"""RAFT's layers from a checkpoint."""

import re
from pathlib import Path

import torch
from torchvision.models.optical_flow import RAFT, raft_large, raft_small

from voldor_ros.errors import InputError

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
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        state = {_torchvision_key(key): value for key, value in stored.items()}
        model = raft_large() if "mask_predictor.conv.weight" in state else raft_small()
        model.load_state_dict(state)
    except Exception as error:  # torch raises a different kind for each way in which a file can be wrong.
        raise InputError(
            f"{path} does not hold RAFT weights ({type(error).__name__}): "
            "give a raft_small or raft_large checkpoint from torchvision or from RAFT's authors, "
            "or a file from `voldor export`"
        ) from error
    return model.eval()


def _torchvision_key(key: str) -> str:
    key = key.removeprefix("module.")
    for pattern, replacement in _RENAMES:
        key = re.sub(pattern, replacement, key)
    return key
