"""Refuses posterior predictive draws that the trace cannot give. PyMC would fill the gaps from the prior."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from ..inputs import Labels, Level, in_order, storable
from ..ops.compat import before_predictive_draws
from .dims import site_coordinates
from .graphs import is_field, names


def _same_labels(first: Any, second: Any) -> bool:
    indexes = [pd.Index(storable(pd.Index(each, tupleize_cols=False))) for each in (first, second)]
    own, target = (Labels((len(index),), (Level("dim", index, 0),)) for index in indexes)
    return own.size == target.size and in_order(own, target)


def _same_places(first: np.ndarray, second: np.ndarray) -> bool:
    """But for what a file of text would round away."""
    return first.shape == second.shape and bool((np.abs(first - second) <= 1e-6 * np.ptp(second)).all())


def _check(
    model: Any, outputs: list[Any], kept: Collection[Any], drawn: Collection[Any], coords: Mapping[str, Any]
) -> None:
    """`kept` are the variables in the trace, `drawn` those that PyMC is about to draw, and `coords` the trace's."""
    if not any(map(is_field, model.free_RVs)):
        return
    inferred = set(ancestors([*model.observed_RVs, *model.potentials]))
    redrawn = [rv for rv in model.free_RVs if rv in drawn and rv in inferred]
    if lacking := [rv for rv in redrawn if rv not in kept]:
        raise ValueError(
            f"The trace lacks {names(lacking)}, which would be drawn from the prior as if there were no data. Sample again "
            "with those in var_names."
        )
    if fields := list(filter(is_field, redrawn)):
        raise ValueError(
            f"{names(fields)} would be drawn from the prior and not taken from the trace. Leave it and its hyperparameters "
            "out of var_names, and sample again after changing data that its prior depends on."
        )
    sites = site_coordinates(model)
    read = set(ancestors(outputs, blockers=[rv for rv in kept if rv not in drawn]))
    for rv in (rv for rv in kept if rv in read and rv not in drawn):
        for dim in model.named_vars_to_dims.get(rv.name, ()):
            labels = model.coords.get(dim)
            if labels is not None and dim in coords and not _same_labels(coords[dim], labels):
                raise ValueError(
                    f"The trace has other coordinates along {dim!r} than the model's {rv.name!r}: "
                    f"{np.asarray(coords[dim])[:3]}…, against {np.asarray(labels[:3])}…. Build the model from the tables "
                    "that it was sampled with, in their order."
                )
            for name, values in sites.get(dim, {}).items():
                if name in coords and not _same_places(coords[name], values):
                    raise ValueError(
                        f"The trace has other coordinates {name!r} than the sites of the model's {rv.name!r}: "
                        f"{coords[name][:3]}…, against {values[:3]}…. Build the model from the table that it was sampled with."
                    )


before_predictive_draws(_check)
