"""The exact posterior of a linear problem."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Array, one_of, positive_number, whole_number
from .._errors import warn
from .._labels import Labels, find_places
from .._memory import parse_memory, require_memory
from .._random import Seed, Streams
from .._units import require_one_unit, unit_of
from ..covariances.matrices import read_operator
from ..operators.base import Operator
from ..solvers.nystrom import Nystrom
from .answers.functionals import Functional, condition, functional
from .answers.sensors import Design, place_sensors
from .answers.spread import Prediction, Spread, spread
from .answers.validation import Check, LeaveOneOut, check_scales, leave_one_out
from .data import check_agreement, per_datum
from .direct import Direct
from .gaussian import Gaussian
from .information import PROBES, Factored, Information, Traces, assemble, probe_traces
from .method_two import PRECONDITIONERS, LanczosSampler
from .planning import Budget, plan_route
from .results import Draws, Estimate, Report, Result
from .samplers import Generators, Sampler, checked_count, perturb_and_solve
from .system import DEFAULT_MAXITER, DataSpace, Route, Solution

if TYPE_CHECKING:
    from .problem import LinearProblem


class SolveOptions:
    """The checked settings of a posterior."""

    def __init__(self, tol: float, solver: str, maxiter: int | None, memory: float | str | None) -> None:
        self.tol = positive_number(tol, "tol")
        self.solver = one_of(solver, "solver", ("auto", "krylov", "direct"))
        self.maxiter = None if maxiter is None else whole_number(maxiter, "maxiter")
        self.memory = None if memory is None else parse_memory(memory)

    def require_krylov(self, method: str) -> None:
        if self.solver == "direct":
            raise ValueError(f'method={method!r} is a Krylov algorithm; use method="exact" with solver="direct".')


class ExactSampler(Sampler):
    """Perturb and solve: s = mu + p + QÃᵀC⁻¹(b̃ − Ãp − η), for a prior draw p and white noise η."""

    def __init__(self, posterior: "Posterior", draws: int, *, in_data_space: bool = False) -> None:
        self.problem, self.options = posterior.problem, posterior.options
        self.cells, self.tol = self.problem.domain.size, self.options.tol
        self.data = self.problem.white_data[:, None]
        self.route = posterior.data_route(draws) if in_data_space else posterior.route(draws)
        self.budget, self.root = posterior.budget.for_route(self.route), self.problem.prior.root
        self.description = {
            "algorithm": "perturb and solve",
            "solver": self.route.solver,
            "route": self.route.name,
            "prior_root": self.root.name,
        }

    def draw(self, generators: Generators) -> Draws:
        prior, errors = self.root.draw(generators, self.tol / 4)
        system, maxiter = self.problem.system, self.options.maxiter
        draws = perturb_and_solve(system, self.route, prior, self.data, generators, self.tol, maxiter)
        return Draws(draws.values + self.problem.mu, draws.stats | {"prior_error": errors})


class PosteriorGaussian(Gaussian):
    """N(0, Γ), by exact draws and by solves."""

    def __init__(self, posterior: "Posterior") -> None:
        self.posterior, self.size = posterior, posterior.problem.domain.size
        self.sampler, self.mean = ExactSampler(posterior, 1000), posterior.mean.ravel()

    def draw(self, generators: Generators) -> tuple[Array, Array]:
        draws = self.sampler.draw(generators)
        return draws.values - self.mean, draws.stats["prior_error"]

    def apply(self, block: Array) -> Array:
        return condition(self.posterior, block, 1000, 1e-6).images


class Posterior(Result):
    """The Gaussian posterior of a `LinearProblem`; made by `LinearProblem.posterior`.

    Work is done on first use, and the set-up is kept for later calls.

    Attributes
    ----------
    mean : numpy.ndarray
        The posterior mean, as a field, within `tol` posterior sds in every linear functional.
    report : Report
        The route, the steps and the error bound of the solve for the mean.
    """

    def __init__(self, problem: "LinearProblem", options: SolveOptions, planned: int = 0) -> None:
        self.problem, self.options = problem, options
        self.budget = Budget.for_system(problem.system, options.memory)
        self.planned = planned
        self._routes: dict[tuple[int, bool], Route] = {}
        if options.solver == "direct":
            self.route(1)

    def route(self, solves: int, *, in_data_space: bool = False) -> Route:
        """A route worth its set-up for about `solves` solves.

        Counts are rounded to a few sizes, each with one route, so that results do not depend on earlier calls.
        """
        size = 1 if self.options.solver == "direct" else 4 ** max(1, round(math.log(max(solves, 1), 4)))
        if isinstance(route := self._routes.get((size, False)), DataSpace):
            return route
        if (size, in_data_space) not in self._routes:
            self._routes[size, in_data_space] = plan_route(
                self.problem.system, size, self.options.solver, self.budget, in_data_space=in_data_space
            )
        return self._routes[size, in_data_space]

    def solve(self, rhs: Array, *, solves: int = 1, aim: float | None = None) -> Solution:
        """C⁻¹ rhs, as part of a job of `solves` solves."""
        return self.route(solves).solve(self.problem.system, rhs, self.options.tol, self.options.maxiter, aim=aim)

    def data_route(self, solves: int) -> DataSpace:
        """A route whose preconditioner acts on data; that of the `planned` draws if it will do."""
        route = self.route(self.planned) if self.planned else None
        if not isinstance(route, DataSpace) or (route.solver != "direct" and self.planned < solves):
            route = self.route(solves, in_data_space=True)
        assert isinstance(route, DataSpace)
        return route

    @cached_property
    def _mean_solution(self) -> Solution:
        # The KL divergence is first order in the mean's error, and a single solve is cheap.
        return self.solve(self.problem.white_data[:, None], aim=self.options.tol / 100)

    @property
    def mean(self) -> Array:
        return (self.problem.mu + self._mean_solution.update[:, 0]).reshape(self.problem.domain.shape)

    @property
    def mean_weights(self) -> Array:
        """C⁻¹b̃, which is also the whitened misfit at the mean."""
        return self._mean_solution.weights[:, 0]

    def mean_of(self, operator: Operator) -> Array:
        """operator·mean, or NaN when a survey is only being planned."""
        if not self.problem.has_data:
            return np.full(operator.shape[0], np.nan)
        return operator.apply(self.mean.reshape(-1, 1))[:, 0]

    @property
    def report(self) -> Report:
        return self.route(1).report(self._mean_solution.errors, self._mean_solution.iterations, self.options.tol)

    def sample(self, draws: int, *, rng: Seed = None, method: str = "exact", preconditioner: str = "vecchia") -> Array:
        """Independent posterior draws, of shape ``(draws, *field shape)``.

        Each is within `tol` posterior sds of the exact draw for its white noise, and depends only on `rng`
        and its index: a longer run starts with the draws of a shorter one.

        `method="lanczos"` is the paper's Method 2, whose `preconditioner` is "vecchia", "laplacian" or "none".
        It is slower, its error is an estimate, and it raises for a smooth prior.
        """
        draws = checked_count(draws, self.problem.domain.size)
        return (
            self.sampler(draws, method, preconditioner)
            .sample(draws, rng)
            .values.reshape(draws, *self.problem.domain.shape)
        )

    def sampler(self, draws: int, method: str = "exact", preconditioner: str = "vecchia") -> Sampler:
        one_of(preconditioner, "preconditioner", PRECONDITIONERS)
        if one_of(method, "method", ("exact", "lanczos")) == "exact":
            return ExactSampler(self, draws)
        options = self.options
        options.require_krylov(method)
        return LanczosSampler(
            self.problem.prior,
            self.problem.system.hessian,
            self.mean,
            options.tol,
            options.maxiter,
            self.budget,
            preconditioner,
        )

    def information(self, *, rng: Seed = None, rtol: float = 0.01) -> Information:
        """The KL divergence, φ_D, degrees of freedom and log evidence, each with its error.

        The direct solver gives them exactly. Otherwise random probes are added until the error of φ_D is
        below `rtol` times its value; each probe costs about one solve.
        """
        problem, rtol = self.problem, positive_number(rtol, "rtol")
        route = self.data_route(2 * PROBES)
        if isinstance(route, Direct):
            traces = Traces.exact(route.factor.logdet, route.factor.dof)
        else:
            assert isinstance(route.preconditioner, Factored)
            maxiter = self.options.maxiter or DEFAULT_MAXITER
            traces = probe_traces(
                problem.system, route.preconditioner, Streams.from_seed(rng), rtol, maxiter, self.budget
            )
        if not problem.has_data:
            return assemble(problem.system, traces, None, None, 0.0)
        return assemble(problem.system, traces, problem.white_data, self._mean_solution, problem.noise_logdet)

    def sd(self, *, rng: Seed = None, rtol: float = 0.02, draws: int | None = None) -> Spread:
        """The sd of every cell, as an `Estimate` whose `.value` and `.error` are fields.

        It is exact with the direct solver. Otherwise it comes from draws with a control variate: as many as bring the
        root-mean-square relative error down to `rtol`, or just `draws` of them. `.solves` counts them.
        """
        draws = None if draws is None else whole_number(draws, "draws", minimum=8)
        flat, shape = (
            spread(self, None, Streams.from_seed(rng), positive_number(rtol, "rtol"), draws),
            self.problem.domain.shape,
        )
        return Spread(flat.value.reshape(shape), flat.error.reshape(shape), flat.solves)

    def _rows(self, source: Any, name: str) -> tuple[Operator, Labels | None]:
        domain = self.problem.domain
        if not hasattr(source, "matvec") and not hasattr(source, "nnz"):
            shape, labels = np.shape(source), Labels.of(source)
            labelled = labels and (labels.names or labels.indexed) and labels.size == domain.size
            by_name = labels and labelled and find_places(labels, domain.labels) is not None
            if len(shape) == 1 or by_name or (shape == domain.shape and shape[-1] != domain.size):
                source = domain.align(source, name).reshape(1, -1)
        return read_operator(source, domain, name)

    def functional(self, C: Any) -> Functional:
        """The mean (q,) and covariance (q, q) of C·s, by one solve for each of C's rows; a field counts as one row."""
        return functional(self, self._rows(C, "C")[0])

    def predict(
        self, forward: Any, noise_sd: Any = None, *, offset: Any = 0.0, rng: Seed = 0, rtol: float = 0.02
    ) -> Prediction:
        """The `.mean` and `.sd` of new readings, with their noise if `noise_sd` is given, and their `.field_sd` without.

        For new sites pass ``domain.observe(sites)``. The data's own offset does not carry over: give that of the new
        readings as `offset`. Up to 256 readings are solved for; more are treated as by `sd`.
        """
        operator, labels = self._rows(forward, "forward")
        count = operator.shape[0]
        if not (labels and (labels.indexed or labels.names)):
            check_agreement({"offset": offset, "noise_sd": noise_sd}, None)
            labels = None
        require_one_unit({"offset": unit_of(offset), "noise_sd": unit_of(noise_sd)})
        noise = 0.0 if noise_sd is None else per_datum(noise_sd, count, "noise_sd", positive=True, labels=labels)
        offset = per_datum(offset, count, "offset", labels=labels)
        own = spread(self, operator, Streams.from_seed(rng), positive_number(rtol, "rtol"))
        total = np.hypot(own.value, noise)
        error = own.error * own.value / np.where(total > 0, total, 1.0)
        return Prediction(self.mean_of(operator) + offset, total, own.value, error, labels and labels.as_index())

    def correlation(self, cell: Any, *, rng: Seed = None, rtol: float = 0.02) -> Estimate:
        """The posterior correlation of every cell with `cell`: an index, flat or not, or a dict of coordinates."""
        unit, sd = self.problem.domain.unit_field(cell), self.sd(rng=rng, rtol=rtol)
        column = condition(self, unit[:, None], 1)
        own, index = math.sqrt(column.variances[0]) or 1.0, unit.reshape(sd.value.shape) > 0
        others = np.where(sd.value > 0, sd.value, np.inf)
        values = np.where(index, 1.0, np.clip(column.images.reshape(others.shape) / (own * others), -1, 1))
        return Estimate(values, ~index * (np.abs(values) * sd.error / others + column.errors[0] / own))

    def resolution(self, cell: Any) -> Array:
        """The point-spread function: how the mean responds to a unit anomaly in `cell`, given as for `correlation`."""
        rhs = self.problem.system.forward.apply(self.problem.domain.unit_field(cell)[:, None])
        size = float(np.linalg.norm(rhs)) or 1.0
        return size * self.solve(rhs / size, aim=1e-4 * self.options.tol).update.reshape(self.problem.domain.shape)

    def place_sensors(self, candidates: Any, noise_sd: Any, count: int, *, rng: Seed = None) -> Design:
        """Greedily choose `count` distinct rows of `candidates` that raise φ_D most; no data values are needed.

        With many candidates, draws pick a shortlist, so the choice is nearly greedy. The `.gains` are exact either way.
        """
        (operator, labels), count = self._rows(candidates, "candidates"), whole_number(count, "count")
        if count > operator.shape[0]:
            raise ValueError(f"count is {count}, but there are only {operator.shape[0]} candidates.")
        white = operator.scaled(1 / per_datum(noise_sd, operator.shape[0], "noise_sd", positive=True, labels=labels))
        return place_sensors(self, white, count, Streams.from_seed(rng))

    def loo(self, *, rng: Seed = None, probes: int | None = None) -> LeaveOneOut:
        """Leave-one-out predictions and standardised residuals.

        They are exact up to a few thousand data. Otherwise `probes` solves (32 by default) estimate the predictive variances.
        """
        return leave_one_out(
            self, Streams.from_seed(rng), None if probes is None else whole_number(probes, "probes", minimum=8)
        )

    def check(self, *, rng: Seed = None) -> Check:
        """Test the stated noise and prior against the data, and warn if the data contradict either."""
        if (result := check_scales(self, self.information(rng=rng).dof)).complaint:
            warn(result.complaint)
        return result

    def spectrum(self, count: int = 50) -> Estimate:
        """The `count` largest eigenvalues of λ⁻²H_Q, from below; the error is what the last two Krylov blocks added."""
        system, count = self.problem.system, whole_number(count, "count")
        if not system.size:
            return Estimate(np.zeros(0), np.zeros(0))
        if count > (rank := min(system.forward.shape)) and count > 10_000:
            raise ValueError(f"count is {count}, but there are only {rank} eigenvalues that are not zero.")
        width, stages = min(max(8, count // 3), system.size), []
        basis = min(11 * width, system.size)
        require_memory(
            8.0 * (basis * (system.size + 6 * basis) + 4 * width * system.cov.shape[0]), f"count={count}", "Lower it."
        )
        nystrom = Nystrom(system.signal, system.size, width, 9 * width, np.random.default_rng(0))
        for blocks in (7, 9):
            while nystrom.rank < min(blocks * width, system.size):
                nystrom.grow()
            stages.append(nystrom.eigenvalues()[:count])
        return Estimate(stages[1], np.abs(stages[1] - np.pad(stages[0], (0, count))[: len(stages[1])]))

    def _shown(self) -> dict[str, Any]:
        return {"problem": self.problem, "tol": self.options.tol, "solver": self.options.solver}
