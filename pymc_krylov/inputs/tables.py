"""Coordinates as users keep them: columns of numbers or dates, and tables of such columns."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..backend import Array
from .checks import real_array, unpacked
from .labels import Labels, Level, is_numbering, match
from .units import require_one_unit, unit_of

_NANOSECOND_RANGE = np.array(["1678", "2262"], "datetime64[us]")


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers, text, or dates in UTC; a gap is NaN, None or NaT. `zoned` says whether the dates came with a time zone."""

    values: Array
    zoned: bool = False
    unit: Any = None

    @classmethod
    def read(cls, source: Any, name: str) -> "Column":
        if isinstance(source, Column):
            return source
        unit, source = unit_of(source), unpacked(source)
        values, zoned = np.array(source), False
        gaps = np.ma.getmaskarray(source) if np.ma.isMaskedArray(source) else np.asarray(pd.isna(values))
        present = values[~gaps].tolist() if values.dtype == object else []
        if present and all(isinstance(each, datetime.date | np.datetime64) for each in present):
            zones = {getattr(each, "tzinfo", None) is not None for each in present}
            if len(zones) > 1:
                raise ValueError(f"{name} mixes times with and without a zone. Give all of them one, by tz_localize.")
            if zoned := zones.pop():
                present = [each.astimezone(datetime.UTC).replace(tzinfo=None) for each in present]
            values = np.full(values.shape, np.datetime64("NaT", "us"))
            values[~gaps] = np.array(present, "datetime64[us]")
            if not ((values < _NANOSECOND_RANGE[0]) | (values >= _NANOSECOND_RANGE[1])).any():
                values = values.astype("datetime64[ns]")
        elif present and all(isinstance(each, datetime.timedelta) for each in present):
            values = pd.to_timedelta(values.ravel()).to_numpy().reshape(values.shape)
        elif values.dtype.kind in "mM":
            values[gaps] = "NaT"
        elif values.dtype.kind == "U" or (present and all(isinstance(each, str) for each in present)):
            values = np.where(gaps, None, values.astype(object))  # type: ignore[call-overload]
        elif values.dtype.kind not in "iuf" or gaps.any():
            values = real_array(source, name, allow_missing=True)
        return cls(values, zoned, unit)

    @property
    def gaps(self) -> Array:
        return pd.isna(self.values)

    def rows(self, index: Array) -> "Column":
        return Column(self.values[index], self.zoned, self.unit)

    def places_in(self, index: pd.Index, name: str) -> Array:
        """The place of each value among the labels `index`, or −1. Labels of another kind are a slip, and no new ones."""
        index = index.tz_convert(None) if getattr(index, "tz", None) else index
        own = pd.Index(self.values)
        kinds = [
            "numbers" if each.dtype.kind in "iuf" else "dates" if each.dtype.kind == "M" else "text"
            for each in (own, index)
        ]
        if len(own) and kinds[0] != kinds[1]:
            raise ValueError(f"sites along {name!r} hold {kinds[0]}, but its labels are {kinds[1]}: {list(index[:5])}.")
        places = index.get_indexer(own)
        if kinds[1] == "text":
            spelt = {_plain(label): label for label in index}
            if slips := {label: spelt[_plain(label)] for label in own[places < 0].unique() if _plain(label) in spelt}:
                raise ValueError(f"sites along {name!r} spell some labels differently: {slips}. Use the same spelling.")
        return places

    @classmethod
    def joined(cls, columns: Sequence["Column"], name: str) -> "Column":
        require_one_unit({f"sites {number + 1} along {name!r}": each.unit for number, each in enumerate(columns)})
        unit = next((each.unit for each in columns if each.unit is not None), None)
        return cls(np.concatenate([each.values for each in columns]), columns[0].zoned, unit)


def named_columns(table: Any) -> dict[Any, Any] | None:
    """The columns of a table, a dict, a Dataset, a record array or a MultiIndex; None if they have no names."""
    if isinstance(table, pd.MultiIndex):
        table = table.to_frame()
    if isinstance(table, xr.DataArray) and table.ndim == 2 and table.dims[1] in table.indexes:
        return {key: table[:, number] for number, key in enumerate(table.indexes[table.dims[1]])}
    if isinstance(table, pd.DataFrame) and is_numbering(table.columns):
        return None
    if isinstance(table, pd.DataFrame) and not table.columns.is_unique:
        raise ValueError(f"The table has several columns called {list(table.columns[table.columns.duplicated()])}.")
    names = table if isinstance(table, Mapping) else getattr(table, "columns", None)
    names = getattr(getattr(table, "dtype", None), "names", None) if names is None else names
    return None if names is None else {name: table[name] for name in names}


def row_labels(table: Any) -> Labels | None:
    """The labels of a table's rows."""
    if isinstance(table, pd.MultiIndex):
        return Labels((len(table),), tuple(Level.along(table, 0)))
    labels = Labels.of(next(iter(table.values()), None) if isinstance(table, Mapping) else table)
    return labels and labels.on_axes([0])


def _plain(name: Any) -> str:
    return str(name).strip().casefold()


def _by_name(table: Any, columns: dict[Any, Any], names: Sequence[str]) -> dict[str, Any]:
    """The columns, index levels or coordinates that have these `names`, but for case and surrounding spaces."""
    if isinstance(table, pd.DataFrame):
        columns = {key: table.index.get_level_values(key) for key in table.index.names if key is not None} | columns
    elif isinstance(table, xr.Dataset):
        columns = dict(table.coords) | columns
    found = {}
    for name in names:
        alike = (
            [name] if name in columns else [key for key in columns if _plain(key) == _plain(name) and key not in names]
        )
        if len(alike) == 1:
            found[name] = columns[alike[0]]
    return found


def read_columns(columns: Mapping[str, Any], name: str, rows: Labels | None) -> list[Column]:
    """Columns of one length, none of them with a gap. Those that carry labels are matched to the `rows`."""
    result = []
    for key, source in columns.items():
        column, what = Column.read(source, f"{name} along {key!r}"), f"The column {key!r} of {name}"
        places = match(source, rows, what, "its first column")
        result.append(
            Column(np.atleast_1d(column.values)[... if places is None else places], column.zoned, column.unit)
        )
    if len({column.values.shape for column in result}) > 1 or result[0].values.ndim > 1:
        raise ValueError(f"The columns of {name} must be vectors of one length.")
    if (gaps := np.any([column.gaps for column in result], axis=0)).any():
        raise ValueError(
            f"{gaps.sum()} of {len(gaps)} sites lack a coordinate, the first in row {gaps.argmax()}. Drop those "
            "rows, as table.dropna(subset=...) does."
        )
    return result


def unnamed_columns(table: Any) -> list[Any] | None:
    """The columns of a matrix, or a vector as one column; None for anything else."""
    if isinstance(table, pd.DataFrame):
        return [column for _, column in table.items()]
    array = table if hasattr(table, "ndim") else np.array(table)
    return [array] if array.ndim == 1 else [array[:, i] for i in range(array.shape[1])] if array.ndim == 2 else None


def read_sites(sites: Any, names: Sequence[str], *, named: bool) -> tuple[list[Column], Labels | None]:
    """A column for each of `names`, and the labels of the rows. `named` says that the user chose those names."""
    if isinstance(sites, pd.Series) and len(_by_name(None, dict(sites.items()), names)) == len(names):
        sites = dict(sites.items())  # one row of a table
    columns, rows = named_columns(sites), row_labels(sites)
    found = {} if columns is None else _by_name(sites, columns, names)
    if len(found) < len(names):
        in_order = list(columns.values()) if columns is not None else unnamed_columns(sites)
        fits = in_order is not None and len(in_order) == len(names)
        if columns is not None and (found or not fits or named):
            missing = [name for name in names if name not in found]
            raise ValueError(
                f"sites has no column for the axes {missing}; its columns are {list(columns)}. Rename them, or "
                "pass a plain array if their order is right."
            )
        if in_order is None or not fits:
            raise ValueError(f"sites has shape {np.shape(sites)}, but needs (m, {len(names)}), for {tuple(names)}.")
        found = dict(zip(names, in_order))
    return read_columns(found, "sites", rows), rows
