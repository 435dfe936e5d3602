"""Differentiable products with a forward operator or a covariance."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from ..covariances.base import BaseCovariance
from ..domains.cells import Cells
from ..domains.matrices import check_layout, read_operator
from ..inputs import Labels, is_complex, match, real_array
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
        column = np.array(inputs[0], dtype=np.float64).reshape(self.columns, 1)
        # Offsets are found with the field at zero, which must not cost a call of a dear operator.
        outputs[0][0] = product(column)[:, 0] if column.any() else np.zeros(self.rows)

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


def _forward_product(source: Any, x: Any) -> Any:
    # A field knows its domain, which the operator's labels can then be held against.
    domain = getattr(getattr(getattr(getattr(x, "owner", None), "op", None), "specification", None), "domain", None)
    if domain is None and is_complex(source):
        domain = Cells(tuple(pt.as_tensor_variable(x).shape.eval().tolist()))
    if domain is not None and (Labels.of(source) is not None or is_complex(source) or domain.of_each_part):
        weights = read_operator(source, domain, "operator")
        product = MatVec(weights.operator)(flatten(pt.as_tensor_variable(x)))
        return product.reshape((2, weights.operator.shape[0] // 2)) if weights.in_parts else product
    own, entries = Labels.of(source), Labels.of(x)
    if own and entries and len(own.shape) == 2:
        places = match(entries, own.on_axes([1]), "x", "the columns of operator")
        x = real_array(x, "x").ravel()[... if places is None else places]
    x = pt.as_tensor_variable(x)
    if None not in x.type.shape:
        check_layout(getattr(source, "dims", None), x.type.shape, "operator", "x")
    return MatVec(as_operator(source, "operator"))(flatten(x))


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
        A vector with one value for each row; for a covariance, a tensor of the shape of `x`. A complex product has
        the shape (2, rows), with the real parts first.

    Examples
    --------
    >>> x = pm.math.constant([1.0, 2.0])
    >>> pk.matvec(np.array([[1.0, 1.0], [0.0, 3.0]]), x).eval()
    array([3., 6.])
    """
    if not isinstance(operator, BaseCovariance):
        return _forward_product(operator, x)
    x = pt.as_tensor_variable(x if Labels.of(x) is None else operator.domain.align(x, "x"))
    if None not in x.type.shape:
        operator.domain.field_shape(x.type.shape, "x")
    for _, term in operator.terms:
        term.require_numbers()
    product: Any = sum(weight * MatVec(term)(flatten(x)) for weight, term in operator.terms)
    return product.reshape(x.shape)
