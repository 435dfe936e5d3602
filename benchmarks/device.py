"""Checks a PyTorch device against the NumPy path, and times both with their set-up. It does not need PyMC.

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
parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
options = parser.parse_args()


def scattered(count):
    sites = np.random.default_rng(0).random((count, 2))
    cov = pk.Matern(pk.Points(sites), 1.5, 0.1)
    return pk.LinearProblem(sparse.eye_array(count), cov, np.sin(9 * sites[:, 0]), noise_sd=0.1)


CASES = {
    "spherical": (lambda size: pk.problems.spherical_means(size).problem(lam=4.4), 128, 10),
    "dynamic": (lambda size: pk.problems.dynamic(size, frames=10).problem(lam=4.4), 48, 6),
    "scattered": (scattered, 10_000, 300),
}
card = torch.cuda.get_device_name(options.device) if options.device.startswith("cuda") else "PyTorch's CPU tensors"
print(f"{card}, against NumPy on {thread_count()} threads")
print("| Case | Draws | NumPy, seconds | Device, seconds | Largest gap, in sds |\n" + "|---" * 5 + "|")
for name, (make, full, tiny) in CASES.items():
    size, count, draws, seconds = *((tiny, 20) if options.quick else (full, 128)), [], []
    for device in (None, options.device):
        make(tiny).posterior(solver="krylov", device=device).sample(2)  # loads the kernels
        start = time.perf_counter()
        draws.append(make(size).posterior(solver="krylov", device=device).sample(count, rng=0))
        seconds.append(time.perf_counter() - start)
    gap = (np.abs(draws[1] - draws[0]) / draws[0].std(axis=0)).max()
    print(f"| {name} {size} | {count} | {seconds[0]:.3g} | {seconds[1]:.3g} | {gap:.1g} |", flush=True)
    if not gap < 0.02:
        raise SystemExit("The two paths differ by more than twice tol.")
