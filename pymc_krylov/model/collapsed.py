"""A linear group's evidence as a function of its hyperparameters' value variables, for PyMC's own steps."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..backend import Array, ConvergenceError, OutOfRange, Streams, threads_for
from ..linear.model import LinearModel
from ..marginal.evidence import Evaluation, Evidence
from ..ops.base import interpret
from ..ops.evidence import EvidenceOp
from ..ops.precision import in_double
from ..ops.specification import DATA_INPUTS, Latest, require_unrounded_data
from .graphs import Point, is_continuous
from .group import Group
from .space import GroupInputs, in_own_precision

_STEP = 1e-5


class CollapsedGroup:
    """Its preconditioner keeps the form that suits the point `typical`, so that its values are a smooth function.

    The gradient in the means, the offsets and independent noise is known, however many entries those have. In all else it
    comes from differences of products, one for each entry of the hyperparameters that enter there.
    """

    def __init__(self, group: Group, typical: Point, streams: Streams) -> None:
        self.group = group
        self.variables = [group.model.rvs_to_values[rv] for rv in group.hyperparameters]
        self.inputs = GroupInputs(group, self.variables)
        self.counts = Counter[str]()
        self._latest = Latest()
        self._values = self.inputs.values(self.inputs.varying(self._typed(self.arguments(typical))))
        problem = group.problem(self._values)
        require_unrounded_data(problem)
        self.evidence = Evidence(problem, group.options, streams)
        self.typical = self.evidence.at(problem, fresh=True)

    @property
    def graph(self) -> Variable:
        return EvidenceOp(self)(*self.variables)

    def arguments(self, point: Point) -> list[Array]:
        return [np.asarray(point[value.name], float) for value in self.variables]

    def _typed(self, arguments: Sequence[Array]) -> list[Array]:
        return [in_own_precision(value, each) for value, each in zip(self.variables, arguments)]

    def _evaluate(self, arguments: Sequence[Array]) -> Evaluation | None:
        try:
            problem = self.inputs.problem(self.inputs.varying(self._typed(arguments)))
            with np.errstate(over="ignore", invalid="ignore"):
                return self.evidence.at(problem, self.typical)
        except (OutOfRange, ConvergenceError) as error:
            self.counts["out of range" if isinstance(error, OutOfRange) else "failures"] += 1
            return None

    def at(self, arguments: Sequence[Array]) -> Evaluation | None:
        """None where the density is zero or cannot be computed."""
        if not all(np.isfinite(each).all() for each in arguments):
            return None
        with threads_for(self.evidence.cost):
            return self._latest(dict(enumerate(arguments)), lambda: self._evaluate(arguments))

    def value(self, arguments: Sequence[Array]) -> float:
        here = self.at(arguments)
        return here.estimate.value if here and math.isfinite(here.estimate.value) else -math.inf

    def _data_shape(self, number: int) -> tuple[int, ...]:
        return np.broadcast_shapes(*(self._values[f"{key}.{number}"].shape for key in DATA_INPUTS))

    @cached_property
    def _known(self) -> dict[str, Variable]:
        """The random inputs by which the gradient is known, as flat graphs."""
        graphs = self.inputs.graphs
        known = {f"{number}.mu": graphs[f"{number}.mu"] for number in range(len(self.group.members))}
        for number, kind in enumerate(self.typical.problem.observations[: len(self.group.data)]):
            for key in ("offset",) if kind.correlation else ("offset", "noise_sd"):
                known[f"{key}.{number}"] = pt.broadcast_to(graphs[f"{key}.{number}"], self._data_shape(number))
        return {name: pt.cast(graph, "float64").ravel() for name, graph in known.items() if name in self.inputs.random}

    @cached_property
    def _chain_rule(self) -> Callable[..., list[Array]] | None:
        """From the arguments and the gradients by the `_known` inputs, to that by each argument."""
        arguments, graphs = in_double(self.variables, list(self._known.values()))
        cotangents = [graph.type() for graph in graphs]
        inner = sum((graph * cotangent).sum() for graph, cotangent in zip(graphs, cotangents))
        try:
            gradients = [
                pt.grad(inner, each, disconnected_inputs="ignore") if is_continuous(each) else pt.zeros(each.shape)
                for each in arguments
                if graphs
            ]
        except (NotImplementedError, NullTypeGradError):
            return None
        return interpret([*arguments, *cotangents], gradients) if graphs else None

    def _by_known_inputs(self, here: Evaluation) -> list[Array]:
        problem = here.problem
        weights = here.weights[:, 0]
        found: dict[str, Array] = {}
        if any(name.endswith(".mu") for name in self._known):
            by_mean = problem.system.apply_adjoint(here.weights)[:, 0]
            found |= {f"{number}.mu": by_mean[cells] for number, (cells, _) in enumerate(problem.cov.parts.values())}
        by_rows = {"offset": problem.whitener.adjoint(here.weights)[:, 0]}
        if any(name.startswith("noise_sd") for name in self._known):
            by_rows["noise_sd"] = (weights**2 - self.evidence.precisions(here)) / problem.noise_sds
        start = 0
        for number, kind in enumerate(problem.observations[: len(self.group.data)]):
            present = ~np.isnan(np.broadcast_to(self._values[f"observed.{number}"], self._data_shape(number))).ravel()
            for key, rows in by_rows.items():
                found[f"{key}.{number}"] = np.zeros(len(present))
                found[f"{key}.{number}"][present] = rows[start : start + kind.size]
            start += kind.size
        return [found[name] for name in self._known]

    @cached_property
    def _differenced(self) -> list[int]:
        """The numbers of the arguments that enter inputs by which the gradient is not known."""
        known = self._known if self._chain_rule else ()
        read = set(ancestors([self.inputs.graphs[name] for name in self.inputs.random if name not in known]))
        return [number for number, value in enumerate(self.variables) if value in read and is_continuous(value)]

    def _neighbours(self, arguments: list[Array]) -> Iterator[tuple[LinearModel, float]]:
        held = {}
        if self._chain_rule:
            held = {name: value for name, value in self.inputs.varying(arguments).items() if name in self._known}
        for number in self._differenced:
            for index in np.ndindex(arguments[number].shape):
                moved = [each.copy() for each in arguments]
                step = _STEP * max(1.0, abs(float(moved[number][index])))
                moved[number][index] += step
                yield self.inputs.problem(self.inputs.varying(moved) | held), step

    def gradient(self, arguments: Sequence[Array]) -> list[Array]:
        gradients = [np.zeros(each.shape) for each in arguments]
        here = self.at(arguments)
        if here is None:
            return gradients
        typed = self._typed(arguments)
        with threads_for(self.evidence.cost), np.errstate(all="ignore"):
            if self._chain_rule:
                gradients = [np.array(each, float) for each in self._chain_rule(*typed, *self._by_known_inputs(here))]
            try:
                entries = iter(self.evidence.gradient(here, self._neighbours(typed)) if self._differenced else ())
            except OutOfRange:  # any gradient leaves the steps right
                return gradients
        for number in self._differenced:
            gradients[number] += np.reshape([next(entries) for _ in range(typed[number].size)], typed[number].shape)
        return gradients
