"""Timing, product counts and errors, as rows of one table."""

import subprocess
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from footprint import peak_memory
from scipy import sparse
from threadpoolctl import threadpool_limits

from pymc_krylov.covariances.base import BaseCovariance
from pymc_krylov.operators.external import External
from pymc_krylov.operators.sparse import Sparse

HEADER = (
    "| case | sampler | draws | seconds | draws/s | A, Q products a draw | peak GB | error | note |\n"
    + "|---" * 9
    + "|"
)


@contextmanager
def products(shape):
    """Counts the columns that this process multiplies by A or Aᵀ, and by Q."""
    counts = Counter()

    def counting(kind, name, key, wanted):
        original = getattr(kind, name)

        def method(self, block):
            counts[key] += block.shape[1] * (self.shape == wanted)
            return original(self, block)

        return mock.patch.object(kind, name, method)

    with ExitStack() as stack:
        for kind in (Sparse, External):
            for name in ("apply", "adjoint"):
                stack.enter_context(counting(kind, name, "A", shape))
        stack.enter_context(counting(BaseCovariance, "apply", "Q", (shape[1], shape[1])))
        yield counts


def timed(function):
    """Its result, its seconds, and its peak GB as text."""
    with peak_memory() as peak:
        start = time.perf_counter()
        result = function()
        seconds = time.perf_counter() - start
    return result, seconds, f"{peak[0]:.2f}"


def row(case, sampler, draws, seconds, counts="", memory="", error="", note=""):
    print(
        f"| {case} | {sampler} | {draws:.4g} | {seconds:.3g} | {draws / seconds:.3g} | {counts} | {memory} | {error} | {note} |",
        flush=True,
    )
    return draws / seconds


def sd_error(draws, problem):
    """The RMS relative error of the draws' sd in 12 cells against solves, beside what chance alone gives."""
    cells = np.linspace(0, problem.domain.size - 1, 14).astype(int)[1:-1]
    exact = problem.posterior().functional(sparse.eye_array(problem.domain.size, format="csr")[cells]).sd
    found = draws.reshape(len(draws), -1)[:, cells].std(axis=0, ddof=1)
    return f"sd {np.sqrt(np.mean((found / exact - 1) ** 2)):.1%} (chance {(2 * len(draws)) ** -0.5:.1%})"


def ours(case, make_problem, draws, *, against=None, solver="auto", check=False):
    """Exact draws, with all set-up included. `against` is a rate to compare with."""
    with peak_memory() as peak:
        start, problem = time.perf_counter(), make_problem()
        with products(problem.system.forward.shape) as counts:
            sampler = problem.posterior(solver=solver).sampler(draws)
            result = sampler.sample(draws, 0)
        seconds = time.perf_counter() - start
    error = sd_error(result.values, problem) if check else f"≤ {result.stats['error'].max():.1g} sd"
    note = (f"**{draws / seconds / against:.3g}×**; " if against else "") + sampler.description["route"]
    each = f"{counts['A'] / draws:.0f}, {counts['Q'] / draws:.0f}"
    return row(
        case, "ours" if solver == "auto" else f"ours, {solver}", draws, seconds, each, f"{peak[0]:.2f}", error, note
    )


def plain(case, name, draw, draws=1):
    """A one-at-a-time baseline, on one BLAS thread, which is its fastest setting."""
    with threadpool_limits(1), peak_memory() as peak:
        start = time.perf_counter()
        steps = np.mean([draw(np.random.default_rng(seed))[1] for seed in range(draws)])
        seconds = time.perf_counter() - start
    return row(case, name, draws, seconds, memory=f"{peak[0]:.2f}", note=f"{steps:.0f} steps")


def run_peer(name, python, seconds, **arrays):
    with tempfile.TemporaryDirectory() as folder, peak_memory() as peak:
        np.savez(source := Path(folder, "problem.npz"), **arrays)
        command = [python, Path(__file__).with_name("peers.py"), name, source, Path(folder, "result.npz"), str(seconds)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with np.load(Path(folder, "result.npz")) as result:
            return result["values"], int(result["effective"]), float(result["seconds"]), f"{peak[0]:.2f}"
