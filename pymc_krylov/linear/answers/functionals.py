"""The posterior covariance of a few linear functionals, by solves."""

from dataclasses import dataclass

import numpy as np

from ...backend import Array, column_dots, require_memory
from ...operators.base import Operator
from ..inversion import Inversion
from ..results import Result


@dataclass(frozen=True, eq=False)
class Conditioned:
    """For columns c: `images` = Γc = Q·`duals`, and cᵀΓc = dualsᵀ·images + weightsᵀ·weights, which cancels nothing.

    `errors` bounds the error of `images` in posterior sds; its square bounds the excess of that variance.
    """

    duals: Array
    images: Array
    weights: Array
    errors: Array

    @property
    def variances(self) -> Array:
        return np.abs(column_dots(self.duals, self.images)) + column_dots(self.weights, self.weights)


def condition(posterior: Inversion, columns: Array, solves: int, rtol: float | None = None) -> Conditioned:
    """Each column's error is at most `rtol`, by default `tol`, times its own posterior sd."""
    system, options, route = posterior.system, posterior.options, posterior.data_route(solves)
    prior, rtol = system.apply_cov(columns), rtol or options.tol
    sds = 0.1 * np.sqrt(np.abs(column_dots(columns, prior)))
    duals, weights = columns, np.zeros((system.size, columns.shape[1]))
    # The posterior sd that sets the accuracy is only known afterwards. Each pass solves for what the last one left,
    # which is as small as that sd, so that precise data cancel no digits.
    for attempt in range(8):
        scales, images = np.where(sds > 0, sds, 1.0), system.apply_cov(duals) if attempt else prior
        rhs = (system.apply_forward(images) - weights) / scales
        solution = posterior.solve(route, rhs, rtol)
        duals, weights = duals - scales * solution.dual, weights + scales * solution.weights
        result = Conditioned(duals, images - scales * solution.update, weights, scales * solution.errors)
        sds = 0.5 * np.sqrt(result.variances)
        if (result.errors <= 2 * max(rtol, solution.errors.max()) * sds).all() and (
            scales <= 20 * sds + (sds == 0)
        ).all():
            break
    return result


def rows_as_columns(operator: Operator, index: Array) -> Array:
    units = np.zeros((operator.shape[0], len(index)))
    units[index, np.arange(len(index))] = 1.0
    return operator.adjoint(units)


def solved_variances(posterior: Inversion, operator: Operator) -> tuple[Array, Array]:
    """The variance of each row of `operator`, and a bound on its excess; one solve for each."""
    count = operator.shape[0]
    posterior.data_route(count)

    def run(part: slice) -> Array:
        result = condition(posterior, rows_as_columns(operator, np.arange(count)[part]), count)
        return np.stack([result.variances, result.errors**2])

    variances, excess = np.hstack([np.zeros((2, 0)), *posterior.budget.map(run, count)])
    return variances, excess


@dataclass(frozen=True, eq=False, repr=False)
class Functional(Result):
    """The posterior of C·s, with no Monte Carlo error.

    `mean` (q,) is within `tol` sds. `cov` (q, q) is within `cov_error` in each entry.
    """

    mean: Array
    cov: Array
    cov_error: Array

    @property
    def sd(self) -> Array:
        return np.sqrt(np.diag(self.cov))


def functional(posterior: Inversion, operator: Operator) -> Functional:
    count, problem = operator.shape[0], posterior.problem
    require_memory(
        24.0 * count * (count + sum(problem.system.forward.shape)), f"{count} functionals", "Use predict for many."
    )
    if not count:
        raise ValueError("C has no rows.")
    posterior.data_route(count)
    results = posterior.budget.map(
        lambda part: condition(posterior, rows_as_columns(operator, np.arange(count)[part]), count), count
    )
    duals, images, weights, errors = (
        np.concatenate([vars(each)[key] for each in results], axis=-1) for key in vars(results[0])
    )
    cov = duals.T @ images + weights.T @ weights
    return Functional(posterior.mean_of(operator), (cov + cov.T) / 2, np.outer(errors, errors))
