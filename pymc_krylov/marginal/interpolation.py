"""Dimension-adaptive sparse polynomial interpolation on [−1, 1]^d, with one Leja node for each term."""

from collections.abc import Callable

import numpy as np

from ..backend import Array

MAX_DEGREE = 48


def _leja(count: int) -> tuple[Array, Array]:
    """Nodes, and the scales that make each Newton polynomial 1 at its own node, where it is largest."""
    line = np.cos(np.linspace(0, np.pi, 4001))
    nodes, scales, product = [0.0], [], np.ones_like(line)
    for _ in range(count):
        product = product * (line - nodes[-1])
        best = int(np.argmax(np.abs(product).round(12)))
        nodes.append(float(line[best]))
        scales.append(1 / product[best])
        product = product / product[best]
    return np.array(nodes), np.array(scales)


_NODES, _SCALES = _leja(MAX_DEGREE)


def _newton(points: Array, degree: int) -> Array:
    """The Newton polynomials 0 to `degree` at `points`, along a new last axis."""
    factors = (points[..., None] - _NODES[:degree]) * _SCALES[:degree]
    return np.concatenate([np.ones((*points.shape, 1), factors.dtype), np.cumprod(factors, axis=-1)], axis=-1)


class SparseInterpolant:
    """Interpolates a vector-valued function. `surpluses` has a row of coefficients for each row of `degrees`."""

    def __init__(self, dim: int, function: Callable[[Array], Array]) -> None:
        self.dim = dim
        self.degrees = np.zeros((1, dim), int)
        self.surpluses = function(np.zeros(dim))[None]
        self._refined: set[tuple[int, ...]] = set()

    def basis(self, points: Array) -> Array:
        """The value of each term at `points` (..., dim)."""
        tables = _newton(points, int(self.degrees.max(initial=0)))
        return tables[..., np.arange(self.dim), self.degrees].prod(axis=-1)

    def basis_and_gradient(self, point: Array) -> tuple[Array, Array]:
        # A complex step differentiates a polynomial exactly.
        values = self.basis(point + 1e-30j * np.eye(self.dim + 1, self.dim, -1))
        return values[0].real, 1e30 * values[1:].imag

    def refine(
        self,
        function: Callable[[Array], Array],
        effect: Callable[[Array, Array], float],
        references: Array,
        tol: float,
        allowed: Callable[[tuple[int, ...]], bool],
    ) -> float:
        """Add terms until those on the frontier matter less than `tol` together; return what they do.

        `effect(surplus, values)` is the harm of leaving out a term that has `values` at the `references`.
        """
        values = self.basis(references)
        frontier = {
            degree: effect(self.surpluses[row], values[:, row]) if any(degree) else np.inf
            for row, degree in enumerate(map(tuple, self.degrees.tolist()))
            if degree not in self._refined
        }
        while frontier and sum(frontier.values()) > tol:
            parent = max(frontier, key=frontier.__getitem__)
            inherited = 0.03 * np.nan_to_num(frontier.pop(parent), posinf=0.0)
            self._refined.add(parent)
            for axis in range(self.dim):
                child = _moved(parent, axis, 1)
                below = (_moved(child, other, -1) for other in range(self.dim) if child[other])
                if child[axis] <= MAX_DEGREE and all(each in self._refined for each in below) and allowed(child):
                    node = _NODES[list(child)]
                    surplus = function(node) - self.basis(node) @ self.surpluses
                    self.degrees, self.surpluses = (
                        np.vstack([self.degrees, child]),
                        np.vstack([self.surpluses, surplus]),
                    )
                    term = _newton(references, max(child))[:, np.arange(self.dim), child].prod(axis=-1)
                    # A term can vanish by chance, so every axis gets a parabola, and no term falls far below its parent.
                    frontier[child] = np.inf if sum(child) == 1 else max(effect(surplus, term), inherited)
        return float(sum(frontier.values()))


def _moved(degree: tuple[int, ...], axis: int, change: int) -> tuple[int, ...]:
    return (*degree[:axis], degree[axis] + change, *degree[axis + 1 :])
