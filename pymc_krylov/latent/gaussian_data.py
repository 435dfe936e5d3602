"""Gaussian data beside those of another likelihood, as the first predictors of one latent model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..backend import Array
from ..linear.data import Observations
from ..linear.model import LinearModel
from ..operators.base import Operator, Product
from ..operators.sparse import stack
from .model import Latent, Likelihood, Link, Misfit


@dataclass(frozen=True, eq=False)
class _GaussianFirst:
    """The first predictors have the data `observed`, with independent noise. `others` is the likelihood of the rest."""

    observed: Array
    sds: Array
    normaliser: float
    others: Likelihood | None

    @property
    def separable(self) -> bool:
        return self.others is None or self.others.separable

    def _with(self, other_misfit: Misfit | None, values: Array) -> tuple[float, Array]:
        count = len(self.observed)
        residuals = (values[:count] - self.observed) / self.sds
        value, gradient = other_misfit(values[count:]) if other_misfit else (0.0, np.zeros(0))
        return value + float(residuals @ residuals) / 2 + self.normaliser, np.append(residuals / self.sds, gradient)

    def misfit(self, predictors: Array) -> tuple[float, Array]:
        return self._with(self.others.misfit if self.others else None, predictors)

    def link_misfit(self, values: Array) -> tuple[float, Array]:
        return self._with(self.others.link_misfit if self.others else None, values)

    def link(self, predictors: Array) -> Link:
        count = len(self.observed)
        if self.others is None:
            return Link(predictors, self.misfit, [slice(None)], count)
        link = self.others.link(predictors[count:])
        own = range(count, count + len(link.values))
        parts = [slice(count), *(slice(own[part].start, own[part].stop) for part in link.parts)]
        values = np.append(predictors[:count], link.values)
        return replace(link, values=values, own_misfit=self.link_misfit, parts=parts, direct=count + link.direct)


def _decorrelated(kind: Observations) -> tuple[Operator, Array, Array]:
    """The operator, the offset and the data, in a basis where the noise is independent."""
    if kind.correlation is None:
        return kind.forward, kind.offset, kind.observed
    whiten = kind.correlation.whiten
    offset, observed = whiten.apply(np.column_stack([kind.offset, kind.observed])).T
    return Product(whiten, kind.forward), offset, observed


def with_gaussian_data(problem: LinearModel, others: Latent | None = None) -> Latent:
    """The latent model that has the data of `problem`, and then the predictors and the likelihood of `others`."""
    if others is not None and not len(problem.noise_sds):
        return others
    forwards, offsets, observed = map(list, zip(*map(_decorrelated, problem.observations)))
    sds = np.concatenate([kind.noise_sd for kind in problem.observations])
    normaliser = (problem.noise_logdet + len(sds) * math.log(2 * math.pi)) / 2
    likelihood = _GaussianFirst(np.concatenate(observed), sds, normaliser, others.likelihood if others else None)
    if others is not None:
        forwards.append(others.forward)
        offsets.append(others.offset)
    return Latent(problem, stack(forwards), np.concatenate(offsets), likelihood)
