"""One axis of a grid: numbers or dates, evenly spaced or not; or labels."""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..backend import Array, warn
from ..inputs import is_symbolic, positive_number, real_array, require_one_unit
from ..inputs.tables import Column


def _seconds(values: Array, origin: Any) -> Array:
    """Whole seconds and their fractions are taken apart, since nanoseconds overflow after 292 years."""
    second, kind = np.timedelta64(1, "s"), f"{values.dtype.kind}8[s]"
    whole, first = values.astype(kind), origin.astype(kind)
    return (whole - first) / second + ((values - whole) / second - (origin - first) / second)


def linear_interpolation(places: Array, size: int) -> sparse.csr_array:
    """At fractional indices among `size` nodes, of which the last is followed by the first."""
    below, rows = np.floor(places).astype(int), np.arange(len(places))
    weights = np.concatenate([1 - (places - below), places - below])
    used = weights > 0
    index = (np.tile(rows, 2)[used], np.concatenate([below, below + 1])[used] % size)
    return sparse.csr_array((weights[used], index), shape=(len(places), size))


class Scale:
    """How the coordinates and lengths along one direction become numbers: offsets from the first, in seconds for dates."""

    is_labels = False

    def __init__(self, name: str, column: Column) -> None:
        self.name = name
        self.values = column.values
        self.zoned = column.zoned
        self.unit = column.unit
        self.is_time = self.values.dtype.kind in "mM"
        if self.values.dtype.kind == "M" and np.datetime_data(self.values.dtype)[0] in "YM":
            self.values = self.values.astype("datetime64[D]")  # months have no fixed length

    def _offsets(self, values: Array, name: str) -> Array:
        if (self.is_time or values.dtype.kind in "mM") and values.dtype.kind != self.values.dtype.kind:
            kind = {"M": "dates", "m": "durations"}.get(self.values.dtype.kind, "numbers")
            raise TypeError(f"{name} must hold {kind}, like its axis. Dates given as text need pandas.to_datetime.")
        if self.is_time:
            return real_array(_seconds(values, self.values[0]), name)
        return real_array(values, name) - float(self.values[0])

    def offsets_of(self, column: Column) -> Array:
        name = f"sites along {self.name!r}"
        require_one_unit({f"axis {self.name!r}": self.unit, name: column.unit})
        offsets = self._offsets(column.values, name)
        if column.zoned != self.zoned:
            zoned, naive = (name, "the axis") if column.zoned else ("the axis", name)
            raise ValueError(
                f"The times of {zoned} have a zone, and those of {naive} none. Give them one, by tz_localize."
            )
        return offsets

    def length(self, value: Any) -> Any:
        """A length scale along this axis, in the unit of `offsets`."""
        name = f"ls along {self.name!r}"
        if self.is_labels:
            raise ValueError(
                f"The axis {self.name!r} holds labels, which have no distances. Give it Covariance(grid, matrix), as a "
                "factor of a Kronecker. Dates given as text need pandas.to_datetime."
            )
        if is_symbolic(value):
            return value * 86400.0 if self.is_time else value
        if isinstance(value, datetime.timedelta):
            value = np.timedelta64(value)
        if isinstance(value, np.timedelta64) != self.is_time:
            raise TypeError(
                f"{name} must be a numpy.timedelta64, or a random variable in days, since the axis holds dates."
                if self.is_time
                else f"{name} must be a number, since the axis holds numbers."
            )
        return positive_number(value / np.timedelta64(1, "s") if self.is_time else value, name)


class Axis(Scale):
    """`values` as given; `offsets` from the first of them, in seconds for dates; `step`, if it is even.

    An axis of text `is_labels`, and only counts its entries. One that `wraps` is a longitude.
    """

    def __init__(self, name: str, values: Any, *, wraps: bool = False) -> None:
        if not isinstance(name, str):
            raise TypeError(f"An axis name must be text, not {name!r}.")
        column = Column.read(values, f"Axis {name!r}")
        super().__init__(name, column)
        if self.values.ndim != 1 or not self.values.size:
            raise ValueError(f"Axis {name!r} must be a vector of coordinates, but has shape {self.values.shape}.")
        self.wraps = wraps
        self.is_labels = self.values.dtype == object
        if self.is_labels and np.asarray(values).dtype == object:
            with suppress(TypeError):  # numbers that a table holds as text
                self.values, self.is_labels = real_array(self.values, f"Axis {name!r}"), False
        if self.is_labels:
            if column.gaps.any() or not pd.Index(self.values).is_unique:
                raise ValueError(f"Axis {name!r} has a missing or duplicate label; pass each once.")
            self.values = self.values.astype(str)
        self.offsets = (
            np.arange(len(self.values), dtype=float) if self.is_labels else self._offsets(self.values, f"Axis {name!r}")
        )
        self.offsets = np.unwrap(self.offsets, period=360) if wraps and len(self.offsets) > 2 else self.offsets
        self.values = self.values.astype(self.values.dtype.newbyteorder("="))
        self.values.flags.writeable = False
        steps = np.diff(self.offsets)
        if repeats := len(self.offsets) - len(np.unique(self.offsets)):
            raise ValueError(f"Axis {name!r} has {repeats} duplicate coordinates; pass each once, in float64.")
        if not ((steps > 0).all() or (steps < 0).all()):
            raise ValueError(f"Axis {name!r} must be sorted, ascending or descending.")
        shortest = np.abs(steps).min() if steps.size else np.inf
        slack, regular = self._rounding(shortest), np.linspace(0, self.offsets[-1], len(self.offsets))
        # A site snaps to a node only where no weight would notice, but may lie outside by the coordinates' rounding.
        self._snap, self._overhang = min(slack, 1e-4 * shortest), max(slack / 6, min(slack, 0.01 * shortest))
        self.step: float | None = None
        if (moved := np.abs(self.offsets - regular).max()) <= slack:
            if moved > 0.01 * shortest:
                warn(
                    f"Axis {name!r} is treated as even, which moves its {self.values.dtype} coordinates by up to "
                    f"{moved:.2g}. Pass them in float64, before they are rounded."
                )
            self.step = abs(regular[1]) if steps.size else 1.0
            self.offsets = regular

    @property
    def index(self) -> pd.Index:
        index = pd.Index(self.values, name=self.name)
        return index.tz_localize("UTC") if self.zoned else index

    @property
    def goes_round(self) -> bool:
        """Whether it is a longitude whose last node has the first for a neighbour."""
        nodes = np.abs(self.offsets)
        return bool(self.wraps and len(nodes) > 1 and 0 < 360 - nodes[-1] <= 1.001 * np.diff(nodes).max())

    def _rounding(self, step: float) -> float:
        """How far rounding may have moved a coordinate."""
        relative = 1e-6 * step if np.isfinite(step) else 0.0
        if self.is_time or self.values.dtype.kind != "f":
            return relative
        largest = float(np.abs(self.values).max())
        if self.values.dtype.itemsize < 8:
            return min(2.4e-7 * largest, 0.25 * step) + relative
        was_single = largest < 1e38 and (self.values.astype(np.float32) == self.values).all()
        return min((2.4e-7 if was_single else 1e-15) * largest, 0.01 * step) + relative

    def locate(self, column: Column) -> Array:
        """Fractional indices, with NaN for coordinates off the axis."""
        name, sign = f"sites along {self.name!r}", -1.0 if self.offsets[-1] < 0 else 1.0
        if not column.values.size:
            return np.zeros(0)
        if self.is_labels:
            if ((found := self.index.get_indexer(column.values)) < 0).any():
                strangers = list(dict.fromkeys(column.values[found < 0]))[:5]
                raise ValueError(f"{name} hold {strangers}, but the axis has the labels {self.values[:10].tolist()}.")
            return found.astype(float)
        offsets = self.offsets_of(column)
        nodes = sign * self.offsets
        sites = (sign * offsets + self._overhang) % 360 - self._overhang if self.wraps else sign * offsets
        if self.goes_round:
            nodes = np.append(nodes, 360.0)
        places = np.interp(sites, nodes, np.arange(len(nodes)))
        nearest = np.rint(places).astype(int)
        on_node = (np.abs(sites - nodes[nearest]) <= self._snap) | (
            offsets == self._offsets(self.values, name).take(nearest, mode="wrap")
        )
        outside = (sites < -self._overhang) | (sites > nodes[-1] + self._overhang)
        return np.where(on_node, nearest, np.where(outside, np.nan, places))
