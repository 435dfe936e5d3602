"""Linear functions of an array's entries whose matrices would be far larger than the array."""

import math

import numpy as np

from ..backend import Array
from .base import Operator


class Cumulative(Operator):
    """Cumulative sums along `axis` of an array of `shape`."""

    def __init__(self, shape: tuple[int, ...], axis: int) -> None:
        self.array_shape = shape
        self.axis = axis
        self.shape = (math.prod(shape), math.prod(shape))
        self.cost = 40.0 * self.shape[0]

    def apply(self, block: Array) -> Array:
        return block.reshape(*self.array_shape, -1).cumsum(self.axis).reshape(block.shape)

    def adjoint(self, block: Array) -> Array:
        backwards = np.flip(block.reshape(*self.array_shape, -1), self.axis)
        return np.flip(backwards.cumsum(self.axis), self.axis).reshape(block.shape)


class BatchedProduct(Operator):
    """X ↦ matrices @ X, for a stack X with `columns` columns and the same leading axes as `matrices`."""

    def __init__(self, matrices: Array, batch: tuple[int, ...], columns: int) -> None:
        self.matrices = matrices
        self.batch = batch
        rows, inner = matrices.shape[-2:]
        copies = math.prod(batch) * columns
        self.shape = (copies * rows, copies * inner)
        self.cost = 3.0 * copies * rows * inner

    def _times(self, matrices: Array, block: Array) -> Array:
        stacked = block.reshape(*self.batch, matrices.shape[-1], -1)
        return (matrices.astype(block.dtype, copy=False) @ stacked).reshape(-1, block.shape[1])

    def apply(self, block: Array) -> Array:
        return self._times(self.matrices, block)

    def adjoint(self, block: Array) -> Array:
        return self._times(self.matrices.swapaxes(-1, -2), block)
