"""A matrix that is diagonal in the cosine basis of a grid."""

import math
from functools import cache, partial
from typing import Any

import numpy as np

from .arrays import Stored, backend_of
from .compile import Array, aligned_empty, compiled
from .lane_fft import (
    copy_line,
    frequencies,
    has_transform,
    in_panels,
    line_starts,
    mix,
    move,
    plan,
    share_lines,
    suits_lanes,
    transform,
)
from .threads import thread_count


def cosine_transform(block: Array, shape: tuple[int, ...]) -> Array:
    """The orthonormal one of each column, as an array of the grid's `shape` with the columns last."""
    grid = block.reshape(*shape, -1)
    return backend_of(block).fft.dctn(grid, axes=range(len(shape)), norm="ortho", workers=thread_count())


@cache
def _folding(size: int, dtype: Any) -> tuple[Array, Array, Array, Array]:
    """Makhoul's way from a Fourier transform of the same length to the cosine transform.

    It gives the order in which the cells enter, the place of each frequency in the scrambled spectrum, and the factors
    of the frequencies k and −k on the way there and back.
    """
    turns = np.exp(-0.5j * np.pi * np.arange(size) / size)
    there = np.column_stack([turns, turns.conj()]) / 2
    back = np.column_stack([turns.conj(), -1j * turns.conj() * (np.arange(size) > 0)]) / size
    order = np.r_[np.arange(0, size, 2), np.arange(1, size, 2)[::-1]]
    return order, np.argsort(frequencies(size)), there.view(float).astype(dtype), back.view(float).astype(dtype)


@compiled(error_model="numpy")
def _copy_lines(work: Array, starts: Array, rows: Array, left: int, scales: Array, back: bool) -> None:
    for line, start in enumerate(starts):
        copy_line(work, start, rows, line, left, scales, back)


@compiled(error_model="numpy")
def _sweep(
    work: Array,
    starts: Array,
    stride: int,
    line: Array,
    forward: bool,
    weights: Array,
    fourier: tuple[Array, Array],
    folding: tuple[Array, Array, Array, Array],
) -> None:
    """Transform each line, `forward` or back. With `weights` it goes forward, is multiplied by them, and goes back."""
    (radices, circle), (order, places, there, back), size = fourier, folding, len(line)
    for number, start in enumerate(starts):
        if forward:
            for k in range(size):
                move(work, start + order[k] * stride, line, k, 1)  # type: ignore[call-arg]
            transform(line, 0, radices, circle, False)
            for k in range(size):
                mix(line, places[k], places[-k], work, start + k * stride, there, k)  # type: ignore[call-arg]
        for k in range(size if weights.size else 0):
            move(work, start + k * stride, work, start + k * stride, weights[number, k])  # type: ignore[call-arg]
        if weights.size or not forward:
            for k in range(size):
                opposite = start + (size - k if k else 0) * stride
                mix(work, start + k * stride, opposite, line, places[k], back, k)  # type: ignore[call-arg]
            transform(line, 0, radices, circle, True)
            for k in range(size):
                move(line, k, work, start + order[k] * stride, 1)  # type: ignore[call-arg]


class CosineFilter:
    """Multiplies each wave of the cosine transform by its entry in `weights`, which has the grid's shape."""

    def __init__(self, weights: Array) -> None:
        self.shape = weights.shape
        self._weights = Stored(weights[..., None])
        self._by_line = Stored(np.ascontiguousarray(weights.reshape(len(weights), -1).T))
        self._room = (len(weights), *(size + 1 for size in self.shape[1:]))  # no stride is a power of two
        self._starts = [line_starts(self.shape, axis, self._room) for axis in range(weights.ndim)]

    def _panel(self, block: Array, out: Array, left: int, scales: Array, work: Array) -> None:
        weights, last = self._by_line.like(block), len(self.shape) - 1

        def sweep(axis: int, forward: bool, part: slice) -> None:
            starts, size = self._starts[axis][part], self.shape[axis]
            stride, line = math.prod(self._room[axis + 1 :]), aligned_empty((size, work.shape[1]), work.dtype)
            tables = plan(size, block.dtype), _folding(size, block.dtype)
            if axis == last and forward:
                _copy_lines(work, starts, block.reshape(-1, size, block.shape[1])[part], left, scales[0], False)
            _sweep(work, starts, stride, line, forward, weights[:0] if axis else weights[part], *tables)
            if axis == last and not (axis and forward):
                _copy_lines(work, starts, out.reshape(-1, size, out.shape[1])[part], left, scales[1], True)

        for axis in range(last, -1, -1):
            share_lines(partial(sweep, axis, True), len(self._starts[axis]), work)
        for axis in range(1, last + 1):
            share_lines(partial(sweep, axis, False), len(self._starts[axis]), work)

    def __call__(self, block: Array) -> Array:
        in_lanes = suits_lanes(block) and all(map(has_transform, self.shape))
        if in_lanes and (image := in_panels(self._panel, block, math.prod(self._room))) is not None:
            return image
        waves = cosine_transform(block, self.shape)
        waves *= self._weights.like(block)
        options = {"axes": range(len(self.shape)), "norm": "ortho", "overwrite_x": True, "workers": thread_count()}
        return backend_of(block).fft.idctn(waves, **options).reshape(block.shape)
