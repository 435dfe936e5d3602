"""The inverse heat equation."""

import numpy as np
from scipy import linalg

from ..backend import Seed
from ..covariances.stationary import Matern
from ..domains.grid import Grid
from ..inputs import whole_number
from .base import Example, simulate


def heat(size: int = 256, *, noise_level: float = 0.01, rng: Seed = 0) -> Example:
    """A surface temperature's history, from the temperature inside: `heat` of Hansen's Regularization Tools.

    The spectrum falls quickly, so a low rank suffices.

    Parameters
    ----------
    size
        The number of times, and of data.
    noise_level
        The norm of the noise over that of the clean data.
    rng
        A seed or generator for the noise.

    Returns
    -------
    Example
        The operator, the prior, the data and the truth.

    Examples
    --------
    >>> example = pk.problems.heat(40)
    >>> print(example.forward.shape, example.truth.max())
    (40, 40) 1.0
    """
    size = whole_number(size, "size", minimum=2)
    times, index = (np.arange(size) + 0.5) / size, np.arange(1, size + 1)
    kernel = times**-1.5 * np.exp(-0.25 / times) / (2 * np.sqrt(np.pi) * size)
    t = 20 * index / size
    pulse = np.select([t < 2, t < 3], [3 * t**2 / 16, 0.75 + (t - 2) * (3 - t)], 0.75 * np.exp(6 - 2 * t))
    cov = Matern(Grid({"t": np.linspace(0, 1, size)}), nu=0.5, ls=0.1)
    return simulate(linalg.toeplitz(kernel, np.zeros(size)), cov, pulse * (index <= size / 2), noise_level, rng)
