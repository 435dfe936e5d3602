"""The chain for a few continuous hyperparameters: an independence sampler, with an emulator where evaluations are dear."""

import math
from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..linear.results import Estimate
from .emulator import EMULATOR_TOL, Emulator
from .modes import HyperMode, find_modes, unsettled
from .posterior import HyperPosterior, Position
from .proposal import Fit, fit_mixture

#: Up to this cost of an evaluation, every state is evaluated.
CHEAP = 1e8
#: Up to this one, an emulator that is not good enough only proposes, and each move is corrected by an evaluation.
_BEARABLE = 5e10
#: A search that ends further below the top, in the log density, has not found it.
_UNSETTLED = 3.0
#: An emulator with a larger error would misguide the moves.
_USELESS = 1.0
#: Past this many hyperparameters, fitting an emulator takes longer than cheap evaluations do; and past the second, any.
FEW, MOST = 12, 30
#: Moves on an emulator cost next to nothing, so each draw takes several.
_INNER_MOVES = 4
#: The share of an exact chain's moves that pass the emulator by, and so reach what it has missed.
_UNGUIDED_SHARE = 0.1
_MOST_CORRECTIONS = 12


@dataclass(frozen=True, eq=False)
class HyperState:
    """A state of the chain, with its log density. It has a `position` only if the chain is exact."""

    x: Array
    value: float
    position: Position | None


class HyperSampler:
    """It is `exact` if every state is evaluated, as exactly as the target does that: by a factor, or by fixed probes.

    Otherwise it samples the `emulator`, whose error is measured.
    """

    fit: Fit

    def __init__(self, target: HyperPosterior, rng: np.random.Generator, origin: Array | None = None) -> None:
        self.modes = find_modes(target, 0.05, origin=origin)
        best = self.modes[0]
        self.target = target if target.factored else target.anchored(best.x, uses=12 * target.size)
        self.emulator: Emulator | None = None
        self.exact = True
        bearable = target.cost <= _BEARABLE
        quick = bearable and target.factored
        settled = best.shortfall <= _UNSETTLED
        if not (settled or quick):
            raise unsettled(target, best)
        if settled and len(self.modes) == 1 and target.size <= (FEW if target.cost <= CHEAP else MOST):
            emulator = self._emulate(best, rng, brief=quick)
            self.exact = (quick and target.cost <= CHEAP) or (bearable and emulator.error > 2 * EMULATOR_TOL)
            if not (quick and emulator.least_error > _USELESS):
                self.emulator = emulator
        if self.emulator is None:
            batch = 100 + 30 * min(target.size, FEW)
            self.fit = fit_mixture(lambda x: self.target.at(x).value, self.modes, rng, batch)

    def _emulate(self, mode: HyperMode, rng: np.random.Generator, brief: bool) -> Emulator:
        """From Vecchia's likelihood if there is one, and from exact values alone if that fails."""
        rough = self.target.by_vecchia()
        emulator = Emulator(self.target, mode, rough and rough.anchored(mode.x))
        self.fit = emulator.refine(mode, rng, brief=brief)
        if rough and emulator.error > _USELESS:
            emulator = Emulator(self.target, mode, None)
            self.fit = emulator.refine(mode, rng, brief=brief)
        return emulator

    @property
    def log_mass(self) -> Estimate:
        """The log of the integral of the target's density."""
        error = self.fit.log_mass.error + self.modes[0].evidence.error
        return Estimate(self.fit.log_mass.value, error + (self.emulator.error if self.emulator else 0.0))

    def outside(self, x: Array) -> bool:
        """Whether `x` is beyond the range on which the emulator was checked, where the likelihood itself takes over."""
        return not self.exact and self.emulator is not None and self.emulator.outside(x)

    def state(self, x: Array) -> HyperState:
        if self.exact:
            position = self.target.at(x)
            return HyperState(x, position.value, position)
        assert self.emulator
        return HyperState(x, self.target.at(x).value if self.outside(x) else self.emulator.density(x), None)

    def first_state(self, rng: np.random.Generator, chain: int) -> HyperState:
        """Chains start apart: at each mode in turn if there are several, and otherwise in the tails of the only one."""
        if len(self.modes) > 1:
            return self.state(self.modes[chain % len(self.modes)].x)
        state = self.state(self.fit.resample(rng, 1, 0.7)[0])
        return state if math.isfinite(state.value) else self.state(self.modes[0].x)

    def _corrections(self) -> tuple[int, float]:
        """The exact moves that an independent draw takes, and about the error of the emulator that is left after them."""
        error, count = self.emulator.error if self.emulator else 0.0, 0
        staying = max(math.erf(error / 2), 0.1)  # the chance that a move is refused
        while self.exact and error > 2 * EMULATOR_TOL and count < _MOST_CORRECTIONS:
            error, count = error * staying, count + 1
        return count, error

    @property
    def independent_error(self) -> float:
        """That of the log density that `independent_draw` follows."""
        return self._corrections()[1]

    def independent_draw(self, rng: np.random.Generator) -> Array:
        """A point that importance sampling chooses.

        Moves on the emulator, if there is one, part it from its repeats. If that is rough, exact moves follow.
        """
        x = self.fit.resample(rng, 1)[0]
        if self.emulator:
            value = self.emulator.density(x)
            for _ in range(2):
                x, value, _ = self.fit.mixture.move(self.emulator.density, x, value, rng)
        if count := self._corrections()[0]:
            state = self.state(x)
            for _ in range(count):
                state = self.move(state, rng)[0]
            return state.x
        return x

    def _evaluated_move(self, here: HyperState, rng: np.random.Generator) -> tuple[HyperState, float]:
        x, asymmetry = self.fit.mixture.propose(here.x, rng)
        new = self.state(x)
        chance = math.exp(min(new.value - here.value + asymmetry, 0.0))
        return new if rng.random() < chance else here, chance

    def move(self, here: HyperState, rng: np.random.Generator) -> tuple[HyperState, float]:
        """The next state, and the chance of acceptance that its last proposal had."""
        emulator = self.emulator
        if emulator is None or (self.exact and rng.random() < _UNGUIDED_SHARE):
            return self._evaluated_move(here, rng)
        x = here.x
        value = before = emulator.density(x)
        for _ in range(_INNER_MOVES):
            x, value, chance = self.fit.mixture.move(emulator.density, x, value, rng)
        if x is here.x:
            return here, chance
        if not (self.exact or self.outside(x) or self.outside(here.x)):
            return HyperState(x, value, None), chance
        # Delayed acceptance: the moves are reversible for the emulator, so only its error is left to correct.
        new = self.state(x)
        chance = math.exp(min((new.value - value) - (here.value - before), 0.0))
        return new if rng.random() < chance else here, chance
