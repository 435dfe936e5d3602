"""The paper's preconditioners: powers of the Dirichlet Laplacian, applied by the sine transform."""

import math

import numpy as np
from scipy import fft

from .._checks import Array
from .._threads import thread_count
from ..operators.base import Operator
from .base import BaseCovariance
from .kernels import MaternKernel
from .kronecker import Kronecker, KroneckerOperator
from .stationary import Stationary

_PAPER_POWERS = {0.5: 0.5, 1.5: 1.0, 2.5: 2.0}
#: A factor this short, such as a time axis, is whitened exactly.
_SHORT = 31


class LaplacianPower(Operator):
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

    def adjoint(self, block: Array) -> Array:
        return self.apply(block)


def laplacian_whitener(cov: BaseCovariance, *, inverse: bool = False) -> Operator:
    """G = (−Δ)^γ for a Matérn prior on an even grid, with the paper's γ in 2-D and (ν + dim/2)/2 otherwise."""
    (weight, term), *more = cov.terms
    factor: Operator
    sign = -1 if inverse else 1
    if isinstance(term, Kronecker) and not more:
        factor = KroneckerOperator(
            [
                part.whitener[inverse] if part.domain.size <= _SHORT else laplacian_whitener(part, inverse=inverse)
                for part in term.factors
            ]
        )
    else:
        grid, kernel = (term.even_grid, term.kernel) if isinstance(term, Stationary) else (None, None)
        if more or grid is None or not isinstance(kernel, MaternKernel) or np.isinf(kernel.nu):
            raise ValueError(
                'The Laplacian preconditioner needs one Matern with finite nu on an even grid; use "vecchia".'
            )
        power = (kernel.nu + len(grid.shape) / 2) / 2
        spacing = np.array([axis.step for axis in grid.axes]) / kernel.lengths
        power = _PAPER_POWERS.get(kernel.nu, power) if len(grid.shape) == 2 else power
        factor = LaplacianPower(grid.shape, spacing, sign * power)
    return factor.scaled(np.full(cov.domain.size, weight ** (-sign / 2)))
