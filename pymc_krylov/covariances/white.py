"""Cells without correlation: effects, the noise of areas, and replicates."""

import math
from functools import cached_property, reduce

import numpy as np
from scipy import linalg, sparse

from ..backend import Array
from ..domains.base import Domain
from ..domains.cells import Cells
from ..domains.targets import Targets
from ..operators.base import Diagonal, Operator, Symmetric
from .base import BaseCovariance, Widened
from .given import Given
from .markov import Markov, MarkovTerm, identity
from .roots import OperatorRoot, Root


class _Centring(Symmetric):
    portable = True

    def __init__(self, shape: tuple[int, ...], axes: tuple[int, ...]) -> None:
        self.field = shape
        self.axes = axes
        self.shape = (math.prod(shape), math.prod(shape))
        self.cost = 20.0 * self.shape[0] * (1 + len(axes))

    def apply(self, block: Array) -> Array:
        values = block.reshape(*self.field, -1) * 1
        for axis in self.axes:
            values -= values.mean(axis=axis, keepdims=True)
        return values.reshape(block.shape)


class Independent(BaseCovariance):
    """Unit variance and no correlation. As a factor of a `Kronecker` it means replicates of the other factors.

    Parameters
    ----------
    domain
        The field's cells. At any other site or label, a prediction is a fresh draw.

    Examples
    --------
    >>> years = pk.Independent(pk.Grid({"year": [2020, 2021]}))
    >>> pk.Kronecker(years, pk.Matern(pk.Grid({"x": [0.0, 1.0]}), 0.5, 1.0)).dense()[0].round(3)
    array([1.   , 0.368, 0.   , 0.   ])
    """

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self._centring = _Centring(domain.shape, ())

    @property
    def replicates(self) -> Array | None:
        return None if self._centring.axes else np.arange(self.domain.size)

    def widened(self, targets: Targets, sd: Array) -> Widened:
        places, count = targets.numbered(self.domain)
        return Widened(
            self if count == self.domain.size else Independent(Cells((count,))), np.arange(self.domain.size), places
        )

    @cached_property
    def markov(self) -> list[MarkovTerm] | None:
        return [MarkovTerm(Markov.regular(identity(self.domain.size), 0.0))]

    @cached_property
    def approximate_inverse(self) -> Operator:
        return self._centring

    @cached_property
    def product(self) -> Operator:
        return self._centring

    def make_product(self) -> Operator:
        return self._centring

    def make_root(self) -> Root:
        return OperatorRoot(self._centring, "white noise")

    def make_fixed_noise_root(self, like: Root | None) -> Root:
        return self.root

    @cached_property
    def inverse_cholesky(self) -> tuple[Operator, Operator]:
        unit = Diagonal(np.ones(self.domain.size))
        return unit, unit

    def metric_positions(self) -> Array:
        return np.zeros((self.domain.size, 1))

    def blocks(self, index: Array) -> Array:
        return 1.0 * (index[:, :, None] == index[:, None, :])

    def __repr__(self) -> str:
        return f"Independent({self.domain})"


class ZeroSum(Independent):
    """Less its means along the last `count` axes."""

    def __init__(self, domain: Domain, count: int) -> None:
        super().__init__(domain)
        self._centring = _Centring(domain.shape, tuple(range(len(domain.shape) - count, len(domain.shape))))

    def widened(self, targets: Targets, sd: Array) -> Widened:
        """A new level is a fresh draw, less the mean of the levels that sum to zero."""
        places, count = targets.numbered(self.domain)
        size = self.domain.size
        if count == size:
            return Widened(self, np.arange(size), places)
        if len(self.domain.shape) > 1:
            raise ValueError(
                f"{targets.describe(self.domain, places >= size)} are new levels of a zero sum with several axes."
            )
        matrix = linalg.block_diag(self.dense(), np.eye(count - size) + 1 / size)
        return Widened(Given(Cells((count,)), matrix), np.arange(size), places)

    @cached_property
    def markov(self) -> list[MarkovTerm] | None:
        size = self.domain.size
        if len(self.domain.shape) > 1:
            return super(Independent, self).markov
        constant = sparse.csr_array(np.full((1, size), size**-0.5))
        return [MarkovTerm(Markov(identity(size), identity(size), 0.0, constant, np.zeros(1, int)))]

    def blocks(self, index: Array) -> Array:
        cells = np.reshape(np.unravel_index(index.ravel(), self.domain.shape), (-1, *index.shape))
        factors = [
            (own[:, :, None] == own[:, None, :]) - (axis in self._centring.axes) / size
            for axis, (own, size) in enumerate(zip(cells, self.domain.shape))
        ]
        return reduce(np.multiply, factors)
