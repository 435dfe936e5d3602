"""The linear Gaussian model as the solvers see it, wherever it came from."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..backend import Array
from ..covariances.base import BaseCovariance, require_covariance
from ..inputs import positive_number
from ..operators.base import Blocks, Operator
from ..operators.sparse import stack
from .data import Readings
from .system import System


class LinearModel:
    """A field with the prior N(mu, cov/lam²), and the checked `readings` of it."""

    readings: tuple[Readings, ...]
    #: The log of a factor in its likelihood, where the readings stand in for other data.
    log_factor = 0.0
    #: What its posterior is to the model that it came from.
    method = "exact"

    def __init__(self, cov: BaseCovariance, mu: Any, lam: float) -> None:
        self.cov, self.lam = require_covariance(cov), positive_number(lam, "lam")
        cov.require_numbers()
        self.domain, self.mu, self.prior = cov.domain, cov.domain.flat_field(mu, "mu"), cov * self.lam**-2

    @classmethod
    def from_readings(cls, readings: Sequence[Readings], cov: BaseCovariance, mu: Any, lam: float) -> Self:
        model = cls.__new__(cls)
        LinearModel.__init__(model, cov, mu, lam)
        model.readings = tuple(readings)
        return model

    @property
    def has_data(self) -> bool:
        return self.readings[0].observed is not None

    @property
    def noise_logdet(self) -> float:
        return sum(kind.noise_logdet for kind in self.readings)

    @cached_property
    def noise_sds(self) -> Array:
        """Each datum's noise sd, or about it where the noise is correlated."""
        return np.concatenate(
            [kind.noise_sd * (kind.correlation.typical if kind.correlation else 1.0) for kind in self.readings]
        )

    @cached_property
    def whitener(self) -> Operator:
        """W, with WᵀW = R⁻¹."""
        return Blocks([kind.whitener for kind in self.readings])

    @cached_property
    def system(self) -> System:
        return System(stack([kind.white_forward for kind in self.readings]), self.prior)

    @cached_property
    def white_data(self) -> Array:
        """b̃ = W(d − A·mu − offset)."""
        if not self.has_data:
            raise ValueError("This needs the data's values, but observed is None.")
        return np.concatenate([kind.whitener.apply(kind.misfit(self.mu)[:, None])[:, 0] for kind in self.readings])

    @property
    def missing(self) -> int:
        """The number of data that were dropped as missing."""
        return sum(len(kind.kept) - kind.size for kind in self.readings)
