"""The suite's own guards, each on a small suite that trips it. No packet is sent: the audit events are made up."""

import os
import re
import subprocess
import sys

from test.support import ROOT

SUITE = """
import contextlib, socket, subprocess, sys
import pytest

LEAVE = "import socket, sys; sys.audit('socket.connect', socket.socket(), ('192.0.2.1', 80))"

def test_swallows_the_refusal():
    with contextlib.suppress(OSError):
        exec(LEAVE)

def test_leaves_in_a_child():
    subprocess.run([sys.executable, "-c", LEAVE])

def test_goes_through_a_proxy():
    with contextlib.suppress(OSError):
        sys.audit("urllib.Request", "https://example.invalid/weights", None, {}, "GET")

def test_stays():
    with socket.create_server(("127.0.0.1", 0)) as server:
        socket.create_connection(server.getsockname()).close()

def test_stays_and_skips():
    pytest.skip("nothing to be had")
"""


def outcomes(folder, *flags, **variables):
    (folder / "test_small.py").write_text(SUITE)
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("VOLDOR_", "PYTEST_"))}
    command = [sys.executable, "-m", "pytest", "-p", "test.conftest", "-v", "-rp", *flags]
    environment |= {"PYTHONPATH": str(ROOT), **variables}
    output = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True).stdout
    (folder / "log").write_text(output)
    return dict(re.findall(r"(?m)^test_small.py::test_(\w+) ([A-Z]+)", output))


def test_leaving_the_loopback_fails_and_so_does_a_skip_in_the_strict_run(tmp_path):
    leaving = dict.fromkeys(["swallows_the_refusal", "leaves_in_a_child", "goes_through_a_proxy"], "FAILED")
    assert outcomes(tmp_path) == leaving | {"stays": "PASSED", "stays_and_skips": "SKIPPED"}
    strict = outcomes(tmp_path, "--leave-out-passed=log", VOLDOR_TEST_STRICT="1")
    assert strict == leaving | {"stays_and_skips": "FAILED"}
