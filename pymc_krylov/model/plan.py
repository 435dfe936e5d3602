"""From a model to a plan: which fields are drawn exactly, which are integrated out, which need MCMC, and why.

Every entry point starts from a new `Plan`. It owns all set-up of its run, so nothing is left on the model's graph.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

from ..backend import Streams, warn
from ..linear.paper.low_rank import LowRankPosterior, LowRankSampler
from ..linear.posterior import Posterior
from ..linear.samplers import Sampler
from ..marginal.evidence import Evidence
from ..ops.source import require_unrounded_data
from .collapsed import Collapsed
from .fields import Field, Group, find_fields, is_field, names
from .latent import find_latent
from .summed import find_groups, variable_shapes
from .view import Point, density_without, own_scale

#: The entries of all hyperparameters that one independent proposal can still move together.
MOST_HYPERPARAMETERS = 30
#: The cost of a dense evaluation past which a surface is tried.
_DEAR = 2e10
#: Up to this many cells the chain of low rank has all of them in its Gaussian.
_FULL_RANK = 400


class Prepared:
    """The posterior of a group at fixed inputs, set up for a run of `draws` draws."""

    def __init__(self, group: Group, point: Mapping[str, Any] | None, draws: int) -> None:
        self.source, self.problem, self.draws = group.source, group.problem_at(point), draws
        require_unrounded_data(self.problem)
        self.unpack = group.unpacker(self.problem)
        self.posterior = Posterior(self.problem, self.source.options, draws * (self.source.method == "exact"))

    @cached_property
    def approximation(self) -> LowRankPosterior:
        return self.problem.low_rank(self.source.rank, rng=0, memory=self.source.options.memory)

    @cached_property
    def sampler(self) -> Sampler:
        if self.source.method != "low_rank":
            return self.posterior.sampler(self.draws, self.source.method, box=self.source.box)
        if (bound := self.approximation.bounds.kl) > 1:
            warn(
                f"At rank {self.approximation.rank} the draws of {self.source.name!r} may be far from the posterior: the "
                f'KL divergence is only known to be under {bound:.3g}. Raise rank, or use method="exact".'
            )
        return LowRankSampler(self.approximation, self.source.options.tol)


def _obstacles_when_apart(fields: Sequence[Field]) -> dict[Field, str]:
    found = {field: "it has no linear data" for field in fields if not field.readings}
    found |= {field: f"it enters {names(field.dependants)}" for field in fields if field.dependants}
    shared = f"its hyperparameters share the model with {names(found)}, which needs MCMC"
    return {field: shared for field in fields if field.hyperparameters and found} | found


class Plan:
    """The linear problems are `fixed`, or `collapsed` if they have hyperparameters. All other fields are `general`.

    If it is `joint`, each problem holds all Gaussian terms that its data see, and its likelihood is evaluated for
    the hyperparameters. Otherwise each field stands apart, its coefficients count as hyperparameters, and NUTS samples
    a surface. A model that has a general field, or discrete or very many hyperparameters, is never joint.
    """

    def __init__(self, model: Any, draws: int = 0, *, joint: bool = True, held: Collection[Any] = ()) -> None:
        self._held = held
        self.model, self.draws, self.fields = model, draws, find_fields(model)
        if not self.fields:
            raise ValueError("The model has no Krylov field; use PyMC's own function.")
        self._shapes = variable_shapes(model) if joint else {}
        groups, reasons = find_groups(model, self.fields, self._shapes, self._held) if joint else ([], {})
        wanted = list(dict.fromkeys(rv for group in groups for rv in group.hyperparameters)) if not reasons else []
        if discrete := [rv for rv in wanted if not rv.dtype.startswith("float")]:
            reasons = dict.fromkeys(self.fields, f"the hyperparameters {names(discrete)} are discrete")
        elif self.size(wanted) > MOST_HYPERPARAMETERS:
            reasons = dict.fromkeys(
                self.fields, f"the hyperparameters {names(wanted)} have over {MOST_HYPERPARAMETERS} entries"
            )
        self.joint, apart = joint and not reasons, _obstacles_when_apart(self.fields)
        blocked = f"it shares the model with {names(reasons)}, which needs MCMC"
        #: For each general field, what keeps it from being drawn exactly.
        self.obstacles = (
            {}
            if self.joint
            else {field: reasons.get(field, blocked if reasons else own) for field, own in apart.items()}
        )
        self.general = [field for field in self.fields if field in self.obstacles]
        for field in (field for field in self.general if field.source.box):
            raise ValueError(
                f"bounds need a field that is drawn exactly, but {field.name!r} needs MCMC: {self.obstacles[field]}. Bound it "
                "by a transform instead, such as exp(s)."
            )
        self.groups: Sequence[Group] = (
            groups if self.joint else [field for field in self.fields if field not in self.general]
        )
        self.collapsed = [group for group in self.groups if group.hyperparameters]
        self.fixed = [group for group in self.groups if not group.hyperparameters]
        self._prepared: dict[Group, Prepared] = {}

    def size(self, variables: Iterable[Any]) -> int:
        return sum(math.prod(self._shapes[rv]) for rv in variables)

    @cached_property
    def latent(self) -> "Plan | str":
        """The plan in which all fields and their effects are one latent vector, or the reason why there is none."""
        group = (
            find_latent(self.model, self.fields, self._shapes, self._held)
            if self._shapes
            else "its store began without one"
        )
        if isinstance(group, str):
            return group
        plan = copy(self)
        plan.groups, plan.collapsed, plan.fixed, plan.general = [group], [group], [], []
        return plan

    @cached_property
    def latent_chain(self) -> "Plan | None":
        """`latent`, if its chain should sample the model. The chain of low rank takes all else, and is all that a small
        field with nothing beside it needs."""
        asked = any(field.source.method not in ("auto", "exact") or field.source.rank for field in self.fields)
        if asked or self.groups or isinstance(plan := self.latent, str):
            return None
        group: Any = plan.groups[0]
        if any(not rv.dtype.startswith("float") for rv in plan.others) or self.size(plan.others) > MOST_HYPERPARAMETERS:
            return None
        small = self.size(group.members) <= _FULL_RANK or any(field.readings for field in self.fields)
        return None if (not group.hyperparameters and (small or plan.others)) or not group.separable else plan

    @property
    def independent(self) -> bool:
        """Whether every draw is independent of the others."""
        exact = [group for group in self.fixed if group.source.method != "independence"]
        return sum(len(group.members) for group in exact) == len(self.model.free_RVs)

    @property
    def others(self) -> list[Any]:
        """The free variables beside the fields and their groups."""
        members = [rv for group in self.groups for rv in group.members]
        return [rv for rv in self.model.free_RVs if not is_field(rv) and rv not in members]

    def other_density(self, without: Sequence[Any] = (), *, jacobian: bool = True) -> Any:
        """The model's log density without the groups, their data, and `without`."""
        dropped = [rv for group in (*self.groups, *self.general) for rv in (*group.members, *group.data)]
        return density_without(self.model, [*dropped, *without], jacobian=jacobian)

    def for_hyperparameters(self, start: Point) -> "Plan":
        """This plan, or the one with a surface if that suits: one run then serves all scales of a large problem."""
        if not (self.joint and self.collapsed) or self.size(rv for rv in self.model.free_RVs if not is_field(rv)) > 60:
            return self
        if any(group.source.box and len(group.members) > 1 for group in self.groups):  # its effects are projected too
            return self
        apart = Plan(self.model, self.draws, joint=False)
        if apart.general or not all(field.source.cov.only_positive for field in self.fields):
            return self
        point = own_scale(self.model, start, [rv for rv in self.model.free_RVs if not is_field(rv)])
        evidences = [Evidence(each.problem_at(point), each.source.options, Streams(())) for each in apart.collapsed]
        if all(each.dense and each.cost < _DEAR for each in evidences):
            return self
        if any(each.guided and each.inexact for each in evidences):  # a guide saves more of such dear products
            return self
        try:
            families = [Collapsed(field, start).family for field in apart.fields if field in apart.collapsed]
        except ValueError:  # its noise or its mean has no such form
            return self
        return apart if max(family.dim for family in families) <= 4 else self

    def for_laplace(self, field: Field) -> "Plan":
        if isinstance(self.latent, str):
            imputed = any(rv.name.endswith("_unobserved") for rv in self.model.free_RVs)
            raise ValueError(
                f"{field.name!r} is not linear and Gaussian, so it cannot be integrated out: {self.obstacles[field]}. Nor "
                f"has it a Laplace approximation: {self.latent}. "
                + ("PyMC imputes data that are NaN: drop those rows." if imputed else "Use pm.sample().")
            )
        return self.latent

    def field(self, name: str) -> Field:
        for field in self.fields:
            if field.name in (name, self.model.name_for(name)):
                return field
        raise ValueError(f"The model has no field {name!r}; its fields are {[field.name for field in self.fields]}.")

    def prepared(self, group: Group) -> Prepared:
        """For a group without hyperparameters."""
        if group not in self._prepared:
            self._prepared[group] = Prepared(group, None, self.draws * (group in self.fixed))
        return self._prepared[group]
