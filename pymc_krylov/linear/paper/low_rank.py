"""The paper's rank-k posterior N(s_k, Γ̂), and its Method 1."""

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, special

from ...backend import Array, Generators, Seed, Streams, require_memory
from ...covariances.draws import Draws, checked_count
from ...inputs import one_of, whole_number
from ...krylov.golub_kahan import GolubKahan
from ..answers.spread import prior_variances
from ..budget import Budget
from ..inversion import SolveOptions
from ..model import LinearModel
from ..results import Report
from ..samplers import Sampler
from .bounds import Bounds, covariance_norms, mean_errors, remainders, weight_variance
from .gaussian import NarrowedPrior
from .method_two import LanczosSampler

_TOL = 0.01


def bytes_per_rank(problem: LinearModel) -> float:
    m, n = problem.system.forward.shape
    return 8.0 * (m + 4 * n)


class LowRankPosterior:
    """An approximate posterior, from k Golub-Kahan steps; made by `LinearProblem.low_rank`, or under `max_calls`.

    Attributes
    ----------
    rank : int
    mean : numpy.ndarray
        s_k, as a field.
    kl, d_optimal : float
        The rank-k values. They fall far short of the exact ones when the spectrum decays slowly; see `bounds`.
    """

    def __init__(
        self, problem: LinearModel, process: GolubKahan, rank: int, probes: int, streams: Streams, budget: Budget
    ) -> None:
        require_memory(min(rank, *problem.system.forward.shape) * bytes_per_rank(problem), f"rank={rank}", "Lower it.")
        self.problem, self.budget = problem, budget
        self._process, self._probes, self._streams = process, probes, streams
        self.rank = k = process.extend(rank)
        left, singular, right = linalg.svd(process.B(k), full_matrices=False)
        coefficients = (process.beta[0] * left[0] * singular / (singular**2 + problem.lam**2)) @ right
        self._rotation, self._values = right, (singular / problem.lam) ** 2
        self.update = process.QV(k) @ coefficients
        #: λ²Q⁻¹(s_k − mu)
        self.dual = problem.lam**2 * (process.V(k) @ coefficients)
        self.mean = problem.shown(problem.mu + self.update)
        self.d_optimal = float(np.log1p(self._values).sum())
        self.dof = float((self._values / (1 + self._values)).sum())
        self.kl = (self.d_optimal - self.dof + problem.lam**2 * float(coefficients @ coefficients)) / 2

    @property
    def spectrum(self) -> Array:
        """The eigenvalues of λ⁻²H_Q that it has found, from below."""
        return self._values

    @property
    def report(self) -> Report:
        """How it was made, and the bound on the error of its mean."""
        error, route = (
            float(mean_errors(self._process, self.rank, self.problem.lam)[-1]),
            f"Golub-Kahan, rank {self.rank}",
        )
        return Report("krylov", route, error <= _TOL, self.rank, error, "the rank was reached", method="low_rank")

    def gaussian(self, tol: float = _TOL) -> NarrowedPrior:
        """N(0, Γ̂)."""
        return NarrowedPrior(self.problem.prior, tol, self._values, *self._basis)

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        lam, process = self.problem.lam, self._process
        return lam * self._rotation @ process.V(self.rank).T, self._rotation / lam @ process.QV(self.rank).T

    def cov_product(self, x: Any) -> Array:
        """Γ̂x.

        Parameters
        ----------
        x
            An array of shape (n,), (n, b) or that of a field.

        Returns
        -------
        numpy.ndarray
            The product, in the shape of `x`.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> problem = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0)
        >>> problem.low_rank(2, rng=0).cov_product([1.0, 1.0]).round(3)
        array([0.5, 0.2])
        """
        return self.problem.domain.multiply(self.gaussian().apply, x)

    @cached_property
    def variance(self) -> Array:
        """The diagonal of Γ̂, as a field. It is no upper bound, and is far too large at a low rank."""
        problem, images = self.problem, self._basis[1]
        prior = problem.prior.diagonal() if problem.coupling is None else prior_variances(problem.prior, problem.cells)
        if prior is None:
            raise ValueError("The prior variances of these fields are too dear. Take the variance of draws instead.")
        explained = (self._values / (1 + self._values)) @ problem.whole(images) ** 2
        return problem.blanked(np.maximum(prior - explained, 0))

    @cached_property
    def _errors(self) -> tuple[Array, Array, Array]:
        problem = self.problem
        omega, theta = remainders(
            self._process, problem.system.forward, problem.cov, self.rank, self._probes, self._streams
        )
        return omega, theta, mean_errors(self._process, self.rank, problem.lam)

    @cached_property
    def history(self) -> list[Bounds]:
        """The bounds at each rank from 0 to `rank`."""
        problem, process = self.problem, self._process
        norms = covariance_norms(problem.cov, self._streams.child(0))
        rigorous, gradient = self._probes >= problem.system.size, process.alpha[0] * process.beta[0]
        return [
            Bounds(float(omega), float(theta), float(mean), rigorous, problem.lam, gradient, norms)
            for omega, theta, mean in zip(*self._errors)
        ]

    @property
    def bounds(self) -> Bounds:
        """Bounds on the distance from the exact posterior."""
        return self.history[-1]

    def grow(self, rank: int) -> "LowRankPosterior":
        """The approximation at another rank. It takes only the steps not yet taken, and leaves this one as it is.

        Parameters
        ----------
        rank
            The new rank, which may also be lower.

        Returns
        -------
        LowRankPosterior
            A new approximation.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> problem = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0)
        >>> problem.low_rank(1, rng=0).grow(2).mean.round(3)
        array([1., 2.])
        """
        rank = whole_number(rank, "rank", minimum=0)
        return LowRankPosterior(self.problem, self._process, rank, self._probes, self._streams, self.budget)

    def for_acceptance(self, acceptance: float, most: float = math.inf) -> "LowRankPosterior":
        """The lowest rank whose predicted acceptance reaches `acceptance`; or the highest that `most` and the memory allow."""
        allowed = (2 * special.erfcinv(acceptance)) ** 2
        limit = max(self.rank, int(min(most, self.budget.total / bytes_per_rank(self.problem))))
        current = self
        while True:
            omega, _, rho = current._errors
            enough = np.flatnonzero(weight_variance(rho, omega, self.problem.lam) <= allowed)
            if enough.size:
                return current.grow(int(enough[0]))
            if current.rank >= limit or (self._process.exhausted and current.rank == self._process.steps):
                return current
            current = current.grow(min(limit, math.ceil(1.3 * current.rank) + 8))

    def projection(self) -> tuple[Array, Array]:
        """U and BVᵀ, whose product takes the place of Ã. As a forward operator, the latter has this posterior."""
        process = self._process
        return process.U(self.rank), process.B(self.rank) @ process.V(self.rank).T

    def sample(self, draws: int, *, rng: Seed = None, method: str = "low_rank") -> Array:
        """Independent draws from this approximation, of shape ``(draws, *field shape)``.

        Parameters
        ----------
        draws
            The number of draws.
        rng
            A seed or a `numpy.random.Generator`.
        method
            "low_rank" is Method 1, which costs little more than a prior draw. "lanczos" is the variant of Method 2
            with the low-rank matrix, which has the same distribution.

        Returns
        -------
        numpy.ndarray
            The draws.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> problem = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0)
        >>> problem.low_rank(2, rng=0).sample(4000, rng=0).mean(axis=0).round(1)
        array([1., 2.])
        """
        draws = checked_count(draws, self.problem.domain.size)
        sampler: Sampler
        if one_of(method, "method", ("low_rank", "lanczos")) == "low_rank":
            sampler = LowRankSampler(self, _TOL)
        else:
            sampler = LanczosSampler(
                self.problem.prior,
                self.gaussian().curvature,
                self.problem.mu + self.update,
                SolveOptions(),
                self.budget,
            )
        return self.problem.shown(sampler.sample(draws, rng).values)

    def __repr__(self) -> str:
        return f"LowRankPosterior(approximate, rank={self.rank}, {self.problem})"


class LowRankSampler(Sampler):
    stats: ClassVar[dict[str, Any]] = {"approximate": np.bool_, "prior_error": np.float64}

    def __init__(self, approximation: LowRankPosterior, tol: float) -> None:
        self.gaussian, self.centre = approximation.gaussian(tol), approximation.problem.mu + approximation.update
        self.cells, self.budget, self.tol = self.gaussian.size, approximation.budget, tol
        self.description = {"algorithm": "Method 1 (approximate)", "prior_root": approximation.problem.prior.root.name}

    def draw(self, generators: Generators) -> Draws:
        rows, errors = self.gaussian.draw(generators)
        rows += self.centre
        return Draws(rows, {"approximate": np.ones(len(rows), bool), "prior_error": errors})
