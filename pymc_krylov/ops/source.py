"""What a component was given, and its linear problem at any values of its inputs.

Inputs go by name: "mu", "lam", "cov.<parameter>", and "observed.<i>", "offset.<i>" and "noise_sd.<i>" for each kind of data.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pytensor

from ..backend import Array, warn
from ..covariances.base import BaseCovariance, Sum
from ..covariances.domains import Domain
from ..covariances.parameters import Values, within
from ..inputs import is_symbolic, positive_array, positive_number, real_array
from ..linear.bounded.box import Box
from ..linear.data import Readings, label
from ..linear.inversion import SolveOptions
from ..linear.problem import LinearProblem
from .base import interpret

DATA_INPUTS = ("observed", "offset", "noise_sd")


def fingerprint(values: Iterable[Array]) -> str:
    digest = hashlib.sha256()
    for value in values:
        digest.update(str(value.shape).encode() + np.ascontiguousarray(value).tobytes())
    return digest.hexdigest()


class Latest:
    """The latest value of a pure function of arrays. It saves work, and can change no result."""

    known: tuple[str, Any] = ("", None)

    def __call__(self, values: Values, compute: Callable[[], Any]) -> Any:
        if (known := self.known)[0] != (key := fingerprint(map(np.asarray, values.values()))):
            self.known = known = key, compute()
        return known[1]


def with_numbers(kind: Readings, observed: Array, offset: Array, noise_sd: Array) -> Readings:
    names = [label(name, kind.key) for name in DATA_INPUTS]
    if observed.shape != (kind.size,):
        raise ValueError(
            f"{names[0]} now has shape {observed.shape}, but its forward has {kind.size} rows. "
            "To predict at other sites, use pk.conditional."
        )
    numbers = real_array(observed, names[0]), real_array(offset, names[1]), positive_array(noise_sd, names[2])
    if pytensor.config.floatX == "float32" and (np.abs(np.spacing(observed.astype("f4"))) > 0.05 * noise_sd).any():
        warn(
            f'With floatX="float32" PyMC rounds {names[0]} by over 5% of its noise. Subtract a reference level '
            'from the data, or use floatX="float64".'
        )
    return replace(kind, observed=numbers[0], offset=numbers[1], noise_sd=numbers[2])


@dataclass(frozen=True, eq=False)
class Source:
    """A field's covariance, with symbolic parameters, and how it is to be sampled. `rule` fits λ to the data."""

    name: str
    cov: Sum
    method: str
    rank: int | None
    options: SolveOptions = field(default_factory=SolveOptions)
    readings: tuple[Readings, ...] = ()
    rule: str | None = None
    box: Box | None = None
    _bound: Latest = field(default_factory=Latest)
    _fitted: Latest = field(default_factory=Latest)

    @property
    def domain(self) -> Domain:
        return self.cov.domain

    def cov_at(self, values: Values) -> BaseCovariance:
        own = within(values, "cov")
        return self._bound(own, lambda: self.cov.bind(own))

    def problem(self, kinds: Sequence[Readings], values: Values) -> LinearProblem:
        readings = [with_numbers(kind, *(values[f"{key}.{i}"] for key in DATA_INPUTS)) for i, kind in enumerate(kinds)]
        build, rule = partial(LinearProblem.from_readings, readings, self.cov_at(values), values["mu"]), self.rule
        return build(self._fitted(values, lambda: build(1.0).hybrid(rule).lam) if rule else values["lam"])

    def prior_lam(self, values: Values) -> float:
        """λ for a prior draw. A fitted one follows the data, which `pm.set_data` may have changed."""
        if self.rule is None:
            return positive_number(values["lam"], "lam")
        data = {}
        for number, kind in enumerate(self.readings):
            for key, given in zip(DATA_INPUTS, (kind.observed, kind.offset, kind.noise_sd)):
                value = interpret([], given)() if is_symbolic(given) else given
                data[f"{key}.{number}"] = np.full(kind.size, value) if np.size(value) == 1 else value
        return self.problem(self.readings, {**values, **data}).lam
