"""Today's code against an earlier commit's, on the same cases in one run. It prints a Markdown table.

Each timing is made in a new process, with set-up included and the kernels compiled, and the two sides take turns.
"""

import argparse
import logging
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from footprint import peak_memory

import pymc_krylov as pk

ROOT, LAM = Path(__file__).parent.parent, math.sqrt(19.48)


def square(size, nu=0.5):
    axis = np.linspace(0, 1, size)
    return pk.Matern(pk.Grid({"y": axis, "x": axis}), nu, 0.25)


def solved(make, size, draws, solver="auto", **changes):
    example = make(size)
    return lambda: example.problem(**{"lam": LAM} | changes).posterior(solver=solver).sample(draws, rng=0)


def prior(size, draws, nu=0.5):
    return lambda: square(size, nu).sample(draws, rng=0)


def method_one(size, draws):
    example = pk.problems.spherical_means(size)
    return lambda: example.problem(lam=LAM).low_rank(47, rng=0).sample(draws, rng=0)


def kriging(count, draws):
    rng = np.random.default_rng(0)
    domain = pk.Points(sites := rng.random((count, 2)))
    data = np.sin(9 * sites[:, 0]) * np.cos(7 * sites[:, 1]) + rng.normal(0, 0.1, count)
    problem = partial(pk.LinearProblem, domain.observe(sites), observed=data, noise_sd=0.1)
    return lambda: problem(cov=pk.Matern(domain, 1.5, 0.1)).posterior().sample(draws, rng=0)


def in_model(sample, given, draws):
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    sample = {"pk": pk.sample, "pm": partial(pm.sample, cores=2, compute_convergence_checks=False)}[sample]

    def run():
        with pm.Model():
            pk.KrylovLinearGaussian("s", **given, lam=LAM)
            sample(draws // 2, chains=2, random_seed=0, progressbar=False)

    return run


def tomography(sample, size, draws):
    example = pk.problems.spherical_means(size)
    return in_model(sample, {key: getattr(example, key) for key in ("forward", "cov", "observed", "noise_sd")}, draws)


def deblurring(size, draws):
    import pylops

    taps, rng = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2), np.random.default_rng(0)
    blur = pylops.signalprocessing.Convolve2D((size, size), np.outer(taps, taps) / taps.sum() ** 2, offset=(4, 4))
    data = blur @ square(size).sample(1, rng=rng).ravel() / LAM + rng.normal(0, 0.01, size**2)
    return in_model("pm", {"forward": blur, "cov": square(size), "observed": data, "noise_sd": 0.01}, draws)


spherical, rays, dynamic = (
    partial(solved, make) for make in (pk.problems.spherical_means, pk.problems.straight_rays, pk.problems.dynamic)
)
#: What makes the timed function, its size and its draws.
CASES = {
    "spherical 16²": (spherical, 16, 1000),
    "spherical 32²": (spherical, 32, 1000),
    "spherical 64²": (spherical, 64, 1000),
    "spherical 64², krylov": (partial(spherical, solver="krylov"), 64, 1000),
    "spherical 128², few draws": (spherical, 128, 10),
    "spherical 128²": (spherical, 128, 1000),
    "spherical 128², λ = 1, few draws": (partial(spherical, lam=1.0), 128, 10),
    "spherical 128², λ = 1": (partial(spherical, lam=1.0), 128, 1000),
    "spherical 128², Method 1": (method_one, 128, 500),
    "spherical 128², pk.sample": (partial(tomography, "pk"), 128, 200),
    "spherical 128², pm.sample": (partial(tomography, "pm"), 128, 200),
    "spherical 256², few draws": (spherical, 256, 10),
    "spherical 256²": (spherical, 256, 1000),
    "spherical 256², λ = 1, few draws": (partial(spherical, lam=1.0), 256, 10),
    "spherical 256², λ = 1": (partial(spherical, lam=1.0), 256, 1000),
    "prior 300², ν = 2.5": (partial(prior, nu=2.5), 300, 100),
    "prior 1024²": (prior, 1024, 100),
    "rays 64²": (rays, 64, 200),
    "rays 256²": (rays, 256, 200),
    "deblurring 256², PyLops": (deblurring, 256, 100),
    "8000 scattered sites": (kriging, 8000, 100),
    "30000 scattered sites": (kriging, 30000, 100),
    "dynamic 64² × 20, noise_sd=1": (partial(dynamic, noise_sd=1.0), 64, 100),
    "dynamic 64² × 20": (dynamic, 64, 1000),
    "dynamic 256² × 20": (dynamic, 256, 100),
}


def work(name, draws, limit):
    """In the new process: print the seconds and the peak memory, or stop at `limit`."""
    make, size = CASES[name][:2]
    make(5000 if make is kriging else size // 8 if size > 64 else size // 2, 4)()  # loads the compiled kernels
    if size > 64:
        spherical(128, 10)()
    run = make(size, draws)
    signal.alarm(limit)
    with peak_memory() as peak:
        start = time.perf_counter()
        run()
        seconds = time.perf_counter() - start
    print(seconds, peak[0])


def timed(source, name, draws, limit=0):
    """The seconds, which are infinite beyond `limit`, and the peak memory."""
    command = [sys.executable, "-W", "ignore", __file__, "--work", name, str(draws), str(limit)]
    run = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(source)}, stdout=subprocess.PIPE, check=False)
    if run.returncode == -signal.SIGALRM:
        return math.inf, math.nan
    run.check_returncode()
    return tuple(map(float, run.stdout.split()[-2:]))


def compare(name, earlier, patience):
    """The best of several turns, if they are short."""
    draws, now, before = CASES[name][2], [], []
    while not now or len(now) < (3 if now[0][0] < 5 else 1):
        now.append(timed(ROOT, name, draws))
        limit = math.ceil(max(60, patience * now[0][0]))
        before.append(timed(earlier, name, draws, limit))
    (seconds, memory), (old, _) = min(now), min(before)
    sign, old = ("> ", limit) if old == math.inf else ("", old)
    print(
        f"| {name} | {draws} | {seconds:.4g} | {memory:.1f} | {sign}{old:.4g} | {sign}{old / seconds:.2f}× |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default all")
    parser.add_argument("--commit", default="5e94602", help="by default that of version 0.2")
    parser.add_argument("--patience", type=float, default=7, help="stop it once it is this many times slower")
    parser.add_argument("--work", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        work(options.work[0], *map(int, options.work[1:]))
    else:
        print("| Case | Draws | Seconds | Peak GB | Seconds before | Gain |\n" + "|---" * 6 + "|")
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", options.commit, "pymc_krylov"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            for name in options.cases or CASES:
                compare(name, folder, options.patience)
