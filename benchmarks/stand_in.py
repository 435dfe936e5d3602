"""The share of a run that is spent in calls to the device, and its transfers, on the tests' stand-in for a card.

From the top of a clone: python -m benchmarks.stand_in
"""

import argparse
import math
import time
from functools import partial
from unittest import mock

import numpy as np
from scipy import sparse

import pymc_krylov as pk
from pymc_krylov.krylov.cg import Iteration
from tests.card import stand_in

LAM = math.sqrt(19.48)


def spherical(lam, size):
    return pk.problems.spherical_means(size).problem(lam=lam)


def dynamic(size):
    return pk.problems.dynamic(size).problem(lam=LAM)


def readings(size):
    rng, grid = np.random.default_rng(0), pk.Grid(dict.fromkeys("yx", np.arange(size)))
    cells = np.flatnonzero(rng.random(grid.size) < 0.2)
    data = np.sin(cells / 20000) + rng.normal(0, 0.2, len(cells))
    return pk.LinearProblem(
        sparse.eye_array(grid.size, format="csr")[cells], pk.Matern(grid, 1, 16.0), data, noise_sd=0.2
    )


#: What makes the problem, its size and its draws.
CASES = {
    "spherical 128², few draws": (partial(spherical, LAM), 128, 10),
    "spherical 128²": (partial(spherical, LAM), 128, 1000),
    "spherical 128², λ = 1": (partial(spherical, 1.0), 128, 1000),
    "spherical 256²": (partial(spherical, LAM), 256, 1000),
    "readings 512²": (readings, 512, 100),
    "dynamic 64² × 20": (dynamic, 64, 100),
    "dynamic 256² × 20": (dynamic, 256, 100),
}


def measure(problem, draws):
    """The seconds, the share of them in device calls, and the transfers and the steps of all iterations after the set-up."""
    steps, step = [], Iteration.step
    with stand_in() as counts:
        start = time.perf_counter()
        sampler = problem.posterior(device="cpu").sampler(draws)
        earlier = counts["upload"] + counts["download"]
        with mock.patch.object(Iteration, "step", lambda self: steps.append(step(self))):
            sampler.sample(draws, 0)
        seconds = time.perf_counter() - start
        return seconds, counts["seconds"] / seconds, counts["upload"] + counts["download"] - earlier, len(steps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    print("| Case | Draws | Seconds | In device calls | Transfers | Steps |\n" + "|---" * 6 + "|")
    for name in options.cases or CASES:
        make, size, draws = CASES[name]
        if options.quick:
            size, draws = 8, 4
        else:
            measure(make(min(size, 32 if make is dynamic else 128)), 10)  # loads the compiled kernels
        seconds, share, transfers, steps = measure(make(size), draws)
        print(f"| {name} | {draws} | {seconds:.3g} | {share:.1%} | {transfers} | {steps} |", flush=True)
