"""The exact posterior of a linear problem."""

import math
from typing import Any

import numpy as np

from ..backend import Array, Seed, Streams, warn
from ..covariances.draws import checked_count
from ..covariances.matrices import read_operator
from ..inputs import Labels, find_places, one_of, positive_number, require_one_unit, unit_of, whole_number
from ..operators.base import Operator
from .answers.functionals import Functional, condition, functional
from .answers.information import Information, information, spectrum
from .answers.sensors import Design, place_sensors
from .answers.spread import Prediction, Spread, spread
from .answers.validation import Check, LeaveOneOut, check_scales, leave_one_out
from .data import check_agreement, per_datum
from .inversion import Inversion
from .paper.method_two import PRECONDITIONERS, LanczosSampler
from .results import Estimate, Result
from .samplers import ExactSampler, Sampler


class Posterior(Inversion, Result):
    """The Gaussian posterior of a `LinearProblem`; made by `LinearProblem.posterior`.

    Work is done on first use, and the set-up is kept for later calls.

    Attributes
    ----------
    mean : numpy.ndarray
        The posterior mean, as a field, within `tol` posterior sds in every linear functional.
    report : Report
        The route, the steps and the error bound of the solve for the mean.
    """

    def sample(self, draws: int, *, rng: Seed = None, method: str = "exact", preconditioner: str = "vecchia") -> Array:
        """Independent posterior draws, of shape ``(draws, *field shape)``.

        Each is within `tol` posterior sds of the exact draw for its white noise, and depends only on `rng`
        and its index: a longer run starts with the draws of a shorter one.

        `method="lanczos"` is the paper's Method 2, whose `preconditioner` is "vecchia", "laplacian" or "none".
        It is slower, its error is an estimate, and it raises for a smooth prior.
        """
        draws = checked_count(draws, self.domain.size)
        sampler = self.sampler(draws, method, preconditioner)
        return sampler.sample(draws, rng).values.reshape(draws, *self.domain.shape)

    def sampler(self, draws: int, method: str = "exact", preconditioner: str = "vecchia") -> Sampler:
        one_of(preconditioner, "preconditioner", PRECONDITIONERS)
        if one_of(method, "method", ("exact", "lanczos")) == "exact":
            return ExactSampler(self, draws)
        self.options.require_krylov(method)
        return LanczosSampler(
            self.system.cov, self.system.hessian, self.mean, self.options, self.budget, preconditioner
        )

    def information(self, *, rng: Seed = None, rtol: float = 0.01) -> Information:
        """The KL divergence, φ_D, degrees of freedom and log evidence, each with its error.

        The direct solver gives them exactly. Otherwise random probes are added until the error of φ_D is
        below `rtol` times its value; each probe costs about one solve.
        """
        return information(self, Streams.from_seed(rng), positive_number(rtol, "rtol"))

    def sd(self, *, rng: Seed = None, rtol: float = 0.02, draws: int | None = None) -> Spread:
        """The sd of every cell, as an `Estimate` whose `.value` and `.error` are fields.

        It is exact with the direct solver. Otherwise it comes from draws with a control variate: as many as bring the
        root-mean-square relative error down to `rtol`, or just `draws` of them. `.solves` counts them.
        """
        draws = None if draws is None else whole_number(draws, "draws", minimum=8)
        flat = spread(self, None, Streams.from_seed(rng), positive_number(rtol, "rtol"), draws)
        shape = self.domain.shape
        return Spread(flat.value.reshape(shape), flat.error.reshape(shape), flat.solves)

    def _rows(self, source: Any, name: str) -> tuple[Operator, Labels | None]:
        domain = self.domain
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
        unit, sd = self.domain.unit_field(cell), self.sd(rng=rng, rtol=rtol)
        column = condition(self, unit[:, None], 1)
        own, index = math.sqrt(column.variances[0]) or 1.0, unit.reshape(sd.value.shape) > 0
        others = np.where(sd.value > 0, sd.value, np.inf)
        values = np.where(index, 1.0, np.clip(column.images.reshape(others.shape) / (own * others), -1, 1))
        return Estimate(values, ~index * (np.abs(values) * sd.error / others + column.errors[0] / own))

    def resolution(self, cell: Any) -> Array:
        """The point-spread function: how the mean responds to a unit anomaly in `cell`, given as for `correlation`."""
        rhs = self.problem.system.push(self.domain.unit_field(cell)[:, None])
        size = float(np.linalg.norm(rhs)) or 1.0
        return size * self.solve(self.planner.route(1), rhs / size, 1e-4 * self.options.tol).update.reshape(
            self.domain.shape
        )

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
        return spectrum(self.system, whole_number(count, "count"))

    def _shown(self) -> dict[str, Any]:
        return {"problem": self.problem, "tol": self.options.tol, "solver": self.options.solver}
