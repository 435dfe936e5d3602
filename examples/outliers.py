"""Tomography with outliers: Student-t noise against Gaussian noise. Writes outliers.png."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse grid and short chains")
size, rays, draws = (8, 6, 600) if parser.parse_args().quick else (32, 24, 400)

example, rng = pk.problems.straight_rays(size, angles=12, rays=rays), np.random.default_rng(0)
data = example.observed + 0.3 * rng.normal(size=len(example.observed)) * (rng.random(len(example.observed)) < 0.05)
cov = 0.2**2 * example.cov

with pm.Model():
    s = pk.KrylovGaussian("s", cov, mu=0.5)
    pm.StudentT("times", nu=3, mu=pk.matvec(example.forward, s), sigma=example.noise_sd, observed=data)
    idata = pk.sample(draws, tune=150, chains=2, random_seed=0)

means = {
    "truth": example.truth,
    "Gaussian noise": example.problem(observed=data, cov=cov, mu=0.5).posterior().mean,
    "Student-t noise": idata.posterior["s"].mean(["chain", "draw"]).values,
}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="compressed")
for ax, (title, values) in zip(axes, means.items()):
    print(f"{title}: RMS error {np.sqrt(np.mean((values - example.truth) ** 2)):.3f}")
    mesh = ax.pcolormesh(*cov.domain.coords.values(), values.T, vmin=0, vmax=1.1)
    ax.set(title=title, aspect="equal", xlabel="x", ylabel="y")
figure.colorbar(mesh, ax=axes, label="s")
figure.savefig("outliers.png", dpi=80)
