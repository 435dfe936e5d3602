"""The centred Gaussian of Method 1: the prior, narrowed in a few directions."""

import numpy as np

from ...backend import Array, Generators
from ...covariances.base import BaseCovariance


class NarrowedPrior:
    """The covariance (Q⁻¹ + VΛVᵀ)⁻¹, where Q is `prior`, VᵀQV = I and Z = QV.

    `duals` and `images` hold V and Z as rows. A draw is p − Z D Vᵀp for a prior draw p, so no root of Q⁻¹ is needed.
    """

    def __init__(self, prior: BaseCovariance, tol: float, values: Array, duals: Array, images: Array) -> None:
        self.prior = prior
        self.tol = tol
        self.values = values
        self.duals = duals
        self.images = images
        self.size = prior.domain.size
        root = np.sqrt(1 + values)
        self._shrink = values / (root * (root + 1))  # 1 − (1 + Λ)^(-1/2), without cancellation

    def draw(self, generators: Generators) -> tuple[Array, Array]:
        """One draw in each row, and their estimated errors in sds."""
        rows, errors = self.prior.root.draw(generators, self.tol / 4)
        return self.narrow(rows), errors

    def narrow(self, rows: Array) -> Array:
        """Turn prior draws into draws of this Gaussian."""
        change = ((rows @ self.duals.T) * self._shrink) @ self.images
        return np.subtract(rows, change, out=change)

    def apply(self, block: Array) -> Array:
        """The covariance times `block`."""
        gains = self.values / (1 + self.values)
        return self.prior.apply(block) - self.images.T @ (gains[:, None] * (self.images @ block))

    def curvature(self, block: Array) -> Array:
        """VΛVᵀ block."""
        return self.duals.T @ (self.values[:, None] * (self.duals @ block))
