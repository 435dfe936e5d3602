"""A linear problem as a function of its hyperparameters, reduced to the few coordinates that need real work."""

import numpy as np
from scipy import linalg

from ..backend import Array, Streams, require_memory
from ..covariances.base import BaseCovariance
from ..covariances.parameters import within
from ..inputs import is_symbolic
from ..linear.budget import Budget
from ..linear.inversion import SolveOptions
from ..linear.model import LinearModel
from ..linear.solvers.direct import direct_memory, eigen_cost
from ..linear.solvers.point_data import data_neighbours, reads_points
from ..linear.system import System
from .profiles import DenseProfile, LanczosProfile, PointProfile, Profile, probe_count


class Family:
    """The problems that differ from `reference` by their scales, lengths and trend.

    A member is given by two vectors. `logs` holds the logarithms of the inputs `names`: λ, the parameters of
    `template`, and the first noise sd of each kind of data. `trend` holds the coefficients of the columns of `design`, by which
    A·mu + offset differs from the reference's. `examples` are `logs` in general position, the reference's first:
    they show which combinations can vary.

    The likelihood is analytic in the trend and in a common scale of noise and prior. What remains are the
    `coordinates`: the logarithms of the shape parameters, of ratios between weights and between noise scales,
    and last of t = σ²λ².
    """

    def __init__(
        self,
        reference: LinearModel,
        template: BaseCovariance,
        names: list[str],
        examples: Array,
        design: Array,
        options: SolveOptions,
    ) -> None:
        self.reference, self.template, self.names = reference, template, names
        self._shapes = [name for name in template.parameters if name.startswith("term")]
        self._terms = {f"term{number}": term for number, (_, term) in enumerate(template.terms)}
        #: The places of the noise scales in `logs`.
        self.noise = [place for place, name in enumerate(names) if name.startswith("noise_sd")]
        self.sizes = np.array([kind.size for kind in reference.readings])
        self.budget = Budget.for_system(reference.system, options.memory, options.device)
        self._origin, self._kinds = examples[0], len(self.sizes)
        full = np.array([self._all_coordinates(logs) for logs in examples])
        self._full_origin, changes = full[0], full - full[0]
        self._free: list[int] = []
        for index in range(full.shape[1]):
            if np.linalg.matrix_rank(changes[:, [*self._free, index]], tol=1e-8) > len(self._free):
                self._free.append(index)
        self._expansion = np.linalg.lstsq(changes[:, self._free], changes)[0].round(12)
        self.dim = len(self._free)
        #: Whether the last coordinate changes t alone, so that one profile serves its whole range.
        self.scale_is_free = bool(self.dim) and self._free[-1] == full.shape[1] - 1
        steps = [self._all_coordinates(self._origin + step) - full[0] for step in np.eye(len(self._origin))]
        #: The derivative of the coordinates by `logs`.
        self.jacobian = np.array(steps).round(6)[:, self._free].T
        self._reduce_trend(design)
        system = reference.system
        self.probes = probe_count(system)
        affordable = (
            eigen_cost(system) < 200 * self.probes * system.cost and 3 * direct_memory(system) < self.budget.total
        )
        self.dense = options.solver == "direct" or (options.solver == "auto" and affordable)
        self._only: Profile | None = None
        # On few points, the runs that serve all t at once are cheaper.
        many_points = not self.dense and system.size > 1000 and reads_points(system)
        self.neighbours = data_neighbours(system) if many_points else None
        self.scale_is_free &= not many_points
        if options.solver == "direct":
            require_memory(3 * direct_memory(system), 'solver="direct"', 'Use solver="auto" or "krylov".')

    def noise_logs(self, logs: Array) -> Array:
        """The logarithm of each kind's noise scale, relative to the reference's."""
        return (logs - self._origin)[self.noise]

    def _all_coordinates(self, logs: Array) -> Array:
        named, noise, terms = dict(zip(self.names, logs)), self.noise_logs(logs), enumerate(self.template.terms)
        weights = np.array([named[f"cov.weight{i}"] if is_symbolic(own) else np.log(own) for i, (own, _) in terms])
        shapes, scale = [named[f"cov.{name}"] for name in self._shapes], 2 * noise[0] + 2 * named["lam"] - weights[0]
        return np.concatenate([shapes, weights[1:] - weights[0], noise[1:] - noise[0], [scale]])

    def coordinates(self, logs: Array) -> Array:
        return self._full_origin[self._free] + (logs - self._origin) @ self.jacobian.T

    def _expand(self, coordinates: Array) -> Array:
        return self._full_origin + (coordinates - self._full_origin[self._free]) @ self._expansion

    def contains(self, logs: Array) -> bool:
        """Whether `logs` varies only in the ways that the examples did."""
        return bool(np.allclose(self._expand(self.coordinates(logs)), self._all_coordinates(logs), rtol=0, atol=1e-6))

    def scale(self, coordinates: Array) -> float:
        """t"""
        return float(np.exp(self._expand(coordinates)[-1]))

    def ratio_logdet(self, coordinates: Array) -> float:
        """What the ratios between the noise scales add to log det R."""
        return 2 * float(self.sizes[1:] @ self._expand(coordinates)[-self._kinds : -1])

    def _reduce_trend(self, design: Array) -> None:
        """An orthonormal `basis` of the whitened residuals of all members; the first column is what no trend explains."""
        pieces = np.split(design, np.cumsum(self.sizes)[:-1])
        white = np.concatenate([kind.whitener.apply(piece) for kind, piece in zip(self.reference.readings, pieces)])
        norms = np.linalg.norm(white, axis=0)
        span = linalg.orth(white / np.where(norms > 0, norms, 1), 1e-12) if white.size else white[:, :0]
        data = self.reference.white_data
        rest = data - span @ (span.T @ data)
        size = np.linalg.norm(rest)
        self.basis = np.column_stack([rest / size if size else np.eye(len(rest), 1), span])
        self._at_reference = np.append(size, span.T @ data)
        #: The derivative of `residual` by the trend.
        self.trend_map = -np.vstack([np.zeros(white.shape[1]), span.T @ white])

    def residual(self, trend: Array) -> Array:
        """The whitened residual's coefficients in `basis`."""
        return self._at_reference + trend @ self.trend_map.T

    def _system(self, coordinates: Array) -> tuple[System, Array]:
        cuts = np.cumsum([len(self._shapes), len(self.template.terms) - 1, self._kinds - 1])
        shapes, weights, noises, _ = np.split(np.exp(self._expand(coordinates)), cuts)
        named = dict(zip(self._shapes, shapes)) | {f"weight{i}": each for i, each in enumerate([1.0, *weights])}
        cov = self.template.rebuilt(named | {key: term.bind(within(named, key)) for key, term in self._terms.items()})
        if self._kinds == 1:
            return System(self.reference.system.forward, cov), self.basis
        rows = np.repeat([1.0, *1 / noises], self.sizes)
        return System(self.reference.system.forward.scaled(rows), cov), rows[:, None] * self.basis

    def profile(self, coordinates: Array, streams: Streams, *, rough: bool) -> Profile:
        """The expensive terms at `coordinates`, valid also at any larger t."""
        system, basis = self._system(coordinates)
        if self.dense and self.dim == self.scale_is_free:  # K never changes, so one profile serves everything
            self._only = self._only or DenseProfile(system, basis)
            return self._only
        if self.dense:
            return DenseProfile(system, basis)
        if self.neighbours is not None:
            return PointProfile(system, basis, self.neighbours, streams, rough, self.budget.device)
        return LanczosProfile(system, basis, self.scale(coordinates), self.probes, streams, self.budget, rough)
