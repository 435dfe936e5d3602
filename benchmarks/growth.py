"""Ten draws from ever more readings in one region, and the power of their number by which the time grows."""

import argparse
import math

import numpy as np
from measure import timed

import pymc_krylov as pk

SIZES = {"plane": (10**5, 10**6), "space": (5000, 50_000, 500_000), "sphere": (5000, 50_000, 500_000)}


def draws(region, count):
    rng = np.random.default_rng(0)
    sites = rng.random((count, 3 if region == "space" else 2))
    data = np.sin(9 * sites[:, 0]) * np.cos(7 * sites[:, 1]) + rng.normal(0, 0.1, count)
    if region == "sphere":
        sites = {"lat": np.degrees(np.arcsin(2 * sites[:, 0] - 1)), "lon": 360 * sites[:, 1]}
    domain = pk.Points(sites, sphere=0.3 if region == "sphere" else None)
    problem = pk.LinearProblem(domain.observe(sites), pk.Matern(domain, 1.5, 0.1), data, noise_sd=0.1)
    return problem.posterior().sampler(10).sample(10, 0).stats["iterations"].max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("regions", nargs="*", default=SIZES, help="by default all")
    parser.add_argument("--sizes", nargs="+", type=int)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    print("| Region | Sites | Seconds | Steps | Peak GB | Growth |\n" + "|---" * 6 + "|")
    for region in options.regions:
        draws(region, 100 if options.quick else 4000)  # compiles
        earlier = None
        for count in (200, 400) if options.quick else options.sizes or SIZES[region]:
            steps, seconds, memory = timed(lambda region=region, count=count: draws(region, count))
            growth = f"n^{math.log(seconds / earlier[1]) / math.log(count / earlier[0]):.2f}" if earlier else ""
            print(f"| {region} | {count} | {seconds:.3g} | {steps} | {memory} | {growth} |", flush=True)
            earlier = count, seconds
