"""A low-rank approximation of a positive semidefinite K by block Lanczos, and its preconditioner."""

from typing import Any

import numpy as np
from scipy import linalg

from ..backend import Array, Stored, backend_of, to_device, to_host
from .cg import BlockMap


def _orthonormalise(block: Array) -> Array:
    """An orthonormal basis of the columns' span, by Cholesky where that is safe."""
    backend = backend_of(block)
    try:
        lower = np.linalg.cholesky(to_host(block.T @ block))
        if np.diag(lower).min() > 1e-5 * np.diag(lower).max():
            return block @ backend.convert(np.linalg.inv(lower).T, block)
    except np.linalg.LinAlgError:
        pass
    return backend.convert(np.linalg.qr(to_host(block))[0], block)


class Nystrom:
    """K̂ = KU(UᵀKU)⁻¹UᵀK ⪯ K, where U spans a block Krylov space that `grow` extends.

    This is the approximation that Golub-Kahan gives, built from blocks so that it runs at the speed of
    matrix products. Only NumPy's BLAS is used in the loop: SciPy's has a rival thread pool. The basis lies on `device`.
    """

    def __init__(
        self, apply: BlockMap, size: int, width: int, max_rank: int, rng: np.random.Generator, device: str | None = None
    ) -> None:
        self._apply, self._width, self._rng = apply, min(width, size), rng
        self.max_rank = min(max_rank, size)
        capacity = min(self.max_rank + 2 * self._width, size)
        start = to_device(rng.standard_normal((size, self._width)), device)
        self._backend = backend_of(start)
        self._basis = self._backend.empty(
            (capacity, size), start
        )  # on the host, rows that are never reached take no memory
        self._projection = np.zeros((capacity, capacity))
        self._schur = np.zeros((0, 0))
        self.rank = self._filled = 0
        #: An estimate of ‖K − K̂‖₂ before the last block, from that block's Schur complement.
        self.remainder = np.inf
        self._append(start)

    def _append(self, block: Array) -> None:
        known = self._basis[: self._filled]
        block = block[:, : len(self._basis) - self._filled]
        if 0 in block.shape:
            return
        block = _orthonormalise(block)
        for _ in range(3):
            block -= known.T @ (known @ block)
            survives = np.linalg.eigvalsh(to_host(block.T @ block))[0]
            if survives < 1e-8:  # K has no direction left to offer
                block += self._backend.convert(1e-3 * self._rng.standard_normal(block.shape), block)
            block = _orthonormalise(block)
            if survives > 0.5:
                break
        self._basis[self._filled : self._filled + block.shape[1]] = block.T
        self._filled += block.shape[1]

    def grow(self) -> None:
        """Add one block."""
        new, before = slice(self.rank, self._filled), slice(max(0, self.rank - self._width), self.rank)
        image = self._apply(self._backend.contiguous(self._basis[new].T))
        recent = self._basis[before.start : new.stop]
        self._append(image - recent.T @ (recent @ image))
        rows = slice(before.start, self._filled)
        self._projection[rows, new] = to_host(self._basis[rows] @ image)
        schur, coupling = self._projection[new, new], self._projection[before, new]
        if self.rank:
            schur = schur - coupling.T @ np.linalg.pinv(self._schur, 1e-13, hermitian=True) @ coupling
        self._schur = (schur + schur.T) / 2
        self.remainder = max(float(np.linalg.eigvalsh(self._schur)[-1]), 0.0)
        self.rank = new.stop

    def eigenvalues(self) -> Array:
        return self._small_eigenpairs(0.0)[0]

    def eigenpairs(self, above: float = 0.0) -> tuple[Array, Array]:
        """The eigenvalues of K̂ over `above`, largest first, and their eigenvectors as rows."""
        values, rotation = self._small_eigenpairs(above)
        return values, to_host(self._backend.convert(rotation, self._basis) @ self._basis[: self._filled])

    def _small_eigenpairs(self, above: float) -> tuple[Array, Array]:
        image = self._projection[: self._filled, : self.rank].copy()
        # A shift at the level of rounding keeps the factorisation stable, and is taken off again.
        shift = 1e-13 * np.abs(image).max() * np.sqrt(self.rank) + 1e-290
        image[: self.rank] += shift * np.eye(self.rank)
        core = (image[: self.rank] + image[: self.rank].T) / 2
        try:
            factor = linalg.solve_triangular(linalg.cholesky(core, lower=True), image.T, lower=True)
        except linalg.LinAlgError:  # the products are less accurate than float64
            values, vectors = linalg.eigh(core)
            kept = values > 2 * abs(values[0])
            factor = (vectors[:, kept] / np.sqrt(values[kept])).T @ image.T
        values, vectors = linalg.eigh(linalg.blas.dsyrk(1.0, factor, trans=1), lower=False, driver="evd")
        order = np.flatnonzero(values - shift > max(above, shift))[::-1]
        return values[order] - shift, np.ascontiguousarray(vectors[:, order].T)


class LowRankPreconditioner:
    """P = I + Û Λ Ûᵀ ≈ I + K, for orthonormal rows `vectors`."""

    spare = 0

    def __init__(self, values: Array, vectors: Array) -> None:
        self.values, self.vectors, self._stored = values, vectors, Stored(vectors)
        self.name = f"preconditioner of rank {len(values)}"
        self.logdet = float(np.log1p(values).sum())
        self.inverse_trace = vectors.shape[1] - float((values / (1 + values)).sum())
        self._inverse = Stored(-values / (1 + values))
        factors = (1 + values[-1:]) / (1 + values)
        self._levelling = {size: Stored(np.maximum(factors, 100 * np.finfo(f"f{size}").eps) - 1) for size in (4, 8)}

    def _power(self, block: Array, changes: Stored) -> Array:
        """`changes` are what its eigenvalues differ from 1 by."""
        vectors = self._stored.like(block)
        result = vectors.T @ (changes.like(block)[:, None] * (vectors @ block))
        result += block
        return result

    def solve(self, block: Array) -> Array:
        """P⁻¹ block."""
        return self._power(block, self._inverse)

    def root(self, block: Array) -> Array:
        """S block, where SSᵀ = P."""
        return self._power(block, Stored(np.sqrt(1 + self.values) - 1))

    def precondition(self, block: Array) -> Array:
        """Like `solve`, but large eigenvalues go to the top of the remaining ones, not to 1.

        That cancels fewer digits, and is better when even the smallest eigenvalue of K is large.
        """
        return self._power(block, self._levelling[block.itemsize])

    def adapted(self, system: Any, brief: bool = False) -> "LowRankPreconditioner":
        return self
