"""A circular convolution of many columns at once, with one column in each lane of the vector registers.

A row of a block is one complex vector: its first half real, and its second imaginary. The matrix is real, so the halves do
not mix. Nothing is transposed, and the spectrum stays in the scrambled order in which the butterflies leave it.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .compile import CACHE_LINE, Array, aligned_empty, compiled
from .threads import map_slices, slices, thread_count


def smooth_length(least: int) -> int:
    """The first length from `least` on that is a product of the radices, with few threes."""
    return min(odd << max(0, math.ceil(math.log2(max(least, 1) / odd))) for odd in (1, 3, 9, 27))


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

    def transform(self, x: list[Any], sign: int) -> list[Any]:
        """The Fourier transform of two, three or four values."""
        if len(x) == 2:
            return [self.add(*x), self.add(x[0], x[1], -1)]
        if len(x) == 3:
            total, gap = self.transform(x[1:], sign)
            side, middle = self.turn(self.scale(gap, 0.75**0.5), sign), self.add(x[0], self.scale(total, 0.5), -1)
            return [self.add(x[0], total), *self.transform([middle, side], sign)]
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
            entry = builder.gep(table, [builder.mul(arguments[4], integer(2 * k))])
            cosine, sine = (emit.spread(builder.load(builder.gep(entry, [integer(part)]))) for part in (0, 1))
            return emit.add(emit.scale(value, cosine), emit.scale(emit.turn(value, way), sine)) if k else value

        values = [emit.load(data, place) for place in places]
        values = emit.transform(values, way) if way < 0 else values
        values = [twiddled(value, k) for k, value in enumerate(values)]
        for value, place in zip(emit.transform(values, way) if way > 0 else values, places):
            emit.store(value, data, place)

    return types.void(line, types.intp, types.intp, circle, types.intp, radix, sign), generate


@intrinsic
def _move(_: Any, source: Any, origin: Any, target: Any, place: Any, factor: Any) -> Any:
    """target[place] = factor·source[origin], in complex vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = _Vectors(context, builder, source.dtype)
        value = emit.load(emit.data(source, arguments[0]), arguments[1])
        emit.store(emit.scale(value, emit.spread(arguments[4])), emit.data(target, arguments[2]), arguments[3])

    return types.void(source, types.intp, target, types.intp, source.dtype), generate


@intrinsic
def _clear(_: Any, target: Any, place: Any) -> Any:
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
def _transform(line: Array, start: int, radices: Array, circle: Array, inverse: bool) -> None:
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
                elif inverse:
                    _butterfly(line, base + j, stride, circle, j * step, 2, 1)  # type: ignore[call-arg]
                else:
                    _butterfly(line, base + j, stride, circle, j * step, 2, -1)  # type: ignore[call-arg]


@compiled(error_model="numpy")
def _last_axis(
    work: Array,
    starts: Array,
    rows: Array,
    lines: Array,
    left: int,
    scales: Array,
    radices: Array,
    circle: Array,
    inverse: bool,
) -> None:
    """Between the `lines` of `rows` (line, cell, column), from column `left` on, and their transforms at `starts`."""
    cells, width, lanes = rows.shape[1], np.uint64(rows.shape[2]), np.uint64(work.shape[1])
    inside, outside = work.ravel(), rows.ravel()  # with unsigned indices, so that the loops vectorise
    for number in range(len(starts)):
        start = starts[number]
        if inverse:
            _transform(work, start, radices, circle, True)
        else:
            for k in range(start, start + len(circle)):
                _clear(work, k)  # type: ignore[call-arg]
        for cell in range(cells):
            here, there = (
                np.uint64(start + cell) * lanes,
                np.uint64(lines[number] * cells + cell) * width + np.uint64(left),
            )
            if len(scales) == lanes and inverse:
                _scale(inside, here, outside, there, scales)  # type: ignore[call-arg]
            elif len(scales) == lanes:
                _scale(outside, there, inside, here, scales)  # type: ignore[call-arg]
            elif inverse:
                for k in range(np.uint64(len(scales))):
                    outside[there + k] = inside[here + k] * scales[k]
            else:
                for k in range(np.uint64(len(scales))):
                    inside[here + k] = outside[there + k] * scales[k]
        if not inverse:
            _transform(work, start, radices, circle, False)


@compiled(error_model="numpy")
def _other_axis(
    work: Array,
    starts: Array,
    stride: int,
    taken: int,
    kept: int,
    line: Array,
    spectra: Array,
    radices: Array,
    circle: Array,
) -> None:
    """Read `taken` vectors of each line and write `kept`: forwards if they grow, backwards if they shrink, and with
    `spectra` both."""
    for number in range(len(starts)):
        for k in range(taken):
            _move(work, starts[number] + k * stride, line, k, 1)  # type: ignore[call-arg]
        for k in range(taken, len(line)):
            _clear(line, k)  # type: ignore[call-arg]
        _transform(line, 0, radices, circle, not spectra.size and taken > kept)
        if spectra.size:
            for k in range(len(circle)):
                _move(line, k, line, k, spectra[number, k])  # type: ignore[call-arg]
            _transform(line, 0, radices, circle, True)
        for k in range(kept):
            _move(line, k, work, starts[number] + k * stride, 1)  # type: ignore[call-arg]


@cache
def _plan(size: int, dtype: Any) -> tuple[Array, Array]:
    """The radices, and the points of the unit circle."""
    radices, left = [], size
    for radix in (4, 2, 3):
        while left % radix == 0:
            radices.append(radix)
            left //= radix
    angles = 2 * np.pi * np.arange(size) / size
    return np.array(radices, np.int64), np.column_stack([np.cos(angles), np.sin(angles)]).astype(dtype)


def _frequencies(size: int) -> Array:
    return np.arange(size).reshape(_plan(size, np.float64)[0][::-1]).T.ravel()


class LaneConvolution:
    """The corner `field` of the circulant matrix whose real eigenvalues are `spectrum`, on two or more axes."""

    def __init__(self, field: tuple[int, ...], spectrum: Array) -> None:
        self.field, self.periods = field, spectrum.shape
        scrambled = spectrum[np.ix_(*map(_frequencies, self.periods))] / spectrum.size
        self._spectra = {np.dtype(float): np.ascontiguousarray(scrambled.reshape(len(spectrum), -1).T)}
        # One more along each axis, or a stride of a power of two would keep hitting the same sets of the cache.
        self._room = (field[0], *(period + 1 for period in self.periods[1:]))
        self._starts = [
            np.ravel_multi_index(np.ix_(*map(range, (*field[:axis], 1, *self.periods[axis + 1 :]))), self._room).ravel()
            for axis in range(len(field))
        ]

    def _panel(self, block: Array, out: Array, left: int, scales: Array, work: Array) -> None:
        last, spectra, lines = len(self.field) - 1, self._spectra[block.dtype], np.arange(len(self._starts[-1]))

        def sweep(axis: int, inverse: bool) -> None:
            starts, plan = self._starts[axis], _plan(self.periods[axis], block.dtype)

            def run(part: slice) -> None:
                if axis == last:
                    rows = (out if inverse else block).reshape(len(starts), self.field[-1], -1)
                    _last_axis(work, starts[part], rows, lines[part], left, scales[int(inverse)], *plan, inverse)
                    return
                sizes = (self.field[axis], self.periods[axis] if axis else self.field[0])[:: -1 if inverse else 1]
                line, stride = (
                    aligned_empty((self.periods[axis], work.shape[1]), work.dtype),
                    math.prod(self._room[axis + 1 :]),
                )
                _other_axis(work, starts[part], stride, *sizes, line, spectra[:0] if axis else spectra[part], *plan)

            map_slices(run, len(starts), -(-len(starts) // min(thread_count(), 1 + len(work) // 2**15)))

        for axis in range(last, -1, -1):
            sweep(axis, False)
        for axis in range(1, last + 1):
            sweep(axis, True)

    def multiply(self, block: Array, sizes: Array) -> Array:
        """`sizes` are the columns' norms. Each is scaled to about 1, so that none takes on the rounding of a larger one."""
        if block.dtype not in self._spectra:
            self._spectra[block.dtype] = self._spectra[np.dtype(float)].astype(block.dtype)
        powers = np.ldexp(
            1.0, np.frexp(sizes)[1].clip(-np.finfo(block.dtype).maxexp + 2, np.finfo(block.dtype).maxexp - 2)
        )
        scales = np.array([1 / powers, powers * (sizes > 0)], block.dtype)
        work = aligned_empty((math.prod(self._room), 2 * CACHE_LINE // block.itemsize), block.dtype)
        out = aligned_empty(block.shape, block.dtype)
        for part in slices(block.shape[1], work.shape[1]):
            self._panel(block, out, part.start, scales[:, part].copy(), work)
        return out
