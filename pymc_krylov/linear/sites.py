"""A linear model whose field goes on to new sites."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array
from ..covariances.fields import Fields
from .model import LinearModel

ONE_MU = (
    "mu varies from cell to cell, so it is unknown at sites that are not among the Points. Give one number, and put "
    "the trend into offset."
)


def _chosen(problem: LinearModel, field: str | None) -> Any:
    members = problem.domain.members
    if not members and field is None:
        return None
    placed = [name for name, domain in members.items() if domain.axes or domain.scattered or domain.parts]
    if field not in placed and (field is not None or len(placed) != 1):
        raise ValueError(f"field must name the one of the fields {placed} that the sites are on, not {field!r}.")
    return placed[0] if field is None else field


def reaching(problem: LinearModel, sites: Any, field: str | None) -> tuple[LinearModel, Array, sparse.csr_array]:
    """The model with the `sites` among its cells, the places of its old cells, and the matrix that reads the sites."""
    name = _chosen(problem, field)
    cells, cov = problem.cov.parts[name]
    wider, own, reads = cov.domain.reaching(sites)
    added, size, labels = wider.size - cov.domain.size, problem.domain.size, reads.row_labels
    places = np.r_[: cells.start, cells.start + own, cells.stop + added : size + added]
    reads = sparse.csr_array(
        (reads.data, reads.indices + cells.start, reads.indptr), shape=(reads.shape[0], size + added)
    )
    reads.row_labels = labels
    if not added:
        return problem, places, reads
    if np.ptp(problem.mu[cells]):
        raise ValueError(ONE_MU)
    (mu := np.full(size + added, problem.mu[cells.start]))[places] = problem.mu
    parts = {key: cov.on(wider) if key == name else part for key, (_, part) in problem.cov.parts.items()}
    readings = [replace(kind, forward=kind.forward.spread(places, size + added)) for kind in problem.readings]
    return (
        LinearModel.from_readings(readings, parts[None] if name is None else Fields(parts), mu, problem.lam),
        places,
        reads,
    )
