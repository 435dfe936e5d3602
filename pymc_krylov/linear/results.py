"""Small result types that several methods share."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from ..backend import Array


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > 6:
        return f"array of shape {value.shape}, from {np.nanmin(value):.4g} to {np.nanmax(value):.4g}"
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=4).replace("\n", "")
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


class Result:
    """A short text, and a table for notebooks."""

    def _shown(self) -> dict[str, Any]:
        return vars(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={_brief(value)}' for key, value in self._shown().items())})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{escape(key)}</th><td>{escape(_brief(value))}</td></tr>" for key, value in self._shown().items()
        )
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"


@dataclass(frozen=True, eq=False)
class Estimate(Result):
    """A number or a field, with its `error`: one standard error plus any bound on its bias."""

    value: Any
    error: Any

    def __repr__(self) -> str:
        if np.ndim(self.value) == 0:
            return f"{self.value:.6g} ± {self.error:.2g}"
        if not np.size(self.value):
            return "Estimate(empty)"
        return (
            f"Estimate(shape {np.shape(self.value)}, values {np.nanmin(self.value):.3g} to "
            f"{np.nanmax(self.value):.3g}, errors up to {np.nanmax(self.error):.2g})"
        )


def mean_estimate(samples: Array, *, known: float = 0.0, bias: float = 0.0) -> Estimate:
    """`known` plus the mean of independent `samples`."""
    return Estimate(float(known + samples.mean()), float(samples.std(ddof=1) / np.sqrt(len(samples)) + bias))


def batch_mean(series: Array) -> Estimate:
    """The mean of correlated values (chain, draw), with its error from the means of long batches."""
    flat = np.ravel(series).astype(float)
    if flat.size < 2:
        return Estimate(float(flat.mean()), np.inf)
    batches = np.array([batch.mean() for batch in np.array_split(flat, min(flat.size, 20))])
    return Estimate(float(flat.mean()), mean_estimate(batches).error)


@dataclass(frozen=True, repr=False)
class Report(Result):
    """How a solve went.

    Attributes
    ----------
    solver
        "direct" or "krylov".
    route
        The system that was solved, and its preconditioner.
    iterations
        The most steps that any right-hand side took.
    error
        A guaranteed bound on the error, in posterior sds, from a residual recomputed in float64.
    reason
        Why the solve stopped: "the error bound is within tol", "maxiter" or "rounding".
    products, setup_products
        The vectors that were multiplied by A, Aᵀ and Q, under the keys "forward", "adjoint" and "cov": in the solve,
        and in choosing and setting up its route.
    plan
        Why this route was chosen: what each solver would cost, or why it does not apply.
    method
        "exact"; "low_rank" for the paper's approximation; or "matched" if the problem is itself an approximation to a model.
    device, copied
        The PyTorch device that the solve ran on, or None; and the operators for which blocks were copied to the host and back.
    passes
        Those made so far over a `forward` that is a `dask.array`, its check included.
    """

    solver: str
    route: str
    converged: bool
    iterations: int
    error: float
    reason: str = ""
    products: dict[str, int] = field(default_factory=dict, hash=False)
    setup_products: dict[str, int] = field(default_factory=dict, hash=False)
    plan: str = ""
    method: str = "exact"
    device: str | None = None
    copied: tuple[str, ...] = ()
    passes: float = 0.0

    def _shown(self) -> dict[str, Any]:
        hidden = {"plan"} if self.device else {"plan", "device", "copied"}
        hidden |= set() if self.passes else {"passes"}
        return {key: value for key, value in vars(self).items() if key not in hidden}
