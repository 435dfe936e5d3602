"""Projected draws and the bounded mode, by whichever method suits the number of cells that meet a bound."""

from functools import cached_property

import numpy as np

from ...backend import Array, ConvergenceError, Generators, Seed, slices
from ...covariances.draws import Draws
from ..box import Box
from ..inversion import Inversion
from ..samplers import Sampler
from .gradient import ProjectedGradient
from .working_set import WorkingSet

#: The cells up to which a working set is preferred, and up to which it stands in for gradients that fail.
_FEW_CELLS, _MOST_CELLS = 1200, 8000


class Projector:
    def __init__(self, posterior: Inversion, box: Box) -> None:
        cov, mu = posterior.system.cov, posterior.problem.mu
        pinned = cov.diagonal() <= 0 if cov.has_entries else np.zeros(len(mu), bool)
        if count := np.count_nonzero(pinned & (box.clip(mu) != mu)):
            raise ValueError(
                f"In {count} cells the prior has no variance and mu is outside the bounds. Widen them there."
            )
        self.posterior, self.box, self.pinned = posterior, box, pinned
        self.working_set, self._steep = WorkingSet(posterior, box), not cov.has_entries

    @cached_property
    def _gradient(self) -> ProjectedGradient:
        return ProjectedGradient(self.posterior, self.box)

    @cached_property
    def mode(self) -> Draws:
        posterior = self.posterior
        return self.project(Draws(posterior.flat_mean[None], {"error": posterior.mean_solution.errors}), warm=False)

    def _by_gradient(self, starts: Array, aims: Array, warm: bool) -> tuple[Array, ...]:
        shift = self.mode.values - self.posterior.flat_mean if warm else 0.0
        guesses, method = self.box.clip(starts + shift), self._gradient
        parts = self.posterior.budget.map(
            lambda part: method.project(starts[part], guesses[part], aims[part]), len(starts)
        )
        return tuple(map(np.concatenate, zip(*parts)))

    def project(self, draws: Draws, *, warm: bool = True) -> Draws:
        """A projection brings no two points further apart, so the errors of `draws` only add to its own."""
        tol, values = self.posterior.options.tol, np.where(self.pinned, self.posterior.problem.mu, draws.values)
        outside, errors, steps = (
            values != self.box.clip(values),
            draws.stats["error"].copy(),
            np.zeros(len(values), int),
        )
        chosen, cells = np.flatnonzero(outside.any(axis=1)), np.count_nonzero(outside.any(axis=0))
        aims, found = np.maximum(tol - errors[chosen], tol / 10), None
        # Each cell of a working set costs a solve, which on a large problem only many draws repay.
        dear = cells * self.posterior.system.cost > 1e10 and cells > 30 * len(values) + len(self.working_set.known[0])
        if chosen.size and not self._steep and (cells > _FEW_CELLS or dear):
            try:
                found = self._by_gradient(values[chosen], aims, warm and len(chosen) > 1)
            except ConvergenceError:
                if cells > _MOST_CELLS or self.posterior.options.maxiter:
                    raise
                self._steep = True
        values[chosen], own, steps[chosen] = found or self.working_set.project(values[chosen], aims)
        errors[chosen] += own
        share = ((values == self.box.lower) | (values == self.box.upper)).mean(axis=1)
        return Draws(values, draws.stats | {"error": errors, "projection_steps": steps, "on_bounds": share})


class ProjectedSampler(Sampler):
    """The draws of `inner`, each moved to the nearest point of the box."""

    stats = Sampler.stats | {"projection_steps": np.int64, "on_bounds": np.float64}

    def __init__(self, inner: Sampler, projector: Projector) -> None:
        self.inner, self.projector, self.cells, self.budget, self.tol = (
            inner,
            projector,
            inner.cells,
            inner.budget,
            inner.tol,
        )
        self.description, mean = inner.description | {"method": "projected"}, projector.posterior.flat_mean
        if np.count_nonzero(projector.box.clip(mean) != mean) > _FEW_CELLS:
            inner.aim = self.tol / 8  # which leaves most of tol to the far dearer projection

    def draw(self, generators: Generators) -> Draws:
        return self.projector.project(self.inner.draw(generators))

    def draw_many(self, generators: Generators) -> Draws:
        return self.projector.project(self.inner.draw_many(generators))

    def sample(self, draws: int, rng: Seed) -> Draws:
        result, stats = self.inner.sample(draws, rng), {key: np.zeros(draws, kind) for key, kind in self.stats.items()}
        for part in slices(draws, max(self.round_size(draws), 2**22 // self.cells)):
            moved = self.projector.project(
                Draws(result.values[part], {key: own[part] for key, own in result.stats.items()})
            )
            result.values[part] = moved.values
            for key, own in moved.stats.items():
                stats[key][part] = own
        return Draws(result.values, stats)
