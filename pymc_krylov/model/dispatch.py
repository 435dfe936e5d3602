"""Makes a bare `pm.sample()` right: claims every variable of a model with a field, and assembles the steps."""

from typing import Any

from pymc.step_methods.compound import BlockedStep, Competence

from ..backend import Streams, thread_count
from ..linear.inversion import Inversion
from ..marginal.varied import VariedSampler
from ..ops.compat import default_steps, model_being_sampled, register_step, sample_call
from . import predictive  # noqa: F401  registers its check
from .chain import LaplaceChain
from .checks import check_model
from .conditional import refuse_predictions
from .fields import Group, is_field
from .hyper import Hyperparameters
from .hyper_chain import HyperChain
from .joint import Joint
from .latent_chain import LatentChain
from .plan import Plan, Prepared
from .space import HyperSpace
from .steps import FieldStep, IndependenceChain, IndependentDraws, KrylovSteps, RunAhead, VariedDraws, chain_streams
from .tally import Tally
from .view import OnView, View


def _pymc_steps(view: View, variables: list[Any], start: Any, compile_kwargs: Any, nuts: dict[str, Any]) -> OnView:
    settings = {"initial_point": view.restrict(start), "compile_kwargs": compile_kwargs}
    return OnView(default_steps(view, variables, nuts, **settings), view)


def _laplace_steps(
    plan: Plan, variables: list[Any], start: Any, compile_kwargs: Any, nuts: dict[str, Any]
) -> tuple[list[Any], FieldStep]:
    joint, others = Joint(plan, start, variables, compile_kwargs), []
    held: list[Any] = []
    if foreign := [value.name for value in joint.parameters if value not in variables]:
        raise ValueError(
            f"{foreign} enter a field's covariance, so no other step method can move them. Leave out step=."
        )
    if rest := [value for value in joint.rest if value in variables]:
        view, held = joint.conditional_view()
        others.append(_pymc_steps(view, rest, start, compile_kwargs, nuts))
    moved = [*(field.value for field in plan.general), *joint.coefficients, *joint.parameters]
    return others, LaplaceChain(moved, joint, held, model=joint.model)


def _linear_step(group: Group, prepared: Prepared) -> FieldStep:
    if group.source.method == "independence":
        return IndependenceChain(group.values, prepared.approximation, group.source.options.tol, model=group.model)
    return IndependentDraws(group.values, prepared.sampler, prepared.unpack, model=group.model)


def _collapsed_steps(
    hyper: Hyperparameters, variables: list[Any], alone: bool, draws: int, nuts: dict[str, Any]
) -> tuple[list[Any], list[FieldStep]]:
    """`alone` says that no step of the user's reads the fields between ours."""
    figures, steps = hyper.fit(), []
    first = hyper.continuous[0].name
    elsewhere = max(hyper.draws, key=lambda draw: abs(draw[first] - hyper.point[first]).sum())
    for each in hyper.collapsed:
        field = each.field
        typical, other = (each.problem(point)[0] for point in (hyper.point, elsewhere))
        sampler = VariedSampler(Inversion(typical, field.source.options), other, draws)
        steps.append(VariedDraws(field.values, field, sampler, figures[field], alone, each.problem, model=field.model))
    inner = hyper.steps(variables, nuts)
    block = min(step.round_size(draws) for step in steps) if alone else 1
    return [RunAhead(inner, steps, hyper.draws, block)] if inner.methods else [], list(steps)


def build_steps(
    plan: Plan, variables: list[Any], start: Any, compile_kwargs: Any, nuts: dict[str, Any], streams: Streams
) -> KrylovSteps:
    """The steps for `variables`."""
    others, alone, tally = list[Any](), len(variables) == len(plan.model.value_vars), Tally(plan.model)
    steps = [_linear_step(group, plan.prepared(group)) for group in plan.fixed if group.values[0] in variables]
    own = streams.named("/set-up")  # no variable has such a name
    if plan.general and plan.latent_chain:
        space = HyperSpace(plan.latent_chain, start, own, compile_kwargs=compile_kwargs)
        steps.append(LatentChain(variables, space, own, model=plan.model))
    elif plan.general:
        others, chain = _laplace_steps(plan, variables, start, compile_kwargs, nuts)
        steps.append(chain)
    elif plan.collapsed and plan.joint:
        space = HyperSpace(plan, start, own, compile_kwargs=compile_kwargs)
        leader = HyperChain(space.variables, space, plan.draws, own, model=plan.model)
        steps += [leader, *leader.draws]
        if space.rest:
            others = [
                _pymc_steps(
                    View(plan.model, plan.others, plan.other_density()), space.rest, start, compile_kwargs, nuts
                )
            ]
    elif plan.collapsed:
        hyper = Hyperparameters(plan, start, streams, compile_kwargs=compile_kwargs)
        others, varied = _collapsed_steps(hyper, variables, alone, plan.draws, nuts)
        steps += varied
    elif any(plan.model.rvs_to_values[rv] in variables for rv in plan.others):
        view = View(plan.model, plan.others, plan.other_density())
        others = [_pymc_steps(view, variables, start, compile_kwargs, nuts)]
    chains = [step for step in steps if step.standard_names]
    has_nuts = any("diverging" in kinds for step in others for kinds in step.stats_dtypes)
    if alone and not has_nuts and (plan.general or len(chains) == 1):
        chains[-1].take_standard_names()
    return KrylovSteps(others, steps, tally)


class KrylovSampler(BlockedStep):
    """Never instantiated: calling it returns the steps for all of `vars`."""

    name = "nuts"  # so that target_accept and nuts={...} reach the NUTS inside

    def __new__(cls, vars: list[Any], model: Any, initial_point: Any, compile_kwargs: Any = None, **nuts: Any) -> Any:
        call = sample_call()
        refuse_predictions(model)
        alone = len(vars) == len(model.value_vars)  # a step of the user's needs the others' variables as they are
        plan = Plan(model, (call.draws or 1000) * call.chains, joint=alone)
        check_model(model, plan.fields, initial_point)
        plan = plan.for_hyperparameters(initial_point)
        steps = build_steps(plan, vars, initial_point, compile_kwargs, nuts, chain_streams(call.rng))
        steps.draws, steps.threads = call.draws, max(1, thread_count() // min(call.chains, call.cores))
        return steps

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Any:
        model = model_being_sampled()
        ours = is_field(var) or (model is not None and any(map(is_field, model.free_RVs)))
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE


register_step(KrylovSampler)
