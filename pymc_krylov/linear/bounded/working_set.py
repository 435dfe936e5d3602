"""Projection where few cells meet a bound: x = s + Γw, with w only on those cells. It needs no Q⁻¹, so any prior serves."""

import math

import numpy as np
from scipy import linalg, optimize

from ...backend import Array, ConvergenceError, parallel_map, require_memory
from ..answers.functionals import condition
from ..box import Box
from ..inversion import Inversion

_MAX_STEPS = 100


def _penalised(gram: Array, softness: Array, lower: Array, upper: Array, weights: Array) -> tuple[Array, int]:
    """Minimise ½wᵀΓw plus the squared excess of Γw over the bounds over 2·`softness`, by Newton's method from `weights`."""

    def excess(moves: Array) -> Array:
        return moves - np.clip(moves, lower, upper)

    def slope(length: float) -> float:
        return float(change @ (weights + length * step + excess(moves + length * change) / softness))

    for count in range(_MAX_STEPS):
        moves, target = gram @ weights, np.zeros(len(weights))
        if (active := np.flatnonzero(sides := np.sign(excess(moves)))).size:
            matrix = gram[np.ix_(active, active)] + np.diag(softness[active])
            factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            target[active] = linalg.cho_solve(factor, np.clip(moves, lower, upper)[active], check_finite=False)
        change = gram @ (step := target - weights)
        if (np.sign(excess(moves + change)) == sides).all() or slope(0.0) >= 0:
            return target, count + 1
        weights = weights + step * (1.0 if slope(1.0) <= 0 else optimize.brentq(slope, 0, 1, xtol=1e-14, disp=False))
    raise np.linalg.LinAlgError("The active set does not settle.")


def _multipliers(gram: Array, lower: Array, upper: Array, aim: float) -> tuple[Array, float, int]:
    """w, its error in posterior sds, and the Newton steps. The penalty is stiffened until the answer stops moving."""
    weights, error, steps, variances = np.zeros(len(gram)), math.inf, 0, np.diag(gram)
    for softness in 10.0 ** np.arange(-1, -14, -2):
        try:
            new, count = _penalised(gram, softness * variances, lower, upper, weights)
        except np.linalg.LinAlgError:
            break
        moves = gram @ new
        excess = np.abs(moves - np.clip(moves, lower, upper)) / np.sqrt(variances)
        error = math.sqrt(abs((new - weights) @ gram @ (new - weights))) / 5 + float(np.linalg.norm(excess))
        weights, steps = new, steps + count
        if error <= aim and softness < 1e-4:
            break
    return weights, error, steps


class WorkingSet:
    """It keeps the columns of Γ for the cells that any draw so far has had outside the box."""

    def __init__(self, posterior: Inversion, box: Box) -> None:
        self.posterior, self.box = posterior, box
        self.known = np.zeros(0, int), np.zeros((0, len(box.lower))), np.zeros(0)

    def _including(self, wanted: Array) -> tuple[Array, Array, Array]:
        """The cells, their rows of Γ, and the errors of those."""
        (cells, rows, errors), size = self.known, len(self.box.lower)
        new = np.setdiff1d(wanted, cells)
        count = len(cells) + len(new)
        require_memory(
            16.0 * count * (size + 2 * count), f"Holding {count} cells to their bounds", "Use a rougher prior."
        )

        def run(part: slice) -> tuple[Array, Array]:
            (units := np.zeros((size, len(new[part]))))[new[part], np.arange(len(new[part]))] = 1.0
            found = condition(self.posterior, units, len(new), 1e-5 * self.posterior.options.tol)
            return found.images.T, found.errors

        if new.size:
            self.posterior.data_route(len(new))
            images, bounds = zip(*self.posterior.budget.map(run, len(new)))
            cells, rows, errors = np.append(cells, new), np.vstack([rows, *images]), np.concatenate([errors, *bounds])
        self.known = known = cells, rows, errors
        return known

    def project(self, starts: Array, aims: Array) -> tuple[Array, Array, Array]:
        """The projections of the rows of `starts`, their errors and their steps."""
        box, values, errors, steps = self.box, starts.copy(), np.zeros(len(starts)), np.zeros(len(starts), int)
        outside, held = values != box.clip(values), np.zeros(starts.shape, bool)
        while (pending := np.flatnonzero(outside.any(axis=1))).size:
            held[outside] = True
            cells, rows, inexact = self._including(np.flatnonzero(held.any(axis=0)))

            def run(draw: int, cells: Array = cells, rows: Array = rows, inexact: Array = inexact) -> None:
                own = np.flatnonzero(held[draw, cells])
                gram, start, weights = rows[np.ix_(own, cells[own])], starts[draw, cells[own]], np.zeros(len(cells))
                limits = box.lower[cells[own]] - start, box.upper[cells[own]] - start
                weights[own], error, count = _multipliers((gram + gram.T) / 2, *limits, aims[draw] / 2)
                values[draw], errors[draw] = starts[draw] + weights @ rows, error + np.abs(weights) @ inexact
                steps[draw] += count

            parallel_map(run, pending.tolist())
            if not (errors <= aims).all():
                raise ConvergenceError(
                    f"The projection onto the bounds reached {errors.max():.2g} posterior sd. They ask for what the prior "
                    "or the data all but rule out: check them, use a rougher prior, or raise tol."
                )
            outside = (values != box.clip(values)) & ~held
        return box.clip(values), errors, steps
