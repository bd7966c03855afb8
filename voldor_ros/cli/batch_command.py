"""`voldor batch`: many recordings, or one under several parameter files."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from voldor_ros.batch import cluster
from voldor_ros.batch.overview import PICTURE, TABLE, check_output, read_rows, write_table
from voldor_ros.batch.plan import Task, plan
from voldor_ros.batch.worker import CallerContext
from voldor_ros.cli.stop_request import stop_request
from voldor_ros.config import Config
from voldor_ros.errors import InputError, SettingError
from voldor_ros.flow.weight_file import WEIGHTS_VARIABLE
from voldor_ros.results.folder import locked
from voldor_ros.runtime.threads import core_count

logger = logging.getLogger(__name__)


def batch(
    inputs: Sequence[Path],
    configs: Mapping[str, Config],
    flags: Sequence[str],
    output: Path,
    *,
    scheduler: str | None,
    workers: int | None,
) -> int:
    """Do the runs, and return the exit status. `configs` are keyed by parameter file; `flags` go to each run."""
    cluster.import_dask()
    output = Path(os.path.abspath(output.expanduser()))
    on_one_core = {params: replace(config, threads=config.threads or 1) for params, config in configs.items()}
    with locked(output), stop_request(interrupts=True):
        check_output(output)
        tasks = plan(inputs, on_one_core, flags, output)
        if len(tasks) > 1 and any(config.map.save for config in configs.values()):
            raise SettingError("map.save would have each run of the batch replace the last one's map: use `voldor run`")
        missing = [task for task in tasks if not task.is_done()]
        logger.info("%d of %d runs are to be done", len(missing), len(tasks))
        try:
            failures = _carry_out(missing, scheduler, workers) if missing else 0
        finally:
            _write_overview(output)
    if failures:
        raise InputError(f"{failures} of {len(tasks)} runs failed: see {output / TABLE}")
    print(f"results in {output}: see {TABLE} and {PICTURE}")
    return 0


def _carry_out(tasks: list[Task], scheduler: str | None, workers: int | None) -> int:
    """Do the tasks, and return how many have failed."""
    variables = {name: value for name, value in os.environ.items() if name == WEIGHTS_VARIABLE}
    count = min(len(tasks), workers or core_count())
    failures = 0
    with cluster.connect(scheduler) if scheduler else cluster.own_workers(count) as client:
        for task in tasks:
            task.folder.mkdir(parents=True, exist_ok=True)
            task.record.write(task.folder)
        ended = cluster.outcomes(client, tasks, CallerContext(os.getcwd(), variables))
        shown = tqdm(ended, total=len(tasks), unit="run", leave=False, disable=None)
        for number, (task, error) in enumerate(shown, start=1):
            logger.info("%d/%d %s: %s", number, len(tasks), task.folder.name, error or "done")
            failures += bool(error)
    return failures


def _write_overview(output: Path) -> None:
    from voldor_ros.batch.chart import write_chart  # matplotlib is slow to import.

    if rows := read_rows(output):
        write_table(output / TABLE, rows)
        write_chart(output / PICTURE, rows)
