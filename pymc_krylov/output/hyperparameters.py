"""What the diagnostics say of a group's hyperparameters: where its figures hold, and the evidence integrated over them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # its submodules load on first use
import xarray as xr
from pymc.distributions.continuous import FlatRV, HalfFlatRV

from ..backend import Array, ConvergenceError, Streams
from ..linear.results import Estimate, batch_mean, mean_estimate
from ..model.fit import fit
from ..model.graphs import is_continuous, own_scale, unconstrained
from ..model.group import Group
from ..model.plan import Plan
from ..ops.base import interpret
from ..ops.compat import get_group
from ..ops.dependence import replaced
from ..steps.monitors import pareto_k
from ..steps.pymc_steps import collapsed_submodel
from .findings import Findings, statistic

#: Importance sampling takes this many evaluations, if they cost no more than this together.
_PROPOSALS, _BEARABLE_COST = 600, 5e12
_DEGREES = 10


@dataclass(frozen=True)
class TypicalPoint:
    """Values by name, on their own scale, and what they are."""

    values: Mapping[str, Array]
    kind: str

    def __str__(self) -> str:
        shown = (
            f"{name} = {np.array2string(np.asarray(own), precision=4, threshold=6)}"
            for name, own in self.values.items()
        )
        return f"the hyperparameters' {self.kind}: {', '.join(shown)}"


def typical_point(plan: Plan, group: Group, idata: Any) -> TypicalPoint:
    """The posterior medians, or the mode if some hyperparameters were not kept."""
    draws = get_group(idata, "posterior") or xr.Dataset()
    wanted = [rv.name for rv in group.hyperparameters]
    medians = {
        name: np.quantile(draws[name].values, 0.5, axis=(0, 1), method="nearest") for name in wanted if name in draws
    }
    if len(medians) == len(wanted):
        return TypicalPoint(medians, "medians")
    if all(map(is_continuous, plan.others)) and not plan.heavy_tailed:
        try:
            best = fit(plan, Streams((0,)))
            return TypicalPoint({name: best[name] for name in wanted}, "mode")
        except ConvergenceError:
            pass
    return TypicalPoint(own_scale(plan.model, plan.start, group.hyperparameters) | medians, "medians or initial values")


def _unconstrained_draws(plan: Plan, draws: xr.Dataset) -> dict[str, Array]:
    inputs = {rv: rv.type() for rv in plan.others}
    function = interpret(
        inputs.values(), replaced([unconstrained(plan.model, rv, rv) for rv in plan.others], inputs, [])
    )
    flat = [draws[rv.name].values.reshape(-1, *draws[rv.name].shape[2:]) for rv in plan.others]
    columns = zip(*(function(*point) for point in zip(*flat)))
    return {value.name: np.array(column) for value, column in zip(plan.values(plan.others), columns)}


def _proposals(draws: dict[str, Array], rng: np.random.Generator) -> tuple[dict[str, Array], Array]:
    """Points and their log densities: a Student-t for the continuous entries, and each discrete one by its frequencies."""
    points = {}
    densities = np.zeros(_PROPOSALS)
    real = {name: own.reshape(len(own), -1) for name, own in draws.items() if own.dtype.kind == "f"}
    if real:
        matrix = np.hstack(list(real.values())).astype(float)
        covariance = np.atleast_2d(np.cov(matrix.T))
        shrink = min(1.0, 2 * matrix.shape[1] / len(matrix))
        shape = (1 - shrink) * covariance + shrink * np.diag(np.diag(covariance) + 1e-12)
        student = scipy.stats.multivariate_t(matrix.mean(axis=0), shape, df=_DEGREES, seed=rng)
        rows = student.rvs(_PROPOSALS).reshape(_PROPOSALS, -1)
        densities += student.logpdf(rows)
        pieces = np.split(rows, np.cumsum([own.shape[1] for own in real.values()])[:-1], axis=1)
        points = {name: piece.reshape(-1, *draws[name].shape[1:]) for name, piece in zip(real, pieces)}
    for name, own in draws.items():
        if name not in real:
            points[name] = np.empty((_PROPOSALS, *own.shape[1:]), own.dtype)
            for index in np.ndindex(own.shape[1:]):
                values, counts = np.unique(own[:, *index], return_counts=True)
                chosen = rng.choice(len(values), _PROPOSALS, p=counts / len(own))
                points[name][:, *index] = values[chosen]
                densities += np.log(counts[chosen] / len(own))
    return points, densities


def _by_importance(plan: Plan, idata: Any, streams: Streams) -> Estimate | None:
    """From proposals that are fitted to the draws. None if that is too dear, or its weights too uneven to be trusted."""
    posterior = get_group(idata, "posterior") or xr.Dataset()
    if not all(rv.name in posterior for rv in plan.others) or plan.size(plan.others) > _PROPOSALS / 10:
        return None
    draws = _unconstrained_draws(plan, posterior)
    if len(next(iter(draws.values()))) < 50:
        return None
    submodel, groups = collapsed_submodel(plan, {name: own[-1] for name, own in draws.items()}, streams.child(0))
    if _PROPOSALS * sum(each.evidence.cost for each in groups) > _BEARABLE_COST:
        return None
    points, proposed = _proposals(draws, streams.generator(0))
    density = interpret(submodel.value_vars, submodel.density)
    with np.errstate(all="ignore"):
        logs = (
            np.array([density(*point) for point in zip(*(points[value.name] for value in submodel.value_vars))])
            - proposed
        )
    logs = np.where(np.isnan(logs), -np.inf, logs)
    weights = np.exp(logs - logs.max())
    if weights.max() > 20 * weights.mean() and pareto_k(logs) > 0.7:
        return None
    mean = mean_estimate(weights)
    probed = math.hypot(*(each.typical.estimate.error for each in groups))
    return Estimate(float(logs.max()) + math.log(mean.value), mean.error / mean.value + probed)


def integrated_evidence(plan: Plan, idata: Any, streams: Streams) -> Estimate | None:
    """Of all data that the hyperparameters bear on. An improper prior has none."""
    if not plan.varying or plan.heavy_tailed or any(isinstance(rv.owner.op, FlatRV | HalfFlatRV) for rv in plan.others):
        return None
    value = statistic(idata, plan.varying[0].name, "log_evidence")
    error = statistic(idata, plan.varying[0].name, "log_evidence_error")
    if value is not None and error is not None:
        return Estimate(float(value.mean()), float(error.max()))
    return None if plan.latent else _by_importance(plan, idata, streams)


def add_hyperparameters(
    findings: Findings, plan: Plan, group: Group, point: TypicalPoint, idata: Any, evidence: Estimate | None
) -> None:
    findings.rows["conditional_log_evidence"] = findings.rows.pop("log_evidence")
    if evidence:
        findings.rows["log_evidence"] = evidence
    findings.notes["conditional_on"] = (
        f"kl, d_optimal, dof, conditional_log_evidence and the other figures of the field hold at {point}"
    )
    if plan.not_integrated:
        findings.notes["not_integrated"] = plan.describe_not_integrated()
    for key in ("surface_error", "surface_probe_shift", "surface_runs"):
        if (values := statistic(idata, group.name, key)) is not None:
            findings.add_exact(**{key: float(values.max())})
    chain = plan.varying[0].name
    if (chances := statistic(idata, chain, "hyper_acceptance")) is not None:
        findings.rows["hyper_acceptance" if plan.latent else "acceptance"] = batch_mean(chances)
    if (outside := statistic(idata, chain, "outside")) is not None:
        findings.add_exact(surface_outside=float(outside.mean()))
    if (invalid := statistic(idata, chain, "hyper_invalid")) is not None:
        findings.add_exact(out_of_range=float(invalid.sum()))
