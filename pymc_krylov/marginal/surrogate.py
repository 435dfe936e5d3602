"""A cheap stand-in for a dear log likelihood: a quadratic in warped coordinates, and a Gaussian process for what it misses."""

import math
from itertools import product
from typing import Any

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from ..backend import Array
from .modes import Peak
from .posterior import HyperPosterior, Position
from .progress import Progress
from .proposal import Fit, fit_mixture, flattening

#: The error aimed at: the sd, over the posterior, of the error in the log likelihood. It moves no mean by more sds.
SURROGATE_TOL = 0.05


def _interpolated(nodes: Array, values: Array, points: Array) -> Array:
    """A plane, plus a quadratic and a smooth remainder, each of the size that is most likely."""

    def kernel(first: Array, sizes: tuple[float, float]) -> Array:
        products, remainder = first @ nodes.T, np.exp(-cdist(first, nodes, "sqeuclidean") / (8 * nodes.shape[1]))
        return 1e4 * (1 + products) + sizes[0] * products**2 + sizes[1] * remainder

    def score(sizes: tuple[float, float]) -> float:
        matrix = kernel(nodes, sizes) + 1e-4 * np.eye(len(nodes))
        return np.linalg.slogdet(matrix)[1] + values @ np.linalg.solve(matrix, values)

    sizes = min(product(np.geomspace(1e-8, 1, 9), np.geomspace(1e-4, 1e3, 8)), key=score)
    return kernel(points, sizes) @ np.linalg.solve(kernel(nodes, sizes) + 1e-4 * np.eye(len(nodes)), values)


class Surrogate:
    """It is fitted in the coordinates where `peak` is a standard normal. Its points are the guide's, if there is one."""

    def __init__(self, target: HyperPosterior, peak: Peak) -> None:
        self.exact, self.target = target, target.guide or target
        self.centre, pair = peak.x, np.ix_(target.active, target.active)
        covariance = np.linalg.inv(np.linalg.inv(peak.covariance) + 0.1 * np.eye(target.size))
        self._factor = np.linalg.cholesky(covariance[pair])
        self._inverse, self.points = np.linalg.inv(self._factor), np.zeros((0, len(target.active)))
        self.values, self.totals = np.zeros(0), np.zeros(0)
        self._compared, self._gaps = self.points, np.zeros(0)
        self.error, self._probed = math.inf, list[tuple[float, Array]]()
        #: The logs of the process's length and variance, and the rates of the warps for each sd.
        self._settings = np.append([math.log(2 * len(target.active)) / 2, 0.0], np.zeros(len(target.active)))

    def whiten(self, x: Array) -> Array:
        return (x - self.centre)[..., self.target.active] @ self._inverse.T

    def colour(self, white: Array) -> Array:
        x = np.tile(self.centre, (len(white), 1))
        x[:, self.target.active] += white @ self._factor.T
        return x

    def _evaluate(self, target: HyperPosterior, x: Array, progress: Progress) -> Position:
        position = target.at(x)
        progress(f"{target.runs} evaluations" + f", error {self.error:.2g}" * (self.error < math.inf))
        if position.evaluations and target is self.exact:
            samples = np.concatenate([each.samples - each.samples.mean() for each in position.evaluations])
            self._probed.append((position.value, samples))
        return position

    def add(self, points: Array, progress: Progress) -> Array:
        """Evaluate at `points`; return the likelihoods."""
        found = []
        for x, missed in zip(points, self._missed(self.whiten(points))):
            found.append((position := self._evaluate(self.target, x, progress)).likelihood + missed)
            if position.evaluations:
                self.points = np.vstack([self.points, self.whiten(x)])
                self.values = np.append(self.values, found[-1])
                self.totals = np.append(self.totals, position.value + missed)
        return np.array(found)

    def _kernel(self, first: Array, second: Array, length: float) -> Array:
        return np.exp(-cdist(first, second, "sqeuclidean") / (2 * length**2))

    def _warped(self, white: Array, rates: Array) -> Array:
        """Each hyperparameter x becomes (exp(rate·x) − 1)/rate, in which a likelihood that levels off is still quadratic."""
        offsets = white @ self._factor.T
        return (offsets * special.exprel(np.minimum(rates * offsets, 20))) @ self._inverse.T

    def _regression(self, rates: Array, length: float, variance: float, noise: Array) -> tuple[float, Array, Any]:
        """Generalised least squares: −2 × the log likelihood, the quadratic's terms, and the factor of the covariance."""
        nodes = self._warped(self.points, rates)
        rows, columns = np.triu_indices(nodes.shape[1])
        design = np.column_stack(
            [np.ones(len(nodes)), nodes, nodes[:, rows] * nodes[:, columns], self.values - self.values.max()]
        )
        lower = linalg.cholesky(
            variance * self._kernel(nodes, nodes, length) + np.diag(noise + 1e-10 * variance), lower=True
        )
        # The last rows hold the terms near zero, which matters only where the points do not determine them.
        white = np.vstack([linalg.solve_triangular(lower, design, lower=True), 1e-3 * np.eye(design.shape[1])[:-1]])
        upper = np.linalg.qr(white, mode="r")
        score = upper[-1, -1] ** 2 + 2 * np.log(np.abs(np.append(np.diag(lower), np.diag(upper)[:-1]))).sum()
        return score, linalg.solve_triangular(upper[:-1, :-1], upper[:-1, -1]), (lower, True)

    def fit(self) -> None:
        size, sds = self.points.shape[1], np.linalg.norm(self._factor, axis=1)
        # Points of little density need not be met closely, and must not bend the fit where the posterior is.
        noise = np.square(0.003 + 0.002 * np.maximum(self.totals.max() - self.totals - size / 2, 0) ** 2)

        def regression(settings: Array) -> tuple[float, Array, Any]:
            return self._regression(settings[2:] / sds, math.exp(settings[0]), math.exp(settings[1]), noise)

        best, moves = regression(self._settings), np.diag([0.5, 2.0, *[0.1] * size])
        moves[1, 0], lowest, highest = 0.25, [0.0, -12.0, *[-0.8] * size], [3.5, 16.0, *[0.8] * size]
        for move in [*moves[:2], *moves, *moves[:2], *moves / 2]:
            for sign in (1, -1):
                start = best
                while (found := regression(trial := np.clip(self._settings + sign * move, lowest, highest)))[0] < best[
                    0
                ] - 0.1:
                    best, self._settings = found, trial
                if best is not start:
                    break
        (_, terms, factor), bend = best, np.zeros((size, size))
        bend[np.triu_indices(size)] = terms[1 + size :] / 2
        values, vectors = np.linalg.eigh(bend + bend.T)
        self._level, self._slope = terms[0] + self.values.max(), terms[1 : 1 + size]
        self._bend, self._rates = vectors * np.minimum(values, 0) @ vectors.T, self._settings[2:] / sds
        self._nodes, (self._length, variance) = self._warped(self.points, self._rates), np.exp(self._settings[:2])
        self._weights = variance * linalg.cho_solve(factor, self.values - self._quadratic(self._nodes))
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
        totals, samples = map(np.array, zip(*self._probed))
        central = samples[totals >= np.quantile(totals, 0.3)]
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

    def _compare(self, points: Array, progress: Progress) -> Array:
        """Move the guide's values by what it misses at `points` and all earlier ones. Returns the exact likelihoods."""
        exact, rough = (
            np.array([self._evaluate(each, x, progress).likelihood for x in points])
            for each in (self.exact, self.target)
        )
        known, before = np.isfinite(exact) & np.isfinite(rough), self._missed(self.points)
        self._compared = np.vstack([self._compared, self.whiten(points[known])])
        self._gaps = np.append(self._gaps, exact[known] - rough[known])
        change = self._missed(self.points) - before
        self.values, self.totals = self.values + change, self.totals + change
        return exact

    def _missed(self, white: Array) -> Array:
        if not self._gaps.size:
            return np.zeros(len(white))
        return self._gaps.mean() + _interpolated(self._compared, self._gaps - self._gaps.mean(), white)

    def _correct(self, fit: Fit, peak: Peak, rng: np.random.Generator) -> Fit:
        """Test it against exact values, and correct it by them."""
        size, progress = len(self.target.active), Progress("Correcting the likelihood by exact values")
        for _ in range(5):
            points = fit.resample(rng, max(8, size), math.sqrt(flattening(size)))
            guesses = np.array([self.likelihood(x) for x in points])
            errors = self._compare(points, progress) - guesses
            self.error = float(np.std(errors, ddof=1)) if np.isfinite(errors).all() else math.inf
            self.add(points, progress)
            self.fit()
            fit = fit_mixture(self.density, [peak], rng, 100 + 40 * self.target.size)
            if self.error <= 2 * SURROGATE_TOL:
                break
        return fit

    def refine(self, peak: Peak, rng: np.random.Generator, *, brief: bool) -> Fit:
        """Add points until fresh ones show it to be good. Returns a proposal for its posterior.

        It gives up early if `brief`, since a rough surrogate proposes nearly as well as a good one.
        """
        size, progress = len(self.target.active), Progress("Interpolating the hyperparameters' likelihood")
        terms, axes, power = (size + 1) * (size + 2) // 2, np.eye(size), flattening(size)
        most = np.clip(4e12 / self.target.cost, 3 * terms + 20, 4 * terms + 80 if brief else max(800, 4 * terms))
        most = most if self.target is self.exact else max(most, 16 * terms)  # a curved ridge needs them
        first = np.vstack([np.zeros(size), 3.5 * axes, -3.5 * axes, 1.2 * rng.standard_normal((terms + 2, size))])
        if self.target is not self.exact:  # first, since the guide's own mode may lie many sds away
            self._compare(self.colour(np.vstack([np.zeros(size), 2 * axes, -2 * axes])), progress)
        self.add(self.colour(first), progress)
        while True:
            self.fit()
            fit = fit_mixture(self.density, [peak], rng, 100 + 40 * self.target.size)
            if self.error <= SURROGATE_TOL or len(self.values) >= most or self.target.runs > 3 * most + 200:
                return fit if self.target is self.exact else self._correct(fit, peak, rng)
            count = max(min(4 * size + 2, 12), terms // 2, len(self.values) // 5)
            self.error = self._test(fit.resample(rng, count, math.sqrt(power)), math.sqrt(power), progress)
            self.add(
                self._far_from_known(fit.resample(rng, count * max(1, 60 // size**2), power), count // 3), progress
            )
