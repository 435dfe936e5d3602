"""Metropolis moves for a density exp(−potential) times a centred Gaussian. None needs the Gaussian's precision."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..backend import Array, Streams, parallel_map, slices
from ..linear.gaussian import Gaussian


class Target(Protocol):
    @property
    def gaussian(self) -> Gaussian: ...

    def potential(self, deviation: Array) -> float:
        """Infinite where the density is zero or cannot be computed."""

    def potential_and_gradient(self, deviation: Array) -> tuple[float, Array]: ...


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
    change = proposal.potential - current.potential + extra
    probability = 0.0 if math.isnan(change) else math.exp(-max(change, 0.0))
    return Move(proposal if uniform < probability else current, uniform < probability, probability, proposal.potential)


def pcn_move(target: Target, state: State, draw: Array, step: float, uniform: float) -> Move:
    """Generalised preconditioned Crank-Nicolson. `step` = 1 is the independence sampler."""
    deviation = math.sqrt(1 - step**2) * state.deviation + step * draw
    return metropolis(state, State(deviation, target.potential(deviation)), uniform)


def hmc_move(target: Target, state: State, velocity: Array, step: float, leaps: int, uniform: float) -> Move:
    """Hamiltonian Monte Carlo that rotates through the Gaussian part exactly, and is kicked by the rest."""
    position, cos, sin, kinetic = state.deviation, math.cos(step), math.sin(step), 0.0
    for leap in range(leaps + 1):
        potential, gradient = target.potential_and_gradient(position)
        if not abs(potential) + abs(kinetic) < 1e50:  # diverged, or left the support
            return Move(state, False, 0.0, math.inf)
        kick, push = step / 2 if leap in (0, leaps) else step, target.gaussian.apply(gradient[:, None])[:, 0]
        kinetic += float(gradient @ (kick**2 / 2 * push - kick * velocity))
        velocity = velocity - kick * push
        if leap < leaps:
            position, velocity = cos * position + sin * velocity, cos * velocity - sin * position
    return metropolis(state, State(position, potential), uniform, kinetic)


class Proposals:
    """Numbered draws of a Gaussian, made in blocks, each with a generator for the rest of its move."""

    def __init__(self, gaussian: Gaussian, streams: Streams, first: int = 0) -> None:
        self.gaussian, self.streams, self.used = gaussian, streams, first
        self._width = int(np.clip(2**21 // gaussian.size, 1, 16))
        self._ready: deque[tuple[Array, float, np.random.Generator]] = deque()

    def take(self) -> tuple[Array, float, np.random.Generator]:
        """The next draw, its estimated error and its generator."""
        if not self._ready:
            generators = self.streams.generators(range(self.used, self.used + 2 * self._width))
            parts = [generators[part] for part in slices(len(generators), self._width)]
            for part, (rows, errors) in zip(parts, parallel_map(self.gaussian.draw, parts)):
                self._ready.extend(zip(rows, errors, part))
        self.used += 1
        return self._ready.popleft()
