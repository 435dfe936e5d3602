"""A buried body from gravity at the surface, with and without depth weighting. Writes gravity.png."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse mesh")
size = 8 if parser.parse_args().quick else 32

step, rng = 4000 / size, np.random.default_rng(0)
x, depth = step * (np.arange(size) + 0.5), step * (np.arange(size // 2) + 0.5)  # metres
mesh = pk.Grid({"depth": depth, "y": x, "x": x})
down, north, east = (each.ravel() for each in np.meshgrid(depth, x, x, indexing="ij"))
stations = rng.uniform(0, 4000, (size**2 // 4, 2))
squares = (east - stations[:, :1]) ** 2 + (north - stations[:, 1:]) ** 2 + (down + step) ** 2
forward = 6.674e-3 * step**3 * (down + step) / squares**1.5  # mGal for each g/cc, from one cell's height above ground
truth = 0.4 * (np.sqrt((east - 2000) ** 2 + (north - 2000) ** 2 + (down - 900) ** 2) < 480).reshape(mesh.shape)
observed = forward @ truth.ravel() + rng.normal(0, 0.02, len(stations))

smooth, panels = pk.Matern(mesh, nu=1.5, ls=300.0), {"truth": truth}
for power in (0, 1.5):
    cov = pk.Scaled(smooth, (0.01 + 0.04 * power) * ((depth[:, None, None] + step) / 1000) ** power)
    post = pk.LinearProblem(forward, cov, observed, noise_sd=0.02).posterior()
    mass = post.functional(np.full(mesh.shape, step**3 / 1e6))
    print(
        f"power {power}: log evidence {post.information().log_evidence}, mass {mass.mean[0]:.0f} ± {mass.sd[0]:.0f} Mt"
    )
    panels[f"mean, prior sd ∝ depth^{power}"] = post.mean
print(f"true mass {truth.sum() * step**3 / 1e6:.0f} Mt")
panels["posterior sd of the last"] = post.sd(rng=0).value

figure, axes = plt.subplots(2, 2, figsize=(10, 4.8), layout="compressed")
for ax, (title, values) in zip(axes.flat, panels.items()):
    figure.colorbar(ax.pcolormesh(x, depth, values[:, size // 2]), label="g/cc")
    ax.set(title=title, aspect="equal", xlabel="x (m)", ylabel="depth (m)", ylim=(2000, 0))
figure.savefig("gravity.png", dpi=80)
