"""The empirical-Bayes fit."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn

from ..backend import Array, Seed, Streams
from ..ops.base import interpret
from .hyper import Hyperparameters
from .plan import Plan, Prepared


def find_MAP(*, start: dict[str, Any] | None = None, random_seed: Seed = 0, model: Any = None) -> dict[str, Array]:
    """Maximise the density of the hyperparameters, with the fields integrated out.

    As in `pymc.find_MAP`, the density is that of the variables on their own scale, and discrete ones stay where
    they start. On a large problem, random probes move the result by up to a fifth of a posterior sd.

    Parameters
    ----------
    start
        Starting values by variable name; by default the model's initial point.
    random_seed
        For the random probes.
    model
        By default the model of the enclosing ``with`` block.

    Returns
    -------
    dict
        Each free variable and Deterministic by name. A field's entry is its posterior mean at the maximum. Pass
        the dict to `linear_problem` as `point`.

    Examples
    --------
    With no hyperparameters to search for, only the field's posterior mean is left.

    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> with pm.Model():
    ...     s = pk.KrylovLinearGaussian("s", np.diag([1.0, 2.0]), cov, observed=[2.0, 5.0], noise_sd=1.0)
    ...     best = pk.find_MAP()
    >>> best["s"].round(2)
    array([1., 2.])
    """
    plan = Plan(model := pm.modelcontext(model))
    for field, obstacle in plan.obstacles.items():
        raise ValueError(
            f"{field.name!r} is not linear and Gaussian, so it cannot be integrated out: {obstacle}. Use pm.sample()."
        )
    point = make_initial_point_fn(model=model, overrides=start, jitter_rvs=set(), return_transformed=True)(0)
    if plan.others:
        hyper = Hyperparameters(plan, point, Streams.from_seed(random_seed), jacobian=False)
        hyper.search(hyper.continuous)
        hyper.search(hyper.continuous, rough=False)
        point |= hyper.view.typed(hyper.point)
    variables = model.unobserved_RVs
    function = interpret(model.value_vars, model.replace_rvs_by_values(variables))

    def named() -> dict[str, Array]:
        values = function(*(point[value.name] for value in model.value_vars))
        return point | {variable.name: np.array(value) for variable, value in zip(variables, values)}

    for field in plan.fields:
        point[field.name] = Prepared(field, named(), 0).posterior.mean
    return named()
