"""The data of a linear problem: checked, freed of missing rows, and whitened."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array, is_symbolic, positive_array, real_array
from ..covariances.domains import Domain
from ..operators.adapters import as_operator
from ..operators.base import Diagonal, Operator, Product
from ..operators.noise import NoiseFactor, factor_noise


@dataclass(frozen=True, eq=False)
class Readings:
    """One kind of data, observed = forward·s + offset + noise, without its missing rows.

    The noise has covariance diag(noise_sd²) or, with a `correlation` R₀, noise_sd²·R₀ for a constant
    `noise_sd`. In a model, `observed`, `offset` and `noise_sd` may still be symbolic.
    """

    key: Hashable | None
    forward: Operator
    observed: Any
    offset: Any
    noise_sd: Any
    correlation: NoiseFactor | None
    #: For each row that the user gave, whether it was kept.
    kept: Array

    @property
    def size(self) -> int:
        return self.forward.shape[0]

    @property
    def whitener(self) -> Operator:
        """W, with WᵀW = R⁻¹."""
        scale = Diagonal(1 / self.noise_sd)
        return scale if self.correlation is None else Product(scale, self.correlation.whiten)

    @property
    def white_forward(self) -> Operator:
        if self.correlation is None:
            return self.forward.scaled(1 / self.noise_sd)
        return Product(self.whitener, self.forward)

    @property
    def noise_logdet(self) -> float:
        return 2 * float(np.log(self.noise_sd).sum()) + (self.correlation.logdet if self.correlation else 0.0)

    def colour(self, block: Array) -> Array:
        """W⁻¹ block."""
        block = self.noise_sd[:, None] * block
        return block if self.correlation is None else self.correlation.colour.apply(block)

    def misfit(self, field: Array) -> Array:
        """observed − forward·field − offset, for a flat field."""
        return self.observed - self.offset - self.forward.apply(field[:, None])[:, 0]


def label(name: str, key: Hashable | None) -> str:
    return name if key is None else f"{name}[{key!r}]"


def field_operator(source: Any, domain: Domain, name: str) -> Operator:
    """An operator on whole flat fields, from one that may take only the cells in the mask."""
    operator = as_operator(source, name)
    rows, columns = operator.shape
    if columns == domain.size:
        return operator
    sizes = [domain.size] + ([] if domain.mask is None else [int(np.count_nonzero(domain.mask))])
    if domain.mask is not None and columns == sizes[-1]:
        return operator.spread(np.flatnonzero(domain.mask), domain.size)
    hint = "It looks transposed." if rows in sizes else "Build it and cov on the same domain."
    raise ValueError(
        f"{name} has shape {operator.shape}, but {domain} needs {' or '.join(map(str, sizes))} columns. {hint}"
    )


def per_datum(value: Any, size: int, name: str, *, positive: bool = False, kept: Array | None = None) -> Any:
    """One value for each kept datum, from one number or `size` of them. Dropped ones may be anything."""
    if is_symbolic(value):
        static = value.type.shape
        if value.ndim > 1 or (value.ndim == 1 and static[0] not in (None, 1, size)):
            raise ValueError(f"{name} has shape {static}, but needs one number or one for each of {size} data.")
        return value if value.ndim == 0 or static == (1,) or kept is None or kept.all() else value[kept]
    array = real_array(value, name, allow_missing=True)
    if array.size not in (1, size):
        raise ValueError(f"{name} has shape {array.shape}, but needs one number or one for each of {size} data.")
    array = np.broadcast_to(array.ravel(), size)[slice(None) if kept is None else kept]
    return positive_array(array, name) if positive else real_array(array, name)


def _observed(value: Any, forward: Operator, key: Hashable | None) -> tuple[Any, Array]:
    size = forward.shape[0]
    if value is None or is_symbolic(value):
        return value, np.ones(size, bool)
    array = real_array(value, label("observed", key), allow_missing=True)
    if array.size != size:
        hint = " It looks transposed." if array.size == forward.shape[1] else ""
        raise ValueError(
            f"{label('observed', key)} has shape {array.shape}, but {label('forward', key)} has {size} rows.{hint}"
        )
    kept = ~np.isnan(array.ravel())
    return array.ravel()[kept], kept


def _like_observed(value: Any, observed: Any, name: str) -> Any:
    """`value` laid out as `observed` is, where both are tables such as a sinogram."""
    if is_symbolic(value) or is_symbolic(observed) or observed is None:
        return value
    own, wanted = getattr(value, "dims", None), getattr(observed, "dims", None)
    if own and wanted and set(own) == set(wanted):
        value = value.transpose(*wanted)
    shapes = [tuple(size for size in np.shape(each) if size != 1) for each in (value, observed)]
    if min(map(len, shapes)) > 1 and shapes[0] != shapes[1]:
        hint = " It looks transposed." if sorted(shapes[0]) == sorted(shapes[1]) else ""
        raise ValueError(f"{name} has shape {np.shape(value)}, but observed has {np.shape(observed)}.{hint}")
    return value


def _one_kind(key: Hashable | None, domain: Domain, given: dict[str, Any]) -> Readings:
    forward = field_operator(given["forward"], domain, label("forward", key))
    size = forward.shape[0]
    observed, kept = _observed(given["observed"], forward, key)
    noise_sd, noise_cov, correlation = given["noise_sd"], given["noise_cov"], None
    if noise_sd is None and noise_cov is None:
        raise ValueError(f"Give the noise as {label('noise_sd', key)} or {label('noise_cov', key)}.")
    if noise_cov is not None:
        noise_sd = 1.0 if noise_sd is None else noise_sd
        if getattr(noise_sd, "ndim", 0) if is_symbolic(noise_sd) else np.size(noise_sd) != 1:
            raise ValueError(f"Beside noise_cov, {label('noise_sd', key)} must be one number, which scales it.")
        correlation = factor_noise(noise_cov, label("noise_cov", key), size, kept)
    offset = 0.0 if given["offset"] is None else given["offset"]
    offset = _like_observed(offset, given["observed"], label("offset", key))
    noise_sd = _like_observed(noise_sd, given["observed"], label("noise_sd", key))
    return Readings(
        key,
        forward if kept.all() else forward.rows(np.flatnonzero(kept)),
        observed,
        per_datum(offset, size, label("offset", key), kept=kept),
        per_datum(noise_sd, size, label("noise_sd", key), positive=True, kept=kept),
        correlation,
        kept,
    )


def read_data(domain: Domain, **given: Any) -> tuple[Readings, ...]:
    """Each kind of data, from `forward`, `observed`, `offset`, `noise_sd` and `noise_cov`."""
    dicts = {name: value for name, value in given.items() if isinstance(value, Mapping) and not hasattr(value, "nnz")}
    if "forward" not in dicts:
        if dicts:
            raise TypeError(f"{next(iter(dicts))} is a dict, so forward must be one too, with the same keys.")
        return (_one_kind(None, domain, given),)
    keys = list(dicts["forward"])
    if not keys:
        raise ValueError("forward is an empty dict.")
    for name in ("observed", "noise_cov"):
        if given[name] is not None and name not in dicts:
            raise TypeError(f"forward is a dict, so {name} must be one too, with the keys {keys}.")
    # A kind may have its noise in either argument, but a forgotten scale must not pass as 1.
    partial = {"offset", "noise_cov"} | ({"noise_sd"} if "noise_cov" in dicts else set())
    for name, values in dicts.items():
        if not set(values) <= set(keys) or (name not in partial and len(values) < len(keys)):
            raise ValueError(f"{name} has the keys {list(values)}, but forward has {keys}.")
    kinds = tuple(
        _one_kind(key, domain, {name: value.get(key) if name in dicts else value for name, value in given.items()})
        for key in keys
    )
    if len({kind.observed is None for kind in kinds}) > 1:
        raise ValueError("observed must hold values for every kind of data, or be None.")
    return kinds
