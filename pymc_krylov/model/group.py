"""Gaussian variables that data see together, as one linear problem. A lone field is a group of one."""

import math
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..backend import Array, Streams
from ..covariances.fields import Fields
from ..covariances.parameters import Values, within
from ..inputs import Labels, match, real_array, require_spread_survives
from ..linear.box import Box
from ..linear.data import Observations
from ..linear.inversion import SolveOptions
from ..linear.model import LinearModel
from ..linear.problem import LinearProblem
from ..linear.solvers.base import UnsetTolerance
from ..marginal.evidence import Evidence, MarginalLikelihood
from ..operators.base import Operator
from ..operators.sparse import stack
from ..ops.base import interpret
from ..ops.dependence import replaced
from ..ops.draws import ReadingsRV
from ..ops.specification import DATA_INPUTS, with_numbers
from .design import Design, Operators
from .dims import with_labels
from .fields import Field, on_chosen_device
from .graphs import free_inputs, is_field, names, observed_values, random_inputs
from .terms import Terms

_LOCK = threading.Lock()  # a PyTensor function holds its own buffers


def _strictest_options(fields: Sequence[Field]) -> SolveOptions:
    options = [field.options for field in fields] or [on_chosen_device(SolveOptions())]
    solvers = sorted({each.solver for each in options} - {"auto"})
    devices = sorted({each.device for each in options if each.device})
    if len(solvers) > 1:
        raise ValueError(
            f"The fields {names(fields)} are solved for together, so they cannot have the solvers {solvers}."
        )
    if len(devices) > 1:
        raise ValueError(f"The fields {names(fields)} are solved for together, so they cannot be on {devices}.")
    return SolveOptions(
        tol=min((each.tol for each in options), key=lambda tol: (tol, isinstance(tol, UnsetTolerance))),
        solver=solvers[0] if solvers else "auto",
        maxiter=min((each.maxiter for each in options if each.maxiter), default=None),
        memory=min((each.memory for each in options if each.memory), default=None),
        device=devices[0] if devices else None,
    )


@dataclass(frozen=True, eq=False)
class _Slot:
    """Where a member is among a problem's cells, and how it goes into a point."""

    name: str
    cells: slice
    shape: tuple[int, ...]
    value_name: str
    dtype: str
    transform: Callable[[Array], Array] | None


@dataclass(frozen=True, eq=False)
class Unpacker:
    """From flat draws of a group's problem, in rows, to those of its members' value variables. It holds no model."""

    slots: Sequence[_Slot]

    def __call__(self, problem: LinearModel, rows: Array) -> dict[str, Array]:
        rows = problem.shown(np.array(rows)).reshape(len(rows), -1)
        found = {}
        for slot in self.slots:
            own = rows[:, slot.cells].reshape(len(rows), *slot.shape)
            if slot.dtype == "float32":
                require_spread_survives(own, slot.name, 'Subtract a reference level, or use floatX="float64".')
            if slot.transform:
                with _LOCK:
                    own = np.array(slot.transform(own))
            found[slot.value_name] = np.asarray(own, slot.dtype)
        return found


class Group:
    """The `members`, fields first, and the Gaussian `data` that see them. It goes by the name of its first member.

    Each member is its mean plus an independent part. The problem's field holds those parts end to end, each moved by what its
    mean is when all members are zero. So is each offset that of the data when all members are zero.
    """

    def __init__(self, terms: Terms, linked: Collection[Variable], fields: Sequence[Field]) -> None:
        self.model = terms.model
        self.terms = terms
        self.fields = [field for field in fields if field.rv in linked]
        members = [rv for rv in terms.members if rv in linked]
        self.members = sorted(members, key=lambda rv: (not is_field(rv), rv not in terms.major))
        self.data = [rv for rv in terms.data if rv in linked]
        self.name: str = self.members[0].name
        self.values = [self.model.rvs_to_values[rv] for rv in self.members]
        self.options = _strictest_options(self.fields)
        self._known = observed_values(self.model) | {rv: pt.zeros(terms.shapes[rv], rv.dtype) for rv in members}
        self._kinds: dict[Variable, Observations] = {}

    @property
    def density_terms(self) -> list[Variable]:
        """The terms of the model's density that it accounts for."""
        return [*self.members, *self.data]

    @property
    def shown(self) -> list[str]:
        """The names under which its diagnostics are reported."""
        return [field.name for field in self.fields] or [self.name]

    @property
    def heavy_tailed(self) -> str | None:
        """The name of a prior of its fields that is Gaussian only given local precisions."""
        return next(filter(None, (field.specification.cov.heavy_tailed for field in self.fields)), None)

    def require_gaussian(self, what: str) -> None:
        for field in self.fields:
            field.specification.cov.require_gaussian(what)

    @cached_property
    def method(self) -> str:
        """One of the paper's, if a field asks for it and the problem is a fixed one."""
        asked = [
            field.specification.method for field in self.fields if field.specification.method not in ("auto", "exact")
        ]
        return asked[0] if asked and not self.hyperparameters and not self.box else "exact"

    @property
    def rank(self) -> int | None:
        return max((field.specification.rank for field in self.fields if field.specification.rank), default=None)

    @cached_property
    def box(self) -> Box | None:
        boxes = {field.rv: field.specification.box for field in self.fields if field.specification.box}
        if not boxes:
            return None
        sizes = {rv: math.prod(self.terms.shapes[rv]) for rv in self.members}
        own = [boxes.get(rv) or Box(np.full(size, -np.inf), np.full(size, np.inf)) for rv, size in sizes.items()]
        return Box(np.concatenate([each.lower for each in own]), np.concatenate([each.upper for each in own]))

    @cached_property
    def design(self) -> Design:
        return Design(self.terms, self.members, self._known)

    def _graphs(self) -> dict[str, Variable]:
        terms = self.terms
        graphs = dict(self.design.random)
        for number, rv in enumerate(self.members):
            graphs[f"{number}.mu"] = sum(terms.means[rv], pt.zeros(terms.shapes[rv]))
            graphs |= {f"{number}.{key}": graph for key, graph in terms.gaussians[rv].spread.items()}
        for number, rv in enumerate(self.data):
            own = self.model.rvs_to_values[rv], reduce(pt.add, terms.means[rv]), terms.noise_sd(rv)
            graphs |= {f"{key}.{number}": graph for key, graph in zip(DATA_INPUTS, own)}
        return graphs

    @cached_property
    def inputs(self) -> dict[str, Variable]:
        """The graphs of all that its problem depends on, by name."""
        graphs = self._graphs()
        return dict(zip(graphs, replaced(list(graphs.values()), self._known, self.model.basic_RVs)))

    @cached_property
    def hyperparameters(self) -> list[Variable]:
        """The free variables that its problem depends on."""
        return free_inputs(self.model, self.inputs.values())

    def _kind(self, rv: Variable, forward: Operator) -> Observations:
        """The same object for as long as `forward` is the same."""
        known = self._kinds.get(rv)
        if known is None or known.forward is not forward:
            plain = Observations(rv.name, forward, None, None, None, None, np.ones(forward.shape[0], bool))
            own = rv.owner.op.specification if isinstance(rv.owner.op, ReadingsRV) else plain
            self._kinds[rv] = replace(own, forward=forward, outside=None)
        return self._kinds[rv]

    def _observations(self, values: Values, operators: Operators) -> list[Observations]:
        observations = []
        for number, rv in enumerate(self.data):
            arrays = [values[f"{key}.{number}"] for key in DATA_INPUTS]
            if not isinstance(rv.owner.op, ReadingsRV):  # a component's data keep their number
                arrays = list(np.broadcast_arrays(*arrays))
            forward = operators.of(self.terms.means[rv], arrays[1].shape, f"the mean of {rv.name!r}")
            observations.append(with_numbers(self._kind(rv, forward), *map(np.ravel, arrays)))
        return observations or [Observations.empty(sum(math.prod(self.terms.shapes[rv]) for rv in self.members))]

    def _linear_problem(self, values: Values, operators: Operators) -> LinearProblem:
        terms = self.terms
        observations = self._observations(values, operators)
        own = {rv: within(values, str(number)) for number, rv in enumerate(self.members)}
        if len(self.members) == 1 and self.fields:
            specification = self.fields[0].specification
            data = {name: value for name, value in values.items() if name.startswith(DATA_INPUTS)}
            problem = specification.problem(observations, own[self.members[0]], data)
            problem.outside = specification.outside
            return problem
        fields = Fields({rv.name: terms.gaussians[rv].cov(each) for rv, each in own.items()})
        mu = np.concatenate([np.ravel(each["mu"]) for each in own.values()])
        problem = LinearProblem.from_observations(observations, fields, mu, 1.0)
        problem.outside = fields.flags({field.name: field.specification.outside for field in self.fields})
        if any(terms.dependence.of(*terms.means[rv]) for rv in self.members):
            rows = [operators.of(terms.means[rv], terms.shapes[rv], f"the mean of {rv.name!r}") for rv in self.members]
            problem.coupling = stack(rows)
        return problem

    def problem(self, values: Values) -> Any:
        """Its `LinearProblem`, at these values of its `inputs`."""
        return self._linear_problem(values, Operators(self.design, values))

    def likelihood(self, problem: Any, streams: Streams) -> MarginalLikelihood:
        """What evaluates its problems that are like this one."""
        return Evidence(problem, self.options, streams)

    @cached_property
    def _evaluate(self) -> tuple[list[Variable], Callable[..., list[Array]]]:
        variables = random_inputs(self.model, self.inputs.values())
        inputs = [rv.type() for rv in variables]
        return variables, interpret(inputs, replaced(list(self.inputs.values()), dict(zip(variables, inputs)), []))

    def _aligned(self, rv: Variable, given: Any) -> Array:
        name = f"point[{rv.name!r}]"
        labels = Labels.of(with_labels(self.model, rv))
        places = match(given, labels, name, "the model")
        array = real_array(given, name)
        return array if labels is None or places is None else array.ravel()[places].reshape(labels.shape)

    def values_at(self, point: Mapping[str, Any]) -> dict[str, Array]:
        """Its `inputs`, with the free variables set at `point`, by name and on their own scale."""
        variables, function = self._evaluate
        if absent := [rv for rv in variables if rv.name not in point]:
            raise ValueError(
                f"{self.name!r} depends on the random variables {names(absent)}; give their values as point=."
            )
        return dict(zip(self.inputs, map(np.array, function(*(self._aligned(rv, point[rv.name]) for rv in variables)))))

    def problem_at(self, point: Mapping[str, Any] | None = None) -> Any:
        return self.problem(self.values_at(point or {}))

    @cached_property
    def unpack(self) -> Unpacker:
        slots = []
        start = 0
        for rv, value in zip(self.members, self.values):
            shape = self.terms.shapes[rv]
            transform = self.model.rvs_to_transforms[rv]
            if transform is not None:
                draws = pt.tensor(dtype="float64", shape=(None, *shape))
                transform = interpret([draws], transform.forward(draws))
            slots.append(
                _Slot(rv.name, slice(start, start + math.prod(shape)), shape, value.name, value.dtype, transform)
            )
            start += math.prod(shape)
        return Unpacker(slots)
