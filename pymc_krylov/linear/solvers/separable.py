"""A map times many years, whose own sparse factor would fill in.

If each area's data weighed the same in all years, the eigenvectors in time would take the problem apart into a map for each.
The sparse factor of that problem preconditions the true one.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ...backend import Array, ConvergenceError
from ...covariances.base import BaseCovariance
from ...covariances.fields import Fields
from ...covariances.kronecker import Kronecker
from ...covariances.markov import Markov, MarkovTerm, identity
from ...covariances.rooted import Rooted
from ...operators.base import Dense
from ..system import System
from .base import DataSpace, Offer, Request
from .reweighted import Reweighted
from .sparse_factor import SparseFactor, Structure, why_not_sparse

#: With fewer years or cells the problem's own factor is quicker, and with more years their eigenvectors are too dense.
_LEAST_YEARS, _MOST_YEARS, _LEAST_CELLS = 8, 128, 10_000


class _Modes(Rooted):
    """Nearly `cov`, by its eigenvectors. One of them is made constant, so that only it meets a lasting map."""

    def __init__(self, cov: BaseCovariance) -> None:
        matrix = cov.dense()
        basis = linalg.helmert(len(matrix), full=True).T
        values, vectors = linalg.eigh(basis[:, 1:].T @ matrix @ basis[:, 1:])
        values = np.append(basis[:, 0] @ matrix @ basis[:, 0], values)
        vectors = np.column_stack([basis[:, 0], basis[:, 1:] @ vectors])
        kept = values > 1e-12 * values.max()
        self.modes = vectors[:, kept] * np.sqrt(values[kept])
        super().__init__(cov.domain, Dense(self.modes))

    @cached_property
    def markov(self) -> list[MarkovTerm] | None:
        return [MarkovTerm(Markov.regular(identity(self.modes.shape[1]), 0.0, sparse.csr_array(self.modes)))]


def _ratios(columns: sparse.csr_array, sizes: list[int], axis: int) -> Array | None:
    """For each datum, the root of its cell's weight over the mean for that area; None if an area lacks some years."""
    if np.diff(columns.indptr).max() > 1:
        return None
    weights = np.bincount(columns.indices, columns.data**2, columns.shape[1]).reshape(sizes)
    seen = weights > 0
    if (seen.any(axis) & ~seen.all(axis)).any():
        return None
    logs = np.log(np.where(seen, weights, 1.0))
    ratios = np.ones(columns.shape[0])
    ratios[np.diff(columns.indptr) > 0] = np.exp((logs - logs.mean(axis, keepdims=True)) / 2).ravel()[columns.indices]
    return ratios


def evened(system: System) -> System | None:
    """The nearby system that comes apart, if there is one."""
    covs = {name: cov for name, (_, cov) in system.cov.parts.items()}
    name = max(covs, key=lambda name: covs[name].domain.size)
    (weight, product), *others = covs[name].terms
    sizes = [factor.domain.size for factor in product.factors]
    if others or len(sizes) < 2 or product.domain.size < _LEAST_CELLS or not _LEAST_YEARS <= min(sizes) <= _MOST_YEARS:
        return None
    axis = int(np.argmin(sizes))
    if system.noise_sds is None or product.factors[axis].replicates is not None or why_not_sparse(system):
        return None
    ratios = _ratios(system.columns[name], sizes, axis)
    if ratios is None or not all(factor.markov for factor in product.factors):
        return None
    covs[name] = weight * Kronecker(
        *(_Modes(own) if number == axis else own for number, own in enumerate(product.factors))
    )
    cov = Fields(covs) if len(covs) > 1 else covs[name]
    return (
        replace(system, forward=system.forward.scaled(1 / ratios), cov=cov, noise_sds=system.noise_sds * ratios)
        if cov.markov
        else None
    )


def offer(request: Request) -> Offer | str:
    system = request.system
    near = None if request.solver == "direct" else evened(system)
    if near is None:
        return "the prior is no sparse product with data in all years"
    structure = Structure(near, cancelling=True)
    if not structure.fits(request.budget):
        return "its factor would be too large for the memory"
    try:
        route = DataSpace(Reweighted(SparseFactor(near, structure), near.noise_sds, system), system, single=False)
    except ConvergenceError:
        return "the posterior precision is too near singular"
    return Offer(
        10 * request.solves * (structure.solve_cost + system.cost), lambda: route, decisive=True, reusable=True
    )
