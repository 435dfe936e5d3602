"""The exact chain for a latent Gaussian vector s and its hyperparameters θ, in a non-centred parametrisation.

Write s = T(θ, u): the perturb-and-solve draw given the reference's pseudo-data, from white noise u. With r the true
likelihood over that of the pseudo-data, p(θ)·p(pseudo-data | θ)·N(u)·r(T(θ, u)) has the posterior as its image.
The field moves by changing u. θ moves with u held, which keeps what the data determine and rescales the rest. No Q⁻¹ enters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backend import Array, ConvergenceError, OutOfRange
from ..covariances.roots import Root
from ..linear.inversion import SolveOptions
from ..linear.model import LinearModel
from ..linear.solvers.base import Route
from ..marginal.chain import HyperSampler, HyperState
from .model import Latent
from .moves import Move, State, metropolis
from .reference import Reference
from .tuning import TRANSITIONS, Outcome

#: A step of the walk that changes the reference's log density by more, up or down, is rejected without a look at the field.
_HOPELESS = 30.0
#: About the solves that are made at each θ.
_SOLVES = 6


class Parts(NamedTuple):
    """What the chain's vectors hold, end to end. All of it is linear in u, so a move carries it along.

    The prior's noise is `shares` of the last state's and of the new draw's, plus Eᵀ·`dual` for the root E. That form saves a
    product with the root at every leapfrog step.
    """

    #: Ã·deviation
    image: Array
    #: From the reference's mean.
    deviation: Array
    #: The white noise of the pseudo-data.
    noise: Array
    dual: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class Conditional:
    """The `Target` at one θ: the reference Gaussian of `problem`, reweighted to the likelihood of `latent`."""

    latent: Latent
    problem: LinearModel
    route: Route
    root: Root
    options: SolveOptions
    #: Whether the rows of `problem` are the predictors of `latent`.
    on_predictors: bool

    def _solve(self, rhs: Array) -> list[Array]:
        """The weights, the dual and the update."""
        found = self.route.vectors(self.problem.system, rhs[:, None], self.options.tol, self.options.maxiter)
        return [each[:, 0] for each in found]

    def _image(self, deviation: Array) -> Array:
        return self.problem.system.apply_forward(deviation[:, None])[:, 0]

    @cached_property
    def mean(self) -> Array:
        """The reference's, less mu."""
        return self._solve(self.problem.white_data)[2]

    @cached_property
    def _residual(self) -> Array:
        return self.problem.white_data - self._image(self.mean)

    @cached_property
    def _constant(self) -> float:
        problem = self.problem
        return problem.log_factor - (problem.system.size * math.log(2 * math.pi) + problem.noise_logdet) / 2

    def split(self, vector: Array) -> Parts:
        rows, cells = self.problem.system.forward.shape
        half = rows + cells
        return Parts(
            vector[:rows], vector[rows:half], vector[half : half + rows], vector[half + rows : -2], vector[-2:]
        )

    def vector(self, deviation: Array, noise: Array, dual: Array, shares: tuple[float, float]) -> Array:
        return np.concatenate([self._image(deviation), deviation, noise, dual, shares])

    def draw(self, white: Array, shares: tuple[float, float] = (1, 0)) -> tuple[Array, float]:
        """The vector for the white noise of the prior and then of the pseudo-data; and the root's error."""
        (prior,), (error,) = self.root.apply(white[None, : self.root.size], self.options.tol / 4)
        noise = white[self.root.size :]
        update = self._solve(self._image(prior) + noise)[2]
        return self.vector(prior - update, noise, np.zeros_like(update), shares), float(error)

    def apply_cov(self, gradient: Array) -> Array:
        by_image, by_deviation, *_ = self.split(gradient)
        rhs = by_image
        prior_part = np.zeros_like(by_deviation)
        if not self.on_predictors:
            prior_part = self.problem.system.apply_cov(by_deviation[:, None])[:, 0]
            rhs = by_image - self._image(prior_part)
        weights, dual, update = self._solve(rhs)
        return self.vector(prior_part + update, weights - by_image, by_deviation + dual, (0, 0))

    def _misfits(self, vector: Array) -> tuple[float, Array, Array]:
        """−log r, the gradient of the true misfit by the predictors, and the whitened residual of the pseudo-data."""
        parts = self.split(vector)
        residual = self._residual - parts.image
        if self.on_predictors:
            predictors = self.problem.observations[0].observed - self.problem.noise_sds * residual
        else:
            predictors = self.latent.predictors(self.mean + parts.deviation)
        value, gradient = self.latent.likelihood.misfit(predictors)
        return value - float(residual @ residual) / 2 + self._constant, gradient, residual

    def potential(self, vector: Array, /) -> float:
        return self._misfits(vector)[0]

    def potential_and_gradient(self, vector: Array, /) -> tuple[float, Array]:
        value, by_predictors, residual = self._misfits(vector)
        gradient = np.zeros_like(vector)
        parts = self.split(gradient)
        parts.image[:] = residual
        if self.on_predictors:
            parts.image[:] += self.problem.noise_sds * by_predictors
        else:
            parts.deviation[:] = self.latent.forward.adjoint(by_predictors[:, None])[:, 0]
        return value, gradient


@dataclass(frozen=True, eq=False)
class ChainState(State):
    """`white` is u. It is kept only if θ moves."""

    hyper: HyperState
    target: Conditional
    white: Array | None
    prior_error: float

    @property
    def from_prior_mean(self) -> Array:
        """s − mu"""
        return self.target.mean + self.target.split(self.deviation).deviation

    @property
    def field(self) -> Array:
        return self.target.latent.prior.mu + self.from_prior_mean


@dataclass(frozen=True, eq=False)
class LatentSampler:
    """The moves of the chain, and all set-up that chains share.

    Attributes
    ----------
    anchor
        The latent model at θ for which the reference is made.
    route
        For the reference at typical θ. It preconditions the solves at all others.
    root
        One whose form the prior's root has at every θ, so that u keeps its meaning.
    hyper
        The sampler of θ given the pseudo-data, if there is a θ.
    tilt
        A gradient that has been moved from log r to the log density of `hyper`, to centre its proposals.
    actual, prior_change
        If other steps move variables that the model depends on: the latent model at θ with their present values, and what
        those add to the log prior of θ.
    """

    anchor: Callable[[Array], Latent]
    reference: Reference
    route: Route
    root: Root
    options: SolveOptions
    hyper: HyperSampler | None = None
    tilt: Array | None = None
    actual: Callable[[Array], Latent] | None = None
    prior_change: Callable[[Array], float] | None = None

    def conditional(self, hyper: HyperState) -> Conditional:
        anchor = self.anchor(hyper.x)
        if hyper.position:
            (evaluation,) = hyper.position.evaluations
            problem, route = evaluation.problem, evaluation.route
        else:
            problem = self.reference.problem(anchor)
            route = self.route.for_system(problem.system, _SOLVES) if len(hyper.x) else self.route
        root = problem.prior.fixed_noise_root(self.root) if len(hyper.x) else self.root
        latent = self.actual(hyper.x) if self.actual else anchor
        return Conditional(latent, problem, route, root, self.options, self.reference.on_predictors and not self.actual)

    def hyper_state(self, x: Array) -> HyperState:
        return self.hyper.state(x) if self.hyper else HyperState(x, 0.0, None)

    def state(self, hyper: HyperState, white: Array) -> ChainState:
        target = self.conditional(hyper)
        vector, error = target.draw(white)
        return ChainState(vector, target.potential(vector), hyper, target, white if len(hyper.x) else None, error)

    def state_at(self, from_prior_mean: Array) -> ChainState:
        """For a chain without θ."""
        hyper = self.hyper_state(np.zeros(0))
        target = self.conditional(hyper)
        deviation = from_prior_mean - target.mean
        vector = target.vector(deviation, np.zeros(target.problem.system.size), np.zeros_like(deviation), (1, 0))
        return ChainState(vector, target.potential(vector), hyper, target, None, 0.0)

    def reweighed(self, state: ChainState) -> ChainState:
        """The same u and θ, after other steps have moved the variables in `actual`."""
        assert self.actual
        target = replace(state.target, latent=self.actual(state.hyper.x))
        vars(target)["mean"] = state.target.mean  # the reference is as it was, so its solve is kept
        return replace(state, target=target, potential=target.potential(state.deviation))

    def first_state(self, rng: np.random.Generator, chain: int) -> ChainState:
        """A draw of the reference, pulled in towards its mean as far as the likelihood demands."""
        for share in (0.7, 0.25, 0.0):
            if self.hyper is None:
                hyper = self.hyper_state(np.zeros(0))
            elif share:
                hyper = self.hyper.first_state(rng, chain)
            else:
                hyper = self.hyper.state(self.hyper.modes[0].x)
            white = rng.standard_normal(self.root.size + self.conditional(hyper).problem.system.size)
            state = self.state(hyper, share * white)
            if math.isfinite(state.potential):
                return state
        raise ConvergenceError(
            "The likelihood is zero where the chain would start. Write a hard constraint as a transform such as exp(s)."
        )

    def move_field(
        self, state: ChainState, kernel: str, step: float, rng: np.random.Generator
    ) -> tuple[ChainState, Outcome]:
        target = state.target
        fresh = rng.standard_normal(target.root.size + target.problem.system.size)
        draw, error = target.draw(fresh, (0, 1))
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                outcome = TRANSITIONS[kernel](target, state, draw, step, rng)
        except ConvergenceError:  # a gradient too large to solve for: the path has diverged
            outcome = Outcome(Move(state, False, 0.0, math.inf), 1, 0.0)
        if not outcome.move.accepted:
            return state, outcome
        new = outcome.move.state
        parts = target.split(new.deviation)
        white = None
        if state.white is not None:
            prior_noise = (parts.shares[0] * state.white + parts.shares[1] * fresh)[: target.root.size]
            if parts.dual.any():
                prior_noise += target.root.adjoint(parts.dual)
            white = np.concatenate([prior_noise, parts.noise])
        parts.dual[:] = 0.0
        parts.shares[:] = (1, 0)
        return replace(state, deviation=new.deviation, potential=new.potential, white=white, prior_error=error), outcome

    def move_hyperparameters(
        self, state: ChainState, step: float | None, rng: np.random.Generator
    ) -> tuple[ChainState, float]:
        """A jump across the reference's posterior of θ, or a `step` of a walk; and its chance of acceptance."""
        assert self.hyper and state.white is not None
        old = state.hyper
        if step is None:  # reversible for that posterior, so only r is left to correct
            new = self.hyper.move(old, rng)[0]
            change = 0.0
        else:
            factor = np.linalg.cholesky(self.hyper.fit.mixture.covariances[0])
            new = self.hyper.state(old.x + step * factor @ rng.standard_normal(len(old.x)))
            change = old.value - new.value
        if new is old or not abs(change) < (math.inf if self.actual else _HOPELESS):
            return state, 0.0
        try:
            proposal = self.state(new, state.white)
        except (ConvergenceError, OutOfRange) as error:
            self.hyper.target.counts["out of range" if isinstance(error, OutOfRange) else "failures"] += 1
            return state, 0.0
        if self.tilt is not None:
            change += self.tilt @ (new.x - old.x)
        if self.prior_change:
            change -= self.prior_change(new.x) - self.prior_change(old.x)
        move = metropolis(state, proposal, rng.random(), change)
        return proposal if move.accepted else state, move.probability
