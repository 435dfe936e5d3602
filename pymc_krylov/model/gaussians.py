"""The distributions that count as Gaussian terms: what their means are, and how their covariances are built."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pymc.distributions.multivariate import CARRV, ICARRV, ZeroSumNormalRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy import sparse

from ..backend import Array, OutOfRange
from ..covariances.base import BaseCovariance, Subset
from ..covariances.definite import IndefiniteError
from ..covariances.given import Given
from ..covariances.kronecker import Kronecker
from ..covariances.parameters import Values
from ..covariances.precision import ICAR, Precision
from ..covariances.scaled import Scaled
from ..covariances.walks import Recursion
from ..covariances.white import Independent, ZeroSum
from ..domains.cells import Cells
from ..domains.graph import Graph
from ..domains.grid import Grid
from ..inputs import Labels, positive_array, positive_number, real_array
from ..ops.base import interpret
from ..ops.dependence import operation
from ..ops.draws import ReadingsRV
from ..ops.specification import FieldSpecification
from .dims import with_labels
from .graphs import is_field, random_inputs


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A free variable: the graphs that add up to its mean, those of its `spread`, and its covariance at their values.

    Attributes
    ----------
    excess
        What PyMC's log density has beyond the Gaussian's, apart from a constant.
    obstacle
        Why it cannot be integrated out in any model. It then has no covariance.
    """

    means: list[Variable]
    spread: dict[str, Variable]
    cov: Callable[[Values], BaseCovariance]
    excess: Variable | None = None
    obstacle: str | None = None


@dataclass(frozen=True, eq=False)
class GaussianData:
    means: list[Variable]
    noise_sd: Variable


def _no_covariance(values: Values) -> BaseCovariance:
    raise NotImplementedError


def _blocked(rv: Variable, obstacle: str) -> Gaussian:
    inputs = {str(number): each for number, each in enumerate(rv.owner.inputs)}
    return Gaussian([], inputs, _no_covariance, obstacle=obstacle)


def _constant(model: Model, graph: Variable) -> Any:
    """Its value, as a sparse matrix if it was given as one; None if it is random."""
    if random_inputs(model, [graph]):
        return None
    while graph.owner and (operation(graph.owner) == "DenseFromSparse" or graph.ndim > graph.owner.inputs[0].ndim == 2):
        graph = graph.owner.inputs[0]
    return graph.data if hasattr(graph, "data") else interpret([], graph)()


def _is_zero(model: Model, graph: Variable) -> bool:
    value = _constant(model, graph)
    return value is not None and not np.any(value)


def _along_last_axis(cov: BaseCovariance, cells: Cells) -> BaseCovariance:
    """`cov` for each entry of the other axes."""
    if len(cells.shape) > 1:
        cov = Kronecker(Independent(Grid({"replicate": np.arange(cells.size // cov.domain.size)})), cov)
    return cov if cov.domain is cells else Subset(cov, np.arange(cells.size), cells)


def _field_cov(specification: FieldSpecification, values: Values) -> BaseCovariance:
    return specification.cov_at(values) * specification.prior_lam(values) ** -2


def _white_cov(name: str, white: BaseCovariance, zero_sums: int, values: Values) -> BaseCovariance:
    sd = positive_array(values["sd"], f"The sigma of {name!r}")
    if sd.size == 1:
        return white * sd.item() ** 2
    shape = white.domain.shape
    if sd.ndim <= len(shape) - zero_sums:  # a zero sum's sigma leaves out the axes of the sum
        sd = sd.reshape(sd.shape + (1,) * zero_sums)
    return Scaled(white, np.broadcast_to(sd, shape))


def _normal(model: Model, rv: Variable, cells: Cells) -> Gaussian:
    mean, sd = rv.owner.op.dist_params(rv.owner)
    return Gaussian([mean], {"sd": sd}, partial(_white_cov, rv.name, Independent(cells), 0))


def _zero_sum(model: Model, rv: Variable, cells: Cells) -> Gaussian:
    count = rv.owner.op.ndim_supp
    return Gaussian([], {"sd": rv.owner.inputs[2]}, partial(_white_cov, rv.name, ZeroSum(cells, count), count))


def _given(name: str, cells: Cells, matrix: Array) -> BaseCovariance:
    size = cells.shape[-1]
    try:
        return _along_last_axis(
            Given(cells if len(cells.shape) == 1 else Cells((size,)), matrix.reshape(size, size)), cells
        )
    except IndefiniteError as error:
        raise OutOfRange(f"The cov of {name!r} is not positive definite.") from error


def _matrix_cov(name: str, cells: Cells, values: Values) -> BaseCovariance:
    return _given(name, cells, values["cov"])


def _multiple_cov(name: str, cov: BaseCovariance, values: Values) -> BaseCovariance:
    return cov * positive_number(values["scale"], f"The factor of the cov of {name!r}")


def _multivariate(model: Model, rv: Variable, cells: Cells) -> Gaussian:
    mean, cov = rv.owner.op.dist_params(rv.owner)
    if not all(cov.type.broadcastable[:-2]):
        return _blocked(rv, "its rows have covariances of their own")
    # A number times a fixed matrix keeps that matrix's set-up.
    factors = cov.owner.inputs if cov.owner and operation(cov.owner) == "Mul" else [cov]
    scalars = [each for each in factors if all(each.type.broadcastable)]
    matrices = [_constant(model, each) for each in factors if each not in scalars]
    if len(matrices) == 1 and np.size(matrices[0]) == cells.shape[-1] ** 2 > 1:
        scale = pt.prod(pt.stack([pt.constant(1.0, dtype="float64"), *(each.sum() for each in scalars)]))
        return Gaussian([mean], {"scale": scale}, partial(_multiple_cov, rv.name, _given(rv.name, cells, matrices[0])))
    return Gaussian([mean], {"cov": cov}, partial(_matrix_cov, rv.name, cells))


def _icar_cov(name: str, rough: BaseCovariance, level: BaseCovariance, values: Values) -> BaseCovariance:
    sigma, slack = (positive_number(values[key], f"The {key} of {name!r}") for key in ("sigma", "zero_sum_stdev"))
    return rough * sigma**2 + level * slack**2


def _icar(model: Model, rv: Variable, cells: Cells) -> Gaussian:
    """PyMC's is not scaled, holds its mean near zero and not at it, and lacks the normaliser in sigma."""
    neighbours, sigma, slack = rv.owner.op.dist_params(rv.owner)
    if len(cells.shape) > 1 or cells.size == 1:
        return _blocked(rv, "it is not one vector")
    scaled = ICAR(Graph(_constant(model, neighbours)))
    if scaled.form.rank != cells.size - 1 or scaled.form.null.nnz != cells.size:
        return _blocked(rv, "PyMC's ICAR is improper on a graph with separate parts, as pk.ICAR is not")
    rough = _along_last_axis(scaled, cells) * scaled.scales[0]
    level = Subset(Independent(Cells((1,))), np.zeros(cells.size, int), cells)
    spread = {"sigma": sigma, "zero_sum_stdev": slack}
    excess = (cells.size - 1) * pt.log(sigma).sum() if random_inputs(model, [sigma]) else None
    return Gaussian([], spread, partial(_icar_cov, rv.name, rough, level), excess)


def _car_cov(name: str, cells: Cells, template: Precision, values: Values) -> BaseCovariance:
    alpha = real_array(values["alpha"], f"The alpha of {name!r}").item()
    if not abs(alpha) < 1:
        raise OutOfRange(f"The alpha of {name!r} must lie between −1 and 1, but is {alpha:g}.")
    return _along_last_axis(template.bind({"weight1": -alpha}), cells) / positive_number(
        values["tau"], f"The tau of {name!r}"
    )


def _car(model: Model, rv: Variable, cells: Cells) -> Gaussian:
    mean, neighbours, alpha, tau, _ = rv.owner.op.dist_params(rv.owner)
    matrix = _constant(model, neighbours)
    if matrix is None:
        return _blocked(rv, "its W is random")
    matrix = sparse.csr_array(matrix, dtype=float)
    degrees = matrix.sum(axis=0)
    if not (degrees > 0).all():
        raise ValueError(
            f"The W of {rv.name!r} has nodes without neighbours, where pm.CAR has no density. pk.ICAR takes them."
        )
    domain = cells if len(cells.shape) == 1 else Cells(cells.shape[-1:])
    template = Precision(domain, [(1.0, sparse.diags_array(degrees)), (pt.scalar(), matrix)])
    return Gaussian([mean], {"alpha": alpha, "tau": tau}, partial(_car_cov, rv.name, cells, template))


def _series_cov(name: str, cells: Cells, values: Values) -> BaseCovariance:
    """Each series starts anew, with as many independent values as it has lags."""
    lags = values["rho"].shape[-1]
    coefficients = np.zeros((*cells.shape, lags))
    coefficients[..., lags:, :] = real_array(values["rho"], f"The rho of {name!r}")[..., None, :]
    sds = np.empty(cells.shape)
    sds[..., :lags] = positive_array(values["first_sd"], f"The sigma of the init_dist of {name!r}")
    sds[..., lags:] = positive_array(values["sd"], f"The sigma of {name!r}")
    return Recursion(cells, coefficients.reshape(-1, lags), sds.ravel())


def _normal_parameters(dist: Variable) -> list[Variable] | None:
    return list(dist.owner.op.dist_params(dist.owner)) if isinstance(dist.owner.op, NormalRV) else None


def _random_walk(model: Model, rv: Variable, cells: Cells) -> Gaussian | None:
    first, steps = map(_normal_parameters, rv.owner.inputs[:2])
    if first is None or steps is None:
        return None
    *batch, length = cells.shape

    def in_time(graph: Variable, count: int) -> Variable:
        """PyMC has time first within it."""
        return pt.moveaxis(pt.broadcast_to(graph, (count, *batch)), 0, -1)

    means = []
    if not (_is_zero(model, first[0]) and _is_zero(model, steps[0])):
        means = [pt.cumsum(pt.concatenate([in_time(first[0], 1), in_time(steps[0], length - 1)], axis=-1), axis=-1)]
    spread = {"rho": pt.ones(1), "first_sd": in_time(first[1], 1), "sd": in_time(steps[1], length - 1)}
    return Gaussian(means, spread, partial(_series_cov, rv.name, cells))


def _autoregression(model: Model, rv: Variable, cells: Cells) -> Gaussian | None:
    rho, sd, start = rv.owner.inputs[:3]
    first = _normal_parameters(start)
    if first is None:
        return _blocked(rv, "its init_dist is not a pm.Normal") if isinstance(start.owner.op, MvNormalRV) else None
    op = rv.owner.op
    *batch, length = cells.shape
    constant = rho[..., 0] if op.constant_term else 0.0
    rho = rho[..., int(op.constant_term) :]
    means = []
    if op.constant_term or not _is_zero(model, first[0]):

        def step(earlier: Variable, rho: Variable, constant: Variable) -> Variable:
            latest = constant + (rho[..., ::-1] * earlier).sum(axis=-1)
            return pt.concatenate([earlier[..., 1:], latest[..., None]], axis=-1)

        initial = pt.broadcast_to(first[0], (*batch, op.ar_order)).astype("float64")
        known = [rho, pt.as_tensor_variable(constant)]
        windows = pytensor.scan(
            step, outputs_info=initial, non_sequences=known, n_steps=length - op.ar_order, return_updates=False
        )
        means = [pt.concatenate([initial, pt.moveaxis(windows[..., -1], 0, -1)], axis=-1)]
    return Gaussian(
        means, {"rho": rho, "first_sd": first[1], "sd": sd[..., None]}, partial(_series_cov, rv.name, cells)
    )


_READERS: dict[type, Callable[[Model, Variable, Cells], Gaussian | None]] = {
    NormalRV: _normal,
    ZeroSumNormalRV: _zero_sum,
    MvNormalRV: _multivariate,
    ICARRV: _icar,
    CARRV: _car,
    RandomWalkRV: _random_walk,
    AutoRegressiveRV: _autoregression,
}


def gaussian_variable(model: Model, rv: Variable, shape: tuple[int, ...]) -> Gaussian | None:
    op = rv.owner.op
    if is_field(rv):
        mean, *spread = op.dist_params(rv.owner)
        return Gaussian([mean], dict(zip(op.names[1:], spread)), partial(_field_cov, op.specification))
    reader = next((reader for kind, reader in _READERS.items() if isinstance(op, kind)), None)
    transform = model.rvs_to_transforms[rv]
    if reader is None or not (isinstance(transform, ZeroSumTransform) if reader is _zero_sum else transform is None):
        return None
    return reader(model, rv, Cells(shape or (1,), labels=Labels.of(with_labels(model, rv))))


def gaussian_data(rv: Variable) -> GaussianData | None:
    if not isinstance(rv.owner.op, NormalRV | ReadingsRV):
        return None
    *means, noise_sd = rv.owner.op.dist_params(rv.owner)
    return GaussianData(means, noise_sd)
