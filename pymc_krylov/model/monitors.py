"""ArviZ's checks on chains and weights, with the cases for which it has no answer."""

import math

import numpy as np
import xarray as xr

from ..backend import Array, ConvergenceError, warn
from ..ops.compat import arviz, psis_shape


def judge_interpolation(who: str, error: float, shift: float) -> None:
    """Warn or raise if an interpolated likelihood of the hyperparameters `who` is too inaccurate."""
    if not error <= 0.5:
        raise ConvergenceError(
            f"The marginal likelihood of {who} could only be interpolated to {error:.2g} in its logarithm. "
            'Narrow their priors, above all towards zero noise, or use solver="direct".'
        )
    if error > 0.1 or shift > 0.3:
        warn(
            f"The posterior means of {who} may be off by {error + shift:.2g} sd: {error:.2g} from interpolation and "
            f'{shift:.2g} from random probes. Compare two seeds, narrow the priors, or use solver="direct".'
        )


def mixing(draws: Array) -> tuple[float, float]:
    """The largest R̂ and the smallest bulk effective sample size over the entries of (chain, draw, ...).

    An entry that is the same in all draws is pinned, and left out. A continuous variable with no other is stuck.
    """
    flat = draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
    moving = flat[..., (flat != flat[:1, :1]).any(axis=(0, 1))].astype(float)
    if not moving.size and (draws.dtype.kind != "f" or not flat.size):
        return 1.0, np.inf
    # R̂ needs two chains, so a single one is compared with itself.
    compared = moving if len(moving) > 1 else np.stack(np.split(moving[0, : moving.shape[1] // 2 * 2], 2))
    if not moving.size or compared.shape[1] < 4:
        return np.inf, 0.0
    chains, halves = (xr.Dataset({"x": (("chain", "draw", "entry"), each)}) for each in (moving, compared))
    with np.errstate(all="ignore"):
        return float(arviz().rhat(halves)["x"].max()), float(arviz().ess(chains)["x"].min(skipna=False))


def pareto_k(log_weights: Array) -> float:
    """The shape of the weights' tail. Above 0.7, importance sampling and the independence sampler are unreliable."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    if len(finite) < 25:
        return np.inf
    if finite[-1] - finite[-int(min(len(finite) / 5, 3 * np.sqrt(len(finite))))] < 1e-6:  # equal weights have no tail
        return 0.0
    with np.errstate(all="ignore"):
        shape = psis_shape(finite - finite[-1])
    return np.inf if np.isnan(shape) else shape
