"""An emulator of a dear log likelihood: where it is evaluated, and how its error is measured."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from ..backend import Array
from ..backend.progress import Progress
from .modes import HyperMode
from .posterior import HyperPosterior, Position
from .proposal import Fit, fit_mixture, flattening
from .regression import Regression

#: The error aimed at: the sd, over the posterior, of the error in the log likelihood. It moves no mean by more sds.
EMULATOR_TOL = 0.05


class Emulator:
    """It is fitted in the coordinates where `mode` is a standard normal.

    With a `rough` likelihood, most of its points are evaluated by that, and a few `exact` ones correct them.
    """

    def __init__(self, exact: HyperPosterior, mode: HyperMode, rough: HyperPosterior | None) -> None:
        self.exact = exact
        self.target = target = rough or exact
        self.centre = mode.x
        pair = np.ix_(target.active, target.active)
        covariance = np.linalg.inv(np.linalg.inv(mode.covariance) + 0.1 * np.eye(target.size))
        self._regression = Regression(np.linalg.cholesky(covariance[pair]))
        self.points = np.zeros((0, np.count_nonzero(target.active)))
        self.values, self.totals = np.zeros(0), np.zeros(0)
        self._compared, self._gaps = self.points, np.zeros(0)
        self.error, self._probed = math.inf, list[tuple[float, Array]]()
        #: The least error of any test. A rare point in a far tail can raise a single one.
        self.least_error = math.inf
        self._missed: Callable[[Array], Array] = lambda white: np.zeros(len(white))

    def whiten(self, x: Array) -> Array:
        return (x - self.centre)[..., self.target.active] @ self._regression.inverse.T

    def colour(self, white: Array) -> Array:
        x = np.tile(self.centre, (len(white), 1))
        x[:, self.target.active] += white @ self._regression.factor.T
        return x

    def _evaluate(self, target: HyperPosterior, x: Array, progress: Progress) -> Position:
        position = target.at(x)
        progress(f"{target.counts['runs']} evaluations" + f", error {self.error:.2g}" * (self.error < math.inf))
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

    def fit(self) -> None:
        # Points of little density need not be met closely, and must not bend the fit where the posterior is.
        depths = np.maximum(self.totals.max() - self.totals - self.points.shape[1] / 2, 0)
        self._regression.fit(self.points, self.values, np.square(0.003 + 0.002 * depths**2))
        self.reach = 1.15 * max(float(np.linalg.norm(self.points[depths < 50], axis=1).max()), 3.5)
        self._ceiling = float(self.values.max()) + 1

    def likelihood(self, x: Array) -> float:
        """It falls off far from all plausible points, so that there is no false mode, however the fit extrapolates."""
        beyond = max(math.sqrt((white := self.whiten(x)) @ white) - 1.5 * self.reach, 0.0)
        return min(self._regression(white), self._ceiling - beyond**2 / 2)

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
        return math.sqrt(np.average(errors**2, weights=weights + 1e-3))

    def _compare(self, points: Array, progress: Progress) -> Array:
        """Move the rough values by what it misses at `points` and all earlier ones. Returns the exact likelihoods."""
        exact, rough = (
            np.array([self._evaluate(each, x, progress).likelihood for x in points])
            for each in (self.exact, self.target)
        )
        known, before = np.isfinite(exact) & np.isfinite(rough), self._missed(self.points)
        self._compared = np.vstack([self._compared, self.whiten(points[known])])
        self._gaps = np.append(self._gaps, exact[known] - rough[known])
        self._missed = self._regression.through_few(self._compared, self._gaps)
        change = self._missed(self.points) - before
        self.values, self.totals = self.values + change, self.totals + change
        return exact

    def _correct(self, fit: Fit, mode: HyperMode, rng: np.random.Generator) -> Fit:
        """Test it against exact values, and correct it by them."""
        size, progress = self.points.shape[1], Progress("Correcting the likelihood by exact values")
        earlier = 0.0
        for _ in range(max(5, size + 2)):
            points = fit.distinct(rng, max(8, 3 * size // 2), math.sqrt(flattening(size)))
            guesses = np.array([self.likelihood(x) for x in points])
            errors = self._compare(points, progress) - guesses
            measured = math.sqrt(np.mean(errors**2)) if np.isfinite(errors).all() else math.inf
            self.error, earlier = max(measured, earlier / 3), measured  # a few points can be lucky
            self.add(points, progress)
            self.fit()
            fit = fit_mixture(self.density, [mode], rng, 100 + 40 * self.target.size)
            if self.error <= 2 * EMULATOR_TOL:
                break
        return fit

    def refine(self, mode: HyperMode, rng: np.random.Generator, *, brief: bool) -> Fit:
        """Add points until fresh ones show it to be good. Returns a proposal for its posterior.

        It gives up early if `brief`, since a rough emulator proposes nearly as well as a good one.
        """
        size, progress = self.points.shape[1], Progress("Interpolating the hyperparameters' likelihood")
        terms, axes, power = (size + 1) * (size + 2) // 2, np.eye(size), flattening(size)
        most = np.clip(4e12 / self.target.cost, 3 * terms + 20, 4 * terms + 80 if brief else max(800, 4 * terms))
        # Rough points are cheap, and their fit need be no better than the correction will be.
        most, tol = (most, EMULATOR_TOL) if self.target is self.exact else (max(most, 16 * terms), 2 * EMULATOR_TOL)
        first = np.vstack([np.zeros(size), 3.5 * axes, -3.5 * axes, 1.2 * rng.standard_normal((terms + 2, size))])
        if self.target is not self.exact:  # first, since the rough likelihood's own mode may lie many sds away
            self._compare(self.colour(np.vstack([np.zeros(size), 2 * axes, -2 * axes])), progress)
        self.add(self.colour(first), progress)
        while True:
            self.fit()
            last = self.error <= tol or len(self.values) >= most or self.target.counts["runs"] > 3 * most + 200
            fit = fit_mixture(self.density, [mode], rng, 100 + 40 * self.target.size, 6 if last else 3)
            if last:
                return fit if self.target is self.exact else self._correct(fit, mode, rng)
            count = max(min(4 * size + 2, 12), terms // 2, len(self.values) // 5)
            self.error = self._test(fit.distinct(rng, count, math.sqrt(power)), math.sqrt(power), progress)
            self.least_error = min(self.least_error, self.error)
            self.add(
                self._far_from_known(fit.resample(rng, count * max(1, 60 // size**2), power), count // 3), progress
            )
