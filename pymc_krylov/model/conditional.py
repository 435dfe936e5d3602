"""A Gaussian term at new places, as a random variable for `pm.sample_posterior_predictive`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from ..backend import Array
from ..covariances.base import BaseCovariance
from ..covariances.conditional import Kriging
from ..covariances.parameters import Values
from ..domains.targets import Targets
from ..inputs import bare, is_symbolic
from ..linear.data import per_datum
from ..linear.inversion import SolveOptions
from ..linear.prediction import mean_weights
from ..operators.sparse import Sparse
from ..ops.compat import apply_random, set_print_name
from ..ops.draws import KrylovRV, core_dims
from ..ops.products import MatVec
from ..ops.specification import Latest
from .dims import data_dim, with_labels
from .gaussians import Gaussian, gaussian_variable
from .graphs import evaluate, initial_point, is_field, variable_shapes


@dataclass(frozen=True, eq=False)
class _Calls:
    """All calls on one `term`: their targets, and their `sd` where they gave one."""

    term: Variable
    gaussian: Gaussian
    tol: float
    targets: Sequence[Targets] = ()
    sds: Sequence[Variable] = ()
    _joined: list[Targets] = field(default_factory=list)
    _latest: Latest = field(default_factory=Latest)

    @property
    def size(self) -> int:
        return sum(each.size for each in self.targets)

    def kriging(self, values: Values, sd: Array, known: Array) -> Kriging:
        if not self._joined:
            self._joined.append(self.targets[0] if len(self.targets) == 1 else Targets.joined(self.targets))
        cov = self.gaussian.cov(values)
        return Kriging(cov, cov.widened(self._joined[0], sd), known, self.tol)

    def draw(self, deviation: Array, sd: Array, spread: Sequence[Array], rng: np.random.Generator) -> Array:
        values = dict(zip(self.gaussian.spread, spread))
        known = np.isfinite(deviation)  # it is NaN outside a mask
        return self._latest(values | {"/sd": sd, "/known": known}, lambda: self.kriging(values, sd, known)).draw(
            deviation, rng
        )


class ConditionalRV(KrylovRV):
    """The term's deviation from its mean at all targets. Its inputs are that on its own cells, their `sd`, and its spread."""

    name = "krylov_conditional"

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[Variable]:
        return (dist_params[1].shape[-1],)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        deviation, sd, *spread, _ = map(np.asarray, arguments)
        return self.specification.draw(deviation, sd, spread, rng)


def _is_conditional(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, ConditionalRV)


def refuse_predictions(model: pm.Model) -> None:
    """A sampler has no value for a conditional, and would use one random draw throughout."""
    for variable in ancestors([*model.basic_RVs, *model.potentials, *model.deterministics]):
        if _is_conditional(variable):
            raise ValueError(
                f"Other variables depend on a conditional of {variable.owner.op.specification.term.name!r}, which only "
                "predictive sampling draws. Add them after sampling, and sample a model without them."
            )


def _earlier_readers(model: pm.Model, term: Variable) -> list[Apply]:
    """The nodes by which the earlier calls on `term` take their targets from the joint draw."""
    nodes = {each.owner for each in ancestors(list(model.root.named_vars.values())) if each.owner and each.owner.inputs}
    return [
        node for node in nodes if _is_conditional(node.inputs[0]) and node.inputs[0].owner.op.specification.term is term
    ]


def _joint_draw(calls: _Calls, mean: Variable) -> Variable:
    sd = pt.concatenate(calls.sds).astype("float64")
    inputs = [(calls.term - mean).ravel().astype("float64"), sd, *calls.gaussian.spread.values()]
    signature = ",".join(core_dims(each.ndim, f"p{number}_") for number, each in enumerate(inputs))
    joint = apply_random(ConditionalRV(calls, signature=f"{signature}->(p1_0)"), *inputs)
    set_print_name(joint.owner.op, "Conditional")
    return joint


def _at_targets(model: pm.Model, value: Any, name: str, targets: Targets) -> Variable:
    own = per_datum(with_labels(model, value), targets.size, name, labels=targets.rows, owner="the sites")
    return pt.broadcast_to(pt.as_tensor_variable(bare(own)).astype("float64").ravel(), (targets.size,))


def _at_start(model: pm.Model, graphs: list[Variable]) -> list[Array]:
    """Near the initial point, but where no coefficient is zero and no two entries are equal."""
    rng = np.random.default_rng(0)
    point = {
        name: own + 0.1 * rng.random(own.shape) * (own.dtype.kind == "f") for name, own in initial_point(model).items()
    }
    return evaluate(model, model.replace_rvs_by_values(graphs), point)


def _gaussian_term(model: pm.Model, term: Any) -> tuple[Variable, Gaussian, tuple[int, ...]]:
    term = model[term] if isinstance(term, str) else term
    shapes = variable_shapes(model.root)
    gaussians = {rv: gaussian_variable(model.root, rv, shape) for rv, shape in shapes.items() if is_field(rv) or shape}
    gaussians = {rv: gaussian for rv, gaussian in gaussians.items() if gaussian and not gaussian.obstacle}
    found = gaussians.get(term) if is_symbolic(term) else None
    if found is None:
        known = [rv.name for rv in gaussians]
        raise TypeError(
            f"field must be one of this model's fields or Gaussian effects, {known}. Scale or sum the results."
        )
    return term, found, shapes[term]


def _refuse_bounded(term: Variable, cov: BaseCovariance, targets: Targets) -> None:
    if is_field(term) and term.owner.op.specification.box is not None and (targets.cells(cov.domain) < 0).any():
        raise ValueError(
            f"{term.name!r} has bounds, which are unknown at new sites. Add the sites to its Points, without data; or "
            "interpolate it by pk.matvec(grid.observe(sites), field)."
        )


def conditional(name: str, field: Any, sites: Any, *, mu: Any = None, sd: Any = None, model: Any = None) -> Variable:
    """A random variable for a field or an effect at new places, given its values on its own domain.

    Name it, or anything computed from it, in the `var_names` of `pymc.sample_posterior_predictive`. That draws it for each
    posterior draw, at that draw's hyperparameters. All calls on one field are drawn jointly. It may be added before or after
    sampling, which passes over it; what depends on it is added afterwards.

    Parameters
    ----------
    name
        Its name in the model.
    field
        The result of `KrylovGaussian` or `KrylovLinearGaussian`, or an effect such as a `pymc.Normal`; or its name.
    sites
        A table with a column for each direction, as for ``observe``. They may lie anywhere that the kernel reaches: between a
        grid's nodes, beyond its edge, or at new times. For an effect they are its levels, and a new one gets a fresh draw.
    mu
        The prior mean at the sites. It is needed where the field's own varies, unless a grid can interpolate that.
    sd
        For a `Scaled` covariance whose sd varies: that at the sites.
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
    term, gaussian, shape = _gaussian_term(model, field)
    if model.name_for(name) in model.named_vars or name in model.coords or "/" in name:
        raise ValueError(f"{name!r} cannot name a variable: it is already in the model, or holds a '/'.")
    mean = sum(gaussian.means, pt.zeros(shape))
    typical_mean, *typical_spread = _at_start(model.root, [mean, *gaussian.spread.values()])
    cov = gaussian.cov(dict(zip(gaussian.spread, typical_spread)))
    targets = Targets.read(sites, cov.domain)
    _refuse_bounded(term, cov, targets)
    own_sd = _at_targets(model, sd, "sd", targets) if sd is not None else pt.full((targets.size,), np.nan)
    cov.widened(targets, _at_start(model.root, [own_sd])[0])  # refuses what cannot be placed
    if mu is None:
        new_mean = MatVec(Sparse(mean_weights(cov.domain, targets, [typical_mean.ravel()])))(mean.ravel())
    else:
        new_mean = _at_targets(model, mu, "mu", targets)

    readers = _earlier_readers(model, term)
    tol = (term.owner.op.specification.options if is_field(term) else SolveOptions()).tol
    earlier = readers[0].inputs[0].owner.op.specification if readers else _Calls(term, gaussian, tol)
    calls = _Calls(term, gaussian, tol, [*earlier.targets, targets], [*earlier.sds, own_sd])
    Targets.joined(calls.targets)  # refuses columns that do not go with the earlier ones
    joint = _joint_draw(calls, mean)
    for node in readers:  # what users have built on the earlier calls must now read the same draw as this one
        node.inputs[0] = joint
    rv = pt.specify_shape(joint[earlier.size : calls.size] + new_mean, (targets.size,))
    dims = data_dim(model, name, targets.rows, np.ones(targets.size, bool))
    rv.name = model.name_for(name)
    model.add_named_variable(rv, dims)
    return rv
