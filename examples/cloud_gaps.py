"""Fill the cloud gaps in an image, with its uncertainty. Writes cloud_gaps.png.

The image is the USGS elevation model that ships with Matplotlib, under simulated clouds.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from scipy import sparse

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse image")
stride = 10 if parser.parse_args().quick else 2

truth = get_sample_data("jacksboro_fault_dem.npz")["elevation"][::stride, ::stride].astype(float)
axes = {"north": -0.0925 * stride * np.arange(truth.shape[0]), "east": 0.0743 * stride * np.arange(truth.shape[1])}
grid = pk.Grid(axes)
cloudy = pk.Matern(grid, nu=1.5, ls=1.5).sample(1, rng=0)[0] > 0.6
image = np.where(cloudy, np.nan, truth)

# NaN marks a missing reading, so the image itself is the data.
cov = 130.0**2 * pk.Matern(grid, nu=1.0, ls=1.5)
post = pk.LinearProblem(sparse.eye_array(grid.size), cov, image, noise_sd=3.0, mu=np.nanmean(image)).posterior()
sd = post.sd(rng=0, rtol=0.07).value
print(post.report)
print(f"Under the clouds: RMS error {np.std((post.mean - truth)[cloudy]):.1f} m")
print(f"The truth is within two sds in {np.mean((np.abs(post.mean - truth) < 2 * sd)[cloudy]):.0%} of those cells")

figure, panels = plt.subplots(1, 3, figsize=(12, 3.4), layout="compressed")
pk.plots.field(truth, pk.Grid(axes, mask=~cloudy), ax=panels[0], label="seen (m)")
pk.plots.field(post.mean, grid, ax=panels[1], label="posterior mean (m)")
pk.plots.field(sd, grid, ax=panels[2], label="posterior sd (m)", cmap="magma")
figure.savefig("cloud_gaps.png", dpi=80)
