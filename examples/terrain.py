"""Rebuild a real landscape, with its uncertainty, from a few thousand noisy spot heights.

The truth is the USGS elevation model of the Jacksboro fault, Tennessee, that ships with Matplotlib.
Writes terrain.png and terrain.nc to the working directory.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from matplotlib.cbook import get_sample_data

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse grid and few draws")
quick = parser.parse_args().quick
stride, observations, draws = (12, 300, 20) if quick else (2, 4000, 100)

dem = get_sample_data("jacksboro_fault_dem.npz")
truth = dem["elevation"][::stride, ::stride].astype(float)
north = -0.0925 * stride * np.arange(truth.shape[0])  # km; a cell is three arc seconds
east = 0.0743 * stride * np.arange(truth.shape[1])
grid = pk.Grid({"north": north, "east": east})

rng = np.random.default_rng(0)
forward = grid.observe(rng.uniform([north[-1], 0], [0, east[-1]], (observations, 2)))
heights = forward @ truth.ravel() + rng.normal(0, 10, observations)

with pm.Model():
    cov = 130.0**2 * pk.Matern(grid, nu=1.0, ls=1.5)
    elevation = pk.KrylovLinearGaussian("elevation", forward, cov, observed=heights, noise_sd=10.0, mu=heights.mean())
    pm.Deterministic("share_above_800m", (elevation > 800).mean())
    idata = pk.sample(draws, chains=2, random_seed=1)

field = idata.posterior["elevation"]
mean, sd = field.mean(["chain", "draw"]), field.std(["chain", "draw"])
share = idata.posterior["share_above_800m"]
print(pk.summary(idata).to_string(float_format="{:.5g}".format))
print(f"{grid.size} cells from {observations} readings; route: {pk.summary(idata).attrs['route']}")
print(f"RMS error of the mean {np.sqrt(((mean - truth) ** 2).mean()):.1f} m")
print(f"The truth is within two sds in {(abs(mean - truth) < 2 * sd).mean():.1%} of the cells")
print(f"Land above 800 m: {share.mean():.2%} ± {share.std():.2%}; truly {(truth > 800).mean():.2%}")

idata["maps"] = mean.to_dataset(name="mean").assign(sd=sd)
idata.to_netcdf("terrain.nc")

figure, axes = plt.subplots(1, 4, figsize=(15, 3.6), layout="compressed")
panels = {"Posterior mean": mean, "Posterior sd": sd, "One draw": field[0, 0], "Truth": truth}
for ax, (title, values) in zip(axes, panels.items()):
    style = {"cmap": "magma"} if values is sd else {"vmin": truth.min(), "vmax": truth.max()}
    figure.colorbar(ax.pcolormesh(east, north, values, **style), label="m")
    ax.set(title=title, xlabel="east (km)", ylabel="north (km)", aspect="equal")
figure.savefig("terrain.png", dpi=90)
print("Wrote terrain.png and terrain.nc")
