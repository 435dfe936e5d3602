"""The operators through which data, predictors and means read the members of a group."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from ..covariances.parameters import Values
from ..inputs import real_array
from ..operators.base import Operator
from ..operators.sparse import Sparse, added, side_by_side
from ..ops.affine import Linear, Shape, apply_linear, total
from ..ops.base import interpret
from ..ops.dependence import operation, replaced
from .graphs import random_inputs
from .terms import Terms

#: For each member, the names of some factors and their powers.
Scales = dict[Variable, tuple[tuple[str, int], ...]]


def _joined(parts: Iterable[Scales]) -> Scales | None:
    joined: Scales = {}
    for part in parts:
        if any(joined.setdefault(rv, factors) != factors for rv, factors in part.items()):
            return None
    return joined


class Design:
    """Each member is its mean plus an independent part, and the operators take those parts, end to end.

    What no hyperparameter changes is worked out once. `known` gives the graphs that take the place of variables.
    """

    def __init__(self, terms: Terms, members: Sequence[Variable], known: Mapping[Variable, Variable]) -> None:
        self.terms = terms
        self.members = members
        model, dependence = terms.model, terms.dependence
        self.nodes = [
            node
            for node in dependence.nodes
            if node.outputs[0] not in dependence.bent and not dependence.of(node.outputs[0]).isdisjoint(members)
        ]
        factors = list(dict.fromkeys(each for node in self.nodes for each in node.inputs if not dependence.of(each)))
        graphs = dict(zip(factors, replaced(factors, known, model.basic_RVs)))
        #: The factors and indices on the way that depend on hyperparameters, by name.
        self.random = {f"factor.{i}": each for i, each in enumerate(factors) if random_inputs(model, [graphs[each]])}
        #: The values of the other factors, and the `Linear` parts and operators that depend on no random one.
        self.static: dict[Hashable, Any] = {
            each: each.data for each in factors if each.owner is None and hasattr(each, "data")
        }
        computed = [each for each in factors if each not in self.static and each not in self.random.values()]
        if computed:
            self.static |= zip(computed, interpret([], [graphs[each] for each in computed])())
        #: For each linear graph, the random numbers by which each member is multiplied, with their powers; None if any random
        #: factor does more than that.
        self.scales = self._scales()

    def _scales(self) -> dict[Variable, Scales] | None:
        names = {each: name for name, each in self.random.items()}
        if any(self.terms.dependence.of(*self.terms.means[rv]) for rv in self.members):
            return None
        found: dict[Variable, Scales] = {rv: {rv: ()} for rv in self.members}
        for node in self.nodes:
            kind = operation(node)
            random = [each for each in node.inputs if each in names]
            if kind in ("Add", "Sub"):  # a constant is no part of the operator
                random = []
            if random and (kind not in ("Mul", "TrueDiv") or not all(all(each.type.broadcastable) for each in random)):
                return None
            own = tuple((names[each], 1 if kind == "Mul" else -1) for each in random)
            scales = _joined(found[each] for each in node.inputs if each in found)
            if scales is None:
                return None
            found[node.outputs[0]] = {rv: (*factors, *own) for rv, factors in scales.items()}
        return found


class Operators:
    """A `design` at the `values` of its random factors."""

    def __init__(self, design: Design, values: Values) -> None:
        self._design = design
        self._reads = design.terms.dependence.of
        self._values = values
        if design.scales is not None:  # the operators are made once with ones, and their columns then scaled
            design.static |= {each: np.ones(np.shape(values[name])) for name, each in design.random.items()}
        self._found = {each: values[name] for name, each in design.random.items()} | design.static
        for node in design.nodes:  # in order, so that a long graph does not recurse deeply
            self._linear(node.outputs[0])

    def _linear(self, variable: Variable) -> Any:
        if variable in self._found:
            return self._found[variable]
        terms = self._design.terms
        if variable in self._design.members:
            shape = terms.shapes[variable]
            inputs = [each for each in terms.means[variable] if self._reads(each)]
            found = total(
                [Linear.identity(variable.name, shape), *(self._linear(each).broadcast(shape) for each in inputs)]
            )
        else:
            inputs = variable.owner.inputs
            found = apply_linear(variable.owner, [self._linear(each) for each in inputs])
        self._found[variable] = found
        self._keep(variable, found, inputs)
        return found

    def _keep(self, key: Hashable, found: Any, inputs: Sequence[Variable]) -> None:
        if all(each in self._design.static for each in inputs):
            self._design.static[key] = found

    def of(self, graphs: Sequence[Variable], shape: Shape, what: str) -> Operator:
        """From the independent parts to the sum of `graphs`, broadcast to `shape`. Messages call that sum `what`."""
        graphs = [each for each in graphs if self._reads(each)]
        design = self._design
        if design.scales is None:
            return self._operator(graphs, shape, what)
        if len(graphs) > 1 and any(any(design.scales[each].values()) for each in graphs):
            return reduce(added, (self.of([each], shape, what) for each in graphs))
        operator = self._operator(graphs, shape, what)
        scales = design.scales[graphs[0]] if graphs else {}
        if not any(scales.values()):
            return operator
        with np.errstate(divide="ignore"):
            numbers = [
                math.prod(np.float64(self._values[name].item()) ** power for name, power in scales.get(rv, ()))
                for rv in design.members
            ]
        sizes = [math.prod(design.terms.shapes[rv]) for rv in design.members]
        return operator.scaled_columns(np.repeat(real_array(np.array(numbers, float), f"The factors in {what}"), sizes))

    def _operator(self, graphs: Sequence[Variable], shape: Shape, what: str) -> Operator:
        key = (*graphs, shape)
        if key in self._design.static:
            return self._design.static[key]
        parts = total([self._linear(each).broadcast(shape) for each in graphs]).terms if graphs else {}
        sizes = {rv.name: math.prod(self._design.terms.shapes[rv]) for rv in self._design.members}
        operator = side_by_side(
            [parts.get(name) or Sparse(sparse.csr_array((math.prod(shape), size))) for name, size in sizes.items()]
        )
        entries = operator.entries
        if entries is not None and not real_array(entries.data, f"The covariates and factors in {what}").all():
            entries = entries.copy()
            entries.eliminate_zeros()
            operator = Sparse(entries)
        self._keep(key, operator, graphs)
        return operator
