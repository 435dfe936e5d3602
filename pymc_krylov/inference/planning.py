"""The choice of a route, a rank and a block width, from a cost model and a memory budget.

Costs are counted, never timed, so that a seed gives the same numbers on a busy machine.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._errors import ConvergenceError
from .._memory import available_memory, require_memory
from .._threads import limit_threads, thread_count
from ..covariances.base import BaseCovariance
from ..covariances.domains import Grid
from ..solvers.nystrom import LowRankPreconditioner, Nystrom
from .direct import Direct, direct_cost, direct_size
from .parameter_space import ParameterSpace
from .point_data import PointPreconditioner, data_neighbours, reads_points, setup_cost
from .system import DataSpace, Route, System

#: A factorisation this cheap is not worth weighing against anything.
_TRIVIAL_COST = 1e10
#: Float32 leaves no digits for the small eigenvalues once ‖K‖ passes this.
_SINGLE_LIMIT = 1e8
#: Past this ‖K‖, rounding stalls iterations so often that a factor is taken if it costs under a minute or so.
_STIFF_LIMIT, _BEARABLE_COST = 1e11, 2e12
_WIDTH = 32


@dataclass(frozen=True)
class Budget:
    """Working memory: half for the preconditioner, and half for the blocks of vectors."""

    total: float
    column: float
    given: bool
    wide: bool
    widest: int = _WIDTH

    @classmethod
    def for_system(cls, system: System, memory: float | None) -> "Budget":
        m, n = system.forward.shape
        column = 8.0 * (9 * m + 10 * n)
        total = memory or min(max(1e9, 24 * column), available_memory() / 2)
        require_memory(2 * column, "Solving for one draw", "Raise memory, or use fewer cells.", budget=total)
        return cls(total, column, memory is not None, system.prefers_wide_blocks)

    def for_route(self, route: Route) -> "Budget":
        """A factor that is too large for the cache is read once for each block, so wider ones pay."""
        large = isinstance(route, Direct) and direct_size(route.system) > 2000
        return replace(self, widest=4 * _WIDTH) if large else self

    def width(self, count: int) -> int:
        """The columns in each block, when `count` of them are shared among the threads."""
        threads = thread_count()
        fits = max(1, int(self.total / 2 / self.column / threads))
        if self.wide:  # one block at a time, whose products share the threads
            return max(1, min(count, fits * threads, 128))
        widest = min(self.widest, 1 << (fits.bit_length() - 1))
        rounds = math.ceil(count / (widest * threads))
        return widest if rounds > 2 else max(1, math.ceil(count / (max(rounds, 1) * threads)))


def _steps(remainder: float, largest: float, size: int) -> float:
    """The steps of conjugate gradients for a `Nystrom.remainder`, which understates the norm when it is small.

    The constants are fitted to runs on tomography.
    """
    digits = math.log(200 * math.sqrt(size + largest))
    return min(1 + digits * max(1.4 * remainder**0.31, 0.45 * math.sqrt(remainder)), 2.0 * size)


class LowRankPlan:
    """Grows a Nyström approximation for as long as a higher rank would lower the total cost."""

    def __init__(self, system: System, solves: int, budget: Budget) -> None:
        self.system, self.solves = system, solves
        # The basis and its rotation in float64, then the rotation in float32; and the small eigenproblem.
        max_rank = int(min(budget.total / 2 / (16 * system.size), math.sqrt(budget.total / 100)))
        width = max(1, min(_WIDTH if solves > 8 else 8, max_rank // 4))
        self.nystrom = Nystrom(system.signal, system.size, width, max(max_rank, 1), np.random.default_rng(0))
        self.history: list[tuple[int, float]] = []
        self.grow_to(3 * width)
        self.largest = max(remainder for _, remainder in self.history)

    def grow_to(self, rank: int) -> None:
        while self.nystrom.rank < min(rank, self.nystrom.max_rank):
            self.nystrom.grow()
            self.history.append((self.nystrom.rank, self.nystrom.remainder))

    def _setup_cost(self, rank: int) -> float:
        return rank * self.system.cost + 7.0 * self.system.size * rank**2 + 12.0 * rank**3

    def best(self) -> tuple[float, int]:
        """The lowest cost still to come and its rank, if the spectrum goes on falling by its power law."""
        rank, remainder = self.history[-1]
        earlier, before = self.history[(len(self.history) - 1) // 2]
        slope = math.log((1e-3 + before) / (1e-3 + remainder)) / math.log(rank / earlier) if earlier < rank else 0.0
        options = []
        for trial in np.unique(np.geomspace(rank, max(rank, self.nystrom.max_rank), 24).astype(int)).tolist():
            left = remainder * (rank / trial) ** min(max(slope, 0.0), 2.5) if trial < self.system.size else 0.0
            step = 0.65 * (self.system.cost + 4.0 * self.system.size * trial)
            solve = _steps(left, self.largest, self.system.size) * step + 3 * self.system.cost
            options.append((self._setup_cost(trial) - self._setup_cost(rank) + self.solves * solve, trial))
        return min(options)

    def route(self, *, grow: bool = True) -> DataSpace:
        while grow and (wanted := self.best()[1]) > 1.05 * self.nystrom.rank:
            self.grow_to(min(wanted, int(1.5 * self.nystrom.rank) + 1))
        complete = self.nystrom.rank == self.system.size
        values, vectors = self.nystrom.eigenpairs(above=0.0 if complete else 0.5 * self.nystrom.remainder)
        return DataSpace(LowRankPreconditioner(values, vectors), single=values.max(initial=0.0) < _SINGLE_LIMIT)


def direct_memory(system: System) -> float:
    size = direct_size(system)
    return (10.0 if size == system.size else 32.0) * size**2


def _trial(route: Route, system: System, maxiter: int) -> float:
    """The steps that `route` needs for one typical right-hand side; infinite if that is over `maxiter`."""
    rng = np.random.default_rng(0)
    assert isinstance(system.cov, BaseCovariance)
    prior = system.cov.whitener[1].apply(rng.standard_normal((system.cov.shape[0], 1)))
    try:
        return float(
            Route.solve(
                route, system, system.forward.apply(prior) + rng.standard_normal((system.size, 1)), 0.01, maxiter
            ).iterations[0]
        )
    except ConvergenceError:
        return np.inf


def _parameter_space(system: System, solves: int, budget: Budget, low_rank: LowRankPlan, rival: float) -> Route | None:
    """That route, if a trial shows it to cost less than `rival`. Only a trial can tell whether the data are even."""
    cov = system.cov
    if not (isinstance(cov, BaseCovariance) and cov.has_entries and isinstance(cov.domain, Grid) and cov.domain.even):
        return None
    if rival < 1e6 * min(cov.domain.size, 1e5) + 25 * (solves + 1) * system.cost or 20 * system.size < cov.domain.size:
        return None
    if budget.total < 1000 * cov.domain.size:  # its Vecchia factor would not fit
        return None
    route = ParameterSpace(system, int(np.clip(4 * solves, 32, 256)), budget.width(16), low_rank.route(grow=False))
    # A margin, since this route's operations run more slowly than its rivals' matrix products.
    affordable = int((rival / 1.4 / (solves + 1) - 4 * route.cycle_cost) / route.step_cost)
    route.data_space_cost = low_rank.best()[0] / solves
    return route if affordable > 10 and _trial(route, system, min(affordable, 3000)) < np.inf else None


def _direct(system: System) -> Direct:
    if "direct" not in system.shared:
        system.shared["direct"] = Direct(system)
    return system.shared["direct"]


@limit_threads()
def plan_route(system: System, solves: int, solver: str, budget: Budget, *, in_data_space: bool = False) -> Route:
    """The route that should be quickest for `solves` right-hand sides, set up and ready."""
    if solver == "direct" or system.size == 0:
        advice = 'Use solver="auto" or "krylov", which factorise nothing large.'
        require_memory(direct_memory(system), 'solver="direct"', advice, budget=budget.total if budget.given else None)
        return _direct(system)
    direct = direct_cost(system, solves) if solver == "auto" and direct_memory(system) <= budget.total else np.inf
    if direct <= _TRIVIAL_COST + 12 * solves * system.cost:
        return _direct(system)
    if direct <= _BEARABLE_COST and system.norm > _STIFF_LIMIT:
        return _direct(system)
    if reads_points(system) and 600 * system.size < budget.total:
        if direct <= setup_cost(system) + 15 * solves * (system.cost + 400 * system.size):
            return _direct(system)
        if "points" not in system.shared:
            largest = system.signal(np.ones((system.size, 1))).max()  # about ‖K‖, since its entries are mostly positive
            near = PointPreconditioner(system, data_neighbours(system))
            system.shared["points"] = DataSpace(near, single=bool(largest < _SINGLE_LIMIT))
        return system.shared["points"]
    low_rank = LowRankPlan(system, solves, budget)
    cost = low_rank.best()[0]
    if not in_data_space and (route := _parameter_space(system, solves, budget, low_rank, min(cost, direct))):
        return route
    return _direct(system) if direct <= cost else low_rank.route()
