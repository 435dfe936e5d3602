"""The paper's preconditioners: powers of the Dirichlet Laplacian, applied by the sine transform."""

import math

import numpy as np
from scipy import fft

from ..backend import Array, thread_count
from ..operators.base import Operator, Symmetric

_PAPER_POWERS = {0.5: 0.5, 1.5: 1.0, 2.5: 2.0}


class LaplacianPower(Symmetric):
    """(−Δ)^power on a grid of `shape`, with `spacing` between the cells along each axis."""

    def __init__(self, shape: tuple[int, ...], spacing: Array, power: float) -> None:
        lines = [
            (2 * np.sin(np.pi / 2 * np.arange(1, size + 1) / (size + 1)) / step) ** 2
            for size, step in zip(shape, spacing)
        ]
        self.symbol = sum(np.ix_(*lines), np.zeros(shape)) ** power
        self.shape = (self.symbol.size, self.symbol.size)
        self.cost = 50.0 * self.symbol.size * math.log2(self.symbol.size + 1)

    def apply(self, block: Array) -> Array:
        options = {"type": 1, "axes": range(self.symbol.ndim), "workers": thread_count()}
        waves = fft.dstn(block.reshape(*self.symbol.shape, -1), **options)
        waves *= self.symbol[..., None]
        return fft.idstn(waves, overwrite_x=True, **options).reshape(block.shape)


def laplacian_power(shape: tuple[int, ...], spacing: Array, nu: float, inverse: bool) -> Operator:
    """G = (−Δ)^γ for a Matérn prior, with the paper's γ in 2-D and (ν + dim/2)/2 otherwise."""
    power = (nu + len(shape) / 2) / 2
    return LaplacianPower(
        shape, spacing, (-1) ** inverse * (_PAPER_POWERS.get(nu, power) if len(shape) == 2 else power)
    )
