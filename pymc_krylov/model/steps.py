"""Step methods: thin wrappers that let `pm.sample` drive the core's samplers."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import BlockedStep, CompoundStep

from ..backend import Array, ConvergenceError, Streams, limit_threads, thread_count, warn
from ..covariances.draws import Draws
from ..linear.bounded.projection import ProjectedSampler, Projector
from ..linear.inversion import Inversion
from ..linear.model import LinearModel
from ..linear.paper.low_rank import LowRankPosterior
from ..linear.samplers import Sampler
from ..linear.solvers.base import Route
from ..marginal.varied import VariedSampler, draw_alone
from ..mcmc.linear import linear_target
from ..mcmc.moves import Proposals, State, pcn_move
from ..ops.compat import start_chain
from .fields import Group
from .snapshots import decode, encode
from .tally import Tally
from .view import OnView, Point

Stats = list[dict[str, Any]]


LOW_ACCEPTANCE = 0.2


def warn_of_low_acceptance(name: str, rank: int, finding: str) -> None:
    warn(
        f"Low acceptance: the independence sampler for {name!r} {finding} of its proposals, because rank {rank} leaves "
        'out directions that the data inform. Raise rank or leave it unset, or use method="exact".'
    )


def chain_streams(rng: np.random.Generator) -> Streams:
    """A chain's streams. They follow from the generator's seed, whatever has been drawn from it."""
    return Streams(tuple(rng.bit_generator.seed_seq.generate_state(4).tolist()))  # type: ignore[attr-defined]


def _one_by_one(values: dict[str, Array], stats: dict[str, Array]) -> Iterator[tuple[Point, dict[str, Any]]]:
    for index in range(len(next(iter(values.values())))):
        yield {name: own[index, ...] for name, own in values.items()}, {key: own[index] for key, own in stats.items()}


class FieldStep(BlockedStep):
    """A step of one of the core's samplers, whose figures are named after its field."""

    name = "krylov"
    default_tune_steps: int | None = 0
    #: The attributes that a snapshot holds.
    counters: tuple[str, ...] = ("made",)
    #: ArviZ's names for those of its figures that have one.
    standard_names: ClassVar[dict[str, str]] = {}

    def __init__(self, vars: list[Any], stats: dict[str, Any], field: str | None = None, **settings: Any) -> None:
        self.vars, self.field, self.tune = vars, field or vars[0].name, True
        #: The variables that it makes afresh, so that a snapshot need not hold them.
        self.redrawn = [self.field]
        self.kinds = stats
        self._declare({f"{self.field}_{key}": key for key in stats})
        self.rng = np.random.default_rng()
        self.begin(chain_streams(self.rng), None)

    def _declare(self, names: dict[str, str]) -> None:
        self._names, self.stats_dtypes = names, [{name: self.kinds[key] for name, key in names.items()}]
        self.stats_dtypes_shapes: dict[str, Any] = {name: (kind, []) for name, kind in self.stats_dtypes[0].items()}

    def take_standard_names(self) -> None:
        """Report under ArviZ's names too, which only one step of a model can do."""
        self._declare(self._names | self.standard_names)

    def announce(self, kinds: dict[str, Any]) -> None:
        """Declare figures that its caller adds to its own."""
        self.stats_dtypes[0] |= kinds
        self.stats_dtypes_shapes |= {name: (kind, []) for name, kind in kinds.items()}

    def begin(self, chain: Streams, draws: int | None) -> None:
        """Start a chain of `draws` draws after tuning, if that number is known."""
        self.streams, self.planned, self.tune = chain.named(self.field), draws, True

    def snapshot(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.counters}

    def restore(self, state: dict[str, Any], point: Point) -> None:
        for name in self.counters:
            setattr(self, name, state.get(name, 0))

    def named(self, stats: dict[str, Any]) -> Stats:
        return [{name: stats[key] for name, key in self._names.items()}]


class IndependentDraws(FieldStep):
    """Hands out draws that are made in blocks. Tuning costs nothing, since there is nothing to tune."""

    def __init__(self, vars: list[Any], sampler: Sampler, unpack: Callable[[Array], Point], **settings: Any) -> None:
        self.sampler, self.unpack = sampler, unpack
        super().__init__(vars, sampler.stats)
        self.redrawn = [value.name for value in vars]

    def begin(self, chain: Streams, draws: int | None) -> None:
        super().begin(chain, draws)
        self.made = 0
        self.ready: deque[tuple[Point, dict[str, Any]]] = deque()

    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.tune:
            return point, self.named({key: kind(0) for key, kind in self.sampler.stats.items()})
        if not self.ready:
            left = self.planned - self.made if self.planned and self.planned > self.made else 16
            count = min(left, self.sampler.round_size(left))
            draws = self.sampler.draw_many(self.streams.generators(range(self.made, self.made + count)))
            self.sampler.check(draws.stats)
            self.ready.extend(_one_by_one(self.unpack(draws.values), draws.stats))
            self.made += count
        values, stats = self.ready.popleft()
        return point | values, self.named(stats)


class IndependenceChain(FieldStep):
    """Low-rank proposals with a Metropolis correction."""

    default_tune_steps = 100
    #: Acceptance is judged after this many draws, or at the end of a shorter chain.
    _JUDGED_AFTER = 200
    counters = ("kept", "accepted")
    standard_names: ClassVar[dict[str, str]] = {"acceptance_rate": "acceptance_rate"}

    def __init__(self, vars: list[Any], approximation: LowRankPosterior, tol: float, **settings: Any) -> None:
        self.approximation, self.target = approximation, linear_target(approximation, tol)
        if (predicted := approximation.bounds.acceptance) < 0.01:
            warn_of_low_acceptance(vars[0].name, approximation.rank, f"is predicted to accept {predicted:.1%}")
        super().__init__(
            vars, {"accepted": np.bool_} | dict.fromkeys(("log_weight", "prior_error", "acceptance_rate"), np.float64)
        )

    def begin(self, chain: Streams, draws: int | None) -> None:
        super().begin(chain, draws)
        self.proposals = Proposals(self.target.gaussian, self.streams)
        self.state = State(np.zeros_like(self.target.centre), np.inf)  # so the first proposal is the start
        self.kept = self.accepted = 0

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | vars(self.state) | {"used": self.proposals.used}

    def restore(self, state: dict[str, Any], point: Point) -> None:
        super().restore(state, point)
        self.state = State(state["deviation"], state["potential"])
        self.proposals = Proposals(self.target.gaussian, self.streams, state["used"])

    def step(self, point: Point) -> tuple[Point, Stats]:
        draw, error, rng = self.proposals.take()
        move = pcn_move(self.target, self.state, draw, 1.0, rng.random())
        self.state = move.state
        if not self.tune:
            self.kept, self.accepted = self.kept + 1, self.accepted + move.accepted
            if (
                self.kept == min(self._JUDGED_AFTER, max(self.planned or 20, 20))
                and self.accepted < LOW_ACCEPTANCE * self.kept
            ):
                warn_of_low_acceptance(self.field, self.approximation.rank, f"accepts {self.accepted / self.kept:.1%}")
        field = self.approximation.problem.shown(
            self.approximation.problem.mu + self.target.locate(self.state.deviation)
        )
        stats = {"accepted": move.accepted, "log_weight": -move.proposed, "prior_error": error}
        return point | {self.field: field}, self.named(stats | {"acceptance_rate": move.probability})


class VariedDraws(FieldStep):
    """One exact draw for each draw of the hyperparameters."""

    default_tune_steps = None
    counters = ("made", "outside")

    def __init__(
        self,
        vars: list[Any],
        group: Group,
        sampler: VariedSampler | None,
        figures: dict[str, float],
        idle_tuning: bool,
        locate: Callable[[Point], tuple[LinearModel, bool]] | None = None,
        **settings: Any,
    ) -> None:
        """`locate` gives the problem at a point, and whether that lies outside the range of the interpolation."""
        self.group, self.sampler, self.idle_tuning, self.locate = group, sampler, idle_tuning, locate
        #: The accuracy of the surface. Every draw repeats it, so that it stays with the output.
        self.figures = figures
        super().__init__(
            vars,
            (ProjectedSampler if group.source.box else Sampler).stats
            | {"outside": np.bool_}
            | dict.fromkeys(figures, np.float64),
        )
        self.redrawn = [value.name for value in vars]

    def round_size(self, draws: int) -> int:
        return 1 if self.sampler is None else self.sampler.round_size(draws)

    def begin(self, chain: Streams, draws: int | None) -> None:
        super().begin(chain, draws)
        self.made = self.outside = 0
        self.ready: deque[tuple[Point, dict[str, Any]]] = deque()

    def prepare(self, points: Sequence[Point]) -> None:
        """Make the draws for the next `points` together."""
        assert self.locate
        problems, outside = zip(*map(self.locate, points))
        self.add(problems, outside)

    def add(self, problems: Sequence[LinearModel], outside: Sequence[bool], route: Route | None = None) -> None:
        """Make one draw for each problem; a single one may come with its own `route`."""
        self.outside += 0 if self.tune else sum(outside)
        if self.outside > 2 + 0.005 * (self.planned or self.made):
            raise ConvergenceError(
                f"The hyperparameters of {self.field!r} left the range on which their likelihood is interpolated in "
                f"{self.outside} draws. Their posterior has a long tail or a second mode: narrow their priors."
            )
        generators = self.streams.generators(range(self.made, self.made + len(problems)))
        if self.sampler is None:
            assert route
            draws = draw_alone(problems[0], route, self.group.source.options, generators[0])
        else:
            draws = self.sampler.draw(problems, generators)
        for index, problem in enumerate(problems):
            stats = {key: own[[index]] for key, own in (draws.stats | {"outside": np.array(outside)}).items()}
            own, source = Draws(draws.values[[index]], stats), self.group.source
            own = Projector(Inversion(problem, source.options), source.box).project(own) if source.box else own
            self.ready.extend(_one_by_one(self.group.unpacker(problem)(own.values), own.stats))
        self.made += len(problems)

    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.tune and self.idle_tuning:
            return point, self.named({key: kind(0) for key, kind in self.kinds.items()})
        if not self.ready:
            self.prepare([point])
        values, stats = self.ready.popleft()
        return point | values, self.named(stats | self.figures)


class RunAhead(CompoundStep):
    """The hyperparameters' steps. They never read the fields, so they can run a block ahead of them."""

    def __init__(self, inner: OnView, fields: Sequence[VariedDraws], starts: Sequence[Point], block: int) -> None:
        super().__init__([inner])
        self.inner, self.fields, self.starts, self.block = inner, fields, starts, block

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        own = {variable.name for variable in self.vars}
        # A pilot's draw is inside the surfaces' range, which the prior's centre need not be.
        self.start = {
            name: value for name, value in self.starts[int(rng.integers(len(self.starts)))].items() if name in own
        }
        self.tune = True
        self.ready: deque[tuple[Point, Stats]] = deque()
        start_chain(self.inner, rng, tune, draws)

    def set_rng(self, rng: np.random.Generator) -> None:
        self.setup_chain(rng, 0, 0)

    def stop_tuning(self) -> None:
        super().stop_tuning()
        self.tune = False

    def step(self, point: Point) -> tuple[Point, Stats]:
        point, self.start = point | self.start, {}
        if self.tune:
            return self.inner.step(point)
        if not self.ready:
            planned = self.fields[0].planned
            left = planned - self.fields[0].made if planned else 0
            for _ in range(min(self.block, left if left > 0 else 16)):
                self.ready.append(self.inner.step(self.ready[-1][0] if self.ready else point))
            for field in self.fields:
                field.prepare([ahead for ahead, _ in self.ready])
        moved, stats = self.ready.popleft()
        return point | self.inner.view.restrict(moved), stats


class KrylovSteps(CompoundStep):
    """The steps of the other variables, then those of the fields."""

    def __init__(self, others: Sequence[Any], fields: Sequence[FieldStep], tally: Tally) -> None:
        self.tally = tally if tally.simulators and fields else None
        if self.tally:
            tally.end_setup()
            fields[-1].announce(dict.fromkeys(tally.names, np.int64))
        super().__init__([*others, *fields])
        self.others, self.fields, self.threads = others, fields, thread_count()
        #: The draws in each chain, which PyMC before 6.3 does not tell its steps.
        self.draws: int | None = None

    def begin(self, chain: Streams, tune: int, draws: int | None) -> None:
        if self.tally:
            self.tally.begin()
        for number, step in enumerate(self.others):
            start_chain(step, np.random.default_rng([*chain.key, number]), tune, draws or 0)
            step.reset_tuning()
        for step in self.fields:
            step.begin(chain.reserving(each.field for each in self.fields), draws)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int | None) -> None:
        self.begin(chain_streams(rng), tune, draws)

    @property
    def can_pause(self) -> bool:
        """Whether nothing has been made ahead, so that a snapshot would be complete."""
        return not any(getattr(step, "ready", None) for step in self.methods)

    def pause_at(self, draw: int) -> None:
        """Make nothing ahead of `draw`, so that a snapshot there is complete."""
        for step in self.fields:
            step.planned = draw

    def snapshot(self, point: Point) -> Any:
        """All that a tuned chain needs to go on, as JSON values."""
        rest = {name: value for name, value in point.items() if not any(name in step.redrawn for step in self.fields)}
        return encode(
            {
                "point": rest,
                "others": [step.sampling_state for step in self.others],
                "fields": [step.snapshot() for step in self.fields],
            }
        )

    def restore(self, stored: Any, start: Point) -> Point:
        point = start | {name: np.asarray(value) for name, value in decode(stored["point"]).items()}
        for step, state in zip(self.others, stored["others"]):
            step.sampling_state, step.start = decode(state, step.sampling_state), {}
        for step, state in zip(self.fields, stored["fields"]):
            step.restore(decode(state), point)
        return point

    def set_rng(self, rng: np.random.Generator) -> None:  # the name of `setup_chain` before PyMC 6.3
        self.setup_chain(rng, 0, self.draws)

    def step(self, point: Point) -> tuple[Point, Stats]:
        # Not `super().step`, which drops the log density of all steps but the last, and so records it as 0.
        stats: Stats = []
        with limit_threads(self.threads):
            for method in self.methods:
                point, own = method.step(point)
                stats += own
        if self.tally:
            stats[-1] |= self.tally.take(self.fields[-1].tune)
        return point, stats
