"""The exact posterior of a linear problem."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Array, Seed, Streams, warn
from ..backend.progress import watched
from ..covariances.draws import checked_count
from ..domains.matrices import Weights, read_operator
from ..inputs import (
    Labels,
    bare,
    complex_parts,
    is_complex,
    one_of,
    positive_number,
    require_one_unit,
    try_places,
    unit_of,
    whole_number,
)
from .answers.functionals import Functional, condition, functional
from .answers.information import Information, information, spectrum
from .answers.sensors import Design, place_sensors
from .answers.shares import shares
from .answers.spread import Prediction, Spread, spread
from .answers.validation import Check, LeaveOneOut, check_scales, leave_one_out
from .bounded.projection import ProjectedSampler, Projector
from .box import Box
from .data import check_agreement, per_datum
from .inversion import Inversion
from .paper.method_two import PRECONDITIONERS, LanczosSampler
from .prediction import NewObservations, at_sites, data_offset, refuse_counting_twice, with_effects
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

    @property
    @watched("Solving for the mean")
    def mean(self) -> Array:
        self.problem.require_unbounded("mean")
        return self.problem.shown(self.flat_mean)

    def _box(self, bounds: Any) -> Box | None:
        if bounds is None:
            return self.problem.box
        box = Box.read(self.domain, bounds)
        coupled = self.problem.through_means(np.cos(np.arange(self.domain.size))) != 0
        if (coupled & (np.isfinite(box.lower) | np.isfinite(box.upper))).any():
            raise ValueError(
                "A field with a random mu cannot take bounds here. Give them to the model, or fix mu by point=."
            )
        return box if self.problem.box is None else box.within(self.problem.box)

    @watched("Drawing")
    def sample(
        self,
        draws: int,
        *,
        rng: Seed = None,
        method: str = "exact",
        preconditioner: str = "vecchia",
        bounds: Any = None,
    ) -> Array:
        """Independent posterior draws, of shape ``(draws, *field shape)``.

        Each is within `tol` posterior sds of the exact draw for its white noise, and depends only on `rng`
        and its index: a longer run starts with the draws of a shorter one.

        Parameters
        ----------
        draws
            The number of draws.
        rng
            A seed or a `numpy.random.Generator`.
        method
            "exact", or "lanczos" for the paper's Method 2. That is slower, its error is an estimate, and it raises
            for a smooth prior.
        preconditioner
            For "lanczos": "vecchia", "laplacian" or "none".
        bounds
            As for `mode`. The same seed's unbounded draws are then each moved to the nearest point of the box, in the
            posterior's own metric. Such "projected" draws put mass on the bounds, and are not the truncated Gaussian.

        Returns
        -------
        numpy.ndarray
            The draws.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
        >>> post.sample(4000, rng=0).mean(axis=0).round(1)
        array([1., 2.])
        """
        draws = checked_count(draws, self.domain.size)
        sampler = self.sampler(draws, method, preconditioner, self._box(bounds))
        return self.problem.shown(sampler.sample(draws, rng).values)

    @watched("Finding the mode")
    def mode(self, *, bounds: Any = None) -> Array:
        """The most probable field within bounds, to `tol` posterior sds. It is not the clipped mean.

        Parameters
        ----------
        bounds
            The pair (lower, upper). Each is a number, a field, or None; for `Fields` also a dict of those by name.
            Infinite entries leave a cell free.

        Returns
        -------
        numpy.ndarray
            The field. Without bounds it is the mean.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.diag([1.0, 4.0]))
        >>> post = pk.LinearProblem([[1.0, 1.0]], cov, [6.0], noise_sd=1.0).posterior()  # the mean is (1, 4)
        >>> post.mode(bounds=(0, 3)).round(2)
        array([1.5, 3. ])
        """
        box = self._box(bounds)
        return self.mean if box is None else self.problem.shown(Projector(self, box).mode.values[0])

    def sampler(
        self, draws: int, method: str = "exact", preconditioner: str = "vecchia", box: Box | None = None
    ) -> Sampler:
        one_of(preconditioner, "preconditioner", PRECONDITIONERS)
        if box is not None:
            one_of(method, "method, with bounds,", ("exact",))
            return ProjectedSampler(projector=Projector(self, box), inner=ExactSampler(self, draws))
        if one_of(method, "method", ("exact", "lanczos")) == "exact":
            return ExactSampler(self, draws)
        self.options.require_krylov(method)
        return LanczosSampler(
            self.system.cov, self.system.hessian, self.flat_mean, self.options, self.budget, preconditioner
        )

    @watched("Estimating the information")
    def information(self, *, rng: Seed = None, rtol: float = 0.01) -> Information:
        """The KL divergence, φ_D, degrees of freedom and log evidence, each with its error.

        The direct solver gives them exactly. Otherwise random probes are added until the error of φ_D is
        below `rtol` times its value; each probe costs about one solve.

        Parameters
        ----------
        rng
            A seed or generator for the probes.
        rtol
            The relative error of φ_D to reach.

        Returns
        -------
        Information
            The estimates `kl`, `d_optimal`, `dof` and `log_evidence`.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
        >>> print(round(post.information().d_optimal.value, 3))  # log 2 + log 5
        2.303
        """
        return information(self, Streams.from_seed(rng), positive_number(rtol, "rtol"))

    @watched("Estimating each field's share")
    def shares(self, *, rng: Seed = None) -> dict[str, Estimate]:
        """How the degrees of freedom divide among the parts of `Fields`.

        Parameters
        ----------
        rng
            The seed of the probes, which a large problem needs.

        Returns
        -------
        dict
            For each field an `Estimate` of how many of its parameters the data determine. They add up to `dof`.

        Examples
        --------
        >>> one = pk.Matern(pk.Grid({"x": [0.0]}), 0.5, 1.0)
        >>> fields = pk.Fields({"u": one, "v": 3 * one})
        >>> post = pk.LinearProblem(fields.operator({"u": [[1]], "v": [[1]]}), fields, noise_sd=1.0).posterior()
        >>> {name: round(share.value, 3) for name, share in post.shares().items()}
        {'u': 0.2, 'v': 0.6}
        """
        if not self.domain.members:
            raise ValueError("shares needs a problem whose cov is Fields. For one field, see information().dof.")
        if len(self.domain.members) == 1:
            return dict.fromkeys(self.domain.members, self.information(rng=rng).dof)
        return shares(self, Streams.from_seed(rng))

    @watched("Estimating the sds")
    def sd(self, *, rng: Seed = None, rtol: float = 0.02, draws: int | None = None) -> Spread:
        """The sd of every cell, as an `Estimate` whose `.value` and `.error` are fields.

        It is exact with the direct solver. Otherwise it comes from draws with a control variate: as many as bring the
        root-mean-square relative error down to `rtol`, or just `draws` of them. `.solves` counts them.

        Parameters
        ----------
        rng
            A seed or generator for the draws.
        rtol
            The root-mean-square relative error to reach.
        draws
            A fixed number of draws, at least 8, in place of `rtol`.

        Returns
        -------
        Spread
            The sds and their errors.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
        >>> (post.sd().value ** 2).round(3)
        array([0.5, 0.2])
        """
        draws = None if draws is None else whole_number(draws, "draws", minimum=8)
        self.problem.require_unbounded("sd")
        flat = spread(self, self.problem.cells, Streams.from_seed(rng), positive_number(rtol, "rtol"), draws)
        return Spread(self.problem.blanked(flat.value), self.problem.blanked(flat.error), flat.solves)

    def _rows(self, source: Any, name: str) -> Weights:
        domain = self.domain
        if not hasattr(source, "matvec") and not hasattr(source, "nnz"):
            shape, labels = np.shape(source), Labels.of(source)
            members = domain.members if shape[-1:] != (domain.size,) else {}
            if fitting := [key for key, each in members.items() if shape in (each.shape, (each.size,))]:
                raise ValueError(
                    f"{name} covers one field, but the problem holds {list(members)}. Say which, as in "
                    f"problem.cov.operator({{{fitting[0]!r}: {name}.reshape(1, -1)}})."
                )
            labelled = labels and labels.telling and labels.size == domain.size
            by_name = labels and labelled and try_places(labels, domain.labels) is not None
            part = domain.of_each_part
            if part is not None and shape == part.shape and not is_complex(bare(source)):
                source = part.align(source, name).reshape(1, -1)
            elif len(shape) == 1 or by_name or (shape == domain.shape and shape[-1] != domain.size):
                source = domain.align(source, name, allow_missing=self.problem.outside is not None).reshape(1, -1)
                if self.problem.outside is not None and source.size == domain.size:
                    source[np.isnan(source) & self.problem.outside] = 0.0
        weights = read_operator(source, domain, name)
        return replace(weights, rows=None) if weights.in_parts else weights

    @watched("Solving for the functionals")
    def functional(self, C: Any) -> Functional:
        """The mean (q,) and covariance (q, q) of C·s, by one solve for each of C's rows; a field counts as one row.

        Parameters
        ----------
        C
            A matrix or operator with q rows and a column for each cell, or a field of weights.

        Returns
        -------
        Functional
            The `mean`, `cov` and `sd`, with no Monte Carlo error.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
        >>> total = post.functional(np.ones(2))
        >>> print(total.mean.round(3), total.cov.round(3))
        [3.] [[0.7]]
        """
        self.problem.require_unbounded("functional")
        operator, outside = self._rows(C, "C").operator, self.problem.outside
        if outside is not None and operator.apply((outside * (2 + np.cos(np.arange(len(outside)))))[:, None]).any():
            raise ValueError(
                "C has weights in cells outside the mask, which forward leaves out. Multiply it by the mask."
            )
        return functional(self, self.problem.on_parts(operator))

    @watched("Predicting")
    def predict(
        self,
        forward: Any = None,
        noise_sd: Any = None,
        *,
        sites: Any = None,
        field: str | None = None,
        sd: Any = None,
        offset: Any = None,
        rng: Seed = 0,
        rtol: float = 0.02,
    ) -> Prediction:
        """The `.mean` and `.sd` of new readings, with their noise if `noise_sd` is given, and their `.field_sd` without.

        New readings are like the data: they see the whole field, a random `mu` included. An offset or an effect that is the
        same for all data carries over, and any other must be given. Without `noise_sd`, naming a `field`, or a `forward`
        for only some of several fields, asks for those terms alone. A few readings are solved for; more are treated as by `sd`.

        Parameters
        ----------
        forward
            A row for each new reading. Beside `sites` it is added to them, as the covariates of a coefficient are.
        noise_sd
            The sd of their noise, one for all or one for each.
        sites
            A table of sites at which to read the field, as for ``observe``. They may lie anywhere that the kernel reaches.
            Several `Fields` are summed, and so is each effect whose dimension is a column of the table.
        field
            The one of several `Fields` to read, in place of their sum.
        sd
            For a `Scaled` covariance whose sd varies: that at the sites; for several fields, a dict of those.
        offset
            That of the new readings. By default it is the data's, which must then be one number.
        rng, rtol
            As for `sd`.

        Returns
        -------
        Prediction
            A mean and sds for each reading.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
        >>> new = post.predict(np.array([[0.5, 0.5]]), noise_sd=1.0)
        >>> print(new.mean.round(3), (new.sd**2).round(3))  # 1 + (0.5 + 0.2)/4
        [1.5] [1.175]
        """
        if sites is None and (forward is None or field is not None):
            raise TypeError("predict needs forward or sites, and field goes only with sites.")
        problem = self.problem
        problem.require_unbounded("predict")
        weights = None if forward is None else self._rows(forward, "forward")
        if sites is None and weights is not None:
            new = NewObservations(problem, weights.operator, weights.rows, weights.members, np.arange(self.domain.size))
        else:
            new = at_sites(problem, sites, field, sd, weights)
        if sites is not None or len(new.named) < len(self.domain.members):
            refuse_counting_twice(problem, new.named)
        some_terms = field is not None or (sites is None and len(new.named) < len(self.domain.members))
        like_data = noise_sd is not None or not some_terms
        if offset is None:
            offset = data_offset(problem) if like_data else 0.0
        operator = new.problem.on_parts(with_effects(problem, new) if like_data else new.operator)
        labels, count = new.labels, operator.shape[0]
        if weights is not None and weights.in_parts:
            offsets = complex_parts(offset) if is_complex(offset) else (offset, 0.0)
            offset = np.concatenate([per_datum(each, count // 2, "offset") for each in offsets])
            noise_sd = (
                None if noise_sd is None else np.tile(per_datum(noise_sd, count // 2, "noise_sd", positive=True), 2)
            )
        if labels is None or not labels.indexed:
            check_agreement({"offset": offset, "noise_sd": noise_sd}, None)
        require_one_unit({"offset": unit_of(offset), "noise_sd": unit_of(noise_sd)})
        noise = 0.0 if noise_sd is None else per_datum(noise_sd, count, "noise_sd", positive=True, labels=labels)
        offset = per_datum(offset, count, "offset", labels=labels)
        posterior = self if new.problem is problem else Inversion(new.problem, self.options)
        own = spread(posterior, operator, Streams.from_seed(rng), positive_number(rtol, "rtol"))
        total = np.hypot(own.value, noise)
        error = own.error * own.value / np.where(total > 0, total, 1.0)
        index = labels.as_index() if labels and labels.telling else None
        return Prediction(posterior.mean_of(operator) + offset, total, own.value, error, index)

    @watched("Estimating the correlations")
    def correlation(self, cell: Any, *, rng: Seed = None, rtol: float = 0.02) -> Estimate:
        """The posterior correlation of every cell with `cell`.

        Parameters
        ----------
        cell
            An index, flat or not, or a dict of coordinates.
        rng, rtol
            As for `sd`.

        Returns
        -------
        Estimate
            The correlations and their errors, as fields.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> post = pk.LinearProblem([[1.0, 1.0]], cov, noise_sd=1.0).posterior()  # only the sum is read
        >>> post.correlation({"x": 0.0}).value.round(3)
        array([ 1. , -0.5])
        """
        unit, sd, cells = self._unit(cell), self.sd(rng=rng, rtol=rtol), self.problem.cells
        column = condition(self, unit[:, None] if cells is None else cells.adjoint(unit[:, None]), 1)
        covariances = self.problem.blanked(self.problem.whole(column.images[:, 0].copy()))
        own, index = math.sqrt(column.variances[0]) or 1.0, unit.reshape(sd.value.shape) > 0
        others = np.where(sd.value > 0, sd.value, np.inf)
        values = np.where(index, 1.0, np.clip(covariances / (own * others), -1, 1))
        return Estimate(values, ~index * (np.abs(values) * sd.error / others + column.errors[0] / own))

    def _unit(self, cell: Any) -> Array:
        unit = self.domain.unit_field(cell)
        if self.problem.outside is not None and unit[self.problem.outside].any():
            raise ValueError(f"The cell {cell!r} is outside the mask.")
        return unit

    @watched("Solving for the resolution")
    def resolution(self, cell: Any) -> Array:
        """The point-spread function: how the mean responds to a unit anomaly in `cell`.

        Parameters
        ----------
        cell
            As for `correlation`.

        Returns
        -------
        numpy.ndarray
            The response, as a field.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> post = pk.LinearProblem([[1.0, 1.0]], cov, noise_sd=1.0).posterior()  # only the sum is read
        >>> post.resolution(0).round(3)
        array([0.333, 0.333])
        """
        rhs = self.system.apply_forward(self.problem.apart(self._unit(cell))[:, None])
        size = float(np.linalg.norm(rhs)) or 1.0
        update = self.solve(self.planner.route(1), rhs / size, 1e-4 * self.options.tol).update[:, 0]
        return self.problem.blanked(size * self.problem.whole(update))

    @watched("Placing sensors")
    def place_sensors(self, candidates: Any, noise_sd: Any, count: int, *, rng: Seed = None) -> Design:
        """Greedily choose `count` distinct rows of `candidates` that raise φ_D most; no data values are needed.

        With many candidates, draws pick a shortlist, so the choice is nearly greedy. The `.gains` are exact either way.

        Parameters
        ----------
        candidates
            A matrix or operator with a row for each possible sensor, such as ``domain.observe(sites)``.
        noise_sd
            The sd of their noise, one for all or one for each.
        count
            The number of sensors to choose.
        rng
            A seed or generator for the shortlist's draws.

        Returns
        -------
        Design
            The chosen rows in order, as `indices`, and their `gains`.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
        >>> design = post.place_sensors(np.eye(2), noise_sd=1.0, count=1)
        >>> print(design.indices, design.gains.round(3))  # log(1 + 0.5)
        [0] [0.405]
        """
        weights, count = self._rows(candidates, "candidates"), whole_number(count, "count")
        if weights.in_parts:
            raise TypeError("place_sensors chooses one real reading at a time, and these candidates are complex.")
        operator, labels = self.problem.on_parts(weights.operator), weights.rows
        if count > operator.shape[0]:
            raise ValueError(f"count is {count}, but there are only {operator.shape[0]} candidates.")
        white = operator.scaled(1 / per_datum(noise_sd, operator.shape[0], "noise_sd", positive=True, labels=labels))
        return place_sensors(self, white, count, Streams.from_seed(rng))

    @watched("Leaving out each datum")
    def loo(self, *, rng: Seed = None, probes: int | None = None) -> LeaveOneOut:
        """Leave-one-out predictions and standardised residuals.

        They are exact up to a few thousand data. Otherwise `probes` solves estimate the predictive variances.

        Parameters
        ----------
        rng
            A seed or generator for the probes.
        probes
            The number of those solves: 32 by default, and at least 8.

        Returns
        -------
        LeaveOneOut
            Each datum's prediction from all others.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
        >>> (post.loo().sd ** 2).round(3)  # independent data keep their prior variances
        array([2., 5.])
        """
        return leave_one_out(
            self, Streams.from_seed(rng), None if probes is None else whole_number(probes, "probes", minimum=8)
        )

    @watched("Checking the scales")
    def check(self, *, rng: Seed = None) -> Check:
        """Test the stated noise and prior against the data, and warn if the data contradict either.

        Parameters
        ----------
        rng
            A seed or generator for the probes.

        Returns
        -------
        Check
            The sds that the data suggest over the stated ones, and a `complaint` that is empty if all is well.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
        >>> post.check(rng=0).complaint
        ''
        """
        if (result := check_scales(self, self.information(rng=rng).dof)).complaint:
            warn(result.complaint)
        return result

    @watched("Finding the spectrum")
    def spectrum(self, count: int = 50) -> Estimate:
        """The `count` largest eigenvalues of λ⁻²H_Q, from below; the error is what the last two Krylov blocks added.

        Parameters
        ----------
        count
            The most eigenvalues to find.

        Returns
        -------
        Estimate
            The eigenvalues in descending order, and their errors.

        Examples
        --------
        >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
        >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
        >>> post.spectrum(2).value.round(3)
        array([4., 1.])
        """
        return spectrum(self.system, whole_number(count, "count"))

    def _shown(self) -> dict[str, Any]:
        return {"problem": self.problem, "tol": self.options.tol, "solver": self.options.solver}
