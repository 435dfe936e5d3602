"""The dimensions of fields and data in a model, and the labels that a model's variables carry."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from ..domains.base import Domain
from ..inputs import Labelled, Labels, Level, in_order, is_numbering, is_symbolic, storable, try_places, unmatched
from .graphs import is_field


def with_labels(model: Any, value: Any, renamed: Mapping[str, str] | None = None) -> Any:
    """A variable of the model that has dims, with their labels; each such value of a dict; anything else as it is."""
    if isinstance(value, Mapping) and not hasattr(value, "nnz"):
        return {key: with_labels(model, each) for key, each in value.items()}
    model = model.root
    if not is_symbolic(value) or model.named_vars.get(value.name) is not value:
        return value
    dims = model.named_vars_to_dims.get(value.name)
    if not dims or None in dims:
        return value
    levels = []
    for axis, dim in enumerate(dims):
        own = (renamed or {}).get(dim)  # its coordinates have been checked against the field's
        labels = None if own or model.coords[dim] is None else pd.Index(model.coords[dim], tupleize_cols=False)
        levels.append(Level(own or dim, labels, axis))
    return Labelled(value, Labels(tuple(int(model.dim_lengths[dim].eval()) for dim in dims), tuple(levels)))


def coords_in_use(model: Any, values: Iterable[Any]) -> dict[str, tuple[Any, ...]]:
    """The model's present coordinates on the dims of all variables that `values` are computed from."""
    model, graphs = model.root, [value for value in values if is_symbolic(value)]
    named = [each.name for each in ancestors(graphs) if model.named_vars.get(each.name) is each]
    dims = {dim for name in named for dim in model.named_vars_to_dims.get(name, ())}
    return {dim: tuple(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}


def require_same_coords(model: Any, name: str, known: Mapping[str, tuple[Any, ...]], matched: bool) -> None:
    """`pm.set_data` may have given a dim other labels since the field was added. `matched` says that any matter."""
    for dim, before in known.items():
        now = model.coords.get(dim)
        if now is None or len(now) != len(before) or pd.Index(now).equals(pd.Index(before)):
            continue
        if matched or set(now) == set(before):
            raise ValueError(
                f"The coords of {dim!r} were {list(before[:3])}… when {name!r} was matched to its labels, and are now "
                f"{list(now[:3])}…. Give pm.set_data the values in the first order, or build the model again."
            )


def _data_dims(model: Any) -> dict[str, str]:
    """The dimensions that only label our data, each with a name that no user would choose."""
    return vars(model.root).setdefault("krylov_data_dims", {})


def labels_our_data(model: Any, dim: str) -> bool:
    return dim in _data_dims(model)


def _check_coordinates(model: Any, dim: str, own: str, domain: Domain) -> None:
    axis, known = domain.dims.index(own), model.coords[dim]
    clash = int(model.dim_lengths[dim].eval()) != domain.shape[axis]
    if not clash and known is not None:
        index, cells = pd.Index(known, tupleize_cols=False), domain.labels.on_axes([axis])
        labels = Labels(cells.shape, (Level(own, index, 0),))
        places = try_places(labels, cells)
        if in_order(labels, cells):
            return
        clash = dim == own or (places is not None and (np.diff(places) == -1).all())  # a mirror image is never meant
        # Under another name, text or a plain numbering may label an axis of numbers.
        kinds = [each.dtype.kind in "iuf" or each.dtype.kind for each in (index, cells.as_index())]
        if (
            not clash
            and cells.indexed
            and not is_numbering(cells.as_index())
            and (places is not None or (kinds[0] == kinds[1] and not is_numbering(index)))
        ):
            raise unmatched(f"The dimension {dim!r} in dims", labels, "the domain", cells)
    if clash:
        raise ValueError(
            f"The model already has a dimension {dim!r} with other coordinates. Pass other names as dims=."
        )


def field_dims(model: Any, name: str, domain: Domain, dims: str | Sequence[str] | None) -> tuple[str, ...]:
    """The checked names of a field's dimensions. It changes nothing."""
    chosen = domain.dims if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)
    if len(set(chosen)) != len(domain.shape) or len(chosen) != len(domain.shape):
        raise ValueError(f"dims must hold {len(domain.shape)} distinct names, one for each axis, not {chosen}.")
    for dim, own in zip(chosen, domain.dims):
        if dim in ("chain", "draw", name) or dim in model.named_vars or "/" in dim:
            raise ValueError(
                f"{dim!r} cannot name a dimension: it is taken, or holds a '/'. Pass other names as dims=."
            )
        if dim in model.coords and dim not in _data_dims(model):
            _check_coordinates(model, dim, own, domain)
    if any(dim != own and dim in domain.dims for dim, own in zip(chosen, domain.dims)):
        raise ValueError(
            f"dims is {chosen}, but the domain's axes are {domain.dims}, and the field is not transposed. Put them in the "
            "domain's order."
        )
    return chosen


def release_name(model: Any, name: str) -> None:
    """Move our data's dimension out of the way of a field that needs its name."""
    if (spare := _data_dims(model).pop(name, None)) is not None:
        model.add_coord(spare, model.coords.pop(name))
        del model.dim_lengths[name]
        for variable, dims in model.root.named_vars_to_dims.items():
            model.root.named_vars_to_dims[variable] = tuple(spare if dim == name else dim for dim in dims)


def add_field_coordinates(model: Any, dims: Sequence[str], domain: Domain) -> None:
    for axis, (dim, own) in enumerate(zip(dims, domain.dims)):
        release_name(model, dim)
        if dim not in model.coords:
            named = [level.index for level in domain.labels.on_axes([axis]).levels if level.name == dim != own]
            model.add_coord(dim, storable(named[0]) if named and named[0] is not None else domain.coords[own])


def site_coordinates(model: Any) -> dict[str, dict[str, np.ndarray]]:
    """For each dimension that runs over a field's scattered sites: their coordinates, by the names that the output gives them."""
    found: dict[str, dict[str, np.ndarray]] = {}
    for rv in filter(is_field, model.free_RVs):
        domain = rv.owner.op.specification.domain
        dims = iter(model.named_vars_to_dims[rv.name])
        for part in domain.parts or [domain]:
            *_, dim = islice(dims, len(part.shape))
            taken = {
                *model.named_vars,
                *model.coords,
                "chain",
                "draw",
                *(name for own in found.values() for name in own),
            }
            if part.scattered and dim not in found:
                found[dim] = {f"{dim}_{name}" if name in taken else name: own for name, own in part.scattered.items()}
    return found


def data_dim(model: Any, name: str, labels: Labels | None, kept: np.ndarray) -> tuple[str] | None:
    """The dimension for the observed variable `name`, which is added to the model; None if the data have no index."""
    if labels is None or len(labels.levels) > 1 or not kept.any() or not labels.telling:
        return None
    level, spare = labels.flat(kept).levels[0], f"{model.name_for(name)}_dim_0"
    values, dim = storable(level.index), level.name
    if not isinstance(dim, str) or dim in ("chain", "draw", name) or dim in model.named_vars or "/" in dim:
        dim = spare
    if dim in model.coords:
        known = np.arange(model.dim_lengths[dim].eval()) if model.coords[dim] is None else pd.Index(model.coords[dim])
        if np.array_equal(storable(pd.Index(known)), values):
            return (dim,)
        dim = spare
    model.add_coord(dim, values)
    if dim != spare:
        _data_dims(model)[dim] = spare
    return (dim,)


def check_length_order(model: Any, parameters: Sequence[Any], domain: Domain) -> None:
    """A covariance is built apart from the model, so it has taken a vector of lengths by position."""
    for variable in ancestors(list(parameters), blockers=model.basic_RVs):
        if isinstance(own := with_labels(model, variable), Labelled) and len(own.labels.levels) == 1:
            index, axes = own.labels.levels[0].index, list(domain.directions)
            if index is not None and list(index) != axes and set(index) == set(axes):
                level = replace(own.labels.levels[0], index=pd.Index(axes))
                raise unmatched(repr(variable.name), own.labels, "the domain's axes", level)
