"""The step of `approximate=True`: the latent chain's own proposals, without their correction."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import Array, Streams, parallel_map, thread_count
from ..covariances.base import check_prior_error
from ..latent.chain import LatentSampler
from ..latent.matching import log_ratios
from ..latent.set_up import approximate_sampler
from ..linear.samplers import Sampler, perturb_and_solve
from ..model.graphs import Point
from ..model.latent import LatentGroup
from ..model.space import HyperSpace
from .base import Figures, KrylovStep, Stats
from .monitors import hyper_figures

#: Past this cost of a product with the data's covariance, so many draws in a row share their hyperparameters.
_CHEAP, _SHARED = 2e6, 8


class ApproximateDraws(KrylovStep):
    """Draws of the hyperparameters given the matched pseudo-data, and then of the group. They come in independent runs.

    A draw's `log_weight` is the log of the exact posterior over the approximate one, but for a constant.
    """

    def __init__(self, group: LatentGroup, space: HyperSpace, streams: Streams) -> None:
        self.group = group
        self.space = space
        laplace = space.posterior(streams)
        self.sampler: LatentSampler = approximate_sampler(laplace, streams)
        typical = self.sampler.reference.problem(self.sampler.anchor(np.zeros(space.size)))
        self.run = _SHARED if typical.system.cost > _CHEAP or not space.size else 1
        self.figures: Figures = {"draws_in_a_run": self.run if space.size else 1}
        if self.sampler.hyper:
            self.figures |= hyper_figures(space, laplace, self.sampler.hyper, independent=True)
        kinds = Sampler.stats | dict.fromkeys(["log_weight", *self.figures], np.float64) | {"approximate": np.bool_}
        super().__init__([*group.values, *space.variables], group.name, kinds)

    def begin(self, chain: Streams, draws: int | None) -> None:
        super().begin(chain, draws)
        self.ready: deque[tuple[Point, Figures]] = deque()

    def _draw_run(self, number: int, x: Array, problems: Sequence[Any]) -> list[tuple[Array, Figures]]:
        sampler, options = self.sampler, self.group.options
        latent, problem = problems
        generators = self.streams.generators(range(number * self.run, (number + 1) * self.run))
        prior, errors = problem.prior.root.draw(generators, options.tol / 4)
        check_prior_error(errors, options.tol)
        data = problem.white_data[:, None]
        route = sampler.route.for_system(problem.system, 1 + self.run // 8) if len(x) else sampler.route
        draws = perturb_and_solve(problem.system, route, prior, data, generators, options.tol, options.maxiter)
        fields = draws.values + problem.mu
        weights = log_ratios(latent, problem, fields) - (0.0 if sampler.tilt is None else sampler.tilt @ x)
        stats = draws.stats | {"prior_error": errors, "log_weight": weights}
        return [(field, {key: own[index] for key, own in stats.items()}) for index, field in enumerate(fields)]

    def _make(self, point: Point) -> None:
        """Whole runs are made, so that a draw depends on its index alone."""
        sampler = self.sampler
        wanted = range(self.made, self.made + min(self.draws_left, self.run * thread_count()))
        numbers = range(wanted.start // self.run, -(-wanted.stop // self.run))
        runs = []
        for number in numbers:  # PyTensor's functions serve one thread at a time
            rng = self.streams.named("/hyperparameters").generator(number)
            x = sampler.hyper.independent_draw(rng) if sampler.hyper else np.zeros(0)
            latent = sampler.anchor(x)
            runs.append((number, x, (latent, sampler.reference.problem(latent))))
        made = parallel_map(lambda run: self._draw_run(*run), runs, None if self.run > 1 else 1)
        for (number, x, (latent, _)), draws in zip(runs, made):
            for index, (field, figures) in enumerate(draws, number * self.run):
                if index in wanted:
                    filled = self.group.filled(point | self.space.point(x), latent, field)
                    self.ready.append(({value.name: filled[value.name] for value in self.vars}, figures))
        self.made = wanted.stop

    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.tune:
            return self.idle(point)
        if not self.ready:
            self._make(point)
        values, figures = self.ready.popleft()
        return point | values, self.named(figures | self.figures | {"approximate": True})
