"""The chain for the hyperparameters: how it is set up, and its move."""

import math
from dataclasses import dataclass

import numpy as np

from ..backend import Array, ConvergenceError
from .modes import find_peaks
from .posterior import HyperPosterior, Position
from .proposal import fit_mixture
from .surrogate import SURROGATE_TOL, Surrogate

#: Up to this cost of an evaluation, every proposal is evaluated.
_CHEAP = 1e8
#: Up to this one, a surrogate that is not good enough only proposes, and each move is corrected by an evaluation.
_BEARABLE = 5e10
#: A surrogate with a larger error would misguide the moves.
_USELESS = 1.0
#: Moves on a surrogate cost next to nothing, so each draw takes several.
_INNER_MOVES = 4


@dataclass(frozen=True, eq=False)
class Link:
    """A state of the chain. It has no `position` where the chain runs on the surrogate alone."""

    x: Array
    value: float
    position: Position | None


class HyperSampler:
    """It is `exact` if every state is evaluated. Otherwise it samples the `surrogate`, whose error is measured."""

    def __init__(
        self, target: HyperPosterior, spread: Array, rng: np.random.Generator, origin: Array | None = None
    ) -> None:
        self.target, self.peaks = target, find_peaks(target, spread, 0.05, origin=origin)
        self.surrogate: Surrogate | None = None
        if self.peaks[0].shortfall > 3:
            raise ConvergenceError(
                "The search for the hyperparameters' mode did not settle. Give them proper, narrower priors."
            )
        bearable = target.dense and target.cost <= _BEARABLE
        self.exact = target.dense and (target.cost <= _CHEAP or len(self.peaks) > 1)
        if len(self.peaks) == 1:
            if not target.dense:
                for each in filter(
                    None, (target, target.guide)
                ):  # all later evaluations start from this preconditioner
                    each.at(self.peaks[0].x, fresh=True)
            surrogate = Surrogate(target, self.peaks[0])
            self.fit = surrogate.refine(self.peaks[0], rng, brief=bearable)
            if target.guide and surrogate.error > _USELESS:
                target.guide = None
                self.fit = (surrogate := Surrogate(target, self.peaks[0])).refine(self.peaks[0], rng, brief=bearable)
            self.exact |= bearable and surrogate.error > 2 * SURROGATE_TOL
            self.surrogate = None if bearable and surrogate.error > _USELESS else surrogate
        if self.surrogate is None:
            self.fit = fit_mixture(lambda x: target.at(x).value, self.peaks, rng, 100 + 30 * target.size)

    def link(self, x: Array) -> Link:
        if self.surrogate is None or self.exact:
            return Link(x, (position := self.target.at(x)).value, position)
        # Beyond the range on which the surrogate was checked, the likelihood itself takes over.
        return Link(x, self.target.at(x).value if self.surrogate.outside(x) else self.surrogate.density(x), None)

    def move(self, here: Link, rng: np.random.Generator) -> tuple[Link, float]:
        """The next state, and the chance of acceptance that its last proposal had."""
        mixture, surrogate, tried = self.fit.mixture, self.surrogate, [here]
        if surrogate is None or (self.exact and rng.random() < 0.1):  # these reach what the surrogate has missed

            def density(x: Array) -> float:
                tried.append(self.link(x))
                return tried[-1].value

            x, _, chance = mixture.move(density, here.x, here.value, rng)
            return here if x is here.x else tried[-1], chance
        x, value = here.x, (before := surrogate.density(here.x))
        for _ in range(_INNER_MOVES):
            x, value, chance = mixture.move(surrogate.density, x, value, rng)
        if x is here.x:
            return here, chance
        if not (self.exact or surrogate.outside(x) or surrogate.outside(here.x)):
            return Link(x, value, None), chance
        # Delayed acceptance: the moves are reversible for the surrogate, so only its error is left to correct.
        chance = math.exp(min((new := self.link(x)).value - value - here.value + before, 0.0))
        return new if rng.random() < chance else here, chance
