"""The step for fields under a general likelihood."""

from contextlib import suppress
from typing import Any, ClassVar

import numpy as np

from ..backend import Array, ConvergenceError, Streams, warn
from ..mcmc.laplace import LaplaceTarget
from ..mcmc.moves import Proposals, State, metropolis
from ..mcmc.tuning import FieldKernel, ParameterProposal, Tuner
from ..mcmc.whitened import NoRoot, WhiteTarget
from .joint import Joint
from .monitors import mixing, pareto_k
from .steps import FieldStep, Stats
from .view import Point, ravel_point, unravel_point

#: The tuning steps at which the approximation is rebuilt for where the other variables have moved.
_REBUILDS = (15, 40, 100, 250)
#: Those at which the curvature in the covariance's parameters is measured.
_MEASUREMENTS = (3, 20, 50, 70, 150, 300, 500)
_LEAST_TUNING = 100
FIELD_STATS = {
    "accepted": np.bool_,
    "log_weight": np.float64,
    "kernel": np.int64,
    "step_size": np.float64,
    "evaluations": np.int64,
    "prior_error": np.float64,
    "acceptance_rate": np.float64,
    "diverging": np.bool_,
}


class LaplaceChain(FieldStep):
    """Moves the fields with their coefficients, then the parameters of their covariances."""

    default_tune_steps = None
    counters = ("sweeps", "aimed_at", "built_at", "built_from", "padded_at", "no_root")
    standard_names: ClassVar[dict[str, str]] = {"n_steps": "evaluations"} | {
        name: name for name in ("acceptance_rate", "step_size", "diverging")
    }

    def __init__(self, vars: list[Any], joint: Joint, held: list[Any], **settings: Any) -> None:
        self.joint, self.held = joint, held
        self.first, _ = joint.laplace(joint.start)
        self.first_priors = joint.random_priors(joint.start) if joint.parameters else {}
        super().__init__(
            vars, FIELD_STATS | ({"parameters_accepted": np.bool_, "no_root": np.bool_} if joint.parameters else {})
        )

    def begin(self, chain: Streams, draws: int | None) -> None:
        super().begin(chain, draws)
        self.reference, self.priors, self.built_at = self.first, self.first_priors, self.joint.start
        self.kernel = FieldKernel(self.joint.method)
        self.proposal = ParameterProposal(len(ravel_point(self.joint.start, self.joint.parameters)))
        self.sweeps = self.no_root = self.aimed_at = 0
        self.built_from, self.padded_at = 0 * self.first.dual, self.joint.start
        self.judged_at = max(draws or 500, 20)
        self.recent: list[Point] = []
        self.monitor: list[Array] = []
        self.weights: list[float] = []
        self.state: State | None = None
        self.target: LaplaceTarget | WhiteTarget = self.first
        self._hold(self.first.centre)

    def _hold(self, z: Array) -> None:
        for shared, deviation in zip(self.held, self.joint.unpack(z, self.joint.start)[0]):
            shared.set_value(deviation)

    def _aim(self, point: Point) -> None:
        """Make the target for `reference`, and carry the state over to it."""
        old, reference = self.target, self.reference
        if self.joint.parameters:
            self.target = self.joint.white_target(reference, self.priors, point)
        else:
            self.target = LaplaceTarget(self.joint.misfit(point), reference.gaussian, reference.centre, reference.dual)
        self.proposals, self.aimed_at = Proposals(self.target.gaussian, self.streams.child(self.sweeps)), self.sweeps
        if self.state is not None and self.state.deviation.size == self.target.gaussian.size:
            carried = (
                self.state.deviation if self.joint.parameters else old.locate(self.state.deviation) - reference.centre
            )
            starts = [carried, 0 * carried]
        else:  # a draw, pulled in towards the mode as far as the likelihood demands
            draw = self.proposals.take()[0]
            starts = [draw, draw / 4, 0 * draw]
        states = (State(start, self.target.potential(start)) for start in starts)
        self.state = next((state for state in states if np.isfinite(state.potential)), State(starts[-1], np.inf))

    def _rebuild(self, point: Point) -> None:
        others = [value for value in (*self.joint.parameters, *self.joint.rest) if value.dtype.startswith("float")]
        window = self.recent[len(self.recent) // 2 :]
        typical = point | {value.name: np.mean([each[value.name] for each in window], axis=0) for value in others}
        if np.abs(ravel_point(typical, others) - ravel_point(self.built_at, others)).max(initial=0.0) > 0.1:
            self.built_at, self.built_from = typical, self.reference.dual
            self.reference = self.joint.laplace(typical, self.built_from)[0]
            priors, self.priors = self.priors, self.joint.random_priors(typical) if self.joint.parameters else {}
            try:
                self._aim(point)
                self.padded_at = typical
            except NoRoot:
                self.priors = priors
                self._aim(point)
            self.kernel.restart()

    def _moved(self, point: Point, flat: Array, state: State) -> tuple[Point, WhiteTarget | None, float]:
        """The point with other parameters, its target if it has one, and the state's potential there."""
        trial = unravel_point(flat, self.joint.parameters, point)
        trial |= {variable.name: trial[variable.name].astype(variable.dtype) for variable in self.joint.parameters}
        with suppress(NoRoot):
            if self.joint.valid(trial):
                target = self.joint.white_target(self.reference, self.priors, trial)
                return trial, target, target.potential(state.deviation)
        return trial, None, np.inf

    def _move_parameters(self, point: Point, state: State, tune: bool) -> tuple[Point, State, dict[str, Any]]:
        rng, old = self.streams.generator(self.sweeps), ravel_point(point, self.joint.parameters)
        if tune and self.sweeps in _MEASUREMENTS:
            self.proposal.measure(lambda flat: self._moved(point, flat, state)[2], old)
        new, asymmetry, walked = self.proposal.propose(old, rng)
        trial, target, potential = self._moved(point, new, state)
        no_root = target is None and self.joint.valid(trial)
        move = metropolis(state, State(state.deviation, potential), rng.random(), asymmetry)
        if move.accepted and target is not None:
            self.target, point = target, trial
        if tune:
            self.proposal.adapt(new if move.accepted else old, move.probability, walked)
        self.no_root += no_root and walked and not tune
        if self.no_root > 2:
            raise ConvergenceError(
                f"The length of {self.field!r} keeps reaching values for which its padded grid has no exact root. Give it "
                "a prior with a lighter upper tail, or tune for longer."
            )
        return point, move.state, {"parameters_accepted": move.accepted, "no_root": no_root}

    def _sweep(self, point: Point, tune: bool) -> tuple[Point, dict[str, Any]]:
        if self.state is None:
            self._aim(point)
        elif tune and self.sweeps in _REBUILDS:
            self._rebuild(point)
        elif self.joint.rest:
            self.target.inner.misfit = self.joint.misfit(point)
            self.state = State(self.state.deviation, self.target.potential(self.state.deviation))
        assert self.state is not None
        self.state, stats = self.kernel.move(self.target, self.state, self.proposals, tune=tune)
        if self.joint.parameters:
            point, self.state, more = self._move_parameters(point, self.state, tune)
            stats |= more
        self.sweeps += 1
        if tune and self.sweeps <= _REBUILDS[-1]:
            self.recent.append({value.name: np.array(point[value.name]) for value in self.joint.values})
        return point, stats

    def step(self, point: Point) -> tuple[Point, Stats]:
        point = {name: np.array(value) for name, value in point.items()}
        while not self.tune and self.sweeps < _LEAST_TUNING:
            point = self._sweep(point, True)[0]
        point, stats = self._sweep(point, self.tune)
        assert self.state is not None
        z = self.target.locate(self.state.deviation)
        self._hold(z)
        if not self.tune:
            self.weights.append(stats["log_weight"])
            cells = z[np.unique(np.linspace(0, len(z) - 1, 24).astype(int))]
            self.monitor.append(np.concatenate([cells, ravel_point(point, self.joint.parameters)]))
            if len(self.monitor) == self.judged_at:
                self._judge()
        return self.joint.complete(z, point), self.named(stats)

    def snapshot(self) -> dict[str, Any]:
        """The approximation is not saved, but rebuilt from where it was built."""
        assert self.state is not None
        own = {
            name: {value.name: getattr(self, name)[value.name] for value in self.joint.values}
            for name in ("built_at", "padded_at")
        }
        tuned = {
            "tuners": self.kernel.tuners,
            "walk": self.proposal.tuner,
            "fitted": self.proposal.fitted,
            "factor": self.proposal.factor,
        }
        return super().snapshot() | own | tuned | vars(self.state) | {"used": self.proposals.used}

    def restore(self, state: dict[str, Any], point: Point) -> None:
        super().restore(state, point)
        self.built_at, self.padded_at = (self.joint.start | state[name] for name in ("built_at", "padded_at"))
        if self.aimed_at:
            self.reference = self.joint.laplace(self.built_at, self.built_from)[0]
            self.priors = self.joint.random_priors(self.padded_at) if self.joint.parameters else {}
        self._aim(point)
        # With less memory the approximation may have come out at a lower rank, so the potential is computed again.
        self.aimed_at = state["aimed_at"]
        self.state = State(state["deviation"], self.target.potential(state["deviation"]))
        self.proposals = Proposals(self.target.gaussian, self.streams.child(self.aimed_at), state["used"])
        self.kernel.tuners = {name: Tuner(**tuner) for name, tuner in state["tuners"].items()}
        self.proposal.tuner, self.proposal.fitted = Tuner(**state["walk"]), state["fitted"]
        self.proposal.factor = state["factor"]
        self._hold(self.target.locate(self.state.deviation))

    def _judge(self) -> None:
        name, fixed = self.kernel.choice, not (self.joint.parameters or self.joint.rest)
        leaping = name != "hmc" and self.kernel.tuners[name].step > 0.7
        if leaping and fixed and len(self.weights) >= 200 and (shape := pareto_k(np.array(self.weights))) > 0.7:
            warn(
                f"The chain for {self.field!r} has not mixed in the tails: the weights of {name!r} have a Pareto k of "
                f'{shape:.2g}, so its spreads are too small whatever the acceptance. Use method="hmc".'
            )
        series = np.array(self.monitor)[None]
        cells = series.shape[-1] - len(self.proposal.factor)
        size = min(mixing(part)[1] for part in np.split(series, [cells], axis=-1))  # either may be stuck alone
        if size < min(15, len(self.monitor) / 8):
            cure = 'Use method="hmc"' if self.kernel.choice != "hmc" else "Raise rank, tune and draws"
            warn(
                f"The chain for {self.field!r} has not mixed: {len(self.monitor)} draws by {self.kernel.choice!r} are worth "
                f"about {size:.0f} independent ones, since the posterior is far from the Gaussian proposal. {cure}."
            )
