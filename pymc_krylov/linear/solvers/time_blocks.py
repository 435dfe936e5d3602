"""A preconditioner for data that come in frames.

A frame's data are predicted well by those of the frames just before it. So it is Vecchia's, with a dense block for each group
of data in place of a number for each datum.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from ...backend import Array, ConvergenceError, Stored, available_memory, backend_of, running_on, slices, to_device
from ...operators.sparse import Sparse, picking
from ..budget import Budget
from .base import SINGLE_LIMIT, DataSpace, Offer, Request
from .frames import Frames, Group, find_frames

_MOST_EARLIER, _PANEL = 3, 512
#: From groups of this size on, float32 is tried for the set-up.
_LARGE_GROUP = 512
#: The rows, the columns and the entries of a part of a matrix.
_Panel = tuple[slice, slice, Stored]


def _conditional(window: list[list[Array]]) -> tuple[Array, Array]:
    """For the lower blocks of a part of C: the last's regression on the others, and the inverse root of what is left."""
    *above, (*cross, own) = window
    backend, weights, failed = backend_of(own), own[:0], False
    if above:
        ends = np.cumsum([0, *(len(row[0]) for row in above)]).tolist()
        lower = backend.zeros((ends[-1], ends[-1]), own).T
        for i, row in enumerate(above):
            for j, block in enumerate(row):
                lower[ends[i] : ends[i + 1], ends[j] : ends[j + 1]] = block
        lower, failed = backend.cholesky(lower, overwrite=True)
        weights = backend.solve_lower(lower, backend.concatenate(cross, 1).T)
        own = backend.less_gram(own, weights)
        weights = backend.solve_lower(lower, weights, transposed=True)
    lower, indefinite = backend.cholesky(own, overwrite=bool(above))
    if failed or indefinite:
        raise ConvergenceError(
            "A frame's covariance is not positive definite. Check that cov is, and the units of noise_sd."
        )
    return weights.T, backend.invert_lower(lower)


def _stored(panel: Array) -> Stored:
    backend = backend_of(panel)
    return Stored(backend.to_host(backend.contiguous(backend.cast(panel, np.float32))))


def _factorised(
    frames: Frames, groups: list[Group], dtype: Any, device: str | None
) -> tuple[list[_Panel], list[_Panel]]:
    """The parts of B and of D, from the top down. D is cut into panels too, to skip its zeros."""
    predictors, whiteners = list[_Panel](), list[_Panel]()
    seen, blocks = dict[int, tuple[int, Sparse]](), dict[int, dict[int, Array]]()
    like, height = to_device(np.zeros(0, dtype), device), _PANEL if device is None else 8 * _PANEL
    for number, (frame, data, span, parents) in enumerate(groups):
        window = [*parents, number]
        seen = {k: seen[k] for k in parents} | {number: (frame, frames.forward(data))}
        blocks = {i: {j: blocks[i][j] for j in parents if j <= i} for i in parents}
        blocks[number] = dict(zip(window, frames.blocks(list(seen.values()), like)))
        weights, whitener = _conditional([list(row.values()) for row in blocks.values()])
        if dtype == np.float32 and not whitener.diagonal().max() < 1.02:  # C ⪰ I, so no true pivot is below 1
            raise ConvergenceError("Float32 is too coarse for these frames.")
        for part in slices(len(data), height):
            rows = slice(span.start + part.start, span.start + part.stop)
            whiteners.append((rows, slice(span.start, rows.stop), _stored(whitener[part, : part.stop])))
            if parents:
                columns = slice(groups[parents[0]].rows.start, groups[parents[-1]].rows.stop)
                predictors.append((rows, columns, _stored(weights[part])))
        del weights, whitener
    return sorted(predictors, key=lambda panel: panel[0].start), whiteners


class FramePreconditioner:
    """P⁻¹ = GᵀG with G = D(I − B): B predicts each group from its parents, and the triangular D whitens what is left.

    Both are kept in float32. P is defined by those rounded entries, so its determinant is still exact.
    """

    spare = 0

    def __init__(self, frames: Frames, groups: list[Group], device: str | None) -> None:
        count, earlier = len(frames.starts) - 1, max(len(group.parents) for group in groups)
        given = "half of the one" if len(groups) > count else earlier
        self.name = f"preconditioner of {count} frames, each given {given} before it"
        self.order = np.concatenate([group.data for group in sorted(groups, key=lambda group: group.rows.start)])
        self.values, self.vectors = np.zeros(0), np.zeros((0, frames.system.size))
        self._ordering = picking(self.order, frames.system.size)
        self._unseen = Stored(np.isin(np.arange(frames.system.size), self.order, invert=True)[:, None] * 1.0)
        parts = None
        if max(len(group.data) for group in groups) >= _LARGE_GROUP and frames.system.norm < SINGLE_LIMIT:
            with suppress(ConvergenceError):
                parts = _factorised(frames, groups, np.float32, device)
        self._predictors, self._whiteners = parts or _factorised(frames, groups, np.float64, device)
        pivots = (np.diag(stored.array, rows.start - columns.start) for rows, columns, stored in self._whiteners)
        self.logdet = -2 * sum(float(np.log(each, dtype=float).sum()) for each in pivots)

    @staticmethod
    def _panels(panels: list[_Panel], block: Array) -> Iterator[tuple[slice, slice, Array]]:
        """In the block's precision. Copies in float64 would treble the memory, so they are not kept."""
        backend = backend_of(block)
        single = backend.cast(block[:0], np.float32)
        for rows, columns, stored in panels:
            matrix = stored.like(single)
            yield rows, columns, matrix if block.itemsize == 4 else backend.cast(matrix, np.float64)

    def precondition(self, block: Array) -> Array:
        ordered = self._ordering.apply(block)
        left, half = ordered * 1, backend_of(block).zeros(ordered.shape, block)
        for rows, columns, matrix in self._panels(self._predictors, block):
            left[rows] -= matrix @ ordered[columns]
        for _, columns, matrix in self._panels(self._whiteners, block):
            half[columns] += matrix.T @ (matrix @ left[columns])
        for rows, columns, matrix in self._panels(self._predictors, block):  # it changes only earlier rows
            half[columns] -= matrix.T @ half[rows]
        out = self._ordering.adjoint(half)
        out += self._unseen.like(block) * block
        return out

    solve = precondition

    def root(self, block: Array) -> Array:
        own, out = block[self.order], block.copy()
        for rows, columns, stored in self._whiteners:
            done, panel = rows.start - columns.start, stored.array.astype(float)
            own[rows] = linalg.solve_triangular(
                panel[:, done:], own[rows] - panel[:, :done] @ own[columns][:done], lower=True
            )
        for rows, columns, stored in self._predictors:
            own[rows] += stored.array @ own[columns]
        out[self.order] = own
        return out

    @cached_property
    def inverse_trace(self) -> float:
        total = float(self.vectors.shape[1] - len(self.order))
        for _, columns, stored in self._whiteners:
            panel = stored.array.astype(float)
            mixed = sum(
                (
                    panel[:, rows.start - columns.start : rows.stop - columns.start] @ weights.array
                    for rows, _, weights in self._predictors
                    if columns.start <= rows.start < columns.stop
                ),
                np.zeros(()),
            )
            total += float(np.square(panel).sum() + np.square(mixed).sum())
        return total

    def adapted(self, system: Any, brief: bool = False) -> "FramePreconditioner":
        return self


class _FrameRoute(DataSpace):
    def __init__(self, frames: Frames, groups: list[Group], device: str | None) -> None:
        with running_on(device):
            preconditioner = FramePreconditioner(frames, groups, device)
        super().__init__(preconditioner, frames.system, single=frames.system.norm < SINGLE_LIMIT)
        self.gain = 1e-5

    def suited(self, budget: Budget) -> Budget:
        """The factor is read once for each block, so narrow ones are better joined."""
        if budget.width(1024) >= 32:
            return budget
        total = budget.total if budget.given else max(budget.total, min(64 * budget.column, available_memory() / 2))
        return replace(budget, wide=True, total=total)


def _cost(frames: Frames, groups: list[Group], steps: float, request: Request) -> float:
    """That of the set-up and the solves; infinite if the memory is too small."""
    system, budget = request.system, request.budget
    sizes = np.array([len(group.data) for group in groups], float)
    before = np.array([sizes[group.parents].sum() for group in groups])
    entries, single = float(sizes @ (before + sizes / 2)), sizes.max() >= _LARGE_GROUP and system.norm < SINGLE_LIMIT
    # Its blocks are worth more than the default plan allows any other preconditioner. The set-up has the blocks' half too.
    room = budget.total / 2 if budget.given else min(2.5 * budget.total, available_memory() / 2)
    if 4 * entries + max(14 * (before + sizes).max() ** 2 - budget.total / 2, 0) > room:
        return math.inf
    entry = system.forward.cost / sizes.sum()
    products = sizes.sum() * sum(within.cost for _, within in frames.terms) / 2 + entry * sizes @ (before + sizes)
    algebra = (before**3 / 3 + 2 * before**2 * sizes + before * sizes**2 + sizes**3 * 2 / 3).sum()
    setup = (products + algebra) / (2 if single else 1) + 1e7 * len(sizes)
    # A block narrower than this is bound by reading the factor.
    step = 0.65 * system.cost + (2.5 * entries + 1e5 * len(sizes)) * max(1, 12 / request.solves)
    return setup + request.solves * (steps * step + 3 * system.cost)


def offer(request: Request) -> Offer | str:
    if (frames := find_frames(request.system)) is None:
        return "the data do not come in frames of a Kronecker prior"
    depths = range(min(_MOST_EARLIER, len(frames.starts) - 2) + 1)
    options = [(frames.whole(earlier), frames.steps(earlier, request.system.norm)) for earlier in depths]
    if len(options) > 1 and np.diff(frames.starts).max() >= _LARGE_GROUP:
        options.append((frames.halved(), max(options[1][1], frames.steps(0, frames.left_by_a_half()))))
    cost, groups = min(((_cost(frames, *option, request), option[0]) for option in options), key=lambda pair: pair[0])
    if cost == math.inf:
        return "its frames are too large for the memory"
    return Offer(cost, partial(_FrameRoute, frames, groups, request.budget.device))
