"""Part of a model with another density, for PyMC's own step methods to work on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep

from ..backend import Array
from ..ops.base import interpret

#: The values of a model's value variables, by name.
Point = dict[str, Any]


def ravel_point(point: Point, variables: Sequence[Any]) -> Array:
    return np.concatenate([np.zeros(0), *(np.ravel(point[variable.name]) for variable in variables)])


def unravel_point(flat: Array, variables: Sequence[Any], point: Point) -> Point:
    """`point`, with `variables` taken from `flat`."""
    pieces = np.split(flat, np.cumsum([point[variable.name].size for variable in variables])[:-1])
    return point | {
        variable.name: piece.reshape(point[variable.name].shape) for variable, piece in zip(variables, pieces)
    }


def own_scale(model: Any, point: Point, variables: Sequence[Any]) -> dict[str, Array]:
    """The values of the model's `variables` at `point`, by name."""
    function = interpret(model.value_vars, model.replace_rvs_by_values(variables))
    values = function(*(point[value.name] for value in model.value_vars)) if variables else []
    return {variable.name: np.array(value) for variable, value in zip(variables, values)}


class View(pm.Model):
    """Shares `variables` with `model`, and has the log density `density`, a graph of their value variables."""

    def __init__(self, source: Any, variables: Sequence[Any], density: Any) -> None:
        super().__init__(model=None)
        self.density = density
        for rv in variables:
            self.free_RVs.append(rv)
            self.named_vars[rv.name] = rv
            self.rvs_to_values[rv] = source.rvs_to_values[rv]
            self.values_to_rvs[source.rvs_to_values[rv]] = rv
            self.rvs_to_transforms[rv] = source.rvs_to_transforms[rv]
            self.rvs_to_initial_values[rv] = source.rvs_to_initial_values[rv]

    def logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        if vars is not None or not jacobian or not sum:
            raise NotImplementedError("This step method needs parts of the density that the field's sampler hides.")
        return self.density

    def restrict(self, point: dict[str, Any]) -> dict[str, Any]:
        return {value.name: point[value.name] for value in self.value_vars}

    def typed(self, point: dict[str, Any]) -> dict[str, Any]:
        """As `restrict`, in each variable's own dtype, which compiled steps take on trust."""
        return {value.name: np.asarray(point[value.name], value.dtype) for value in self.value_vars}


def density_without(model: Any, dropped: Sequence[Any], *, jacobian: bool = True) -> Any:
    """The model's log density, without the terms of the variables `dropped`."""
    kept = [term for term in dict.fromkeys([*model.basic_RVs, *model.potentials]) if term not in dropped]
    return model.logp(vars=kept, jacobian=jacobian) if kept else 0.0


class OnView(CompoundStep):
    """PyMC's own steps, which see only the variables of `view`."""

    def __init__(self, methods: Sequence[Any], view: View) -> None:
        super().__init__(methods)
        self.view = view

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        moved, stats = super().step(self.view.restrict(point))
        return point | moved, stats
