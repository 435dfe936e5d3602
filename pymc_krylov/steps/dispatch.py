"""Chooses the steps for a plan, and makes a bare `pm.sample()` take them.

A group without hyperparameters is drawn exactly. With some, those are sampled with the group integrated out: by our own chain
if they are few, continuous and smooth, and otherwise by PyMC's steps. Under any other likelihood the latent chain moves the
group and its hyperparameters, and under a prior with heavy tails the Gibbs chain does. PyMC's steps take whatever is left.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pymc import Model
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph.basic import Variable

from ..backend import Streams, thread_count
from ..backend.progress import watched
from ..marginal.chain import CHEAP, FEW, MOST, HyperSampler
from ..model import predictive  # noqa: F401  registers its check
from ..model.checks import check_model
from ..model.conditional import refuse_predictions
from ..model.graphs import Point, is_continuous, is_field, names
from ..model.latent import LatentGroup
from ..model.plan import Plan
from ..model.rationing import operators_in
from ..model.searchable import not_smooth
from ..model.space import HyperSpace
from ..ops.compat import model_being_sampled, register_step, sample_call
from .approximate import ApproximateDraws
from .base import KrylovStep, KrylovSteps, chain_streams
from .counter import CallCounter
from .draws import DrawsAtPoint, IndependentDraws, PredictedDraws
from .gibbs_chain import GibbsChain
from .hyper_chain import HyperChain
from .latent_chain import LatentChain, MethodOneChain
from .pymc_steps import Neighbourhood, StepOptions, Submodel, SubmodelSteps, collapsed_submodel, find_neighbourhood

#: PyMC's steps, and then ours.
Steps = tuple[list[SubmodelSteps], list[KrylovStep]]
_claiming = ContextVar("claiming", default=False)


def suits_own_chain(plan: Plan) -> bool:
    needed = plan.hyperparameters
    return (
        bool(plan.collapsed)
        and not plan.heavy_tailed
        and not plan.foreign
        and plan.size(needed) <= MOST
        and set(needed).isdisjoint(not_smooth(plan))
    )


class _Chooser:
    def __init__(self, plan: Plan, options: StepOptions, streams: Streams) -> None:
        self.plan = plan
        self.options = options
        self.streams = streams.named("/set-up")  # no variable has such a name
        self.ours = [rv for rv in plan.others if rv.name not in plan.foreign]
        self.rough = not_smooth(plan)
        self.smooth = [rv for rv in self.ours if rv not in self.rough]

    def _by_pymc(self, submodel: Submodel, moved: Sequence[Variable], around: Neighbourhood) -> list[SubmodelSteps]:
        moved = [rv for rv in moved if rv in self.ours]
        return [SubmodelSteps(submodel, moved, self.rough, around, self.options)] if moved else []

    def by_their_prior(self, variables: Sequence[Variable]) -> list[SubmodelSteps]:
        """For variables that no group depends on."""
        plan = self.plan
        if not variables:
            return []
        submodel = Submodel(plan.model, plan.others, plan.other_density())
        return self._by_pymc(submodel, variables, Neighbourhood(plan.start))

    def _with_few_more(self) -> list[Variable]:
        """The hyperparameters; and with them the other variables, or those that are linked to them, if they are few."""
        plan = self.plan
        for variables in (plan.others, plan.linked_to(plan.hyperparameters)):
            if plan.size(variables) <= FEW and set(variables) <= set(self.smooth):
                return variables
        return plan.hyperparameters

    def _own_chain(self) -> Steps | None:
        if not suits_own_chain(self.plan):
            return None
        space = HyperSpace(self.plan, self._with_few_more(), self.options.compile_kwargs)
        target = space.posterior(self.streams)
        if space.size > FEW and target.cost <= CHEAP:  # NUTS is then quicker than fitting an emulator
            return None
        chain = HyperChain(space, HyperSampler(target, self.streams.generator(0)))
        return self.by_their_prior(space.rest), [chain, *chain.draws]

    def collapsed(self) -> Steps:
        if steps := self._own_chain():
            return steps
        plan = self.plan
        around = find_neighbourhood(plan, self.smooth, self.streams, self.options)
        submodel, groups = collapsed_submodel(plan, around.point, self.streams)
        # Many other variables get steps of their own, which do not pay for the evidence.
        rest = [rv for rv in self.ours if rv not in plan.hyperparameters]
        rest = rest if plan.size(rest) > FEW else []
        others = self._by_pymc(submodel, [rv for rv in self.ours if rv not in rest], around) + self.by_their_prior(rest)
        return others, [DrawsAtPoint(each, bool(plan.foreign)) for each in groups]

    def gibbs(self) -> Steps:
        plan = self.plan
        moved = plan.linked_to(plan.hyperparameters)
        prior = next(group.heavy_tailed for group in plan.collapsed if group.heavy_tailed)
        if fixed := [rv for rv in moved if rv not in self.ours or not is_continuous(rv)]:
            raise ValueError(
                f"The chain for {prior} must move all hyperparameters, and cannot move {names(fixed)}, which are "
                "discrete or have a step of their own. Fix them by pm.do, or leave out step=."
            )
        if bounded := [group.name for group in plan.collapsed if group.box]:
            raise ValueError(
                f"{bounded} have bounds, which the chain for {prior} cannot keep. Leave out one of the two."
            )
        space = HyperSpace(plan, moved, self.options.compile_kwargs)
        return self.by_their_prior(space.rest), [GibbsChain(space)]

    def latent(self, group: LatentGroup) -> Steps:
        """The chain must move what sets the members' spread. It takes the other smooth variables while they are few."""
        plan = self.plan
        moved = set(group.in_spreads)
        for rv in sorted(self.smooth, key=lambda rv: (rv not in group.hyperparameters, plan.size([rv]))):
            if plan.size({*moved, rv}) <= (MOST if rv in group.hyperparameters else FEW):
                moved.add(rv)
        around = Neighbourhood(plan.start)
        if any(
            rv in self.smooth and rv not in moved for rv in group.hyperparameters
        ):  # the reference needs their values
            around = Neighbourhood(find_neighbourhood(plan, self.smooth, self.streams, self.options).point)
        space = HyperSpace(plan, [rv for rv in plan.others if rv in moved], self.options.compile_kwargs, around.point)
        if plan.approximate and space.is_linked:
            raise ValueError(
                f"approximate=True takes up to {MOST} continuous hyperparameters, and so not {names(space.rest)}. Leave it out."
            )
        if plan.approximate:
            return self.by_their_prior(space.rest), [ApproximateDraws(group, space, self.streams)]
        chain = LatentChain(group, space, self.streams)
        if not space.is_linked:
            return self.by_their_prior(space.rest), [chain]
        return self._by_pymc(Submodel(plan.model, plan.others, chain.density_of_rest()), space.rest, around), [chain]


@watched("Setting up the sampler")
def build_steps(plan: Plan, options: StepOptions, streams: Streams) -> KrylovSteps:
    """The steps for all variables but the plan's `foreign` ones."""
    counter = CallCounter(plan.model)
    chooser = _Chooser(plan, options, streams)
    own: list[KrylovStep] = [
        (MethodOneChain if group.method == "independence" else IndependentDraws)(plan.prepared(group))
        for group in plan.fixed
    ]
    if plan.latent:
        others, more = chooser.latent(plan.latent)
    elif plan.heavy_tailed:
        others, more = chooser.gibbs()
    elif plan.collapsed:
        others, more = chooser.collapsed()
    else:
        others, more = chooser.by_their_prior(plan.others), []
    own += more
    chains = [step for step in own if step.standard_names]
    has_nuts = any("diverging" in kinds for step in others for kinds in step.stats_dtypes)
    if chains and not (plan.foreign or has_nuts) and (plan.latent or len(chains) == 1):
        chains[-1].take_standard_names()
    if plan.predicted:
        own.append(PredictedDraws(plan))
    return KrylovSteps(others, own, counter)


@contextmanager
def claiming_any_model(claiming: bool = True) -> Iterator[None]:
    """Within it, `pm.sample` takes these steps for a model without a field too."""
    token = _claiming.set(claiming)
    try:
        yield
    finally:
        _claiming.reset(token)


class KrylovSampler(BlockedStep):
    """It claims every variable of a model with a field. It is never instantiated: calling it returns the steps for `vars`."""

    name = "nuts"  # so that target_accept and nuts={...} reach the NUTS inside

    def __new__(
        cls, vars: list[Variable], model: Model, initial_point: Point, compile_kwargs: Any = None, **nuts: Any
    ) -> KrylovSteps:
        call = sample_call()
        refuse_predictions(model)
        foreign = [rv.name for rv in model.free_RVs if model.rvs_to_values[rv] not in vars]
        plan = Plan(model, (call.draws or 1000) * call.chains, start=initial_point, foreign=foreign)
        if min(call.chains, call.cores) > 1 and any(operator.chunked for operator in operators_in(plan.model)):
            raise ValueError("Chains in other processes cannot reach a dask.array. Pass cores=1, or call pk.sample().")
        check_model(plan.model, plan.fields, plan.start)
        with claiming_any_model(False):  # PyMC's steps are chosen for a model of the other variables
            steps = build_steps(plan, StepOptions(nuts, compile_kwargs), chain_streams(call.rng))
        steps.draws = call.draws
        steps.threads = max(1, thread_count() // min(call.chains, call.cores))
        return steps

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        model = model_being_sampled()
        ours = _claiming.get() or is_field(var) or (model is not None and any(map(is_field, model.free_RVs)))
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE


register_step(KrylovSampler)
