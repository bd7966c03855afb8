"""Where `make demo` takes torch from. Nothing is installed: make only prints its commands."""

import functools
import http.server
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from test.support import ROOT


@pytest.fixture
def server(tmp_path):
    """Its address. Only /cpu holds torch."""
    (tmp_path / "cpu/torch").mkdir(parents=True)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


@pytest.mark.parametrize(
    ("has_gpu", "index", "is_taken"), [(False, "cpu", True), (True, "cpu", False), (False, "gone", False)]
)
def test_the_small_build_is_taken_without_a_gpu_if_its_index_answers(server, tmp_path, has_gpu, index, is_taken):
    if not shutil.which("make"):
        pytest.skip("make is not installed")
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\nexit {0 if has_gpu else 9}\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    environment = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    choices = [f"VENV={tmp_path}/venv", f"PYTHON={sys.executable}", f"CPU_INDEX={server}/{index}"]
    commands = subprocess.check_output(["make", "-n", "demo", *choices], cwd=ROOT, env=environment, text=True)
    is_jetson = Path("/etc/nv_tegra_release").exists()
    assert (f"--index-url {server}/{index} torch torchvision" in commands) == (is_taken and not is_jetson)
    assert "--disable-pip-version-check -e ." in commands
