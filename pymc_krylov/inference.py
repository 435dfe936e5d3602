"""The paths at which version 0.1 documented its classes. Nothing in the package imports them."""

import sys

from .linear import answers, posterior, problem, results
from .linear.answers import functionals, information, sensors, spread, validation
from .linear.paper import bounds, hybrid, low_rank

_MODULES = {"": (answers, bounds, hybrid, information, low_rank, posterior, problem, results)}
_MODULES["answers."] = (functionals, sensors, spread, validation)  # type: ignore[assignment]
sys.modules.update(
    {f"{__name__}.{at}{each.__name__.rpartition('.')[2]}": each for at, modules in _MODULES.items() for each in modules}
)
