"""How far the rank-k posterior is from the exact one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...backend import Array, Streams, column_dots, sign_columns, slices, unit_columns
from ...covariances.base import DENSE_ROOT_SIZE, BaseCovariance
from ...krylov.golub_kahan import GolubKahan
from ...krylov.lanczos import Lanczos
from ...operators.base import Operator
from ..results import Result

#: ω and θ are never reported below this share of ‖T‖, where rounding takes over.
REMAINDER_FLOOR = 1e-13
#: Nor is the mean's error, in posterior sds: its formula keeps falling after the true error has stalled.
MEAN_FLOOR = 1e-7


def _upper_mean(samples: Array) -> float:
    # Three standard errors, not two: with one dominant eigenvalue the samples are as skewed as a χ².
    return float(samples.mean() + 3 * samples.std(ddof=1) / math.sqrt(len(samples)))


def remainders(
    process: GolubKahan, forward: Operator, cov: Operator, k: int, probes: int, streams: Streams
) -> tuple[Array, Array]:
    """Upper values of ω and θ for the ranks 0 to k; exact if there are as many probes as data.

    Subtracting from ω₀ and θ₀ cancels all digits, so the remainder at rank k is probed, and the recurrences
    run backwards from it, by additions only.
    """
    m, traces, squares = forward.shape[0], [np.zeros(0)], [np.zeros(0)]
    exact = probes >= m
    for part in slices(min(probes, m), 32):
        block = unit_columns(m, part) if exact else sign_columns(streams.generators(range(probes)[part]), m)
        dual = forward.adjoint(block)
        for _ in range(2):
            dual = dual - process.V(k) @ (process.QV(k).T @ dual)
        image = cov.apply(dual)
        traces.append(column_dots(dual, image))
        squares.append(np.square(forward.apply(image)).sum(axis=0))
    total = np.sum if exact else _upper_mean
    alpha, beta = np.array(process.alpha[: k + 1]), np.array(process.beta[: k + 1])
    diagonal, coupling = alpha[:k] ** 2 + beta[1:] ** 2, 2 * np.append(0.0, alpha[1:] * beta[1:]) ** 2
    theta = np.cumsum(np.append(max(total(np.concatenate(traces)), 0.0), diagonal[::-1]))[::-1]
    omega = np.sqrt(
        np.cumsum(np.append(total(np.concatenate(squares)) + coupling[k], (diagonal**2 + coupling[:k])[::-1]))
    )[::-1]
    floor = REMAINDER_FLOOR * diagonal.max(initial=0.0)
    return omega + floor, theta + floor


def mean_errors(process: GolubKahan, k: int, lam: float) -> Array:
    """ρ for the ranks 0 to k: the Q-norm of the normal equations' residual, over λ."""
    alpha, beta = process.alpha, process.beta
    errors, carried = [alpha[0] * beta[0] / lam], 1.0
    for j in range(k):  # the pivots of BᵀB + λ², in a form that subtracts nothing
        own = alpha[j] ** 2 * carried + lam**2
        pivot = own + beta[j + 1] ** 2
        carried = own / pivot
        errors.append(errors[-1] * alpha[j + 1] * beta[j + 1] / pivot)
    return np.maximum(errors, max(MEAN_FLOOR, 1e-13 * beta[0]))


def covariance_norms(cov: BaseCovariance, streams: Streams) -> tuple[float, float]:
    """Upper values of ‖Q‖₂ and ‖Q‖_F. The first is a Ritz value plus its residual; the second is probed if Q is large."""
    n = cov.domain.size
    signs = sign_columns(streams.generators(range(32)), n)
    process = Lanczos(cov.apply, streams.generator(32).standard_normal((n, 1)), keep_basis=True)
    for _ in range(min(n, 40)):
        process.advance()
    values, vectors = process.ritz(0)
    largest = float(values[-1] + abs(process.off_diagonal[len(values) - 1][0] * vectors[-1, -1]))
    if n <= DENSE_ROOT_SIZE:
        return largest, float(np.linalg.norm(cov.dense()))
    return largest, max(largest, math.sqrt(_upper_mean(np.square(cov.apply(signs)).sum(axis=0))))


def weight_variance(rho: Array | float, omega: Array | float, lam: float) -> Array:
    """v, a bound on the variance of the log importance weights."""
    return np.square(rho) + np.square(omega / lam**2) / 2


@dataclass(frozen=True, repr=False)
class Bounds(Result):
    """Upper bounds on the errors of a rank-k posterior.

    `mean` is rigorous. The others are theorems given ω and θ, which are exact if `rigorous`, and are otherwise
    probed and raised by three standard errors.

    Attributes
    ----------
    omega, theta
        The Frobenius norm and the trace of the part of Q^½HQ^½ that the approximation misses.
    mean
        On the error of the mean, in posterior sds, in any linear functional.
    """

    omega: float
    theta: float
    mean: float
    rigorous: bool
    lam: float
    #: α₁β₁, the Q-norm of the misfit's gradient at the prior mean.
    gradient: float
    #: ‖Q‖₂ and ‖Q‖_F
    cov_norms: tuple[float, float]

    @property
    def _share(self) -> float:
        return self.omega / (self.lam**2 + self.omega)

    @property
    def covariance_forms(self) -> tuple[float, float]:
        """The two bounds on ‖Γ − Γ̂‖_F: by ‖Q‖₂, which is better at high rank, and by ‖Q‖_F."""
        return self.omega * self.cov_norms[0] / self.lam**4, self._share * self.cov_norms[1] / self.lam**2

    @property
    def covariance(self) -> float:
        """On ‖Γ − Γ̂‖_F."""
        return min(self.covariance_forms)

    @property
    def kl(self) -> float:
        """On KL(approximate ‖ exact). It is nearly sharp at high rank."""
        return (self.mean**2 + min(self.theta / self.lam**2, (self.omega / self.lam**2) ** 2 / 2)) / 2

    @property
    def kl_paper(self) -> float:
        """The paper's bound on the same divergence, corrected by a factor λ⁻² in its second term."""
        return (self.theta + self.omega * self._share * (self.gradient / self.lam) ** 2) / (2 * self.lam**2)

    @property
    def total_variation(self) -> float:
        """On the largest difference between the two probabilities of any event (Pinsker)."""
        return min(1.0, math.sqrt(self.kl / 2))

    @property
    def hellinger(self) -> float:
        """On the Hellinger distance H, where H² = 1 − ∫√(pq) ≤ 1 − exp(−KL/2)."""
        return math.sqrt(-math.expm1(-self.kl / 2))

    @property
    def d_optimal(self) -> float:
        """On how far the rank-k φ_D falls short."""
        return self.theta / self.lam**2

    @property
    def information(self) -> float:
        """On the error of the rank-k KL(posterior ‖ prior); the paper's bound, corrected like `kl_paper`."""
        return (self.theta + self._share * self.gradient**2) / self.lam**2

    @property
    def acceptance(self) -> float:
        """The predicted acceptance of the independence sampler: sharp above 0.8, and pessimistic below."""
        return float(special.erfc(np.sqrt(weight_variance(self.mean, self.omega, self.lam)) / 2))

    def expectation(self, second_moments: float) -> float:
        """On the error of E[f].

        Parameters
        ----------
        second_moments
            The sum of E‖f‖² under the exact and under the approximate posterior.

        Returns
        -------
        float
            The bound.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> problem = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0)
        >>> bounds = problem.low_rank(1, rng=0).bounds
        >>> bounds.expectation(4.0) / bounds.hellinger  # 2·√4
        4.0
        """
        return 2 * math.sqrt(second_moments) * self.hellinger

    def draw(self, noise_norm: float) -> float:
        """On ‖s − ŝ‖ in prior sds, for two draws from one white noise and one root of Q.

        Parameters
        ----------
        noise_norm
            The 2-norm of the white noise.

        Returns
        -------
        float
            The bound.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> problem = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0)
        >>> print(round(problem.low_rank(2, rng=0).bounds.draw(1.0), 3))  # exact at full rank
        0.0
        """
        return self._share * self.gradient / self.lam + math.sqrt(self._share) * noise_norm

    def _shown(self) -> dict[str, Any]:
        shown = ("omega", "theta", "mean", "covariance", "kl", "hellinger", "total_variation", "rigorous")
        return {name: getattr(self, name) for name in shown}
