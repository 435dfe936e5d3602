"""The outlines of areas, read through the geo interface, so that no library of geometry need be installed."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.path import Path

from ..backend import Array
from ..inputs import storable
from ..inputs.geometry import is_geographic, is_geometry
from ..inputs.labels import is_numbering


def _outline(shape: Any) -> Path:
    geometry = getattr(shape, "__geo_interface__", {"type": type(shape).__name__})
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        raise ValueError(f"polygons must hold polygons, not {geometry['type']}.")
    paths = []
    for rings in [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]:
        for number, ring in enumerate(rings):
            corners = np.array(ring)[:, :2]
            x, y = (corners - corners[0]).T
            anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
            # A hole is left open only if it runs the other way.
            paths.append(Path(corners if anticlockwise == (number == 0) else corners[::-1], closed=True))
    return Path.make_compound_path(*paths)


def _in_order(shapes: pd.Series, labels: pd.Index) -> pd.Series:
    own = pd.Index(storable(shapes.index))
    if is_numbering(labels) and len(own) == len(labels):
        if own.dtype.kind in "iu" and is_numbering(own.sort_values()) and not is_numbering(own):
            raise ValueError(
                "The rows of polygons have been reordered, and the nodes have only numbers. Use sort_index() if those are its "
                "row numbers, or reset_index() if the graph was built in its present order."
            )
        return shapes
    if not own.is_unique or not labels.isin(own).all():
        raise ValueError(
            f"The index of polygons must hold each node's label once, but has {own[:3].tolist()} against {labels[:3].tolist()}, "
            f"and lacks {labels.difference(own)[:3].tolist()}. Use set_index."
        )
    return shapes.iloc[own.get_indexer(labels)]


def outlines(polygons: Any, labels: Array) -> tuple[list[Path], dict[str, Array]]:
    """A path for each of the `labels`, and the coordinates of all corners by name."""
    shapes = polygons.geometry if is_geometry(polygons) else polygons
    if isinstance(shapes, pd.Series):
        shapes = _in_order(shapes, pd.Index(labels))
    paths = [_outline(shape) for shape in shapes]
    if len(paths) != len(labels):
        raise ValueError(f"polygons has {len(paths)} shapes, but the field has {len(labels)} nodes.")
    names = ("lon", "lat") if is_geometry(polygons) and is_geographic(polygons) else ("x", "y")
    return paths, dict(zip(names, np.vstack([path.vertices for path in paths]).T))
