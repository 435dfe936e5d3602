"""Arrays as the labelled datasets that ArviZ expects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..inputs import storable
from ..model.dims import site_coordinates
from ..model.fields import Field
from ..ops.compat import get_group, model_coordinates, model_data

SAMPLE_DIMS = ("chain", "draw")


def _labels(model: Any) -> dict[str, Any]:
    """The model's coordinates. PyMC makes a table of labels that are tuples, as those of a stacked dim are."""
    return {
        dim: pd.Index(model.coords[dim], tupleize_cols=False) if np.ndim(labels) > 1 else labels
        for dim, labels in model_coordinates(model)[0].items()
    }


def labelled(model: Any, arrays: Mapping[str, Any], leading: tuple[str, ...] = ()) -> xr.Dataset:
    """A dataset with the model's dims and coordinates, and ArviZ's names for the others."""
    known_coords, known_dims = _labels(model), model_coordinates(model)[1]
    variables, coords = {}, {}
    for name, array in arrays.items():
        given = known_dims.get(name, [])
        own = [
            given[i] if i < len(given) and given[i] else f"{name}_dim_{i}" for i in range(np.ndim(array) - len(leading))
        ]
        variables[name] = ((*leading, *own), array)
        for dim, size in zip((*leading, *own), np.shape(array)):
            coords[dim] = known_coords[dim] if len(known_coords.get(dim, ())) == size > 0 else np.arange(size)
    attrs = {"inference_library": "pymc", "inference_library_version": pm.__version__}
    return with_sites(model, xr.Dataset(variables, coords, attrs)) if leading else xr.Dataset(variables, coords, attrs)


def with_sites(model: Any, dataset: xr.Dataset) -> xr.Dataset:
    """With the coordinates of scattered sites along their dimension."""
    known = {dim: own for dim, own in site_coordinates(model).items() if dim in dataset.dims}
    return dataset.assign_coords({name: (dim, values) for dim, own in known.items() for name, values in own.items()})


def with_model_labels(model: Any, dataset: xr.Dataset) -> xr.Dataset:
    """The model's own coordinates on the dims that it knows. A store keeps no time zones, for one."""
    known = {dim: labels for dim, labels in _labels(model).items() if dim not in SAMPLE_DIMS}
    return with_sites(model, dataset).assign_coords(
        {dim: labels for dim, labels in known.items() if dataset.sizes.get(dim) == len(labels)}
    )


def add_labels(idata: Any, model: Any, fields: Sequence[Field]) -> None:
    """Those that a model's dimension cannot hold: the coordinates of sites, and all levels of data that have several."""
    posterior = get_group(idata, "posterior")
    if posterior is not None and site_coordinates(model):
        idata["posterior"] = with_sites(model, posterior)
    for rv in (rv for field in fields for rv in field.observations):
        kind, group = rv.owner.op.specification, get_group(idata, "observed_data")
        if kind.labels and len(kind.labels.levels) > 1 and group is not None and rv.name in group:
            levels = [level for level in kind.labels.flat(kind.kept).levels if isinstance(level.name, str)]
            names = {
                level: f"{rv.name}_{level.name}" if level.name in group.variables else level.name for level in levels
            }
            if not any(group[level.name].dims == group[rv.name].dims for level in levels if level.name in group.coords):
                coords = {name: (group[rv.name].dims, storable(level.index)) for level, name in names.items()}
                idata["observed_data"] = group.assign_coords(coords)


def data_groups(model: Any) -> dict[str, xr.Dataset]:
    return {group: labelled(model, arrays) for group, arrays in model_data(model).items() if arrays}
