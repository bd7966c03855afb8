"""Each checkpoint is exported once, into the user's cache. A process of its own does that, and takes torch with it."""

import contextlib
import hashlib
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

from voldor_ros.errors import CannotRunError, DependencyError, InputError, one_line, torch_named
from voldor_ros.flow.exported import FORMAT, Exported, read_exported, write_exported
from voldor_ros.flow.onnx_raft import OnnxNetwork, import_runtime, tried
from voldor_ros.runtime.processes import child_environment
from voldor_ros.runtime.storing import user_cache

_WRONG_WEIGHTS = 3  # The exporting process's exit status for an `InputError`.
_KEY_LENGTH = 24  # Hexadecimal digits of the checkpoint's SHA-256.

logger = logging.getLogger(__name__)


def cache_file(checkpoint: Path) -> Path:
    """Named by what the checkpoint holds, and not by where it lies."""
    key = hashlib.sha256(checkpoint.read_bytes()).hexdigest()[:_KEY_LENGTH]
    return user_cache() / "voldor_ros" / f"raft-{key}-{FORMAT}.zip"


def cached_network(checkpoint: Path, threads: int) -> OnnxNetwork:
    """A file that is missing or broken is made anew."""
    import_runtime()  # Without it, an export would be in vain.
    file = cache_file(checkpoint)
    with contextlib.suppress(InputError, CannotRunError):
        return tried(read_exported(file), threads)
    logger.info("exporting RAFT for ONNX Runtime to %s, which takes about ten seconds, once", file)
    exported = _export_apart(checkpoint)
    network = tried(exported, threads)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_exported(file, exported)
    except OSError as error:
        logger.warning(
            "the exported RAFT cannot be kept, so each start makes it anew (%s): set XDG_CACHE_HOME to a folder that "
            "can be written, or name a file from `voldor export` in flow.weights",
            one_line(error),
        )
    return network


def _export_apart(checkpoint: Path) -> Exported:
    try:
        with tempfile.TemporaryDirectory(prefix="voldor_ros-export-") as folder:
            file = Path(folder) / "raft.zip"
            done = subprocess.run(
                [sys.executable, "-m", __name__, str(checkpoint), str(file)],
                env=child_environment(),
                capture_output=True,
                text=True,
                errors="replace",
            )
            if done.returncode == 0:
                return read_exported(file)
    except OSError as error:
        raise DependencyError(f"RAFT cannot be exported ({one_line(error)})") from error
    if done.returncode == _WRONG_WEIGHTS:
        raise InputError(done.stdout.strip())
    last_words = done.stderr.strip().rpartition("\n")[2]
    raise DependencyError(done.stdout.strip() or f"RAFT's export ended with status {done.returncode} ({last_words})")


def export_here(checkpoint: Path) -> Exported:
    """In this process, which imports torch for it."""
    with torch_named():
        from voldor_ros.flow.export import export
    return export(checkpoint)


def _main(checkpoint: Path, file: Path) -> int:
    """The exit status. An error's text goes to the standard output, which the libraries leave alone."""
    try:
        write_exported(file, export_here(checkpoint))
    except (InputError, DependencyError) as error:
        print(error)
        return _WRONG_WEIGHTS if isinstance(error, InputError) else 1
    return 0


if __name__ == "__main__":
    sys.exit(_main(*map(Path, sys.argv[1:])))
