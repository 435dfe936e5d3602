"""Several fields and effects as one linear problem.

Each member is its mean plus an independent deviation. The problem's field holds the deviations end to end, moved by
the part of each mean that depends on no member.
"""

import math
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from ..backend import Array
from ..covariances.base import BaseCovariance
from ..covariances.fields import Fields, White
from ..covariances.parameters import Values, within
from ..covariances.scaled import Scaled
from ..inputs import Labels, positive_array, real_array, require_spread_survives
from ..linear.box import Box
from ..linear.data import Readings
from ..linear.inversion import SolveOptions
from ..linear.problem import LinearProblem
from ..operators.base import Operator
from ..operators.sparse import Sparse, stack
from ..ops.affine import Linear, apply_linear, replaced, total
from ..ops.base import interpret
from ..ops.draws import ReadingsRV
from ..ops.source import DATA_INPUTS, Source, with_numbers
from .dims import with_labels
from .fields import Field, Group, is_field, names, random_inputs
from .terms import Terms

_LOCK = threading.Lock()  # a PyTensor function holds its own buffers


def _joint_options(fields: Sequence[Field]) -> SolveOptions:
    options = [field.source.options for field in fields]
    if len(solvers := {each.solver for each in options} - {"auto"}) > 1:
        raise ValueError(
            f"The fields {names(fields)} are solved for together, so they cannot have the solvers {sorted(solvers)}."
        )
    if len(devices := {each.device for each in options if each.device}) > 1:
        raise ValueError(f"The fields {names(fields)} are solved for together, so they cannot be on {sorted(devices)}.")
    maxiter, memory = (
        min(filter(None, values), default=None) for values in zip(*((o.maxiter, o.memory) for o in options))
    )
    return SolveOptions(
        min(each.tol for each in options), next(iter(solvers), "auto"), maxiter, memory, next(iter(devices), None)
    )


def observed_values(model: Any) -> dict[Any, Any]:
    return {rv: pt.as_tensor_variable(model.rvs_to_values[rv]).astype(rv.dtype) for rv in model.observed_RVs}


class SummedGroup(Group):
    def __init__(
        self, terms: Terms, fields: Sequence[Field], linked: Collection[Any], shapes: Mapping[Any, Any]
    ) -> None:
        self.model, self._terms, self._fields, self._shapes = terms.model, terms, fields, shapes
        #: In the model's order, in which a mean reads only earlier ones.
        self._ordered = [rv for rv in terms.unknowns if rv in linked]
        self._data = [rv for rv in dict.fromkeys(self.model.observed_RVs) if rv in linked]
        self._nodes = [
            node for node in terms.dependence.nodes if terms.dependence.of(node.outputs[0]) & set(self._ordered)
        ]
        self._constant: dict[Any, Any] = {}
        self._random: dict[str, Any] = {}
        self._kinds: dict[Any, Readings] = {}
        self._static: dict[Any, Any] = {}

    @property
    def fields(self) -> Sequence[Field]:
        return self._fields

    @property
    def members(self) -> list[Any]:
        return sorted(self._ordered, key=lambda rv: not is_field(rv))

    @property
    def data(self) -> list[Any]:
        return self._data

    @cached_property
    def source(self) -> Source:  # type: ignore[override]
        boxes, box = {field.rv: field.source.box for field in self._fields if field.source.box}, None
        if boxes:
            sizes = {rv: math.prod(self._shapes[rv]) for rv in self.members}
            own = [boxes.get(rv) or Box(np.full(size, -np.inf), np.full(size, np.inf)) for rv, size in sizes.items()]
            box = Box(np.concatenate([each.lower for each in own]), np.concatenate([each.upper for each in own]))
        return Source(self.name, self._fields[0].source.cov, "exact", None, _joint_options(self._fields), box=box)

    def _data_inputs(self) -> dict[str, Any]:
        inputs: dict[str, Any] = {}
        for number, rv in enumerate(self._data):
            term = self._terms.gaussians[rv]
            own = self.model.rvs_to_values[rv], reduce(pt.add, term.means), term.scales[0]
            inputs |= {f"{key}.{number}": graph for key, graph in zip(DATA_INPUTS, own)}
        return inputs

    @cached_property
    def inputs(self) -> dict[str, Any]:
        model, gaussians, blockers = self.model, self._terms.gaussians, list(self.model.basic_RVs)
        known = observed_values(model)
        inputs: dict[str, Any] = {}
        for rv in self._ordered:
            mean = sum(replaced(gaussians[rv].means, known, blockers), pt.zeros(self._shapes[rv], rv.dtype))
            known[rv], number = pt.specify_shape(mean, self._shapes[rv]).astype(rv.dtype), self.members.index(rv)
            labels = rv.owner.op.names[1:] if is_field(rv) else ["sd"]
            inputs |= {f"{number}.{key}": graph for key, graph in zip(["mu", *labels], [mean, *gaussians[rv].scales])}
        inputs |= self._data_inputs()
        # The factors and indices on the way: those that no hyperparameter changes are evaluated here, once.
        factors = list(
            dict.fromkeys(each for node in self._nodes for each in node.inputs if not self._terms.dependence.of(each))
        )
        graphs = dict(zip(factors, replaced(factors, known, blockers)))
        self._random = {f"factor.{i}": each for i, each in enumerate(factors) if random_inputs(model, [graphs[each]])}
        self._constant = {each: each.data for each in factors if hasattr(each, "data") and each.owner is None}
        computed = [each for each in factors if each not in self._constant and each not in self._random.values()]
        self._constant |= zip(computed, interpret([], [graphs[each] for each in computed])() if computed else ())
        inputs |= self._random
        return dict(zip(inputs, replaced(list(inputs.values()), known, blockers)))

    def _linear(self, values: Values) -> Callable[[Any], Linear | None]:
        """The linear part of any variable on the way. What no hyperparameter changes is worked out only once."""
        found = self._constant | self._static | {each: values[name] for name, each in self._random.items()}
        reads = self._terms.dependence.of

        def linear(variable: Any) -> Any:
            if variable not in found:
                if variable in self._ordered:
                    shape, parts = (
                        self._shapes[variable],
                        [each for each in self._terms.gaussians[variable].means if reads(each)],
                    )
                    found[variable] = total(
                        [Linear.identity(variable.name, shape), *(linear(each).broadcast(shape) for each in parts)]
                    )
                else:
                    parts = variable.owner.inputs
                    found[variable] = apply_linear(variable.owner, [linear(each) for each in parts])
                if all(each in self._constant or each in self._static for each in parts):
                    self._static[variable] = found[variable]
            return found[variable]

        for node in self._nodes:  # in order, so that a long graph does not recurse deeply
            linear(node.outputs[0])
        return linear

    @cached_property
    def _white(self) -> dict[Any, White]:
        return {
            rv: White(self._shapes[rv], rv.owner.op.ndim_supp, Labels.of(with_labels(self.model, rv)))
            for rv in self.members
            if not is_field(rv)
        }

    def _cov(self, rv: Any, values: Values) -> BaseCovariance:
        if is_field(rv):
            return rv.owner.op.source.cov_at(values) * rv.owner.op.source.prior_lam(values) ** -2
        white, sd = self._white[rv], positive_array(values["sd"], f"The sigma of {rv.name!r}")
        if sd.size == 1:
            return white * sd.item() ** 2
        batch = len(white.domain.shape) - rv.owner.op.ndim_supp  # a zero sum's sigma leaves out the axes of the sum
        sd = sd.reshape(sd.shape + (1,) * rv.owner.op.ndim_supp) if sd.ndim <= batch else sd
        return Scaled(white, np.broadcast_to(sd, white.domain.shape))

    def _operator(self, owner: Any, means: list[Any], shape: tuple[int, ...], linear: Any, fields: Fields) -> Operator:
        """From all deviations to the sum of `means`."""
        means = [each for each in means if self._terms.dependence.of(each)]
        if (key := ("operator", owner)) in self._static:
            return self._static[key]
        operator = fields.join(total([linear(each).broadcast(shape) for each in means]).terms)
        if operator.entries is not None:
            real_array(
                operator.entries.data,
                f"The covariates and factors in {f'the mean of {owner!r}' if isinstance(owner, str) else 'the linear predictor'}",
            )
            (entries := operator.entries.copy()).eliminate_zeros()
            operator = Sparse(entries)
        if all(each in self._static for each in means):
            self._static[key] = operator
        return operator

    def _kind(self, rv: Any, forward: Operator) -> Readings:
        """The same object for as long as `forward` is the same."""
        if (known := self._kinds.get(rv)) is None or known.forward is not forward:
            plain = Readings(rv.name, forward, None, None, None, None, np.ones(forward.shape[0], bool))
            own = rv.owner.op.source if isinstance(rv.owner.op, ReadingsRV) else plain
            self._kinds[rv] = replace(own, forward=forward, outside=None)
        return self._kinds[rv]

    def _readings(self, values: Values, linear: Any, fields: Fields, mu: Array) -> list[Readings]:
        readings = []
        for number, rv in enumerate(self._data):
            shape = np.broadcast_shapes(*(np.shape(values[f"{key}.{number}"]) for key in DATA_INPUTS))
            observed, mean, sd = (np.broadcast_to(values[f"{key}.{number}"], shape).ravel() for key in DATA_INPUTS)
            forward = self._operator(rv.name, self._terms.gaussians[rv].means, shape, linear, fields)
            kind = self._kind(rv, forward)
            readings.append(
                with_numbers(kind, observed, mean - forward.apply(mu[:, None])[:, 0] if mu.any() else mean, sd)
            )
        return readings

    def problem(self, values: Values) -> Any:
        own = {rv: within(values, str(number)) for number, rv in enumerate(self.members)}
        fields, linear = Fields({rv.name: self._cov(rv, each) for rv, each in own.items()}), self._linear(values)
        mu = np.concatenate([np.ravel(each["mu"]) for each in own.values()])
        problem = LinearProblem.from_readings(self._readings(values, linear, fields, mu), fields, mu, 1.0)
        problem.outside = fields.flags({field.name: field.source.outside for field in self._fields})
        if any(map(self._terms.read_by, self.members)):
            problem.coupling = stack([self._coupling(rv, linear, fields) for rv in self.members])
        return problem

    def _coupling(self, rv: Any, linear: Any, fields: Fields) -> Operator:
        """From all deviations to their part in the mean of `rv`."""
        if not self._terms.read_by(rv):
            return Sparse(sparse.csr_array((math.prod(self._shapes[rv]), fields.domain.size)))
        return self._operator(rv.name, self._terms.gaussians[rv].means, self._shapes[rv], linear, fields)

    @cached_property
    def _transforms(self) -> dict[str, Any]:
        found = {}
        for rv in self.members:
            if (transform := self.model.rvs_to_transforms[rv]) is not None:
                draws = pt.tensor(dtype="float64", shape=(None, *self._shapes[rv]))
                found[rv.name] = interpret([draws], transform.forward(draws))
        return found

    def unpacker(self, problem: Any) -> Callable[[Array], dict[str, Array]]:
        layout = [
            (rv.name, problem.cov.parts[rv.name][0], self._shapes[rv], value.name, value.dtype)
            for rv, value in zip(self.members, self.values)
        ]
        return partial(_unpack, layout, problem, self._transforms)


def _unpack(layout: list[Any], problem: LinearProblem, transforms: dict[str, Any], rows: Array) -> dict[str, Array]:
    found, rows = {}, problem.shown(np.array(rows))
    for name, cells, shape, key, dtype in layout:
        own = rows[:, cells].reshape(len(rows), *shape)
        if dtype == "float32":
            require_spread_survives(own, name, 'Subtract a reference level, or use floatX="float64".')
        with _LOCK:
            found[key] = np.asarray(transforms[name](own) if name in transforms else own, dtype)
    return found


def variable_shapes(model: Any) -> dict[Any, tuple[int, ...]]:
    shapes = {rv: rv.owner.op.source.domain.shape if is_field(rv) else rv.type.shape for rv in model.free_RVs}
    found = model.eval_rv_shapes() if any(None in shape for shape in shapes.values()) else {}
    return {rv: tuple(map(int, found[rv.name])) if None in shape else shape for rv, shape in shapes.items()}


def find_groups(
    model: Any, fields: Sequence[Field], shapes: Mapping[Any, Any], held: Collection[Any]
) -> tuple[list[Group], dict[Field, str]]:
    """The linear problems that the fields belong to, and for each field that belongs to none, the reason."""
    terms, groups = Terms(model, shapes, held=held), list[Group]()
    reasons = {field: terms.reasons[field.rv] for field in fields if field.rv in terms.reasons}
    for field in fields:
        if field in reasons or any(field in group.fields for group in groups):
            continue
        linked = terms.connected(field.rv)
        together = [each for each in fields if each.rv in linked]
        asked = [
            each
            for each in together
            if each.source.method not in ("auto", "exact") or each.source.rank or each.source.rule
        ]
        if field.readings and linked == {field.rv, *field.readings} and not field.dependants:
            groups.append(field)
        elif coupled := [each for each in together if each.source.box and terms.read_by(each.rv)]:
            reasons |= dict.fromkeys(together, f"{names(coupled)} has bounds and a random mean")
        elif asked or not linked & set(model.observed_RVs):
            reason = f"{names(asked)} was given a method, a rank or a rule for lam" if asked else "no data see it"
            reasons |= dict.fromkeys(together, reason)
        else:
            groups.append(SummedGroup(terms, together, linked, shapes))
    return groups, reasons
