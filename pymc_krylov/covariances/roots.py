"""Square roots E of a covariance, EEᵀ = Q: the maps from white noise to prior draws."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import numpy as np
from scipy import linalg

from ..backend import Array, Generators, Stored, backend_of, limit_threads, normal_rows, side_by_side, slices, to_device
from ..krylov.cg import BlockMap
from ..krylov.lanczos import lanczos_root
from ..krylov.vecchia import Neighbours
from ..operators.base import Operator
from .definite import IndefiniteError, matrix_scales, negative_share

_NOISE_AT_ONCE, _NOISE_ON_A_DEVICE = 2**19, 2**24
_MAX_STEPS = 300
#: The entries of Lanczos bases that all threads together may hold.
_BASIS_ENTRIES = 3 * 10**8
#: A root may be off by this share of the variance, which is what rounding in a large FFT or sum comes to.
ROUNDING = 1e-11


class Root(ABC):
    """Maps `size` standard normal numbers to a draw of `cells` values.

    Attributes
    ----------
    periods
        The shape of the torus, for a circulant root.
    roots
        Those that it is made of.
    neighbours
        The pattern of its preconditioner, for a steady root that has one.
    portable
        Whether `apply` takes any back end's noise. If not, its draws are made on the host.
    """

    name: str
    size: int
    cells: int
    iterative = portable = False
    periods: tuple[int, ...] | None = None
    roots: Sequence["Root"] = ()
    neighbours: Neighbours | None = None

    @abstractmethod
    def apply(self, noise: Array, tol: float) -> tuple[Array, Array]:
        """Draws (b, cells) for the rows of `noise`, and their estimated errors in prior sds."""

    def adjoint(self, vector: Array) -> Array:
        """Eᵀ·vector; only a root that serves as a chain's coordinates needs it."""
        raise NotImplementedError

    def draw(self, generators: Generators, tol: float, device: str | None = None) -> tuple[Array, Array]:
        """As `apply`, with one row of noise from each generator. The draws are on `device`."""
        place = device if self.portable else None
        width = len(generators) if self.iterative else (_NOISE_ON_A_DEVICE if place else _NOISE_AT_ONCE) // self.size
        parts = [
            self.apply(normal_rows(generators[part], self.size, place), tol) for part in slices(len(generators), width)
        ]
        rows = backend_of(parts[0][0]).concatenate([part[0] for part in parts])
        return to_device(rows, device), np.concatenate([part[1] for part in parts])


def _symmetric_root(matrix: Array) -> tuple[Array, float]:
    with limit_threads():
        values, vectors = linalg.eigh(matrix, driver="evd")
        return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T, negative_share(values)


def dense_root(matrix: Array, name: str = "cov") -> Array:
    """The Cholesky factor or, for a matrix that is singular to rounding, the symmetric root."""
    lower, failed = backend_of(matrix).cholesky(matrix.T)
    if not failed and (np.diag(lower) ** 2 > 1e-10 * np.diag(matrix)).all():
        return lower
    if (scales := matrix_scales(matrix)) is not None:
        # Eigenvalues lose the cells with small units. Take the correlations' root, and rotate it to be symmetric.
        root, negative = _symmetric_root(matrix / scales / scales[:, None])
        if not negative:
            root *= scales[:, None]
            return root @ linalg.polar(root)[0].T
    root, negative = _symmetric_root(matrix)
    if negative:
        raise IndefiniteError(name, negative)
    return root


def pivoted_root(diagonal: Array, column: Callable[[int], Array], most: int) -> Array | None:
    """The columns of a pivoted Cholesky factor, if at most `most` of them leave only rounding of the variance."""
    rows, left = np.empty((most, len(diagonal))), diagonal.copy()
    for rank in range(most):
        pivot = int(left.argmax())
        if left[pivot] <= ROUNDING * diagonal.max():
            return rows[:rank].T.copy() if rank and left.min() > -100 * ROUNDING * diagonal.max() else None
        rows[rank] = (column(pivot) - rows[:rank, pivot] @ rows[:rank]) / math.sqrt(left[pivot])
        left -= rows[rank] ** 2
    return None


class DenseRoot(Root):
    name = "dense factor"
    portable = True

    def __init__(self, factor: Array) -> None:
        self.factor = factor
        self.cells, self.size = factor.shape
        self._stored = Stored(factor)

    def apply(self, noise: Array, tol: float) -> tuple[Array, Array]:
        return noise @ self._stored.like(noise).T, np.zeros(len(noise))

    def adjoint(self, vector: Array) -> Array:
        return vector @ self.factor


class LanczosRoot(Root):
    """E = G⁻¹(GQGᵀ)^(1/2), which is a root for any invertible G, and quick if GᵀG ≈ Q⁻¹.

    Errors are counted in a `unit` of the sd that G whitens.
    """

    name = "preconditioned Lanczos"
    iterative = True

    def __init__(self, product: BlockMap, factor: Operator, inverse: Operator, unit: float = 1.0) -> None:
        self.product, self.factor, self.inverse, self.unit = product, factor, inverse, unit
        self.size = self.cells = factor.shape[0]

    def whitened(self, block: Array) -> Array:
        return self.factor.apply(self.product(self.factor.adjoint(block)))

    def apply(self, noise: Array, tol: float) -> tuple[Array, Array]:
        values, errors = np.empty(noise.shape), np.full(len(noise), np.inf)
        # Each draw keeps its basis. Most need few steps; the others start again, in narrower blocks.
        fitting = _BASIS_ENTRIES // (max(noise.size, 1) * side_by_side())
        for steps in sorted({min(max(fitting, 32), _MAX_STEPS), _MAX_STEPS}):
            pending = np.flatnonzero(errors > tol)
            for part in slices(len(pending), _BASIS_ENTRIES // (steps * self.size * side_by_side())):
                run = lanczos_root(self.whitened, noise[pending[part]].T, tol * self.unit, steps)
                values[pending[part]], errors[pending[part]] = self.inverse.apply(run.values).T, run.errors / self.unit
        return values, errors

    def adjoint(self, vector: Array) -> Array:
        start = self.inverse.adjoint(vector[:, None])
        return lanczos_root(self.whitened, start, 1e-3 * self.unit, _MAX_STEPS).values[:, 0]


class PaddedRoot(Root):
    """A root that is given more noise than it needs."""

    def __init__(self, inner: Root, size: int) -> None:
        self.inner, self.size, self.name, self.cells = inner, size, inner.name, inner.cells

    def apply(self, noise: Array, tol: float) -> tuple[Array, Array]:
        return self.inner.apply(noise[:, : self.inner.size], tol)

    def adjoint(self, vector: Array) -> Array:
        return np.pad(self.inner.adjoint(vector), (0, self.size - self.inner.size))


class SumRoot(Root):
    """A weighted sum of independent draws."""

    def __init__(self, weights: Sequence[float], roots: Sequence[Root]) -> None:
        self.scales, self.roots = np.sqrt(weights), roots
        self.name = " + ".join(root.name for root in roots)
        self.size, self.cells = sum(root.size for root in roots), roots[0].cells
        self.iterative = any(root.iterative for root in roots)

    def _total(self, parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        values = reduce(add, [float(scale) * part[0] for scale, part in zip(self.scales, parts)])
        return values, np.linalg.norm([part[1] for part in parts], axis=0)

    def apply(self, noise: Array, tol: float) -> tuple[Array, Array]:
        pieces = np.split(noise, np.cumsum([root.size for root in self.roots])[:-1], axis=1)
        return self._total([root.apply(piece, tol / len(pieces)) for root, piece in zip(self.roots, pieces)])

    def draw(self, generators: Generators, tol: float, device: str | None = None) -> tuple[Array, Array]:
        return self._total([root.draw(generators, tol / len(self.roots), device) for root in self.roots])

    def adjoint(self, vector: Array) -> Array:
        return np.concatenate([scale * root.adjoint(vector) for scale, root in zip(self.scales, self.roots)])


class KroneckerRoot(Root):
    def __init__(self, roots: Sequence[Root]) -> None:
        self.roots = roots
        self.name = " x ".join(root.name for root in roots)
        self.size, self.cells = math.prod(root.size for root in roots), math.prod(root.cells for root in roots)
        self.portable = all(root.portable for root in roots)

    def apply(self, noise: Array, tol: float) -> tuple[Array, Array]:
        values, errors = noise.reshape(len(noise), *(root.size for root in self.roots)), np.zeros(len(noise))
        at_once = _NOISE_AT_ONCE if isinstance(noise, np.ndarray) else _NOISE_ON_A_DEVICE
        # The factors that shrink the noise most go first.
        for number in sorted(range(len(self.roots)), key=lambda i: self.roots[i].cells / self.roots[i].size):
            root, lines = self.roots[number], values.swapaxes(number + 1, -1)
            rows = lines.reshape(-1, root.size)
            line_tol = tol / len(self.roots) / math.sqrt(len(rows) / len(noise))
            width = max(at_once // root.size, 4 if root.iterative else 1)
            parts = [root.apply(rows[part], line_tol) for part in slices(len(rows), width)]
            errors += np.linalg.norm(np.concatenate([part[1] for part in parts]).reshape(len(noise), -1), axis=1)
            rows = backend_of(noise).concatenate([part[0] for part in parts])
            values = rows.reshape(*lines.shape[:-1], root.cells).swapaxes(number + 1, -1)
        return values.reshape(len(noise), self.cells), errors

    def adjoint(self, vector: Array) -> Array:
        values = vector.reshape([root.cells for root in self.roots])
        for axis, root in enumerate(self.roots):
            values = np.apply_along_axis(root.adjoint, axis, values)
        return values.ravel()


class ScaledRoot(Root):
    def __init__(self, inner: Root, sd: Array) -> None:
        self.inner, self.sd, self.name, self.size, self.cells = inner, sd, inner.name, inner.size, inner.cells
        self.iterative, self.periods, self.roots = inner.iterative, inner.periods, [inner]
        self.portable = inner.portable
        self._stored = Stored(sd)

    def apply(self, noise: Array, tol: float) -> tuple[Array, Array]:
        rows, errors = self.inner.apply(noise, tol)
        return rows * self._stored.like(rows), errors

    def draw(self, generators: Generators, tol: float, device: str | None = None) -> tuple[Array, Array]:
        rows, errors = self.inner.draw(generators, tol, device)
        return rows * self._stored.like(rows), errors

    def adjoint(self, vector: Array) -> Array:
        return self.inner.adjoint(self.sd * vector)


class PlacedRoot(Root):
    """Another root's draws, times an operator that only picks, places or scales cells."""

    def __init__(self, inner: Root, placing: Operator) -> None:
        self.inner = inner
        self.placing = placing
        self.roots = [inner]
        self.name = inner.name
        self.iterative = inner.iterative
        self.portable = inner.portable
        self.size = inner.size
        self.cells = placing.shape[0]

    def apply(self, noise: Array, tol: float) -> tuple[Array, Array]:
        rows, errors = self.inner.apply(noise, tol)
        return self.placing.apply(rows.T).T, errors

    def adjoint(self, vector: Array) -> Array:
        return self.inner.adjoint(self.placing.adjoint(vector[:, None])[:, 0])


class OperatorRoot(Root):
    def __init__(self, operator: Operator, name: str) -> None:
        self.operator = operator
        self.name = name
        self.cells, self.size = operator.shape
        self.portable = operator.portable

    def apply(self, noise: Array, tol: float) -> tuple[Array, Array]:
        return self.operator.apply(noise.T).T, np.zeros(len(noise))

    def adjoint(self, vector: Array) -> Array:
        return self.operator.adjoint(vector[:, None])[:, 0]


class BlockRoot(SumRoot):
    """Independent draws, end to end."""

    def __init__(self, roots: Sequence[Root]) -> None:
        super().__init__([1.0] * len(roots), roots)
        self.name, self.cells = ", ".join(dict.fromkeys(root.name for root in roots)), sum(root.cells for root in roots)

    def _total(self, parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        return backend_of(parts[0][0]).concatenate([part[0] for part in parts], 1), np.linalg.norm(
            [part[1] for part in parts], axis=0
        )

    def adjoint(self, vector: Array) -> Array:
        pieces = np.split(vector, np.cumsum([root.cells for root in self.roots])[:-1])
        return np.concatenate([root.adjoint(piece) for root, piece in zip(self.roots, pieces)])
