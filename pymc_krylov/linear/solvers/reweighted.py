"""Preconditioners for data whose noise differs from that which they were made for.

With the rows of Ã scaled by D, C becomes I + DKD. That is within the range of D² of D·C·D, however large K is.
"""

from typing import Any

import numpy as np

from ...backend import Array
from ...krylov.cg import BlockMap
from ...operators.base import Diagonal


def noise_ratios(own: Array | None, other: Array | None) -> Array | None:
    """D, with a column for each column of the `other` noise; None if the two are the same."""
    if own is None or other is None or own is other:
        return None
    ratios = own[:, None] / other.reshape(len(own), -1)
    return None if (ratios == 1).all() else ratios


def reweighted(precondition: BlockMap, ratios: Array | None) -> BlockMap:
    if ratios is None:
        return precondition
    undo = Diagonal(1 / ratios).apply
    return lambda block: undo(precondition(undo(block)))


class Reweighted:
    """The `Preconditioner` D·P·D, for a P that was made for the noise `own` and that does not adapt by itself."""

    inverse_trace = None

    def __init__(self, inner: Any, own: Array | None, system: Any) -> None:
        self.inner = inner
        self.own = own
        self.name = inner.name
        self.spare = inner.spare
        self.values = np.zeros(0)
        self.vectors = np.zeros((0, system.size))
        self._ratios = noise_ratios(own, system.noise_sds)
        self.logdet = inner.logdet + (0.0 if self._ratios is None else 2 * float(np.log(self._ratios).sum()))

    def precondition(self, block: Array) -> Array:
        return reweighted(self.inner.precondition, self._ratios)(block)

    def solve(self, block: Array) -> Array:
        return reweighted(self.inner.solve, self._ratios)(block)

    def root(self, block: Array) -> Array:
        return self.inner.root(block) * (1.0 if self._ratios is None else self._ratios)

    def adapted(self, system: Any, brief: bool = False) -> "Reweighted":
        return Reweighted(self.inner, self.own, system)
