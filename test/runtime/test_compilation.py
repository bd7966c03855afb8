"""Each start is a new process, with a cache of its own."""

import json
import os
import subprocess
import sys

from test.support import ROOT

PROGRAM = """
import functools, json, logging, multiprocessing, pathlib, sys, time
import numpy as np
from voldor_ros.geometry import bundle, lie
from voldor_ros.runtime import compilation

logging.basicConfig(level=logging.INFO)
compilation._PERIOD, compilation.core_count = 0.0, lambda: 2
mark = pathlib.Path(sys.argv[1])
with compilation.shared_compilation(functools.partial(exec, sys.argv[2], {"mark": mark})):
    lie.se3_log(np.eye(4)), lie.se3_log_jacobian(np.zeros(6)), bundle.cauchy(1.0)
    deadline = time.monotonic() + float(sys.argv[3])
    while not mark.exists() and time.monotonic() < deadline:
        time.sleep(0.05)
print(json.dumps([mark.exists(), len(multiprocessing.active_children())]))
"""


def start(folder, later_work, patience):
    (folder / "mark").unlink(missing_ok=True)
    command = [sys.executable, "-c", PROGRAM, str(folder / "mark"), later_work, str(patience)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    done = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True, check=True, timeout=200)
    return json.loads(done.stdout), done.stderr


def test_only_a_first_start_logs_its_progress_and_has_a_helper_which_ends_with_it(tmp_path):
    endless = "import time; mark.touch(); time.sleep(1000)"
    result, log = start(tmp_path, endless, patience=120)
    assert result == [True, 0]
    assert "compiling kernel 3, of geometry.bundle" in log
    assert start(tmp_path, endless, patience=2) == ([False, 0], "")


def test_a_helper_that_dies_costs_nothing(tmp_path):
    result, log = start(tmp_path, "import os; mark.touch(); os._exit(1)", patience=120)
    assert result == [True, 0]
    assert "Traceback" not in log
