"""The Laplace approximation: the mode by Newton's method on pseudo-data, and the evidence there with its gradient."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..backend import Array, ConvergenceError, Streams
from ..linear.inversion import SolveOptions
from ..linear.problem import LinearProblem
from ..linear.solvers.base import Route
from ..marginal.evidence import Evaluation, Evidence, summed_slope
from .model import Expansion, Latent

#: In posterior sds. The log determinant is of first order in the mode's error.
_MODE_TOL, _MAX_STEPS = 1e-3, 300


@dataclass(frozen=True, eq=False)
class Mode:
    """`problem` is linearised at `predictors`, and its mean is `error` posterior sds from mu + `deviation`."""

    latent: Latent
    problem: LinearProblem
    expansion: Expansion
    route: Route
    deviation: Array
    predictors: Array
    error: float
    steps: int


@dataclass(frozen=True, eq=False)
class LaplaceEvaluation(Evaluation):
    mode: Mode | None = None


def _objective(latent: Latent, dual: Array, deviation: Array) -> float:
    return latent.likelihood.misfit(latent.predictors(deviation))[0] + float(dual @ deviation) / 2


def starting_problem(latent: Latent) -> LinearProblem:
    if not math.isfinite(latent.likelihood.misfit(latent.base)[0]):
        raise ValueError(
            "The likelihood is zero or NaN at the prior mean, where the search for the mode starts. Choose another mu, "
            "or write a hard constraint as a transform such as exp(s)."
        )
    return latent.linearised(latent.base)[0]


class LaplaceEvidence:
    """`Evidence` for latent models. Each search starts from the predictors at which the last one ended."""

    guided = False

    def __init__(self, reference: Latent, options: SolveOptions, streams: Streams) -> None:
        self.linear = Evidence(starting_problem(reference), options, streams)
        self.dense, self.cost, self.options = self.linear.dense, 4 * self.linear.cost, options
        self._last: Array | None = None

    def search(self, latent: Latent, *, fresh: bool = False, most: int = _MAX_STEPS) -> Mode:
        """Newton's method with a line search, which keeps Q⁻¹·deviation as the `dual`. It may end short of the mode."""
        dual = deviation = np.zeros(latent.linear.domain.size)
        value, error, weights = _objective(latent, dual, deviation), math.inf, None
        warm = self._last is not None and math.isfinite(latent.likelihood.misfit(self._last)[0])
        if not (warm or math.isfinite(value)):
            raise ConvergenceError("The likelihood is zero or NaN where the search for the mode starts.")
        predictors = self._last if warm and self._last is not None else latent.base
        for count in range(most):
            problem, expansion = latent.linearised(predictors)
            system, sds = problem.system, expansion.sds[:, None]
            route = self.linear.route(system, fresh=fresh and (not count or (error > 3 and not self.linear.at_points)))
            guess = np.zeros_like(sds) if weights is None else weights * sds
            start = system.smooth(system.pull(guess))
            rhs = problem.white_data[:, None] - guess - system.push(start)
            tol = float(np.clip(1e-3 * np.linalg.norm(rhs), _MODE_TOL / 3, 0.3))
            solution = route.solve(system, rhs, max(tol, self.options.tol), self.options.maxiter, aim=tol)
            weights = (guess + solution.weights) / sds
            turn, move = (system.pull(guess) + solution.dual)[:, 0] - dual, (start + solution.update)[:, 0] - deviation
            before, error = error, math.sqrt(abs(turn @ move) + np.square(system.push(move[:, None])).sum())
            mode = Mode(
                latent, problem, expansion, route, deviation, predictors, error + float(solution.errors[0]), count
            )
            if (count or not warm) and (mode.error <= _MODE_TOL or before <= error < 10 * _MODE_TOL):
                break
            for length in 0.5 ** np.arange(30):
                trial = _objective(latent, dual + length * turn, deviation + length * move)
                # The last term is for the rounding of a large sum.
                if trial <= value - 0.05 * length * error**2 * (count > 0) + 1e-12 * abs(value) and trial < math.inf:
                    dual, deviation, value = dual + length * turn, deviation + length * move, trial
                    break
            else:
                if count or not warm:
                    break
            predictors = latent.predictors(deviation)
        return mode

    def mode(self, latent: Latent, *, fresh: bool = False) -> Mode:
        if (mode := self.search(latent, fresh=fresh)).expansion.kinked:
            raise ConvergenceError(
                "The likelihood has a kink at the field's mode, and so no Laplace approximation. Use pk.sample()."
            )
        if not mode.error <= 0.05:
            raise ConvergenceError(
                f"The search for the field's mode stopped after {mode.steps + 1} Newton steps, {mode.error:.2g} posterior sd "
                "short. The likelihood has a kink or a hard edge there, or is far from log-concave. Use pk.sample()."
            )
        self._last = mode.predictors
        return mode

    def at(self, latent: Latent, *, fresh: bool = False) -> LaplaceEvaluation:
        mode = self.mode(latent, fresh=fresh)
        found = self.linear.by_route(mode.problem, mode.route)
        return LaplaceEvaluation(**vars(found), mode=mode)

    def _follow(
        self, here: Evaluation, mode: Mode, others: list[Latent], steps: Array
    ) -> tuple[list[LinearProblem], Array]:
        """The neighbours' problems at their own modes, by Newton steps on the solver at hand; and the information."""

        def state(latent: Latent, predictors: Array, weights: Array) -> tuple[LinearProblem, Array, Array]:
            problem = latent.linearised(predictors)[0]
            white = weights * problem.noise_sds[:, None]
            deviation = problem.system.smooth(problem.system.pull(white))
            residual = problem.white_data[:, None] - white - problem.system.push(deviation)
            return problem, residual[:, 0], latent.predictors(deviation[:, 0])

        sds, system = here.problem.noise_sds[:, None], here.problem.system
        weights, places = np.tile(here.weights / sds, len(others)), [mode.predictors] * len(others)
        # What is left of the error at the mode is the same for all, and must not count as a change.
        _, residual, origin = state(mode.latent, mode.predictors, here.weights / sds)
        for count in range(30):
            problems, residuals, ends = zip(*map(state, others, places, weights.T[:, :, None]))
            columns = (np.transpose(residuals) - residual[:, None]) / steps
            solved = self.linear.solve_scaled(here, columns, 1e-3 if count else 1e-4)
            moves = mode.latent.linear.readings[0].forward.apply(system.smooth(system.pull(solved))) * steps
            new = [mode.predictors + end - origin + move for end, move in zip(ends, moves.T)]
            if not count:
                # An outlier's weight is a floor, by which its change would be magnified.
                damped = columns / np.sqrt(1 + (here.weights / 3) ** 4)
                information = damped.T @ self.linear.solve_scaled(here, damped, 1e-3) / 2
            elif all(np.linalg.norm(a - b) <= 3e-3 * np.linalg.norm(a - mode.predictors) for a, b in zip(new, places)):
                break
            weights, places = weights + solved * steps / sds, new
        return list(problems), information

    def slope(
        self, here: LaplaceEvaluation, neighbours: Iterable[tuple[Latent, float]], exact: bool
    ) -> tuple[Array, Array, Array]:
        """As `Evidence.slope`. The fit is stationary at the mode, so only the log determinant sees the mode move."""
        mode = here.mode
        assert mode
        others, steps = zip(*neighbours)
        dual = here.problem.system.pull(here.weights)
        deviation, (value, gradient) = (
            here.problem.system.smooth(dual)[:, 0],
            mode.latent.likelihood.misfit(mode.predictors),
        )
        origin, fits = mode.latent.predictors(deviation), []
        for other in others:
            moved = other.linear.prior.apply(dual)[:, 0]
            own = other.likelihood.misfit(mode.predictors)[0] - value
            fits.append(-own - gradient @ (other.predictors(moved) - origin) - dual[:, 0] @ (moved - deviation) / 2)
        problems, information = self._follow(here, mode, list(others), np.array(steps))
        traces = np.array([each[0] for each in self.linear.differences(here, zip(problems, steps), exact)])
        noises = np.array([each.noise_logdet - here.problem.noise_logdet for each in problems])
        return summed_slope(((fits + noises / 2) / steps)[:, None] - traces / 2, information)
