"""For one K, log det(I + K/t) and Bᵀ(I + K/t)⁻¹B at every t, from one piece of work.

t = σ²λ² holds the prior's scale and a common noise scale, so neither needs another run.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from ..backend import Array, Streams, parallel_map, sign_columns, slices
from ..krylov.cg import conjugate_gradients
from ..krylov.lanczos import Lanczos
from ..krylov.loops import resolvent_deficits
from ..krylov.nystrom import Nystrom
from ..krylov.vecchia import Neighbours
from ..linear.answers.information import probe_remainders
from ..linear.budget import Budget
from ..linear.solvers.direct import small_matrix
from ..linear.solvers.point_data import PointPreconditioner
from ..linear.system import System

#: The probes are averaged in this many groups, whose spread gives their error.
GROUPS = 8
_DEFLATION_RANK = 400


@dataclass(frozen=True, eq=False)
class Terms:
    """`logdets` has one estimate for each group of probes; `bias` estimates what truncated runs leave out."""

    logdets: Array
    gram: Array
    bias: float


class Profile(Protocol):
    def at(self, t: float) -> Terms: ...


def _misfit_bias(residuals: Array, gram: Array, size: int) -> float:
    """What solves that stopped at `residuals` leave out of a misfit of about `size`."""
    return size * float((residuals**2 / np.maximum(np.diag(gram), 1e-300)).max())


class DenseProfile:
    """By an eigendecomposition, for small problems."""

    def __init__(self, system: System, basis: Array) -> None:
        matrix, root = small_matrix(system)
        values, vectors = linalg.eigh(matrix, lower=True, overwrite_a=True, driver="evd")
        self.values, self.outside = np.maximum(values, 0), np.zeros((basis.shape[1],) * 2)
        if root is None:
            self.projection = vectors.T @ basis
            return
        kept = values > 1e-14 * values[-1]
        self.values, vectors = values[kept], vectors[:, kept] / np.sqrt(values[kept])
        self.projection = vectors.T @ (root.T @ system.pull(basis))
        rest = basis - system.push(root @ (vectors @ self.projection))
        self.outside = rest.T @ rest

    def at(self, t: float) -> Terms:
        gram = self.outside + (self.projection.T / (1 + self.values / t)) @ self.projection
        return Terms(np.full(GROUPS, np.log1p(self.values / t).sum()), gram, 0.0)


class _Run:
    """Lanczos on K from each column, until conjugate gradients on K + `lowest` would have residuals `targets`."""

    def __init__(
        self, system: System, start: Array, lowest: float, target: float, maxiter: int, basis: Array | None
    ) -> None:
        process, projections = Lanczos(system.signal, start, keep_basis=False), []
        residuals, pivots, previous = process.norms.copy(), np.ones(start.shape[1]), np.zeros(start.shape[1])
        while process.steps < 10 or (residuals.max() > target and process.steps < maxiter):
            if basis is not None:
                projections.append(basis.T @ process.vector)
            process.advance()
            pivots = process.diagonal[-1] + lowest - previous**2 / pivots
            previous = process.off_diagonal[-1]
            residuals *= np.abs(previous / pivots)
        self.norms, self.projections = process.norms, np.array(projections)
        self.diagonals = np.ascontiguousarray(np.transpose(process.diagonal))
        self.off_diagonals = np.ascontiguousarray(np.transpose(process.off_diagonal))

    def solve(self, column: int, t: float) -> Array:
        """The coefficients of (I + K/t)⁻¹ start."""
        off = self.off_diagonals[column] / t
        bands = np.stack([np.roll(off, 1), 1 + self.diagonals[column] / t, off])
        return linalg.solve_banded((1, 1), bands, np.eye(len(off), 1)[:, 0] * self.norms[column])

    def log_forms(self, t: float, share: float = 1.0) -> Array:
        """startᵀ log(I + K/t) start by Gauss quadrature on a `share` of the steps, as an integral of resolvents."""
        step = 0.6  # the trapezoid rule's error is exp(−2π²/step)
        extra = t * np.exp(np.arange(-30, np.log1p(self.diagonals.max() / t) + 30, step))
        steps = math.ceil(share * self.diagonals.shape[1])
        deficits = [
            resolvent_deficits(own[:steps], off, t + extra) for own, off in zip(self.diagonals, self.off_diagonals)
        ]
        return self.norms**2 * (np.array(deficits) @ (step * extra / (t + extra)))


def probe_count(system: System) -> int:
    """As many probes as a few seconds buy. N of them shift the posterior by at most 1/√N of its sd."""
    return int(2 ** np.clip(np.floor(np.log2(5e8 / system.cost)), 5, 8))


class LanczosProfile:
    """By one Lanczos run for each probe and each column of `basis`, valid for t ≥ `lowest`.

    The probes are fixed by `streams`, so the result is smooth in the hyperparameters. A `rough` profile has few
    probes and no deflation, and serves to find the posterior.
    """

    def __init__(
        self, system: System, basis: Array, lowest: float, probes: int, streams: Streams, budget: Budget, rough: bool
    ) -> None:
        m, probes = system.size, GROUPS if rough else probes
        maxiter = min(400 if rough else 6000, 10 * m + 50)
        self.size, self.exact = m, probes >= m
        signs = np.eye(m) if self.exact else sign_columns(streams.generators(range(probes)), m)
        target = (max(1.0, 0.1 * np.sqrt(m)) if rough else max(0.1, 0.01 * np.sqrt(m))) / (
            np.sqrt(m) if self.exact else 1.0
        )
        width, columns = budget.width(signs.shape[1]), slices(basis.shape[1], 32)
        # The error of the Gram matrix is first order in its residuals, and that of the probes second order.
        jobs = [(basis[:, part], 1e-3 if rough else 1e-6, basis) for part in columns]
        jobs += [(signs[:, part], target, None) for part in slices(signs.shape[1], GROUPS if rough else width)]  # type: ignore[misc]
        runs = parallel_map(
            lambda job: _Run(system, np.ascontiguousarray(job[0]), lowest, job[1], maxiter, job[2]), jobs
        )
        self.basis_runs, self.probe_runs = runs[: len(columns)], runs[len(columns) :]
        self.values, self.excess = np.zeros(0), np.zeros((0, signs.shape[1]))
        rank = min(m // 2, _DEFLATION_RANK, int(budget.total / (48 * m)))
        # Deflation pays only where it covers a good part of the spectrum.
        if not (rough or self.exact) and rank >= max(4, m / 10):
            nystrom = Nystrom(system.signal, m, rank // 4, rank, streams.generator(probes))
            for _ in range(4):
                nystrom.grow()
            self.values, vectors = nystrom.eigenpairs()
            self.excess = (vectors @ signs) ** 2 - 1

    def at(self, t: float) -> Terms:
        forms, earlier = (np.concatenate([run.log_forms(t, share) for run in self.probe_runs]) for share in (1.0, 0.9))
        bias = float((np.sum if self.exact else np.mean)(np.abs(earlier - forms)))
        forms -= np.log1p(self.values / t) @ self.excess
        solves = [(run, j, run.solve(j, t)) for run in self.basis_runs for j in range(len(run.norms))]
        gram = np.array([solution @ run.projections[:, :, j] for run, j, solution in solves])
        residuals = np.array([solution[-1] * run.off_diagonals[j, -1] / t for run, j, solution in solves])
        bias += _misfit_bias(residuals, gram, self.size)
        logdets = np.full(GROUPS, forms.sum()) if self.exact else forms.reshape(GROUPS, -1).mean(axis=1)
        return Terms(logdets, (gram + gram.T) / 2, bias)


class PointProfile:
    """For point data: Vecchia's likelihood, and unless `rough` an unbiased correction by preconditioned probes.

    The factor depends on t, so each t costs a run; but a run takes only a dozen steps.
    """

    def __init__(
        self, system: System, basis: Array, neighbours: Neighbours, streams: Streams, rough: bool, device: str | None
    ) -> None:
        self.system, self.basis, self.neighbours, self.streams, self.rough = system, basis, neighbours, streams, rough
        self.device = device

    def at(self, t: float) -> Terms:
        system = System(self.system.forward, self.system.cov / t)
        near = PointPreconditioner(system, self.neighbours)
        white = near.vecchia.factor.apply(self.basis)
        if self.rough:
            return Terms(np.full(GROUPS, near.logdet), white.T @ white, 0.0)

        def traces(part: slice) -> Array:
            return probe_remainders(
                system,
                near,
                sign_columns(self.streams.generators(range(probes)[part]), system.size),
                0.05,
                1000,
                self.device,
            )[0]

        probes = max(GROUPS, probe_count(system) // 4)
        logs, _, bias = np.hstack(parallel_map(traces, slices(probes, max(4, probes // 2))))
        target = 0.01 * np.linalg.norm(white, axis=0) / np.sqrt(system.size)
        run = conjugate_gradients(system.apply, near.solve, self.basis, target, 1000, preconditioned_norm=True)
        # In this form the error is second order in the residuals.
        gram = run.solution.T @ (2 * self.basis - system.apply(run.solution))
        bias += _misfit_bias(run.residuals, gram, system.size)
        return Terms(near.logdet + logs.reshape(GROUPS, -1).mean(axis=1), (gram + gram.T) / 2, float(bias.mean()))
