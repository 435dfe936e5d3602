"""Priors whose sd varies from cell to cell."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array, OutOfRange
from ..domains.targets import Targets
from ..inputs import is_symbolic
from ..operators.base import Diagonal, Operator, Product, Transposed
from ..operators.sparse import picking
from .base import BaseCovariance, Widened, fixed_noise_roots, require_covariance
from .markov import MarkovTerm, read_by
from .roots import PlacedRoot, Root, ScaledRoot


class Scaled(BaseCovariance):
    """The covariance diag(sd)·Q·diag(sd): depth weighting, a support, or a coefficient that varies in space.

    Parameters
    ----------
    cov
        Q, usually with unit variance.
    sd
        A number, a field, or anything that broadcasts to the field's shape. Where it is zero, the cell equals `mu`.
        In a model it may be any expression of a few random variables.

    Examples
    --------
    >>> cov = pk.Scaled(pk.Matern(pk.Grid({"depth": [0.0, 1.0, 2.0]}), 0.5, 1.0), [0, 1, 3])
    >>> cov.diagonal()
    array([0., 1., 9.])
    """

    def __init__(self, cov: BaseCovariance, sd: Any) -> None:
        super().__init__(require_covariance(cov).domain)
        cov.require_gaussian("Scaled")
        self.cov, self.has_entries, shape = cov, cov.has_entries, self.domain.shape
        if is_symbolic(sd):
            if None not in sd.type.shape:
                self.domain.field_shape(sd.type.shape, "sd")
            self.sd: Any = sd
            return
        self.sd = self.domain.flat_field(sd, "sd")
        if (self.sd < 0).any():
            cell = tuple(map(int, np.unravel_index(self.sd.argmin(), shape)))
            raise OutOfRange(f"sd must not be negative, but is {self.sd.min():g} in the cell {cell}.")

    def settings(self) -> dict[str, Any]:
        return {"cov": self.cov, "sd": self.sd}

    def rebuilt(self, settings: dict[str, Any]) -> "Scaled":
        return Scaled(settings["cov"], settings["sd"])

    @cached_property
    def terms(self) -> list[tuple[Any, BaseCovariance]]:
        return [(weight, self if term is self.cov else Scaled(term, self.sd)) for weight, term in self.cov.terms]

    def widened(self, targets: Targets, sd: Array) -> Widened:
        cells = targets.cells(self.domain)
        lacking = (cells < 0) & np.isnan(sd)
        if lacking.any() and np.ptp(self.sd):
            raise ValueError(
                f"{targets.describe(self.domain, lacking)} are new, and the prior's sd varies. Give it there as sd=."
            )
        if (sd < 0).any():
            raise ValueError(f"sd must not be negative, but is {np.nanmin(sd):g} in row {np.nanargmin(sd)}.")
        own = np.where((cells >= 0) | lacking, self.sd[cells], sd)
        inner = self.cov.widened(targets, np.full(len(sd), np.nan)).in_order()
        return inner._replace(cov=Scaled(inner.cov, np.append(self.sd, own)))

    @cached_property
    def approximate_inverse(self) -> Operator:
        inverse_sd = Diagonal(1 / self.sd)
        return Product(inverse_sd, Product(self.cov.approximate_inverse, inverse_sd))

    @cached_property
    def markov(self) -> list[MarkovTerm] | None:
        return self.cov.markov and read_by(self.cov.markov, sparse.diags_array(self.sd, format="csr"))

    @property
    def replicates(self) -> Array | None:
        return self.cov.replicates

    def covering(self, cells: Array) -> tuple[BaseCovariance, Array] | None:
        """Cells without variance are left out too."""
        found = self.cov.covering(cells[self.sd[cells] > 0])
        return found and (Scaled(found[0], self.sd[found[1]]), found[1])

    @cached_property
    def _support(self) -> tuple[BaseCovariance, Operator] | None:
        """A cheaper covariance on the cells that have any variance, and the operator that puts them in their places."""
        found = None if self.sd.all() else self.cov.covering(np.flatnonzero(self.sd))
        return found and (found[0], Transposed(picking(found[1], self.domain.size).scaled(self.sd[found[1]])))

    def make_product(self) -> Operator:
        cov, scaling = self._support or (self.cov, Diagonal(self.sd))
        return Product(scaling, Product(cov.product, Transposed(scaling)))

    def make_root(self) -> Root:
        return (
            PlacedRoot(self._support[0].root, self._support[1]) if self._support else ScaledRoot(self.cov.root, self.sd)
        )

    def make_fixed_noise_root(self, like: Root | None) -> Root:
        return ScaledRoot(fixed_noise_roots([self.cov], like)[0], self.sd)

    def torus_root(self, periods: tuple[int, ...] | None = None) -> Root | None:
        return (root := self.cov.torus_root(periods)) and ScaledRoot(root, self.sd)

    @cached_property
    def inverse_cholesky(self) -> tuple[Operator, Operator]:
        (factor, inverse), sd = self.cov.inverse_cholesky, np.maximum(self.sd, 1e-4 * (self.sd.max() or 1.0))
        return Product(factor, Diagonal(1 / sd)), Product(Diagonal(sd), inverse)

    def metric_positions(self) -> Array:
        return self.cov.metric_positions()

    def blocks(self, index: Array) -> Array:
        return self.cov.blocks(index) * self.sd[index][:, :, None] * self.sd[index][:, None, :]

    def add_blocks(self, index: Array, weights: Array, out: Array) -> None:
        self.cov.add_blocks(index, weights * self.sd[index], out)

    def diagonal(self) -> Array:
        return self.sd**2 * self.cov.diagonal()

    def make_dense(self) -> Array:
        return self.sd[:, None] * self.cov.dense() * self.sd

    def __repr__(self) -> str:
        return f"Scaled({self.cov}, {self.sd if is_symbolic(self.sd) else f'sd up to {self.sd.max():g}'})"
