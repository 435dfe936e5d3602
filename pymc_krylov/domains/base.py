"""Where a field lives: grids, and products of domains."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array, require_memory
from ..inputs import Labels, Level, bare, in_order, match, real_array
from ..inputs.tables import Column, read_sites
from .axes import Axis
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
    scattered: dict[str, Array] | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.coords)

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

    @abstractmethod
    def _weights(self, columns: list[Column]) -> sparse.csr_array: ...

    def observe(self, sites: Any) -> sparse.csr_array:
        """The sparse `forward` that reads a field at `sites`: multilinear on a grid, exact at its nodes.

        Parameters
        ----------
        sites
            An (m, dim) array with a column for each axis, in order; or a dict or table with a column
            for each axis name. Sites outside the domain raise, with their count. A table's index is
            matched to that of `observed`.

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
        columns, rows = read_sites(sites, self.directions, named=self.named)
        forward = self._weights(columns)
        forward.row_labels = rows  # whatever reorders the rows makes a new matrix, which lacks this
        return forward

    def _including(self, columns: list[Column]) -> tuple["Domain", Array]:
        return self, np.arange(self.size)

    def reaching(self, sites: Any) -> tuple["Domain", Array, sparse.csr_array]:
        """The domain with those `sites` added that it cannot interpolate, its own cells' places there, and their `observe`."""
        columns, rows = read_sites(sites, self.directions, named=self.named)
        wider, places = self._including(columns)
        forward = wider._weights(columns)
        forward.row_labels = rows
        return wider, places, forward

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

    def check_field_shape(self, shape: tuple[int, ...], name: str) -> None:
        """Raise unless `shape` is that of a number, a field or a flat field, or broadcasts axis by axis."""
        broadcasts = len(shape) == len(self.shape) and all(a in (1, b) for a, b in zip(shape, self.shape))
        if not (broadcasts or shape in ((), (1,), (self.size,), (self.size, 1))):
            hint = " It looks transposed." if sorted(shape) == sorted(self.shape) else ""
            raise ValueError(
                f"{name} has shape {shape}, but a field on {self.dims} has shape {self.shape}, or "
                f"({self.size},) if flat.{hint}"
            )

    def flat_field(self, value: Any, name: str, *, allow_missing: bool = False) -> Array:
        """A number, a field, a flat field or a DataArray, as a new flat field."""
        array = self.align(value, name, allow_missing=allow_missing)
        self.check_field_shape(array.shape, name)
        return array.ravel() if array.size == self.size else np.broadcast_to(array, self.shape).flatten()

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


class Grid(Domain):
    """A rectilinear grid.

    Parameters
    ----------
    axes
        Maps 1 to 4 names to coordinate vectors of numbers or dates, ascending or descending. Evenly
        spaced axes use the FFT; uneven ones are exact too, but slower. An axis of labels has no
        distances, so it takes a matrix through `Covariance`.
    mask
        Booleans that mark the cells of interest. The field goes on outside them. With a mask, `forward`
        may have one column for each cell of ``field[mask]``, and plots blank the other cells.
    sphere
        A radius. The axes are then latitude and longitude in degrees, found by name. Distance is the
        chord, in the radius's unit.

    Examples
    --------
    >>> pk.Grid({"depth": np.arange(4.0), "x": np.linspace(0, 1, 5)})
    Grid(depth: 4, x: 5)
    """

    def __init__(self, axes: Mapping[str, Any], *, mask: Any = None, sphere: float | None = None) -> None:
        if not isinstance(axes, Mapping):
            raise TypeError('axes must map names to coordinates, as in Grid({"y": y, "x": x}).')
        if not 1 <= len(axes) <= 4:
            raise ValueError(f"A grid has 1 to 4 axes, not {len(axes)}.")
        self.sphere = None if sphere is None else Sphere.named(sphere, axes, "axes")
        if self.sphere and len(axes) > 2:
            raise ValueError(f"A grid on a sphere has only its two axes, not {list(axes)}. Add others by Kronecker.")
        wraps = self.sphere and self.sphere.longitude
        self.axes = tuple(
            each if isinstance(each, Axis) else Axis(name, each, wraps=name == wraps) for name, each in axes.items()
        )
        self.shape = tuple(len(axis.values) for axis in self.axes)
        self.coords = {axis.name: axis.values for axis in self.axes}
        self.even = not self.sphere and all(axis.step is not None for axis in self.axes)
        self.directions, self.units = self.dims, tuple(axis.unit for axis in self.axes)
        self.labels = Labels(self.shape, tuple(Level(axis.name, axis.index, i) for i, axis in enumerate(self.axes)))
        # One product holds about three copies of the grid, doubled along each axis.
        require_memory(24.0 * self.size * 2 ** len(axes), f"A grid of shape {self.shape}", "Use a coarser one.")
        if self.sphere:
            self.positions()  # refuses latitudes that are none
        if mask is not None:
            flat = self.flat_field(mask, "mask")
            if not np.isin(flat, (0, 1)).all() or not flat.any():
                raise ValueError("mask must hold booleans, at least one of them True.")
            self.mask = flat.astype(bool).reshape(self.shape)
            self.mask.flags.writeable = False

    def positions(self) -> Array:
        if self.sphere:
            nodes = np.ix_(*[float(axis.values[0]) + axis.offsets for axis in self.axes])
            return self.sphere.positions(dict(zip(self.dims, nodes))).reshape(-1, 3)
        return joint_positions([axis.offsets[:, None] for axis in self.axes])

    def _weights(self, columns: list[Column]) -> sparse.csr_array:
        places = [axis.locate(column) for axis, column in zip(self.axes, columns)]
        if outside := np.count_nonzero(np.isnan(places).any(axis=0)):
            extent = ", ".join(f"{axis.name} from {axis.values[0]} to {axis.values[-1]}" for axis in self.axes)
            raise ValueError(
                f"{outside} of {len(columns[0].values)} sites lie outside the grid ({extent}). Check the order of "
                "their columns, extend the grid, or drop them. Clip one within an edge cell to that cell's centre."
            )
        return reduce(_row_products, (axis.interpolation(place) for axis, place in zip(self.axes, places)))


class ProductDomain(Domain):
    """All combinations of the cells of several domains."""

    def __init__(self, parts: Sequence[Domain]) -> None:
        self.parts, self.scattered = parts, parts[-1].scattered
        self.shape = tuple(size for part in parts for size in part.shape)
        self.coords = {dim: values for part in parts for dim, values in part.coords.items()}
        if len(self.coords) < len(self.shape):
            raise ValueError(f"The factors need distinct axis names, but have {[part.dims for part in parts]}.")
        self.directions = tuple(name for part in parts for name in part.directions)
        self.units = tuple(unit for part in parts for unit in part.units)
        starts = np.cumsum([0] + [len(part.shape) for part in parts]).tolist()
        levels = [replace(own, axis=at + own.axis) for part, at in zip(parts, starts) for own in part.labels.levels]
        self.labels = Labels(self.shape, tuple(levels))
        if any(part.mask is not None for part in parts):
            masks = [np.ones(part.shape, bool) if part.mask is None else part.mask for part in parts]
            self.mask = reduce(np.logical_and.outer, masks)

    def positions(self) -> Array:
        return joint_positions([part.positions() for part in self.parts])

    def _weights(self, columns: list[Column]) -> sparse.csr_array:
        remaining = iter(columns)
        pieces = [part._weights([next(remaining) for _ in part.directions]) for part in self.parts]
        return reduce(_row_products, pieces)

    def _including(self, columns: list[Column]) -> tuple[Domain, Array]:
        remaining = iter(columns)
        parts, places = zip(*[part._including([next(remaining) for _ in part.directions]) for part in self.parts])
        wider = ProductDomain(parts)
        return self if wider.size == self.size else wider, np.ravel_multi_index(
            np.ix_(*places), [part.size for part in parts]
        ).ravel()


def join_domains(parts: Sequence[Domain]) -> Domain:
    """The product of domains, as a `Grid` where it is one."""
    product = ProductDomain(parts)
    if len(product.shape) <= 4 and all(part.axes and not part.sphere for part in parts):
        return Grid({axis.name: axis for part in parts for axis in part.axes}, mask=product.mask)
    return product


def joint_positions(parts: Sequence[Array]) -> Array:
    """Every combination of one row from each of `parts`, in C order."""
    index = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
    return np.hstack([part[rows] for part, rows in zip(parts, index)])


def _row_products(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """The Kronecker products of matching rows."""
    left = first.tocoo()
    right = second[left.row].tocoo()
    columns = left.col[right.row].astype(np.int64) * second.shape[1] + right.col
    shape = (first.shape[0], first.shape[1] * second.shape[1])
    return sparse.csr_array((left.data[right.row] * right.data, (left.row[right.row], columns)), shape=shape)
