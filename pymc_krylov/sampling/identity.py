"""What makes two runs the same run, in a form that holds across processes, machines and PyMC versions."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable
from pytensor.tensor.variable import TensorConstant

from ..backend import Array
from ..covariances.base import Sum
from ..model.fields import Field
from ..model.graphs import Point, density_of, density_terms, evaluate
from ..model.plan import Plan
from ..ops.compat import VERSIONS
from ..ops.specification import DATA_INPUTS, fingerprint
from ..output.datasets import SAMPLE_DIMS, data_groups, labelled
from .recording import general_point
from .sinks import Layout

#: Versions of PyTensor round small constants differently, some to float32.
_BY_PYTENSOR = ("the recorded variables", "the other terms of the model")


def _sketch(values: Array) -> list[float]:
    """A norm and two projections, which rounding changes little and a change of the values does not leave alone."""
    flat = np.nan_to_num(np.ravel(values).astype(float), posinf=0, neginf=0)
    return [
        float(np.linalg.norm(flat)),
        *(float(np.cos(rate * np.arange(flat.size)) @ flat) for rate in (0.7, 2.399963)),
    ]


def _graph(model: Any, fields: Sequence[Field], recorded: Sequence[Any]) -> dict[str, Any]:
    """The operations and constants that the user wrote. Values at one point would not show a changed threshold."""
    own = [rv for field in fields for rv in (field.rv, *field.observations)]
    operations, constants = [], []
    for variable in ancestors([*recorded, *model.basic_RVs, *model.potentials], blockers=own):
        if variable.owner is not None:
            op = getattr(variable.owner.op, "core_op", variable.owner.op)
            operations.append(type(getattr(op, "scalar_op", op)).__name__)
        elif isinstance(variable, TensorConstant | TensorSharedVariable):
            constants.append(_sketch(variable.data if isinstance(variable, TensorConstant) else variable.get_value()))
    what, digest = "a Deterministic, a Potential or a prior", hashlib.sha256(" ".join(operations).encode()).hexdigest()
    return {"exact": {what: digest}, "sketches": {f"the numbers in {what}": constants}}


def describe_ranks(plan: Plan) -> dict[str, Any]:
    """A rank that was left to us depends on the memory, and draws of two ranks must not be mixed."""
    ranks = [
        plan.prepared(group).approximation.rank for group in plan.fixed if group.method in ("low_rank", "independence")
    ]
    return {"exact": {"the rank that memory allows": ranks}, "sketches": {}}


def _digest(index: pd.Index) -> str:
    """The same for equal labels, whatever their dtype or unit of time."""
    index = index.infer_objects()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert(None)
    labels = [int(each) if isinstance(each, float) and each.is_integer() else each for each in index]
    return hashlib.sha256("\0".join(map(str, labels)).encode()).hexdigest()


def describe_labels(sampled: Mapping[Any, xr.DataArray], observed: Mapping[Any, xr.DataArray]) -> dict[str, Any]:
    """A part for each variable's dims and coordinates. Data that had no labels may gain some."""
    named = {name: each for name, each in observed.items() if any(f"{name}_dim_" not in str(dim) for dim in each.dims)}
    parts = {}
    for name, variable in {**sampled, **named}.items():
        own = [[dim, _digest(variable.get_index(dim))] for dim in variable.dims if dim not in SAMPLE_DIMS]
        parts[f"labels of {name}"] = {"exact": {f"the dims or coordinates of {name}": own}, "sketches": {}}
    return parts


def _stand_in(cov: Any) -> Any:
    """With a Gaussian in the place of each heavy-tailed term, which tells it from others."""
    if not cov.heavy_tailed:
        return cov
    terms = [
        (weight, term.given(np.full(term.count, term.shape_parameter)) if term.heavy_tailed else term)
        for weight, term in cov.terms
    ]
    return Sum(terms)


def _field_sketches(field: Field, point: Point) -> dict[str, Any]:
    model, specification = field.model, field.specification
    values = dict(zip(field.inputs, evaluate(model, model.replace_rvs_by_values(list(field.inputs.values())), point)))
    scales = np.concatenate([np.ravel(value) for name, value in values.items() if name.startswith(("lam", "cov"))])
    probe = np.cos(np.arange(specification.domain.size))[:, None]
    parts = [values["mu"], scales, *(value for name, value in values.items() if name.startswith(DATA_INPUTS))]
    parts.append(_stand_in(specification.cov_at(values)).apply(probe))
    for kind in (rv.owner.op.specification for rv in field.observations):
        parts.append(kind.forward.apply(probe))
        if kind.correlation:
            parts.append(kind.correlation.colour.apply(np.ones((kind.size, 1))))
    sketches = {f"the model of {field.name}": [_sketch(part) for part in parts]}
    if box := specification.box:
        ends = [box.lower, np.isinf(box.lower), box.upper, np.isinf(box.upper)]
        sketches[f"the bounds of {field.name}"] = [_sketch(end) for end in ends]
    return sketches


def describe_run(plan: Plan, recorded: Sequence[Any], layout: Layout, settings: dict[str, Any]) -> dict[str, Any]:
    """`exact` entries must be equal, and `sketches` equal to rounding. So must those of each of the `parts` that both
    runs have."""
    model, fields = plan.model, plan.fields
    point = general_point(plan.start)
    sketches = {name: sketch for field in fields for name, sketch in _field_sketches(field, point).items()}
    own = [rv for field in fields for rv in (field.rv, *field.observations)]
    if others := [term for term in density_terms(model) if term not in own]:
        sketches["the other terms of the model"] = [_sketch(evaluate(model, [density_of(model, others)], point)[0])]
    sketches["the recorded variables"] = [_sketch(values) for values in layout.examples["posterior"].values()]
    data = list(dict.fromkeys(model.observed_RVs))
    observed = evaluate(model, [model.rvs_to_values[rv] for rv in data], point)
    # A component's data count as flat, whatever dims they are given.
    observed = [np.ravel(each) if rv in own else each for rv, each in zip(data, observed)]
    exact = settings | {
        "the data": fingerprint([np.asarray(values, dtype="<f8") for values in observed]),
        "the method": [
            [field.specification.method, field.specification.rank, field.specification.rule] for field in fields
        ],
        "tol": [field.specification.options.tol for field in fields if field.observations],
        "chains": layout.chains,
        "var_names or dtype": [
            [name, list(each.shape), each.dtype.name] for name, each in layout.examples["posterior"].items()
        ],
    }
    if plan.approximate:
        exact["approximate"] = True
    optional = {f"graph, by {VERSIONS}": _graph(model, fields, recorded)}
    left_out = {name: np.broadcast_to(0.0, shape) for name, shape in layout.summarised.items()}
    sampled = labelled(model, layout.examples["posterior"] | left_out)
    optional |= describe_labels(sampled, data_groups(model).get("observed_data", {}))
    return {"exact": exact, "sketches": sketches, "parts": optional, "labelled_sites": True}


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    found = [key for key in stored["exact"] | wanted["exact"] if stored["exact"].get(key) != wanted["exact"].get(key)]
    if "tune" in found and wanted["exact"]["tune"] is None:  # an earlier release needed a chain for this model
        found.remove("tune")
    for key in stored["sketches"] | wanted["sketches"]:
        old, new = (np.reshape(run["sketches"].get(key, []), (-1, 3)) for run in (stored, wanted))
        if old.shape != new.shape or (np.abs(old - new) > (1e-6 if key in _BY_PYTENSOR else 1e-10) * old[:, :1]).any():
            found.append(key)
    for name in sorted(set(stored.get("parts", {})) & set(wanted.get("parts", {}))):
        found += differences(stored["parts"][name], wanted["parts"][name])
    return found
