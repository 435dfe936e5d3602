"""Differentiable products with a forward operator or a covariance."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from ..covariances.base import BaseCovariance
from ..operators.adapters import as_operator
from ..operators.base import Operator
from .base import KrylovOp


class MatVec(KrylovOp):
    """operator·x or operatorᵀ·x, for a vector x."""

    __props__ = ("operator", "transposed")
    gufunc_signature = "(n)->(m)"

    def __init__(self, operator: Operator, transposed: bool = False) -> None:
        self.operator, self.transposed = operator, transposed
        self.rows, self.columns = operator.shape[::-1] if transposed else operator.shape

    def make_node(self, x: Any) -> Apply:
        x = pt.as_tensor_variable(x)
        if x.ndim != 1 or x.type.shape[0] not in (None, self.columns):
            raise ValueError(f"x has shape {x.type.shape}, but the operator needs {self.columns} values.")
        return Apply(self, [x], [pt.tensor(dtype="float64", shape=(self.rows,))])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        product = self.operator.adjoint if self.transposed else self.operator.apply
        outputs[0][0] = product(np.array(inputs[0], dtype=np.float64).reshape(self.columns, 1))[:, 0]

    def infer_shape(self, *arguments: Any) -> list[tuple[int]]:
        return [(self.rows,)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [MatVec(self.operator, not self.transposed)(cotangents[0])]

    def __str__(self) -> str:
        return f"MatVec{{{self.rows}x{self.columns}}}"


def flatten(x: Any) -> Any:
    """x as a vector that keeps its static size."""
    if x.ndim == 1:
        return x
    return x.ravel() if None in x.type.shape else x.reshape((int(np.prod(x.type.shape)),))


def matvec(operator: Any, x: Any) -> Any:
    """The differentiable product of a forward operator, or of a covariance, with a field.

    Parameters
    ----------
    operator
        Anything that `forward` may be, or a covariance whose lengths are numbers.
    x
        A field, or a vector with a value for each of the operator's columns. For an operator on the cells
        of a mask, pass ``s[grid.mask]``.

    Returns
    -------
    TensorVariable
        A vector with one value for each row; for a covariance, a tensor of the shape of `x`.
    """
    x = pt.as_tensor_variable(x)
    if not isinstance(operator, BaseCovariance):
        return MatVec(as_operator(operator, "operator"))(flatten(x))
    if None not in x.type.shape:
        operator.domain.check_field_shape(x.type.shape, "x")
    for _, term in operator.terms:
        term.require_numbers()
    product: Any = sum(weight * MatVec(term)(flatten(x)) for weight, term in operator.terms)
    return product.reshape(x.shape)
