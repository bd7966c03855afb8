import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import closing

import pytest

from test.support import largest_file
from voldor_ros.errors import InputError, WorkerError
from voldor_ros.runtime import processes, remote_object
from voldor_ros.runtime.remote_object import RemoteObject


class Notebook(list):
    def die(self):
        os.kill(os.getpid(), signal.SIGKILL)

    def fail_halfway(self):
        self.clear()
        raise MemoryError

    def hang(self):
        time.sleep(600)

    def refuse(self):
        raise InputError("no")

    def pid(self):
        return os.getpid()


@pytest.fixture(autouse=True)
def checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(remote_object, "_LEAST_JOURNAL", 3)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def write(notebook, count):
    for number in range(count):
        notebook.call("append", number)


@pytest.mark.parametrize("fault", ["die", "fail_halfway", "hang"])
def test_the_object_comes_back_as_it_was_before_the_call_that_failed(tmp_path, monkeypatch, fault):
    with closing(RemoteObject("notes", Notebook, journalled=["append"])) as notebook:
        write(notebook, 8)
        assert len(list(tmp_path.iterdir())) == 1
        with monkeypatch.context() as patch, pytest.raises(WorkerError, match="the process for the notes was lost"):
            patch.setattr(processes, "_CALL_TIMEOUT", 0.5 if fault == "hang" else 60)
            notebook.call(fault)
        assert notebook.call("copy") == list(range(8))
    assert list(tmp_path.iterdir()) == multiprocessing.active_children() == []


def test_with_no_room_for_a_checkpoint_nothing_is_lost(tmp_path):
    with largest_file(200):
        notebook = RemoteObject("notes", Notebook, journalled=["append", "extend"])
    with closing(notebook):
        notebook.call("extend", range(500))
        write(notebook, 8)
        assert list(tmp_path.iterdir()) == []
        with pytest.raises(WorkerError):
            notebook.call("die")
        assert notebook.call("copy") == [*range(500), *range(8)]


def test_a_refusal_and_the_signals_that_stop_the_parent_leave_the_process_alone():
    with closing(RemoteObject("notes", Notebook)) as notebook:
        pid = notebook.call("pid")
        with pytest.raises(InputError):
            notebook.call("refuse")
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            os.kill(pid, number)
        assert notebook.call("pid") == pid


def test_a_script_needs_no_main_guard_and_its_worker_does_not_outlive_it(tmp_path):
    """The worker holds the pipe of the errors open for as long as it lives."""
    (tmp_path / "script.py").write_text(
        "import multiprocessing, os\n"
        "from voldor_ros.runtime.remote_object import RemoteObject\n"
        "multiprocessing.current_process().daemon = True  # As in another pool's worker.\n"
        "notes = RemoteObject('notes', list)\n"
        "print(notes.call('copy'), flush=True)\n"
        "os.kill(os.getpid(), 9)\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.returncode) == ("[]\n", -signal.SIGKILL)
