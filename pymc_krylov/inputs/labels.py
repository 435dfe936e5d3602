"""The one rule for labelled input: where both sides have labels they are matched by them, or the call raises.

The numbers that pandas gives to rows are labels too. Only what has none is read by position.
"""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..backend import Array

#: Coordinates that were rounded on their way through a file still match, within this share of their spacing.
_ROUNDING = 0.01


class LabelError(ValueError):
    """Labels that cannot be matched."""


def is_numbering(index: pd.Index) -> bool:
    """Whether `index` is 0, 1, 2, …"""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _is_row_numbers(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and is_numbering(index.sort_values())


def _some(index: pd.Index) -> str:
    return f"[{', '.join(map(str, index[:3]))}{', …' * (len(index) > 3)}]"


@dataclass(frozen=True, eq=False)
class Level:
    """One kind of label along an `axis` of an array. Stacked dimensions are several levels on one axis."""

    name: Hashable | None
    index: pd.Index | None
    axis: int
    #: A further name, under which its labels hold too; or else the positions 0, 1, 2, …
    numbered_as: Hashable | None = None

    @classmethod
    def along(cls, index: pd.Index, axis: int) -> list["Level"]:
        return [cls(name, index.get_level_values(number), axis) for number, name in enumerate(index.names)]

    def __str__(self) -> str:
        name = "unnamed" if self.name is None else repr(self.name)
        return name if self.index is None else f"{name} {_some(self.index)}"


@dataclass(frozen=True, eq=False)
class Labels:
    """The labels of an array's entries."""

    shape: tuple[int, ...]
    levels: tuple[Level, ...]

    @classmethod
    def of(cls, value: Any, known: Collection[Hashable] = ()) -> "Labels | None":
        """A dimension without an index is labelled by those of its coordinates whose names are `known`."""
        if isinstance(value, Labelled):
            return value.labels
        if isinstance(value, Labels):
            return value
        if isinstance(value, pd.Series | pd.DataFrame):
            levels = Level.along(value.index, 0)
            if value.shape[1:] in ((), (1,)):
                return cls(value.shape[:1], tuple(levels))
            unlabelled = value.columns.name is None and is_numbering(value.columns)
            return cls(
                value.shape, (*levels, *([Level(None, None, 1)] if unlabelled else Level.along(value.columns, 1)))
            )
        if not isinstance(value, xr.DataArray) or not value.ndim:
            return None
        levels = []
        for axis, dim in enumerate(value.dims):
            index = value.indexes.get(dim)
            name = None if dim in (f"dim_{axis}", "index") else dim  # what xarray calls an axis without a name
            others = [key for key in known if key in value.coords and value[key].dims == (dim,)]
            if isinstance(index, pd.MultiIndex):
                levels += Level.along(index, axis)
            elif others and dim not in known:
                levels += [Level(key, pd.Index(value[key].values), axis) for key in others]
            else:
                levels.append(Level(name, index, axis))
        return cls(value.shape, tuple(levels))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> list[Hashable]:
        return [name for level in self.levels for name in (level.name, level.numbered_as) if name is not None]

    @property
    def indexed(self) -> bool:
        """Whether any entry has a label."""
        return any(level.index is not None for level in self.levels)

    @property
    def telling(self) -> bool:
        """Whether it says more than the entries' positions, and so is worth giving back with a result."""
        return bool(self.names) or any(each.index is not None and not is_numbering(each.index) for each in self.levels)

    def on_axes(self, axes: Sequence[int]) -> "Labels":
        levels = [replace(level, axis=axes.index(level.axis)) for level in self.levels if level.axis in axes]
        return Labels(tuple(self.shape[axis] for axis in axes), tuple(levels))

    def flat(self, kept: Array) -> "Labels":
        """The labels of the entries `kept`, as a vector."""
        places = np.unravel_index(np.flatnonzero(kept), self.shape)
        levels = []
        for level in self.levels:
            index = pd.RangeIndex(self.shape[level.axis]) if level.index is None else level.index
            levels.append(Level(level.name, index[places[level.axis]], 0))
        return Labels((len(places[0]),), tuple(levels))

    def as_index(self) -> pd.Index:
        """A label for each entry, in C order."""
        levels = self.flat(np.ones(self.size, bool)).levels
        index = pd.MultiIndex.from_arrays([level.index for level in levels], names=[level.name for level in levels])
        return index if len(levels) > 1 else index.get_level_values(0)

    def __str__(self) -> str:
        return ", ".join(map(str, self.levels))


@dataclass(frozen=True, eq=False)
class Labelled:
    """A value whose labels are kept apart from it, as those of a variable are in its model."""

    value: Any
    labels: Labels


def bare(value: Any) -> Any:
    return value.value if isinstance(value, Labelled) else value


def _in_one_zone(have: pd.Index, wanted: pd.Index) -> tuple[pd.Index, pd.Index]:
    zoned = [getattr(index, "tz", None) is not None for index in (have, wanted)]
    have, wanted = (index.tz_convert(None) if own else index for index, own in zip((have, wanted), zoned))
    # Results hold their times in UTC without a zone. The very same instants show that these are such.
    if zoned[0] != zoned[1] and len(have.symmetric_difference(wanted, sort=False)):
        raise LabelError("Only one of them has a time zone; give the other one by tz_localize.")
    return have, wanted


def _get_indexer(have: pd.Index, wanted: pd.Index) -> Array:
    """The place in `have` of each label in `wanted`."""
    if have.equals(wanted):
        return np.arange(len(have))
    if not have.is_unique:
        raise LabelError(f"It repeats {_some(have[have.duplicated()])}.")
    have, wanted = _in_one_zone(have, wanted)
    places = have.get_indexer(wanted)
    kinds = {have.dtype.kind, wanted.dtype.kind}
    if (places < 0).any() and "f" in kinds and kinds <= set("iuf") and not have.hasnans:
        ordered, order = have.astype(float).sort_values(return_indexer=True)
        spacing = min(np.diff(np.unique(each.astype(float))).min(initial=np.inf) for each in (have, wanted))
        tolerance = _ROUNDING * spacing if np.isfinite(spacing) else 1e-6 * np.abs(wanted).max()
        nearest = ordered.get_indexer(wanted.astype(float), method="nearest", tolerance=tolerance)
        places = np.append(order, -1)[nearest]
    if (places < 0).any():
        raise LabelError(f"It lacks {_some(wanted[places < 0].unique())}.")
    return places


def _level_places(own: Level, size: int, other: Level, count: int) -> Array:
    """For each of the `count` entries along `other`, its place among the `size` along `own`."""
    have, wanted = own.index, other.index
    if own.name is not None and own.name == other.numbered_as != other.name:
        labelled = have is not None and wanted is not None and wanted.is_unique and wanted.isin(have).all()
        wanted = wanted if labelled else pd.RangeIndex(count)
    elif have is not None and wanted is not None and not have.equals(wanted):
        # Row numbers look like any other whole numbers, so they are matched only to those of the same table.
        if own.name != other.name and None in (own.name, other.name):
            unnamed = have if own.name is None else wanted
            if _is_row_numbers(unnamed):
                raise LabelError("One of them has only row numbers.")
        if own.name is None and other.name is None and _is_row_numbers(wanted) and size > count:
            raise LabelError("They number the rows of two tables of different lengths.")
    if have is not None and wanted is not None:
        return _get_indexer(have, wanted)
    if size not in (1, count):
        raise LabelError(f"It has {size} entries along {own}, not {count}.")
    return np.broadcast_to(np.arange(size), count)


def _places(own: Labels, target: Labels, partners: Sequence[Level]) -> Array:
    index = []
    for axis, size in enumerate(own.shape):
        codes, found = [], []
        pairs = [(level, other) for level, other in zip(own.levels, partners) if level.axis == axis]
        for level, other in pairs:
            if len(pairs) > 1:
                code, distinct = pd.factorize(level.index)
                codes.append(code)
                level, size = replace(level, index=distinct), len(distinct)
            places = _level_places(level, size, other, target.shape[other.axis])
            along = [-1 if each == other.axis else 1 for each in range(len(target.shape))]
            found.append(np.broadcast_to(places.reshape(along), target.shape).ravel())
        if codes:
            stacked = pd.MultiIndex.from_arrays(codes)
            found = [stacked.get_indexer(pd.MultiIndex.from_arrays(found))] if stacked.is_unique else [np.array([-1])]
            if (found[0] < 0).any():
                raise LabelError("It lacks or repeats some combinations of them.")
        index.append(found[0])
    return np.ravel_multi_index(index, own.shape)


def find_places(own: Labels, target: Labels) -> Array:
    """For each entry of `target`, the flat position of the entry of `own` that belongs to it; or a `LabelError`."""
    named = {name: level for level in target.levels for name in (level.name, level.numbered_as) if name is not None}
    known = [named.get(level.name) for level in own.levels]
    loose = [level for level, partner in zip(own.levels, known) if partner is None]
    free = [level for level in target.levels if level not in known]
    if not loose:
        return _places(own, target, [partner for partner in known if partner])
    # A level without a name pairs up by its place, or else by its labels. So does the only level, whatever its name.
    renamed = len(own.levels) > 1 and any(None not in (level.name, other.name) for level, other in zip(loose, free))
    if len(loose) != len(free) or renamed:
        raise LabelError("Their dimensions differ.")
    try:
        rest = iter(free)
        return _places(own, target, [partner or next(rest) for partner in known])
    except LabelError:
        if len(loose) != 2 or any(level.index is None for level in (*loose, *free)):
            raise
        rest = iter(free[::-1])
        return _places(own, target, [partner or next(rest) for partner in known])


def try_places(own: Labels, target: Labels) -> Array | None:
    try:
        return find_places(own, target)
    except LabelError:
        return None


def in_order(own: Labels, target: Labels) -> bool:
    places = try_places(own, target)
    return places is not None and np.array_equal(places, np.arange(own.size))


def unmatched(name: str, own: object, owner: str, target: object, finding: str = "") -> LabelError:
    return LabelError(
        f"{name} has other coordinates or labels than {owner}: {own}, against {target}. {finding} Rename or reindex it, "
        "or pass a plain array if its order is right.".replace(".  ", ". ")
    )


def match(value: Any, target: Labels | None, name: str, owner: str) -> Array | None:
    """The flat position in `value` of each entry of `target`, or None if `value` is to be read as it stands."""
    own = None if target is None else Labels.of(value, target.names)
    if own is None or target is None:
        return None
    try:
        places = find_places(own, target)
    except LabelError as error:
        shared = set(own.names) & set(target.names)
        tables = min(len(own.shape), len(target.shape)) > 1 and own.names and target.names
        if (own.indexed and target.indexed) or shared or tables:
            raise unmatched(name, own, owner, target, str(error)) from None
        return None
    return None if np.array_equal(places, np.arange(own.size)) else places


def storable(index: pd.Index) -> Array:
    """Labels in a form that netCDF and Zarr can hold."""
    values = np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
    return values if values.dtype.kind in "iufmM" else values.astype(str)
