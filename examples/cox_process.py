"""A log-Gaussian Cox process: the intensity of events from counts, with a covariate. Writes cox_process.png."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse grid and short chains")
rows, draws = (6, 150) if parser.parse_args().quick else (32, 800)

y, x = np.linspace(0, 500, rows), np.linspace(0, 1000, 2 * rows)
cov = pk.Matern(pk.Grid({"y": y, "x": x}), nu=1.5, ls=150.0)
height = np.sin(x / 60) * np.cos(y / 80)[:, None]
truth = 0.3 + 0.5 * height + cov.sample(1, rng=3)[0]
counts = np.random.default_rng(0).poisson(np.exp(truth))

with pm.Model():
    intercept, slope = pm.Normal("intercept", 0, 3), pm.Normal("slope", 0, 3)
    log_rate = pk.KrylovGaussian("log_rate", cov, mu=intercept + slope * height)
    pm.Poisson("counts", pm.math.exp(log_rate), observed=counts)
    idata = pk.sample(draws, tune=150, chains=2, random_seed=0)

print(pk.summary(idata), "\nkernel:", pk.summary(idata).attrs["method"])
print(f"slope {idata.posterior['slope'].mean():.2f} ± {idata.posterior['slope'].std():.2f}; truly 0.5")
field = idata.posterior["log_rate"]
panels = {
    "count": counts,
    "true log rate": truth,
    "posterior mean": field.mean(["chain", "draw"]),
    "posterior sd": field.std(["chain", "draw"]),
}
figure, axes = plt.subplots(2, 2, figsize=(10, 4.8), layout="compressed")
for ax, (title, values) in zip(axes.flat, panels.items()):
    figure.colorbar(ax.pcolormesh(x, y, values), label=title)
    ax.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
figure.savefig("cox_process.png", dpi=80)
