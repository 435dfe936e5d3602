"""Stationary kernels: covariance as a function of the lag between two cells."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import special

from ..backend import Array, compiled
from ..inputs import is_symbolic, positive_number, real_array
from .parameters import Parametrised
from .radial import radial_table, radial_tile


def matern_correlation(distance: Array, nu: float) -> Array:
    """The Matérn correlation at distances in length scales, with argument √(2ν)·distance."""
    if np.isinf(nu):
        return np.exp(-0.5 * distance**2)
    if nu > 30:
        # The Bessel function overflows. Average Gaussian kernels over a gamma-distributed squared length.
        logs = np.linspace(-12, 8, 61) / np.sqrt(nu)
        weights = np.exp(nu * (logs - np.expm1(logs)))
        terms = (weight * np.exp(-0.5 * np.exp(-log) * distance**2) for log, weight in zip(logs, weights))
        return sum(terms, np.zeros_like(distance)) / weights.sum()
    if nu == 0.5:
        return np.exp(-distance)
    z = distance * float(np.sqrt(2 * nu))
    if nu in (1.5, 2.5):
        values = np.exp(-z)
        if nu == 2.5:
            z *= 1 + z / 3
        z += 1  # in place, since fresh memory costs as much as the arithmetic
        values *= z
        return values
    z = np.minimum(z, 1e3, dtype=float)
    with np.errstate(all="ignore"):
        values = 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)
    return np.where(np.isfinite(values), values, 1.0)


@lru_cache(maxsize=16)
def matern_table(nu: float) -> Array:
    return radial_table(partial(matern_correlation, nu=nu))


@compiled()
def _distances(first: Array, second: Array, out: Array) -> None:
    """Between the rows of `first` and the columns of `second`. Unlike `cdist`, it can write float32 directly."""
    squares = np.empty(second.shape[1])
    for i in range(len(first)):
        squares[:] = 0.0
        for axis in range(len(second)):
            for j in range(len(squares)):
                squares[j] += (first[i, axis] - second[axis, j]) ** 2
        for j in range(len(squares)):
            out[i, j] = np.sqrt(squares[j])


class Kernel(Parametrised, ABC):
    """A function of the lags along each direction.

    Attributes
    ----------
    closed_form
        Whether its values are cheap enough to compute afresh for every product.
    aligned
        Whether it is even in each lag, as it is unless it is rotated.
    zonal
        Whether it is the same at all longitudes of a sphere.
    periodic
        Whether it has a periodic factor.
    definite
        Whether it is known to be a covariance on any cells. Others are tested on the cells that they get.
    nu
        The Matérn smoothness, if it has one.
    """

    closed_form = False
    definite = aligned = True
    zonal = periodic = False
    nu: float = np.nan

    @abstractmethod
    def __call__(self, lags: Sequence[Array]) -> Array:
        """The covariances at `lags`, whose arrays broadcast together."""

    @property
    @abstractmethod
    def lengths(self) -> Array:
        """A correlation length for each direction; it only guides the choice of neighbours."""

    def stretched(self, positions: Array) -> Array:
        """Positions in which the correlation falls about equally fast in all directions."""
        return positions / self.lengths

    def between(self, first: Array, second: Array, dtype: Any = np.float64) -> Array:
        """The covariances between positions (..., p, dim) and (..., q, dim)."""
        lags = [first[..., :, None, axis] - second[..., None, :, axis] for axis in range(first.shape[-1])]
        return self(lags).astype(dtype, copy=False)

    def table(self) -> Array | None:
        """Its `radial_table`, if it is a function of the distance between `stretched` positions."""
        return None

    def factors(self) -> list["Kernel"] | None:
        """A kernel for each direction, if this one is their product."""
        return None


def checked_rotation(rotation: Any, dim: int) -> Any:
    """An orthogonal matrix, from one or from an angle in the plane. A symbolic one is checked once it has numbers."""
    value: Any = rotation if is_symbolic(rotation) else real_array(rotation, "rotation")
    shape = value.type.shape if is_symbolic(value) else value.shape
    if (len(shape) != 2 or any(size not in (None, dim) for size in shape)) and (shape or dim != 2):
        angle = " or one angle in radians" * (dim == 2)
        raise ValueError(f"rotation has shape {shape}, but {dim} directions need a {dim} × {dim} matrix{angle}.")
    if is_symbolic(value):
        return value
    if not shape:
        return np.array([[np.cos(value), -np.sin(value)], [np.sin(value), np.cos(value)]])
    if (gap := np.abs(value.T @ value - np.eye(dim)).max()) > 1e-5:
        raise ValueError(
            f"rotation must be orthogonal, but RᵀR differs from I by {gap:.2g}. Put any stretching into ls."
        )
    return value


class MaternKernel(Kernel):
    """Of the distance ‖(Rᵀh)/ls‖, for the lag h and the `rotation` R."""

    closed_form = True

    def __init__(self, nu: float, ls: Sequence[Any], rotation: Any = None) -> None:
        self.nu, self.ls = nu, ls
        self.rotation: Any
        self.rotation, self.aligned = (
            None if rotation is None else checked_rotation(rotation, len(ls)),
            rotation is None,
        )
        self.zonal = all(length is ls[0] or (not is_symbolic(length) and length == ls[0]) for length in ls)

    def __call__(self, lags: Sequence[Array]) -> Array:
        if not self.aligned:
            lags = [sum(weight * lag for weight, lag in zip(column, lags)) for column in self.rotation.T]  # type: ignore[misc]
        squared = sum(np.square(lag / length) for lag, length in zip(lags, self.ls))
        return matern_correlation(np.sqrt(squared), self.nu)

    def stretched(self, positions: Array) -> Array:
        return (positions if self.aligned else positions @ self.rotation) / np.array(self.ls)

    def between(self, first: Array, second: Array, dtype: Any = np.float64) -> Array:
        if first.ndim > 2:
            return super().between(first, second, dtype)
        out = np.empty((len(first), len(second)), dtype)
        places = np.ascontiguousarray(self.stretched(first)), np.ascontiguousarray(self.stretched(second).T)
        if self.nu not in (0.5, 1.5, 2.5, np.inf):
            radial_tile(self.table(), *places, out)
            return out
        _distances(*places, out)
        return matern_correlation(out, self.nu).astype(dtype, copy=False)

    def table(self) -> Array:
        return matern_table(self.nu)

    @property
    def lengths(self) -> Array:
        return np.array(self.ls) if self.aligned else np.linalg.norm(self.rotation * self.ls, axis=1)

    @cached_property
    def _names(self) -> list[str]:
        """Directions that share a length share its name."""
        return [f"ls{list(map(id, self.ls)).index(id(length))}" for length in self.ls]

    def settings(self) -> dict[str, Any]:
        return dict(zip(self._names, self.ls)) | {"rotation": self.rotation}

    def rebuilt(self, settings: dict[str, Any]) -> "MaternKernel":
        return MaternKernel(
            self.nu, [positive_number(settings[name], "ls") for name in self._names], settings["rotation"]
        )

    def factors(self) -> list[Kernel] | None:
        return [MaternKernel(self.nu, [length]) for length in self.ls] if np.isinf(self.nu) and self.aligned else None

    def __repr__(self) -> str:
        lengths = ", ".join(str(length) if is_symbolic(length) else f"{length:g}" for length in self.ls)
        return f"nu={self.nu:g}, ls=[{lengths}]" + ", rotated" * (not self.aligned)
