"""A cheap stand-in for a dear log likelihood: a quadratic in warped coordinates, and a Gaussian process for what it misses."""

import math

import numpy as np
from scipy import linalg, special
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
            progress(f"{self.target.runs} evaluations" + f", error {self.error:.2g}" * (self.error < math.inf))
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

    def _warped(self, white: Array, rates: Array) -> Array:
        """Each hyperparameter x becomes (exp(rate·x) − 1)/rate, in which a likelihood that levels off is still quadratic."""
        offsets = white @ self._factor.T
        return (offsets * special.exprel(np.minimum(rates * offsets, 20))) @ self._inverse.T

    def _regression(self, rates: Array, weights: Array) -> tuple[Array, float]:
        """The terms of the quadratic in the warped coordinates, and its squared residual."""
        points = self._warped(self.points, rates)
        rows, columns = np.triu_indices(points.shape[1])
        design = (
            np.column_stack([np.ones(len(points)), points, points[:, rows] * points[:, columns]]) * weights[:, None]
        )
        terms = linalg.lstsq(design, self.values * weights, lapack_driver="gelsy")[0]
        return terms, float(np.square(design @ terms - self.values * weights).sum())

    def fit(self) -> None:
        size, sds = self.points.shape[1], np.linalg.norm(self._factor, axis=1)
        # Points of little density need not be met closely, and must not bend the fit where the posterior is.
        drops = np.maximum(self.totals.max() - self.totals - size / 2, 0)
        weights, self._rates = 1 / (1 + drops) ** 2, np.zeros(size)
        for step in (0.3, 0.2, 0.1, 0.05):
            for move in np.diag(step / sds):
                trials = (self._rates + sign * move for sign in (0, 1, -1))
                self._rates = min(trials, key=lambda rates: self._regression(rates, weights)[1])
        terms, bend = self._regression(self._rates, weights)[0], np.zeros((size, size))
        bend[np.triu_indices(size)] = terms[1 + size :] / 2
        values, vectors = np.linalg.eigh(bend + bend.T)
        self._level, self._slope = terms[0], terms[1 : 1 + size]
        self._bend = vectors * np.minimum(values, 0) @ vectors.T
        self._nodes = nodes = self._warped(self.points, self._rates)
        rest, noise = self.values - self._quadratic(nodes), np.diag(np.square(0.003 + 0.004 * drops**2))
        scale, best = max(float(np.sqrt(np.average(rest**2, weights=weights**2))), 1e-3), math.inf
        for length in math.sqrt(size) * np.array([0.7, 1.0, 1.5, 2.2, 3.3]):
            correlation = self._kernel(nodes, nodes, length)
            for variance in scale**2 * np.array([1.0, 30.0, 1e3, 3e4]):
                inverse = np.linalg.inv(variance * (correlation + 1e-11 * np.eye(len(nodes))) + noise)
                left_out = (inverse @ rest) / np.diag(inverse)
                if (score := np.square(weights * left_out).sum()) < best:
                    best, self._length, self._weights = score, length, variance * inverse @ rest
        self.reach = 1.15 * float(np.linalg.norm(self.points, axis=1).max())

    def _quadratic(self, points: Array) -> Array:
        return self._level + points @ self._slope + np.einsum("ni,ni->n", points @ self._bend, points)

    def likelihood(self, x: Array) -> float:
        point = self._warped(self.whiten(x)[None], self._rates)
        value = self._quadratic(point) + self._kernel(point, self._nodes, self._length) @ self._weights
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

    def _test(self, points: Array, power: float, progress: Progress) -> float:
        """The error at draws from its density to that `power`. A tail that it holds too light counts at its true weight."""
        guesses, densities = (np.array([own(x) for x in points]) for own in (self.likelihood, self.density))
        if not np.isfinite(errors := self.add(points, progress) - guesses).all():
            return math.inf
        weights = special.softmax((1 - power) * densities + np.clip(errors - np.median(errors), 0, 3))
        return math.sqrt(np.cov(errors, aweights=weights + 1e-3))

    def refine(self, peak: Peak, rng: np.random.Generator, *, brief: bool) -> Fit:
        """Add points until fresh ones show it to be good. Returns a proposal for its posterior.

        It gives up early if `brief`, since a rough surrogate proposes nearly as well as a good one.
        """
        size, progress = len(self.target.active), Progress("Interpolating the hyperparameters' likelihood")
        terms, axes, power = (size + 1) * (size + 2) // 2, np.eye(size), flattening(size)
        most = np.clip(4e12 / self.target.cost, 3 * terms + 20, 4 * terms + 80 if brief else max(800, 4 * terms))
        first = np.vstack([np.zeros(size), 3.5 * axes, -3.5 * axes, 1.2 * rng.standard_normal((terms + 2, size))])
        self.add(self.colour(first), progress)
        while True:
            self.fit()
            fit = fit_mixture(self.density, [peak], rng, 100 + 40 * self.target.size)
            if self.error <= SURROGATE_TOL or len(self.values) >= most or self.target.runs > 3 * most + 200:
                return fit
            count = max(min(4 * size + 2, 12), terms // 2, len(self.values) // 5)
            self.error = self._test(fit.resample(rng, count, power), power, progress)
            self.add(self._far_from_known(fit.resample(rng, 1000, power), count // 2), progress)
