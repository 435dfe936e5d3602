"""New readings as a linear function of a problem's field: at new sites, and with the offset and effects of the data."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array
from ..covariances.base import BaseCovariance
from ..covariances.extended import Extended
from ..covariances.fields import Fields
from ..domains.base import Domain
from ..domains.matrices import Weights
from ..domains.targets import Targets
from ..inputs import Labels, match
from ..inputs.tables import named_columns
from ..operators.base import Operator
from ..operators.sparse import Sparse, added, composed, picking, stack
from .data import per_datum
from .model import LinearModel

#: Values that differ by less than this share of their size differ by rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class NewObservations:
    """`operator` reads the whole fields of `problem`, which holds any new sites. `named` are the members that it covers."""

    problem: LinearModel
    operator: Operator
    labels: Labels | None
    named: Collection[Any]
    #: Where the cells of the original problem are among those of `problem`.
    places: Array


def _is_constant(values: Array, size: float) -> bool:
    return not values.size or bool(np.ptp(values) <= _ROUNDING * size)


def mean_weights(domain: Domain, targets: Targets, means: Sequence[Array]) -> sparse.csr_array:
    """The matrix from a prior mean on the cells to that at the targets. `means` are flat fields that it must serve.

    A grid interpolates it. Elsewhere it is known only if it is the same in all cells.
    """
    columns = targets.of(domain)
    inside = domain.interpolates(columns)
    if not (inside.all() or all(_is_constant(each, np.abs(each).max()) for each in means)):
        raise ValueError(
            f"mu varies from cell to cell, so it is unknown outside them, where {targets.describe(domain, ~inside)} lie. Give "
            "it there as mu= of pk.conditional; or give one number, and put the trend into offset."
        )
    first = picking(np.zeros(np.count_nonzero(~inside), int), domain.size).entries
    rows = [domain._weights([column.rows(inside) for column in columns])] if inside.any() else []
    return sparse.vstack([*rows, first], format="csr")[np.argsort(np.argsort(~inside, kind="stable"))]


def _direct_weights(problem: LinearModel, name: Any) -> Array:
    """What each datum is if the member is 1 in all its cells, and all others are 0."""
    ones = np.zeros(problem.domain.size)
    ones[problem.cov.parts[name][0]] = 1.0
    return stack([kind.forward for kind in problem.design]).apply(problem.apart(ones)[:, None])[:, 0]


def _summed_members(problem: LinearModel, sites: Any, field: str | None, given: Collection[Any]) -> dict[Any, float]:
    """Those that are read at the sites, with their factors: all that have a place, or whose levels are columns of the table."""
    members = problem.domain.members
    if not members and field is None:
        return {None: 1.0}
    if field is not None:
        if field not in members:
            raise ValueError(f"field must be one of {list(members)}, not {field!r}.")
        return {field: 1.0}
    columns = set(map(str, named_columns(sites) or ()))
    placed = [name for name, domain in members.items() if domain.is_placed]
    effects = [
        name for name, own in members.items() if not own.is_placed and own.named and set(own.directions) <= columns
    ]
    direct = _direct_effects(problem)
    # A field that only the mean of another holds is in that one already.
    names = [name for name in placed if name in direct or len(placed) == 1] or placed
    names += [name for name in effects if name in direct and name not in given]
    if not names:
        raise ValueError(f"None of {list(members)} has sites. Use forward.")
    if len(names) == 1:
        return {names[0]: 1.0}
    weights = {name: _direct_weights(problem, name) for name in names}
    if all(_is_constant(each, np.abs(each).max(initial=0.0)) and each.any() for each in weights.values()):
        return {name: float(each[0]) for name, each in weights.items()}
    if all(np.allclose(each, weights[names[0]]) for each in weights.values()):  # such as rays through their sum
        return dict.fromkeys(names, 1.0)
    varying = [name for name, each in weights.items() if not _is_constant(each, np.abs(each).max())]
    raise ValueError(
        f"The data read {varying} with weights that vary, as a covariate does, so their sum at the sites is unknown. Ask for "
        "one at a time by field=, or draw them by pk.conditional and add them up."
    )


def _targets_sd(sd: Any, name: Any, targets: Targets) -> Array:
    own = sd.get(name) if isinstance(sd, Mapping) else sd
    if own is None:
        return np.full(targets.size, np.nan)
    return np.broadcast_to(per_datum(own, targets.size, "sd", labels=targets.rows, owner="the sites"), targets.size)


def _extended(
    problem: LinearModel, covs: dict[Any, BaseCovariance], targets: dict[Any, Targets]
) -> tuple[LinearModel, Array]:
    """The problem with `covs` in the place of some members', and where its own cells are then."""
    parts = problem.cov.parts
    prior = covs[None] if None in parts else Fields({name: covs.get(name, cov) for name, (_, cov) in parts.items()})
    places = np.concatenate(
        [prior.parts[name][0].start + np.arange(cov.domain.size) for name, (_, cov) in parts.items()]
    )
    probe = problem.through_means(np.cos(np.arange(problem.domain.size)))
    blocks = []
    for name, (cells, cov) in parts.items():
        rows = [sparse.eye_array(cov.domain.size)]
        if name in covs:
            rows.append(mean_weights(cov.domain, targets[name], [problem.untilted_mu[cells], probe[cells]]))
        blocks.append(sparse.vstack(rows))
    means = Sparse(sparse.csr_array(sparse.block_diag(blocks)))
    size = prior.domain.size
    observations = [
        replace(kind, forward=kind.forward.spread(places, size), outside=None) for kind in problem.observations
    ]
    result = LinearModel.from_observations(observations, prior, means.apply(problem.untilted_mu[:, None]), problem.lam)
    if problem.tilt is not None:
        result.tilt_by(np.bincount(places, problem.tilt, size))
    if problem.coupling is not None:
        result.coupling = composed(means, problem.coupling).spread(places, size)
    return result, places


def at_sites(problem: LinearModel, sites: Any, field: str | None, sd: Any, more: Weights | None) -> NewObservations:
    """The sum of the fields at `sites`, or the one `field`; plus `more`."""
    factors = _summed_members(problem, sites, field, more.members if more else ())
    parts = problem.cov.parts
    targets = {name: Targets.read(sites, parts[name][1].domain) for name in factors}
    cells = {name: own.cells(parts[name][1].domain) for name, own in targets.items()}
    covs: dict[Any, BaseCovariance] = {}
    for name, own in targets.items():
        if (cells[name] < 0).any():
            cov = parts[name][1]
            covs[name] = Extended(cov, cov.widened(own, _targets_sd(sd, name, own)))
            cells[name] = cov.domain.size + np.arange(own.size)
    wider, places = _extended(problem, covs, targets) if covs else (problem, np.arange(problem.domain.size))
    size = wider.domain.size
    reads = [
        factor * picking(wider.cov.parts[name][0].start + cells[name], size).entries for name, factor in factors.items()
    ]
    operator: Operator = Sparse(sparse.csr_array(sum(reads)))
    rows = next(iter(targets.values())).rows
    if more is None:
        return NewObservations(wider, operator, rows, set(factors), places)
    if more.operator.shape[0] != operator.shape[0]:
        raise ValueError(f"forward has {more.operator.shape[0]} rows, but there are {operator.shape[0]} sites.")
    order = match(more.rows, rows, "forward", "sites")
    operator = added(operator, (more.operator if order is None else more.operator.rows(order)).spread(places, size))
    return NewObservations(wider, operator, rows, {*factors, *more.members}, places)


def data_offset(problem: LinearModel) -> float:
    """The offset of the data, if it is one number."""
    offsets = np.concatenate([kind.offset for kind in problem.design])
    images = np.concatenate([kind.forward.apply(problem.mu[:, None])[:, 0] for kind in problem.design])
    if not _is_constant(offsets, np.abs(np.append(offsets, images)).max(initial=0.0)):
        raise ValueError(
            f"The data had an offset that varies, from {offsets.min():.4g} to {offsets.max():.4g}, so that of new readings is "
            "unknown. Give it as offset=, or offset=0 for none."
        )
    return float(offsets.mean()) if offsets.size else 0.0


def _direct_effects(problem: LinearModel) -> dict[Any, Array | None]:
    """For each member that the data read directly, and not only through another's mean: its weights, if all data share them."""
    forward, found = stack([kind.forward for kind in problem.design]), dict[Any, Array | None]()
    if not forward.shape[0]:
        return found
    for name, (cells, _) in problem.cov.parts.items():
        probe = np.zeros(problem.domain.size)
        probe[cells] = 2 + np.cos(np.arange(cells.stop - cells.start))
        direct, total = forward.apply(np.column_stack([problem.apart(probe), probe])).T
        size = max(np.abs(direct).max(), np.abs(total).max())
        if np.abs(direct).max() > _ROUNDING * size:
            shared = (
                _is_constant(direct, size) and np.allclose(direct, total) and not problem.domain.members[name].is_placed
            )
            found[name] = forward.adjoint(np.eye(len(direct), 1))[cells, 0] if shared else None
    return found


def with_effects(original: LinearModel, new: NewObservations) -> Operator:
    """`new.operator`, plus each effect that it leaves out and that is the same for all data, such as an intercept."""
    if not original.domain.members:
        return new.operator
    effects, row = _direct_effects(original), np.zeros(new.operator.shape[1])
    for name in effects.keys() - set(new.named):
        if (weights := effects[name]) is None:
            raise ValueError(
                f"The data also held {name!r}, which differs among them, so new readings need it too. Give its weights as "
                f"forward=problem.cov.operator({{{name!r}: ...}}); or ask for one field alone, by field= without noise_sd."
            )
        row[new.places[original.cov.parts[name][0]]] = weights
    if not row.any():
        return new.operator
    rows = np.zeros(new.operator.shape[0], int)
    return added(new.operator, Sparse(sparse.csr_array(row[None])[rows]))


def refuse_counting_twice(problem: LinearModel, named: Collection[Any]) -> None:
    """A member that the data read only through a field's mean is already in that field."""
    if problem.coupling is None or len(named) < 2:
        return
    direct = _direct_effects(problem)
    if twice := [name for name in named if name not in direct]:
        raise ValueError(f"{twice} are in the mean of the field, which is predicted whole. Leave them out of forward.")
