"""New readings as a linear function of a problem's field: at new sites, and with the offset and effects of the data."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array
from ..covariances.fields import Fields
from ..domains.matrices import Weights
from ..inputs import Labels, match
from ..operators.base import Operator
from ..operators.sparse import Sparse, added, composed, picking, stack
from .model import LinearModel

ONE_MU = (
    "mu varies from cell to cell, so it is unknown at sites that are not among the Points. Give one number, and put "
    "the trend into offset."
)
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


def _chosen(problem: LinearModel, field: str | None) -> Any:
    members = problem.domain.members
    if not members and field is None:
        return None
    placed = [name for name, domain in members.items() if domain.axes or domain.scattered or domain.parts]
    if field not in placed and (field is not None or len(placed) != 1):
        raise ValueError(f"field must name the one of the fields {placed} that the sites are on, not {field!r}.")
    return placed[0] if field is None else field


def _widened(problem: LinearModel, name: Any, wider: Any, places: Array) -> LinearModel:
    """The problem with more cells in the field `name`. They take the mean of its first cell."""
    cells, cov = problem.cov.parts[name]
    size = problem.domain.size + wider.size - cov.domain.size
    origins = np.full(size, cells.start)
    origins[places] = np.arange(len(places))
    probe = problem.through_means(np.cos(np.arange(len(places))))[cells]
    if not all(_is_constant(each, np.abs(each).max()) for each in (problem.mu[cells], probe)):
        raise ValueError(ONE_MU)
    parts = {key: cov.on(wider) if key == name else part for key, (_, part) in problem.cov.parts.items()}
    observations = [
        replace(kind, forward=kind.forward.spread(places, size), outside=None) for kind in problem.observations
    ]
    prior = parts[None] if name is None else Fields(parts)
    result = LinearModel.from_observations(observations, prior, problem.mu[origins], problem.lam)
    if problem.coupling is not None:
        result.coupling = composed(picking(origins, len(places)), problem.coupling).spread(places, size)
    return result


def at_sites(problem: LinearModel, sites: Any, field: str | None, more: Weights | None) -> NewObservations:
    """The field at `sites`, plus `more`."""
    name = _chosen(problem, field)
    cells, cov = problem.cov.parts[name]
    wider, own, reads = cov.domain.reaching(sites)
    extra = wider.size - cov.domain.size
    size = problem.domain.size + extra
    places = np.r_[: cells.start, cells.start + own, cells.stop + extra : size]
    operator: Operator = Sparse(reads).spread(cells.start + np.arange(wider.size), size)
    named = {name}
    if more is not None:
        if more.operator.shape[0] != reads.shape[0]:
            raise ValueError(f"forward has {more.operator.shape[0]} rows, but there are {reads.shape[0]} sites.")
        order = match(more.rows, reads.row_labels, "forward", "sites")
        operator = added(operator, (more.operator if order is None else more.operator.rows(order)).spread(places, size))
        named |= set(more.members)
    return NewObservations(
        _widened(problem, name, wider, places) if extra else problem, operator, reads.row_labels, named, places
    )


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
            shared = _is_constant(direct, size) and np.allclose(direct, total) and not problem.domain.members[name].axes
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
