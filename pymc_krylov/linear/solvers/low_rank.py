"""Conjugate gradients with a Nyström preconditioner, which needs only products and so suits any problem."""

import math
from contextlib import nullcontext

import numpy as np

from ...backend import running_on
from ...krylov.nystrom import LowRankPreconditioner, Nystrom
from ..budget import Budget
from ..system import System
from .base import SINGLE_LIMIT, DataSpace, Offer, Request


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
        width = max(1, min(max(solves, 8), system.panel if system.forward.chunked else 32, max_rank // 4))
        self.width = width
        self.history: list[tuple[int, float]] = []
        self.device = budget.device
        with system.few_columns() if width <= 16 else nullcontext(), running_on(self.device):
            rng = np.random.default_rng(0)
            self.nystrom = Nystrom(system.signal, system.size, width, max(max_rank, 1), rng, self.device)
            self.grow_to(3 * width)
        self.largest = max(remainder for _, remainder in self.history)

    def grow_to(self, rank: int) -> None:
        while self.nystrom.rank < min(rank, self.nystrom.max_rank):
            self.nystrom.grow()
            self.history.append((self.nystrom.rank, self.nystrom.remainder))

    def _setup_cost(self, rank: int) -> float:
        passes = 2 * self.system.pass_cost * rank / self.width
        return rank * self.system.cost + passes + 7.0 * self.system.size * rank**2 + 12.0 * rank**3

    def best(self) -> tuple[float, int]:
        """The lowest cost still to come and its rank, if the spectrum goes on falling by its power law."""
        rank, remainder = self.history[-1]
        earlier, before = self.history[(len(self.history) - 1) // 2]
        slope = math.log((1e-3 + before) / (1e-3 + remainder)) / math.log(rank / earlier) if earlier < rank else 0.0
        options = []
        for trial in np.unique(np.geomspace(rank, max(rank, self.nystrom.max_rank), 24).astype(int)).tolist():
            left = remainder * (rank / trial) ** min(max(slope, 0.0), 2.5) if trial < self.system.size else 0.0
            step = 0.65 * (self.system.cost + 4.0 * self.system.size * trial)
            step += (
                2 * (self.system.cost_of_passes(self.solves) + self.system.pass_cost) / self.solves
            )  # the mean's too
            solve = _steps(left, self.largest, self.system.size) * step + 3 * self.system.cost
            options.append((self._setup_cost(trial) - self._setup_cost(rank) + self.solves * solve, trial))
        return min(options)

    def route(self) -> DataSpace:
        with running_on(self.device):
            while (wanted := self.best()[1]) > 1.05 * self.nystrom.rank:
                self.grow_to(min(wanted, int(1.5 * self.nystrom.rank) + 1))
            complete = self.nystrom.rank == self.system.size
            values, vectors = self.nystrom.eigenpairs(above=0.0 if complete else 0.5 * self.nystrom.remainder)
        # Float32 takes more steps, and saves nothing where calls or passes are their cost.
        dear = self.system.forward.black_boxes or self.system.forward.chunked
        single = not dear and values.max(initial=0.0) < SINGLE_LIMIT
        return DataSpace(LowRankPreconditioner(values, vectors), self.system, single=single)


def offer(request: Request) -> Offer:
    plan = LowRankPlan(request.system, request.solves, request.budget)
    return Offer(plan.best()[0], plan.route)
