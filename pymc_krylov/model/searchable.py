"""Refuses the variables that a search by gradients would leave where they start."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort

from ..backend import Array
from ..ops.base import interpret
from ..ops.precision import in_double
from .fields import free_inputs, names
from .plan import Plan
from .view import Point

#: Operations with a real result that is constant between jumps. Comparisons and casts show by their result's type.
_STAIRS = {"Floor", "Ceil", "Trunc", "Sign", "RoundHalfToEven", "RoundHalfAwayFromZero", "IntDiv"}
#: The offsets from the start, on the unconstrained scale, between which jumps are looked for.
_OFFSETS = np.sinh(np.linspace(-4, 4, 65)) / 4


def _suspects(model: Any, graphs: list[Any]) -> list[Any]:
    """The continuous variables that enter a comparison or a rounding."""
    entering = []
    for node in toposort(graphs, blockers=model.basic_RVs):
        scalar_op = getattr(node.op, "scalar_op", None)
        real = [each for each in node.inputs if getattr(each, "dtype", "").startswith("float")]
        whole = not getattr(node.outputs[0], "dtype", "float").startswith("float")
        if type(scalar_op).__name__ in _STAIRS or (whole and not type(node.op).__name__.startswith("Shape")):
            entering += real
    return free_inputs(model, entering)


def _jumps(function: Callable[[float], Array], offsets: Array) -> bool:
    """Whether the largest change between two `offsets` stays when the gap is halved again and again, as a kink's does not."""
    values = [function(offset) for offset in offsets]
    for number in np.argsort([-np.abs(b - a).max() / gap for a, b, gap in zip(values, values[1:], np.diff(offsets))])[
        :3
    ]:
        ends, at_ends = list(offsets[number : number + 2]), values[number : number + 2]
        first = np.abs(at_ends[1] - at_ends[0]).max()
        for _ in range(30):
            middle = (ends[0] + ends[1]) / 2
            value = function(middle)
            smoother_side = int(np.abs(at_ends[1] - value).max() < np.abs(value - at_ends[0]).max())
            ends[smoother_side], at_ends[smoother_side] = middle, value
        if np.abs(at_ends[1] - at_ends[0]).max() > 1e-4 * first:
            return True
    return False


def refuse_unsearchable(plan: Plan, start: Point) -> None:
    model = plan.model
    if discrete := [rv for rv in plan.others if not rv.dtype.startswith("float")]:
        raise ValueError(
            f"The variables {names(discrete)} are discrete, so their mode cannot be searched for. Use pk.sample(), or fix "
            "each value in turn by pm.do and compare the log evidence."
        )
    graphs = [
        each for rv in model.observed_RVs for each in rv.owner.inputs if getattr(each, "dtype", "").startswith("float")
    ]
    graphs += [graph for field in plan.fields for graph in field.inputs.values()]
    suspects = [rv for rv in _suspects(model, graphs) if rv in plan.others]
    if not suspects:
        return
    function = interpret(*in_double(model.value_vars, model.replace_rvs_by_values(graphs)))
    rng = np.random.default_rng(0)
    # A jump that multiplies a coefficient would hide while that is zero.
    general = {name: value + 0.3 * rng.random(np.shape(value)) for name, value in start.items()}
    for rv in suspects:
        name = model.rvs_to_values[rv].name

        def along(offset: float, name: str = name) -> Array:
            point = general | {name: start[name] + offset * np.maximum(np.abs(start[name]), 1.0)}
            with np.errstate(all="ignore"):
                values = function(*(point[value.name] for value in model.value_vars))
            return np.nan_to_num(np.concatenate([np.ravel(each) for each in values]), posinf=0, neginf=0)

        if _jumps(along, _OFFSETS):
            raise ValueError(
                f"{rv.name!r} enters the model by a step, which has no gradient to search along. Use pk.sample(), or smooth "
                "the step, as pm.math.sigmoid does."
            )
