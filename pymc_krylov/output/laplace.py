"""The diagnostics of fields that are sampled by MCMC around a Laplace approximation."""

from typing import Any

import numpy as np
import xarray as xr

from ..backend import Array, Streams, slices, warn
from ..covariances.base import check_prior_error
from ..linear.posterior import Posterior
from ..linear.results import Estimate, batch_mean
from ..mcmc.laplace import laplace_information
from ..mcmc.moves import Proposals
from ..mcmc.tuning import KERNELS
from ..model.joint import Joint
from ..model.monitors import pareto_k
from ..model.plan import Plan
from ..model.view import own_scale
from ..ops.base import interpret
from ..ops.compat import get_group
from .findings import Findings
from .mixing import judge_chains

_WEIGHTS = 400


def _median_point(joint: Joint, posterior: xr.Dataset | None) -> tuple[dict[str, Any], list[str]]:
    """The start, with the variables beside the fields at their posterior medians where those were kept."""
    model, point, moved = joint.model, dict(joint.start), []
    for value in (*joint.parameters, *joint.rest, *joint.coefficients):
        rv = model.values_to_rvs[value]
        if posterior is not None and rv.name in posterior:
            median = np.quantile(posterior[rv.name].values, 0.5, axis=(0, 1), method="nearest")
            moved.append(f"{rv.name} = {np.array2string(np.asarray(median), precision=4, threshold=6)}")
            if (transform := model.rvs_to_transforms[rv]) is not None:
                graph = model.replace_rvs_by_values([transform.forward(np.asarray(median), *rv.owner.inputs)])[0]
                median = interpret(model.value_vars, graph)(*(point[each.name] for each in model.value_vars))
            point[value.name] = np.asarray(median, dtype=value.dtype)
        else:
            moved.append(f"{rv.name} at its initial value")
    return point, moved[: len(moved) - len(joint.coefficients)]  # the approximation covers the coefficients


def _add_weights(findings: Findings, weights: Array) -> None:
    shape = pareto_k(weights)
    findings.rows["pareto_k"] = Estimate(shape, (1 + max(shape, 0)) / np.sqrt(3 * np.sqrt(len(weights))))
    findings.arrays["log_weights"] = xr.DataArray(weights, dims="proposal")


def _by_pseudo_data(plan: Plan, idata: Any, streams: Streams) -> tuple[Findings, list[str], list[str], float]:
    """As `_by_low_rank`."""
    group: Any = plan.groups[0]
    draws, shared = get_group(idata, "posterior") or xr.Dataset(), Findings()
    point = own_scale(plan.model, plan.model.initial_point(0), group.hyperparameters)
    point |= {
        name: np.quantile(draws[name].values, 0.5, axis=(0, 1), method="nearest") for name in point if name in draws
    }
    moved = [
        f"{name} = {np.array2string(value, precision=4, threshold=6)}"
        if name in draws
        else f"{name} at its initial value"
        for name, value in point.items()
    ]
    mode = group.evidence(latent := group.prepare(point), streams).search(latent, fresh=True)
    posterior, problem = Posterior(mode.problem, group.source.options), mode.problem
    shared.add_information(posterior.information(rng=streams.generator(0)))
    count, weights = _WEIGHTS if problem.system.cost < 1e8 else _WEIGHTS // 4, []
    sampler, constant = posterior.sampler(count), problem.system.size * np.log(2 * np.pi) + problem.noise_logdet
    for part in slices(count, 50):
        for row in sampler.draw_many(streams.child(1).generators(range(count)[part])).values:
            squares = np.square(problem.readings[0].misfit(row) / problem.noise_sds).sum() + constant
            weights.append(
                squares / 2 - problem.log_factor - latent.likelihood.misfit(latent.predictors(row - problem.mu))[0]
            )
    _add_weights(shared, np.array(weights) + shared.rows["log_evidence"].value)
    shared.add_exact(laplace_rank=min(problem.system.forward.shape))
    return shared, [rv.name for rv in group.members], moved, mode.error


def _by_low_rank(plan: Plan, idata: Any, streams: Streams) -> tuple[Findings, list[str], list[str], float]:
    """The figures of the Laplace approximation, the variables that it covers, where the others are, and its mode's error."""
    model, fields = plan.model, plan.general
    joint = Joint(plan, model.initial_point(0), model.value_vars)
    point, moved = _median_point(joint, get_group(idata, "posterior"))
    target, mode = joint.laplace(point)
    shared, own_priors = Findings(), joint.own_density([*joint.parameters, *joint.rest])(point)
    shared.add_information(laplace_information(target, streams.child(0)))
    evidence = shared.rows["log_evidence"]
    shared.rows["log_evidence"] = Estimate(evidence.value - own_priors, evidence.error)
    proposals = Proposals(target.gaussian, streams.child(1))
    weights = np.array([-target.potential(proposals.take()[0]) - own_priors for _ in range(_WEIGHTS)])
    _add_weights(shared, weights)
    shared.add_exact(laplace_rank=len(target.gaussian.values))
    return shared, [each.name for each in (*fields, *joint.coefficients)], moved, mode.error


def laplace_findings(plan: Plan, idata: Any, streams: Streams) -> dict[str, Findings]:
    fields, stats, latent = plan.general, get_group(idata, "sample_stats"), plan.latent_chain
    shared, covered, moved, error = (
        _by_pseudo_data(latent, idata, streams) if latent else _by_low_rank(plan, idata, streams)
    )
    shared.add_exact(laplace_mode_error=error)
    linear = any(field.readings and not field.hyperparameters for field in plan.fields) and not latent
    shared.notes |= {
        "approximation": "kl, d_optimal, dof and log_evidence are those of the Laplace approximation for "
        f"{', '.join(covered)}; their errors leave out its own. The draws do not share it."
        + (" They count only what is added to the linear data." if linear else ""),
        "exactness": "exact",
        "solver": "krylov",
    }
    if moved:
        shared.notes["conditional_on"] = f"The Laplace approximation holds at {', '.join(moved)}"
    if error > 1:
        warn(
            f"The search for the mode stopped with a gradient of {error:.2g}, so the Laplace figures are "
            "unreliable. The draws are not affected."
        )
    if stats is not None:
        _add_chain(shared, stats, fields[0].name, max(field.source.options.tol for field in fields))
    measures = judge_chains(shared, idata, [rv.name for rv in plan.others], [field.name for field in fields])
    notes = {field: shared.notes | {"route": f"MCMC, since {plan.obstacles[field]}"} for field in fields}
    found = {field.name: Findings(dict(shared.rows), dict(shared.arrays), notes[field]) for field in fields}
    for name in found.keys() & measures.keys():
        found[name].add_exact(max_rhat=measures[name][0], min_ess=measures[name][1])
    return found


def _add_chain(findings: Findings, stats: xr.Dataset, name: str, tol: float) -> None:
    findings.rows["acceptance"] = batch_mean(stats[f"{name}_accepted"].values)
    findings.rows["evaluations"] = batch_mean(stats[f"{name}_evaluations"].values)
    findings.notes["method"] = ", ".join(KERNELS[int(code)] for code in np.unique(stats[f"{name}_kernel"].values))
    check_prior_error(stats[f"{name}_prior_error"].values, tol)
    for key in ("surface_error", "surface_probe_shift", "surface_runs"):
        if f"{name}_{key}" in stats:
            findings.add_exact(**{key: float(stats[f"{name}_{key}"].max())})
    if (chances := stats.get(f"{name}_hyper_acceptance")) is not None:
        findings.rows["hyper_acceptance"] = batch_mean(chances.values)
        findings.add_exact(surface_outside=float(stats[f"{name}_outside"].mean()))
    if (no_root := stats.get(f"{name}_no_root")) is not None and no_root.any():
        findings.add_exact(no_root=float(no_root.mean()))
