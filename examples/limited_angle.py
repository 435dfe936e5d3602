"""A disc with holes, seen by rays from 60° of directions, with and without the bounds 0 and 1. Writes limited_angle.png."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse grid and few draws")
size, draws = (14, 4) if parser.parse_args().quick else (56, 32)

survey, rng = pk.problems.straight_rays(size, angles=72, rays=size), np.random.default_rng(0)
forward, grid = survey.forward[: 24 * size], survey.cov.domain  # the first third of the directions
x, y = np.meshgrid(*grid.coords.values(), indexing="ij")
discs = [(0.5, 0.5, 0.42), (0.35, 0.4, 0.11), (0.62, 0.66, 0.13), (0.66, 0.32, 0.07), (0.33, 0.7, 0.05)]
truth = sum(np.hypot(x - a, y - b) < radius for a, b, radius in discs) % 2
observed = forward @ truth.ravel() + rng.normal(0, 0.003, forward.shape[0])

post = pk.LinearProblem(forward, 0.4**2 * pk.Matern(grid, 0.5, 0.06), observed, noise_sd=0.003, mu=0.5).posterior()
projected = post.sample(draws, rng=0, bounds=(0, 1))
panels = {"truth": truth, "mean, without bounds": post.mean, "mode, within bounds": post.mode(bounds=(0, 1))}

figure, axes = plt.subplots(1, 4, figsize=(13.5, 3.2), layout="compressed")
for ax, (title, values) in zip(axes, panels.items()):
    print(f"{title}: {np.mean((values > 0.5) != truth):.1%} of the cells are on the wrong side of 1/2")
    mesh = ax.pcolormesh(x, y, values, vmin=-0.2, vmax=1.2)
    ax.set(title=title, aspect="equal", xlabel="x", ylabel="y")
figure.colorbar(mesh, ax=axes[:3], label="attenuation")
figure.colorbar(axes[3].pcolormesh(x, y, projected.std(axis=0), cmap="magma"), label="sd")
axes[3].set(title="sd of the projected draws", aspect="equal", xlabel="x")
figure.savefig("limited_angle.png", dpi=80)
