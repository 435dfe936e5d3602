"""The marginal likelihood as an Op, with the Gaussian terms integrated out."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from ..backend import Array
from .base import KrylovOp


class LogEvidence(Protocol):
    def value(self, arguments: Sequence[Array]) -> float: ...

    def gradient(self, arguments: Sequence[Array]) -> list[Array]: ...


class EvidenceOp(KrylovOp):
    """log p(data | hyperparameters); or its `gradient` by each, which steps that need none then never pay for."""

    __props__ = ("evidence", "gradient")

    def __init__(self, evidence: LogEvidence, gradient: bool = False) -> None:
        self.evidence = evidence
        self.gradient = gradient

    def make_node(self, *values: Variable) -> Apply:
        inputs = [pt.cast(value, "float64") for value in values]
        return Apply(self, inputs, [value.type() for value in inputs] if self.gradient else [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[Any]) -> None:
        arguments = [np.array(each) for each in inputs]
        results = self.evidence.gradient(arguments) if self.gradient else [self.evidence.value(arguments)]
        for output, result in zip(outputs, results):
            output[0] = np.array(result, dtype=np.float64)

    def pullback(self, inputs: Sequence[Variable], outputs: Any, cotangents: Sequence[Variable]) -> list[Variable]:
        if self.gradient:
            raise NotImplementedError("The marginal likelihood has no second derivatives.")
        return [cotangents[0] * each for each in EvidenceOp(self.evidence, True)(*inputs, return_list=True)]

    def __str__(self) -> str:
        return "EvidenceGradient" if self.gradient else "Evidence"
