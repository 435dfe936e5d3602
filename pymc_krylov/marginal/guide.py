"""The likelihood under the Vecchia preconditioner alone: no solve and no probe, and nearly the shape of the exact one.

It leads the search to the mode and carries the surrogate's shape. It is never an answer.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..backend import Array
from ..linear.model import LinearModel
from ..linear.solvers.base import DataSpace
from ..linear.solvers.point_data import PointPreconditioner, data_neighbours
from .evidence import Evaluation


class Guide:
    dense = False

    def __init__(self, reference: LinearModel) -> None:
        self.cost = 2e5 * reference.system.size
        self._near: PointPreconditioner | None = None

    def _with(self, problem: LinearModel, near: PointPreconditioner) -> Evaluation:
        weights = near.solve(data := problem.white_data[:, None])
        total = near.logdet + data[:, 0] @ weights[:, 0] + len(data) * math.log(2 * math.pi) + problem.noise_logdet
        return Evaluation(problem, DataSpace(near, single=False), weights, np.array([problem.log_factor - total / 2]))

    def at(self, problem: LinearModel, *, fresh: bool = False) -> Evaluation:
        system = problem.system.merged[0]
        if fresh or self._near is None:
            self._near = PointPreconditioner(system, data_neighbours(system), True)
            return self._with(problem, self._near)
        return self._with(problem, self._near.adapted(system, True))

    def slope(
        self, here: Evaluation, neighbours: Iterable[tuple[LinearModel, float]], exact: bool
    ) -> tuple[Array, Array, Array]:
        """As `Evidence.slope`. The change of Σ⁻¹b is −Σ⁻¹Σ′α, which gives the average information."""
        near: Any = here.route.near
        problem, gradient, changes, shifts = here.problem, [], [], []
        for other, step in neighbours:
            moved, ratios = self._with(other, near.adapted(other.system, True)), other.noise_sds / problem.noise_sds
            gradient.append((moved.samples[0] - here.samples[0]) / step)
            shifts.append(near.solve((ratios * other.white_data - problem.white_data)[:, None])[:, 0] / step)
            changes.append((moved.weights[:, 0] / ratios - here.weights[:, 0]) / step - shifts[-1])
        information = near.form(np.transpose(changes)) / 2 + near.form(np.transpose(shifts))
        return np.array(gradient), 0 * information, information
