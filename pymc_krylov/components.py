"""The calls that put a field into a PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .backend import warn
from .covariances.base import Sum, require_covariance
from .domains.base import Domain
from .inputs import Labels, bare, complex_parts, is_complex, is_symbolic, one_of, positive_number, whole_number
from .latent.tuning import KERNELS
from .linear.box import Box
from .linear.data import Observations, label, read_data
from .linear.inversion import SolveOptions
from .linear.model import prior_mean
from .linear.paper.hybrid import RULES
from .model.dims import (
    add_field_coordinates,
    check_length_order,
    coords_in_use,
    data_dim,
    field_dims,
    labels_our_data,
    release_name,
    with_labels,
)
from .model.graphs import names, random_inputs, refuse_unregistered
from .ops.compat import set_print_name
from .ops.draws import FieldRV, ReadingsRV
from .ops.products import MatVec, flatten
from .ops.specification import FieldSpecification
from .steps.dispatch import KrylovSampler

METHODS = ("exact", "lanczos", "low_rank", "independence")


def _symbolic_mean(mu: Any, domain: Domain, outside: Any) -> Any:
    if is_symbolic(bare(mu)) and domain.of_each_part and domain.lacks_parts(tuple(bare(mu).shape.eval().tolist())):
        parts = complex_parts(bare(mu)) if is_complex(bare(mu)) else (mu, 0.0)
        return pt.stack([_symbolic_mean(each, domain.of_each_part, None) for each in parts])
    if is_symbolic(bare(mu)) and (places := domain.places(mu, "mu")) is not None:
        mu = bare(mu).ravel()[places]
    mu = bare(mu)
    if not is_symbolic(mu):
        return pt.as_tensor_variable(prior_mean(mu, domain, outside).reshape(domain.shape))
    shape = mu.type.shape if None not in mu.type.shape else tuple(mu.shape.eval().tolist())
    mu = pt.cast(pt.specify_shape(mu, shape), "float64").reshape(domain.field_shape(shape, "mu"))
    return mu if np.prod(shape) == domain.size else pt.broadcast_to(mu, domain.shape)


def _symbolic_lam(lam: Any) -> Any:
    if not is_symbolic(lam):
        return pt.constant(positive_number(lam, "lam"), dtype="float64")
    if lam.type.shape not in ((), (1,)):
        raise ValueError(f"lam must be one number, but has shape {lam.type.shape}.")
    return lam


def _by_kind(argument: Any) -> list[Any]:
    return list(argument.values()) if isinstance(argument, Mapping) and not hasattr(argument, "nnz") else [argument]


def _refuse_random(model: Any, **arguments: Any) -> None:
    for name, argument in arguments.items():
        if variables := random_inputs(model.root, filter(is_symbolic, _by_kind(argument))):
            raise ValueError(
                f"{name} depends on the random variables {names(variables)}, which cannot be integrated over. "
                "Random variables may enter noise_sd, lam, cov, mu and offset."
            )


def _warn_of_two_scales(model: Any, name: str, cov: Any, lam: Any) -> None:
    scales = [lam, *(weight for weight, _ in cov.terms)]
    if all(is_symbolic(scale) and random_inputs(model.root, [scale]) for scale in scales):
        warn(
            f"lam and the overall scale of cov are both random in {name!r} ({names(random_inputs(model.root, scales))}), but "
            "the data see only their ratio. Fix one of them."
        )


def _observations(kind: Observations) -> Any:
    if not is_symbolic(kind.observed):
        return kind.observed
    if (shape := tuple(kind.observed.shape.eval().tolist())) and np.prod(shape) != kind.size:
        raise ValueError(f"{label('observed', kind.key)} has shape {shape}, but forward has {kind.size} rows.")
    if kind.observed.ndim != 1:
        raise ValueError(f"{label('observed', kind.key)} has shape {shape}; pm.Data must hold a vector.")
    return kind.observed


def _register(model: Any, rv: Any, name: str, title: str, **options: Any) -> Any:
    set_print_name(rv.owner.op, title)
    return model.register_rv(rv, name, **options)


def _add_field(
    model: Any,
    name: str,
    title: str,
    prior: FieldSpecification,
    mu: Any,
    lam: Any,
    dims: Any,
    taken: Sequence[str] = (),
) -> Any:
    """Check everything first, so that a refused call leaves the model as it was."""
    domain = prior.domain
    for new in (name, *taken):
        taken_by_user = new in model.coords and not labels_our_data(model, new)
        if model.name_for(new) in model.named_vars or taken_by_user or "/" in new:
            raise ValueError(
                f"{new!r} cannot name a variable: it is already in the model, names a dimension, or holds a '/'."
            )
    chosen = field_dims(model, name, domain, dims)
    inputs = [mu, *prior.cov.parameters.values()]
    inputs += [value for kind in prior.observations for value in (kind.observed, kind.offset, kind.noise_sd)]
    prior = replace(prior, coords=coords_in_use(model, inputs), step=KrylovSampler)
    mu = with_labels(model, mu, {dim: own for dim, own in zip(chosen, domain.dims) if dim not in domain.dims})
    rv = FieldRV.build(prior, _symbolic_mean(mu, domain, prior.outside), _symbolic_lam(lam))
    refuse_unregistered(model.root, rv.owner.inputs, repr(name))
    check_length_order(model.root, list(prior.cov.parameters.values()), domain)
    release_name(model, name)
    add_field_coordinates(model, chosen, domain)
    return _register(model, rv, name, title, dims=chosen)


def KrylovLinearGaussian(
    name: str,
    forward: Any,
    cov: Any,
    *,
    observed: Any,
    noise_sd: Any = None,
    noise_cov: Any = None,
    offset: Any = 0.0,
    mu: Any = 0.0,
    lam: Any = 1.0,
    dims: str | Sequence[str] | None = None,
    method: str = "exact",
    rank: int | None = None,
    tol: float | None = None,
    solver: str = "auto",
    maxiter: int | None = None,
    memory: float | str | None = None,
    bounds: Any = None,
    device: Any = None,
) -> Any:
    """A Gaussian field s ~ N(mu, cov/lam²) with linear data: observed = forward·s + offset + noise.

    `pymc.sample` and `sample` draw it exactly and independently. The data become the observed variable
    ``<name>_obs``, or ``<name>_obs_<key>`` for each key if they are dicts.

    Parameters
    ----------
    name
        The field's name in the model.
    forward, cov, observed, noise_sd, noise_cov, offset, mu, lam
        As for `LinearProblem`. All but `forward` and `noise_cov` may be `pymc.Data`. Random variables in
        `noise_sd`, `lam`, `cov`, `mu` and `offset` are inferred, with the field integrated out. `lam` may also be "wgcv",
        "gcv" or "discrepancy", which fits it to the data by `LinearProblem.hybrid` and then holds it fixed.
    dims
        Names for the field's dimensions; by default the domain's.
    method
        "exact" gives independent exact draws, by an algorithm that is chosen for the problem and reported.
        "lanczos" is the paper's Method 2. "low_rank" is its Method 1, which is approximate. "independence" is
        Method 1 with a Metropolis correction.
    rank
        For "low_rank" and "independence". By default, the lowest with a predicted acceptance of 0.8.
    tol, solver, maxiter, memory, device
        As for `LinearProblem.posterior`.
    bounds
        The pair (lower, upper), each a number, a field or None. Every draw is then "projected": moved to the nearest
        point of the box, in the posterior's own metric. Hyperparameters and diagnostics are those of the unbounded model.

    Returns
    -------
    TensorVariable
        The field, in the shape of its domain.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> with pm.Model():
    ...     s = pk.KrylovLinearGaussian("s", np.diag([1.0, 2.0]), cov, observed=[2.0, 5.0], noise_sd=1.0)
    ...     idata = pk.sample(1000, chains=1, random_seed=0, progressbar=False)
    >>> round(float(idata.posterior["s"].mean()), 1)  # the exact means are 1 and 2
    1.5
    """
    model, domain = pm.modelcontext(None), require_covariance(cov).domain
    options, method = SolveOptions(tol, solver, maxiter, memory, device), one_of(method, "method", METHODS)
    if method != "exact":
        options.require_krylov(method)
    if rank is not None and method not in ("low_rank", "independence"):
        raise ValueError(f'rank belongs to the methods "low_rank" and "independence", not to {method!r}.')
    rank = None if rank is None else whole_number(rank, "rank")
    rule, lam = (one_of(lam, "lam", RULES), 1.0) if isinstance(lam, str) else (None, lam)
    _refuse_random(model, forward=forward, observed=observed, noise_cov=noise_cov)
    given = {"observed": observed, "offset": offset, "noise_sd": noise_sd}
    labelled = {key: with_labels(model, value) for key, value in given.items()}
    observations = read_data(domain, mu, forward=forward, noise_cov=noise_cov, **labelled)
    if observations[0].observed is None:
        raise ValueError("observed is None. To plan a survey without data, use LinearProblem.")
    data = {
        f"{name}_obs" if kind.key is None else f"{name}_obs_{kind.key}": _observations(kind) for kind in observations
    }
    if len(data) < len(observations):
        raise ValueError(f"The keys of forward must differ as text, but are {list(forward)}.")
    if (box := None if bounds is None else Box.read(domain, bounds)) and method != "exact":
        raise ValueError(f'bounds need method="exact", not {method!r}.')
    if box or rule or method != "exact":
        cov.require_gaussian("bounds" if box else f"lam={rule!r}" if rule else f"method={method!r}")
    specification = FieldSpecification(
        model.name_for(name), Sum(cov.terms), method, rank, options, observations, rule, box
    )
    arguments = [each for value in (forward, noise_cov, *given.values()) for each in _by_kind(value)]
    labels = [Labels.of(getattr(each, "row_labels", each)) for each in arguments]
    specification = replace(specification, matched=any(each is not None and each.indexed for each in labels))
    inputs = [
        mu,
        lam,
        *cov.parameters.values(),
        *(value for kind in observations for value in (kind.offset, kind.noise_sd)),
    ]
    if (random := random_inputs(model.root, filter(is_symbolic, inputs))) and (rule or method != "exact"):
        raise ValueError(
            f"{f'lam={rule!r}' if rule else f'method={method!r}'} needs fixed hyperparameters, but {names(random)} are "
            'random. Use method="exact", with a number or a prior for lam.'
        )
    _warn_of_two_scales(model, name, cov, lam)
    field = _add_field(model, name, "KrylovLinearGaussian", specification, mu, lam, dims, list(data))
    for kind, (data_name, values) in zip(observations, data.items()):
        rv = ReadingsRV.build(kind, MatVec(kind.forward)(flatten(field)))
        own = data_dim(model, data_name, kind.labels, kind.kept)
        _register(model, rv, data_name, "Normal", observed=values, dims=own)
    return field


def KrylovGaussian(
    name: str,
    cov: Any,
    *,
    mu: Any = 0.0,
    lam: Any = 1.0,
    dims: str | Sequence[str] | None = None,
    method: str = "auto",
    rank: int | None = None,
    tol: float | None = None,
    solver: str = "auto",
    maxiter: int | None = None,
    memory: float | str | None = None,
    device: Any = None,
) -> Any:
    """A Gaussian field s ~ N(mu, cov/lam²), under any differentiable likelihood that you write.

    If it enters only the means of `pymc.Normal` variables, linearly, it is drawn exactly, together with the other
    fields and Gaussian effects in those means. Otherwise `pymc.sample` and `sample` run exact MCMC, and warn
    if it has not mixed.

    Parameters
    ----------
    name
        The field's name in the model.
    cov, mu, lam
        As for `LinearProblem`. They may depend on random variables.
    dims
        Names for the field's dimensions; by default the domain's.
    method
        "auto" draws exactly where it can, and otherwise chooses a chain. The others ask for moves around a Gaussian of low
        rank: "independence" suits a nearly Gaussian posterior, "pcn" takes shorter steps, and "hmc" follows the gradient.
    rank
        The most vectors in that Gaussian. By default it grows for as long as that helps.
    tol, solver, maxiter, memory, device
        As for `LinearProblem.posterior`. Fields that are drawn together take the strictest of each.

    Returns
    -------
    TensorVariable
        The field, in the shape of its domain.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> with pm.Model():
    ...     s = pk.KrylovGaussian("s", cov, mu=3.0, lam=2.0)
    ...     counts = pm.Poisson("counts", pm.math.exp(s), observed=[18, 25])
    >>> prior = pm.draw(s, 1000, random_seed=0)
    >>> print(prior.mean().round(1), prior.std().round(1))
    3.0 0.5
    """
    model, method = pm.modelcontext(None), one_of(method, "method", ("auto", *KERNELS))
    rank = None if rank is None else whole_number(rank, "rank")
    if rank or method != "auto":
        require_covariance(cov).require_gaussian("A method or a rank")
    prior = FieldSpecification(
        model.name_for(name),
        Sum(require_covariance(cov).terms),
        method,
        rank,
        SolveOptions(tol, solver, maxiter, memory, device),
    )
    _warn_of_two_scales(model, name, cov, lam)
    return _add_field(model, name, "KrylovGaussian", prior, mu, lam, dims)
