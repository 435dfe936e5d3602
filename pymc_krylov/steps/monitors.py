"""Checks on chains, weights and emulators, and the figures that report them."""

import math
from collections import Counter

import numpy as np
import xarray as xr
from scipy import special

from ..backend import Array, ConvergenceError, warn
from ..linear.results import Estimate
from ..marginal.chain import HyperSampler
from ..marginal.posterior import HyperPosterior
from ..model.graphs import names
from ..model.space import HyperSpace
from ..ops.compat import arviz, psis_shape

LOW_ACCEPTANCE = 0.2
#: What a chain reports of each move of the hyperparameters.
HYPER_STATS = {"hyper_acceptance": np.float64, "hyper_failed": np.bool_, "hyper_invalid": np.int64, "outside": np.bool_}


def warn_of_low_acceptance(name: str, rank: int, finding: str) -> None:
    warn(
        f"Low acceptance: the independence sampler for {name!r} {finding} of its proposals, because rank {rank} leaves "
        'out directions that the data inform. Raise rank or leave it unset, or use method="exact".'
    )


def failure_figures(counts: Counter[str]) -> dict[str, int]:
    return {"hyper_failed": counts["failures"] > 0, "hyper_invalid": counts["out of range"]}


def failures_since(sampler: HyperSampler, before: Counter[str]) -> dict[str, int]:
    return failure_figures(sampler.target.counts - before)


def checked_figures(space: HyperSpace, sampler: HyperSampler, *, independent: bool = False) -> dict[str, float]:
    """How accurate the chain's target is, or that of its `independent` draws. It warns or raises if that is not enough."""
    who = names(space.moved)
    weights = special.softmax(sampler.fit.log_weights)
    # A point holds the chain for about as many moves as it outweighs the average. Nearly even weights have any shape.
    shape = pareto_k(sampler.fit.log_weights) if weights.max() > 20 * weights.mean() else 0.0
    if shape > 0.7:
        warn(
            f"The posterior of {who} has a heavy tail that the proposal covers badly (Pareto k {shape:.2g}), so their chain may "
            "stick there or miss it. Give a scale that the data do not bound a narrower prior."
        )
    error = shift = 0.0
    if sampler.emulator:
        error = 0.0 if sampler.exact and not independent else sampler.independent_error
        shift = sampler.emulator.probe_shift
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
    return {"surface_error": error, "surface_probe_shift": shift, "surface_runs": sampler.target.counts["runs"]}


def evidence_figures(space: HyperSpace, mass: Estimate | None) -> dict[str, float]:
    """The model's log evidence, from the `mass` of the posterior in the coordinates of `space`; NaN if that is not all."""
    if mass is None or space.rest:
        return {"log_evidence": math.nan, "log_evidence_error": math.nan}
    return {"log_evidence": mass.value + float(np.log(space.units).sum()), "log_evidence_error": mass.error}


def hyper_figures(
    space: HyperSpace, laplace: HyperPosterior | None, hyper: HyperSampler, *, independent: bool = False
) -> dict[str, float]:
    """For a sampler on pseudo-data. The evidence is that of `laplace` at its mode, over the density that it has there."""
    x = hyper.modes[0].x
    position = laplace.at(x, fresh=True) if laplace else None
    mass = None
    if position and position.possible:
        mass = Estimate(
            position.value + hyper.log_mass.value - hyper.state(x).value, position.error + hyper.log_mass.error
        )
    return checked_figures(space, hyper, independent=independent) | evidence_figures(space, mass)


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
