"""How kernels are compiled: cached on disk, without the GIL, and with repeatable rounding."""

import os
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function when it is first called."""
    return _compile(function, _nrt=True)


def inner_kernel(function: Function) -> Function:
    """The same for one that makes no array and returns none. It counts no references to arrays, and so is faster."""
    return _compile(function, _nrt=False)


def _compile(function: Function, **options: bool) -> Function:
    # No fast-math: with it, a freshly compiled kernel and a cached one round differently, and runs do not repeat.
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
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
