"""The step for the hyperparameters of a joint plan, which hands each of its states to the steps that draw the groups."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..backend import Streams, warn
from ..linear.inversion import Inversion
from ..marginal.chain import HyperSampler, Link
from ..marginal.varied import VariedSampler
from ..ops.source import require_unrounded_data
from .fields import names
from .monitors import judge_interpolation, pareto_k
from .space import HyperSpace
from .steps import FieldStep, Stats, VariedDraws
from .view import Point


def checked_figures(space: HyperSpace, sampler: HyperSampler) -> dict[str, float]:
    """How accurate the chain's target is. It warns or raises if that is not enough."""
    who, surrogate = (
        names(dict.fromkeys(rv for group in space.groups for rv in group.hyperparameters)),
        sampler.surrogate,
    )
    weights = special.softmax(sampler.fit.log_weights)
    # A point holds the chain for about as many moves as it outweighs the average. Nearly even weights have any shape.
    if weights.max() > 20 * weights.mean() and (shape := pareto_k(sampler.fit.log_weights)) > 0.7:
        warn(
            f"The posterior of {who} has a heavy tail that the proposal covers badly (Pareto k {shape:.2g}), so their chain may "
            "stick there or miss it. Give a scale that the data do not bound a narrower prior."
        )
    error, shift = (0.0, 0.0) if surrogate is None or sampler.exact else (surrogate.error, surrogate.probe_shift)
    judge_interpolation(who, error, shift)
    return {"surface_error": error, "surface_probe_shift": shift, "surface_runs": sampler.target.runs}


class HyperChain(FieldStep):
    """Nothing adapts, so tuning costs nothing unless other steps need its moves."""

    counters = ("made", "moves")
    standard_names: ClassVar[dict[str, str]] = {
        "acceptance_rate": "hyper_acceptance",
        "lp": "hyper_lp",
        "diverging": "hyper_failed",
    }

    def __init__(self, vars: list[Any], space: HyperSpace, draws: int, streams: Streams, **settings: Any) -> None:
        with space.without_rest():
            self.space, self.sampler = space, HyperSampler(space.posterior, space.spread, streams.generator(0))
        figures, self.draws = checked_figures(space, self.sampler), list[VariedDraws]()
        problems = map(
            space.problems, (self.sampler.peaks[0].x, self.sampler.fit.points[self.sampler.fit.values.argmax()])
        )
        for group, typical, other in zip(space.groups, *problems):
            require_unrounded_data(typical)
            varied = (
                None if self.sampler.exact else VariedSampler(Inversion(typical, group.source.options), other, draws)
            )
            self.draws.append(VariedDraws(group.values, group, varied, figures, True, model=group.model))
        self.block = 1 if space.rest else min(step.round_size(draws) for step in self.draws)
        self.default_tune_steps = None if space.rest else 0
        kinds = {
            "hyper_acceptance": np.float64,
            "hyper_lp": np.float64,
            "hyper_failed": np.bool_,
            "hyper_invalid": np.int64,
        }
        super().__init__(vars, kinds, field=space.groups[0].name)
        self.redrawn = []

    def begin(self, chain: Streams, draws: int | None) -> None:
        super().begin(chain, draws)
        self.streams, self.made, self.moves = chain.named("/hyperparameters"), 0, 0  # no variable has such a name
        self.ready: deque[tuple[Link, dict[str, Any]]] = deque()
        self.link: Link | None = None

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"x": None if self.link is None else self.link.x}

    def restore(self, state: dict[str, Any], point: Point) -> None:
        super().restore(state, point)
        self.space.hold(point)
        self.link = self.sampler.link(np.atleast_1d(state["x"]))

    def _advance(self) -> tuple[Link, dict[str, Any]]:
        rng, failures = self.streams.generator(self.moves), self.space.posterior.failures
        invalid = self.space.posterior.invalid
        if self.link is None:  # nearly a draw already
            self.link = self.sampler.link(self.sampler.fit.resample(rng, 1)[0])
        self.link, chance = self.sampler.move(self.link, rng)
        self.moves += 1
        return self.link, {
            "hyper_acceptance": chance,
            "hyper_lp": self.link.value,
            "hyper_failed": self.space.posterior.failures > failures,
            "hyper_invalid": self.space.posterior.invalid - invalid,
        }

    def _prepare(self, links: Sequence[Link]) -> None:
        surrogate = self.sampler.surrogate
        if position := links[0].position:
            for step, evaluation in zip(self.draws, position.evaluations):
                step.add([evaluation.problem], [False], evaluation.route)
            return
        assert surrogate
        for step, problems in zip(self.draws, zip(*(self.space.problems(link.x) for link in links))):
            step.add(problems, [False] * len(links))

    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.tune and not self.space.rest:
            return point, self.named({key: kind(0) for key, kind in self.kinds.items()})
        if self.space.rest and self.link is not None:  # their moves have changed the prior
            before = self.space.log_prior(self.link.x)
            self.space.hold(point)
            self.link = replace(self.link, value=self.link.value + self.space.log_prior(self.link.x) - before)
        elif self.space.rest:
            self.space.hold(point)
        if not self.ready:
            left = self.planned - self.made if self.planned and self.planned > self.made else 16
            self.ready.extend(self._advance() for _ in range(min(self.block, left)))
            if not self.tune:
                self._prepare([link for link, _ in self.ready])
                self.made += len(self.ready)
        link, stats = self.ready.popleft()
        return point | self.space.point(link.x), self.named(stats)
