"""The matched Gaussian: that in which the likelihood's gradient, on average, balances the prior's.

Draws around the mode are biased wherever the likelihood is skewed, and totals of them more so. These are not, to first order.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..backend import Array, Streams
from ..backend.progress import Progress
from ..linear.model import LinearModel
from ..linear.problem import LinearProblem
from ..linear.solvers.base import Route
from ..marginal.evidence import Evidence
from .laplace import FieldMode
from .model import Latent, Linearisation
from .reference import Matched, Reference, Tangent, centred_draws

#: Without a term for each predictor, the average is taken over this many pairs of opposite draws.
_PAIRS = 12
#: The linearisations and the steps after each, and the posterior sds at which those end.
_ROUNDS, _STEPS, _SETTLED = 4, 8, 0.1


@dataclass(frozen=True, eq=False)
class Tilted:
    """The pseudo-data of a linearisation, times exp(tiltᵀs), which moves their Gaussian and keeps its covariance."""

    tangent: Tangent
    tilt: Array
    on_predictors = False

    def problem(self, latent: Latent) -> LinearProblem:
        problem = self.tangent.problem(latent)
        problem.tilt_by(self.tilt)
        problem.log_factor += float(self.tilt @ (problem.mu - problem.untilted_mu)) / 2
        return problem


def log_ratios(latent: Latent, problem: LinearModel, fields: Array) -> Array:
    """The log of the true likelihood over that of the pseudo-data of `problem`, for each flat field."""
    constant = (problem.system.size * math.log(2 * math.pi) + problem.noise_logdet) / 2 - problem.log_factor
    changes = np.ascontiguousarray((fields - problem.mu).T)
    ratios = constant + np.square(problem.white_data[:, None] - problem.system.apply_forward(changes)).sum(axis=0) / 2
    if problem.tilt is not None:  # `log_factor` holds the part that completes the square
        ratios -= problem.tilt @ changes + problem.tilt @ (problem.mu - problem.untilted_mu) / 2
    return ratios - [latent.likelihood.misfit(latent.predictors(field - latent.prior.mu))[0] for field in fields]


class _AveragedSearch:
    """Gauss-Newton steps on the misfit averaged over fixed `offsets` of the predictors. Q⁻¹·`deviation` is `dual`."""

    def __init__(self, mode: FieldMode) -> None:
        self.latent = mode.around.latent
        self.deviation = mode.deviation
        self.dual = mode.dual

    def _objective(self, deviation: Array, dual: Array, offsets: Array) -> tuple[float, Array]:
        centre = self.latent.predictors(deviation)
        values, gradients = zip(*(self.latent.likelihood.misfit(centre + offset) for offset in offsets))
        return float(np.mean(values) + dual @ deviation / 2), np.mean(gradients, axis=0)

    def descend(self, around: Linearisation, route: Route, offsets: Array) -> float:
        """Returns the length of its first step, in posterior sds."""
        system = around.problem.system
        value, gradient = self._objective(self.deviation, self.dual, offsets)
        if not math.isfinite(value):  # the Gaussian reaches past an edge of the likelihood
            return 0.0 if np.abs(offsets).max() < 1e-9 else self.descend(around, route, offsets / 2)
        lengths = []
        for _ in range(_STEPS):
            pull = -(self.latent.forward.adjoint(gradient[:, None]) + self.dual[:, None])
            image = system.apply_cov(pull)
            solution = route.solve(system, system.apply_forward(image), _SETTLED / 3, None)
            turn, move = (pull - solution.dual)[:, 0], (image - solution.update)[:, 0]
            lengths.append(math.sqrt(abs(pull[:, 0] @ move)))
            if lengths[-1] < _SETTLED:
                break
            for share in 0.5 ** np.arange(12):
                trial = self._objective(self.deviation + share * move, self.dual + share * turn, offsets)
                if trial[0] < value - 0.2 * share * lengths[-1] ** 2:
                    value, gradient = trial
                    self.deviation = self.deviation + share * move
                    self.dual = self.dual + share * turn
                    break
            else:
                break
        return lengths[0]


def _by_draws(mode: FieldMode, evidence: Evidence, streams: Streams) -> Tilted:
    """As in metric Gaussian variational inference (Knollmüller and Enßlin 2019)."""
    search = _AveragedSearch(mode)
    latent, around, route = search.latent, mode.around, mode.route
    progress = Progress("Matching the Gaussian")
    for count in range(_ROUNDS):
        if count:
            around = latent.linearised(latent.predictors(search.deviation))
            route = evidence.route(around.problem.system)
        offsets = latent.forward.apply(centred_draws(around.problem, route, streams.generators(range(_PAIRS)))).T
        length = search.descend(around, route, np.vstack([offsets, -offsets]))
        progress(f"round {count + 1}, {length:.2g} sd moved")
        if length < 3 * _SETTLED:
            break
    problem = around.problem
    residual = problem.system.apply_forward(search.deviation[:, None]) - problem.white_data[:, None]
    return Tilted(Tangent(around), search.dual + problem.system.apply_adjoint(residual)[:, 0])


def matched_reference(mode: FieldMode, evidence: Evidence, streams: Streams) -> Reference:
    """At the hyperparameters of `mode`. `evidence` chooses the routes."""
    latent = mode.around.latent
    if not latent.likelihood.separable:
        return _by_draws(mode, evidence, streams)
    return Matched.of(latent, mode.problem, mode.route, evidence, streams).settled(latent, evidence, streams)
