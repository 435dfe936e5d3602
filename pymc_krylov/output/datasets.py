"""Arrays as the labelled datasets that ArviZ expects."""

import sys
from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._compat import PYMC6, model_coordinates, model_data
from .findings import GROUP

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
    return xr.Dataset(variables, coords, attrs)


def with_model_labels(model: Any, dataset: xr.Dataset) -> xr.Dataset:
    """The model's own coordinates on the dims that it knows. A store keeps no time zones, for one."""
    known = {dim: labels for dim, labels in _labels(model).items() if dim not in SAMPLE_DIMS}
    return dataset.assign_coords(
        {dim: labels for dim, labels in known.items() if dataset.sizes.get(dim) == len(labels)}
    )


class _GroupNames(list[str]):
    """ArviZ 0.x lists all groups as `_groups + _groups_warmup`. Its `concat` refuses one that is not (chain, draw, …),
    and has no hook, so from it alone the diagnostics are hidden. They would not hold for the joined draws anyway."""

    def __add__(self, other: Any) -> Any:
        joining = sys._getframe(2).f_code is az.concat.__code__
        return [name for name in (*self, *other) if not (joining and name == GROUP)]

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # a saved result needs nothing of this package

    def __deepcopy__(self, memo: Any) -> "_GroupNames":
        return _GroupNames(self)


def allow_concat(idata: Any) -> Any:
    if not PYMC6:
        idata._groups = _GroupNames(idata._groups)
    return idata


def data_groups(model: Any) -> dict[str, xr.Dataset]:
    return {group: labelled(model, arrays) for group, arrays in model_data(model).items() if arrays}
