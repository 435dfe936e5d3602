"""Stationary `pm.gp.cov` kernels as covariances on a domain."""

import copy
import math
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from ..backend import Array
from ..covariances.base import BaseCovariance
from ..covariances.definite import IndefiniteError
from ..covariances.kernels import Kernel
from ..covariances.stationary import Stationary
from ..domains.base import Domain
from ..inputs import is_symbolic, positive_array, positive_number
from .base import interpret
from .compat import kernel_parts

_LOCK = threading.Lock()  # a PyTensor function holds its own buffers
_SETTINGS = ("ls", "alpha", "period", "sigma", "c", "power")


def _number_or_symbol(value: Any) -> Any:
    if is_symbolic(value) and all(isinstance(leaf, Constant) for leaf in graph_inputs([value])):
        return interpret([], value)()
    return value


class _Graph:
    """A kernel's values at lags, as a function of the scalars in it that are not constant."""

    def __init__(self, kernel: Any, dim: int) -> None:
        self.dim = dim
        self.parameters: list[Any] = []
        self._inputs: list[Any] = []
        self._lengths: list[Any] = [np.inf] * dim
        self.has_white_noise = self.periodic = self._users_own = False
        self.definite = True
        self._kernel = self._copy(kernel)
        if self._users_own:
            self._check()

    def _placeholder(self, value: Any, name: str) -> Any:
        value = _number_or_symbol(value)
        if not is_symbolic(value):
            return positive_array(value, f"The kernel's {name}")
        scalars = (
            [value] if value.ndim == 0 else [value[i] for i in range(value.type.shape[0] or int(value.shape[0].eval()))]
        )
        inputs = [pt.dscalar() for _ in scalars]
        self.parameters += scalars
        self._inputs += inputs
        return pt.stack(inputs) if value.ndim else inputs[0]

    def _copy(self, kernel: Any) -> Any:
        """The kernel with placeholders for its parameters; raises unless it is stationary."""
        cov = pm.gp.cov
        if not isinstance(kernel, cov.BaseCovariance):
            if getattr(kernel, "ndim", 0):
                raise TypeError("A kernel that is combined with a matrix is not stationary.")
            return self._placeholder(kernel, "factor")
        if getattr(kernel, "input_dim", self.dim) != self.dim:
            raise ValueError(f"The kernel has input_dim={kernel.input_dim}, but the domain has {self.dim} axes.")
        if isinstance(kernel, cov.Add | cov.Prod):
            return type(kernel)([self._copy(part) for part in kernel_parts(kernel)])
        if not isinstance(kernel, cov.Stationary | cov.Constant | cov.WhiteNoise | cov.Exponentiated):
            raise TypeError(
                f"{type(kernel).__name__} is not a stationary kernel. Pass its matrix to Covariance instead."
            )
        self.has_white_noise |= isinstance(kernel, cov.WhiteNoise)
        self.periodic |= isinstance(kernel, cov.Periodic | cov.Cosine)
        self._users_own |= type(kernel).__module__ != cov.__name__
        self.definite &= not (
            self._users_own
            or isinstance(kernel, cov.Exponentiated)
            or (isinstance(kernel, cov.Cosine) and len(kernel.active_dims) > 1)
        )
        twin = copy.copy(kernel)
        for name in _SETTINGS:
            if hasattr(kernel, name):
                setattr(twin, name, self._placeholder(getattr(kernel, name), name))
        if isinstance(kernel, cov.Exponentiated):
            twin.kernel = self._copy(kernel.kernel)
        if isinstance(kernel, cov.Stationary):
            for axis, length in zip(twin.active_dims, pt.broadcast_to(twin.ls, (len(twin.active_dims),))):
                self._lengths[axis] = pt.minimum(self._lengths[axis], length)
        return twin

    def _check(self) -> None:
        """What PyMC's own kernels are known to satisfy, and a subclass need not."""
        lags = pt.dmatrix()
        leaves = graph_inputs([self._kernel(lags, np.zeros((1, self.dim)))])
        if any(not isinstance(leaf, Constant) and leaf not in (lags, *self._inputs) for leaf in leaves):
            raise TypeError(f"The kernel has a random or mutable parameter other than {', '.join(_SETTINGS)}. Fix it.")
        ones = np.ones(len(self._inputs))
        lengths = np.nan_to_num(self.lengths(*ones), posinf=1.0)
        trials = np.random.default_rng(0).normal(size=(64, self.dim)) * lengths * np.logspace(-3, 3, 64)[:, None]
        for signs in 1 - 2 * np.eye(self.dim):
            if not np.allclose(self.values(trials, *ones), self.values(trials * signs, *ones), rtol=1e-6, atol=0):
                raise TypeError(
                    "The kernel changes when one axis is reversed, as a rotated one does. Rotate the sites and use "
                    "Points, or pass its matrix to Covariance."
                )

    @cached_property
    def values(self) -> Any:
        lags, origin = pt.dmatrix(), np.zeros((1, self.dim))
        # Only the diagonal holds white noise, and only it is free of the 1e-12 that PyMC adds to distances.
        values = pt.where(
            pt.any(pt.neq(lags, 0), axis=1),
            self._kernel(lags, origin)[:, 0],
            self._kernel(origin, diag=True)[0],
        )
        return interpret([lags, *self._inputs], values)

    @cached_property
    def lengths(self) -> Any:
        return interpret(self._inputs, pt.stack(self._lengths))


class GraphKernel(Kernel):
    def __init__(self, graph: _Graph, numbers: Sequence[float] = ()) -> None:
        self.graph, self.numbers, self.definite, self.periodic = graph, numbers, graph.definite, graph.periodic

    def __call__(self, lags: Sequence[Array]) -> Array:
        stacked = np.stack(np.broadcast_arrays(*lags), axis=-1)
        with _LOCK:
            return np.array(self.graph.values(stacked.reshape(-1, len(lags)), *self.numbers)).reshape(
                stacked.shape[:-1]
            )

    @property
    def lengths(self) -> Array:
        with _LOCK:
            lengths = np.array(self.graph.lengths(*self.numbers), dtype=float)
        return np.where(np.isfinite(lengths), lengths, np.max(lengths, where=np.isfinite(lengths), initial=1.0))

    def settings(self) -> dict[str, Any]:
        return {} if self.numbers else {str(number): value for number, value in enumerate(self.graph.parameters)}

    def rebuilt(self, settings: dict[str, Any]) -> "GraphKernel":
        return GraphKernel(self.graph, [positive_number(value, "A kernel's parameter") for value in settings.values()])

    def __repr__(self) -> str:
        return "pm.gp.cov kernel" + (
            f" at {', '.join(f'{number:g}' for number in self.numbers)}" if self.numbers else ""
        )


def gp_covariance(domain: Domain, kernel: Any) -> BaseCovariance:
    """Sums and scalar factors become the package's own, so that they keep their fast paths."""
    if domain.sphere or any(axis.is_labels for axis in domain.axes):
        raise ValueError(
            "A pm.gp.cov kernel needs a flat domain with distances. Use Matern on a sphere, and a matrix on labels."
        )
    if any(axis.is_time for axis in domain.scales):
        raise TypeError("A pm.gp.cov kernel has no unit for dates. Give the axis as numbers, or use Matern.")
    if isinstance(kernel, pm.gp.cov.Add | pm.gp.cov.Prod):
        parts = kernel_parts(kernel)
        kernels = [part for part in parts if isinstance(part, pm.gp.cov.BaseCovariance)]
        scalars = [_number_or_symbol(part) for part in parts if not isinstance(part, pm.gp.cov.BaseCovariance)]
        if isinstance(kernel, pm.gp.cov.Add):
            kernels += [pm.gp.cov.Constant(value) for value in scalars]
            with suppress(IndefiniteError):  # the sum can be a covariance though a term is not
                return reduce(lambda total, term: total + term, [gp_covariance(domain, part) for part in kernels])
        elif scalars:
            return gp_covariance(domain, reduce(lambda left, right: left * right, kernels)) * math.prod(scalars)
    graph = _Graph(kernel, len(domain.directions))
    if graph.has_white_noise and len(np.unique(domain.positions(), axis=0)) < domain.size:
        raise ValueError("Repeated sites would share their WhiteNoise. Put it into noise_sd, or list each site once.")
    return Stationary(domain, GraphKernel(graph))
