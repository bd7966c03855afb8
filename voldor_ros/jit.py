"""How kernels are compiled: cached on disk, without the GIL, and free to vectorise."""

import os
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# All of fast-math but the promise that there is no NaN or infinity: NaN marks unknown depth.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}


def _compile(function: Function, **options: Any) -> Function:
    compiler = numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", **options)
    try:
        return cast(Function, compiler(function))
    except RuntimeError:
        # numba can write neither beside the source nor in the user's cache folder.
        folder = os.path.join(tempfile.gettempdir(), f"voldor_ros-kernels-{os.getuid()}")
        os.makedirs(folder, mode=0o700, exist_ok=True)
        if os.stat(folder).st_uid != os.getuid():  # The cache holds code: never load another user's.
            folder = tempfile.mkdtemp(prefix="voldor_ros-kernels-")
        numba.config.CACHE_DIR = folder
        return cast(Function, compiler(function))


def kernel(function: Function) -> Function:
    """Compile a function that runs on the calling thread."""
    return _compile(function)


def parallel_kernel(function: Function) -> Function:
    """Compile a function whose `prange` loops share out over the thread budget."""
    return _compile(function, parallel=True)
