"""A model that uses `pymc.dims`, as one of plain tensors. Its variables keep their names, so points serve both."""

from pymc import Model
from pymc.util import UNSET
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from ..ops.compat import is_random_op


def _has_named_dims(variable: Variable) -> bool:
    return type(variable.type).__name__ == "XTensorType"


def _register(twin: Model, model: Model, rv: Variable, plain: dict[Variable, Variable]) -> None:
    new = plain[rv]
    if not is_random_op(new.owner.op):
        raise ValueError(
            f"{rv.name!r} has its dims in another order than its parameters. Transpose those, or the data."
        )
    value = model.rvs_to_values[rv]
    if rv in model.observed_RVs:
        twin.observed_RVs.append(new)
        twin.create_value_var(new, transform=None, default_transform=None, value_var=plain[value])
        return
    transform = model.rvs_to_transforms[rv]
    if transform is not None and _has_named_dims(rv):
        transform = UNSET  # that which the plain distribution has by default
    twin.free_RVs.append(new)
    if twin.create_value_var(new, transform=UNSET, default_transform=transform).name != value.name:
        raise ValueError(
            f"The transform of {rv.name!r} has no plain form. Use the distribution from pymc, not pymc.dims."
        )
    twin.set_initval(new, model.rvs_to_initial_values[rv])


def plain_model(model: Model) -> Model:
    """`model` itself, unless it has tensors with named dims."""
    variables = list(dict.fromkeys([*model.basic_RVs, *model.potentials, *model.deterministics]))
    if not any(map(_has_named_dims, ancestors(variables))):
        return model
    graphs = [*variables, *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
    tensors = [graph.values if _has_named_dims(graph) else graph for graph in graphs]
    plain = dict(zip(graphs, rewrite_graph(tensors, include=("lower_xtensor",), clone=True)))
    twin = Model(model=None, check_bounds=model.check_bounds)
    twin.coords.update(model.coords)
    twin.dim_lengths.update(model.dim_lengths)
    twin.named_vars_to_dims.update(model.named_vars_to_dims)
    twin.named_vars.update(model.named_vars)
    twin.data_vars.extend(model.data_vars)
    for variable in variables:
        if variable in model.deterministics:  # it may be no more than another name of a variable
            plain[variable] = plain[variable].copy()
        plain[variable].name = variable.name
        dict.__setitem__(twin.named_vars, variable.name, plain[variable])
        if variable in model.potentials:
            twin.potentials.append(plain[variable])
        elif variable in model.deterministics:
            twin.deterministics.append(plain[variable])
        else:
            _register(twin, model, variable, plain)
    return twin
