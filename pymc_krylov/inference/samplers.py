"""Independent draws: the interface, the exact sampler, and the loop over blocks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from .._checks import Array, whole_number
from .._memory import require_memory
from .._random import Seed, Streams, normal_rows
from .._threads import parallel_map, slices, thread_count
from ..covariances.base import warn_of_prior_error
from .planning import Budget
from .results import Draws
from .system import Route, System

Generators = list[np.random.Generator]


class Sampler(ABC):
    """Maps each generator's white noise to one draw, whatever else is in the block."""

    stats: ClassVar[dict[str, Any]] = {"iterations": np.int64, "error": np.float64, "prior_error": np.float64}
    #: Text and numbers that say how the draws are made.
    description: dict[str, Any]
    cells: int
    budget: Budget
    tol: float

    @abstractmethod
    def draw(self, generators: Generators) -> Draws: ...

    def check(self, stats: dict[str, Array]) -> None:
        """Warn if the draws' estimated errors are too large."""
        warn_of_prior_error(stats.get("prior_error", np.zeros(0)), self.tol)

    def round_size(self, count: int) -> int:
        """How many of `count` draws keep every thread busy with one block."""
        return self.budget.width(count) * (1 if self.budget.wide else thread_count())

    def draw_many(self, generators: Generators) -> Draws:
        """As `draw`, in blocks that share the threads."""
        parts = slices(len(generators), self.budget.width(len(generators)))
        return join(parallel_map(lambda part: self.draw(generators[part]), parts))

    def sample(self, draws: int, rng: Seed) -> Draws:
        result = Draws(np.empty((draws, self.cells)), {key: np.empty(draws, kind) for key, kind in self.stats.items()})
        streams = Streams.from_seed(rng)

        def run(part: slice) -> None:
            block = self.draw(streams.generators(range(draws)[part]))
            result.values[part] = block.values
            for key, values in block.stats.items():
                result.stats[key][part] = values

        parts = slices(draws, self.budget.width(draws))
        for together in slices(len(parts), 1 if self.budget.wide else len(parts)):
            parallel_map(run, parts[together])
        self.check(result.stats)
        return result


def checked_count(draws: int, cells: int) -> int:
    """A number of draws that fits in memory."""
    draws = whole_number(draws, "draws", minimum=0)
    require_memory(8.0 * draws * cells, f"{draws} draws of {cells} cells", "Ask for fewer at a time.")
    return draws


def join(blocks: Sequence[Draws]) -> Draws:
    stats = {key: np.concatenate([block.stats[key] for block in blocks]) for key in blocks[0].stats}
    return Draws(np.concatenate([block.values for block in blocks]), stats)


def perturb_and_solve(
    system: System,
    route: Route,
    prior: Array,
    data: Array,
    generators: Generators,
    tol: float,
    maxiter: int | None,
) -> Draws:
    """Condition the prior draws in the rows of `prior` on whitened `data`, with fresh noise on the data."""
    rhs = data - system.forward.apply(np.ascontiguousarray(prior.T)) - normal_rows(generators, system.size).T
    solution = route.solve(system, np.ascontiguousarray(rhs), tol, maxiter)
    return Draws(prior + solution.update.T, {"iterations": solution.iterations, "error": solution.errors})
