"""Separable covariances."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np

from ..backend import Array, backend_of, slices
from ..domains.base import Domain, joint_positions
from ..domains.cells import Cells
from ..domains.product import join_domains
from ..domains.some_cells import SomeCells
from ..domains.targets import Targets
from ..operators.base import Operator
from .base import DENSE_PRODUCT_SIZE, DENSE_ROOT_SIZE, BaseCovariance, Subset, Widened, fixed_noise_roots
from .markov import Markov, MarkovTerm, identity, read_by
from .products.tiled import Tiled
from .roots import KroneckerRoot, Root

#: A product of widened factors may have this many cells for each cell and target that it holds.
_SPARE = 16
#: A precision with more entries in a row is not sparse.
_MOST_NEIGHBOURS = 256


class KroneckerOperator(Operator):
    """The Kronecker product of square operators."""

    portable = True

    def __init__(self, factors: Sequence[Operator]) -> None:
        self.factors = factors
        self.sizes = [factor.shape[0] for factor in factors]
        size = math.prod(self.sizes)
        self.shape = (size, size)
        self.cost = sum((factor.cost / factor.shape[0] + 20) * size for factor in factors)
        self.prefers_wide_blocks = any(factor.prefers_wide_blocks for factor in factors)
        self.inexact = any(factor.inexact for factor in factors)

    def _sweep(self, block: Array, adjoint: bool) -> Array:
        values, backend = block, backend_of(block)
        for axis, (factor, size) in enumerate(zip(self.factors, self.sizes)):
            product = factor.adjoint if adjoint else factor.apply
            slabs = values.reshape(math.prod(self.sizes[:axis]), size, -1)
            if factor.takes_batches and slabs.shape[2] >= 8:
                values = product(slabs)
                continue
            # Large slabs stay in the cache if only as many go together as fill the vector registers.
            few = len(slabs) <= 64 and size * slabs.shape[2] >= 4096
            step = max(1, 32 // slabs.shape[2]) if few else len(slabs)
            values = backend.zeros(slabs.shape, block) if values is block else slabs  # fresh memory is slow
            for part in slices(len(slabs), step):
                columns = product(slabs[part].swapaxes(0, 1).reshape(size, -1))
                values[part] = columns.reshape(size, -1, slabs.shape[2]).swapaxes(0, 1)
        return backend.contiguous(values.reshape(block.shape))

    def apply(self, block: Array) -> Array:
        return self._sweep(block, False)

    def adjoint(self, block: Array) -> Array:
        return self._sweep(block, True)


class _Combinations(BaseCovariance):
    """The entrywise product of covariances on the same cells. Its own products take all n²/2 entries, in linear memory."""

    def __init__(self, covs: Sequence[BaseCovariance]) -> None:
        super().__init__(covs[0].domain)
        self.covs = covs
        if not all(cov.has_entries for cov in covs):
            raise ValueError(
                "The sites are new in several factors at once, which needs the entries of each. Ask for fewer."
            )

    def blocks(self, index: Array) -> Array:
        return math.prod((cov.blocks(index) for cov in self.covs), start=np.ones(()))

    def _between(self, rows: Array, columns: Array, dtype: Any = np.float64) -> Array:
        return self.blocks(np.append(rows, columns)[None])[0, : len(rows), len(rows) :].astype(dtype)

    def make_product(self) -> Operator:
        size = self.domain.size
        return super().make_product() if size <= 2 * DENSE_ROOT_SIZE else Tiled(self._between, np.arange(size))

    def metric_positions(self) -> Array:
        return np.hstack([cov.metric_positions() for cov in self.covs])


class Kronecker(BaseCovariance):
    """The separable covariance Q₁ ⊗ Q₂ ⊗ …, as in time × space.

    A field's shape is the factors' shapes joined. Products and draws work factor by factor.

    Parameters
    ----------
    *factors
        The covariances, each on a domain of its own, in the order of the field's dimensions.

    Examples
    --------
    >>> time = pk.Matern(pk.Grid({"time": [0.0, 1.0]}), nu=0.5, ls=1.0)
    >>> space = pk.Matern(pk.Grid({"x": [0.0, 2.0]}), nu=0.5, ls=1.0)
    >>> pk.Kronecker(time, space).dense()[0].round(3)  # exp(−Δtime − Δx)
    array([1.   , 0.135, 0.368, 0.05 ])
    """

    def __init__(self, *factors: BaseCovariance) -> None:
        if not factors or not all(isinstance(factor, BaseCovariance) for factor in factors):
            raise TypeError("Kronecker takes covariances, such as Matern or Covariance, as separate arguments.")
        for factor in factors:
            factor.require_gaussian("Kronecker")
        super().__init__(join_domains([factor.domain for factor in factors]))
        self.factors = factors
        self.has_entries = all(factor.has_entries for factor in factors)

    def settings(self) -> dict[str, Any]:
        return {f"factor{number}": factor for number, factor in enumerate(self.factors)}

    def rebuilt(self, settings: dict[str, Any]) -> "Kronecker":
        return self._with_factors(tuple(settings.values()))

    def _with_factors(self, factors: tuple[BaseCovariance, ...], domain: Domain | None = None) -> "Kronecker":
        twin = Kronecker.__new__(Kronecker)  # on the same domain, which is dear to build for every draw
        BaseCovariance.__init__(twin, domain or self.domain)
        twin.factors, twin.has_entries = factors, self.has_entries
        return twin

    @cached_property
    def terms(self) -> list[tuple[Any, BaseCovariance]]:
        # A factor's scale is the whole product's scale.
        parts = [factor.terms[0] if len(factor.terms) == 1 else (1.0, factor) for factor in self.factors]
        if all(term is factor for (_, term), factor in zip(parts, self.factors)):
            return [(1.0, self)]
        return [(math.prod(weight for weight, _ in parts), self._with_factors(tuple(term for _, term in parts)))]

    def widened(self, targets: Targets, sd: Array) -> Widened:
        parts = [factor.widened(targets, sd) for factor in self.factors]
        sizes = [each.cov.domain.size for each in parts]
        own = [index.ravel() for index in np.meshgrid(*(each.own for each in parts), indexing="ij")]
        count = self.domain.size + targets.size
        if math.prod(sizes) > _SPARE * count:  # the targets are scattered in several factors at once
            wide = _Combinations([Subset(each.cov, np.append(index, each.targets)) for each, index in zip(parts, own)])
            return Widened(wide, *np.split(np.arange(count), [self.domain.size]))
        joined = self._with_factors(tuple(each.cov for each in parts), Cells(tuple(sizes)))
        return Widened(
            joined, np.ravel_multi_index(own, sizes), np.ravel_multi_index([each.targets for each in parts], sizes)
        )

    @cached_property
    def approximate_inverse(self) -> Operator:
        return KroneckerOperator([factor.approximate_inverse for factor in self.factors])

    def _markov_factors(self) -> list[list[MarkovTerm] | None]:
        """Only the largest factor with a null space keeps it. The others go by their eigenvectors."""
        found: dict[int, list[MarkovTerm] | None] = {}
        constrained = False
        for number, factor in sorted(enumerate(self.factors), key=lambda pair: -pair[1].domain.size):
            terms = factor.markov and read_by(factor.markov, identity(factor.domain.size))
            if terms is None:
                return [None]
            if any(len(term.form.pins) for term in terms):
                if constrained:
                    small = factor.domain.size <= DENSE_PRODUCT_SIZE
                    terms = [MarkovTerm(Markov.of_matrix(factor.dense()))] if small else None
                constrained = True
            found[number] = terms
        return [found[number] for number in range(len(self.factors))]

    @cached_property
    def markov(self) -> list[MarkovTerm] | None:
        found = []
        for terms in product(*(each or [] for each in self._markov_factors())):
            forms = [term.form for term in terms]
            if (
                math.prod(max(form.precision.nnz, form.reading.nnz) for form in forms)
                > _MOST_NEIGHBOURS * self.domain.size
            ):
                return None
            found.append(MarkovTerm(reduce(Markov.kronecker, forms), math.prod(term.weight for term in terms)))
        return found or None

    def diagonal(self) -> Array:
        return reduce(np.kron, [factor.diagonal() for factor in self.factors])

    def laplacian_preconditioner(self, inverse: bool = False) -> Operator:
        # A short factor, such as a time axis, is whitened exactly.
        return KroneckerOperator(
            [
                each.inverse_cholesky[inverse] if each.domain.size <= 31 else each.laplacian_preconditioner(inverse)
                for each in self.factors
            ]
        )

    def make_product(self) -> Operator:
        return KroneckerOperator([factor.product for factor in self.factors])

    def make_root(self) -> Root:
        return KroneckerRoot([factor.root for factor in self.factors])

    def make_fixed_noise_root(self, like: Root | None) -> Root:
        return KroneckerRoot(fixed_noise_roots(self.factors, like))

    @cached_property
    def inverse_cholesky(self) -> tuple[Operator, Operator]:
        factors, inverses = zip(*[factor.inverse_cholesky for factor in self.factors])
        return KroneckerOperator(factors), KroneckerOperator(inverses)

    def make_dense(self) -> Array:
        return reduce(np.kron, [factor.dense() for factor in self.factors])

    def metric_positions(self) -> Array:
        parts = [factor.metric_positions() for factor in self.factors]
        apart = 3 * max(np.ptp(each, axis=0).max() for each in parts) or 1.0  # replicates are no neighbours
        replicates = [factor.replicates for factor in self.factors]
        return joint_positions(
            [own if index is None else apart * index[:, None] for own, index in zip(parts, replicates)]
        )

    def blocks(self, index: Array) -> Array:
        cells = np.unravel_index(index.ravel(), [factor.domain.size for factor in self.factors])
        parts = (factor.blocks(cell.reshape(index.shape)) for factor, cell in zip(self.factors, cells))
        return math.prod(parts, start=np.ones(()))

    def add_blocks(self, index: Array, weights: Array, out: Array) -> None:
        cells = np.unravel_index(index.ravel(), [factor.domain.size for factor in self.factors])
        total = np.zeros(out.shape)
        self.factors[-1].add_blocks(cells[-1].reshape(index.shape), weights, total)
        for factor, cell in zip(self.factors[:-1], cells):
            own = cell.reshape(index.shape)
            total *= factor.lower_blocks(own[:, :1] if (own == own[:, :1]).all() else own)
        out += total

    @cached_property
    def replicates(self) -> Array | None:
        found = [factor.replicates for factor in self.factors]
        if all(each is None for each in found):
            return None
        labels = [np.zeros(factor.domain.size, int) if own is None else own for factor, own in zip(self.factors, found)]
        return np.ravel_multi_index(np.ix_(*labels), [each.max() + 1 for each in labels]).ravel()

    def covering(self, cells: Array) -> tuple[BaseCovariance, Array] | None:
        sizes = [factor.domain.size for factor in self.factors]
        used = [np.flatnonzero(np.bincount(index)) for index in np.unravel_index(cells, sizes)]
        found = [factor.covering(own) for factor, own in zip(self.factors, used)]
        if not any(found):
            return None
        factors, kept = zip(
            *(own or (factor, np.arange(size)) for own, factor, size in zip(found, self.factors, sizes))
        )
        cells = np.ravel_multi_index(np.ix_(*kept), sizes).ravel()
        return self._with_factors(factors, SomeCells.of(self.domain, cells)), cells

    def __repr__(self) -> str:
        return f"Kronecker({', '.join(map(repr, self.factors))})"
