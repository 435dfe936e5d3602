"""A model's data and potentials as a compiled function of the linear predictors."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from ..backend import Array
from ..latent.model import Link, curvature
from ..mcmc.laplace import Misfit
from ..operators.base import Dense, Operator
from ..ops.affine import keeps_entries_apart, replaced
from ..ops.precision import in_double
from .checks import certain_zeros
from .fields import random_inputs
from .summed import observed_values
from .terms import Terms, term_graphs

_LOCK = threading.Lock()  # a PyTensor function holds its own buffers
#: A Jacobian with no more rows is formed, by one adjoint product for each.
_FEW_ROWS = 300
_NO_DERIVATIVE = (NotImplementedError, NullTypeGradError)


def _flat(arrays: Sequence[Any]) -> Array:
    return np.concatenate([np.ravel(each) for each in arrays]).astype(float, copy=False)


def _parts(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return [slice(end - math.prod(shape), end) for shape, end in zip(shapes, ends)]


def _pieces(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    return [flat[part].reshape(shape) for part, shape in zip(_parts(shapes), shapes)]


def _is_diagonal(misfit: Misfit, values: Array, part: slice) -> bool:
    """Whether the Hessian is diagonal within `part`, by two products at a point with no special values."""
    rng, (ones, probe) = np.random.default_rng(0), np.zeros((2, len(values)))
    values = values * (1 + 0.01 * rng.random(len(values))) + 1e-3 * rng.random(len(values))
    ones[part], probe[part] = 1.0, rng.uniform(-1, 1, len(values))[part]
    value, gradient = misfit(values)
    diagonal, image = (curvature(misfit, values, each)[part] for each in (ones, probe))
    rounding = 1e-9 * np.linalg.norm(gradient)
    return value < math.inf and bool(
        np.linalg.norm(image - diagonal * probe[part]) <= 1e-4 * np.linalg.norm(image) + rounding
    )


class _Jacobian(Operator):
    def __init__(self, push: Callable[[Array], Array], pull: Callable[[Array], Array], shape: tuple[int, int]) -> None:
        self.push, self.pull, self.shape, self.cost = push, pull, shape, 1e6 + 1e3 * sum(shape)

    def apply(self, block: Array) -> Array:
        return np.stack([self.push(column) for column in block.T.astype(float)], axis=1).astype(block.dtype)

    def adjoint(self, block: Array) -> Array:
        return np.stack([self.pull(column) for column in block.T.astype(float)], axis=1).astype(block.dtype)


def _at_a_safe_value(parameter: Any, rows: Array, predictors: list[Any]) -> Any:
    if set(predictors).isdisjoint(ancestors([parameter])) or not getattr(parameter, "dtype", "").startswith(
        ("float", "int")
    ):
        return parameter
    node = parameter.owner
    if node is not None and isinstance(node.op, RandomVariable):  # a component of a mixture
        return node.clone_with_new_inputs(
            [_at_a_safe_value(each, rows, predictors) for each in node.inputs], strict=False
        ).outputs[1]
    return pt.switch(rows, 0.5, parameter) if parameter.dtype.startswith("float") else parameter


class GraphLikelihood:
    """Its functions take the predictors or the link's values, and then the `parameters` on their own scale."""

    def __init__(self, terms: Terms, data: Sequence[Any], shapes: Any) -> None:
        self.model, self._terms, self._data = terms.model, terms, data
        # Where an unknown is left in a graph, only its shape is read.
        self._known = observed_values(self.model) | {rv: pt.zeros(shapes[rv], rv.dtype) for rv in terms.unknowns}
        graphs = [graph for term in data for graph in term_graphs(self.model, term)]
        read = random_inputs(
            self.model, replaced(graphs, self._known | self._fresh(terms.predictors), self.model.basic_RVs)
        )
        self.parameters = [rv for rv in read if rv in self.model.free_RVs]
        self._known |= self._fresh(self.parameters)

    @staticmethod
    def _fresh(variables: Sequence[Any]) -> dict[Any, Any]:
        return {each: each.type() for each in variables}

    def _compile(self, inputs: list[Any], outputs: list[Any]) -> Callable[..., list[Array]]:
        inputs, outputs = in_double([*inputs, *map(self._known.get, self.parameters)], outputs)
        function = self.model.compile_fn(outputs, inputs=inputs, point_fn=False, on_unused_input="ignore")
        return partial(_call, function)

    def _density(self, rv: Any, inputs: list[Any], predictors: list[Any]) -> Any:
        """A count of zero at an exposure of zero is certain. PyMC's density has no gradient there, so it is left out."""
        certain = certain_zeros(self.model, rv)
        if certain is not None:
            inputs = [_at_a_safe_value(each, certain, predictors) for each in inputs]
        twin = rv.owner.clone_with_new_inputs(inputs, strict=False).outputs[rv.index]
        density = pm.logp(twin, self.model.rvs_to_values[rv], warn_rvs=False)
        return density if certain is None else pt.switch(certain, 0.0, density)

    def _misfit_in(self, variables: Sequence[Any]) -> Callable[..., list[Array]]:
        fresh, total = self._fresh(variables), pt.constant(0.0, dtype="float64")
        for term in self._data:
            graphs = replaced(term_graphs(self.model, term), self._known | fresh, [])
            if term not in self.model.potentials:
                graphs = [self._density(term, graphs, list(fresh.values()))]
            total -= graphs[0].sum()
        try:
            gradients = pt.grad(total, list(fresh.values()), disconnected_inputs="ignore")
        except _NO_DERIVATIVE as error:
            raise NotImplementedError(
                "The likelihood needs a gradient with respect to the field; give your Op one."
            ) from error
        return self._compile(list(fresh.values()), [total, *gradients])

    @cached_property
    def misfit(self) -> Callable[..., list[Array]]:
        return self._misfit_in(self._terms.predictors)

    def _sources(self, graph: Any, summed: bool) -> list[Any]:
        """The earliest variables from which `graph` is computed entry by entry."""
        if not self._terms.reading.of(graph):
            return []
        if graph not in self._terms.reading.bent or not keeps_entries_apart(graph.owner, summed):
            return [graph]
        return list(dict.fromkeys(source for each in graph.owner.inputs for source in self._sources(each, summed)))

    @cached_property
    def _links(self) -> list[Any]:
        links: list[Any] = []
        for term in self._data:
            graphs, summed = term_graphs(self.model, term), term in self.model.potentials
            sources = {source: None for graph in graphs for source in self._sources(graph, summed)}
            links += sources if len(sources) == 1 or summed else filter(self._terms.reading.of, graphs)
        return list(dict.fromkeys(links))

    @cached_property
    def linked_misfit(self) -> Callable[..., list[Array]]:
        return self._misfit_in(self._links)

    @cached_property
    def link_functions(self) -> tuple[Any, Any, Any]:
        """The link's values, their adjoint product and, if the graph has one, their forward product."""
        inputs = list((fresh := self._fresh(self._terms.predictors)).values())
        values = replaced(self._links, self._known | fresh, [])
        cotangents, tangents = ([each.type() for each in own] for own in (values, inputs))
        pulled = pt.grad(None, inputs, known_grads=dict(zip(values, cotangents)), disconnected_inputs="ignore")
        try:
            product = sum((first * second).sum() for first, second in zip(pulled, tangents))
            pushed = pt.grad(product, cotangents, disconnected_inputs="ignore")
            push = self._compile([*inputs, *tangents], replaced(pushed, dict(zip(cotangents, values)), []))
        except _NO_DERIVATIVE:
            push = None
        return self._compile(inputs, values), self._compile([*inputs, *cotangents], pulled), push


def _call(function: Any, *arguments: Array) -> list[Array]:
    with _LOCK, np.errstate(all="ignore"):
        return [np.array(each) for each in function(*arguments)]


@dataclass(frozen=True, eq=False)
class BoundLikelihood:
    """The core's `Likelihood`, at given values of the parameters. `shapes` are those of the predictors."""

    graph: GraphLikelihood
    parameters: list[Array]
    shapes: list[tuple[int, ...]]
    separable: bool
    #: The offsets that are infinite, as the log of an exposure of zero is. The linear problem has 0 in their place.
    infinite: Array

    def _evaluate(self, function: Any, shapes: list[tuple[int, ...]], values: Array) -> tuple[float, Array]:
        value, *gradients = function(*_pieces(values, shapes), *self.parameters)
        gradient = _flat(gradients)
        return (float(value), gradient) if np.isfinite(value + gradient.sum()) else (math.inf, np.zeros(len(values)))

    def misfit(self, predictors: Array) -> tuple[float, Array]:
        return self._evaluate(self.graph.misfit, self.shapes, predictors + self.infinite)

    def separates(self, predictors: Array) -> bool:
        """Whether the misfit is a sum of one term for each predictor."""
        return _is_diagonal(self.misfit, predictors, slice(None))

    def link(self, predictors: Array) -> Link:
        if self.separable:
            return Link(predictors, None, self.misfit, [slice(None)])
        (evaluate, adjoint, forward), inputs = (
            self.graph.link_functions,
            _pieces(predictors + self.infinite, self.shapes),
        )
        found = evaluate(*inputs, *self.parameters)
        shapes = [each.shape for each in found]

        def pull(vector: Array) -> Array:
            return _flat(adjoint(*inputs, *_pieces(vector, shapes), *self.parameters))

        def push(vector: Array) -> Array:
            if forward is not None:
                return _flat(forward(*inputs, *_pieces(vector, self.shapes), *self.parameters))
            step = 1e-5 * max(1.0, np.abs(predictors).max()) / (np.abs(vector).max() or 1.0)
            up, down = (
                _flat(evaluate(*_pieces(predictors + self.infinite + h * vector, self.shapes), *self.parameters))
                for h in (step, -step)
            )
            return (up - down) / (2 * step)

        jacobian: Operator = _Jacobian(push, pull, (len(values := _flat(found)), len(predictors)))
        if len(values) <= _FEW_ROWS:
            jacobian = Dense(np.array([pull(unit) for unit in np.eye(len(values))]))
        return Link(values, jacobian, partial(self._evaluate, self.graph.linked_misfit, shapes), _parts(shapes))

    def describe_curvature(self, predictors: Array) -> str:
        """Raises if the data are not independent given the link's values, as its curvature assumes."""
        if self.separable:
            return "the Hessian"
        link = self.link(predictors)
        if not all(_is_diagonal(link.misfit, link.values, part) for part in link.parts):
            raise ValueError(
                "The Laplace approximation needs data that are independent given the field, and a likelihood that is "
                "finite around its mean. Whiten correlated data first, or use pk.sample()."
            )
        apart = _is_diagonal(link.misfit, link.values, slice(None))
        return "Gauss-Newton" + ", without the terms between two parameters of one datum" * (not apart)
