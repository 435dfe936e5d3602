"""The fields of a model, read from its graph, so that `pm.do` and `pm.set_data` are honoured."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from ..backend import Array, Streams, checked_device
from ..covariances.parameters import Values
from ..inputs import Labels, match, real_array
from ..linear.model import LinearModel
from ..linear.problem import LinearProblem
from ..marginal.evidence import Evidence
from ..ops.affine import replaced
from ..ops.base import interpret
from ..ops.draws import FieldRV, ReadingsRV
from ..ops.products import MatVec
from ..ops.source import DATA_INPUTS, Source
from .dims import require_same_coords, with_labels

_device: ContextVar[str | None] = ContextVar("device", default=None)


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


class Group(ABC):
    """A linear Gaussian problem in a model: its unknowns, which are its `members`, and the data that see them.

    It goes by the name of its first field, and `source` holds its settings.
    """

    model: Any

    @property
    @abstractmethod
    def fields(self) -> Sequence["Field"]: ...

    @property
    @abstractmethod
    def members(self) -> list[Any]: ...

    @property
    @abstractmethod
    def data(self) -> list[Any]: ...

    @property
    @abstractmethod
    def source(self) -> Source: ...

    @cached_property
    @abstractmethod
    def inputs(self) -> dict[str, Any]:
        """The graphs of all that its problem depends on, by name."""

    @abstractmethod
    def problem(self, values: Values) -> Any:
        """A `LinearProblem`, unless the group is a latent one."""

    @abstractmethod
    def unpacker(self, problem: Any) -> Callable[[Array], dict[str, Array]]:
        """From flat draws of `problem`, in rows, to those of the members' value variables."""

    def evidence(self, problem: Any, streams: Streams) -> Any:
        """What evaluates the likelihood of problems like this one of its own."""
        return Evidence(problem, self.source.options, streams)

    @property
    def name(self) -> str:
        return self.members[0].name

    @property
    def values(self) -> list[Any]:
        return [self.model.rvs_to_values[rv] for rv in self.members]

    @cached_property
    def hyperparameters(self) -> list[Any]:
        """The free variables that the linear problem depends on."""
        return free_inputs(self.model, self.inputs.values())

    @cached_property
    def _evaluate(self) -> tuple[list[Any], Any]:
        variables = random_inputs(self.model, self.inputs.values())
        inputs = [rv.type() for rv in variables]
        return variables, interpret(inputs, replaced(list(self.inputs.values()), dict(zip(variables, inputs)), []))

    def problem_at(self, point: Mapping[str, Any] | None = None) -> Any:
        """With the free variables set at `point`, by name and on their own scale."""
        model, point, (variables, function), values = self.model, point or {}, self._evaluate, []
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
        return self.problem(dict(zip(self.inputs, map(np.array, function(*values)))))


@dataclass(frozen=True, eq=False)
class Field(Group):
    """A field, the data that its component registered, and everything else whose density involves it."""

    model: Any
    rv: Any
    readings: list[Any]
    dependants: list[Any]
    #: That of the call which it was found in, in place of its own.
    device: str | None = None

    @property
    def fields(self) -> list["Field"]:
        return [self]

    @property
    def members(self) -> list[Any]:
        return [self.rv]

    @property
    def data(self) -> list[Any]:
        return self.readings

    @cached_property
    def source(self) -> Source:  # type: ignore[override]
        own = self.rv.owner.op.source
        return own if self.device is None else replace(own, options=own.options.on(self.device))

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

    def problem(self, values: Values) -> LinearProblem:
        return self.source.problem([rv.owner.op.source for rv in self.readings], values)

    def unpacker(self, problem: LinearModel) -> Callable[[Array], dict[str, Array]]:
        name = self.name
        return lambda rows: {name: problem.shown(np.array(rows))}


def _reads(rv: Any, field: Any, model: Any) -> bool:
    """Whether `rv` is data of the field's own component, with only its signal depending on the field."""
    if not isinstance(rv.owner.op, ReadingsRV) or rv.owner.op.source not in field.owner.op.source.readings:
        return False
    signal, *rest = rv.owner.op.dist_params(rv.owner)
    return isinstance(signal.owner.op, MatVec) and field not in random_inputs(model, rest)


def is_field(rv: Any) -> bool:
    return rv.owner is not None and isinstance(rv.owner.op, FieldRV)


@contextmanager
def fields_on(device: Any) -> Iterator[None]:
    """The fields that are found within it solve on `device`, also those that `pm.sample` finds."""
    token = _device.set(checked_device(device))
    try:
        yield
    finally:
        _device.reset(token)


def find_fields(model: Any) -> list[Field]:
    fields = []
    for rv in filter(is_field, model.free_RVs):
        source = rv.owner.op.source
        require_same_coords(model, rv.name, source.coords, source.matched)
        users = [other for other in dict.fromkeys(model.basic_RVs) if rv in random_inputs(model, other.owner.inputs)]
        readings = [other for other in users if other in model.observed_RVs and _reads(other, rv, model)]
        potentials = [potential for potential in model.potentials if rv in random_inputs(model, [potential])]
        dependants = [other for other in users if other not in readings] + potentials
        fields.append(Field(model, rv, readings, dependants, _device.get()))
    return fields
