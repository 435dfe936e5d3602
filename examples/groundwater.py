"""Log-conductivity from water levels, through a solver for Darcy flow and its adjoint. Writes groundwater.png."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import linalg, sparse

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarse grid and short chains")
size, draws = (6, 250) if parser.parse_args().quick else (24, 400)

axis = (np.arange(size) + 0.5) / size
grid = pk.Grid({"y": axis, "x": axis})
wells = grid.observe(np.random.default_rng(0).uniform(0.1, 0.9, (25, 2)))

# Finite volumes. Each row of `drop` is the difference in head across a face; the left and right edges are held.
line = sparse.eye_array(size + 1, size) - sparse.eye_array(size + 1, size, k=-1)
drop = sparse.vstack(
    [sparse.kron(sparse.eye_array(size), line), sparse.kron(line.tocsr()[1:-1], sparse.eye_array(size))]
).tocsr()
average = sparse.diags_array(1 / abs(drop).sum(axis=1)) @ abs(drop)
held = np.zeros(drop.shape[0])
held[: size * (size + 1) : size + 1] = -1.0


def flow(log_conductivity):
    """The heads, the faces' conductances, and a solver for the flow matrix."""
    conductance = np.exp(average @ log_conductivity.ravel())
    matrix = drop.T @ sparse.diags_array(conductance) @ drop
    bands = np.zeros((size + 1, size * size))
    for offset in (0, 1, size):
        bands[offset, : size * size - offset] = matrix.diagonal(offset)
    factor = linalg.cholesky_banded(bands, lower=True)
    solve = lambda rhs: linalg.cho_solve_banded((factor, True), rhs)  # noqa: E731
    return solve(-drop.T @ (conductance * held)), conductance, solve


def levels_at(log_conductivity):
    return wells @ flow(log_conductivity)[0]


def adjoint(log_conductivity, weights):
    """The gradient of weights · levels, by one more solve with the same matrix."""
    heads, conductance, solve = flow(log_conductivity)
    sensitivity = -(drop @ solve(wells.T @ weights)) * (drop @ heads + held) * conductance
    return (average.T @ sensitivity).reshape(size, size)


cov = 0.7**2 * pk.Matern(grid, nu=1.5, ls=0.3)
truth = cov.sample(1, rng=1)[0]
levels = levels_at(truth) + np.random.default_rng(1).normal(0, 0.02, 25)

with pm.Model():
    log_k = pk.KrylovGaussian("log_k", cov, method="hmc")  # the adjoint is cheap, so gradients pay
    pm.Normal("levels", pk.nonlinear(levels_at, log_k, vjp=adjoint), 0.02, observed=levels)
    print(pk.find_MAP().attrs)
    idata = pk.sample(draws, tune=100, chains=2, random_seed=0)

print(pk.summary(idata))
field = idata.posterior["log_k"]
panels = {
    "true log conductivity": truth,
    "posterior mean": field.mean(["chain", "draw"]),
    "posterior sd": field.std(["chain", "draw"]),
}
figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.1), layout="compressed")
for ax, (title, values) in zip(axes, panels.items()):
    figure.colorbar(ax.pcolormesh(axis, axis, values), label=title)
    ax.plot(*(wells @ grid.positions() + axis[0]).T[::-1], "w.")
    ax.set(aspect="equal", xlabel="x", ylabel="y")
figure.savefig("groundwater.png", dpi=80)
