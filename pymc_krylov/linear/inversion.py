"""A linear model with its planner: the solves that every answer is made from."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, checked_device
from ..inputs import one_of, parse_memory, positive_number, whole_number
from ..operators.base import Operator
from .budget import Budget
from .model import LinearModel
from .planner import Choice, Planner
from .results import Report
from .solvers.base import Route, Solution, UnsetTolerance

#: A black box with up to this many rows or columns soon has its matrix, after which calls cost nothing.
_FEW_CALLS = 5000


class SolveOptions:
    """The checked settings of a posterior."""

    def __init__(
        self,
        tol: float | None = None,
        solver: str = "auto",
        maxiter: int | None = None,
        memory: float | str | None = None,
        device: Any = None,
    ) -> None:
        unset = tol is None or isinstance(tol, UnsetTolerance)
        self.tol: float = UnsetTolerance(0.01) if unset else positive_number(tol, "tol")
        self.solver = one_of(solver, "solver", ("auto", "krylov", "direct"))
        self.maxiter = None if maxiter is None else whole_number(maxiter, "maxiter")
        self.memory = None if memory is None else parse_memory(memory)
        self.device = checked_device(device)

    def on(self, device: str) -> "SolveOptions":
        return SolveOptions(self.tol, self.solver, self.maxiter, self.memory, device)

    def with_solver(self, solver: str) -> "SolveOptions":
        return SolveOptions(self.tol, solver, self.maxiter, self.memory, self.device)

    def require_krylov(self, method: str) -> None:
        if self.solver == "direct":
            raise ValueError(f'method={method!r} is a Krylov algorithm; use method="exact" with solver="direct".')


class Inversion:
    """`planned` is the number of draws in the run that it belongs to, whose set-up the answers then share."""

    def __init__(self, problem: LinearModel, options: SolveOptions, planned: int = 0) -> None:
        self.problem, self.system, self.options, self.planned = problem, problem.system, options, planned
        self.domain, self.budget = problem.domain, Budget.for_system(self.system, options.memory, options.device)
        self.planner = Planner(self.system, options.solver, self.budget)
        if options.solver == "direct":
            self.planner.route(1)

    def data_route(self, solves: int) -> Route:
        """A route with a factor or a preconditioner in data space."""
        route = self.planner.route(self.planned) if self.planned else None
        if route and (route.factor or (route.preconditioner and self.planned >= solves)):
            return route
        return self.planner.route(solves, in_data_space=True)

    def solve(self, route: Route, rhs: Array, aim: float | None = None) -> Solution:
        """C⁻¹ rhs, within `tol`."""
        return route.solve(self.system, rhs, self.options.tol, self.options.maxiter, aim=aim)

    @cached_property
    def mean_solution(self) -> Solution:
        """C⁻¹b̃, whose weights are also the whitened misfit at the mean."""
        # The KL divergence is first order in the mean's error, and a single solve is cheap unless calls or passes are.
        forward = self.system.forward
        dear = forward.chunked or any(min(box.shape) > _FEW_CALLS for box in forward.black_boxes)
        return self.solve(
            self._mean_choice.route, self.problem.white_data[:, None], self.options.tol / (1 if dear else 100)
        )

    @cached_property
    def _mean_choice(self) -> Choice:
        return self.planner.choose(self.planned if self.planned and self.planner.route(self.planned).factor else 1)

    @property
    def flat_mean(self) -> Array:
        return self.problem.mu + self.mean_solution.update[:, 0]

    def mean_of(self, operator: Operator) -> Array:
        """operator·mean, or NaN when a survey is only being planned."""
        if not self.problem.has_data:
            return np.full(operator.shape[0], np.nan)
        return operator.apply(self.flat_mean[:, None])[:, 0]

    @property
    def report(self) -> Report:
        choice, report = self._mean_choice, self.mean_solution.report
        passes = sum(each.passes for each in set(self.system.forward.chunked))
        return replace(
            report, setup_products=choice.products, plan=choice.why, method=self.problem.method, passes=passes
        )
