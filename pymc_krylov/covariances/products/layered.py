"""A grid with some uneven axes: FFT along the even ones, and a small dense matrix across the rest for each frequency."""

import math

import numpy as np
from scipy import fft

from ...backend import Array, Stored, backend_of, parallel_map, slices, thread_count
from ...domains.base import Domain, joint_positions
from ...operators.base import Symmetric
from ..kernels import Kernel
from .toeplitz import mirror, padded_length, pruned_backward, pruned_forward

_MAX_ENTRIES = 2.5e8


def suits_layers(grid: Domain) -> bool:
    layers = math.prod(len(axis.values) for axis in grid.axes if axis.step is None)
    return (
        layers < grid.size
        and layers * grid.size * 2 ** (sum(axis.step is not None for axis in grid.axes) - 1) <= _MAX_ENTRIES
    )


class Layered(Symmetric):
    """It stores about 2n numbers for each layer."""

    portable = True

    def __init__(self, kernel: Kernel, grid: Domain) -> None:
        uneven = [number for number, axis in enumerate(grid.axes) if axis.step is None]
        even = [number for number, axis in enumerate(grid.axes) if axis.step is not None]
        self.grid_shape, self.order, self.shape = grid.shape, (*uneven, *even), (grid.size, grid.size)
        self.plane = tuple(grid.shape[number] for number in even)
        self.periods = tuple(map(padded_length, self.plane))
        layers = joint_positions([grid.axes[number].offsets[:, None] for number in uneven])
        along = np.ix_(np.zeros(1), *[grid.axes[number].offsets for number in even])[1:]

        def row(layer: Array) -> Array:
            across = [gap.reshape(-1, *[1] * len(even)) for gap in (layers - layer).T]
            table = kernel([[*across, *along][self.order.index(number)] for number in range(len(grid.axes))])
            for axis, period in enumerate(self.periods, 1):
                table = mirror(table, axis, period)
            return fft.rfftn(table, axes=range(1, table.ndim)).real.reshape(len(layers), -1).T

        self.spectra = Stored(np.stack(parallel_map(row, layers), axis=1))
        cells = len(layers) * math.prod(self.periods)
        self.cost = cells * (14.0 * math.log2(math.prod(self.periods) + 1) + 4.0 * len(layers))

    def _panel(self, block: Array) -> Array:
        spectra, width, backend = self.spectra.like(block), block.shape[1], backend_of(block)
        axes = (0, *(number + 1 for number in self.order))
        fields = backend.contiguous(block.T.reshape(width, *self.grid_shape), axes)
        waves = pruned_forward(fields.reshape(width, -1, *self.plane), self.periods, thread_count())
        columns = backend.contiguous(waves.reshape(width, spectra.shape[1], -1).swapaxes(0, 2))
        columns = columns.reshape(-1).view(block.dtype).reshape(*columns.shape[:2], -1)
        mixed = (spectra @ columns).view(waves.dtype).swapaxes(0, 2).reshape(waves.shape)
        result = pruned_backward(mixed, self.periods, self.plane, thread_count()).reshape(fields.shape)
        return backend.contiguous(result, np.argsort(axes).tolist()).reshape(width, -1).T

    def apply(self, block: Array) -> Array:
        out = backend_of(block).zeros(block.shape, block)
        for part in slices(block.shape[1], 8):
            out[:, part] = self._panel(block[:, part])
        return out
