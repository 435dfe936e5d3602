"""Exact prior draws on an even grid, by embedding it in a periodic one."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import fft, special

from ..backend import Array, Generators, Stored, backend_of, normal_rows, slices
from ..domains.base import Domain
from .kernels import Kernel
from .products.toeplitz import mirror
from .roots import ROUNDING, Root

_MAX_CELLS = 2**24
_IN_CACHE = 2**15


class CirculantRoot(Root):
    """A corner of the Hartley transform of scaled white noise: one real FFT for each draw."""

    name = "circulant embedding"
    periods: tuple[int, ...]
    portable = True

    def __init__(self, shape: tuple[int, ...], spectrum: Array) -> None:
        self.shape, self.periods = shape, spectrum.shape
        self.size, self.cells = spectrum.size, math.prod(shape)
        self.amplitude = np.maximum(spectrum, 0, order="C")
        np.sqrt(np.divide(self.amplitude, spectrum.size, out=self.amplitude), out=self.amplitude)
        self._rows = self.amplitude.reshape(-1, self.periods[-1])
        self._stored = Stored(self._rows)

    def _room(self, count: int) -> Array:
        # One more, since a stride of a power of two would keep hitting the same sets of the cache.
        return np.empty((count, self.size // self.periods[-1], self.shape[-1] + 1), complex)[..., :-1]

    def _last_axis(self, noise: Callable[[slice], Array], waves: Array) -> Array:
        """`noise` gives the next rows of each draw's torus, scaled. Few go at a time, so that they stay in the cache."""
        for part in slices(waves.shape[1], _IN_CACHE // (max(len(waves), 1) * self.periods[-1])):
            waves[:, part] = fft.rfft(noise(part))[..., : self.shape[-1]]
        return waves

    def _other_axes(self, waves: Array) -> Array:
        waves = waves.reshape(len(waves), *self.periods[:-1], self.shape[-1])
        for axis in range(len(self.shape) - 1, 0, -1):
            waves = backend_of(waves).fft.fft(waves, axis=axis, overwrite_x=True)
            waves = waves[(*[slice(None)] * axis, slice(self.shape[axis - 1]))]
        return waves

    def apply(self, noise: Array, tol: float) -> tuple[Array, Array]:
        rows = noise.reshape(len(noise), *self._rows.shape)
        if isinstance(noise, np.ndarray):
            waves = self._last_axis(lambda part: rows[:, part] * self._rows[part], self._room(len(noise)))
        else:
            waves = backend_of(noise).fft.rfft(rows * self._stored.like(noise))[..., : self.shape[-1]]
        waves = self._other_axes(waves)
        return (waves.real - waves.imag).reshape(len(noise), self.cells), np.zeros(len(noise))

    def draw(self, generators: Generators, tol: float, device: str | None = None) -> tuple[Array, Array]:
        if device or self.size <= 4 * _IN_CACHE:
            return super().draw(generators, tol, device)

        def noise(generator: np.random.Generator, part: slice) -> Array:
            rows = normal_rows([generator], self._rows[part].size).reshape(1, -1, self.periods[-1])
            return np.multiply(rows, self._rows[part], out=rows)

        values, room = np.empty((len(generators), self.cells)), self._room(1)
        for row, generator in zip(values, generators):
            waves = self._other_axes(self._last_axis(partial(noise, generator), room))[0]
            np.subtract(waves.real, waves.imag, out=row.reshape(self.shape))
        return values, np.zeros(len(values))

    def adjoint(self, vector: Array) -> Array:
        waves = fft.fftn(vector.reshape(self.shape), self.periods)
        return (self.amplitude * (waves.real - waves.imag)).ravel()


def _taper(lags: Array, start: int, stop: int, sharpness: float) -> Array:
    """1 up to `start`, falling smoothly to 0 at `stop`."""
    position = np.clip((lags - start) / (stop - start), 0, 1)
    return 1 - special.betainc(sharpness, sharpness, position)


def _embed_rotated(kernel: Kernel, grid: Domain, periods: tuple[int, ...]) -> CirculantRoot | None:
    """As `embed`, with the lags of both signs."""
    reach = [period - size if size > 1 else 0 for period, size in zip(periods, grid.shape)]
    if any(last < size - 1 for last, size in zip(reach, grid.shape)):
        return None
    lags = [np.arange(-last, last + 1) for last in reach]
    table = kernel(np.ix_(*[lag * axis.offsets[min(1, len(axis.values) - 1)] for lag, axis in zip(lags, grid.axes)]))
    for sharpness in (2, 4):
        row = table
        for axis, (lag, size, period) in enumerate(zip(lags, grid.shape, periods)):
            line = np.moveaxis(row, axis, -1) * _taper(np.abs(lag), size - 1, lag[-1] + 1, sharpness)
            row = np.zeros((*line.shape[:-1], period))
            row[..., : lag[-1] + 1] = line[..., lag[-1] :]
            row[..., period - lag[-1] :] += line[..., : lag[-1]]
            row = np.moveaxis(row, -1, axis)
        spectrum = fft.fftn(row).real
        if -np.minimum(spectrum, 0).mean() <= ROUNDING * table.max():
            return CirculantRoot(grid.shape, spectrum)
    return None


def embed(kernel: Kernel, grid: Domain, periods: tuple[int, ...]) -> CirculantRoot | None:
    """The root on a torus of even `periods`, if one of its embeddings is non-negative.

    Lags that the grid does not contain are free. Tapering the kernel smoothly over them, and wrapping it
    round, needs far less padding than the kink of the plain embedding does.
    """
    if not kernel.aligned:
        return _embed_rotated(kernel, grid, periods)
    reach = [max(period - size + 1, size - 1) for period, size in zip(periods, grid.shape)]
    lags = [np.arange(last + 1) if size > 1 else np.arange(1) for last, size in zip(reach, grid.shape)]
    table = kernel(np.ix_(*[lag * (axis.step or 0.0) for lag, axis in zip(lags, grid.axes)]))
    active = [axis for axis, period in enumerate(periods) if period > 1]
    for sharpness in (0, 2, 4):
        half = table
        for axis in active:
            size, period = grid.shape[axis], periods[axis]
            line = np.moveaxis(half, axis, -1)
            if sharpness and reach[axis] >= size:
                line = line * _taper(lags[axis], size - 1, reach[axis], sharpness)
                line[..., size - 1 : period // 2 + 1] += line[..., : period // 2 - 1 : -1].copy()
            half = np.moveaxis(line[..., : period // 2 + 1], -1, axis)
        spectrum = fft.dctn(half, type=1, axes=active)
        if -np.minimum(spectrum, 0).mean() <= ROUNDING * table.flat[0]:
            for axis in active:
                spectrum = mirror(spectrum, axis, periods[axis])
            return CirculantRoot(grid.shape, spectrum)
    return None


def candidate_periods(kernel: Kernel, grid: Domain, growth: float) -> Iterator[tuple[int, ...]]:
    """Ever larger tori, padded by multiples of the correlation length, up to `growth` times the grid."""
    limit = max(min(growth * grid.size, _MAX_CELLS), 2 ** len(grid.shape) * 1.5 * grid.size, 2**15)
    seen = set()
    for lengths in (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64):
        wanted = [
            size - 1 + lengths * length / axis.step / 2 if size > 1 else 0  # type: ignore[operator]
            for size, length, axis in zip(grid.shape, kernel.lengths, grid.axes)
        ]
        if math.prod(max(2 * half, 1) for half in wanted) > limit:
            return
        periods = tuple(2 * fft.next_fast_len(math.ceil(half), real=True) if half else 1 for half in wanted)
        if periods not in seen:
            seen.add(periods)
            yield periods


def circulant_root(kernel: Kernel, grid: Domain, growth: float) -> CirculantRoot | None:
    """The root on the smallest candidate torus that has one."""
    roots = (embed(kernel, grid, periods) for periods in candidate_periods(kernel, grid, growth))
    return next((root for root in roots if root is not None), None)
