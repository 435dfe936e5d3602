"""What is wrong with a model's data, found before any work and named by variable, row and value."""

from collections.abc import Sequence

import numpy as np
from pymc import Model
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.scalar import Cast
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.sharedvar import TensorSharedVariable
from pytensor.tensor.subtensor import AdvancedSubtensor
from pytensor.tensor.variable import TensorConstant

from ..backend import Array, warn
from ..inputs import first_of, refuse_fill_values
from ..ops.base import interpret
from ..ops.dependence import replaced
from ..ops.draws import ReadingsRV
from ..ops.simulator import Simulate
from .dims import with_labels
from .fields import Field
from .graphs import Point, evaluate, random_inputs


def _pointwise_density(model: Model, rv: Variable) -> Variable:
    """Without PyMC's checks of the parameters, which fail all data for the fault of one."""
    (density,) = model.logp(vars=[rv], sum=False)
    for node in reversed(list(toposort([density]))):
        if isinstance(node.op, CheckParameterValue):
            (density,) = replaced([density], {node.outputs[0]: node.inputs[0]}, [])
    return density


def _as_given(model: Model, rv: Variable) -> Array:
    """The data before PyMC casts them to the distribution's type."""
    value = model.rvs_to_values[rv]
    while value.owner is not None and isinstance(getattr(value.owner.op, "scalar_op", None), Cast):
        value = value.owner.inputs[0]
    return np.array(interpret([], value)(), float)


def certain_zeros(model: Model, rv: Variable) -> Array | None:
    """The counts that are zero whatever the model's variables are, as at an exposure of zero; None if there are none."""
    if rv.dtype.startswith("float") or rv not in model.observed_RVs or _is_dear(rv):
        return None
    rng, values = np.random.default_rng(0), _as_given(model, rv)
    point = {name: value + 0.1 * rng.random(value.shape) for name, value in model.initial_point(0).items()}
    (density,) = evaluate(model, [_pointwise_density(model, rv)], point)
    certain = (values == 0) & (np.abs(density) < 1e-15) if density.shape == values.shape else np.zeros(0, bool)
    return certain if certain.any() else None


def _is_dear(rv: Variable) -> bool:
    return any(each.owner and isinstance(each.owner.op, Simulate) for each in ancestors([rv]))


def _refuse_missing_inputs(model: Model, rv: Variable) -> None:
    for leaf in graph_inputs(rv.owner.inputs):
        if isinstance(leaf, TensorConstant | TensorSharedVariable) and leaf.dtype.startswith("float") and leaf.ndim:
            values = np.squeeze(leaf.data if isinstance(leaf, TensorConstant) else leaf.get_value())
            if np.isnan(values).any():
                name = repr(leaf.name) if leaf.name else "A covariate or offset"
                raise ValueError(
                    f"{name}, on which {rv.name!r} depends, {first_of(np.isnan(values), values, with_labels(model, leaf))}. "
                    "Drop those rows from all arrays, or fill them in."
                )


def _refuse_misplaced_gaps(model: Model, rv: Variable, start: Point) -> None:
    """Around gaps PyMC indexes each parameter as it does the data, and never checks that their shapes agree."""
    name = rv.name.removesuffix("_observed")
    if f"{name}_unobserved" not in model.named_vars:
        return
    for node in (each.owner for each in rv.owner.inputs if each.owner and isinstance(each.owner.op, AdvancedSubtensor)):
        whole, *index = node.inputs
        masks = [each.data for each in graph_inputs(index) if isinstance(each, TensorConstant) and each.dtype == "bool"]
        if len(masks) == 1 and masks[0].ndim == whole.ndim:
            (shape,) = evaluate(model, model.replace_rvs_by_values([whole.shape]), start)
            if any(size not in (1, wanted) for size, wanted in zip(shape, masks[0].shape)):
                raise ValueError(
                    f"The observed {name!r} has shape {masks[0].shape}, but its mean or another parameter has shape "
                    f"{tuple(shape.tolist())}. Give both the same shape."
                )


def _check_observed(model: Model, rv: Variable, start: Point, at_its_mean: bool) -> None:
    name, labelled, values = f"The observed {rv.name!r}", with_labels(model, rv), _as_given(model, rv)
    if not values.size:
        warn(f"{name} has no rows, so it leaves the prior as it is. Check how the table was filtered or joined.")
        return
    counts, missing = not rv.dtype.startswith("float"), np.isnan(values)
    if counts and (values != np.rint(values)).any():
        raise ValueError(
            f"{name} must hold whole numbers, but {first_of(values != np.rint(values), values, labelled)}."
        )
    if missing.any() and not isinstance(rv.owner.op, NormalRV):
        raise ValueError(f"{name} {first_of(missing, values, labelled)}. Drop those rows.")
    if not counts:
        refuse_fill_values(values, name, labelled)
    if _is_dear(rv):
        return
    (density,) = evaluate(model, [_pointwise_density(model, rv)], start)
    wrong = ~np.isfinite(density) & ~(missing if missing.shape == density.shape else False)
    if wrong.any():
        _refuse_missing_inputs(model, rv)
    if wrong.any() and wrong.shape == values.shape and (at_its_mean or (counts and (values < 0).any())):
        raise ValueError(
            f"{name} {first_of(wrong, values, labelled)}. There its likelihood is zero or NaN at the model's initial point. "
            "Drop or correct those rows; or, if the data are right, choose another mu or initial value."
        )


def _refuse_blank_totals(model: Model, fields: Sequence[Field], start: Point) -> None:
    masked = [field for field in fields if field.specification.outside is not None]
    derived = [
        each for each in model.deterministics if {field.rv for field in masked} & set(random_inputs(model, [each]))
    ]
    if not derived:
        return
    graphs = model.replace_rvs_by_values(derived)
    blanks = {field.name: field.specification.blanked(np.array(start[field.name])) for field in masked}
    for variable, before, after in zip(
        derived, evaluate(model, graphs, start), evaluate(model, graphs, start | blanks)
    ):
        if after.size and np.isnan(after).all() and not np.isnan(before).all():
            name = masked[0].name
            raise ValueError(
                f"{variable.name!r} reads cells of {name!r} outside its mask, which are NaN. Use {name}[cov.domain.mask] in it."
            )


def check_model(model: Model, fields: Sequence[Field], start: Point) -> None:
    """Refuse data that the model cannot have given."""
    own_data = {field.rv for field in fields if field.observations}
    for rv in dict.fromkeys(model.observed_RVs):
        if isinstance(rv.owner.op, ReadingsRV):
            continue
        _refuse_misplaced_gaps(model, rv, start)
        # A field with data of its own may be far from its prior mean, where the search does not start.
        _check_observed(model, rv, start, at_its_mean=own_data.isdisjoint(ancestors([rv])))
    _refuse_blank_totals(model, fields, start)
