"""What the data teach: KL divergence, D-optimality, degrees of freedom and evidence, with errors."""

import math
from dataclasses import dataclass

import numpy as np

from ...backend import (
    Array,
    ConvergenceError,
    Streams,
    column_dots,
    require_memory,
    running_on,
    sign_columns,
    to_device,
    to_host,
    warn,
)
from ...krylov.cg import conjugate_gradients
from ...krylov.lanczos import ritz_pairs
from ...krylov.nystrom import Nystrom
from ..budget import Budget
from ..inversion import Inversion
from ..results import Estimate, Result, mean_estimate
from ..solvers.base import DEFAULT_MAXITER, ROUGH, Preconditioner
from ..system import System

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


def probe_remainders(
    system: System, preconditioner: Preconditioner, signs: Array, accuracy: float, maxiter: int, device: str | None
) -> tuple[Array, Array, Array]:
    """For each column, unbiased samples of log det C − log det P and of tr P⁻¹ − tr C⁻¹, their bias, and samples of
    tr P⁻¹; then the probes, whose covariance is P, and C⁻¹ times them.

    The coefficients of preconditioned CG give the Gauss quadrature of log(S⁻¹CS⁻ᵀ). So the better P is, the
    fewer the steps and the smaller the variance.
    """
    probes = preconditioner.root(signs)
    with system.allowing(ROUGH), running_on(device):
        run = conjugate_gradients(
            system.merged[0].apply,
            preconditioner.solve,
            to_device(probes, device),
            accuracy,
            maxiter,
            preconditioned_norm=True,
        )
        solved = to_host(run.solution)
    if (run.residuals > accuracy).any():
        raise ConvergenceError(
            f"The trace estimates did not converge in maxiter={maxiter} steps. Raise maxiter, or memory for a "
            "better preconditioner."
        )
    logs, bias = np.zeros(signs.shape[1]), run.residuals**2
    dual = preconditioner.solve(probes)
    lengths = column_dots(probes, dual) if preconditioner.spare else np.full(len(logs), len(signs))
    for column in np.flatnonzero(run.iterations).tolist():
        values, vectors = ritz_pairs(*run.tridiagonal(column))
        logs[column] = lengths[column] * vectors[0] ** 2 @ np.log(values)
        # The quadrature's error is the integral over shifts of CG's error in energy.
        bias[column] *= np.log1p(values[0] / min(1.0, values[0] / 2))
    return np.stack([logs, column_dots(dual, dual - solved), bias, column_dots(dual, dual)]), probes, solved


def probe_traces(
    system: System, preconditioner: Preconditioner, streams: Streams, rtol: float, maxiter: int, budget: Budget
) -> list[Estimate]:
    """log det C, tr KC⁻¹, and their difference, whose error is smaller than the first's.

    Probes are added until log det C is known to `rtol`, or to 0.01 nats.
    """
    samples, wanted = np.zeros((4, 0)), PROBES
    accuracy = min(1e-3 * math.sqrt(system.size), 0.03)
    while True:
        new = range(samples.shape[1], wanted)

        def run(part: slice, new: range = new) -> Array:
            signs = sign_columns(streams.generators(new[part]), system.size + preconditioner.spare)
            return probe_remainders(system, preconditioner, signs, accuracy, maxiter, budget.device)[0]

        samples = np.hstack([samples, *budget.map(run, len(new))])
        bias = float(samples[2].mean())
        logdet = mean_estimate(samples[0], known=preconditioner.logdet, bias=bias)
        excess = logdet.error / max(rtol * logdet.value, 0.01)
        if excess <= 1 or wanted == _MAX_PROBES:
            break
        wanted = min(_MAX_PROBES, PROBES * math.ceil(1.1 * excess**2 * wanted / PROBES))
    if excess > 1:
        warn(f"After {wanted} probes φ_D is {logdet}, short of rtol={rtol:g}. More memory would allow a higher rank.")
    # Products with K are rounded at the scale of its norm, and so are the small eigenvalues of C.
    bias += 2e-15 * system.norm
    dofs = samples[1] - samples[3] if preconditioner.inverse_trace is None else samples[1]
    known_dof = system.size - (preconditioner.inverse_trace or 0.0)
    parts = (
        (samples[0], preconditioner.logdet),
        (dofs, known_dof),
        (samples[0] - dofs, preconditioner.logdet - known_dof),
    )
    return [mean_estimate(values, known=known, bias=bias) for values, known in parts]


def information(posterior: Inversion, streams: Streams, rtol: float) -> Information:
    """Combine the traces with the solve for the mean."""
    problem, system, route = posterior.problem, posterior.system, posterior.data_route(2 * PROBES)
    if route.factor:
        traces = [
            Estimate(each, 0.0)
            for each in (route.factor.logdet, route.factor.dof, route.factor.logdet - route.factor.dof)
        ]
    else:
        assert route.preconditioner
        maxiter = posterior.options.maxiter or DEFAULT_MAXITER
        traces = probe_traces(system, route.preconditioner, streams, rtol, maxiter, posterior.budget)
    rounding = 1e-10 * (system.size + traces[0].value)
    logdet, dof, difference = (Estimate(each.value, each.error + rounding) for each in traces)
    if not problem.has_data:
        return Information(None, logdet, dof, None)
    mean, data = posterior.mean_solution, problem.white_data
    distance = max(float(mean.dual[:, 0] @ mean.update[:, 0]), 0.0)  # ‖mean − mu‖² in prior sds
    misfit = float(np.square(data - system.apply_forward(mean.update)[:, 0]).sum())
    error = float(mean.errors[0])
    kl = Estimate((difference.value + distance) / 2, difference.error / 2 + error * (math.sqrt(distance) + error / 2))
    total = logdet.value + misfit + distance + system.size * math.log(2 * math.pi) + problem.noise_logdet
    return Information(kl, logdet, dof, Estimate(problem.log_factor - total / 2, (logdet.error + error**2) / 2))


def spectrum(system: System, count: int) -> Estimate:
    """The largest eigenvalues of K, by block Lanczos."""
    if not system.size:
        return Estimate(np.zeros(0), np.zeros(0))
    if count > (rank := min(system.forward.shape)) and count > 10_000:
        raise ValueError(f"count is {count}, but there are only {rank} eigenvalues that are not zero.")
    width, stages = min(max(8, count // 3), system.size), []
    basis = min(11 * width, system.size)
    require_memory(
        8.0 * (basis * (system.size + 6 * basis) + 4 * width * system.cov.shape[0]), f"count={count}", "Lower it."
    )
    nystrom = Nystrom(system.signal, system.size, width, 9 * width, np.random.default_rng(0))
    for blocks in (7, 9):
        while nystrom.rank < min(blocks * width, system.size):
            nystrom.grow()
        stages.append(nystrom.eigenvalues()[:count])
    return Estimate(stages[1], np.abs(stages[1] - np.pad(stages[0], (0, count))[: len(stages[1])]))
