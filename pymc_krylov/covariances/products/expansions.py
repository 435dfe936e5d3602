"""Polynomials on the box [−1, 1]^dim, in which a kernel is interpolated between boxes that do not touch."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product

import numpy as np
from scipy import linalg

from ...backend import Array, compiled
from ..kernels import matern_table
from ..radial import radial_tile

#: The highest degree, by dimension.
MOST_DEGREE = {1: 24, 2: 24, 3: 20}


@compiled(fastmath={"contract"})
def chebyshev_terms(points: Array, powers: Array) -> Array:
    """A row for each product of Chebyshev polynomials with the degrees `powers`, at the `points` (dim, count)."""
    dim, count = points.shape
    single, out = np.ones((dim, max(powers.max(), 1) + 1, count)), np.ones((len(powers), count))
    for axis in range(dim):
        for i in range(count):
            single[axis, 1, i] = points[axis, i]
        for degree in range(2, single.shape[1]):
            for i in range(count):
                single[axis, degree, i] = (
                    2 * points[axis, i] * single[axis, degree - 1, i] - single[axis, degree - 2, i]
                )
        for term in range(len(powers)):
            power = np.uint64(powers[term, axis])
            for i in range(count):
                out[term, i] *= single[axis, power, i]
    return out


@dataclass(frozen=True, eq=False)
class Basis:
    """The terms up to a total degree, as many `nodes`, and the matrix `fit` from values there to coefficients."""

    powers: Array
    nodes: Array
    fit: Array

    def at(self, points: Array) -> Array:
        return chebyshev_terms(np.ascontiguousarray(points.T), self.powers).T


@cache
def basis(dim: int, degree: int) -> Basis:
    """The nodes are approximate Fekete points: a pivoted QR factorisation picks them from a Chebyshev grid.

    The terms of any lower degree come first.
    """
    powers = np.array(sorted((each for each in product(range(degree + 1), repeat=dim) if sum(each) <= degree), key=sum))
    line = np.cos(np.pi * (np.arange(degree + 2) + 0.5) / (degree + 2))
    grid = np.array(list(product(line, repeat=dim)))
    terms = chebyshev_terms(np.ascontiguousarray(grid.T), powers)
    chosen = linalg.qr(terms * np.sqrt(2.0 ** (powers > 0).sum(axis=1))[:, None], mode="r", pivoting=True)[1][
        : len(powers)
    ]
    return Basis(powers, grid[chosen], np.linalg.inv(terms[:, chosen].T))


@cache
def to_parent(dim: int, degree: int, parent_degree: int, corner: int) -> Array:
    """The coefficients in a child's terms of each of its parent's."""
    child, shift = basis(dim, degree), 2 * (corner >> np.arange(dim) & 1) - 1
    return child.fit @ basis(dim, parent_degree).at((child.nodes + shift) / 2)


def kernel_matrix(table: Array, first: Array, second: Array) -> Array:
    radial_tile(
        table, np.ascontiguousarray(first), np.ascontiguousarray(second.T), out := np.empty((len(first), len(second)))
    )
    return out


@compiled(fastmath=True)
def crosses(matrix: Array, error: float) -> tuple[Array, Array]:
    """Thin L and R with LᵀR within this root-mean-square `error` of `matrix`, by pivoted elimination in place."""
    size = len(matrix)
    left, right, squares = np.empty((size, size)), np.empty((size, size)), (matrix * matrix).sum(axis=1)
    rank = 0
    while rank < size and squares.sum() > (size * error) ** 2:
        pivot_row = right[rank]
        pivot_row[:] = matrix[squares.argmax()]
        column = np.abs(pivot_row).argmax()
        for i in range(size):
            row, total = matrix[i], 0.0
            left[rank, i] = factor = row[column] / pivot_row[column]
            for j in range(size):
                row[j] -= factor * pivot_row[j]
                total += row[j] * row[j]
            squares[i] = total
        rank += 1
    return left[:rank].copy(), right[:rank].copy()


@cache
def _test_points(dim: int, degree: int) -> tuple[Array, list[Array]]:
    """Some in each of two boxes, and the matrices that interpolate there from the nodes."""
    points, own = np.random.default_rng(0).uniform(-1, 1, (2, 96, dim)), basis(dim, degree)
    return points, [own.at(each) @ own.fit for each in points]


@lru_cache(maxsize=50_000)
def interpolation_error(nu: float, dim: int, side: float, degree: int, offset: tuple[int, ...] = (2,)) -> float:
    """The root-mean-square error between two boxes of that `side`, in lengths, that are a little closer than `offset` sides.

    By default they are closer than any far pair.
    """
    nodes, gap = basis(dim, degree).nodes, 1.9 * np.pad(offset, (0, dim - len(offset)))
    points, (to_first, to_second) = _test_points(dim, degree)
    at_nodes, exact = (
        kernel_matrix(matern_table(nu), side / 2 * left, side / 2 * (right + gap))
        for left, right in ((nodes, nodes), points)
    )
    return float(np.sqrt(np.mean((to_first @ at_nodes @ to_second.T - exact) ** 2)))


@lru_cache(maxsize=50_000)
def degree_at(nu: float, dim: int, side: float, degree: int, offset: tuple[int, ...]) -> int:
    """The lowest at which boxes `offset` apart add little to the error that the closest ones have at `degree`."""
    allowed = interpolation_error(nu, dim, side, degree) / math.sqrt(2 * dim)
    while degree > 2 and interpolation_error(nu, dim, side, degree - 2, offset) <= allowed:
        degree -= 2
    return degree
