"""Leave-one-out with the field integrated out, and tests of the stated noise and prior."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...backend import Array, Streams, parallel_map, sign_columns, slices, unit_columns
from ..inversion import Inversion
from ..results import Estimate, Result
from ..solvers.small_matrix import direct_cost, direct_memory

#: The chance of a false alarm in each direction of each test, at most.
_LEVEL = 2e-5


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut(Result):
    """Each datum's prediction from all others; missing data are left out, and kinds follow each other.

    Attributes
    ----------
    elpd
        The sum of `log_density`, with its numerical error.
    mean, sd, log_density
        Of each datum's predictive distribution.
    residuals
        (datum − mean)/sd, which is standard normal if the model is right.
    rows
        Each datum's position among the data as they were given, with the missing ones.
    """

    elpd: Estimate
    mean: Array
    sd: Array
    log_density: Array
    residuals: Array
    rows: Array


def _precisions(posterior: Inversion, streams: Streams, probes: int) -> tuple[Array, Array]:
    """The diagonal of Cov(d)⁻¹ = WᵀC⁻¹W, and its standard errors."""
    problem, whitener, m = posterior.problem, posterior.problem.whitener, posterior.system.size
    route = posterior.data_route(probes)
    independent = problem.noise_sds**-2 if all(kind.correlation is None for kind in problem.observations) else None
    if route.factor and (diagonal := route.factor.precisions(whitener, independent)) is not None:
        return diagonal, np.zeros(m)
    exact, known, preconditioner = probes >= m, np.zeros(m), None
    if not exact and independent is not None and route.preconditioner and route.preconditioner.values.size:
        preconditioner = route.preconditioner  # a control variate, since its own diagonal is known
        known = independent * (
            1
            - np.einsum(
                "k,ki,ki->i",
                preconditioner.values / (1 + preconditioner.values),
                preconditioner.vectors,
                preconditioner.vectors,
            )
        )

    def run(part: slice) -> Array:
        block = unit_columns(m, part) if exact else sign_columns(streams.generators(range(probes)[part]), m)
        white = whitener.apply(block * problem.noise_sds[:, None])
        solved = posterior.solve(route, white, 1e-5 if exact else 1e-3).weights
        if preconditioner is not None:
            solved = solved - preconditioner.solve(white)
        samples = block * whitener.adjoint(solved) / problem.noise_sds[:, None]
        return np.stack([samples.sum(axis=1), np.square(samples).sum(axis=1)])

    count = m if exact else probes
    sums = np.zeros((2, m))
    for chunk in slices(count, 256):
        parts = slices(chunk.stop - chunk.start, posterior.budget.width(chunk.stop - chunk.start))
        parts = [slice(chunk.start + part.start, chunk.start + part.stop) for part in parts]
        sums += np.sum(parallel_map(run, parts, posterior.budget.workers), axis=0)
    if exact:
        return sums[0], np.zeros(m)
    errors = np.sqrt(np.maximum(sums[1] - sums[0] ** 2 / count, 0) / (count * (count - 1)))
    return np.maximum(known + sums[0] / count, errors / 2), errors


def leave_one_out(posterior: Inversion, streams: Streams, probes: int | None) -> LeaveOneOut:
    problem, system = posterior.problem, posterior.system
    factorable = posterior.options.solver == "auto" and direct_memory(system) < posterior.budget.total
    cheap = system.size * system.cost < 1e10 or (factorable and direct_cost(system, system.size) < 2e11)
    precisions, errors = _precisions(posterior, streams, probes or (max(system.size, 2) if cheap else 32))
    pulls = problem.whitener.adjoint(posterior.mean_solution.weights)[:, 0]
    residuals, relative = pulls / np.sqrt(precisions), errors / precisions
    # The second-order bias of a noisy precision is known, and is taken off.
    corrections = relative**2 * (1 + 2 * residuals**2) / 4
    log_density = (np.log(precisions / (2 * math.pi)) - residuals**2) / 2 + np.where(relative < 0.3, corrections, 0)
    error = float(
        np.linalg.norm(relative * (1 + residuals**2)) / math.sqrt(2) + (corrections * np.minimum(3 * relative, 1)).sum()
    )
    observed = np.concatenate([kind.observed for kind in problem.observations])
    elpd = Estimate(float(log_density.sum()), error + posterior.report.error * (1 + float(np.linalg.norm(residuals))))
    rows = np.flatnonzero(np.concatenate([kind.kept for kind in problem.observations]))
    return LeaveOneOut(elpd, observed - pulls / precisions, precisions**-0.5, log_density, residuals, rows)


@dataclass(frozen=True, repr=False)
class Check(Result):
    """Whether the data bear out the stated noise and prior.

    A ratio is the sd that the data suggest over the stated one. `complaint` says what they contradict, or is empty.
    """

    noise_ratio: float
    prior_ratio: float
    complaint: str


def check_scales(posterior: Inversion, dof: Estimate) -> Check:
    """Under the model, the misfit at the mean averages m − dof, and the mean's distance from mu averages dof.

    Both vary less than a χ² with those degrees of freedom, so the tests are conservative.
    """
    weights, complaints, ratios = posterior.mean_solution.weights[:, 0], [], []
    misfit = float(weights @ weights)
    distance = max(float(weights @ posterior.problem.white_data) - misfit, 0.0)
    tests = [
        ("noise", "noise_sd", misfit, len(weights) - dof.value),
        ("prior", "the scale of cov", distance, dof.value),
    ]
    for what, name, found, expected in tests:
        ratios.append(math.sqrt(found / expected) if expected > 1e-6 else math.nan)
        low, high = max(expected - 4 * dof.error, 1e-9), max(expected + 4 * dof.error, 1e-9)
        unlikely = min(special.chdtr(low, found), special.chdtrc(high, found)) < _LEVEL
        if unlikely and not 0.9 < ratios[-1] < 1.1 and expected > 1e-6:
            complaints.append(
                f"The data contradict the stated {what}: they suggest {ratios[-1]:.2g} times its sd. "
                f"Check {name}, or give it a prior."
            )
    return Check(ratios[0], ratios[1], " ".join(complaints))
