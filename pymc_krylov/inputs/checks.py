"""Validation of the values that users pass in, shared by all layers."""

import operator
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..backend import Array, OutOfRange
from .labels import Labels
from .units import magnitude

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
#: An sd from fewer distinct draws can be tiny by chance.
_FEWEST_DRAWS = 6
#: What tables, netCDF, GRIB and GeoTIFF files commonly put for a missing value.
_FILL_VALUES = np.array([-999, -999.9, -999.99, -9999, -99999, -999999, -32767, -32768, 9999, 99999, 32767, 65535])
_FILL_VALUES = np.append(
    _FILL_VALUES, [1e20, -1e20, 9.999e20, -1e30, 9.96921e36, -9.96921e36, 3.4028235e38, -3.4028235e38]
)


def is_symbolic(value: Any) -> bool:
    """Whether `value` is a PyTensor variable, found without importing PyTensor."""
    return hasattr(value, "owner") and hasattr(value, "type") and hasattr(value, "eval")


def is_complex(value: Any) -> bool:
    if hasattr(value, "dtype"):
        return "complex" in str(value.dtype)
    return isinstance(value, complex | list | tuple | pd.DataFrame) and np.iscomplexobj(value)


def complex_parts(value: Any) -> tuple[Any, Any]:
    """Its real and its imaginary part, each with its labels and its unit."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.apply(np.real), value.apply(np.imag)
    value = value if hasattr(value, "real") else np.asarray(value)
    return value.real, value.imag


def refuse_complex(dtype: Any, name: str) -> None:
    if np.issubdtype(dtype, np.complexfloating):
        raise TypeError(
            f"{name} is complex, but must be real here. Complex data need a complex forward, and a complex field needs "
            "Complex(cov), or its domain in a plot."
        )


def unpacked(value: Any) -> Any:
    """`value` without its unit, and with a netCDF file's fill values and packing decoded if the reader left them."""
    if isinstance(value, xr.DataArray) and {"_FillValue", "missing_value", "scale_factor", "add_offset"} & set(
        value.attrs
    ):
        raw = xr.Dataset({"values": value.variable.to_base_variable()})
        value = xr.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False)["values"]
    return magnitude(value)


def first_of(wrong: Array, values: Array, source: Any = None) -> str:
    """Words for the first entry that is `wrong`: its value, its row, and its label if `source` has one."""
    wrong, values = np.broadcast_arrays(wrong, values)
    first = int(wrong.argmax())
    found = f"is {values.flat[first]:g}"
    if not values.ndim:
        return found
    place = f"row {first}" if values.ndim == 1 else f"entry {tuple(map(int, np.unravel_index(first, values.shape)))}"
    labels = Labels.of(source)
    if labels is not None and labels.telling and labels.indexed and labels.size == values.size:
        place += f" (label {labels.as_index()[first : first + 1].tolist()[0]!r})"
    others = np.count_nonzero(wrong) - 1
    return f"{found} in {place}" + f", and {others} more are wrong" * bool(others)


def refuse_fill_values(values: Array, name: str, source: Any = None) -> None:
    """Refuse a number that files use for "missing", where it lies far from all other data."""
    with np.errstate(over="ignore"):
        marked = np.isin(values.astype(np.float32), _FILL_VALUES.astype(np.float32))
    others = values[~marked & np.isfinite(values)]
    if not marked.any() or others.size < 2:
        return
    gaps = np.maximum(others.min() - values, values - others.max())
    stray = marked & (gaps > 10 * np.ptp(others)) & (gaps > np.abs(values) / 2)
    if stray.any():
        raise ValueError(
            f"{name} {first_of(stray, values, source)}, while the other data lie between {others.min():g} and "
            f"{others.max():g}. That number marks a missing value in many files: drop those rows, or set them to NaN."
        )


def real_array(value: Any, name: str, *, allow_missing: bool = False) -> Array:
    """A float64 copy of `value` in C order. Masked and missing entries become NaN, if allowed."""
    plain = isinstance(value, float) or (type(value) is np.ndarray and value.dtype == np.float64)
    if plain and np.isfinite(value).all():
        return np.array(value, order="C")  # a chain comes here many times for each move
    if is_symbolic(value):
        raise TypeError(f"{name} is a PyTensor variable, but only numbers are supported here.")
    if value is None:
        raise TypeError(f"{name} must be numeric, not None.")
    given = value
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
        advice = " Mark missing values with NaN." * allow_missing
        raise OutOfRange(f"{name} must be finite, but {first_of(bad, array, given)}.{advice}")
    return np.asarray(array)


def require_spread_survives(draws: Array, name: str, advice: str) -> None:
    """Refuse float32 for `draws` (in rows) whose spread is too small against their size."""
    size, spread = np.abs(draws).max(axis=0), draws.std(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        rounding = np.spacing(size.astype(np.float32))
    varies = np.count_nonzero(np.diff(np.sort(draws, axis=0), axis=0) > 1e-12 * size, axis=0) >= _FEWEST_DRAWS - 1
    if (lost := varies & ~(rounding < spread / 2)).any():
        first = int(lost.argmax())
        raise ValueError(
            f"float32 would round away the spread of {name!r}: near {size.flat[first]:.4g} it has steps of "
            f"{rounding.flat[first]:.2g}, and the posterior sd is about {spread.flat[first]:.2g}. {advice}"
        )


def positive_array(value: Any, name: str) -> Array:
    array = real_array(value, name)
    if (array <= 0).any():
        raise OutOfRange(f"{name} must be positive, but {first_of(array <= 0, array, value)}.")
    return array


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, float) and 0 < value < np.inf:
        return float(value)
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
