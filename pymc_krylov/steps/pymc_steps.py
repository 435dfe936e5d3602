"""PyMC's own steps, on part of a model with a density of ours."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep
from pymc.step_methods.hmc import quadpotential
from pytensor.graph.basic import Variable

from ..backend import Array, ConvergenceError, Streams
from ..marginal.modes import find_modes
from ..model.collapsed import CollapsedGroup
from ..model.graphs import Point, evaluate, is_continuous, names
from ..model.plan import Plan
from ..model.space import HyperSpace
from ..ops.compat import default_steps, start_chain
from .base import Stats

#: Up to this many entries their mode is searched for first, and up to the second NUTS has a dense metric.
_MOST_SEARCHED, _DENSE_METRIC = 100, 40
#: Chains start from the Gaussian around the mode, this many times as wide.
_DISPERSION = 2.0


@dataclass(frozen=True)
class StepOptions:
    """What `pm.sample` was given for its steps."""

    nuts: dict[str, Any] = field(default_factory=dict)
    compile_kwargs: dict[str, Any] | None = None


class Submodel(pm.Model):
    """Shares `variables` with `model`, and has the log density `density`, a graph of their value variables."""

    def __init__(self, model: pm.Model, variables: Sequence[Variable], density: Variable) -> None:
        super().__init__(model=None)
        self.density = density
        for rv in variables:
            value = model.rvs_to_values[rv]
            self.free_RVs.append(rv)
            self.named_vars[rv.name] = rv
            self.rvs_to_values[rv] = value
            self.values_to_rvs[value] = rv
            self.rvs_to_transforms[rv] = model.rvs_to_transforms[rv]
            self.rvs_to_initial_values[rv] = model.rvs_to_initial_values[rv]

    def logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Variable:
        if vars is not None or not jacobian or not sum:
            raise NotImplementedError("This step method needs parts of the density that the field's sampler hides.")
        return self.density

    def restrict(self, point: Point) -> Point:
        """In each variable's own dtype, which compiled steps take on trust."""
        return {value.name: np.asarray(point[value.name], value.dtype) for value in self.value_vars}

    def is_possible(self, point: Point) -> bool:
        return bool(np.isfinite(evaluate(self, [self.density], point)[0]))


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """A typical `point`, and the `covariance` of the posterior of the value variables `searched` around it."""

    point: Point
    searched: Sequence[Variable] = ()
    covariance: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def scattered(self, variables: Sequence[Variable], share: float, rng: np.random.Generator) -> Point:
        """A start for the `variables`. Those that were not searched get PyMC's usual jitter."""
        offsets = iter(_DISPERSION * np.linalg.cholesky(self.covariance) @ rng.standard_normal(len(self.covariance)))
        start = {}
        for value in variables:
            own = self.point[value.name]
            if value in self.searched:
                own = own + share * np.reshape([next(offsets) for _ in range(own.size)], own.shape)
            elif is_continuous(value):
                own = own + share * rng.uniform(-1, 1, own.shape)
            start[value.name] = np.asarray(own, value.dtype)
        return start

    def metric(self, variables: Sequence[Variable]) -> quadpotential.QuadPotential:
        """For NUTS on `variables`, which include the searched ones."""
        mean = np.concatenate([np.ravel(self.point[value.name]) for value in variables])
        known = np.concatenate([np.full(self.point[value.name].size, value in self.searched) for value in variables])
        if len(mean) > _DENSE_METRIC:
            variances = np.ones(len(mean))
            variances[known] = np.diag(self.covariance)
            return quadpotential.QuadPotentialDiagAdapt(len(mean), mean, variances, 10)
        covariance = np.eye(len(mean))
        covariance[np.ix_(known, known)] = self.covariance
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
            return quadpotential.QuadPotentialFullAdapt(len(mean), mean, covariance, 200, update_window=10)


def find_neighbourhood(plan: Plan, smooth: Sequence[Variable], streams: Streams, options: StepOptions) -> Neighbourhood:
    """Around the mode of those `smooth` variables that the groups depend on; or at the start, if that cannot be found."""
    moved = [rv for rv in smooth if rv in plan.hyperparameters]
    if 0 < plan.size(moved) <= _MOST_SEARCHED:
        space = HyperSpace(plan, moved, options.compile_kwargs)
        with suppress(ConvergenceError):
            mode = find_modes(space.posterior(streams), 0.1, several=False)[0]
            # A direction that the data leave open is far wider in the Laplace approximation than in the prior.
            covariance = np.linalg.inv(np.linalg.inv(mode.covariance) + 0.1 * np.eye(space.size))
            return Neighbourhood(
                plan.start | space.point(mode.x), space.variables, covariance * np.outer(space.units, space.units)
            )
    return Neighbourhood(plan.start)


class SubmodelSteps(CompoundStep):
    """PyMC's steps for the variables `moved`, which see only those of `submodel`. Each chain starts somewhere else `around`.

    Continuous variables that are `rough` get the slice sampler, which needs no gradient.
    """

    def __init__(
        self,
        submodel: Submodel,
        moved: Sequence[Variable],
        rough: Sequence[Variable],
        around: Neighbourhood,
        options: StepOptions,
    ) -> None:
        self.submodel = submodel
        self.around = around
        self.moved = [submodel.rvs_to_values[rv] for rv in moved]
        if not submodel.is_possible(around.point):
            raise ValueError(f"The density of {names(moved)} is zero or NaN at their initial values. Give initvals.")
        sliced = [submodel.rvs_to_values[rv] for rv in moved if rv in rough and is_continuous(rv)]
        usual = [value for value in self.moved if value not in sliced]
        settings = {"initial_point": submodel.restrict(around.point), "compile_kwargs": options.compile_kwargs}
        metric: Callable[..., Any] | None = around.metric if around.searched else None
        methods = default_steps(submodel, usual, options.nuts, metric, **settings)
        super().__init__([*methods, *(pm.Slice([value], model=submodel, **settings) for value in sliced)])
        self.started = False
        self._rng = np.random.default_rng(0)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self._rng, *generators = rng.spawn(1 + len(self.methods))
        self.started = False
        for method, generator in zip(self.methods, generators):
            start_chain(method, generator, tune, draws)

    def set_rng(self, rng: np.random.Generator) -> None:
        self.setup_chain(rng, 0, 0)

    def _start(self, point: Point) -> Point:
        for share in (1.0, 1.0, 1.0, 0.3, 0.1, 0.0):
            start = point | self.around.scattered(self.moved, share, self._rng)
            if self.submodel.is_possible(start):
                break
        return start

    def step(self, point: Point) -> tuple[Point, Stats]:
        if not self.started:
            point = self._start(point)
            self.started = True
        moved, stats = super().step(self.submodel.restrict(point))
        return point | moved, stats


def collapsed_submodel(plan: Plan, typical: Point, streams: Streams) -> tuple[Submodel, list[CollapsedGroup]]:
    """The plan's other variables, with its groups integrated out."""
    groups = [CollapsedGroup(group, typical, streams.named(group.name)) for group in plan.collapsed]
    return Submodel(plan.model, plan.others, plan.other_density() + sum(each.graph for each in groups)), groups
