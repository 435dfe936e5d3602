"""Checks a PyTorch device against the NumPy path, and times both with their set-up. Only `--models` needs PyMC.

From the top of a clone: python -m benchmarks.device
"""

import argparse
import time

import numpy as np
import torch
from scipy import sparse

import pymc_krylov as pk
from pymc_krylov.backend import thread_count

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
parser.add_argument("--models", action="store_true", help="also a model with an unknown noise and scale")
parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
options = parser.parse_args()


def fixed(make):
    return lambda size, count, device: make(size).posterior(solver="krylov", device=device).sample(count, rng=0)


def scattered(count):
    sites = np.random.default_rng(0).random((count, 2))
    cov = pk.Matern(pk.Points(sites), 1.5, 0.1)
    return pk.LinearProblem(sparse.eye_array(count), cov, np.sin(9 * sites[:, 0]), noise_sd=0.1)


def hyperparameters(size, count, device):
    import pymc as pm

    example = pk.problems.spherical_means(size)
    with pm.Model():
        unknown = {"noise_sd": example.noise_sd * pm.LogNormal("noise", 0, 0.5), "lam": pm.LogNormal("lam", 1.5, 0.5)}
        pk.KrylovLinearGaussian(
            "s", example.forward, example.cov, observed=example.observed, solver="krylov", **unknown
        )
        quiet = {"progressbar": False, "diagnostics": False, "compute_convergence_checks": False}
        return pk.sample(count, chains=1, random_seed=0, device=device, **quiet).posterior["s"].values[0]


CASES = {
    "spherical": (fixed(lambda size: pk.problems.spherical_means(size).problem(lam=4.4)), 128, 10),
    "dynamic": (fixed(lambda size: pk.problems.dynamic(size, frames=10).problem(lam=4.4)), 48, 6),
    "scattered": (fixed(scattered), 10_000, 300),
} | ({"unknown noise and scale": (hyperparameters, 64, 6)} if options.models or options.quick else {})
card = torch.cuda.get_device_name(options.device) if options.device.startswith("cuda") else "PyTorch's CPU tensors"
print(f"{card}, against NumPy on {thread_count()} threads")
print("| Case | Draws | NumPy, seconds | Device, seconds | Gap of the means, over chance |\n" + "|---" * 5 + "|")
for name, (run, full, tiny) in CASES.items():
    size, count, draws, seconds = *((tiny, 40) if options.quick else (full, 128)), [], []
    for device in (None, options.device):
        if not options.quick:
            run(size, count, device)  # only the same sizes load the same kernels and plans
        start = time.perf_counter()
        draws.append(run(size, count, device))
        seconds.append(time.perf_counter() - start)
    chance = np.sqrt((draws[0].var(axis=0) + draws[1].var(axis=0)) / count)
    gap = np.sqrt(np.mean(((draws[1].mean(axis=0) - draws[0].mean(axis=0)) / chance) ** 2))
    print(f"| {name} {size} | {count} | {seconds[0]:.3g} | {seconds[1]:.3g} | {gap:.2g} |", flush=True)
    if not gap < 2:
        raise SystemExit("The two paths differ by more than chance explains.")
