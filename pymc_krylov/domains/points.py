"""Scattered sites as a domain."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..backend import Array
from ..inputs import Labels, Level, is_symbolic, real_array, storable
from ..inputs.geometry import EARTH, coordinates, is_geographic, is_geometry
from ..inputs.tables import Column, named_columns, read_columns, row_labels, unnamed_columns
from .axes import Scale
from .base import Domain
from .sphere import Sphere

#: As a share of the sites' extent.
_SAME_SITE = 1e-9


def _placed(column: Column, name: str) -> Column:
    """Dates, or else numbers."""
    return (
        column
        if column.values.dtype.kind in "mM"
        else replace(column, values=real_array(column.values, f"coords along {name!r}"))
    )


class Points(Domain):
    """Scattered sites, or the nodes of a mesh. A field is a vector, along the dimension "site".

    A product with a `Matern` in up to three dimensions takes time linear in n, and its error is counted in `tol`.
    With another kernel it takes n²/2 values, which is practical up to some 50,000 sites.

    Parameters
    ----------
    coords
        An (n, dim) array, or a table or dict with a column for each direction. A column may hold dates, and
        sites may repeat. A table's index labels the sites, in the output too. A GeoDataFrame or GeoSeries gives its points,
        as x and y; with a geographic CRS, as longitude and latitude on the Earth's sphere, in km.
    sphere
        A radius. The columns are then latitude and longitude in degrees, found by name. Distance is the
        chord, in the radius's unit.

    Examples
    --------
    >>> sites = pk.Points({"x": [0.0, 3.0], "y": [0.0, 4.0]})
    >>> pk.Matern(sites, nu=0.5, ls=5.0).dense()[0].round(3)  # one length apart
    array([1.   , 0.368])
    """

    def __init__(self, coords: Any, *, sphere: float | None = None) -> None:
        if is_symbolic(coords) or any(map(is_symbolic, (named_columns(coords) or {}).values())):
            raise TypeError(
                "The sites of Points are fixed, so they cannot be pm.Data. To predict at others, use pk.conditional."
            )
        if is_geometry(coords):
            self.crs = coords.crs
            sphere = sphere or (EARTH if is_geographic(coords) else None)
            coords = coordinates(coords)
        named, rows = named_columns(coords), row_labels(coords)
        if sphere is not None:
            self.sphere = own = Sphere.named(sphere, named, "coords")
            named = {key: column for key, column in (named or {}).items() if str(key) in (own.latitude, own.longitude)}
        sources = unnamed_columns(coords) if named is None else list(named.values())
        if sources and not np.size(sources[0]):
            raise ValueError("coords has no rows. Check how the table was filtered or joined.")
        if not sources or len(sources) > 10:
            shape = np.shape(coords) if named is None else (np.size(sources[0]) if sources else 0, len(named))
            hint = " It looks transposed." if len(shape) == 2 and 0 < shape[0] <= 10 else ""
            raise ValueError(f"coords has shape {shape}, but needs (n, dim), with at most 10 directions.{hint}")
        self.named = named is not None
        numbered = [f"x{axis}" for axis in range(len(sources))]
        self.directions = tuple(map(str, getattr(coords, "columns", numbered) if named is None else named))
        columns = read_columns(dict(zip(self.directions, sources)), "coords", rows)
        self.units = tuple(column.unit for column in columns)
        self.scales = [Scale(name, _placed(column, name)) for name, column in zip(self.directions, columns)]
        self.scattered = {scale.name: scale.values for scale in self.scales}
        self._positions = self.site_positions([Column(scale.values, scale.zoned) for scale in self.scales])
        self.shape = (len(self._positions),)
        levels = rows.levels if rows else (Level(None, None, 0),)
        self.labels = Labels(self.shape, levels if len(levels) > 1 else (replace(levels[0], numbered_as="site"),))
        index = levels[0].index
        labelled = len(levels) == 1 and index is not None and index.is_unique
        self.coords = {"site": storable(index) if labelled else np.arange(self.size)}

    def positions(self) -> Array:
        return self._positions.copy()

    def site_positions(self, columns: list[Column]) -> Array:
        offsets = [scale.offsets_of(column) for scale, column in zip(self.scales, columns)]
        if self.sphere:
            return self.sphere.positions(
                {scale.name: scale.values[0] + own for scale, own in zip(self.scales, offsets)}
            )
        return np.transpose(offsets)

    def cells_at(self, columns: list[Column]) -> Array:
        extents = np.ptp(self._positions, axis=0)
        # Seconds and other units cannot be compared, so each direction of time is measured by its own extent.
        timed = np.array([scale.is_time for scale in self.scales]) if not self.sphere else np.zeros(3, bool)
        units = np.where(timed, extents, extents[~timed].max(initial=0.0)) + 1e-140
        tree = KDTree(self._positions / units, balanced_tree=False)
        distances, nearest = tree.query(self.site_positions(columns) / units, distance_upper_bound=_SAME_SITE)
        return np.where(np.isinf(distances), -1, nearest)
