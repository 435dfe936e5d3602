"""The covariance interface, and weighted sums of covariances."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array, is_symbolic, positive_number, whole_number
from .._errors import warn
from .._memory import require_memory
from .._random import Seed, Streams
from .._threads import parallel_map, slices
from ..operators.base import Dense, Diagonal, Operator
from ..solvers.vecchia import VecchiaFactor, find_neighbours
from .domains import Domain
from .roots import ROUNDING, DenseRoot, LanczosRoot, Root, SumRoot, dense_root
from .toeplitz import Toeplitz

#: Up to this many cells a dense product beats the others.
DENSE_PRODUCT_SIZE = 400
#: Up to this many cells the root may be a dense factor.
DENSE_ROOT_SIZE = 2048
_NEIGHBOURS = 30


def warn_of_prior_error(errors: Array, tol: float) -> None:
    if errors.size and errors.max() > tol:
        warn(
            f"The iterative prior draws have an estimated error of up to {errors.max():.2g} sd, above tol={tol:g}. "
            "The covariance is nearly singular: use a rougher kernel, a shorter ls or fewer cells."
        )


class BaseCovariance(Operator):
    """A prior covariance Q on a domain.

    ``cov @ x`` takes x of shape (n,) or (n, b), and SciPy's `aslinearoperator` accepts `cov`.
    ``eta**2 * cov`` scales it and ``cov1 + cov2`` adds two.
    """

    dtype = np.dtype(np.float64)
    __array_ufunc__ = None  # makes NumPy scalars defer to __rmul__
    has_entries = True

    def __init__(self, domain: Domain) -> None:
        if not isinstance(domain, Domain):
            raise TypeError(f"domain must be a Grid or Points, not {type(domain).__name__}.")
        self.domain = domain
        self.shape = (domain.size, domain.size)

    @property
    def parameters(self) -> list[Any]:
        """The positive scalars that are still symbolic."""
        return []

    def bind(self, values: Iterator[float]) -> "BaseCovariance":
        """The covariance with numbers from `values` for its `parameters`."""
        return self

    @property
    def terms(self) -> list[tuple[Any, "BaseCovariance"]]:
        """The (weight, covariance) pairs whose sum this is."""
        return [(1.0, self)]

    @abstractmethod
    def _make_product(self) -> Operator: ...

    @abstractmethod
    def blocks(self, index: Array) -> Array:
        """The submatrices (k, p, p) on the k sets of cells `index` (k, p)."""

    def _make_root(self) -> Root:
        if self.domain.size <= DENSE_ROOT_SIZE:
            return DenseRoot(dense_root(self.dense()))
        if not self.has_entries:
            return LanczosRoot(self.apply, *self.whitener)
        # Repeated sites make Q singular, and Lanczos slow, unless the variance is raised by its own rounding.
        floor = ROUNDING * self.diagonal()
        return LanczosRoot(_WeightedProducts([(1.0, self), (1.0, Diagonal(floor))]).apply, *self.whitener)

    def require_numbers(self) -> None:
        if self.parameters:
            raise TypeError(
                f"cov depends on PyTensor variables ({', '.join(map(str, self.parameters))}), so it can only be "
                "used inside a model. Build it from numbers, or call linear_problem(name, point=...)."
            )

    @cached_property
    def product(self) -> Operator:
        self.require_numbers()
        if self.has_entries and self.domain.size <= DENSE_PRODUCT_SIZE:
            return Dense(self.dense())
        return self._make_product()

    @cached_property
    def root(self) -> Root:
        """The map from white noise to draws. It depends on the covariance alone."""
        self.require_numbers()
        return self._make_root()

    @property
    def neighbour_count(self) -> int:
        """For Vecchia factors. Where a product costs n², a better factor pays for itself."""
        return 2 * _NEIGHBOURS if self.domain.size > 10_000 and self.prefers_wide_blocks else _NEIGHBOURS

    @cached_property
    def whitener(self) -> tuple[Operator, Operator]:
        """G and G⁻¹, with GᵀG ≈ Q⁻¹."""
        if not self.has_entries:
            scale = np.full(self.domain.size, np.sqrt(self.variance) if self.variance > 0 else 1.0)
            return Diagonal(1 / scale), Diagonal(scale)
        neighbours = find_neighbours(self.metric_positions(), self.neighbour_count)
        vecchia = VecchiaFactor(neighbours, self.blocks, ROUNDING)
        return vecchia.factor, vecchia.inverse

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.product.cost

    @property
    def prefers_wide_blocks(self) -> bool:
        return self.product.prefers_wide_blocks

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
        """The variances; n products if the entries are unknown."""
        if not self.has_entries:
            size = self.domain.size
            panels = (self.apply(np.eye(size, p.stop - p.start, -p.start))[p] for p in slices(size, 32))
            return np.concatenate([np.diag(panel).copy() for panel in panels])
        return self.blocks(np.arange(self.domain.size)[:, None]).ravel()

    def dense(self) -> Array:
        """The n × n matrix."""
        if not self.has_entries:
            return self.apply(np.eye(self.domain.size))
        return self.blocks(np.arange(self.domain.size)[None])[0]

    def apply(self, block: Array) -> Array:
        return self.product.apply(block)

    def adjoint(self, block: Array) -> Array:
        return self.apply(block)

    def __matmul__(self, x: Any) -> Array:
        array, n = self.domain.align_columns(x, "x"), self.domain.size
        if array.shape != self.domain.shape and (array.ndim not in (1, 2) or len(array) != n):
            raise ValueError(f"x has shape {array.shape}, but cov needs ({n},), ({n}, b) or {self.domain.shape}.")
        return self.apply(array.reshape(n, -1)).reshape(array.shape)

    matvec = rmatvec = matmat = rmatmat = __matmul__

    def sample(self, draws: int, *, rng: Seed = None, tol: float = 0.01) -> Array:
        """Independent draws from N(0, Q), of shape ``(draws, *domain.shape)``.

        They are exact or, where the root is iterative, within an estimated `tol` sd; a larger error warns.
        """
        draws, tol = whole_number(draws, "draws", minimum=0), positive_number(tol, "tol")
        require_memory(8.0 * draws * self.domain.size, f"{draws} draws", "Ask for fewer at a time.")
        streams, root = Streams.from_seed(rng), self.root
        out, errors = np.empty((draws, self.domain.size)), np.zeros(draws)

        def run(part: slice) -> None:
            out[part], errors[part] = root.draw(streams.generators(range(draws)[part]), tol)

        parallel_map(run, slices(draws, 128 if root.iterative and self.prefers_wide_blocks else 16))
        warn_of_prior_error(errors, tol)
        return out.reshape(draws, *self.domain.shape)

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


def bind_weight(weight: Any, values: Iterator[float]) -> float:
    return positive_number(next(values), "The factor of a covariance") if is_symbolic(weight) else weight


class _WeightedProducts(Operator):
    def __init__(self, terms: Sequence[tuple[float, Operator]]) -> None:
        self.terms = terms
        self.shape, self.cost = terms[0][1].shape, sum(term.cost for _, term in terms)

    @property
    def prefers_wide_blocks(self) -> bool:
        return any(term.prefers_wide_blocks for _, term in self.terms)

    def apply(self, block: Array) -> Array:
        total = self.terms[0][1].apply(block)
        total *= self.terms[0][0]
        for weight, term in self.terms[1:]:
            total += weight * term.apply(block)
        return total

    def adjoint(self, block: Array) -> Array:
        return self.apply(block)


class Sum(BaseCovariance):
    """Σ weight · covariance."""

    def __init__(self, terms: list[tuple[Any, BaseCovariance]]) -> None:
        super().__init__(terms[0][1].domain)
        self._terms = terms
        self.has_entries = all(term.has_entries for _, term in terms)

    @property
    def terms(self) -> list[tuple[Any, BaseCovariance]]:
        return self._terms

    @property
    def parameters(self) -> list[Any]:
        weights = [weight for weight, _ in self.terms if is_symbolic(weight)]
        return weights + [parameter for _, term in self.terms for parameter in term.parameters]

    def bind(self, values: Iterator[float]) -> "Sum":
        weights = [bind_weight(weight, values) for weight, _ in self.terms]
        return Sum([(weight, term.bind(values)) for weight, (_, term) in zip(weights, self.terms)])

    def _make_product(self) -> Operator:
        products = [(weight, term.product) for weight, term in self.terms]
        tables = [weight * product.table for weight, product in products if isinstance(product, Toeplitz)]
        return Toeplitz(np.sum(tables, axis=0)) if len(tables) == len(products) else _WeightedProducts(products)

    def _make_root(self) -> Root:
        return SumRoot([weight for weight, _ in self.terms], [term.root for _, term in self.terms])

    @cached_property
    def whitener(self) -> tuple[Operator, Operator]:
        if len(self.terms) > 1:
            return super().whitener
        (weight, term), size = self.terms[0], self.domain.size
        factor, inverse = term.whitener
        return factor.scaled(np.full(size, weight**-0.5)), inverse.scaled(np.full(size, weight**0.5))

    def metric_positions(self) -> Array:
        # The term that changes fastest from cell to cell decides who the neighbours are.
        choices = [(weight, term.metric_positions()) for weight, term in self.terms]
        return max(choices, key=lambda choice: choice[0] * np.ptp(choice[1], axis=0).max())[1]

    def blocks(self, index: Array) -> Array:
        if isinstance(product := self.__dict__.get("product"), Toeplitz):
            return product.blocks(index)
        return sum((weight * term.blocks(index) for weight, term in self.terms), np.zeros(()))

    def __repr__(self) -> str:
        return " + ".join(f"{weight if is_symbolic(weight) else f'{weight:g}'} * {term}" for weight, term in self.terms)
