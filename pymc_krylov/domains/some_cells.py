"""A part of a domain, such as the cells that data read."""

import hashlib
from weakref import WeakValueDictionary

import numpy as np

from ..backend import Array
from ..inputs import Labels, Level
from .base import Domain


class SomeCells(Domain):
    """The `cells` of the domain `whole`, as a vector."""

    def __init__(self, whole: Domain, cells: Array) -> None:
        self.whole = whole
        self.cells = cells
        self.shape = cells.shape
        self.coords = {"cell": np.arange(len(cells))}
        self.directions = whole.directions
        self.sphere = whole.sphere
        self.labels = Labels(self.shape, (Level(None, None, 0),))

    @classmethod
    def of(cls, whole: Domain, cells: Array) -> "SomeCells":
        """The same object for the same cells, so that what is set up for a domain is shared."""
        key = id(whole), hashlib.sha256(cells.astype(np.int64).tobytes()).digest()
        return _IN_USE.get(key) or _IN_USE.setdefault(key, cls(whole, cells))

    def positions(self) -> Array:
        return self.whole.positions()[self.cells]

    def lattice_index(self, cells: Array) -> Array:
        return self.whole.lattice_index(self.cells[cells])


_IN_USE: WeakValueDictionary[tuple[int, bytes], SomeCells] = WeakValueDictionary()
