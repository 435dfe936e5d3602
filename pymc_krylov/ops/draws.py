"""Random Ops: the field's prior, the data given the field, and the posterior."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply
from pytensor.tensor.random.op import RandomVariable

from ..backend import Array
from ..linear.posterior import Posterior
from .base import KrylovOp
from .compat import apply_random, draw_in_python, register_logp, register_support_point
from .products import MatVec
from .specification import FieldSpecification


class KrylovRV(RandomVariable):
    """A random Op that draws with the help of `specification`, which is compared by identity.

    That is a `FieldSpecification` for a field, the `Observations` for its data, and a `Posterior` for a posterior draw.
    """

    __props__ = (*RandomVariable.__props__, "specification")
    dtype = "float64"

    def __init__(self, specification: Any, **properties: Any) -> None:
        super().__init__(**properties)
        self.specification = specification

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[int, ...]:
        return self.specification.domain.shape

    def __str__(self) -> str:
        return f"{self.name}_rv"


draw_in_python(KrylovRV)


def core_dims(ndim: int, name: str = "n") -> str:
    return "(" + ",".join(f"{name}{axis}" for axis in range(ndim)) + ")"


class FieldRV(KrylovRV):
    """s ~ N(mu, Q/λ²). `specification` is a `FieldSpecification`, and the inputs are those that `names` lists."""

    name = "krylov_field"

    @classmethod
    def build(cls, specification: FieldSpecification, mu: Any, lam: Any) -> Any:
        inputs = [mu, lam.squeeze(), *specification.cov.parameters.values()]
        cores = [core_dims(value.ndim, f"p{number}_" if number else "n") for number, value in enumerate(inputs)]
        op = cls(specification, signature=f"{','.join(cores)}->{cores[0]}")
        return apply_random(op, *(pt.cast(value, "float64") for value in inputs))

    @property
    def names(self) -> list[str]:
        return ["mu", "lam", *(f"cov.{name}" for name in self.specification.cov.parameters)]

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        *inputs, size = arguments
        cores = [np.shape(value)[np.ndim(value) - ndim :] for value, ndim in zip(inputs, self.ndims_params)]
        batches = [np.shape(value)[: np.ndim(value) - len(core)] for value, core in zip(inputs, cores)]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        together, draws = all(math.prod(each) == 1 for each in batches[1:]), []

        def values_at(index: tuple[int, ...]) -> dict[str, Array]:
            return {key: np.broadcast_to(x, (*batch, *core))[index] for key, x, core in zip(self.names, inputs, cores)}

        for index in [(0,) * len(batch)] if together else np.ndindex(batch):
            values = values_at(index)
            cov, lam = self.specification.cov_at(values), self.specification.prior_lam(values)
            draws.append(cov.sample(math.prod(batch) if together else 1, rng=rng) / lam)
        fields = inputs[0] + np.concatenate(draws).reshape(*batch, *self.specification.domain.shape)
        if self.specification.box is not None:
            for index in np.ndindex(batch):
                fields[index] = self.specification.within_bounds(fields[index], values_at(index))
        return self.specification.blanked(fields)


class NoDensity(KrylovOp):
    """Stands for the field's log density. It raises when it is run, since PyMC builds it in any case."""

    __props__ = ("field",)

    def __init__(self, field: str) -> None:
        self.field = field

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], [pt.dscalar()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        raise NotImplementedError(
            f"The prior density of {self.field!r} needs the inverse of its covariance, which is never formed, so "
            "this routine cannot be used. Call pm.sample() without step= or nuts_sampler=, or pk.sample(); "
            "for a point estimate, pk.find_MAP()."
        )

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [outputs[0] * cotangents[0] * pt.ones_like(value) for value in inputs]

    def __str__(self) -> str:
        return "NoDensity"


@register_logp(FieldRV)
def _field_logp(op: FieldRV, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any) -> Any:
    return NoDensity(op.specification.name)(values[0], *parameters)


@register_support_point(FieldRV)
def _field_start(op: FieldRV, rv: Any, rng: Any, size: Any, mu: Any, *parameters: Any) -> Any:
    return mu


class ReadingsRV(KrylovRV):
    """d = signal + offset + noise. `specification` is the `Observations`, and the inputs are signal, offset and noise sd."""

    name = "krylov_readings"
    _supp_shape_from_params = RandomVariable._supp_shape_from_params

    @classmethod
    def build(cls, observations: Any, signal: Any) -> Any:
        signature = "(),(),()->()" if observations.correlation is None else "(m),(m),(m)->(m)"
        vectors = [
            pt.specify_shape(pt.cast(value, "float64") + np.zeros(observations.size), (observations.size,))
            if hasattr(value, "owner")
            else pt.as_tensor_variable(value)
            for value in (observations.offset, observations.noise_sd)
        ]
        return apply_random(cls(observations, signature=signature), signal, *vectors)

    def rng_fn(self, rng: np.random.Generator, signal: Array, offset: Array, noise_sd: Array, size: Any) -> Array:
        shape = np.broadcast_shapes(signal.shape, offset.shape, noise_sd.shape)
        if size is not None:
            shape = (*size, *shape[len(shape) - self.ndim_supp :])
        noise = rng.standard_normal(shape)
        if (correlation := self.specification.correlation) is not None:
            noise = correlation.colour.apply(noise.reshape(-1, shape[-1]).T).T.reshape(shape)
        return signal + offset + noise_sd * noise


@register_logp(ReadingsRV)
def _readings_logp(
    op: ReadingsRV, values: Any, rng: Any, size: Any, signal: Any, offset: Any, noise_sd: Any, **kwargs: Any
) -> Any:
    white, correlation = (values[0] - signal - offset) / noise_sd, op.specification.correlation
    if correlation is not None:
        white = MatVec(correlation.whiten)(white)
    logp = -0.5 * white**2 - pt.log(noise_sd) - 0.5 * math.log(2 * math.pi)
    if correlation is not None:
        logp = logp.sum() - 0.5 * correlation.logdet
    return check_parameters(logp, noise_sd > 0, msg="noise_sd > 0")


@register_support_point(ReadingsRV)
def _readings_start(op: ReadingsRV, rv: Any, rng: Any, size: Any, signal: Any, offset: Any, noise_sd: Any) -> Any:
    return signal + offset


class PosteriorRV(KrylovRV):
    """Exact draws from the `Posterior` in `specification`."""

    name = "krylov_posterior"

    def rng_fn(self, rng: np.random.Generator, size: Any) -> Array:
        batch = () if size is None else tuple(size)
        return self.specification.sample(math.prod(batch), rng=rng).reshape(*batch, *self.specification.domain.shape)


def posterior_draw(posterior: Posterior, *, size: Any = ()) -> Any:
    """A symbolic exact draw from `posterior`, of shape ``(*size, *field shape)``.

    Use it to push the posterior through a PyTensor graph with `pymc.draw`. It has no density, so it cannot be
    a free variable of a model.

    Parameters
    ----------
    posterior
        The result of `LinearProblem.posterior`.
    size
        The number of independent draws, or their shape; by default one draw.

    Returns
    -------
    TensorVariable
        The random draws.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
    >>> total = pk.posterior_draw(post, size=4000).sum(axis=-1)
    >>> print(pm.draw(total, random_seed=0).mean().round(1))  # the exact means are 1 and 2
    3.0
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must come from LinearProblem.posterior(), not {type(posterior).__name__}.")
    return apply_random(
        PosteriorRV(posterior, signature=f"->{core_dims(len(posterior.problem.domain.shape))}"), size=size
    )
