"""Users' matrices and operators, checked and turned into `Operator`s."""

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array, backend_of, checked_device, to_device, to_host, via_host
from ..inputs import real_array, refuse_complex
from .base import Dense, Operator
from .sparse import Sparse

# One lock for all of them: two operators may share a buffer or a solver that is not thread-safe.
_USER_CODE = threading.RLock()


class External(Operator):
    """An object with `shape`, `matvec` and `rmatvec`, kept from harming us and from being harmed.

    It gets copies in float64, one call at a time; its results are copied and checked. If it has a `tensor_device`, it gets
    and returns PyTorch tensors there.
    """

    portable = True

    def __init__(self, source: Any, name: str, *, symmetric: bool = False) -> None:
        self.source, self.name, self.symmetric = source, name, symmetric
        self.device = checked_device(getattr(source, "tensor_device", None))
        if len(source.shape) != 2:
            raise ValueError(f"{name} must have a shape (rows, columns), not {source.shape}.")
        self.shape = (int(source.shape[0]), int(source.shape[1]))
        self.cost = 1000.0 * sum(self.shape)  # unknown; about that of a few FFTs
        if not self.device and getattr(source, "dtype", None) is not None:
            refuse_complex(source.dtype, name)
        self._takes_blocks: set[str] = set()
        if min(self.shape) > 0:
            self._check()

    def _call(self, function: Callable[[Array], Any], argument: Array, rows: int) -> Array:
        backend, shape = backend_of(argument), (rows, *argument.shape[1:])
        given = backend.contiguous(backend.cast(argument, np.float64))
        with _USER_CODE:
            if isinstance(argument, np.ndarray):
                result = function(to_device(given, self.device))
                result = np.array(to_host(result) if self.device else result)
                refuse_complex(result.dtype, f"A product with {self.name}")
            else:
                result = backend.cast(function(given).detach(), np.float64)
        if math.prod(result.shape) != math.prod(shape) or (argument.ndim == 2 and result.shape != shape):
            raise ValueError(f"{self.name} has shape {self.shape}, but a product came out as {tuple(result.shape)}.")
        if not (abs(result) < np.inf).all() and (abs(argument) < np.inf).all():
            raise ValueError(f"{self.name} returned NaN or infinite values for a finite input.")
        return result.reshape(shape)

    def _product(self, block: Array, prefix: str, rows: int) -> Array:
        if not isinstance(block, np.ndarray) and str(block.device) != self.device:
            return via_host(lambda self, own: self._product(own, prefix, rows))(self, block)
        result = backend_of(block).zeros((rows, block.shape[1]), block)
        if prefix in self._takes_blocks and block.shape[1] > 1:
            result[:] = self._call(getattr(self.source, prefix + "matmat"), block, rows)
            return result
        result = result.reshape(block.shape[1], rows)
        for number, column in enumerate(block.T):
            result[number] = self._call(getattr(self.source, prefix + "matvec"), column, rows)
        return backend_of(block).contiguous(result.T)

    def apply(self, block: Array) -> Array:
        return self._product(block, "", self.shape[0])

    def adjoint(self, block: Array) -> Array:
        return self._product(block, "" if self.symmetric else "r", self.shape[1])

    def _check(self) -> None:
        rng = np.random.default_rng(0)
        right, left = rng.standard_normal((self.shape[1], 3)), rng.standard_normal((self.shape[0], 3))
        image = self.apply(right)
        try:
            back = self.adjoint(left)
        except NotImplementedError as error:
            raise TypeError(f"{self.name} has no adjoint: give it an rmatvec.") from error
        # The departure from linearity measures the operator's own rounding, whatever dtype it claims.
        mix = np.array([[0.3], [-0.7], [1.9]])
        rounding = max(
            _relative_gap(self.apply(right @ mix), image @ mix),
            _relative_gap(self.adjoint(left @ mix), back @ mix),
        )
        if rounding > 1e-3:
            raise ValueError(
                f"{self.name} is not linear: A(ax + by) differs from aAx + bAy by {rounding:.2g} of its size. "
                "Move a constant term to offset, and use KrylovGaussian for a nonlinear map."
            )
        allowed = max(2e-6, 50 * rounding)  # entries in float32 may be rounded differently for the adjoint
        if (mismatch := _relative_gap(left.T @ image, back.T @ right)) > allowed:
            fault = "is not symmetric" if self.symmetric else "has an rmatvec that is not its matvec's adjoint"
            raise ValueError(
                f"{self.name} {fault}: y·(Ax) and (Aᵀy)·x have a relative mismatch of {mismatch:.2g}, where "
                f"rounding explains {allowed:.1g}. Look for weights or boundary terms that one of them omits."
            )
        # SciPy's default matmat feeds (n, 1) columns to matvec and keeps its buffers; not all survive that.
        for prefix, block, expected in (("", right, image), ("r", left, back)):
            with suppress(Exception):
                if (
                    _relative_gap(self._call(getattr(self.source, prefix + "matmat"), block, len(expected)), expected)
                    <= allowed
                ):
                    self._takes_blocks.add(prefix)


def _relative_gap(first: Array, second: Array) -> float:
    size = max(np.linalg.norm(first), np.linalg.norm(second))
    return float(np.linalg.norm(first - second) / size) if size else 0.0


def sparse_matrix(source: Any, name: str) -> sparse.csr_array:
    """A checked float64 CSR copy of a sparse matrix."""
    refuse_complex(source.dtype, name)
    if source.ndim != 2:
        raise ValueError(f"{name} must be two-dimensional, but has shape {source.shape}.")
    matrix = sparse.csr_array(source.astype(np.float64, copy=True))
    matrix.check_format(full_check=True)  # the compiled product trusts the indices
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.data = real_array(matrix.data, name)
    return matrix


def as_operator(source: Any, name: str) -> Operator:
    """An `Operator` from a dense or sparse matrix, or from an object with `matvec` and `rmatvec`."""
    if isinstance(source, Operator):
        return source
    if sparse.issparse(source):
        return Sparse(sparse_matrix(source, name))
    if hasattr(source, "matvec") or callable(source):
        if not all(hasattr(source, attribute) for attribute in ("shape", "matvec", "rmatvec")):
            raise TypeError(
                f"{name} needs shape, matvec and rmatvec; scipy.sparse.linalg.LinearOperator builds such an "
                "object from two functions."
            )
        return External(source, name)
    matrix = real_array(source, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix with one row per datum, but has shape {matrix.shape}.")
    return Sparse(sparse.csr_array(matrix)) if np.count_nonzero(matrix) < 0.1 * matrix.size else Dense(matrix)
