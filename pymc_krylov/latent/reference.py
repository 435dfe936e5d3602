"""The Gaussians around which the exact chain moves, each the posterior given some Gaussian pseudo-data.

Any pseudo-data would give the right draws. These make the chain quick.
"""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..backend import Array, Generators, Streams
from ..linear.data import Observations
from ..linear.problem import LinearProblem
from ..linear.samplers import perturb_and_solve
from ..linear.solvers.base import Route
from ..marginal.evidence import Evidence
from ..operators.base import Dense, Diagonal
from ..operators.sparse import stack
from .model import Expansion, Latent, Likelihood, Linearisation

#: The steps towards the matched Gaussian: their number in a round, their damping, and the most sds that one may go.
_ROUND, _DAMPING, _LONGEST_STEP = 6, 0.7, 1.5
#: A round ends once the centres and the sds move by less than this, in root mean square.
_SETTLED = 0.05
#: Variances come from a factor up to this cost, and otherwise from draws: a few for the chain, and many for an answer.
_CHEAP_FACTOR, _FEW_DRAWS, _MANY_DRAWS = 1e9, 48, 192


class Reference(Protocol):
    @property
    def on_predictors(self) -> bool:
        """Whether there is one pseudo-datum for each predictor, which saves the chain a product with Q at every step."""

    def problem(self, latent: Latent) -> LinearProblem:
        """The pseudo-data under the prior, and near the likelihood, of `latent`."""


@dataclass(eq=False)
class Matched:
    """For a separable likelihood: its average over predictors with this `centre` and `spread`, as in variational Bayes.

    Unlike the Gaussian around the mode, it has nearly the posterior's mean, and leaves no pull on the hyperparameters.
    """

    centre: Array
    spread: Array
    on_predictors: bool = field(default=True, init=False)
    _known: tuple[Likelihood, Expansion] | None = field(default=None, init=False)

    def problem(self, latent: Latent) -> LinearProblem:
        known = self._known
        if known is None or known[0] is not latent.likelihood:
            self._known = known = latent.likelihood, Expansion.over(latent.likelihood.misfit, self.centre, self.spread)
        return latent.pseudo_problem(known[1], latent.forward, latent.offset)

    @classmethod
    def of(
        cls,
        latent: Latent,
        problem: LinearProblem,
        route: Route,
        evidence: Evidence,
        streams: Streams,
        precise: bool = False,
    ) -> "Matched":
        """With the predictors' moments in the posterior of `problem`."""
        spread = problem.noise_sds * np.sqrt(_leverages(problem, route, evidence, streams, precise))
        return cls(_mean_predictors(latent, problem, route), np.maximum(spread, 1e-4 * spread.max() + 1e-100))

    def _towards(self, new: "Matched", latent: Latent, damping: float) -> tuple["Matched", float]:
        """A step, and the root mean square of what separates the two, in sds."""
        change = (new.centre - self.centre) / np.maximum(self.spread, new.spread)
        share = min(damping, _LONGEST_STEP / max(np.abs(change).max(), 1e-9))
        centre = self.centre + share * (new.centre - self.centre)
        if not np.isfinite(latent.likelihood.misfit(centre)[0]):
            return self, 0.0
        ratios = new.spread / self.spread
        return Matched(centre, self.spread * ratios**damping), math.sqrt(np.mean(change**2 + np.log(ratios) ** 2))

    def improved(self, latent: Latent, evidence: Evidence, streams: Streams, steps: int = _ROUND) -> "Matched":
        """After damped steps towards the pseudo-data that give back their own moments."""
        current = self
        route = None
        for _ in range(steps):
            problem = current.problem(latent)
            route = evidence.route(problem.system, route)
            current, gap = current._towards(Matched.of(latent, problem, route, evidence, streams), latent, _DAMPING)
            if gap < _SETTLED:
                break
        return current

    def settled(self, latent: Latent, evidence: Evidence, streams: Streams) -> "Matched":
        """Close enough for totals, in which the errors of all predictors add up."""
        current = self.improved(latent, evidence, streams, 5 * _ROUND)
        for _ in range(2):
            problem = current.problem(latent)
            route = evidence.route(problem.system)
            current = Matched(current.centre, Matched.of(latent, problem, route, evidence, streams, True).spread)
            for _ in range(_ROUND):
                new = Matched(_mean_predictors(latent, current.problem(latent), route), current.spread)
                current, gap = current._towards(new, latent, 1.0)
                if gap * math.sqrt(len(new.centre)) < 1:
                    break
        return current


def centred_draws(problem: LinearProblem, route: Route, generators: Generators) -> Array:
    """Rough draws of the posterior less its mean, in columns."""
    system = problem.system
    prior = problem.prior.root.draw(generators, 0.1)[0]
    draws = perturb_and_solve(system, route, prior, np.zeros((system.size, 1)), generators, 1.0, None)
    return np.ascontiguousarray(draws.values.T)


def _mean_predictors(latent: Latent, problem: LinearProblem, route: Route) -> Array:
    return latent.predictors(route.solve(problem.system, problem.white_data[:, None], 0.05, None).update[:, 0])


def _leverages(problem: LinearProblem, route: Route, evidence: Evidence, streams: Streams, precise: bool) -> Array:
    """The posterior variance of each predictor, over that of its pseudo-datum's noise."""
    system = problem.system
    if route.factor and (precise or evidence.cost < _CHEAP_FACTOR):
        exact = route.factor.precisions(Diagonal(np.ones(system.size)), np.ones(system.size))
        if exact is not None:
            return np.maximum(1 - exact, 0.0)
    count = _MANY_DRAWS if precise or system.cost < 3e6 else _FEW_DRAWS

    def squares(part: slice) -> Array:
        draws = centred_draws(problem, route, streams.generators(range(count)[part]))
        return np.square(system.apply_forward(draws)).sum(axis=1)

    return np.sum(evidence.budget.map(squares, count), axis=0) / count


@dataclass(frozen=True, eq=False)
class Tangent:
    """The pseudo-data of one linearisation, whose Jacobian is held as a matrix."""

    around: Linearisation
    on_predictors: bool = False

    def problem(self, latent: Latent) -> LinearProblem:
        around = self.around
        return latent.pseudo_problem(around.under(latent), *latent.tangent(around.link, around.predictors))


class RankK:
    """The paper's Method 1: pseudo-data through k Golub-Kahan steps on a linearisation, Ã ≈ UBVᵀ.

    The steps start from the residual at mu + `deviation`, so around the mode the Gaussian's mean is the mode at any rank.
    The first `kept` pseudo-data stay as they are. Without a `rank`, it grows up to `most` for as long as that helps.
    """

    on_predictors = False

    def __init__(
        self, around: Linearisation, deviation: Array, kept: int, rank: int | None, most: int, memory: float | None
    ) -> None:
        problem = around.problem
        expansion = around.expansion
        self.around = around
        self.kept = kept
        forward = problem.system.forward
        if kept:
            forward = forward.rows(np.arange(kept, len(expansion.values)))
        residual = -(expansion.sds * expansion.gradient)[kept:]
        ones = np.ones(len(residual))
        residuals = Observations(None, forward, residual, 0 * ones, ones, None, ones > 0)
        linear = LinearProblem.from_observations([residuals], problem.cov, 0.0, problem.lam)
        approximation = linear.low_rank(rank or 1, rng=0, probes=8, memory=memory)
        if rank is None:
            approximation = approximation.for_acceptance(0.8, most)
        self.rank = approximation.rank
        self.basis, matrix = approximation.projection()
        self.forward = Dense(matrix)
        self.values = matrix @ (problem.mu + deviation)

    def problem(self, latent: Latent) -> LinearProblem:
        own = self.around.expansion
        new = self.around.under(latent)
        kept, count = self.kept, len(self.values)
        # At other hyperparameters, such as another noise, the projected data share the mean change of their weights.
        weight = np.mean((own.sds[kept:] / new.sds[kept:]) ** 2)
        expansion = Expansion(
            np.append(new.values[:kept], self.values),
            new.level,
            np.append(new.gradient[:kept], (own.sds * new.gradient)[kept:] @ self.basis),
            np.append(new.sds[:kept] ** -2, np.full(count, weight)),
            floored=False,
        )
        forward = stack([latent.forward.rows(np.arange(kept)), self.forward]) if kept else self.forward
        return latent.pseudo_problem(expansion, forward, np.append(latent.offset[:kept], np.zeros(count)))
