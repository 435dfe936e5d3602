"""Finds where the hyperparameters' posterior lies, and fits each field's surface there.

A trust-region search on rough surfaces finds the mode. Short pilot chains then settle the range, the final surface
is fitted to it and checked, and the last pilot gives NUTS its metric and its starting points.
"""

import logging
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.core import ValueGradFunction
from pymc.step_methods.hmc import quadpotential

from ..backend import Array, ConvergenceError, Streams
from ..marginal.newton import Maximum, maximise
from ..marginal.progress import Progress
from ..marginal.surface import Box, Members, Surface
from ..ops.compat import default_steps, start_chain
from ..ops.precision import in_double
from .collapsed import Collapsed
from .fields import Field, names
from .monitors import judge_interpolation
from .plan import Plan
from .view import OnView, Point, View, ravel_point, unravel_point

#: The error allowed in the log likelihood. It moves no posterior mean by more than as many sds.
SURFACE_TOL = 0.05
_PILOT_TUNE, _PILOT_DRAWS = 150, 400
_DENSE_METRIC = 25
_log = logging.getLogger("pymc.krylov")  # shown and silenced with PyMC's own messages


class Hyperparameters:
    """All of a model's variables but its fields, under the density with the linear fields integrated out."""

    def __init__(
        self, plan: Plan, start: Point, streams: Streams, *, jacobian: bool = True, compile_kwargs: Any = None
    ) -> None:
        self.collapsed = [Collapsed(field, start) for field in plan.fields if field in plan.collapsed]
        density = plan.other_density(jacobian=jacobian) + sum(each.log_likelihood() for each in self.collapsed)
        self.view = View(plan.model, plan.others, density)
        self.point, self._compile_kwargs = self.view.restrict(start), compile_kwargs
        self.streams = streams.reserving(field.name for field in plan.fields)
        self.continuous = self.view.continuous_value_vars
        if not self.continuous:
            raise ValueError(
                f"The variables {names(self.view.free_RVs)} are all discrete, so there is no mode to find."
            )
        self.function = self.view.logp_dlogp_function(
            ravel_inputs=True, initial_point=self.point, **(compile_kwargs or {})
        )
        self._objective = self.function if self.function.dtype == "float64" else self._in_double()
        self.draws: list[Point] = []

    def _in_double(self) -> Any:
        """`function` for the search, which takes differences of its gradient."""
        variables, density = in_double(self.continuous, [self.view.density])
        discrete = {variable: self.point[variable.name] for variable in self.view.discrete_value_vars}
        settings = {"model": self.view, "initial_point": self._unflat(self._flat(self.point)), "ravel_inputs": True}
        return ValueGradFunction(
            density, variables, discrete, dtype="float64", **settings, **(self._compile_kwargs or {})
        )

    def _flat(self, point: Point) -> Array:
        return ravel_point(point, self.continuous)

    def _unflat(self, flat: Array) -> Point:
        return unravel_point(flat, self.continuous, self.point)

    def _density(self) -> float:
        for function in (self.function, self._objective):
            function.set_extra_values(self.point)
        with np.errstate(all="ignore"):
            return float(self._objective(self._flat(self.point))[0])

    def _climb(self, chosen: Array, pull: float) -> Maximum:
        """Move the `chosen` entries to the mode, while a spring of stiffness `pull` holds them to the surfaces' centres."""
        flat = self._flat(self.point)

        def objective(part: Array) -> tuple[float, Array]:
            flat[chosen] = part
            with np.errstate(all="ignore"):
                value, gradient = self._objective(flat.copy())
            return float(value), np.array(gradient)[chosen]

        for each in self.collapsed:
            each.surface.pull = pull
        best = maximise(objective, flat[chosen])
        for each in self.collapsed:
            each.surface.pull = 0.0
        flat[chosen] = best.point
        self.point = self._unflat(flat)
        return best

    def _step(self, chosen: Array, pull: float) -> tuple[Maximum, bool]:
        """Slacken the spring until the mode is reached, or the edge of a surface's unit ball; say whether it was the mode."""
        reach = 0.0
        while True:
            before, last = self._flat(self.point), reach
            best = self._climb(chosen, pull := pull / 4 if pull > 0.2 else 0.0)
            logs = [each.members([self.point]).logs[0] for each in self.collapsed]
            reach = max(float(np.linalg.norm(each.surface.position(own))) for each, own in zip(self.collapsed, logs))
            if reach > 1:
                self.point = self._unflat(before + (self._flat(self.point) - before) * (1 - last) / (reach - last))
            if reach > 1 or not pull:
                self._require_linear([self.point])
                return best, reach <= 1

    def _require_linear(self, points: Sequence[Point]) -> None:
        for each in self.collapsed:
            for point in points:
                each.checked_values(point)

    def _new_surface(self, each: Collapsed, box: Box, *, rough: bool, local: bool = False) -> None:
        streams = self.streams.child(self.collapsed.index(each))
        each.surface = Surface(each.family, box, streams, rough=rough, local=local)

    def _centre(self, axes: Sequence[Array], *, rough: bool) -> None:
        """Start new surfaces, which so far know only the likelihood at the present point."""
        for each, own in zip(self.collapsed, axes):
            box = Box(each.family.coordinates(each.members([self.point]).logs[0]), own)
            self._new_surface(each, box, rough=rough, local=True)

    def search(self, variables: Sequence[Any], *, rough: bool = True) -> tuple[Array, Maximum]:
        """Find the mode in `variables` by trust regions; return their places and the maximum.

        Each region is an ellipsoid with a quadratic surface on it. It follows the curvature, because many data make
        narrow ridges. A search that is not `rough` refines the result of one that was.
        """
        chosen = np.concatenate([np.full(self.point[each.name].size, each in variables) for each in self.continuous])
        tol, sds, radius = (0.5, 4.0, 1.0) if rough else (0.01, 1.5, 0.2)
        stiff = 10.0 * sum(each.family.sizes.sum() for each in self.collapsed)

        def next_axes() -> list[Array]:
            return [each.surface.axes_around(each.members([self.point]), sds, radius) for each in self.collapsed]

        self._centre([np.eye(each.family.dim) for each in self.collapsed] if rough else next_axes(), rough=rough)
        if not np.isfinite(self._density()):
            raise ValueError("The model's density is zero at its initial point. Check the priors, or give initvals.")
        progress = Progress("Finding the hyperparameters' mode")
        for count in range(40):
            progress(f"step {count + 1}, log density {self._density():.6g}")
            self._climb(chosen, stiff)
            start, value, axes = self.point, self._density(), [each.surface.box.axes for each in self.collapsed]
            for each in self.collapsed:
                each.surface.fit(each.members([start] * 16), 0.02 if rough else 1e-4, degree=2)
            best, arrived = self._step(chosen, stiff)
            if (promised := self._density() - value) < tol / 10:
                return chosen, best
            surfaces = [each.surface for each in self.collapsed]
            self._centre(next_axes(), rough=rough)
            shortfall = value + promised - self._density()
            slack = tol + sum(surface.bias for surface in (*surfaces, *(each.surface for each in self.collapsed)))
            if arrived and abs(shortfall) < slack:
                for each, surface in zip(self.collapsed, surfaces):
                    each.surface = surface
                return chosen, best
            if not shortfall < 0.9 * promised + slack:
                self.point, radius = start, radius / 1.5
                self._centre([own / 2.5 for own in axes], rough=rough)
            elif shortfall > 0.5 * promised + slack:
                radius /= 1.5
            elif not arrived:
                radius = min(1.5 * radius, 2.5)
        raise ConvergenceError(
            "The search for the hyperparameters' mode did not settle. Give them proper, narrower priors."
        )

    def mode(self) -> tuple[Array, Maximum]:
        """A rough `search` in the variables that the fields depend on."""
        return self.search([variable for each in self.collapsed for variable in each.variables])

    def _laplace_draws(self, chosen: Array, best: Maximum) -> list[Point]:
        sds = np.sqrt(np.diag(best.covariance))
        correlation = best.covariance / np.outer(sds, sds)
        offsets = sds * self.streams.generator(0).multivariate_normal(0 * sds, correlation, 200, method="eigh")
        self.covariance = np.eye(len(chosen))
        for _ in range(40):  # a flat direction has a far wider Laplace approximation than any surface should
            flats = np.tile(self._flat(self.point), (len(offsets), 1))
            flats[:, chosen] += offsets
            draws = [self._unflat(flat) for flat in flats]
            logs = [each.members(draws).logs for each in self.collapsed]
            if all(len(own) > 100 and own.std(axis=0).max() < 1 for own in logs):
                break
            offsets *= 0.7
        self.covariance[np.ix_(chosen, chosen)] = np.cov(offsets.T) + 1e-6 * np.diag(offsets.var(axis=0))
        return draws

    def nuts(self, **options: Any) -> Any:
        """NUTS on the continuous variables, with a metric that starts from what is known of the posterior."""
        mean, size = self._flat(self.point), len(self.covariance)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
            if size <= _DENSE_METRIC:
                metric = quadpotential.QuadPotentialFullAdapt(size, mean, self.covariance, 50, update_window=10)
            else:
                metric = quadpotential.QuadPotentialDiagAdapt(size, mean, np.diag(self.covariance), 10)
        settings = {} if {"potential", "scaling"} & set(options) else {"potential": metric, "step_scale": 0.7}
        return pm.NUTS(
            self.continuous,
            model=self.view,
            logp_dlogp_func=self.function,
            initial_point=self.view.typed(self.point),
            **(settings | options),
        )

    def steps(self, variables: Sequence[Any], nuts: dict[str, Any]) -> OnView:
        """The steps for those of `variables` that belong here."""
        together = all(variable in variables for variable in self.continuous)
        rest = [
            variable
            for variable in variables
            if variable in self.view.value_vars and not (together and variable in self.continuous)
        ]
        settings = {"initial_point": self.view.typed(self.point), "compile_kwargs": self._compile_kwargs}
        others = default_steps(self.view, rest, nuts, **settings) if rest else []
        return OnView([self.nuts(**nuts), *others] if together else others, self.view)

    def _pilot(self, number: int) -> None:
        step, point, draws = self.steps(self.view.value_vars, {}), self.view.typed(self.point), []
        start_chain(step, np.random.default_rng([*self.streams.key, number]), _PILOT_TUNE, _PILOT_DRAWS)
        for index in range(_PILOT_TUNE + _PILOT_DRAWS):
            if index == _PILOT_TUNE:
                step.stop_tuning()
            point = step.step(point)[0]
            draws.append(point)
        self.draws = draws[_PILOT_TUNE:]
        self._require_linear(self.draws[::40])
        flats = np.array([self._flat(draw) for draw in self.draws])
        self.covariance = np.atleast_2d(np.cov(flats.T)) + 1e-6 * np.diag(np.diag(self.covariance))
        scores = np.square((flats - flats.mean(axis=0)) / np.sqrt(np.diag(self.covariance))).sum(axis=1)
        self.point = self.draws[int(np.argmin(scores))]

    def _settle(self, draws: list[Point], *, rough: bool) -> list[Point]:
        """Widen the surfaces until a pilot chain stays clear of their edges."""
        pending = list(self.collapsed)
        for attempt in range(8):
            for each in pending:
                members = each.members(draws)
                box = Box.around(each.family.coordinates(members.logs))
                self._new_surface(each, box, rough=rough)
                each.surface.fit(members, 0.5 if rough else SURFACE_TOL, degree=4 if rough else None)
            self._pilot(2 * attempt + rough)
            reach = {each: np.abs(each.surface.position(each.members(self.draws).logs)) for each in self.collapsed}
            pending = [each for each in self.collapsed if reach[each].max(initial=0.0) > 0.92]
            if not pending:
                return self.draws
            draws = self.draws
        raise ConvergenceError(
            f"The posterior of {names(pending[0].field.hyperparameters)} keeps leaving every range on which the "
            "likelihood is interpolated, so it is probably improper. Give them proper priors."
        )

    def _verify(self, each: Collapsed) -> dict[str, float]:
        members, surface = each.members(self.draws), each.surface
        # One central draw, and two from the outskirts.
        order = np.argsort(np.linalg.norm(surface.position(members.logs), axis=1))[[len(self.draws) // 2, -40, -8]]
        chosen, tol = Members(members.logs[order], members.trends[order]), SURFACE_TOL
        while (error := surface.check(chosen)) > 2 * SURFACE_TOL and tol > 0.005:
            tol /= 4
            surface.fit(members, tol)
        surface.forget_profiles()
        shift, who = surface.probe_shift(members), names(each.field.hyperparameters)
        judge_interpolation(who, error, shift)
        return {"surface_error": error, "surface_probe_shift": shift, "surface_runs": surface.runs}

    def fit(self) -> dict[Field, dict[str, float]]:
        """Fit the final surfaces, and return the figures of their accuracy."""
        _log.info("Integrating the field out (1/3): finding the hyperparameters' mode")
        draws = self._settle(self._laplace_draws(*self.mode()), rough=True)
        _log.info("Integrating the field out (2/3): interpolating their likelihood")
        self._settle(draws, rough=False)
        _log.info("Integrating the field out (3/3): checking it")
        return {each.field: self._verify(each) for each in self.collapsed}
