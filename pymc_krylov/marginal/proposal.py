"""A mixture of Student-t distributions, fitted to a posterior by importance sampling, and the Metropolis move with it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..backend import Array
from ..backend.progress import Progress
from ..linear.results import Estimate, mean_estimate
from .modes import HyperMode

Density = Callable[[Array], float]
#: Each component has a wide twin with heavy tails, so that no region of the posterior is proposed too seldom.
_DEGREES, _TWIN_DEGREES, _TWIN_SCALE, _TWIN_SHARE = 8.0, 3.0, 2.0, 0.04
_WALK_SHARE = 0.06


class Mixture:
    def __init__(self, weights: Array, means: Array, covariances: Array) -> None:
        self.weights, self.means, self.covariances = weights / weights.sum(), means, covariances
        factors, (count, size) = np.linalg.cholesky(covariances), means.shape
        self._shares = np.append((1 - _TWIN_SHARE) * self.weights, _TWIN_SHARE * self.weights)
        self._means, self._factors = np.tile(means, (2, 1)), np.concatenate([0.95 * factors, _TWIN_SCALE * factors])
        self._degrees, self._inverses = np.repeat([_DEGREES, _TWIN_DEGREES], count), np.linalg.inv(self._factors)
        self._shifts = self._inverses @ self._means[:, :, None]
        self._constants = special.gammaln((self._degrees + size) / 2) - special.gammaln(self._degrees / 2)
        self._constants += (
            np.log(self._shares) + np.linalg.slogdet(self._inverses)[1] - size / 2 * np.log(np.pi * self._degrees)
        )

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        chosen = np.searchsorted(np.cumsum(self._shares)[:-1], rng.random(count))
        white = rng.standard_normal((count, self.means.shape[1]))
        white *= np.sqrt(self._degrees[chosen] / rng.chisquare(self._degrees[chosen]))[:, None]
        return self._means[chosen] + np.einsum("nij,nj->ni", self._factors[chosen], white)

    def _parts(self, points: Array) -> Array:
        """The log density of each component, in rows."""
        white = self._inverses @ points.T
        white -= self._shifts
        squares = np.einsum("kin,kin->kn", white, white)
        degrees = self._degrees[:, None]
        return self._constants[:, None] - (degrees + points.shape[1]) / 2 * np.log(1 + squares / degrees)

    def log_density(self, points: Array) -> Array:
        parts = self._parts(points)
        largest = parts.max(axis=0)
        return largest + np.log(np.exp(parts - largest).sum(axis=0))

    def beside(self, other: "Mixture", share: float) -> "Mixture":
        weights = np.append((1 - share) * self.weights, share * other.weights)
        return Mixture(weights, np.vstack([self.means, other.means]), np.vstack([self.covariances, other.covariances]))

    def split(self) -> "Mixture":
        """With its heaviest component cut in two along that one's longest axis."""
        heaviest = int(np.argmax(self.weights))
        values, vectors = np.linalg.eigh(self.covariances[heaviest])
        shift, kept = 0.6 * math.sqrt(values[-1]) * vectors[:, -1], [*range(len(self.weights)), heaviest]
        weights, means, covariances = self.weights[kept], self.means[kept], self.covariances[kept]
        for place, sign in ((heaviest, 1), (-1, -1)):
            weights[place], means[place] = weights[place] / 2, means[place] + sign * shift
            covariances[place] -= np.outer(shift, shift)
        return Mixture(weights, means, covariances)

    def fitted(self, points: Array, weights: Array) -> "Mixture":
        """Steps of EM. `weights` add up to their effective number, and a few more go to the present components."""
        mixture, held = self, points.shape[1] + 2.0
        counted = weights > 1e-3 * weights.mean()
        points, weights = points[counted], weights[counted]
        for _ in range(12):
            parts = mixture._parts(points)
            shares = np.exp(parts - parts.max(axis=0)).reshape(2, -1, len(points)).sum(axis=0)
            shares *= weights / shares.sum(axis=0)
            totals = shares.sum(axis=1)
            means = (shares @ points + self.means) / (totals + 1)[:, None]
            gaps = points.T - means[:, :, None]
            scatter = (shares[:, None] * gaps) @ gaps.swapaxes(1, 2) + held * self.covariances
            mixture = Mixture(totals + 0.01 * weights.sum(), means, scatter / (totals + held)[:, None, None])
        return mixture

    def propose(self, x: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """A new point, and log q(x | new) − log q(new | x).

        Most proposals are independent. A few are steps of a walk, which leave a far tail that the mixture has missed.
        """
        if rng.random() < _WALK_SHARE:
            factor = self._factors[rng.integers(len(self.weights))]
            return x + 2.4 / math.sqrt(len(x)) * factor @ rng.standard_normal(len(x)), 0.0
        new = self.sample(rng, 1)[0]
        old_density, new_density = self.log_density(np.array([x, new]))
        return new, float(old_density - new_density)

    def move(self, density: Density, x: Array, value: float, rng: np.random.Generator) -> tuple[Array, float, float]:
        """One reversible step: the new point, its density, and the chance that the proposal had."""
        new, asymmetry = self.propose(x, rng)
        proposed = density(new)
        chance = math.exp(min(proposed - value + asymmetry, 0.0)) if proposed > -math.inf else 0.0
        if rng.random() < chance:
            return new, proposed, chance
        return x, value, chance


@dataclass(frozen=True, eq=False)
class Fit:
    """A mixture, and all points that it was fitted to with their log densities and log importance weights."""

    mixture: Mixture
    points: Array
    values: Array
    log_weights: Array
    #: The number of points that were proposed, those of zero density included.
    count: int

    @property
    def log_mass(self) -> Estimate:
        """The log of the density's integral."""
        weights = np.zeros(self.count)
        weights[: len(self.points)] = np.exp(self.log_weights - self.log_weights.max())
        mean = mean_estimate(weights)
        return Estimate(float(self.log_weights.max()) + math.log(mean.value), mean.error / mean.value)

    def _log_chances(self, power: float) -> Array:
        return self.log_weights + (power - 1) * self.values

    @cached_property
    def _shares(self) -> Array:
        return np.cumsum(special.softmax(self.log_weights))

    def resample(self, rng: np.random.Generator, count: int, power: float = 1.0) -> Array:
        """Draws from the density raised to `power`."""
        shares = self._shares if power == 1 else np.cumsum(special.softmax(self._log_chances(power)))
        return self.points[np.searchsorted(shares[:-1], rng.random(count))]

    def distinct(self, rng: np.random.Generator, count: int, power: float) -> Array:
        """As `resample`, without repeats."""
        keys = self._log_chances(power) + rng.gumbel(size=len(self.points))
        return self.points[np.argsort(-keys)[:count]]


def flattening(size: int) -> float:
    """A power of the density that fills its tails, and still overlaps it in `size` dimensions."""
    return max(0.25, 1 - 1.3 / math.sqrt(size))


def _refitted(mixture: Mixture, points: Array, log_weights: Array, most: int) -> Mixture:
    size = points.shape[1]
    # A few huge weights would shrink the mixture onto their points.
    weights = special.softmax(np.minimum(log_weights, np.sort(log_weights)[-size - 2]))
    effective = 1 / (weights @ weights)
    for _ in range(2):
        room = len(mixture.weights) < min(most, effective / (6 * size + 6))
        mixture = (mixture.split() if room else mixture).fitted(points, effective * weights)
    return mixture


def fit_mixture(
    density: Density, modes: Sequence[HyperMode], rng: np.random.Generator, batch: int, least: int = 6
) -> Fit:
    """At `least` so many rounds of `batch` points, each weighed against all mixtures so far, until the weights are even enough.

    A part of the mixture is fitted to the flattened density. That draws it into narrow, bent tails, such as the one
    towards zero noise, which a fit to the density itself would never see.
    """
    masses, size = special.softmax([mode.log_mass for mode in modes]), len(modes[0].x)
    covariances = np.array([np.linalg.inv(np.linalg.inv(mode.covariance) + 0.1 * np.eye(size)) for mode in modes])
    power, means, most = flattening(size), np.array([mode.x for mode in modes]), len(modes) + 6
    core, wide = (Mixture(masses + 0.1, means, scale * covariances) for scale in (1.2, 1.3 / power))
    points, values, progress = np.zeros((0, size)), np.zeros(0), Progress("Fitting a proposal to the hyperparameters")
    mixtures = []
    for count in range(12):
        mixtures.append(core.beside(Mixture(wide.weights, wide.means, (1 + size**-0.5) * wide.covariances), 0.85))
        new = mixtures[-1].sample(rng, batch)
        new_values = np.array([density(x) for x in new])
        points, values = (
            np.vstack([points, new[new_values > -np.inf]]),
            np.append(values, new_values[new_values > -np.inf]),
        )
        proposed = np.logaddexp.reduce([each.log_density(points) for each in mixtures], axis=0)
        core, wide = (
            _refitted(each, points, own * values - proposed, most) for each, own in ((core, 1), (wide, power))
        )
        effective = min(1 / np.square(special.softmax(own * values - proposed)).sum() for own in (1, power))
        progress(f"{len(points)} points are worth {effective:.0f} draws")
        if count + 1 >= least and effective > 1.2 * batch:
            break
    return Fit(
        core.beside(wide, 0.25), points, values, values - proposed + math.log(len(mixtures)), batch * len(mixtures)
    )
