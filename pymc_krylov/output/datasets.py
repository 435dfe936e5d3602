"""Arrays as the labelled datasets that ArviZ expects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from .._compat import model_coordinates, model_data

SAMPLE_DIMS = ("chain", "draw")


def labelled(model: Any, arrays: Mapping[str, Any], leading: tuple[str, ...] = ()) -> xr.Dataset:
    """A dataset with the model's dims and coordinates, and ArviZ's names for the others."""
    known_coords, known_dims = model_coordinates(model)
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


def data_groups(model: Any) -> dict[str, xr.Dataset]:
    return {group: labelled(model, arrays) for group, arrays in model_data(model).items() if arrays}
