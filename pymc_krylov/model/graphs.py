"""Small questions about a model's graph, and the evaluation of parts of it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from ..backend import Array
from ..ops.base import interpret
from ..ops.draws import FieldRV

#: The values of a model's value variables, by name. They are on the unconstrained scale.
Point = dict[str, Any]
Shapes = dict[Variable, tuple[int, ...]]


def names(variables: Iterable[Any]) -> str:
    return ", ".join(repr(variable.name) for variable in variables)


def is_field(rv: Variable) -> bool:
    return rv.owner is not None and isinstance(rv.owner.op, FieldRV)


def is_continuous(variable: Variable) -> bool:
    return getattr(variable, "dtype", "").startswith("float")


def density_terms(model: Model) -> list[Variable]:
    """Its random variables and potentials, each once: predictive sampling under PyMC 5 repeats the observed ones."""
    return list(dict.fromkeys([*model.basic_RVs, *model.potentials]))


def random_inputs(model: Model, graphs: Iterable[Variable]) -> list[Variable]:
    """The model's random variables that `graphs` read directly, in the model's order."""
    found = set(ancestors(list(graphs), blockers=model.basic_RVs))
    return [rv for rv in dict.fromkeys(model.basic_RVs) if rv in found]


def free_inputs(model: Model, graphs: Iterable[Variable]) -> list[Variable]:
    """The free variables that `graphs` move with: those that they read, and those in the bounds of these."""
    found = set()
    pending = random_inputs(model, graphs)
    while pending:
        rv = pending.pop()
        if rv not in model.free_RVs or rv in found:
            continue
        found.add(rv)
        transform = model.rvs_to_transforms[rv]
        if transform is not None:
            pending += random_inputs(model, [transform.backward(model.rvs_to_values[rv], *rv.owner.inputs)])
    return [rv for rv in model.free_RVs if rv in found]


def refuse_unregistered(model: Model, graphs: Iterable[Variable], where: str) -> None:
    for variable in ancestors(list(graphs), blockers=model.basic_RVs):
        if variable.owner and isinstance(variable.owner.op, RandomVariable) and variable not in model.basic_RVs:
            raise ValueError(f"{where} depends on the random variable {variable}, which is not part of this model.")


def observed_values(model: Model) -> dict[Variable, Variable]:
    return {rv: pt.as_tensor_variable(model.rvs_to_values[rv]).astype(rv.dtype) for rv in model.observed_RVs}


def variable_shapes(model: Model) -> Shapes:
    """Those of the free variables, on their own scale."""
    shapes = {rv: rv.owner.op.specification.domain.shape if is_field(rv) else rv.type.shape for rv in model.free_RVs}
    if any(None in shape for shape in shapes.values()):
        evaluated = model.eval_rv_shapes()
        shapes |= {rv: tuple(map(int, evaluated[rv.name])) for rv, shape in shapes.items() if None in shape}
    return shapes


def total_size(shapes: Shapes, variables: Iterable[Variable]) -> int:
    return sum(math.prod(shapes[rv]) for rv in variables)


def initial_point(model: Model, initvals: Any = None) -> Point:
    """With `initvals` as `pm.sample` takes them; of one for each chain, the first."""
    given = initvals[0] if isinstance(initvals, Sequence) else initvals
    return make_initial_point_fn(model=model, overrides=given, jitter_rvs=set(), return_transformed=True)(0)


def evaluate(model: Model, graphs: Sequence[Variable], point: Point) -> list[Array]:
    """Graphs of the model's value variables, at `point`."""
    if not graphs:
        return []
    function = interpret(model.value_vars, list(graphs))
    with np.errstate(all="ignore"):
        return [np.array(each) for each in function(*(point[value.name] for value in model.value_vars))]


def own_scale(model: Model, point: Point, variables: Sequence[Variable]) -> dict[str, Array]:
    """The values of the model's `variables` at `point`, by name."""
    values = evaluate(model, model.replace_rvs_by_values(variables), point)
    return {variable.name: value for variable, value in zip(variables, values)}


def unconstrained(model: Model, rv: Variable, value: Variable) -> Variable:
    """`value`, which is on the scale of `rv`, on that of its value variable."""
    transform = model.rvs_to_transforms[rv]
    return value if transform is None else transform.forward(value, *rv.owner.inputs)


def density_of(model: Model, terms: Sequence[Variable]) -> Variable:
    """The sum of the log densities of these variables and potentials, as a graph of the value variables."""
    return model.logp(vars=list(terms)) if terms else pt.constant(0.0, dtype="float64")
