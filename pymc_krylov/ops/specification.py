"""What a component was given, and its linear problem at any values of its inputs.

Inputs go by name: "mu", "lam", "cov.<parameter>", and "observed.<i>", "offset.<i>" and "noise_sd.<i>" for each kind of data.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pytensor

from ..backend import Array
from ..covariances.base import BaseCovariance, Sum
from ..covariances.draws import Draws
from ..covariances.parameters import Values, within
from ..domains.base import Domain
from ..inputs import first_of, is_symbolic, positive_array, positive_number, real_array
from ..linear.bounded.projection import Projector
from ..linear.box import Box
from ..linear.data import Observations, label
from ..linear.inversion import Inversion, SolveOptions
from ..linear.model import LinearModel, cells_outside
from ..linear.problem import LinearProblem
from .base import interpret

DATA_INPUTS = ("observed", "offset", "noise_sd")
#: Rounding by this share of the noise adds under a hundredth to its variance.
_ROUNDING_SHARE = 0.25


def fingerprint(values: Iterable[Array]) -> str:
    digest = hashlib.sha256()
    for value in values:
        digest.update(str(value.shape).encode() + np.ascontiguousarray(value).tobytes())
    return digest.hexdigest()


class Latest:
    """The latest value of a pure function of arrays. It saves work, and can change no result."""

    known: tuple[str, Any] = ("", None)

    def __call__(self, values: Mapping[Any, Any], compute: Callable[[], Any]) -> Any:
        if (known := self.known)[0] != (key := fingerprint(map(np.asarray, values.values()))):
            self.known = known = key, compute()
        return known[1]


@lru_cache(maxsize=8)
def _present_rows(kind: Observations, present: bytes) -> Observations:
    """Cached, so that the problems at all hyperparameters share one operator."""
    return kind.only(np.frombuffer(present, bool))


def with_numbers(kind: Observations, observed: Array, offset: Array, noise_sd: Array) -> Observations:
    """Rows that `pm.set_data` has made NaN are dropped."""
    names = [label(name, kind.key) for name in DATA_INPUTS]
    if observed.shape != (kind.size,):
        raise ValueError(
            f"{names[0]} now has shape {observed.shape}, but its forward has {kind.size} rows. "
            "To predict at other sites, use pk.conditional."
        )
    present = ~np.isnan(observed)
    if not present.all():
        kind = _present_rows(kind, present.tobytes())
        observed, offset, noise_sd = observed[present], offset[present], noise_sd[present]
    numbers = real_array(observed, names[0]), real_array(offset, names[1]), positive_array(noise_sd, names[2])
    return replace(kind, observed=numbers[0], offset=numbers[1], noise_sd=numbers[2])


def require_unrounded_data(problem: LinearModel) -> None:
    """Under floatX="float32", PyMC has rounded the data."""
    for kind in problem.observations if pytensor.config.floatX == "float32" else ():
        rounded = np.abs(np.spacing(kind.observed.astype("f4"))) > _ROUNDING_SHARE * kind.noise_sd
        if rounded.any():
            raise ValueError(
                f'With floatX="float32" PyMC rounds {label("observed", kind.key)} by over {_ROUNDING_SHARE:.0%} of its noise: '
                f'it {first_of(rounded, kind.observed)}. Subtract a reference level from the data, or use floatX="float64".'
            )


@dataclass(frozen=True, eq=False)
class FieldSpecification:
    """A field's covariance, with symbolic parameters, and how it is to be sampled. `rule` fits λ to the data."""

    name: str
    cov: Sum
    method: str
    rank: int | None
    options: SolveOptions = field(default_factory=SolveOptions)
    observations: tuple[Observations, ...] = ()
    rule: str | None = None
    box: Box | None = None
    #: The model's coordinates that its inputs had when it was added, and whether its data were matched by labels.
    coords: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    matched: bool = False
    #: The step method that samples it. A pickled model names that class, and so imports and registers it.
    step: type | None = None
    _bound: Latest = field(default_factory=Latest)
    _fitted: Latest = field(default_factory=Latest)

    @property
    def domain(self) -> Domain:
        return self.cov.domain

    @cached_property
    def outside(self) -> Array | None:
        return cells_outside(self.observations)

    def blanked(self, fields: Array) -> Array:
        """`fields`, overwritten by NaN outside the mask."""
        if self.outside is not None:
            fields[..., self.outside.reshape(self.domain.shape)] = np.nan
        return fields

    def within_bounds(self, draw: Array, values: Values) -> Array:
        """A prior draw, moved to the nearest point of the box in the prior's metric, as the posterior's are in its own."""
        assert self.box is not None
        no_data = [Observations.empty(draw.size)]
        prior = LinearModel.from_observations(no_data, self.cov_at(values), values["mu"], self.prior_lam(values))
        projector = Projector(Inversion(prior, self.options), self.box)
        return projector.project(Draws(draw.reshape(1, -1), {"error": np.zeros(1)})).values.reshape(draw.shape)

    def cov_at(self, values: Values) -> BaseCovariance:
        own = within(values, "cov")
        return self._bound(own, lambda: self.cov.bind(own))

    def problem(self, observations: Sequence[Observations], values: Values, data: Values) -> LinearProblem:
        """`data` are all numbers that went into the `observations`, for which a fitted λ is remembered."""
        build = partial(LinearProblem.from_observations, observations, self.cov_at(values), values["mu"])
        rule = self.rule
        if rule is None:
            return build(values["lam"])
        return build(self._fitted({**values, **data}, lambda: build(1.0).hybrid(rule).lam))

    def prior_lam(self, values: Values) -> float:
        """λ for a prior draw. A fitted one follows the data, which `pm.set_data` may have changed."""
        if self.rule is None:
            return positive_number(values["lam"], "lam")
        data: dict[str, Array] = {}
        observations = []
        for number, kind in enumerate(self.observations):
            arrays = [
                interpret([], each)() if is_symbolic(each) else each
                for each in (kind.observed, kind.offset, kind.noise_sd)
            ]
            arrays = [np.full(kind.size, each) if np.size(each) == 1 else each for each in arrays]
            data |= {f"{key}.{number}": array for key, array in zip(DATA_INPUTS, arrays)}
            observations.append(with_numbers(kind, *arrays))
        return self.problem(observations, values, data).lam
