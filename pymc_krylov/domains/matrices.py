"""Users' matrices and operators whose columns are the cells of a domain."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array
from ..inputs import Labels, complex_parts, is_complex, match, real_array
from ..operators.adapters import as_operator, is_black_box, require_products
from ..operators.base import Operator
from ..operators.chunked import is_chunked
from ..operators.external import InParts
from ..operators.sparse import Sparse, side_by_side, stack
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
    in_parts
        Whether it is complex. Its rows are then those of the real parts and of the imaginary ones, and `rows` labels each half.
    """

    operator: Operator
    rows: Labels | None
    outside: Array | None
    members: tuple[Any, ...]
    in_parts: bool = False

    def at_rows(self, places: Array | None) -> Operator:
        """The operator with those rows, of both parts if it has two; None stands for all."""
        if places is None:
            return self.operator
        return self.operator.rows(np.append(places, places + self.operator.shape[0] // 2) if self.in_parts else places)

    def as_complex(self) -> "Weights":
        if self.in_parts:
            return self
        nothing = Sparse(sparse.csr_array(self.operator.shape))
        return replace(self, operator=stack([self.operator, nothing]), in_parts=True)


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
    array = source.data if is_chunked(getattr(source, "data", None)) else real_array(source, name)
    matrix = array.reshape(labels.shape).transpose(*rows, *cells).reshape(-1, own.size)
    places = match(own, _cell_labels(domain, own.size), f"The columns of {name}", "the domain")
    if places is not None and (len(places) != own.size or len(np.unique(places)) != own.size):
        raise ValueError(f"{name} has {own.size} columns ({own}), but needs one for each cell of {domain}.")
    return matrix if places is None else matrix[:, places], labels.on_axes(rows)


def _in_parts(source: Any, read: Callable[[Any], Weights], complex_field: bool) -> Weights:
    """The real form of a complex matrix or operator. `read` takes a real one on one part of the field."""
    if not is_complex(source):
        real = read(source)
        size = real.operator.shape[1]
        halves = [real.operator.spread(start + np.arange(size), 2 * size) for start in (0, size)]
        return replace(real, operator=stack(halves), in_parts=True)
    real, imag = map(read, complex_parts(source))
    rows = [real.operator, imag.operator]
    if complex_field:
        rows = [side_by_side([rows[0], rows[1].scaled(-np.ones(rows[1].shape[0]))]), side_by_side(rows[::-1])]
    return replace(real, operator=stack(rows), in_parts=True)


def _takes_one_part(source: Any, domain: Domain) -> bool:
    """Whether the field is complex, and `source` is no real operator on both of its parts."""
    if domain.of_each_part is None:
        return False
    labels = Labels.of(source)
    if labels is not None and len(labels.shape) > 2:
        return domain.dims[0] not in labels.names
    part = domain.of_each_part
    columns = (source.shape if hasattr(source, "shape") else np.shape(source))[-1:]
    return is_complex(source) or columns in [(part.size,), (part.size if part.mask is None else part.mask.sum(),)]


def read_operator(source: Any, domain: Domain, name: str) -> Weights:
    """From a matrix or an operator, real or complex, with a column for each cell or for each cell in the mask."""
    complex_field = _takes_one_part(source, domain)
    if not (complex_field or is_complex(source)):
        return _read_real(source, domain, name)
    part = domain.of_each_part or domain
    if is_complex(source) and is_black_box(source):
        require_products(source, name)
        check_layout(getattr(source, "dims", None), part.shape, name, "the field")
        _require_columns(tuple(source.shape), part, name)
        return replace(_read_real(InParts(source, complex_field), domain, name), in_parts=True)
    found = _in_parts(source, lambda real: _read_real(real, part, name), complex_field)
    return replace(found, outside=np.tile(found.outside, 2)) if complex_field and found.outside is not None else found


def _require_columns(shape: tuple[int, ...], domain: Domain, name: str) -> None:
    sizes = [domain.size] + ([] if domain.mask is None else [int(np.count_nonzero(domain.mask))])
    if shape[-1] not in sizes:
        hint = "It looks transposed." if shape[0] in sizes else "Build it and cov on the same domain."
        raise ValueError(f"{name} has shape {shape}, but {domain} needs {' or '.join(map(str, sizes))} columns. {hint}")


def _read_real(source: Any, domain: Domain, name: str) -> Weights:
    stacked = getattr(source, "rows_in_parts", False)
    outside, members = getattr(source, "outside_mask", None), getattr(source, "read_fields", tuple(domain.members))
    labels, rows = Labels.of(source, domain.labels.names), getattr(source, "row_labels", None)
    if labels is not None and len(labels.shape) > 1:
        source, rows = _by_labels(source, labels, domain, name)
    check_layout(getattr(source, "dims", None), domain.shape, name, "the field")
    operator = as_operator(source, name)
    count, columns = operator.shape
    rows = rows if isinstance(rows, Labels) and rows.size * (1 + stacked) == count else None
    _require_columns(operator.shape, domain, name)
    if columns == domain.size or domain.mask is None:
        return Weights(operator, rows, outside, members, stacked)
    return Weights(operator.spread(np.flatnonzero(domain.mask), domain.size), rows, ~domain.mask.ravel(), members)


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
