"""All Gaussian terms of a model's linear predictors as one vector, under whatever likelihood reads those."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, Streams
from ..covariances.fields import Fields
from ..covariances.parameters import Values, within
from ..latent.laplace import LaplaceEvidence
from ..latent.model import Latent
from ..linear.data import Readings
from ..operators.sparse import stack
from ..ops.source import Latest
from .fields import Field, random_inputs
from .likelihood import BoundLikelihood, GraphLikelihood
from .summed import SummedGroup
from .terms import Terms, term_graphs
from .view import own_scale


class LatentGroup(SummedGroup):
    """Its problems are `Latent` ones, and its data include potentials."""

    def __init__(self, terms: Terms, fields: Sequence[Field], data: list[Any], shapes: Mapping[Any, Any]) -> None:
        linked = set().union(*(terms.connected(rv) for each in terms.predictors for rv in terms.reading.of(each)))
        super().__init__(terms, fields, linked.union(*(terms.connected(field.rv) for field in fields)), shapes)
        self._data, self._bound, self._separable = data, Latest(), False
        self._likelihood = GraphLikelihood(terms, data, shapes)

    def _data_inputs(self) -> dict[str, Any]:
        predictors = {f"predictor.{number}": each for number, each in enumerate(self._terms.predictors)}
        return predictors | {f"parameter.{number}": rv for number, rv in enumerate(self._likelihood.parameters)}

    def _readings(self, values: Values, linear: Any, fields: Fields, mu: Array) -> list[Readings]:
        means = list(within(values, "predictor").values())
        forward = stack(
            [
                self._operator(number, [each], mean.shape, linear, fields)
                for number, (each, mean) in enumerate(zip(self._terms.predictors, means))
            ]
        )
        offset = np.concatenate([mean.ravel() for mean in means])
        offset = np.where(np.isinf(offset), 0.0, offset) - forward.apply(mu[:, None])[:, 0]
        return [Readings(None, forward, 0 * offset, offset, np.ones(len(offset)), None, np.ones(len(offset), bool))]

    def problem(self, values: Values) -> Latent:
        own, shapes = within(values, "parameter"), [mean.shape for mean in within(values, "predictor").values()]
        base = np.concatenate([mean.ravel() for mean in within(values, "predictor").values()])
        infinite = np.where(np.isinf(base), base, 0.0)
        bound = self._bound(
            own, lambda: BoundLikelihood(self._likelihood, list(own.values()), shapes, self._separable, infinite)
        )
        return Latent(super().problem(values), bound)

    def prepare(self, start: Mapping[str, Any]) -> Latent:
        """Find out whether the likelihood has one term for each predictor, and return the problem at `start`."""
        latent = self.problem_at(start)
        self._bound, self._separable = Latest(), latent.likelihood.separates(latent.base)
        return replace(latent, likelihood=replace(latent.likelihood, separable=self._separable))

    @cached_property
    def separable(self) -> bool:
        self.prepare(own_scale(self.model, self.model.initial_point(0), self.hyperparameters))
        return self._separable

    def evidence(self, problem: Any, streams: Streams) -> LaplaceEvidence:
        return LaplaceEvidence(problem, self.source.options, streams)

    def unpacker(self, problem: Any) -> Callable[[Array], dict[str, Array]]:
        return super().unpacker(problem.linear)


def find_latent(
    model: Any, fields: Sequence[Field], shapes: Mapping[Any, Any], held: Collection[Any]
) -> LatentGroup | str:
    """The group of all fields, or the reason why they form none."""
    terms = Terms(model, shapes, [*model.observed_RVs, *model.potentials], held)
    for field in (field for field in fields if field.rv in terms.reasons):
        return f"for {field.name!r}, {terms.reasons[field.rv]}"
    data = [
        term
        for term in dict.fromkeys([*model.observed_RVs, *model.potentials])
        if set(random_inputs(model, term_graphs(model, term))) & set(terms.unknowns)
    ]
    return LatentGroup(terms, fields, data, shapes) if terms.predictors else "no data see the fields"
