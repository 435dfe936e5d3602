"""Priors along one axis in which each value follows from those just before it."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array, OutOfRange, require_memory
from ..domains.axes import Axis, linear_interpolation
from ..domains.base import Domain
from ..domains.cells import Cells
from ..domains.steps import Steps
from ..domains.targets import Targets
from ..inputs import is_symbolic, real_array
from ..operators.base import Product
from ..operators.cholesky import SparseCholesky
from ..operators.sparse import Sparse
from .base import Widened
from .markov import Markov, identity
from .rooted import Projection, Rooted, SparsePrior, constrained_variances

#: The nodes of a walk of order 2 lie at least this share of its length apart.
_CLOSEST = 1e-6


def _only_axis(grid: Any, name: str) -> Axis:
    if not isinstance(grid, Domain) or len(grid.axes) != 1:
        raise TypeError(
            f'{name} takes a Grid with one axis, as in Grid({{"year": years}}), not {grid!r}. Add others by Kronecker.'
        )
    return grid.axes[0]


def _innovations(coefficients: Array, sds: Array) -> sparse.csr_array:
    """The matrix from the values to their standard normal innovations."""
    size, lags = coefficients.shape
    columns = np.arange(size)[:, None] - np.arange(lags, -1, -1)
    values = np.column_stack([-coefficients[:, ::-1], np.ones(size)]) / sds[:, None]
    used = columns >= 0
    return sparse.csr_array((values[used], columns[used], np.append(0, np.cumsum(used.sum(axis=1)))), (size, size))


class Recursion(SparsePrior):
    """s[t] = Σ coefficients[t, j]·s[t − 1 − j] + sds[t]·noise."""

    def __init__(self, domain: Domain, coefficients: Array, sds: Array) -> None:
        super().__init__(domain)
        self.coefficients = coefficients
        self.sds = sds

    @cached_property
    def cholesky(self) -> SparseCholesky:  # type: ignore[override]
        return SparseCholesky.of_recursion(self.coefficients, self.sds)

    @cached_property
    def form(self) -> Markov:  # type: ignore[override]
        innovations = _innovations(self.coefficients, self.sds)
        return Markov.regular(sparse.csr_array(innovations.T @ innovations), self.cholesky.logdet)

    def widened(self, targets: Targets, sd: Array) -> Widened:
        """One series goes on as it ended, by the stride of its labels."""
        domain = self.domain
        if len(domain.shape) > 1 or domain.size <= self.coefficients.shape[1] or (targets.cells(domain) >= 0).all():
            return super().widened(targets, sd)
        steps = Steps(Axis(domain.directions[0], domain.indexes[0]))
        places = steps.of(targets.of(domain)[0]) / steps.own[1]
        wrong = (places < 0) | (places % 1 > 0) | (np.diff(steps.own) != steps.own[1]).any()
        if wrong.any():
            raise ValueError(f"{targets.describe(domain, wrong)} do not go on from the series by even steps.")
        size = int(places.max()) + 1
        require_memory(100.0 * size, f"A forecast of {size} steps", "Check the units of the sites.")
        rows = np.minimum(np.arange(size), domain.size - 1)
        return Widened(
            Recursion(Cells((size,)), self.coefficients[rows], self.sds[rows]), rows[: domain.size], places.astype(int)
        )

    def __repr__(self) -> str:
        return f"an autoregression on {self.domain}"


class _Autoregression(Recursion):
    """Of order 1 and unit variance, at the ascending whole `steps`."""

    def __init__(self, domain: Domain, steps: Array, rho: Any) -> None:
        SparsePrior.__init__(self, domain)
        self.steps = steps
        self.rho = rho
        self.has_entries = True
        if is_symbolic(rho):
            return
        self.rho = real_array(rho, "rho").item()
        if not abs(self.rho) < 1:
            raise OutOfRange(f"rho must lie between −1 and 1, but is {self.rho:g}. For 1, use RandomWalk.")
        correlations = np.append(0.0, self.rho ** np.diff(steps))
        self.coefficients = correlations[:, None]
        self.sds = np.sqrt((1 - correlations) * (1 + correlations))

    def blocks(self, index: Array) -> Array:
        steps = self.steps[index]
        return self.rho ** np.abs(steps[:, :, None] - steps[:, None, :])

    def metric_positions(self) -> Array:
        return self.steps[:, None] * -math.log(max(abs(self.rho), 1e-3))


class AR1(_Autoregression):
    """The stationary autoregression of order 1: unit variance, and the correlation rho^k between values k steps apart.

    Parameters
    ----------
    grid
        A `Grid` with one axis, which may have gaps. On whole numbers a step is 1, so that rho is by the year even if every
        other year is missing. Yearly and monthly dates go by the calendar. On any other axis a step is the shortest spacing.
    rho
        Between −1 and 1. In a model it may be random.

    Examples
    --------
    >>> pk.AR1(pk.Grid({"year": [2020, 2021, 2023]}), 0.5).dense()[0]
    array([1.   , 0.5  , 0.125])
    """

    def __init__(self, grid: Domain, rho: Any) -> None:
        if np.ndim(rho) if not is_symbolic(rho) else rho.ndim:
            raise ValueError("rho must be one number.")
        self._steps = Steps(_only_axis(grid, "AR1"))
        super().__init__(grid, self._steps.own, rho)

    def settings(self) -> dict[str, Any]:
        return {"rho": self.rho}

    def rebuilt(self, settings: dict[str, Any]) -> "AR1":
        twin = AR1.__new__(AR1)
        twin._steps = self._steps
        _Autoregression.__init__(twin, self.domain, self.steps, settings["rho"])
        return twin

    def widened(self, targets: Targets, sd: Array) -> Widened:
        if (targets.cells(self.domain) >= 0).all():
            return SparsePrior.widened(self, targets, sd)
        steps, places = np.unique(
            np.append(self.steps, self._steps.of(targets.of(self.domain)[0])), return_inverse=True
        )
        return Widened(_Autoregression(Cells(steps.shape), steps, self.rho), *np.split(places, [self.domain.size]))

    def __repr__(self) -> str:
        return f"AR1({self.domain}, rho={self.rho})"


def _walk(nodes: Array, order: int) -> tuple[Array, Array]:
    """The recursion of Brownian motion, or of its integral (Lindgren and Rue 2008), from a start of about unit size."""
    gaps = np.diff(nodes)
    if order == 1:
        return np.ones((len(nodes), 1)), np.append(1.0, np.sqrt(gaps))
    ratios = np.append([0.0, 0.0], gaps[1:] / gaps[:-1])
    sds = np.append([1.0, gaps[0]], gaps[1:] * np.sqrt((gaps[1:] + gaps[:-1]) / 2))
    return np.column_stack([1 + ratios, -ratios]), sds


def _walk_variances(nodes: Array, order: int) -> Array:
    """Those of `_walk` on nodes from 0. Takahashi's recursion would lose all digits of a long one."""
    if order == 1:
        return 1 + nodes
    bends = np.concatenate(
        [[1.0], (nodes[2:] - nodes[:-2]) / 2, [0.0]]
    )  # the variance that each node adds to the slope
    return 1 + nodes**2 * np.cumsum(bends) - 2 * nodes * np.cumsum(bends * nodes) + np.cumsum(bends * nodes**2)


class RandomWalk(SparsePrior):
    """A random walk along an axis: a trend in time, or the smooth effect of a covariate.

    Order 1 has independent steps, and order 2 independent changes of slope. It has no constant part and, for order 2, no
    line; give those as coefficients. It is scaled so that the geometric mean of its variances is 1.

    Parameters
    ----------
    grid
        A `Grid` with one axis, even or not. For a covariate, take some 20 to 100 nodes and read them by ``grid.observe``.
    order
        1 or 2.

    Examples
    --------
    >>> walk = pk.RandomWalk(pk.Grid({"year": [2020, 2021, 2022]}))
    >>> walk.diagonal().round(2)
    array([1.36, 0.54, 1.36])
    """

    def __init__(self, grid: Domain, order: int = 1) -> None:
        self._axis = _only_axis(grid, "RandomWalk")
        super().__init__(grid)
        if isinstance(order, bool) or order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {order!r}.")
        if grid.size <= order:
            raise ValueError(f"A walk of order {order} needs at least {order + 1} nodes, but has {grid}.")
        self.order = order = int(order)
        self.nodes = self._axis.offsets / self._axis.offsets[-1]
        if order == 2 and np.diff(self.nodes).min() < _CLOSEST:
            raise ValueError(f"Some nodes of {grid} nearly coincide. Use an even grid, and read it by its observe.")
        null = sparse.csr_array(self._polynomials(self.nodes))
        coefficients, sds = _walk(self.nodes, order)
        unscaled = SparseCholesky.of_recursion(coefficients, sds)
        variances = constrained_variances(unscaled, _walk_variances(self.nodes, order), null)
        self._sd = math.exp(-np.log(variances).mean() / 2)
        self.variances = variances * self._sd**2
        self.cholesky = SparseCholesky.of_recursion(coefficients, self._sd * sds)
        innovations = _innovations(coefficients, self._sd * sds)
        logdet = self.cholesky.logdet - 2 * np.linalg.slogdet((innovations[:order] @ null.T).toarray())[1]
        precision = sparse.csr_array(innovations[order:].T @ innovations[order:])
        self.form = Markov(identity(grid.size), precision, logdet, null, np.array([0, grid.size - 1])[:order])

    def _polynomials(self, nodes: Array) -> Array:
        """The constant and, for order 2, the line, which are orthonormal on its own nodes."""
        centred = self.nodes - self.nodes.mean()
        line = (nodes - self.nodes.mean()) / np.linalg.norm(centred)
        return np.array([np.full(len(nodes), len(centred) ** -0.5), line])[: self.order]

    def _continued(self, places: Array) -> Array:
        """Its nodes, and more at the spacing of each end, until they cover the `places`."""
        first, last = np.diff(self.nodes)[[0, -1]]
        before, after = (
            math.ceil(max(-places.min(), 0) / first - 1e-6),
            math.ceil(max(places.max() - 1, 0) / last - 1e-6),
        )
        require_memory(
            200.0 * (before + after), f"A forecast of {before + after} steps", "Check the units of the sites."
        )
        return np.concatenate([first * np.arange(-before, 0), self.nodes, 1 + last * np.arange(1, after + 1)])

    def widened(self, targets: Targets, sd: Array) -> Widened:
        """The walk goes on beyond its ends, less the constant and the line that it has on its own nodes.

        Between them it is Brownian motion for order 1, and straight for order 2.
        """
        cells = targets.cells(self.domain)
        if (cells >= 0).all() or self._axis.is_labels:
            return super().widened(targets, sd)
        places = self._axis.offsets_of(targets.of(self.domain)[0]) / self._axis.offsets[-1]
        places = np.append(self.nodes, np.where(cells >= 0, self.nodes[cells], places))
        nodes = np.unique(places) if self.order == 1 else self._continued(places)
        coefficients, sds = _walk(nodes, self.order)
        polynomials = self._polynomials(nodes)
        centring = Projection(sparse.csr_array(polynomials), sparse.csr_array(polynomials * np.isin(nodes, self.nodes)))
        reading = linear_interpolation(np.interp(places, nodes, np.arange(len(nodes))), len(nodes))
        root = Product(Sparse(reading), Product(centring, SparseCholesky.of_recursion(coefficients, self._sd * sds)))
        return Widened(Rooted(Cells(places.shape), root), *np.split(np.arange(len(places)), [self.domain.size]))

    def __repr__(self) -> str:
        return f"RandomWalk({self.domain}, order={self.order})"
