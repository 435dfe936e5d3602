"""The empirical-Bayes fit."""

import copy
import math
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from ..backend import Array, ConvergenceError, Seed, Streams, warn
from ..linear.bounded.projection import Projector
from ..linear.results import Estimate
from ..marginal.modes import Peak, find_peaks
from ..ops.simulator import calls, find_simulators
from .checks import check_model
from .fields import fields_on, names
from .hyper import Hyperparameters
from .plan import Plan, Prepared
from .searchable import refuse_unsearchable
from .space import HyperSpace
from .view import Point, own_scale


class BestValues(dict[str, Array]):
    """Values by name, with `attrs` that say how they were found."""

    attrs: dict[str, Any]

    def copy(self) -> "BestValues":
        return copy.copy(self)

    def __or__(self, other: Any) -> "BestValues":  # type: ignore[override]
        twin = self.copy()
        twin.update(other)
        return twin


def hyperparameter_mode(
    plan: Plan, point: Point, streams: Streams, *, several: bool = True
) -> tuple[Point, Estimate | None]:
    """`point` with the other variables at their mode; and the log evidence there, if the search has it."""
    if not ((plan := plan.for_hyperparameters(point)).joint and plan.collapsed):
        hyper = Hyperparameters(plan, point, streams)
        hyper.search(hyper.continuous)
        hyper.search(hyper.continuous, rough=False)
        return point | hyper.point, None
    space = HyperSpace(plan, point, streams)
    best = _best_peak(plan, space, point, several)
    return point | space.point(best.x), best.evidence


def _refuse_slope(space: HyperSpace, best: Peak) -> None:
    """Under a flat prior the density can rise for ever, by ever less, and then the steps end as they do at a mode."""
    for axis in np.flatnonzero(space.unbounded & (np.diag(best.covariance) > 25)):
        far = (space.posterior.at(best.x + sign * 10 * np.eye(len(best.x))[axis]).value for sign in (1, -1))
        if max(far) >= best.value:
            raise ConvergenceError(
                f"The density of {names(space.variables)} has no maximum: it keeps rising along one of them, as it does for "
                "counts that are all zero or for complete separation. Give them proper priors."
            )


def _best_peak(plan: Plan, space: HyperSpace, point: Point, several: bool) -> Peak:
    if loose := [value for value in space.rest if value.dtype.startswith("float")]:
        raise ValueError(
            f"The variables {names(loose)} have too many entries to search beside the hyperparameters. Use pk.sample()."
        )
    tol = 1e-4 if space.posterior.cost < 1e9 or (space.posterior.dense and not plan.joint) else 0.01
    peaks = find_peaks(space.posterior, space.spread, tol, several=several)
    if (best := max(peaks, key=lambda peak: peak.value)).shortfall > 0.1:
        raise ConvergenceError(
            f"The search for the hyperparameters' mode did not settle: a further step promises {best.shortfall:.2g} in the log "
            f"density, which is {math.sqrt(2 * best.shortfall):.1f} posterior sd away. "
            "Give them proper, narrower priors, or another start."
        )
    _refuse_slope(space, best)
    if rivals := [peak for peak in peaks if peak is not best and peak.log_mass > best.log_mass - 3]:
        shown = own_scale(plan.model, point | space.point(rivals[0].x), plan.others)
        where = ", ".join(f"{name} = {np.array2string(value, precision=3)}" for name, value in shown.items())
        ratio = np.exp(rivals[0].log_mass - best.log_mass)
        warn(f"Another mode has about {ratio:.2g} times the mass of the one returned: {where}. Use pk.sample().")
    return best


def _laplace_fit(plan: Plan, point: Point, streams: Streams, several: bool) -> BestValues:
    group: Any = plan.groups[0]
    before = calls(simulators := find_simulators(plan.model))
    latent = group.prepare(own_scale(plan.model, point, group.hyperparameters))
    space = HyperSpace(plan, point, streams)
    curvature = latent.likelihood.describe_curvature(latent.base)
    if not space.posterior.active.size and space.variables:
        raise ValueError(f"The variables {names(space.variables)} have no bearing on the fields. Use pk.sample().")
    x = _best_peak(plan, space, point, several).x if space.variables else np.zeros(0)
    found: Any = space.posterior.at(x, fresh=not space.variables, strict=True).evaluations[0]
    mode, expansion = found.mode, found.mode.expansion
    rows = group.unpacker(mode.latent)((mode.problem.mu + mode.deviation)[None])
    point = point | space.point(x) | {name: own[0, ...] for name, own in rows.items()}
    if bent := np.count_nonzero(expansion.weights < -1e-6 * expansion.weights.max()):
        curvature += f", without the negative curvature of {bent} data"
        warn(
            f"The likelihood is not log-concave at {bent} of {len(expansion.weights)} data, which are outliers. The Laplace "
            "approximation leaves out their curvature, and the field may have other modes. Check it by pk.sample()."
        )
    result = BestValues(point | own_scale(plan.model, point, plan.model.unobserved_RVs))
    result.attrs = {
        "method": "Laplace",
        "log_evidence": found.estimate.value,
        "log_evidence_error": found.estimate.error,
    }
    result.attrs |= {f"simulator_{key}": count - before[key] for key, count in calls(simulators).items() if simulators}
    result.attrs |= {"curvature": curvature, "newton_steps": mode.steps, "mode_error": mode.error}
    return result


def find_MAP(
    *, start: dict[str, Any] | None = None, random_seed: Seed = 0, device: Any = None, model: Any = None
) -> dict[str, Array]:
    """Maximise the density of the hyperparameters, with the fields and their Gaussian effects integrated out.

    The density is that on the sampler's unconstrained scale, such as the log of an sd, as in INLA. So a scale cannot
    collapse to zero. A discrete variable, or one that enters by a step, cannot be searched and is refused. On a large
    problem, random probes move the result by up to a quarter of a posterior sd.

    Under a likelihood that is not linear and Gaussian it maximises the Laplace approximation, and a field's entry is its
    mode. The error of the evidence then leaves out that of the approximation itself.

    Parameters
    ----------
    start
        Starting values by variable name; by default the model's initial point, and on a small problem others too.
    random_seed
        For the random probes.
    device
        As for `LinearProblem.posterior`. It takes the place of the fields' own.
    model
        By default the model of the enclosing ``with`` block.

    Returns
    -------
    dict
        Each free variable and Deterministic by name. A field's entry is its posterior mode at the maximum, within
        any `bounds`. Pass the dict to `linear_problem` as `point`.
        Its ``attrs`` hold `method`, `log_evidence` and `log_evidence_error`;
        for the method "Laplace" also `curvature`, `newton_steps` and `mode_error`.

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
    with fields_on(device):
        return _fit(pm.modelcontext(model), start, random_seed)


def _fit(model: Any, start: dict[str, Any] | None, random_seed: Seed) -> BestValues:
    plan = Plan(model)
    point = make_initial_point_fn(model=model, overrides=start, jitter_rvs=set(), return_transformed=True)(0)
    check_model(model, plan.fields, point)
    refuse_unsearchable(plan, point)
    streams, evidence = Streams.from_seed(random_seed), None
    if plan.general:
        return _laplace_fit(plan.for_laplace(plan.general[0]), point, streams, several=start is None)
    if plan.others:
        point, evidence = hyperparameter_mode(plan, point, streams, several=start is None)
    values, parts = own_scale(model, point, plan.others), [evidence] if evidence else []
    for group in plan.groups:
        posterior = (prepared := Prepared(group, values, 0)).posterior
        best = Projector(posterior, box).mode.values if (box := group.source.box) else posterior.flat_mean[None]
        point |= {name: rows[0, ...] for name, rows in prepared.unpack(best).items()}
        if evidence is None or group in plan.fixed:
            parts += filter(None, [posterior.information(rng=streams.generator(1)).log_evidence])
    result = BestValues(point | own_scale(model, point, model.unobserved_RVs))
    total, error = sum(each.value for each in parts), math.hypot(*(each.error for each in parts))
    method = "projected" if any(group.source.box for group in plan.groups) else "exact"
    result.attrs = {"method": method, "log_evidence": total, "log_evidence_error": error}
    return result
