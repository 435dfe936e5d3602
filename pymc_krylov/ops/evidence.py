"""The marginal likelihood, with the field integrated out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply

from ..marginal.base import MarginalLikelihood
from .base import KrylovOp


class EvidenceOp(KrylovOp):
    """log p(d | hyperparameters), followed by its gradient by each input, all from one call of `holder.evaluate`."""

    __props__ = ("holder",)

    def __init__(self, holder: MarginalLikelihood) -> None:
        self.holder = holder

    def make_node(self, *values: Any) -> Apply:
        inputs = [pt.cast(pt.as_tensor_variable(value), "float64") for value in values]
        return Apply(self, inputs, [pt.dscalar(), *(value.type() for value in inputs)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        value, gradients = self.holder.evaluate(dict(zip(self.holder.random, inputs)))
        for output, result in zip(outputs, [value, *(gradients[name] for name in self.holder.random)]):
            output[0] = np.asarray(result, dtype=np.float64)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            raise NotImplementedError("The marginal likelihood has no second derivatives.")
        return [cotangents[0] * gradient for gradient in outputs[1:]]

    def __str__(self) -> str:
        return "EvidenceOp"
