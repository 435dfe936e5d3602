"""Separable covariances."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array
from ..operators.base import Dense, Operator
from .base import BaseCovariance, Sum
from .domains import join_domains, joint_positions
from .roots import KroneckerRoot, Root


class KroneckerOperator(Operator):
    """The Kronecker product of square operators."""

    def __init__(self, factors: Sequence[Operator]) -> None:
        self.factors = factors
        self.sizes = [factor.shape[0] for factor in factors]
        size = math.prod(self.sizes)
        self.shape = (size, size)
        self.cost = sum((factor.cost / factor.shape[0] + 20) * size for factor in factors)

    @property
    def prefers_wide_blocks(self) -> bool:
        return any(factor.prefers_wide_blocks for factor in self.factors)

    def _sweep(self, block: Array, adjoint: bool) -> Array:
        values = block
        for axis, (factor, size) in enumerate(zip(self.factors, self.sizes)):
            product = factor.adjoint if adjoint else factor.apply
            slabs = values.reshape(math.prod(self.sizes[:axis]), size, -1)
            if isinstance(factor, Dense) and slabs.shape[2] >= 8:
                values = product(slabs)
            elif len(slabs) <= 64 and slabs[0].size >= 4096:  # large slabs stay in the cache one by one
                values = np.empty(slabs.shape, block.dtype)
                for slab, target in zip(slabs, values):
                    target[...] = product(slab)
            else:
                columns = product(slabs.transpose(1, 0, 2).reshape(size, -1))
                values = columns.reshape(size, len(slabs), -1).transpose(1, 0, 2)
        return np.ascontiguousarray(values.reshape(block.shape))

    def apply(self, block: Array) -> Array:
        return self._sweep(block, False)

    def adjoint(self, block: Array) -> Array:
        return self._sweep(block, True)


class Kronecker(BaseCovariance):
    """The separable covariance Q₁ ⊗ Q₂ ⊗ …, as in time × space.

    A field's shape is the factors' shapes joined. Products and draws work factor by factor.
    """

    def __init__(self, *factors: BaseCovariance) -> None:
        if not factors or not all(isinstance(factor, BaseCovariance) for factor in factors):
            raise TypeError("Kronecker takes covariances, such as Matern or Covariance, as separate arguments.")
        super().__init__(join_domains([factor.domain for factor in factors]))
        self.factors = factors
        self.has_entries = all(factor.has_entries for factor in factors)

    @property
    def parameters(self) -> list[Any]:
        return [parameter for factor in self.factors for parameter in factor.parameters]

    def bind(self, values: Iterator[float]) -> "Kronecker":
        return Kronecker(*[factor.bind(values) for factor in self.factors]) if self.parameters else self

    @cached_property
    def terms(self) -> list[tuple[Any, BaseCovariance]]:
        # A factor's scale is the whole product's scale.
        scaled = [isinstance(factor, Sum) and len(factor.terms) == 1 for factor in self.factors]
        if not any(scaled):
            return [(1.0, self)]
        parts = [factor.terms[0] if pull else (1.0, factor) for factor, pull in zip(self.factors, scaled)]
        return [(math.prod(weight for weight, _ in parts), Kronecker(*[factor for _, factor in parts]))]

    def _make_product(self) -> Operator:
        return KroneckerOperator([factor.product for factor in self.factors])

    def _make_root(self) -> Root:
        return KroneckerRoot([factor.root for factor in self.factors])

    @cached_property
    def whitener(self) -> tuple[Operator, Operator]:
        factors, inverses = zip(*[factor.whitener for factor in self.factors])
        return KroneckerOperator(factors), KroneckerOperator(inverses)

    def metric_positions(self) -> Array:
        return joint_positions([factor.metric_positions() for factor in self.factors])

    def blocks(self, index: Array) -> Array:
        cells = np.unravel_index(index.ravel(), [factor.domain.size for factor in self.factors])
        parts = (factor.blocks(cell.reshape(index.shape)) for factor, cell in zip(self.factors, cells))
        return math.prod(parts, start=np.ones(()))

    def __repr__(self) -> str:
        return f"Kronecker({', '.join(map(repr, self.factors))})"
