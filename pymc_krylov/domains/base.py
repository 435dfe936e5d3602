"""Where a field lives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..backend import Array
from ..inputs import Labels, bare, complex_parts, in_order, is_complex, match, real_array
from ..inputs.geometry import is_geometry, point_columns
from ..inputs.tables import Column, read_sites
from .axes import Axis, Scale
from .sphere import Sphere


class Domain(ABC):
    """The cells of a field.

    Attributes
    ----------
    shape, size
        The field's shape, and its number of cells. A flat field lists the cells in C order.
    dims, coords
        The names of the field's dimensions, and their coordinates.
    mask
        Booleans of the field's shape that mark the cells of interest, or None.
    directions, units
        The names of a site's coordinates, and the unit of each or None.
    labels
        What a labelled field is matched to.
    sphere
        The sphere that it lies on, or None.
    members
        The domains of the fields, if it joins several.
    parts
        The domains whose product it is, unless it is a grid.
    named
        Whether the user chose the names of the `directions`.
    axes, even
        The axes, if the cells form a grid; and whether all are evenly spaced.
    scales
        For each direction, how its coordinates and lengths become numbers; none if it has no distances.
    crs
        The coordinate reference system, if its sites came with one.
    adjacency
        The sparse matrix of its nodes' neighbours, if it is a graph.
    of_each_part
        If the field is complex, the domain of its real and of its imaginary part.
    scattered
        The coordinates of the last dimension's cells by direction, if those are scattered.
    """

    shape: tuple[int, ...]
    coords: dict[str, Array]
    mask: Array | None = None
    directions: tuple[str, ...]
    units: tuple[Any, ...]
    labels: Labels
    named = True
    sphere: Sphere | None = None
    members: Mapping[str, "Domain"] = {}
    axes: tuple[Axis, ...] = ()
    parts: Sequence["Domain"] = ()
    even = False
    scales: Sequence[Scale] = ()
    crs: Any = None
    adjacency: Any = None
    scattered: dict[str, Array] | None = None
    of_each_part: "Domain | None" = None

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.coords)

    @property
    def is_placed(self) -> bool:
        """Whether its cells have coordinates or labels of their own, as the entries of an effect have not."""
        return bool(self.axes or self.scattered or self.parts)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @abstractmethod
    def positions(self) -> Array:
        """The cells' coordinates as (n, dim) numbers, from an origin near the domain.

        Returns
        -------
        numpy.ndarray
            A row for each cell, in C order.

        Examples
        --------
        >>> np.diff(pk.Grid({"x": [10.0, 11.0, 13.0]}).positions(), axis=0).ravel()
        array([1., 2.])
        """

    @property
    def indexes(self) -> list[pd.Index]:
        """The labels along each dimension."""
        return [pd.Index(values) for values in self.coords.values()]

    def cells_at(self, columns: list[Column]) -> Array:
        """For sites with a column for each direction: the flat index of the cell that each is, or −1."""
        raise ValueError(f"{self} has no sites.")

    def flat_cells(self, index: Sequence[Array]) -> Array:
        """From an index along each dimension, any of which may be −1."""
        return np.where(np.min(index, axis=0) < 0, -1, np.ravel_multi_index(tuple(index), self.shape, "clip"))

    def lattice_index(self, cells: Array) -> Array:
        """Their index along each dimension, along a last axis."""
        return np.stack(np.unravel_index(cells, self.shape), axis=-1)

    def interpolates(self, columns: list[Column]) -> Array:
        """Whether `_weights` takes each of the sites."""
        return self.cells_at(columns) >= 0

    def site_positions(self, columns: list[Column]) -> Array:
        """As `positions`, for any sites."""
        raise ValueError(f"{self} has no distances.")

    def _weights(self, columns: list[Column]) -> sparse.csr_array:
        if self.members:
            raise ValueError(
                "Several fields have no sites in common. Use each one's observe, and join them by operator."
            )
        cells = self.cells_at(columns)
        if (cells < 0).any():
            raise ValueError(
                f"{(cells < 0).sum()} of {len(cells)} sites are not among the {type(self).__name__}, which cannot interpolate. "
                "To predict there, use predict(sites=) or pk.conditional. For data, add them to it, or use a Grid."
            )
        return sparse.csr_array((np.ones(len(cells)), cells, np.arange(len(cells) + 1)), shape=(len(cells), self.size))

    def read_sites(self, sites: Any) -> tuple[list[Column], Labels | None]:
        """A column for each direction, and the labels of the rows."""
        if is_geometry(sites) and (self.scattered or self.axes) and len(self.directions) > 1:
            sphere = next((each.sphere for each in (self, *self.parts) if each.sphere), None)
            sites = point_columns(sites, self.crs, (sphere.longitude, sphere.latitude) if sphere else None)
        return read_sites(sites, self.directions, named=self.named)

    def observe(self, sites: Any) -> sparse.csr_array:
        """The sparse `forward` that reads a field at `sites`: multilinear on a grid, exact at its nodes.

        Parameters
        ----------
        sites
            An (m, dim) array with a column for each axis, in order; or a dict or table with a column
            for each axis name. Sites outside the domain raise, with their count. A table's index is
            matched to that of `observed` in `KrylovLinearGaussian` and `LinearProblem`; PyMC's likelihoods go by position.

        Returns
        -------
        scipy.sparse.csr_array
            A row for each site, and a column for each cell.

        Examples
        --------
        >>> pk.Grid({"x": [0.0, 1.0, 2.0]}).observe({"x": [0.25, 2.0]}).toarray()
        array([[0.75, 0.25, 0.  ],
               [0.  , 0.  , 1.  ]])
        """
        columns, rows = self.read_sites(sites)
        forward = self._weights(columns)
        forward.row_labels = rows  # whatever reorders the rows makes a new matrix, which lacks this
        return forward

    def places(self, value: Any, name: str) -> Array | None:
        """Each cell's flat position in a labelled field; None if `value` is to be read as it stands."""
        return match(value, self.labels, name, "the domain")

    def align(self, value: Any, name: str, *, allow_missing: bool = False) -> Array:
        """`value` as numbers: a field if its labels say how, and otherwise in its own shape."""
        if (places := self.places(value, name)) is None:
            return real_array(bare(value), name, allow_missing=allow_missing)
        field = real_array(bare(value), name, allow_missing=True).ravel()[places]
        return real_array(field.reshape(self.shape), name, allow_missing=allow_missing)

    def multiply(self, product: Callable[[Array], Array], x: Any) -> Array:
        """`product` of a user's field, or of a matrix with a flat field in each column; in the domain's order."""
        labels, n = Labels.of(x, self.labels.names), self.size
        if labels is None or len(labels.shape) != 2 or labels.shape[0] != n or labels.size == n:
            array = self.align(x, "x")
        else:
            places = match(labels.on_axes([0]), self.labels, "x", "the domain")
            array = real_array(x, "x")[... if places is None else places]
        if array.shape != self.shape and (array.ndim not in (1, 2) or len(array) != n):
            raise ValueError(f"x has shape {array.shape}, but cov needs ({n},), ({n}, b) or {self.shape}.")
        return product(array.reshape(n, -1)).reshape(array.shape)

    def field_shape(self, shape: tuple[int, ...], name: str) -> tuple[int, ...]:
        """The shape in which a number, a field, a flat field, or an array that broadcasts as in NumPy is to be read."""
        if shape in ((self.size,), (self.size, 1)):
            return self.shape
        padded = (1,) * (len(self.shape) - len(shape)) + shape
        if len(padded) == len(self.shape) and all(own in (1, size) for own, size in zip(padded, self.shape)):
            return padded
        hint = " It looks transposed." if sorted(shape) == sorted(self.shape) else ""
        raise ValueError(
            f"{name} has shape {shape}, but a field on {self.dims} has shape {self.shape}, or ({self.size},) if flat.{hint}"
        )

    def flat_field(self, value: Any, name: str, *, allow_missing: bool = False) -> Array:
        """A number, a field, a flat field or a DataArray, as a new flat field."""
        if self.of_each_part is not None and is_complex(value):
            parts = (
                self.of_each_part.flat_field(each, name, allow_missing=allow_missing) for each in complex_parts(value)
            )
            return np.concatenate(list(parts))
        array = self.align(value, name, allow_missing=allow_missing)
        array = array.reshape(self.field_shape(array.shape, name))
        return array.ravel() if array.size == self.size else np.broadcast_to(array, self.shape).flatten()

    def lacks_parts(self, shape: tuple[int, ...]) -> bool:
        """Whether the field is complex, and real numbers of this shape are to be read as its real part."""
        return self.of_each_part is not None and len(shape) < len(self.shape) and shape != (self.size,)

    def unit_field(self, cell: Any) -> Array:
        """The flat field that is 1 in one cell: an index, flat or not, or the cell nearest to a dict of coordinates."""
        unit = np.zeros(self.size)
        if isinstance(cell, Mapping) or hasattr(cell, "iloc"):
            unit[int(self.observe(cell).toarray()[0].argmax())] = 1.0
            return unit
        index = np.atleast_1d(cell)
        shape = (self.size,) if index.size == 1 else self.shape
        if index.dtype.kind not in "iu" or index.shape != (len(shape),) or (np.abs(index + 0.5) > shape).any():
            raise ValueError(
                f"cell must be an index into a field of shape {self.shape}, or a dict of coordinates, not {cell!r}."
            )
        unit.reshape(shape)[tuple(index)] = 1.0
        return unit

    def same_as(self, other: "Domain") -> bool:
        return self is other or (
            (self.dims, self.shape) == (other.dims, other.shape)
            and (not self.axes or in_order(self.labels, other.labels))
            and self.sphere == other.sphere
            and np.array_equal(self.mask, other.mask)  # type: ignore[arg-type]
            and np.allclose(self.positions(), other.positions(), rtol=1e-6, atol=0)
        )

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in zip(self.dims, self.shape))
        masked = "" if self.mask is None else f"; {np.count_nonzero(self.mask)} cells in the mask"
        return f"{type(self).__name__}({sizes}{masked})"


def joint_positions(parts: Sequence[Array]) -> Array:
    """Every combination of one row from each of `parts`, in C order."""
    index = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
    return np.hstack([part[rows] for part, rows in zip(parts, index)])


def row_products(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """The Kronecker products of matching rows."""
    left = first.tocoo()
    right = second[left.row].tocoo()
    columns = left.col[right.row].astype(np.int64) * second.shape[1] + right.col
    shape = (first.shape[0], first.shape[1] * second.shape[1])
    return sparse.csr_array((left.data[right.row] * right.data, (left.row[right.row], columns)), shape=shape)
