"""A Matérn kernel on the sphere whose two lengths follow the local compass."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import Array, compiled
from ..inputs import positive_number
from .kernels import MaternKernel, matern_correlation


@compiled(fastmath=True)
def _pairs(first: Array, second: Array, distances: Array, determinants: Array) -> None:
    """For cells as a position and the six entries of Σ: the distance under the mean of both Σ, and its determinant."""
    for item in range(len(first)):
        for i in range(first.shape[1]):
            p = first[item, i]
            for j in range(second.shape[1]):
                q = second[item, j]
                x, y, z = p[0] - q[0], p[1] - q[1], p[2] - q[2]
                a, b, c, d, e, f = p[3] + q[3], p[4] + q[4], p[5] + q[5], p[6] + q[6], p[7] + q[7], p[8] + q[8]
                xx, xy, xz = d * f - e * e, c * e - b * f, b * e - c * d
                determinant = a * xx + b * xy + c * xz
                form = xx * x * x + (a * f - c * c) * y * y + (a * d - b * b) * z * z
                form += 2 * (xy * x * y + xz * x * z + (b * c - a * e) * y * z)
                distances[item, i, j] = np.sqrt(max(2 * form / determinant, 0.0))
                determinants[item, i, j] = determinant / 8


class LocallyAnisotropicKernel(MaternKernel):
    """The rotation and the lengths hold in the tangent plane of every cell, against its own north and east.

    No distance does that on a whole sphere. This is Paciorek and Schervish's kernel in space, with a matrix Σ for each
    cell, whose length across the surface is the geometric mean of the two. With equal lengths it is the chord's Matérn.
    """

    def __init__(self, nu: float, ls: Sequence[Any], rotation: Any, north_first: bool) -> None:
        super().__init__(nu, ls, np.eye(2) if rotation is None else rotation)
        self.north_first, self.zonal = north_first, True

    def rebuilt(self, settings: dict[str, Any]) -> "LocallyAnisotropicKernel":
        lengths = [positive_number(settings[name], "ls") for name in self._names]
        return LocallyAnisotropicKernel(self.nu, lengths, settings["rotation"], self.north_first)

    def stretched(self, positions: Array) -> Array:
        return positions / np.sqrt(np.prod(self.ls))

    def _cells(self, positions: Array) -> Array:
        """In units of the mean length, in which each Σ has a determinant of 1."""
        up, lon = (
            positions / np.linalg.norm(positions, axis=-1, keepdims=True),
            np.arctan2(positions[..., 1], positions[..., 0]),
        )
        east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=-1)
        compass = np.stack([np.cross(up, east), east][:: 1 if self.north_first else -1], axis=-1)
        axes = np.concatenate([compass @ self.rotation * self.stretched(np.array(self.ls)), up[..., None]], axis=-1)
        matrices = (axes @ axes.swapaxes(-1, -2))[..., *np.triu_indices(3)]
        return np.concatenate([self.stretched(positions), matrices], axis=-1).reshape(-1, positions.shape[-2], 9)

    def between(self, first: Array, second: Array, dtype: Any = np.float64) -> Array:
        left, right = self._cells(first), self._cells(second)
        distances, determinants = np.empty((2, len(left), left.shape[1], right.shape[1]))
        _pairs(left, right, distances, determinants)
        values = matern_correlation(distances, self.nu) / np.sqrt(determinants)
        return values.reshape(*first.shape[:-1], -1).astype(dtype, copy=False)
