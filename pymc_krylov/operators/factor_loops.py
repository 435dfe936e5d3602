"""Compiled loops over a sparse factor L·D·Lᵀ. L has a unit diagonal, and the entries below it are held by columns."""

import numpy as np

from ..backend import Array, compiled


@compiled(fastmath={"contract", "reassoc"})
def forward_solve(pointers: Array, rows: Array, values: Array, block: Array) -> None:
    """Overwrite `block` with L⁻¹ block. Unsigned indices spare the tests for negative ones."""
    size, width = block.shape
    vector = block.ravel()
    for column in range(size):
        entries = range(np.uint64(pointers[column]), np.uint64(pointers[column + 1]))
        if width == 1:
            own = vector[column]
            for entry in entries:
                vector[np.uint32(rows[entry])] -= values[entry] * own
            continue
        if width <= 3:  # a loop over so few columns would cost more than its body
            first, second, last = block[column, 0], block[column, 1], block[column, width - 1]
            for entry in entries:
                value, row = values[entry], np.uint32(rows[entry])
                block[row, 0] -= value * first
                block[row, 1] -= value * second
                if width == 3:
                    block[row, 2] -= value * last
            continue
        source = block[column]
        for entry in entries:
            value, target = values[entry], block[np.uint32(rows[entry])]
            for k in range(width):
                target[k] -= value * source[k]


@compiled(fastmath={"contract", "reassoc"})
def backward_solve(pointers: Array, rows: Array, values: Array, block: Array) -> None:
    """Overwrite `block` with L⁻ᵀ block."""
    size, width = block.shape
    vector = block.ravel()
    for column in range(size - 1, -1, -1):
        entries = range(np.uint64(pointers[column]), np.uint64(pointers[column + 1]))
        if width == 1:
            total = 0.0
            for entry in entries:
                total += values[entry] * vector[np.uint32(rows[entry])]
            vector[column] -= total
            continue
        if width <= 3:
            first = second = last = 0.0
            for entry in entries:
                value, row = values[entry], np.uint32(rows[entry])
                first += value * block[row, 0]
                second += value * block[row, 1]
                last += value * block[row, np.uint32(width - 1)]
            block[column, 0] -= first
            block[column, 1] -= second
            if width == 3:
                block[column, 2] -= last
            continue
        target = block[column]
        for entry in entries:
            value, source = values[entry], block[np.uint32(rows[entry])]
            for k in range(width):
                target[k] -= value * source[k]


@compiled(fastmath={"contract"})
def selected_inverse(pointers: Array, rows: Array, values: Array, pivots: Array) -> tuple[Array, Array]:
    """The inverse where L has entries, and on the diagonal, by Takahashi's recursion."""
    size = len(pivots)
    below, diagonal = np.zeros(len(values)), np.empty(size)
    for column in range(size - 1, -1, -1):
        start, stop = pointers[column], pointers[column + 1]
        for entry in range(start, stop):
            row, value = rows[entry], values[entry]
            total = value * diagonal[row]
            place = pointers[row]
            for later in range(entry + 1, stop):  # the column of `row` holds all later rows of this one
                while rows[place] < rows[later]:
                    place += 1
                total += values[later] * below[place]
                below[later] -= value * below[place]
            below[entry] -= total
        total = 1 / pivots[column]
        for entry in range(start, stop):
            total -= values[entry] * below[entry]
        diagonal[column] = total
    return below, diagonal


@compiled()
def selected_forms(
    pointers: Array, rows: Array, below: Array, diagonal: Array, starts: Array, cells: Array, weights: Array
) -> Array:
    """wᵀΣw for each row w of a CSR matrix, from the `selected_inverse` Σ; NaN where that lacks an entry."""
    forms = np.zeros(len(starts) - 1)
    for number in range(len(forms)):
        for first in range(starts[number], starts[number + 1]):
            forms[number] += weights[first] ** 2 * diagonal[cells[first]]
            for second in range(starts[number], first):
                column, row = min(cells[first], cells[second]), max(cells[first], cells[second])
                place = pointers[column] + np.searchsorted(rows[pointers[column] : pointers[column + 1]], row)
                known = place < pointers[column + 1] and rows[place] == row
                forms[number] += 2 * weights[first] * weights[second] * below[place] if known else np.nan
    return forms


@compiled()
def column_counts(pointers: Array, columns: Array, most: float) -> Array:
    """The entries in each column of L, from the pattern of the matrix's rows. It stops once there are `most` in all."""
    size = len(pointers) - 1
    counts, parents, visited = np.zeros(size), np.full(size, -1), np.full(size, -1)
    total = 0
    for row in range(size):
        visited[row] = row
        for node in columns[pointers[row] : pointers[row + 1]]:
            while node < row and visited[node] != row:  # up the elimination tree
                visited[node] = row
                counts[node] += 1
                total += 1
                if parents[node] < 0:
                    parents[node] = row
                node = parents[node]
        if total > most:
            break
    return counts


@compiled()
def add_upper(
    pointers: Array, rows: Array, out: Array, starts: Array, cells: Array, values: Array, offset: int, weight: float
) -> None:
    """Add `weight` times a symmetric matrix, `offset` along the diagonal, to an upper triangle whose pattern holds it."""
    places = np.empty(len(pointers), np.int64)
    for column in range(len(starts) - 1):
        for entry in range(pointers[offset + column], pointers[offset + column + 1]):
            places[rows[entry]] = entry
        for entry in range(starts[column], starts[column + 1]):
            if cells[entry] <= column:
                out[places[offset + cells[entry]]] += weight * values[entry]
