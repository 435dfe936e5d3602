"""Kernels that tune themselves. Nothing adapts unless a move is told that it is tuning."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy  # its submodules load on first use

from ..backend import Array
from .moves import Move, Proposals, State, Target, hmc_move, pcn_move

_PATH = 1.5
_MAX_LEAPS = 100


def _tail_shape(log_weights: Array) -> float:
    """A Pareto fit that only steers the choice of kernel, so every seed's draws depend on its numbers."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    tail = finite[-int(min(len(finite) / 5, 3 * np.sqrt(len(finite)))) - 1 :]
    if len(finite) < 25 or np.ptp(tail) > 300:
        return np.inf
    excess = np.expm1(tail[1:] - tail[0])
    return (
        float(scipy.stats.genpareto.fit(excess / np.median(excess), 0.3, floc=0)[0])
        if np.median(excess) > 1e-6
        else 0.0
    )


@dataclass
class Tuner:
    """Steers a step size towards an acceptance, and keeps recent averages of what the kernel achieves."""

    step: float
    largest: float
    aim: float
    count: int = 0
    acceptance: float = 0.0
    #: One minus the autocorrelation that the moves give to a direction in which the target is Gaussian.
    progress: float = 0.0
    cost: float = 1.0
    #: The Pareto k of the proposals' weights; kept for the independence sampler only.
    tail: float = 0.0

    def record(self, probability: float, progress: float = 1.0, cost: float = 1.0) -> None:
        self.count += 1
        self.step = min(self.largest, max(1e-8, self.step * math.exp((probability - self.aim) * 1.5 / self.count**0.6)))
        rate = 2 / (self.count + 1)  # later moves count for more
        self.acceptance += rate * (probability - self.acceptance)
        self.progress += rate * (probability * progress - self.progress)
        self.cost += rate * (cost - self.cost)

    @property
    def efficiency(self) -> float:
        """Effective draws for each evaluation."""
        return self.progress / (2 - self.progress) / self.cost


#: It maps a state, a draw of the target's Gaussian, a step size and a generator to a move, its leaps and its progress.
Transition = Callable[[Target, State, Array, float, np.random.Generator], tuple[Move, int, float]]


def _pcn(target: Target, state: State, draw: Array, step: float, rng: np.random.Generator) -> tuple[Move, int, float]:
    return pcn_move(target, state, draw, step, rng.random()), 1, 1 - math.sqrt(1 - step**2)


def _hmc(target: Target, state: State, draw: Array, step: float, rng: np.random.Generator) -> tuple[Move, int, float]:
    step *= rng.uniform(0.6, 1.2)
    leaps = min(_MAX_LEAPS, max(1, round(_PATH * rng.uniform(0.8, 1.3) / step)))
    return hmc_move(target, state, draw, step, leaps, rng.random()), leaps, 1 - math.cos(step * leaps)


#: Each with the tuner that it starts from.
TRANSITIONS: dict[str, tuple[Transition, Tuner]] = {
    "independence": (_pcn, Tuner(1.0, 1.0, 0.0)),
    "pcn": (_pcn, Tuner(0.5, 1.0, 0.3)),
    "hmc": (_hmc, Tuner(0.4, _PATH, 0.8)),
}
KERNELS = tuple(TRANSITIONS)


class FieldKernel:
    """One of the three kernels. With "auto", tuning runs them all, and the most efficient is kept."""

    def __init__(self, method: str) -> None:
        self.method = method
        self._weights: list[float] = []
        self.tuners = {name: replace(tuner) for name, (_, tuner) in TRANSITIONS.items()}

    @property
    def choice(self) -> str:
        if self.method != "auto":
            return self.method
        # Where the weights have a heavy tail, moves without a gradient stick for longer than averages suggest.
        fresh = self.tuners["independence"]
        trusted = KERNELS[2:] if fresh.tail > 0.6 else KERNELS if fresh.acceptance > 0.4 else KERNELS[1:]
        scores = {name: self.tuners[name].efficiency * (0.5 if name == "pcn" else 1.0) for name in trusted}
        return max(scores, key=scores.__getitem__)

    def restart(self) -> None:
        """Adapt quickly again, after the target has changed."""
        self._weights.clear()
        for tuner in self.tuners.values():
            tuner.count = min(tuner.count, 5)

    def move(self, target: Target, state: State, proposals: Proposals, *, tune: bool) -> tuple[State, dict[str, float]]:
        for name in KERNELS if tune and self.method == "auto" else [self.choice]:
            tuner, (draw, error, rng) = self.tuners[name], proposals.take()
            move, leaps, progress = TRANSITIONS[name][0](target, state, draw, tuner.step, rng)
            state = move.state
            if tune:
                tuner.record(move.probability, progress, leaps + 1 + (name == "hmc"))
            if tune and name == "independence":
                self._weights.append(-move.proposed)
                if len(self._weights) % 50 == 0:
                    tuner.tail = _tail_shape(np.array(self._weights))
        figures = {"accepted": move.accepted, "log_weight": -move.proposed, "evaluations": leaps, "prior_error": error}
        figures |= {"acceptance_rate": move.probability, "diverging": name == "hmc" and move.probability == 0}
        return state, figures | {"kernel": KERNELS.index(name), "step_size": self.tuners[name].step}


class ParameterProposal:
    """For a few parameters: a random walk shaped by the potential's curvature, and now and then a Student-t
    fitted to the tuning draws, which can cross the whole posterior."""

    def __init__(self, size: int) -> None:
        self.tuner = Tuner(2 / math.sqrt(max(size, 1)), 10.0, 0.33)
        self.factor: Array = 0.1 * np.eye(size)
        self.history: list[Array] = []
        self.curvatures: list[Array] = []
        #: The mean, then the rows of the covariance.
        self.fitted: Array | None = None

    def propose(self, point: Array, rng: np.random.Generator) -> tuple[Array, float, bool]:
        """A point, log q(new | old) − log q(old | new), and whether it is a step of the random walk."""
        if self.fitted is None or rng.random() < 0.7:
            # Steps of nearly one length go further than Gaussian ones.
            direction = rng.standard_normal(len(point))
            direction *= rng.uniform(0.7, 1.3) * math.sqrt(len(point)) / np.linalg.norm(direction)
            return point + self.tuner.step * self.factor @ direction, 0.0, True
        fitted = scipy.stats.multivariate_t(self.fitted[0], self.fitted[1:], df=5, allow_singular=True)
        new = np.reshape(fitted.rvs(random_state=rng), -1)
        return new, float(fitted.logpdf(new) - fitted.logpdf(point)), False

    def measure(self, potential: Callable[[Array], float], point: Array) -> None:
        """Reshape the walk by second differences. A ridge shows in them at once, and only slowly in the draws."""
        steps, here, size = self.factor.T, potential(point), len(point)
        up, down = (np.array([potential(point + sign * step) for step in steps]) for sign in (1, -1))
        bends = np.diag(up + down - 2 * here)
        for i, j in combinations(range(size), 2):
            both = potential(point + steps[i] + steps[j]) + potential(point - steps[i] - steps[j]) - 2 * here
            bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
        if np.isfinite(bends).all():
            inverse = np.linalg.inv(self.factor)
            values, vectors = np.linalg.eigh(inverse.T @ bends @ inverse)
            self.curvatures.append((vectors * np.maximum(np.abs(values), 0.5)) @ vectors.T)
            self.factor = np.linalg.cholesky(
                np.linalg.inv(np.mean(self.curvatures[len(self.curvatures) // 2 :], axis=0))
            )
            self.tuner.count = min(self.tuner.count, 10)

    def adapt(self, point: Array, probability: float, walked: bool) -> None:
        self.history.append(point)
        if walked:
            self.tuner.record(probability)
        if len(self.history) >= 80 and len(self.history) % 20 == 0:
            recent = np.array(self.history[len(self.history) // 3 :])
            self.fitted = np.vstack(
                [recent.mean(axis=0), np.atleast_2d(np.cov(recent.T)) + 0.5 * self.factor @ self.factor.T]
            )
