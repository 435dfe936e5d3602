"""A linear field with random hyperparameters: how they enter its problem, found by evaluating the user's graph."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from ..backend import Array
from ..covariances.parameters import Values, within
from ..linear.problem import LinearProblem
from ..marginal.family import Family
from ..marginal.surface import Members, Surface
from ..ops.base import interpret
from ..ops.evidence import EvidenceOp
from ..ops.precision import in_double
from .fields import Field, free_inputs, names, random_inputs
from .view import Point


def _logs(values: Values) -> Array:
    """Of λ, the covariance's parameters, and the first noise sd of each kind of data."""
    noise = [sd[0] if sd.size else 1.0 for sd in within(values, "noise_sd").values()]
    with np.errstate(all="ignore"):
        return np.log([values["lam"], *within(values, "cov").values(), *noise])


def _means(values: Values) -> Array:
    """mu and the offsets, end to end."""
    return np.concatenate([values["mu"].ravel(), *within(values, "offset").values()])


class Collapsed:
    """The marginal likelihood of one field's data, as a graph of the model's value variables.

    mu and the offsets may be any expression whose values stay in a small affine space. Their entries at a few
    pivots then serve as the trend's coefficients. Every draw checks that it still fits what was found here.
    """

    surface: Surface

    def __init__(self, field: Field, start: Point) -> None:
        model = field.model
        self.field, self.variables = field, [model.rvs_to_values[rv] for rv in field.hyperparameters]
        self._scales = field.named("lam", "cov", "noise_sd")
        in_scales = free_inputs(model, self._scales.values())
        continuous = [rv for rv in field.hyperparameters if rv.dtype.startswith("float")]
        if discrete := [rv for rv in (in_scales if continuous else field.hyperparameters) if rv not in continuous]:
            raise ValueError(
                f"{field.name!r} depends on the discrete variables {names(discrete)}. Those may enter only mu or offset, "
                "beside a continuous hyperparameter. Fit each value in turn, and compare their log_evidence."
            )
        if not field.source.cov.only_positive:
            raise ValueError(
                f"A rotation, an sd or a matrix in the covariance of {field.name!r} may be random only if all hyperparameters "
                "are continuous, have at most 30 entries, and are left to this package's sampler."
            )
        self._function = interpret(*in_double(self.variables, model.replace_rvs_by_values(list(field.inputs.values()))))
        self._origin = self.values(start)
        self.random = [name for name, graph in field.inputs.items() if random_inputs(model, [graph])]
        reference = field.problem(self._origin)
        examples = [values for values in self._scattered(start) if np.isfinite(_logs(values)).all()]
        self._find_trend(start, examples)
        for values in examples:
            self._require_noise_scale(values)
        pieces = np.split(self._span, np.cumsum([reference.domain.size, *(kind.size for kind in reference.readings)]))
        design = np.concatenate(
            [kind.forward.apply(pieces[0]) + piece for kind, piece in zip(reference.readings, pieces[1:])]
        )
        logs = np.array([_logs(values) for values in (self._origin, *examples)])
        self.family = Family(reference, field.source.cov, list(self._scales), logs, design, field.source.options)

    def values(self, point: Point) -> Values:
        with np.errstate(all="ignore"):
            values = self._function(*(point[variable.name] for variable in self.variables))
        return dict(zip(self.field.inputs, map(np.array, values)))

    def _scattered(self, start: Point) -> Iterator[Values]:
        rng = np.random.default_rng(0)
        for _ in range(2 * len(_logs(self._origin)) + 8):
            point = {}
            for variable in self.variables:
                value = start[variable.name]
                if value.dtype.kind != "f":
                    point[variable.name] = np.where(rng.random(value.shape) < 0.5, value, np.abs(value - 1)).astype(
                        value.dtype
                    )
                else:
                    scale = (
                        np.where(value == 0, 1.0, np.minimum(np.abs(value), 1.0)) if self._is_plain(variable) else 1.0
                    )
                    point[variable.name] = value + scale * rng.uniform(-0.9, 0.9, value.shape)
            yield self.values(point)

    def _is_plain(self, variable: Any) -> bool:
        model = self.field.model
        return model.rvs_to_transforms[model.values_to_rvs[variable]] is None

    def _one_at_a_time(self, start: Point, variables: Sequence[Any]) -> Iterator[Array]:
        origin = _means(self._origin)
        for variable in variables:
            value = start[variable.name]
            continuous = value.dtype.kind == "f"
            for index in np.ndindex(value.shape):
                # The step grows until the change stands clear of the rounding in the other terms.
                for step in (1.0, 1e4, 1e8, 1e12) if continuous and self._is_plain(variable) else (1.0,):
                    moved = np.array(value, float if continuous else None)
                    moved[index] = value[index] + step if continuous else abs(value[index] - 1)
                    means = _means(self.values(start | {variable.name: moved}))
                    if not 0 < np.linalg.norm(means - origin) < 1e-3 * np.linalg.norm(origin):
                        break
                yield means

    def _find_trend(self, start: Point, examples: Sequence[Values]) -> None:
        field, model = self.field, self.field.model
        involved = free_inputs(model, field.named("mu", "offset").values())
        origin, span = _means(self._origin), np.zeros((len(_means(self._origin)), 0))
        singles = self._one_at_a_time(start, [model.rvs_to_values[rv] for rv in involved])
        for joint, candidates in ((False, singles), (True, map(_means, examples))):
            before = span.shape[1]
            for means in filter(lambda values: np.isfinite(values).all(), candidates):
                rest = means - origin
                for _ in range(2):
                    rest = rest - span @ (span.T @ rest)
                if np.linalg.norm(rest) > self._rounding(means):
                    span = np.column_stack([span, rest / np.linalg.norm(rest)])
            if joint and span.shape[1] - before > 3:
                raise self._not_linear(involved)
        pivots = (
            np.sort(linalg.qr(span.T, mode="r", pivoting=True)[1][: span.shape[1]]) if span.size else np.zeros(0, int)
        )
        self._span = np.linalg.solve(span[pivots].T, span.T).T
        # For mu and each offset: its own pivots, and their places among all pivots.
        self._places: dict[str, tuple[Array, Array]] = {}
        for name in field.named("mu", "offset"):
            chosen = (pivots >= 0) & (pivots < self._origin[name].size)
            self._places[name], pivots = (pivots[chosen], chosen), pivots - self._origin[name].size

    def _rounding(self, means: Array) -> float:
        return 1e-9 * float(np.linalg.norm(means - _means(self._origin))) + 1e-12 * float(np.linalg.norm(means))

    def _not_linear(self, variables: Sequence[Any]) -> ValueError:
        return ValueError(
            f"mu or offset of {self.field.name!r} is not linear in {names(variables)}, so the field cannot be "
            "integrated out. Write it as coefficients times fixed covariates, or use KrylovGaussian with a likelihood."
        )

    def _require_noise_scale(self, values: Values) -> None:
        for name, graph in self.field.named("noise_sd").items():
            origin, sd = self._origin[name], values[name]
            if sd.size and not np.allclose(sd / origin, sd[0] / origin[0], rtol=1e-6, atol=0):
                raise ValueError(
                    f"noise_sd of {self.field.name!r} depends on {names(random_inputs(self.field.model, [graph]))} other "
                    "than as one scale times known factors. For several scales, split the data into kinds, as dicts."
                )

    def _trend(self, values: Values) -> Array:
        return np.concatenate(
            [values[name].flat[own] - self._origin[name].flat[own] for name, (own, _) in self._places.items()]
        )

    def members(self, points: Sequence[Point]) -> Members:
        pairs = [(_logs(values), self._trend(values)) for values in map(self.values, points)]
        kept = [pair for pair in pairs if np.isfinite(pair[0]).all() and np.isfinite(pair[1]).all()]
        return Members(np.array([logs for logs, _ in kept]), np.array([trend for _, trend in kept]))

    def checked_values(self, point: Point) -> Values:
        """As `values`, but raises unless they vary in the ways that were found at the start."""
        values = self.values(point)
        self._require_noise_scale(values)
        misfit = _means(values) - _means(self._origin) - self._span @ self._trend(values)
        if np.linalg.norm(misfit) > 1e3 * self._rounding(_means(values)) or not self.family.contains(_logs(values)):
            raise self._not_linear(self.field.hyperparameters)
        return values

    def problem(self, point: Point) -> tuple[LinearProblem, bool]:
        """The problem at `point`, and whether that lies outside the surface's range."""
        values = self.checked_values(point)
        outside = np.abs(self.surface.position(_logs(values))).max(initial=0.0) > 1
        return self.field.problem(values), bool(outside)

    def evaluate(self, random: Values) -> tuple[float, Values]:
        values = {**self._origin, **random}
        logs, gradients = _logs(values), {name: np.zeros(np.shape(random.get(name, ()))) for name in values}
        value, by_logs, by_trend = self.surface.evaluate(logs, self._trend(values))
        with np.errstate(all="ignore"):
            for name, gradient in zip(self._scales, np.nan_to_num(by_logs * np.exp(-logs))):
                gradients[name].flat[:1] = gradient
        for name, (own, chosen) in self._places.items():
            gradients[name].flat[own] = by_trend[chosen]  # only a random input has pivots
        return value, gradients

    def log_likelihood(self) -> Any:
        value = EvidenceOp(self)(*(self.field.inputs[name] for name in self.random))[0]
        return self.field.model.replace_rvs_by_values([value])[0]
