"""Compiled loops of the preconditioners and of Gauss quadrature."""

import numpy as np

from ..backend import Array, compiled


@compiled()
def coarse_to_fine(points: Array, spacing: float) -> Array:
    """An order that approaches maximin: each level takes one new point from every cell of a finer lattice."""
    count, dim = points.shape
    level_of = np.full(count, 64)
    for level in range(40):
        width = spacing * 0.5 ** (level / 2)
        best = {np.int64(0): (0, 0.0)}
        best.clear()
        for point in range(count):
            key, distance = np.int64(0), 0.0
            for axis in range(dim):
                position = points[point, axis] / width
                cell = np.floor(position + 0.5)
                key = key * 2097169 + np.int64(cell)
                distance += (position - cell) ** 2
            if level_of[point] < level:
                distance = -1.0
            if key not in best or distance < best[key][1]:
                best[key] = (point, distance)
        for point, distance in best.values():
            if distance >= 0:
                level_of[point] = level
        if level_of.max() < 64:
            break
    return level_of


@compiled()
def nearest_earlier(cells: Array, lags: Array, places: Array, sets: Array) -> None:
    """For the `cells` of a grid, in their order: fill `sets` from its end with the `places` of the nearest earlier ones.

    `cells` and `lags` have three indices each, and the lags are sorted by their length.
    """
    for place in range(len(cells)):
        slot, last = sets.shape[1] - 2, max(sets.shape[1] - 1 - place, 0)
        for lag in range(len(lags)):
            if slot < last:
                break
            # A negative index turns huge.
            i = np.uint64(cells[place, 0] + lags[lag, 0])
            j = np.uint64(cells[place, 1] + lags[lag, 1])
            k = np.uint64(cells[place, 2] + lags[lag, 2])
            if i < places.shape[0] and j < places.shape[1] and k < places.shape[2] and places[i, j, k] < place:
                sets[place, slot] = places[i, j, k]
                slot -= 1


@compiled(fastmath=True)
def conditional_rows(blocks: Array, counts: Array, jitter: float) -> Array:
    """For each matrix, the last row of the inverse Cholesky factor of its trailing `counts` rows and columns.

    The matrices are too small to fill the vector units one at a time, so several of them are factorised in step.
    """
    count, size = blocks.shape[:2]
    lanes = min(count, 32)  # not a constant, or the loops over it are unrolled and not vectorised
    rows, lower = np.zeros((count, size)), np.empty((size, size, lanes))
    total, inverse, row = np.empty(lanes), np.empty((size, lanes)), np.empty((size, lanes))
    for start in range(0, count, lanes):
        for lane in range(lanes):
            item = min(start + lane, count - 1)
            first = size - counts[item]
            for i in range(size):
                for j in range(i + 1):
                    lower[i, j, lane] = blocks[item, i, j] if j >= first else 1.0 * (i == j)
        for i in range(size):
            for j in range(i + 1):
                for lane in range(lanes):
                    total[lane] = lower[i, j, lane]
                for k in range(j):
                    for lane in range(lanes):
                        total[lane] -= lower[i, k, lane] * lower[j, k, lane]
                if j < i:
                    for lane in range(lanes):
                        lower[i, j, lane] = total[lane] * inverse[j, lane]
            for lane in range(lanes):
                inverse[i, lane] = (max(total[lane], 0.0) + jitter * lower[i, i, lane] + 1e-300) ** -0.5
        row[:-1], row[-1] = 0.0, 1.0
        for i in range(size - 1, -1, -1):
            for lane in range(lanes):
                total[lane] = row[i, lane] = row[i, lane] * inverse[i, lane]
            for j in range(i):
                for lane in range(lanes):
                    row[j, lane] -= total[lane] * lower[i, j, lane]
        rows[start : start + lanes] = row.T[: count - start]
    return rows
