"""From a model to a plan: which fields are drawn exactly, which are integrated out, which need MCMC, and why.

Every entry point starts from a new `Plan`. It owns all set-up of its run, so nothing is left on the model's graph.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pymc as pm

from ..backend import warn
from ..linear.paper.low_rank import LowRankPosterior, LowRankSampler
from ..linear.posterior import Posterior
from ..linear.problem import LinearProblem
from ..linear.samplers import Sampler
from .fields import Field, find_fields, is_field, names
from .view import density_without


class Prepared:
    """The posterior of a field at fixed inputs, set up for a run of `draws` draws."""

    def __init__(self, field: Field, point: Mapping[str, Any] | None, draws: int) -> None:
        self.source, self.problem, self.draws = field.source, field.problem_at(point), draws
        self.posterior = Posterior(self.problem, self.source.options, draws * (self.source.method == "exact"))

    @cached_property
    def approximation(self) -> LowRankPosterior:
        return self.problem.low_rank(self.source.rank, rng=0, memory=self.source.options.memory)

    @cached_property
    def sampler(self) -> Sampler:
        if self.source.method != "low_rank":
            return self.posterior.sampler(self.draws, self.source.method)
        if (bound := self.approximation.bounds.kl) > 1:
            warn(
                f"At rank {self.approximation.rank} the draws of {self.source.name!r} may be far from the posterior: the "
                f'KL divergence is only known to be under {bound:.3g}. Raise rank, or use method="exact".'
            )
        return LowRankSampler(self.approximation, self.source.options.tol)


class Plan:
    """The `fields` fall into `fixed` ones, `collapsed` ones with hyperparameters, and `general` ones."""

    def __init__(self, model: Any, draws: int = 0) -> None:
        self.model, self.draws, self.fields = model, draws, find_fields(model)
        if not self.fields:
            raise ValueError("The model has no Krylov field; use PyMC's own function.")
        #: For each general field, what keeps it from being drawn exactly.
        self.obstacles = {field: f"it enters {names(field.dependants)}" for field in self.fields if field.dependants}
        self.obstacles = {
            field: "it has no linear data" for field in self.fields if not field.readings
        } | self.obstacles
        shared = f"its hyperparameters share the model with {names(self.obstacles)}"
        self.obstacles = {
            field: shared for field in self.fields if field.hyperparameters and self.obstacles
        } | self.obstacles
        self.general = [field for field in self.fields if field in self.obstacles]
        self.collapsed = [field for field in self.fields if field.hyperparameters and field not in self.general]
        self.fixed = [field for field in self.fields if field not in (*self.general, *self.collapsed)]
        self._prepared: dict[Field, Prepared] = {}

    @property
    def independent(self) -> bool:
        """Whether every draw is independent of the others."""
        return sum(field.source.method != "independence" for field in self.fixed) == len(self.model.free_RVs)

    @property
    def others(self) -> list[Any]:
        """The free variables beside the fields."""
        return [rv for rv in self.model.free_RVs if not is_field(rv)]

    def other_density(self, *, jacobian: bool = True) -> Any:
        """The model's log density without the fields and their linear data."""
        dropped = [rv for field in self.fields for rv in (field.rv, *field.readings)]
        return density_without(self.model, dropped, jacobian=jacobian)

    def field(self, name: str) -> Field:
        for field in self.fields:
            if field.name in (name, self.model.name_for(name)):
                return field
        raise ValueError(f"The model has no field {name!r}; its fields are {[field.name for field in self.fields]}.")

    def prepared(self, field: Field) -> Prepared:
        """For a field without hyperparameters."""
        if field not in self._prepared:
            self._prepared[field] = Prepared(field, None, self.draws * (field in self.fixed))
        return self._prepared[field]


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

    Returns
    -------
    LinearProblem
        The field's problem, with numbers in place of the model's variables.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> with pm.Model():
    ...     s = pk.KrylovLinearGaussian("s", np.diag([1.0, 2.0]), cov, observed=[2.0, 5.0], noise_sd=1.0)
    ...     problem = pk.linear_problem("s")
    >>> problem.posterior().mean.round(2)
    array([1., 2.])
    """
    field = Plan(pm.modelcontext(model)).field(name)
    if not field.readings:
        raise ValueError(f"{name!r} has no linear data of its own, so it has no LinearProblem.")
    return field.problem_at(point)
