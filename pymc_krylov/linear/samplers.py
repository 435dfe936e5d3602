"""Independent draws: the interface, the exact sampler, and the loop over blocks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..backend import Array, Generators, Seed, backend_of, normal_rows, running_on, to_device, to_host
from ..covariances.base import check_prior_error
from ..covariances.draws import Draws, fill_draws
from .budget import Budget
from .inversion import Inversion
from .solvers.base import Route
from .system import System


class Sampler(ABC):
    """Maps each generator's white noise to one draw, whatever else is in the block."""

    stats: ClassVar[dict[str, Any]] = {"iterations": np.int64, "error": np.float64, "prior_error": np.float64}
    #: Text and numbers that say how the draws are made.
    description: dict[str, Any]
    cells: int
    budget: Budget
    tol: float
    #: An error below `tol` that solves go on towards, while they make progress.
    aim: float | None = None

    @abstractmethod
    def draw(self, generators: Generators) -> Draws: ...

    def check(self, stats: dict[str, Array]) -> None:
        """Warn if the draws' estimated errors are too large."""
        check_prior_error(stats.get("prior_error", np.zeros(0)), self.tol)

    def round_size(self, count: int) -> int:
        """How many of `count` draws keep every thread busy with one block."""
        return self.budget.width(count) * self.budget.workers

    def draw_many(self, generators: Generators) -> Draws:
        """As `draw`, in blocks that share the threads."""
        return join(self.budget.map(lambda part: self.draw(generators[part]), len(generators)))

    def sample(self, draws: int, rng: Seed) -> Draws:
        result = fill_draws(self.draw, draws, self.cells, rng, self.budget.width(draws), self.budget.workers)
        self.check(result.stats)
        return result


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
    aim: float | None = None,
) -> Draws:
    """Condition the prior draws in the rows of `prior` on whitened `data`, with fresh noise on the data.

    If the prior draws are on the route's device, so is all work, and only the finished draws come back.
    """
    backend, device = backend_of(prior), None if isinstance(prior, np.ndarray) else route.device
    noise = normal_rows(generators, system.size, device)
    rhs = to_device(data, device) - system.apply_forward(backend.contiguous(prior.T)) - noise.T
    solution = route.solve(system, backend.contiguous(rhs), tol, maxiter, aim=aim)
    return Draws(to_host(prior + solution.update.T), {"iterations": solution.iterations, "error": solution.errors})


class ExactSampler(Sampler):
    """Perturb and solve: s = mu + p + QÃᵀC⁻¹(b̃ − Ãp − η), for a prior draw p and white noise η."""

    def __init__(self, posterior: Inversion, draws: int, *, in_data_space: bool = False) -> None:
        self.problem, self.options = posterior.problem, posterior.options
        self.cells, self.tol = self.problem.domain.size, self.options.tol
        self.data = self.problem.white_data[:, None]
        self.route = posterior.data_route(draws) if in_data_space else posterior.planner.route(draws)
        self.budget, self.root = self.route.suited(posterior.budget), self.problem.prior.root
        self.description = {
            "algorithm": "perturb and solve",
            "solver": self.route.solver,
            "route": self.route.name,
            "prior_root": self.root.name,
        }

    def draw(self, generators: Generators) -> Draws:
        system, maxiter, device = self.problem.system, self.options.maxiter, self.route.device
        with running_on(device):
            prior, errors = self.root.draw(generators, self.tol / 4, device)
            draws = perturb_and_solve(system, self.route, prior, self.data, generators, self.tol, maxiter, self.aim)
        np.add(draws.values, self.problem.mu, out=draws.values)
        return Draws(draws.values, draws.stats | {"prior_error": errors})
