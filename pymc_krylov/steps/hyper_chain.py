"""The step for a few continuous hyperparameters. It hands each of its states to the steps that draw the groups."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..backend import Streams
from ..linear.inversion import Inversion
from ..marginal.chain import HyperSampler, HyperState
from ..marginal.varied import PerDrawSampler
from ..model.graphs import Point
from ..model.space import HyperSpace
from ..ops.specification import require_unrounded_data
from .base import Figures, KrylovStep, Stats
from .draws import ConditionalDraws
from .monitors import HYPER_STATS, checked_figures, evidence_figures, failures_since

#: A chain starts in a tail or at a mode, and makes this many moves before its first draw.
_BURN_IN = 20


class HyperChain(KrylovStep):
    """Nothing adapts, so tuning costs nothing; unless other steps move variables that are linked to its own."""

    counters = ("made", "moves")
    standard_names: ClassVar[dict[str, str]] = {
        "acceptance_rate": "hyper_acceptance",
        "lp": "hyper_lp",
        "diverging": "hyper_failed",
    }

    def __init__(self, space: HyperSpace, sampler: HyperSampler) -> None:
        self.space = space
        self.sampler = sampler
        plan = space.plan
        figures = checked_figures(space, sampler) | evidence_figures(space, sampler.log_mass)
        typical = space.problems(sampler.modes[0].x)
        nearby = space.problems(sampler.fit.points[sampler.fit.values.argmax()])
        self.draws = []
        for group, problem, other in zip(plan.collapsed, typical, nearby):
            require_unrounded_data(problem)
            per_draw = None if sampler.exact else PerDrawSampler(Inversion(problem, group.options), other, plan.draws)
            self.draws.append(ConditionalDraws(group, figures, per_draw))
        self.block = min(step.round_size(plan.draws) for step in self.draws)
        if space.is_linked:
            self.block = 1
            self.default_tune_steps = None
        super().__init__(space.variables, plan.collapsed[0].name, HYPER_STATS | {"hyper_lp": np.float64})

    def begin(self, chain: Streams, draws: int | None) -> None:
        super().begin(chain, draws)
        self.streams = chain.named("/hyperparameters")  # no variable has such a name
        self.moves = 0
        self.ready: deque[tuple[HyperState, Figures]] = deque()
        self.state: HyperState | None = None

    def skip_to(self, draw: int) -> None:
        super().skip_to(draw)
        self.moves += draw

    def snapshot(self) -> dict[str, Any]:
        assert self.state
        return super().snapshot() | {"x": self.state.x}

    def restore(self, state: dict[str, Any], point: Point) -> None:
        super().restore(state, point)
        self.state = self.sampler.state(np.atleast_1d(state["x"]))

    def resumed(self, point: Point) -> Point:
        assert self.state
        return point | self.space.point(self.state.x)

    def _advance(self, point: Point) -> tuple[HyperState, Figures]:
        sampler = self.sampler
        rng = self.streams.generator(self.moves)
        self.moves += 1
        if self.state is None:
            self.state = sampler.first_state(rng, self.streams.chain)
            for _ in range(_BURN_IN):
                self.state = sampler.move(self.state, rng)[0]
        before = sampler.target.counts.copy()
        new, chance = sampler.move(self.state, rng)
        if self.space.is_linked:
            # The move is reversible for the prior without the rest, so only what the rest add to it is left to correct.
            change = self.space.prior_change(new.x, point) - self.space.prior_change(self.state.x, point)
            kept = math.exp(min(change, 0.0))
            chance *= kept
            new = new if rng.random() < kept else self.state
        self.state = new
        figures = {"hyper_acceptance": chance, "hyper_lp": self.state.value, "outside": sampler.outside(self.state.x)}
        return self.state, figures | failures_since(sampler, before)

    def _draw_groups(self, states: Sequence[HyperState]) -> None:
        if position := states[0].position:
            for step, evaluation in zip(self.draws, position.evaluations):
                step.add_evaluated(evaluation)
        else:
            for step, problems in zip(self.draws, zip(*(self.space.problems(state.x) for state in states))):
                step.add_problems(problems)

    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.tune and not self.space.is_linked:
            return self.idle(point)
        if self.tune:
            state, figures = self._advance(point)
            return point | self.space.point(state.x), self.named(figures)
        if not self.ready:
            self.ready.extend(self._advance(point) for _ in range(min(self.block, self.draws_left)))
            self._draw_groups([state for state, _ in self.ready])
            self.made += len(self.ready)
        state, figures = self.ready.popleft()
        return point | self.space.point(state.x), self.named(figures)
