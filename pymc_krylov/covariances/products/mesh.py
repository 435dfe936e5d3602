"""The product with a Matérn matrix on well-spread sites, by a particle-mesh method.

Within a distance called the reach, the kernel's peak is replaced by a smooth cap. That kernel is interpolated on an even
mesh, where a product is two FFTs. What the cap left out is added entry by entry. The mesh's fineness, in steps to the
reach, follows from the `ProductTolerance` in force.
"""

import math
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ...backend import Array, available_memory, side_by_side, slices
from ...operators.allowance import product_tolerance
from ...operators.base import Symmetric
from ..kernels import matern_table
from ..radial import radial_table
from .expansions import kernel_matrix
from .multipole import Multipole
from .near import NearEntries, tile_ends
from .splines import Splines, deconvolved
from .toeplitz import Toeplitz

_FINENESSES, _TYPICAL = range(3, 12), 6
#: The near entries that are kept between products, for each fineness.
_KEPT_NEAR = 5 * 10**7
_LARGEST_TILE = 2**22
#: The bytes in a row of the blocks that go through the mesh together.
_PANEL_BYTES = 128
#: A product's share in the cost of the tables, which are made anew for each kernel.
_TABLES = 3e7
#: The sites from which the crowding is estimated.
_SAMPLE = 3000
#: The error of an entry that the kernel's table and the FFTs leave.
_ROUNDING = 3e-15


def _order(fineness: int) -> int:
    """That of the splines."""
    return fineness + 4


def _peak(nu: float, reach: float, fineness: int) -> Array:
    """The radial table of the kernel less its cap, for distances in reaches.

    The cap is a sum of cosines that meets the kernel beyond the reach, and holds little of what the splines would alias.
    """

    def kernel(distances: Array) -> Array:
        return kernel_matrix(matern_table(nu), np.zeros((1, 1)), reach * distances[:, None])[0]

    beyond = np.linspace(1, 5, 32 * fineness)
    shares = np.linspace(0, 1, 7 * fineness + 1)  # of the mesh's highest frequency
    waves, aliased = np.pi * fineness * shares, (shares / (2 - shares)) ** _order(fineness)
    rows = np.vstack([np.cos(np.outer(beyond, waves)), np.diag(aliased * 2 * len(beyond) ** 0.5)])
    weights = linalg.lstsq(rows, np.pad(kernel(beyond), (0, len(waves))))[0]
    cap = np.polynomial.Chebyshev.interpolate(lambda r: np.cos(np.outer(r, waves)) @ weights, 4 * fineness + 20, [0, 1])

    def peak(distances: Array) -> Array:
        values, within = np.zeros(distances.shape), distances < 1
        values[within] = kernel(distances[within]) - cap(distances[within])
        return values

    return radial_table(peak)


class _Capped:
    """The product with the capped kernel, for `sites` counted in reaches from 0."""

    def __init__(self, nu: float, reach: float, fineness: int, sites: Array) -> None:
        order = _order(fineness)
        self.peak = _peak(nu, reach, fineness)
        self.splines = Splines(sites * fineness, order)
        # The deconvolution is wrong near the table's end.
        shape = [size + 5 * order for size in self.splines.shape]
        first = np.outer(np.arange(shape[0]), np.eye(len(shape))[0]) / fineness
        others = np.indices((1, *shape[1:])).reshape(len(shape), -1).T / fineness
        table = kernel_matrix(matern_table(nu), reach * first, reach * others)
        table[:fineness] -= kernel_matrix(self.peak, first[:fineness], others)
        self.on_mesh = Toeplitz(deconvolved(table.reshape(shape), order)[tuple(map(slice, self.splines.shape))])

    def apply(self, block: Array) -> Array:
        return self.splines.gather(self.on_mesh.apply(self.splines.spread(np.ascontiguousarray(block))))


@lru_cache(maxsize=2000)
def _entry_error(nu: float, dim: int, reach: float, fineness: int) -> float:
    """The root-mean-square error between sites that are up to about a reach apart, where it is largest."""
    sites = np.random.default_rng(0).uniform(0, 1.2, (200, dim))
    capped, sources = _Capped(nu, reach, fineness, sites), sites[:4]
    found = capped.apply(np.eye(len(sites), len(sources))) + kernel_matrix(capped.peak, sites, sources)
    return float(np.sqrt(np.mean((found - kernel_matrix(matern_table(nu), reach * sites, reach * sources)) ** 2)))


def _tiles(sites: Array) -> tuple[Array, Array]:
    """An order of `sites`, counted in reaches from 0, and tiles that hold each pair within a reach once.

    A tile joins a cell, half a reach wide, to a row of up to five cells.
    """
    cells = (2 * sites).astype(np.int64) + 2
    strides = np.cumprod([1, *(cells.max(axis=0) + 3)[:0:-1]])[::-1]
    order = np.argsort(cells @ strides, kind="stable")
    keys = cells[order] @ strides
    own, tops = np.unique(keys, return_index=True)
    bottoms = np.append(tops[1:], len(keys))
    columns = [(tops, bottoms), (bottoms, np.searchsorted(keys, own + 2, "right"))]
    for offset in product(range(-2, 3), repeat=sites.shape[1] - 1):
        if (shift := offset @ strides[:-1]) > 0:
            columns.append((np.searchsorted(keys, own + shift - 2), np.searchsorted(keys, own + shift + 2, "right")))
    tiles = np.stack([np.column_stack([tops, bottoms, *each]) for each in columns], axis=1).reshape(-1, 4)
    return order, tiles[tiles[:, 2] < tiles[:, 3]]


class Mesh(Symmetric):
    """`sites` are counted in the kernel's lengths. The `multipole` serves a device, and wherever a mesh cannot."""

    portable = True
    inexact = prefers_wide_blocks = True

    def __init__(self, nu: float, sites: Array, multipole: Multipole) -> None:
        count, self.dim = sites.shape
        self.nu = nu
        self.multipole = multipole
        self.shape = (count, count)
        self._sites = sites - sites.min(axis=0)
        self._extent = extent = self._sites.max(axis=0)
        # Each reach is a share of the extent, so kernels that differ only in scale have the same mesh.
        reaches = (extent.max() or 1.0) * 2 ** (np.arange(-44, -7) / 4)
        sample = KDTree(self._sites[np.random.default_rng(0).permutation(count)[:_SAMPLE]])
        crowds = 1 + (sample.count_neighbors(sample, 2 * reaches) / sample.n - 1) * count / sample.n
        nodes = self._padded_nodes(reaches[:, None], _TYPICAL)
        by_entries = 3.0 * count * crowds  # the tiles hold a quarter of the pairs within two reaches
        by_mesh = 2.5 * self.dim**2 * nodes * np.log2(nodes) + 12.0 * count * _order(_TYPICAL) ** self.dim
        best = np.argmin(by_entries + by_mesh)
        self.reach, self.cost = reaches[best], float(by_entries[best] + by_mesh[best]) + _TABLES
        #: The sites within two reaches of each.
        self._crowd = crowds[best]
        self._parts: dict[int, tuple[_Capped, NearEntries]] = {}

    def _padded_nodes(self, reach: Array, fineness: int) -> Array:
        return np.prod(2 * (self._extent / reach * fineness + _order(fineness)), axis=-1)

    def _fits(self, fineness: int) -> bool:
        """Whether the FFTs' work space does, and whether no clump of sites makes a huge tile."""
        work = _PANEL_BYTES * self._padded_nodes(self.reach, fineness)
        largest = np.diff(tile_ends(self._sorted[2])).max()
        return bool(work < available_memory() / side_by_side() and largest <= _LARGEST_TILE)

    @cached_property
    def _sorted(self) -> tuple[Array, Array, Array]:
        """The sites' order, the sites in it and in reaches, and their tiles."""
        sites = self._sites / self.reach
        order, tiles = _tiles(sites)
        return order, sites[order], tiles

    def fineness(self, wanted: float) -> tuple[int, float]:
        """The least that will do, and the error that it leaves."""
        reach = 2 ** (round(4 * math.log2(self.reach)) / 4)  # so that nearby kernels share what is measured
        rounding = _ROUNDING * math.sqrt(self.shape[0])
        for fineness in _FINENESSES:
            error = math.hypot(math.sqrt(2 * self._crowd) * _entry_error(self.nu, self.dim, reach, fineness), rounding)
            if error <= max(wanted, 2 * rounding):
                break
        return fineness, error

    def apply(self, block: Array) -> Array:
        if not isinstance(block, np.ndarray):
            return self.multipole.apply(block)
        allowance = product_tolerance()
        fineness, error = self.fineness(wanted := allowance.wanted())
        if error > max(10 * wanted, 1e-11) or not (fineness in self._parts or self._fits(fineness)):
            return self.multipole.apply(block)
        allowance.achieved.append(error)
        order, sites, tiles = self._sorted
        if fineness not in self._parts:
            capped = _Capped(self.nu, self.reach, fineness, sites)
            self._parts[fineness] = capped, NearEntries(capped.peak, sites, tiles, _KEPT_NEAR)
        capped, near = self._parts[fineness]
        ordered, out = block[order], np.empty(block.shape, block.dtype)
        image = near.near_product(ordered.astype(np.float64, order="C", copy=False))
        for part in slices(block.shape[1], _PANEL_BYTES // block.itemsize):
            image[:, part] += capped.apply(ordered[:, part])
        out[order] = image
        return out
