"""The step that moves a latent Gaussian vector and all hyperparameters."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..backend import Streams, warn
from ..latent.chain import ChainState, LatentSampler
from ..mcmc.tuning import KERNELS, TRANSITIONS, Tuner
from .chain import FIELD_STATS, LaplaceChain
from .hyper_chain import checked_figures
from .monitors import mixing
from .space import HyperSpace
from .steps import FieldStep, Stats
from .view import Point

#: The chain starts near the posterior and has only two step sizes to tune, so most tuning steps are skipped.
_LEAST_TUNING, _TUNING_STRIDE = 60, 10


class LatentChain(FieldStep):
    default_tune_steps = None
    counters = ("sweeps", "idled")
    standard_names: ClassVar[dict[str, str]] = LaplaceChain.standard_names

    def __init__(self, vars: list[Any], space: HyperSpace, streams: Streams, **settings: Any) -> None:
        self.space, self.sampler = space, LatentSampler(space.posterior, space.spread, streams)
        self.figures, kinds = {}, dict(FIELD_STATS)
        if self.sampler.hyper:
            self.figures = checked_figures(space, self.sampler.hyper)
            kinds |= dict.fromkeys(("parameters_accepted", "no_root", "hyper_failed", "outside"), np.bool_)
            kinds |= dict.fromkeys(("hyper_acceptance", *self.figures), np.float64)
        super().__init__(vars, kinds, field=space.groups[0].name)
        self.redrawn = [value.name for value in vars]

    def begin(self, chain: Streams, draws: int | None) -> None:
        super().begin(chain, draws)
        self.sweeps = self.idled = self.outside = 0
        self.state: ChainState | None = None
        self.tuners = {"hmc": replace(TRANSITIONS["hmc"][1]), "walk": Tuner(0.7, 2.0, 0.35), "jump": Tuner(1, 1, 0)}
        self.judged_at, self.monitor = max(draws or 500, 20), list[Any]()

    def snapshot(self) -> dict[str, Any]:
        assert self.state
        return super().snapshot() | {"x": self.state.link.x, "white": self.state.white, "tuners": self.tuners}

    def restore(self, state: dict[str, Any], point: Point) -> None:
        super().restore(state, point)
        self.tuners = {name: Tuner(**tuner) for name, tuner in state["tuners"].items()}
        self.state = self.sampler.state(self.sampler.link(np.atleast_1d(state["x"])), state["white"])

    def _move_parameters(self, rng: np.random.Generator, tune: bool) -> dict[str, Any]:
        hyper = self.sampler.hyper
        assert self.state and hyper
        before, failures, chances = self.state.link, hyper.target.failures, []
        # Where the held noise pins θ, jumps across its posterior fail and only the walk moves it.
        jumping = self.tuners["jump"].acceptance
        second = ["walk"] if jumping < 0.25 or self.sweeps % (2 if tune else 5) == 0 else ["jump"] * (jumping < 0.55)
        for name in ("jump", *second):
            step = self.tuners[name].step if name == "walk" else None
            self.state, chance = self.sampler.move_parameters(self.state, step, rng)
            chances.append(chance)
            if tune:
                self.tuners[name].record(chance)
        outside = bool(hyper.surrogate and not hyper.exact and hyper.surrogate.outside(self.state.link.x))
        stats = {"parameters_accepted": self.state.link is not before, "hyper_acceptance": chances[0], "no_root": False}
        return stats | self.figures | {"hyper_failed": hyper.target.failures > failures, "outside": outside}

    def _sweep(self, tune: bool) -> dict[str, Any]:
        rng, tuner = self.streams.generator(self.sweeps), self.tuners["hmc"]
        self.state, move, leaps = self.sampler.move_field(self.state or self.sampler.first_state(rng), tuner.step, rng)
        stats = {"accepted": move.accepted, "log_weight": -move.proposed, "kernel": KERNELS.index("hmc")}
        stats |= {"step_size": tuner.step, "evaluations": leaps, "prior_error": self.state.prior_error}
        stats |= {"acceptance_rate": move.probability, "diverging": move.probability == 0}
        if tune:
            tuner.record(move.probability)
        if self.sampler.hyper:
            stats |= self._move_parameters(rng, tune)
        self.sweeps += 1
        return stats

    def step(self, point: Point) -> tuple[Point, Stats]:
        self.idled += self.tune
        if self.tune and self.idled % _TUNING_STRIDE:
            return point, self.named({key: kind(0) for key, kind in self.kinds.items()})
        while not self.tune and self.sweeps < _LEAST_TUNING:
            self._sweep(True)
        stats = self._sweep(self.tune)
        state = self.state
        assert state
        rows = self.space.groups[0].unpacker(state.target.latent)((field := state.field)[None])
        if not self.tune and len(self.monitor) < self.judged_at:
            self.outside += stats.get("outside", 0)
            self.monitor.append(np.append(field[np.linspace(0, len(field) - 1, 24).astype(int)], state.link.x))
            if len(self.monitor) == self.judged_at:
                self._judge()
        return point | self.space.point(state.link.x) | {name: own[0, ...] for name, own in rows.items()}, self.named(
            stats
        )

    def _judge(self) -> None:
        if (size := mixing(np.array(self.monitor)[None])[1]) < min(15, len(self.monitor) / 8):
            warn(
                f"The chain for {self.field!r} has not mixed: {len(self.monitor)} draws are worth about {size:.0f} "
                "independent ones, since the posterior is far from Gaussian. Raise draws and tune."
            )
