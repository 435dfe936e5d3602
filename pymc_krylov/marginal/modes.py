"""The modes of the hyperparameters' posterior, by damped Newton steps from several starts."""

import math
from collections import deque
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass

import numpy as np
import scipy  # its submodules load on first use

from ..backend import Array, ConvergenceError
from ..linear.results import Estimate
from .posterior import HyperPosterior, Position
from .progress import Progress

_MAX_STEPS = 100


@dataclass(frozen=True, eq=False)
class Peak:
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


def _damped_step(curvature: Array, gradient: Array, radius: float) -> Array:
    damping, identity = 0.0, np.eye(len(gradient))
    while np.abs(step := np.linalg.solve(curvature + damping * identity, gradient)).max() > radius:
        damping = max(2 * damping, 1e-3)
    return step


def _with_secant(curvature: Array, step: Array, change: Array) -> Array:
    """The average information is off along a ridge. An earlier step has measured the true curvature along itself."""
    pushed = curvature @ step
    if not 0.05 * (step @ pushed) < step @ change:
        return curvature
    return curvature - np.outer(pushed, pushed) / (step @ pushed) + np.outer(change, change) / (step @ change)


def climb(target: HyperPosterior, here: Position, tol: float, known: Sequence[Peak] = ()) -> Peak | None:
    """Go on until a step promises under `tol`; None if the path leads into one of the `known` peaks."""
    sds, radius, exact, last = np.full(target.size, 0.03), 1.5, False, None
    earlier, secants = 0.0, deque[tuple[Array, Array]](maxlen=3)
    progress = Progress("Finding the hyperparameters' mode")
    for count in range(_MAX_STEPS):
        slope = target.slope(here, sds, exact=exact)
        covariance, curvature = np.linalg.inv(slope.curvature), slope.curvature
        sds, noise = np.diag(curvature) ** -0.5, float(np.trace(covariance @ slope.noise)) / 2
        if last is not None and np.abs(last[0]).max() < 0.7 and last[0] @ curvature @ last[0] > 20 * noise:
            secants.append((last[0], last[1] - slope.gradient))
        else:
            secants.clear()
        for secant in secants:
            curvature = _with_secant(curvature, *secant)
        step = _damped_step(curvature, slope.gradient, radius)
        gain = float(step @ (slope.gradient - curvature @ step / 2))
        progress(f"step {count + 1}, log density {here.value:.6g}, {gain:.2g} more in sight")
        if any(peak.distance(here.x + step) < 2 and here.value < peak.value + 1 + 3 * here.error for peak in known):
            return None
        moved = None
        for shrink in 0.4 ** np.arange(8 if noise == 0 or gain > 1 else 2) if gain > max(tol, 2 * noise) else ():
            # Near the top, a new preconditioner would change the value by more than the step does.
            trial = target.at(
                here.x + shrink * step,
                fresh=gain > 30 * (max(here.error, 0.1) if here.error else 10) and np.abs(step).max() > 0.3,
            )
            if trial.value > here.value - 3 * trial.error_against(here) + 1e-4 * shrink * gain:
                moved, last = trial, (shrink * step, slope.gradient)
                radius = (
                    min(2 * radius, 1e6)
                    if shrink == 1 and np.abs(step).max() > radius / 2
                    else max(shrink * radius, 0.3)
                )
                break
        if moved is not None and here.error and gain < 1 and moved.value < here.value + 0.2 * gain:
            break  # the values no longer bear the gradient out, so its own bias has been reached
        if moved is not None:
            here, earlier, before = moved, gain, earlier
            if target.guide and gain < 0.3 and gain**2 < 0.03 * before:  # a dear gradient would only confirm it
                gain = gain**2 / before
                break
        elif not exact and 2 * noise > tol and target.dense:
            exact, last = True, None
        else:
            break
    return Peak(here.x, here.value, Estimate(here.likelihood, here.error), covariance, max(gain - 4 * noise, 0.0))


def find_peaks(
    target: HyperPosterior, spread: Array, tol: float, *, several: bool = True, origin: Array | None = None
) -> list[Peak]:
    """The peak above the start and, where evaluations are cheap, those above points within `spread` of it.

    They come by falling mass, without those that hold under a ten-thousandth of the first's.
    """
    origin = np.zeros(target.size) if origin is None else origin
    if target.guide:
        origin = find_peaks(target.guide, spread, 0.1, origin=origin)[0].x
    if not (start := target.at(origin, fresh=True, strict=True)).evaluations:
        raise ValueError("The model's density is zero at its initial point. Check the priors, or give initvals.")
    peaks, starts = list[Peak](), [start]
    if several and target.dense and (count := int(min(4e9 / target.cost, 16))) >= 2:
        spots = 2 * scipy.stats.qmc.Sobol(target.size, seed=0).random(32)[: 2 * count] - 1
        starts += sorted((target.at(spread * spot) for spot in spots), key=lambda each: -each.value)[:count]
    for position in filter(lambda each: each.evaluations, starts):
        with nullcontext() if position is start else suppress(ConvergenceError):
            peak = climb(target, position, tol, peaks)
            if (
                peak is not None
                and (not peaks or peak.shortfall < 1)
                and all(each.distance(peak.x) > 2 for each in peaks)
            ):
                peaks.append(peak)
    peaks.sort(key=lambda peak: -peak.log_mass)
    return [peak for peak in peaks if peak.log_mass > peaks[0].log_mass + math.log(1e-4)]
