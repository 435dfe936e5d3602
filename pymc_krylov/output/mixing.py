"""Convergence checks that stay quick on a large field."""

from collections.abc import Sequence
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from .._checks import Array
from .._compat import get_group
from .._errors import warn

_CELLS = 64


def mixing(draws: Array) -> tuple[float, float]:
    """The largest R̂ and the smallest bulk effective sample size, over evenly spread entries of (chain, draw, ...)."""
    flat = draws.reshape(*draws.shape[:2], -1)
    chosen = flat[..., np.unique(np.linspace(0, flat.shape[-1] - 1, _CELLS).astype(int))].astype(float)
    if len(chosen) == 1:  # a single chain is compared with itself
        chosen = np.stack(np.split(chosen[0, : chosen.shape[1] // 2 * 2], 2))
    if chosen.shape[1] < 4 or not chosen.std(axis=1).any():
        return np.inf, 0.0
    dataset = xr.Dataset({"x": (("chain", "draw", "entry"), chosen)})
    with np.errstate(all="ignore"):
        return float(az.rhat(dataset)["x"].max()), float(az.ess(dataset)["x"].min())


def warn_unless_mixed(idata: Any, names: Sequence[str]) -> None:
    posterior, stats = get_group(idata, "posterior"), get_group(idata, "sample_stats")
    for name in names:
        if posterior is not None and name in posterior:
            rhat, ess = mixing(posterior[name].values)
            if rhat > 1.05 or ess < 50:
                warn(
                    f"The chains have not mixed in {name!r}: R-hat is {rhat:.3g} and the effective sample size {ess:.0f}. "
                    "Raise draws and tune."
                )
    if stats is not None and "diverging" in stats and (share := float(stats["diverging"].mean())) > 0.01:
        warn(f"{share:.1%} of the steps of NUTS diverged. Raise target_accept, or narrow the priors.")
