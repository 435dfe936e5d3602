"""Dense answers that share no code with the package, and small problems with no neutral value in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special, stats
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

import pymc_krylov as pk

SOLVERS = ["krylov", "direct"]


def points(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def matern(sites, nu, ls):
    r = cdist(sites / np.asarray(ls), sites / np.asarray(ls))
    if np.isinf(nu):
        return np.exp(-(r**2) / 2)
    if nu == 0.5:
        return np.exp(-r)
    z = np.sqrt(2 * nu) * np.where(r > 0, r, 1)
    return np.where(r > 0, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z), 1)


class Dense:
    """The posterior of d = A s + N(0, R), s ~ N(mu, prior)."""

    def __init__(self, A, prior, d, R, mu=0.0):
        self.A, self.prior, self.R = A, prior, R
        mu = np.broadcast_to(np.ravel(mu), len(prior))
        self.data_cov = A @ prior @ A.T + R
        gain = linalg.solve(self.data_cov, A @ prior, assume_a="pos").T
        weights = linalg.solve(self.data_cov, d - A @ mu, assume_a="pos")
        self.mean, self.cov = mu + gain @ (d - A @ mu), prior - gain @ A @ prior
        self.sd = np.sqrt(np.diag(self.cov))
        self.d_optimal = np.linalg.slogdet(self.data_cov)[1] - np.linalg.slogdet(R)[1]
        self.dof = np.trace(A @ gain)
        self.kl = (self.d_optimal - self.dof + weights @ (self.data_cov - R) @ weights) / 2
        covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(self.data_cov))
        self.log_evidence = stats.multivariate_normal(A @ mu, covariance).logpdf(d)

    @cached_property
    def precision(self):
        return np.linalg.inv(self.prior) + self.A.T @ np.linalg.solve(self.R, self.A)

    def distance(self, errors):
        """The largest error in any linear functional, in posterior sds, for each row."""
        errors = np.reshape(errors, (-1, len(self.mean)))
        return np.sqrt(np.einsum("ij,ij->i", errors @ self.precision, errors))

    def assert_draws_match(self, draws, effective=None):
        draws = np.reshape(draws, (-1, len(self.mean)))
        count = effective or len(draws)
        assert np.abs((draws.mean(axis=0) - self.mean) / self.sd).max() < 4.5 / np.sqrt(count)
        assert np.abs(draws.std(axis=0) / self.sd - 1).max() < 4.5 / np.sqrt(2 * count)


@dataclass
class Case:
    grid: pk.Grid
    Q: np.ndarray
    kwargs: dict

    def problem(self, **changes):
        return pk.LinearProblem(**(self.kwargs | changes))

    def dense(self, **changes):
        given = self.kwargs | changes
        m = len(given["forward"])
        sd = np.broadcast_to(1.0 if given["noise_sd"] is None else given["noise_sd"], m)
        R = np.outer(sd, sd) * given.get("noise_cov", np.eye(m))
        return Dense(given["forward"], self.Q / given["lam"] ** 2, given["observed"] - given["offset"], R, given["mu"])


def make_case(shape=(5, 7), m=22, lam=0.6, nu=0.5, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    y, x = np.linspace(2, 0, shape[0]), np.linspace(1, 4, shape[1])
    grid, ls = pk.Grid({"y": y, "x": x}), [0.7, 1.1]
    Q = 1.7 * matern(points(y, x), nu, ls)
    A = rng.random((m, grid.size)) * (rng.random((m, grid.size)) < 0.3) * min(1, 35 / grid.size) ** 0.5
    mu, sd, offset = 1 + rng.normal(size=shape), noise * rng.uniform(0.5, 2, m), rng.normal(size=m)
    truth = mu.ravel() + rng.multivariate_normal(np.zeros(grid.size), Q, method="eigh") / lam
    observed = A @ truth + offset + sd * rng.normal(size=m)
    cov = 1.7 * pk.Matern(grid, nu, ls)
    return Case(
        grid,
        Q,
        {"forward": A, "cov": cov, "observed": observed, "noise_sd": sd, "offset": offset, "mu": mu, "lam": lam},
    )


def correlated(m):
    return 0.6 ** np.abs(np.subtract.outer(np.arange(m), np.arange(m))) + np.diag(np.linspace(0, 1, m))


class Replay:
    """Stands in for a generator, and hands out a given vector as its white noise."""

    def __init__(self, noise):
        self.noise, self.used = noise, 0

    def standard_normal(self, *, out):
        out[:] = self.noise[self.used : self.used + len(out)]
        self.used += len(out)


def linear_map(sampler):
    """The centre c and factor S of a sampler that returns c + S·noise."""
    zero = Replay(np.zeros(10**6))
    centre = sampler.draw([zero]).values[0]
    factor = (sampler.draw([Replay(row) for row in np.eye(zero.used)]).values - centre).T
    noise = np.random.default_rng(0).normal(size=zero.used)
    np.testing.assert_allclose(sampler.draw([Replay(noise)]).values[0], centre + factor @ noise, atol=1e-5)
    return centre, factor


def random_graph(rng, size, parts=1, islands=0):
    """An adjacency with that many connected parts and lone nodes, in a random order."""
    adjacency = np.zeros((size, size))
    for nodes in np.array_split(rng.permutation(size)[islands:], parts):
        for number, node in enumerate(nodes[1:], 1):
            others = rng.choice(nodes[max(0, number - 5) : number], 2)
            adjacency[node, others] = adjacency[others, node] = 1.0
    return adjacency


def scaled_inverse(precision, null=1):
    """The pseudo-inverse, with variances whose geometric mean is 1."""
    values, vectors = np.linalg.eigh(precision)
    cov = vectors[:, null:] / values[null:] @ vectors[:, null:].T
    return cov / stats.gmean(np.diag(cov))


def icar(adjacency):
    count, parts = csgraph.connected_components(adjacency)
    cov, laplacian = np.eye(len(adjacency)), np.diag(adjacency.sum(axis=1)) - adjacency
    for own in (np.ix_(parts == part, parts == part) for part in range(count) if (parts == part).sum() > 1):
        cov[own] = scaled_inverse(laplacian[own])
    return cov


def walk_precision(nodes, order):
    gaps = np.abs(np.diff(nodes))
    slopes = np.diff(np.eye(len(nodes)), axis=0) / gaps[:, None]
    if order == 1:
        return slopes.T * gaps @ slopes
    bends = np.diff(slopes, axis=0)
    return bends.T * (2 / (gaps[1:] + gaps[:-1])) @ bends


def walk(nodes, order):
    return scaled_inverse(walk_precision(nodes, order), order)
