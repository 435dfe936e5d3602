"""Sites at which a field is wanted, and the domains that hold both them and its own cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, warn
from ..inputs import Labels
from ..inputs.tables import Column
from .base import Domain
from .grid import Grid

#: Targets may refine an even grid by up to this factor, if that has no more than this many cells for each cell and target.
_FINEST, _SPARE = 12, 8
#: Targets are far outside the cells if they all lie this many times the cells' extent from them.
_FAR = 5.0


class Positions(Domain):
    """Sites that are known only by their positions, in the frame of the domain `like`."""

    def __init__(self, positions: Array, like: Domain) -> None:
        self._positions = positions
        self.shape = (len(positions),)
        self.coords = {"site": np.arange(len(positions))}
        self.directions = like.directions
        self.sphere = like.sphere

    def positions(self) -> Array:
        return self._positions


class Widening(NamedTuple):
    """A domain, and the flat places in it of another one's cells and of the targets."""

    domain: Domain
    own: Array
    targets: Array


def _on_a_lattice(grid: Domain, positions: Array) -> Widening | None:
    """An even grid that goes on or refines `grid` so that it holds the `positions`, if a small one does."""
    axes, own, targets = {}, [], []
    for axis, offsets in zip(grid.axes, positions.T):
        step = axis.offsets[1] if len(axis.offsets) > 1 else np.abs(offsets).max() or 1.0
        steps = offsets / step
        factor = next((k for k in range(1, _FINEST + 1) if np.allclose(k * steps, np.rint(k * steps), 0, 1e-6)), None)
        if factor is None:
            return None
        index = np.rint(factor * steps)
        first, last = min(index.min(), 0), max(index.max(), factor * (len(axis.offsets) - 1))
        if last - first > _SPARE * (grid.size + len(positions)):
            return None
        axes[axis.name] = np.arange(first, last + 1) * step / factor
        own.append(factor * np.arange(len(axis.offsets)) - int(first))
        targets.append((index - first).astype(int))
    shape = tuple(map(len, axes.values()))
    if math.prod(shape) > _SPARE * (grid.size + len(positions)):
        return None
    return Widening(Grid(axes), np.ravel_multi_index(np.ix_(*own), shape).ravel(), np.ravel_multi_index(targets, shape))


def _warn_if_far(domain: Domain, cells: Array, positions: Array) -> None:
    low, high = cells.min(axis=0), cells.max(axis=0)
    extents = high - low
    if domain.sphere:
        extents = np.full(3, extents.max())
    gaps = np.maximum(low - positions, positions - high)
    if ((gaps > _FAR * extents) & (extents > 0)).any(axis=1).all():
        warn(
            f"All {len(positions)} sites lie far outside {domain}, so the data say little or nothing there. Check their units, "
            "and the order of their columns."
        )


@dataclass(frozen=True, eq=False)
class Targets:
    """A column for each direction. It remembers its widenings, which serve all values of a covariance's parameters."""

    columns: Mapping[str, Column]
    rows: Labels | None = None
    _known: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, sites: Any, domain: Domain) -> "Targets":
        columns, rows = domain.read_sites(sites)
        return cls(dict(zip(domain.directions, columns)), rows)

    @classmethod
    def joined(cls, parts: Sequence["Targets"]) -> "Targets":
        return cls({name: Column.joined([each.columns[name] for each in parts], name) for name in parts[0].columns})

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())).values)

    def of(self, domain: Domain) -> list[Column]:
        return [self.columns[name] for name in domain.directions]

    def cells(self, domain: Domain) -> Array:
        """The flat index of the cell that each target is, or −1."""
        if ("cells", domain) not in self._known:
            self._known["cells", domain] = domain.cells_at(self.of(domain))
        return self._known["cells", domain]

    def describe(self, domain: Domain, rows: Array) -> str:
        """The first of those that the booleans `rows` mark."""
        row = int(rows.argmax())
        where = ", ".join(f"{name} = {self.columns[name].values[row]}" for name in domain.directions)
        return f"{rows.sum()} of {len(rows)} sites, the first at {where},"

    def numbered(self, domain: Domain) -> tuple[Array, int]:
        """As `cells`, with further numbers for the distinct targets that are none; and the count of all numbers."""
        cells = self.cells(domain).copy()
        new = cells < 0
        codes = np.transpose([np.unique(column.values[new], return_inverse=True)[1] for column in self.of(domain)])
        distinct, numbers = np.unique(codes, axis=0, return_inverse=True)
        cells[new] = domain.size + numbers.ravel()
        return cells, domain.size + len(distinct)

    def widening(self, domain: Domain) -> Widening:
        """For a covariance that is a function of positions."""
        if domain not in self._known:
            self._known[domain] = self._widening(domain)
        return self._known[domain]

    def _widening(self, domain: Domain) -> Widening:
        cells = self.cells(domain).copy()
        own = np.arange(domain.size)
        new = cells < 0
        if not new.any():
            return Widening(domain, own, cells)
        known = domain.positions()
        positions = domain.site_positions(self.of(domain))
        positions[~new] = known[cells[~new]]
        _warn_if_far(domain, known, positions)
        if domain.even and (lattice := _on_a_lattice(domain, positions)):
            return lattice
        distinct, numbers = np.unique(positions[new], axis=0, return_inverse=True)
        cells[new] = domain.size + numbers.ravel()
        return Widening(Positions(np.vstack([known, distinct]), domain), own, cells)
