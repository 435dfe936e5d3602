"""Graphs in float64 under ``floatX="float32"``, where rounding would swamp differences and tests of linearity."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from pytensor.scalar import Cast
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce


def _widen(variable: Any) -> Any:
    single = isinstance(variable.type, pt.TensorType) and variable.dtype == "float32"
    return pt.cast(variable, "float64") if single else variable


def _rebuild(node: Any, inputs: list[Any]) -> list[Any]:
    op = node.op
    if getattr(node.outputs[0], "dtype", None) == "float32":  # these Ops carry their result's type
        if isinstance(getattr(op, "scalar_op", None), Cast):
            return [pt.cast(inputs[0], "float64")]
        if isinstance(op, MakeVector):
            op = MakeVector("float64")
        elif isinstance(op, CAReduce) and op.dtype == "float32":
            op = op.clone(dtype="float64", acc_dtype="float64")
    try:
        return op.make_node(*inputs).outputs
    except (TypeError, ValueError):  # an Op with fixed input types, such as a user's solver, stays in float32
        narrow = [new if new.type == old.type else new.astype(old.dtype) for new, old in zip(inputs, node.inputs)]
        return op.make_node(*narrow).outputs


def in_double(inputs: Sequence[Any], outputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The same function with float64 in place of float32. It is returned as it is unless an input is float32."""
    known = {each: each.type.clone(dtype="float64")(each.name) for each in inputs if each.dtype == "float32"}
    for node in toposort(outputs, blockers=inputs) if known else ():
        rebuilt = _rebuild(node, [_widen(known.get(each, each)) for each in node.inputs])
        known |= zip(node.outputs, rebuilt)
    return [known.get(each, each) for each in inputs], [known.get(each, each) for each in outputs]
