"""The posterior density of the hyperparameters, in coordinates where the start is 0 and a step of 1 is a modest one."""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, ConvergenceError, OutOfRange, limit_threads
from ..linear.model import LinearModel
from ..linear.results import mean_estimate
from .evidence import Evaluation
from .guide import Guide


@dataclass(frozen=True, eq=False)
class Position:
    """Without `evaluations` the density is zero."""

    x: Array
    prior: float
    evaluations: Sequence[Evaluation] = ()

    @property
    def likelihood(self) -> float:
        return sum(each.estimate.value for each in self.evaluations) if self.evaluations else -math.inf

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


@dataclass(frozen=True, eq=False)
class Slope:
    """`noise` is the covariance of the gradient's error, and `curvature` a positive definite stand-in for −Hessian."""

    gradient: Array
    noise: Array
    curvature: Array


def positive_definite(matrix: Array, floor: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(np.abs(values), floor) @ vectors.T


class HyperPosterior:
    """`problems` gives the linear problems at a point, and only the `active` coordinates change them.

    Each has an entry in `evidences`, which is an `Evidence` or has its interface.
    """

    def __init__(
        self,
        log_prior: Callable[[Array], float],
        problems: Callable[[Array], list[Any]],
        active: Array,
        evidences: Sequence[Any],
    ) -> None:
        self.log_prior, self.problems, self.active, self.size = log_prior, problems, np.flatnonzero(active), len(active)
        self.evidences = evidences
        self.dense, self.cost = all(each.dense for each in evidences), sum(each.cost for each in evidences)
        #: The evaluations so far, those that the solver could not make, and the points that were out of range.
        self.runs = self.failures = self.invalid = 0

    @cached_property
    def guide(self) -> "HyperPosterior | None":
        """The same with a far cheaper likelihood that is not exact, if there is one."""
        if not any(each.guided for each in self.evidences):
            return None
        first = self.problems(np.zeros(self.size))
        guides = [Guide(problem) if own.guided else copy(own) for own, problem in zip(self.evidences, first)]
        guide = HyperPosterior(self.log_prior, self.problems, np.isin(range(self.size), self.active), guides)
        guide.guide = None
        return guide

    def problems_at(self, x: Array) -> list[LinearModel] | None:
        """None where a scale or a length is not positive, which PyMC too counts as a density of zero."""
        try:
            return self.problems(x)
        except OutOfRange:
            self.invalid += 1
            return None

    def at(self, x: Array, *, fresh: bool = False, strict: bool = False) -> Position:
        """Unless `strict`, a solve that fails is counted, and the density taken as zero."""
        if not np.isfinite(prior := self.log_prior(x)) or (problems := self.problems_at(x)) is None:
            return Position(x, -math.inf)
        self.runs += 1
        try:
            with limit_threads(1 if self.cost < 1e9 else None), np.errstate(over="ignore", invalid="ignore"):
                found = Position(x, prior, [own.at(each, fresh=fresh) for own, each in zip(self.evidences, problems)])
        except ConvergenceError:
            if strict:
                raise
            self.failures += 1
            return Position(x, -math.inf)
        return found if np.isfinite(found.value) else Position(x, -math.inf)

    def prior_slope(self, x: Array, steps: Array) -> tuple[Array, Array]:
        """The gradient and the negative Hessian of the log prior, by differences."""
        moves, here = np.diag(steps), self.log_prior(x)
        up, down = (np.array([self.log_prior(x + sign * move) for move in moves]) for sign in (1, -1))
        with np.errstate(invalid="ignore"):
            bends = np.diag(2 * here - up - down)
            for i, j in zip(*np.triu_indices(self.size, 1)):
                bends[i, j] = bends[j, i] = up[i] + up[j] - here - self.log_prior(x + moves[i] + moves[j])
            parts = (up - down) / (2 * steps), bends / np.outer(steps, steps)
        return np.nan_to_num(parts[0], posinf=0, neginf=0), np.nan_to_num(parts[1], posinf=0, neginf=0)

    def slope(self, here: Position, sds: Array, *, exact: bool = False) -> Slope:
        """`sds` are rough posterior sds, which set the steps of the differences."""
        steps = np.clip(3e-3 * sds, 1e-7, 3e-4)
        gradient, curvature = self.prior_slope(here.x, np.full(self.size, 1e-3))
        curvature, noise, pair = (
            positive_definite(curvature, 1e-6),
            np.zeros_like(curvature),
            np.ix_(self.active, self.active),
        )

        def neighbours(number: int) -> Iterator[tuple[LinearModel, float]]:
            for axis in self.active:
                unit, step = np.eye(self.size)[axis], steps[axis]
                ahead = self.problems_at(here.x + step * unit)
                yield (ahead[number], step) if ahead else (self.problems(here.x - step * unit)[number], -step)

        for number, (evidence, evaluation) in enumerate(zip(self.evidences, here.evaluations)):
            with limit_threads(1 if self.cost < 1e9 else None):
                own, error, information = evidence.slope(evaluation, neighbours(number), exact)
            gradient[self.active] += own
            noise[pair] += error
            curvature[pair] += information
        return Slope(gradient, noise, positive_definite(curvature, 1e-6))
