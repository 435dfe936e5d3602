"""A Gaussian vector, its linear predictors and their likelihood; and the Gaussian pseudo-data that take its place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..backend import Array, ConvergenceError
from ..linear.data import Observations
from ..linear.model import LinearModel
from ..linear.problem import LinearProblem
from ..operators.base import Dense, Operator, Product
from ..operators.sparse import stack

#: Minus a log likelihood, which is infinite where that cannot be computed, and its gradient.
Misfit = Callable[[Array], tuple[float, Array]]

#: The least curvature, against the squared gradient. It takes the place of a negative one.
_LEAST_WEIGHT = 1e-3
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


def curvature(misfit: Misfit, values: Array, direction: Array, stretch: float = 1.0) -> Array:
    """The Hessian times `direction`, by differences, so that a likelihood needs only a first derivative."""
    step = 1e-4 * max(1.0, float(np.abs(values * direction).mean()))
    used = direction != 0

    def difference(step: float) -> Array | None:
        up, above = misfit(values + step * direction)
        down, below = misfit(values - step * direction)
        return (above - below) / (2 * step) if math.isfinite(up + down) else None

    for _ in range(12):  # shorten the step until it is a small part of the likelihood's own width
        product = difference(step)
        size = 1e-2 if product is None else step**2 * np.abs(product[used]).max(initial=0.0)
        if size < 1e-4 or step < 1e-10 * np.abs(values[used]).mean():
            break
        step *= min(0.1, 1e-3 / math.sqrt(size))
    if stretch != 1:
        product = difference(stretch * step)
    return np.zeros(len(values)) if product is None else product


@dataclass(frozen=True, eq=False)
class Link:
    """Functions of the predictors in which the misfit is a sum of one term for each, such as a simulator's outputs.

    Attributes
    ----------
    parts
        Stretches of the `values`, between which curvature is left out.
    direct
        How many of the first values are the first predictors themselves.
    jacobian
        That of the other values by the other predictors, if there are any.
    colouring
        For correlated data: the matrix from those other values, which have been whitened, to the likelihood's own.
    """

    values: Array
    own_misfit: Misfit
    parts: Sequence[slice]
    direct: int
    jacobian: Operator | None = None
    colouring: Array | None = None

    def misfit(self, values: Array) -> tuple[float, Array]:
        if self.colouring is None:
            return self.own_misfit(values)
        direct = self.direct
        value, gradient = self.own_misfit(np.append(values[:direct], self.colouring @ values[direct:]))
        return value, np.append(gradient[:direct], gradient[direct:] @ self.colouring)

    def weights(self, stretch: float = 1.0) -> Array:
        """The diagonal of the misfit's Hessian."""
        weights = np.zeros(len(self.values))
        for part in self.parts:
            direction = np.zeros(len(weights))
            direction[part] = 1.0
            weights[part] = curvature(self.misfit, self.values, direction, stretch)[part]
        return weights

    def far_and_quadratic(self, gradient: Array, weights: Array) -> Array:
        """The values that are far from their data, and that Newton's step takes all the way there, as for Gaussian noise."""
        found = np.zeros(len(weights), bool)
        for part in self.parts:
            far = np.zeros(len(weights), bool)
            far[part] = ((weights > 0) & (weights < _LEAST_WEIGHT * gradient**2))[part]
            if far.any():
                value, left = self.misfit(self.values - np.divide(gradient, weights, out=0 * weights, where=far))
                found |= far & math.isfinite(value) & (np.abs(left) < 1e-3 * np.abs(gradient))
        return found

    def whitened(self) -> "Link":
        """With values whose Hessian is the identity, by its dense symmetric root."""
        assert self.jacobian is not None and not self.direct
        hessian = np.array([curvature(self.misfit, self.values, unit) for unit in np.eye(len(self.values))])
        eigenvalues, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        sizes = np.abs(eigenvalues)
        roots = np.sqrt(np.maximum(sizes, 1e-8 * sizes.max() + 1e-100))
        root = vectors * roots @ vectors.T
        jacobian = Dense(np.ascontiguousarray(self.jacobian.adjoint(root).T))
        return Link(root @ self.values, self.own_misfit, [slice(None)], 0, jacobian, vectors / roots @ vectors.T)


class Likelihood(Protocol):
    @property
    def separable(self) -> bool:
        """Whether the misfit is a sum of one term for each predictor, so that those are their own link."""

    def misfit(self, predictors: Array) -> tuple[float, Array]: ...

    def link(self, predictors: Array) -> Link: ...

    def link_misfit(self, values: Array) -> tuple[float, Array]:
        """The misfit at the link's values. It runs no simulator."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """A quadratic in place of the misfit around `values`. It has its `level`, `gradient` and `weights` on average."""

    values: Array
    level: float
    gradient: Array
    weights: Array
    variances: Array | float = 0.0
    #: Which weights may be too small for their gradient, or negative, and must then be raised.
    floored: Array | bool = True

    @cached_property
    def sds(self) -> Array:
        """The noise of the pseudo-data."""
        weights = np.maximum(self.weights, self.floored * _LEAST_WEIGHT * self.gradient**2)
        return np.maximum(weights, max(1e-14 * weights.max(), 1e-100)) ** -0.5

    @classmethod
    def at(cls, link: Link) -> "Expansion":
        """Taylor's, which gives the Laplace approximation."""
        level, gradient = link.misfit(link.values)
        weights = link.weights()
        return cls(link.values, level, gradient, weights, floored=~link.far_and_quadratic(gradient, weights))

    @classmethod
    def over(cls, misfit: Misfit, centre: Array, spread: Array) -> "Expansion":
        """On average over N(centre, spread²), as in variational Bayes. Stein's identity gives the curvature."""
        shares = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
        for _ in range(30):
            levels, gradients = map(np.array, zip(*(misfit(centre + node * spread) for node in _NODES)))
            if np.isfinite(levels).all():
                # Where the misfit is not convex, a weight near zero would put the pseudo-datum far off, at a huge density.
                bends = np.cumsum(-shares * _NODES)[:-1, None] * np.diff(gradients, axis=0) / spread
                weights = np.maximum(bends.sum(axis=0), np.abs(bends).sum(axis=0) / 2)
                return cls(centre, shares @ levels, shares @ gradients, weights, spread**2)
            spread = spread / 2
        raise ConvergenceError("The likelihood is zero around the mode of the field.")


@dataclass(frozen=True, eq=False)
class Latent:
    """The vector s has the prior of `prior`, whose own data play no part. The predictors are forward·s + offset."""

    prior: LinearModel
    forward: Operator
    offset: Array
    likelihood: Likelihood

    @cached_property
    def base(self) -> Array:
        """The predictors at the prior mean."""
        return self.offset + self.forward.apply(self.prior.mu[:, None])[:, 0]

    def predictors(self, deviation: Array) -> Array:
        return self.base + self.forward.apply(deviation[:, None])[:, 0]

    def pseudo_problem(self, expansion: Expansion, forward: Operator, offset: Array) -> LinearProblem:
        """The linear problem whose likelihood, with its `log_factor`, is the exponential of minus `expansion`."""
        sds = expansion.sds
        observed = expansion.values - sds**2 * expansion.gradient
        pseudo_data = Observations(None, forward, observed, offset, sds, None, np.ones(len(sds), bool))
        prior = self.prior
        problem = LinearProblem.from_observations([pseudo_data], prior.cov, prior.mu, prior.lam)
        problem.design = prior.design
        problem.coupling = prior.coupling
        problem.outside = prior.outside
        squares = np.square(sds * expansion.gradient) + expansion.variances / sds**2 + np.log(2 * math.pi * sds**2)
        problem.log_factor = float(squares.sum()) / 2 - expansion.level
        return problem

    def tangent(self, link: Link, predictors: Array) -> tuple[Operator, Array]:
        """The operator and the offset that give the link's values to first order around `predictors`."""
        jacobian, direct = link.jacobian, link.direct
        if jacobian is None:
            return self.forward, self.offset
        inner = self.forward.rows(np.arange(direct, len(predictors))) if direct else self.forward
        forward: Operator = Product(jacobian, inner)
        if isinstance(jacobian, Dense):
            forward = Dense(np.ascontiguousarray(inner.adjoint(np.ascontiguousarray(jacobian.matrix.T)).T))
        offset = link.values[direct:] + jacobian.apply((self.offset - predictors)[direct:, None])[:, 0]
        if direct:
            forward = stack([self.forward.rows(np.arange(direct)), forward])
        return forward, np.append(self.offset[:direct], offset)

    def linearised(self, predictors: Array) -> "Linearisation":
        link = self.likelihood.link(predictors)
        expansion = Expansion.at(link)
        return Linearisation(
            self, predictors, link, expansion, self.pseudo_problem(expansion, *self.tangent(link, predictors))
        )


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The mean of `problem` is Newton's step from `predictors`; or that of Gauss-Newton, for a nonlinear forward model."""

    latent: Latent
    predictors: Array
    link: Link
    expansion: Expansion
    problem: LinearProblem

    @property
    def kinked(self) -> bool:
        """Whether a large weight comes from a jump of the gradient, which longer differences make smaller."""
        weights = self.expansion.weights
        large = weights > 0.1 * weights.max()
        return bool((self.link.weights(8.0) < 0.3 * weights)[large].any())

    def under(self, latent: Latent) -> Expansion:
        """The expansion around the same values, for the likelihood at other hyperparameters."""
        if latent.likelihood is self.latent.likelihood:
            return self.expansion
        return Expansion.at(replace(self.link, own_misfit=latent.likelihood.link_misfit))
