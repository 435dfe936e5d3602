"""The posterior sd of every cell, or of many readings."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ...backend import Array, Stored, Streams, backend_of, column_dots, normal_rows, running_on, slices, to_host, warn
from ...covariances.base import BaseCovariance, check_prior_error
from ...operators.base import Operator
from ...operators.sparse import padded_rows
from ..inversion import Inversion
from ..results import Estimate, Result
from .functionals import rows_as_columns, solved_variances
from .local import local_control

_MAX_DRAWS = 20_000
#: Up to this many readings get a solve each, or an eighth as many where solves are dear.
_FEW = 256


@dataclass(frozen=True, eq=False, repr=False)
class Spread(Estimate):
    """Sds, their errors, and the number of `solves` that they took."""

    solves: int


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Result):
    """Predicted readings.

    Attributes
    ----------
    mean
        Their posterior mean, with the offset that was given for them.
    field_sd
        The uncertainty that the field alone gives them.
    sd
        That of a new reading, with its noise; equal to `field_sd` if no noise was given.
    sd_error
        The error of `sd`.
    index
        The labels of the rows of `forward`, such as the index of the table of sites; or None.
    """

    mean: Array
    sd: Array
    field_sd: Array
    sd_error: Array
    index: Any = None

    def _shown(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "index"}


def prior_variances(cov: BaseCovariance, operator: Operator | None) -> Array | None:
    """The diagonal of FQFᵀ, if that takes only a few entries of Q for each row, or a few seconds of products."""
    count = cov.shape[0] if operator is None else operator.shape[0]
    if operator is None:
        return cov.diagonal() if cov.has_entries or count * cov.cost < 1e11 else None
    if cov.has_entries and (padded := padded_rows(operator, 16)) is not None:
        cells, weights = padded
        forms = [np.einsum("ki,kij,kj->k", weights[p], cov.blocks(cells[p]), weights[p]) for p in slices(count, 4096)]
        return np.concatenate(forms)
    if count * (cov.cost + operator.cost) > 1e11:
        return None
    blocks = (rows_as_columns(operator, np.arange(count)[part]) for part in slices(count, 32))
    return np.concatenate([column_dots(block, cov.apply(block)) for block in blocks])


class _Control:
    """The posterior given only the data's projection on a few directions: its variance is known, and its draws are cheap.

    It lies above the true posterior, and differs from it by a part that is independent of the true draw.
    """

    first_draws = 64

    def __init__(self, posterior: Inversion, operator: Operator | None, prior: Array | None, solves: int) -> None:
        system, preconditioner = posterior.system, posterior.data_route(solves).preconditioner
        count = system.cov.shape[0] if operator is None else operator.shape[0]
        rank = int(posterior.budget.total / 3 / (8 * count)) if prior is not None else 0
        self.vectors = preconditioner.vectors[:rank] if preconditioner else np.zeros((0, system.size))
        self.gains, gram = np.empty((len(self.vectors), count)), np.eye(len(self.vectors))
        for part in slices(len(gram), posterior.budget.width(len(gram))):
            image = system.apply_cov(system.apply_adjoint(np.ascontiguousarray(self.vectors[part].T)))
            gram[:, part] += self.vectors @ system.apply_forward(image)
            self.gains[part] = (image if operator is None else operator.apply(image)).T
        self.lower = np.linalg.cholesky(gram)
        for part in slices(count, 4096):
            self.gains[:, part] = linalg.solve_triangular(self.lower, self.gains[:, part], lower=True)
        self._stored = Stored(self.gains), Stored(np.linalg.inv(self.lower)), Stored(self.vectors)
        self.variances = None if prior is None else prior - np.einsum("ij,ij->j", self.gains, self.gains)

    def update(self, rhs: Array, solved: Array) -> Array:
        gains, inverse, vectors = (each.like(rhs) for each in self._stored)
        return gains.T @ (inverse @ (vectors @ rhs))


def _combine(
    plain: Array, extra: Array, upper: Array | None, prior: Array | None, draws: int, solver: float
) -> tuple[Array, Array]:
    """Variances and their errors, from the mean squares of the draws and of the control's excess over them."""
    spread = math.sqrt(2 / draws)
    if upper is None or prior is None:
        return plain, plain * (spread + solver**2)
    second = extra**2 + (1e-12 * prior / spread) ** 2 + 4 * solver**2 * plain * extra
    weight = second / (plain**2 + second + 1e-300)
    variances = weight * plain + (1 - weight) * (upper - extra)
    fallback = np.where(upper > 1e-10 * prior, upper * plain / (plain + extra + 1e-300), plain)
    variances = np.minimum(np.where((variances > 0) & (variances <= upper + 1e-12 * prior), variances, fallback), prior)
    return variances, variances * (spread * np.sqrt(weight) + spread**2 * weight * (1 - weight) + solver**2 + 1e-9)


def _sampled(
    posterior: Inversion,
    operator: Operator | None,
    prior: Array | None,
    streams: Streams,
    rtol: float,
    draws: int | None,
) -> Spread:
    system, options, root = posterior.system, posterior.options, posterior.problem.prior.root
    solves = draws or int(min(0.1 / rtol**2, _MAX_DRAWS))
    local = None if prior is None else local_control(posterior, operator)
    route, control = posterior.planner.route(solves), local or _Control(posterior, operator, prior, solves)

    def run(indices: range) -> tuple[Array, float, float]:
        generators = streams.generators(indices)
        with running_on(route.device):
            rows, prior_errors = root.draw(generators, options.tol / 4, route.device)
            block = backend_of(rows).contiguous(rows.T)
            rhs = system.apply_forward(block) + normal_rows(generators, system.size, route.device).T
            solution = posterior.solve(route, rhs)
            update, block = (each if operator is None else operator.apply(each) for each in (solution.update, block))
            gaps = block - update, update - control.update(rhs, solution.update)
            squares = np.stack([to_host((gap * gap).sum(1)) for gap in gaps])
        return squares, float(solution.errors.max()), float(prior_errors.max())

    sums, made, wanted, worst = np.zeros((2, 1)), 0, draws or control.first_draws, np.zeros(2)
    while True:
        for chunk in slices(wanted - made, 256):
            new = range(made, wanted)[chunk]
            for squares, *latest in posterior.budget.map(lambda part, new=new: run(new[part]), len(new)):  # type: ignore[misc]
                sums, worst = sums + squares, np.maximum(worst, latest)
        made = wanted
        variances, errors = _combine(sums[0] / made, sums[1] / made, control.variances, prior, made, worst[0])
        excess = math.sqrt(np.mean(np.square(errors / np.where(variances > 0, 2 * variances, 1.0)))) / rtol
        if draws or excess <= 1 or made == _MAX_DRAWS:
            break
        wanted = min(_MAX_DRAWS, max(made + 16, math.ceil(1.03 * made * excess**2)))
    if excess > 1 and not draws:
        warn(
            f"After {made} draws the sds have a relative error of {excess * rtol:.2g}, above rtol={rtol:g}. Use functional."
        )
    check_prior_error(worst[1:], options.tol)
    return _as_sds(variances, errors, made)


def _as_sds(variances: Array, errors: Array, solves: int) -> Spread:
    sds = np.sqrt(variances)
    return Spread(sds, errors / np.where(sds > 0, 2 * sds, 1.0), solves)


def spread(
    posterior: Inversion, operator: Operator | None, streams: Streams, rtol: float, draws: int | None = None
) -> Spread:
    """The sds of `operator`·s, or of s, by the cheapest way that reaches `rtol`."""
    if operator is not None and operator.shape[0] <= (_FEW if posterior.system.cost < 1e8 else _FEW // 8):
        return _as_sds(*solved_variances(posterior, operator), operator.shape[0])
    prior = prior_variances(posterior.problem.prior, operator)
    route = posterior.planner.route(draws or int(min(0.1 / rtol**2, _MAX_DRAWS)))
    found = route.factor and route.factor.variances(operator, prior)
    if found and (found[1] <= 1e-3 * found[0]).all():  # or else cancellation has spoilt some
        return _as_sds(found[0] if prior is None else np.minimum(found[0], prior), found[1], 0)
    return _sampled(posterior, operator, prior, streams, rtol, draws)
