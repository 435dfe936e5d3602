"""What the data teach: KL divergence, D-optimality, degrees of freedom and evidence, with errors."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from .._checks import Array
from .._errors import ConvergenceError, warn
from .._random import Streams, sign_columns
from .._threads import parallel_map, slices
from ..solvers._numba import column_dots
from ..solvers.cg import conjugate_gradients
from ..solvers.lanczos import ritz_pairs
from .planning import Budget
from .results import Estimate, Result, mean_estimate
from .system import Solution, System

PROBES = 32
_MAX_PROBES = 1024


@dataclass(frozen=True, eq=False, repr=False)
class Information(Result):
    """Each attribute is an `Estimate`, in nats where it has a unit.

    Attributes
    ----------
    kl
        KL(posterior ‖ prior). None without data values.
    d_optimal
        φ_D = log det(I + λ⁻²H_Q), which is twice the information expected before the data are seen.
    dof
        The trace of the resolution matrix: how many parameters the data determine.
    log_evidence
        The log density of the data with the field integrated out. None without data values.
    """

    kl: Estimate | None
    d_optimal: Estimate
    dof: Estimate
    log_evidence: Estimate | None


@dataclass(frozen=True, eq=False)
class Traces:
    """log det C, tr KC⁻¹ and their difference, whose error is smaller than the first's."""

    logdet: Estimate
    dof: Estimate
    difference: Estimate

    @classmethod
    def exact(cls, logdet: float, dof: float) -> "Traces":
        return cls(Estimate(logdet, 0.0), Estimate(dof, 0.0), Estimate(logdet - dof, 0.0))


@runtime_checkable
class Factored(Protocol):
    """A matrix P = SSᵀ near C, with known log det P and tr P⁻¹."""

    logdet: float
    inverse_trace: float

    def solve(self, block: Array) -> Array: ...

    def root(self, block: Array) -> Array: ...


def probe_remainders(system: System, near: Factored, signs: Array, accuracy: float, maxiter: int) -> Array:
    """For each column, unbiased samples of log det C − log det P and of tr P⁻¹ − tr C⁻¹, and their bias.

    The coefficients of preconditioned CG give the Gauss quadrature of log(S⁻¹CS⁻ᵀ). So the better P is, the
    fewer the steps and the smaller the variance.
    """
    probes = near.root(signs)
    run = conjugate_gradients(system.apply, near.solve, probes, accuracy, maxiter, preconditioned_norm=True)
    if (run.residuals > accuracy).any():
        raise ConvergenceError(
            f"The trace estimates did not converge in maxiter={maxiter} steps. Raise maxiter, or memory for a "
            "better preconditioner."
        )
    logs, bias = np.zeros(signs.shape[1]), run.residuals**2
    for column in np.flatnonzero(run.iterations).tolist():
        values, vectors = ritz_pairs(*run.tridiagonal(column))
        logs[column] = len(signs) * vectors[0] ** 2 @ np.log(values)
        # The quadrature's error is the integral over shifts of CG's error in energy.
        bias[column] *= np.log1p(values[0] / min(1.0, values[0] / 2))
    dual = near.solve(probes)
    return np.stack([logs, column_dots(dual, dual - run.solution), bias])


def probe_traces(system: System, near: Factored, streams: Streams, rtol: float, maxiter: int, budget: Budget) -> Traces:
    """Add probes until log det C is known to `rtol`, or to 0.01 nats."""
    samples, wanted = np.zeros((3, 0)), PROBES
    accuracy = min(1e-3 * math.sqrt(system.size), 0.03)
    while True:
        new = range(samples.shape[1], wanted)

        def run(part: slice, new: range = new) -> Array:
            signs = sign_columns(streams.generators(new[part]), system.size)
            return probe_remainders(system, near, signs, accuracy, maxiter)

        samples = np.hstack([samples, *parallel_map(run, slices(len(new), budget.width(len(new))))])
        bias, known_dof = float(samples[2].mean()), system.size - near.inverse_trace
        logdet = mean_estimate(samples[0], known=near.logdet, bias=bias)
        excess = logdet.error / max(rtol * logdet.value, 0.01)
        if excess <= 1 or wanted == _MAX_PROBES:
            break
        wanted = min(_MAX_PROBES, PROBES * math.ceil(1.1 * excess**2 * wanted / PROBES))
    if excess > 1:
        warn(f"After {wanted} probes φ_D is {logdet}, short of rtol={rtol:g}. More memory would allow a higher rank.")
    # Products with K are rounded at the scale of its norm, and so are the small eigenvalues of C.
    bias += 2e-15 * system.norm
    return Traces(
        mean_estimate(samples[0], known=near.logdet, bias=bias),
        mean_estimate(samples[1], known=known_dof, bias=bias),
        mean_estimate(samples[0] - samples[1], known=near.logdet - known_dof, bias=bias),
    )


def assemble(
    system: System, traces: Traces, data: Array | None, mean: Solution | None, noise_logdet: float
) -> Information:
    """Combine the traces with the solve for the whitened `data`."""
    rounding = 1e-10 * (system.size + traces.logdet.value)
    logdet = Estimate(traces.logdet.value, traces.logdet.error + rounding)
    dof = Estimate(traces.dof.value, traces.dof.error + rounding)
    if data is None or mean is None:
        return Information(None, logdet, dof, None)
    distance = max(float(mean.dual[:, 0] @ mean.update[:, 0]), 0.0)  # ‖mean − mu‖² in prior sds
    misfit = float(np.square(data - system.forward.apply(mean.update)[:, 0]).sum())
    error = float(mean.errors[0])
    kl = Estimate(
        (traces.difference.value + distance) / 2,
        traces.difference.error / 2 + error * (math.sqrt(distance) + error / 2) + rounding,
    )
    total = logdet.value + misfit + distance + system.size * math.log(2 * math.pi) + noise_logdet
    return Information(kl, logdet, dof, Estimate(-total / 2, (logdet.error + error**2) / 2))
