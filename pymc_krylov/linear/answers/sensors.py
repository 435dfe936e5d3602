"""Greedy D-optimal choice of new measurements."""

import math
from dataclasses import dataclass

import numpy as np

from ...backend import Array, Streams, require_memory
from ...operators.base import Operator
from ..inversion import Inversion
from ..results import Result
from ..samplers import perturb_and_solve
from ..solvers.base import Route
from .functionals import condition, rows_as_columns

_DRAWS = 96
#: Each round solves for this many promising candidates, and then picks a quarter as many.
_ROUND = 32


@dataclass(frozen=True, eq=False, repr=False)
class Design(Result):
    """The chosen rows in order, and the exact gain in φ_D of each, given those before it.

    `exhaustive` says that every candidate was solved for, so that the order is exactly the greedy one.
    """

    indices: Array
    gains: Array
    exhaustive: bool


def _shortlist(draws: Array, closed: Array, count: int) -> list[int]:
    """Candidates of high variance that differ from each other, by the greedy rule on an ensemble of draws."""
    variances, chosen = np.where(closed, -np.inf, np.einsum("ij,ij->i", draws, draws) / draws.shape[1]), []
    spread = np.eye(draws.shape[1]) / draws.shape[1]  # the candidates' covariance is draws·spread·drawsᵀ
    for _ in range(min(count, int(np.count_nonzero(~closed)))):
        chosen.append(best := int(np.argmax(variances)))
        direction = spread @ draws[best] / math.sqrt(1 + max(variances[best], 0.0))
        spread -= np.outer(direction, direction)
        variances -= np.square(draws @ direction)
        variances[best] = -np.inf
    return chosen


def _ensemble(posterior: Inversion, route: Route, candidates: Operator, streams: Streams) -> Array:
    problem, options = posterior.problem, posterior.options

    def run(part: slice) -> Array:
        generators = streams.generators(range(_DRAWS)[part])
        prior = problem.prior.root.draw(generators, options.tol)[0]
        # These only rank candidates, so a rough solve will do.
        draws = perturb_and_solve(problem.system, route, prior, np.zeros((1, 1)), generators, 0.3, options.maxiter)
        return candidates.apply(np.ascontiguousarray(draws.values.T))

    return np.hstack(posterior.budget.map(run, _DRAWS))


def place_sensors(posterior: Inversion, candidates: Operator, count: int, streams: Streams) -> Design:
    """`candidates` are whitened by their noise. Draws suggest where to look; solves decide among the suggestions."""
    total = candidates.shape[0]
    exhaustive = total <= max(4 * count + _DRAWS, min(3000, 2e9 / posterior.system.cost))
    solves = total if exhaustive else 4 * count
    require_memory(8.0 * total * (2 * solves + 3 * _DRAWS), f"Choosing {count} of {total} sensors", "Offer fewer.")
    route = posterior.data_route(solves)

    def cross(index: Array) -> Array:
        result = condition(posterior, rows_as_columns(candidates, index), solves, rtol)
        rows = candidates.apply(result.images).T
        rows[np.arange(len(index)), index] = result.variances
        return rows

    draws = np.zeros((total, 0)) if exhaustive else _ensemble(posterior, route, candidates, streams)
    # Later gains are differences of these covariances, so precise sensors need them to more digits.
    rtol = 1e-6 if exhaustive else max(1e-7, min(posterior.options.tol, 0.3 / (1 + draws.var(axis=1).max())))
    rng, pool, rows = streams.generator(_DRAWS), np.zeros(0, int), np.zeros((0, total))
    factors, indices, gains = np.zeros((count, total)), np.zeros(count, int), np.zeros(count)
    for pick in range(count):
        if pick % (_ROUND // 4) == 0 and len(pool) < total:
            new = np.arange(total)
            if not exhaustive:
                new = np.array(
                    _shortlist(draws, np.isin(new, pool), min(_ROUND, 4 * (count - pick)) if pick else _ROUND)
                )
            solved = posterior.budget.map(lambda part, new=new: cross(new[part]), len(new))  # type: ignore[misc]
            pool, rows = np.append(pool, new), np.vstack([rows, *solved])
        variances = np.maximum(rows[np.arange(len(pool)), pool] - np.square(factors[:pick, pool]).sum(axis=0), 0)
        best = int(np.argmax(np.where(np.isin(pool, indices[:pick]), -1.0, variances)))
        indices[pick], gains[pick], scale = pool[best], math.log1p(variances[best]), math.sqrt(1 + variances[best])
        factors[pick] = (rows[best] - factors[:pick, pool[best]] @ factors[:pick]) / scale
        draws -= np.outer(factors[pick] / scale, draws[pool[best]] + rng.standard_normal(draws.shape[1]))
    return Design(indices, gains, exhaustive)
