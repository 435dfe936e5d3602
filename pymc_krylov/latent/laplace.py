"""The Laplace approximation: the mode by Newton's method on pseudo-data, and the evidence there with its gradient."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..backend import Array, ConvergenceError, Streams
from ..backend.progress import Progress
from ..linear.inversion import SolveOptions
from ..linear.problem import LinearProblem
from ..linear.solvers.base import Route, Solution
from ..linear.system import System
from ..marginal.evidence import Derivatives, Evaluation, Evidence, Neighbours
from .model import Latent, Linearisation, curvature

#: In posterior sds. The log determinant is of first order in the mode's error.
_MODE_TOL = 1e-3
#: A search that ends further from the mode has failed.
_WORST_ERROR = 0.05
_MAX_STEPS = 300
#: Two modes within this many posterior sds are one, and one that is this much lower in log density has no mass.
_SAME_MODE, _NEGLIGIBLE = 4.0, 15.0
#: Below this cost of a Newton step, more starts are tried.
_CHEAP = 1e8
#: A factor that takes no longer than so many steps of an iteration is always made anew.
_FEW_STEPS = 15


@dataclass(frozen=True, eq=False)
class FieldMode:
    """The mean of `problem` is `error` posterior sds from mu + `deviation`, where Q⁻¹·deviation is `dual`."""

    around: Linearisation
    route: Route
    deviation: Array
    dual: Array
    #: Minus the log of the likelihood times the prior, but for the prior's normaliser.
    objective: float
    error: float
    steps: int

    @property
    def problem(self) -> LinearProblem:
        return self.around.problem

    def distance(self, deviation: Array, dual: Array) -> float:
        """In posterior sds."""
        move = deviation - self.deviation
        in_data = np.square(self.problem.system.apply_forward(move[:, None])).sum()
        return math.sqrt(abs((dual - self.dual) @ move) + in_data)


@dataclass(frozen=True, eq=False, kw_only=True)
class LaplaceEvaluation(Evaluation):
    mode: FieldMode


def _objective(latent: Latent, dual: Array, deviation: Array) -> float:
    return latent.likelihood.misfit(latent.predictors(deviation))[0] + float(dual @ deviation) / 2


def _is_finite(latent: Latent, predictors: Array | None) -> bool:
    return predictors is not None and math.isfinite(latent.likelihood.misfit(predictors)[0])


def first_predictors(latent: Latent, initial: Array | None = None) -> Array:
    """Where searches start: at the prior mean. If the likelihood is zero there, at the predictors of the `initial` values, or
    else at the mean given any Gaussian data."""
    if _is_finite(latent, latent.base):
        return latent.base
    if initial is not None and _is_finite(latent, initial):
        return initial
    prior = latent.prior
    if len(prior.noise_sds):
        linear = LinearProblem.from_observations(prior.observations, prior.cov, prior.mu, prior.lam)
        predictors = latent.predictors(linear.posterior().flat_mean - linear.mu)
        if _is_finite(latent, predictors):
            return predictors
    raise ValueError(
        "The likelihood is zero or NaN where the search for the mode starts: at the prior mean, and at the mean given "
        "any Gaussian data. Choose another mu, or write a hard constraint as a transform such as exp(s)."
    )


class LaplaceEvidence:
    """The `MarginalLikelihood` of latent models that are like `reference`, by the Laplace approximation."""

    has_vecchia = False

    def __init__(
        self, reference: Latent, options: SolveOptions, streams: Streams, initial: Array | None = None
    ) -> None:
        first = first_predictors(reference, initial)
        self.linear = Evidence(reference.linearised(first).problem, options, streams)
        self.factored = self.linear.factored
        self.cost = 4 * self.linear.cost
        self.options = options
        self.start = None if first is reference.base else first

    def search(
        self, latent: Latent, start: Array | None = None, route: Route | None = None, *, most: int = _MAX_STEPS
    ) -> FieldMode:
        """Newton's method with a line search, from the predictors `start`. It may end short of the mode.

        With `route`, the preconditioners keep its form.
        """
        start = self.start if start is None else start
        dual = deviation = np.zeros(latent.prior.domain.size)
        value = _objective(latent, dual, deviation)
        # The first step from elsewhere gives the iterate whose dual is known, so it is no step of the method.
        warm = _is_finite(latent, start)
        if not (warm or math.isfinite(value)):
            raise ConvergenceError("The likelihood is zero or NaN where the search for the mode starts.")
        predictors = start if warm and start is not None else latent.base
        adapting = route is None and not (self.linear.at_points or self.factored)
        error, weights = math.inf, None
        progress = Progress("Finding the field's mode")
        for count in range(most):
            around = latent.linearised(predictors)
            system = around.problem.system
            sds = around.expansion.sds[:, None]
            guess = np.zeros_like(sds) if weights is None else weights * sds
            guess_dual = system.apply_adjoint(guess)
            guess_update = system.apply_cov(guess_dual)
            rhs = around.problem.white_data[:, None] - guess - system.apply_forward(guess_update)
            aim = float(np.clip(1e-3 * np.linalg.norm(rhs), _MODE_TOL / 3, 0.3))
            route, solution = self._newton_solve(system, rhs, aim, None if adapting and error > 3 else route)
            weights = (guess + solution.weights) / sds
            turn = (guess_dual + solution.dual)[:, 0] - dual
            move = (guess_update + solution.update)[:, 0] - deviation
            before = error
            error = math.sqrt(abs(turn @ move) + np.square(system.apply_forward(move[:, None])).sum())
            mode = FieldMode(around, route, deviation, dual, value, error + float(solution.errors[0]), count)
            progress(f"step {count + 1}, {error:.2g} sd to go")
            proper = count > 0 or not warm
            if proper and (mode.error <= _MODE_TOL or before <= error < 10 * _MODE_TOL):
                break
            for length in 0.5 ** np.arange(30):
                trial = _objective(latent, dual + length * turn, deviation + length * move)
                # The last term is for the rounding of a large sum.
                if trial <= value - 0.05 * length * error**2 * (count > 0) + 1e-12 * abs(value) and trial < math.inf:
                    dual = dual + length * turn
                    deviation = deviation + length * move
                    value = trial
                    break
            else:
                if proper:
                    break
            predictors = latent.predictors(deviation)
        return replace(mode, route=mode.route.for_system(mode.problem.system, math.inf)) if self.factored else mode

    def _newton_solve(self, system: System, rhs: Array, aim: float, like: Route | None) -> tuple[Route, Solution]:
        """A dear factor serves for further steps, for as long as that is quicker than a new one."""
        tol = max(aim, self.options.tol)
        if self.factored and like is not None and like.steps_for_a_factor > _FEW_STEPS:
            with suppress(ConvergenceError):
                return like, like.solve(system, rhs, tol, like.steps_for_a_factor, aim=aim)
        route = self.linear.route(system, like)
        return route, route.solve(system, rhs, tol, self.options.maxiter, aim=aim)

    def modes(self, latent: Latent, streams: Streams, *, most: int = _MAX_STEPS) -> list[FieldMode]:
        """The distinct modes that have mass, highest first. Unless the likelihood is log-concave, the search starts again
        from prior draws, in opposite pairs; that also leaves a saddle or a minimum at the prior mean."""
        found = [self.search(latent, most=most)]
        pairs = 3 if self.linear.cost < _CHEAP and latent.likelihood.separable else 1
        draws = latent.prior.prior.root.draw(streams.generators(range(pairs)), 0.1)[0]
        starts = [latent.predictors(sign * draw) for draw in draws for sign in (1, -1)]
        if _is_log_concave(latent, [found[0].around.predictors, latent.base, *starts[:2]]):
            return found
        for start in starts:
            with suppress(ConvergenceError):
                found.append(self.search(latent, start, most=most))
        found.sort(key=lambda mode: mode.objective)
        distinct = found[:1]
        for mode in found[1:]:
            apart = all(each.distance(mode.deviation, mode.dual) > _SAME_MODE for each in distinct)
            if apart and mode.error < 1 and mode.objective < found[0].objective + _NEGLIGIBLE:
                distinct.append(mode)
        return distinct

    def start_at_best_mode(self, latent: Latent, streams: Streams) -> None:
        """Let later searches start there. From the prior mean they may stay at a saddle, or reach a poor mode."""
        self.start = self.modes(latent, streams)[0].around.predictors

    def at(
        self, latent: Latent, near: LaplaceEvaluation | None = None, *, fresh: bool = False, uses: int = 2
    ) -> LaplaceEvaluation:
        if near is None:
            return self.at_mode(self.search(latent))
        return self.at_mode(self.search(latent, near.mode.around.predictors, None if fresh else near.route))

    def at_mode(self, mode: FieldMode) -> LaplaceEvaluation:
        if mode.around.kinked:
            raise ConvergenceError(
                "The likelihood has a kink at the field's mode, and so no Laplace approximation. Use pk.sample()."
            )
        if not mode.error <= _WORST_ERROR:
            raise ConvergenceError(
                f"The search for the field's mode stopped after {mode.steps + 1} Newton steps, {mode.error:.2g} posterior sd "
                "short. The likelihood has a kink or a hard edge there, or is far from log-concave. Use pk.sample()."
            )
        return LaplaceEvaluation(**vars(self.linear.by_route(mode.problem, mode.route)), mode=mode)

    def _follow(self, here: LaplaceEvaluation, others: list[Latent], steps: Array) -> tuple[list[LinearProblem], Array]:
        """The neighbours' problems at their own modes, by Newton steps on the solver at hand; and the information."""

        def state(latent: Latent, predictors: Array, weights: Array) -> tuple[LinearProblem, Array, Array]:
            problem = latent.linearised(predictors).problem
            white = weights * problem.noise_sds[:, None]
            deviation = problem.system.apply_cov(problem.system.apply_adjoint(white))
            residual = problem.white_data[:, None] - white - problem.system.apply_forward(deviation)
            return problem, residual[:, 0], latent.predictors(deviation[:, 0])

        around = here.mode.around
        system = here.problem.system
        sds = here.problem.noise_sds[:, None]
        weights = np.tile(here.weights / sds, len(others))
        places = [around.predictors] * len(others)
        # What is left of the error at the mode is the same for all, and must not count as a change.
        _, residual, origin = state(around.latent, around.predictors, here.weights / sds)
        for count in range(30):
            problems, residuals, ends = zip(*map(state, others, places, weights.T[:, :, None]))
            columns = (np.transpose(residuals) - residual[:, None]) / steps
            solved = self.linear.solve_scaled(here, columns, 1e-3 if count else 1e-4)
            moves = around.latent.forward.apply(system.apply_cov(system.apply_adjoint(solved))) * steps
            new = [around.predictors + end - origin + move for end, move in zip(ends, moves.T)]
            if not count:
                # An outlier's weight is a floor, by which its change would be magnified.
                damped = columns / np.sqrt(1 + (here.weights / 3) ** 4)
                information = damped.T @ self.linear.solve_scaled(here, damped, 1e-3) / 2
            elif all(
                np.linalg.norm(a - b) <= 3e-3 * np.linalg.norm(a - around.predictors) for a, b in zip(new, places)
            ):
                break
            weights = weights + solved * steps / sds
            places = new
        return list(problems), information

    def derivatives(self, here: LaplaceEvaluation, neighbours: Neighbours, exact: bool) -> Derivatives:
        """The objective is stationary at the mode, so only the log determinant sees the mode move."""
        around = here.mode.around
        others, steps = zip(*neighbours)
        dual = here.problem.system.apply_adjoint(here.weights)
        deviation = here.problem.system.apply_cov(dual)[:, 0]
        value, gradient = around.latent.likelihood.misfit(around.predictors)
        origin = around.latent.predictors(deviation)
        by_objective = []
        for other in others:
            moved = other.prior.prior.apply(dual)[:, 0]
            by_likelihood = other.likelihood.misfit(around.predictors)[0] - value
            by_predictors = gradient @ (other.predictors(moved) - origin)
            by_objective.append(-by_likelihood - by_predictors - dual[:, 0] @ (moved - deviation) / 2)
        problems, information = self._follow(here, list(others), np.array(steps))
        traces = np.array([each[0] for each in self.linear.differences(here, zip(problems, steps), exact)])
        by_noise = np.array([each.noise_logdet - here.problem.noise_logdet for each in problems]) / 2
        return Derivatives.from_samples(((by_objective + by_noise) / steps)[:, None] - traces / 2, information)


def _is_log_concave(latent: Latent, points: list[Array]) -> bool:
    """Whether the likelihood is separable, with no negative curvature at these predictors."""
    if not latent.likelihood.separable:
        return False
    for predictors in points:
        weights = curvature(latent.likelihood.misfit, predictors, np.ones(len(predictors)))
        if (weights < -1e-6 * max(np.median(np.abs(weights)), 1.0)).any():
            return False
    return True
