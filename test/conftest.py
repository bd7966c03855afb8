import os
import runpy
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from test.support import LOOPBACK_GUARD

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
settings.register_profile(
    "seeded", derandomize=True, max_examples=150, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--leave-out-passed", type=Path, metavar="LOG", help="the output of an earlier run with -rp")


def pytest_configure(config):
    log = tempfile.NamedTemporaryFile(prefix="voldor_ros-connections-")  # noqa: SIM115
    config.add_cleanup(log.close)
    os.environ["LOOPBACK_GUARD_LOG"] = log.name
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(LOOPBACK_GUARD.parent), os.environ.get("PYTHONPATH")]))
    runpy.run_path(str(LOOPBACK_GUARD))


def pytest_collection_modifyitems(config, items):
    if log := config.getoption("--leave-out-passed"):
        passed = {line.removeprefix("PASSED ") for line in log.read_text().splitlines()}
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid in passed])
        items[:] = [item for item in items if item.nodeid not in passed]


def _strictly(report):
    """Where everything can be had, a skip is a failure."""
    if report.skipped and os.environ.get("VOLDOR_TEST_STRICT"):
        report.outcome = "failed"
        report.longrepr = report.longrepr[-1]
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _strictly((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = _strictly((yield))
    log = Path(os.environ["LOOPBACK_GUARD_LOG"])
    if attempts := log.read_text():
        log.write_text("")
        report.outcome = "failed"
        report.longrepr = f"the test tried to leave the loopback:\n{attempts}"
    return report


def _named(variable, what):
    path = os.environ.get(variable)
    if not path or not Path(path).exists():
        pytest.skip(f"{variable} does not name {what}")
    return Path(path)


@pytest.fixture
def data():
    return _named("VOLDOR_TEST_DATA", "the folder of real recordings")


@pytest.fixture
def weights():
    return _named("VOLDOR_RAFT_WEIGHTS", "a RAFT-small checkpoint")


@pytest.fixture
def at_start_up(tmp_path, monkeypatch):
    """Has each Python that the test starts from then on run some code first."""

    def run(code):
        (tmp_path / "start_up").mkdir()
        (tmp_path / "start_up/sitecustomize.py").write_text(LOOPBACK_GUARD.read_text() + code)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path / "start_up"), prepend=os.pathsep)

    return run
