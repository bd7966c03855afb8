"""Where RAFT's weights are: in a file that the user names, or in torchvision's published one. It needs no torch."""

import hashlib
import http.client
import logging
import os
import urllib.request
from pathlib import Path

from voldor_ros.config import FlowSettings, RaftSize
from voldor_ros.errors import DependencyError, InputError, one_line
from voldor_ros.runtime.storing import user_cache, write_whole

WEIGHTS_VARIABLE = "VOLDOR_RAFT_WEIGHTS"
PUBLISHED = {
    RaftSize.SMALL: "https://download.pytorch.org/models/raft_small_C_T_V2-01064c6d.pth",
    RaftSize.LARGE: "https://download.pytorch.org/models/raft_large_C_T_SKHT_V2-ff5fadd5.pth",
}
_MAX_FILE = 200_000_000  # Bytes. RAFT-large has 21 million.
_DOWNLOAD_TIMEOUT = 10.0  # Seconds. A robot behind a silent firewall must still start.

logger = logging.getLogger(__name__)


def named_file(settings: FlowSettings) -> Path | None:
    """The one in `flow.weights`, or else in VOLDOR_RAFT_WEIGHTS."""
    named = settings.weights or os.environ.get(WEIGHTS_VARIABLE)
    if not named:
        return None
    path = Path(named).expanduser()
    if not path.is_file() or not os.access(path, os.R_OK):
        raise InputError(
            f"the RAFT weights file {path} does not exist or cannot be read: correct flow.weights or {WEIGHTS_VARIABLE}"
        )
    if path.stat().st_size > _MAX_FILE:
        raise InputError(f"{path} does not hold RAFT weights: it is over the limit of {_MAX_FILE:,} bytes for them")
    return path


def weight_file(settings: FlowSettings, usual_size: RaftSize = RaftSize.SMALL) -> Path:
    """The named file, or else the published one of `flow.model`."""
    size = usual_size if settings.model == RaftSize.AUTO else RaftSize(settings.model)
    return named_file(settings) or published_file(size, settings.download)


def published_file(model: RaftSize, download: bool) -> Path:
    """torchvision's file for the model, from torch's cache, downloaded into it once if allowed."""
    url = PUBLISHED[model]
    torch_home = Path(os.environ.get("TORCH_HOME") or user_cache() / "torch").expanduser()
    path = torch_home / "hub/checkpoints" / url.rpartition("/")[2]
    if os.path.isfile(path):
        return path
    fix = f"download {url} and name the file in flow.weights or VOLDOR_RAFT_WEIGHTS"
    if not download:
        raise DependencyError(f"there are no RAFT weights and flow.download is false: {fix}")
    logger.info("downloading RAFT's weights to %s", path)
    try:
        with urllib.request.urlopen(url, timeout=_DOWNLOAD_TIMEOUT) as answer:
            content = answer.read(_MAX_FILE)
        hash_prefix = path.stem.rpartition("-")[2]  # The file's name ends in the start of its SHA-256.
        if not hashlib.sha256(content).hexdigest().startswith(hash_prefix):
            raise OSError("the file that came has another checksum")
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(path, content)
    except (OSError, http.client.HTTPException) as error:
        raise DependencyError(f"RAFT's weights could not be downloaded ({one_line(error)}): {fix}") from error
    return path
