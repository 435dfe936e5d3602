"""The exact chain for a latent Gaussian vector and its hyperparameters θ.

The vector is T(θ, u): the perturb-and-solve draw for the stand-in's pseudo-data, from white noise u. With r the true
likelihood over the stand-in's, p(θ)·p(pseudo-data | θ)·N(u)·r(T(θ, u)) has the posterior as its image. θ moves with u held,
which leaves alone what the data determine, and u moves by Hamiltonian Monte Carlo. No rank and no Q⁻¹ enter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..backend import Array, ConvergenceError, Generators, OutOfRange, Streams
from ..covariances.roots import Root
from ..linear.gaussian import Gaussian
from ..linear.inversion import SolveOptions
from ..linear.model import LinearModel
from ..linear.solvers.base import Route, Solution
from ..linear.solvers.direct import Direct
from ..marginal.chain import HyperSampler, Link
from ..marginal.evidence import Evidence
from ..marginal.modes import Peak, find_peaks
from ..marginal.posterior import HyperPosterior
from ..marginal.progress import Progress
from ..mcmc.moves import Move, State, metropolis
from ..mcmc.tuning import TRANSITIONS, Tuner
from .laplace import LaplaceEvidence
from .model import Latent
from .stand_in import StandIn


@dataclass(frozen=True, eq=False)
class Conditional(Gaussian):
    """The target at one θ, for `hmc_move`.

    Its vectors hold a deviation from the stand-in's mean, that deviation's whitened predictors, and the data's noise. The
    prior's noise is kept as a vector for the root's adjoint and the shares of the start and the velocity, which saves a
    product with the root at every leap.
    """

    latent: Latent
    problem: LinearModel
    route: Route
    root: Root
    options: SolveOptions

    @property
    def gaussian(self) -> Gaussian:
        return self

    def _solve(self, rhs: Array) -> Solution:
        return self.route.solve(self.problem.system, np.ascontiguousarray(rhs), self.options.tol, self.options.maxiter)

    @cached_property
    def mean(self) -> Array:
        return self._solve(self.problem.white_data[:, None]).update[:, 0]

    @cached_property
    def _residual(self) -> Array:
        return self.problem.white_data - self.problem.system.push(self.mean[:, None])[:, 0]

    def split(self, array: Array) -> list[Array]:
        return np.split(array, np.cumsum(self.problem.system.forward.shape * 2))

    def _stacked(self, deviation: Array, noise: Array, dual: Array, shares: tuple[float, float]) -> Array:
        return np.concatenate([self.problem.system.push(deviation[:, None])[:, 0], deviation, noise, dual, shares])

    def vector(self, white: Array, shares: tuple[float, float] = (1, 0)) -> tuple[Array, float]:
        """For the white noise of the prior and then of the data; and the root's error."""
        prior, errors = self.root.apply(white[None, : self.root.size], self.options.tol / 4)
        noise = white[self.root.size :]
        update = self._solve(self.problem.system.push(prior.T) + noise[:, None]).update[:, 0]
        return self._stacked(prior[0] - update, noise, 0 * update, shares), float(errors[0])

    def draw(self, generators: Generators) -> tuple[Array, Array]:
        raise NotImplementedError("The chain needs each draw's noise too: see `vector`.")

    def apply(self, block: Array) -> Array:
        gradient = self.split(block)[0]
        solution = self._solve(gradient)
        noise = (solution.weights - gradient)[:, 0]
        return self._stacked(solution.update[:, 0], noise, solution.dual[:, 0], (0, 0))[:, None]

    def potential_and_gradient(self, deviation: Array) -> tuple[float, Array]:
        """−log r."""
        problem, residual = self.problem, self._residual - deviation[: self.problem.system.size]
        value, gradient = self.latent.likelihood.misfit(problem.readings[0].observed - problem.noise_sds * residual)
        squares = residual @ residual + len(residual) * math.log(2 * math.pi) + problem.noise_logdet
        gradient = np.pad(problem.noise_sds * gradient + residual, (0, len(deviation) - len(residual)))
        return value + problem.log_factor - float(squares) / 2, gradient

    def potential(self, deviation: Array) -> float:
        return self.potential_and_gradient(deviation)[0]


@dataclass(frozen=True, eq=False)
class ChainState(State):
    link: Link
    target: Conditional
    white: Array
    prior_error: float

    @property
    def field(self) -> Array:
        return self.target.problem.mu + self.target.mean + self.target.split(self.deviation)[1]


class LatentSampler:
    """All set-up that the chains share. `laplace` is the hyperparameters' posterior, with latent models as its problems."""

    def __init__(self, laplace: HyperPosterior, spread: Array, streams: Streams) -> None:
        self.latent: Callable[[Array], Latent] = lambda x: laplace.problems(x)[0]
        fitter: LaplaceEvidence = laplace.evidences[0]
        self.options, x, self.hyper = fitter.options, np.zeros(laplace.size), None
        progress, own = Progress("Fitting Gaussian pseudo-data"), streams.child(0)
        mode = fitter.search(self.latent(x), fresh=True, most=20)
        self.stand_in = StandIn.of(mode.latent, mode.problem, mode.route, fitter.linear, own)
        evidence = Evidence(mode.problem, self.options, streams.child(1))
        evidence.guided = False  # its guide would be for the first stand-in
        active = np.isin(range(laplace.size), laplace.active)
        #: The slope that r adds to the log density of θ. It is moved from r to the stand-in, which leaves their product.
        self.tilt = np.zeros(laplace.size)
        target = HyperPosterior(
            lambda x: laplace.log_prior(x) + float(self.tilt @ x),
            lambda x: [self.stand_in.problem(self.latent(x))],
            active,
            [evidence],
        )
        for count in range(12):
            self.stand_in = self.stand_in.improved(self.latent(x), evidence, own)
            progress(f"round {count + 1}")
            if not active.any():
                break
            peak = find_peaks(target, spread, 0.03, several=False, origin=x)[0]
            x, distance = peak.x, peak.distance(x)
            if distance < 0.4:
                break
        typical = self.stand_in.problem(self.latent(x))
        # Beside a factor of its own a solve is one step. For other θ, Vecchia's factor does as well for far less.
        if active.any() and evidence.at_points and self.options.solver != "direct" and evidence.cost > 1e9:
            evidence = Evidence(
                typical, SolveOptions(self.options.tol, "krylov", None, self.options.memory, self.options.device), own
            )
        self.route = Direct(typical.system) if evidence.dense else evidence.route(typical.system, fresh=True)
        self.like = self._form([x])
        if active.any():
            x = self._centre(target, spread, peak, streams.generator(2))
            self.hyper = HyperSampler(target, spread, streams.generator(0), x)
            self.like = self._form([self.hyper.peaks[0].x, *self.hyper.fit.resample(streams.generator(1), 12, 0.4)])

    def _form(self, plausible: list[Array]) -> Root:
        """The largest root among these θ, so that nearly all have one of its form."""
        return max((self.latent(each).linear.prior.steady_root() for each in plausible), key=lambda root: root.size)

    def _centre(self, target: HyperPosterior, spread: Array, peak: Peak, rng: np.random.Generator) -> Array:
        """Tilt the stand-in's posterior of θ until its peak is the true one's, and return that.

        Many sparse counts set the two apart by several sds, and a chain sticks where its proposals are rare.
        """
        progress, tuner = Progress("Centring the proposals"), replace(TRANSITIONS["hmc"][1])
        white = 0.7 * rng.standard_normal(self.like.size + len(self.stand_in.centre))
        for count in range(4):
            axes = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(peak.covariance) + np.eye(len(peak.x)))).T
            try:
                slopes, white = self._slopes(peak.x, axes, white, tuner, rng)
            except (ConvergenceError, OutOfRange):  # any tilt is right, and the chain reports such failures itself
                break
            shift, noise = slopes.mean(axis=0) - axes @ self.tilt, slopes.var(axis=0, ddof=1).sum() / len(slopes)
            progress(f"round {count + 1}, {(size := np.linalg.norm(shift)):.2g} sd off")
            if size**2 < 2 * noise + 0.1:
                break
            self.tilt = self.tilt + np.linalg.solve(axes, shift) * min(1 - noise / size**2, 2.5 / size)
            peak = find_peaks(target, spread, 0.03, several=False, origin=peak.x)[0]
        return peak.x

    def _slopes(
        self, x: Array, axes: Array, white: Array, tuner: Tuner, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Samples of the slope of log r along the `axes`, from a short chain at this θ; and its last noise."""
        state, slopes = self.state(Link(x, 0.0, None), white), []
        for sweep in range(-2 if tuner.count else -6, 12):
            state, move, _ = self.move_field(state, tuner.step, rng)
            tuner.record(move.probability)
            if sweep >= 0:
                step = 0.5 * (-1) ** sweep  # changing sides, so that the curvature cancels in each pair
                moved = (self.state(Link(x + step * axis, 0.0, None), state.white) for axis in axes)
                slopes.append([(state.potential - each.potential) / step for each in moved])
        if not np.isfinite(slopes).all():
            raise ConvergenceError("The likelihood is zero close to the hyperparameters' mode.")
        return np.reshape(slopes, (-1, 2, len(axes))).mean(axis=1), state.white

    def state(self, link: Link, white: Array) -> ChainState:
        latent, evaluations = self.latent(link.x), link.position.evaluations if link.position else ()
        problem, route = (
            (evaluations[0].problem, evaluations[0].route)
            if evaluations
            else (self.stand_in.problem(latent), self.route)
        )
        target = Conditional(latent, problem, route, problem.prior.steady_root(self.like), self.options)
        vector, error = target.vector(white)
        return ChainState(vector, target.potential(vector), link, target, white, error)

    def link(self, x: Array) -> Link:
        return Link(x, 0.0, None) if self.hyper is None else self.hyper.link(x)

    def first_state(self, rng: np.random.Generator) -> ChainState:
        """A draw of the stand-in, pulled in towards its mean as far as the likelihood demands."""
        white = rng.standard_normal(self.like.size + len(self.stand_in.centre))
        for share in (0.7, 0.25, 0.0):
            x = (
                np.zeros(0)
                if self.hyper is None
                else self.hyper.fit.resample(rng, 1)[0]
                if share
                else self.hyper.peaks[0].x
            )
            if math.isfinite((state := self.state(self.link(x), share * white)).potential):
                return state
        raise ConvergenceError('The likelihood is zero where the chain would start. Use method="hmc" or "pcn".')

    def move_field(self, state: ChainState, step: float, rng: np.random.Generator) -> tuple[ChainState, Move, int]:
        """The next state, the move, and its leaps."""
        target, fresh = state.target, rng.standard_normal(len(state.white))
        velocity, error = target.vector(fresh, (0, 1))
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                move, leaps, _ = TRANSITIONS["hmc"][0](target, state, velocity, step, rng)
        except ConvergenceError:  # a gradient too large to solve for: the path has diverged
            move, leaps = Move(state, False, 0.0, math.inf), 1
        if not move.accepted:
            return state, move, leaps
        *_, noise, dual, shares = target.split(vector := move.state.deviation)
        prior = (shares[0] * state.white + shares[1] * fresh)[: target.root.size] + target.root.adjoint(dual)
        dual[:], shares[:] = 0.0, (1, 0)
        white = np.concatenate([prior, noise])
        return (
            replace(state, deviation=vector, potential=move.state.potential, white=white, prior_error=error),
            move,
            leaps,
        )

    def move_parameters(
        self, state: ChainState, step: float | None, rng: np.random.Generator
    ) -> tuple[ChainState, float]:
        """A move across the stand-in's posterior of θ, or a `step` of a walk; and its chance of acceptance."""
        assert self.hyper
        if step is None:  # reversible for that posterior, so only r is left to correct
            link, change = self.hyper.move(state.link, rng)[0], 0.0
        else:
            direction = np.linalg.cholesky(self.hyper.fit.mixture.covariances[0]) @ rng.standard_normal(
                len(state.link.x)
            )
            link = self.link(state.link.x + step * direction)
            change = state.link.value - link.value
        if link.x is state.link.x or not change < 30 or self.hyper.target.problems_at(link.x) is None:
            return state, 0.0
        try:
            proposal = self.state(link, state.white)
        except ConvergenceError:
            self.hyper.target.failures += 1
            return state, 0.0
        move = metropolis(state, proposal, rng.random(), change + self.tilt @ (link.x - state.link.x))
        return proposal if move.accepted else state, move.probability
