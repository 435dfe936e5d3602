"""Generalized Golub-Kahan bidiagonalisation, with reorthogonalisation and restarts."""

import numpy as np

from ..backend import Array
from ..operators.base import Operator

_BREAKDOWN = 1e-8


class _Rows:
    """A growing list of vectors, stored as the rows of one matrix."""

    def __init__(self, size: int) -> None:
        self._store, self._count = np.empty((16, size)), 0

    @property
    def matrix(self) -> Array:
        return self._store[: self._count]

    def append(self, vector: Array) -> None:
        if self._count == len(self._store):
            old, self._store = self._store, np.empty((2 * self._count, len(vector)))
            self._store[: self._count] = old
        self._store[self._count] = vector
        self._count += 1


class GolubKahan:
    """A Q V = U B with UᵀU = I and VᵀQV = I, for a whitened A and starting vector.

    A step costs one product each with A, Aᵀ and Q, and stores one vector of length m and two of length
    n. The process runs half a step ahead, so `alpha[k]` is known after k steps. A breakdown puts a zero
    in B and restarts from a random vector; `exhausted` says that no direction is left.
    """

    def __init__(self, forward: Operator, cov: Operator, start: Array, rng: np.random.Generator) -> None:
        self._forward, self._cov, self._rng = forward, cov, rng
        m, n = forward.shape
        self._u, self._v, self._z = _Rows(m), _Rows(n), _Rows(n)
        self.alpha: list[float] = []
        self.beta: list[float] = []
        self.exhausted = False
        self._largest = 0.0
        self._add_u(start.copy())
        self._add_v()

    @property
    def steps(self) -> int:
        return len(self.beta) - 1

    def extend(self, steps: int) -> int:
        """Run on to `steps` steps; return how many of them exist."""
        while self.steps < steps and not self.exhausted:
            image = self._forward.apply(self._z.matrix[-1][:, None])[:, 0]
            self._add_u(image - self.alpha[-1] * self._u.matrix[-1])
            self._add_v()
        return min(steps, self.steps)

    def U(self, k: int) -> Array:
        return self._u.matrix[: k + 1].T

    def V(self, k: int) -> Array:
        return self._v.matrix[:k].T

    def QV(self, k: int) -> Array:
        return self._z.matrix[:k].T

    def B(self, k: int) -> Array:
        return np.eye(k + 1, k) * self.alpha[:k] + np.eye(k + 1, k, -1) * self.beta[1 : k + 1]

    def _orthogonal_u(self, vector: Array) -> tuple[Array, float]:
        for _ in range(2):
            vector = vector - (self._u.matrix @ vector) @ self._u.matrix
        return vector, float(np.linalg.norm(vector))

    def _orthogonal_v(self, vector: Array) -> tuple[Array, Array, float]:
        for _ in range(2):
            vector = vector - (self._z.matrix @ vector) @ self._v.matrix
        image = self._cov.apply(vector[:, None])[:, 0]
        return vector, image, float(np.sqrt(max(float(vector @ image), 0.0)))

    def _add_u(self, vector: Array) -> None:
        vector, norm = self._orthogonal_u(vector)
        coefficient = norm
        if len(self._u.matrix) >= len(vector):
            coefficient, norm = 0.0, np.inf
        elif norm <= _BREAKDOWN * self._largest:
            coefficient = 0.0
            vector, norm = self._orthogonal_u(self._rng.standard_normal(len(vector)))
        if self.beta:  # the first coefficient is the data's size, not the operator's
            self._largest = max(self._largest, coefficient)
        self.beta.append(coefficient)
        self._u.append(vector / norm)

    def _add_v(self) -> None:
        vector = self._forward.adjoint(self._u.matrix[-1][:, None])[:, 0]
        if self.alpha:
            vector -= self.beta[-1] * self._v.matrix[-1]
        vector, image, norm = self._orthogonal_v(vector)
        coefficient = norm
        if norm <= _BREAKDOWN * self._largest:
            coefficient = 0.0
            restart = self._forward.adjoint(self._rng.standard_normal((self._forward.shape[0], 1)))[:, 0]
            vector, image, norm = self._orthogonal_v(restart)
            self.exhausted = norm <= _BREAKDOWN * float(np.linalg.norm(self._z.matrix @ restart))
        self.exhausted |= len(self._v.matrix) >= min(self._forward.shape)
        self._largest = max(self._largest, coefficient)
        self.alpha.append(0.0 if self.exhausted else coefficient)
        if not self.exhausted:
            self._v.append(vector / norm)
            self._z.append(image / norm)
