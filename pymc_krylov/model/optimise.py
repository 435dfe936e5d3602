"""The empirical-Bayes fit."""

import math
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from ..backend import Array, ConvergenceError, Seed, Streams, warn
from ..linear.results import Estimate
from ..marginal.modes import find_peaks
from .fields import names
from .hyper import Hyperparameters
from .plan import Plan, Prepared
from .space import HyperSpace
from .view import Point, own_scale


class BestValues(dict[str, Array]):
    """Values by name, with `attrs` that say how they were found."""

    attrs: dict[str, Any]


def hyperparameter_mode(
    plan: Plan, point: Point, streams: Streams, *, several: bool = True
) -> tuple[Point, Estimate | None]:
    """`point` with the other variables at their mode; and the log evidence there, if the search has it."""
    if not ((plan := plan.for_hyperparameters(point)).joint and plan.collapsed):
        hyper = Hyperparameters(plan, point, streams, jacobian=False)
        hyper.search(hyper.continuous)
        hyper.search(hyper.continuous, rough=False)
        return point | hyper.point, None
    space = HyperSpace(plan, point, streams, jacobian=False)
    if loose := [value for value in space.rest if value.dtype.startswith("float")]:
        raise ValueError(
            f"The variables {names(loose)} have too many entries to search beside the hyperparameters. Use pk.sample()."
        )
    peaks = find_peaks(space.posterior, space.spread, 1e-4 if space.posterior.cost < 1e9 else 0.01, several=several)
    if (best := max(peaks, key=lambda peak: peak.value)).shortfall > 0.1:
        message = (
            f"The search for the hyperparameters' mode did not settle: a further step promises {best.shortfall:.2g} in the log "
            f"density, which is {math.sqrt(2 * best.shortfall):.1f} posterior sd away. "
            "Give them proper, narrower priors, or another start."
        )
        if best.shortfall > 3:
            raise ConvergenceError(message)
        warn(message)
    if rivals := [peak for peak in peaks if peak is not best and peak.log_mass > best.log_mass - 3]:
        shown = own_scale(plan.model, point | space.point(rivals[0].x), plan.others)
        where = ", ".join(f"{name} = {np.array2string(value, precision=3)}" for name, value in shown.items())
        ratio = np.exp(rivals[0].log_mass - best.log_mass)
        warn(f"Another mode has about {ratio:.2g} times the mass of the one returned: {where}. Use pk.sample().")
    return point | space.point(best.x), best.evidence


def find_MAP(*, start: dict[str, Any] | None = None, random_seed: Seed = 0, model: Any = None) -> dict[str, Array]:
    """Maximise the density of the hyperparameters, with the fields and their Gaussian effects integrated out.

    As in `pymc.find_MAP`, the density is that of the variables on their own scale, and discrete ones stay where
    they start. On a large problem, random probes move the result by up to a quarter of a posterior sd.
    It warns if the search ends further from the maximum than they explain.

    Parameters
    ----------
    start
        Starting values by variable name; by default the model's initial point, and on a small problem others too.
    random_seed
        For the random probes.
    model
        By default the model of the enclosing ``with`` block.

    Returns
    -------
    dict
        Each free variable and Deterministic by name. A field's entry is its posterior mean at the maximum. Pass
        the dict to `linear_problem` as `point`. Its ``attrs`` hold `method`, `log_evidence` and `log_evidence_error`.

    Examples
    --------
    With no hyperparameters to search for, only the field's posterior mean is left.

    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> with pm.Model():
    ...     s = pk.KrylovLinearGaussian("s", np.diag([1.0, 2.0]), cov, observed=[2.0, 5.0], noise_sd=1.0)
    ...     best = pk.find_MAP()
    >>> best["s"].round(2)
    array([1., 2.])
    """
    plan = Plan(model := pm.modelcontext(model))
    for field, obstacle in plan.obstacles.items():
        raise ValueError(
            f"{field.name!r} is not linear and Gaussian, so it cannot be integrated out: {obstacle}. Use pm.sample()."
        )
    point = make_initial_point_fn(model=model, overrides=start, jitter_rvs=set(), return_transformed=True)(0)
    streams, evidence = Streams.from_seed(random_seed), None
    if plan.others:
        point, evidence = hyperparameter_mode(plan, point, streams, several=start is None)
    values, parts = own_scale(model, point, plan.others), [evidence] if evidence else []
    for group in plan.groups:
        posterior = (prepared := Prepared(group, values, 0)).posterior
        point |= {name: rows[0, ...] for name, rows in prepared.unpack(posterior.mean.reshape(1, -1)).items()}
        if evidence is None or group in plan.fixed:
            parts += filter(None, [posterior.information(rng=streams.generator(1)).log_evidence])
    result = BestValues(point | own_scale(model, point, model.unobserved_RVs))
    total, error = sum(each.value for each in parts), math.hypot(*(each.error for each in parts))
    result.attrs = {"method": "exact", "log_evidence": total, "log_evidence_error": error}
    return result
