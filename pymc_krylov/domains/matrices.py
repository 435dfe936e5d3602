"""Users' matrices and operators whose columns are the cells of a domain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array
from ..inputs import Labels, match, real_array
from ..operators.adapters import as_operator
from ..operators.base import Operator
from .base import Domain


@dataclass(frozen=True, eq=False)
class Weights:
    """A user's operator, on whole flat fields.

    Attributes
    ----------
    rows
        The labels of its rows.
    outside
        The cells that it has no columns for, if it has them only for those of a mask.
    members
        Those of several fields that it was given for.
    """

    operator: Operator
    rows: Labels | None
    outside: Array | None
    members: tuple[Any, ...]


def check_layout(dims: Any, shape: tuple[int, ...], name: str, owner: str) -> None:
    """PyLops' operators know the shape of what they act on. Joining neighbouring axes keeps the order of the cells."""
    if not (isinstance(dims, tuple) and all(isinstance(size, int | np.integer) for size in dims)):
        return
    own, wanted = ({1, *np.cumprod(each).tolist()} for each in (dims, shape))
    if max(own) == max(wanted) and not (own <= wanted or wanted <= own):
        raise ValueError(
            f"{name} was built for arrays of shape {tuple(map(int, dims))}, but {owner} has shape {shape}, so it would "
            "scramble the cells. Build it on the same shape."
        )


def _cell_labels(domain: Domain, count: int) -> Labels:
    masked = domain.mask is not None and count == np.count_nonzero(domain.mask) < domain.size
    return domain.labels.flat(domain.mask) if masked else domain.labels  # type: ignore[arg-type]


def _by_labels(source: Any, labels: Labels, domain: Domain, name: str) -> tuple[Any, Labels | None]:
    """A labelled table of weights as a matrix on the cells, and the labels of its rows."""
    axes = range(len(labels.shape))
    cells = [axis for axis in axes if set(labels.on_axes([axis]).names) & set(domain.labels.names)]
    # Rows that read sites are often called what the cells are, so a matrix keeps its last axis for the cells.
    cells = [axes[-1]] if not cells or len(cells) == len(axes) else cells
    rows = [axis for axis in axes if axis not in cells]
    own = labels.on_axes(cells)
    matrix = real_array(source, name).reshape(labels.shape).transpose(*rows, *cells).reshape(-1, own.size)
    places = match(own, _cell_labels(domain, own.size), f"The columns of {name}", "the domain")
    if places is not None and (len(places) != own.size or len(np.unique(places)) != own.size):
        raise ValueError(f"{name} has {own.size} columns ({own}), but needs one for each cell of {domain}.")
    return matrix if places is None else matrix[:, places], labels.on_axes(rows)


def read_operator(source: Any, domain: Domain, name: str) -> Weights:
    """From a matrix or an operator with a column for each cell, or for each cell in the mask."""
    outside, members = getattr(source, "outside_mask", None), getattr(source, "read_fields", tuple(domain.members))
    labels, rows = Labels.of(source, domain.labels.names), getattr(source, "row_labels", None)
    if labels is not None and len(labels.shape) > 1:
        source, rows = _by_labels(source, labels, domain, name)
    check_layout(getattr(source, "dims", None), domain.shape, name, "the field")
    operator = as_operator(source, name)
    count, columns = operator.shape
    rows = rows if isinstance(rows, Labels) and rows.size == count else None
    if columns == domain.size:
        return Weights(operator, rows, outside, members)
    sizes = [domain.size] + ([] if domain.mask is None else [int(np.count_nonzero(domain.mask))])
    if domain.mask is not None and columns == sizes[-1]:
        return Weights(operator.spread(np.flatnonzero(domain.mask), domain.size), rows, ~domain.mask.ravel(), members)
    hint = "It looks transposed." if count in sizes else "Build it and cov on the same domain."
    raise ValueError(
        f"{name} has shape {operator.shape}, but {domain} needs {' or '.join(map(str, sizes))} columns. {hint}"
    )


def square_matrix(source: Any, target: Labels | None, name: str, owner: str) -> Any:
    """A covariance with its rows and columns in the order of `target`, or without one in that of its own rows."""
    labels = Labels.of(source, target.names if target else ())
    if labels is None or len(labels.shape) != 2:
        return source
    matrix, (rows, columns) = (
        real_array(source, name, allow_missing=True),
        (labels.on_axes([axis]) for axis in range(2)),
    )
    target, owner = (target, owner) if target else (rows, "its rows")
    for axis, own in enumerate((rows, columns)):
        if (places := match(own, target, name, owner)) is not None:
            matrix = matrix.take(places, axis)
    return matrix
