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
from ..backend.progress import watched
from ..inputs import whole_number
from ..model.fields import Field
from ..model.graphs import Point, initial_point, is_field
from ..model.plan import Plan
from ..ops.base import interpret
from ..ops.compat import get_group
from ..ops.simulator import COUNTS
from .datasets import add_labels
from .findings import GROUP, Findings, to_dataset
from .hyperparameters import integrated_evidence
from .laplace import laplace_findings
from .linear import linear_findings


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


def _add_geometry(findings: Findings, item: Field) -> None:
    """What plots need beyond the field's own coordinates."""
    domain, dims = item.specification.domain, item.model.named_vars_to_dims[item.name]
    if domain.mask is not None:
        findings.arrays["mask"] = xr.DataArray(domain.mask.astype(np.int8), dims=dims)
    if sites := domain.scattered:
        direction = f"{item.name}_direction"
        days = {
            name: (own - np.zeros((), own.dtype)) / np.timedelta64(1, "D")
            for name, own in sites.items()
            if own.dtype.kind in "mM"
        }
        values = np.transpose(list((sites | days).values()))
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


def _start_from_draws(model: pm.Model, idata: Any) -> Point:
    """The model's own initial point may be impossible, if the run was given another."""
    draws = get_group(idata, "posterior") or xr.Dataset()
    kept = [rv for rv in model.free_RVs if rv.name in draws and not is_field(rv) and draws[rv.name].size]
    return initial_point(model, {rv: draws[rv.name].values[0, -1] for rv in kept})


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
    model = pm.modelcontext(model)
    plan = Plan(model, sizes.get("chain", 0) * sizes.get("draw", 0), start=_start_from_draws(model, idata))
    loo_probes = None if loo_probes is None else whole_number(loo_probes, "loo_probes", minimum=8)
    return add_diagnostics(idata, plan, np.random.default_rng(random_seed), loo_probes)


@watched("Making the diagnostics")
def add_diagnostics(idata: Any, plan: Plan, rng: np.random.Generator, loo_probes: int | None = None) -> Any:
    """As `diagnose`, with whatever set-up `plan` already has."""
    _require_same_data(plan.model, idata)
    streams = Streams.from_seed(rng)
    evidence = integrated_evidence(plan, idata, streams.named("evidence"))
    found = laplace_findings(plan, plan.latent, idata, streams, evidence) if plan.latent else {}
    for group in plan.linear:
        shared = linear_findings(plan, group, idata, rng, loo_probes, evidence)
        found |= {name: replace(shared, arrays=dict(shared.arrays)) for name in group.shown}
    aliases = {rv.name: group.name for group in plan.all_groups for rv in group.members}
    found = {rv.name: found[rv.name] for rv in plan.model.free_RVs if rv.name in found}
    for field in plan.fields:
        _add_geometry(found[field.name], field)
    _add_calls(found.values(), get_group(idata, "sample_stats"))
    if (earlier := get_group(idata, GROUP)) is not None:  # the only record of a field that was not kept
        for name, findings in found.items():
            findings.arrays |= {key: earlier[f"{name}_{key}"] for key in ("mean", "sd") if f"{name}_{key}" in earlier}
    idata[GROUP] = to_dataset(found).assign_attrs(groups=json.dumps(aliases))
    add_labels(idata, plan.model, plan.fields)
    return idata
