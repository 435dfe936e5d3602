"""Nonlinear forward models from plain functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..backend import Array
from ..ops.base import interpret
from ..ops.simulator import Simulate, Simulator
from .graphs import is_field, random_inputs


def _typical_values(model: Any, x: Any) -> list[Array]:
    """x at the model's initial point, and at two points near it. Fields move by a share of a prior draw, in their own unit."""
    rng = np.random.default_rng(0)
    if model is None or not random_inputs(model.root, [x]):
        centre = np.array(interpret([], x)(), float)
        return [
            centre + share * (np.abs(centre).mean() or 1.0) * rng.normal(size=centre.shape) for share in (0, 0.05, 0.05)
        ]
    start, values = (model := model.root).initial_point(0), model.value_vars

    def evaluator(graphs: list[Any]) -> Callable[[dict[str, Any]], list[Array]]:
        function = interpret(values, model.replace_rvs_by_values(graphs))
        return lambda point: [np.array(each, float) for each in function(*(point[value.name] for value in values))]

    def moved(rv: Any) -> Array:
        here, op = start[model.rvs_to_values[rv].name], rv.owner.op
        if is_field(rv):
            inputs = dict(zip(op.names, evaluator(list(op.dist_params(rv.owner)))(start)))
            return here + 0.3 * op.specification.cov_at(inputs).sample(1, rng=rng)[0] / op.specification.prior_lam(
                inputs
            )
        return here + 0.05 * rng.normal(size=here.shape) if here.dtype.kind == "f" else here

    points = [start, *({model.rvs_to_values[rv].name: moved(rv) for rv in model.free_RVs} for _ in range(2))]
    return [values[0] for values in map(evaluator([x]), points)]


def nonlinear(
    function: Callable[..., Any],
    x: Any,
    *,
    vjp: Callable[..., Any] | None = None,
    jvp: Callable[..., Any] | None = None,
    jacobian: Callable[..., Any] | None = None,
) -> Any:
    """The differentiable value of a plain NumPy function, such as a PDE solver.

    The derivatives are checked against differences at once, near the model's initial point. Results are remembered, so the
    function must depend on its argument alone. If it returns NaN, that move is rejected and counted.

    Parameters
    ----------
    function
        Maps an array of the shape of `x` to an array of a fixed shape.
    x
        A field, or any tensor.
    vjp
        ``vjp(x, g)`` is Jᵀg in the shape of `x`, for the Jacobian J at `x` and g in the shape of the result.
    jvp
        ``jvp(x, v)`` is Jv. Without it, the Laplace fit takes two calls of `function` for each such product.
    jacobian
        In place of those two: ``jacobian(x)`` is J, as a dense or sparse matrix or an operator, with a row for each entry of the
        result. It is asked for once at each point.

    Returns
    -------
    TensorVariable
        The value of `function` at `x`.

    Examples
    --------
    >>> x = pm.math.constant([1.0, 2.0])
    >>> pk.nonlinear(lambda x: x**3, x, vjp=lambda x, g: 3 * x**2 * g).eval()
    array([1., 8.])
    """
    if (vjp is None) == (jacobian is None) or (jvp is not None and jacobian is not None):
        raise TypeError("Give the derivative either as vjp, with jvp if you have it, or as jacobian.")
    for name, given in {"function": function, "vjp": vjp, "jvp": jvp, "jacobian": jacobian}.items():
        if not callable(given) and (given is not None or name == "function"):
            raise TypeError(f"{name} must be a function, not {type(given).__name__}.")
    x, simulator = pt.as_tensor_variable(x), Simulator(function, vjp, jvp, jacobian)
    centre, near, other = _typical_values(pm.Model.get_context(error_if_none=False), x)
    simulator.check(centre, near, other - near)
    return Simulate(simulator)(x)
