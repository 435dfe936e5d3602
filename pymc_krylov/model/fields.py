"""The fields of a model, read from its graph, so that `pm.do` and `pm.set_data` are honoured."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pymc import Model
from pytensor.graph.basic import Variable

from ..backend import checked_device
from ..linear.inversion import SolveOptions
from ..ops.draws import ReadingsRV
from ..ops.specification import DATA_INPUTS, FieldSpecification
from .dims import require_same_coords
from .graphs import is_field, random_inputs

#: `pm.sample` builds the steps, and has no argument through which `pk.sample` could pass this on.
_device: ContextVar[str | None] = ContextVar("device", default=None)


@dataclass(frozen=True, eq=False)
class Field:
    """A field, with the observed variables that its component registered and the options of this call."""

    model: Model
    rv: Variable
    observations: list[Variable]
    options: SolveOptions

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def specification(self) -> FieldSpecification:
        return self.rv.owner.op.specification

    @cached_property
    def inputs(self) -> dict[str, Variable]:
        """The graphs of what its component was given, under the names that `FieldSpecification` gives them."""
        op = self.rv.owner.op
        inputs = dict(zip(op.names, op.dist_params(self.rv.owner)))
        for number, rv in enumerate(self.observations):
            graphs = self.model.rvs_to_values[rv], *rv.owner.op.dist_params(rv.owner)[1:]
            inputs |= {f"{key}.{number}": graph for key, graph in zip(DATA_INPUTS, graphs)}
        return inputs


@contextmanager
def fields_on(device: Any) -> Iterator[None]:
    """The fields that are found within it solve on `device`, also those that `pm.sample` finds."""
    token = _device.set(checked_device(device))
    try:
        yield
    finally:
        _device.reset(token)


def on_chosen_device(options: SolveOptions) -> SolveOptions:
    device = _device.get()
    return options if device is None else options.on(device)


def find_fields(model: Model) -> list[Field]:
    own_data = [rv for rv in dict.fromkeys(model.observed_RVs) if isinstance(rv.owner.op, ReadingsRV)]
    fields = []
    for rv in filter(is_field, model.free_RVs):
        specification = rv.owner.op.specification
        require_same_coords(model, rv.name, specification.coords, specification.matched)
        observations = [
            data
            for data in own_data
            if data.owner.op.specification in specification.observations
            and rv in random_inputs(model, data.owner.inputs)
        ]
        fields.append(Field(model, rv, observations, on_chosen_device(specification.options)))
    return fields
