"""The Gaussians around which the exact chain moves, each the posterior given some Gaussian pseudo-data.

Any pseudo-data would give the right draws. These make the chain quick.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..backend import Array, Streams
from ..linear.data import Observations
from ..linear.problem import LinearProblem
from ..linear.samplers import perturb_and_solve
from ..linear.solvers.base import Route
from ..marginal.evidence import Evidence
from ..operators.base import Dense
from ..operators.sparse import stack
from .model import Expansion, Latent, Likelihood, Linearisation

#: The steps towards the matched Gaussian: their number in a round, their damping, and the most sds that one may go.
_ROUND, _DAMPING, _LONGEST_STEP = 6, 0.7, 1.5
#: A round ends once the centres and the sds move by less than this, in root mean square.
_SETTLED = 0.05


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
        cls, latent: Latent, problem: LinearProblem, route: Route, evidence: Evidence, streams: Streams
    ) -> "Matched":
        """With the predictors' moments in the posterior of `problem`."""
        system = problem.system
        count = 256 if system.cost < 3e6 else 48

        def squares(part: slice) -> Array:
            generators = streams.generators(range(count)[part])
            prior = problem.prior.root.draw(generators, 0.1)[0]
            draws = perturb_and_solve(system, route, prior, np.zeros((system.size, 1)), generators, 1.0, None)
            return np.square(system.apply_forward(np.ascontiguousarray(draws.values.T))).sum(axis=1)

        spread = problem.noise_sds * np.sqrt(np.sum(evidence.budget.map(squares, count), axis=0) / count)
        centre = latent.predictors(route.solve(system, problem.white_data[:, None], 0.1, None).update[:, 0])
        return cls(centre, np.maximum(spread, 1e-4 * spread.max() + 1e-100))

    def improved(self, latent: Latent, evidence: Evidence, streams: Streams) -> "Matched":
        """After a round of damped steps towards the pseudo-data that give back their own moments."""
        current = self
        route = None
        for _ in range(_ROUND):
            problem = current.problem(latent)
            route = evidence.route(problem.system, route)
            new = Matched.of(latent, problem, route, evidence, streams)
            change = (new.centre - current.centre) / np.maximum(current.spread, new.spread)
            share = min(_DAMPING, _LONGEST_STEP / max(np.abs(change).max(), 1e-9))
            centre = current.centre + share * (new.centre - current.centre)
            if not np.isfinite(latent.likelihood.misfit(centre)[0]):
                break
            ratios = new.spread / current.spread
            current = Matched(centre, current.spread * ratios**_DAMPING)
            if np.mean(change**2 + np.log(ratios) ** 2) < _SETTLED**2:
                break
        return current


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
