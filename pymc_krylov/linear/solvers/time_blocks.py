"""Data that come in frames: each datum sees one index of a Kronecker prior's factor, such as one time.

A frame's data are predicted well by those of the frames just before it. So the preconditioner is Vecchia's, with a dense
block for each frame in place of a number for each datum.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...backend import Array, ConvergenceError, Stored, available_memory, backend_of, map_slices, slices, via_device
from ...covariances.kronecker import KroneckerOperator
from ...operators.base import Operator
from ...operators.sparse import Sparse
from ..budget import Budget
from ..system import System
from .base import SINGLE_LIMIT, DataSpace, Offer, Request

_MOST_FRAMES, _MOST_EARLIER, _PANEL = 2048, 3, 512


@dataclass(frozen=True, eq=False)
class Frames:
    """Q = Σ across ⊗ within over the `terms`, with the frames along the factor `axis`.

    `order` sorts by frame the data that see any cell. The frames that have data start at `starts` in it.
    """

    system: System
    axis: int
    terms: list[tuple[Array, Operator]]
    order: Array
    starts: Array

    def forward(self, frame: int) -> Sparse:
        """That of one frame's data, on its own cells."""
        rows = self.system.forward.entries[self.order[self.starts[frame] : self.starts[frame + 1]]]
        sizes = [factor.domain.size for factor in self.system.cov.terms[0][1].factors]
        inner = math.prod(sizes[self.axis + 1 :])
        cells = rows.indices // (inner * sizes[self.axis]) * inner + rows.indices % inner
        return Sparse(sparse.csr_array((rows.data, cells, rows.indptr), (rows.shape[0], self.terms[0][1].shape[0])))

    def steps(self, earlier: int) -> float:
        """About those of conjugate gradients, from how well the same factor does for the frames' own covariance."""
        across = sum((matrix for matrix, _ in self.terms), np.zeros(()))
        across = across + np.eye(len(across)) * across.max() / max(self.system.norm, 1e-3)
        factor = np.zeros(across.shape)
        for frame in range(len(across)):
            window = slice(max(0, frame - earlier), frame + 1)
            factor[frame, window] = np.linalg.inv(np.linalg.cholesky(across[window, window]))[-1]
        values = np.linalg.eigvalsh(factor @ across @ factor.T)
        return 7 * math.sqrt(values[-1] / max(values[0], 1e-12))


def find_frames(system: System) -> Frames | None:
    """The first factor of which no datum sees two indices."""
    matrix, terms = system.forward.entries, system.cov.terms
    shapes = {tuple(factor.domain.size for factor in term.factors) for _, term in terms}
    if matrix is None or not matrix.nnz or len(shapes) > 1 or len(sizes := shapes.pop()) < 2:
        return None
    used = np.flatnonzero(np.diff(matrix.indptr))
    for axis in (axis for axis, size in enumerate(sizes) if 1 < size <= _MOST_FRAMES):
        index = matrix.indices // math.prod(sizes[axis + 1 :]) % sizes[axis]
        own = np.minimum.reduceat(index, matrix.indptr[used])
        if (own != np.maximum.reduceat(index, matrix.indptr[used])).any():
            continue
        seen, counts = np.unique(own, return_counts=True)
        split = []
        for weight, term in terms:
            rest = [factor.product for number, factor in enumerate(term.factors) if number != axis]
            within = rest[0] if len(rest) == 1 else KroneckerOperator(rest)
            split.append((weight * term.factors[axis].dense()[np.ix_(seen, seen)], within))
        return Frames(system, axis, split, used[np.argsort(own, kind="stable")], np.r_[0, np.cumsum(counts)])
    return None


def _conditional(window: list[list[Array]]) -> tuple[Array, Array]:
    """For the lower blocks of a covariance: the last's regression on the others, and the inverse root of what is left."""
    *above, (*cross, own) = window
    weights, failed = np.zeros((0, len(own))), False
    if above:
        ends = np.cumsum([0, *(len(row[0]) for row in above)])
        lower = np.zeros((ends[-1], ends[-1]), order="F")
        for i, row in enumerate(above):
            for j, block in enumerate(row):
                lower[ends[i] : ends[i + 1], ends[j] : ends[j + 1]] = block
        lower, failed = backend_of(lower).cholesky(lower, overwrite=True)
        weights = linalg.blas.dtrsm(
            1.0, lower, np.asfortranarray(np.vstack([block.T for block in cross])), lower=True, overwrite_b=True
        )
        own = linalg.blas.dsyrk(-1.0, weights, 1.0, own, trans=True, lower=True)
        weights = linalg.blas.dtrsm(1.0, lower, weights, lower=True, trans_a=True, overwrite_b=True)
    lower, indefinite = backend_of(own).cholesky(own, overwrite=bool(above))
    if failed or indefinite:
        raise ConvergenceError(
            "A frame's covariance is not positive definite. Check that cov is, and the units of noise_sd."
        )
    return weights.T, linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]


class FramePreconditioner:
    """P⁻¹ = GᵀG with G = D(I − B): B predicts each frame from `earlier` ones, and the triangular D whitens what is left.

    Both are kept in float32. P is defined by those rounded entries, so its determinant is still exact.
    """

    spare = 0

    def __init__(self, frames: Frames, earlier: int, device: str | None) -> None:
        self.name = f"preconditioner of {len(frames.starts) - 1} frames, each given {earlier} before it"
        self.order, self.values, self.vectors = frames.order, np.zeros(0), np.zeros((0, frames.system.size))
        #: The rows, the columns and the entries of the parts of B and D. D is cut into panels, to skip its zeros.
        self._predictors: list[tuple[slice, slice, Stored]] = []
        self._whiteners: list[tuple[slice, slice, Stored]] = []
        self.logdet, forwards, window = 0.0, list[Sparse](), list[list[Array]]()
        for frame, (start, stop) in enumerate(pairwise(frames.starts.tolist())):
            if frame > earlier:
                forwards, window = forwards[1:], [row[1:] for row in window[1:]]
            forwards.append(frames.forward(frame))
            window.append(self._blocks(frames, frame, forwards, device))
            weights, whitener = _conditional(window)
            self.logdet -= 2 * float(np.log(np.diag(whitener).astype(np.float32), dtype=float).sum())
            for part in slices(stop - start, _PANEL):
                rows = slice(start + part.start, start + part.stop)
                self._whiteners.append(
                    (
                        rows,
                        slice(start, rows.stop),
                        Stored(np.array(whitener[part, : part.stop], np.float32, order="C")),
                    )
                )
                if weights.size:
                    self._predictors.append(
                        (
                            rows,
                            slice(start - weights.shape[1], start),
                            Stored(np.array(weights[part], np.float32, order="C")),
                        )
                    )
            del weights, whitener

    @staticmethod
    def _blocks(frames: Frames, frame: int, forwards: list[Sparse], device: str | None) -> list[Array]:
        """Those of C between a frame and the ones that `forwards` belong to, of which it is the last."""
        own, others = forwards[-1], range(frame + 1 - len(forwards), frame + 1)
        blocks = [np.zeros((own.shape[0], each.shape[0])) for each in forwards]

        def fill(part: slice) -> None:
            rows = own.entries[part].T.toarray(order="C")
            for across, within in frames.terms:
                image = via_device(within.apply, device, rows)
                for block, other, forward in zip(blocks, others, forwards):
                    block[part] += across[frame, other] * forward.apply(image).T

        map_slices(fill, own.shape[0], 16)
        blocks[-1][np.diag_indices(own.shape[0])] += 1
        return [*blocks[:-1], blocks[-1].T]

    @staticmethod
    def _panels(panels: list[tuple[slice, slice, Stored]], block: Array) -> Iterator[tuple[slice, slice, Array]]:
        """In the block's precision. Copies in float64 would treble the memory, so they are not kept."""
        backend = backend_of(block)
        for rows, columns, stored in panels:
            matrix = stored.like(backend.cast(block[:0], np.float32))
            yield rows, columns, matrix if block.itemsize == 4 else backend.cast(matrix, np.float64)

    def precondition(self, block: Array) -> Array:
        ordered, out = block[self.order], block * 1
        left, half = ordered * 1, backend_of(block).zeros(ordered.shape, block)
        for rows, columns, matrix in self._panels(self._predictors, block):
            left[rows] -= matrix @ ordered[columns]
        for _, columns, matrix in self._panels(self._whiteners, block):
            half[columns] += matrix.T @ (matrix @ left[columns])
        for rows, columns, matrix in self._panels(self._predictors, block):  # it changes only earlier rows
            half[columns] -= matrix.T @ half[rows]
        out[self.order] = half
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
    def __init__(self, frames: Frames, earlier: int, device: str | None) -> None:
        super().__init__(
            FramePreconditioner(frames, earlier, device), frames.system, single=frames.system.norm < SINGLE_LIMIT
        )
        self.gain = 1e-5

    def suited(self, budget: Budget) -> Budget:
        """The factor is read once for each block, so narrow ones are better joined."""
        if budget.width(1024) >= 32:
            return budget
        total = budget.total if budget.given else max(budget.total, min(64 * budget.column, available_memory() / 2))
        return replace(budget, wide=True, total=total)


def offer(request: Request) -> Offer | str:
    system, budget = request.system, request.budget
    if (frames := find_frames(system)) is None:
        return "the data do not come in frames of a Kronecker prior"
    # Its blocks are worth more than the default plan allows any other preconditioner.
    room = budget.total / 2 if budget.given else min(2.5 * budget.total, available_memory() / 2)
    sizes, options = np.diff(frames.starts).astype(float), []
    for earlier in range(min(_MOST_EARLIER, len(sizes) - 1) + 1):
        before = frames.starts[:-1] - frames.starts[np.maximum(np.arange(len(sizes)) - earlier, 0)] + 0.0
        entries = float(sizes @ (before + sizes / 2))
        if (
            4 * entries + max(14 * (before + sizes).max() ** 2 - budget.total / 2, 0) > room
        ):  # set-up has the blocks' half
            break
        products = sizes.sum() * (
            sum(within.cost for _, within in frames.terms) / 2 + (earlier + 1) * system.forward.cost / len(sizes)
        )
        setup = (
            products
            + (before**3 / 3 + 2 * before**2 * sizes + before * sizes**2 + sizes**3 * 2 / 3).sum()
            + 1e7 * len(sizes)
        )
        # A block narrower than this is bound by reading the factor.
        step = 0.65 * system.cost + (2.5 * entries + 1e5 * len(sizes)) * max(1, 12 / request.solves)
        options.append((setup + request.solves * (frames.steps(earlier) * step + 3 * system.cost), earlier))
    if not options:
        return "its frames are too large for the memory"
    cost, earlier = min(options)
    return Offer(cost, partial(_FrameRoute, frames, earlier, budget.device))
