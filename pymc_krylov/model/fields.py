"""The fields of a model, read from its graph, so that `pm.do` and `pm.set_data` are honoured."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from ..ops.draws import FieldRV, ReadingsRV
from ..ops.products import MatVec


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
    others: list[Any]

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def source(self) -> Any:
        return self.rv.owner.op.source

    @property
    def value(self) -> Any:
        return self.model.rvs_to_values[self.rv]

    @property
    def prior_inputs(self) -> list[Any]:
        """mu, and the vector of λ and the covariance's parameters."""
        return list(self.rv.owner.op.dist_params(self.rv.owner))

    @property
    def data_inputs(self) -> list[tuple[Any, Any, Any]]:
        """The observed values, offset and noise sd of each kind of data."""
        return [(self.model.rvs_to_values[rv], *rv.owner.op.dist_params(rv.owner)[1:]) for rv in self.readings]

    @property
    def inputs(self) -> list[Any]:
        return [*self.prior_inputs, *(value for kind in self.data_inputs for value in kind)]

    @property
    def hyperparameters(self) -> list[Any]:
        """The free variables that the linear problem depends on."""
        return free_inputs(self.model, self.inputs)

    def needs_mcmc(self, fields: Iterable["Field"]) -> bool:
        """Whether it is not linear and Gaussian, or has hyperparameters in a model where some field is not."""
        if not self.readings or self.others:
            return True
        return bool(self.hyperparameters) and any(field.others or not field.readings for field in fields)


def _reads(rv: Any, field: Any, model: Any) -> bool:
    """Whether `rv` is data of the field's own component, with only its signal depending on the field."""
    if not isinstance(rv.owner.op, ReadingsRV) or rv.owner.op.source not in getattr(
        field.owner.op.source, "readings", ()
    ):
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


def find_field(model: Any, name: str) -> Field:
    fields = find_fields(model)
    for field in fields:
        if field.name in (name, model.name_for(name)):
            return field
    raise ValueError(f"The model has no field {name!r}; its fields are {[field.name for field in fields]}.")
