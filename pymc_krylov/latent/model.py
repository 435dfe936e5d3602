"""A Gaussian vector, its linear predictors and their likelihood; and the linear problems that stand in for those."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..backend import Array
from ..linear.model import LinearModel
from ..linear.problem import LinearProblem
from ..mcmc.laplace import Misfit
from ..operators.base import Dense, Operator, Product

#: The least curvature, against the squared gradient. It takes the place of a negative one.
_LEAST_WEIGHT = 1e-3
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


@dataclass(frozen=True, eq=False)
class Link:
    """The `values` in which the misfit is a sum of one term for each, their `jacobian`, and the `misfit` in them.

    Without a `jacobian` they are the predictors. Curvature between two of the `parts` is left out.
    """

    values: Array
    jacobian: Operator | None
    misfit: Misfit
    parts: Sequence[slice]

    def weights(self, stretch: float = 1.0) -> Array:
        weights = np.zeros(len(self.values))
        for part in self.parts:
            (direction := np.zeros(len(weights)))[part] = 1.0
            weights[part] = curvature(self.misfit, self.values, direction, stretch)[part]
        return weights


class Likelihood(Protocol):
    def misfit(self, predictors: Array) -> tuple[float, Array]:
        """Minus the log likelihood, which is infinite where that cannot be computed, and its gradient."""

    def link(self, predictors: Array) -> Link: ...


def curvature(misfit: Misfit, values: Array, direction: Array, stretch: float = 1.0) -> Array:
    """The Hessian times `direction`, by differences, so that a likelihood needs only a first derivative."""
    step, used = 1e-4 * max(1.0, float(np.abs(values * direction).mean())), direction != 0

    def difference(step: float) -> Array | None:
        (up, above), (down, below) = (misfit(values + sign * step * direction) for sign in (1, -1))
        return (above - below) / (2 * step) if math.isfinite(up + down) else None

    for _ in range(12):
        size = 1e-2 if (product := difference(step)) is None else step**2 * np.abs(product[used]).max(initial=0.0)
        if size < 1e-4 or step < 1e-10 * np.abs(values[used]).mean():
            break
        step *= min(0.1, 1e-3 / math.sqrt(size))
    product = product if stretch == 1 else difference(stretch * step)
    return np.zeros(len(values)) if product is None else product


@dataclass(frozen=True, eq=False)
class Expansion:
    """A quadratic in place of the misfit around `values`. It has its `level`, `gradient` and `weights` on average."""

    values: Array
    level: float
    gradient: Array
    weights: Array
    variances: Array | float = 0.0
    link: Link | None = None

    @cached_property
    def sds(self) -> Array:
        least = _LEAST_WEIGHT * self.gradient**2
        weights = np.maximum(self.weights, least)
        return np.maximum(weights, max(1e-14 * weights.max(), 1e-100)) ** -0.5

    @classmethod
    def at(cls, link: Link) -> "Expansion":
        return cls(link.values, *link.misfit(link.values), link.weights(), link=link)

    @property
    def kinked(self) -> bool:
        """Whether a large weight comes from a jump of the gradient, which longer differences make smaller."""
        large = self.weights > 0.1 * self.weights.max()
        return self.link is not None and bool((self.link.weights(8.0) < 0.3 * self.weights)[large].any())

    @classmethod
    def over(cls, misfit: Misfit, centre: Array, spread: Array) -> "Expansion":
        """On average over N(centre, spread²), as in variational Bayes. Stein's identity gives the curvature."""
        for _ in range(30):
            levels, gradients = map(np.array, zip(*(misfit(centre + node * spread) for node in _NODES)))
            if np.isfinite(levels).all():
                shares = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
                return cls(
                    centre, shares @ levels, shares @ gradients, (shares * _NODES) @ gradients / spread, spread**2
                )
            spread = spread / 2
        raise ValueError("The likelihood is zero around the mode of the field.")


@dataclass(frozen=True, eq=False)
class Latent:
    """The predictors are forward·s + offset, for the one kind of readings in `linear`, whose data and noise mean nothing."""

    linear: LinearModel
    likelihood: Likelihood

    @cached_property
    def base(self) -> Array:
        """The predictors at the prior mean."""
        (kind,) = self.linear.readings
        return kind.offset + kind.forward.apply(self.linear.mu[:, None])[:, 0]

    def predictors(self, deviation: Array) -> Array:
        return self.base + self.linear.readings[0].forward.apply(deviation[:, None])[:, 0]

    def stand_in(
        self, expansion: Expansion, forward: Operator | None = None, offset: Array | None = None
    ) -> LinearProblem:
        """The linear problem whose likelihood, with its `log_factor`, is the exponential of minus `expansion`."""
        (kind,), sds, linear = self.linear.readings, expansion.sds, self.linear
        if forward is not None:
            kind = replace(kind, forward=forward, offset=offset, kept=np.ones(len(sds), bool))
        kind = replace(kind, observed=expansion.values - sds**2 * expansion.gradient, noise_sd=sds)
        problem = LinearProblem.from_readings([kind], linear.cov, linear.mu, linear.lam)
        problem.design, problem.coupling, problem.outside = linear.design, linear.coupling, linear.outside
        squares = np.square(sds * expansion.gradient) + expansion.variances / sds**2 + np.log(2 * math.pi * sds**2)
        problem.log_factor, problem.method = float(squares.sum()) / 2 - expansion.level, "Laplace"
        return problem

    def linearised(self, predictors: Array) -> tuple[LinearProblem, Expansion]:
        """The problem whose mean is Newton's step from `predictors`; or that of Gauss-Newton, for a nonlinear forward."""
        link, (kind,) = self.likelihood.link(predictors), self.linear.readings
        expansion, jacobian = Expansion.at(link), link.jacobian
        if jacobian is None:
            return self.stand_in(expansion), expansion
        forward: Operator = Product(jacobian, kind.forward)
        if isinstance(jacobian, Dense):
            forward = Dense(np.ascontiguousarray(kind.forward.adjoint(np.ascontiguousarray(jacobian.matrix.T)).T))
        offset = link.values + jacobian.apply((kind.offset - predictors)[:, None])[:, 0]
        return self.stand_in(expansion, forward, offset), expansion
