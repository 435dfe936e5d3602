"""Chooses the route for draws and answers, from the offers of the solvers. `Evidence` chooses its own factors.

Costs are counted, never timed, so that a seed gives the same numbers on a busy machine.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..backend import limit_threads, threads_for
from .budget import Budget
from .solvers import direct, low_rank, parameter_space, point_data, replicates, separable, sparse_factor, time_blocks
from .solvers.base import Offer, Request, Route, Solver
from .solvers.merged import on_merged, only_on_merged
from .system import System, counting

#: In the order in which they are asked: an offer that is dear to work out comes after those that may decide.
SOLVERS: dict[str, Solver] = {
    "separable": separable.offer,
    "sparse factor": sparse_factor.offer,
    "replicates": replicates.offer,
    "direct": direct.offer,
    "sparse factor of fewer cells": only_on_merged(sparse_factor.offer),
    "point data": on_merged(point_data.offer),
    "low rank": on_merged(low_rank.offer),
    "time blocks": on_merged(time_blocks.offer),
    "parameter space": on_merged(parameter_space.offer),
}


@dataclass(frozen=True, eq=False)
class Choice:
    """A route, what each solver answered, and the products that choosing and setting up took."""

    route: Route
    why: str
    products: dict[str, int]


class Planner:
    """The choice depends on the request alone. What was chosen before only saves work."""

    def __init__(self, system: System, solver: str, budget: Budget) -> None:
        self.system, self.solver, self.budget = system, solver, budget
        self._made: dict[Any, Choice] = {}

    def choose(self, solves: int, *, in_data_space: bool = False) -> Choice:
        """The route that should be quickest for about `solves` solves; counts are rounded to a power of 4."""
        size = 1 if self.solver == "direct" else 4 ** max(1, round(math.log(max(solves, 1), 4)))
        if self.system.forward.chunked:  # a pass costs as much for one solve as for hundreds, so they share one set-up
            size = max(size, 256)
        if (free := self._made.get((size, False))) and (free.route.preconditioner or free.route.factor):
            return free
        if (size, in_data_space) not in self._made:
            # A route that held its own planner would keep all their memory until the next garbage collection.
            fallback = partial(Planner(self.system, self.solver, self.budget).route, size, in_data_space=True)
            self._made[size, in_data_space] = self._plan(
                Request(self.system, size, self.budget, self.solver, in_data_space, fallback)
            )
        return self._made[size, in_data_space]

    def route(self, solves: int, *, in_data_space: bool = False) -> Route:
        return self.choose(solves, in_data_space=in_data_space).route

    @limit_threads()
    def _plan(self, request: Request) -> Choice:
        self.system.forward.expect(request.solves, self.budget.limit)
        offers, answers = dict[str, Offer](), []
        with counting() as weighing:
            for name, solver in SOLVERS.items():
                answer = solver(replace(request, rival=min((each.cost for each in offers.values()), default=math.inf)))
                answers.append(f"{name}: {answer if isinstance(answer, str) else f'{answer.cost:.2g} flops'}")
                if not isinstance(answer, str) and offers.setdefault(name, answer).decisive:
                    break
        name = min(offers, key=lambda name: offers[name].cost)
        if (made := self._made.get(name)) is None:
            with counting() as building, threads_for(offers[name].cost):
                made = Choice(offers[name].build().on(self.budget.device), "", building)
        if offers[name].reusable:
            self._made[name] = made
        why = f"{name}, the cheapest of those asked for {request.solves} solves ({'; '.join(answers)})"
        return Choice(made.route, why, {key: count + made.products[key] for key, count in weighing.items()})
