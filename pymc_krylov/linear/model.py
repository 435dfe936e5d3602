"""The linear Gaussian model as the solvers see it, wherever it came from."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..backend import Array, Seed
from ..covariances.base import BaseCovariance, require_covariance
from ..domains.base import Domain
from ..inputs import is_complex, positive_number
from ..operators.base import Blocks, Operator
from ..operators.sparse import added, composed, picking, stack
from .box import Box
from .data import Observations
from .system import System

_MEAN_DRAWS = 400


def cells_outside(observations: Sequence[Observations]) -> Array | None:
    masks = [kind.outside for kind in observations if kind.outside is not None]
    return np.logical_and.reduce(masks) if masks and len(masks) == len(observations) else None


def prior_mean(mu: Any, domain: Domain, outside: Array | None) -> Array:
    """mu as a flat field. Like an earlier result, it may be NaN in the cells `outside` the mask."""
    if domain.of_each_part is not None and not is_complex(mu) and domain.lacks_parts(np.shape(mu)):
        mu = domain.of_each_part.flat_field(mu, "mu", allow_missing=outside is not None) + 0j
    flat = domain.flat_field(mu, "mu", allow_missing=outside is not None)
    return flat if outside is None else domain.flat_field(np.where(outside & np.isnan(flat), 0.0, flat), "mu")


class LinearModel:
    """A field with the prior N(mu, cov/lam²), and the checked `observations` of it."""

    observations: tuple[Observations, ...]
    #: The log of a factor in its likelihood, where the readings stand in for other data.
    log_factor = 0.0
    #: What its posterior is to the model that it came from.
    method = "exact"
    #: N, if the means of some members depend on others. The fields that users see are then s + N·s.
    coupling: Operator | None = None
    #: The bounds that its draws keep to.
    box: Box | None = None
    #: t, if its likelihood also has the factor exp(tᵀs). That is the same as a prior mean moved by Qt, which `mu` includes.
    tilt: Array | None = None

    def __init__(self, cov: BaseCovariance, mu: Any, lam: float) -> None:
        self.cov, self.lam = require_covariance(cov), positive_number(lam, "lam")
        cov.require_numbers()
        self.domain, self.prior = cov.domain, cov * self.lam**-2
        self.mu = self.untilted_mu = prior_mean(mu, self.domain, self.outside)

    def tilt_by(self, tilt: Array) -> None:
        """Call it before any other use."""
        self.tilt = tilt
        self.mu = self.untilted_mu + self.prior.apply(tilt[:, None])[:, 0]

    @classmethod
    def from_observations(cls, observations: Sequence[Observations], cov: BaseCovariance, mu: Any, lam: float) -> Self:
        model = cls.__new__(cls)
        model.observations = tuple(observations)
        LinearModel.__init__(model, cov, mu, lam)
        return model

    def with_prior(self, cov: BaseCovariance) -> Self:
        """The same data under another covariance. It shares their whitened form."""
        twin = copy.copy(self)
        twin.cov, twin.prior = cov, cov * self.lam**-2
        vars(twin).update(system=replace(self.system, cov=twin.prior), white_data=self.white_data)
        return twin

    def with_operators(self, wrap: Callable[[Operator], Operator]) -> Self:
        """The same problem, with `wrap` of each forward operator in its place."""
        twin = copy.copy(self)
        kinds = {kind: replace(kind, forward=wrap(kind.forward)) for kind in {*self.observations, *self.design}}
        twin.observations = tuple(kinds[kind] for kind in self.observations)
        vars(twin)["design"] = tuple(kinds[kind] for kind in self.design)
        vars(twin).pop("system", None)
        return twin

    def sharing(self, other: "LinearModel") -> Self:
        """Itself, with the whitened operator of `other`, and so with its set-up, if the two are the same."""
        same = all(own.forward is theirs.forward for own, theirs in zip(self.observations, other.observations))
        if same and np.array_equal(self.noise_sds, other.noise_sds):
            vars(self)["system"] = replace(other.system, cov=self.prior)
        return self

    @cached_property
    def design(self) -> tuple[Observations, ...]:
        """How the model's data read the field. Pseudo-data take the place of those in `observations`, but not here."""
        return self.observations

    @cached_property
    def outside(self) -> Array | None:
        """The cells outside the mask, if no forward has columns for them."""
        return cells_outside(self.observations)

    def through_means(self, changes: Array) -> Array:
        """What flat `changes` of some members add to the means of others."""
        if self.coupling is None:
            return np.zeros_like(changes)
        return self.coupling.apply(np.ascontiguousarray(np.atleast_2d(changes).T)).T.reshape(changes.shape)

    def whole(self, rows: Array) -> Array:
        """The fields that users see, from their independent parts."""
        return rows if self.coupling is None else rows + self.through_means(rows)

    def prior_variances(self, rng: Seed) -> Array:
        """Those of the whole fields. What a large member adds through another's mean is estimated from draws."""
        total = self.prior.diagonal().copy()
        for cells, cov in self.prior.parts.values() if self.coupling is not None else ():
            exact = cov.domain.size <= _MEAN_DRAWS
            pieces = cov.dense_factor.T if exact else cov.sample(_MEAN_DRAWS, rng=rng) / _MEAN_DRAWS**0.5
            for piece in pieces:
                field = np.zeros(len(total))
                field[cells] = np.nan_to_num(piece.ravel())
                total += self.through_means(field) ** 2
        return total

    def apart(self, change: Array) -> Array:
        """The inverse of `whole`."""
        parts = change
        for _ in self.domain.members:  # a mean reads only earlier members
            parts = change - self.through_means(parts)
        return parts

    @cached_property
    def cells(self) -> Operator | None:
        """The operator from the independent parts to the whole fields; None if they are the same."""
        size = self.domain.size
        return None if self.coupling is None else added(picking(np.arange(size), size), self.coupling)

    def on_parts(self, operator: Operator) -> Operator:
        """An `operator` on the whole fields as one on the independent parts."""
        return operator if self.coupling is None else added(operator, composed(operator, self.coupling))

    def blanked(self, rows: Array) -> Array:
        """Flat fields in the domain's shape, with NaN outside the mask. It may overwrite them."""
        if self.outside is not None:
            rows[..., self.outside] = np.nan
        return rows.reshape(*rows.shape[:-1], *self.domain.shape)

    def shown(self, rows: Array) -> Array:
        """Flat draws or means as users get them. It may overwrite them."""
        return self.blanked(self.whole(rows))

    def require_unbounded(self, what: str) -> None:
        if self.box is not None:
            raise ValueError(
                f"The field has bounds, and {what} would ignore them. Use the posterior's mode or sample, or ask for the "
                "unbounded problem by linear_problem(name, bounds=False)."
            )

    @property
    def has_data(self) -> bool:
        return self.observations[0].observed is not None

    @property
    def noise_logdet(self) -> float:
        return sum(kind.noise_logdet for kind in self.observations)

    @cached_property
    def noise_sds(self) -> Array:
        """Each datum's noise sd, or about it where the noise is correlated."""
        return np.concatenate(
            [kind.noise_sd * (kind.correlation.typical if kind.correlation else 1.0) for kind in self.observations]
        )

    @cached_property
    def whitener(self) -> Operator:
        """W, with WᵀW = R⁻¹."""
        return Blocks([kind.whitener for kind in self.observations])

    @cached_property
    def system(self) -> System:
        forward = stack([kind.white_forward for kind in self.observations])
        origin = tuple((kind.forward, kind.correlation) for kind in self.observations)
        return System(forward, self.prior, noise_sds=self.noise_sds, origin=origin)

    @cached_property
    def white_data(self) -> Array:
        """b̃ = W(d − A·mu − offset)."""
        if not self.has_data:
            raise ValueError("This needs the data's values, but observed is None.")
        return np.concatenate([kind.whitener.apply(kind.misfit(self.mu)[:, None])[:, 0] for kind in self.observations])

    @property
    def missing(self) -> int:
        """The number of data that were dropped as missing."""
        return sum(len(kind.kept) - kind.size for kind in self.observations)
