"""The fields of a model, read from its graph, so that `pm.do` and `pm.set_data` are honoured."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from ..covariances.parameters import Values
from ..inputs import Labels, match, real_array
from ..linear.problem import LinearProblem
from ..ops.base import interpret
from ..ops.draws import FieldRV, ReadingsRV
from ..ops.products import MatVec
from ..ops.source import DATA_INPUTS, Source
from .dims import with_labels


def random_inputs(model: Any, graphs: Iterable[Any]) -> list[Any]:
    """The model's random variables that `graphs` read directly, in the model's order."""
    found = set(ancestors(list(graphs), blockers=model.basic_RVs))
    return [rv for rv in model.basic_RVs if rv in found]


def free_inputs(model: Any, graphs: Iterable[Any]) -> list[Any]:
    """The free variables that `graphs` move with: those that they read, and those in the bounds of these."""
    found, pending = set(), random_inputs(model, graphs)
    while pending:
        if (rv := pending.pop()) in model.free_RVs and rv not in found:
            found.add(rv)
            if (transform := model.rvs_to_transforms[rv]) is not None:
                pending += random_inputs(model, [transform.backward(model.rvs_to_values[rv], *rv.owner.inputs)])
    return [rv for rv in model.free_RVs if rv in found]


def refuse_unregistered(model: Any, graphs: Iterable[Any], where: str) -> None:
    for variable in ancestors(list(graphs), blockers=model.basic_RVs):
        if variable.owner and isinstance(variable.owner.op, RandomVariable) and variable not in model.basic_RVs:
            raise ValueError(f"{where} depends on the random variable {variable}, which is not part of this model.")


def names(variables: Iterable[Any]) -> str:
    return ", ".join(repr(variable.name) for variable in variables)


@dataclass(frozen=True, eq=False)
class Field:
    """A field, the data that its component registered, and everything else whose density involves it."""

    model: Any
    rv: Any
    readings: list[Any]
    dependants: list[Any]

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def source(self) -> Source:
        return self.rv.owner.op.source

    @property
    def value(self) -> Any:
        return self.model.rvs_to_values[self.rv]

    @cached_property
    def inputs(self) -> dict[str, Any]:
        """The graphs of its problem's inputs, under the names that `Source` gives them."""
        inputs = dict(zip(self.rv.owner.op.names, self.rv.owner.op.dist_params(self.rv.owner)))
        for number, rv in enumerate(self.readings):
            graphs = self.model.rvs_to_values[rv], *rv.owner.op.dist_params(rv.owner)[1:]
            inputs |= {f"{key}.{number}": graph for key, graph in zip(DATA_INPUTS, graphs)}
        return inputs

    def named(self, *kinds: str) -> dict[str, Any]:
        """The inputs of these kinds, such as "cov" or "noise_sd"."""
        return {name: graph for name, graph in self.inputs.items() if name.partition(".")[0] in kinds}

    @cached_property
    def hyperparameters(self) -> list[Any]:
        """The free variables that the linear problem depends on."""
        return free_inputs(self.model, self.inputs.values())

    def problem(self, values: Values) -> LinearProblem:
        return self.source.problem([rv.owner.op.source for rv in self.readings], values)

    def problem_at(self, point: Mapping[str, Any] | None = None) -> LinearProblem:
        """With the free variables set at `point`, by name and on their own scale."""
        model, point, graphs, values = self.model, point or {}, list(self.inputs.values()), []
        variables = random_inputs(model, graphs)
        if absent := [rv for rv in variables if rv in model.free_RVs and rv.name not in point]:
            raise ValueError(
                f"{self.name!r} depends on the random variables {names(absent)}; give their values as point=."
            )
        for rv in variables:
            given = point[rv.name] if rv in model.free_RVs else model.rvs_to_values[rv].eval()
            name, labels = f"point[{rv.name!r}]", Labels.of(with_labels(model, rv))
            places = match(given, labels, name, "the model")
            array = real_array(given, name)
            values.append(array if labels is None or places is None else array.ravel()[places].reshape(labels.shape))
        inputs = [rv.type() for rv in variables]
        outputs = graph_replace(graphs, dict(zip(variables, inputs)), strict=False) if variables else graphs
        return self.problem(dict(zip(self.inputs, map(np.array, interpret(inputs, outputs)(*values)))))


def _reads(rv: Any, field: Any, model: Any) -> bool:
    """Whether `rv` is data of the field's own component, with only its signal depending on the field."""
    if not isinstance(rv.owner.op, ReadingsRV) or rv.owner.op.source not in field.owner.op.source.readings:
        return False
    signal, *rest = rv.owner.op.dist_params(rv.owner)
    return isinstance(signal.owner.op, MatVec) and field not in random_inputs(model, rest)


def is_field(rv: Any) -> bool:
    return rv.owner is not None and isinstance(rv.owner.op, FieldRV)


def find_fields(model: Any) -> list[Field]:
    fields = []
    for rv in filter(is_field, model.free_RVs):
        users = [other for other in dict.fromkeys(model.basic_RVs) if rv in random_inputs(model, other.owner.inputs)]
        readings = [other for other in users if other in model.observed_RVs and _reads(other, rv, model)]
        potentials = [potential for potential in model.potentials if rv in random_inputs(model, [potential])]
        fields.append(Field(model, rv, readings, [other for other in users if other not in readings] + potentials))
    return fields
