"""Fourier transforms of many columns at once, with one column in each lane of the vector registers.

A row of a block is one complex vector: its first half real, and its second imaginary. A real matrix does not mix the
halves. Nothing is transposed, and the spectrum stays in the scrambled order in which the butterflies leave it.
"""

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .arrays import column_norms
from .compile import CACHE_LINE, Array, aligned_empty, compiled
from .threads import map_slices, slices, thread_count

_RADICES = (4, 2, 3, 5)
#: A block goes through the lanes if its rows fill enough of them, and if it is worth loading their code for.
_FEWEST_BYTES, _FEWEST_ENTRIES = 40, 2**15


def smooth_length(least: int) -> int:
    """The first length from `least` on that is a product of the radices, with few threes."""
    return min(odd << max(0, math.ceil(math.log2(max(least, 1) / odd))) for odd in (1, 3, 9, 27))


def has_transform(length: int) -> bool:
    return math.prod(_radices(length)) == length


class _Vectors:
    """Emits arithmetic on complex vectors, each a pair of registers."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.context, self.builder, self.lanes = context, builder, 8 * CACHE_LINE // dtype.bitwidth
        self.kind = ir.VectorType(context.get_value_type(dtype), self.lanes)

    def data(self, kind: Any, array: Any) -> Any:
        return self.context.make_array(kind)(self.context, self.builder, array).data

    def places(self, data: Any, index: Any) -> list[Any]:
        first = self.builder.bitcast(data, self.kind.as_pointer())
        real = self.builder.gep(first, [self.builder.add(index, index)])
        return [real, self.builder.gep(real, [index.type(1)])]

    def load(self, data: Any, index: Any) -> list[Any]:
        return [self.builder.load(place, align=4) for place in self.places(data, index)]

    def store(self, value: Any, data: Any, index: Any) -> None:
        for part, place in zip(value, self.places(data, index)):
            self.builder.store(part, place, align=4)

    def spread(self, scalar: Any) -> Any:
        first = self.builder.insert_element(self.kind(None), scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), self.lanes)(None))

    def add(self, first: Any, second: Any, sign: int = 1) -> list[Any]:
        operation = self.builder.fadd if sign > 0 else self.builder.fsub
        return [operation(a, b, flags=["contract"]) for a, b in zip(first, second)]

    def scale(self, value: Any, factor: Any) -> list[Any]:
        factor = self.kind([factor] * self.lanes) if isinstance(factor, float) else factor
        return [self.builder.fmul(part, factor, flags=["contract"]) for part in value]

    def turn(self, value: Any, sign: int) -> list[Any]:
        """Times ±i."""
        return [self.builder.fneg(value[1]), value[0]] if sign > 0 else [value[1], self.builder.fneg(value[0])]

    def times(self, value: Any, number: Any, sign: int = 1) -> list[Any]:
        """Times the complex number at the address `number`, or with a negative `sign` its conjugate."""
        real, imaginary = (
            self.spread(self.builder.load(self.builder.gep(number, [ir.IntType(32)(k)]))) for k in (0, 1)
        )
        return self.add(self.scale(value, real), self.scale(self.turn(value, sign), imaginary))

    def transform(self, x: list[Any], sign: int) -> list[Any]:
        """The Fourier transform of two, four or an odd number of values."""
        if len(x) == 2:
            return [self.add(*x), self.add(x[0], x[1], -1)]
        if len(x) % 2:
            totals, gaps = zip(*(self.transform([x[j], x[-j]], sign) for j in range(1, len(x) // 2 + 1)))
            out = [reduce(self.add, totals, x[0])] * len(x)
            for k in range(1, len(x) // 2 + 1):
                angles = 2 * math.pi * k / len(x) * np.arange(1, len(gaps) + 1)
                middle = reduce(self.add, map(self.scale, totals, np.cos(angles).tolist()), x[0])
                side = reduce(self.add, map(self.scale, gaps, np.sin(angles).tolist()))
                out[k], out[-k] = self.transform([middle, self.turn(side, sign)], sign)
            return out
        (a, b), (c, d) = self.transform(x[::2], sign), self.transform(x[1::2], sign)
        even, odd = self.transform([a, c], sign), self.transform([b, self.turn(d, sign)], sign)
        return [even[0], odd[0], even[1], odd[1]]


@intrinsic(prefer_literal=True)
def _butterfly(_: Any, line: Any, first: Any, stride: Any, circle: Any, angle: Any, radix: Any, sign: Any) -> Any:
    """Forwards (sign −1) the transform and then the twiddles; backwards their inverses in reverse."""
    if not all(isinstance(each, types.IntegerLiteral) for each in (radix, sign)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit, count, way = _Vectors(context, builder, line.dtype), radix.literal_value, sign.literal_value
        data, table, integer = emit.data(line, arguments[0]), emit.data(circle, arguments[3]), arguments[1].type
        places = [builder.add(arguments[1], builder.mul(arguments[2], integer(k))) for k in range(count)]

        def twiddled(value: Any, k: int) -> Any:
            return (
                emit.times(value, builder.gep(table, [builder.mul(arguments[4], integer(2 * k))]), way) if k else value
            )

        values = [emit.load(data, place) for place in places]
        values = emit.transform(values, way) if way < 0 else values
        values = [twiddled(value, k) for k, value in enumerate(values)]
        for value, place in zip(emit.transform(values, way) if way > 0 else values, places):
            emit.store(value, data, place)

    return types.void(line, types.intp, types.intp, circle, types.intp, radix, sign), generate


@intrinsic
def move(_: Any, source: Any, origin: Any, target: Any, place: Any, factor: Any) -> Any:
    """target[place] = factor·source[origin], in complex vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = _Vectors(context, builder, source.dtype)
        value = emit.load(emit.data(source, arguments[0]), arguments[1])
        emit.store(emit.scale(value, emit.spread(arguments[4])), emit.data(target, arguments[2]), arguments[3])

    return types.void(source, types.intp, target, types.intp, source.dtype), generate


@intrinsic
def mix(_: Any, source: Any, first: Any, second: Any, target: Any, place: Any, factors: Any, row: Any) -> Any:
    """target[place] = a·source[first] + b·source[second], for the two complex numbers in a `row` of `factors`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit, integer = _Vectors(context, builder, source.dtype), arguments[1].type
        data = emit.data(source, arguments[0])
        numbers = builder.gep(emit.data(factors, arguments[5]), [builder.mul(arguments[6], integer(4))])
        a, b = (emit.times(emit.load(data, arguments[1 + k]), builder.gep(numbers, [integer(2 * k)])) for k in (0, 1))
        emit.store(emit.add(a, b), emit.data(target, arguments[3]), arguments[4])

    return types.void(source, types.intp, types.intp, target, types.intp, factors, types.intp), generate


@intrinsic
def clear(_: Any, target: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = _Vectors(context, builder, target.dtype)
        emit.store([emit.kind(None)] * 2, emit.data(target, arguments[0]), arguments[1])

    return types.void(target, types.intp), generate


@intrinsic
def _scale(_: Any, source: Any, origin: Any, target: Any, place: Any, factors: Any) -> Any:
    """One vector from the entry `origin` on, times a factor for each lane, to the entry `place` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit, zero = _Vectors(context, builder, source.dtype), arguments[1].type(0)
        value = emit.load(builder.gep(emit.data(source, arguments[0]), [arguments[1]]), zero)
        value = list(map(builder.fmul, value, emit.load(emit.data(factors, arguments[4]), zero)))
        emit.store(value, builder.gep(emit.data(target, arguments[2]), [arguments[3]]), zero)

    return types.void(source, types.uint64, target, types.uint64, factors), generate


@compiled(error_model="numpy")
def transform(line: Array, start: int, radices: Array, circle: Array, inverse: bool) -> None:
    """In place, on as many vectors from `start` as `circle` has points."""
    size = len(circle)
    span = 1 if inverse else size
    for number in range(len(radices)):
        radix = radices[len(radices) - 1 - number if inverse else number]
        stride = span if inverse else span // radix
        span = stride * radix if inverse else stride
        step = size // (stride * radix)
        for base in range(start, start + size, stride * radix):
            for j in range(stride):
                if radix == 4 and inverse:
                    _butterfly(line, base + j, stride, circle, j * step, 4, 1)  # type: ignore[call-arg]
                elif radix == 4:
                    _butterfly(line, base + j, stride, circle, j * step, 4, -1)  # type: ignore[call-arg]
                elif radix == 3 and inverse:
                    _butterfly(line, base + j, stride, circle, j * step, 3, 1)  # type: ignore[call-arg]
                elif radix == 3:
                    _butterfly(line, base + j, stride, circle, j * step, 3, -1)  # type: ignore[call-arg]
                elif radix == 5 and inverse:
                    _butterfly(line, base + j, stride, circle, j * step, 5, 1)  # type: ignore[call-arg]
                elif radix == 5:
                    _butterfly(line, base + j, stride, circle, j * step, 5, -1)  # type: ignore[call-arg]
                elif inverse:
                    _butterfly(line, base + j, stride, circle, j * step, 2, 1)  # type: ignore[call-arg]
                else:
                    _butterfly(line, base + j, stride, circle, j * step, 2, -1)  # type: ignore[call-arg]


@compiled(error_model="numpy")
def copy_line(work: Array, start: int, rows: Array, line: int, left: int, scales: Array, back: bool) -> None:
    """From a `line` of `rows` (line, cell, column), from column `left` on, to the vectors from `start` on; or `back`."""
    cells, width, lanes = rows.shape[1], np.uint64(rows.shape[2]), np.uint64(work.shape[1])
    inside, outside = work.ravel(), rows.ravel()  # with unsigned indices, so that the loops vectorise
    for cell in range(cells):
        here, there = np.uint64(start + cell) * lanes, np.uint64(line * cells + cell) * width + np.uint64(left)
        if len(scales) == lanes and back:
            _scale(inside, here, outside, there, scales)  # type: ignore[call-arg]
        elif len(scales) == lanes:
            _scale(outside, there, inside, here, scales)  # type: ignore[call-arg]
        elif back:
            for k in range(np.uint64(len(scales))):
                outside[there + k] = inside[here + k] * scales[k]
        else:
            clear(work, start + cell)  # type: ignore[call-arg]
            for k in range(np.uint64(len(scales))):
                inside[here + k] = outside[there + k] * scales[k]


def _radices(length: int) -> list[int]:
    radices = []
    for radix in _RADICES:
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices


@cache
def plan(size: int, dtype: Any) -> tuple[Array, Array]:
    """The radices, and the points of the unit circle."""
    angles = 2 * np.pi * np.arange(size) / size
    return np.array(_radices(size), np.int64), np.column_stack([np.cos(angles), np.sin(angles)]).astype(dtype)


def frequencies(size: int) -> Array:
    """That of each place in a scrambled spectrum."""
    return np.arange(size).reshape(_radices(size)[::-1]).T.ravel()


def line_starts(extents: tuple[int, ...], axis: int, room: tuple[int, ...]) -> Array:
    """Where the lines along `axis` start, in the corner `extents` of an array with the shape `room`."""
    return np.ravel_multi_index(np.ix_(*map(range, (*extents[:axis], 1, *extents[axis + 1 :]))), room).ravel()


def share_lines(run: Callable[[slice], None], count: int, work: Array) -> None:
    """Among as many threads as `work` is large enough for."""
    map_slices(run, count, -(-count // min(thread_count(), 1 + len(work) // 2**16)))


def suits_lanes(block: Array) -> bool:
    wide = block.shape[1] * block.itemsize >= _FEWEST_BYTES
    return isinstance(block, np.ndarray) and wide and block.size >= _FEWEST_ENTRIES


def in_panels(panel: Callable[[Array, Array, int, Array, Array], None], block: Array, room: int) -> Array | None:
    """Call panel(block, out, first column, scales, work) for each panel, unless a column is not finite.

    The first row of scales brings each column's norm to about 1, so that none takes on the rounding of a larger one.
    The second undoes that. `work` has `room` vectors.
    """
    sizes, most = column_norms(block := np.ascontiguousarray(block)), np.finfo(block.dtype).maxexp - 2
    if not np.isfinite(sizes).all():
        return None
    powers = np.ldexp(1.0, np.frexp(sizes)[1].clip(-most, most))
    scales = np.array([1 / powers, powers * (sizes > 0)], block.dtype)
    work = aligned_empty((room, 2 * CACHE_LINE // block.itemsize), block.dtype)
    out = aligned_empty(block.shape, block.dtype)
    for part in slices(block.shape[1], work.shape[1]):
        panel(block, out, part.start, scales[:, part].copy(), work)
    return out
