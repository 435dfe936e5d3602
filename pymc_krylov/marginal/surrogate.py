"""A cheap stand-in for a dear log likelihood: a quadratic, and a Gaussian process for what that misses."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from ..backend import Array
from .modes import Peak
from .posterior import HyperPosterior
from .progress import Progress
from .proposal import Fit, fit_mixture, flattening

#: The error aimed at: the sd, over the posterior, of the error in the log likelihood. It moves no mean by more sds.
SURROGATE_TOL = 0.05


class Surrogate:
    """It is fitted in the coordinates where `peak` is a standard normal."""

    def __init__(self, target: HyperPosterior, peak: Peak) -> None:
        self.target, self.centre, pair = target, peak.x, np.ix_(target.active, target.active)
        covariance = np.linalg.inv(np.linalg.inv(peak.covariance) + 0.1 * np.eye(target.size))
        self._factor = np.linalg.cholesky(covariance[pair])
        self._inverse, self.points = np.linalg.inv(self._factor), np.zeros((0, len(target.active)))
        self.values, self.totals, self.samples = np.zeros(0), np.zeros(0), list[Array]()
        self.error = math.inf

    def whiten(self, x: Array) -> Array:
        return (x - self.centre)[..., self.target.active] @ self._inverse.T

    def colour(self, white: Array) -> Array:
        x = np.tile(self.centre, (len(white), 1))
        x[:, self.target.active] += white @ self._factor.T
        return x

    def add(self, points: Array, progress: Progress) -> Array:
        """Evaluate at `points`; return the likelihoods."""
        found = []
        for x in points:
            found.append((position := self.target.at(x)).likelihood)
            progress(f"{self.target.runs} evaluations, error {self.error:.2g}")
            if position.evaluations:
                self.points = np.vstack([self.points, self.whiten(x)])
                self.values, self.totals = (
                    np.append(self.values, position.likelihood),
                    np.append(self.totals, position.value),
                )
                self.samples.append(
                    np.concatenate([each.samples - each.samples.mean() for each in position.evaluations])
                )
        return np.array(found)

    def _kernel(self, first: Array, second: Array, length: float) -> Array:
        return np.exp(-cdist(first, second, "sqeuclidean") / (2 * length**2))

    def fit(self) -> None:
        points, size = self.points, self.points.shape[1]
        rows, columns = np.triu_indices(size)
        # Points of little density need not be met closely, and must not bend the fit where the posterior is.
        drops = np.maximum(self.totals.max() - self.totals - size / 2, 0)
        design, weights = (
            np.column_stack([np.ones(len(points)), points, points[:, rows] * points[:, columns]]),
            1 / (1 + drops),
        )
        terms = np.linalg.lstsq(design * weights[:, None], self.values * weights)[0]
        bend = np.zeros((size, size))
        bend[rows, columns] = terms[1 + size :] / 2
        values, vectors = np.linalg.eigh(bend + bend.T)
        self._level, self._slope, self._bend = (
            terms[0],
            terms[1 : 1 + size],
            vectors * np.minimum(values, 0) @ vectors.T,
        )
        rest, noise = self.values - self._quadratic(points), np.diag(np.square(0.003 + 0.002 * drops**2))
        scale, best = max(float(np.sqrt(np.average(rest**2, weights=weights**2))), 1e-3), math.inf
        for length in math.sqrt(size) * np.array([0.7, 1.0, 1.5, 2.2, 3.3]):
            correlation = self._kernel(points, points, length)
            for variance in scale**2 * np.array([1.0, 30.0, 1e3, 3e4]):
                inverse = np.linalg.inv(variance * (correlation + 1e-11 * np.eye(len(points))) + noise)
                if (
                    score := np.sum(np.square(weights**2 * (inverse @ rest) / np.diag(inverse)))
                ) < best:  # leave-one-out
                    best, self._length, self._weights = score, length, variance * inverse @ rest
        self.reach = 1.15 * float(np.linalg.norm(points, axis=1).max())

    def _quadratic(self, white: Array) -> Array:
        return self._level + white @ self._slope + np.einsum("ni,ni->n", white @ self._bend, white)

    def likelihood(self, x: Array) -> float:
        white = self.whiten(x)[None]
        value = self._quadratic(white) + self._kernel(white, self.points, self._length) @ self._weights
        return min(float(value[0]), float(self.values.max()) + 1)  # no false mode, however it extrapolates

    def density(self, x: Array) -> float:
        return self.target.log_prior(x) + self.likelihood(x)

    def outside(self, x: Array) -> bool:
        return bool(np.linalg.norm(self.whiten(x)) > self.reach)

    @property
    def probe_shift(self) -> float:
        """The standard error, in posterior sds, that the fixed probes give to the posterior means."""
        central = np.array(self.samples)[self.totals >= np.quantile(self.totals, 0.3)]
        return math.sqrt(central.var(axis=0).sum() / max(central.shape[1] * (central.shape[1] - 1), 1))

    def _far_from_known(self, candidates: Array, count: int) -> Array:
        white, chosen = self.whiten(candidates), []
        gaps = cdist(white, self.points).min(axis=1)
        for _ in range(count):
            chosen.append(int(np.argmax(gaps)))
            gaps = np.minimum(gaps, np.linalg.norm(white - white[chosen[-1]], axis=1))
        return candidates[chosen]

    def refine(self, peak: Peak, rng: np.random.Generator) -> Fit:
        """Add points until fresh draws from its own posterior show it to be good. Returns a proposal for that posterior."""
        size, progress = len(self.target.active), Progress("Interpolating the hyperparameters' likelihood")
        terms, axes = (size + 1) * (size + 2) // 2, np.eye(size)
        most = self.target.runs + np.clip(4e12 / self.target.cost, 3 * terms + 20, 800)
        first = np.vstack([np.zeros(size), 3.5 * axes, -3.5 * axes, 1.2 * rng.standard_normal((terms + 2, size))])
        self.add(self.colour(first), progress)
        while True:
            self.fit()
            fit, count = (
                fit_mixture(self.density, [peak], rng, 100 + 40 * self.target.size),
                max(6, terms // 2, len(self.values) // 6),
            )
            if self.error <= SURROGATE_TOL or self.target.runs >= most:
                return fit
            fresh = fit.resample(rng, count)
            errors = np.array([self.likelihood(x) for x in fresh]) - self.add(fresh, progress)
            self.error = float(errors.std(ddof=1)) if np.isfinite(errors).all() else math.inf
            self.add(self._far_from_known(fit.resample(rng, 1000, flattening(size)), count // 2), progress)
