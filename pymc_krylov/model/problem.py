"""From a model to the `LinearProblem` of one of its fields."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from ..backend import Streams
from ..backend.progress import watched
from ..latent.matching import matched_reference
from ..linear.problem import LinearProblem
from ..ops.specification import require_unrounded_data
from .checks import check_model
from .fit import BestValues
from .graphs import names
from .latent import LatentGroup
from .plan import Plan


def _matched_problem(group: LatentGroup, point: Mapping[str, Any]) -> LinearProblem:
    if group.shifted:
        raise ValueError(
            f"The mean of {names(group.shifted)} is not linear, so it has no linear problem. Use pk.sample()."
        )
    group.form.curvature()
    latent = group.problem_at(point)
    streams = Streams((0,))
    evidence = group.likelihood(latent, streams)
    mode = evidence.at_mode(evidence.modes(latent, streams.child(0))[0]).mode
    problem = matched_reference(mode, evidence.linear, streams.child(1)).problem(latent)
    problem.method = "matched"
    return problem


@watched("Setting up the problem")
def linear_problem(
    name: str, *, point: Mapping[str, Any] | None = None, bounds: bool = True, model: Any = None
) -> LinearProblem:
    """The `LinearProblem` that a field belongs to, with the model's current data.

    If other fields or effects are drawn with it, the problem's `cov` is a `Fields` of them all, whose `split` takes its
    answers apart. Each field in an answer is whole, with any random `mu`.

    Under another likelihood its posterior is the matched Gaussian at `point`, which has nearly the exact mean. Its data
    are then Gaussian pseudo-data, and its ``report.method`` is "matched".

    Parameters
    ----------
    name
        The field's name.
    point
        Values for the hyperparameters, by name. The result of `find_MAP` fixes only those, and leaves coefficients and
        effects uncertain. A plain dict also fixes each coefficient or effect that it names.
    bounds
        Whether the problem keeps the field's bounds. Its posterior's `mode` and `sample` then keep to them, and the
        answers that cannot, such as `mean` and `sd`, raise.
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
    model = pm.modelcontext(model)
    point = {} if point is None else point
    fixed = set() if isinstance(point, BestValues) else set(point) - {name, model.name_for(name)}
    plan = Plan(model, held=fixed, imputing=False)
    check_model(plan.model, plan.fields, plan.start)
    group = plan.group_of(name)
    group.require_gaussian("linear_problem")
    if isinstance(group, LatentGroup):
        return _matched_problem(group, point)
    problem = group.problem_at(point)
    require_unrounded_data(problem)
    problem.box = group.box if bounds else None
    return problem
