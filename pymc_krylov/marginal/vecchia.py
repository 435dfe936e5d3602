"""Vecchia's likelihood: that under the preconditioner alone, with no solve and no probe.

It has nearly the shape of the exact one, so it leads the search to the mode and shapes the emulator. It is never an answer.
"""

import math

import numpy as np

from ..linear.model import LinearModel
from ..linear.solvers.base import DataSpace
from ..linear.solvers.point_data import PointPreconditioner, data_neighbours
from .evidence import Derivatives, Evaluation, Neighbours


def _evaluate(problem: LinearModel, preconditioner: PointPreconditioner) -> Evaluation:
    data = problem.white_data[:, None]
    weights = preconditioner.solve(data)
    total = (
        preconditioner.logdet + data[:, 0] @ weights[:, 0] + len(data) * math.log(2 * math.pi) + problem.noise_logdet
    )
    route = DataSpace(preconditioner, problem.system, single=False)
    return Evaluation(problem, route, weights, np.array([problem.log_factor - total / 2]))


def _preconditioner(evaluation: Evaluation) -> PointPreconditioner:
    return evaluation.route.preconditioner  # type: ignore[return-value]


class VecchiaLikelihood:
    """A `MarginalLikelihood` for data at points."""

    factored = has_vecchia = False

    def __init__(self, reference: LinearModel) -> None:
        self.cost = 2e5 * reference.system.size

    def at(
        self, problem: LinearModel, near: Evaluation | None = None, *, fresh: bool = False, uses: int = 2
    ) -> Evaluation:
        system = problem.system.merged[0]
        neighbours = data_neighbours(system) if fresh or near is None else _preconditioner(near).neighbours
        return _evaluate(problem, PointPreconditioner(system, neighbours, True))

    def derivatives(self, here: Evaluation, neighbours: Neighbours, exact: bool) -> Derivatives:
        """The change of Σ⁻¹b is −Σ⁻¹Σ′α, which gives the average information."""
        problem = here.problem
        preconditioner = _preconditioner(here)
        gradient, changes, shifts = [], [], []
        for other, step in neighbours:
            moved = self.at(other, here)
            ratios = other.noise_sds / problem.noise_sds
            gradient.append((moved.samples[0] - here.samples[0]) / step)
            shifts.append(preconditioner.solve((ratios * other.white_data - problem.white_data)[:, None])[:, 0] / step)
            changes.append((moved.weights[:, 0] / ratios - here.weights[:, 0]) / step - shifts[-1])
        information = preconditioner.form(np.transpose(changes)) / 2 + preconditioner.form(np.transpose(shifts))
        return Derivatives(np.array(gradient), np.zeros_like(information), information)
