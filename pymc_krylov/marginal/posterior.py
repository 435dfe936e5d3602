"""The posterior density of the hyperparameters, in coordinates where the start is 0 and a step of 1 is a modest one."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..backend import Array, ConvergenceError, OutOfRange, threads_for
from ..linear.results import mean_estimate
from .evidence import Derivatives, Evaluation, MarginalLikelihood, Neighbours
from .vecchia import VecchiaLikelihood

#: The step of the prior's differences, and the least curvature that a direction is given.
_PRIOR_STEP, _LEAST_CURVATURE = 1e-3, 1e-6


@dataclass(frozen=True, eq=False)
class Position:
    """A point `x` with its log prior, and an evaluation for each problem."""

    x: Array
    prior: float
    evaluations: Sequence[Evaluation] = ()

    @property
    def possible(self) -> bool:
        """Whether the density is above zero. If not, there are no evaluations."""
        return self.prior > -math.inf

    @property
    def likelihood(self) -> float:
        if not self.possible:
            return -math.inf
        return sum(each.estimate.value for each in self.evaluations)

    @property
    def value(self) -> float:
        return self.prior + self.likelihood

    @property
    def error(self) -> float:
        return math.hypot(*(each.estimate.error for each in self.evaluations))

    def error_against(self, other: "Position") -> float:
        """Of the difference of their values. Under one preconditioner the probes' errors mostly cancel."""
        gaps = [own.samples - theirs.samples for own, theirs in zip(self.evaluations, other.evaluations)]
        return math.hypot(*(mean_estimate(gap).error for gap in gaps if len(gap) > 1))


def positive_definite(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(np.abs(values), _LEAST_CURVATURE) @ vectors.T


@dataclass(frozen=True, eq=False)
class HyperPosterior:
    """The prior, times the marginal likelihood of each of the model's problems.

    Attributes
    ----------
    problems
        Gives the problems at a point, one for each of the `likelihoods`.
    active
        For each coordinate, whether it changes the problems and not only the prior.
    spread
        For each coordinate, how far from the start other modes are looked for.
    wavy
        The coordinates along which the problems turn back on themselves, as they do along a frequency.
    names
        For each coordinate, the variable that it belongs to.
    anchor
        The position from which evaluations start, unless they are given another.
    counts
        The "runs" so far, the "failures" of the solver among them, and the points that were "out of range".
    """

    log_prior: Callable[[Array], float]
    problems: Callable[[Array], list[Any]]
    likelihoods: Sequence[MarginalLikelihood]
    active: Array
    spread: Array
    wavy: Sequence[int] = ()
    names: Sequence[str] = ()
    anchor: Position | None = None
    counts: Counter[str] = field(default_factory=Counter)

    @property
    def size(self) -> int:
        return len(self.active)

    @property
    def factored(self) -> bool:
        return all(each.factored for each in self.likelihoods)

    @property
    def cost(self) -> float:
        return sum(each.cost for each in self.likelihoods)

    def anchored(self, x: Array, uses: int = 2) -> "HyperPosterior":
        """The same with preconditioners that suit `x` and so many `uses`. Its values are then a smooth function of the point."""
        return replace(self, anchor=self.at(x, fresh=True, uses=uses))

    def by_vecchia(self) -> "HyperPosterior | None":
        """The same with a far cheaper likelihood that is not exact, if there is one."""
        if not any(each.has_vecchia for each in self.likelihoods):
            return None
        pairs = zip(self.likelihoods, self.problems(np.zeros(self.size)))
        cheaper = [VecchiaLikelihood(problem) if own.has_vecchia else own for own, problem in pairs]
        return replace(self, likelihoods=cheaper, anchor=None, counts=Counter())

    def problems_at(self, x: Array) -> list[Any] | None:
        """None where a scale or a length is not positive, which PyMC too counts as a density of zero."""
        try:
            return self.problems(x)
        except OutOfRange:
            self.counts["out of range"] += 1
            return None

    def _threads(self) -> Any:
        return threads_for(self.cost)

    def at(
        self, x: Array, near: Position | None = None, *, fresh: bool = False, uses: int = 2, strict: bool = False
    ) -> Position:
        """Unless `strict`, a solve that fails is counted, and the density taken as zero."""
        prior = self.log_prior(x)
        problems = self.problems_at(x) if np.isfinite(prior) else None
        if problems is None:
            return Position(x, -math.inf)
        near = near or self.anchor
        starts = near.evaluations if near and near.evaluations else [None] * len(problems)
        self.counts["runs"] += 1
        try:
            with self._threads(), np.errstate(over="ignore", invalid="ignore"):
                triples = zip(self.likelihoods, problems, starts)
                found = Position(
                    x, prior, [own.at(problem, start, fresh=fresh, uses=uses) for own, problem, start in triples]
                )
        except ConvergenceError:
            if strict:
                raise
            self.counts["failures"] += 1
            return Position(x, -math.inf)
        return found if np.isfinite(found.value) else Position(x, -math.inf)

    def _prior_derivatives(self, x: Array) -> tuple[Array, Array]:
        """The gradient and the negative Hessian of the log prior, by differences."""
        moves = _PRIOR_STEP * np.eye(self.size)
        here = self.log_prior(x)
        up = np.array([self.log_prior(x + move) for move in moves])
        down = np.array([self.log_prior(x - move) for move in moves])
        with np.errstate(invalid="ignore"):
            gradient = (up - down) / (2 * _PRIOR_STEP)
            bends = np.diag(2 * here - up - down)
            for i, j in zip(*np.triu_indices(self.size, 1)):
                bends[i, j] = bends[j, i] = up[i] + up[j] - here - self.log_prior(x + moves[i] + moves[j])
        return np.nan_to_num(gradient, posinf=0, neginf=0), np.nan_to_num(bends / _PRIOR_STEP**2, posinf=0, neginf=0)

    def derivatives(self, here: Position, sds: Array, *, exact: bool = False) -> Derivatives:
        """With a positive definite curvature. `sds` are rough posterior sds, which set the steps of the differences."""
        steps = np.clip(3e-3 * sds, 1e-7, 3e-4)
        gradient, curvature = self._prior_derivatives(here.x)
        curvature = positive_definite(curvature)
        noise = np.zeros_like(curvature)
        active = np.ix_(self.active, self.active)

        def neighbours(number: int) -> Neighbours:
            for move in np.diag(steps)[self.active]:
                ahead = self.problems_at(here.x + move)
                if ahead:
                    yield ahead[number], move.sum()
                else:
                    yield self.problems(here.x - move)[number], -move.sum()

        for number, (likelihood, evaluation) in enumerate(zip(self.likelihoods, here.evaluations)):
            with self._threads():
                own = likelihood.derivatives(evaluation, neighbours(number), exact)
            gradient[self.active] += own.gradient
            noise[active] += own.noise
            curvature[active] += own.curvature
        return Derivatives(gradient, noise, positive_definite(curvature))
