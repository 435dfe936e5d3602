"""From a `KrylovLinearGaussian` in a model to the core's problem, posterior and sampler."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.replace import graph_replace

from .._checks import Array, positive_array, real_array
from .._errors import warn
from .._labels import Labels, match
from ..covariances.base import BaseCovariance
from ..inference.data import Readings, label
from ..inference.low_rank import LowRankPosterior, LowRankSampler
from ..inference.posterior import Posterior, SolveOptions
from ..inference.problem import LinearProblem
from ..inference.samplers import Sampler
from ..ops.base import interpret
from ..ops.draws import Prior
from .dims import with_labels
from .fields import Field, find_field, names, random_inputs

METHODS = ("exact", "lanczos", "low_rank", "independence")


class LinearSource(Prior):
    """All that a `KrylovLinearGaussian` was given, and the work done for its latest numerical inputs."""

    def __init__(
        self,
        name: str,
        cov: BaseCovariance,
        readings: Sequence[Readings],
        options: SolveOptions,
        method: str,
        rank: int | None,
        rule: str | None,
    ) -> None:
        super().__init__(name, cov, method, rank)
        self.readings, self.options, self.rule = readings, options, rule
        self.tol, self.fitted_lam = options.tol, 1.0
        #: Set if `rule` fits λ to the data, which `pm.set_data` may change at any time.
        self.field: Field | None = None
        self.prepared: Prepared | None = None

    def at(self, parameters: Array) -> tuple[BaseCovariance, float]:
        cov, lam = super().at(parameters)
        return cov, lam if self.rule is None else self.fitted_lam

    def refresh(self) -> None:
        if self.field is not None:
            self.fitted_lam = prepare(self.field).posterior.problem.lam


def input_values(field: Field, point: Mapping[str, Any] | None = None) -> list[Array]:
    """The values of `field.inputs`, with the free variables set at `point`, by name and on their own scale."""
    model, point = field.model, point or {}
    variables, values = random_inputs(model, field.inputs), []
    if absent := [rv for rv in variables if rv in model.free_RVs and rv.name not in point]:
        raise ValueError(
            f"{field.name!r} depends on the random variables {names(absent)}; give their values as point=."
        )
    for rv in variables:
        given = point[rv.name] if rv in model.free_RVs else model.rvs_to_values[rv].eval()
        name, labels = f"point[{rv.name!r}]", Labels.of(with_labels(model, rv))
        places = None if labels is None else match(given, labels, name, "the model")
        array = real_array(given, name)
        values.append(array if labels is None or places is None else array.ravel()[places].reshape(labels.shape))
    inputs = [rv.type() for rv in variables]
    outputs = graph_replace(field.inputs, dict(zip(variables, inputs)), strict=False) if variables else field.inputs
    return [np.array(value) for value in interpret(inputs, outputs)(*values)]


def numerical_readings(field: Field, values: Sequence[Array]) -> list[Readings]:
    kinds = []
    for number, rv in enumerate(field.readings):
        template, (observed, offset, noise_sd) = rv.owner.op.source, values[2 + 3 * number : 5 + 3 * number]
        if observed.shape != (template.size,):
            raise ValueError(f"{rv.name!r} now has shape {observed.shape}, but its forward has {template.size} rows.")
        kinds.append(
            replace(
                template,
                observed=real_array(observed, label("observed", template.key)),
                offset=real_array(offset, label("offset", template.key)),
                noise_sd=positive_array(noise_sd, label("noise_sd", template.key)),
            )
        )
        if pytensor.config.floatX == "float32" and (np.abs(np.spacing(observed.astype("f4"))) > 0.05 * noise_sd).any():
            warn(
                f'With floatX="float32" PyMC rounds {rv.name!r} by over 5% of its noise. Subtract a reference level '
                'from the data, or use floatX="float64".'
            )
    return kinds


def make_problem(field: Field, values: Sequence[Array]) -> LinearProblem:
    source, readings = field.source, numerical_readings(field, values)
    cov, lam = source.at(values[1])
    if source.rule is not None:
        lam = LinearProblem._from_readings(readings, cov, values[0], 1.0).hybrid(source.rule).lam
    return LinearProblem._from_readings(readings, cov, values[0], lam)


def fingerprint(values: Sequence[Array]) -> str:
    digest = hashlib.sha256()
    for value in values:
        digest.update(str(value.shape).encode() + np.ascontiguousarray(value).tobytes())
    return digest.hexdigest()


class Prepared:
    """The posterior for fixed inputs, which sampling and diagnostics share."""

    def __init__(self, field: Field, values: Sequence[Array]) -> None:
        self.key, self.source = fingerprint(values), field.source
        self.posterior = Posterior(make_problem(field, values), self.source.options)
        self.latest_sampler: Sampler | None = None
        self._descriptions: dict[int, dict[str, Any]] = {}

    @cached_property
    def approximation(self) -> LowRankPosterior:
        return self.posterior.problem.low_rank(self.source.rank, rng=0, memory=self.source.options.memory)

    def _sampler(self, draws: int) -> Sampler:
        if self.source.method == "low_rank":
            sampler: Sampler = LowRankSampler(self.approximation, self.source.options.tol)
        else:
            sampler = self.posterior.sampler(draws, self.source.method)
        self._descriptions[draws] = sampler.description
        return sampler

    def sampler(self, draws: int) -> Sampler:
        if self.source.method == "low_rank" and (bound := self.approximation.bounds.kl) > 1:
            warn(
                f"At rank {self.approximation.rank} the draws of {self.source.name!r} may be far from the posterior: the "
                f'KL divergence is only known to be under {bound:.3g}. Raise rank, or use method="exact".'
            )
        self.latest_sampler = self._sampler(draws)
        return self.latest_sampler

    def description(self, draws: int) -> dict[str, Any]:
        """How a run of `draws` draws is made."""
        return self._descriptions.get(draws) or self._sampler(draws).description


def prepare(field: Field, point: Mapping[str, Any] | None = None) -> Prepared:
    """The posterior of a field whose hyperparameters are fixed, or set at `point`."""
    values, source = input_values(field, point), field.source
    if source.prepared is None or source.prepared.key != fingerprint(values):
        source.prepared = Prepared(field, values)
    return source.prepared


def linear_problem(name: str, *, point: Mapping[str, Any] | None = None, model: Any = None) -> LinearProblem:
    """The `LinearProblem` of a model's `KrylovLinearGaussian`, with the model's current data.

    Parameters
    ----------
    name
        The field's name.
    point
        Values for the random variables that the problem depends on, by name.
    model
        By default the model of the enclosing ``with`` block.
    """
    field = find_field(pm.modelcontext(model), name)
    if not field.readings:
        raise ValueError(f"{name!r} has no linear data of its own, so it has no LinearProblem.")
    return make_problem(field, input_values(field, point))
