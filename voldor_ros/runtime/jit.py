"""How kernels are compiled: cached on disk, without the GIL, and with repeatable rounding."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from voldor_ros.runtime.kernel_cache import cache_for

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function when it is first called."""
    return _compile(function, _nrt=True)


def inner_kernel(function: Function) -> Function:
    """Compile a kernel that makes no array and returns none. It counts no references, and so is faster."""
    return _compile(function, _nrt=False)


def _compile(function: Function, **options: bool) -> Function:
    # No fast-math: with it, a freshly compiled kernel and a cached one round differently, and runs do not repeat.
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    dispatcher._cache = cache_for(function)  # What cache=True sets. numba has no public way to choose another kind.
    return cast(Function, dispatcher)
