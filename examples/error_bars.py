"""How often each reported error covers the answer of dense algebra, on random problems of two fields.

The memory is kept so small that every answer must be estimated. The script fails if ± 2 errors cover too seldom.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
from scipy import linalg, stats

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="few problems, which catch only gross errors")
COUNT = 12 if parser.parse_args().quick else 300
GRID, LINE = pk.Grid({"y": np.linspace(0, 2, 9), "x": np.linspace(0, 3, 13)}), pk.Grid({"t": np.linspace(0, 1, 70)})
DATA, MU = 140, 0.4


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


gaps, errors = defaultdict(list), defaultdict(list)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", pk.KrylovWarning)  # an answer that warns stays in
    for seed in range(COUNT):
        for name, (value, error, truth) in answers(seed).items():
            gaps[name].append(np.abs(np.ravel(value) - np.ravel(truth)))
            errors[name].append(np.ravel(error) + 1e-11 * np.abs(np.ravel(truth)))  # the truth's own rounding

print("| Answer | Within 2 errors | Reported over actual error |\n|---|---|---|")
lowest, failed = stats.binom.ppf(1e-3, COUNT, 0.94) / COUNT, []
for name in gaps:
    gap, error = np.array(gaps[name]), np.array(errors[name])
    coverage = np.mean(gap <= 2 * error)
    print(f"| `{name}` | {coverage:.1%} | {np.linalg.norm(error) / np.linalg.norm(gap):.2g} |")
    failed += [name] * bool(coverage < lowest)
if failed:
    raise SystemExit(f"The errors of {failed} cover the truth too seldom.")
