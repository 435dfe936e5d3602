"""Every prior under changing likelihoods and operators, through every interface, at two sizes and beside a simple baseline.

Each seed pairs them anew, on new shapes. The worst ratios come first. A baseline is stopped once it has taken longer than we did.
"""

import argparse
import logging
import math
import time
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from graphs import neighbours
from scipy import linalg, optimize, sparse, special
from scipy.sparse.linalg import aslinearoperator

import pymc_krylov as pk

DRAWS = 200
RUN = {"chains": 1, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}


def exponential(make):
    """A covariance as a function of its length; and its matrix as one of the length and an array module."""
    distances = -np.log(make(1.0).dense())
    return make, lambda length, xp: xp.exp(-distances / length)


def on_domain(domain):
    return exponential(lambda length: pk.Matern(domain, 0.5, 0.3 * length))


def grid(size, rng):
    rows = round(math.sqrt(size) * rng.uniform(0.6, 0.9))
    return on_domain(pk.Grid({"y": np.linspace(0, 1, rows), "x": np.linspace(0, 1, size // rows)}))


def sphere(size, rng):
    sites = {"lat": np.degrees(np.arcsin(rng.uniform(-1, 1, size))), "lon": rng.uniform(-180, 180, size)}
    return on_domain(pk.Points(sites, sphere=1.0))


def space_time(size, rng):
    steps = pk.Grid({"t": np.arange(rng.integers(4, 11))})
    sites = pk.Points(rng.random((size // steps.size, 2)))
    return exponential(
        lambda length: pk.Kronecker(pk.Matern(steps, 0.5, 3 * length), pk.Matern(sites, 0.5, 0.3 * length))
    )


def areas(size, rng):
    graph = pk.Graph(neighbours(size, rng))
    smooth, own = pk.ICAR(graph), pk.Independent(graph)
    matrix = smooth.dense()
    return lambda share: share * smooth + 0.5 * own, lambda share, xp: share * matrix + 0.5 * np.eye(size)


PRIORS = {
    "grid": grid,
    "sites": lambda size, rng: on_domain(pk.Points(rng.random((size, 2)))),
    "sites in 3D": lambda size, rng: on_domain(pk.Points(rng.random((size, 3)))),
    "sphere": sphere,
    "space and time": space_time,
    "areas": areas,
}


def averages(cells, rng, count):
    rows = np.repeat(np.arange(cells // 2), count)
    return sparse.csr_array(
        (np.full(len(rows), count**-0.5), (rows, rng.integers(cells, size=len(rows)))), (cells // 2, cells)
    )


FORWARDS = {
    "cells": lambda cells, rng: sparse.eye_array(cells, format="csr")[rng.permutation(cells)[: 3 * cells // 4]],
    "sparse": partial(averages, count=8),
    "dense": lambda cells, rng: rng.standard_normal((cells // 4, cells)) / math.sqrt(cells),
    "black box": partial(averages, count=20),
}
#: How each draws data, enters a model, and gives the log likelihood with its slope and curvature.
LIKELIHOODS = {
    "normal": (
        lambda eta, rng: rng.normal(eta, 0.3),
        lambda eta, y: pm.Normal("readings", eta, 0.3, observed=y),
        lambda eta, y: (-(((y - eta) / 0.3) ** 2) / 2, (y - eta) / 0.09, np.full(len(y), 1 / 0.09)),
    ),
    "Poisson": (
        lambda eta, rng: rng.poisson(np.exp(eta)),
        lambda eta, y: pm.Poisson("readings", pt.exp(eta), observed=y),
        lambda eta, y: (y * eta - np.exp(eta), y - np.exp(eta), np.exp(eta)),
    ),
    "Bernoulli": (
        lambda eta, rng: rng.binomial(1, special.expit(eta)),
        lambda eta, y: pm.Bernoulli("readings", logit_p=eta, observed=y),
        lambda eta, y: (
            y * eta - np.logaddexp(0, eta),
            y - special.expit(eta),
            special.expit(eta) * special.expit(-eta),
        ),
    ),
}


class Case:
    """Each method that is named after an interface runs it; the one with `_baseline` does its job by simple means."""

    def __init__(self, prior, likelihood, forward, size, rng):
        self.cov, self.matrix = PRIORS[prior](size, rng)
        self.simulate, self.observe, self.expand = LIKELIHOODS[likelihood]
        self.domain, self.rng, self.gaussian = self.cov(1.0).domain, rng, likelihood == "normal"
        self.A = FORWARDS[forward](self.domain.size, rng)
        self.forward = aslinearoperator(self.A) if forward == "black box" else self.A
        self.y = self.simulate(self.A @ self.cov(1.0).sample(1, rng=rng).ravel(), rng)
        self.interfaces = ["find_MAP", "pk_sample", "pm_sample"]
        self.interfaces += ["LinearProblem", "loo"] if self.gaussian else ["approximate"]
        self.interfaces += ["conditional"] * (prior == "sites")

    def model(self):
        with pm.Model() as model:
            s = pk.KrylovGaussian("s", pm.LogNormal("scale", 0, 0.5) ** 2 * self.cov(pm.LogNormal("length", 0, 0.5)))
            self.observe(pk.matvec(self.forward, s), self.y)
        return model

    def LinearProblem(self):
        pk.LinearProblem(self.forward, self.cov(1.0), self.y, noise_sd=0.3).posterior().sample(DRAWS, rng=0)

    def LinearProblem_baseline(self, check):
        prior = self.matrix(1.0, np)
        across = self.A @ prior
        draws = linalg.cholesky(prior, lower=True) @ self.rng.standard_normal((len(prior), DRAWS))
        misfits = self.y[:, None] - self.A @ draws - self.rng.normal(0, 0.3, (len(self.y), DRAWS))
        return draws + across.T @ linalg.solve(self.A @ across.T + 0.09 * np.eye(len(self.y)), misfits, assume_a="pos")

    def find_MAP(self):
        pk.find_MAP(model=self.model())

    def find_MAP_baseline(self, check):
        eta = np.zeros(len(self.y))

        def objective(x):  # Laplace's approximation, which is exact for normal data
            check()
            signal = np.exp(2 * x[0]) * (self.A @ (self.A @ self.matrix(np.exp(x[1]), np)).T)
            for _ in range(1 if self.gaussian else 30):
                _, slope, curvature = self.expand(eta, self.y)
                factor = linalg.cho_factor(signal + np.diag(1 / curvature))
                weights = linalg.cho_solve(factor, eta + slope / curvature)
                change = signal @ weights - eta
                eta[:] += change / max(1.0, 0.0 if self.gaussian else np.abs(change).max())
                if np.abs(change).max() < 1e-6:
                    break
            logdet = 2 * np.log(np.diag(factor[0])).sum() + np.log(curvature).sum()
            return (weights @ eta + logdet) / 2 - self.expand(eta, self.y)[0].sum() + 2 * x @ x

        optimize.minimize(objective, np.zeros(2), method="L-BFGS-B", options={"eps": 1e-4, "ftol": 1e-6})

    def pk_sample(self):
        self.fitted = self.model()
        self.idata = pk.sample(DRAWS, model=self.fitted, **RUN)

    def pm_sample(self):
        pm.sample(DRAWS, model=self.model(), **RUN)

    def approximate(self):
        pk.sample(DRAWS, approximate=True, model=self.model(), **RUN)

    def nuts(self, check):
        with pm.Model():
            root = pt.linalg.cholesky(self.matrix(pm.LogNormal("length", 0, 0.5), pt))
            s = pm.LogNormal("scale", 0, 0.5) * (root @ pm.Normal("white", shape=self.domain.size))
            self.observe(pt.dot(self.A.toarray() if sparse.issparse(self.A) else self.A, s), self.y)
            pm.sample(
                DRAWS,
                tune=DRAWS,
                nuts_sampler="pymc",
                max_treedepth=6,
                early_max_treedepth=2,
                callback=lambda **_: check(),
                **RUN,
            )

    pk_sample_baseline = pm_sample_baseline = approximate_baseline = nuts

    def loo(self):
        with suppress(ValueError):  # where the importance weights fail, it is refused after its work
            pk.loo(pk.diagnose(self.idata, model=self.fitted))

    def loo_baseline(self, check):
        scales, lengths = (self.idata.posterior[name].values[0] for name in ("scale", "length"))
        for scale, length in zip(scales, lengths):
            check()
            linalg.inv(scale**2 * (self.A @ (self.A @ self.matrix(length, np)).T) + 0.09 * np.eye(len(self.y)))

    def conditional(self):
        with self.fitted:
            pk.conditional("new", "s", self.rng.random((self.domain.size // 4, 2)))
            pm.sample_posterior_predictive(self.idata, var_names=["new"], progressbar=False)

    def conditional_baseline(self, check):
        """Less than its job: one factor for each draw."""
        for length in self.idata.posterior["length"].values[0]:
            check()
            linalg.cholesky(self.matrix(length, np))


def seconds(function, limit=None):
    began = time.perf_counter()

    def check():
        if time.perf_counter() - began > limit:
            raise TimeoutError

    try:
        function() if limit is None else function(check)
    except TimeoutError:
        return math.inf
    return time.perf_counter() - began


def measure(seed, sizes, priors):
    rng = np.random.default_rng(seed)
    for number, prior in enumerate(PRIORS):
        likelihood, forward = list(LIKELIHOODS)[(number + seed) % 3], list(FORWARDS)[(number + seed // 3) % 4]
        earlier = {}
        for size in sizes if prior in priors else ():
            case = Case(prior, likelihood, forward, size, rng)
            for interface in case.interfaces:
                ours = seconds(getattr(case, interface))
                theirs = seconds(getattr(case, f"{interface}_baseline"), ours)
                growth = math.log10(ours / earlier[interface]) if interface in earlier else math.nan
                earlier[interface] = ours
                yield (
                    ours / (2 * theirs + 1),
                    growth,
                    f"{prior}, {likelihood}, {forward}, {size}",
                    interface,
                    ours,
                    theirs,
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="*", type=int, default=[0], help="twelve in a row give every combination")
    parser.add_argument("--size", type=int, default=200, help="the smaller number of cells")
    parser.add_argument("--quick", action="store_true", help="one tiny case, to see that it runs")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    if not options.quick:
        list(measure(0, [40], ["grid", "sites"]))  # compiles
    sizes, priors = ([30], ["sites"]) if options.quick else ([options.size, 10 * options.size], PRIORS)
    rows = [row for seed in options.seeds for row in measure(seed, sizes, priors)]
    print("| Case | Interface | Seconds | Baseline | Over twice the baseline plus 1 s | Growth |\n" + "|---" * 6 + "|")
    for ratio, growth, case, interface, ours, theirs in sorted(rows, key=lambda row: (-row[0], -np.nan_to_num(row[1]))):
        shown = ("slower", "") if theirs == math.inf else (f"{theirs:.2g}", f"{ratio:.2f}")
        print(
            f"| {case} | {interface} | {ours:.2g} | {' | '.join(shown)} | {'' if math.isnan(growth) else f'n^{growth:.1f}'} |"
        )
