"""Checks for the author of an operator or a covariance. Each raises `AssertionError` with the size of the fault."""

from typing import Any

import numpy as np

from .backend import Array, require_memory, slices, unit_columns
from .covariances.base import BaseCovariance, require_covariance
from .domains.cells import Cells
from .domains.matrices import read_operator
from .inputs import complex_parts, is_complex
from .linear.problem import LinearProblem

__all__ = ["check_covariance", "check_operator", "check_posterior"]


def _require_close(found: Array, expected: Array, rtol: float, claim: str) -> None:
    if not (gap := np.linalg.norm(found - expected) / (np.linalg.norm(expected) or 1.0)) <= rtol:
        raise AssertionError(f"{claim}: they differ by {gap:.2g} of their size, where {rtol:g} is allowed.")


def check_operator(operator: Any, matrix: Any = None, *, rtol: float = 1e-8) -> None:
    """Check that an operator is linear and has the right adjoint, on vectors and blocks of both precisions.

    Parameters
    ----------
    operator
        Anything that `forward` may be.
    matrix
        If given, the matrix whose products it must match.
    rtol
        The relative difference allowed.

    Returns
    -------
    None
        A fault raises `AssertionError`.

    Examples
    --------
    >>> pk.testing.check_operator(np.eye(2), np.eye(2))
    >>> pk.testing.check_operator(np.eye(2), 2 * np.eye(2))
    Traceback (most recent call last):
    AssertionError: The product is not that with matrix: they differ by 0.5 of their size, where 1e-08 is allowed.
    """
    try:
        shape = operator.shape if hasattr(operator, "shape") else np.shape(operator)
        checked, rng = read_operator(operator, Cells(shape[-1:]), "operator").operator, np.random.default_rng(0)
    except ValueError as error:
        raise AssertionError(str(error)) from error
    for box in checked.black_boxes:  # its own products are to be checked, not those of its matrix
        box.expect(0, 0.0)
    left, right = (rng.standard_normal((size, 37)) for size in checked.shape)
    image = checked.apply(right)
    _require_close(checked.adjoint(left).T @ right, left.T @ image, rtol, "(Aᵀy)·x is not y·(Ax)")
    _require_close(checked.apply(right[:, :1].copy()), image[:, :1], rtol, "One column is not the block's first")
    _require_close(
        checked.apply(right.astype(np.float32)), image, 1e-4, "The product in float32 is not that in float64"
    )
    if matrix is not None:
        expected = np.vstack(complex_parts(matrix @ right)) if is_complex(operator) else matrix @ right
        _require_close(image, expected, rtol, "The product is not that with matrix")


def check_covariance(cov: BaseCovariance, matrix: Any = None, *, rtol: float = 1e-6) -> None:
    """Check a covariance's symmetry, products, entries, diagonal and root against each other, by dense algebra.

    Parameters
    ----------
    cov
        A covariance on a small domain.
    matrix
        If given, the matrix whose products it must match.
    rtol
        The relative difference allowed.

    Returns
    -------
    None
        A fault raises `AssertionError`.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> pk.testing.check_covariance(cov, np.eye(2))
    >>> pk.testing.check_covariance(cov, 2 * np.eye(2))
    Traceback (most recent call last):
    AssertionError: The product is not that with matrix: they differ by 0.5 of their size, where 1e-06 is allowed.
    """
    size, root = require_covariance(cov).domain.size, cov.root
    require_memory(40.0 * size * max(size, root.cells), f"Checking {size} cells", "Use a small domain.")
    dense, factor = cov.apply(np.eye(size)), np.zeros((size, size))
    _require_close(dense.T, dense, rtol, "Q is not its transpose")
    check_operator(cov, matrix, rtol=rtol)
    _require_close(cov.dense(), dense, rtol, "The entries are not those of the product")
    _require_close(cov.diagonal(), np.diag(dense), rtol, "The diagonal is not that of the product")
    for part in slices(root.size, 256):
        rows = root.apply(unit_columns(root.size, part).T, rtol / 10)[0]
        factor += rows.T @ rows
    _require_close(factor, dense, rtol, "For the root E, EEᵀ is not Q")


def check_posterior(problem: LinearProblem, *, solver: str = "krylov", tol: float = 0.01) -> None:
    """Check a small problem's mean, evidence and the spread of its draws against dense algebra.

    Parameters
    ----------
    problem
        A small `LinearProblem` with data.
    solver, tol
        As for `LinearProblem.posterior`.

    Returns
    -------
    None
        A fault raises `AssertionError`.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> problem = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0)
    >>> pk.testing.check_posterior(problem)
    >>> problem.posterior(solver="krylov").mean.round(2)
    array([1., 2.])
    """
    (m, n), post = problem.system.forward.shape, problem.posterior(solver=solver, tol=tol)
    require_memory(40.0 * (m + n) ** 2, f"Checking {m} data on {n} cells", "Use a small problem.")
    forward, prior = problem.system.apply_forward(np.eye(n)), problem.prior.apply(np.eye(n))
    lower = np.linalg.cholesky(np.eye(m) + forward @ prior @ forward.T)
    gain, white = np.linalg.solve(lower, forward @ prior), np.linalg.solve(lower, problem.white_data)
    mean, sd = problem.mu + white @ gain, np.sqrt(np.maximum(np.diag(prior) - np.square(gain).sum(axis=0), 0))
    scores = (np.vstack([post.mean.ravel(), post.sample(400, rng=0).reshape(400, n)]) - mean)[:, sd > 0] / sd[sd > 0]
    evidence, log_2pi = post.information(rng=0).log_evidence, np.log(2 * np.pi)
    expected = -(white @ white + m * log_2pi + problem.noise_logdet) / 2 - np.log(np.diag(lower)).sum()
    faults = {
        "the mean": np.abs(scores[0]).max() / tol,
        "the draws' sds": np.abs(scores[1:].std(axis=0) - 1).max() / 0.2,
        "the evidence": abs(evidence.value - expected) / (5 * evidence.error) if evidence else 0.0,
    }
    if found := [f"{name} by {excess:.2g} times what is allowed" for name, excess in faults.items() if not excess <= 1]:
        raise AssertionError(f"Dense algebra differs in {', and in '.join(found)}.")
