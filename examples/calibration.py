"""Simulation-based calibration of every route, as it is and with a planted error. Writes calibration.png.

Draw a truth from the prior and data from the likelihood, by dense algebra. If a sampler is right, the rank of any
function of the truth among that of its draws is uniform. The script fails if a right sampler's ranks are not, or if
a wrong one's are.
"""

import argparse
import logging
import warnings
from contextlib import nullcontext
from functools import partial
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import sparse, stats

import pymc_krylov as pk
from pymc_krylov.linear import planner, samplers
from pymc_krylov.linear.solvers.base import Offer
from pymc_krylov.linear.solvers.parameter_space import ParameterSpace

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="few replicates, which catch only gross errors")
quick = parser.parse_args().quick

DRAWS, BINS = 39, 8
#: The chance that a right sampler is called wrong.
LEVEL = 1e-3
MU, LAM, LS = 0.4, 1.3, 0.8
GRID, ROWS, COLUMNS = (
    pk.Grid({name: np.linspace(0, 2, size) for name, size in axes})
    for axes in ([("y", 4), ("x", 6)], [("y", 4)], [("x", 6)])
)
COV, SEPARABLE = pk.Matern(GRID, 0.5, LS), pk.Kronecker(pk.Matern(ROWS, 1.5, LS), pk.Matern(COLUMNS, 0.5, LS))
TWO = pk.Fields({"s": COV, "u": 0.3 * pk.Matern(COLUMNS, 1.5, LS)})
A = np.random.default_rng(0).random((16, GRID.size)) ** 6
B, FACTORS = np.eye(6)[np.arange(16) % 6], np.linspace(0.5, 1.5, 16)


def prior_draw(cov, rng):
    return np.linalg.cholesky(cov.dense()) @ rng.standard_normal(cov.shape[0]) / LAM


def quantities(s, misfit, **others):
    """Each has the truth's value first, and then those of the draws."""
    return {"a corner": s[:, 0], "roughness": np.square(np.diff(s)).sum(axis=1), "misfit": misfit} | others


def unperturbed(planted):
    """The planted error of the exact draws: the prior is perturbed, but not the data."""
    zeros = lambda generators, size: np.zeros((len(generators), size))  # noqa: E731
    return mock.patch.object(samplers, "normal_rows", zeros) if planted else nullcontext()


def chain(truth, rng, thin, tune):
    """The truth, then thinned draws from the model in context."""
    settings = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": rng}
    draws = pm.sample(DRAWS * thin, tune=tune, **settings).posterior.isel(chain=0, draw=slice(thin - 1, None, thin))
    return {
        name: np.concatenate([[value], draws[name].values.reshape(DRAWS, *np.shape(value))])
        for name, value in truth.items()
    }


def linear(sampler, forward, cov, rng, planted):
    truth = MU + prior_draw(cov, rng)
    data = forward @ truth + 0.2 * FACTORS * rng.standard_normal(16)
    given = {
        "forward": sparse.csr_array(forward),
        "cov": cov,
        "observed": data,
        "noise_sd": 0.2 * FACTORS,
        "mu": MU,
        "lam": LAM,
    }
    s = np.vstack([truth, np.reshape(sampler(given, rng, planted), (DRAWS, -1))])
    return quantities(s, np.square((s @ forward.T - data) / FACTORS).sum(axis=1))


def by_solver(name, forward, cov):
    """Exact draws by one of the planner's solvers."""
    forced = {"parameter space": lambda request: Offer(0, lambda: ParameterSpace(request.system, 32, 8, None))}

    def sampler(given, rng, planted):
        with mock.patch.object(planner, "SOLVERS", {name: (planner.SOLVERS | forced)[name]}), unperturbed(planted):
            return pk.LinearProblem(**given).posterior().sample(DRAWS, rng=rng)

    return partial(linear, sampler, forward, cov)


def method_two(given, rng, planted):
    given = given | {"noise_sd": given["noise_sd"] / 3} if planted else given
    return pk.LinearProblem(**given).posterior(solver="krylov").sample(DRAWS, rng=rng, method="lanczos")


def independence(given, rng, planted):
    if planted:  # its proposals, without their correction
        return pk.LinearProblem(**given).low_rank(9, rng=0).sample(DRAWS, rng=rng)
    with pm.Model():
        pk.KrylovLinearGaussian("s", **given, method="independence", rank=15)
        return chain({"s": np.zeros(GRID.size)}, rng, thin=12, tune=30)["s"][1:]


def hierarchical(solver, second, rng, planted):
    truth = {"noise": rng.lognormal(-1.5, 0.4), "length": rng.lognormal(-0.2, 0.4), "level": rng.normal()}
    truth["s"] = truth["level"] + prior_draw(pk.Matern(GRID, 0.5, truth["length"]), rng)
    truth |= {"u": prior_draw(TWO.parts["u"][1], rng)} if second else {}
    data = A @ truth["s"] + B @ truth.get("u", np.zeros(6)) + truth["noise"] * FACTORS * rng.standard_normal(16)
    with pm.Model():
        noise, cov = pm.LogNormal("noise", -1.5, 0.4) * FACTORS, pk.Matern(GRID, 0.5, pm.LogNormal("length", -0.2, 0.4))
        offset = B @ pk.KrylovGaussian("u", TWO.parts["u"][1], lam=LAM) if second else 0.0
        given = {
            "observed": data,
            "noise_sd": noise / (4 if planted else 1),
            "offset": offset,
            "mu": pm.Normal("level"),
            "lam": LAM,
        }
        pk.KrylovLinearGaussian("s", A, cov, **given, solver=solver)
        values = chain(truth, rng, thin=4, tune=50)
    s, u = values.pop("s"), values.pop("u", np.zeros((1, 6)))
    return quantities(s, np.square((s @ A.T + u @ B.T - data) / FACTORS).sum(axis=1) / values["noise"] ** 2, **values)


def counts(method, thin, rng, planted):
    truth = {"level": rng.normal(1, 0.5), "scale": rng.lognormal(0, 0.3), "u": prior_draw(TWO.parts["u"][1], rng)}
    truth["s"] = truth["scale"] * prior_draw(COV, rng)
    observed = rng.poisson(np.exp(truth["level"] + truth["s"] + np.tile(truth["u"], 4)))
    with pm.Model():
        s = pk.KrylovGaussian("s", pm.LogNormal("scale", 0, 0.3) ** 2 * COV, lam=LAM, method=method)
        logs = pm.Normal("level", 1, 0.5) + s + pk.KrylovGaussian("u", TWO.parts["u"][1], lam=LAM)
        weight = 9 if planted else 1
        pm.Poisson("counts", weight * pm.math.exp(logs.ravel()), observed=weight * observed)
        values = chain(truth, rng, thin=thin, tune=100)
    s, u = values.pop("s"), values.pop("u")
    logs = values["level"][:, None] + s + np.tile(u, 4)
    return quantities(s, (np.exp(logs) - observed * logs).sum(axis=1), **values)


def calibrate(replicate, count, planted):
    """Each quantity's ranks, spread evenly over (0, 1); and the chance of ranks as uneven, in place or in spread."""
    rng = np.random.default_rng(1)
    fits = [replicate(rng, planted) for _ in range(count)]
    below = {name: np.array([np.sum(fit[name][1:] < fit[name][0]) for fit in fits]) for name in fits[0]}
    ranks = {name: (each + rng.random(count)) / (DRAWS + 1) for name, each in below.items()}
    chances = [stats.kstest(u, "uniform").pvalue for each in ranks.values() for u in (each, np.abs(2 * each - 1))]
    return ranks, min(1.0, len(chances) * min(chances))


RAYS, CELLS = np.hstack([A, B]), np.hstack([np.eye(24)[np.arange(16) * 3 // 2], B])
FRAMES = A * np.equal.outer(np.arange(16) % 4, np.arange(24) // 6)
# The replicates without and with the planted error, in the full form and then in the quick one.
LINEAR, MCMC = ((500, 12), (40, 12)), ((60, 8), (1, 0))
ROUTES = {
    "Cholesky factor": (by_solver("direct", RAYS, TWO), LINEAR),
    "low rank": (by_solver("low rank", RAYS, TWO), LINEAR),
    "Vecchia": (by_solver("point data", CELLS, TWO), LINEAR),
    "frames": (by_solver("frames", FRAMES, SEPARABLE), LINEAR),
    "parameter space": (by_solver("parameter space", A, COV), LINEAR),
    "Method 2": (partial(linear, method_two, A, COV), LINEAR),
    "independence": (partial(linear, independence, A, COV), ((100, 30), (2, 30))),
    "hyperparameters, exact": (partial(hierarchical, "direct", True), MCMC),
    "hyperparameters, surrogate": (partial(hierarchical, "krylov", True), MCMC),
    "hyperparameters, surface": (partial(hierarchical, "krylov", False), MCMC),
    "counts": (partial(counts, "auto", 4), MCMC),
    "counts, low rank": (partial(counts, "hmc", 15), MCMC),
}

logging.getLogger("pymc").setLevel(logging.ERROR)
figure, axes = plt.subplots(3, 4, figsize=(13, 8), layout="constrained")
misjudged = []
for ax, (title, (replicate, sizes)) in zip(axes.flat, ROUTES.items()):
    count, wrong = sizes[quick]
    with warnings.catch_warnings(record=True) as caught:  # a fit that warns stays in: to drop it would bias the ranks
        warnings.simplefilter("always", pk.KrylovWarning)
        ranks, chance = calibrate(replicate, count, False)
        warned = sum(each.category is pk.KrylovWarning for each in caught)
        planted = calibrate(replicate, wrong, True)[1] if wrong else np.nan
    print(f"| {title} | {count} | {chance:.2g} | {warned} | {wrong} | {planted:.1g} |", flush=True)
    if chance < LEVEL or planted >= LEVEL:
        misjudged.append(title)
    ax.axhspan(*np.array(stats.binom.interval(0.99, count, 1 / BINS)) * BINS / count, color="0.9")
    for name, each in ranks.items():
        ax.stairs(*np.histogram(each, BINS, (0, 1), density=True), label=name, baseline=None)
    ax.set(title=f"{title}: p = {chance:.2g}", xlabel="rank of the truth", ylabel="density", ylim=(0, 3.5))
    ax.legend(fontsize="small", ncols=2, loc="upper center")
figure.savefig("calibration.png", dpi=80)
if misjudged:
    raise SystemExit(f"The calibration did not come out as it should for {misjudged}.")
