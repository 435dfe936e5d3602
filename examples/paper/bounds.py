"""The paper's three figures of bounds on the heat problem, with the true errors from dense algebra."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small problem")
size, top = (48, 10) if parser.parse_args().quick else (256, 60)

example = pk.problems.heat(size)
fit = example.problem().hybrid("wgcv", stop="paper")
problem, tau, identity = example.problem(lam=fit.lam), fit.lam**2, np.eye(size)
print(fit, f"which is λ = {fit.lam * example.noise_sd:.2g} for R = I")

Q = example.cov @ identity
root = np.linalg.cholesky(Q)
white = example.forward @ root / example.noise_sd
H = white.T @ white
covariance = root @ np.linalg.solve(tau * identity + H, root.T)
spectrum = np.linalg.svd(white, compute_uv=False) ** 2 / tau
simplified_kl = lambda values: np.sum(np.log1p(values) - values / (1 + values)) / 2  # noqa: E731

approximation, gk = problem.low_rank(top, probes=size), problem.gen_gk(top)
ranks, bounds = np.arange(1, top + 1), approximation.history[1:]
omega, covariance_error, kl_error = [], [], []
for k in ranks:
    factor = root.T @ gk.V[:, :k] @ gk.B[: k + 1, :k].T
    omega.append(np.linalg.norm(H - factor @ factor.T))
    covariance_error.append(np.linalg.norm(covariance - approximation.grow(k).cov_product(identity)))
    kl_error.append(abs(simplified_kl(spectrum) - simplified_kl(np.linalg.svd(factor, compute_uv=False) ** 2 / tau)))

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
panels = [
    ("Hessian error ω", omega, {"recurrence": [bound.omega for bound in bounds]}),
    (
        "Covariance error (Frobenius)",
        covariance_error,
        {
            name: [bound.covariance_forms[i] for bound in bounds]
            for i, name in enumerate(["first bound", "second bound"])
        },
    ),
    ("Error of the simplified KL divergence", kl_error, {"bound θ/λ²": [bound.d_optimal for bound in bounds]}),
]
for ax, (title, truth, curves) in zip(axes, panels):
    ax.semilogy(ranks, truth, "k.", label="true")
    for label, values in curves.items():
        ax.semilogy(ranks, values, label=label)
    ax.set(title=title, xlabel="rank k")
    ax.legend()
figure.savefig("paper_bounds.png", dpi=90)
