"""Products of domains, such as times by sites."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from ..backend import Array
from ..inputs import Labels
from ..inputs.tables import Column
from .base import Domain, joint_positions, row_products
from .grid import Grid


class ProductDomain(Domain):
    """All combinations of the cells of several domains."""

    def __init__(self, parts: Sequence[Domain]) -> None:
        self.parts, self.scattered = parts, parts[-1].scattered
        self.shape = tuple(size for part in parts for size in part.shape)
        self.coords = {dim: values for part in parts for dim, values in part.coords.items()}
        if len(self.coords) < len(self.shape):
            raise ValueError(f"The factors need distinct axis names, but have {[part.dims for part in parts]}.")
        self.directions = tuple(name for part in parts for name in part.directions)
        self.units = tuple(unit for part in parts for unit in part.units)
        self.scales = tuple(scale for part in parts for scale in part.scales)
        self.crs = next((part.crs for part in parts if part.crs is not None), None)
        starts = np.cumsum([0] + [len(part.shape) for part in parts]).tolist()
        levels = [replace(own, axis=at + own.axis) for part, at in zip(parts, starts) for own in part.labels.levels]
        self.labels = Labels(self.shape, tuple(levels))
        if any(part.mask is not None for part in parts):
            masks = [np.ones(part.shape, bool) if part.mask is None else part.mask for part in parts]
            self.mask = reduce(np.logical_and.outer, masks)

    def positions(self) -> Array:
        return joint_positions([part.positions() for part in self.parts])

    def _shared_out(self, columns: list[Column]) -> list[tuple[Domain, list[Column]]]:
        remaining = iter(columns)
        return [(part, [next(remaining) for _ in part.directions]) for part in self.parts]

    def _weights(self, columns: list[Column]) -> sparse.csr_array:
        return reduce(row_products, [part._weights(own) for part, own in self._shared_out(columns)])

    def cells_at(self, columns: list[Column]) -> Array:
        cells = np.array([part.cells_at(own) for part, own in self._shared_out(columns)])
        return np.where(
            (cells < 0).any(axis=0), -1, np.ravel_multi_index(cells, [each.size for each in self.parts], "clip")
        )

    def interpolates(self, columns: list[Column]) -> Array:
        return np.all([part.interpolates(own) for part, own in self._shared_out(columns)], axis=0)

    def site_positions(self, columns: list[Column]) -> Array:
        return np.hstack([part.site_positions(own) for part, own in self._shared_out(columns)])


def join_domains(parts: Sequence[Domain]) -> Domain:
    """The product of domains, as a `Grid` where it is one."""
    product = ProductDomain(parts)
    if len(product.shape) <= 4 and all(part.axes and not part.sphere for part in parts):
        return Grid({axis.name: axis for part in parts for axis in part.axes}, mask=product.mask)
    return product
