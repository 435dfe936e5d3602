"""The Gaussian pseudo-data around which the exact chain moves. Any would be right; these make it quick."""

from dataclasses import dataclass, field

import numpy as np

from ..backend import Array, Streams
from ..linear.problem import LinearProblem
from ..linear.samplers import perturb_and_solve
from ..linear.solvers.base import Route
from ..marginal.evidence import Evidence
from .model import Expansion, Latent, Likelihood


@dataclass(eq=False)
class StandIn:
    """The misfit is expanded over predictors with this `centre` and `spread`, whatever the hyperparameters are."""

    centre: Array
    spread: Array
    _known: tuple[Likelihood, Expansion] | None = field(default=None, init=False)

    def problem(self, latent: Latent) -> LinearProblem:
        if self._known is None or self._known[0] is not latent.likelihood:
            self._known = latent.likelihood, Expansion.over(latent.likelihood.misfit, self.centre, self.spread)
        return latent.stand_in(self._known[1])

    @classmethod
    def of(
        cls, latent: Latent, problem: LinearProblem, route: Route, evidence: Evidence, streams: Streams
    ) -> "StandIn":
        """With the predictors' moments in the posterior of `problem`."""
        system, count = problem.system, 256 if problem.system.cost < 3e6 else 48

        def squares(part: slice) -> Array:
            generators = streams.generators(range(count)[part])
            prior = problem.prior.root.draw(generators, 0.1)[0]
            draws = perturb_and_solve(system, route, prior, np.zeros((system.size, 1)), generators, 1.0, None)
            return np.square(system.push(np.ascontiguousarray(draws.values.T))).sum(axis=1)

        spread = problem.noise_sds * np.sqrt(np.sum(evidence.budget.map(squares, count), axis=0) / count)
        centre = latent.predictors(route.solve(system, problem.white_data[:, None], 0.1, None).update[:, 0])
        return cls(centre, np.maximum(spread, 1e-4 * spread.max() + 1e-100))

    def improved(self, latent: Latent, evidence: Evidence, streams: Streams) -> "StandIn":
        """After damped steps of variational Bayes. Unlike the mode, its fixed point leaves no pull on the hyperparameters."""
        current = self
        for count in range(6):
            problem = current.problem(latent)
            new = StandIn.of(latent, problem, evidence.route(problem.system, fresh=not count), evidence, streams)
            change = (new.centre - current.centre) / np.maximum(current.spread, new.spread)
            share = min(0.7, 1.5 / max(np.abs(change).max(), 1e-9))
            centre = current.centre + share * (new.centre - current.centre)
            if not np.isfinite(latent.likelihood.misfit(centre)[0]):
                break
            ratios = new.spread / current.spread
            current = StandIn(centre, current.spread * ratios**0.7)
            if np.mean(change**2 + np.log(ratios) ** 2) < 0.05**2:
                break
        return current
