"""Bounds as users give them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array
from ..domains.base import Domain
from ..inputs import is_symbolic

_HUGE = 1e300


def _end(domain: Domain, value: Any, name: str, absent: float) -> Array:
    if isinstance(value, Mapping) and domain.members:
        if unknown := set(value) - set(domain.members):
            raise ValueError(f"{name} has the keys {sorted(unknown)}, but the fields are {list(domain.members)}.")
        return np.concatenate(
            [_end(own, value.get(key), f"{name} of {key!r}", absent) for key, own in domain.members.items()]
        )
    if value is None:
        return np.full(domain.size, absent)
    if is_symbolic(value):
        raise TypeError(f"{name} is a PyTensor variable, but bounds must be numbers.")
    if gaps := np.count_nonzero(np.isnan(np.asarray(value, float))):
        raise ValueError(f"{name} has {gaps} NaN. To leave a cell free, give it {absent}.")
    finite = (
        np.clip(value, np.float64(-_HUGE), np.float64(_HUGE)) if np.isinf(np.asarray(value, float)).any() else value
    )
    flat = domain.flat_field(finite, name)
    return np.where(np.abs(flat) < _HUGE, flat, np.copysign(np.inf, flat))


@dataclass(frozen=True, eq=False)
class Box:
    """Flat fields, infinite where there is no bound."""

    lower: Array
    upper: Array

    @classmethod
    def read(cls, domain: Domain, bounds: Any) -> "Box":
        if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
            raise TypeError("bounds must be a pair (lower, upper), each a number, a field or None.")
        lower, upper = (
            _end(domain, bounds[0], "The lower bound", -np.inf),
            _end(domain, bounds[1], "The upper bound", np.inf),
        )
        if (wrong := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            first = int(wrong.argmax())
            cell = tuple(map(int, np.unravel_index(first, domain.shape)))
            raise ValueError(
                f"The bounds leave no room in {wrong.sum()} cells: in the cell {cell} the "
                f"lower is {lower[first]:g} and the upper {upper[first]:g}."
            )
        return cls(lower, upper)

    def within(self, other: "Box") -> "Box":
        lower, upper = np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper)
        if (lower > upper).any():
            raise ValueError("The bounds leave no room within those that the model gave the field.")
        return Box(lower, upper)

    def clip(self, rows: Array) -> Array:
        return np.clip(rows, self.lower, self.upper)
