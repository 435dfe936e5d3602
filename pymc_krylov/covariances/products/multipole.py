"""The product with a Matérn matrix on scattered sites in linear time, by a kernel-independent fast multipole method.

Near sites meet through exact entries, and far boxes through polynomial interpolation of the kernel. The degree on each
level follows from the `ProductTolerance` in force.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ...backend import Array, backend_of, compiled, slices, thread_count, to_device
from ...domains.base import Domain
from ...operators.allowance import product_tolerance
from ...operators.base import Symmetric
from ...operators.sparse import Sparse
from ..kernels import Kernel, matern_table
from .expansions import (
    MOST_DEGREE,
    basis,
    chebyshev_terms,
    crosses,
    degree_at,
    interpolation_error,
    kernel_matrix,
    to_parent,
)
from .near import NearEntries, add_to
from .tiled import Tiled
from .tree import BoxTree, TreeLevel

#: Up to this many near entries are kept between products, and likewise for the far ones of a level.
_KEPT_NEAR, _KEPT_FAR = 10**8, 4 * 10**6
#: Up to this many sites, an accuracy that no degree reaches is had from all entries.
_MOST_EXACT = 50_000
_ROUNDING = 3e-15
#: By dimension, for the cost. In space the boxes are large, and a draw needs high degrees on all levels.
_TYPICAL_DEGREE = {1: 9, 2: 9, 3: 14}
#: In a plane, a far matrix that this many pairs of boxes share is worth factorising.
_MANY_PAIRS = 24
_trees: WeakKeyDictionary[Domain, list[tuple[Array, BoxTree]]] = WeakKeyDictionary()


@compiled()
def _exchange(
    sites: Array, runs: Array, centres: Array, side: float, powers: Array, values: Array, terms: Array, upwards: bool
) -> None:
    """Add the moments of `values` (site, column) to `terms` (box, column, term), or the polynomials `terms` to `values`."""
    for start, stop, box in runs:
        for first in range(start, stop, 128):
            last = min(first + 128, stop)
            matrix = chebyshev_terms(np.ascontiguousarray(((sites[first:last] - centres[box]) * (2 / side)).T), powers)
            if upwards:
                add_to(np.dot(values[first:last].T, matrix.T), terms[box])
            else:
                add_to(np.dot(matrix.T, terms[box].T), values[first:last])


def _times(terms: Array, matrix: Array) -> Array:
    return (terms.reshape(-1, terms.shape[-1]) @ matrix).reshape(*terms.shape[:-1], matrix.shape[1])


def _tree(domain: Domain, stretch: Array) -> tuple[Array, BoxTree]:
    """A tree whose boxes are nearly square in lengths, and the map from its coordinates to lengths."""
    known = _trees.setdefault(domain, [])
    for frame, tree in known:
        if np.linalg.cond(rest := np.linalg.solve(frame, stretch)) < 1.15:
            return rest, tree
    frame = stretch / np.linalg.norm(stretch, 2)
    known[:] = [(frame, BoxTree(domain.positions() @ frame)), *known[:1]]
    return np.linalg.solve(frame, stretch), known[0][1]


class Multipole(NearEntries, Symmetric):
    """Kernels that differ only in scale share one tree, so that their products differ smoothly."""

    portable = True
    inexact = prefers_wide_blocks = True

    def __init__(self, kernel: Kernel, domain: Domain, dim: int) -> None:
        self.kernel, self.domain, self.dim, self.shape = kernel, domain, dim, (domain.size, domain.size)
        self.stretch, self.tree = _tree(domain, kernel.stretched(np.eye(dim)))
        super().__init__(matern_table(kernel.nu), self.tree.sites @ self.stretch, self.tree.tiles, _KEPT_NEAR)
        self._scale = np.linalg.norm(self.stretch, 2)
        self.cost = self._cost([_TYPICAL_DEGREE[dim]] * len(self.tree.levels))
        self._far: dict[tuple[int, int, int], list[Array]] = {}
        self._term_matrices: dict[tuple[int, int], Sparse] = {}
        self._on_device: dict[tuple[Any, ...], list[Array]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_on_device": {}}

    def _tables(self, like: Array, make: Callable[..., list[Array]], *arguments: Any) -> list[Array]:
        """The arrays that `make` gives, where `like` is. A device gets them once, since each upload waits for it."""
        if isinstance(like, np.ndarray):
            return make(*arguments)
        if (key := (str(like.device), make.__name__, *arguments)) not in self._on_device:
            self._on_device[key] = [to_device(each, key[0]) for each in make(*arguments)]
        return self._on_device[key]

    def _cost(self, degrees: list[int]) -> float:
        total = 12.0 * self.tree.ends[-1] + 1e3 * self.shape[0]
        for level, degree in zip(self.tree.levels, degrees):
            typical = degree if self.dim < 3 else round(0.8 * degree)  # in space, most pairs lie far apart
            pairs = sum(len(first) for _, first, _ in level.pairs)
            total += 6.0 * pairs * math.comb(typical + self.dim, typical) ** 2
        return total

    @cached_property
    def _summing(self) -> Sparse:
        size = self.shape[0]
        return Sparse(sparse.csr_array((np.ones(size), (self.tree.places, np.arange(size)))))

    @cached_property
    def _exact(self) -> Tiled:
        return Tiled(self.kernel.between, self.domain.positions())

    def _side(self, level: TreeLevel) -> float:
        """In lengths, rounded up so that nearby kernels share what is measured."""
        return 2 ** (math.ceil(4 * math.log2(self._scale * level.side)) / 4)

    def _error(self, level: TreeLevel, degree: int) -> float:
        return interpolation_error(self.kernel.nu, self.dim, self._side(level), degree)

    def _kinds(self, level: TreeLevel, degree: int) -> dict[int, list[int]]:
        """The kinds of far pairs, by the degree that each needs where the closest need `degree`."""
        kinds: dict[int, list[int]] = {}
        for kind, (offset, _, _) in enumerate(level.pairs):
            apart = tuple(sorted(map(abs, offset.tolist())))
            kinds.setdefault(degree_at(self.kernel.nu, self.dim, self._side(level), degree, apart), []).append(kind)
        return kinds

    def degrees(self, wanted: float) -> tuple[list[int], float]:
        """For each level, and the error that they leave."""
        degrees, squares = [], _ROUNDING**2
        for level in self.tree.levels:
            # Only some of the far pairs are as close as those that the error is measured for.
            crowd = max(level.crowd, 1) / self.dim
            aim = max(wanted / math.sqrt(crowd * len(self.tree.levels)), 5 * _ROUNDING)  # where rounding sets in
            for degree in range(2, MOST_DEGREE[self.dim] + 1, 2):
                if (error := self._error(level, degree)) <= aim:
                    break
            degrees.append(degree)
            squares += crowd * error**2
        return degrees, math.sqrt(squares)

    def _far_factors(self, level: TreeLevel, degree: int, nodes: Array, offset: Array, pairs: int) -> list[Array]:
        """The matrix between the `nodes` of two boxes, or two thin factors of it where that saves work."""
        matrix = kernel_matrix(self._entries, nodes, nodes + level.side * offset @ self.stretch)
        # So small a share of the interpolation's error leaves that as it is, but rounding has no low rank.
        if self.dim == 2 and pairs >= _MANY_PAIRS and (error := self._error(level, degree) / 20) > 2e-16:
            left, right = crosses(matrix.copy(), error)
            if 0 < len(left) < 0.45 * len(nodes):
                return [left.T, right]
        return [matrix]

    def _far_tables(self, number: int, degree: int, own: int, kind: int, dtype: Any) -> list[Array]:
        """The boxes of one kind of far pair, and the factors of the matrix between them at its `own` degree."""
        level = self.tree.levels[number]
        offset, first, second = level.pairs[kind]
        if (factors := self._far.get((number, degree, kind))) is None:
            nodes = level.side / 2 * basis(self.dim, own).nodes @ self.stretch
            factors = self._far_factors(level, degree, nodes, offset, len(first))
            if len(nodes) ** 2 * len(level.pairs) <= _KEPT_FAR:
                self._far[number, degree, kind] = factors
        return [first, second, *(each.astype(dtype, copy=False) for each in factors)]

    def _fit(self, degree: int) -> list[Array]:
        return [basis(self.dim, degree).fit]

    def _family(self, number: int, degree: int, above: int, corner: int) -> list[Array]:
        """The boxes in one corner of their parents, those parents, and the shift of their terms."""
        level = self.tree.levels[number]
        children = np.flatnonzero(level.corners == corner)
        return [children, level.parents[children], to_parent(self.dim, degree, above, corner)]

    def _across(self, number: int, degree: int, moments: Array, dtype: Any) -> Array:
        """The polynomials that the far boxes of one level give rise to."""
        backend = backend_of(moments)
        terms = backend.zeros(moments.shape, moments)
        for own, kinds in self._kinds(self.tree.levels[number], degree).items():
            (fit,) = self._tables(moments, self._fit, own)
            charges = backend.cast(_times(moments[..., : len(fit)], fit), dtype)
            values = backend.zeros(charges.shape, charges)
            for kind in kinds:
                first, second, *factors = self._tables(moments, self._far_tables, number, degree, own, kind, dtype)
                transposed = [each.T for each in reversed(factors)]
                width = 2**16 // math.prod(charges.shape[1:]) if isinstance(charges, np.ndarray) else len(first)
                for part in slices(len(first), width):
                    values[first[part]] += reduce(_times, transposed, charges[second[part]])
                    values[second[part]] += reduce(_times, factors, charges[first[part]])
            terms[..., : len(fit)] += _times(backend.cast(values, np.float64), fit.T)
        return terms

    def _term_matrix(self, number: int, degree: int) -> Sparse:
        """What `_exchange` multiplies by, for a device: each site's polynomials in the columns of its box."""
        if (number, degree) not in self._term_matrices:
            level, powers, sites = self.tree.levels[number], basis(self.dim, degree).powers, self.tree.sites
            own = np.concatenate([np.arange(0), *(np.arange(start, stop) for start, stop, _ in level.runs)])
            boxes, count = np.repeat(level.runs[:, 2], level.runs[:, 1] - level.runs[:, 0]), len(powers)
            values = chebyshev_terms(
                np.ascontiguousarray(((sites[own] - level.centres[boxes]) * (2 / level.side)).T), powers
            )
            places = np.tile(own, count), (boxes * count + np.arange(count)[:, None]).ravel()
            shape = len(sites), len(level.centres) * count
            self._term_matrices[number, degree] = Sparse(sparse.csr_array((values.ravel(), places), shape))
        return self._term_matrices[number, degree]

    def _add_far(self, degrees: list[int], dtype: Any, block: Array, out: Array) -> None:
        levels, terms, backend = self.tree.levels, list[Array](), backend_of(block)
        block, values = backend.contiguous(block), backend.zeros(block.shape, block)

        def exchange(number: int, values: Array, upwards: bool) -> None:
            level, powers, own = levels[number], basis(self.dim, degrees[number]).powers, terms[number]
            if isinstance(values, np.ndarray):
                _exchange(self.tree.sites, level.runs, level.centres, level.side, powers, values, own, upwards)
            elif upwards:
                own += (
                    self._term_matrix(number, degrees[number])
                    .adjoint(values)
                    .reshape(len(own), len(powers), -1)
                    .swapaxes(1, 2)
                )
            else:
                values += self._term_matrix(number, degrees[number]).apply(
                    own.swapaxes(1, 2).reshape(-1, values.shape[1])
                )

        def families(number: int) -> list[list[Array]]:
            pair = degrees[number : number + 2]
            return [self._tables(block, self._family, number, *pair, corner) for corner in range(2**self.dim)]

        for number, (level, degree) in enumerate(zip(levels, degrees)):
            terms.append(
                backend.zeros((len(level.centres), block.shape[1], len(basis(self.dim, degree).powers)), block)
            )
            exchange(number, block, True)
            for children, parents, shift in families(number - 1) if number else ():
                terms[number][parents] += _times(terms[number - 1][children], shift)
        for number in reversed(range(len(levels))):
            terms[number] = self._across(number, degrees[number], terms[number], dtype)
            for children, parents, shift in families(number) if number + 1 < len(levels) else ():
                terms[number][children] += _times(terms[number + 1][parents], shift.T)
            exchange(number, values, False)
        out += values

    def apply(self, block: Array) -> Array:
        allowance = product_tolerance()
        degrees, error = self.degrees(wanted := allowance.wanted())
        dear = self._cost(degrees) > 8.0 * self.shape[0] ** 2 and self.dim > 2
        if dear or (error > max(10 * wanted, 1e-11) and self.shape[0] <= _MOST_EXACT):
            return self._exact.apply(block)
        allowance.achieved.append(error)
        dtype = f"f{block.itemsize}"
        if not isinstance(block, np.ndarray):
            summed = self._summing.apply(backend_of(block).cast(block, np.float64))
            self._add_far(degrees, dtype, summed, out := self.near_matrix.apply(summed))
            return backend_of(block).cast(self._summing.adjoint(out), dtype)
        summed = self._summing.apply(block.astype(np.float64, copy=False))
        out, width = np.zeros(summed.shape), min(32, -(-block.shape[1] // thread_count()))
        far = [
            partial(self._add_far, degrees, dtype, summed[:, part], out[:, part])
            for part in slices(block.shape[1], width)
        ]
        out += self.near_product(summed, far)
        return out.astype(block.dtype, copy=False)[self.tree.places]
