"""The empirical-Bayes fit."""

import copy
import math
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ..backend import Array, ConvergenceError, Seed, Streams, warn
from ..backend.progress import watched
from ..latent.laplace import LaplaceEvidence
from ..linear.bounded.projection import Projector
from ..marginal.modes import HyperMode, find_modes, unsettled
from ..marginal.posterior import HyperPosterior
from ..ops.simulator import calls, find_simulators
from .fields import fields_on
from .graphs import Point, initial_point, names, own_scale
from .group import Group
from .latent import LatentGroup
from .plan import Plan, Prepared
from .rationing import within_calls
from .searchable import refuse_unsearchable
from .space import HyperSpace

#: A step of the search builds a problem for each entry, and their curvature has the square of their number.
_MOST_SEARCHED = 300
#: In the log density: what a further step may promise at the end, and how far below the best another mode is still a rival.
_SHORTFALL, _RIVAL = 0.1, 3.0


class BestValues(dict[str, Array]):
    """Values by name, with `attrs` that say how they were found."""

    attrs: dict[str, Any]

    def copy(self) -> "BestValues":
        return copy.copy(self)

    def __or__(self, other: Any) -> "BestValues":  # type: ignore[override]
        twin = self.copy()
        twin.update(other)
        return twin


def _refuse_endless_rise(space: HyperSpace, target: HyperPosterior, best: HyperMode) -> None:
    """Under a flat prior the density can rise for ever, by ever less, and then the steps end as they do at a mode."""
    for axis in np.flatnonzero(space.unbounded & (np.diag(best.covariance) > 25)).tolist():
        far = 10 * np.eye(space.size)[axis]
        if max(target.at(best.x + far).value, target.at(best.x - far).value) >= best.value:
            raise ConvergenceError(
                f"The density has no maximum: it keeps rising along {target.names[axis]!r}, as it does for "
                "counts that are all zero or for complete separation. Give it a proper prior."
            )


def _best_mode(space: HyperSpace, target: HyperPosterior, several: bool) -> HyperMode:
    modes = find_modes(target, 1e-4 if target.cost < 1e9 else 0.01, several=several)
    best = max(modes, key=lambda mode: mode.value)
    if best.shortfall > _SHORTFALL:
        raise unsettled(target, best)
    _refuse_endless_rise(space, target, best)
    if rivals := [mode for mode in modes if mode is not best and mode.log_mass > best.log_mass - _RIVAL]:
        plan = space.plan
        shown = own_scale(plan.model, plan.start | space.point(rivals[0].x), plan.others)
        where = ", ".join(f"{name} = {np.array2string(value, precision=3)}" for name, value in shown.items())
        ratio = np.exp(rivals[0].log_mass - best.log_mass)
        warn(f"Another mode has about {ratio:.2g} times the mass of the one returned: {where}. Use pk.sample().")
    return best


def _all_others(plan: Plan) -> HyperSpace:
    if plan.size(plan.others) > _MOST_SEARCHED:
        raise ValueError(
            f"The variables {names(plan.others)} have {plan.size(plan.others)} entries, but at most {_MOST_SEARCHED} can be "
            "searched. Use pk.sample()."
        )
    return HyperSpace(plan, plan.others)


def _linear_fit(plan: Plan, streams: Streams, several: bool) -> tuple[Point, dict[str, Any]]:
    point = plan.start
    if not plan.others:
        return point, {"method": "exact", "log_evidence": 0.0, "log_evidence_error": 0.0}
    space = _all_others(plan)
    best = _best_mode(space, space.posterior(streams), several)
    attrs = {"method": "exact", "log_evidence": best.evidence.value, "log_evidence_error": best.evidence.error}
    return point | space.point(best.x), attrs


def _laplace_fit(plan: Plan, group: LatentGroup, streams: Streams, several: bool) -> tuple[Point, dict[str, Any]]:
    curvature = group.form.curvature()
    space = _all_others(plan)
    target = space.posterior(streams)
    evidence: LaplaceEvidence = target.likelihoods[0]  # type: ignore[assignment]
    x = np.zeros(space.size)
    if space.size:
        evidence.start_at_best_mode(space.problems(x)[0], streams.child(0))
        x = _best_mode(space, target, several).x
    (latent,) = space.problems(x)
    mode, *rivals = evidence.modes(latent, streams.child(0))
    found = evidence.at_mode(mode)
    if rivals and rivals[0].objective < mode.objective + _RIVAL:
        raise ConvergenceError(
            f"{group.name!r} has another mode that is nearly as high, so that no one fit describes it. Break the symmetry, for "
            "example by mu, or use pk.sample()."
        )
    weights = mode.around.expansion.weights
    if outliers := np.count_nonzero(weights < -1e-6 * weights.max()):
        curvature += f", without the negative curvature of {outliers} data"
        warn(
            f"The likelihood is not log-concave at {outliers} of {len(weights)} data, which are outliers. The Laplace "
            "approximation leaves out their curvature, and the field may have other modes. Check it by pk.sample()."
        )
    attrs = {
        "method": "Laplace",
        "log_evidence": found.estimate.value,
        "log_evidence_error": found.estimate.error,
        "curvature": curvature,
        "newton_steps": mode.steps,
        "mode_error": mode.error,
    }
    return group.filled(plan.start | space.point(x), latent, latent.prior.mu + mode.deviation), attrs


def _with_linear_group(plan: Plan, group: Group, point: Point, attrs: dict[str, Any], streams: Streams) -> Point:
    """`point` with the group at its mode. The evidence of a fixed one is added to `attrs`."""
    if group in plan.fixed:
        prepared = plan.prepared(group)
    else:
        prepared = Prepared(group, own_scale(plan.model, point, group.hyperparameters), 0)
    if prepared.rationed:
        found = prepared.approximation
        attrs |= {"method": "low_rank", "rank": found.rank, "bound_mean": found.bounds.mean, "log_evidence": math.nan}
        return point | {
            name: rows[0, ...] for name, rows in prepared.unpack((found.problem.mu + found.update)[None]).items()
        }
    posterior = prepared.posterior
    best = posterior.flat_mean[None]
    if group.box:
        best = Projector(posterior, group.box).mode.values
        attrs["method"] = "projected"
    if group in plan.fixed and (evidence := posterior.information(rng=streams.generator(1)).log_evidence):
        attrs["log_evidence"] += evidence.value
        attrs["log_evidence_error"] = math.hypot(attrs["log_evidence_error"], evidence.error)
    return point | {name: rows[0, ...] for name, rows in prepared.unpack(best).items()}


def fit(plan: Plan, streams: Streams, *, several: bool = True) -> BestValues:
    """`several` asks for a search from other starts too."""
    simulators = find_simulators(plan.model)
    before = calls(simulators)
    if plan.latent:
        point, attrs = _laplace_fit(plan, plan.latent, streams, several)
    else:
        point, attrs = _linear_fit(plan, streams, several)
    for group in plan.linear:
        point = _with_linear_group(plan, group, point, attrs, streams)
    if simulators:
        attrs |= {f"simulator_{key}": count - before[key] for key, count in calls(simulators).items()}
    if plan.not_integrated:
        attrs["not_integrated"] = plan.describe_not_integrated()
    # Nothing was fitted for the variables that are only predicted.
    unfitted = set(plan.predicted)
    fitted = [each for each in plan.model.unobserved_RVs if unfitted.isdisjoint(ancestors([each]))]
    result = BestValues(point | own_scale(plan.model, point, fitted))
    for rv in plan.predicted:
        del result[plan.model.rvs_to_values[rv].name]
    result.attrs = attrs
    return result


@watched("Setting up the search")
def find_MAP(
    *,
    start: dict[str, Any] | None = None,
    random_seed: Seed = 0,
    device: Any = None,
    max_calls: int | None = None,
    model: Any = None,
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
    max_calls
        As for `sample`. A fit of low rank has the method "low_rank", its `rank` and `bound_mean`, and no evidence.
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
    model = pm.modelcontext(model)
    with fields_on(device):
        plan = Plan(model, start=initial_point(model, start))
    for group in plan.all_groups:
        group.require_gaussian("find_MAP")
    refuse_unsearchable(plan)
    with within_calls(plan, max_calls, plan.model.deterministics) as spend:
        spend()
        return fit(plan, Streams.from_seed(random_seed), several=start is None)
