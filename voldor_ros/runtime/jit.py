"""How kernels are compiled: cached on disk, without the GIL, and with repeatable rounding."""

import os
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_LANES = 64  # The pixels of one 8x8 patch.


def _compile(function: Function, **options: Any) -> Function:
    # No fast-math: with it, a freshly compiled kernel and a cached one round differently, and runs do not repeat.
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", **options)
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


@intrinsic
def _dot64(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arrays: Any) -> Any:
        vector_pointer = ir.VectorType(ir.FloatType(), _LANES).as_pointer()
        index = ir.IntType(32)

        def load(kind: Any, array: Any) -> Any:
            start = context.make_array(kind)(context, builder, array).data
            return builder.load(builder.bitcast(start, vector_pointer), align=4)

        def lanes(vector: Any, first: int, count: int) -> Any:
            chosen = ir.VectorType(index, count)(list(range(first, first + count)))
            return builder.shuffle_vector(vector, vector, chosen)

        total = builder.fmul(load(signature.args[0], arrays[0]), load(signature.args[1], arrays[1]))
        for half in (32, 16, 8, 4, 2, 1):
            total = builder.fadd(lanes(total, 0, half), lanes(total, half, half))
        return builder.extract_element(total, index(0))

    is_fit = all(each.dtype == numba.float32 and each.layout == "C" for each in (a, b))
    return (numba.float32(a, b), generate) if is_fit else None


dot64: Callable[[Any, Any], Any] = _dot64
"""For kernels: the dot product of the first 64 float32 of two arrays, as vector instructions in one fixed order.

Without fast-math the compiler may not reorder a sum, and patch alignment spends much of its time in this one.
"""
