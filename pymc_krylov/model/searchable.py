"""Which variables cannot be moved along a gradient: discrete ones, and those that enter by a step or a wall."""

from collections.abc import Callable, Sequence

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from ..backend import Array
from ..ops.base import interpret
from ..ops.precision import in_double
from .graphs import free_inputs, is_continuous, names, random_inputs
from .plan import Plan

#: Operations with a real result that is constant between jumps. Comparisons and casts show by their result's type.
_STAIRS = {"Floor", "Ceil", "Trunc", "Sign", "RoundHalfToEven", "RoundHalfAwayFromZero", "IntDiv"}
#: The offsets from the start, on the unconstrained scale, between which jumps are looked for.
_OFFSETS = np.sinh(np.linspace(-4, 4, 65)) / 4
#: A wall of the density counts as a jump of this size.
_WALL = 1e100


def _suspects(model: Model, graphs: Sequence[Variable]) -> list[Variable]:
    """The continuous variables that enter a comparison or a rounding."""
    entering: list[Variable] = []
    for node in toposort(graphs, blockers=model.basic_RVs):
        stairs = type(getattr(node.op, "scalar_op", None)).__name__ in _STAIRS
        whole = hasattr(node.outputs[0], "dtype") and not is_continuous(node.outputs[0])
        if stairs or (whole and not type(node.op).__name__.startswith("Shape")):
            entering += filter(is_continuous, node.inputs)
    return [rv for rv in free_inputs(model, entering) if is_continuous(rv)]


def _jumps(function: Callable[[float], Array]) -> bool:
    """Whether the steepest change between two offsets stays when the gap is halved again and again, as a kink's does not."""
    values = [function(offset) for offset in _OFFSETS]
    slopes = np.abs(np.diff(values, axis=0)).max(axis=1) / np.diff(_OFFSETS)
    for number in np.argsort(-slopes)[:3]:
        ends = list(_OFFSETS[number : number + 2])
        at_ends = values[number : number + 2]
        first = np.abs(at_ends[1] - at_ends[0]).max()
        for _ in range(30):
            middle = (ends[0] + ends[1]) / 2
            value = function(middle)
            smoother_side = int(np.abs(at_ends[1] - value).max() < np.abs(value - at_ends[0]).max())
            ends[smoother_side] = middle
            at_ends[smoother_side] = value
        if np.abs(at_ends[1] - at_ends[0]).max() > 1e-4 * first:
            return True
    return False


def _entering_by_jumps(plan: Plan, graphs: list[Variable]) -> list[Variable]:
    model, start = plan.model, plan.start
    suspects = [rv for rv in _suspects(model, graphs) if rv in plan.others]
    if not suspects:
        return []
    function = interpret(*in_double(model.value_vars, model.replace_rvs_by_values(graphs)))
    rng = np.random.default_rng(0)
    # A jump that multiplies a coefficient would hide while that is zero.
    general = {name: own + 0.3 * rng.random(own.shape) if own.dtype.kind == "f" else own for name, own in start.items()}

    def along(name: str) -> Callable[[float], Array]:
        def values_at(offset: float) -> Array:
            # Entries move at different rates, so that a wall between two of them is met too.
            rates = np.cos(np.arange(start[name].size)).reshape(start[name].shape)
            point = general | {name: start[name] + offset * rates * np.maximum(np.abs(start[name]), 1.0)}
            with np.errstate(all="ignore"):
                values = function(*(point[value.name] for value in model.value_vars))
            return np.nan_to_num(np.concatenate([np.ravel(each) for each in values]), posinf=_WALL, neginf=-_WALL)

        return values_at

    return [rv for rv in suspects if _jumps(along(model.rvs_to_values[rv].name))]


def entering_by_steps(plan: Plan) -> list[Variable]:
    model = plan.model
    graphs = [each for rv in model.observed_RVs for each in rv.owner.inputs if is_continuous(each)]
    return _entering_by_jumps(plan, [*graphs, *(graph for field in plan.fields for graph in field.inputs.values())])


def not_smooth(plan: Plan) -> list[Variable]:
    """The discrete variables, those that enter by a step, and those that a potential holds behind a wall."""
    found = {*entering_by_steps(plan), *_entering_by_jumps(plan, list(plan.model.potentials))}
    return [rv for rv in plan.others if rv in found or not is_continuous(rv)]


def _has_random_scale(plan: Plan, rv: Variable) -> bool:
    gaussian = plan.terms.gaussians.get(rv)
    if gaussian:
        return bool(random_inputs(plan.model, gaussian.spread.values()))
    # The last parameter of each of PyTensor's continuous distributions of one variable is its scale or its shape.
    return getattr(rv.owner.op, "ndim_supp", None) == 0 and bool(free_inputs(plan.model, rv.owner.inputs[-1:]))


def refuse_unsearchable(plan: Plan) -> None:
    if discrete := [rv for rv in plan.others if not is_continuous(rv)]:
        raise ValueError(
            f"The variables {names(discrete)} are discrete, so their mode cannot be searched for. Use pk.sample(), or fix "
            "each value in turn by pm.do and compare the log evidence."
        )
    if stepping := entering_by_steps(plan):
        raise ValueError(
            f"{names(stepping)} enters the model by a step, which has no gradient to search along. Use pk.sample(), or smooth "
            "the step, as pm.math.sigmoid does."
        )
    for rv in plan.others:
        if plan.size([rv]) > 1 and _has_random_scale(plan, rv):
            why = plan.terms.reasons.get(
                rv, "no field shares its data" if rv in plan.terms.gaussians else "it is not Gaussian"
            )
            raise ValueError(
                f"{rv.name!r} cannot be integrated out, since {why}. Maximised together with it, its scale would collapse "
                "towards zero. Use pk.sample(), or fix that scale."
            )
