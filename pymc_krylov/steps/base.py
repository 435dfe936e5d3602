"""What all steps share, and the compound step through which `pm.sample` drives them."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.graph.basic import Variable

from ..backend import Streams, limit_threads, thread_count
from ..model.graphs import Point
from ..ops.compat import start_chain
from .counter import CallCounter
from .snapshots import decode, encode

Figures = dict[str, Any]
Stats = list[Figures]
#: Without a number of draws to make, this many are made ahead.
_UNPLANNED_BLOCK = 16


def chain_streams(rng: np.random.Generator) -> Streams:
    """A chain's streams. They follow from the generator's seed, whatever has been drawn from it."""
    seed: Any = rng.bit_generator.seed_seq
    # PyMC spawns the chains' generators in turn, so their keys count the chains.
    return Streams(tuple(seed.generate_state(4).tolist()), sum(seed.spawn_key))


class KrylovStep(BlockedStep):
    """A step of one of the core's samplers. Its figures, whose dtypes are `kinds`, are named after `field`."""

    name = "krylov"
    default_tune_steps: int | None = 0
    #: The attributes that a snapshot holds.
    counters: tuple[str, ...] = ("made",)
    #: ArviZ's names for those of its figures that have one.
    standard_names: ClassVar[dict[str, str]] = {}

    def __new__(cls, *arguments: Any, **options: Any) -> "KrylovStep":
        return object.__new__(cls)  # PyMC's would look for a model, to split the variables among several steps

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(self, variables: Sequence[Variable], field: str, kinds: Mapping[str, type]) -> None:
        self.vars = list(variables)
        self.field = field
        self.kinds = dict(kinds)
        #: The variables that it makes afresh, so that a snapshot need not hold them.
        self.redrawn = [value.name for value in variables]
        self._declare({f"{field}_{key}": key for key in kinds})
        self.rng = np.random.default_rng()
        self.begin(chain_streams(self.rng), None)

    def _declare(self, names: dict[str, str]) -> None:
        self._names = names
        self.stats_dtypes = [{name: self.kinds[key] for name, key in names.items()}]
        self.stats_dtypes_shapes: dict[str, Any] = {name: (kind, []) for name, kind in self.stats_dtypes[0].items()}

    def take_standard_names(self) -> None:
        """Report under ArviZ's names too, which only one step of a model can do."""
        self._declare(self._names | self.standard_names)

    def announce(self, kinds: dict[str, type]) -> None:
        """Declare figures that its caller adds to its own."""
        self.stats_dtypes[0] |= kinds
        self.stats_dtypes_shapes |= {name: (kind, []) for name, kind in kinds.items()}

    def begin(self, chain: Streams, draws: int | None) -> None:
        """Start a chain of `draws` draws after tuning, if that number is known."""
        self.streams = chain.named(self.field)
        self.planned = draws
        self.tune = True
        self.made = 0

    @property
    def draws_left(self) -> int:
        return self.planned - self.made if self.planned and self.planned > self.made else _UNPLANNED_BLOCK

    def skip_to(self, draw: int) -> None:
        """Pass over the random numbers of so many draws."""
        self.made = draw

    def snapshot(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.counters}

    def restore(self, state: dict[str, Any], point: Point) -> None:
        for name in self.counters:
            setattr(self, name, state[name])

    def resumed(self, point: Point) -> Point:
        """`point`, with the values that its state holds."""
        return point

    def named(self, figures: Figures) -> Stats:
        return [{name: figures[key] for name, key in self._names.items()}]

    def idle(self, point: Point) -> tuple[Point, Stats]:
        """A step of tuning that has nothing to do."""
        return point, self.named({key: kind(0) for key, kind in self.kinds.items()})


class KrylovSteps(CompoundStep):
    """PyMC's steps for the `others`, and then our `own`."""

    def __init__(self, others: Sequence[CompoundStep], own: Sequence[KrylovStep], counter: CallCounter) -> None:
        self.counter = counter if counter.simulators else None
        if self.counter:
            counter.end_setup()
            own[-1].announce(dict.fromkeys(counter.names, np.int64))
        super().__init__([*others, *own])
        self.others = others
        self.own = own
        self.threads = thread_count()
        #: The draws in each chain, which PyMC before 6.3 does not tell its steps.
        self.draws: int | None = None

    def begin(self, chain: Streams, tune: int, draws: int | None) -> None:
        if self.counter:
            self.counter.begin()
        for number, step in enumerate(self.others):
            start_chain(step, np.random.default_rng([*chain.key, number]), tune, draws or 0)
            step.reset_tuning()
        for step in self.own:
            step.begin(chain, draws)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int | None) -> None:
        self.begin(chain_streams(rng), tune, draws)

    def set_rng(self, rng: np.random.Generator) -> None:  # the name of `setup_chain` before PyMC 6.3
        self.setup_chain(rng, 0, self.draws)

    @property
    def can_pause(self) -> bool:
        """Whether nothing has been made ahead, so that a snapshot would be complete."""
        return not any(getattr(step, "ready", None) for step in self.own)

    def pause_at(self, draw: int) -> None:
        """Make nothing ahead of `draw`, so that a snapshot there is complete."""
        for step in self.own:
            step.planned = draw

    def skip_to(self, draw: int) -> None:
        """Let a chain that has just been tuned follow on from `draw` draws, whose random numbers it must not use again."""
        for step in self.own:
            step.skip_to(draw)

    def snapshot(self, point: Point) -> Any:
        """All that a tuned chain needs to go on, as JSON values."""
        redrawn = {name for step in self.own for name in step.redrawn}
        return encode(
            {
                "point": {name: value for name, value in point.items() if name not in redrawn},
                "others": [step.sampling_state for step in self.others],
                "own": [step.snapshot() for step in self.own],
            }
        )

    def restore(self, stored: Any, start: Point) -> Point:
        point = start | {name: np.asarray(value) for name, value in decode(stored["point"]).items()}
        for step, state in zip(self.others, stored["others"]):
            step.sampling_state = decode(state, step.sampling_state)
            step.started = True
        for step, state in zip(self.own, stored["own"]):
            step.restore(decode(state), point)
            point = step.resumed(point)
        return point

    def step(self, point: Point) -> tuple[Point, Stats]:
        # Not `super().step`, which drops the log density of all steps but the last, and so records it as 0.
        stats: Stats = []
        with limit_threads(self.threads):
            for method in self.methods:
                point, own = method.step(point)
                stats += own
        for figures in stats:
            if "tune" in figures:  # PyMC 5 discards draws by it, and its step for categories always says False
                figures["tune"] = self.own[-1].tune
        if self.counter:
            stats[-1] |= self.counter.take(self.own[-1].tune)
        return point, stats
