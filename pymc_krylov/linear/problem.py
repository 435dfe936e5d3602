"""A linear Gaussian inverse problem, without PyMC."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, Seed, Streams, warn
from ..backend.progress import watched
from ..covariances.base import BaseCovariance, require_covariance
from ..inputs import is_symbolic, one_of, parse_memory, positive_number, whole_number
from ..krylov.golub_kahan import GolubKahan
from ..operators.black_box import Ration, Rationed
from .budget import Budget
from .data import read_data
from .inversion import SolveOptions
from .model import LinearModel
from .paper.gcv import minimise_gcv
from .paper.hybrid import RULES, Hybrid, hybrid_solve
from .paper.low_rank import LowRankPosterior
from .posterior import Posterior
from .rationing import low_rank_within, require_least
from .system import System

#: The exact solves that `max_calls` must leave room for, when it is not known what will be asked.
_USUAL_SOLVES = 100


@dataclass(frozen=True, eq=False)
class Bidiagonalisation:
    """A Q V = U B, with UᵀR⁻¹U = I and VᵀQV = I.

    `alpha` (k,) is B's diagonal. `beta` (k+1,) is ‖d − A·mu‖ in the norm of R⁻¹, then B's subdiagonal.
    """

    alpha: Array
    beta: Array
    U: Array
    V: Array
    B: Array

    def __repr__(self) -> str:
        return f"Bidiagonalisation(k={len(self.alpha)}, m={len(self.U)}, n={len(self.V)})"


class LinearProblem(LinearModel):
    """The problem d = A s + offset + e, with e ~ N(0, R) and s ~ N(mu, Q/lam²).

    For several kinds of data, give `forward`, `observed`, `offset` and the noise as dicts with the same keys.

    Parameters
    ----------
    forward
        A, real or complex: a dense or sparse matrix, a `dask.array`, or an object with `shape`, `matvec` and `rmatvec`, whose
        adjoint is checked. Without `rmatvec` its matrix is formed. It has a column for each cell, or for each cell in the
        domain's mask; the cells outside it are then NaN in all results.
    cov
        Q, such as a `Matern`.
    observed
        d. NaN and masked values are dropped, and counted in `missing`. None plans a survey: all that needs
        no data values still works.
    noise_sd, noise_cov
        The noise's sd, one for all data or one for each; or its covariance. With both, R is
        ``noise_sd**2 * noise_cov`` for one number `noise_sd`. Of complex data, the real and the imaginary part each have it.
    offset
        One number, or one for each datum.
    mu
        The prior mean: a number, a field, a flat field or a DataArray.
    lam
        λ, which divides the prior's sd.

    Examples
    --------
    >>> cov = pk.Matern(pk.Grid({"x": [0.0]}), nu=0.5, ls=1.0)
    >>> pk.LinearProblem([[1.0], [1.0]], cov, [0.0, 1.0], noise_sd=1.0).posterior().mean.round(3)
    array([0.333])
    """

    def __init__(
        self,
        forward: Any,
        cov: BaseCovariance,
        observed: Any = None,
        *,
        noise_sd: Any = None,
        noise_cov: Any = None,
        offset: Any = 0.0,
        mu: Any = 0.0,
        lam: float = 1.0,
    ) -> None:
        require_covariance(cov).require_gaussian("LinearProblem")
        given = {"observed": observed, "offset": offset, "noise_sd": noise_sd, "noise_cov": noise_cov}
        self.observations = read_data(cov.domain, mu, forward=forward, **given)
        super().__init__(cov, mu, lam)
        if any(is_symbolic(part) for kind in self.observations for part in (kind.observed, kind.offset, kind.noise_sd)):
            raise TypeError("LinearProblem takes numbers. For PyTensor variables use KrylovLinearGaussian in a model.")

    @watched("Factorising")
    def posterior(
        self,
        *,
        tol: float | None = None,
        solver: str = "auto",
        maxiter: int | None = None,
        memory: float | str | None = None,
        device: Any = None,
        max_calls: int | None = None,
    ) -> Any:
        """The exact posterior.

        Parameters
        ----------
        tol
            The mean, and each draw given its prior draw, is guaranteed within `tol` posterior sds of the exact
            one, in every linear functional. Left unset it is 0.01; or as near as a float32 operator's rounding allows, up to 0.1.
        solver
            "krylov" uses only products, "direct" factorises, and "auto" takes whichever should be faster.
        maxiter
            The most steps for one solve; past it, `ConvergenceError` is raised.
        memory
            The working memory to plan for, in bytes or as text such as "2 GB". The inputs and the returned
            draws come on top of it.
        device
            None for NumPy and Numba, or a PyTorch device for the solves: "cuda", "cuda:1" or "cpu". Results are NumPy
            arrays either way. Another device may give other draws for the same seed.
        max_calls
            A hard limit on the vectors that your own operator and its adjoint are given, checks included. A matrix has none.

        Returns
        -------
        Posterior
            It does its work on first use. If it would not keep within `max_calls`, the result is the best `LowRankPosterior`
            that does.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> problem = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0)
        >>> problem.posterior(solver="krylov", tol=1e-6).mean.round(3)
        array([1., 2.])
        """
        options = SolveOptions(tol, solver, maxiter, memory, device)
        if max_calls is None:
            return Posterior(self, options)
        ration = Ration(whole_number(max_calls, "max_calls"), self.system.forward.black_boxes, options.memory)
        if not ration.boxes:
            return Posterior(self, options)
        problem = self.with_operators(lambda forward: Rationed(forward, ration) if forward.black_boxes else forward)
        if self.box is not None or not self.has_data or options.solver == "direct":
            ration.require_matrices('solver="direct", or a problem with bounds or without data')
        require_least(ration)
        found = None if ration.affordable else low_rank_within(problem, options, ration, ration.left, _USUAL_SOLVES)
        return found or Posterior(problem, options)

    def _golub_kahan(self) -> GolubKahan:
        return GolubKahan(self.system.forward, self.cov, self.white_data, np.random.default_rng(0))

    def gen_gk(self, k: int) -> Bidiagonalisation:
        """`k` steps of the generalized Golub-Kahan process from d − A·mu, which does not involve `lam`.

        A breakdown leaves a zero in B and restarts. Fewer steps are returned if the rank of AQAᵀ is below `k`.

        Parameters
        ----------
        k
            The number of steps.

        Returns
        -------
        Bidiagonalisation
            The bases U and V, and the bidiagonal B.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> problem = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0)
        >>> np.linalg.svd(problem.gen_gk(2).B, compute_uv=False).round(3)  # those of A
        array([2., 1.])
        """
        process = self._golub_kahan()
        k = process.extend(whole_number(k, "k"))
        pieces = np.split(process.U(k), np.cumsum([kind.size for kind in self.observations])[:-1])
        U = np.concatenate([kind.colour(piece) for kind, piece in zip(self.observations, pieces)])
        return Bidiagonalisation(
            np.array(process.alpha[:k]), np.array(process.beta[: k + 1]), U, process.V(k), process.B(k)
        )

    @watched("Choosing lam")
    def hybrid(self, rule: str = "wgcv", *, stop: str = "settled", maxiter: int | None = None) -> Hybrid:
        """genHyBR: fit λ to the data while computing the mean. The problem's own `lam` is ignored.

        Parameters
        ----------
        rule
            "gcv" minimises generalised cross-validation, and "discrepancy" makes the misfit equal the stated noise. "wgcv"
            weights GCV to make up for genHyBR's early stop, and is otherwise the same as "gcv".
        stop
            "settled" goes on until λ is that of the whole problem. "paper" stops as genHyBR does, which depends on the
            noise, and can leave λ many times too large.
        maxiter
            The most steps; past it, `ConvergenceError` is raised. By default 5,000, or 500 where the vectors are kept.

        Returns
        -------
        Hybrid
            The fitted λ, and the mean for it.

        Examples
        --------
        >>> example = pk.problems.heat(32)
        >>> fit = example.problem().hybrid("discrepancy")
        >>> misfit = example.forward @ fit.mean - example.observed
        >>> print((np.sqrt(np.mean(misfit**2)) / example.noise_sd).round(1))
        1.0
        """
        rule, stop = one_of(rule, "rule", RULES), one_of(stop, "stop", ("settled", "paper"))
        maxiter = None if maxiter is None else whole_number(maxiter, "maxiter", minimum=2)
        self.require_unbounded("hybrid")
        process = self._golub_kahan()
        if process.beta[0] == 0 or process.alpha[0] == 0:
            raise ValueError("The data hold no signal beyond the prior mean, so λ cannot be fitted to them.")
        if stop == "paper" or rule == "discrepancy":
            fit = hybrid_solve(process, self.mu, rule, maxiter or 500)
        else:
            lam, steps = minimise_gcv(System(self.system.forward, self.cov), self.white_data, maxiter or 5000)
            mean = LinearProblem.from_observations(self.observations, self.cov, self.mu, lam).posterior().flat_mean
            fit = Hybrid(lam, mean, min(steps, *self.system.forward.shape), rule, "λ has settled")
        return replace(fit, mean=self.shown(fit.mean))

    @watched("Building the low-rank posterior")
    def low_rank(
        self,
        rank: int | None = None,
        *,
        acceptance: float | None = None,
        rng: Seed = None,
        probes: int = 64,
        memory: float | str | None = None,
    ) -> LowRankPosterior:
        """The paper's approximate posterior of rank k, with bounds on its errors.

        Parameters
        ----------
        rank, acceptance
            Give the rank, or the predicted acceptance of the independence sampler that picks it (by default 0.8).
        rng, probes
            For the random probes behind the bounds. With as many probes as data the bounds are rigorous.
        memory
            Limits the rank that `acceptance` may pick; falling short warns.

        Returns
        -------
        LowRankPosterior
            The approximation.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> problem = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0)
        >>> problem.low_rank(2, rng=0).mean.round(3)  # exact at full rank
        array([1., 2.])
        """
        self.require_unbounded("low_rank")
        if rank is not None and acceptance is not None:
            raise ValueError("Give rank or acceptance, not both.")
        if (acceptance := positive_number(0.8 if acceptance is None else acceptance, "acceptance")) >= 1:
            raise ValueError(f"acceptance must be below 1, not {acceptance:g}.")
        first = 8 if rank is None else whole_number(rank, "rank", minimum=0)
        budget = Budget.for_system(self.system, None if memory is None else parse_memory(memory))
        probes = whole_number(probes, "probes", minimum=2)
        start = LowRankPosterior(self, self._golub_kahan(), first, probes, Streams.from_seed(rng), budget)
        if rank is not None:
            return start
        chosen = start.for_acceptance(acceptance)
        if chosen.bounds.acceptance < 0.99 * acceptance:
            warn(
                f"At rank {chosen.rank}, the highest that the memory or rounding allows, the predicted acceptance is "
                f'{chosen.bounds.acceptance:.2g}. The problem is not of low rank: use method="exact".'
            )
        return chosen

    def __repr__(self) -> str:
        missing = f" ({self.missing} more are missing)" if self.missing else ""
        named = f", {self.method}" * (self.method != "exact")
        return f"LinearProblem({sum(kind.size for kind in self.observations)} data{missing} on {self.domain}{named})"
