"""Validation of the values that users pass in, shared by all layers."""

import operator
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..backend import Array
from .units import magnitude

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def is_symbolic(value: Any) -> bool:
    """Whether `value` is a PyTensor variable, found without importing PyTensor."""
    return hasattr(value, "owner") and hasattr(value, "type") and hasattr(value, "eval")


def refuse_complex(dtype: Any, name: str) -> None:
    if np.issubdtype(dtype, np.complexfloating):
        raise TypeError(
            f"{name} is complex, but the model is real. Stack the real and imaginary parts as "
            "separate rows, in both forward and observed."
        )


def unpacked(value: Any) -> Any:
    """`value` without its unit, and with a netCDF file's fill values and packing decoded if the reader left them."""
    if isinstance(value, xr.DataArray) and {"_FillValue", "missing_value", "scale_factor", "add_offset"} & set(
        value.attrs
    ):
        raw = xr.Dataset({"values": value.variable.to_base_variable()})
        value = xr.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False)["values"]
    return magnitude(value)


def real_array(value: Any, name: str, *, allow_missing: bool = False) -> Array:
    """A float64 copy of `value` in C order. Masked and missing entries become NaN, if allowed."""
    if (
        type(value) in (np.ndarray, np.float64, float)
        and np.result_type(value) == np.float64
        and np.isfinite(value).all()
    ):
        return np.array(value, order="C")  # a chain comes here many times for each move
    if is_symbolic(value):
        raise TypeError(f"{name} is a PyTensor variable, but only numbers are supported here.")
    if value is None:
        raise TypeError(f"{name} must be numeric, not None.")
    try:
        value = unpacked(value)
        raw: Any = np.ma.asarray(value if isinstance(value, np.ma.MaskedArray | list | tuple) else np.asarray(value))
        if raw.dtype == object:
            raw = np.ma.masked_array(np.where(pd.isna(raw.data), np.nan, raw.data), raw.mask)
        if raw.dtype.kind not in "biufOc":
            raise TypeError(f"its dtype is {raw.dtype}")
        array = raw if raw.dtype.kind == "c" else raw.astype(np.float64, order="C").filled(np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or an array of numbers: {error}.") from error
    refuse_complex(array.dtype, name)
    bad = np.isinf(array) if allow_missing else ~np.isfinite(array)
    if bad.any():
        what = "infinite values; mark missing ones with NaN" if allow_missing else "NaN or infinite values"
        raise ValueError(f"{name} must be finite, but holds {np.count_nonzero(bad)} {what}.")
    return np.asarray(array)


def positive_array(value: Any, name: str) -> Array:
    array = real_array(value, name)
    if (array <= 0).any():
        raise ValueError(f"{name} must be positive, but its smallest value is {array.min():g}.")
    return array


def positive_number(value: Any, name: str) -> float:
    array = positive_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return float(array.item())


def whole_number(value: Any, name: str, *, minimum: int = 1) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {number}.")
    return number


def one_of(value: Any, name: str, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def require_symmetric(matrix: Any, name: str) -> None:
    """Refuse a dense or sparse matrix that differs from its transpose by more than float32 rounding."""
    if matrix.shape[0] and (gap := abs(matrix - matrix.T).max()) > 1e-6 * abs(matrix).max():
        raise ValueError(f"{name} must be symmetric, but differs from its transpose by up to {gap:.3g}.")


def parse_memory(memory: float | str) -> float:
    """Bytes, from a number or from text such as "2 GB" or "512MiB"."""
    if not isinstance(memory, str):
        return positive_number(memory, "memory")
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b?\s*", memory.lower())
    if match is None:
        raise ValueError(f'memory must be a number of bytes or text such as "2 GB", not {memory!r}.')
    unit = 1024 ** list(_UNITS).index(match[2]) if match[3] else _UNITS[match[2]]
    return positive_number(float(match[1]) * unit, "memory")
