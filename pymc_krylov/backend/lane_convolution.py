"""A circular convolution of many columns at once, by the transforms in lanes."""

import math

import numpy as np

from .arrays import Stored
from .compile import Array, aligned_empty, compiled
from .lane_fft import clear, copy_line, frequencies, in_panels, line_starts, move, plan, share_lines, transform


@compiled(error_model="numpy")
def _last_axis(
    work: Array, starts: Array, rows: Array, left: int, scales: Array, radices: Array, circle: Array, inverse: bool
) -> None:
    """Between the lines of `rows`, as for `copy_line`, and their transforms at `starts`."""
    for line, start in enumerate(starts):
        if inverse:
            transform(work, start, radices, circle, True)
        copy_line(work, start, rows, line, left, scales, inverse)
        if not inverse:
            for k in range(start + rows.shape[1], start + len(circle)):
                clear(work, k)  # type: ignore[call-arg]
            transform(work, start, radices, circle, False)


@compiled(error_model="numpy")
def _other_axis(
    work: Array,
    starts: Array,
    stride: int,
    taken: int,
    kept: int,
    line: Array,
    spectra: Array,
    radices: Array,
    circle: Array,
) -> None:
    """Read `taken` vectors of each line and write `kept`: forwards if they grow, backwards if they shrink, and with
    `spectra` both."""
    for number in range(len(starts)):
        for k in range(taken):
            move(work, starts[number] + k * stride, line, k, 1)  # type: ignore[call-arg]
        for k in range(taken, len(line)):
            clear(line, k)  # type: ignore[call-arg]
        transform(line, 0, radices, circle, not spectra.size and taken > kept)
        if spectra.size:
            for k in range(len(circle)):
                move(line, k, line, k, spectra[number, k])  # type: ignore[call-arg]
            transform(line, 0, radices, circle, True)
        for k in range(kept):
            move(line, k, work, starts[number] + k * stride, 1)  # type: ignore[call-arg]


class LaneConvolution:
    """The corner `field` of the circulant matrix whose real eigenvalues are `spectrum`, on two or more axes."""

    def __init__(self, field: tuple[int, ...], spectrum: Array) -> None:
        self.field, self.periods = field, spectrum.shape
        scrambled = spectrum[np.ix_(*map(frequencies, self.periods))] / spectrum.size
        self._spectra = Stored(np.ascontiguousarray(scrambled.reshape(len(spectrum), -1).T))
        # One more along each axis, or a stride of a power of two would keep hitting the same sets of the cache.
        self._room = (field[0], *(period + 1 for period in self.periods[1:]))
        self._starts = [
            line_starts((*field[:axis], *self.periods[axis:]), axis, self._room) for axis in range(len(field))
        ]

    def _panel(self, block: Array, out: Array, left: int, scales: Array, work: Array) -> None:
        last, spectra = len(self.field) - 1, self._spectra.like(block)

        def sweep(axis: int, inverse: bool) -> None:
            starts, tables = self._starts[axis], plan(self.periods[axis], block.dtype)

            def run(part: slice) -> None:
                if axis == last:
                    rows = (out if inverse else block).reshape(len(starts), self.field[-1], -1)
                    _last_axis(work, starts[part], rows[part], left, scales[int(inverse)], *tables, inverse)
                    return
                sizes = (self.field[axis], self.periods[axis] if axis else self.field[0])[:: -1 if inverse else 1]
                line, stride = (
                    aligned_empty((self.periods[axis], work.shape[1]), work.dtype),
                    math.prod(self._room[axis + 1 :]),
                )
                _other_axis(work, starts[part], stride, *sizes, line, spectra[:0] if axis else spectra[part], *tables)

            share_lines(run, len(starts), work)

        for axis in range(last, -1, -1):
            sweep(axis, False)
        for axis in range(1, last + 1):
            sweep(axis, True)

    def multiply(self, block: Array) -> Array | None:
        """None if a column is not finite."""
        return in_panels(self._panel, block, math.prod(self._room))
