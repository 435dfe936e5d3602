"""How often each reported error covers the answer of dense algebra, on random problems.

The memory of the linear ones is kept so small that every answer must be estimated.
The script fails if ± 2 errors cover too seldom.
"""

import argparse
import logging
import warnings
from collections import defaultdict
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
from scipy import linalg, special, stats

import pymc_krylov as pk
from pymc_krylov.marginal import chain

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="few problems, which catch only gross errors")
COUNT = 12 if parser.parse_args().quick else 300
GRID, LINE = pk.Grid({"y": np.linspace(0, 2, 9), "x": np.linspace(0, 3, 13)}), pk.Grid({"t": np.linspace(0, 1, 70)})
DATA, MU = 140, 0.4
QUIET = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}


def answers(seed):
    """Each answer's value, its reported error and the truth."""
    rng, lam = np.random.default_rng(seed), 0.5 + seed % 3
    cov = pk.Fields({"s": pk.Matern(GRID, 0.5, 0.8), "u": 0.3 * pk.Matern(LINE, 0.5, 0.2)})
    Q, noise = cov.dense() / lam**2, rng.uniform(0.5, 1.5, DATA)
    A, new = (rng.random((count, len(Q))) ** 12 for count in (DATA, 300))
    data_cov = A @ Q @ A.T + np.diag(noise**2)
    gap = np.linalg.cholesky(data_cov) @ rng.standard_normal(DATA)
    problem = pk.LinearProblem(A, cov, MU * A.sum(axis=1) + gap, noise_sd=noise, lam=lam, mu=MU)
    post = problem.posterior(solver="krylov", memory="300 kB")

    precision = np.linalg.inv(data_cov)
    gain, pulls, own = Q @ A.T @ precision, precision @ gap, np.diag(precision)
    G, resolved, shift = Q - gain @ A @ Q, np.diag(gain @ A), gain @ gap
    values, sd = linalg.eigvalsh(data_cov / np.outer(noise, noise))[::-1], np.sqrt(np.diag(G))
    logdet, information = np.log(values).sum(), post.information(rng=rng, rtol=0.1)
    estimates = {
        "kl": (information.kl, (logdet - resolved.sum() + shift @ A.T @ pulls) / 2),
        "d_optimal": (information.d_optimal, logdet),
        "dof": (information.dof, resolved.sum()),
        "log_evidence": (information.log_evidence, stats.multivariate_normal(cov=data_cov).logpdf(gap)),
        "shares": (post.shares(rng=rng)["s"], resolved[: GRID.size].sum()),
        "sd": (post.sd(rng=rng, rtol=0.05), sd),
        "correlation": (post.correlation(40, rng=rng, rtol=0.05), G[40] / sd / sd[40]),
        "loo": (post.loo(rng=rng, probes=32).elpd, stats.norm.logpdf(pulls / own, scale=own**-0.5).sum()),
        "spectrum": (post.spectrum(20), values[:20] - 1),
    }
    found = {name: (each.value, each.error, truth) for name, (each, truth) in estimates.items()}
    prediction, functional = post.predict(new, rng=rng, rtol=0.05), post.functional(new[:3])
    error = post.mean.ravel() - MU - shift
    return found | {
        "predict": (prediction.sd, prediction.sd_error, np.sqrt(np.diag(new @ G @ new.T))),
        "functional": (functional.cov, functional.cov_error, new[:3] @ G @ new[:3].T),
        "report": (np.sqrt(error @ np.linalg.solve(G, error)), post.report.error, 0.0),
    }


def interpolated(seed):
    """The posterior means of a log scale and a log noise, in their sds, where probes and an emulator give their likelihood."""
    rng, cov = np.random.default_rng(seed), pk.Matern(GRID, 0.5, 0.8)
    A = rng.random((600, GRID.size)) ** 12
    data = A @ cov.sample(1, rng=rng).ravel() + rng.normal(0, 1, len(A))
    with pm.Model():
        scale, noise = pm.LogNormal("scale"), pm.LogNormal("noise")
        pk.KrylovLinearGaussian("s", A, scale**2 * cov, observed=data, noise_sd=noise, solver="krylov", memory="2 MB")
        with mock.patch.object(chain, "_BEARABLE", 0):  # as on a large problem, no state is evaluated
            idata = pk.sample(1000, random_seed=seed, **QUIET)
    values, vectors = np.linalg.eigh(A @ cov.dense() @ A.T)
    logs = np.stack(np.meshgrid(np.linspace(-1, 1, 81), np.linspace(-0.3, 0.3, 81))).reshape(2, -1)
    variances = np.outer(np.exp(2 * logs[0]), values) + np.exp(2 * logs[1])[:, None]
    weights = special.softmax(
        -((np.log(variances) + (data @ vectors) ** 2 / variances).sum(axis=1) + (logs**2).sum(axis=0)) / 2
    )
    sds = np.sqrt(np.diag(np.cov(logs, aweights=weights)))
    draws = np.log([idata.posterior[name].values for name in ("scale", "noise")])
    reported = np.hypot(*pk.summary(idata).loc[["surface_error", "surface_probe_shift"], "value"])
    error = np.hypot(reported, [float(az.ess(each)) ** -0.5 for each in draws])
    return {"surface_error": (draws.mean(axis=(1, 2)) / sds, error, logs @ weights / sds)}


def approximate(seed):
    """The divergence of the quick answer from the posterior of some counts, which importance sampling gives."""
    rng, cov = np.random.default_rng(seed), pk.Matern(pk.Grid({"t": np.arange(30)}), 0.5, 2.0)
    counts = rng.poisson(np.exp(seed % 3 + cov.sample(1, rng=rng)[0]))
    with pm.Model():
        pm.Poisson("counts", pm.math.exp(pk.KrylovGaussian("s", cov, mu=seed % 3)), observed=counts)
        row = pk.summary(pk.sample(1000, approximate=True, random_seed=seed, **QUIET)).loc["approximation_kl"]
        matched = pk.linear_problem("s", point={}).posterior().functional(np.eye(30))
    gaussian = stats.multivariate_normal(matched.mean, matched.cov)
    s = gaussian.rvs(100_000, rng)
    logs = stats.multivariate_normal(np.full(30, seed % 3), cov.dense()).logpdf(s) - gaussian.logpdf(s)
    logs += (counts * s - np.exp(s)).sum(axis=1)
    return {"approximation_kl": (row["value"], row["error"], special.logsumexp(logs, b=1 / len(s)) - logs.mean())}


logging.getLogger("pymc").setLevel(logging.ERROR)
gaps, errors = defaultdict(list), defaultdict(list)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", pk.KrylovWarning)  # an answer that warns stays in
    for measure, count in ((answers, COUNT), (interpolated, COUNT // 12), (approximate, COUNT // 6)):
        for seed in range(count):
            for name, (value, error, truth) in measure(seed).items():
                gaps[name].append(np.abs(np.ravel(value) - np.ravel(truth)))
                errors[name].append(np.ravel(error) + 1e-11 * np.abs(np.ravel(truth)))  # the truth's own rounding

print("| Answer | Problems | Within 2 errors | Reported over actual error |\n|---|---|---|---|")
failed = []
for name in gaps:
    gap, error = np.array(gaps[name]), np.array(errors[name])
    coverage = np.mean(gap <= 2 * error)
    print(f"| `{name}` | {len(gap)} | {coverage:.1%} | {np.linalg.norm(error) / np.linalg.norm(gap):.2g} |")
    failed += [name] * bool(coverage < stats.binom.ppf(1e-3, len(gap), 0.94) / len(gap))
if failed:
    raise SystemExit(f"The errors of {failed} cover the truth too seldom.")
