"""The Lanczos process on a block of independent starting vectors, and square roots by it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg

from ..backend import Array, backend_of, column_dots, column_norms
from .cg import BlockMap


def ritz_pairs(diagonal: Array, off_diagonal: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of a symmetric tridiagonal matrix."""
    try:
        return linalg.eigh_tridiagonal(diagonal, off_diagonal)
    except linalg.LinAlgError:  # the fast driver can fail on tight clusters
        return linalg.eigh_tridiagonal(diagonal, off_diagonal, lapack_driver="stev")


class Lanczos:
    """M W = W T + δ w eᵀ for each column of `start`, one product with the block at each step.

    With `keep_basis` the vectors are stored, and each new one is reorthogonalised against them.
    """

    def __init__(self, apply: BlockMap, start: Array, *, keep_basis: bool) -> None:
        self._apply = apply
        self.norms = column_norms(start)
        self.vector = np.ascontiguousarray(start / np.where(self.norms > 0, self.norms, 1.0))
        self._previous = np.zeros_like(self.vector)
        self._size = np.zeros(start.shape[1])  # about ‖M‖, which sets the rounding of every product
        self.diagonal: list[Array] = []
        self.off_diagonal: list[Array] = []
        self._basis = np.empty((start.shape[1], 8, len(start))) if keep_basis else None

    @property
    def steps(self) -> int:
        return len(self.diagonal)

    def advance(self) -> None:
        image = np.ascontiguousarray(self._apply(self.vector))
        self._size = np.maximum(self._size, column_norms(image))
        if self.steps:
            backend_of(image).combine(image, 1.0, self._previous, -self.off_diagonal[-1])
        self.diagonal.append(column_dots(self.vector, image))
        backend_of(image).combine(image, 1.0, self.vector, -self.diagonal[-1])
        if self._basis is not None:
            image = self._reorthogonalise(self._basis, image)
        norms = column_norms(image)
        norms[norms <= 1e-14 * self._size] = 0.0  # an invariant subspace: the result is exact
        self.off_diagonal.append(norms)
        self._previous, self.vector = self.vector, image / np.where(norms > 0, norms, np.inf)

    def _reorthogonalise(self, basis: Array, image: Array) -> Array:
        if self.steps > basis.shape[1]:
            self._basis = np.empty((len(basis), 2 * basis.shape[1], basis.shape[2]))
            self._basis[:, : basis.shape[1]] = basis
            basis = self._basis
        basis[:, self.steps - 1] = self.vector.T
        rows = np.ascontiguousarray(image.T)
        for row, vectors in zip(rows, basis[:, : self.steps]):
            overlap = vectors @ row
            row -= overlap @ vectors
            if overlap @ overlap > 1e-4 * (row @ row):  # much has cancelled, as it does past the rank of M
                row -= (vectors @ row) @ vectors
        return np.ascontiguousarray(rows.T)

    def ritz(self, column: int) -> tuple[Array, Array]:
        """The eigenpairs of one column's T, up to its breakdown if it had one."""
        off_diagonal = np.array([entry[column] for entry in self.off_diagonal[:-1]] + [0.0])
        size = int(np.argmin(off_diagonal > 0)) + 1
        return ritz_pairs(np.array([entry[column] for entry in self.diagonal[:size]]), off_diagonal[: size - 1])

    def expand(self, column: int, coefficients: Array) -> Array:
        assert self._basis is not None
        return coefficients @ self._basis[column, : len(coefficients)]


@dataclass(frozen=True, eq=False)
class RootRun:
    """`errors` holds each column's last value of the stopping measure."""

    values: Array
    iterations: Array
    errors: Array


def lanczos_root(
    apply: BlockMap,
    start: Array,
    tol: float,
    maxiter: int,
    *,
    inverse: bool = False,
    stop: Literal["residual", "change"] = "residual",
    compare: BlockMap | None = None,
) -> RootRun:
    """M^(1/2) start, or M^(-1/2) start, for a positive semidefinite M.

    "residual" stops on δ₁δ|eₖᵀT^(-1/2)e₁|, which bounds the 2-norm of the root's error, or on
    δ₁δ|eₖᵀT⁻¹e₁|, which bounds the M-norm of the inverse root's.
    "change" stops on the relative change between iterates, or between their images under `compare`;
    that bounds nothing.
    The inverse root of a numerically singular matrix raises `numpy.linalg.LinAlgError`.
    """
    process = Lanczos(apply, start, keep_basis=True)
    width = start.shape[1]
    coefficients = [np.zeros(0)] * width
    compared = [np.zeros(0)] * width
    errors = np.where(process.norms > 0, np.inf, 0.0)
    while (errors > tol).any() and process.steps < maxiter:
        process.advance()
        # On long runs the eigenproblem costs more than the product.
        if stop == "residual" and process.steps % (1 + process.steps // 20) and process.steps < maxiter:
            continue
        for column in np.flatnonzero(errors > tol).tolist():
            values, vectors = process.ritz(column)
            floor = np.finfo(float).eps * abs(values[-1]) + 1e-300
            if inverse and values[0] <= 10 * floor:
                raise np.linalg.LinAlgError(f"Ritz values run from {values[0]:.2g} to {values[-1]:.2g}")
            first, roots = process.norms[column] * vectors[0], np.sqrt(np.maximum(values, floor))
            current = vectors @ (first / roots if inverse else first * np.sqrt(np.maximum(values, 0)))
            following = process.off_diagonal[len(values) - 1][column]
            if stop == "residual" or following == 0:
                errors[column] = following * abs(vectors[-1] @ (first / roots ** (1 + inverse)))
            else:
                new = current if compare is None else compare(process.expand(column, current)[:, None])[:, 0]
                old = np.pad(compared[column], (0, len(new) - len(compared[column])))
                errors[column], compared[column] = linalg.norm(new - old) / linalg.norm(new), new
            coefficients[column] = current
    result = np.stack([process.expand(column, each) for column, each in enumerate(coefficients)], axis=1)
    return RootRun(result, np.array([len(each) for each in coefficients]), errors)
