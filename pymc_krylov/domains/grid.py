"""Rectilinear grids."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array, require_memory
from ..inputs import Labels, Level
from ..inputs.tables import Column
from .axes import Axis, linear_interpolation
from .base import Domain, joint_positions, row_products
from .sphere import Sphere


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
        self.scales = self.axes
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
        return reduce(row_products, map(linear_interpolation, places, self.shape))

    def _places(self, columns: list[Column]) -> list[Array]:
        pairs = zip(self.axes, columns)
        return [
            column.places_in(axis.index, axis.name) if axis.is_labels else axis.locate(column) for axis, column in pairs
        ]

    def cells_at(self, columns: list[Column]) -> Array:
        return self.flat_cells(
            [np.where(places == np.rint(places), places, -1).astype(int) for places in self._places(columns)]
        )

    def interpolates(self, columns: list[Column]) -> Array:
        return np.all([places >= 0 for places in self._places(columns)], axis=0)

    def site_positions(self, columns: list[Column]) -> Array:
        offsets = [axis.offsets_of(column) for axis, column in zip(self.axes, columns)]
        if self.sphere:
            return self.sphere.positions(
                {axis.name: float(axis.values[0]) + own for axis, own in zip(self.axes, offsets)}
            )
        return np.transpose(offsets)
