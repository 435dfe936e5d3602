"""The one rule for labelled input.

What carries labels is matched by them, and what carries none is read by position. Labels that cannot be matched are
named: in a warning where the values can still be read by position, and otherwise in an error.
"""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..backend import Array, warn


def is_numbering(index: pd.Index) -> bool:
    """Whether `index` is 0, 1, 2, …, which pandas and xarray also give to what has no labels."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _is_shuffled_numbering(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and is_numbering(index.sort_values())


@dataclass(frozen=True, eq=False)
class Level:
    """One kind of label along an `axis` of an array. Stacked dimensions are several levels on one axis."""

    name: Hashable | None
    index: pd.Index | None
    axis: int
    #: A further name, under which the positions 0, 1, 2, … are labels too.
    numbered_as: Hashable | None = None

    @classmethod
    def along(cls, index: pd.Index, axis: int) -> list["Level"]:
        parts = [index.get_level_values(number) for number in range(index.nlevels)]
        if len(parts) == 1 and index.name is None and is_numbering(index):
            return [cls(None, None, axis)]
        return [cls(part.name, part, axis) for part in parts]

    def __str__(self) -> str:
        name = "unnamed" if self.name is None else repr(self.name)
        if self.index is None:
            return name
        return f"{name} [{', '.join(map(str, self.index[:3]))}{', …' * (len(self.index) > 3)}]"


@dataclass(frozen=True, eq=False)
class Labels:
    """The labels of an array's entries."""

    shape: tuple[int, ...]
    levels: tuple[Level, ...]

    @classmethod
    def of(cls, value: Any, known: Collection[Hashable] = ()) -> "Labels | None":
        """A dimension without an index is labelled by those of its coordinates whose names are `known`."""
        levels: list[Level] = []
        if isinstance(value, Labelled | Labels):
            return getattr(value, "labels", value)  # type: ignore[arg-type]
        if isinstance(value, pd.Series | pd.DataFrame):
            axes = value.axes[:1] if value.shape[1:] == (1,) else value.axes
            levels = [level for axis, index in enumerate(axes) for level in Level.along(index, axis)]
            return cls(value.shape[: len(axes)], tuple(levels))
        if not isinstance(value, xr.DataArray) or not value.ndim:
            return None
        for axis, dim in enumerate(value.dims):
            index, name = value.indexes.get(dim), None if dim == f"dim_{axis}" else dim
            others = [key for key in known if key in value.coords and value[key].dims == (dim,)]
            if others and dim not in known and not isinstance(index, pd.MultiIndex):
                levels += [Level(key, pd.Index(value[key].values), axis) for key in others]
            elif index is None:
                levels.append(Level(name, None, axis))
            else:
                levels += Level.along(index if index.nlevels > 1 else index.rename(name), axis)
        return cls(value.shape, tuple(levels))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> list[Hashable]:
        return [name for level in self.levels for name in (level.name, level.numbered_as) if name is not None]

    @property
    def indexed(self) -> bool:
        """Whether it says more than the entries' positions and their dimensions' names."""
        return any(level.index is not None and not is_numbering(level.index) for level in self.levels)

    def on_axes(self, axes: Sequence[int]) -> "Labels":
        levels = [replace(level, axis=axes.index(level.axis)) for level in self.levels if level.axis in axes]
        return Labels(tuple(self.shape[axis] for axis in axes), tuple(levels))

    def flat(self, kept: Array) -> "Labels":
        """The labels of the entries `kept`, as a vector."""
        places = np.unravel_index(np.flatnonzero(kept), self.shape)
        levels = [
            Level(
                level.name, pd.Index(places[level.axis]) if level.index is None else level.index[places[level.axis]], 0
            )
            for level in self.levels
        ]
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


def _naive(index: pd.Index) -> pd.Index:
    return index.tz_convert(None) if getattr(index, "tz", None) else index


def _find(have: pd.Index, wanted: pd.Index) -> Array | None:
    """The place in `have` of each label in `wanted`, if each has just one."""
    if have.nlevels == 1 and have.isna().sum() > 1:
        return None
    if have.equals(wanted):
        return np.arange(len(have))
    if not have.is_unique or not len(have):
        return None
    if (getattr(have, "tz", None) is None) != (getattr(wanted, "tz", None) is None) and len(have) != wanted.nunique():
        return None  # only the same instants show that times without a zone are in UTC
    if {have.dtype.kind, wanted.dtype.kind} <= set("iuf") and not (have.hasnans or wanted.hasnans):
        have, wanted = (pd.Index(each.to_numpy(float)) for each in (have, wanted))
        places = have.get_indexer(wanted)
        if (places < 0).any():  # coordinates that were rounded on their way through a file
            order, gaps = have.argsort(), np.diff(np.unique(np.append(wanted, wanted[0])))
            gaps = np.append(gaps, np.diff(have[order]))
            slack = min(0.01 * gaps.min(initial=np.inf), 1e-2 * np.abs(wanted).max())
            nearest = have[order].get_indexer(wanted, method="nearest", tolerance=slack if gaps.size else 1e-4 * slack)
            places = np.where(nearest < 0, -1, order[nearest])
    else:
        places = _naive(have).get_indexer(_naive(wanted))
    return None if (places < 0).any() else places


def _level_places(own: Level, size: int, other: Level, wanted: int, row_numbers: bool) -> Array | None:
    have, want = (
        pd.RangeIndex(n) if level.index is None else level.index for level, n in ((own, size), (other, wanted))
    )
    same_name, in_order = own.name is not None and own.name == other.name, np.arange(size) if size == wanted else None
    if own.name is not None and own.name == other.numbered_as and _is_shuffled_numbering(have):
        return _find(have, want if same_name and own.index is not None and have.equals(want) else pd.RangeIndex(wanted))
    if same_name and own.index is not None and other.index is not None:
        return _find(have, want)
    if not same_name and (is_numbering(have) or is_numbering(want)):
        # One side may only be counting its rows. A longer table may be the one that the other was filtered from.
        if row_numbers and (size == wanted or not is_numbering(want)) and (places := _find(have, want)) is not None:
            return places
        if (
            not row_numbers
            and other.numbered_as is None
            and _is_shuffled_numbering(have)
            and _is_shuffled_numbering(want)
        ):
            return in_order if is_numbering(have) and (is_numbering(want) or other.name is not None) else None
        if is_numbering(want) and other.index is not None and not row_numbers and not is_numbering(have):
            return None
    elif own.index is not None and other.index is not None:
        coordinates = not row_numbers and own.name is None and other.name is not None and other.numbered_as is None
        return None if coordinates and _is_shuffled_numbering(have) and not have.equals(want) else _find(have, want)
    return np.zeros(wanted, int) if size == 1 else in_order


def _places_given_pairs(own: Labels, target: Labels, partners: Sequence[Level], row_numbers: bool) -> Array | None:
    def spread(places: Array, level: Level) -> Array:
        return places.reshape([-1 if axis == level.axis else 1 for axis in range(len(target.shape))])

    index = []
    for axis, size in enumerate(own.shape):
        pairs = [(level, other) for level, other in zip(own.levels, partners) if level.axis == axis]
        if len(pairs) == 1:
            level, other = pairs[0]
            if (places := _level_places(level, size, other, target.shape[other.axis], row_numbers)) is None:
                return None
            index.append(spread(places, other))
            continue
        have, want = [], []
        for level, other in pairs:
            codes, distinct = pd.factorize(level.index)
            one = replace(level, index=distinct)
            if (places := _level_places(one, len(distinct), other, target.shape[other.axis], True)) is None:
                return None
            have.append(codes)
            want.append(np.broadcast_to(spread(places, other), target.shape).ravel())
        if (places := _find(pd.MultiIndex.from_arrays(have), pd.MultiIndex.from_arrays(want))) is None:
            return None
        index.append(places.reshape(target.shape))
    return np.broadcast_to(np.ravel_multi_index(index, own.shape), target.shape).ravel()


def find_places(own: Labels, target: Labels, *, row_numbers: bool = False) -> Array | None:
    """For each entry of `target`, the flat position of the entry of `own` that belongs to it; None if one has none.

    `row_numbers` says that the numbers which pandas gives to unlabelled rows are to be matched too.
    """
    named = {name: level for level in target.levels for name in (level.name, level.numbered_as) if name is not None}
    known = [named.get(level.name) for level in own.levels]
    free = [level for level in target.levels if level not in known]
    loose = [level for level, partner in zip(own.levels, known) if partner is None]
    if loose and len(own.levels) != len(target.levels):
        return None
    # A level without a name pairs up by its place or its labels. So does the only level, whatever its name.
    for order in permutations(free, len(loose)):
        vague = any(None not in (level.name, other.name) for level, other in zip(loose, order))
        swapped = list(order) != free[: len(loose)]
        if len(own.levels) > 1 and (vague or (swapped and any(level.index is None for level in (*loose, *order)))):
            continue
        rest = iter(order)
        partners = [partner or next(rest) for partner in known]
        if (places := _places_given_pairs(own, target, partners, row_numbers)) is not None:
            return places
    return None


def report_unmatched(name: str, own: object, owner: str, target: object, *, by_position: bool) -> None:
    finding = f"{name} has other coordinates or labels than {owner}: {own}, against {target}."
    if not by_position:
        raise ValueError(f"{finding} Rename or reindex it.")
    warn(
        f"{finding} It is read by position, its first entry for their first. Give both the same labels, or pass a "
        "plain array if that order is right."
    )


def bare(value: Any) -> Any:
    return value.value if isinstance(value, Labelled) else value


def in_order(own: Labels, target: Labels, *, row_numbers: bool = False) -> bool:
    return np.array_equal(find_places(own, target, row_numbers=row_numbers), np.arange(own.size))  # type: ignore[arg-type]


def match(
    value: Any, target: Labels | None, name: str, owner: str, *, by_position: bool = True, row_numbers: bool = False
) -> Array | None:
    """The flat position in `value` of each entry of `target`, or None if `value` is to be read as it stands."""
    if target is None or (own := Labels.of(value, target.names)) is None:
        return None
    if (places := find_places(own, target, row_numbers=row_numbers)) is not None:
        return None if own.size == target.size and (places == np.arange(own.size)).all() else places
    shares_names = bool(set(own.names) & set(target.names))
    tells_order = own.indexed or shares_names or (len(own.shape) > 1 and len(target.shape) > 1 and own.names)
    comparable = target.names or target.indexed or len(own.shape) == len(target.shape) == 1
    if tells_order and (not by_position or (own.size > 1 and comparable)):
        report_unmatched(name, own, owner, target, by_position=by_position and own.size == target.size)
    return None
