"""The paper's dynamic tomography from a PyMC model with a Kronecker prior, at the true noise level."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small grid")
example = pk.problems.dynamic(8, frames=5) if parser.parse_args().quick else pk.problems.dynamic(64)

with pm.Model():
    pk.KrylovLinearGaussian(
        "s", example.forward, example.cov, observed=example.observed, noise_sd=example.noise_sd, lam="wgcv"
    )
    draws = pm.sample(8, tune=0, chains=1, random_seed=0, compute_convergence_checks=False).posterior["s"][0]

mean = draws.mean("draw")
print(
    f"Relative error of the mean of the draws: {np.linalg.norm(mean - example.truth) / np.linalg.norm(example.truth):.3f}"
)
frames = np.linspace(0, len(mean) - 1, 5).astype(int)
figure, axes = plt.subplots(3, 5, figsize=(11.5, 6), layout="compressed", sharex=True, sharey=True)
for line, (name, values) in zip(axes, {"truth": example.truth, "mean of 8 draws": mean, "one draw": draws[0]}.items()):
    line[0].set_ylabel(name)
    for ax, frame in zip(line, frames):
        mesh = ax.pcolormesh(mean["x"], mean["y"], np.asarray(values[frame]).T, vmin=-0.1, vmax=1.1)
        ax.set(aspect="equal", title=f"frame {frame + 1}" if name == "truth" else "")
figure.colorbar(mesh, ax=axes, label="s")
figure.savefig("paper_dynamic.png", dpi=80)
