"""The work of a run, cut into blocks that any process can do from the set-up alone."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, Streams, slices, thread_count
from ..linear.samplers import Sampler
from ..ops.compat import with_arviz_names
from ..steps.base import KrylovSteps
from .recording import Recorder

_CHAIN_LOCK = threading.Lock()  # step methods hold their state


@dataclass(frozen=True)
class Span:
    """The draws `start` to `stop` − 1 of one chain. The sink has the first `held` of them, and keeps its own."""

    chain: int
    start: int
    stop: int
    held: int = 0


@dataclass(eq=False)
class Block:
    """A span's output by group and name; the mean and the summed squared deviations of each field that is not
    kept; and, for MCMC, the chain's state after it."""

    span: Span
    groups: dict[str, dict[str, Array]]
    moments: dict[str, Array] = field(default_factory=dict)
    state: Any = None
    #: What cut the span short. It is raised once the draws before it are safe.
    failure: Exception | None = None


def merge_moments(first: Array, count: int, second: Array, more: int) -> Array:
    gap = second[0] - first[0]
    return np.stack(
        [first[0] + gap * (more / (count + more)), first[1] + second[1] + gap**2 * (count * more / (count + more))]
    )


class _Collector:
    """Gathers a span's block piece by piece, so that fields that are not kept never pile up."""

    def __init__(self, recorder: Recorder, summarised: Sequence[str]) -> None:
        self.recorder, self.summarised, self.count = recorder, summarised, 0
        self.pieces: list[dict[str, dict[str, Array]]] = []
        self.moments: dict[str, Array] = {}

    def add(self, values: dict[str, Array], stats: dict[str, Array]) -> None:
        self.pieces.append({"posterior": self.recorder(values), "sample_stats": stats})
        more = len(next(iter(values.values())))
        for name in self.summarised:
            own = np.stack([values[name].mean(axis=0), more * values[name].var(axis=0)])
            self.moments[name] = merge_moments(self.moments[name], self.count, own, more) if self.count else own
        self.count += more

    def block(self, span: Span, state: Any = None) -> Block:
        groups = {
            group: {name: np.concatenate([piece[group][name] for piece in self.pieces]) for name in arrays}
            for group, arrays in self.pieces[0].items()
        }
        return Block(span, groups, self.moments, state)


class Job(ABC):
    #: Whether a span needs the state that the one before it left.
    sequential = False
    stats: dict[str, Any]

    def __init__(self, recorder: Recorder, summarised: Sequence[str]) -> None:
        self.recorder, self.summarised = recorder, summarised

    @abstractmethod
    def run(self, spans: Sequence[Span], state: Any) -> list[Block]: ...

    def batch(self, total: int) -> int:
        """How many draws to hand to `run` at once."""
        return 1


class IndependentJob(Job):
    def __init__(
        self,
        recorder: Recorder,
        summarised: Sequence[str],
        samplers: dict[str, Sampler],
        unpackers: Mapping[str, Callable[[Array], dict[str, Array]]],
        chains: Sequence[Streams],
    ) -> None:
        super().__init__(recorder, summarised)
        self.samplers, self.unpackers, self.chains = samplers, unpackers, chains
        self.stats = {
            f"{name}_{key}": kind for name, sampler in samplers.items() for key, kind in sampler.stats.items()
        }

    def batch(self, total: int) -> int:
        return min(sampler.round_size(total) for sampler in self.samplers.values())

    def run(self, spans: Sequence[Span], state: Any) -> list[Block]:
        owners = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])
        places = [(span.chain, index) for span in spans for index in range(span.start, span.stop)]
        collectors = [_Collector(self.recorder, self.summarised) for _ in spans]
        for part in slices(len(places), self.batch(len(places))):
            values: dict[str, Array] = {}
            stats: dict[str, Array] = {}
            for name, sampler in self.samplers.items():
                draws = sampler.draw_many(
                    [self.chains[chain].named(name).generator(index) for chain, index in places[part]]
                )
                sampler.check(draws.stats)
                values |= self.unpackers[name](draws.values)
                stats |= {f"{name}_{key}": figures for key, figures in draws.stats.items()}
            for owner, first, count in zip(*np.unique(owners[part], return_index=True, return_counts=True)):
                collectors[owner].add(
                    *({name: array[first : first + count] for name, array in each.items()} for each in (values, stats))
                )
        return [collector.block(span) for collector, span in zip(collectors, spans)]


def _without_frozen(stored: Any, like: Any) -> Any:
    """A step's saved state, less the settings that PyMC demands to be equal to the bit. They come from the set-up,
    which another machine or version repeats only to rounding, and a tuned chain no longer uses them."""
    if is_dataclass(like):
        names = [each.name for each in fields(like) if each.name in stored and not each.metadata.get("frozen")]
        return {name: _without_frozen(stored[name], getattr(like, name)) for name in names}
    if isinstance(like, list) and isinstance(stored, list) and len(like) == len(stored):
        return [_without_frozen(*pair) for pair in zip(stored, like)]
    return stored


class ChainJob(Job):
    """MCMC, one span at a time. A chain's first span includes its tuning."""

    sequential = True

    def __init__(
        self,
        recorder: Recorder,
        summarised: Sequence[str],
        steps: KrylovSteps,
        start: dict[str, Array],
        chains: Sequence[Streams],
        tune: int,
    ) -> None:
        super().__init__(recorder, summarised)
        self.steps, self.start, self.chains, self.tune = steps, start, chains, tune
        # Where two steps report the same figure, the last one's is kept.
        self.stats = with_arviz_names(
            {name: kind for each in steps.stats_dtypes for name, kind in each.items() if np.dtype(kind).kind in "biuf"}
        )
        self._untuned = [step.sampling_state for step in steps.others]
        self._live: tuple[int, int, dict[str, Array]] | None = None

    def _position(self, span: Span, state: Any) -> dict[str, Array]:
        if self._live is not None and self._live[:2] == (span.chain, span.start):
            return self._live[2]
        point = self.start
        for step, untuned in zip(self.steps.others, self._untuned):
            step.sampling_state = deepcopy(untuned)
        self.steps.begin(self.chains[span.chain], self.tune, None)
        for _ in range(self.tune if state is None else 0):
            point = self.steps.step(point)[0]
        self.steps.stop_tuning()
        if state is None:
            self.steps.skip_to(span.start)
            return point
        return self.steps.restore(state | {"others": _without_frozen(state["others"], self._untuned)}, point)

    def run(self, spans: Sequence[Span], state: Any) -> list[Block]:
        (span,), collector = spans, _Collector(self.recorder, self.summarised)
        with _CHAIN_LOCK:
            self.steps.threads = thread_count()
            point, self._live = self._position(span, state), None
            self.steps.pause_at(span.stop)
            for index in range(span.start, span.stop):
                try:
                    point, stats = self.steps.step(point)
                except Exception as error:
                    if index == span.start or not self.steps.can_pause:
                        raise
                    return [
                        replace(collector.block(replace(span, stop=index), self.steps.snapshot(point)), failure=error)
                    ]
                figures = with_arviz_names({name: value for each in stats for name, value in each.items()})
                own = {name: np.array([figures.get(name, 0)], kind) for name, kind in self.stats.items()}
                collector.add({name: np.array(value)[None] for name, value in point.items()}, own)
            self._live = span.chain, span.stop, point
            return [collector.block(span, self.steps.snapshot(point))]
