"""The paper's step counts, under its own settings: the spherical-means table, prior draws, and the dynamic table.

These settings are not a posterior. genHyBR runs with R = 0.02 I, its λ is then used as λ², and Method 2 runs with R = I.
Lanczos stops when successive iterates differ by under 1e-6.
"""

import argparse

import numpy as np

import pymc_krylov as pk
from pymc_krylov.krylov.lanczos import lanczos_root
from pymc_krylov.operators.base import Diagonal

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="small grids")
quick = parser.parse_args().quick
rng = np.random.default_rng(0)


def steps(product, G, start, limit, *, inverse=False, relative_to=None):
    """The Lanczos steps for a power ±1/2 of G·product·Gᵀ, for each column of `start`."""
    whitened = lambda x: G.apply(product(G.adjoint(x)))  # noqa: E731
    options = {"inverse": inverse, "stop": "change", "compare": relative_to}
    runs = [lanczos_root(whitened, start[:, i : i + 4], 1e-6, limit, **options) for i in range(0, start.shape[1], 4)]
    return np.concatenate([run.iterations for run in runs])


def row(name, example, draws):
    cov, n = example.cov, example.truth.size
    fitted = example.problem(noise_sd=np.sqrt(0.02))
    fit = fitted.hybrid("wgcv", stop="paper")
    k, tau = fit.rank - 1, fit.lam
    sampled = example.problem(noise_sd=1.0, lam=np.sqrt(tau))
    A, G, plain = sampled.system.forward, cov.laplacian_preconditioner(), Diagonal(np.ones(n))
    F = lambda x: cov.apply(tau * x + A.adjoint(A.apply(cov.apply(x))))  # noqa: E731
    noise = rng.standard_normal((n, draws))

    # Method 1 as printed first applies L⁻ᵀ = (GQGᵀ)^(1/2) G⁻ᵀ / λ to each vector of V.
    unwhitened = cov.laplacian_preconditioner(inverse=True).adjoint(fitted.gen_gk(k).V)
    precompute = steps(cov.apply, G, unwhitened, 500).sum()
    method_one = steps(cov.apply, G, noise, 500).mean()
    method_two = [
        steps(F, factor, noise, 500, inverse=True, relative_to=factor.adjoint).mean() for factor in (G, plain)
    ]
    ours = sampled.posterior(solver="krylov").sampler(draws).sample(draws, rng).stats["iterations"].mean()
    error = np.linalg.norm(fit.mean - example.truth) / np.linalg.norm(example.truth)
    print(
        f"| {name} | {tau:.2f} | {error:.4f} | {k} | {precompute / k:.1f} | {method_one:.1f} "
        f"| {method_two[0]:.1f} | {method_two[1]:.1f} | {ours:.1f} |",
        flush=True,
    )


print("| grid | λ² | error | k | precompute / k | Method 1 | Method 2 | Method 2, G = I | default sampler |")
for size in [16] if quick else [16, 32, 64, 128, 256]:
    row(f"{size}²", pk.problems.spherical_means(size), 10 if size < 256 else 4)
size, frames = (8, 4) if quick else (64, 20)
row(f"{size}² × {frames}", pk.problems.dynamic(size, frames=frames), 2)

print("| ν | Laplacian | G = I | Vecchia |")
axis = np.linspace(0, 1, 20 if quick else 300)
for nu in (0.5, 1.5, 2.5):
    cov = pk.Matern(pk.Grid({"x": axis, "y": axis}), nu, 0.25)
    noise = rng.standard_normal((cov.shape[0], 1))
    factors = [cov.laplacian_preconditioner(), Diagonal(np.ones(cov.shape[0])), cov.inverse_cholesky[0]]
    print(f"| {nu} |", " | ".join(str(steps(cov.apply, G, noise, 300)[0]) for G in factors), "|", flush=True)
