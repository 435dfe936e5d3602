"""The `krylov` group: each field's diagnostics, with their errors."""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from ..backend import Seed, Streams, warn
from ..covariances.base import check_prior_error
from ..inputs import whole_number
from ..linear.answers.validation import check_scales
from ..linear.posterior import Posterior
from ..linear.results import batch_mean
from ..linear.samplers import ExactSampler
from ..model.fields import Field, Group
from ..model.optimise import hyperparameter_mode
from ..model.plan import Plan, Prepared
from ..model.steps import LOW_ACCEPTANCE, warn_of_low_acceptance
from ..model.view import own_scale
from ..ops.base import interpret
from ..ops.compat import get_group
from ..ops.simulator import COUNTS
from .datasets import label_observed
from .findings import GROUP, Findings, to_dataset
from .laplace import laplace_findings
from .loo import add_loo
from .mixing import judge_chains

_PROJECTED = (
    "projected: exact draws of the unbounded model, each moved to the nearest point within the bounds. That puts mass on the "
    "bounds, and is not the truncated Gaussian. The hyperparameters and these figures are those of the unbounded model."
)
_BOUNDS = ("omega", "theta", "mean", "covariance", "kl", "hellinger", "total_variation")


def _require_same_data(model: Any, idata: Any) -> None:
    observed, constant = get_group(idata, "observed_data"), get_group(idata, "constant_data")
    pairs: list[tuple[Any, Any, Any]] = [
        (observed, rv.name, model.rvs_to_values[rv]) for rv in model.observed_RVs if observed is not None
    ]
    in_density = set(ancestors([*model.basic_RVs, *model.potentials]))
    pairs += [(constant, name, model[name]) for name in constant or () if model.named_vars.get(name) in in_density]
    for stored, name, graph in pairs:
        current = np.ravel(interpret([], graph)())
        if name not in stored or not np.array_equal(np.ravel(stored[name].values), current, equal_nan=True):
            raise ValueError(
                f"idata was not sampled from this model's current {name!r}. Sample again, or restore the data."
            )


def _typical_point(plan: Plan, item: Group, idata: Any) -> tuple[dict[str, Any], str]:
    """The posterior medians of a field's hyperparameters, or their mode if some were not kept; and which it is."""
    draws, wanted = get_group(idata, "posterior") or xr.Dataset(), [rv.name for rv in item.hyperparameters]
    if all(name in draws for name in wanted):
        return {name: np.quantile(draws[name].values, 0.5, axis=(0, 1), method="nearest") for name in wanted}, "medians"
    point = hyperparameter_mode(plan, item.model.initial_point(0), Streams((0,)))[0]
    mode = own_scale(item.model, point, item.hyperparameters)
    return {name: mode[name] for name in wanted}, "mode"


def _add_hyperparameters(
    findings: Findings, item: Group, point: dict[str, Any], kind: str, stats: xr.Dataset | None
) -> None:
    shown = ", ".join(
        f"{name} = {np.array2string(np.asarray(value), precision=4, threshold=6)}" for name, value in point.items()
    )
    findings.notes["conditional_on"] = (
        f"kl, d_optimal, dof, log_evidence, lam, the ratios and the spectrum hold at the hyperparameters' {kind}: {shown}"
    )
    for key in ("surface_error", "surface_probe_shift", "surface_runs"):
        if stats is not None and (values := stats.get(f"{item.name}_{key}")) is not None:
            findings.add_exact(**{key: float(values.max())})
    if stats is not None and (chances := stats.get(f"{item.name}_hyper_acceptance")) is not None:
        findings.rows["acceptance"] = batch_mean(chances.values)
    if stats is not None and (outside := stats.get(f"{item.name}_outside")) is not None:
        findings.add_exact(surface_outside=float(outside.mean()))
    if stats is not None and (invalid := stats.get(f"{item.name}_hyper_invalid")) is not None:
        findings.add_exact(out_of_range=float(invalid.sum()))


def _add_checks(findings: Findings, item: Group, posterior: Posterior) -> None:
    spectrum, check = posterior.spectrum(), check_scales(posterior, findings.rows["dof"])
    for key, values in (("spectrum", spectrum.value), ("spectrum_error", spectrum.error)):
        findings.arrays[key] = xr.DataArray(values, dims=f"{item.name}_eigenvalue")
    findings.add_exact(noise_ratio=check.noise_ratio, prior_ratio=check.prior_ratio)
    findings.add_exact(mean_iterations=posterior.report.iterations, mean_bound=posterior.report.error)
    if check.complaint:
        findings.notes["complaint"] = f"In {item.name!r}: {check.complaint}"
        warn(findings.notes["complaint"])


def _add_geometry(findings: Findings, item: Field) -> None:
    """What plots need beyond the field's own coordinates."""
    domain, dims = item.source.domain, item.model.named_vars_to_dims[item.name]
    if domain.mask is not None:
        findings.arrays["mask"] = xr.DataArray(domain.mask.astype(np.int8), dims=dims)
    if sites := domain.scattered:
        direction, values = f"{item.name}_direction", np.transpose(list(sites.values()))
        findings.arrays["sites"] = xr.DataArray(values, dims=(dims[-1], direction), coords={direction: list(sites)})


def _add_calls(found: Iterable[Findings], stats: xr.Dataset | None) -> None:
    if stats is None or "simulator_calls" not in stats:
        return
    totals = {
        f"simulator_{key}": float(stats[f"simulator_{key}"].sum() + stats[f"simulator_setup_{key}"].max())
        for key in COUNTS
    }
    for findings in found:
        findings.add_exact(**totals)
    if failures := totals["simulator_failures"]:
        warn(
            f"{failures:.0f} of the {totals['simulator_calls']:.0f} calls of the simulator gave NaN or an infinite value. "
            "Those moves were rejected, so the posterior is cut off wherever it fails. If it should not, make it more robust."
        )


def _linear_findings(plan: Plan, item: Group, idata: Any, rng: np.random.Generator, loo_probes: int | None) -> Findings:
    (point, kind), findings = _typical_point(plan, item, idata), Findings()
    prepared = Prepared(item, point, plan.draws) if point else plan.prepared(item)
    posterior = prepared.posterior
    findings.add_information(posterior.information(rng=rng))
    findings.add_exact(data=posterior.problem.system.size, missing=posterior.problem.missing, tol=posterior.options.tol)
    source, stats = item.source, get_group(idata, "sample_stats")
    findings.add_exact(lam=posterior.problem.lam)
    findings.notes |= {
        "method": source.method,
        "solver": posterior.report.solver,
        "exactness": "approximate" if source.method == "low_rank" else "exact",
        "lam_source": f"fitted to the data by {source.rule}, so its uncertainty is left out"
        if source.rule
        else "the model",
    }
    if device := posterior.options.device:
        copied = ", ".join(posterior.report.copied) if posterior.report.device else "the whole solve"
        findings.notes["device"] = f"{device}; on the host: {copied}" if copied else device
    if posterior.problem.system.size:
        _add_checks(findings, item, posterior)
        add_loo(findings, item, posterior, idata, Streams.from_seed(rng), loo_probes)
    if len(item.members) > 1:
        findings.rows |= {f"dof[{name}]": share for name, share in posterior.shares(rng=rng).items()}
        findings.notes["members"] = ", ".join(rv.name for rv in item.members)
    if point:
        _add_hyperparameters(findings, item, point, kind, stats)
    if plan.draws and source.method != "independence":
        sampler = ExactSampler(posterior, plan.draws, in_data_space=True) if point else prepared.sampler
        findings.notes |= sampler.description
    if source.box:
        findings.notes |= {"method": "projected", "exactness": _PROJECTED}
        if stats is not None and f"{item.name}_on_bounds" in stats:
            findings.rows["on_bounds"] = batch_mean(stats[f"{item.name}_on_bounds"].values)
    if source.method in ("low_rank", "independence"):
        bounds = prepared.approximation.bounds
        findings.add_exact(rank=prepared.approximation.rank, predicted_acceptance=bounds.acceptance)
        findings.add_exact(**{f"bound_{key}": getattr(bounds, key) for key in _BOUNDS})
        findings.notes |= {"solver": "krylov", "bounds": "rigorous" if bounds.rigorous else "from probes"}
    for key in ("iterations", "error", "prior_error", "lanczos_error"):
        if stats is not None and (values := stats.get(f"{item.name}_{key}")) is not None and values.size:
            findings.add_exact(**{f"max_{key}": float(values.max())})
    if "max_prior_error" in findings.rows:
        check_prior_error(np.array([findings.rows["max_prior_error"].value]), source.options.tol)
    if stats is not None and source.method == "independence":
        findings.rows["acceptance"] = acceptance = batch_mean(stats[f"{item.name}_accepted"].values)
        if acceptance.value < LOW_ACCEPTANCE:
            warn_of_low_acceptance(item.name, prepared.approximation.rank, f"accepted {acceptance.value:.1%}")
    if point or source.method == "independence":
        judge_chains(findings, idata, [rv.name for rv in plan.others if point], [item.name])
    return findings


def sampled_plan(plan: Plan, idata: Any) -> Plan:
    """`plan`, unless the draws come from chains that it would not have run, as those of version 0.1 may."""
    stats = get_group(idata, "sample_stats") or ()
    chains = any(f"{field.name}_kernel" in stats for field in plan.fields)
    chains |= any(f"{group.name}_outside" in stats for group in plan.fixed)
    return Plan(plan.model, plan.draws, joint=False) if chains and plan.joint else plan


def diagnose(idata: Any, *, model: Any = None, random_seed: Seed = 0, loo_probes: int | None = None) -> Any:
    """Add the group `krylov` to the result of `pymc.sample`, in place, and return the result.

    For a field ``s`` the group holds ``s_kl``, ``s_kl_error`` and so on; `summary` shows them as a table.
    Its attributes say how the draws were made. Call it in the model's ``with`` block, or pass `model`.
    It warns if the data contradict the stated noise or prior, or the chains have not mixed.

    Parameters
    ----------
    idata
        The model's draws.
    model
        By default the model of the enclosing ``with`` block.
    random_seed
        For the random probes.
    loo_probes
        On a large problem, the solves that go into leave-one-out: 32 by default, and at least 8.

    Returns
    -------
    InferenceData or DataTree
        `idata` itself.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> with pm.Model():
    ...     s = pk.KrylovLinearGaussian("s", np.diag([1.0, 2.0]), cov, observed=[2.0, 5.0], noise_sd=1.0)
    ...     idata = pk.sample(10, chains=1, random_seed=0, progressbar=False, diagnostics=False)
    ...     idata = pk.diagnose(idata)
    >>> round(float(idata.krylov["s_dof"]), 3)  # 1/2 + 4/5
    1.3
    """
    sizes = (get_group(idata, "sample_stats") or get_group(idata, "posterior") or xr.Dataset()).sizes
    plan = sampled_plan(Plan(pm.modelcontext(model), sizes.get("chain", 0) * sizes.get("draw", 0)), idata)
    loo_probes = None if loo_probes is None else whole_number(loo_probes, "loo_probes", minimum=8)
    return add_diagnostics(idata, plan, np.random.default_rng(random_seed), loo_probes)


def add_diagnostics(idata: Any, plan: Plan, rng: np.random.Generator, loo_probes: int | None = None) -> Any:
    """As `diagnose`, with whatever set-up `plan` already has."""
    _require_same_data(plan.model, idata)
    fields, found = plan.fields, laplace_findings(plan, idata, Streams.from_seed(rng)) if plan.general else {}
    aliases: dict[str, str] = {}
    for group in plan.groups:
        shared = _linear_findings(plan, group, idata, rng, loo_probes)
        found |= {field.name: replace(shared, arrays=dict(shared.arrays)) for field in group.fields}
        aliases |= {rv.name: group.name for rv in group.members}
    found = {item.name: found[item.name] for item in fields}
    for item in fields:
        _add_geometry(found[item.name], item)
    _add_calls(found.values(), get_group(idata, "sample_stats"))
    if (earlier := get_group(idata, GROUP)) is not None:  # the only record of a field that was not kept
        for name, findings in found.items():
            findings.arrays |= {key: earlier[f"{name}_{key}"] for key in ("mean", "sd") if f"{name}_{key}" in earlier}
    idata[GROUP] = to_dataset(found).assign_attrs(groups=json.dumps(aliases))
    label_observed(idata, fields)
    return idata
