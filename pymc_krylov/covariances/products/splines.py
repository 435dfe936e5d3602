"""Between scattered sites and an even mesh, by B-splines."""

import math
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, interpolate

from ...backend import Array, compiled, map_slices, thread_count


@cache
def _pieces(order: int) -> Array:
    """The Chebyshev coefficients of a site's weights, as functions of its place between two nodes."""
    places = chebyshev.chebpts1(order)
    spline = interpolate.BSpline.basis_element(np.arange(order + 1.0))
    return chebyshev.chebfit(places, spline((places[:, None] + 1) / 2 + np.arange(order)[::-1]), order - 1)


def deconvolved(table: Array, order: int) -> Array:
    """The table on the mesh that gives the even function `table` again, once splines have smoothed it from both sides."""
    spline = interpolate.BSpline.basis_element(np.arange(order + 1.0) - order / 2)
    lags = np.arange(1 - (order + 1) // 2, (order + 1) // 2)
    spectrum = fft.dctn(table, type=1, workers=thread_count())
    for axis, size in enumerate(table.shape):
        gain = np.cos(np.outer(np.linspace(0, np.pi, size), lags)) @ spline(lags)
        np.moveaxis(spectrum, axis, -1)[...] /= gain**2
    return fft.idctn(spectrum, type=1, overwrite_x=True, workers=thread_count())


@compiled(fastmath={"contract"}, inline="always")
def _add_scaled(source: Array, weight: float, target: Array) -> None:
    for entry in range(len(source)):
        target[entry] += weight * source[entry]


@compiled(fastmath={"contract"})
def _exchange(
    corners: Array, weights: Array, values: Array, mesh: Array, first: int, last: int, spreading: bool
) -> None:
    """Spread `values` over the planes `first` to `last` of `mesh` (plane, row, node × column), or gather them from it."""
    order, width = weights.shape[2], values.shape[1]
    flat, line = mesh.shape[0] == 1, np.empty(order * width, values.dtype)
    for site in range(len(values)):
        plane, row, node = corners[site]
        planes = range(max(first - plane, 0), min(last - plane, 1 if flat else order))
        if not len(planes):
            continue
        for k in range(order):
            for column in range(width):
                line[k * width + column] = weights[site, 2, k] * values[site, column] if spreading else 0
        for i in planes:
            for j in range(order):
                weight = values.dtype.type(weights[site, 0, i] * weights[site, 1, j])
                own = mesh[plane + i, row + j, node * width : (node + order) * width]
                if spreading:
                    _add_scaled(line, weight, own)
                else:
                    _add_scaled(own, weight, line)
        for k in range(0 if spreading else order):
            for column in range(width):
                values[site, column] += weights[site, 2, k] * line[k * width + column]


class Splines:
    """For `sites` in two or three dimensions, counted in steps of the mesh from 0."""

    def __init__(self, sites: Array, order: int) -> None:
        count, dim = sites.shape
        corners = sites.astype(np.int64)
        self.shape = tuple((corners.max(axis=0) + order).tolist())
        # A plane is a solid that is one node thick.
        self._solid = (1, *self.shape)[-3:]
        self._corners = np.pad(corners, [(0, 0), (3 - dim, 0)])
        self._weights = np.ones((count, 3, order))
        for axis in range(-dim, 0):
            places = 2 * (sites[:, axis] - corners[:, axis]) - 1
            self._weights[:, axis] = chebyshev.chebvander(places, order - 1) @ _pieces(order)

    def spread(self, block: Array) -> Array:
        mesh = np.zeros((math.prod(self.shape), block.shape[1]), block.dtype)
        solid = mesh.reshape(*self._solid[:2], -1)
        map_slices(
            lambda part: _exchange(self._corners, self._weights, block, solid, part.start, part.stop, True),
            len(solid),
            -(-len(solid) // thread_count()),
        )
        return mesh

    def gather(self, mesh: Array) -> Array:
        out = np.zeros((len(self._corners), mesh.shape[1]), mesh.dtype)
        solid = mesh.reshape(*self._solid[:2], -1)
        map_slices(
            lambda part: _exchange(self._corners[part], self._weights[part], out[part], solid, 0, len(solid), False),
            len(out),
            -(-len(out) // thread_count()),
        )
        return out
