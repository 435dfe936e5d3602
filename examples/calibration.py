"""Simulation-based calibration of every sampler, and of two wrong ones. Writes calibration.png.

Draw a truth from the prior and data from the likelihood, by dense algebra. If a sampler is right, the rank of any
function of the truth among that of its draws is uniform. The script fails if a right sampler's ranks are not, or if
a wrong one's are.
"""

import argparse
import logging
import warnings
from dataclasses import dataclass
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="few replicates, which catch only gross errors")
quick = parser.parse_args().quick

DRAWS, BINS = 39, 8
#: The chance that a right sampler is called wrong.
LEVEL = 1e-3
MU, LAM, LS = 0.4, 1.3, 0.8
GRID = pk.Grid({"y": np.linspace(1, 0, 4), "x": np.linspace(0, 2, 6)})
COV, DISTANCES = pk.Matern(GRID, 0.5, LS), cdist(GRID.positions(), GRID.positions())
A = np.random.default_rng(0).random((16, GRID.size)) ** 6
FACTORS = np.linspace(0.5, 1.5, len(A))
NOISE_SD = 0.2 * FACTORS


@dataclass
class Fit:
    """Each of `values` has the truth in its first row, and then the draws."""

    values: dict
    misfit: np.ndarray

    def quantities(self):
        s = self.values["s"]
        own = {"a corner": s[:, 0], "roughness": np.square(np.diff(s)).sum(axis=1), "misfit": self.misfit}
        return own | {name: values for name, values in self.values.items() if name != "s"}


def prior_draw(rng, ls=LS):
    return np.linalg.cholesky(np.exp(-DISTANCES / ls)) @ rng.standard_normal(GRID.size) / LAM


def chain(truth, rng, thin, tune):
    """The truth, then thinned draws from the model in context."""
    settings = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": rng}
    draws = pm.sample(DRAWS * thin, tune=tune, **settings).posterior.isel(chain=0, draw=slice(thin - 1, None, thin))
    return {
        name: np.concatenate([[value], draws[name].values.reshape(DRAWS, *np.shape(value))])
        for name, value in truth.items()
    }


def linear(sampler, rng):
    truth = MU + prior_draw(rng)
    data = A @ truth + NOISE_SD * rng.standard_normal(len(A))
    given = {"forward": A, "cov": COV, "observed": data, "noise_sd": NOISE_SD, "mu": MU, "lam": LAM}
    s = np.vstack([truth, np.reshape(sampler(given, rng), (DRAWS, -1))])
    return Fit({"s": s}, np.square((s @ A.T - data) / NOISE_SD).sum(axis=1))


def exact(given, rng, method="exact"):
    return pk.LinearProblem(**given).posterior(solver="krylov").sample(DRAWS, rng=rng, method=method)


def independence(given, rng):
    with pm.Model():
        pk.KrylovLinearGaussian("s", **given, method="independence", rank=15)
        return chain({"s": np.zeros(GRID.size)}, rng, thin=12, tune=30)["s"][1:]


def uncorrected(given, rng):
    return pk.LinearProblem(**given).low_rank(13, rng=0).sample(DRAWS, rng=rng)


def unperturbed(given, rng):
    """Perturbs the prior, and forgets to perturb the data."""
    prior = np.exp(-DISTANCES / LS) / LAM**2
    gain = np.linalg.solve(A @ prior @ A.T + np.diag(NOISE_SD**2), A @ prior)
    draws = MU + np.array([prior_draw(rng) for _ in range(DRAWS)])
    return draws + (given["observed"] - draws @ A.T) @ gain


def hierarchical(rng):
    truth = {"noise": rng.lognormal(-1.5, 0.4), "length": rng.lognormal(-0.2, 0.4), "level": rng.normal()}
    truth["s"] = truth["level"] + prior_draw(rng, truth["length"])
    data = A @ truth["s"] + truth["noise"] * FACTORS * rng.standard_normal(len(A))
    with pm.Model():
        noise, length = pm.LogNormal("noise", -1.5, 0.4), pm.LogNormal("length", -0.2, 0.4)
        given = {"observed": data, "noise_sd": noise * FACTORS, "mu": pm.Normal("level"), "lam": LAM}
        pk.KrylovLinearGaussian("s", A, pk.Matern(GRID, 0.5, length), **given, solver="krylov")
        values = chain(truth, rng, thin=4, tune=50)
    return Fit(values, np.square((values["s"] @ A.T - data) / FACTORS).sum(axis=1) / values["noise"] ** 2)


def nonlinear(rng):
    truth = {"level": rng.normal(1, 0.5), "scale": rng.lognormal(0, 0.3)}
    truth["s"] = truth["scale"] * prior_draw(rng)
    counts = rng.poisson(np.exp(truth["level"] + truth["s"]))
    with pm.Model():
        s = pk.KrylovGaussian("s", pm.LogNormal("scale", 0, 0.3) ** 2 * COV, lam=LAM)
        pm.Poisson("counts", pm.math.exp(pm.Normal("level", 1, 0.5) + s.ravel()), observed=counts)
        values = chain(truth, rng, thin=15, tune=100)
    logs = values["level"][:, None] + values["s"]
    return Fit(values, (np.exp(logs) - counts * logs).sum(axis=1))


def calibrate(replicate, count):
    """Each quantity's ranks, spread evenly over (0, 1); and the chance of ranks as uneven, in place or in spread."""
    rng = np.random.default_rng(1)
    fits = [replicate(rng).quantities() for _ in range(count)]
    below = {name: np.array([np.sum(fit[name][1:] < fit[name][0]) for fit in fits]) for name in fits[0]}
    ranks = {name: (each + rng.random(count)) / (DRAWS + 1) for name, each in below.items()}
    chances = [stats.kstest(u, "uniform").pvalue for each in ranks.values() for u in (each, np.abs(2 * each - 1))]
    return ranks, min(1.0, len(chances) * min(chances))


# The replicates in the full and in the quick form.
SAMPLERS = {
    "exact": (partial(linear, exact), 1000, 100),
    "Method 2": (partial(linear, partial(exact, method="lanczos")), 1000, 100),
    "independence": (partial(linear, independence), 200, 10),
    "hierarchical": (hierarchical, 100, 5),
    "nonlinear": (nonlinear, 100, 5),
    "wrong: Method 1, uncorrected": (partial(linear, uncorrected), 200, 100),
    "wrong: data not perturbed": (partial(linear, unperturbed), 200, 5),
}

logging.getLogger("pymc").setLevel(logging.ERROR)
figure, axes = plt.subplots(2, 4, figsize=(13, 5.6), layout="constrained")
misjudged = []
for ax, (title, (replicate, *counts)) in zip(axes.flat, SAMPLERS.items()):
    with warnings.catch_warnings(record=True) as caught:  # a fit that warns stays in: to drop it would bias the ranks
        warnings.simplefilter("always", pk.KrylovWarning)
        ranks, chance = calibrate(replicate, count := counts[quick])
    warned = sum(each.category is pk.KrylovWarning for each in caught)
    print(f"{title}: {count} replicates, p = {chance:.2g}, {warned} warnings", flush=True)
    if (chance < LEVEL) != title.startswith("wrong"):
        misjudged.append(title)
    ax.axhspan(*np.array(stats.binom.interval(0.99, count, 1 / BINS)) * BINS / count, color="0.9")
    for name, each in ranks.items():
        ax.stairs(*np.histogram(each, BINS, (0, 1), density=True), label=name, baseline=None)
    ax.set(title=f"{title}\np = {chance:.2g}", xlabel="rank of the truth", ylabel="density", ylim=(0, None))
    ax.set_ylim(top=max(3.0, ax.get_ylim()[1]))
    ax.legend(fontsize="small", ncols=2, loc="upper center")
axes.flat[-1].set_visible(False)
figure.savefig("calibration.png", dpi=80)
if misjudged:
    raise SystemExit(f"The calibration did not come out as it should for {misjudged}.")
