"""A grid on a sphere: FFTs along the even longitudes, and a dense matrix across the latitudes for each frequency."""

import math

import numpy as np
from scipy import fft

from ...backend import Array, Stored, backend_of, map_slices, thread_count
from ...domains.base import Domain
from ...operators.base import Symmetric
from ..kernels import Kernel

_MAX_ENTRIES = 1.25e8


def suits_zonal_fft(grid: Domain) -> bool:
    rings = [axis for axis in grid.axes if not axis.wraps]
    even = any(axis.wraps and axis.step and len(axis.values) > 1 for axis in grid.axes)
    return even and len(rings[0].values) * grid.size <= _MAX_ENTRIES


class ZonalFFT(Symmetric):
    """For a kernel that is the same at all longitudes. It stores about 2n numbers for each latitude."""

    portable = True

    def __init__(self, kernel: Kernel, grid: Domain) -> None:
        assert grid.sphere
        self.grid_shape, self.shape, self.order = (
            grid.shape,
            (grid.size, grid.size),
            (1, 0) if grid.axes[1].wraps else (0, 1),
        )
        along, across = (grid.axes[number] for number in self.order)
        count, lat = len(along.values), float(across.values[0]) + across.offsets
        self.period = fft.next_fast_len(2 * count - 1, real=True)
        lags = fft.fftfreq(self.period, 1 / self.period).clip(1 - count, count - 1) * along.offsets[1]
        cells = grid.sphere.positions({across.name: lat, along.name: lags[:, None]})

        def columns(part: slice) -> Array:
            table = kernel.between(cells.reshape(-1, 3), cells[0, part])
            return fft.rfft(table.reshape(self.period, len(lat), -1), axis=0)

        spectra = np.concatenate(map_slices(columns, len(lat), 8), axis=2)
        self._spectra = [
            Stored(np.ascontiguousarray(each)) for each in (spectra.real, spectra.imag)[: 2 - kernel.aligned]
        ]
        self.cost = self.period * len(lat) * (14.0 * math.log2(self.period) + 3.0 * len(lat) * len(self._spectra))

    def apply(self, block: Array) -> Array:
        backend, axes = backend_of(block), (*self.order, 2)
        fields = backend.contiguous(block.reshape(*self.grid_shape, -1), axes)
        waves = backend.contiguous(backend.fft.rfft(fields, self.period, axis=0, workers=thread_count()))
        parts = waves.reshape(-1).view(block.dtype).reshape(*waves.shape[:2], -1)
        mixed, *odd = ((each.like(block) @ parts).view(waves.dtype) for each in self._spectra)
        if odd:
            mixed += 1j * odd[0]
        result = backend.fft.irfft(mixed, self.period, axis=0, workers=thread_count())[: len(fields)]
        return backend.contiguous(result, axes).reshape(block.shape)
