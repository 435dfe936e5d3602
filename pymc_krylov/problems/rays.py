"""Straight-ray tomography."""

import numpy as np
from scipy import sparse

from ..backend import Array, Seed
from ..covariances.stationary import Matern
from ..inputs import whole_number
from .base import Example, simulate
from .spherical import smooth_phantom, unit_square


def _parallel_rays(size: int, angle: float, offsets: Array) -> sparse.csr_array:
    """The exact lengths that parallel lines cut from `size` × `size` pixels, which fill the unit square."""
    direction = np.array([np.cos(angle), np.sin(angle)])
    starts = 0.5 + offsets[:, None] * direction[::-1] * [-1, 1]
    edges = np.linspace(0, 1, size + 1)
    crossings = np.sort(np.hstack([(edges - starts[:, [axis]]) / direction[axis] for axis in range(2)]), axis=1)
    middles = (crossings[:, 1:] + crossings[:, :-1]) / 2
    cells = np.floor(size * (starts[:, None] + middles[..., None] * direction)).astype(int)
    lengths = np.diff(crossings, axis=1)
    inside = ((cells >= 0) & (cells < size)).all(axis=-1) & (lengths > 1e-12)
    index = (np.nonzero(inside)[0].astype(np.int32), (cells[inside] @ [size, 1]).astype(np.int32))
    return sparse.csr_array((lengths[inside], index), shape=(len(offsets), size * size))


def straight_rays(
    size: int = 32, *, angles: int = 18, rays: int = 48, noise_level: float = 0.02, rng: Seed = 0
) -> Example:
    """A smooth `size` × `size` image, seen along `rays` parallel lines from each of `angles` directions.

    The rays do not depend on `size`, so a finer grid sees the same survey. The spectrum falls slowly.

    Parameters
    ----------
    size
        The pixels along each side.
    angles, rays
        The number of directions, and of lines in each.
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
    >>> pk.problems.straight_rays(8, angles=3, rays=5).forward.shape
    (15, 64)
    """
    size, angles, rays = (
        whole_number(size, "size", minimum=2),
        whole_number(angles, "angles"),
        whole_number(rays, "rays"),
    )
    offsets = (np.arange(rays) + 0.5) / rays - 0.5
    blocks = [_parallel_rays(size, np.pi * (number + 0.3) / angles, offsets) for number in range(angles)]
    cov = Matern(unit_square(size), nu=0.5, ls=0.25)
    return simulate(sparse.vstack(blocks, format="csr"), cov, smooth_phantom(size), noise_level, rng)
