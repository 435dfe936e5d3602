"""Leave-one-out with the field integrated out, stored with the draws and handed to ArviZ."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from ..backend import Streams, warn
from ..linear.inversion import SolveOptions
from ..linear.posterior import Posterior
from ..linear.results import Estimate
from ..linear.solvers.small_matrix import direct_cost
from ..model.group import Group
from ..ops.compat import arviz, as_output, elpd_data, get_group
from ..steps.monitors import pareto_k
from .findings import Findings, diagnosed_field

_MAX_DRAWS = 200
#: The share of data with unreliable weights up to which their bias is small against the sum's standard error.
_FEW_UNRELIABLE = 0.02


def _hyperparameter_draws(group: Group, posterior: Posterior, idata: Any) -> list[dict[str, Any]]:
    """Evenly thinned draws, as many as a few seconds of factorisations allow; none if that is too few."""
    draws = get_group(idata, "posterior")
    names = [rv.name for rv in group.hyperparameters]
    if not names or draws is None or not all(name in draws for name in names) or posterior.options.solver == "krylov":
        return []
    system = posterior.problem.system
    total = draws.sizes["chain"] * draws.sizes["draw"]
    count = int(min(_MAX_DRAWS, total, 2e11 / (direct_cost(system, system.size) + 2e8)))
    flat = {name: draws[name].values.reshape(total, *draws[name].shape[2:]) for name in names}
    chosen = np.linspace(0, total - 1, count if count >= 50 else 0).astype(int)
    return [{name: values[index] for name, values in flat.items()} for index in chosen]


def add_loo(
    findings: Findings, group: Group, posterior: Posterior, idata: Any, streams: Streams, probes: int | None
) -> None:
    result = posterior.loo(rng=streams.generator(0), probes=probes)
    log_density, elpd, shapes = result.log_density, result.elpd, np.zeros(len(result.mean))
    note = (
        "at the hyperparameters' medians, which all data helped to fit"
        if group.hyperparameters
        else "exact for the model"
    )
    if points := _hyperparameter_draws(group, posterior, idata):
        options = SolveOptions(posterior.options.tol, "direct")
        logs = np.array([Posterior(group.problem_at(point), options).loo().log_density for point in points])
        # Weighting each draw by 1/density takes the datum out of the hyperparameters' posterior too.
        log_density = np.log(len(points)) - special.logsumexp(-logs, axis=0)
        weights = np.exp(log_density - logs)
        elpd = Estimate(float(log_density.sum()), float(weights.sum(axis=1).std() / np.sqrt(len(points))))
        for datum in np.flatnonzero(weights.max(axis=0) > 5):
            shapes[datum] = pareto_k(-logs[:, datum])
        note = f"averaged over {len(points)} draws of the hyperparameters; the residuals hold at their medians"
    dim = f"{group.name}_datum"
    arrays = {"log_density": log_density, "mean": result.mean, "sd": result.sd, "residual": result.residuals}
    for key, values in (arrays | {"pareto_k": shapes}).items():
        findings.arrays[f"loo_{key}"] = xr.DataArray(values, {dim: result.rows}, dim)
    findings.rows["elpd_loo"], findings.notes["loo"] = elpd, note


def _importance_loo(idata: Any, name: str, model: Any) -> Any:
    """ArviZ's own, over all observed variables together."""
    if get_group(idata, "log_likelihood") is None:
        if (model := model or pm.Model.get_context(error_if_none=False)) is None:
            raise ValueError(
                f"{name!r} is not linear and Gaussian, so it cannot be integrated out of leave-one-out. Pass model=, or "
                "call pm.compute_log_likelihood(idata) first."
            )
        if missing := [each.name for each in model.free_RVs if each.name not in idata["posterior"]]:
            raise ValueError(
                f"Leave-one-out needs every free variable, but the draws lack {missing}. Keep all in var_names."
            )
        logs = pm.compute_log_likelihood(idata, model=model, extend_inferencedata=False, progressbar=False)
    else:
        logs = get_group(idata, "log_likelihood")
    parts = [each.transpose("chain", "draw", ...).values for each in logs.data_vars.values()]
    if not parts:
        raise ValueError(f"Only potentials read {name!r}, so there is no datum to leave out.")
    observed = get_group(idata, "observed_data") or xr.Dataset()
    if joint := [
        key for key, each in logs.data_vars.items() if each.ndim == 2 and key in observed and observed[key].size > 1
    ]:
        raise ValueError(
            f"The data {joint} are correlated, so reweighting cannot leave one of them out. Hold data out instead."
        )
    pointwise = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=-1)
    coords = {dim: logs[dim] for dim in ("chain", "draw")}
    groups: dict[str, Any] = {
        "log_likelihood": {"data": (("chain", "draw", "datum"), pointwise)},
        "posterior": {"fit": (("chain", "draw"), pointwise.sum(axis=-1))},
    }
    result = arviz().loo(as_output({key: xr.Dataset(own, coords) for key, own in groups.items()}), pointwise=True)
    count, total = int((result.pareto_k > result.good_k).sum()), pointwise.shape[-1]
    finding = f"Pareto k is high for {count} of {total} data, each of which alone holds {name!r} near it."
    if count > max(_FEW_UNRELIABLE * total, 2):
        raise ValueError(
            f"{finding} Leave-one-out would be too optimistic, which more draws hardly mend. Compare models on data that you "
            "hold out, or by the log evidence of pk.find_MAP."
        )
    if count:
        warn(f"{finding} Their own densities are uncertain; the sum's standard error covers that.")
    return result


def loo(idata: Any, var_name: str | None = None, *, model: Any = None) -> Any:
    """Leave-one-out cross-validation of a linear field's data, in the form that `arviz.compare` takes.

    The field is integrated out analytically. Do not use `arviz.loo` instead: importance sampling fails when each
    datum has a strong hold on the field near it. The effective number of parameters is `dof`. The numerical error
    is in the row `elpd_loo` of `summary`, and is usually far below the statistical one shown here. The Pareto k
    are those of the weights over random hyperparameters, and 0 where no weights were needed.

    Under another likelihood nothing can be integrated out. It is then `arviz.loo` of all observed variables, end to end,
    and raises if Pareto k is high for more than a few data.

    Parameters
    ----------
    idata
        The result of `sample` or `diagnose`.
    var_name
        The field's name, which is needed only if the draws have several.
    model
        For the pointwise log likelihood, if it is needed and not in `idata`; by default that of the ``with`` block.

    Returns
    -------
    ELPDData
        ArviZ's result, with the expected log predictive density of each datum and their sum.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> with pm.Model():
    ...     s = pk.KrylovLinearGaussian("s", np.diag([1.0, 2.0]), cov, observed=[2.0, 5.0], noise_sd=1.0)
    ...     idata = pk.sample(10, chains=1, random_seed=0, progressbar=False)
    >>> result = pk.loo(idata)
    >>> round(float(result.se), 2)  # the log densities are −2.266 and −4.224, and this is their gap over √2
    1.38
    >>> print(result.pareto_k.values)  # fixed hyperparameters need no weights
    [0. 0.]
    """
    group, name, rows = diagnosed_field(idata, var_name)
    if "laplace_rank" in rows or group.attrs.get(f"{name}_method") == "Gibbs":
        return _importance_loo(idata, name, model)
    if "elpd_loo" not in rows and group.attrs.get(f"{name}_method") == "low_rank":
        raise ValueError(f'The run of {name!r} is of low rank, which gives no leave-one-out. Use method="exact".')
    if "elpd_loo" not in rows:
        raise ValueError(f"{name!r} has no data, so there is nothing to leave out.")
    if complaint := group.attrs.get(f"{name}_complaint"):
        warn(complaint)
    pointwise, shapes = (
        group[f"{name}_loo_{key}"].rename({group[f"{name}_loo_{key}"].dims[0]: "datum"})
        for key in ("log_density", "pareto_k")
    )
    spread = float(np.sqrt(pointwise.size * pointwise.var()))
    if (error := float(group[f"{name}_elpd_loo_error"])) > max(0.2 * spread, 0.5):
        warn(
            f"Leave-one-out has a numerical error of {error:.2g}. Call pk.diagnose(idata, model=model, loo_probes=...): "
            "the default is 32, and four times as many halve the error."
        )
    draws = get_group(idata, "posterior")
    count = 0 if draws is None else draws.sizes.get("chain", 0) * draws.sizes.get("draw", 0)
    return elpd_data(pointwise, spread, float(group[f"{name}_dof"]), count, shapes)
