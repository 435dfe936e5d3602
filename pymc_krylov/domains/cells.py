"""Cells that have no place."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..backend import Array
from ..inputs import Labels, Level
from ..inputs.tables import Column
from .base import Domain


class Cells(Domain):
    """The entries of an effect, which may have `labels`; or the cells of several fields, whose domains are `members`."""

    def __init__(
        self, shape: tuple[int, ...], members: Mapping[str, Domain] | None = None, labels: Labels | None = None
    ) -> None:
        self.shape = shape
        self.members = members or {}
        self.coords = {f"cell_{axis}" if axis else "cell": np.arange(size) for axis, size in enumerate(shape)}
        unlabelled = Labels(shape, tuple(Level(None, None, axis) for axis in range(len(shape))))
        self._levels = (labels if labels and labels.shape == shape else unlabelled).levels
        self.named = all(level.name is not None for level in self._levels)
        self.directions = tuple(str(level.name) for level in self._levels) if self.named else self.dims
        self.units = (None,) * len(shape)
        self.labels = labels if labels and labels.shape == shape and labels.indexed and labels.telling else unlabelled

    def positions(self) -> Array:
        return np.zeros((self.size, 1))

    @property
    def indexes(self) -> list[pd.Index]:
        """The labels along each direction, or else the positions."""
        pairs = zip(self._levels, self.shape)
        return [pd.RangeIndex(size) if level.index is None else level.index for level, size in pairs]

    def cells_at(self, columns: list[Column]) -> Array:
        triples = zip(columns, self.indexes, self.directions)
        return self.flat_cells([column.places_in(index, name) for column, index, name in triples])
