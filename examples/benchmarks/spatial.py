"""Spatial models beside the packages that approximate them, on the same threads. Every ratio is within one run."""

import argparse
import logging
import time

import arviz as az
import numpy as np
import pymc as pm
from measure import peak_memory, run_peer

import pymc_krylov as pk
from pymc_krylov.backend import thread_count

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", help="by default all")
parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
parser.add_argument("--gpboost", metavar="PYTHON", help="an interpreter that has gpboost")
options = parser.parse_args()


def row(case, method, seconds, memory, note):
    print(f"| {case} | {method} | {seconds:.3g} | {memory} | {note} |", flush=True)


def timed(function):
    with peak_memory() as peak:
        start = time.perf_counter()
        result = function()
        seconds = time.perf_counter() - start
    return result, seconds, f"{peak[0]:.2f}"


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
        note = f"from our Laplace fit: mean {rms((mean - fit.mean) / fit.sd):.2g} sd, sds {rms(sd / fit.sd - 1):.1%}"
        row(case, f"GPBoost, {preconditioner}", seconds, memory, note)
    if not options.quick:
        idata, seconds, memory = timed(lambda: pk.sample(600, chains=2, random_seed=0, progressbar=False, model=model))
        least = min(float(az.ess(idata.posterior[name].values)) for name in ("eta", "ls", "mu"))
        row(case, "sample", seconds, memory, f"{least:.0f} effective draws of the worst hyperparameter")


CASES = [counts]
if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print("| Case | Method | Seconds | Peak GB | Note |\n" + "|---" * 5 + "|")
    for benchmark in [{case.__name__: case for case in CASES}[name] for name in options.cases] or CASES:
        benchmark()
