"""The hyperparameters of a joint plan as one vector, with their prior and the linear problems that they give."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..backend import Array, Streams
from ..marginal.posterior import HyperPosterior
from ..ops.base import interpret
from ..ops.precision import in_double
from .fields import Group, free_inputs
from .plan import MOST_HYPERPARAMETERS, Plan
from .view import Point, ravel_point


class HyperSpace:
    """The vector holds all other continuous variables too, if they are few. The `rest` stay where `hold` puts them."""

    def __init__(
        self, plan: Plan, start: Point, streams: Streams, *, jacobian: bool = True, compile_kwargs: Any = None
    ) -> None:
        model, self.groups, self.start = plan.model, plan.collapsed, start
        needed = {rv for group in self.groups for rv in group.hyperparameters}
        moved = [rv for rv in plan.others if rv.dtype.startswith("float")]
        moved = moved if plan.size(moved) <= MOST_HYPERPARAMETERS else [rv for rv in moved if rv in needed]
        self.variables = [model.rvs_to_values[rv] for rv in moved]
        self.rest = [model.rvs_to_values[rv] for rv in plan.others if rv not in moved]
        self._plan, self._settings = plan, (jacobian, compile_kwargs or {})
        self._prior = self._compile_prior([])
        self._origin = ravel_point(start, self.variables)
        self._units: Array = np.ones(len(self._origin))
        ends = np.cumsum([start[value.name].size for value in self.variables]).tolist()
        self._pieces = [
            (slice(end - start[value.name].size, end), start[value.name].shape)
            for value, end in zip(self.variables, ends)
        ]
        self.hold(start)
        self._inputs = [self._input_function(group) for group in self.groups]
        sds, active, logs = (
            self._prior_sds(),
            *(
                np.repeat([flag(rv) for rv in moved], [start[value.name].size for value in self.variables]).astype(bool)
                if moved
                else np.zeros(0, bool)
                for flag in (needed.__contains__, lambda rv: model.rvs_to_transforms[rv] is not None)
            ),
        )
        self._units = np.where(logs, np.minimum(sds, 1.0), sds)
        #: The coordinates that no transform bounds.
        self.unbounded = ~logs
        #: How far from the start other modes are looked for.
        self.spread = np.minimum(2.5 * sds / self._units, 5.0)
        first = zip(self.groups, self.problems(0 * self._origin))
        evidences = [group.evidence(each, streams.child(i)) for i, (group, each) in enumerate(first)]
        self.posterior = HyperPosterior(self.log_prior, self.problems, active, evidences)

    def _compile_prior(self, without: list[Any]) -> Any:
        density = pt.as_tensor_variable(self._plan.other_density(without, jacobian=self._settings[0]))
        inputs, (density,) = in_double([*self.variables, *self.rest], [density])
        compile_fn = self._plan.model.compile_fn
        function = compile_fn(density, inputs=inputs, point_fn=False, on_unused_input="ignore", **self._settings[1])
        function.trust_input = True  # checking the arguments takes longer than the density
        return function

    @contextmanager
    def without_rest(self) -> Iterator[None]:
        """Leave out the density of the `rest`, whose starting values would pull a scale of theirs towards zero."""
        whole, rest = self._prior, [self._plan.model.values_to_rvs[value] for value in self.rest]
        self._prior = self._compile_prior(rest) if rest else whole
        try:
            yield
        finally:
            self._prior = whole

    def _input_function(self, group: Group) -> tuple[dict[str, Array], list[str], Any]:
        """Its constant inputs, the names of the others, and the function that gives those."""
        model = group.model
        random = [name for name, graph in group.inputs.items() if free_inputs(model, [graph])]
        graphs = dict(zip(group.inputs, model.replace_rvs_by_values(list(group.inputs.values()))))
        constant = [name for name in graphs if name not in random]
        values = dict(zip(constant, map(np.array, interpret([], [graphs[name] for name in constant])())))
        return values, random, interpret(*in_double(self.variables, [graphs[name] for name in random]))

    def _prior_sds(self) -> Array:
        """From the prior's curvature at the start, with steps that shrink or grow to its own scale."""
        sds, centre = np.ones(len(self._origin)), self.log_prior(0 * self._origin)
        for axis, unit in enumerate(np.eye(len(sds))):
            for _ in range(8):
                bend = 2 * centre - self.log_prior(0.5 * sds[axis] * unit) - self.log_prior(-0.5 * sds[axis] * unit)
                if bend <= 0:  # a flat prior
                    sds[axis] = max(1.0, abs(self._origin[axis]))
                    break
                sds[axis] *= (change := float(np.clip(0.5 / np.sqrt(bend), 0.01, 100)) if np.isfinite(bend) else 0.1)
                if 0.7 < change < 1.4:
                    break
        return sds

    def hold(self, point: Point) -> None:
        self._held = [
            np.asarray(point[value.name], np.float64 if value.dtype == "float32" else value.dtype)
            for value in self.rest
        ]

    def _arguments(self, x: Array) -> list[Array]:
        flat = self._origin + self._units * x
        return [flat[own].reshape(shape) for own, shape in self._pieces]

    def point(self, x: Array) -> Point:
        return {value.name: own.astype(value.dtype) for value, own in zip(self.variables, self._arguments(x))}

    def coordinates(self, point: Point) -> Array:
        return (ravel_point(point, self.variables) - self._origin) / self._units

    def log_prior(self, x: Array) -> float:
        with np.errstate(all="ignore"):
            value = float(self._prior(*self._arguments(x), *self._held))
        return value if value < np.inf else -np.inf

    def problems(self, x: Array) -> list[Any]:
        found: list[Any] = []
        for group, (constant, random, function) in zip(self.groups, self._inputs):
            with np.errstate(all="ignore"):
                values = constant | dict(zip(random, map(np.array, function(*self._arguments(x)))))
            found.append(group.problem({name: values[name] for name in group.inputs}))
        return found
