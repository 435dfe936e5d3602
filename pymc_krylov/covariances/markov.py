"""A covariance as a sparse reading of a hidden vector that has a sparse precision."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..backend import Array

#: Past this many constraints, those on a few cells go into the reading, where they cost less.
_FEW_CONSTRAINTS, _FEW_CELLS = 8, 64


def pattern_key(*matrices: sparse.csr_array) -> bytes:
    digest = hashlib.sha256()
    for matrix in matrices:
        for array in (np.array(matrix.shape), matrix.indptr, matrix.indices):
            digest.update(np.ascontiguousarray(array))
    return digest.digest()


def identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


@dataclass(frozen=True, eq=False)
class Markov:
    """Q = reading·P⁺·readingᵀ, for the `precision` P.

    Attributes
    ----------
    logdet
        The log of the product of those eigenvalues of P that are not zero.
    null
        Its rows are an orthonormal basis of the null space of P, or of the one direction that the vector is held off.
    pins, tension
        A cell for each of those rows. P is regular once `tension` is added to its diagonal there.
    """

    reading: sparse.csr_array
    precision: sparse.csr_array
    logdet: float
    null: sparse.csr_array
    pins: Array
    tension: float = 1.0

    @classmethod
    def regular(cls, precision: sparse.csr_array, logdet: float, reading: sparse.csr_array | None = None) -> "Markov":
        size = precision.shape[0]
        reading = identity(size) if reading is None else reading
        return cls(reading, precision, logdet, sparse.csr_array((0, size)), np.zeros(0, int))

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Markov":
        """By its inverse if that is accurate, and otherwise by its eigenvectors."""
        values, vectors = linalg.eigh(matrix)
        if values[0] > 1e-7 * values[-1] > 0:
            return cls.regular(sparse.csr_array(vectors / values @ vectors.T), -float(np.log(values).sum()))
        kept = values >= 1e-14 * values[-1]
        root = sparse.csr_array(vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0)))
        return cls.regular(identity(root.shape[1]), 0.0, root)

    @property
    def size(self) -> int:
        return self.precision.shape[0]

    @property
    def rank(self) -> int:
        return self.size - len(self.pins)

    @cached_property
    def key(self) -> bytes:
        return pattern_key(self.reading, self.precision, self.null)

    def _pinned_at(self, pins: Array) -> sparse.csr_array:
        return self.precision + sparse.csr_array((np.full(len(pins), self.tension), (pins, pins)), self.precision.shape)

    @cached_property
    def pinned(self) -> sparse.csr_array:
        return self._pinned_at(self.pins) if len(self.pins) else self.precision

    def pinning(self, rows: Array | slice = slice(None)) -> float:
        """What the pins of these rows of `null` add to `logdet`."""
        pins = self.pins[rows]
        if not len(pins):
            return 0.0
        factor = splu(sparse.csc_array(self.null[rows][:, pins]))
        return float(len(pins) * np.log(self.tension) + 2 * np.log(np.abs(factor.U.diagonal())).sum())

    @cached_property
    def _folded(self) -> "Markov | None":
        small = np.diff(self.null.indptr) <= _FEW_CELLS
        if len(self.pins) <= _FEW_CONSTRAINTS or not small.any():
            return None
        null = self.null[small]
        reading = sparse.csr_array(self.reading - self.reading @ null.T @ null)
        precision = self._pinned_at(self.pins[small])
        return Markov(
            reading, precision, self.logdet + self.pinning(small), self.null[~small], self.pins[~small], self.tension
        )

    @property
    def folded(self) -> "Markov":
        """The same Q with fewer constraints. A pinned vector less its part in the null space has the constrained one's law."""
        return self._folded or self

    def kronecker(self, other: "Markov") -> "Markov":
        """At most one of the two has a null space."""

        def kron(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
            return sparse.csr_array(sparse.kron(first, second, "csr"))

        if len(self.pins):
            null, pins = (
                kron(self.null, identity(other.size)),
                np.add.outer(self.pins * other.size, np.arange(other.size)),
            )
            tension = self.tension * other.precision.diagonal().mean()
        else:
            null, pins = (
                kron(identity(self.size), other.null),
                np.add.outer(np.arange(self.size) * other.size, other.pins),
            )
            tension = other.tension * self.precision.diagonal().mean()
        logdet = other.rank * self.logdet + self.rank * other.logdet
        return Markov(
            kron(self.reading, other.reading),
            kron(self.precision, other.precision),
            logdet,
            null,
            pins.ravel(),
            tension,
        )


class MarkovTerm(NamedTuple):
    """One of the independent terms of a covariance: `weight` times `form`, on the cells from `start` on."""

    form: Markov
    weight: float = 1.0
    start: int = 0


def read_by(terms: list[MarkovTerm], matrix: sparse.csr_array) -> list[MarkovTerm]:
    """The terms of matrix·Q·matrixᵀ."""
    return [
        MarkovTerm(
            replace(form, reading=sparse.csr_array(matrix[:, start : start + form.reading.shape[0]] @ form.reading)),
            weight,
        )
        for form, weight, start in terms
    ]
