"""The smaller of the two dense matrices that a system can be solved by, formed in the cheapest way; and what that costs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from ...backend import Array, map_slices, slices, unit_columns
from ...covariances.base import DENSE_ROOT_SIZE, BaseCovariance
from ...covariances.roots import dense_root
from ...operators.base import Dense
from ...operators.sparse import Sparse, padded_rows
from ..system import System

_PANEL, _TILE = 64, 256
#: A part of the field with up to this many cells is taken by its root.
_FEW_CELLS = 256
#: The cost of one entry of a covariance, and of one step of SciPy's sparse product.
ENTRY_COST, _SPARSE_STEP = 100.0, 60.0


def in_panels(system: System, run: Callable[[slice], Any], count: int, width: int) -> list[Any]:
    """`run` for panels of so many columns side by side; or in turn, for the widest that a pass over chunks takes."""
    return map_slices(run, count, system.panel, 1) if system.forward.chunked else map_slices(run, count, width)


def _cost_by_readings(system: System) -> float:
    """That of K, if each datum reads one cell of each large part."""
    cost = 0.0 if system.columns else math.inf
    for name, matrix in system.columns.items():
        cov = system.cov.parts[name][1]
        if cov.domain.size <= _FEW_CELLS:
            cost += system.size**2 * cov.domain.size + cov.domain.size**3
        elif matrix.nnz:
            pointwise = cov.has_entries and np.diff(matrix.indptr).max() == 1
            cost += ENTRY_COST * system.size**2 * len(cov.terms) if pointwise else math.inf
    return cost


def _add_readings(cov: BaseCovariance, columns: Any, matrix: Array) -> None:
    cells, weights = (each[:, 0] for each in padded_rows(Sparse(columns), 1) or ())
    replicates = cov.replicates
    if replicates is None or replicates.max() > len(cells) / 16:
        cov.add_blocks(cells[None], weights[None], matrix[None])
        return
    for label in np.unique(replicates[cells]):
        rows = np.flatnonzero(replicates[cells] == label)
        block = np.zeros((1, len(rows), len(rows)))
        cov.add_blocks(cells[rows][None], weights[rows][None], block)
        matrix[np.ix_(rows, rows)] += block[0]


def _by_readings(system: System) -> Array:
    matrix = np.zeros((system.size, system.size))
    roots = []
    for name, columns in system.columns.items():
        cov = system.cov.parts[name][1]
        if cov.domain.size <= _FEW_CELLS:
            roots.append(columns @ cov.dense_factor)
        elif columns.nnz:
            _add_readings(cov, columns, matrix)
    if roots and system.size:
        linalg.blas.dsyrk(1.0, np.hstack(roots).T, 1.0, matrix.T, trans=True, overwrite_c=True)
    for part in slices(system.size, _TILE):  # LAPACK wants the lower triangle in Fortran's order
        matrix[: part.stop, part] = matrix[part, : part.stop].T
    return matrix.T


def _cost_by_entries(system: System) -> float:
    """That of K, if Q is held as a matrix anyway."""
    m, n = system.forward.shape
    held = 0 < n <= 2 * m and system.cov.has_entries and 2 * n**2 <= system.cov.cost and n <= 3 * DENSE_ROOT_SIZE
    return (m + n) * system.forward.cost + ENTRY_COST * n**2 if held else math.inf


def _by_entries(system: System) -> Array:
    entries = system.cov.product.matrix if isinstance(system.cov.product, Dense) else system.cov.dense()
    return system.apply_forward(np.ascontiguousarray(system.apply_forward(entries).T)).T


def _by_products(system: System) -> Array:
    if system.kept:
        return system.kept.matrix()
    matrix = np.zeros((system.size, system.size), order="F")

    def fill(part: slice) -> None:
        matrix[:, part] = system.signal(unit_columns(system.size, part))

    in_panels(system, fill, system.size, _PANEL)
    return matrix


def _cost_of_gram(system: System) -> float:
    """That of ÃᵀÃ from the entries of Ã, and of its product with the root."""
    entries, cells = system.forward.entries, system.forward.shape[1]
    if entries is None:
        return math.inf
    pairs = float(np.square(np.diff(entries.indptr), dtype=float).sum())
    return _SPARSE_STEP * pairs + 6.0 * min(pairs, cells**2) * cells


def upper_root(system: System) -> Array:
    """An upper triangular E with EEᵀ = Q: the Cholesky factor for the cells in reverse, if there is one."""
    matrix = system.cov.dense() if system.cov.has_entries else system.apply_cov(np.eye(system.cov.domain.size))
    root = np.array(dense_root(matrix[::-1, ::-1])[::-1, ::-1], order="F")
    return root if linalg.bandwidth(root)[0] == 0 else np.asfortranarray(linalg.rq(root, mode="r"))


def _in_field_space(system: System, root: Array) -> Array:
    size = len(root)
    matrix = np.zeros((size, size), order="F")
    hessian = system.hessian
    if _cost_of_gram(system) < 2 * size * system.forward.cost:
        hessian = Sparse(Sparse(system.forward.entries).gram()).apply  # type: ignore[assignment]

    def fill(part: slice) -> None:
        image = hessian(root[:, part])
        for tile in slices(part.stop, _TILE):
            matrix[part, tile] = image[: tile.stop].T @ root[: tile.stop, tile]

    in_panels(system, fill, size, _PANEL if size > _TILE else size)
    return matrix


def _costs(system: System) -> tuple[float, float]:
    """Those of forming and inverting the matrix in data space, and the one in the field's."""
    m, n = system.forward.shape
    in_field = min(2 * n * system.forward.cost, _cost_of_gram(system)) + 1.8 * n**3 + 300 * n**2
    in_field += 2 * system.cost_of_passes(n)
    if in_field < 0.9 * m**3:
        return math.inf, in_field
    by_products = m * system.cost + system.cost_of_passes(m)
    return min(_cost_by_readings(system), _cost_by_entries(system), by_products) + 0.9 * m**3, in_field


def direct_size(system: System) -> int:
    """The order of the matrix."""
    in_data, in_field = _costs(system)
    return system.forward.shape[0 if in_data <= in_field else 1]


def direct_cost(system: System, solves: int) -> float:
    return min(_costs(system)) + solves * (1.5 * system.cost + 2.5 * direct_size(system) ** 2)


def factor_cost(system: System) -> float:
    """The cost of `small_matrix` and its Cholesky factor."""
    return min(_costs(system)) - 0.55 * direct_size(system) ** 3


def direct_memory(system: System) -> float:
    size = direct_size(system)
    return (10.0 if size == system.size and not system.forward.chunked else 32.0) * size**2


def small_matrix(system: System) -> tuple[Array, Array | None]:
    """The lower triangle of K and None, or that of EᵀÃᵀÃE and the upper triangular E, where EEᵀ = Q.

    Their nonzero spectra agree.
    """
    if direct_size(system) != system.size:
        root = upper_root(system)
        return _in_field_space(system, root), root
    ways = {
        _by_readings: _cost_by_readings(system),
        _by_entries: _cost_by_entries(system),
        _by_products: system.size * system.cost,
    }
    return min(ways, key=ways.__getitem__)(system), None
