"""The modes of the hyperparameters' posterior, by damped Newton steps from several starts."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy  # its submodules load on first use

from ..backend import Array, ConvergenceError
from ..backend.progress import Progress
from ..linear.results import Estimate
from .evidence import Derivatives
from .posterior import HyperPosterior, Position

_MAX_STEPS = 100
#: The trust region, as the largest change of any coordinate: at first, and at its smallest.
_FIRST_RADIUS, _LEAST_RADIUS = 1.5, 0.3
#: Only steps up to this long say enough about the curvature where they end.
_SECANT_LENGTH = 0.7
#: Two modes within this many posterior sds are one.
_SAME_MODE = 2.0
#: Modes with less than this share of the largest one's mass are dropped.
_LEAST_MASS = 1e-4
#: Each start for another mode takes some tens of evaluations. Their number is this cost over that of one, up to 16.
_STARTS_COST, _MOST_STARTS = 4e9, 16
#: The values along a wavy coordinate that are compared, and how many of their local maxima are climbed from.
_SCAN_POINTS, _SCAN_STARTS = 128, 4


@dataclass(frozen=True, eq=False)
class HyperMode:
    """`shortfall` is what a further Newton step promises, beyond what the probes' noise explains."""

    x: Array
    value: float
    evidence: Estimate
    covariance: Array
    shortfall: float

    @property
    def log_mass(self) -> float:
        return self.value + np.linalg.slogdet(self.covariance)[1] / 2

    def distance(self, x: Array) -> float:
        """In posterior sds."""
        return math.sqrt((x - self.x) @ np.linalg.solve(self.covariance, x - self.x))


def unsettled(target: HyperPosterior, mode: HyperMode) -> ConvergenceError:
    """It names the parameter that the data narrow least, for its prior."""
    loosest = int(np.diag(mode.covariance).argmax())
    name = repr(target.names[loosest]) if target.names else f"number {loosest}"
    return ConvergenceError(
        f"The search for the hyperparameters' mode did not settle: a further step promises {mode.shortfall:.2g} in the log "
        f"density, which is {math.sqrt(2 * mode.shortfall):.1f} posterior sd away. The loosest parameter is {name}. "
        "Give it a proper, narrower prior, or another start."
    )


def _damped_step(curvature: Array, gradient: Array, radius: float) -> Array:
    damping = 0.0
    while True:
        step = np.linalg.solve(curvature + damping * np.eye(len(gradient)), gradient)
        if np.abs(step).max() <= radius:
            return step
        damping = max(2 * damping, 1e-3)


def _with_secant(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update. The average information is off along a ridge, where an earlier step has measured the truth."""
    pushed = curvature @ step
    if not 0.05 * (step @ pushed) < step @ change:
        return curvature
    return curvature - np.outer(pushed, pushed) / (step @ pushed) + np.outer(change, change) / (step @ change)


class _Climb:
    """Newton's method on gradients that may be noisy, with a trust region and a line search."""

    def __init__(self, target: HyperPosterior, start: Position, tol: float) -> None:
        self.target = target
        self.here = start
        self.tol = tol
        self.radius = _FIRST_RADIUS
        self.covariance = 0.03**2 * np.eye(target.size)
        self.sds = np.sqrt(np.diag(self.covariance))
        #: Whether traces are taken exactly, which is dearer and so left until the probes' noise matters.
        self.exact = False
        #: The gain that the next step promises, and the part of it that the gradient's noise explains.
        self.gain = self.noise = 0.0
        self._last: tuple[Array, Array] | None = None
        self._secants = deque[tuple[Array, Array]](maxlen=3)

    def _newton_step(self, found: Derivatives) -> Array:
        curvature = found.curvature
        self.covariance = np.linalg.inv(curvature)
        self.sds = np.diag(curvature) ** -0.5
        self.noise = float(np.trace(self.covariance @ found.noise)) / 2
        last_step, last_gradient = self._last or (np.zeros(self.target.size), found.gradient)
        if np.abs(last_step).max() < _SECANT_LENGTH and last_step @ curvature @ last_step > 20 * self.noise:
            self._secants.append((last_step, last_gradient - found.gradient))
        else:
            self._secants.clear()
        for secant in self._secants:
            curvature = _with_secant(curvature, *secant)
        step = _damped_step(curvature, found.gradient, self.radius)
        self.gain = float(step @ (found.gradient - curvature @ step / 2))
        return step

    def _line_search(self, step: Array, gradient: Array) -> Position | None:
        here = self.here
        length = np.abs(step).max()
        # Near the top, a new preconditioner would change the value by more than the step does.
        fresh = self.gain > 30 * (max(here.error, 0.1) if here.error else 10) and length > _LEAST_RADIUS
        for share in 0.4 ** np.arange(8 if self.noise == 0 or self.gain > 1 else 2):
            trial = self.target.at(here.x + share * step, here, fresh=fresh)
            if trial.value > here.value - 3 * trial.error_against(here) + 1e-4 * share * self.gain:
                self._last = share * step, gradient
                if share == 1 and length > self.radius / 2:
                    self.radius = min(2 * self.radius, 1e6)
                else:
                    self.radius = max(share * self.radius, _LEAST_RADIUS)
                return trial
        return None

    def run(self, known: Sequence[HyperMode]) -> bool:
        """Go on until a step promises under `tol`. Returns False if the path leads into one of the `known` modes."""
        progress = Progress("Finding the hyperparameters' mode")
        dear = any(each.has_vecchia for each in self.target.likelihoods)
        earlier_gain = 0.0
        for count in range(_MAX_STEPS):
            here = self.here
            found = self.target.derivatives(here, self.sds, exact=self.exact)
            step = self._newton_step(found)
            progress(f"step {count + 1}, log density {here.value:.6g}, {self.gain:.2g} more in sight")
            higher = [mode for mode in known if here.value < mode.value + 1 + 3 * here.error]
            if any(mode.distance(here.x + step) < _SAME_MODE for mode in higher):
                return False
            worth_a_step = self.gain > max(self.tol, 2 * self.noise)
            moved = self._line_search(step, found.gradient) if worth_a_step else None
            if moved is None:
                if self.exact or not self.target.factored or 2 * self.noise <= self.tol:
                    break
                self.exact = True
                self._last = None
                continue
            if here.error and self.gain < 1 and moved.value < here.value + 0.2 * self.gain:
                break  # the values no longer bear the gradient out, so its own bias has been reached
            self.here = moved
            if (
                dear and self.gain < 0.3 and self.gain**2 < 0.03 * earlier_gain
            ):  # another gradient would only confirm it
                self.gain = self.gain**2 / earlier_gain
                break
            earlier_gain = self.gain
        return True

    def higher_point(self, start: Array) -> Position | None:
        """A higher point nearby, along the coordinates that never left `start`. At a saddle the gradient is zero too."""
        sds = np.minimum(self.sds, 1.0)
        unmoved = self.target.active & (np.abs(self.here.x - start) < 0.01 * sds)
        axes = list(np.diag(sds / 2)[unmoved])
        pairs = list(combinations(axes, 2))[:6]
        for move in (*axes, *(first + second for first, second in pairs), *(first - second for first, second in pairs)):
            trial = self.target.at(self.here.x + move, self.here)
            if trial.value > self.here.value + 3 * trial.error_against(self.here) + self.gain + 1e-3:
                return trial
        return None

    @property
    def mode(self) -> HyperMode:
        here = self.here
        shortfall = max(self.gain - 4 * self.noise, 0.0)
        return HyperMode(here.x, here.value, Estimate(here.likelihood, here.error), self.covariance, shortfall)


def climb(target: HyperPosterior, start: Position, tol: float, known: Sequence[HyperMode] = ()) -> HyperMode | None:
    """The mode above `start`; None if that is one of the `known` ones."""
    search = _Climb(target, start, tol)
    while search.run(known):
        # A start of exactly zero is the default one, and a symmetric model has a saddle or a minimum there.
        higher = search.higher_point(np.zeros(target.size))
        if higher is None:
            return search.mode
        search = _Climb(target, higher, tol)
    return None


def _scattered_starts(target: HyperPosterior) -> list[Position]:
    """The better half of points that are spread over the prior, as many as are cheap."""
    count = int(min(_STARTS_COST / (1 + target.cost), _MOST_STARTS))
    if not target.factored or count < 2:
        return []
    spots = 2 * scipy.stats.qmc.Sobol(target.size, seed=0).random(2 * _MOST_STARTS)[: 2 * count] - 1
    return sorted((target.at(target.spread * spot) for spot in spots), key=lambda each: -each.value)[:count]


def _scanned_starts(target: HyperPosterior, x: Array) -> Iterator[Position]:
    """The best local maxima on lines through `x`, along each wavy coordinate. Its modes are too narrow to hit by chance."""
    for axis in target.wavy:
        target = target if target.factored else target.anchored(x)
        points = np.tile(x, (_SCAN_POINTS, 1))
        points[:, axis] = target.spread[axis] * np.linspace(-1, 1, _SCAN_POINTS)
        progress = Progress("Looking for other modes of the hyperparameters")
        values = np.full(_SCAN_POINTS + 2, -np.inf)
        for number, point in enumerate(points, 1):
            values[number] = target.at(point).value
            progress(f"{number} of {_SCAN_POINTS} points")
        tops = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        for top in tops[np.argsort(-values[1:-1][tops])[:_SCAN_STARTS]]:
            yield target.at(points[top])


def find_modes(
    target: HyperPosterior, tol: float, *, several: bool = True, origin: Array | None = None
) -> list[HyperMode]:
    """The mode above `origin` and, with `several`, those above other starts; by falling mass."""
    origin = np.zeros(target.size) if origin is None else origin
    rough = target.by_vecchia()
    if rough is not None:
        rough_start = rough.at(origin, fresh=True)
        rough_mode = climb(rough, rough_start, 0.1) if rough_start.possible else None
        origin = origin if rough_mode is None else rough_mode.x
    start = target.at(origin, fresh=True, strict=True)
    if not start.possible:
        raise ValueError("The model's density is zero at its initial point. Check the priors, or give initvals.")
    modes = list(filter(None, [climb(target, start, tol)]))

    def climb_from(other: Position) -> None:
        with suppress(ConvergenceError):
            mode = climb(target, other, tol, modes) if other.possible else None
            if mode and mode.shortfall < 1 and all(each.distance(mode.x) > _SAME_MODE for each in modes):
                modes.append(mode)

    if several:
        for other in _scattered_starts(target):
            climb_from(other)
        for other in _scanned_starts(target, max(modes, key=lambda mode: mode.value).x):
            climb_from(other)
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + math.log(_LEAST_MASS)]
