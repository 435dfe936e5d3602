"""Tests that a covariance is positive semidefinite, and the scales that put its cells in one unit."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..backend import Array, backend_of
from ..krylov.cg import BlockMap
from ..krylov.lanczos import Lanczos

#: Negative eigenvalues up to this share of the largest are rounding; the entries may have been float32.
SLACK = 1e-6
#: Cells whose sds are within this factor count as being in one unit.
SAME_UNIT = 30.0


class IndefiniteError(ValueError):
    def __init__(self, name: str, share: float, advice: str = "") -> None:
        self.parts = name, share, advice
        super().__init__(
            f"{name} is not positive semidefinite: it has an eigenvalue of -{share:.3g} times its largest in size, "
            f"so some combination of cells would have a negative variance. {advice}".strip()
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.parts


def negative_share(values: Array) -> float:
    """The lowest of sorted eigenvalues against the largest in size, if it is negative beyond rounding; else 0."""
    share = -values[0] / (np.abs(values).max() or 1.0)
    return float(share) if share > SLACK else 0.0


def product_negativity(apply: BlockMap, size: int) -> float:
    """`negative_share` by a short Lanczos run, which can miss a small one but never overstates it."""
    process = Lanczos(apply, np.random.default_rng(0).normal(size=(size, 1)), keep_basis=True)
    for _ in range(min(50, size)):
        process.advance()
    return negative_share(process.ritz(0)[0])


def matrix_negativity(matrix: Array) -> float:
    """`negative_share` exactly; at the cost of a Cholesky factor if it is 0."""
    shifted = matrix.copy()
    shifted[np.diag_indices(len(matrix))] += SLACK * np.diag(matrix).max()
    return negative_share(linalg.eigvalsh(matrix)) if backend_of(matrix).cholesky(shifted.T, overwrite=True)[1] else 0.0


def matrix_scales(matrix: Any) -> Array | None:
    """The sds of a dense or sparse covariance, or None if they are alike. Pinned cells get the largest."""
    variances = matrix.diagonal()
    # What is left in the rows of pinned cells shows how large the rounding is in each column.
    pinned, rounding = np.flatnonzero(variances <= 0), np.zeros(len(variances))
    if pinned.size:
        rounding = sparse.csr_array(abs(matrix[pinned])).max(axis=0).toarray().ravel()
    scales = np.sqrt(np.where(variances > 100 * rounding, variances, np.abs(variances).max()))
    return scales if scales.min() * SAME_UNIT < scales.max() else None


def product_scales(apply: BlockMap, size: int) -> Array | None:
    """As `matrix_scales`, roughly, by Ruiz's equilibration with the rows' norms taken from random products."""
    rng, scales = np.random.default_rng(0), np.ones((size, 1))
    for sweep in range(12):
        signs = rng.choice([-1.0, 1.0], (size, 8))
        image = apply(signs * rng.uniform(0.5, 1.5, signs.shape) / scales) / scales
        norms = np.sqrt(np.square(image).mean(axis=1))
        known = norms > 0
        if not known.any() or (norms[known].min() * SAME_UNIT > norms.max() and not sweep):
            return None
        scales[known, 0] *= np.sqrt(norms[known])
        if norms[known].min() * SAME_UNIT > norms.max():
            break
    scales[~known] = scales[known].max()
    return scales[:, 0] * np.sqrt(abs((signs * apply(signs / scales) / scales).mean()) or 1.0)
