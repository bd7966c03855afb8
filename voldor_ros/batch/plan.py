"""Which runs a batch consists of, where each one goes, and which of them are still missing."""

import hashlib
import itertools
import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from voldor_ros.batch import fingerprints
from voldor_ros.batch.fingerprints import Fingerprint
from voldor_ros.batch.record import FILE_NAME, Record, read_record, records_in
from voldor_ros.config import Config
from voldor_ros.results.folder import read_summary

_LONGEST_NAME = 200  # Bytes. File systems allow 255.


class Task(NamedTuple):
    """One `voldor run`."""

    folder: Path
    record: Record
    """As it stands before the run."""
    arguments: list[str]
    fingerprint: Fingerprint

    def is_done(self) -> bool:
        """Whether the folder holds the whole result of just this run."""
        found = read_record(self.folder)
        if found is None or found.signature != self.record.signature or not found.is_done(read_summary(self.folder)):
            return False
        if found.descriptions is None:
            return self.fingerprint.changed_at <= (self.folder / FILE_NAME).stat().st_mtime
        return found.descriptions == self.record.descriptions


class _Pair(NamedTuple):
    """What tells one run of a batch from another."""

    input: str
    params: str


def plan(inputs: Sequence[Path], configs: Mapping[str, Config], flags: Sequence[str], output: Path) -> list[Task]:
    """Each input under each of the `configs`, which are keyed by their parameter files."""
    paths = (Path(os.path.abspath(each.expanduser())) for each in inputs)
    wanted = (path for path in paths if path != output)  # A second `*` finds the output too.
    found = {str(path): fingerprints.of_input(path, output) for path in wanted}
    folders = _folders([_Pair(*each) for each in itertools.product(found, configs)], output)
    tasks = []
    for params, config in configs.items():
        settings = config.changed()
        common = [*flags, *(f"--set={name}={value}" for name, value in settings.items())]
        named_files = fingerprints.of_named_files(config)
        calibration = fingerprints.of_named_calibration(config)
        for path, fingerprint in found.items():
            folder = folders[_Pair(path, params)]
            signature = _digest(fingerprint.size, common, named_files)
            record = Record(path, params, signature, descriptions=_digest(fingerprint.descriptions, calibration))
            tasks.append(Task(folder, record, [path, f"--output={folder}", *common], fingerprint))
    return tasks


def _digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()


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
        yield f"{parts[-1][: _LONGEST_NAME // 8]}-{_digest(pair, attempt)[:8]}"
