"""Spherical-means tomography, as in photoacoustic imaging."""

import numpy as np
from scipy import sparse

from ..backend import Array, Seed
from ..covariances.stationary import Matern
from ..domains.grid import Grid
from ..inputs import whole_number
from .base import Example, simulate


def circle_integrals(size: int, angles: Array) -> sparse.csr_array:
    """Integrals along circles centred at `angles` on the unit circle, with the nearest pixel's value.

    The matrix equals that of `PRspherical` in IR Tools. A field's first axis is the picture's column, and
    its second the row, counted from the top.
    """
    pixel, count = np.sqrt(2) / size, round(np.sqrt(2) * size)
    radii = 2 * np.arange(1, count + 1) / count
    arcs = np.ceil(4 * np.pi * radii / pixel).astype(int)
    circle = np.repeat(np.arange(count, dtype=np.int32), arcs + 1)
    phase = np.concatenate([2 * np.pi * np.arange(number + 1) / number for number in arcs])
    across, up = radii[circle] * np.cos(phase), radii[circle] * np.sin(phase)
    weights, centre = (2 * np.pi * radii / arcs)[circle], np.ceil(size / 2)
    blocks = []
    for angle in angles:
        column = np.floor((np.cos(angle) + across) / pixel + centre + 0.5).astype(np.int32)
        row = np.floor((np.sin(angle) + up) / pixel + centre + 0.5).astype(np.int32)
        inside = (column >= 1) & (column <= size) & (row >= 1) & (row <= size)
        cells = (column[inside] - 1) * size + size - row[inside]
        blocks.append(sparse.csr_array((weights[inside], (circle[inside], cells)), shape=(count, size * size)))
    return sparse.vstack(blocks, format="csr")


def unit_square(size: int) -> Grid:
    return Grid({"x": np.linspace(0, 1, size), "y": np.linspace(1, 0, size)})


def smooth_phantom(size: int) -> Array:
    """Four Gaussian bumps with a peak of 1, on `unit_square`."""
    column, row = np.ogrid[1 : size + 1, 1 : size + 1]
    bumps = [(1.0, 0.6, 0.6), (0.5, 0.5, 0.3), (0.7, 0.2, 0.7), (0.9, 0.8, 0.2)]
    image = np.sum(
        [w * np.exp(-(((column / size - u) / 0.3) ** 2) - ((row / size - v) / 0.25) ** 2) for w, u, v in bumps],
        axis=0,
    )
    return image / image.max()


def spherical_means(size: int = 64, *, noise_level: float = 0.02, rng: Seed = 0) -> Example:
    """A smooth `size` × `size` image, seen through circles round `size` detectors, with an exponential prior.

    Parameters
    ----------
    size
        The pixels along each side, and the number of detectors.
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
    >>> pk.problems.spherical_means(8).forward.shape  # 8 detectors with 11 circles each
    (88, 64)
    """
    size = whole_number(size, "size", minimum=2)
    forward = circle_integrals(size, 2 * np.pi * np.arange(1, size + 1) / size)
    return simulate(forward, Matern(unit_square(size), nu=0.5, ls=0.25), smooth_phantom(size), noise_level, rng)
