"""What every test problem returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array, Seed
from ..covariances.base import BaseCovariance
from ..inputs import positive_number
from ..linear.problem import LinearProblem


@dataclass(frozen=True, eq=False)
class Example:
    """Simulated data: ``observed = forward @ truth.ravel() + noise``, and the prior `cov` that goes with them.

    Parameters
    ----------
    forward, cov, observed, noise_sd
        As for `LinearProblem`.
    truth
        The field that gave the data.

    Examples
    --------
    >>> example = pk.problems.heat(16, noise_level=0.1)
    >>> clean = example.forward @ example.truth.ravel()
    >>> print((np.linalg.norm(example.observed - clean) / np.linalg.norm(clean)).round(3))
    0.1
    """

    forward: Any
    cov: BaseCovariance
    observed: Array
    noise_sd: float
    truth: Array

    def problem(self, **changes: Any) -> LinearProblem:
        """The `LinearProblem`.

        Parameters
        ----------
        **changes
            Arguments of `LinearProblem`, such as `lam`, which add to, or replace, this example's.

        Returns
        -------
        LinearProblem
            The problem for these data.

        Examples
        --------
        >>> pk.problems.heat(16).problem(lam=2.0)
        LinearProblem(16 data on Grid(t: 16))
        """
        own = {"forward": self.forward, "cov": self.cov, "observed": self.observed, "noise_sd": self.noise_sd}
        return LinearProblem(**(own | changes))

    def __repr__(self) -> str:
        return f"Example({len(self.observed)} data on {self.cov.domain}, noise_sd={self.noise_sd:.3g})"


def simulate(forward: Any, cov: BaseCovariance, truth: Array, noise_level: float, rng: Seed) -> Example:
    """Add white noise whose norm is exactly `noise_level` times that of the clean data."""
    clean = forward @ truth.ravel()
    noise = np.random.default_rng(rng).standard_normal(len(clean))
    noise_sd = positive_number(noise_level, "noise_level") * float(np.linalg.norm(clean) / np.linalg.norm(noise))
    return Example(forward, cov, clean + noise_sd * noise, noise_sd, truth)
