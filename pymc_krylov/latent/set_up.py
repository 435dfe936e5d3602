"""Sets up the exact chain: fits its reference Gaussian and its proposals for the hyperparameters θ, in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from ..backend import Array, ConvergenceError, OutOfRange, Streams, available_memory
from ..backend.progress import Progress
from ..covariances.roots import Root
from ..linear.inversion import SolveOptions
from ..linear.model import LinearModel
from ..linear.solvers.base import Route
from ..linear.solvers.direct import Direct
from ..marginal.chain import HyperSampler, HyperState
from ..marginal.evidence import Evidence
from ..marginal.modes import HyperMode, find_modes
from ..marginal.posterior import HyperPosterior
from ..operators.base import Dense
from .chain import LatentSampler
from .gaussian_data import with_gaussian_data
from .laplace import FieldMode, LaplaceEvidence
from .matching import matched_reference
from .model import Latent
from .reference import Matched, RankK, Reference, Tangent
from .tuning import new_tuners

#: The most rounds of fitting the reference and then θ, and the posterior sds by which θ moves in the last.
_ROUNDS, _SETTLED = 12, 0.4
#: The reference need not be at the mode to be right, so its searches are cut short.
_NEWTON_STEPS = 40
_MOST_MODES = 4
#: The pilot that centres the proposals: its rounds, and the sweeps of each.
_PILOT_ROUNDS, _PILOT_SWEEPS = 4, 12
#: Below this cost of a product with the data's covariance, a longer pilot takes no time to speak of.
_CHEAP = 2e6


@dataclass(frozen=True)
class ChainSettings:
    """`method` and `rank` are as the user gave them to the fields. `closely` says that nothing will correct the proposals."""

    method: str = "auto"
    rank: int | None = None
    closely: bool = False


def reference_around(mode: FieldMode, settings: ChainSettings, options: SolveOptions, moving: bool) -> Reference:
    """The Laplace approximation in a form that is cheap to solve with. `moving` says that θ will change."""
    around = mode.around
    jacobian = around.link.jacobian
    if settings.rank is None and (jacobian is None or isinstance(jacobian, Dense)):
        return Tangent(around, on_predictors=jacobian is None)
    # HMC pays for each vector at every step and copes with a rough Gaussian; the other moves need a good one.
    cells = len(mode.deviation)
    most = int(np.clip(4e6 / cells, 100, 400)) if settings.method in ("auto", "hmc") else 1500
    most = min(most, int(available_memory() / (100 * cells)), 128 if moving else most)
    kept = 0 if settings.rank else around.link.direct
    return RankK(around, mode.deviation, kept, settings.rank, most, options.memory)


def _route(problem: LinearModel, evidence: Evidence, moving: bool) -> Route:
    # Beside a factor of its own a solve is one step. For other θ, Vecchia's factor does as well for far less.
    if moving and evidence.at_points and evidence.options.solver != "direct" and evidence.cost > 1e9:
        evidence = Evidence(problem, evidence.options.with_solver("krylov"), evidence.streams)
    return evidence.route(problem.system, many_solves=True)


def _constant(value: Latent, x: Array) -> Latent:
    return value


def method_one_sampler(problem: LinearModel, rank: int, options: SolveOptions) -> LatentSampler:
    """For linear Gaussian data: the paper's Gaussian of this `rank` as the reference."""
    latent = with_gaussian_data(problem)
    reference = RankK(latent.linearised(latent.base), np.zeros(problem.domain.size), 0, rank, rank, options.memory)
    route = Direct(reference.problem(latent).system)
    return LatentSampler(partial(_constant, latent), reference, route, problem.prior.root, options)


def _largest_root(latent_at: Callable[[Array], Latent], plausible: list[Array]) -> Root:
    """The largest root among these θ, so that nearly all have one of its form."""
    return max((latent_at(x).prior.prior.fixed_noise_root() for x in plausible), key=lambda root: root.size)


def _gradients_of_log_r(
    sampler: LatentSampler, x: Array, axes: Array, white: Array, kernel: str, sweeps: range, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Samples of the gradient of log r along the `axes`, from a short chain at this θ; and its last noise.

    The `sweeps` below zero are not counted.
    """
    state = sampler.state(HyperState(x, 0.0, None), white)
    tuner = new_tuners()[kernel]
    states = []
    for sweep in sweeps:
        state, outcome = sampler.move_field(state, kernel, tuner.step, rng)
        tuner.record(outcome.move.probability)
        states += [state] * (sweep >= 0)
    gradients = np.zeros((len(states), len(axes)))
    # Changing sides, so that the curvature cancels in each pair. One set-up serves all states on a side.
    for (number, axis), (first, step) in product(enumerate(axes), enumerate((0.5, -0.5))):
        target = sampler.conditional(HyperState(x + step * axis, 0.0, None))
        for row, each in zip(gradients[first::2], states[first::2]):
            assert each.white is not None
            row[number] = (each.potential - target.potential(target.draw(each.white)[0])) / step
    if not np.isfinite(gradients).all():
        raise ConvergenceError("The likelihood is zero close to the hyperparameters' mode.")
    assert state.white is not None
    return gradients.reshape(-1, 2, len(axes)).mean(axis=1), state.white


def _tilted(target: HyperPosterior, tilt: Array) -> HyperPosterior:
    return replace(target, log_prior=lambda x: target.log_prior(x) + float(tilt @ x))


def _centring_tilt(
    sampler: LatentSampler, target: HyperPosterior, mode: HyperMode, settings: ChainSettings, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The tilt that moves the mode of θ given the pseudo-data to that of the true posterior; and that mode.

    Many sparse counts set the two apart by several sds, and a chain sticks where its proposals are rare.
    """
    progress = Progress("Centring the proposals")
    tilt = np.zeros(target.size)
    system = sampler.reference.problem(sampler.anchor(mode.x)).system
    white = 0.7 * rng.standard_normal(sampler.root.size + system.size)
    kernel = "pcn" if settings.method == "pcn" else "hmc"
    length = 4 * _PILOT_SWEEPS if settings.closely and system.cost < _CHEAP else _PILOT_SWEEPS
    for count in range(_PILOT_ROUNDS):
        axes = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(mode.covariance) + np.eye(target.size))).T
        try:
            gradients, white = _gradients_of_log_r(
                sampler, mode.x, axes, white, kernel, range(-2 if count else -6, length), rng
            )
        except (ConvergenceError, OutOfRange):  # any tilt is right, and the chain reports such failures itself
            break
        shift = gradients.mean(axis=0) - axes @ tilt
        size = float(np.linalg.norm(shift))
        noise = gradients.var(axis=0, ddof=1).sum() / len(gradients)
        progress(f"round {count + 1}, {size:.2g} sd off")
        centred = size**2 < 2 * noise + 0.1
        if size**2 > noise and (settings.closely or not centred):
            tilt = tilt + np.linalg.solve(axes, shift) * min(1 - noise / size**2, 2.5 / size)
            mode = find_modes(_tilted(target, tilt), 0.03, several=False, origin=mode.x)[0]
        if centred or (settings.closely and size < 1):
            break
    return tilt, mode.x


class _ReferenceFit:
    """Alternates between the reference at θ and the mode of θ given that reference."""

    def __init__(self, laplace: HyperPosterior, mode: FieldMode, settings: ChainSettings, streams: Streams) -> None:
        self.laplace = laplace
        self.fitter: LaplaceEvidence = laplace.likelihoods[0]  # type: ignore[assignment]
        self.settings = settings
        self.streams = streams
        self.mode = mode
        self.x = np.zeros(laplace.size)
        latent = mode.around.latent
        self.matched: Matched | None = None
        if latent.likelihood.separable and settings.rank is None:
            self.matched = Matched.of(latent, mode.problem, mode.route, self.fitter.linear, streams.child(0))
        self.reference = self.matched or self._around_mode()
        self.evidence = self._evidence()

    def latent_at(self, x: Array) -> Latent:
        return self.laplace.problems(x)[0]

    def _around_mode(self) -> Reference:
        return reference_around(self.mode, self.settings, self.fitter.options, self.laplace.size > 0)

    def _evidence(self) -> Evidence:
        problem = self.mode.problem if self.matched else self.reference.problem(self.mode.around.latent)
        options = self.fitter.options if self.matched else self.fitter.options.with_solver("auto")
        evidence = Evidence(problem, options, self.streams.child(1))
        evidence.has_vecchia = False  # the pseudo-data's noise is too uneven for it
        return evidence

    @property
    def target(self) -> HyperPosterior:
        """The posterior of θ given the pseudo-data."""
        reference = self.reference
        return replace(
            self.laplace,
            problems=lambda x: [reference.problem(self.latent_at(x))],
            likelihoods=[self.evidence],
            anchor=None,
        )

    def _refit(self, first: bool) -> None:
        if self.matched:
            self.reference = self.matched = self.matched.improved(
                self.latent_at(self.x), self.evidence, self.streams.child(0)
            )
        elif not first:
            self.mode = self.fitter.search(self.latent_at(self.x), self.mode.around.predictors, most=_NEWTON_STEPS)
            self.reference = self._around_mode()
            self.evidence = self._evidence()

    def run(self) -> HyperMode | None:
        progress = Progress("Fitting Gaussian pseudo-data")
        for count in range(_ROUNDS):
            self._refit(first=not count)
            progress(f"round {count + 1}")
            if not self.laplace.size:
                return None
            mode = find_modes(self.target, 0.03, several=False, origin=self.x)[0]
            distance = mode.distance(self.x)
            self.x = mode.x
            if distance < _SETTLED:
                break
        return mode


def _sampler(fit: _ReferenceFit) -> LatentSampler:
    settings, streams = fit.settings, fit.streams
    mode = fit.run()
    typical = fit.reference.problem(fit.latent_at(fit.x))
    route = _route(typical, fit.evidence, mode is not None)
    if mode is None:
        return LatentSampler(
            partial(_constant, fit.latent_at(fit.x)), fit.reference, route, typical.prior.root, fit.fitter.options
        )
    root = _largest_root(fit.latent_at, [fit.x])
    sampler = LatentSampler(fit.latent_at, fit.reference, route, root, fit.fitter.options)
    tilt, x = _centring_tilt(sampler, fit.target, mode, settings, streams.generator(2))
    hyper = HyperSampler(_tilted(fit.target, tilt), streams.generator(0), x)
    plausible = [hyper.modes[0].x, *hyper.fit.resample(streams.generator(1), 12, 0.4)]
    return replace(sampler, root=_largest_root(fit.latent_at, plausible), hyper=hyper, tilt=tilt)


def _field_modes(laplace: HyperPosterior, streams: Streams) -> list[FieldMode]:
    fitter: LaplaceEvidence = laplace.likelihoods[0]  # type: ignore[assignment]
    (latent,) = laplace.problems(np.zeros(laplace.size))
    return fitter.modes(latent, streams.child(2), most=_NEWTON_STEPS)[:_MOST_MODES]


def fit_samplers(laplace: HyperPosterior, settings: ChainSettings, streams: Streams) -> list[LatentSampler]:
    """A sampler around each of the field's modes. `laplace` is the posterior of θ, with latent models as its problems."""
    return [_sampler(_ReferenceFit(laplace, mode, settings, streams)) for mode in _field_modes(laplace, streams)]


def approximate_sampler(laplace: HyperPosterior, streams: Streams) -> LatentSampler:
    """As `fit_samplers`, with a reference that is matched closely enough to be the answer."""
    mode, *others = _field_modes(laplace, streams)
    if others:
        raise ConvergenceError(
            "The field has several modes, which no one Gaussian describes. Leave out approximate=True."
        )
    fit = _ReferenceFit(laplace, mode, ChainSettings(closely=True), streams)
    sampler = _sampler(fit)
    latent = fit.latent_at(sampler.hyper.modes[0].x if sampler.hyper else fit.x)
    if fit.matched:
        return replace(sampler, reference=fit.matched.settled(latent, fit.evidence, streams.child(3)))
    mode = fit.fitter.search(latent, fit.mode.around.predictors, most=_NEWTON_STEPS)
    reference = matched_reference(mode, fit.fitter.linear, streams.child(3))
    return replace(
        sampler, reference=reference, route=_route(reference.problem(latent), fit.fitter.linear, laplace.size > 0)
    )
