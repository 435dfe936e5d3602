"""Small problems, by a Cholesky factor of the smaller of the two equivalent matrices."""

from functools import cached_property

import numpy as np
from scipy import linalg

from .._checks import Array
from .._errors import ConvergenceError
from .._threads import cholesky_threads, parallel_map, slices
from ..covariances.base import BaseCovariance
from ..covariances.roots import dense_root
from ..operators.base import Operator
from ..solvers.cg import BlockMap
from .system import DataSpace, System

_PANEL = 64
#: Triangular matrices are multiplied in tiles of this order, to skip their zeros.
_TILE = 256


def _costs(system: System) -> tuple[float, float]:
    m, n = system.forward.shape
    return m * system.cost + 0.9 * m**3, 2 * n * system.forward.cost + 1.8 * n**3 + 300 * n**2


def direct_size(system: System) -> int:
    """The order of the matrix that `Factorisation` would factorise."""
    in_data, in_field = _costs(system)
    return system.forward.shape[0 if in_data <= in_field else 1]


def direct_cost(system: System, solves: int) -> float:
    return min(_costs(system)) + solves * (1.5 * system.cost + 2.5 * direct_size(system) ** 2)


def eigen_cost(system: System) -> float:
    """The cost of `small_matrix` and its eigenvectors."""
    return min(_costs(system)) + 10.0 * direct_size(system) ** 3


def _upper_root(cov: BaseCovariance) -> Array:
    """An upper triangular E with EEᵀ = Q: the Cholesky factor for the cells in reverse, if there is one."""
    root = np.array(dense_root(cov.dense()[::-1, ::-1])[::-1, ::-1], order="F")
    return root if linalg.bandwidth(root)[0] == 0 else np.asfortranarray(linalg.rq(root, mode="r"))


def small_matrix(system: System) -> tuple[Array, Array | None]:
    """The lower triangle of K and None, or that of EᵀÃᵀÃE and the upper triangular E, where EEᵀ = Q.

    Their nonzero spectra agree.
    """
    size = direct_size(system)
    assert isinstance(system.cov, BaseCovariance)
    root = None if size == system.size else _upper_root(system.cov)
    matrix = np.zeros((size, size), order="F")

    def fill(part: slice) -> None:
        if root is None:
            matrix[:, part] = system.signal(np.eye(size, part.stop - part.start, -part.start))
            return
        image = system.hessian(root[:, part])
        for tile in slices(part.stop, _TILE):
            matrix[part, tile] = image[: tile.stop].T @ root[: tile.stop, tile]

    parallel_map(fill, slices(size, _PANEL))
    return matrix, root


def _divide(lower: Array, other: Array) -> Array:
    """lower⁻¹·other, in place, for two lower triangular matrices: a third of the work of a general solve."""
    tiles = slices(len(lower), _TILE)
    inverses = [linalg.lapack.dtrtri(lower[tile, tile], lower=True)[0] for tile in tiles]

    def run(number: int) -> None:
        own = tiles[number]
        for tile, inverse in zip(tiles[number:], inverses[number:]):
            done = slice(own.start, tile.start)
            other[tile, own] = inverse @ (other[tile, own] - lower[tile, done] @ other[done, own])

    parallel_map(run, range(len(tiles)))
    return other


class Factorisation:
    """C⁻¹ = FᵀF; or, with the posterior covariance FᵀF from I + EᵀÃᵀÃE, Woodbury's C⁻¹ = I − ÃFᵀFÃᵀ.

    The triangular F is stored, since products with it run faster than solves and free the GIL.
    """

    def __init__(self, system: System) -> None:
        matrix, root = small_matrix(system)
        self._forward, self._in_data, size = system.forward, root is None, len(matrix)
        self.name = f"Cholesky factor of order {size}"
        self.cost = 2.5 * size**2
        matrix[np.diag_indices(size)] += 1
        with cholesky_threads(size):
            lower, failed = linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True) if size else (matrix, 0)
        if failed:
            raise ConvergenceError(
                "The data's covariance is not positive definite in float64: the noise is too small against the "
                "signal, or cov is not positive semidefinite. Check the units of noise_sd and cov."
            )
        #: log det C
        self.logdet = 2 * float(np.log(np.diag(lower)).sum())
        if root is not None:
            self._factor = _divide(lower, root.T)
        else:
            self._factor = linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0] if size else lower

    @cached_property
    def dof(self) -> float:
        """tr KC⁻¹"""
        if self._in_data:
            return len(self._factor) - float(np.einsum("ij,ij", self._factor, self._factor))
        return float(self._leverages.sum())

    @cached_property
    def _leverages(self) -> Array:
        return self._squares(self._forward.apply, self._forward.shape[0])

    def _squares(self, image: BlockMap, size: int) -> Array:
        """The row sums of squares of image(Fᵀ)."""

        def run(part: slice) -> Array:
            return np.square(image(np.ascontiguousarray(self._factor[part].T))).sum(axis=1)

        total, parts = np.zeros(size), slices(len(self._factor), 16)
        for chunk in slices(len(parts), 32):
            total += np.sum(parallel_map(run, parts[chunk]), axis=0)
        return total

    def variances(self, system: System, operator: Operator | None, prior: Array) -> tuple[Array, Array]:
        """The posterior variances of `operator`·s, or of s, given their `prior` ones; and their rounding errors."""

        def image(block: Array) -> Array:
            block = system.cov.apply(system.forward.adjoint(block)) if self._in_data else block
            return block if operator is None else operator.apply(block)

        total = self._squares(image, len(prior))
        return (prior - total, 1e-12 * prior) if self._in_data else (total, 1e-9 * total)

    def precisions(self, whitener: Operator, independent: Array | None) -> Array | None:
        """The diagonal of WᵀC⁻¹W, where that is cheap. `independent` is the diagonal of WᵀW, if W is diagonal."""
        if self._in_data:
            return self._squares(whitener.adjoint, whitener.shape[0])
        if independent is None:
            return None
        return independent * np.maximum(1 - self._leverages, 1e-15)

    def _small_solve(self, block: Array) -> Array:
        panels = slices(len(block), _TILE)
        half, out = np.empty_like(block), np.empty_like(block)
        for part in panels:
            half[part] = self._factor[part, : part.stop] @ block[: part.stop]
        for part in panels:
            out[part] = self._factor[part.start :, part].T @ half[part.start :]
        return out

    def precondition(self, block: Array) -> Array:
        if self._in_data:
            return self._small_solve(block)
        return block - self._forward.apply(self._small_solve(self._forward.adjoint(block)))


class Direct(DataSpace):
    """The factor solves its own system in one step, and preconditions nearby ones."""

    solver = "direct"

    def __init__(self, system: System) -> None:
        self.system, self.factor = system, Factorisation(system)
        super().__init__(self.factor, single=False)
        self.name = self.factor.name

    def _correct(self, system: System, residual: Array, reduction: Array, maxiter: int) -> tuple[Array, Array]:
        if system is self.system:
            return self.factor.precondition(residual), np.zeros(residual.shape[1], int)
        return super()._correct(system, residual, reduction, maxiter)
