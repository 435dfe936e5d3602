"""The state of a chain whose prior covariance has random parameters θ.

The field is s = centre(θ) + S(θ)ξ, where N(centre, SSᵀ) is the posterior at θ of a fixed Gaussian stand-in for the
likelihood, and ξ has a distribution free of θ. With ξ held, a move of θ leaves alone what the data determine and
rescales what they do not, and its acceptance ratio is the ratio of the importance weights. No Q⁻¹ is needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..covariances.base import DENSE_ROOT_SIZE, BaseCovariance
from ..covariances.roots import DenseRoot, Root, dense_root
from ..linear.gaussian import BlockDiagonal, Gaussian, Independent, PriorGaussian, Updated
from .laplace import LaplaceTarget


class NoRoot(Exception):
    """The covariance at this θ has no root of the chain's fixed form."""


@dataclass(frozen=True, eq=False)
class Colouring:
    """A block of the prior, as Σ scale · root · ξ over its terms; a root of None passes ξ through."""

    scales: Sequence[float]
    roots: Sequence[Root | None]


class RandomPrior:
    """One field's prior. A term with fixed lengths keeps its draw as the state; any other keeps white noise."""

    def __init__(self, template: BaseCovariance, longest: Sequence[BaseCovariance], tol: float) -> None:
        """`longest` are covariances with ever shorter lengths; the torus is padded for the first that allows it."""
        self.random = [bool(term.parameters) for _, term in template.terms]
        self.periods: list[tuple[int, ...] | None] = []
        self.states: list[Gaussian] = []
        for number, (_, term) in enumerate(template.terms):
            needs_torus = self.random[number] and term.domain.size > DENSE_ROOT_SIZE
            periods = _torus([cov.terms[number][1] for cov in longest]) if needs_torus else None
            size = term.domain.size if periods is None else int(np.prod(periods))
            self.periods.append(periods)
            self.states.append(Independent(np.ones(size)) if self.random[number] else PriorGaussian(term, tol))

    def colouring(self, cov: BaseCovariance) -> Colouring:
        roots: list[Root | None] = []
        for (_, term), random, periods in zip(cov.terms, self.random, self.periods):
            if periods is None:
                roots.append(DenseRoot(dense_root(term.dense())) if random else None)
                continue
            roots.append(term.torus_root(periods))
            if roots[-1] is None:
                raise NoRoot
        return Colouring([float(np.sqrt(weight)) for weight, _ in cov.terms], roots)


def _torus(terms: Sequence[BaseCovariance]) -> tuple[int, ...] | None:
    for root in filter(None, (term.torus_root() for term in terms)):
        return root.periods
    raise NotImplementedError(
        f"Under a general likelihood, a random length needs at most {DENSE_ROOT_SIZE} cells, or a stationary kernel on "
        "an even grid that is not much shorter than the length. Fix the length, or use a coarser grid."
    )


def retarget(reference: LaplaceTarget, base: Gaussian) -> LaplaceTarget:
    """The target for another prior covariance, with the same Gaussian stand-in for the likelihood."""
    old = reference.gaussian
    rows = np.sqrt(old.values)[:, None] * old.duals
    images = base.apply(np.ascontiguousarray(np.vstack([rows, reference.dual]).T)).T
    values, vectors = np.linalg.eigh(rows @ images[:-1].T)
    kept = values > 1e-14 * values.max(initial=0.0)
    rotation = vectors.T[kept] / np.sqrt(values[kept])[:, None]
    gaussian = Updated(base, values[kept], rotation @ rows, rotation @ images[:-1])
    weights = gaussian.values / (1 + gaussian.values) * (gaussian.duals @ (reference.centre - images[-1]))
    return LaplaceTarget(
        reference.misfit, gaussian, images[-1] + weights @ gaussian.images, reference.dual + weights @ gaussian.duals
    )


class WhiteTarget:
    """`inner` as a function of ξ, whose blocks are `gaussian`'s and follow the terms of `colourings`."""

    def __init__(self, inner: LaplaceTarget, gaussian: BlockDiagonal, colourings: Sequence[Colouring]) -> None:
        self.inner, self.gaussian, self.colourings = inner, gaussian, colourings

    def _deviation(self, state: Array) -> Array:
        pieces, blocks = iter(self.gaussian.split(state)), []
        for colouring in self.colourings:
            terms = [
                next(pieces) if root is None else root.apply(next(pieces)[None], 0.0)[0][0] for root in colouring.roots
            ]
            blocks.append(np.dot(colouring.scales, terms))
        return self.inner.gaussian.narrow(np.concatenate(blocks)[None])[0]

    def locate(self, state: Array) -> Array:
        return self.inner.locate(self._deviation(state))

    def potential(self, state: Array) -> float:
        return self.inner.potential(self._deviation(state))

    def potential_and_gradient(self, state: Array) -> tuple[float, Array]:
        value, gradient = self.inner.potential_and_gradient(self._deviation(state))
        base = self.inner.gaussian.base
        pieces = [
            scale * (block if root is None else root.adjoint(block))
            for colouring, block in zip(self.colourings, base.split(self.inner.gaussian.narrow_adjoint(gradient)))
            for scale, root in zip(colouring.scales, colouring.roots)
        ]
        return value, np.concatenate(pieces)
