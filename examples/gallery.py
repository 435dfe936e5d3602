"""Every plot of the package. Writes fields.png and diagnostics.png."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="few draws")
draws, rng = 20 if parser.parse_args().quick else 400, np.random.default_rng(0)


def survey(cov, observations):
    """Draws and the posterior, for noisy readings of a field from the prior."""
    domain = cov.domain
    cells = np.arange(domain.size) if domain.mask is None else np.flatnonzero(domain.mask)
    forward = np.equal.outer(rng.choice(cells, observations), np.arange(domain.size))
    data = forward @ cov.sample(1, rng=rng).ravel() + rng.normal(0, 0.1, observations)
    with pm.Model():
        pk.KrylovLinearGaussian("s", forward, cov, observed=data, noise_sd=0.1)
        return pk.sample(draws, chains=1, random_seed=0, progressbar=False), pk.linear_problem("s").posterior()


depth, x = np.linspace(0, 6, 25), np.linspace(0, 8, 33)
section = pk.Grid({"depth": depth, "x": x}, mask=depth[:, None] > 0.8 + 0.8 * np.sin(x))
idata, post = survey(pk.Matern(section, 1.5, 2.0), 60)
line = survey(pk.Matern(pk.Grid({"x": np.linspace(0, 8, 200)}), 2.5, 1.0), 9)[0]
scattered = survey(pk.Matern(pk.Points({"east": rng.random(500), "north": rng.random(500)}), 1.5, 0.3), 80)[0]
days = pk.Grid({"day": np.arange("2024-03-01", "2024-03-07", dtype="datetime64[D]")})
weather = pk.Kronecker(pk.Matern(days, 1.5, np.timedelta64(4, "D")), pk.Matern(pk.Grid({"y": depth, "x": x}), 1.5, 3.0))

figure, axes = plt.subplots(3, 3, figsize=(12, 8.5), layout="constrained")
for ax, kind in zip(axes[0], ("mean", "sd", "draw")):
    pk.plots.posterior(idata, kind=kind, ax=ax)
pk.plots.posterior(line, ax=axes[1, 0])
pk.plots.posterior(scattered, ax=axes[1, 1])
pk.plots.field(post.correlation({"depth": 4.0, "x": 4.0}), section, ax=axes[1, 2], label="correlation")
pk.plots.posterior(survey(weather, 150)[0], ax=axes[2])
figure.savefig("fields.png", dpi=80)

figure, axes = plt.subplots(2, 3, figsize=(13, 6.5), layout="constrained")
candidates = np.eye(section.size)[section.mask.ravel()]
pk.plots.variance_reduction(post, ax=axes[0, 0])
pk.plots.sensors(post.place_sensors(candidates, 0.1, 6, rng=0), candidates, post, ax=axes[0, 1])
pk.plots.spectrum(idata, ax=axes[0, 2])
pk.plots.residuals(idata, ax=axes[1, :2])
pk.plots.convergence(pk.problems.heat().problem(lam=10.0).low_rank(50, rng=0), ax=axes[1, 2])
figure.savefig("diagnostics.png", dpi=80)
