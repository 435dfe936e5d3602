"""Steps whose draws are exact, or projected within bounds. They have no state but the number of their draws."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from ..backend import Array, ConvergenceError, Streams
from ..covariances.draws import Draws
from ..linear.bounded.projection import ProjectedSampler, Projector
from ..linear.inversion import Inversion
from ..linear.model import LinearModel
from ..linear.samplers import Sampler
from ..marginal.evidence import Evaluation
from ..marginal.varied import PerDrawSampler, draw_alone
from ..model.collapsed import CollapsedGroup
from ..model.graphs import Point, names, unconstrained
from ..model.group import Group
from ..model.plan import Plan, Prepared
from ..ops.base import interpret
from ..ops.dependence import replaced
from .base import Figures, KrylovStep, Stats


def _one_by_one(values: dict[str, Array], stats: dict[str, Array]) -> Iterator[tuple[Point, Figures]]:
    for index in range(len(next(iter(values.values())))):
        yield {name: own[index, ...] for name, own in values.items()}, {key: own[index] for key, own in stats.items()}


class _InBlocks(KrylovStep):
    """Hands out the draws that are `ready`."""

    def begin(self, chain: Streams, draws: int | None) -> None:
        super().begin(chain, draws)
        self.ready: deque[tuple[Point, Figures]] = deque()

    def _generators(self, count: int) -> list[np.random.Generator]:
        self.made += count
        return self.streams.generators(range(self.made - count, self.made))


class IndependentDraws(_InBlocks):
    """Of a group without hyperparameters. Tuning costs nothing, since there is nothing to tune."""

    def __init__(self, prepared: Prepared) -> None:
        self.sampler = prepared.sampler
        self.unpack = prepared.unpack
        super().__init__(prepared.group.values, prepared.group.name, self.sampler.stats)

    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.tune:
            return self.idle(point)
        if not self.ready:
            count = min(self.draws_left, self.sampler.round_size(self.draws_left))
            draws = self.sampler.draw_many(self._generators(count))
            self.sampler.check(draws.stats)
            self.ready.extend(_one_by_one(self.unpack(draws.values), draws.stats))
        values, figures = self.ready.popleft()
        return point | values, self.named(figures)


class ConditionalDraws(_InBlocks):
    """One draw of a group for each state of its hyperparameters, which their step adds.

    Every draw repeats the `figures` of that step's set-up, so that they stay with the output.
    """

    def __init__(self, group: Group, figures: dict[str, float], sampler: PerDrawSampler | None = None) -> None:
        self.group = group
        self.figures = figures
        self.sampler = sampler
        kinds = (ProjectedSampler if group.box else Sampler).stats | dict.fromkeys(figures, np.float64)
        super().__init__(group.values, group.name, kinds)

    def round_size(self, draws: int) -> int:
        return 1 if self.sampler is None else self.sampler.round_size(draws)

    def _add(self, problems: Sequence[LinearModel], draws: Draws) -> None:
        group = self.group
        for index, problem in enumerate(problems):
            own = Draws(draws.values[[index]], {key: each[[index]] for key, each in draws.stats.items()})
            if group.box:
                own = Projector(Inversion(problem, group.options), group.box).project(own)
            self.ready.extend(_one_by_one(group.unpack(problem, own.values), own.stats))

    def add_problems(self, problems: Sequence[LinearModel]) -> None:
        assert self.sampler
        self._add(problems, self.sampler.draw(problems, self._generators(len(problems))))

    def add_evaluated(self, here: Evaluation) -> None:
        (generator,) = self._generators(1)
        self._add([here.problem], draw_alone(here.problem, here.route, self.group.options, generator))

    def step(self, point: Point) -> tuple[Point, Stats]:
        if not self.ready:
            return self.idle(point)
        values, figures = self.ready.popleft()
        return point | values, self.named(figures | self.figures)


class DrawsAtPoint(ConditionalDraws):
    """For hyperparameters that PyMC's steps move. It rests while those tune, unless a step of the user's reads it."""

    def __init__(self, collapsed: CollapsedGroup, is_read: bool) -> None:
        self.collapsed = collapsed
        self.is_read = is_read
        super().__init__(collapsed.group, {"hyper_failed": 0.0, "hyper_invalid": 0.0})

    def step(self, point: Point) -> tuple[Point, Stats]:
        collapsed = self.collapsed
        if self.is_read or not self.tune:
            here = collapsed.at(collapsed.arguments(point))
            if here is None:
                raise ConvergenceError(
                    f"{self.field!r} cannot be drawn where the steps have taken {names(self.group.hyperparameters)}. "
                    "Narrow their priors."
                )
            self.add_evaluated(here)
        self.figures = {
            "hyper_failed": float(collapsed.counts["failures"] > 0),
            "hyper_invalid": collapsed.counts["out of range"],
        }
        collapsed.counts.clear()
        return super().step(point)


class PredictedDraws(KrylovStep):
    """The variables that no data depend on, such as imputed ones, from their distributions given all others."""

    def __init__(self, plan: Plan) -> None:
        model = plan.model
        given = [rv for rv in model.free_RVs if rv not in plan.predicted]
        known = dict(zip(model.observed_RVs, map(model.rvs_to_values.get, model.observed_RVs)))
        known |= zip(given, model.replace_rvs_by_values(given))
        graphs = replaced([unconstrained(model, rv, rv) for rv in plan.predicted], known, [])
        generators: dict[Variable, Variable] = {
            each: each.type() for each in graph_inputs(graphs) if isinstance(each.type, RandomType)
        }
        self.inputs = [value.name for value in plan.values(given)]
        self.count = len(generators)
        self.function = interpret([*plan.values(given), *generators.values()], replaced(graphs, generators, []))
        super().__init__(plan.values(plan.predicted), "/predicted", {})

    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.tune:
            return self.idle(point)
        generators = self.streams.generator(self.made).spawn(self.count)
        self.made += 1
        drawn = self.function(*(point[name] for name in self.inputs), *generators)
        return point | {value.name: np.asarray(each, value.dtype) for value, each in zip(self.vars, drawn)}, [{}]
