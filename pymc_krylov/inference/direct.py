"""Small problems, by a Cholesky factor of the smaller of the two equivalent matrices."""

from functools import cached_property

import numpy as np
from scipy import linalg

from .._checks import Array
from .._errors import ConvergenceError
from .._threads import parallel_map, slices
from ..covariances.base import BaseCovariance
from ..covariances.roots import dense_root
from ..operators.base import Operator
from ..solvers.cg import BlockMap
from .system import DataSpace, System

_PANEL = 64


def _costs(system: System) -> tuple[float, float]:
    m, n = system.forward.shape
    return m * system.cost + 0.9 * m**3, 2 * n * system.forward.cost + 3.3 * n**3 + 300 * n**2


def direct_size(system: System) -> int:
    """The order of the matrix that `Factorisation` would factorise."""
    in_data, in_field = _costs(system)
    return system.forward.shape[0 if in_data <= in_field else 1]


def direct_cost(system: System, solves: int) -> float:
    size = direct_size(system)
    return min(_costs(system)) + solves * (1.5 * system.cost + (2.5 if size == system.size else 5) * size**2)


def small_matrix(system: System) -> tuple[Array, Array | None]:
    """The lower triangle of K and None, or that of EᵀÃᵀÃE and E, where EEᵀ = Q. Their nonzero spectra agree."""
    size = direct_size(system)
    assert isinstance(system.cov, BaseCovariance)
    root = None if size == system.size else dense_root(system.cov.dense())
    matrix = np.zeros((size, size), order="F")

    def fill(part: slice) -> None:
        if root is None:
            matrix[:, part] = system.signal(np.eye(size, part.stop - part.start, -part.start))
        else:
            image = system.hessian(np.ascontiguousarray(root[:, part]))
            matrix[part.start :, part] = root[:, part.start :].T @ image

    parallel_map(fill, slices(size, _PANEL))
    return matrix, root


class Factorisation:
    """C⁻¹, from C itself, or by Woodbury's identity from I + EᵀÃᵀÃE.

    The triangular inverse is stored, since products with it run faster than solves and free the GIL.
    """

    def __init__(self, system: System) -> None:
        matrix, self._root = small_matrix(system)
        self._forward, size = system.forward, len(matrix)
        self.name = f"Cholesky factor of order {size}"
        self.cost = 2.5 * size**2
        matrix[np.diag_indices(size)] += 1
        try:
            lower = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError as error:
            raise ConvergenceError(
                "The data's covariance is not positive definite in float64: the noise is too small against the "
                "signal, or cov is not positive semidefinite. Check the units of noise_sd and cov."
            ) from error
        #: log det C
        self.logdet = 2 * float(np.log(np.diag(lower)).sum())
        self._inverse = linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0] if size else lower

    @cached_property
    def dof(self) -> float:
        """tr KC⁻¹"""
        return len(self._inverse) - float(np.einsum("ij,ij", self._inverse, self._inverse))

    def _squares(self, image: BlockMap, size: int) -> Array:
        """The row sums of squares of image(L⁻ᵀ), for the Cholesky factor L."""

        def run(part: slice) -> Array:
            block = np.ascontiguousarray(self._inverse[part].T)
            return np.square(image(block if self._root is None else self._root @ block)).sum(axis=1)

        total, parts = np.zeros(size), slices(len(self._inverse), 16)
        for chunk in slices(len(parts), 32):
            total += np.sum(parallel_map(run, parts[chunk]), axis=0)
        return total

    def variances(self, system: System, operator: Operator | None, prior: Array) -> tuple[Array, Array]:
        """The posterior variances of `operator`·s, or of s, given their `prior` ones; and their rounding errors."""

        def image(block: Array) -> Array:
            block = system.cov.apply(system.forward.adjoint(block)) if self._root is None else block
            return block if operator is None else operator.apply(block)

        total = self._squares(image, len(prior))
        return (prior - total, 1e-12 * prior) if self._root is None else (total, 1e-9 * total)

    def precisions(self, whitener: Operator, independent: Array | None) -> Array | None:
        """The diagonal of WᵀC⁻¹W, where that is cheap. `independent` is the diagonal of WᵀW, if W is diagonal."""
        if self._root is None:
            return self._squares(whitener.adjoint, whitener.shape[0])
        if independent is None:
            return None
        return independent * np.maximum(1 - self._squares(self._forward.apply, len(independent)), 1e-15)

    def _small_solve(self, block: Array) -> Array:
        panels = slices(len(block), max(256, len(block) // 8))  # to skip most of the zero triangle
        half, out = np.empty_like(block), np.empty_like(block)
        for part in panels:
            half[part] = self._inverse[part, : part.stop] @ block[: part.stop]
        for part in panels:
            out[part] = self._inverse[part.start :, part].T @ half[part.start :]
        return out

    def precondition(self, block: Array) -> Array:
        if self._root is None:
            return self._small_solve(block)
        inner = self._small_solve(self._root.T @ self._forward.adjoint(block))
        return block - self._forward.apply(self._root @ inner)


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
