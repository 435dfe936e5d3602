"""Compiled loops over sparse matrices and blocks of columns."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compile import Array, compiled


@intrinsic(prefer_literal=True)
def _row_times_panel(
    typing_context: Any, values: Any, columns: Any, block: Any, target: Any, first: Any, width: Any
) -> Any:
    """target[first:first+width] += values @ block[columns, first:first+width], for a constant width.

    Written with explicit vectors, so that the sums stay in registers: the loop vectoriser keeps them
    in memory, which is several times slower on blocks this narrow.
    """
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data, index, source, result = (
            context.make_array(kind)(context, builder, value) for kind, value in zip(signature.args[:4], arguments[:4])
        )
        lanes = width.literal_value
        vector = ir.VectorType(context.get_value_type(block.dtype), lanes)
        lane_zero = ir.Constant(ir.IntType(32), 0)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)
        stride = cgutils.unpack_tuple(builder, source.shape)[1]

        def panel(array: Any, offset: Any) -> Any:
            address = builder.gep(array.data, [builder.add(offset, arguments[4])])
            return builder.bitcast(address, vector.as_pointer())

        total = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
        with cgutils.for_range(builder, data.nitems) as loop:
            column = builder.load(builder.gep(index.data, [loop.index]))
            column = context.cast(builder, column, columns.dtype, types.intp)
            weight = builder.load(builder.gep(data.data, [loop.index]))
            weight = builder.insert_element(ir.Constant(vector, None), weight, lane_zero)
            weight = builder.shuffle_vector(weight, weight, everywhere)
            row = builder.load(panel(source, builder.mul(column, stride)), align=4)
            term = builder.fmul(weight, row, flags=["fast"])
            builder.store(builder.fadd(builder.load(total), term, flags=["fast"]), total)
        place = panel(result, ir.Constant(stride.type, 0))
        builder.store(builder.fadd(builder.load(place, align=4), builder.load(total)), place, align=4)

    return types.void(values, columns, block, target, types.intp, width), generate


@compiled()
def cut_rows(pointers: Array, columns: Array, strip: int) -> tuple[Array, Array]:
    """Cut CSR rows wherever they enter another `strip` of columns: the pieces' pointers, and their rows."""
    starts, rows = [], []
    for row in range(len(pointers) - 1):
        last = -1
        for entry in range(pointers[row], pointers[row + 1]):
            if columns[entry] // strip != last:
                last = columns[entry] // strip
                starts.append(entry)
                rows.append(row)
    starts.append(len(columns))
    return np.array(starts), np.array(rows)


@compiled()
def add_products(
    pointers: Array, columns: Array, values: Array, rows: Array, block: Array, out: Array, top: int
) -> None:
    """Add each CSR row times `block` to its row of the result, of which `out` is the part from row `top` on.

    All arrays are contiguous.
    """
    width = block.shape[1]
    for piece in range(len(rows)):
        if not top <= rows[piece] < top + len(out):
            continue
        data, index = values[pointers[piece] : pointers[piece + 1]], columns[pointers[piece] : pointers[piece + 1]]
        target, first = out[rows[piece] - top], 0
        while first + 32 <= width:  # two registers, or each addition waits for the last
            _row_times_panel(data, index, block, target, first, 32)  # type: ignore[call-arg]
            first += 32
        if first + 16 <= width:
            _row_times_panel(data, index, block, target, first, 16)  # type: ignore[call-arg]
            first += 16
        if first + 8 <= width:
            _row_times_panel(data, index, block, target, first, 8)  # type: ignore[call-arg]
            first += 8
        if first + 4 <= width:
            _row_times_panel(data, index, block, target, first, 4)  # type: ignore[call-arg]
            first += 4
        if first + 2 <= width:
            _row_times_panel(data, index, block, target, first, 2)  # type: ignore[call-arg]
            first += 2
        if first < width:
            _row_times_panel(data, index, block, target, first, 1)  # type: ignore[call-arg]


@compiled(fastmath={"contract"})
def add_vector_products(
    pointers: Array, columns: Array, values: Array, rows: Array, block: Array, out: Array, top: int
) -> None:
    """As `add_products`, for one column. Unsigned indices spare the tests for negative ones."""
    vector, one = block.ravel(), np.uint64(1)
    for piece in range(len(rows)):
        if top <= rows[piece] < top + len(out):
            even = odd = values.dtype.type(0)  # two sums, so that neither waits for the other
            entry, last = np.uint64(pointers[piece]), np.uint64(pointers[piece + 1])
            while entry + one < last:
                even += values[entry] * vector[np.uint32(columns[entry])]
                odd += values[entry + one] * vector[np.uint32(columns[entry + one])]
                entry += one + one
            if entry < last:
                even += values[entry] * vector[np.uint32(columns[entry])]
            out[np.uint64(rows[piece] - top), 0] += even + odd


@compiled(fastmath=True)
def csr_triangular_solve(pointers: Array, columns: Array, values: Array, block: Array, lower: bool) -> None:
    """Overwrite `block` with matrix⁻¹ block, for a triangular CSR matrix."""
    size, width = block.shape
    for step in range(size):
        row = step if lower else size - 1 - step
        pivot = 1.0
        for entry in range(pointers[row], pointers[row + 1]):
            column, value = columns[entry], values[entry]
            if column == row:
                pivot = value
            else:
                for k in range(width):
                    block[row, k] -= value * block[column, k]
        for k in range(width):
            block[row, k] /= pivot
