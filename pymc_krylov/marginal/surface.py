"""The marginal likelihood as a polynomial surface over a box of coordinates, with its checked error."""

import math
from dataclasses import dataclass

import numpy as np

from ..backend import Array, Streams
from .family import Family
from .interpolation import SparseInterpolant
from .profiles import GROUPS, Profile, Terms
from .progress import Progress

_MAX_PROFILES = 400
#: Past the box's edge, the polynomial levels off within this share of its half-width, and a wall pushes back.
_OVERHANG, _WALL = 0.05, 0.15


@dataclass(frozen=True, eq=False)
class Box:
    """The points centre + axes·z for z in [−1, 1]^d. `axes` is lower triangular, so the last z moves only t."""

    centre: Array
    axes: Array

    @classmethod
    def around(cls, points: Array) -> "Box":
        """A box, sheared along the correlations of `points`, that leaves room for their distribution's tails."""
        if not points.shape[1]:
            return cls(np.zeros(0), np.zeros((0, 0)))
        mean = points.mean(axis=0)
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + 1e-8 * np.eye(len(mean)))
        white = np.linalg.solve(factor, (points - mean).T)
        low, high = np.minimum(1.6 * white.min(axis=1), -5.5), np.maximum(1.6 * white.max(axis=1), 5.5)
        return cls(mean + factor @ (low + high) / 2, factor * (high - low) / 2)


@dataclass(frozen=True, eq=False)
class Members:
    """Members of a family, one in each row."""

    logs: Array
    trends: Array


def _packed(terms: Terms, noise_logdet: float) -> Array:
    """The terms in a form that interpolates well, and is a valid likelihood whatever the interpolation does.

    The Gram matrix is held as RᵀR for a lower triangular R. Its corner is the least misfit that any trend leaves,
    which spans many orders of magnitude as the noise vanishes, and so is held as a logarithm.
    """
    values, vectors = np.linalg.eigh(terms.gram[::-1, ::-1])
    upper = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 1e-15 * values[-1]))).T, mode="r")
    factor, mean = (upper * np.sign(np.diag(upper))[:, None])[::-1, ::-1], terms.logdets.mean()
    head = [mean + noise_logdet, 2 * math.log(factor[0, 0]), terms.bias]
    return np.concatenate([head, terms.logdets - mean, factor.ravel() / factor[0, 0]])


class Surface:
    """A smooth function of the hyperparameters, fixed by `streams`, that costs microseconds to evaluate.

    A `local` surface has its nodes as near the centre as the solver's noise allows, so that a quadratic is nearly
    Taylor's: a step along a narrow ridge needs the true gradient.
    """

    def __init__(self, family: Family, box: Box, streams: Streams, *, rough: bool, local: bool = False) -> None:
        self.family, self.box, self.streams, self.rough = family, box, streams, rough
        self._inverse = np.linalg.inv(box.axes)
        self._profiles: dict[tuple[float, ...], Profile] = {}
        self._shared = family.dim - family.scale_is_free  # the coordinates that need a profile of their own
        self._constant = family.sizes.sum() * math.log(2 * math.pi) + family.reference.noise_logdet
        self.runs, self._progress = 0, Progress("Interpolating the hyperparameters' likelihood")
        #: The stiffness of a spring towards the centre, by which the search for the mode limits its steps.
        self.pull = 0.0
        self._zoom = 1.0
        self.polynomial = SparseInterpolant(family.dim, self._node)
        if local:
            self._zoom = max(1.0, 0.1 / math.sqrt(self.bias + 4e-5))

    def _node(self, node: Array) -> Array:
        z = node / self._zoom
        key = tuple(z[: self._shared])
        if key not in self._profiles:
            if not self.family.scale_is_free:  # no profile is used twice, so none need be kept
                self._profiles = {}
            self.runs += 1
            self._progress(f"{self.runs} runs")
            lowest = self.box.centre + self.box.axes @ np.append(key, [-1.0] * self.family.scale_is_free)
            self._profiles[key] = self.family.profile(lowest, self.streams, rough=self.rough)
        coordinates = self.box.centre + self.box.axes @ z
        return _packed(self._profiles[key].at(self.family.scale(coordinates)), self.family.ratio_logdet(coordinates))

    def _terms(self, z: Array) -> tuple[Array, Array]:
        """The polynomial's terms at z, and their derivatives by it."""
        terms, slopes = self.polynomial.basis_and_gradient(self._zoom * z)
        return terms, self._zoom * slopes

    def position(self, logs: Array) -> Array:
        """z, which is within [−1, 1] where the surface is valid."""
        return (self.family.coordinates(logs) - self.box.centre) @ self._inverse.T

    def _scaled_residuals(self, members: Members) -> Array:
        noise = np.array([self.family.noise_logs(logs)[0] for logs in members.logs])
        return self.family.residual(members.trends) * np.exp(-noise)[:, None]

    def fit(self, members: Members, tol: float, *, degree: int | None = None) -> None:
        """Refine until the log likelihood should be within `tol` at `members`, or up to a total `degree`."""
        inside, residuals = np.clip(self.position(members.logs), -1, 1), self._scaled_residuals(members)
        width = residuals.shape[1]
        # The tails matter less, but must not turn into false modes: they get the same test at a lower weight.
        spread = np.random.default_rng(0).uniform(-1, 1, inside.shape)
        weights = np.repeat([1.0, 0.05], len(inside))

        def images(packed: Array) -> Array:
            return residuals @ packed[3 + GROUPS :].reshape(width, width).T

        # Sensitivities at a typical member, whose misfit is about the number of data.
        centre = self.polynomial.surpluses[0]
        typical = np.maximum(np.square(images(centre)).sum(axis=1), 1e-300)
        misfit = float(np.clip(np.median(typical) * math.exp(centre[1]), 1, 2 * self.family.sizes.sum()))

        def effect(surplus: Array, values: Array) -> float:
            # A trend's own part of the misfit is about 1 for each coefficient.
            turns = np.linalg.norm(images(surplus), axis=1) * np.sqrt(misfit / typical)
            changes = abs(surplus[0]) + misfit * abs(surplus[1]) + turns * (2 * math.sqrt(width) + turns)
            return float((np.abs(values) * weights * np.tile(changes, 2)).max()) / 2

        def allowed(term: tuple[int, ...]) -> bool:
            shared = term[: self._shared]
            known = (self.polynomial.degrees[:, : self._shared] == shared).all(axis=1).any()
            return bool(known or (sum(shared) <= (degree or np.inf) and self.runs < _MAX_PROFILES))

        self.polynomial.refine(self._node, effect, self._zoom * np.vstack([inside, spread]), tol, allowed)

    def forget_profiles(self) -> None:
        self._profiles = {}

    def _log_likelihood(self, packed: Array, logs: Array, trend: Array) -> tuple[float, Array, float, Array]:
        """The value, and its derivatives by `packed`, by the log of the first noise scale and by the trend."""
        family, count = self.family, int(self.family.sizes.sum())
        noise, residual = family.noise_logs(logs)[0], family.residual(trend)
        size, factor = np.exp(packed[1] - 2 * noise), packed[3 + GROUPS :].reshape(len(residual), -1)
        image = factor @ residual
        misfit = float(size * image @ image)
        by_packed = np.concatenate(
            [[-0.5, -misfit / 2], np.zeros(1 + GROUPS), -size * np.outer(image, residual).ravel()]
        )
        value = -(self._constant + packed[0] + misfit) / 2 - count * noise
        return float(value), by_packed, misfit - count, -size * image @ factor @ family.trend_map

    def evaluate(self, logs: Array, trend: Array) -> tuple[float, Array, Array]:
        """The log marginal likelihood, and its gradients by `logs` and `trend`."""
        if not (np.isfinite(logs).all() and np.isfinite(trend).all()):
            return -np.inf, np.zeros_like(logs), np.zeros_like(trend)
        z = self.position(logs)
        beyond = z - np.clip(z, -1, 1)
        bend = np.tanh(beyond / _OVERHANG)
        terms, slopes = self._terms(z - beyond + _OVERHANG * bend)
        with np.errstate(over="ignore", invalid="ignore"):
            value, by_packed, by_noise, by_trend = self._log_likelihood(terms @ self.polynomial.surpluses, logs, trend)
            by_z = slopes @ (self.polynomial.surpluses @ by_packed) * (1 - bend**2) - beyond / _WALL**2
            by_logs = (by_z - self.pull * z) @ self._inverse @ self.family.jacobian
            by_logs[self.family.noise[0]] += by_noise
        return value - float(beyond @ beyond / _WALL**2 + self.pull * z @ z) / 2, by_logs, by_trend

    @property
    def bias(self) -> float:
        """What truncated runs leave out of the log likelihood at the centre."""
        return float(self.polynomial.surpluses[0, 2]) / 2

    def axes_around(self, member: Members, sds: float, radius: float) -> Array:
        """The axes of an ellipsoid for the next step from `member`, shaped by the curvature there.

        It reaches twice as far as the step from the centre did, and at least `sds` posterior sds, but nowhere past `radius`.
        """
        z = self.position(member.logs[0])
        packed = self._terms(z)[0] @ self.polynomial.surpluses
        terms = self.polynomial.surpluses @ self._log_likelihood(packed, member.logs[0], member.trends[0])[1]
        slopes = [self._terms(z + step)[1] @ terms for step in 1e-4 * np.eye(len(z) + 1, len(z))]
        hessian = 1e4 * (np.array(slopes[:-1]).reshape(len(z), len(z)) - slopes[-1])
        values, vectors = np.linalg.eigh(self._inverse.T @ hessian @ self._inverse)
        roots = np.sqrt(np.abs(values)) + 1e-12
        radii = np.minimum(max(sds, 2 * float(np.linalg.norm(roots * (self.box.axes @ z @ vectors)))) / roots, radius)
        return np.linalg.cholesky((vectors * np.maximum(radii, 1e-5 * radius) ** 2) @ vectors.T)

    def check(self, members: Members) -> float:
        """The largest error of the log likelihood at `members`, by fresh runs with the same probes."""
        errors = []
        for logs, trend in zip(members.logs, members.trends):
            coordinates = self.family.coordinates(logs)
            terms = self.family.profile(coordinates, self.streams, rough=False).at(self.family.scale(coordinates))
            exact = self._log_likelihood(_packed(terms, self.family.ratio_logdet(coordinates)), logs, trend)[0]
            errors.append(abs(self.evaluate(logs, trend)[0] - exact) + terms.bias / 2)
        return max(errors)

    def probe_shift(self, members: Members) -> float:
        """The standard error, in posterior sds, that the probes give to the posterior means; `members` are draws."""
        basis = self.polynomial.basis(np.clip(self.position(members.logs), -1, 1))
        changes = basis @ self.polynomial.surpluses[:, 3 : 3 + GROUPS] / 2
        # A small change of the log density moves no mean by more than that change's sd over the posterior.
        return float(np.sqrt(changes.var(axis=0).sum() / (GROUPS * (GROUPS - 1))))
