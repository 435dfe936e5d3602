"""The λ that minimises generalised cross-validation, GCV(λ) = ‖Sb̃‖² / (tr S)² with S = (I + K/λ²)⁻¹.

One Lanczos run on K from the data, and one from each probe of the trace, serve every λ.
"""

import math

import numpy as np
from scipy import linalg, optimize

from ...backend import Array, ConvergenceError, Streams, sign_columns
from ...krylov.lanczos import Lanczos
from ..system import System

#: The relative residual at which a run has converged for one λ.
_RESIDUAL = 0.02
#: A minimum counts once the runs have converged down to this share of it, so that it is not the edge of their range.
_MARGIN = 0.5
#: The grid of λ, against the largest singular value: from where the prior hides all data, to rounding.
_GRID = np.geomspace(30, 1e-8, 96)


def _probes(system: System) -> Array:
    """As many as are cheap; dear products go with many data, whose trace a few probes give well."""
    count = int(np.clip(1e9 / system.cost, 4, 64))
    if system.size <= count:
        return math.sqrt(system.size) * np.eye(system.size)
    return sign_columns(Streams((0,)).generators(range(count)), system.size)


def _criterion(process: Lanczos, lam: float) -> tuple[float, float]:
    """GCV at `lam`, and the largest relative residual of the runs there."""
    diagonals, off_diagonals = np.array(process.diagonal).T / lam**2, np.array(process.off_diagonal).T / lam**2
    first = np.eye(process.steps, 1)[:, 0]
    solutions = np.array(
        [
            linalg.solve_banded((1, 1), [np.roll(off, 1), 1 + own, off], first)
            for own, off in zip(diagonals, off_diagonals)
        ]
    )
    sizes = np.linalg.norm(solutions, axis=1)
    residual = float((np.abs(off_diagonals[:, -1] * solutions[:, -1]) / sizes).max())
    return float(sizes[0] / solutions[1:, 0].mean()) ** 2, residual


def minimise_gcv(system: System, data: Array, maxiter: int) -> tuple[float, int]:
    """λ, and the steps that it took. `system` has the prior at λ = 1, and `data` is b̃."""
    process = Lanczos(system.signal, np.column_stack([data, _probes(system)]), keep_basis=False)
    while process.steps < maxiter:
        for _ in range(min(max(8, process.steps // 4), maxiter - process.steps)):
            process.advance()
        lams, scores = math.sqrt(np.max(process.diagonal)) * _GRID, []
        for lam in lams:
            score, residual = _criterion(process, lam)
            if residual > _RESIDUAL:
                break
            scores.append(score)
        best = int(np.argmin(scores)) if scores else 0
        if best and lams[len(scores) - 1] <= _MARGIN * lams[best]:
            bounds = np.log([lams[best + 1], lams[best - 1]])
            found = optimize.minimize_scalar(lambda log: _criterion(process, math.exp(log))[0], bounds=bounds)
            return math.exp(found.x), process.steps
        if not best and len(scores) > len(lams) // 3:
            raise ValueError("The data hold no signal beyond the prior mean, so λ cannot be fitted to them.")
        if len(scores) == len(lams) or (len(scores) > len(lams) // 3 and np.ptp(scores[-8:]) < 1e-6 * scores[-1]):
            raise ConvergenceError(
                'GCV has no minimum: it keeps falling as λ goes to 0 and the data are fitted exactly. Use "discrepancy", or '
                "give lam a prior in a model."
            )
    raise ConvergenceError(
        f"λ had not settled after maxiter={maxiter} steps. Raise maxiter, check noise_sd, or give lam a prior in a model."
    )
