"""Data that come in frames: each datum sees one index of a Kronecker prior's factor, such as one time."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...backend import Array, backend_of, map_slices
from ...covariances.kronecker import KroneckerOperator
from ...operators.base import Operator
from ...operators.sparse import Sparse
from ..system import System

_MOST_FRAMES = 2048
#: The data that show how much one half of a frame leaves unknown of the other.
_SAMPLE = 64
#: The most entries in a block of fields on a device.
_DEVICE_ENTRIES = 2**23


class Group(NamedTuple):
    """Some `data` of one frame, and the numbers of the earlier groups that they are predicted from.

    The groups lie end to end in an order of their own, this one at `rows`. There the `parents` are next to each other.
    """

    frame: int
    data: Array
    rows: slice
    parents: range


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

    def whole(self, earlier: int) -> list[Group]:
        """Each frame, given so many before it."""
        spans = (slice(*ends) for ends in pairwise(self.starts.tolist()))
        return [Group(k, self.order[rows], rows, range(max(0, k - earlier), k)) for k, rows in enumerate(spans)]

    def halved(self) -> list[Group]:
        """Every second datum of a frame, given those of the frame before; and the others, given that half of their own frame.

        It has half the entries of `whole(1)`, and is as good if noise hides what tells a datum from its neighbours.
        """
        frames = [group.data for group in self.whole(0)]
        first, second, groups = 0, sum((len(data) + 1) // 2 for data in frames), list[Group]()
        before = range(0)
        for frame, data in enumerate(frames):
            groups.append(Group(frame, data[::2], slice(first, first := first + len(data[::2])), before))
            before = range(len(groups) - 1, len(groups))
            if len(data) > 1:
                groups.append(Group(frame, data[1::2], slice(second, second := second + len(data) // 2), before))
        return groups

    def forward(self, data: Array) -> Sparse:
        """That of some data of one frame, on its own cells."""
        rows = self.system.forward.entries[data]
        sizes = [factor.domain.size for factor in self.system.cov.terms[0][1].factors]
        inner = math.prod(sizes[self.axis + 1 :])
        cells = rows.indices // (inner * sizes[self.axis]) * inner + rows.indices % inner
        return Sparse(sparse.csr_array((rows.data, cells, rows.indptr), (rows.shape[0], self.terms[0][1].shape[0])))

    def blocks(self, seen: list[tuple[int, Sparse]], like: Array) -> list[Array]:
        """Those of C between the last of some groups and each of them, in the precision and the place of `like`.

        A group is given by its frame and its `forward`.
        """
        (frame, own), backend = seen[-1], backend_of(like)
        blocks = [backend.zeros((own.shape[0], forward.shape[0]), like) for _, forward in seen]

        def fill(part: slice) -> None:
            rows = backend.dense(own.entries[part].T, like)
            for across, within in self.terms:
                image = within.apply(rows)
                for block, (other, forward) in zip(blocks, seen):
                    block[part] += float(across[frame, other]) * forward.apply(image).T

        if isinstance(like, np.ndarray):
            map_slices(fill, own.shape[0], 128 // like.itemsize)  # one panel of the kernels
        else:
            map_slices(fill, own.shape[0], min(_DEVICE_ENTRIES // own.shape[1], 512), most=1)
        blocks[-1].reshape(-1)[:: own.shape[0] + 1] += 1
        return [*blocks[:-1], blocks[-1].T]

    def left_by_a_half(self) -> float:
        """The typical signal variance of a datum, over its noise's, once every second one of its frame is known."""
        group = max(self.whole(0), key=lambda group: len(group.data))
        sample = group.data[max(0, len(group.data) - _SAMPLE) // 2 :][:_SAMPLE]
        (matrix,) = self.blocks([(group.frame, self.forward(sample))], np.zeros(0))
        left = matrix[1::2, 1::2] - matrix[1::2, ::2] @ np.linalg.pinv(matrix[::2, ::2]) @ matrix[::2, 1::2]
        return float(np.median(np.linalg.eigvalsh(left))) - 1 if left.size else 0.0

    def steps(self, earlier: int, signal: float) -> float:
        """About those of conjugate gradients, from how well the same factor does for one datum in each frame.

        `signal` is that datum's variance over its noise's.
        """
        across = sum((matrix for matrix, _ in self.terms), np.zeros(()))
        across = across + np.eye(len(across)) * across.max() / max(signal, 1e-3)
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
