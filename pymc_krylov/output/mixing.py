"""PyMC's convergence checks, in a form that stays quick on a large field."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..backend import warn
from ..model.plan import Plan
from ..ops.compat import get_group
from ..steps.monitors import mixing
from .findings import Findings

_CELLS, _WIDEST = 64, 4
#: The limits of `pymc.stats.convergence`.
_RHAT, _ESS_PER_CHAIN, _DEEP_TREES = 1.01, 100, 0.05
#: PyMC takes no R̂ of a single chain, and that of its halves is noisier.
_RHAT_OF_HALVES = 1.05


def field_mixing(draws: xr.DataArray, widest: int = 0) -> tuple[float, float]:
    """`mixing` in evenly spread cells, and in so many `widest` ones, as at a source or an edge whose place is in doubt.

    A stored field is read chunk by chunk, and only these cells are kept.
    """
    draws = draws.transpose("chain", "draw", ...)
    cells = np.unique(np.linspace(0, np.prod(draws.shape[2:]) - 1, _CELLS).astype(int))
    if widest:
        cells = np.union1d(cells, np.argsort(-draws.var(["chain", "draw"], skipna=False).values.ravel())[:widest])
    places = zip(draws.dims[2:], np.unravel_index(cells, draws.shape[2:]))
    return mixing(draws.variable.isel({dim: xr.Variable("_cell", index) for dim, index in places}).values)


def _chain_complaints(posterior: xr.Dataset, measures: dict[str, tuple[float, float]]) -> list[str]:
    chains = posterior.sizes.get("chain", 1)
    most, least = _RHAT if chains > 1 else _RHAT_OF_HALVES, _ESS_PER_CHAIN * chains
    failed = [name for name, (rhat, ess) in measures.items() if rhat > most or not ess >= least]
    if not failed:
        return []
    worst, *others = sorted(failed, key=lambda name: np.nan_to_num(measures[name][1]))
    rhat, ess = measures[worst]
    return [
        f"The chains have not mixed in {worst!r}: R-hat is {rhat:.3f} and the effective sample size {ess:.0f}, where at "
        f"most {most} and at least {least} are needed. {f'Nor have they in {others}. ' * bool(others)}Raise draws and tune."
    ]


def _step_complaints(stats: xr.Dataset, fields: Sequence[str]) -> list[str]:
    found = []
    own = {name: stats[key] for name in fields if (key := f"{name}_diverging") in stats}
    for name, flags in own.items():
        if count := int(flags.sum()):
            found.append(
                f"{count} of the HMC steps for {name!r} diverged or left the likelihood's support. Raise tune, or "
                'compare with method="pcn".'
            )
    for name in fields:
        if (modes := float(stats.get(f"{name}_modes", xr.DataArray(1)).max())) > 1:
            found.append(
                f"The posterior of {name!r} has at least {modes:.0f} separate modes. The chains start in them in turn, and "
                "cannot be relied on to weigh them. Break the symmetry, for example by mu or a transform."
            )
        if (share := float(stats.get(f"{name}_hyper_failed", xr.DataArray(0)).mean())) > 0.005:
            found.append(
                f"For {share:.1%} of the proposals the likelihood of {name!r} could not be computed. Narrow the priors."
            )
    if "energy" in stats and "diverging" in stats and (count := int(stats["diverging"].sum())):  # PyMC's own HMC
        found.append(f"{count} of the steps of NUTS diverged. Raise target_accept, or narrow the priors.")
    if "reached_max_treedepth" in stats and (stats["reached_max_treedepth"].mean("draw") > _DEEP_TREES).any():
        found.append("NUTS often reached its maximum tree depth. Raise max_treedepth, or reparameterise.")
    return found


def _check(
    idata: Any, names: Sequence[str], fields: Sequence[str], heavy_tailed: bool = False
) -> tuple[list[str], dict[str, tuple[float, float]]]:
    """Warn; return the warnings, and R̂ and the effective sample size of each variable that was kept."""
    posterior, stats = (get_group(idata, group) or xr.Dataset() for group in ("posterior", "sample_stats"))
    measures = {
        name: field_mixing(posterior[name], _WIDEST * heavy_tailed)
        if name in fields
        else mixing(posterior[name].transpose("chain", "draw", ...).values)
        for name in dict.fromkeys([*names, *fields])
        if name in posterior
    }
    complaints = _chain_complaints(posterior, measures) + _step_complaints(stats, fields)
    for complaint in complaints:
        warn(complaint)
    return complaints, measures


def warn_unless_mixed(idata: Any, plan: Plan) -> list[str]:
    """Check every entry of the plan's other variables, and some cells of each field whose draws are not independent."""
    if plan.approximate:  # its draws come in independent runs
        return _check(idata, [rv.name for rv in plan.others if rv not in plan.hyperparameters], [])[0]
    chained = [*plan.varying, *(group for group in plan.fixed if group.method == "independence")]
    fields = [name for group in chained for name in group.shown]
    return _check(idata, [rv.name for rv in plan.others], fields, plan.heavy_tailed)[0]


def judge_chains(
    findings: Findings, idata: Any, names: Sequence[str], fields: Sequence[str], heavy_tailed: bool = False
) -> None:
    """Warn of the chains behind `findings`, say so in its notes, and add the worst figures of any variable."""
    complaints, measures = _check(idata, names, fields, heavy_tailed)
    if complaints:
        findings.notes |= {"exactness": "in doubt: the chains failed their checks", "mixing": " ".join(complaints)}
    if measures:
        r_hats, sizes = zip(*measures.values())
        findings.add_exact(max_rhat=float(np.fmax.reduce(r_hats)), min_ess=float(np.fmin.reduce(sizes)))
