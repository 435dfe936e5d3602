"""Other packages' samplers. This file runs in their own environment, so it imports nothing of ours.

python peers.py NAME PROBLEM.npz RESULT.npz SECONDS
"""

import sys
import time
from functools import partial

import numpy as np
from baselines import dense_prior
from scipy import linalg, sparse


def nuts(problem, seconds, approximate=False, adaptation="diag"):
    """Nutpie on the non-centred dense model or on a Hilbert-space one, stopped at the time limit."""
    import arviz as az
    import nutpie
    import pymc as pm

    size, lam, axis = int(problem["size"]), float(problem["lam"]), np.linspace(0, 1, int(problem["size"]))
    if approximate:  # HSGP has no Matérn 1/2, so its prior is smoother than the others'
        with pm.Model():
            process = pm.gp.HSGP(m=[16, 16], c=1.5, cov_func=pm.gp.cov.Matern32(2, 0.25) * lam**-2)
            basis, scales = process.prior_linearized(
                np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
            )
        root = (basis * scales).eval()
    else:
        root = linalg.cholesky(dense_prior(size), lower=True) / lam
    with pm.Model() as model:
        pm.Normal(
            "d",
            (problem["forward"] @ root) @ pm.Normal("z", shape=root.shape[1]),
            problem["noise_sd"],
            observed=problem["observed"],
        )
    settings = {"chains": 2, "tune": 300, "seed": 0, "adaptation": adaptation, "progress_bar": False}
    run = nutpie.sample(nutpie.compile_pymc_model(model), blocking=False, **settings)
    try:
        trace = run.wait(timeout=seconds)
    except TimeoutError:
        trace = run.abort()
    if "z" in trace["posterior"] and (white := trace["posterior"]["z"].dropna("draw").values).shape[1] >= 50:
        fields = white @ root.T
        return fields.reshape(-1, size**2), np.median([az.ess(fields[..., cell]) for cell in range(0, size**2, 23)])
    # It has hardly left its warm-up. As a bound, count each of its iterations as an effective draw.
    groups = [trace[name] for name in ("warmup_sample_stats", "sample_stats")]
    return np.zeros((0, size**2)), sum(int((group["n_steps"] > 0).sum()) for group in groups if "n_steps" in group)


def cuqi(problem, seconds):
    """LinearRTO, run to convergence, with the dense root of the prior's precision that it needs."""
    import cuqi as cq

    n, forward = int(problem["size"]) ** 2, problem["forward"]
    lower = linalg.cholesky(dense_prior(int(problem["size"])), lower=True) / problem["lam"]
    x = cq.distribution.Gaussian(np.zeros(n), sqrtprec=linalg.lapack.dtrtri(lower, lower=True)[0], name="x")
    y = cq.distribution.Gaussian(
        cq.model.LinearModel(sparse.csr_matrix(forward)) @ x, float(problem["noise_sd"]) ** 2, name="y"
    )
    sampler = cq.sampler.LinearRTO(cq.distribution.JointDistribution(x, y)(y=problem["observed"]), maxit=2000, tol=1e-8)
    start = time.perf_counter()
    while time.perf_counter() - start < seconds:
        sampler.sample(2)
    draws = sampler.get_samples().samples.T
    return draws, len(draws)


def cuqi_edges(problem, seconds):
    """UGLA with its default settings, under total variation. It is not corrected, so its draws are approximate."""
    import cuqi as cq

    image = cq.geometry.Image2D((int(problem["size"]),) * 2)
    x = cq.distribution.LMRF(0, float(problem["scale"]), bc_type="neumann", geometry=image, name="x")
    matrix, adjoint = problem["forward"], sparse.csr_array(problem["forward"].T)
    model = cq.model.LinearModel(lambda x: matrix @ x.ravel(), lambda y: adjoint @ y, matrix.shape[0], image)
    y = cq.distribution.Gaussian(model @ x, float(problem["noise_sd"]) ** 2, name="y")
    sampler = cq.sampler.UGLA(cq.distribution.JointDistribution(x, y)(y=problem["observed"]))
    sampler.warmup(100).sample(int(problem["draws"]))
    return sampler.get_samples().samples.T[100:], 0


def gpytorch_kriging(problem, seconds):
    """The predictive mean alone, by conjugate gradients."""
    import gpytorch
    import torch

    sites, data = torch.tensor(problem["sites"]), torch.tensor(problem["observed"])

    class Model(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x), dtype=x.dtype), self.kernel(x))

    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    model = Model(sites, data, likelihood)
    model.kernel = gpytorch.kernels.MaternKernel(1.5).double()
    model.kernel.lengthscale, likelihood.noise = 0.1, float(problem["noise_sd"]) ** 2
    with torch.no_grad(), gpytorch.settings.skip_posterior_variances(), gpytorch.settings.max_preconditioner_size(100):
        return model.eval()(sites[:200] + 0.0).mean.numpy()[None], 0


def hsgp_kriging(problem, seconds):
    """The exact posterior of the Hilbert-space model, which is faster than any sampler on it."""
    import pymc as pm

    with pm.Model():
        basis, scales = pm.gp.HSGP(m=[40, 40], c=1.4, cov_func=pm.gp.cov.Matern32(2, 0.1)).prior_linearized(
            problem["sites"]
        )
    design = (basis * scales).eval()
    gram = design.T @ design + problem["noise_sd"] ** 2 * np.eye(design.shape[1])
    return (design[:200] @ linalg.solve(gram, design.T @ problem["observed"], assume_a="pos"))[None], 0


def gpboost_counts(problem, seconds):
    """The Vecchia-Laplace fit by iterative methods: scale, length and level, then the latent mean and sd at each site."""
    import gpboost

    sites, ones = problem["sites"], np.ones((len(problem["sites"]), 1))
    settings = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia", "likelihood": "poisson"}
    settings |= {"matrix_inversion_method": "iterative", "num_parallel_threads": int(problem["threads"])}
    model = gpboost.GPModel(gp_coords=sites, **settings)
    model.fit(problem["observed"], X=ones, params={"cg_preconditioner_type": str(problem["preconditioner"])})
    found = model.predict(gp_coords_pred=sites, X_pred=ones, predict_var=True, predict_response=False)
    return np.stack([found["mu"], np.sqrt(found["var"])]), 0


def gpboost_sites(problem, seconds):
    """Vecchia's fit of the noise, scale, length and coefficients; then the mean and sd of new readings."""
    import gpboost

    settings = {"cov_function": "exponential", "gp_approx": "vecchia", "num_parallel_threads": int(problem["threads"])}
    model = gpboost.GPModel(gp_coords=problem["sites"], **settings)
    model.fit(problem["observed"], X=problem["covariates"])
    found = model.predict(gp_coords_pred=problem["targets"], X_pred=problem["new_covariates"], predict_var=True)
    return np.stack([found["mu"], np.sqrt(found["var"])]), 0


def spde(problem, seconds):
    """The mean and 100 draws under the five-point SPDE precision for ν = 1, on the grid padded by two lengths."""
    from sksparse.cholmod import cholesky

    size, kappa, sd = int(problem["size"]), np.sqrt(2) / problem["ls"], float(problem["noise_sd"])
    pad = int(2 * problem["ls"])
    side = size + 2 * pad
    drop = sparse.eye_array(side - 1, side) - sparse.eye_array(side - 1, side, k=1)
    root = (kappa**2 * sparse.eye_array(side**2) + sparse.kronsum(drop.T @ drop, drop.T @ drop)) / (
        kappa * np.sqrt(4 * np.pi)
    )
    inner = np.arange(side**2).reshape(side, side)[pad:-pad, pad:-pad].ravel()
    forward = sparse.eye_array(side**2, format="csr")[inner[problem["cells"]]] / sd
    factor = cholesky(sparse.csc_matrix(root @ root + forward.T @ forward))
    mean, noise = factor(forward.T @ problem["observed"] / sd), np.random.default_rng(0).standard_normal((side**2, 100))
    draws = factor.apply_Pt(factor.solve_Lt(noise, use_LDLt_decomposition=False))
    return np.stack([mean[inner], draws[inner].std(axis=1)]), 100


if __name__ == "__main__":
    name, source, target, limit = sys.argv[1:]
    given = dict(np.load(source))
    if "indptr" in given:
        given["forward"] = sparse.csr_array((given["data"], given["indices"], given["indptr"]), shape=given["shape"])
    peers = {
        "NUTS, dense": nuts,
        "NUTS, dense, low-rank metric": partial(nuts, adaptation="low_rank"),
        "NUTS, HSGP": partial(nuts, approximate=True),
        "CUQIpy LinearRTO": cuqi,
        "CUQIpy UGLA": cuqi_edges,
        "GPyTorch": gpytorch_kriging,
        "HSGP": hsgp_kriging,
        "GPBoost, counts": gpboost_counts,
        "GPBoost, sites": gpboost_sites,
        "CHOLMOD": spde,
    }
    packages = {
        "CUQIpy LinearRTO": "cuqi",
        "CUQIpy UGLA": "cuqi",
        "GPyTorch": "gpytorch",
        "GPBoost": "gpboost",
        "CHOLMOD": "sksparse.cholmod",
    }
    __import__(packages.get(name.partition(",")[0], "pymc"))  # imports are not timed
    began = time.perf_counter()
    values, effective = peers[name](given, float(limit))
    np.savez(target, values=values, effective=effective, seconds=time.perf_counter() - began)
