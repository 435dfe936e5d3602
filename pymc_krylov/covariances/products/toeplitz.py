"""Stationary covariances on an even grid: products by FFT, and entries by table."""

import math
from abc import abstractmethod
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from scipy import fft

from ...backend import Array, Stored, backend_of, compiled, thread_count
from ...backend.lane_convolution import LaneConvolution
from ...backend.lane_fft import smooth_length, suits_lanes
from ...operators.base import Symmetric

_CHUNK_CELLS = 2**17  # padded cells transformed together: few enough to stay in the cache


@compiled()
def _gather(table: Array, offsets: Array) -> Array:
    """table[Σ|offsets of i − offsets of j|] for each pair in each set; `offsets` is (sets, dim, size)."""
    sets, dim, size = offsets.shape
    out, lag = np.empty((sets, size, size)), np.empty(size, np.int64)
    for item in range(sets):
        for i in range(size):
            lag[:] = 0
            for axis in range(dim):
                along = offsets[item, axis]
                for j in range(i + 1):
                    lag[j] += abs(along[i] - along[j])
            for j in range(i + 1):
                out[item, i, j] = out[item, j, i] = table[lag[j]]
    return out


@compiled(fastmath={"contract"})
def _add_lagged(entries: Array, places: Array, weights: Array, out: Array) -> None:
    for item in range(len(places)):
        own, scales = places[item], weights[item]
        for i in range(len(own)):
            centre = own[i] + len(entries) // 2
            for j in range(i + 1):
                out[item, i, j] += scales[i] * scales[j] * entries[np.uint64(centre - own[j])]


@lru_cache(maxsize=8)
def _all_places(lags: tuple[int, ...]) -> Array:
    return np.ravel_multi_index(np.ix_(*[range((size + 1) // 2) for size in lags]), lags).ravel()


def _places(signed: Array, index: Array) -> Array:
    """Numbers for the cells `index`, whose differences lead from the middle of `signed` to their entries."""
    return _all_places(signed.shape).take(index)


def add_lagged_blocks(signed: Array, index: Array, weights: Array, out: Array) -> None:
    _add_lagged(signed.ravel(), _places(signed, index), weights, out)


def padded_length(size: int) -> int:
    return fft.next_fast_len(max(1, 2 * size - 2), real=True)


def _envelopes(table: Array) -> list[Array]:
    """For each axis, the largest entry at each lag."""
    sizes, axes = np.abs(table), set(range(table.ndim))
    return [sizes.max(axis=tuple(axes - {axis})) for axis in range(table.ndim)]


def _reach(envelope: Array, dtype: Any) -> int:
    """The lag from which all entries are lost in rounding."""
    return 1 + int(np.flatnonzero(~(envelope < np.finfo(dtype).eps / 8 * envelope.max()))[-1])


def mirror(table: Array, axis: int, period: int) -> Array:
    """One period of an even sequence that starts with `table` along `axis`."""
    lags = np.arange(period)
    return table.take(np.minimum(np.minimum(lags, period - lags), table.shape[axis] - 1), axis=axis)


def pruned_forward(fields: Array, periods: tuple[int, ...], workers: int) -> Array:
    """The real FFT of the zero-padded trailing axes, skipping the lines that are all zeros."""
    spectra = backend_of(fields).fft.rfft(fields, periods[-1], workers=workers)
    for axis in range(-2, -len(periods) - 1, -1):
        spectra = backend_of(spectra).fft.fft(spectra, periods[axis], axis=axis, overwrite_x=True, workers=workers)
    return spectra


def pruned_backward(spectra: Array, periods: tuple[int, ...], shape: tuple[int, ...], workers: int) -> Array:
    """The corner `shape` of the inverse of `pruned_forward`."""
    for axis in range(-len(periods), -1):
        spectra = backend_of(spectra).fft.ifft(spectra, axis=axis, overwrite_x=True, workers=workers)
        spectra = spectra.swapaxes(0, axis)[: shape[axis]].swapaxes(0, axis)
    return backend_of(spectra).fft.irfft(spectra, periods[-1], workers=workers)[..., : shape[-1]]


class Convolution(Symmetric):
    """A corner of the circulant matrix whose first row, on a torus, is `row(periods)`."""

    portable = True

    def __init__(self, field: tuple[int, ...]) -> None:
        self.field, self.shape = field, (math.prod(field),) * 2
        self.periods = tuple(fft.next_fast_len(least, real=True) for least in self.least_periods(np.float64))
        self.cost = 14.0 * math.prod(self.periods) * math.log2(math.prod(self.periods) + 1)
        self._lanes: dict[tuple[int, ...], LaneConvolution] = {}

    @abstractmethod
    def least_periods(self, dtype: Any) -> list[int]:
        """Those at which nothing wraps round that shows in this precision."""

    @abstractmethod
    def row(self, periods: tuple[int, ...]) -> Array: ...

    @abstractmethod
    def blocks(self, index: Array) -> Array:
        """The submatrices on the sets of cells `index`."""

    @cached_property
    def _spectrum(self) -> Stored:
        # Doubled, to scale the real and imaginary parts in one real multiplication.
        return Stored(np.repeat(fft.rfftn(self.row(self.periods)).real, 2, axis=-1))

    def _in_lanes(self, dtype: Any) -> LaneConvolution:
        periods = tuple(map(smooth_length, self.least_periods(dtype)))
        if periods not in self._lanes:
            self._lanes[periods] = LaneConvolution(self.field, fft.fftn(self.row(periods)).real)
        return self._lanes[periods]

    def apply(self, block: Array) -> Array:
        backend, in_lanes = backend_of(block), len(self.field) > 1 and suits_lanes(block)
        if in_lanes and (image := self._in_lanes(block.dtype).multiply(block)) is not None:
            return image
        spectrum, cells = self._spectrum.like(block), self._spectrum.array.size
        rows = backend.contiguous(block.T).reshape(-1, *self.field)
        out = backend.zeros(rows.shape, rows)

        def run(part: slice) -> None:
            workers = thread_count() if cells >= _CHUNK_CELLS else 1
            spectra = backend.contiguous(pruned_forward(rows[part], self.periods, workers))
            parts = spectra.reshape(-1).view(block.dtype).reshape(len(spectra), *spectrum.shape)
            parts *= spectrum
            out[part] = pruned_backward(spectra, self.periods, self.field, workers)

        backend.in_parts(run, len(rows), _CHUNK_CELLS // cells)
        return backend.contiguous(out.reshape(len(rows), len(block)).T)


def toeplitz_blocks(table: Array, index: Array) -> Array:
    """The submatrices on the sets of cells `index`."""
    cells = np.unravel_index(index.ravel(), table.shape)
    strides = np.cumprod((1, *table.shape[:0:-1]))[::-1]
    offsets = [(cell * stride).reshape(index.shape) for cell, stride in zip(cells, strides)]
    return _gather(table.ravel(), np.stack(offsets, axis=1))


class Toeplitz(Convolution):
    """The symmetric multilevel Toeplitz matrix whose first row, in the grid's shape, is `table`."""

    def __init__(self, table: Array) -> None:
        self.table = np.ascontiguousarray(table)
        self._envelopes = _envelopes(self.table)
        super().__init__(table.shape)

    def least_periods(self, dtype: Any) -> list[int]:
        return [max(1, len(each) - 1 + min(_reach(each, dtype), len(each) - 1)) for each in self._envelopes]

    @cached_property
    def signed(self) -> Array:  # type: ignore[override]
        return np.pad(self.table, [(size - 1, 0) for size in self.field], "reflect")

    def row(self, periods: tuple[int, ...]) -> Array:
        return reduce(lambda row, axis: mirror(row, axis, periods[axis]), range(len(self.field)), self.table)

    def blocks(self, index: Array) -> Array:
        return toeplitz_blocks(self.table, index)


class SkewToeplitz(Convolution):
    """For a rotated kernel, which tells a lag from its mirror image. `signed` holds the lags of both signs."""

    def __init__(self, signed: Array) -> None:
        self.signed = np.ascontiguousarray(signed)
        self._envelopes = [each[len(each) // 2 :] for each in _envelopes(self.signed)]
        super().__init__(tuple((size + 1) // 2 for size in signed.shape))

    def least_periods(self, dtype: Any) -> list[int]:
        return [len(each) - 1 + _reach(each, dtype) for each in self._envelopes]

    def row(self, periods: tuple[int, ...]) -> Array:
        lasts = [min(size - 1, (period - 1) // 2) for size, period in zip(self.field, periods)]
        kept = self.signed[tuple(slice(size - 1 - last, size + last) for size, last in zip(self.field, lasts))]
        padded = np.pad(kept, [(0, period - size) for period, size in zip(periods, kept.shape)])
        return np.roll(padded, [-last for last in lasts], range(len(self.field)))

    def blocks(self, index: Array) -> Array:
        places = _places(self.signed, index)
        return self.signed.take((places + self.signed.size // 2)[:, :, None] - places[:, None, :])
