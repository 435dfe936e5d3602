"""Exact posterior draws for large linear inverse problems in PyMC, by Krylov methods."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import problems
from .backend import ConvergenceError, KrylovWarning
from .covariances.domains import Grid
from .covariances.fields import Fields
from .covariances.kronecker import Kronecker
from .covariances.points import Points
from .covariances.scaled import Scaled
from .covariances.stationary import Matern
from .linear.problem import LinearProblem
from .linear.results import Estimate
from .own_covariance import Covariance

if TYPE_CHECKING:
    from .model.components import KrylovGaussian, KrylovLinearGaussian
    from .model.conditional import conditional
    from .model.optimise import find_MAP
    from .model.physics import nonlinear
    from .model.priors import pc_prior
    from .model.problem import linear_problem
    from .ops.draws import posterior_draw
    from .ops.products import matvec
    from .output.diagnostics import diagnose
    from .output.findings import summary
    from .output.loo import loo
    from .sampling.driver import sample

__version__ = "0.3.0"

# These need PyMC, which is imported when one of them is first used.
_LAZY = dict.fromkeys(("KrylovGaussian", "KrylovLinearGaussian"), ".model.components")
_LAZY |= {"find_MAP": ".model.optimise", "linear_problem": ".model.problem", "sample": ".sampling.driver"}
_LAZY |= {"conditional": ".model.conditional", "nonlinear": ".model.physics", "pc_prior": ".model.priors"}
_LAZY |= {"matvec": ".ops.products", "posterior_draw": ".ops.draws"}
_LAZY |= {"diagnose": ".output.diagnostics", "loo": ".output.loo", "summary": ".output.findings"}

__all__ = ["ConvergenceError", "Covariance", "Estimate", "Grid", "Kronecker", "KrylovWarning", "LinearProblem"]
__all__ += ["Fields", "Matern", "Points", "Scaled", "problems", *_LAZY]


def __getattr__(name: str) -> Any:
    if name in ("plots", "testing", "inference"):
        return import_module(f".{name}", __name__)
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name], __name__), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "plots", "testing"])
