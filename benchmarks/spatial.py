"""Spatial models beside the packages that approximate them, on the same threads. Every ratio is within one run."""

import argparse
import logging

import arviz as az
import numpy as np
import pymc as pm
from measure import run_peer, timed
from scipy import sparse

import pymc_krylov as pk
from pymc_krylov.backend import thread_count

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", help="by default all")
parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
parser.add_argument("--gpboost", metavar="PYTHON", help="an interpreter that has gpboost")
parser.add_argument("--cholmod", metavar="PYTHON", help="an interpreter that has scikit-sparse 0.4")
options = parser.parse_args()


def row(case, method, seconds, memory, note):
    print(f"| {case} | {method} | {seconds:.3g} | {memory} | {note} |", flush=True)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def counts():
    """Poisson counts in the cells of the unit square, with unknown scale, length and level."""
    size, rng = 6 if options.quick else 100, np.random.default_rng(0)
    grid, case = pk.Grid(dict.fromkeys("yx", (np.arange(size) + 0.5) / size)), f"{size}² counts"
    observed = rng.poisson(np.exp(0.5 + pk.Matern(grid, 1.5, 0.05).sample(1, rng=rng)[0]))
    with pm.Model() as model:
        cov = pm.LogNormal("eta") ** 2 * pk.Matern(grid, 1.5, pm.LogNormal("ls", np.log(0.1), 1))
        pm.Poisson("counts", pm.math.exp(pm.Normal("mu", 0, 3) + pk.KrylovGaussian("s", cov)), observed=observed)

    def laplace():
        problem = pk.linear_problem("s", point=pk.find_MAP(model=model), model=model)
        return problem.posterior().predict(
            problem.cov.operator({"s": grid.observe(sites), "mu": np.ones((size**2, 1))})
        )

    sites = grid.positions() + 0.5 / size
    fit, seconds, memory = timed(laplace)
    row(case, "find_MAP and sds", seconds, memory, f"sds ± {rms(fit.sd_error / fit.sd):.1%}")
    for preconditioner in ("vadu", "fitc") if options.gpboost else ():
        given = {
            "sites": sites,
            "observed": observed.ravel(),
            "threads": thread_count(),
            "preconditioner": preconditioner,
        }
        (mean, sd), _, seconds, memory = run_peer("GPBoost, counts", options.gpboost, 0, **given)
        note = (
            f"from our matched Gaussian: mean {rms((mean - fit.mean) / fit.sd):.2g} sd, sds {rms(sd / fit.sd - 1):.1%}"
        )
        row(case, f"GPBoost, {preconditioner}", seconds, memory, note)
    if not options.quick:
        idata, seconds, memory = timed(lambda: pk.sample(400, chains=2, random_seed=0, progressbar=False, model=model))
        least = min(float(az.ess(idata.posterior[name].values)) for name in ("eta", "ls", "mu"))
        row(case, "sample", seconds, memory, f"{least:.0f} effective draws of the worst hyperparameter")


def sites():
    """Uniform sites with ν = 3/2, and noise of a tenth of the prior's sd."""
    for count in (300,) if options.quick else (10**5, 10**6):
        rng = np.random.default_rng(0)
        places = rng.random((count, 2))
        observed = np.sin(9 * places[:, 0]) * np.cos(7 * places[:, 1]) + rng.normal(0, 0.1, count)
        problem = pk.LinearProblem(
            sparse.eye_array(count), pk.Matern(pk.Points(places), 1.5, 0.1), observed, noise_sd=0.1
        )
        draws, seconds, memory = timed(lambda problem=problem: problem.posterior().sampler(4).sample(4, 0))
        row(f"{count} sites", "4 draws", seconds, memory, f"≤ {draws.stats['error'].max():.1g} sd")


def lines():
    """Simulated flight lines with a covariate: the fit of all hyperparameters, then means and sds at as many new sites."""
    count, rng = 150 if options.quick else 100_000, np.random.default_rng(0)
    places = np.column_stack(
        [rng.random(2 * count), rng.integers(40, size=2 * count) / 40 + rng.uniform(0, 0.004, 2 * count)]
    )
    covariates = np.column_stack([np.ones(2 * count), rng.normal(size=2 * count)])
    waves = sum(np.cos(places @ rng.normal(0, 50, 2) / abs(rng.normal()) + rng.uniform(0, 7)) for _ in range(300))
    values = covariates @ [10, 1] + 0.4 * waves + rng.normal(0, 1.5, 2 * count)
    with pm.Model() as model:
        cov = pm.LogNormal("eta", 1.5, 1) ** 2 * pk.Matern(pk.Points(places[:count]), 0.5, pm.LogNormal("ls", -4, 1))
        given = {
            "noise_sd": pm.LogNormal("sigma", 0.5, 1),
            "offset": covariates[:count] @ pm.Normal("beta", 0, 30, shape=2),
        }
        pk.KrylovLinearGaussian("s", sparse.eye_array(count), cov, observed=values[:count], **given)

    def predict():
        problem = pk.linear_problem("s", point=(fit := pk.find_MAP(model=model)), model=model)
        trend = problem.cov.operator({"beta": covariates[count:]})
        return problem.posterior().predict(trend, fit["sigma"], sites=places[count:])

    new, seconds, memory = timed(predict)
    row(
        f"{count} sites on lines", "find_MAP and predict", seconds, memory, f"RMSE {rms(new.mean - values[count:]):.4g}"
    )
    if options.gpboost:
        given = {
            "sites": places[:count],
            "targets": places[count:],
            "observed": values[:count],
            "threads": thread_count(),
        }
        given |= {"covariates": covariates[:count], "new_covariates": covariates[count:]}
        (mean, sd), _, seconds, memory = run_peer("GPBoost, sites", options.gpboost, 0, **given)
        note = f"RMSE {rms(mean - values[count:]):.4g}; mean off by {rms((mean - new.mean) / new.field_sd):.2g} sd"
        row(f"{count} sites on lines", "GPBoost", seconds, memory, f"{note}, sds by {rms(sd / new.sd - 1):.1%}")


def spde():
    """Readings at a fifth of the cells of a grid, with ν = 1: the mean and 100 draws."""
    size, rng = 16 if options.quick else 512, np.random.default_rng(0)
    grid, cells, ls = (
        pk.Grid(dict.fromkeys("yx", np.arange(size))),
        np.flatnonzero(rng.random(size**2) < 0.2),
        size / 32,
    )
    observed = pk.Matern(grid, 1, ls).sample(1, rng=rng).ravel()[cells] + rng.normal(0, 0.2, len(cells))

    def exact():
        forward = sparse.eye_array(size**2, format="csr")[cells]
        post = pk.LinearProblem(forward, pk.Matern(grid, 1, ls), observed, noise_sd=0.2).posterior()
        return post.mean.ravel(), post.sample(100, rng=0).std(axis=0).ravel()

    (mean, sd), seconds, memory = timed(exact)
    row(f"{size}², {len(cells)} readings", "mean and 100 draws", seconds, memory, "≤ 0.01 sd")
    if options.cholmod:
        given = {"size": size, "ls": ls, "cells": cells, "observed": observed, "noise_sd": 0.2}
        found, _, seconds, memory = run_peer("CHOLMOD", options.cholmod, 0, **given)
        note = (
            f"mean off by {rms((found[0] - mean) / sd):.2g} sd, sds by {found[1].mean() / sd.mean() - 1:.1%} on average"
        )
        row(f"{size}², {len(cells)} readings", "CHOLMOD, SPDE", seconds, memory, note)


CASES = [counts, sites, lines, spde]
if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print("| Case | Method | Seconds | Peak GB | Note |\n" + "|---" * 5 + "|")
    for benchmark in [{case.__name__: case for case in CASES}[name] for name in options.cases] or CASES:
        benchmark()
