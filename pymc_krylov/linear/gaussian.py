"""Centred Gaussians that are known by draws and by products with their covariance."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..backend import Array, Generators, normal_rows
from ..covariances.base import BaseCovariance


class Gaussian(ABC):
    size: int

    @abstractmethod
    def draw(self, generators: Generators) -> tuple[Array, Array]:
        """One draw in each row, and their estimated errors in sds."""

    @abstractmethod
    def apply(self, block: Array) -> Array:
        """The covariance times `block`."""

    def split(self, array: Array) -> list[Array]:
        """The pieces of a vector that are independent of each other."""
        return [array]


class PriorGaussian(Gaussian):
    def __init__(self, cov: BaseCovariance, tol: float) -> None:
        self.cov, self.tol, self.size = cov, tol, cov.domain.size

    def draw(self, generators: Generators) -> tuple[Array, Array]:
        return self.cov.root.draw(generators, self.tol / 4)

    def apply(self, block: Array) -> Array:
        return self.cov.apply(block)


class Independent(Gaussian):
    def __init__(self, sds: Array) -> None:
        self.sds, self.size = sds, len(sds)

    def draw(self, generators: Generators) -> tuple[Array, Array]:
        return self.sds * normal_rows(generators, self.size), np.zeros(len(generators))

    def apply(self, block: Array) -> Array:
        return self.sds[:, None] ** 2 * block


class BlockDiagonal(Gaussian):
    def __init__(self, blocks: Sequence[Gaussian]) -> None:
        self.blocks, self._ends = blocks, np.cumsum([block.size for block in blocks])
        self.size = int(self._ends[-1])

    def split(self, array: Array) -> list[Array]:
        return np.split(array, self._ends[:-1])

    def draw(self, generators: Generators) -> tuple[Array, Array]:
        rows, errors = zip(*(block.draw(generators) for block in self.blocks))
        return np.hstack(rows), np.linalg.norm(errors, axis=0)

    def apply(self, block: Array) -> Array:
        return np.concatenate([part.apply(piece) for part, piece in zip(self.blocks, self.split(block))])


class Updated(Gaussian):
    """The covariance (Q⁻¹ + VΛVᵀ)⁻¹, where Q is that of `base`, VᵀQV = I and Z = QV.

    V and Z are held as rows. A draw is p − Z D Vᵀp for a draw p of `base`, so no root of Q⁻¹ is needed.
    """

    def __init__(self, base: Gaussian, values: Array, duals: Array, images: Array) -> None:
        self.base, self.values, self.duals, self.images, self.size = base, values, duals, images, base.size
        root = np.sqrt(1 + values)
        self._shrink = values / (root * (root + 1))  # 1 − (1 + Λ)^(-1/2), without cancellation
        #: log det(I + Λ)
        self.logdet = float(np.log1p(values).sum())
        #: tr Λ(I + Λ)⁻¹
        self.dof = float((values / (1 + values)).sum())

    def draw(self, generators: Generators) -> tuple[Array, Array]:
        rows, errors = self.base.draw(generators)
        return self.narrow(rows), errors

    def narrow(self, rows: Array) -> Array:
        """Turn draws of `base` into draws of this Gaussian."""
        change = ((rows @ self.duals.T) * self._shrink) @ self.images
        return np.subtract(rows, change, out=change)

    def narrow_adjoint(self, vector: Array) -> Array:
        return vector - ((self.images @ vector) * self._shrink) @ self.duals

    def apply(self, block: Array) -> Array:
        gains = self.values / (1 + self.values)
        return self.base.apply(block) - self.images.T @ (gains[:, None] * (self.images @ block))

    def curvature(self, block: Array) -> Array:
        """VΛVᵀ block."""
        return self.duals.T @ (self.values[:, None] * (self.duals @ block))

    def energy(self, vector: Array) -> float:
        """½ vectorᵀ VΛVᵀ vector."""
        return 0.5 * float(self.values @ (self.duals @ vector) ** 2)
