"""Scattered sites as a domain."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..backend import Array
from ..inputs import Labels, Level, is_symbolic, real_array, require_one_unit
from ..inputs.tables import Column, named_columns, read_columns, row_labels, unnamed_columns
from .base import Domain
from .sphere import Sphere


class Points(Domain):
    """Scattered sites, or the nodes of a mesh. A field is a vector, along the dimension "site".

    A product with a `Matern` in up to three dimensions takes time linear in n, and its error is counted in `tol`.
    With another kernel it takes n²/2 values, which is practical up to some 50,000 sites.

    Parameters
    ----------
    coords
        An (n, dim) array, or a table or dict with a column for each direction. Sites may repeat. A
        table's index labels the sites, for a `mu` or a covariance that has the same labels.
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
        self.sites, self.units = self._matrix(columns, "coords"), tuple(column.unit for column in columns)
        self.sites.flags.writeable, self._places = False, self._in_space(self.sites)
        self.shape, self.coords = (len(self.sites),), {"site": np.arange(len(self.sites))}
        self.scattered, levels = (
            dict(zip(self.directions, self.sites.T)),
            rows.levels if rows else (Level(None, None, 0),),
        )
        self.labels = Labels(self.shape, levels if len(levels) > 1 else (replace(levels[0], numbered_as="site"),))

    def _matrix(self, columns: list[Column], name: str) -> Array:
        return np.transpose(
            [real_array(each.values, f"{name} along {key!r}") for key, each in zip(self.directions, columns)]
        )

    def _in_space(self, sites: Array) -> Array:
        return self.sphere.positions(dict(zip(self.directions, sites.T))) if self.sphere else sites

    def positions(self) -> Array:
        return self._places.copy() if self.sphere else self.sites - self.sites[0]

    def _nearest(self, columns: list[Column]) -> tuple[Array, Array, Array]:
        """The sites as a matrix, the nearest of its own to each, and whether that is another."""
        for name, unit, column in zip(self.directions, self.units, columns):
            require_one_unit({f"coords along {name!r}": unit, f"sites along {name!r}": column.unit})
        sites, reach = self._matrix(columns, "sites"), 1e-9 * np.ptp(self._places, axis=0).max() + 1e-150
        distances, nearest = KDTree(self._places, balanced_tree=False).query(
            self._in_space(sites), distance_upper_bound=reach
        )
        return sites, nearest, np.isinf(distances)

    def _including(self, columns: list[Column]) -> tuple[Domain, Array]:
        sites, _, strangers = self._nearest(columns)
        if not strangers.any():
            return super()._including(columns)
        joined = np.vstack([self.sites, np.unique(sites[strangers], axis=0)])
        wider = Points(dict(zip(self.directions, joined.T)), sphere=self.sphere.radius if self.sphere else None)
        wider.units, wider.named = self.units, self.named
        return wider, np.arange(self.size)

    def _weights(self, columns: list[Column]) -> sparse.csr_array:
        _, nearest, strangers = self._nearest(columns)
        if strangers.any():
            raise ValueError(
                f"{strangers.sum()} of {len(nearest)} sites are not among the Points, which cannot interpolate. To predict "
                "there, use predict(sites=) or pk.conditional. For data, add them to the Points, or use a Grid."
            )
        return sparse.csr_array(
            (np.ones(len(nearest)), nearest, np.arange(len(nearest) + 1)), shape=(len(nearest), self.size)
        )
