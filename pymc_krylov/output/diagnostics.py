"""The `krylov` group: each field's diagnostics, with their errors."""

import copy
import json
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from .._checks import whole_number
from .._compat import get_group
from .._errors import warn
from .._random import Seed, Streams
from ..covariances.base import warn_of_prior_error
from ..covariances.points import Points
from ..inference.answers.validation import check_scales
from ..inference.posterior import ExactSampler, Posterior
from ..inference.results import batch_mean
from ..model.fields import Field, find_fields, is_field
from ..model.hyper import Hyperparameters
from ..model.linear import prepare
from ..model.steps import LOW_ACCEPTANCE, warn_of_draws_outside, warn_of_low_acceptance
from ..ops.base import interpret
from .datasets import label_observed
from .findings import GROUP, Findings, diagnosed_field
from .laplace import laplace_findings
from .loo import add_loo
from .mixing import judge_chains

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


def _typical_point(item: Field, idata: Any) -> tuple[dict[str, Any], str]:
    """The posterior medians of a field's hyperparameters, or their mode if some were not kept; and which it is."""
    draws, wanted = get_group(idata, "posterior") or xr.Dataset(), [rv.name for rv in item.hyperparameters]
    if all(name in draws for name in wanted):
        return {name: np.quantile(draws[name].values, 0.5, axis=(0, 1), method="nearest") for name in wanted}, "medians"
    hyper = Hyperparameters(item.model, item.model.initial_point(0), Streams((0,)))
    hyper.mode()
    mode = hyper.named(hyper.point)
    return {name: mode[name] for name in wanted}, "mode"


def _add_hyperparameters(
    findings: Findings, item: Field, point: dict[str, Any], kind: str, stats: xr.Dataset | None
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
    if stats is not None and (outside := stats.get(f"{item.name}_outside")) is not None:
        findings.add_exact(surface_outside=float(outside.mean()))
        warn_of_draws_outside(item.name, float(outside.mean()))


def _add_checks(findings: Findings, item: Field, posterior: Posterior) -> None:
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
    if isinstance(last := getattr(domain, "parts", [domain])[-1], Points):
        direction = f"{item.name}_direction"
        findings.arrays["sites"] = xr.DataArray(
            last.sites, dims=(dims[-1], direction), coords={direction: list(last.directions)}
        )


def _linear_findings(item: Field, idata: Any, rng: np.random.Generator, loo_probes: int | None) -> Findings:
    point, kind = _typical_point(item, idata)
    prepared, findings = prepare(item, point), Findings()
    sizes = (get_group(idata, "sample_stats") or get_group(idata, "posterior") or xr.Dataset()).sizes
    count, posterior = sizes.get("chain", 0) * sizes.get("draw", 0), copy.copy(prepared.posterior)
    posterior.planned = count if item.source.method == "exact" else 0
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
    if posterior.problem.system.size:
        _add_checks(findings, item, posterior)
        add_loo(findings, item, posterior, idata, Streams.from_seed(rng), loo_probes)
    if point:
        _add_hyperparameters(findings, item, point, kind, stats)
    if count and source.method != "independence":
        findings.notes |= (
            ExactSampler(posterior, count, in_data_space=True).description if point else prepared.description(count)
        )
    if source.method in ("low_rank", "independence"):
        bounds = prepared.approximation.bounds
        findings.add_exact(rank=prepared.approximation.rank, predicted_acceptance=bounds.acceptance)
        findings.add_exact(**{f"bound_{key}": getattr(bounds, key) for key in _BOUNDS})
        findings.notes |= {"solver": "krylov", "bounds": "rigorous" if bounds.rigorous else "from probes"}
    for key in ("iterations", "error", "prior_error", "lanczos_error"):
        if stats is not None and (values := stats.get(f"{item.name}_{key}")) is not None and values.size:
            findings.add_exact(**{f"max_{key}": float(values.max())})
    if "max_prior_error" in findings.rows:
        warn_of_prior_error(np.array([findings.rows["max_prior_error"].value]), source.options.tol)
    if stats is not None and source.method == "independence":
        findings.rows["acceptance"] = acceptance = batch_mean(stats[f"{item.name}_accepted"].values)
        if acceptance.value < LOW_ACCEPTANCE:
            warn_of_low_acceptance(item.name, prepared.approximation.rank, f"accepted {acceptance.value:.1%}")
    if point or source.method == "independence":
        others = [rv.name for rv in item.model.free_RVs if point and not is_field(rv)]
        judge_chains(findings, idata, others, [item.name])
    return findings


def to_dataset(found: dict[str, Findings]) -> xr.Dataset:
    dataset = xr.Dataset(attrs={"fields": json.dumps({name: list(findings.rows) for name, findings in found.items()})})
    for name, findings in found.items():
        for key, estimate in findings.rows.items():
            dataset[f"{name}_{key}"], dataset[f"{name}_{key}_error"] = (
                float(estimate.value),
                float(estimate.error),
            )
        dataset.update({f"{name}_{key}": array for key, array in findings.arrays.items()})
        dataset.attrs |= {f"{name}_{key}": note for key, note in findings.notes.items()}
    return dataset


def diagnose(idata: Any, *, model: Any = None, random_seed: Seed = 0, loo_probes: int | None = None) -> Any:
    """Add the group `krylov` to the result of `pymc.sample`, in place, and return the result.

    For a field ``s`` the group holds ``s_kl``, ``s_kl_error`` and so on; `summary` shows them as a table.
    Its attributes say how the draws were made. Call it in the model's ``with`` block, or pass `model`.
    It warns if the data contradict the stated noise or prior, or the chains have not mixed. On a large problem,
    `loo_probes` solves (32 by default) go into leave-one-out.
    """
    fields = find_fields(pm.modelcontext(model))
    if not fields:
        raise ValueError("The model has no Krylov field to diagnose.")
    loo_probes = None if loo_probes is None else whole_number(loo_probes, "loo_probes", minimum=8)
    _require_same_data(fields[0].model, idata)
    rng, general = np.random.default_rng(random_seed), [item for item in fields if item.needs_mcmc(fields)]
    found = laplace_findings(general, idata, Streams.from_seed(rng)) if general else {}
    found = {item.name: found.get(item.name) or _linear_findings(item, idata, rng, loo_probes) for item in fields}
    for item in fields:
        _add_geometry(found[item.name], item)
    if (earlier := get_group(idata, GROUP)) is not None:  # the only record of a field that was not kept
        for name, findings in found.items():
            findings.arrays |= {key: earlier[f"{name}_{key}"] for key in ("mean", "sd") if f"{name}_{key}" in earlier}
    idata[GROUP] = to_dataset(found)
    label_observed(idata, fields)
    return idata


def summary(idata: Any, var_name: str | None = None) -> pd.DataFrame:
    """One field's diagnostics, as a table with the columns `value` and `error`.

    The rows include `kl`, `d_optimal`, `dof` and `log_evidence`. An error is one standard error plus any bound
    on the bias. The table's `attrs` say how the draws were made.
    """
    group, name, rows = diagnosed_field(idata, var_name)
    table = pd.DataFrame(
        [(float(group[f"{name}_{row}"]), float(group[f"{name}_{row}_error"])) for row in rows],
        index=pd.Index(rows, name=name),
        columns=["value", "error"],
    )
    longer = [other for other in json.loads(group.attrs["fields"]) if other.startswith(f"{name}_")]
    own = [
        key for key in group.attrs if key.startswith(f"{name}_") and not key.startswith(tuple(f"{o}_" for o in longer))
    ]
    table.attrs = {key.removeprefix(f"{name}_"): group.attrs[key] for key in own}
    return table
