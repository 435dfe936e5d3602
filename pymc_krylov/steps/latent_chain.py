"""The step that moves a latent Gaussian vector, and the hyperparameters that it is given."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pytensor
from pytensor.graph.basic import Variable

from ..backend import Array, Streams, warn
from ..latent.chain import ChainState, LatentSampler
from ..latent.model import Latent
from ..latent.set_up import fit_samplers, method_one_sampler
from ..latent.tuning import KERNELS, Tuner, kernels_to_run, new_tuners
from ..model.graphs import Point, density_of, unconstrained
from ..model.latent import LatentGroup
from ..model.plan import Prepared
from ..model.space import HyperSpace
from ..ops.dependence import replaced
from .base import Figures, KrylovStep, Stats
from .monitors import (
    HYPER_STATS,
    LOW_ACCEPTANCE,
    failures_since,
    hyper_figures,
    mixing,
    pareto_k,
    warn_of_low_acceptance,
)

_FIELD_STATS = {
    "accepted": np.bool_,
    "log_weight": np.float64,
    "kernel": np.int64,
    "step_size": np.float64,
    "evaluations": np.int64,
    "prior_error": np.float64,
    "acceptance_rate": np.float64,
    "diverging": np.bool_,
}
#: The chain starts near the posterior and has only its step sizes to tune, so most steps of tuning are skipped.
_LEAST_TUNING, _TUNING_STRIDE = 60, 10
#: The cells whose mixing a chain watches by itself.
_WATCHED = 24


class FieldChain(KrylovStep):
    """Moves a latent vector by `method`, with one of the `samplers`. Chains take those in turn, one for each mode."""

    default_tune_steps: int | None = None
    counters = ("made", "sweeps", "idled")
    standard_names: ClassVar[dict[str, str]] = {
        "n_steps": "evaluations",
        "acceptance_rate": "acceptance_rate",
        "step_size": "step_size",
        "diverging": "diverging",
    }
    stride = _TUNING_STRIDE

    def __init__(
        self,
        variables: Sequence[Variable],
        field: str,
        samplers: Sequence[LatentSampler],
        method: str,
        filled: Callable[[Point, Latent, Array], Point],
        kinds: dict[str, type],
    ) -> None:
        self.samplers = samplers
        self.method = method
        self.filled = filled
        super().__init__(variables, field, _FIELD_STATS | kinds)

    def begin(self, chain: Streams, draws: int | None) -> None:
        super().begin(chain, draws)
        self.number = chain.chain % len(self.samplers)
        self.sampler = self.samplers[self.number]
        self.sweeps = self.idled = 0
        self.state: ChainState | None = None
        self.tuners = new_tuners()
        self.judged_at = max(draws or 500, 20)
        self.watched: list[Array] = []
        self.history: list[Figures] = []

    def skip_to(self, draw: int) -> None:
        super().skip_to(draw)
        if draw:
            self._finish_tuning()
            self.sweeps += draw

    def _finish_tuning(self) -> None:
        while self.sweeps < _LEAST_TUNING:
            self._next_sweep(True)

    def snapshot(self) -> dict[str, Any]:
        state = self.state
        assert state
        own = {"x": state.hyper.x, "white": state.white} if len(state.hyper.x) else {"field": state.from_prior_mean}
        return super().snapshot() | own | {"tuners": self.tuners}

    def restore(self, state: dict[str, Any], point: Point) -> None:
        super().restore(state, point)
        self.tuners = {name: Tuner(**tuner) for name, tuner in state["tuners"].items()}
        if "field" in state:
            self.state = self.sampler.state_at(np.atleast_1d(state["field"]))
        else:
            self.state = self.sampler.state(self.sampler.hyper_state(np.atleast_1d(state["x"])), state["white"])

    def resumed(self, point: Point) -> Point:
        assert self.state
        return self.filled(point, self.state.target.latent, self.state.field)

    def _sweep(self, rng: np.random.Generator, tune: bool) -> Figures:
        state = self.state or self.sampler.first_state(rng, self.streams.chain)
        for kernel in kernels_to_run(self.method, self.tuners, tune):
            tuner = self.tuners[kernel]
            step = tuner.step
            state, (move, evaluations, progress) = self.sampler.move_field(state, kernel, step, rng)
            if tune:
                tuner.record(move.probability, progress, evaluations)
        self.state = state
        return {
            "accepted": move.accepted,
            "log_weight": -move.proposed,
            "kernel": KERNELS.index(kernel),
            "step_size": step,
            "evaluations": evaluations,
            "prior_error": state.prior_error,
            "acceptance_rate": move.probability,
            "diverging": kernel == "hmc" and move.probability == 0,
        }

    def _next_sweep(self, tune: bool) -> Figures:
        self.sweeps += 1
        return self._sweep(self.streams.generator(self.sweeps), tune)

    def step(self, point: Point) -> tuple[Point, Stats]:
        self.idled += self.tune
        if self.tune and self.idled % self.stride:
            return self.idle(point)
        if not self.tune:
            self._finish_tuning()
        figures = self._next_sweep(self.tune)
        if not self.tune and len(self.history) < self.judged_at:
            self._watch(figures)
        return self.resumed(point), self.named(figures)

    def _watch(self, figures: Figures) -> None:
        """`pm.sample` checks no field, so each chain judges its first draws by itself."""
        assert self.state
        field = self.state.field
        self.watched.append(np.append(field[np.linspace(0, len(field) - 1, _WATCHED).astype(int)], self.state.hyper.x))
        self.history.append(figures)
        if len(self.history) == self.judged_at:
            self._judge()

    def _judge(self) -> None:
        count = len(self.history)
        last = self.history[-1]
        kernel = KERNELS[last["kernel"]]
        leaping = kernel != "hmc" and last["step_size"] > 0.7 and not (self.sampler.hyper or self.sampler.actual)
        shape = pareto_k(np.array([each["log_weight"] for each in self.history])) if leaping and count >= 200 else 0.0
        if shape > 0.7:
            warn(
                f"The chain for {self.field!r} has not mixed in the tails: the weights of {kernel!r} have a Pareto k of "
                f'{shape:.2g}, so its spreads are too small whatever the acceptance. Use method="hmc".'
            )
        size = min(mixing(part)[1] for part in np.split(np.array(self.watched)[None], [_WATCHED], axis=-1))
        if size < min(15, count / 8):
            cure = "Raise draws and tune" if kernel == "hmc" else 'Use method="hmc"'
            warn(
                f"The chain for {self.field!r} has not mixed: {count} draws by {kernel!r} are worth about {size:.0f} "
                f"independent ones, since the posterior is far from Gaussian. {cure}."
            )


def _unpacked(prepared_unpack: Callable[[Array], Point], point: Point, latent: Latent, field: Array) -> Point:
    return point | {name: rows[0, ...] for name, rows in prepared_unpack(field[None]).items()}


class MethodOneChain(FieldChain):
    """For a linear group: the paper's Method 1 as an independence proposal."""

    default_tune_steps = 100
    standard_names: ClassVar[dict[str, str]] = {"acceptance_rate": "acceptance_rate"}

    def __init__(self, prepared: Prepared) -> None:
        group = prepared.group
        self.rank = prepared.approximation.rank
        predicted = prepared.approximation.bounds.acceptance
        if predicted < 0.01:
            warn_of_low_acceptance(group.name, self.rank, f"is predicted to accept {predicted:.1%}")
        sampler = method_one_sampler(prepared.problem, self.rank, group.options)
        super().__init__(group.values, group.name, [sampler], "independence", partial(_unpacked, prepared.unpack), {})

    def _judge(self) -> None:
        share = np.mean([each["accepted"] for each in self.history])
        if share < LOW_ACCEPTANCE:
            warn_of_low_acceptance(self.field, self.rank, f"accepts {share:.1%}")


class LatentChain(FieldChain):
    """For a latent group and the hyperparameters of `space`. Other steps move the `space.rest` in between.

    Those see the members as their means plus the deviations that this step holds for them.
    """

    def __init__(self, group: LatentGroup, space: HyperSpace, streams: Streams) -> None:
        self.group = group
        self.space = space
        laplace = space.posterior(streams)
        samplers = fit_samplers(laplace, group.settings, streams)
        self.figures: list[Figures] = [{"modes": len(samplers)} for _ in samplers]
        for figures, sampler in zip(self.figures, samplers):
            if sampler.hyper:
                figures |= hyper_figures(space, laplace if len(samplers) == 1 else None, sampler.hyper)
        shapes = group.terms.shapes
        self._deviations = [pytensor.shared(np.zeros(shapes[rv]), shape=shapes[rv]) for rv in group.members]
        if self.space.is_linked:
            self.stride = 1
        kinds: dict[str, type] = dict.fromkeys(self.figures[0], np.float64)
        if space.size:
            kinds |= HYPER_STATS | {"parameters_accepted": np.bool_}
        super().__init__(
            [*group.values, *space.variables], group.name, samplers, group.settings.method, group.filled, kinds
        )

    def density_of_rest(self) -> Variable:
        """The model's log density with the members' deviations held, as a graph of the other value variables."""
        group, plan = self.group, self.space.plan
        model = plan.model
        known: dict[Variable, Variable] = {}
        deviations = dict(zip(group.members, self._deviations))
        for rv in (rv for rv in model.free_RVs if rv in deviations):
            means = model.replace_rvs_by_values(group.terms.gaussians[rv].means)
            whole = sum(replaced(means, known, []), deviations[rv])
            value = model.rvs_to_values[rv]
            known[value] = unconstrained(model, rv, whole).astype(value.dtype)
        seen = density_of(model, [*plan.other_terms, *group.data, *group.other_terms])
        return replaced([seen], known, [])[0]

    def _hold_rest(self, point: Point) -> None:
        rest = {value.name: np.array(point[value.name]) for value in self.space.plan.values(self.space.rest)}
        self.sampler = replace(
            self.sampler,
            actual=lambda x: self.space.problems(x, rest)[0],
            prior_change=partial(self.space.prior_change, rest=rest),
        )

    def restore(self, state: dict[str, Any], point: Point) -> None:
        if self.space.is_linked:
            self._hold_rest(point)
        super().restore(state, point)

    def resumed(self, point: Point) -> Point:
        assert self.state
        if self.space.is_linked:
            for shared, slot in zip(self._deviations, self.group.unpack.slots):
                shared.set_value(self.state.from_prior_mean[slot.cells].reshape(slot.shape))
        return super().resumed(point | self.space.point(self.state.hyper.x))

    def _move_hyperparameters(self, rng: np.random.Generator, tune: bool) -> Figures:
        hyper = self.sampler.hyper
        assert self.state and hyper
        before = self.state.hyper
        counts = hyper.target.counts.copy()
        # Where the held noise pins θ, jumps across its posterior fail and only the walk moves it.
        jumping = self.tuners["jump"].acceptance
        moves = ["jump"]
        if jumping < 0.25 or self.sweeps % (2 if tune else 5) == 0:
            moves.append("walk")
        elif jumping < 0.55:
            moves.append("jump")
        chances = []
        for name in moves:
            step = self.tuners[name].step if name == "walk" else None
            self.state, chance = self.sampler.move_hyperparameters(self.state, step, rng)
            chances.append(chance)
            if tune:
                self.tuners[name].record(chance)
        figures = {
            "parameters_accepted": self.state.hyper is not before,
            "hyper_acceptance": chances[0],
            "outside": hyper.outside(self.state.hyper.x),
        }
        return figures | failures_since(hyper, counts)

    def _sweep(self, rng: np.random.Generator, tune: bool) -> Figures:
        figures = super()._sweep(rng, tune) | self.figures[self.number]
        return figures | self._move_hyperparameters(rng, tune) if self.sampler.hyper else figures

    def step(self, point: Point) -> tuple[Point, Stats]:
        if self.space.is_linked:
            self._hold_rest(point)
            self.state = self.state and self.sampler.reweighed(self.state)
        return super().step(point)
