"""A field at new sites, as a random variable for `pm.sample_posterior_predictive`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ..backend import Array
from ..covariances.base import BaseCovariance
from ..covariances.conditional import Extension
from ..covariances.parameters import Values, within
from ..linear.prediction import ONE_MU
from ..ops.base import interpret
from ..ops.compat import apply_random, set_print_name
from ..ops.draws import KrylovRV, core_dims
from ..ops.specification import FieldSpecification, Latest
from .dims import data_dim
from .graphs import is_field


@dataclass(frozen=True, eq=False)
class _Reach:
    """`reads` takes the sites from the cells of `wider`, among which the field's own are at `places`."""

    prior: FieldSpecification
    names: list[str]
    wider: BaseCovariance | None
    places: Array
    reads: Any
    _latest: Latest = field(default_factory=Latest)

    def draw(self, field: Array, values: Values, rng: np.random.Generator) -> Array:
        if self.wider is None:
            return self.reads @ field.ravel()
        if np.ptp(values["mu"]):
            raise ValueError(ONE_MU)
        own, mu, lam, wider = within(values, "cov"), values["mu"].flat[0], self.prior.prior_lam(values), self.wider
        extension = self._latest(
            own, lambda: Extension(self.prior.cov_at(values), wider.bind(own), self.places, self.prior.options.tol)
        )
        return mu + self.reads @ extension.draw(lam * (field.ravel() - mu), rng) / lam


class ConditionalRV(KrylovRV):
    """Its inputs are the field, and then the field's own."""

    name = "krylov_conditional"

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[int, ...]:
        return self.specification.reads.shape[:1]

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        field, *inputs, _ = map(np.asarray, arguments)
        return self.specification.draw(field, dict(zip(self.specification.names, inputs)), rng)


def refuse_predictions(model: Any) -> None:
    """A sampler has no value for a conditional, and would use one random draw throughout."""
    for variable in ancestors([*model.basic_RVs, *model.potentials, *model.deterministics]):
        if variable.owner and isinstance(variable.owner.op, ConditionalRV):
            raise ValueError(
                f"Other variables depend on the conditional {variable.name!r}, which only predictive sampling draws. Add "
                "them after sampling, and sample a model without them."
            )


def conditional(name: str, field: Any, sites: Any, *, model: Any = None) -> Any:
    """A random variable for `field` at new sites, given its values on its own domain.

    Name it, or anything computed from it, in the `var_names` of `pymc.sample_posterior_predictive`. That draws it jointly
    over the sites, for each posterior draw and at that draw's hyperparameters. It may be added before or after sampling,
    which passes over it; what depends on it is added afterwards.

    Parameters
    ----------
    name
        Its name in the model.
    field
        The result of `KrylovGaussian` or `KrylovLinearGaussian`, or its name.
    sites
        A table, as for ``observe``. On `Points` they may lie anywhere, if `mu` is one number. A `Grid` is interpolated.
    model
        By default the model of the enclosing ``with`` block.

    Returns
    -------
    TensorVariable
        A vector with an entry for each site, which carries the table's index.

    Examples
    --------
    >>> cov = pk.Matern(pk.Points({"x": [0.0]}), nu=0.5, ls=1.0)
    >>> with pm.Model():
    ...     s = pk.KrylovLinearGaussian("s", np.eye(1), cov, observed=[3.0], noise_sd=0.01)
    ...     idata = pk.sample(1000, chains=1, random_seed=0, progressbar=False, diagnostics=False)
    ...     new = pk.conditional("new", s, {"x": [np.log(3)]})
    ...     drawn = pm.sample_posterior_predictive(idata, var_names=["new"], random_seed=0, progressbar=False)
    >>> round(float(drawn.posterior_predictive["new"].mean()))  # the correlation is 1/3
    1
    """
    model = pm.modelcontext(model)
    field = model[field] if isinstance(field, str) else field
    if not any(field is rv for rv in model.free_RVs) or not is_field(field):
        raise TypeError(
            f"field must be one of this model's fields, {[rv.name for rv in model.free_RVs if is_field(rv)]}."
        )
    if model.name_for(name) in model.named_vars or name in model.coords or "/" in name:
        raise ValueError(f"{name!r} cannot name a variable: it is already in the model, or holds a '/'.")
    op, inputs = field.owner.op, field.owner.op.dist_params(field.owner)
    domain, places, reads = op.specification.domain.reaching(sites)
    if op.specification.box is not None and domain is not op.specification.domain:
        raise ValueError(
            f"{field.name!r} has bounds, which are unknown at new sites. Add the sites to its Points, without data."
        )
    wider = None if domain is op.specification.domain else op.specification.cov.on(domain)
    if wider is not None:
        graph, start = model.replace_rvs_by_values(inputs[:1])[0], model.initial_point(0)
        if np.ptp(interpret(model.value_vars, graph)(*(start[value.name] + 1 for value in model.value_vars))):
            raise ValueError(ONE_MU)
    signature = f"{core_dims(field.ndim)},{op.signature.partition('->')[0]}->(sites)"
    rv = apply_random(
        ConditionalRV(_Reach(op.specification, op.names, wider, places, reads), signature=signature), field, *inputs
    )
    set_print_name(rv.owner.op, "Conditional")
    dims, rv.name = data_dim(model, name, reads.row_labels, np.ones(reads.shape[0], bool)), model.name_for(name)
    model.add_named_variable(rv, dims)
    return rv
