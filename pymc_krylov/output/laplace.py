"""The diagnostics of fields that are sampled by MCMC around a Laplace approximation."""

from typing import Any

import numpy as np
import xarray as xr

from ..backend import Streams, warn
from ..covariances.base import warn_of_prior_error
from ..linear.results import Estimate, batch_mean
from ..mcmc.laplace import laplace_information
from ..mcmc.moves import Proposals
from ..mcmc.tuning import KERNELS
from ..model.chain import warn_of_missing_roots
from ..model.joint import Joint
from ..model.monitors import pareto_k
from ..model.plan import Plan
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


def laplace_findings(plan: Plan, idata: Any, streams: Streams) -> dict[str, Findings]:
    model, fields = plan.model, plan.general
    joint = Joint(plan, model.initial_point(0), model.value_vars)
    posterior, stats = get_group(idata, "posterior"), get_group(idata, "sample_stats")
    point, moved = _median_point(joint, posterior)
    target, mode = joint.laplace(point)
    shared, own_priors = Findings(), joint.own_density([*joint.parameters, *joint.rest])(point)
    shared.add_information(laplace_information(target, streams.child(0)))
    evidence = shared.rows["log_evidence"]
    shared.rows["log_evidence"] = Estimate(evidence.value - own_priors, evidence.error)
    proposals = Proposals(target.gaussian, streams.child(1))
    weights = np.array([-target.potential(proposals.take()[0]) - own_priors for _ in range(_WEIGHTS)])
    shape = pareto_k(weights)
    shared.rows["pareto_k"] = Estimate(shape, (1 + max(shape, 0)) / np.sqrt(3 * np.sqrt(_WEIGHTS)))
    shared.arrays["log_weights"] = xr.DataArray(weights, dims="proposal")
    shared.add_exact(laplace_rank=len(target.gaussian.values), laplace_mode_error=mode.error)
    covered = [field.name for field in fields] + [value.name for value in joint.coefficients]
    shared.notes |= {
        "approximation": "kl, d_optimal, dof and log_evidence are those of the Laplace approximation for "
        f"{', '.join(covered)}; their errors leave out its own. The draws do not share it."
        + (" They count only what is added to the linear data." if joint.linear else ""),
        "exactness": "exact",
        "solver": "krylov",
    }
    if moved:
        shared.notes["conditional_on"] = f"The Laplace approximation holds at {', '.join(moved)}"
    if mode.error > 1:
        warn(
            f"The search for the mode stopped with a gradient of {mode.error:.2g}, so the Laplace figures are "
            "unreliable. The draws are not affected."
        )
    if stats is not None:
        _add_chain(shared, stats, fields[0].name, max(field.source.options.tol for field in fields))
    measures = judge_chains(shared, idata, [rv.name for rv in joint.free], [field.name for field in fields])
    notes = {field: shared.notes | {"route": f"MCMC, since {plan.obstacles[field]}"} for field in fields}
    found = {field.name: Findings(dict(shared.rows), dict(shared.arrays), notes[field]) for field in fields}
    for name in found.keys() & measures.keys():
        found[name].add_exact(max_rhat=measures[name][0], min_ess=measures[name][1])
    return found


def _add_chain(findings: Findings, stats: xr.Dataset, name: str, tol: float) -> None:
    findings.rows["acceptance"] = batch_mean(stats[f"{name}_accepted"].values)
    findings.rows["evaluations"] = batch_mean(stats[f"{name}_evaluations"].values)
    findings.notes["method"] = ", ".join(KERNELS[int(code)] for code in np.unique(stats[f"{name}_kernel"].values))
    warn_of_prior_error(stats[f"{name}_prior_error"].values, tol)
    if (no_root := stats.get(f"{name}_no_root")) is not None and no_root.any():
        findings.add_exact(no_root=float(no_root.mean()))
        warn_of_missing_roots(name, float(no_root.mean()))
