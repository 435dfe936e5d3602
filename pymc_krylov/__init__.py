"""Exact posterior draws for large linear inverse problems in PyMC, by Krylov methods."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import problems
from ._errors import ConvergenceError, KrylovWarning
from .covariance import Covariance
from .covariances.domains import Grid
from .covariances.kronecker import Kronecker
from .covariances.points import Points
from .covariances.stationary import Matern
from .inference.problem import LinearProblem
from .inference.results import Estimate

if TYPE_CHECKING:
    from .model.components import KrylovGaussian, KrylovLinearGaussian
    from .model.linear import linear_problem
    from .model.optimise import find_MAP
    from .ops.draws import posterior_draw
    from .ops.products import matvec
    from .output.diagnostics import diagnose, summary
    from .output.loo import loo
    from .sampling.driver import sample

__version__ = "0.1.0"

# These need PyMC, which is imported when one of them is first used.
_LAZY = {
    "loo": ".output.loo",
    "KrylovGaussian": ".model.components",
    "find_MAP": ".model.optimise",
    "KrylovLinearGaussian": ".model.components",
    "diagnose": ".output.diagnostics",
    "linear_problem": ".model.linear",
    "matvec": ".ops.products",
    "posterior_draw": ".ops.draws",
    "sample": ".sampling.driver",
    "summary": ".output.diagnostics",
}

__all__ = [
    "ConvergenceError",
    "Covariance",
    "Estimate",
    "Grid",
    "Kronecker",
    "KrylovGaussian",
    "KrylovLinearGaussian",
    "KrylovWarning",
    "LinearProblem",
    "Matern",
    "Points",
    "diagnose",
    "find_MAP",
    "linear_problem",
    "loo",
    "matvec",
    "posterior_draw",
    "problems",
    "sample",
    "summary",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(".plots", __name__)
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name], __name__), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "plots"])
