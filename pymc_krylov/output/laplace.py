"""The diagnostics of a latent group: those of its Laplace approximation, and those of its chain."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..backend import Array, Streams, slices, warn
from ..covariances.base import check_prior_error
from ..latent.laplace import FieldMode
from ..latent.matching import log_ratios
from ..latent.model import Latent
from ..latent.set_up import reference_around
from ..latent.tuning import KERNELS
from ..linear.posterior import Posterior
from ..linear.results import Estimate, batch_mean
from ..model.latent import LatentGroup
from ..model.plan import Plan
from ..steps.monitors import pareto_k
from .findings import Findings, statistic
from .hyperparameters import add_hyperparameters, typical_point
from .mixing import judge_chains

_WEIGHTS = 400
#: Past this cost of a product with the data's covariance, a quarter of the weights must do.
_DEAR = 1e8
_NEWTON_STEPS = 60


def _log_weights(latent: Latent, posterior: Posterior, streams: Streams) -> Array:
    """The true likelihood over that of the pseudo-data, at draws given those."""
    problem = posterior.problem
    count = _WEIGHTS if problem.system.cost < _DEAR else _WEIGHTS // 4
    sampler = posterior.sampler(count)
    blocks = (sampler.draw_many(streams.generators(range(count)[part])).values for part in slices(count, 50))
    return np.concatenate([log_ratios(latent, problem, fields) for fields in blocks])


def _add_approximation(findings: Findings, group: LatentGroup, mode: FieldMode, streams: Streams) -> None:
    latent = mode.around.latent
    problem = reference_around(mode, group.settings, group.options, False).problem(latent)
    posterior = Posterior(problem, group.options)
    findings.add_information(posterior.information(rng=streams.generator(0)))
    weights = _log_weights(latent, posterior, streams.child(1)) + findings.rows["log_evidence"].value
    shape = pareto_k(weights)
    findings.rows["pareto_k"] = Estimate(shape, (1 + max(shape, 0)) / np.sqrt(3 * np.sqrt(len(weights))))
    findings.arrays["log_weights"] = xr.DataArray(weights, dims="proposal")
    findings.add_exact(laplace_rank=min(problem.system.forward.shape), laplace_mode_error=mode.error)
    findings.notes["approximation"] = (
        "kl, d_optimal, dof and log_evidence are those of the Laplace approximation for "
        f"{', '.join(rv.name for rv in group.members)}; their errors leave out its own."
    )
    if mode.error > 1:
        warn(
            f"The search for the mode stopped with a gradient of {mode.error:.2g}, so the Laplace figures are "
            "unreliable. The draws are not affected."
        )


def _add_chain(findings: Findings, group: LatentGroup, idata: Any) -> None:
    for row, key in (("acceptance", "accepted"), ("evaluations", "evaluations")):
        if (values := statistic(idata, group.name, key)) is not None:
            findings.rows[row] = batch_mean(values)
    if (codes := statistic(idata, group.name, "kernel")) is not None:
        findings.notes["method"] = ", ".join(KERNELS[int(code)] for code in np.unique(codes))
    if (errors := statistic(idata, group.name, "prior_error")) is not None:
        check_prior_error(errors, group.options.tol)


def _add_distance(findings: Findings, group: LatentGroup, idata: Any) -> None:
    """Half the variance of the log weights is near the KL divergence from the exact posterior, in either direction."""
    weights = statistic(idata, group.name, "log_weight")
    runs = statistic(idata, group.name, "draws_in_a_run")
    assert weights is not None and runs is not None
    kl = Estimate(math.inf, 0.0)
    if np.isfinite(weights).all():
        half = batch_mean(np.square(weights - weights.mean()) / 2)
        # Half the variance is the divergence only to second order. For counts it is typically a tenth off.
        kl = Estimate(half.value, math.hypot(half.error, 0.1 * half.value))
    distance = math.sqrt(2 * kl.value / max(findings.rows["dof"].value, 1.0))
    findings.rows["approximation_kl"] = kl
    findings.rows["approximation_distance"] = Estimate(
        distance, distance * kl.error / (2 * kl.value) if kl.value else 0.0
    )
    findings.add_exact(hyperparameter_draws=len(weights) / runs[0])
    findings.notes |= {"exactness": "approximate", "method": "matched", "route": "the matched Gaussian"}


def laplace_findings(
    plan: Plan, group: LatentGroup, idata: Any, streams: Streams, evidence: Estimate | None
) -> dict[str, Findings]:
    """For each of its fields. `evidence` is that with any hyperparameters integrated out."""
    point = typical_point(plan, group, idata)
    latent = group.problem_at(point.values)
    mode = group.likelihood(latent, streams.child(0)).modes(latent, streams.child(2), most=_NEWTON_STEPS)[0]
    shared = Findings(notes={"exactness": "exact", "solver": "krylov", "route": f"MCMC, since {plan.obstacle}"})
    _add_approximation(shared, group, mode, streams)
    _add_chain(shared, group, idata)
    if group.hyperparameters:
        add_hyperparameters(shared, plan, group, point, idata, evidence)
    if statistic(idata, group.name, "approximate") is None:
        judge_chains(shared, idata, [rv.name for rv in plan.others], group.shown)
    else:
        _add_distance(shared, group, idata)
    return {name: replace(shared, rows=dict(shared.rows), arrays=dict(shared.arrays)) for name in group.shown}
