"""Plots of fields and diagnostics. Each takes `ax`, and returns the axes that it drew on."""

from .diagnostics import convergence, residuals, shares, spectrum
from .maps import field, posterior, sensors, variance_reduction

__all__ = ["convergence", "field", "posterior", "residuals", "sensors", "shares", "spectrum", "variance_reduction"]
