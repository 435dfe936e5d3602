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
    _: Any, values: Any, columns: Any, start: Any, stop: Any, block: Any, out: Any, row: Any, first: Any, width: Any
) -> Any:
    """out[row, panel] += values[start:stop] @ block[columns[start:stop], panel], for `width` columns from `first`.

    Written with explicit vectors, so that the sums stay in registers: the loop vectoriser keeps them in memory, which is
    several times slower on blocks this narrow. Odd and even entries have a sum each, so that neither waits for the other.
    """
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data, index, source, result = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 1, 4, 5)
        )
        vector = ir.VectorType(context.get_value_type(block.dtype), width.literal_value)
        everywhere = ir.VectorType(ir.IntType(32), width.literal_value)(None)
        stride = cgutils.unpack_tuple(builder, source.shape)[1]
        begin, end, one = arguments[2], arguments[3], stride.type(1)

        def panel(array: Any, number: Any) -> Any:
            address = builder.gep(builder.gep(array.data, [arguments[7]]), [builder.mul(number, stride)])
            return builder.bitcast(address, vector.as_pointer())

        def add(total: Any, entry: Any) -> None:
            column = context.cast(builder, builder.load(builder.gep(index.data, [entry])), columns.dtype, types.intp)
            weight = builder.load(builder.gep(data.data, [entry]))
            weight = builder.insert_element(vector(None), weight, ir.IntType(32)(0))
            weight = builder.shuffle_vector(weight, weight, everywhere)
            term = builder.fmul(weight, builder.load(panel(source, column), align=4), flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

        even, odd = (cgutils.alloca_once_value(builder, vector(None)) for _ in range(2))
        with cgutils.for_range_slice(builder, begin, builder.sub(end, one), stride.type(2)) as (entry, _):
            add(even, entry)
            add(odd, builder.add(entry, one))
        with builder.if_then(builder.trunc(builder.sub(end, begin), ir.IntType(1))):
            add(even, builder.sub(end, one))
        place, total = panel(result, arguments[6]), builder.fadd(builder.load(even), builder.load(odd))
        builder.store(builder.fadd(builder.load(place, align=4), total), place, align=4)

    return types.void(values, columns, types.intp, types.intp, block, out, types.intp, types.intp, width), generate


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
def count_pieces(pointers: Array, rows: Array, size: int, strip: int) -> int:
    """How many pieces the `size` rows of a CSC matrix are cut into by strips of columns."""
    last, count = np.full(size, -1, np.int32), 0
    for number, first in enumerate(range(0, len(pointers) - 1, strip)):
        for row in rows[pointers[first] : pointers[min(first + strip, len(pointers) - 1)]]:
            count += last[np.uint32(row)] != number
            last[np.uint32(row)] = number
    return count


@compiled()
def transpose_strips(matrix: tuple[Array, Array, Array], size: int, strip: int, out: tuple[Array, ...]) -> None:
    """Fill `out` with the pointers, columns, values and rows of those pieces, one strip after another.

    A strip's entries stay in the cache while they are sorted, which those of the whole matrix would not.
    """
    (pointers, rows, values), (starts, columns, moved, owners) = matrix, out
    places, piece = np.zeros(size, np.int64), 0
    starts[0] = 0
    for first in range(0, len(pointers) - 1, strip):
        stop, begin = min(first + strip, len(pointers) - 1), piece
        lowest, highest = size, -1
        for row in rows[pointers[first] : pointers[stop]]:
            places[np.uint32(row)] += 1
            lowest, highest = min(lowest, row), max(highest, row)
        for row in range(lowest, highest + 1):
            if places[row]:
                owners[piece], starts[piece + 1] = row, starts[piece] + places[row]
                places[row], piece = starts[piece], piece + 1
        for column in range(first, stop):
            for entry in range(np.uint64(pointers[column]), np.uint64(pointers[column + 1])):
                place = np.uint64(places[np.uint32(rows[entry])])
                columns[place], moved[place] = column, values[entry]
                places[np.uint32(rows[entry])] += 1
        for own in range(begin, piece):
            places[owners[own]] = 0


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
        start, stop, row, first = pointers[piece], pointers[piece + 1], rows[piece] - top, 0
        while first + 32 <= width:
            _row_times_panel(values, columns, start, stop, block, out, row, first, 32)  # type: ignore[call-arg]
            first += 32
        if first + 16 <= width:
            _row_times_panel(values, columns, start, stop, block, out, row, first, 16)  # type: ignore[call-arg]
            first += 16
        if first + 8 <= width:
            _row_times_panel(values, columns, start, stop, block, out, row, first, 8)  # type: ignore[call-arg]
            first += 8
        if first + 4 <= width:
            _row_times_panel(values, columns, start, stop, block, out, row, first, 4)  # type: ignore[call-arg]
            first += 4
        if first + 2 <= width:
            _row_times_panel(values, columns, start, stop, block, out, row, first, 2)  # type: ignore[call-arg]
            first += 2
        if first < width:
            _row_times_panel(values, columns, start, stop, block, out, row, first, 1)  # type: ignore[call-arg]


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
