"""The moves of the field with their step sizes, and how those are tuned."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..backend import Array
from .moves import Move, State, Target, hmc_move, pcn_move

#: The angle of a whole path of HMC. At π/2 a Gaussian's draws would be independent.
_PATH = 1.5
_MOST_LEAPFROG_STEPS = 100


@dataclass
class Tuner:
    """Steers a step size towards the acceptance `aim`, and keeps recent averages of what the move achieves."""

    step: float
    largest: float
    aim: float
    count: int = 0
    acceptance: float = 0.0
    #: One minus the autocorrelation that the moves give to a direction in which the target is Gaussian.
    progress: float = 0.0
    cost: float = 1.0

    def record(self, probability: float, progress: float = 1.0, cost: float = 1.0) -> None:
        self.count += 1
        change = math.exp((probability - self.aim) * 1.5 / self.count**0.6)
        self.step = min(self.largest, max(1e-8, self.step * change))
        rate = 2 / (self.count + 1)  # later moves count for more
        self.acceptance += rate * (probability - self.acceptance)
        self.progress += rate * (probability * progress - self.progress)
        self.cost += rate * (cost - self.cost)

    @property
    def efficiency(self) -> float:
        """Effective draws for each evaluation."""
        return self.progress / (2 - self.progress) / self.cost


class Outcome(NamedTuple):
    move: Move
    evaluations: int
    #: As `Tuner.progress`, if the move is accepted.
    progress: float


#: From a state, a draw of the target's Gaussian, a step size and a generator.
Transition = Callable[[Target, State, Array, float, np.random.Generator], Outcome]


def _pcn(target: Target, state: State, draw: Array, step: float, rng: np.random.Generator) -> Outcome:
    return Outcome(pcn_move(target, state, draw, step, rng.random()), 1, 1 - math.sqrt(1 - step**2))


def _hmc(target: Target, state: State, draw: Array, step: float, rng: np.random.Generator) -> Outcome:
    step *= rng.uniform(0.6, 1.2)
    count = min(_MOST_LEAPFROG_STEPS, max(1, round(_PATH * rng.uniform(0.8, 1.3) / step)))
    return Outcome(hmc_move(target, state, draw, step, count, rng.random()), count, 1 - math.cos(step * count))


TRANSITIONS: dict[str, Transition] = {"independence": _pcn, "pcn": _pcn, "hmc": _hmc}
#: Stores hold positions in it, so a new one goes last.
KERNELS = tuple(TRANSITIONS)
_UNTUNED = {
    "independence": Tuner(1.0, 1.0, 0.0),  # pCN at its longest step, where an aim of zero keeps it
    "pcn": Tuner(0.5, 1.0, 0.3),
    "hmc": Tuner(0.4, _PATH, 0.8),
    # The two moves of the hyperparameters.
    "walk": Tuner(0.7, 2.0, 0.35),
    "jump": Tuner(1.0, 1.0, 0.0),
}


def new_tuners() -> dict[str, Tuner]:
    return {name: replace(tuner) for name, tuner in _UNTUNED.items()}


def kernels_to_run(method: str, tuners: dict[str, Tuner], tuning: bool) -> list[str]:
    """ "auto" is HMC. A hard edge of the likelihood makes its steps collapse; pCN is then tuned too, and the better is kept."""
    if method != "auto":
        return [method]
    if tuners["hmc"].step * _MOST_LEAPFROG_STEPS > 3 * _PATH and not tuners["pcn"].count:
        return ["hmc"]
    if tuning:
        return ["pcn", "hmc"]
    return [max(("hmc", "pcn"), key=lambda name: tuners[name].efficiency)]
