import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from test.support import lacking

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
settings.register_profile(
    "seeded", derandomize=True, max_examples=150, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def _named(variable, what):
    path = os.environ.get(variable)
    if not path or not Path(path).exists():
        lacking(f"{variable} does not name {what}")
    return Path(path)


@pytest.fixture
def data():
    return _named("VOLDOR_TEST_DATA", "the folder of real recordings")


@pytest.fixture
def weights():
    return _named("VOLDOR_RAFT_WEIGHTS", "a RAFT-small checkpoint")
