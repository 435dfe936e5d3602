"""From a model to a plan: which variables are drawn exactly, which need a chain, and why.

Every entry point starts from a new `Plan`. It owns all set-up of its run, so nothing is left on the model's graph.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable

from ..backend import warn
from ..latent.tuning import KERNELS
from ..linear.paper.low_rank import LowRankPosterior, LowRankSampler
from ..linear.posterior import Posterior
from ..linear.samplers import Sampler
from ..ops.dependence import replaced
from ..ops.specification import require_unrounded_data
from .fields import Field, find_fields
from .graphs import (
    Point,
    density_of,
    density_terms,
    free_inputs,
    initial_point,
    is_continuous,
    is_field,
    names,
    total_size,
    variable_shapes,
)
from .group import Group
from .latent import LatentGroup
from .named_dims import plain_model
from .terms import Terms


class Prepared:
    """The posterior of a linear group at fixed hyperparameters, set up for a run of `draws` draws."""

    def __init__(self, group: Group, point: Mapping[str, Any] | None, draws: int) -> None:
        self.group = group
        self.draws = draws
        self.rationed = False
        self.problem = group.problem_at(point)
        require_unrounded_data(self.problem)
        self.unpack = partial(group.unpack, self.problem)
        self.posterior = Posterior(self.problem, group.options, draws if group.method == "exact" else 0)

    @cached_property
    def approximation(self) -> LowRankPosterior:
        return self.problem.low_rank(self.group.rank, rng=0, memory=self.group.options.memory)

    def approximate_by(self, approximation: LowRankPosterior) -> None:
        """In place of the exact posterior, which a limit on the calls rules out."""
        self.approximation = approximation
        self.group.method = "low_rank"
        self.rationed = True

    @cached_property
    def sampler(self) -> Sampler:
        group = self.group
        if group.method != "low_rank":
            return self.posterior.sampler(self.draws, group.method, box=group.box)
        bound = self.approximation.bounds.kl
        if bound > 1:
            cure = "Raise max_calls" if self.rationed else 'Raise rank, or use method="exact"'
            warn(
                f"At rank {self.approximation.rank} the draws of {group.name!r} may be far from the posterior: the "
                f"KL divergence is only known to be under {bound:.3g}. {cure}."
            )
        return LowRankSampler(self.approximation, group.options.tol)


def _asks_for_a_chain(field: Field) -> bool:
    specification = field.specification
    return not specification.observations and (specification.method in KERNELS or specification.rank is not None)


class Plan:
    """How each free variable of `model` is sampled, for a run of `draws` draws from the point `start`.

    `held` names variables that are given values, and `foreign` those that a step of the user's moves. Neither are integrated out.

    Attributes
    ----------
    fixed
        The linear groups without hyperparameters, whose draws are independent.
    collapsed
        The linear groups with some, or with heavy tails. The hyperparameters are sampled with the groups integrated out,
        and the groups then drawn exactly.
    latent
        All members that need a chain of their own, if there are any. It then takes in the groups that would be collapsed.
    predicted
        The variables that are drawn last, given all others.
    others
        All remaining free variables.
    """

    def __init__(
        self,
        model: Model,
        draws: int = 0,
        *,
        start: Point | None = None,
        held: Collection[str] = (),
        foreign: Collection[str] = (),
        approximate: bool = False,
        imputing: bool = True,
    ) -> None:
        self.model = model = plain_model(model)
        self.draws = draws
        self.foreign = foreign
        self.fields = find_fields(model)
        self.start = initial_point(model) if start is None else start
        self._prepared: dict[Group, Prepared] = {}
        shapes = variable_shapes(model)
        effects = [rv for rv in model.free_RVs if not is_field(rv)]
        reasons = {rv: "it is held fixed" for rv in effects if rv.name in held}
        reasons |= {rv: "a step of your own moves it" for rv in effects if rv.name in foreign}
        while True:
            self.terms = Terms(model, shapes, reasons, imputing)
            self._sort_components()
            out_of_reach = self._out_of_the_chains_reach()
            if not out_of_reach:
                break
            reasons |= out_of_reach
        if not self.all_groups:
            why = "".join(f" {rv.name!r} is none, since {why}." for rv, why in self.terms.reasons.items())
            raise ValueError(
                f"The model has no field, and no Gaussian vector to integrate out.{why} Use PyMC's own function."
            )
        #: Whether the latent group gets the matched Gaussian in place of its chain.
        self.approximate = approximate and self.latent is not None
        self.predicted = self.terms.predicted
        members = [rv for group in self.all_groups for rv in group.members]
        self.others = [rv for rv in model.free_RVs if rv not in members and rv not in self.predicted]

    def _out_of_the_chains_reach(self) -> dict[Variable, str]:
        """The latent chain must move all that sets a member's spread, and no step of the user's may move a member's mean."""
        found = {}
        for rv in self.latent.members if self.latent else ():
            gaussian = self.terms.gaussians[rv]
            discrete = [each for each in free_inputs(self.model, gaussian.spread.values()) if not is_continuous(each)]
            foreign = [each for each in free_inputs(self.model, rv.owner.inputs) if each.name in self.foreign]
            if is_field(rv) and foreign:
                raise ValueError(
                    f"{names(foreign)} enter a field's prior, so no other step can move them. Leave out step=."
                )
            if is_field(rv) and discrete:
                raise ValueError(
                    f"The discrete {names(discrete)} enter the covariance of {rv.name!r}, which needs MCMC: {self.obstacle}. "
                    "Fix each value in turn by pm.do, and compare the log evidence."
                )
            if discrete or foreign:
                found[rv] = f"its prior depends on {names([*discrete, *foreign])}, which other steps move"
        return found

    def _why_a_chain(self, linked: set[Variable]) -> str | None:
        if read_by := [term for term in self.terms.likelihood if term in linked]:
            return self.terms.why_not_linear(read_by[0])
        if shifted := [rv for rv in self.terms.shifts if rv in linked]:
            return f"the mean of {names(shifted)} is not linear"
        if asking := [field for field in self.fields if field.rv in linked and _asks_for_a_chain(field)]:
            return f"{names(asking)} was given a method or a rank"
        return None

    def _sort_components(self) -> None:
        components = self.terms.components()
        chained = [each for each in components if self._why_a_chain(each)]
        linear = {Group(self.terms, each, self.fields): each for each in components if each not in chained}
        self.collapsed = [group for group in linear if group.hyperparameters or group.heavy_tailed]
        self.fixed = [group for group in linear if group not in self.collapsed]
        self.latent: LatentGroup | None = None
        # Large effects that share nothing with any field are left to PyMC, and so cost the fields nothing.
        if not chained or (self.fields and not any(map(is_field, set().union(*chained)))):
            return
        linked = set().union(*chained, *(linear[group] for group in self.collapsed))
        #: What keeps the latent group from being drawn exactly.
        self.obstacle = self._why_a_chain(linked)
        for field in (field for field in self.fields if field.rv in linked):
            field.specification.cov.require_gaussian(f"Since {self.obstacle}, the chain for {field.name!r}")
        self.latent = LatentGroup(self.terms, linked, self.fields, self.start)
        self.collapsed = []
        if bounded := [field for field in self.latent.fields if field.specification.box]:
            raise ValueError(
                f"bounds need a field that is drawn exactly, but {names(bounded)} needs MCMC: {self.obstacle}. Bound it by a "
                "transform instead, such as exp(s)."
            )

    @property
    def heavy_tailed(self) -> bool:
        """Whether the collapsed groups are sampled by Gibbs steps, since some have local precisions."""
        return any(group.heavy_tailed for group in self.collapsed)

    @property
    def linear(self) -> list[Group]:
        return [*self.fixed, *self.collapsed]

    @property
    def varying(self) -> list[Group]:
        """The groups that move with hyperparameters or by a chain."""
        return [self.latent] if self.latent else self.collapsed

    @property
    def all_groups(self) -> list[Group]:
        return [*self.fixed, *self.varying]

    @property
    def independent(self) -> bool:
        """Whether every draw is independent of the others, and made in blocks."""
        exact = [group for group in self.fixed if group.method != "independence"]
        return sum(len(group.members) for group in exact) == len(self.model.free_RVs)

    @property
    def hyperparameters(self) -> list[Variable]:
        """Those of the other variables that some group depends on."""
        return [rv for rv in self.others if any(rv in group.hyperparameters for group in self.varying)]

    @property
    def not_integrated(self) -> dict[Variable, str]:
        """The Gaussian variables that the groups depend on without holding them, each with the reason."""
        return {rv: self.terms.reasons[rv] for rv in self.hyperparameters if rv in self.terms.reasons}

    def describe_not_integrated(self) -> str:
        return "; ".join(f"{rv.name!r}, since {why}" for rv, why in self.not_integrated.items())

    def size(self, variables: Iterable[Variable]) -> int:
        return total_size(self.terms.shapes, variables)

    def values(self, variables: Iterable[Variable]) -> list[Variable]:
        return [self.model.rvs_to_values[rv] for rv in variables]

    @cached_property
    def other_terms(self) -> list[Variable]:
        """The terms of the model's density that no group accounts for."""
        taken = {term for group in self.all_groups for term in group.density_terms}.union(self.predicted)
        return [term for term in density_terms(self.model) if term not in taken]

    def other_density(self, without: Sequence[Variable] = ()) -> Variable:
        """Their sum but for `without`, on the unconstrained scale."""
        model = self.model
        density = density_of(model, [term for term in self.other_terms if term not in without])
        for rv in self.latent.other_terms if self.latent else ():  # the likelihood has their density on their own scale
            transform = model.rvs_to_transforms.get(rv)
            if transform is not None and rv not in without:
                log_jacobian = transform.log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs)
                density += model.replace_rvs_by_values([pt.sum(log_jacobian)])[0]
        excesses = [self.terms.gaussians[rv].excess for group in self.all_groups for rv in group.members]
        density = sum(model.replace_rvs_by_values([each for each in excesses if each is not None]), density)
        # Where a member is left in that graph, only its shape is read.
        values = [value for group in self.all_groups for value in group.values]
        zeros = {value: pt.zeros(self.start[value.name].shape, value.dtype) for value in values}
        return replaced([density], zeros, [])[0]

    def linked_to(self, variables: Iterable[Variable]) -> list[Variable]:
        """Those of the other variables that the `other_terms` do not leave independent of these."""
        found = set(variables)
        graphs = {
            term: [term, *(term.owner.inputs if term in self.model.basic_RVs else ())] for term in self.other_terms
        }
        cliques = [set(free_inputs(self.model, each)) for each in graphs.values()]
        while more := [clique for clique in cliques if clique & found and not clique <= found]:
            found = found.union(*more)
        return [rv for rv in self.others if rv in found]

    def group_of(self, name: str) -> Group:
        for group in self.all_groups:
            if any(rv.name in (name, self.model.name_for(name)) for rv in group.members):
                return group
        raise ValueError(
            f"The model has no field {name!r}; it has {names(rv for each in self.all_groups for rv in each.members)}."
        )

    def prepared(self, group: Group) -> Prepared:
        """For one of the `fixed` groups."""
        if group not in self._prepared:
            self._prepared[group] = Prepared(group, None, self.draws)
        return self._prepared[group]
