"""The diagnostics of a linear group."""

from typing import Any

import numpy as np
import xarray as xr

from ..backend import Streams, warn
from ..covariances.base import check_prior_error
from ..linear.answers.validation import check_scales
from ..linear.model import LinearModel
from ..linear.posterior import Posterior
from ..linear.results import Estimate, Report, batch_mean
from ..linear.samplers import ExactSampler
from ..model.group import Group
from ..model.plan import Plan, Prepared
from ..steps.monitors import LOW_ACCEPTANCE, warn_of_low_acceptance
from .findings import Findings, statistic
from .hyperparameters import add_hyperparameters, typical_point
from .loo import add_loo
from .mixing import judge_chains

_PROJECTED = (
    "projected: exact draws of the unbounded model, each moved to the nearest point within the bounds. That puts mass on the "
    "bounds, and is not the truncated Gaussian. The hyperparameters and these figures are those of the unbounded model."
)
_BOUNDS = ("omega", "theta", "mean", "covariance", "kl", "hellinger", "total_variation")


def _add_settings(findings: Findings, group: Group, problem: LinearModel) -> None:
    findings.add_exact(data=problem.system.size, missing=problem.missing, tol=group.options.tol, lam=problem.lam)
    rules = [field.specification.rule for field in group.fields if field.specification.rule]
    findings.notes |= {
        "method": group.method,
        "exactness": "approximate" if group.method == "low_rank" else "exact",
        "lam_source": f"fitted to the data by {rules[0]}, so its uncertainty is left out" if rules else "the model",
    }


def _add_solver(findings: Findings, group: Group, report: Report) -> None:
    findings.notes["solver"] = report.solver
    if report.passes:
        findings.add_exact(passes=report.passes)
    if device := group.options.device:
        copied = ", ".join(report.copied) if report.device else "the whole solve"
        findings.notes["device"] = f"{device}; on the host: {copied}" if copied else device


def _add_checks(findings: Findings, group: Group, posterior: Posterior) -> None:
    spectrum = posterior.spectrum()
    findings.arrays["spectrum"] = xr.DataArray(spectrum.value, dims=f"{group.name}_eigenvalue")
    findings.arrays["spectrum_error"] = xr.DataArray(spectrum.error, dims=f"{group.name}_eigenvalue")
    check = check_scales(posterior, findings.rows["dof"])
    findings.add_exact(noise_ratio=check.noise_ratio, prior_ratio=check.prior_ratio)
    findings.add_exact(mean_iterations=posterior.report.iterations, mean_bound=posterior.report.error)
    if check.complaint:
        findings.notes["complaint"] = f"In {group.name!r}: {check.complaint}"
        warn(findings.notes["complaint"])


def _add_low_rank(findings: Findings, prepared: Prepared, idata: Any) -> None:
    group, approximation = prepared.group, prepared.approximation
    bounds = approximation.bounds
    findings.add_exact(rank=approximation.rank, predicted_acceptance=bounds.acceptance)
    findings.add_exact(**{f"bound_{key}": getattr(bounds, key) for key in _BOUNDS})
    findings.notes |= {"solver": "krylov", "bounds": "rigorous" if bounds.rigorous else "from probes"}
    if (accepted := statistic(idata, group.name, "accepted")) is not None:
        findings.rows["acceptance"] = acceptance = batch_mean(accepted)
        if acceptance.value < LOW_ACCEPTANCE:
            warn_of_low_acceptance(group.name, approximation.rank, f"accepted {acceptance.value:.1%}")


def _add_worst_errors(findings: Findings, idata: Any, name: str) -> None:
    for key in ("iterations", "error", "prior_error", "lanczos_error"):
        if (values := statistic(idata, name, key)) is not None:
            findings.add_exact(**{f"max_{key}": float(values.max())})


def _add_draws(findings: Findings, prepared: Prepared, idata: Any) -> None:
    group = prepared.group
    if prepared.draws and group.hyperparameters:
        findings.notes |= ExactSampler(prepared.posterior, prepared.draws, in_data_space=True).description
    elif prepared.draws and group.method != "independence":
        findings.notes |= prepared.sampler.description
    if group.box:
        findings.notes |= {"method": "projected", "exactness": _PROJECTED}
        if (shares := statistic(idata, group.name, "on_bounds")) is not None:
            findings.rows["on_bounds"] = batch_mean(shares)
    _add_worst_errors(findings, idata, group.name)
    if "max_prior_error" in findings.rows:
        check_prior_error(np.array([findings.rows["max_prior_error"].value]), group.options.tol)


def _low_rank_findings(prepared: Prepared, idata: Any) -> Findings:
    """Of that rank, with their bounds as errors. They take no further products."""
    group, problem, found = prepared.group, prepared.problem, prepared.approximation
    bounds, findings = found.bounds, Findings()
    findings.rows["kl"] = Estimate(found.kl, bounds.information)
    findings.rows["d_optimal"] = Estimate(found.d_optimal, bounds.d_optimal)
    findings.rows["dof"] = Estimate(found.dof, min(bounds.d_optimal, min(problem.system.forward.shape) - found.dof))
    _add_settings(findings, group, problem)
    dim = f"{group.name}_eigenvalue"
    findings.arrays["spectrum"] = xr.DataArray(found.spectrum, dims=dim)
    findings.arrays["spectrum_error"] = xr.DataArray(np.full(found.rank, bounds.omega / problem.lam**2), dims=dim)
    _add_draws(findings, prepared, idata)
    _add_low_rank(findings, prepared, idata)
    return findings


def _gibbs_findings(plan: Plan, group: Group, idata: Any) -> Findings:
    """Under heavy tails the information and the evidence have no formula."""
    findings, chain = Findings(), plan.collapsed[0].name
    problem = group.problem_at(typical_point(plan, group, idata).values)
    _add_settings(findings, group, problem)
    findings.notes |= {"method": "Gibbs", "algorithm": f"Gibbs steps for the local scales of {group.heavy_tailed}"}
    _add_worst_errors(findings, idata, chain)
    if plan.hyperparameters and (chances := statistic(idata, chain, "hyper_acceptance")) is not None:
        findings.rows["acceptance"] = batch_mean(chances)
    judge_chains(findings, idata, [rv.name for rv in plan.others], group.shown, heavy_tailed=True)
    return findings


def linear_findings(
    plan: Plan, group: Group, idata: Any, rng: np.random.Generator, loo_probes: int | None, evidence: Estimate | None
) -> Findings:
    """`evidence` is that with any hyperparameters integrated out."""
    if group.heavy_tailed:
        return _gibbs_findings(plan, group, idata)
    point = typical_point(plan, group, idata)
    prepared = Prepared(group, point.values, plan.draws) if group.hyperparameters else plan.prepared(group)
    if group.method == "low_rank":
        return _low_rank_findings(prepared, idata)
    if statistic(idata, group.name, "approximate") is not None:
        raise ValueError(
            f"The draws of {group.name!r} are of low rank, by max_calls. Only pk.sample makes their diagnostics."
        )
    posterior = prepared.posterior
    findings = Findings()
    findings.add_information(posterior.information(rng=rng))
    _add_settings(findings, group, posterior.problem)
    if posterior.problem.system.size:
        _add_checks(findings, group, posterior)
        add_loo(findings, group, posterior, idata, Streams.from_seed(rng), loo_probes)
    if len(group.members) > 1:
        findings.rows |= {f"dof[{name}]": share for name, share in posterior.shares(rng=rng).items()}
        findings.notes["members"] = ", ".join(rv.name for rv in group.members)
    _add_solver(findings, group, posterior.report)
    _add_draws(findings, prepared, idata)
    if group.method == "independence":
        _add_low_rank(findings, prepared, idata)
    if group.hyperparameters:
        add_hyperparameters(findings, plan, group, point, idata, evidence)
        judge_chains(findings, idata, [rv.name for rv in plan.others], [group.name])
    elif group.method == "independence":
        judge_chains(findings, idata, [], [group.name])
    return findings
