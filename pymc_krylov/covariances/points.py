"""Scattered sites as a domain."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._checks import Array, real_array
from .domains import Domain


class Points(Domain):
    """Scattered sites, or the nodes of a mesh. A field is a vector, along the dimension "site".

    A product with a stationary covariance takes n²/2 kernel values, in memory linear in n. Past some 50,000
    sites, put the field on a `Grid` and read it with `Grid.observe`.

    Parameters
    ----------
    coords
        An (n, dim) array, or a table or dict with a column for each direction. Sites may repeat.
    """

    def __init__(self, coords: Any) -> None:
        names = list(coords) if isinstance(coords, Mapping) or hasattr(coords, "columns") else None
        sites = real_array(
            coords if names is None else np.transpose([np.asarray(coords[name]) for name in names]), "coords"
        )
        self.sites = sites[:, None] if sites.ndim == 1 else sites
        if self.sites.ndim != 2 or not self.sites.size or self.sites.shape[1] > 10:
            hint = " It looks transposed." if self.sites.ndim == 2 and len(self.sites) <= 10 else ""
            raise ValueError(f"coords has shape {sites.shape}, but needs (n, dim), with at most 10 directions.{hint}")
        self.sites.flags.writeable = False
        self._names = tuple(map(str, names)) if names else tuple(f"x{axis}" for axis in range(self.sites.shape[1]))
        self.shape, self.coords = (len(self.sites),), {"site": np.arange(len(self.sites))}

    @property
    def directions(self) -> tuple[str, ...]:
        return self._names

    def positions(self) -> Array:
        return self.sites - self.sites[0]

    def _weights(self, columns: list[Array]) -> sparse.csr_array:
        distances, nearest = KDTree(self.sites).query(real_array(np.transpose(columns), "sites"))
        if strangers := np.count_nonzero(distances > 1e-9 * np.ptp(self.sites, axis=0).max()):
            raise ValueError(
                f"{strangers} of {len(nearest)} sites are not among the Points, which cannot interpolate. Add them to "
                "the Points, or use a Grid."
            )
        return sparse.csr_array(
            (np.ones(len(nearest)), nearest, np.arange(len(nearest) + 1)), shape=(len(nearest), self.size)
        )
