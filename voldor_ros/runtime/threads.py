"""One thread budget for the libraries that would each take every core."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import cv2
import threadpoolctl

_NICENESS = 5  # Steps of `nice`: a third of the tracker's share of a core, so that keyframes still get done.
_MOST_USEFUL = 4  # The maps are small: more threads only wait for each other.


class _Budget(threading.local):
    """One thread's budget. Its helpers start from it, and so have its priority."""

    count = 1
    helpers: ThreadPoolExecutor | None = None


_budget = _Budget()


def lower_priority() -> None:
    """Lower the calling thread's priority, so that the tracker gets a core as soon as a frame comes."""
    if sys.platform == "linux":  # Elsewhere, this would lower the whole process.
        with contextlib.suppress(OSError):
            thread = threading.get_native_id()
            os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + _NICENESS)


def core_count() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(wanted: int) -> int:
    """The count for the setting `threads`. 0 is half of the cores: the rest are for the tracker and the robot."""
    return wanted or max(1, min(core_count() // 2, _MOST_USEFUL))


def use_threads(wanted: int) -> None:
    """Limit the kernels, torch and OpenCV, for the calling thread where they tell threads apart."""
    count = thread_count(wanted)
    if count != _budget.count:
        _budget.count = count
        _budget.helpers = ThreadPoolExecutor(count - 1, "kernels") if count > 1 else None
    cv2.setNumThreads(count)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(count)
    _libraries().limit(limits=1, user_api="blas")  # Our matrices are tiny, and idle BLAS threads spin.


def parallel_for(work: Callable[[int, int], None], size: int) -> None:
    """Call `work(first, end)` for parts of `range(size)`, one on each thread of the budget.

    numba's own parallel loops would do the same, but take eight seconds more to compile.
    """
    parts = max(1, min(_budget.count, size))
    own, *others = pairwise(size * part // parts for part in range(parts + 1))
    jobs = [_budget.helpers.submit(work, *each) for each in others] if _budget.helpers else []
    work(*own)
    for job in jobs:
        job.result()


@cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Sought once, before our threads start. In older versions, the search deadlocks with another thread's import."""
    return threadpoolctl.ThreadpoolController()
