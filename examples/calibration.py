"""Calibration of every route, as it is and with a planted error. Writes calibration.png.

Each replicate draws a truth from the prior and data from the likelihood, by dense algebra. If a sampler is right, the rank of
any function of the truth among that of its draws is uniform. A chain's set-up is too dear to make for each rank, so there the
roles are swapped: each of its draws is ranked within the exact posterior, which importance sampling gives.

The script fails if a right sampler's ranks are uneven, if a wrong one's are not, or if a shift of a third of an sd would pass.
The last needs the full run.
"""

import argparse
import logging
import time
import warnings
from contextlib import nullcontext
from functools import partial
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse, special, stats

import pymc_krylov as pk
from pymc_krylov.latent.chain import Conditional
from pymc_krylov.linear import planner, samplers
from pymc_krylov.linear.solvers import sparse_factor
from pymc_krylov.linear.solvers.base import Offer
from pymc_krylov.linear.solvers.parameter_space import ParameterSpace
from pymc_krylov.marginal.proposal import Mixture
from pymc_krylov.model.collapsed import CollapsedGroup
from pymc_krylov.model.space import HyperSpace

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="one set of data for each chain, in place of four")
parser.add_argument("routes", nargs="*", help="only those whose names hold one of these words")
arguments = parser.parse_args()

DRAWS, BINS, BATCHES = 39, 8, 40
#: The chance that a right sampler is called wrong.
LEVEL = 1e-3
MU, LAM, LS = 0.4, 1.3, 0.8


def grid(**sizes):
    return pk.Grid({name: np.linspace(0, 2, size) for name, size in sizes.items()})


# Exact draws.

COV = pk.Matern(grid(y=4, x=6), 0.5, LS)
SEPARABLE = pk.Kronecker(pk.Matern(grid(y=4), 1.5, LS), pk.Matern(grid(x=6), 0.5, LS))
TWO = pk.Fields({"s": COV, "u": 0.3 * pk.Matern(grid(x=6), 1.5, LS)})
SPARSE = pk.Fields(
    {"s": pk.ICAR(COV.domain) + 0.3 * pk.Independent(COV.domain), "u": pk.AR1(pk.Grid({"t": range(6)}), 0.6)}
)
REPLICATES = pk.Fields({"s": pk.Kronecker(pk.Independent(grid(y=4)), SEPARABLE.factors[1]), "u": TWO.covs["u"]})
A = np.random.default_rng(0).random((16, 24)) ** 6
B, FACTORS = np.eye(6)[np.arange(16) % 6], np.linspace(0.5, 1.5, 16)
RAYS, CELLS = np.hstack([A, B]), np.hstack([np.eye(24)[np.arange(16) * 3 // 2], B])
TIME_BLOCKS = A * np.equal.outer(np.arange(16) % 4, np.arange(24) // 6)


def quantities(s, misfit, **others):
    return {"a corner": s[:, 0], "roughness": np.square(np.diff(s)).sum(axis=1), "misfit": misfit} | others


def independent_ranks(sampler, forward, cov, rng, planted):
    ranks = []
    for _ in range(40 if planted else 600):
        truth = MU + np.linalg.cholesky(cov.dense()) @ rng.standard_normal(cov.shape[0]) / LAM
        data = forward @ truth + 0.2 * FACTORS * rng.standard_normal(16)
        given = {"forward": sparse.csr_array(forward), "cov": cov, "observed": data, "noise_sd": 0.2 * FACTORS}
        draws = sampler(given | {"mu": MU, "lam": LAM}, rng, planted)
        s = np.vstack([truth, np.reshape(draws, (DRAWS, -1))])
        found = quantities(s, np.square((s @ forward.T - data) / FACTORS).sum(axis=1))
        ranks.append({name: (np.sum(own[1:] < own[0]) + rng.random()) / (DRAWS + 1) for name, own in found.items()})
    return {name: np.array([each[name] for each in ranks]) for name in ranks[0]}


def by_solver(name, forward, cov):
    """The planted error: the prior is perturbed, but not the data."""
    forced = {"parameter space": lambda request: Offer(0, lambda: ParameterSpace(request.system, 32, 8, None))}

    def sampler(given, rng, planted):
        unperturbed = mock.patch.object(
            samplers, "normal_rows", lambda generators, size, device: np.zeros((len(generators), size))
        )
        only = mock.patch.object(planner, "SOLVERS", {name: (planner.SOLVERS | forced)[name]})
        always = mock.patch.object(sparse_factor, "direct_cost", lambda *_: np.inf)
        with only, always, unperturbed if planted else nullcontext():
            return pk.LinearProblem(**given).posterior().sample(DRAWS, rng=rng)

    return partial(independent_ranks, sampler, forward, cov)


def method_two(given, rng, planted):
    given = given | {"noise_sd": given["noise_sd"] / 3} if planted else given
    return pk.LinearProblem(**given).posterior(solver="krylov").sample(DRAWS, rng=rng, method="lanczos")


# Chains, on six cells.

SMALL = grid(y=2, x=3)
DISTANCES = -np.log(pk.Matern(SMALL, 0.5, 1.0).dense())
SEEN = np.random.default_rng(1).random((5, 6)) ** 3
LENGTHS = np.array([0.4, 1.0, 2.5])


def edge_draws(density, count, rng):
    """The differences along a tree are drawn, and the two that close its loops accept or reject them."""
    rows = density.rvs(size=(20 * count + 1000, 2, 3), random_state=rng)
    rows[:, 0, 0] = 0.0
    rows = rows.cumsum(axis=2)
    kept = rng.random(len(rows)) < (density.pdf(np.diff(rows, axis=1)[:, 0, 1:]) / density.pdf(0)).prod(axis=1)
    fields = rows[kept][:count].reshape(count, 6)
    return fields - fields.mean(axis=1, keepdims=True)


#: Each prior with heavy tails, and its draws at a scale of 1.
HEAVY = {
    "edges": (partial(pk.Edges, tails=1.0), partial(edge_draws, stats.cauchy)),
    "total variation": (partial(pk.Edges, tails="laplace"), partial(edge_draws, stats.laplace)),
    "spikes": (pk.Spikes, lambda count, rng: rng.standard_cauchy((count, 6)) * rng.standard_normal((count, 6))),
}


def prior_draws(kind, count, rng):
    """All variables of the models below."""
    drawn = {"level": rng.normal(0.5, 0.5, count), "scale": np.ones(count), "noise": np.full(count, 0.5)}
    lengths = np.full(count, LS)
    if kind != "fixed":
        drawn |= {"scale": rng.lognormal(0, 0.3, count), "noise": rng.lognormal(-0.7, 0.3, count)}
        drawn["choice"] = rng.integers(3, size=count)
        lengths = drawn["length"] = LENGTHS[drawn["choice"]] if kind == "discrete" else rng.lognormal(-0.2, 0.4, count)
    if kind in HEAVY:
        deviations = HEAVY[kind][1](count, rng)
    else:
        factors = np.linalg.cholesky(np.exp(-DISTANCES / lengths[:, None, None]))
        deviations = np.einsum("nij,nj->ni", factors, rng.standard_normal((count, 6)))
    return drawn | {"s": drawn["level"][:, None] + drawn["scale"][:, None] * deviations / LAM}


def field(kind, **options):
    cov = pk.Matern(SMALL, 0.5, LS)
    if kind in HEAVY:
        cov = HEAVY[kind][0](SMALL, pm.LogNormal("scale", 0, 0.3))
    elif kind != "fixed":
        choice = pm.DiscreteUniform("choice", 0, 2) if kind == "discrete" else None
        length = pm.LogNormal("length", -0.2, 0.4) if choice is None else pt.constant(LENGTHS)[pt.clip(choice, 0, 2)]
        cov = pm.LogNormal("scale", 0, 0.3) ** 2 * pk.Matern(SMALL, 0.5, length)
    return {"cov": cov, "mu": pm.Normal("level", 0.5, 0.5), "lam": LAM} | options


class Readings:
    def distribution(self, drawn):
        return stats.norm(drawn["s"] @ SEEN.T, drawn["noise"][:, None] * FACTORS[::3][:5])

    def log_likelihood(self, drawn, data):
        return self.distribution(drawn).logpdf(data).sum(axis=1)

    def build(self, data, kind, options):
        noise = 0.5 if kind == "fixed" else pm.LogNormal("noise", -0.7, 0.3)
        pk.KrylovLinearGaussian("s", SEEN, observed=data, noise_sd=noise * FACTORS[::3][:5], **field(kind, **options))


class Counts:
    def distribution(self, drawn):
        return stats.poisson(np.exp(drawn["s"]))

    def log_likelihood(self, drawn, data):
        return self.distribution(drawn).logpmf(data).sum(axis=1)

    def build(self, data, kind, options):
        pm.Poisson("counts", pt.exp(pk.KrylovGaussian("s", **field(kind, **options)).ravel()), observed=data)


class CountsOfUnknownEffort(Counts):
    """PyMC's steps move the discrete effort between the chain's own moves."""

    def distribution(self, drawn):
        return stats.poisson((1 + drawn["choice"][:, None] / 3) * np.exp(drawn["s"]))

    def build(self, data, kind, options):
        effort = 1 + pm.DiscreteUniform("choice", 0, 2) / 3
        pm.Poisson("counts", effort * pt.exp(pk.KrylovGaussian("s", **field(kind, **options)).ravel()), observed=data)


class Transmissions(Readings):
    """A nonlinear forward model."""

    def distribution(self, drawn):
        return stats.norm(np.exp(drawn["s"] / 2) @ SEEN.T, drawn["noise"][:, None])

    def build(self, data, kind, options):
        s = pk.KrylovGaussian("s", **field(kind, **options))
        pm.Normal("data", pk.matvec(SEEN, pt.exp(s / 2)), pm.LogNormal("noise", -0.7, 0.3), observed=data)


def simulated(likelihood, kind, rng):
    """Data, and weighted draws from their posterior. Data so far out that few prior draws explain them are drawn again."""
    exact = prior_draws(kind, 400_000, rng)
    while True:
        data = likelihood.distribution(prior_draws(kind, 1, rng)).rvs(random_state=rng).ravel()
        weights = special.softmax(likelihood.log_likelihood(exact, data))
        if weights @ weights < 1 / 5000:
            return data, exact, weights


def chain_ranks(likelihood, kind, options, draws, error, rng, planted):
    ranks = []
    for _ in range(1 if arguments.quick or planted else 4):
        data, exact, weights = simulated(likelihood, kind, rng)
        with pm.Model(), error() if planted else nullcontext():
            likelihood.build(data, kind, options)
            seed = int(rng.integers(2**31))  # PyMC copies a generator, which would give every run the same noise
            settings = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": seed}
            posterior = pm.sample(draws // 2 if planted else draws, tune=150, **settings).posterior.isel(chain=0)
        found = {name: own[: posterior.sizes["draw"]] for name, own in exact.items()}
        found |= {name: own.values.reshape(-1, 6) if name == "s" else own.values for name, own in posterior.items()}
        both = [
            quantities(each["s"], likelihood.log_likelihood(each, data))
            | {name: each[name] + 1e-9 * rng.random(len(each["s"])) for name in posterior if name != "s"}
            for each in (exact, found)
        ]
        orders = {name: np.argsort(own) for name, own in both[0].items()}
        ranks.append(
            {name: np.interp(both[1][name], both[0][name][by], weights[by].cumsum()) for name, by in orders.items()}
        )
    return {name: np.concatenate([each[name] for each in ranks]) for name in ranks[0]}


def symmetric_proposals():
    """The independence sampler takes its proposals for symmetric ones."""
    propose = Mixture.propose
    return mock.patch.object(Mixture, "propose", lambda self, x, rng: (propose(self, x, rng)[0], 0.0))


def evidence_counted_thrice():
    graph = CollapsedGroup.graph.fget
    return mock.patch.object(CollapsedGroup, "graph", property(lambda self: 3 * graph(self)))


def pseudo_data_counted_too():
    """The weight of a state is the likelihood itself, and not its ratio to that of the pseudo-data."""
    misfits = Conditional._misfits

    def wrong(self, vector):
        value, gradient, residual = misfits(self, vector)
        return value + residual @ residual / 2, gradient, 0 * residual

    return mock.patch.object(Conditional, "_misfits", wrong)


def one_normaliser_for_each_difference():
    """The 2 × 3 cells have seven differences, but only five degrees of freedom."""
    right = HyperSpace.log_prior
    return mock.patch.object(HyperSpace, "log_prior", lambda self, x: right(self, x) - 2 * self.point(x)["scale_log__"])


class FaintReadings(Readings):
    """Noisy enough for draws from a prior with heavy tails to cover the posterior."""

    def distribution(self, drawn):
        return stats.norm(drawn["s"] @ SEEN.T, 3 * drawn["noise"][:, None])

    def build(self, data, kind, options):
        pk.KrylovLinearGaussian("s", SEEN, observed=data, noise_sd=3 * pm.LogNormal("noise", -0.7, 0.3), **field(kind))


def chain(likelihood, kind, draws, error=pseudo_data_counted_too, **options):
    return partial(chain_ranks, likelihood, kind, options, draws, error)


class ReadingsAtAKnownLevel(Readings):
    def build(self, data, kind, options):
        """The paper's sampler takes no random mean, so the level is part of the covariance."""
        cov = pk.Covariance(SMALL, np.exp(-DISTANCES / LS) + 0.25 * LAM**2)
        noise = 0.5 * FACTORS[::3][:5]
        pk.KrylovLinearGaussian("s", SEEN, cov, observed=data, noise_sd=noise, mu=0.5, lam=LAM, **options)


ROUTES = {
    "Cholesky factor": by_solver("direct", RAYS, TWO),
    "low rank": by_solver("low rank", RAYS, TWO),
    "Vecchia": by_solver("point data", CELLS, TWO),
    "time blocks": by_solver("time blocks", TIME_BLOCKS, SEPARABLE),
    "parameter space": by_solver("parameter space", A, COV),
    "sparse factor": by_solver("sparse factor", CELLS, SPARSE),
    "replicates": by_solver("replicates", CELLS, REPLICATES),
    "Method 2": partial(independent_ranks, method_two, A, COV),
    "Method 1, corrected": chain(ReadingsAtAKnownLevel(), "fixed", 4000, method="independence", rank=3),
    "hyperparameters, exact": chain(Readings(), "continuous", 2000, symmetric_proposals),
    "hyperparameters, emulator": chain(Readings(), "continuous", 2000, symmetric_proposals, solver="krylov"),
    "hyperparameters, PyMC's steps": chain(Readings(), "discrete", 2000, evidence_counted_thrice),
    "edges": chain(FaintReadings(), "edges", 2000, one_normaliser_for_each_difference),
    "total variation": chain(FaintReadings(), "total variation", 2000, one_normaliser_for_each_difference),
    "spikes": chain(FaintReadings(), "spikes", 2000, one_normaliser_for_each_difference),
    "counts": chain(Counts(), "continuous", 2000),
    "counts, rank k": chain(Counts(), "continuous", 2000, rank=3),
    "counts, pCN": chain(Counts(), "fixed", 4000, method="pcn"),
    "counts, independence": chain(Counts(), "fixed", 4000, method="independence"),
    "counts, other steps": chain(CountsOfUnknownEffort(), "continuous", 3000),
    "nonlinear forward": chain(Transmissions(), "continuous", 2000),
}


def chance(ranks):
    """That of ranks as uneven, in place or in spread. The errors are those of batch means, so they allow for a chain's memory."""
    chances = []
    for own in ranks.values():
        for uniform in (own, np.abs(2 * own - 1)):
            means = [batch.mean() for batch in np.array_split(uniform, min(BATCHES, len(uniform)))]
            chances.append(stats.ttest_1samp(means, 0.5).pvalue)
    return min(1.0, len(chances) * min(chances))


def chance_if_shifted(ranks):
    """The largest, if any one quantity were a third of an sd off."""
    shifted = {name: stats.norm.cdf(stats.norm.ppf(own.clip(0, 1)) + 1 / 3) for name, own in ranks.items()}
    return max(chance(ranks | {name: own}) for name, own in shifted.items())


logging.getLogger("pymc").setLevel(logging.ERROR)
warnings.simplefilter("ignore", pk.KrylovWarning)  # a fit that warns stays in: to drop it would bias the ranks
chosen = {title: route for title, route in ROUTES.items() if any(word in title for word in arguments.routes or [""])}
rows = -(-len(chosen) // 4)
figure, axes = plt.subplots(rows, 4, figsize=(13, 2.7 * rows), layout="constrained")
misjudged = []
print("| Route | Ranks | p | p if shifted | p with the planted error | Seconds |")
for ax, (title, route) in zip(axes.flat, chosen.items()):
    began = time.perf_counter()
    ranks = route(np.random.default_rng(1), False)
    right, shifted, planted = chance(ranks), chance_if_shifted(ranks), chance(route(np.random.default_rng(1), True))
    print(
        f"| {title} | {len(ranks['misfit'])} | {right:.2g} | {shifted:.1g} | {planted:.1g} | {time.perf_counter() - began:.0f} |",
        flush=True,
    )
    if right < LEVEL or planted >= LEVEL or (shifted >= LEVEL and not arguments.quick):
        misjudged.append(title)
    for name, each in ranks.items():
        ax.stairs(*np.histogram(each, BINS, (0, 1), density=True), label=name, baseline=None)
    ax.set(title=f"{title}\np = {right:.2g}", xlabel="rank", ylabel="density", ylim=(0, 2.5))
    ax.legend(fontsize="x-small", ncols=3, loc="upper center")
for ax in axes.flat[len(chosen) :]:
    ax.set_axis_off()
figure.savefig("calibration.png", dpi=80)
if misjudged:
    raise SystemExit(f"The calibration did not come out as it should for {misjudged}.")
