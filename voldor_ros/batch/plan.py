"""Which runs a batch consists of, where each one goes, and which of them are still missing."""

import contextlib
import hashlib
import itertools
import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from voldor_ros.batch.record import Record, read_record, records_in
from voldor_ros.config import RULES, Config
from voldor_ros.flow.weight_file import WEIGHTS_VARIABLE
from voldor_ros.results.folder import read_summary

_LONGEST_NAME = 200  # Bytes. File systems allow 255.


class Task(NamedTuple):
    """One `voldor run`."""

    folder: Path
    record: Record
    """As it stands before the run."""
    arguments: list[str]
    size: int
    """Of the input, in bytes."""

    def is_done(self) -> bool:
        """Whether the folder holds the whole result of just this run."""
        found = read_record(self.folder)
        if found is None or found.signature != self.record.signature or found.seconds is None or found.error:
            return False
        return bool(read_summary(self.folder).get("complete"))


class _Pair(NamedTuple):
    """What tells one run of a batch from another."""

    input: str
    params: str


def plan(inputs: Sequence[Path], configs: Mapping[str, Config], flags: Sequence[str], output: Path) -> list[Task]:
    """Each input under each of the `configs`, which are keyed by their parameter files."""
    paths = (Path(os.path.abspath(each.expanduser())) for each in inputs)
    sizes = {str(path): _size(path, output) for path in paths if path != output}  # A second `*` finds the output too.
    folders = _folders([_Pair(*each) for each in itertools.product(sizes, configs)], output)
    tasks = []
    for params, config in configs.items():
        settings = {name: value for name, value in config.as_dict().items() if value != RULES[name].default}
        common = [*flags, *(f"--set={name}={value}" for name, value in settings.items())]
        named_files = _digests(config)
        for path, size in sizes.items():
            folder = folders[_Pair(path, params)]
            signature = hashlib.sha256(json.dumps([size, common, named_files]).encode()).hexdigest()
            record = Record(input=path, params=params, signature=signature)
            tasks.append(Task(folder, record, arguments=[path, f"--output={folder}", *common], size=size))
    return tasks


def _folders(pairs: list[_Pair], output: Path) -> dict[_Pair, Path]:
    """A run keeps the folder that an earlier call gave it. A new one gets the shortest name that is its alone."""
    folders = {_Pair(record.input, record.params): folder for folder, record in records_in(output).items()}
    choices = {pair: _names(pair) for pair in pairs if pair not in folders}
    while choices:
        wishes = {pair: output / next(names) for pair, names in choices.items()}
        wishers = Counter(wishes.values())
        for pair, folder in wishes.items():
            if wishers[folder] == 1 and not os.path.lexists(folder) and folder not in folders.values():
                folders[pair] = folder
                del choices[pair]
    return folders


def _names(pair: _Pair) -> Iterator[str]:
    """`night`, `robot1_night`, `fleet_robot1_night` and so on, for /fleet/robot1/night.mcap; at last, digests."""
    path = Path(pair.input)
    parts = [*path.parts[1:-1], path.name if os.path.isdir(path) else path.stem]
    ending = f"-{Path(pair.params).stem}" if pair.params else ""
    for count in range(1, len(parts) + 1):
        name = "_".join(parts[-count:]) + ending
        if len(os.fsencode(name)) <= _LONGEST_NAME:
            yield name
    for attempt in itertools.count():
        digest = hashlib.sha256(json.dumps([pair, attempt]).encode()).hexdigest()
        yield f"{parts[-1][: _LONGEST_NAME // 8]}-{digest[:8]}"


def _size(path: Path, output: Path) -> int:
    """A recording that was still being copied has another one later. What cannot be read is for its run to report."""
    files = [path, *(Path(folder, name) for folder, _, names in os.walk(path) for name in names)]
    total = 0
    for file in files:
        with contextlib.suppress(OSError):
            total += file.stat().st_size if file.is_file() and output not in file.parents else 0
    return total


def _digests(config: Config) -> list[str]:
    """Of the files that the settings name, so that a mended calibration counts as a change."""
    weights = config.flow.weights or os.environ.get(WEIGHTS_VARIABLE, "")
    names = [config.calibration, config.image.mask, weights, config.map.load, *config.imu.calibration.split(",")]
    digests = []
    for name in names:
        with contextlib.suppress(OSError):
            digests.append(hashlib.sha256(Path(name.strip()).expanduser().read_bytes()).hexdigest())
    return digests
