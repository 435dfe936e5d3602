"""Covariances given by a stationary kernel."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..backend import Array, map_slices, require_memory, warn
from ..domains.base import Domain
from ..domains.grid import Grid
from ..domains.some_cells import SomeCells
from ..domains.targets import Targets
from ..inputs import Labels, Level, is_symbolic, match, positive_number, require_one_unit, unit_of
from ..operators.base import DenseSymmetric, Operator
from .anisotropic import LocallyAnisotropicKernel
from .base import DENSE_PRODUCT_SIZE, DENSE_ROOT_SIZE, BaseCovariance, Widened
from .circulant import circulant_root, embed
from .definite import IndefiniteError, matrix_negativity, product_negativity
from .kernels import Kernel, MaternKernel
from .laplacian import laplacian_power
from .products.layered import Layered, suits_layers
from .products.mesh import Mesh
from .products.multipole import Multipole
from .products.tiled import Tiled
from .products.toeplitz import Convolution, SkewToeplitz, Toeplitz, add_lagged_blocks
from .products.zonal import ZonalFFT, suits_zonal_fft
from .radial import add_radial_blocks
from .roots import DenseRoot, KroneckerRoot, Root, dense_root, pivoted_root

#: Past this many scattered sites a mesh or the multipole method is used, where it saves work.
MULTIPOLE_SIZE = 4096
#: The memory for each of them, with the preconditioners and a few vectors.
_SITE_BYTES = 3000.0
_ADVICE = "Cosine, for one, is a covariance only along one axis: multiply one for each of the active_dims."


class Stationary(BaseCovariance):
    def __init__(self, domain: Domain, kernel: Kernel) -> None:
        super().__init__(domain)
        self.kernel = kernel
        if not kernel.definite and not kernel.parameters:
            self._refuse_indefinite()

    def _refuse_indefinite(self) -> None:
        """Test patches of cells, from the closest to the whole domain; and all of them, if that is cheap."""
        size, rng = self.domain.size, np.random.default_rng(0)
        if size <= DENSE_PRODUCT_SIZE:
            shares = [matrix_negativity(self.dense())]
        else:
            positions = self.metric_positions()
            nearest = np.argsort(np.square(positions - positions[size // 2]).sum(axis=1))
            patches = np.array([rng.choice(nearest[: int(n)], 200, replace=False) for n in np.geomspace(201, size, 3)])
            shares = [matrix_negativity(block) for block in self.blocks(patches)]
            if self._toeplitz is not None:
                shares.append(product_negativity(self._toeplitz.apply, size))
        if max(shares):
            raise IndefiniteError(f"The kernel of {self}", max(shares), _ADVICE)

    def settings(self) -> dict[str, Any]:
        return {"kernel": self.kernel}

    def rebuilt(self, settings: dict[str, Any]) -> BaseCovariance:
        return Stationary(self.domain, settings["kernel"])

    def widened(self, targets: Targets, sd: Array) -> Widened:
        domain, own, places = targets.widening(self.domain)
        return Widened(self if domain is self.domain else Stationary(domain, self.kernel), own, places)

    def covering(self, cells: Array) -> tuple[BaseCovariance, Array] | None:
        """A grid has fast products of its own, unless it is uneven and few of its cells are left."""
        domain = self.domain
        if domain.size <= DENSE_PRODUCT_SIZE or domain.even or not 0 < len(cells) <= 0.7 * domain.size:
            return None
        if domain.axes and len(cells) > min(DENSE_ROOT_SIZE, domain.size / 2):
            return None
        part = SomeCells.of(domain, cells)
        if part not in self._parts:
            self._parts[part] = Stationary(part, self.kernel)
        return self._parts[part], cells

    @cached_property
    def _parts(self) -> dict[Domain, "Stationary"]:
        return {}

    @cached_property
    def _toeplitz(self) -> Convolution | None:
        if not self.domain.even:
            return None
        if self.kernel.aligned:
            return Toeplitz(self.kernel(np.ix_(*[np.abs(axis.offsets) for axis in self.domain.axes])))
        signed = [np.append(-axis.offsets[:0:-1], axis.offsets) for axis in self.domain.axes]
        return SkewToeplitz(self.kernel(np.ix_(*signed)))

    def torus_root(self, periods: tuple[int, ...] | None = None) -> Root | None:
        if not self.domain.even:
            return None
        return embed(self.kernel, self.domain, periods) if periods else circulant_root(self.kernel, self.domain, 48)

    def laplacian_preconditioner(self, inverse: bool = False) -> Operator:
        if not (self.domain.even and self.kernel.aligned and np.isfinite(self.kernel.nu)):
            return super().laplacian_preconditioner()
        spacing = np.array([axis.step for axis in self.domain.axes]) / self.kernel.lengths
        return laplacian_power(self.domain.shape, spacing, self.kernel.nu, inverse)

    @cached_property
    def _positions(self) -> Array:
        return self.domain.positions()

    def make_product(self) -> Operator:
        if self._toeplitz is not None:
            return self._toeplitz
        if self.domain.sphere and self.kernel.zonal and suits_zonal_fft(self.domain):
            return ZonalFFT(self.kernel, self.domain)
        if self.domain.axes and self.kernel.aligned and not self.domain.sphere and suits_layers(self.domain):
            return Layered(self.kernel, self.domain)
        size, dim = self.domain.size, self._positions.shape[1]
        if size > MULTIPOLE_SIZE and dim <= 3 and self.kernel.table() is not None:
            require_memory(_SITE_BYTES * size, f"A covariance on {size} scattered sites", "Use fewer, or an even Grid.")
            fast: Operator = (multipole := Multipole(self.kernel, self.domain, dim))
            if dim > 1 and (mesh := Mesh(self.kernel.nu, self._stretched, multipole)).cost < fast.cost:
                fast = mesh
            if fast.cost < 4.0 * size**2 or size <= DENSE_ROOT_SIZE:
                return fast
        if size <= (2 if self.kernel.closed_form else 3) * DENSE_ROOT_SIZE:
            return DenseSymmetric(self._matrix)
        if size > 100_000:
            warn(
                f"Each product with this kernel on {self.domain} takes {size**2 / 2:.1g} of its values, which is minutes "
                "or more. Use a Matern in at most three dimensions, or an even Grid that you read with Grid.observe."
            )
        return Tiled(self.kernel.between, self._positions)

    def make_root(self) -> Root:
        size, domain = self.domain.size, self.domain
        if size <= DENSE_PRODUCT_SIZE:
            return super().make_root()
        if len(domain.axes) > 1 and not domain.sphere and (factors := self.kernel.factors()):
            lines = [Grid({axis.name: axis.values}) for axis in domain.axes]
            return KroneckerRoot([Stationary(line, factor).root for line, factor in zip(lines, factors)])
        # Past these sizes of the torus, a dense factor or Lanczos draws faster.
        growth = 8 if size <= DENSE_ROOT_SIZE else 64
        embedded = circulant_root(self.kernel, domain, growth) if domain.even else None
        doubtful = not (embedded or self.kernel.definite or size <= DENSE_ROOT_SIZE)
        if doubtful and (share := product_negativity(self.apply, size)):  # Lanczos's root would hide it
            raise IndefiniteError(f"The kernel of {self}", share, _ADVICE)
        return embedded or self._periodic_root() or super().make_root()

    def _periodic_root(self) -> Root | None:
        """Near cells do not screen far ones under a periodic kernel, so Lanczos has no preconditioner for it."""
        cells, size = self._positions, self.domain.size
        if not self.kernel.periodic or size <= DENSE_ROOT_SIZE:
            return None
        most = min(size // 4, 10**8 // size, 2000)
        factor = pivoted_root(self.diagonal(), lambda cell: self.kernel.between(cells[[cell]], cells)[0], most)
        if factor is None and size <= 4 * DENSE_ROOT_SIZE:
            factor = dense_root(self.dense())
        return None if factor is None else DenseRoot(factor)

    @cached_property
    def _stretched(self) -> Array:
        return np.ascontiguousarray(self.kernel.stretched(self._positions))

    def metric_positions(self) -> Array:
        return self._stretched

    def add_blocks(self, index: Array, weights: Array, out: Array) -> None:
        if self._toeplitz is not None:
            add_lagged_blocks(self._toeplitz.signed, index, weights, out)
        elif (table := self.kernel.table()) is not None:
            add_radial_blocks(table, self._stretched, index, weights, out)
        else:
            super().add_blocks(index, weights, out)

    def _entries(self) -> Array:
        cells, size = self._positions, self.domain.size
        if size <= 512:
            return self.kernel.between(cells, cells)
        matrix = np.empty((size, size))

        def fill(part: slice) -> None:
            matrix[part, : part.stop] = panel = self.kernel.between(cells[part], cells[: part.stop])
            matrix[: part.start, part] = panel[:, : part.start].T

        map_slices(fill, size, 64)
        return matrix

    _matrix = cached_property(_entries)

    def make_dense(self) -> Array:
        if self._toeplitz is not None:
            return super().make_dense()
        return self._matrix.copy() if self.domain.size <= 2 * DENSE_ROOT_SIZE else self._entries()

    def blocks(self, index: Array) -> Array:
        if self._toeplitz is not None:
            return self._toeplitz.blocks(index)
        return self.kernel.between(self._positions[index], self._positions[index])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.domain}, {self.kernel})"


class Matern(Stationary):
    """The Matérn covariance with unit variance and argument √(2ν)·r/ls, as in `pymc.gp.cov`.

    On an even grid a product costs two FFTs, and no matrix is stored.

    Parameters
    ----------
    domain
        The field's cells.
    nu
        The smoothness: any positive number, or `numpy.inf` for exp(−r²/2ls²). 0.5 gives exp(−r/ls).
    ls
        The length scale: one for all axes, one for each, or a dict by axis name. On an axis of dates it
        is a `numpy.timedelta64`. In a model it may be a random variable, which counts days on such an axis.
    rotation
        An orthogonal matrix whose columns are the directions in which the lengths hold. In two dimensions
        it may be the angle in radians from the first axis towards the second, and that may be random. On a
        sphere an angle is taken against the local compass, and a 3 × 3 matrix against the centre's axes.

    Examples
    --------
    >>> cov = 2.0**2 * pk.Matern(pk.Grid({"x": np.arange(3.0)}), nu=0.5, ls=1.0)
    >>> (cov @ [1, 0, 0]).round(3)
    array([4.   , 1.472, 0.541])
    """

    def __init__(self, domain: Domain, nu: float, ls: Any, *, rotation: Any = None) -> None:
        if is_symbolic(nu):
            raise TypeError(f"nu must be a number, but is the variable {nu}. Compare a few values by evidence.")
        nu = np.inf if np.ndim(nu) == 0 and nu == np.inf else positive_number(nu, "nu")
        BaseCovariance.__init__(self, domain)
        if domain.sphere:
            self.kernel = _sphere_kernel(domain, nu, ls, rotation)
            return
        lengths = _per_direction(ls, domain.directions)
        _require_units(lengths, domain)
        if rotation is not None and any(axis.is_time for axis in domain.scales):
            raise ValueError("rotation cannot mix dates with other axes. Give them as numbers, or use Kronecker.")
        if len(domain.scales) == len(lengths):
            lengths = [scale.length(length) for scale, length in zip(domain.scales, lengths)]
        self.kernel = MaternKernel(nu, _checked(lengths), rotation)


def _checked(lengths: list[Any]) -> list[Any]:
    return [length if is_symbolic(length) else positive_number(length, "ls") for length in lengths]


def _sphere_kernel(domain: Domain, nu: float, ls: Any, rotation: Any) -> Kernel:
    assert domain.sphere
    if (rotation.type.shape if is_symbolic(rotation) else np.shape(rotation)) == (3, 3):
        return MaternKernel(nu, _checked(_per_direction(ls, ("x", "y", "z"))), rotation)
    lengths = _per_direction(ls, domain.directions)
    if lengths[0] is lengths[1]:  # a rotation changes nothing, but must still be one
        MaternKernel(nu, lengths, rotation)
        return MaternKernel(nu, _checked(lengths[:1]) * 3)
    return LocallyAnisotropicKernel(nu, _checked(lengths), rotation, domain.directions[0] == domain.sphere.latitude)


def _require_units(lengths: list[Any], domain: Domain) -> None:
    units = {f"the coordinates along {name!r}": unit for name, unit in zip(domain.directions, domain.units)}
    for (name, unit), length in zip(units.items(), lengths):
        require_one_unit({name: unit, "ls": unit_of(length)})
    if all(length is lengths[0] for length in lengths):  # degrees north and degrees east are spelt differently
        require_one_unit({name: unit for name, unit in units.items() if not str(unit).startswith("deg")})


def _per_direction(ls: Any, names: tuple[str, ...]) -> list[Any]:
    axes = Labels((len(names),), (Level(None, pd.Index(names), 0),))
    places = match(ls, axes, "ls", "the domain's axes")
    ls = list(np.asarray(ls)[... if places is None else places]) if Labels.of(ls) else ls
    if isinstance(ls, Mapping):
        if set(ls) != set(names):
            raise ValueError(f"ls has the keys {list(ls)}, but the axes are {list(names)}.")
        lengths = [ls[name] for name in names]
    elif is_symbolic(ls) and ls.ndim == 1:
        lengths = [ls[index] for index in range(ls.type.shape[0] or int(ls.shape[0].eval()))]
    else:
        lengths = list(ls) if isinstance(ls, list | tuple) or getattr(ls, "ndim", 0) == 1 else [ls]
    if len(lengths) not in (1, len(names)) or any(getattr(length, "ndim", 0) for length in lengths):
        raise ValueError(f"ls must be one length, or one for each of the axes {list(names)}.")
    return lengths * len(names) if len(lengths) == 1 else lengths
