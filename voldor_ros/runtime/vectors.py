"""For kernels: three short pieces of work as vector instructions, where the compiler would use single ones.

Without fast-math it may not reorder a sum, and it joins no neighbouring reads outside a long loop. None of these
checks its bounds.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

_FLOAT = ir.FloatType()
_BYTE = ir.IntType(8)
_INDEX = ir.IntType(32)


class _Writer:
    """Writes the instructions of one call."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, numba.types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        """An array stands as the pointer to its start."""

    def pointer(self, start: Any, offset: Any, count: int, element: Any = _FLOAT) -> Any:
        return self._builder.bitcast(self._builder.gep(start, [offset]), ir.VectorType(element, count).as_pointer())

    def load(self, start: Any, offset: Any, count: int, element: Any = _FLOAT) -> Any:
        return self._builder.load(self.pointer(start, offset, count, element), align=1)

    def lanes(self, vector: Any, chosen: range | list[int]) -> Any:
        return self._builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(chosen))(list(chosen)))

    def between(self, first: Any, second: Any, fraction: Any) -> Any:
        """first + fraction (second - first), for a single fraction."""
        builder = self._builder
        fractions = self.lanes(builder.insert_element(first, fraction, _INDEX(0)), [0] * first.type.count)
        return builder.fadd(first, builder.fmul(fractions, builder.fsub(second, first)))


def _holds(array: Any, kind: Any) -> bool:
    return bool(array.dtype == kind and array.layout == "C")


@intrinsic
def _dot64(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        writer = _Writer(context, builder, signature, arguments)
        total = builder.fmul(*(writer.load(start, _INDEX(0), 64) for start in writer.arguments))
        for half in (32, 16, 8, 4, 2, 1):
            total = builder.fadd(writer.lanes(total, range(half)), writer.lanes(total, range(half, 2 * half)))
        return builder.extract_element(total, _INDEX(0))

    return (numba.float32(a, b), generate) if _holds(a, numba.float32) and _holds(b, numba.float32) else None


dot64: Callable[[Any, Any], Any] = _dot64
"""The dot product of the first 64 float32 of two arrays, summed in one fixed order."""


@intrinsic
def _bilinear_pair(_: Any, pairs: Any, upper: Any, lower: Any, right_weight: Any, lower_weight: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        writer = _Writer(context, builder, signature, arguments)
        start, upper, lower, right_weight, lower_weight = writer.arguments
        row = writer.between(writer.load(start, upper, 4), writer.load(start, lower, 4), lower_weight)
        pair = writer.between(writer.lanes(row, [0, 1]), writer.lanes(row, [2, 3]), right_weight)
        values = [builder.extract_element(pair, _INDEX(lane)) for lane in range(2)]
        return context.make_tuple(builder, signature.return_type, values)

    signature = numba.types.UniTuple(numba.float32, 2)(pairs, numba.intp, numba.intp, numba.float32, numba.float32)
    return (signature, generate) if _holds(pairs, numba.float32) else None


bilinear_pair: Callable[[Any, Any, Any, Any, Any], Any] = _bilinear_pair
"""(pairs, upper, lower, right_weight, lower_weight): between the two float32 pairs at each of two offsets."""


@intrinsic
def _bilinear_8x8(_: Any, pixels: Any, corner: Any, stride: Any, right_weight: Any, lower_weight: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        writer = _Writer(context, builder, signature, arguments)
        start, offset, stride, right_weight, lower_weight, out = writer.arguments
        rows = []
        for _ in range(9):
            left, right = (
                builder.uitofp(writer.load(start, each, 8, _BYTE), ir.VectorType(_FLOAT, 8))
                for each in (offset, builder.add(offset, offset.type(1)))
            )
            rows.append(writer.between(left, right, right_weight))
            offset = builder.add(offset, stride)
        for row in range(8):
            values = writer.between(rows[row], rows[row + 1], lower_weight)
            builder.store(values, writer.pointer(out, _INDEX(8 * row), 8), align=1)
        return context.get_dummy_value()

    signature = numba.none(pixels, numba.intp, numba.intp, numba.float32, numba.float32, out)
    return (signature, generate) if _holds(pixels, numba.uint8) and _holds(out, numba.float32) else None


bilinear_8x8: Callable[[Any, Any, Any, Any, Any, Any], None] = _bilinear_8x8
"""(pixels, corner, stride, right_weight, lower_weight, out): fills 64 float32 from the 9x9 uint8 at a corner."""
