"""One thread budget for the libraries that would each take every core."""

import contextlib
import os
import sys
import threading
from functools import cache

import cv2
import numba
import threadpoolctl

_NICENESS = 5  # Steps of `nice`: a third of the tracker's share of a core, so that keyframes still get done.
_MOST_USEFUL = 4  # The maps are small: more threads only wait for each other.


def give_way() -> None:
    """Lower the calling thread's priority, so that the tracker gets a core as soon as a frame comes."""
    if sys.platform == "linux":  # Elsewhere, this would lower the whole process.
        with contextlib.suppress(OSError):
            thread = threading.get_native_id()
            os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + _NICENESS)


def core_count() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(wanted: int) -> int:
    """For the setting `threads`. 0 chooses half of the cores: the others are for the tracker, and for the robot."""
    return wanted or max(1, min(core_count() // 2, _MOST_USEFUL))


def use_threads(wanted: int) -> None:
    """Limit torch, numba and OpenCV, for the calling thread where they tell threads apart."""
    count = thread_count(wanted)
    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
    cv2.setNumThreads(count)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(count)
    _libraries().limit(limits=1, user_api="blas")  # Our matrices are tiny, and idle BLAS threads spin.


@cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Sought once, before our threads start. In older versions, the search deadlocks with another thread's import."""
    return threadpoolctl.ThreadpoolController()
