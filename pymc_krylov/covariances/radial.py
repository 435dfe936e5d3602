"""Any function of the distance, as piecewise polynomials in its square: no root, exponential or Bessel function is left.

The exponent and the leading bits of the square pick the piece, so the pieces are as fine near zero as a cusp needs.
"""

from collections.abc import Callable

import numpy as np

from ..backend import Array, compiled

_BITS, _DEGREE, _LEAST, _MOST = 6, 5, -120, 24
_SHIFT = 52 - _BITS
_FIRST, _PIECES = (1023 + _LEAST) << _BITS, (_MOST - _LEAST) << _BITS


def radial_table(function: Callable[[Array], Array]) -> Array:
    """Good to about 10⁻¹⁴. The first row holds the value at zero, and the last is for distances beyond 4,096."""
    nodes = (1 + np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))) / 2
    octave, piece = np.divmod(np.arange(_PIECES), 1 << _BITS)
    values = function(np.sqrt(np.ldexp(1 + (piece[:, None] + nodes) / (1 << _BITS), octave[:, None] + _LEAST)))
    table = np.zeros((_PIECES + 2, _DEGREE + 1))
    table[1:-1] = np.linalg.solve(np.vander(nodes, increasing=True), (values - values[:, :1]).T).T
    table[1:-1, 0] += values[:, 0]
    table[0, 0] = function(np.zeros(1))[0]
    return table


@compiled(fastmath={"contract"}, inline="always")
def _value(table: Array, bits: int) -> float:
    row = np.uint64(min(max((bits >> _SHIFT) - _FIRST + 1, 0), _PIECES + 1))
    t = (bits & ((1 << _SHIFT) - 1)) * 0.5**_SHIFT
    low, middle = table[row, 0] + t * table[row, 1], table[row, 2] + t * table[row, 3]
    return low + t * t * (middle + t * t * (table[row, 4] + t * table[row, 5]))


@compiled(fastmath={"contract"})
def radial_tile(table: Array, first: Array, second: Array, out: Array) -> None:
    """The values between the rows of `first` and the columns of `second`."""
    squares = np.empty(second.shape[1])
    bits = squares.view(np.int64)
    for i in range(len(first)):
        squares[:] = 0.0
        for axis in range(len(second)):
            own, others = first[i, axis], second[axis]
            for j in range(len(squares)):
                squares[j] += (own - others[j]) ** 2
        for j in range(len(squares)):
            out[i, j] = _value(table, bits[j])


@compiled(fastmath={"contract"})
def add_radial_blocks(table: Array, points: Array, index: Array, weights: Array, out: Array) -> None:
    """As `BaseCovariance.add_blocks`."""
    sets, size = index.shape
    own, squares = np.empty((points.shape[1], size)), np.empty(size)
    bits = squares.view(np.int64)
    for item in range(sets):
        for i in range(size):
            for axis in range(len(own)):
                own[axis, i] = points[index[item, i], axis]
        for i in range(size):
            squares[:] = 0.0
            for axis in range(len(own)):
                for j in range(size):
                    squares[j] += (own[axis, i] - own[axis, j]) ** 2
            for j in range(i + 1):
                out[item, i, j] += weights[item, i] * weights[item, j] * _value(table, bits[j])
