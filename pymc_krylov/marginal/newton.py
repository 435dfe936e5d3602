"""Maximisation in a few badly scaled variables, by Newton's method on differences of the gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backend import Array

Objective = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class Maximum:
    """`covariance` is the inverse of the negative Hessian, with its eigenvalues made positive."""

    point: Array
    value: float
    covariance: Array


def _covariance(objective: Objective, point: Array, gradient: Array, scales: Array) -> Array:
    steps = 1e-4 * scales + 1e-12 * np.abs(point)
    hessian = np.array([(gradient - objective(point + step)[1]) / step.sum() for step in np.diag(steps)])
    hessian = np.nan_to_num((hessian + hessian.T) / 2, posinf=0, neginf=0)
    diagonal = np.abs(np.diag(hessian))
    units = np.where(diagonal > 0, 1 / np.sqrt(diagonal + 1e-300), scales)
    values, vectors = np.linalg.eigh(hessian * np.outer(units, units))
    return (vectors / np.maximum(np.abs(values), 1e-10)) @ vectors.T * np.outer(units, units)


def maximise(objective: Objective, start: Array, *, maxiter: int = 100) -> Maximum:
    """Climb from `start` until a step gains under 1e-6; `objective` returns a log density and its gradient."""
    point, scales = start, 1e-3 * np.where(start == 0, 1.0, np.abs(start))
    value, gradient = objective(point)
    for _ in range(maxiter):
        covariance = _covariance(objective, point, gradient, scales)
        scales = np.minimum(1 / np.sqrt(np.abs(np.diag(np.linalg.inv(covariance)))), 1e3 * scales)
        step = covariance @ gradient
        for _ in range(60):
            new_value, new_gradient = objective(point + step)
            if new_value >= value + 0.1 * gradient @ step and np.isfinite(new_gradient).all():
                break
            step = step / 2
        else:
            break
        gain, point, value, gradient = new_value - value, point + step, new_value, new_gradient
        if gain < 1e-6:
            break
    return Maximum(point, value, covariance)
