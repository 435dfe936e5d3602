"""Photoacoustic imaging of a moving scene."""

import numpy as np
from scipy import sparse

from ..backend import Seed
from ..covariances.kronecker import Kronecker
from ..covariances.stationary import Matern
from ..domains.grid import Grid
from ..inputs import whole_number
from .base import Example, simulate
from .spherical import circle_integrals, unit_square


def dynamic(size: int = 64, *, frames: int = 20, noise_level: float = 0.02, rng: Seed = 0) -> Example:
    """Two moving Gaussians in `frames` images, each seen by 18 detectors that turn from frame to frame.

    The field has dims (time, x, y) and a `Kronecker` prior.

    Parameters
    ----------
    size
        The pixels along each side of an image.
    frames
        The number of images.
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
    >>> pk.problems.dynamic(8, frames=3).cov.domain
    Grid(time: 3, x: 8, y: 8)
    """
    size, frames = whole_number(size, "size", minimum=2), whole_number(frames, "frames")
    blocks = []
    for frame in range(frames):
        block = circle_integrals(size, np.radians(20 * (frame + 1) / frames + np.arange(0, 360, 20)))
        columns = block.indices + frame * size**2
        blocks.append(sparse.csr_array((block.data, columns, block.indptr), shape=(block.shape[0], frames * size**2)))
    time, square = Grid({"time": np.linspace(0, 1, frames)}), unit_square(size)
    t, x, y = np.ix_(time.coords["time"], square.coords["x"], square.coords["y"])
    paths = [(0.25 + 0.5 * t, 0.3), (0.7, 0.75 - 0.4 * t)]
    truth = np.sum([np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * 0.08**2)) for x0, y0 in paths], axis=0)
    cov = Kronecker(Matern(time, nu=2.5, ls=0.1), Matern(square, nu=0.5, ls=0.25))
    return simulate(sparse.vstack(blocks, format="csr"), cov, truth, noise_level, rng)
