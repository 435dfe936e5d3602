"""The terms of a likelihood that is not linear and Gaussian, as compiled functions of the linear predictors."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable

from ..backend import Array
from ..ops.dependence import keeps_entries_apart, operation, replaced
from ..ops.precision import in_double
from ..ops.specification import Latest
from .checks import certain_zeros
from .graphs import is_continuous, observed_values, random_inputs
from .terms import Terms

_LOCK = threading.Lock()  # a PyTensor function holds its own buffers
_NO_DERIVATIVE = (NotImplementedError, NullTypeGradError)
Compiled = Callable[..., list[Array]]


def _call(function: Compiled, *arguments: Array) -> list[Array]:
    with _LOCK, np.errstate(all="ignore"):
        return [np.array(each) for each in function(*arguments)]


def _fresh(variables: Sequence[Variable]) -> dict[Variable, Variable]:
    return {each: each.type() for each in variables}


def _at_a_safe_value(parameter: Variable, rows: Array, predictors: list[Variable]) -> Variable:
    if set(predictors).isdisjoint(ancestors([parameter])):
        return parameter
    node = parameter.owner
    if node is not None and isinstance(node.op, RandomVariable):  # a component of a mixture
        inputs = [_at_a_safe_value(each, rows, predictors) for each in node.inputs]
        return node.clone_with_new_inputs(inputs, strict=False).outputs[parameter.index]
    return pt.switch(rows, 0.5, parameter) if is_continuous(parameter) else parameter


def _special_functions(outputs: list[Variable], inputs: list[Variable], parameters: list[Variable]) -> list[Variable]:
    """The largest parts of the graph that take log-gammas of arrays, and read some `parameters` but no `inputs`."""
    moving, random, special = set(inputs), set(parameters), set[Variable]()
    found = []
    for node in toposort(outputs):
        for kind in (moving, random, special):
            if not kind.isdisjoint(node.inputs) and not operation(node).startswith("Shape"):
                kind.update(node.outputs)
        if operation(node) == "GammaLn" and not all(node.outputs[0].type.broadcastable) and node.outputs[0] in random:
            special.update(node.outputs)
        if node.outputs[0] in moving:
            found += [each for each in node.inputs if each in special and each not in moving and is_continuous(each)]
    return list(dict.fromkeys(found))


class _WithNormalisers:
    """A misfit whose `normalisers` are worked out once for each set of parameters. Those follow its `count` arguments."""

    def __init__(self, normalisers: Compiled, misfit: Compiled, count: int) -> None:
        self.normalisers = normalisers
        self.misfit = misfit
        self.count = count
        self._latest = Latest()

    def __call__(self, *arguments: Array) -> list[Array]:
        parameters = arguments[self.count :]
        return self.misfit(
            *self._latest(dict(enumerate(parameters)), lambda: self.normalisers(*parameters)), *arguments
        )


class CompiledLikelihood:
    """Its functions take the `predictors` or the `links`, and then the `parameters` on their own scale."""

    def __init__(self, terms: Terms, own: Sequence[Variable]) -> None:
        self.model = model = terms.model
        self._dependence = terms.dependence
        self._graphs = {term: terms.likelihood[term] for term in own}
        graphs = [graph for each in self._graphs.values() for graph in each]
        self.predictors = terms.dependence.linear_parts(graphs)
        # Where a member is left in a graph, only its shape is read.
        self._known = observed_values(model) | {rv: pt.zeros(terms.shapes[rv], rv.dtype) for rv in terms.members}
        read = random_inputs(model, replaced(graphs, self._known | _fresh(self.predictors), model.basic_RVs))
        self.parameters = [rv for rv in model.free_RVs if rv in read or rv in own]
        self._known |= _fresh(self.parameters)

    def _compile(self, inputs: list[Variable], outputs: list[Variable]) -> Compiled:
        inputs, outputs = in_double([*inputs, *map(self._known.get, self.parameters)], outputs)
        return partial(_call, self.model.compile_fn(outputs, inputs=inputs, point_fn=False, on_unused_input="ignore"))

    def _density(self, rv: Variable, inputs: list[Variable], predictors: list[Variable]) -> Variable:
        """A count of zero at an exposure of zero is certain. PyMC's density has no gradient there, so it is left out."""
        certain = certain_zeros(self.model, rv)
        if certain is not None:
            inputs = [_at_a_safe_value(each, certain, predictors) for each in inputs]
        twin = rv.owner.clone_with_new_inputs(inputs, strict=False).outputs[rv.index]
        value = self._known[rv] if rv in self.parameters else self.model.rvs_to_values[rv]
        density = pm.logp(twin, value, warn_rvs=False)
        return density if certain is None else pt.switch(certain, 0.0, density)

    def _misfit_in(self, variables: Sequence[Variable]) -> Compiled:
        fresh = _fresh(variables)
        inputs = list(fresh.values())
        total = pt.constant(0.0, dtype="float64")
        for term, graphs in self._graphs.items():
            graphs = replaced(graphs, self._known | fresh, [])
            total -= (graphs[0] if term in self.model.potentials else self._density(term, graphs, inputs)).sum()
        try:
            outputs = [total, *pt.grad(total, inputs, disconnected_inputs="ignore")]
        except _NO_DERIVATIVE as error:
            raise NotImplementedError(
                "The likelihood needs a gradient with respect to the field; give your Op one."
            ) from error
        dear = _special_functions(outputs, inputs, [self._known[rv] for rv in self.parameters])
        if not dear:
            return self._compile(inputs, outputs)
        known = _fresh(dear)
        return _WithNormalisers(
            self._compile([], dear),
            self._compile([*known.values(), *inputs], replaced(outputs, known, [])),
            len(inputs),
        )

    @cached_property
    def misfit(self) -> Compiled:
        """Minus the log likelihood, and its gradient by each predictor."""
        return self._misfit_in(self.predictors)

    def _sources(self, graph: Variable, summed: bool) -> list[Variable]:
        """The earliest variables from which `graph` is computed entry by entry."""
        if not self._dependence.of(graph):
            return []
        if graph not in self._dependence.bent or not keeps_entries_apart(graph.owner, summed):
            return [graph]
        return list(dict.fromkeys(source for each in graph.owner.inputs for source in self._sources(each, summed)))

    @cached_property
    def links(self) -> list[Variable]:
        """The variables in which the misfit may be a sum of one term for each entry, such as a simulator's outputs."""
        links: list[Variable] = []
        for term, graphs in self._graphs.items():
            summed = term in self.model.potentials
            own = [self._sources(graph, summed) for graph in graphs]
            for graph, sources in zip(graphs, own):
                # Several sources of one parameter, such as two fields in a product, interact. The parameter is then the link.
                links += sources if len(sources) <= 1 or summed or not is_continuous(graph) else [graph]
        links = list(dict.fromkeys(links))
        return self.predictors if set(links) == set(self.predictors) else links

    @cached_property
    def link_misfit(self) -> Compiled:
        return self.misfit if self.links is self.predictors else self._misfit_in(self.links)

    @cached_property
    def link_functions(self) -> tuple[Compiled, Compiled, Compiled | None]:
        """The links' values, their adjoint product and, if the graph has one, their forward product."""
        fresh = _fresh(self.predictors)
        inputs = list(fresh.values())
        values = replaced(self.links, self._known | fresh, [])
        cotangents = [each.type() for each in values]
        tangents = [each.type() for each in inputs]
        inner = sum((value * cotangent).sum() for value, cotangent in zip(values, cotangents))
        adjoints = pt.grad(inner, inputs, disconnected_inputs="ignore")
        try:
            product = sum((adjoint * tangent).sum() for adjoint, tangent in zip(adjoints, tangents))
            images = pt.grad(product, cotangents, disconnected_inputs="ignore")
            forward = self._compile([*inputs, *tangents], replaced(images, dict(zip(cotangents, values)), []))
        except _NO_DERIVATIVE:
            forward = None
        return self._compile(inputs, values), self._compile([*inputs, *cotangents], adjoints), forward
