"""From a model to the `LinearProblem` of one of its fields."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from ..backend import Streams
from ..linear.problem import LinearProblem
from ..ops.source import require_unrounded_data
from .checks import check_model
from .fields import is_field
from .optimise import BestValues
from .plan import Plan


def _laplace_problem(group: Any, point: Mapping[str, Any]) -> LinearProblem:
    latent = group.prepare(point)
    evidence = group.evidence(latent, Streams((0,)))
    latent.likelihood.describe_curvature(latent.base)
    return evidence.mode(latent, fresh=True).problem


def linear_problem(
    name: str, *, point: Mapping[str, Any] | None = None, bounds: bool = True, model: Any = None
) -> LinearProblem:
    """The `LinearProblem` that a field belongs to, with the model's current data.

    If other fields or effects are drawn with it, the problem's `cov` is a `Fields` of them all, whose `split` takes its
    answers apart. Each field in an answer is whole, with any random `mu`.

    Under another likelihood it is the Laplace approximation at `point`, whose data are Gaussian pseudo-data. Its
    posterior's ``report.method`` is then "Laplace".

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
    model, point = pm.modelcontext(model), {} if point is None else point
    wanted = {name, model.name_for(name)}
    given = set() if isinstance(point, BestValues) else set(point) - wanted
    plan = Plan(model, held=[rv for rv in model.free_RVs if rv.name in given and not is_field(rv)])
    check_model(model, plan.fields, model.initial_point(0))
    group = next((each for each in plan.groups if wanted & {rv.name for rv in each.members}), None)
    if group is None:
        return _laplace_problem(plan.for_laplace(plan.field(name)).groups[0], point)
    problem = group.problem_at(point)
    require_unrounded_data(problem)
    problem.box = group.source.box if bounds else None
    return problem
