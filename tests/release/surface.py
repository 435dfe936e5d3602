"""What version 0.1.0 promised. Run as a script against that version, this writes `data/surface.json` and `data/draws.npz`."""

import dataclasses
import inspect
import json
import pkgutil
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import pymc_krylov as pk

DATA = Path(__file__).parent / "data"

#: Each public path, with its documented members.
PATHS = dict.fromkeys(
    """KrylovLinearGaussian KrylovGaussian sample diagnose summary loo find_MAP linear_problem matvec posterior_draw
    Matern Kronecker Covariance ConvergenceError KrylovWarning Estimate
    inference.results.Report inference.information.Information inference.answers.spread.Spread
    inference.answers.spread.Prediction inference.answers.sensors.Design inference.answers.validation.LeaveOneOut
    inference.answers.validation.Check inference.hybrid.Hybrid inference.problem.Bidiagonalisation
    plots.convergence plots.field plots.posterior plots.residuals plots.sensors plots.spectrum plots.variance_reduction
    problems.dynamic problems.heat problems.spherical_means problems.straight_rays""".split(),  # noqa: SIM905
    "",
) | {
    "Grid": "observe",
    "Points": "observe",
    "covariances.domains.Domain": "positions dims size",
    "covariances.base.BaseCovariance": "sample diagonal dense matvec __matmul__ __mul__ __rmul__ __add__",
    "LinearProblem": "posterior low_rank hybrid gen_gk missing",
    "inference.posterior.Posterior": "sample sd information functional predict correlation resolution place_sensors loo "
    "check spectrum mean report",
    "inference.low_rank.LowRankPosterior": "sample grow cov_product variance bounds history",
    "inference.answers.functionals.Functional": "sd",
    "inference.bounds.Bounds": "covariance_forms covariance kl kl_paper total_variation hellinger d_optimal information "
    "acceptance expectation draw",
    "problems.Example": "problem",
}


def resolve(path):
    return pkgutil.resolve_name(f"pymc_krylov.{path}")


def describe(path):
    """A callable's parameters, as name, kind and default; a result's attributes; nothing for a property."""
    item = resolve(path)
    if dataclasses.is_dataclass(item):
        return [[field.name, "attribute", None] for field in dataclasses.fields(item)]
    made_by_us = inspect.isclass(item) and ("." in path or issubclass(item, Warning))
    if not callable(item) or made_by_us:
        return []
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(item).parameters.values()
    ]


def grid(*shape):
    return pk.Grid({name: np.linspace(1, 2 + axis, size) for axis, (name, size) in enumerate(zip("yxz", shape))})


def sites(count):
    return pk.Points(np.random.default_rng(0).random((count, 2)))


def exponential(size):
    return 0.8 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def given(shape=(5, 7), rows=22, **changes):
    rng, cells = np.random.default_rng(1), int(np.prod(shape))
    forward = rng.random((rows, cells)) * (rng.random((rows, cells)) < 0.3)
    own = {"forward": forward, "cov": 1.7 * pk.Matern(grid(*shape), 0.5, [0.7, 1.1]), "mu": 0.4, "lam": 0.6}
    data = {"observed": forward @ np.sin(np.arange(cells)) + 0.1, "noise_sd": rng.uniform(0.2, 0.6, rows)}
    return own | data | {"offset": 0.1} | changes


ROOTS = {
    "Cholesky": lambda: pk.Matern(grid(5, 7), 1.5, 0.6),
    "symmetric": lambda: pk.Matern(grid(40), np.inf, 0.5),
    "circulant": lambda: pk.Matern(grid(24, 31), 0.5, 0.2),
    "tapered circulant": lambda: pk.Matern(grid(50, 45), 1.5, 0.5),
    "Gaussian by axes": lambda: pk.Matern(grid(24, 31), np.inf, 0.1),
    "Kronecker": lambda: pk.Kronecker(
        pk.Matern(pk.Grid({"t": [0, 1, 3]}), 2.5, 2.0), 2 * pk.Matern(grid(24, 31), 0.5, 0.2)
    ),
    "sum": lambda: 2 * pk.Matern(grid(24, 31), 0.5, 0.2) + 0.3 * pk.Matern(grid(24, 31), 2.5, 0.1),
    "Lanczos": lambda: pk.Matern(sites(2100), 0.5, 0.1),
    "matrix": lambda: pk.Covariance(grid(30), exponential(30)),
    "sparse": lambda: pk.Covariance(
        grid(2100), sparse.diags_array([0.4, 1, 0.4], offsets=[-1, 0, 1], shape=(2100, 2100))
    ),
    "operator": lambda: pk.Covariance(grid(2100), aslinearoperator(exponential(2100))),
    "pm.gp kernel": lambda: pk.Covariance(grid(24, 31), 2.0 * pm.gp.cov.Matern52(2, ls=0.1)),
}


def from_root(name):
    return ROOTS[name]().sample(2, rng=5, tol=1e-4)


def from_posterior(solver, **options):
    return pk.LinearProblem(**given()).posterior(solver=solver, tol=1e-5).sample(3, rng=5, **options)


def from_points():
    forward = grid(24, 31).observe(np.random.default_rng(2).uniform([1, 1], [2, 3], (300, 2)))
    problem = pk.LinearProblem(
        forward, pk.Matern(grid(24, 31), 0.5, 0.2), np.cos(np.arange(300)), noise_sd=0.5, lam=1.4
    )
    return problem.posterior(solver="krylov", tol=1e-5).sample(2, rng=5)


def from_low_rank(method):
    return pk.LinearProblem(**given()).low_rank(12, rng=0).sample(3, rng=5, method=method)


def run(sample=pk.sample, tune=0):
    options = {"diagnostics": False} if sample is pk.sample else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.KrylovWarning)  # the chains are far too short
        idata = sample(
            4,
            tune=tune,
            chains=2,
            cores=1,
            random_seed=5,
            progressbar=False,
            compute_convergence_checks=False,
            **options,
        )
    return idata.posterior["s"].values


def from_model(sample=pk.sample, **changes):
    with pm.Model():
        pk.KrylovLinearGaussian("s", **given(tol=1e-5, **changes))
        return run(sample)


def from_hyperparameters():
    """The prior all but fixes the noise, so the field's draws do not depend on the numbers that NUTS takes."""
    with pm.Model():
        pk.KrylovLinearGaussian("s", **given(tol=1e-5, noise_sd=pm.LogNormal("sigma", -1, 1e-5)))
        return run(tune=20)


def from_counts(method):
    with pm.Model():
        s = pk.KrylovGaussian("s", pk.Matern(grid(12), 1.5, 0.4), mu=0.5, lam=1.3, method=method)
        pm.Poisson("counts", pm.math.exp(s), observed=np.arange(12) % 5)
        return run()


DRAWS = {
    **{f"root: {name}": partial(from_root, name) for name in ROOTS},
    "exact, direct": partial(from_posterior, "direct"),
    "exact, krylov": partial(from_posterior, "krylov"),
    "exact, point data": from_points,
    "Method 2": partial(from_posterior, "krylov", method="lanczos"),
    "Method 1": partial(from_low_rank, "low_rank"),
    "Method 2, low rank": partial(from_low_rank, "lanczos"),
    "pk.sample": from_model,
    "pm.sample": partial(from_model, pm.sample),
    "model, lanczos": partial(from_model, method="lanczos"),
    "model, low_rank": partial(from_model, method="low_rank", rank=12),
    "model, independence": partial(from_model, method="independence", rank=21),
    "model, random noise": from_hyperparameters,
    **{f"counts, {method}": partial(from_counts, method) for method in ("independence", "pcn", "hmc")},
}


def thinned(draws):
    return draws.ravel()[:: 1 + draws.size // 150]


if __name__ == "__main__":
    paths = [
        each for path, members in PATHS.items() for each in (path, *(f"{path}.{name}" for name in members.split()))
    ]
    lines = ",\n".join(f" {json.dumps(path)}: {json.dumps(describe(path))}" for path in paths)
    (DATA / "surface.json").write_text(f"{{\n{lines}\n}}\n", "utf-8")
    np.savez_compressed(DATA / "draws.npz", **{name: thinned(make()) for name, make in DRAWS.items()})
