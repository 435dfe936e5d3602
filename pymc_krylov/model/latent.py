"""A group whose members are also seen through a likelihood that is not linear and Gaussian."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable

from ..backend import Array, Streams
from ..covariances.parameters import Values, within
from ..latent.gaussian_data import with_gaussian_data
from ..latent.laplace import LaplaceEvidence, first_predictors
from ..latent.model import Latent
from ..latent.set_up import ChainSettings
from ..latent.tuning import KERNELS
from ..linear.data import Observations
from ..operators.sparse import stack
from ..ops.base import interpret
from ..ops.specification import Latest
from .design import Operators
from .fields import Field
from .graphs import Point, free_inputs, names, own_scale
from .group import Group
from .likelihood import CompiledLikelihood
from .link import BoundLikelihood, Form
from .terms import Terms


class LatentGroup(Group):
    """Its problems are `Latent` models. `start` is a point at which the likelihood's form is found out."""

    def __init__(self, terms: Terms, linked: Collection[Variable], fields: Sequence[Field], start: Point) -> None:
        super().__init__(terms, linked, fields)
        self.start = start
        self.other_terms = [term for term in terms.likelihood if term in linked]
        self.shifted = [rv for rv in terms.shifts if rv in linked]
        self.compiled = CompiledLikelihood(terms, self.other_terms)
        self._bound = Latest()
        if not (self.data or self.other_terms):
            raise ValueError(f"No data see {names(self.members)}. Draw from the prior by pm.sample_prior_predictive.")

    @property
    def density_terms(self) -> list[Variable]:
        return [*super().density_terms, *self.other_terms]

    @property
    def settings(self) -> ChainSettings:
        asked = [field.specification.method for field in self.fields if field.specification.method in KERNELS]
        return ChainSettings(asked[0] if asked else "auto", self.rank)

    @property
    def in_spreads(self) -> list[Variable]:
        """The hyperparameters that the members' covariances depend on."""
        return free_inputs(
            self.model, [each for rv in self.members for each in self.terms.gaussians[rv].spread.values()]
        )

    def _graphs(self) -> dict[str, Variable]:
        graphs = super()._graphs()
        graphs |= {f"predictor.{number}": each for number, each in enumerate(self.compiled.predictors)}
        return graphs | {f"parameter.{number}": rv for number, rv in enumerate(self.compiled.parameters)}

    def _latent(self, values: Values, form: Form) -> tuple[Latent, BoundLikelihood]:
        operators = Operators(self.design, values)
        linear = self._linear_problem(values, operators)
        offsets = list(within(values, "predictor").values())
        pairs = zip(self.compiled.predictors, offsets)
        forward = stack([operators.of([graph], own.shape, "the linear predictor") for graph, own in pairs])
        offset = np.concatenate([each.ravel() for each in offsets]).astype(float)
        infinite = np.where(np.isinf(offset), offset, 0.0)
        offset = np.where(np.isinf(offset), 0.0, offset)
        ones = np.ones(len(offset))
        linear.design = (*linear.observations, Observations(None, forward, offset, offset, ones, None, ones > 0))
        parameters = within(values, "parameter")
        bound = BoundLikelihood(
            self.compiled, list(parameters.values()), [each.shape for each in offsets], infinite, form
        )
        if form != Form():  # the same object for the same parameters tells the chain that its expansion still holds
            bound = self._bound(parameters, lambda: bound)
        return with_gaussian_data(linear, Latent(linear, forward, offset, bound)), bound

    def _initial_predictors(self, latent: Latent) -> Array:
        values = own_scale(self.model, self.start, self.members).values()
        whole = np.concatenate([np.ravel(each) for each in values]).astype(float)
        return latent.predictors(latent.prior.apart(whole) - latent.prior.mu)

    @cached_property
    def form(self) -> Form:
        if not self.other_terms:
            return Form(separable=True)
        latent, bound = self._latent(self.values_at(own_scale(self.model, self.start, self.hyperparameters)), Form())
        gaussian = len(latent.prior.noise_sds)
        return bound.form_at(first_predictors(latent, self._initial_predictors(latent))[gaussian:])

    def problem(self, values: Values) -> Latent:
        if not self.other_terms:
            return with_gaussian_data(super().problem(values))
        return self._latent(values, self.form)[0]

    def likelihood(self, problem: Latent, streams: Streams) -> LaplaceEvidence:
        return LaplaceEvidence(problem, self.options, streams, self._initial_predictors(problem))

    @cached_property
    def _shift_functions(self) -> list[Callable[..., Array]]:
        means = self.model.replace_rvs_by_values([self.terms.shifts[rv] for rv in self.shifted]) if self.shifted else []
        return [interpret(self.model.value_vars, mean) for mean in means]

    def filled(self, point: Point, latent: Latent, field: Array) -> Point:
        """`point`, with the members at the flat `field` of `latent`."""
        point = point | {name: rows[0, ...] for name, rows in self.unpack(latent.prior, field[None]).items()}
        for rv, function in zip(self.shifted, self._shift_functions):
            mean = function(*(point[value.name] for value in self.model.value_vars))
            point[rv.name] = np.asarray(point[rv.name] + mean, rv.dtype)
        return point
