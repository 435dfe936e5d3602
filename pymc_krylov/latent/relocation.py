"""Moves of a patch of local scales with the field integrated out, by which a source changes its cell, comes or goes.

Gibbs steps alone would take thousands of sweeps for that, since a local scale and its cell's value hold each other in place.
"""

import math

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ..backend import Array

#: The cells in a patch on average, and the moves for each cell.
_PATCH, _MOVES = 12, 5


def choose_patch(positions: Array, scales: Array, rng: np.random.Generator) -> Array:
    """One of a random tiling's patches, by the sum of its local `scales`."""
    centres = positions[rng.choice(len(positions), -(-len(positions) // _PATCH), replace=False)]
    patches = KDTree(centres).query(positions)[1]
    return np.flatnonzero(patches == patches[rng.choice(len(scales), p=scales / scales.sum())])


def moved_scales(scales: Array, elsewhere: float, gram: Array, rng: np.random.Generator) -> Array:
    """The patch's half-Cauchy `scales` after some Metropolis steps. Those of all other cells add up to `elsewhere`.

    `gram` is BᵀΣ⁻¹B, for the data's covariance without the patch. B has the data that each cell gives, and then those observed.
    """
    size = len(scales)

    def log_density(own: Array) -> float:
        """Of their logarithms, with the chance that this patch is chosen."""
        lower, failed = linalg.lapack.dpotrf(np.eye(size) + own * gram[:size, :size] * own[:, None], lower=True)
        if failed:
            return -math.inf
        half = linalg.lapack.dtrtrs(lower, own * gram[:size, size], lower=True)[0]
        prior = -np.log(own + 1 / own).sum() - math.log1p(elsewhere / own.sum())
        return float(half @ half / 2 - np.log(lower.diagonal()).sum() + prior)

    value = log_density(scales)
    for move in range(_MOVES * size):
        new, cell = scales.copy(), int(rng.integers(size))
        if move % 2:
            new[cell] *= math.exp(rng.choice([0.7, 4.0]) * rng.standard_normal())
        else:  # a swap, mostly with the largest; the pair is as likely to be chosen afterwards
            other = min(int(np.searchsorted(scales.cumsum(), rng.random() * scales.sum())), size - 1)
            new[[cell, other]] = new[[other, cell]]
        if (trial := log_density(new)) - value > -rng.standard_exponential():
            scales, value = new, trial
    return scales
