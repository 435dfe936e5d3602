"""GeoPandas' tables of points, read through their own attributes, so that the library need not be installed."""

from typing import Any

import numpy as np
import pandas as pd

#: The Earth's mean radius, in km.
EARTH = 6371.0


def is_geometry(table: Any) -> bool:
    return isinstance(table, pd.Series | pd.DataFrame) and hasattr(type(table), "get_coordinates")


def is_geographic(table: Any) -> bool:
    return table.crs is not None and bool(table.crs.is_geographic)


def coordinates(table: Any, geographic_names: tuple[str, str] = ("lon", "lat")) -> pd.DataFrame:
    """Longitude and latitude; or x, y and any z."""
    points = table.geometry
    present = ~(points.isna() | points.is_empty)
    if others := sorted(set(points[present].geom_type) - {"Point"}):
        raise ValueError(f"The geometry must hold points, not {others}. Take its centroid or representative_point().")
    if is_geographic(table):
        return pd.DataFrame(dict(zip(geographic_names, (points.x, points.y))))
    return pd.DataFrame({"x": points.x, "y": points.y} | ({"z": points.z} if np.all(points[present].has_z) else {}))


def point_columns(table: Any, crs: Any, on_sphere: tuple[str, str] | None) -> pd.DataFrame:
    """The table with columns of coordinates, for a domain with this `crs`. `on_sphere` names its longitude and latitude."""
    if crs is not None and (table.crs is None or not crs.equals(table.crs, ignore_axis_order=True)):
        own = "none" if table.crs is None else table.crs.name
        raise ValueError(
            f"The domain has the CRS {crs.name}, but the sites have {own}. Convert them by to_crs, or set_crs."
        )
    if on_sphere and not is_geographic(table):
        raise ValueError(
            "The domain is on a sphere, but the sites have no geographic CRS. Convert them by to_crs(4326)."
        )
    found = coordinates(table, on_sphere or ("lon", "lat"))
    return (
        found
        if table.ndim == 1
        else pd.DataFrame(table).assign(**{name: own.to_numpy() for name, own in found.items()})
    )
