"""The package's exception and warning."""

import contextlib
import inspect
import warnings
from pathlib import Path
from types import FrameType
from typing import Any


class ConvergenceError(RuntimeError):
    """An iteration did not reach the accuracy asked for. `report` says how far it got."""

    def __init__(self, message: str, report: Any = None) -> None:
        super().__init__(message)
        self.report = report


class OutOfRange(ValueError):
    """A number that is not finite, or not within its range. For a hyperparameter that means a density of zero."""


class KrylovWarning(UserWarning):
    """A result is right but weak: its draws are few, or the data contradict the model."""


def warn(message: str) -> None:
    """Issue a `KrylovWarning` that points at the first caller outside the package."""
    package, level = str(Path(__file__).parents[1]), 1
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KrylovWarning, stacklevel=level)
