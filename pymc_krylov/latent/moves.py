"""Metropolis moves for a density exp(−potential) times a centred Gaussian. None needs the Gaussian's precision."""

import math
from dataclasses import dataclass
from typing import Protocol

from ..backend import Array

#: An energy this large means that a path has diverged, or left the likelihood's support.
_DIVERGED = 1e50


class Target(Protocol):
    def potential(self, deviation: Array, /) -> float:
        """Infinite where the density is zero or cannot be computed."""

    def potential_and_gradient(self, deviation: Array, /) -> tuple[float, Array]: ...

    def apply_cov(self, gradient: Array) -> Array:
        """The Gaussian's covariance times `gradient`."""


@dataclass(frozen=True, eq=False)
class State:
    deviation: Array
    potential: float


@dataclass(frozen=True, eq=False)
class Move:
    state: State
    accepted: bool
    probability: float
    #: The potential at the proposal.
    proposed: float


def metropolis(current: State, proposal: State, uniform: float, extra: float = 0.0) -> Move:
    """`extra` is the rest of the change of energy."""
    change = proposal.potential - current.potential + extra
    probability = 0.0 if math.isnan(change) else math.exp(-max(change, 0.0))
    accepted = uniform < probability
    return Move(proposal if accepted else current, accepted, probability, proposal.potential)


def pcn_move(target: Target, state: State, draw: Array, step: float, uniform: float) -> Move:
    """Generalised preconditioned Crank-Nicolson. `step` = 1 is the independence sampler."""
    deviation = math.sqrt(1 - step**2) * state.deviation + step * draw
    return metropolis(state, State(deviation, target.potential(deviation)), uniform)


def hmc_move(target: Target, state: State, velocity: Array, step: float, count: int, uniform: float) -> Move:
    """Hamiltonian Monte Carlo in `count` leapfrog steps: it rotates through the Gaussian exactly, and is kicked by the rest.

    The kinetic energy would need the precision, but its change in a kick does not.
    """
    position = state.deviation
    cos, sin = math.cos(step), math.sin(step)
    kinetic = 0.0
    for number in range(count + 1):
        potential, gradient = target.potential_and_gradient(position)
        if not abs(potential) + abs(kinetic) < _DIVERGED:
            return Move(state, False, 0.0, math.inf)
        kick = step / 2 if number in (0, count) else step
        force = target.apply_cov(gradient)
        kinetic += float(gradient @ (kick**2 / 2 * force - kick * velocity))
        velocity = velocity - kick * force
        if number < count:
            position, velocity = cos * position + sin * velocity, cos * velocity - sin * position
    return metropolis(state, State(position, potential), uniform, kinetic)
