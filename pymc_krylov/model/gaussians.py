"""The distributions that count as Gaussian terms: what their means are, and how their covariances are built."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from pymc import Model
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import NormalRV

from ..covariances.base import BaseCovariance
from ..covariances.fields import White
from ..covariances.parameters import Values
from ..covariances.scaled import Scaled
from ..inputs import Labels, positive_array
from ..ops.draws import ReadingsRV
from ..ops.specification import FieldSpecification
from .dims import with_labels
from .graphs import is_field


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A free variable: the graphs that add up to its mean, those of its `spread`, and its covariance at their values."""

    means: list[Variable]
    spread: dict[str, Variable]
    cov: Callable[[Values], BaseCovariance]


@dataclass(frozen=True, eq=False)
class GaussianData:
    means: list[Variable]
    noise_sd: Variable


def _field_cov(specification: FieldSpecification, values: Values) -> BaseCovariance:
    return specification.cov_at(values) * specification.prior_lam(values) ** -2


def _white_cov(name: str, white: White, values: Values) -> BaseCovariance:
    sd = positive_array(values["sd"], f"The sigma of {name!r}")
    if sd.size == 1:
        return white * sd.item() ** 2
    shape = white.domain.shape
    if sd.ndim <= len(shape) - white.zero_sums:  # a zero sum's sigma leaves out the axes of the sum
        sd = sd.reshape(sd.shape + (1,) * white.zero_sums)
    return Scaled(white, np.broadcast_to(sd, shape))


def gaussian_variable(model: Model, rv: Variable, shape: tuple[int, ...]) -> Gaussian | None:
    op = rv.owner.op
    transform = model.rvs_to_transforms[rv]
    if is_field(rv):
        mean, *spread = op.dist_params(rv.owner)
        return Gaussian([mean], dict(zip(op.names[1:], spread)), partial(_field_cov, op.specification))
    if isinstance(op, NormalRV) and transform is None:
        *means, sd = op.dist_params(rv.owner)
    elif isinstance(op, ZeroSumNormalRV) and isinstance(transform, ZeroSumTransform):
        means, sd = [], rv.owner.inputs[2]
    else:
        return None
    white = White(shape, op.ndim_supp, Labels.of(with_labels(model, rv)))
    return Gaussian(means, {"sd": sd}, partial(_white_cov, rv.name, white))


def gaussian_data(rv: Variable) -> GaussianData | None:
    if not isinstance(rv.owner.op, NormalRV | ReadingsRV):
        return None
    *means, noise_sd = rv.owner.op.dist_params(rv.owner)
    return GaussianData(means, noise_sd)
