"""Any solver, on the smaller system in which fields that are seen only as a sum are one."""

from dataclasses import replace
from typing import Self

from ...backend import Array, backend_of
from ..system import System
from .base import Offer, Request, Route, Solution, Solver


class Merged(Route):
    """The error bounds carry over: the residual in data space is the same, and so is that in the Q-norm."""

    def __init__(self, inner: Route) -> None:
        self.inner, self.name, self.preconditioner, self.data_space_cost = (
            inner,
            inner.name,
            inner.preconditioner,
            inner.data_space_cost,
        )
        self.single, self.suited = inner.single, inner.suited  # type: ignore[method-assign]

    def on(self, device: str | None) -> Self:
        self.device = self.inner.on(device).device
        return self

    def solve(
        self, system: System, rhs: Array, tol: float, maxiter: int | None, *, aim: float | None = None
    ) -> Solution:
        smaller, places = system.merged
        solution = self.inner.solve(smaller, rhs, tol, maxiter, aim=aim)
        if places is None:
            return solution
        backend = backend_of(rhs)
        dual = backend.concatenate([solution.dual, backend.zeros((1, rhs.shape[1]), rhs)])[places]
        products = solution.report.products | {"cov": solution.report.products["cov"] + rhs.shape[1]}
        return replace(
            solution, dual=dual, update=system.apply_cov(dual), report=replace(solution.report, products=products)
        )


def on_merged(solver: Solver) -> Solver:
    def offer(request: Request) -> Offer | str:
        if request.system.merged[1] is None:
            return solver(request)
        answer = solver(replace(request, system=request.system.merged[0]))
        return answer if isinstance(answer, str) else replace(answer, build=lambda: Merged(answer.build()))

    return offer


def only_on_merged(solver: Solver) -> Solver:
    """For one that has been asked for the whole system already."""

    def offer(request: Request) -> Offer | str:
        return "there are no fewer" if request.system.merged[1] is None else on_merged(solver)(request)

    return offer
