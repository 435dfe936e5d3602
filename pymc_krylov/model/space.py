"""Continuous hyperparameters as one vector, with their prior and the problems that they give."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from ..backend import Array, Streams
from ..marginal.posterior import HyperPosterior
from ..ops.base import interpret
from ..ops.precision import in_double
from .graphs import Point, free_inputs
from .group import Group
from .plan import Plan

#: How far from the start other modes are looked for: in prior sds, and at most on the unconstrained scale.
_SPREAD_SDS, _WIDEST_SPREAD = 2.5, 5.0
#: Uneven, so that no period fits them.
_LINE = np.array([-1.0, -0.67, -0.41, -0.13, 0.07, 0.37, 0.71, 1.0])


def in_own_precision(value: Variable, array: Array) -> Array:
    """As the functions of `in_double` take it."""
    return np.asarray(array, np.float64 if value.dtype == "float32" else value.dtype)


class GroupInputs:
    """The values of a group's inputs, as a function of the value variables `arguments`."""

    def __init__(self, group: Group, arguments: Sequence[Variable]) -> None:
        model = group.model
        self.group = group
        self.random = [name for name, graph in group.inputs.items() if free_inputs(model, [graph])]
        self.graphs = dict(zip(group.inputs, model.replace_rvs_by_values(list(group.inputs.values()))))
        constant = [name for name in self.graphs if name not in self.random]
        self._constant = dict(zip(constant, map(np.array, interpret([], [self.graphs[name] for name in constant])())))
        self._function = interpret(*in_double(arguments, [self.graphs[name] for name in self.random]))

    def varying(self, arguments: Sequence[Array]) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            return dict(zip(self.random, map(np.array, self._function(*arguments))))

    def values(self, varying: dict[str, Array]) -> dict[str, Array]:
        values = self._constant | varying
        return {name: values[name] for name in self.group.inputs}

    def problem(self, varying: dict[str, Array]) -> Any:
        return self.group.problem(self.values(varying))


class HyperSpace:
    """The vector x of the variables `moved`. It is 0 at the start, by default the plan's, and in units of about their prior sds.

    The plan's other variables, the `rest`, stay at the start unless a point is given for them. Their own densities are no part
    of the prior, since their starting values would pull a scale of theirs towards zero.
    """

    def __init__(
        self,
        plan: Plan,
        moved: Sequence[Variable],
        compile_kwargs: dict[str, Any] | None = None,
        start: Point | None = None,
    ) -> None:
        start = start or plan.start
        self.plan = plan
        self.moved = moved
        self.variables = plan.values(moved)
        self.rest = [rv for rv in plan.others if rv not in moved]
        self._compile_kwargs = compile_kwargs or {}
        self._all = [*self.variables, *plan.values(self.rest)]
        self._held = self._rest_at(start)
        self._shapes = [start[value.name].shape for value in self.variables]
        sizes = [start[value.name].size for value in self.variables]
        self._slices = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes, dtype=int))]
        #: For each coordinate, the name of its variable.
        self.names = [rv.name for rv, size in zip(moved, sizes) for _ in range(size)]
        self._origin = self._flat(start)
        self.size = len(self._origin)
        self._prior = self._compile(plan.other_density(without=self.rest))
        self.inputs = [GroupInputs(group, self._all) for group in plan.varying]
        #: Whether the `rest` and the variables that it holds, or the groups, depend on each other.
        self.is_linked = not set(self.rest).isdisjoint(plan.linked_to([*moved, *plan.hyperparameters]))
        self.active = np.repeat([rv in plan.hyperparameters for rv in moved], sizes).astype(bool)
        #: The coordinates that no transform bounds.
        self.unbounded = np.repeat([plan.model.rvs_to_transforms[rv] is None for rv in moved], sizes).astype(bool)
        self.units: Array = np.ones(self.size)
        sds = self._prior_sds()
        self.units = np.where(self.unbounded, sds, np.minimum(sds, 1.0))
        self._spread = np.minimum(_SPREAD_SDS * sds / self.units, _WIDEST_SPREAD)

    def _compile(self, density: Variable) -> Callable[..., Array]:
        inputs, (density,) = in_double(self._all, [density])
        function = self.plan.model.compile_fn(
            density, inputs=inputs, point_fn=False, on_unused_input="ignore", **self._compile_kwargs
        )
        function.trust_input = True  # checking the arguments takes longer than the density
        return function

    def _prior_sds(self) -> Array:
        """From the prior's curvature at the start, with steps that shrink or grow to its own scale."""
        sds = np.ones(self.size)
        centre = self.log_prior(np.zeros(self.size))
        for axis, unit in enumerate(np.eye(self.size)):
            for _ in range(8):
                step = 0.5 * sds[axis] * unit
                bend = 2 * centre - self.log_prior(step) - self.log_prior(-step)
                if bend <= 0:  # a flat prior
                    sds[axis] = max(1.0, abs(self._origin[axis]))
                    break
                change = float(np.clip(0.5 / np.sqrt(bend), 0.01, 100)) if np.isfinite(bend) else 0.1
                sds[axis] *= change
                if 0.7 < change < 1.4:
                    break
        return sds

    def _flat(self, point: Point) -> Array:
        return np.concatenate([np.zeros(0), *(np.ravel(point[value.name]) for value in self.variables)])

    def _rest_at(self, point: Point) -> list[Array]:
        return [in_own_precision(value, point[value.name]) for value in self.plan.values(self.rest)]

    def _arguments(self, x: Array, rest: Point | None = None) -> list[Array]:
        flat = self._origin + self.units * x
        own = [flat[part].reshape(shape) for part, shape in zip(self._slices, self._shapes)]
        return [*own, *(self._held if rest is None else self._rest_at(rest))]

    def point(self, x: Array) -> Point:
        return {value.name: own.astype(value.dtype) for value, own in zip(self.variables, self._arguments(x))}

    def coordinates(self, point: Point) -> Array:
        return (self._flat(point) - self._origin) / self.units

    def _density(self, function: Callable[..., Array], arguments: list[Array]) -> float:
        with np.errstate(all="ignore"):
            value = float(function(*arguments))
        return value if value < np.inf else -np.inf

    def log_prior(self, x: Array) -> float:
        return self._density(self._prior, self._arguments(x))

    @cached_property
    def _whole_prior(self) -> Callable[..., Array]:
        return self._compile(self.plan.other_density())

    def prior_change(self, x: Array, rest: Point) -> float:
        """What the `rest` add to the log prior, at their values in that point."""
        return self._density(self._whole_prior, self._arguments(x, rest)) - self.log_prior(x)

    def problems(self, x: Array, rest: Point | None = None) -> list[Any]:
        arguments = self._arguments(x, rest)
        return [each.problem(each.varying(arguments)) for each in self.inputs]

    def _turns_back(self, axis: int) -> bool:
        """Whether the groups' inputs rise and fall along this coordinate."""
        points = np.outer(self._spread[axis] * _LINE, np.eye(self.size)[axis])
        for inputs in self.inputs:
            found = [inputs.varying(self._arguments(x)) for x in points]
            for name in inputs.random:
                steps = np.nan_to_num(
                    np.diff([np.asarray(each[name], float) for each in found], axis=0), posinf=0, neginf=0
                )
                if np.abs(steps).sum() > 1.05 * np.abs(steps.sum(axis=0)).sum():
                    return True
        return False

    def posterior(self, streams: Streams) -> HyperPosterior:
        pairs = zip(self.plan.varying, self.problems(np.zeros(self.size)))
        likelihoods = [group.likelihood(problem, streams.named(group.name)) for group, problem in pairs]
        with np.errstate(all="ignore"):
            wavy = [axis for axis in np.flatnonzero(self.active).tolist() if self._turns_back(axis)]
        return HyperPosterior(self.log_prior, self.problems, likelihoods, self.active, self._spread, wavy, self.names)
