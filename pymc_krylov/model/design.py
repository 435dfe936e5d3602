"""The operators through which data, predictors and means read the members of a group."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from pytensor.graph.basic import Variable
from scipy import sparse

from ..covariances.parameters import Values
from ..inputs import real_array
from ..operators.base import Operator
from ..operators.sparse import Sparse, side_by_side
from ..ops.affine import Linear, Shape, apply_linear, total
from ..ops.base import interpret
from ..ops.dependence import replaced
from .graphs import random_inputs
from .terms import Terms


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


class Operators:
    """A `design` at the `values` of its random factors."""

    def __init__(self, design: Design, values: Values) -> None:
        self._design = design
        self._reads = design.terms.dependence.of
        self._found = design.static | {each: values[name] for name, each in design.random.items()}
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
