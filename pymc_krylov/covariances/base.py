"""The covariance interface, and the two ways in which it makes new ones: weighted sums, and subsets of the cells."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial, reduce
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, ConvergenceError, Generators, Seed, backend_of, require_memory, slices, unit_columns
from ..backend.progress import watched
from ..domains.base import Domain
from ..domains.cells import Cells
from ..domains.targets import Targets
from ..inputs import is_symbolic, positive_number
from ..krylov.vecchia import Neighbours, VecchiaFactor, find_neighbours
from ..operators.allowance import allowing
from ..operators.base import (
    CholeskyInverse,
    Dense,
    Diagonal,
    Operator,
    Product,
    Selection,
    Summed,
    Symmetric,
    Transposed,
)
from ..operators.sparse import picking
from .draws import Draws, checked_count, fill_draws
from .markov import Markov, MarkovTerm, read_by
from .parameters import Parametrised
from .products.toeplitz import SkewToeplitz, Toeplitz, add_lagged_blocks, toeplitz_blocks
from .roots import ROUNDING, DenseRoot, LanczosRoot, PaddedRoot, PlacedRoot, Root, SumRoot, dense_root

#: Up to this many cells a dense product beats the others.
DENSE_PRODUCT_SIZE = 400
#: Up to this many cells the root may be a dense factor.
DENSE_ROOT_SIZE = 2048
#: The cost for each cell from which a product is dear, as it is on sites in three dimensions.
DEAR_PRODUCT = 2e4
_NEIGHBOURS = 30


def check_prior_error(errors: Array, tol: float) -> None:
    if errors.size and errors.max() > tol:
        raise ConvergenceError(
            f"The iterative prior draws have an estimated error of up to {errors.max():.2g} sd, above tol={tol:g}. "
            "The covariance is nearly singular: use a rougher kernel, a shorter ls or fewer cells, or raise tol."
        )


def _within(wanted: float, product: Callable[[Array], Array], block: Array) -> Array:
    with allowing(lambda: wanted):
        return product(block)


class Widened(NamedTuple):
    """A covariance, and the flat places in its domain of another one's cells and of some targets."""

    cov: "BaseCovariance"
    own: Array
    targets: Array

    @property
    def places(self) -> Array:
        return np.concatenate([self.own, self.targets])

    def in_order(self) -> "Widened":
        """On just the own cells and then the targets."""
        own, targets = np.split(np.arange(len(self.places)), [len(self.own)])
        return Widened(Subset(self.cov, self.places), own, targets)


class BaseCovariance(Parametrised, Symmetric):
    """A prior covariance Q on a domain.

    ``cov @ x`` takes x of shape (n,) or (n, b), and SciPy's `aslinearoperator` accepts `cov`.
    ``eta**2 * cov`` scales it and ``cov1 + cov2`` adds two.

    A subclass gives its entries by `blocks`, or its products by `make_product`, or both. All else has a default,
    which it overrides where it knows better.

    Attributes
    ----------
    has_entries
        Whether `blocks` is there. Preconditioners need it.
    factors
        Those of which it is the Kronecker product, if it is one.
    """

    portable = True
    dtype = np.dtype(np.float64)
    __array_ufunc__ = None  # makes NumPy scalars defer to __rmul__
    has_entries = True
    factors: Sequence["BaseCovariance"] = ()
    _fixed_noise: tuple[Root | None, Root] | None = None

    def __init__(self, domain: Domain) -> None:
        if not isinstance(domain, Domain):
            raise TypeError(f"domain must be a Grid, Points or a Graph, not {type(domain).__name__}.")
        self.domain = domain
        self.shape = (domain.size, domain.size)

    @property
    def terms(self) -> list[tuple[Any, "BaseCovariance"]]:
        """The (weight, covariance) pairs whose sum this is."""
        return [(1.0, self)]

    @property
    def parts(self) -> dict[Any, tuple[slice, "BaseCovariance"]]:
        """The independent stretches of its cells, by name."""
        return {None: (slice(0, self.domain.size), self)}

    def make_product(self) -> Operator:
        """The operator that multiplies by Q."""
        require_memory(8.0 * self.domain.size**2, f"The matrix of {type(self).__name__}", "Give it a make_product.")
        return Dense(self.dense())

    def blocks(self, index: Array) -> Array:
        """The submatrices (k, p, p) on the k sets of cells `index` (k, p)."""
        raise NotImplementedError

    def add_blocks(self, index: Array, weights: Array, out: Array) -> None:
        """Add the `blocks` to `out`, with rows and columns scaled by `weights` (k, p). Lower triangles will do."""
        out += self.blocks(index) * weights[:, :, None] * weights[:, None, :]

    def widened(self, targets: Targets, sd: Array) -> Widened:
        """The same covariance on cells that hold the `targets` too. `sd` is that of a `Scaled` there, or NaN if not given."""
        cells = targets.cells(self.domain)
        if (cells < 0).any():
            raise ValueError(
                f"{targets.describe(self.domain, cells < 0)} are not cells of {self}, which is known only on those. Add them to "
                "its domain, without data; or interpolate a grid by its observe."
            )
        return Widened(self, np.arange(self.domain.size), cells)

    def covering(self, cells: Array) -> tuple["BaseCovariance", Array] | None:
        """A cheaper covariance that is this one on some of its cells, among them the sorted `cells`; and those cells."""
        return None

    @cached_property
    def markov(self) -> list[MarkovTerm] | None:
        """The terms with a sparse precision that it is the sum of, if it is. A small matrix counts as sparse."""
        return [MarkovTerm(Markov.of_matrix(self.dense()))] if self.domain.size <= DENSE_PRODUCT_SIZE else None

    @property
    def replicates(self) -> Array | None:
        """A number for each cell, if there are cells with different ones, which are then independent."""
        return None

    def torus_root(self, periods: tuple[int, ...] | None = None) -> Root | None:
        """A circulant root, on these `periods` or on ample ones, if there is one."""
        return None

    def laplacian_preconditioner(self, inverse: bool = False) -> Operator:
        """The paper's G, a power of the Laplacian, or its inverse."""
        raise ValueError('The Laplacian preconditioner needs one Matern with finite nu on an even grid; use "vecchia".')

    @cached_property
    def dense_factor(self) -> Array:
        """A square matrix E with EEᵀ = Q."""
        return dense_root(self.dense())

    def make_root(self) -> Root:
        if self.domain.size <= DENSE_ROOT_SIZE:
            return DenseRoot(self.dense_factor)
        if not self.has_entries:
            return LanczosRoot(self.apply, *self.inverse_cholesky)
        return self._lanczos_root(self.inverse_cholesky)

    def _lanczos_root(self, inverse_cholesky: tuple[Operator, Operator]) -> Root:
        # Repeated sites make Q singular, and Lanczos slow, unless the variance is raised by its own rounding.
        product = Summed([(1.0, self.product), (1.0, Diagonal(ROUNDING * self.diagonal()))]).apply
        if not self.inexact:
            return LanczosRoot(product, *inverse_cholesky)
        # Whitening magnifies the product's error by the inverse of the variance that neighbours leave to a cell.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.domain.size, 1))
        wanted = 2e-4 / (self.variance * math.sqrt(len(signs)) * np.median(inverse_cholesky[0].adjoint(signs) ** 2))
        return LanczosRoot(partial(_within, wanted, product), *inverse_cholesky)

    def fixed_noise_root(self, like: Root | None = None) -> Root:
        """A root that takes the same noise as `like`, which is that of other parameters, and moves smoothly with them."""
        if self._fixed_noise is None or self._fixed_noise[0] is not like:
            self._fixed_noise = like, self.make_fixed_noise_root(like)
        return self._fixed_noise[1]

    def make_fixed_noise_root(self, like: Root | None) -> Root:
        if not self.has_entries:
            return self.root
        size, periods = self.domain.size, like.periods if like else None
        if (periods or (like is None and size > DENSE_PRODUCT_SIZE)) and (root := self.torus_root(periods)):
            return root
        if size <= DENSE_ROOT_SIZE // 2:
            matrix = self.dense()
            lower, failed = backend_of(matrix).cholesky(matrix + np.diag(ROUNDING * np.diag(matrix)))
            root = DenseRoot(dense_root(matrix) if failed else lower)
        else:
            neighbours = (like and like.neighbours) or self._neighbours()
            root = self._lanczos_root(self._vecchia(neighbours))
            root.neighbours = neighbours
        return PaddedRoot(root, like.size) if like and periods else root

    @cached_property
    def heavy_tailed(self) -> str | None:
        """The name of a prior in it that is Gaussian only given hidden local scales, if there is one."""
        parts = [each for each in self.settings().values() if isinstance(each, BaseCovariance)]
        return next(filter(None, (each.heavy_tailed for each in parts)), None)

    def require_gaussian(self, what: str) -> None:
        if self.heavy_tailed:
            raise ValueError(
                f"{what} needs a Gaussian prior, and {self.heavy_tailed} is none. Give it as cov to a field with Gaussian "
                "data, without bounds or a method, and call pk.sample()."
            )

    def require_numbers(self) -> None:
        if self.parameters:
            raise TypeError(
                f"cov depends on PyTensor variables ({', '.join(map(str, self.parameters.values()))}), so it can only be "
                "used inside a model. Build it from numbers, or call linear_problem(name, point=...)."
            )

    @cached_property
    def product(self) -> Operator:
        self.require_numbers()
        if self.has_entries and self.domain.size <= DENSE_PRODUCT_SIZE:
            return Dense(self._small_matrix)
        return self.make_product()

    @cached_property
    def root(self) -> Root:
        """The map from white noise to draws. It depends on the covariance alone."""
        self.require_numbers()
        return self.make_root()

    @property
    def neighbour_count(self) -> int:
        """For the root's Vecchia factor. On scattered sites a better one pays, unless they are many and products cheap."""
        size = self.domain.size
        better = size > 10_000 and self.prefers_wide_blocks and (size <= 60_000 or self.cost > DEAR_PRODUCT * size)
        return 2 * _NEIGHBOURS if better else _NEIGHBOURS

    def lower_blocks(self, index: Array) -> Array:
        """As `blocks`, but right only in their lower triangles, which is quicker."""
        self.add_blocks(index, np.ones(index.shape), out := np.zeros((*index.shape, index.shape[1])))
        return out

    @cached_property
    def inverse_cholesky(self) -> tuple[Operator, Operator]:
        """G and G⁻¹, with GᵀG ≈ Q⁻¹."""
        if not self.has_entries:
            scale = np.full(self.domain.size, np.sqrt(self.variance) if self.variance > 0 else 1.0)
            return Diagonal(1 / scale), Diagonal(scale)
        return self._vecchia(self._neighbours())

    @cached_property
    def approximate_inverse(self) -> Operator:
        """Near Q⁻¹; and exactly that, but for a little jitter, if Q is small."""
        if self.domain.size <= 2 * DENSE_ROOT_SIZE:
            matrix = self.dense()
            matrix[np.diag_indices(len(matrix))] *= 1 + 10 * ROUNDING
            return CholeskyInverse(matrix)
        factor = self.inverse_cholesky[0]
        return Product(Transposed(factor), factor)

    def _neighbours(self) -> Neighbours:
        return find_neighbours(self.metric_positions(), self.neighbour_count, self.domain.shape)

    def _vecchia(self, neighbours: Neighbours) -> tuple[Operator, Operator]:
        vecchia = VecchiaFactor(neighbours, self.lower_blocks, ROUNDING)
        return vecchia.factor, vecchia.inverse

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.product.cost

    @property
    def prefers_wide_blocks(self) -> bool:  # type: ignore[override]
        return self.product.prefers_wide_blocks

    @property
    def inexact(self) -> bool:  # type: ignore[override]
        return self.product.inexact

    @cached_property
    def variance(self) -> float:
        """The mean variance of a cell; an estimate if the entries are unknown."""
        if self.has_entries:
            return float(self.diagonal().mean())
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.domain.size, 8))
        return float((signs * self.apply(signs)).mean())

    def metric_positions(self) -> Array:
        """Positions (n, dim) in which near cells are the strongly correlated ones."""
        return self.domain.positions()

    def diagonal(self) -> Array:
        """The variances; n products if the entries are unknown.

        Returns
        -------
        numpy.ndarray
            One variance for each cell, of shape (n,).

        Examples
        --------
        >>> cov = 2.0**2 * pk.Matern(pk.Grid({"x": [0.0, 1.0]}), nu=0.5, ls=1.0)
        >>> cov.diagonal().round(3)
        array([4., 4.])
        """
        if not self.has_entries:
            size = self.domain.size
            panels = (self.apply(unit_columns(size, p))[p] for p in slices(size, 32))
            return np.concatenate([np.diag(panel).copy() for panel in panels])
        return self.blocks(np.arange(self.domain.size)[:, None]).ravel()

    def dense(self) -> Array:
        """The n × n matrix.

        Returns
        -------
        numpy.ndarray
            Q, with the cells in C order.

        Examples
        --------
        >>> cov = 2.0**2 * pk.Matern(pk.Grid({"x": [0.0, 1.0]}), nu=0.5, ls=1.0)
        >>> cov.dense().round(3)
        array([[4.   , 1.472],
               [1.472, 4.   ]])
        """
        if self.domain.size <= DENSE_PRODUCT_SIZE:
            return self._small_matrix.copy()
        # The entries are made from about three arrays of their own size.
        require_memory(24.0 * self.domain.size**2, f"The matrix of {self.domain.size} cells", "Use products: cov @ x.")
        return self.make_dense()

    @cached_property
    def _small_matrix(self) -> Array:
        return self.make_dense()

    def make_dense(self) -> Array:
        if not self.has_entries:
            return self.apply(np.eye(self.domain.size))
        return self.blocks(np.arange(self.domain.size)[None])[0]

    def apply(self, block: Array) -> Array:
        return self.product.apply(block)

    def __matmul__(self, x: Any) -> Array:
        return self.domain.multiply(self.apply, x)

    matvec = rmatvec = matmat = rmatmat = __matmul__

    @watched("Drawing from the prior")
    def sample(self, draws: int, *, rng: Seed = None, tol: float = 0.01) -> Array:
        """Independent draws from N(0, Q), of shape ``(draws, *domain.shape)``.

        They are exact or, where the root is iterative, within an estimated `tol` sd; a larger error raises.

        Parameters
        ----------
        draws
            The number of draws.
        rng
            A seed or a `numpy.random.Generator`.
        tol
            The error allowed to an iterative root, in sds.

        Returns
        -------
        numpy.ndarray
            The draws.

        Examples
        --------
        >>> cov = 2.0**2 * pk.Matern(pk.Grid({"x": [0.0, 1.0]}), nu=0.5, ls=1.0)
        >>> cov.sample(5000, rng=0).std(axis=0).round(1)
        array([2., 2.])
        """
        draws, tol, root = checked_count(draws, self.domain.size), positive_number(tol, "tol"), self.root

        def draw(generators: Generators) -> Draws:
            rows, errors = root.draw(generators, tol)
            return Draws(rows, {"prior_error": errors})

        result = fill_draws(
            draw,
            draws,
            self.domain.size,
            rng,
            128
            if root.iterative and self.prefers_wide_blocks
            else 16
            if root.iterative
            else min(16, 2**22 // self.domain.size),
        )
        check_prior_error(result.stats.get("prior_error", np.zeros(0)), tol)
        return result.values.reshape(draws, *self.domain.shape)

    def __mul__(self, weight: Any) -> "BaseCovariance":
        if isinstance(weight, BaseCovariance):
            raise TypeError("Covariances cannot be multiplied; use Kronecker for a separable one.")
        if not is_symbolic(weight):
            weight = positive_number(weight, "The factor of a covariance")
        elif weight.ndim:
            raise ValueError(f"The factor of a covariance must be a scalar, but {weight} is not.")
        return Sum([(weight * own, term) for own, term in self.terms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "BaseCovariance":
        return self * (1 / divisor)

    def __add__(self, other: "BaseCovariance") -> "BaseCovariance":
        if not isinstance(other, BaseCovariance):
            return NotImplemented
        if not self.domain.same_as(other.domain):
            raise ValueError(f"Covariances on {self.domain} and {other.domain} cannot be added; use one domain.")
        return Sum(self.terms + other.terms)


def fixed_noise_roots(covs: Iterable[BaseCovariance], like: Root | None) -> list[Root]:
    """Those of the parts of a covariance whose steady root was `like`."""
    return [cov.fixed_noise_root(like.roots[number] if like else None) for number, cov in enumerate(covs)]


class Sum(BaseCovariance):
    """Σ weight · covariance."""

    def __init__(self, terms: list[tuple[Any, BaseCovariance]]) -> None:
        super().__init__(terms[0][1].domain)
        self._terms = terms
        self.has_entries = all(term.has_entries for _, term in terms)

    @property
    def terms(self) -> list[tuple[Any, BaseCovariance]]:
        return self._terms

    def settings(self) -> dict[str, Any]:
        weights = {f"weight{number}": weight for number, (weight, _) in enumerate(self.terms)}
        return weights | {f"term{number}": term for number, (_, term) in enumerate(self.terms)}

    def rebuilt(self, settings: dict[str, Any]) -> "Sum":
        numbers, name = range(len(self.terms)), "The factor of a covariance"
        return Sum([(positive_number(settings[f"weight{i}"], name), settings[f"term{i}"]) for i in numbers])

    def widened(self, targets: Targets, sd: Array) -> Widened:
        parts = [term.widened(targets, sd) for _, term in self.terms]
        if any(
            each.cov.shape != parts[0].cov.shape or not np.array_equal(each.places, parts[0].places) for each in parts
        ):
            parts = [each.in_order() for each in parts]
        return parts[0]._replace(cov=Sum([(weight, each.cov) for (weight, _), each in zip(self.terms, parts)]))

    def covering(self, cells: Array) -> tuple[BaseCovariance, Array] | None:
        parts = [term.covering(cells) for _, term in self.terms]
        first = parts[0]
        if first is None or any(each is None or not np.array_equal(each[1], first[1]) for each in parts):
            return None
        pairs = zip(self.terms, filter(None, parts))
        return Sum([(weight * own, term) for (weight, _), (cov, _) in pairs for own, term in cov.terms]), first[1]

    @cached_property
    def approximate_inverse(self) -> Operator:
        if len(self.terms) > 1:
            return super().approximate_inverse
        return self._scaled(self.terms[0][1].approximate_inverse, -1.0)

    @property
    def replicates(self) -> Array | None:
        """Those of the term that has fewest, if the others' lie within them."""
        found = [own for _, term in self.terms if (own := term.replicates) is not None]
        if len(found) < len(self.terms):
            return None
        fewest, *others = sorted(found, key=lambda each: each.max())
        nested = all(len(np.unique(each * len(each) + fewest)) == len(np.unique(each)) for each in others)
        return fewest if nested else None

    @cached_property
    def dense_factor(self) -> Array:
        (weight, term), *others = self.terms
        return super().dense_factor if others else math.sqrt(weight) * term.dense_factor

    @cached_property
    def markov(self) -> list[MarkovTerm] | None:
        found = []
        for weight, term in self.terms:
            if term.markov is None:
                return None
            found += [MarkovTerm(form, weight * own, start) for form, own, start in term.markov]
        return found

    def make_product(self) -> Operator:
        products = [(weight, term.product) for weight, term in self.terms]
        if all(product.table is not None for _, product in products):
            return Toeplitz(np.sum([weight * product.table for weight, product in products], axis=0))
        if all(product.signed is not None for _, product in products):
            return SkewToeplitz(np.sum([weight * product.signed for weight, product in products], axis=0))
        return Summed(products)

    def make_root(self) -> Root:
        return SumRoot([weight for weight, _ in self.terms], [term.root for _, term in self.terms])

    def make_fixed_noise_root(self, like: Root | None) -> Root:
        return SumRoot([weight for weight, _ in self.terms], fixed_noise_roots([term for _, term in self.terms], like))

    @property
    def parts(self) -> dict[Any, tuple[slice, BaseCovariance]]:
        # A cache that held `self` would keep a chain's past matrices until the next garbage collection.
        return super().parts if len(self.terms) > 1 or None in self.terms[0][1].parts else self._weighted_parts

    @cached_property
    def _weighted_parts(self) -> dict[Any, tuple[slice, BaseCovariance]]:
        weight, term = self.terms[0]
        return {name: (cells, weight * part) for name, (cells, part) in term.parts.items()}

    def diagonal(self) -> Array:
        return sum((weight * term.diagonal() for weight, term in self.terms), np.zeros(()))

    def make_dense(self) -> Array:
        return reduce(iadd, (weight * term.dense() for weight, term in self.terms))

    def _scaled(self, operator: Operator, power: float) -> Operator:
        return operator.scaled(np.full(self.domain.size, self.terms[0][0] ** power))

    @cached_property
    def inverse_cholesky(self) -> tuple[Operator, Operator]:
        if len(self.terms) > 1:
            return super().inverse_cholesky
        factor, inverse = self.terms[0][1].inverse_cholesky
        return self._scaled(factor, -0.5), self._scaled(inverse, 0.5)

    def laplacian_preconditioner(self, inverse: bool = False) -> Operator:
        if len(self.terms) > 1:
            return super().laplacian_preconditioner()
        return self._scaled(self.terms[0][1].laplacian_preconditioner(inverse), inverse - 0.5)

    def metric_positions(self) -> Array:
        # The term that changes fastest from cell to cell decides who the neighbours are.
        choices = [(weight, term.metric_positions()) for weight, term in self.terms]
        return max(choices, key=lambda choice: choice[0] * np.ptp(choice[1], axis=0).max())[1]

    def blocks(self, index: Array) -> Array:
        if "product" in vars(self) and self.product.table is not None:  # one table for all terms
            return toeplitz_blocks(self.product.table, index)
        return sum((weight * term.blocks(index) for weight, term in self.terms), np.zeros(()))

    def add_blocks(self, index: Array, weights: Array, out: Array) -> None:
        if "product" in vars(self) and self.product.signed is not None:
            add_lagged_blocks(self.product.signed, index, weights, out)
            return
        for weight, term in self.terms:
            term.add_blocks(index, weight**0.5 * weights, out)

    def __repr__(self) -> str:
        return " + ".join(f"{weight if is_symbolic(weight) else f'{weight:g}'} * {term}" for weight, term in self.terms)


class Subset(BaseCovariance):
    """Its products and draws are those of `wide`, at the cells `index`."""

    def __init__(self, wide: BaseCovariance, index: Array, domain: Domain | None = None) -> None:
        super().__init__(domain or Cells((len(index),)))
        self.wide = wide
        self.index = index
        self.has_entries = wide.has_entries

    @cached_property
    def _selection(self) -> Operator:
        return Selection(self.index, self.wide.domain.size)

    @cached_property
    def markov(self) -> list[MarkovTerm] | None:
        return self.wide.markov and read_by(self.wide.markov, picking(self.index, self.wide.domain.size).entries)

    def make_product(self) -> Operator:
        return Product(self._selection, Product(self.wide.product, Transposed(self._selection)))

    def make_root(self) -> Root:
        return PlacedRoot(self.wide.root, self._selection)

    def make_fixed_noise_root(self, like: Root | None) -> Root:
        return PlacedRoot(self.wide.fixed_noise_root(like.roots[0] if like else None), self._selection)

    def metric_positions(self) -> Array:
        return self.wide.metric_positions()[self.index]

    def blocks(self, index: Array) -> Array:
        return self.wide.blocks(self.index[index])

    def add_blocks(self, index: Array, weights: Array, out: Array) -> None:
        self.wide.add_blocks(self.index[index], weights, out)

    def __repr__(self) -> str:
        return f"{self.wide}, on {len(self.index)} cells"


def require_covariance(cov: Any, name: str = "cov") -> BaseCovariance:
    if not isinstance(cov, BaseCovariance):
        raise TypeError(
            f"{name} must be a covariance such as Matern(grid, nu, ls), not {type(cov).__name__}. "
            "Wrap a matrix, an operator or a pm.gp.cov kernel in Covariance(domain, source)."
        )
    return cov
