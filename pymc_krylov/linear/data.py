"""The data of a linear problem: checked, freed of missing rows, and whitened."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array, warn
from ..domains.base import Domain
from ..domains.cells import Cells
from ..domains.matrices import Weights, check_layout, read_operator, square_matrix
from ..inputs import (
    Labels,
    bare,
    complex_parts,
    first_of,
    in_order,
    is_complex,
    is_symbolic,
    match,
    real_array,
    refuse_fill_values,
    require_one_unit,
    try_places,
    unit_of,
    unmatched,
)
from ..operators.base import Diagonal, Operator, Product, Transposed
from ..operators.noise import NoiseFactor, factor_noise
from ..operators.sparse import picking


@dataclass(frozen=True, eq=False)
class Observations:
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
    #: The labels of the rows that the user gave.
    labels: Labels | None = None
    #: The cells that the user's forward had no columns for, since they are outside the mask.
    outside: Array | None = None

    @classmethod
    @lru_cache(maxsize=8)
    def empty(cls, cells: int) -> "Observations":
        nothing = np.zeros(0)
        return cls(None, picking(nothing.astype(int), cells), nothing, nothing, nothing, None, nothing > 0)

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

    def only(self, rows: Array) -> "Observations":
        """With the operators for those `rows` that are True; the numbers are left to the caller."""
        kept = self.kept.copy()
        kept[kept] = rows
        correlation = self.correlation and factor_noise(self.correlation.matrix, "noise_cov", self.size, rows)
        return replace(self, forward=self.forward.rows(np.flatnonzero(rows)), correlation=correlation, kept=kept)

    def colour(self, block: Array) -> Array:
        """W⁻¹ block."""
        block = self.noise_sd[:, None] * block
        return block if self.correlation is None else self.correlation.colour.apply(block)

    def misfit(self, field: Array) -> Array:
        """observed − forward·field − offset, for a flat field."""
        return self.observed - self.offset - (self.forward.apply(field[:, None])[:, 0] if field.any() else 0.0)


def label(name: str, key: Hashable | None) -> str:
    return name if key is None else f"{name}[{key!r}]"


def per_datum(
    value: Any,
    size: int,
    name: str,
    *,
    positive: bool = False,
    kept: Array | None = None,
    labels: Labels | None = None,
    owner: str = "the rows of forward",
) -> Any:
    """One value for each kept datum, from one number, `size` of them, or any that have the data's `labels`.

    Dropped ones may be anything.
    """
    places = match(value, labels, name, owner)
    value = bare(value)
    if places is not None:
        value = (value if is_symbolic(value) else real_array(value, name, allow_missing=True)).ravel()[places]
    if is_symbolic(value):
        static = value.type.shape
        if value.ndim > 1 or (value.ndim == 1 and static[0] not in (None, 1, size)):
            raise ValueError(f"{name} has shape {static}, but needs one number or one for each of {size} data.")
        return value if value.ndim == 0 or static == (1,) or kept is None or kept.all() else value[kept]
    array = real_array(value, name, allow_missing=True)
    if array.size not in (1, size):
        raise ValueError(f"{name} has shape {array.shape}, but needs one number or one for each of {size} data.")
    array = np.broadcast_to(array.ravel(), size)
    kept = np.ones(size, bool) if kept is None else kept
    wrong = kept & ~((array > 0) if positive else np.isfinite(array))
    if wrong.any():
        raise ValueError(
            f"{name} must be {'positive' if positive else 'finite'}, but {first_of(wrong, array, labels)}."
        )
    return array[kept]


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
    refuse_fill_values(array, label("observed", key), value)
    kept = ~np.isnan(array.ravel())
    return array.ravel()[kept], kept


def _require_layout(value: Any, observed: Any, name: str) -> None:
    """Where both are tables such as a sinogram, and no labels say how they go together."""
    if is_symbolic(bare(value)) or is_symbolic(bare(observed)) or observed is None:
        return
    own, wanted = Labels.of(value), Labels.of(observed)
    if own and wanted and try_places(own, wanted) is not None:
        return
    shapes = [tuple(size for size in np.shape(each) if size != 1) for each in (value, observed)]
    if min(map(len, shapes)) > 1 and shapes[0] != shapes[1]:
        hint = " It looks transposed." if sorted(shapes[0]) == sorted(shapes[1]) else ""
        raise ValueError(f"{name} has shape {np.shape(value)}, but observed has {np.shape(observed)}.{hint}")


def _check_image(labels: Labels, forward: Operator, domain: Domain, name: str) -> None:
    """Data that lie on the field's own cells, in another order, need a forward whose rows are in that order."""
    on_cells = set(labels.names) & set(domain.labels.names) or any(
        level.index is not None and level.index.dtype.kind == "M" for level in labels.levels
    )
    if not on_cells or labels.size != domain.size or forward.shape[0] != domain.size:
        return
    places, probe = try_places(labels, domain.labels), np.cos(np.arange(domain.size))
    if places is None or (places == np.arange(domain.size)).all():
        return
    if not np.allclose(forward.apply(probe[:, None])[places, 0], probe):
        raise ValueError(
            f"{name} lies on the field's cells, but in another order: {labels}, against {domain.labels}. Sort and "
            "transpose it like the grid, or pass a plain array if the rows of forward have its order."
        )


def _forward_for(forward: Weights, given: dict[str, Any], domain: Domain, key: Hashable | None) -> Weights:
    """The operator with its rows in the order of the data, and with the labels of those."""
    name, observed = label("observed", key), given["observed"]
    rows = forward.rows
    labels = Labels.of(observed, rows.names if rows else ())
    if not is_symbolic(bare(observed)):
        check_layout(getattr(given["forward"], "dimsd", None), np.shape(observed), label("forward", key), name)
    if labels is None or (rows and len(labels.shape) == 1 and not (labels.indexed or labels.names)):
        return forward
    if rows is None or not rows.indexed:
        _check_image(labels, forward.operator, domain, name)
    places = match(rows, labels, label("forward", key), name)
    operator = forward.at_rows(places)
    if rows and rows.indexed and not labels.indexed and len(labels.shape) == len(rows.shape) == 1:
        labels = rows
    return replace(forward, operator=operator, rows=labels)


def check_agreement(given: dict[str, Any], key: Hashable | None) -> None:
    """Without labels on the data all is read by position, which cannot be right for two that are in different orders."""
    found = {name: Labels.of(given.get(name)) for name in ("offset", "noise_sd", "noise_cov")}
    labelled = [
        (label(name, key), own.on_axes([0]) if name == "noise_cov" else own)
        for name, own in found.items()
        if own and own.indexed and own.size > 1
    ]
    for name, own in labelled[1:]:
        if not in_order(own, labelled[0][1]):
            raise unmatched(name, own, *labelled[0], "The data have no labels to match both to.")


def _check_units(given: dict[str, Any], forward: Operator, mu: Any, key: Hashable | None) -> None:
    units = {label(name, key): unit_of(given[name]) for name in ("observed", "offset", "noise_sd")}
    variance = unit_of(given["noise_cov"])
    if variance is not None and not isinstance(variance, str):
        units[f"the root of {label('noise_cov', key)}"] = variance**0.5
    # Where forward averages the field, the field has the data's unit. Any other forward may convert it.
    if unit_of(mu) is not None and np.allclose(forward.apply(np.ones((forward.shape[1], 1))), 1):
        units["mu"] = unit_of(mu)
    require_one_unit(units)


def _real_kind(key: Hashable | None, weights: Weights, domain: Domain, mu: Any, given: dict[str, Any]) -> Observations:
    weights = _forward_for(weights, given, domain, key)
    forward, labels = weights.operator, weights.rows
    size, owner = forward.shape[0], label("observed" if Labels.of(given["observed"]) else "forward", key)
    observed, kept = _observed(bare(given["observed"]), forward, key)
    if observed is not None and not kept.any():
        warn(
            f"{label('observed', key)} holds no data ({size} rows, all missing), so it leaves the prior as it is. "
            "Check how the table was filtered or joined."
        )
    _check_units(given, forward, mu, key)
    if labels is None or not labels.indexed:
        check_agreement(given, key)
    noise_sd, noise_cov, correlation = given["noise_sd"], given["noise_cov"], None
    if noise_sd is None and noise_cov is None:
        raise ValueError(f"Give the noise as {label('noise_sd', key)} or {label('noise_cov', key)}.")
    if noise_cov is not None:
        noise_sd = 1.0 if noise_sd is None else noise_sd
        if bare(noise_sd).ndim if is_symbolic(bare(noise_sd)) else np.size(noise_sd) != 1:
            raise ValueError(f"Beside noise_cov, {label('noise_sd', key)} must be one number, which scales it.")
        matrix = square_matrix(noise_cov, labels, label("noise_cov", key), owner)
        correlation = factor_noise(matrix, label("noise_cov", key), size, kept)

    def read(name: str, value: Any, positive: bool) -> Any:
        _require_layout(value, given["observed"], label(name, key))
        return per_datum(value, size, label(name, key), positive=positive, kept=kept, labels=labels, owner=owner)

    return Observations(
        key,
        forward if kept.all() else forward.rows(np.flatnonzero(kept)),
        observed,
        read("offset", 0.0 if given["offset"] is None else given["offset"], False),
        read("noise_sd", noise_sd, True),
        correlation,
        kept,
        labels,
        weights.outside,
    )


def _end_to_end(first: Any, second: Any, size: int) -> Any:
    """The values of both parts, either of which may be one number, symbolic or None."""
    if first is None:
        return None
    if not is_symbolic(first) and not is_symbolic(second):
        return np.concatenate([first, second])
    twice = np.tile(np.arange(size), 2)
    first, second = ((each + np.zeros(size))[twice] for each in (first, second))
    return first * np.repeat([1.0, 0.0], size) + second * np.repeat([0.0, 1.0], size)


def _complex_kind(key: Hashable | None, weights: Weights, domain: Domain, given: dict[str, Any]) -> Observations:
    """The real parts of the data, and then the imaginary ones. Each is read as real data are, for the numbers of its rows."""
    observed, offset = given["observed"], 0.0 if given["offset"] is None else given["offset"]
    if is_complex(bare(given.get("noise_cov"))):
        raise TypeError(
            f"{label('noise_cov', key)} is complex. Whiten the data and forward by its Cholesky factor, and give noise_sd."
        )
    parts = [None, None]
    if observed is not None:
        if not is_complex(bare(observed)):
            raise TypeError(
                f"{label('forward', key)} gives complex data, but {label('observed', key)} is real. Give an array of complex "
                "numbers; or, if only the real parts were read, the operator that gives those."
            )
        parts = list(complex_parts(observed))
        missing = np.isnan(sum(real_array(each, label("observed", key), allow_missing=True) for each in parts))
        parts = [each * np.where(missing, np.nan, 1.0) if missing.any() else each for each in parts]
    offsets = complex_parts(offset) if is_complex(bare(offset)) else (offset, 0.0)
    count = weights.operator.shape[0] // 2
    labels, part = Labels.of(observed), domain.of_each_part or domain
    if labels is not None and not (weights.rows and weights.rows.indexed):
        to_real_part = Transposed(picking(np.arange(part.size), domain.size))
        _check_image(
            labels, Product(weights.operator.rows(np.arange(count)), to_real_part), part, label("observed", key)
        )
    numbers = Weights(picking(np.arange(count), count), weights.rows, None, ())
    real, imag = (
        _real_kind(key, numbers, Cells((count,)), None, given | {"observed": own, "offset": shift})
        for own, shift in zip(parts, offsets)
    )
    rows = real.forward.entries.indices
    correlation = real.correlation
    if correlation is not None:
        both = sparse.block_diag([sparse.coo_array(correlation.matrix)] * 2)
        correlation = factor_noise(both, label("noise_cov", key), 2 * len(rows), np.ones(2 * len(rows), bool))
    observed, offset, noise_sd = (
        _end_to_end(getattr(real, name), getattr(imag, name), len(rows)) for name in ("observed", "offset", "noise_sd")
    )
    forward = weights.at_rows(None if np.array_equal(rows, np.arange(count)) else rows)
    return Observations(
        key, forward, observed, offset, noise_sd, correlation, np.tile(real.kept, 2), None, weights.outside
    )


def _one_kind(key: Hashable | None, domain: Domain, mu: Any, given: dict[str, Any]) -> Observations:
    weights = read_operator(given["forward"], domain, label("forward", key))
    return (
        _complex_kind(key, weights, domain, given) if weights.in_parts else _real_kind(key, weights, domain, mu, given)
    )


def read_data(domain: Domain, mu: Any, **given: Any) -> tuple[Observations, ...]:
    """Each kind of data, from `forward`, `observed`, `offset`, `noise_sd` and `noise_cov`; `mu` only for its unit."""
    dicts = {name: value for name, value in given.items() if isinstance(value, Mapping) and not hasattr(value, "nnz")}
    if "forward" not in dicts:
        if dicts:
            raise TypeError(f"{next(iter(dicts))} is a dict, so forward must be one too, with the same keys.")
        return (_one_kind(None, domain, mu, given),)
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
        _one_kind(key, domain, mu, {name: value.get(key) if name in dicts else value for name, value in given.items()})
        for key in keys
    )
    if len({kind.observed is None for kind in kinds}) > 1:
        raise ValueError("observed must hold values for every kind of data, or be None.")
    return kinds
