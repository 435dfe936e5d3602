"""A control variate for sds under point data: kriging from each target's nearest readings.

Its error variance is known. That lies above the posterior variance by the variance of its distance from the posterior
mean, which is small, so a few draws measure it.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ...backend import Array, backend_of, map_slices, thread_count
from ...krylov.loops import conditional_rows
from ...operators.base import Operator
from ...operators.sparse import Sparse
from ..inversion import Inversion
from ..solvers.point_data import PointData, data_sites, reads_points
from ..system import System
from .functionals import condition

_NEIGHBOURS = 40
#: Up to this many coefficients, which no neighbourhood determines, take their values from all data.
_MOST_SHARED = 32


class LocalControl:
    first_draws = 16

    def __init__(self, posterior: Inversion, joint: System, shared: list[str]) -> None:
        """`joint` has the data's rows and then the targets'."""
        count, parts, entries = posterior.system.size, joint.cov.parts, joint.forward.entries
        sites, preconditioner = data_sites(joint), min(_NEIGHBOURS, count)
        found = KDTree(sites[:count]).query(sites[count:], list(range(1, preconditioner + 1)), workers=thread_count())[
            1
        ]
        sets = np.column_stack([found, np.arange(count, joint.size)])
        own = [(matrix, parts[name][1]) for name, matrix in joint.columns.items() if matrix.nnz and name not in shared]
        blocks, sizes = PointData(own, last_noise=0.0), np.full(len(sets), preconditioner + 1)
        rows = np.concatenate(
            map_slices(lambda part: conditional_rows(blocks(sets[part]), sizes[part], 1e-12), len(sets), 256)
        )
        weights = (-rows[:, :-1] / rows[:, -1:]).ravel(), found.ravel(), np.arange(len(sets) + 1) * preconditioner
        self.weights = Sparse(sparse.csr_array(weights, shape=(len(sets), count)))
        self.cells = np.r_[(slice(0), *(parts[name][0] for name in shared))]
        self.variances, self.loadings = rows[:, -1] ** -2.0, np.zeros((len(sets), 0))
        if self.cells.size:
            columns, units = entries[:, self.cells].toarray(), np.zeros((entries.shape[1], len(self.cells)))
            units[self.cells, np.arange(len(self.cells))] = 1.0
            self.loadings = columns[count:] - self.weights.apply(columns[:count])
            images = condition(posterior, units, len(self.cells), 1e-4).images
            crossed = 2 * (entries[count:] @ images) - self.loadings @ images[self.cells]
            self.variances += np.einsum("ij,ij->i", crossed, self.loadings)

    def update(self, rhs: Array, solved: Array) -> Array:
        """Its prediction from whitened data, whose posterior mean is `solved`."""
        return self.weights.apply(rhs) + backend_of(rhs).convert(self.loadings, rhs) @ solved[self.cells]


def local_control(posterior: Inversion, operator: Operator | None) -> LocalControl | None:
    """None unless the data and the rows of `operator` each read a few neighbouring cells."""
    system = posterior.system
    targets = sparse.eye_array(system.cov.shape[0], format="csr") if operator is None else operator.entries
    if targets is None or not (system.size and system.cov.has_entries and reads_points(system)):
        return None
    joint = System(Sparse(sparse.vstack([system.forward.entries, targets], format="csr")), system.cov)
    sizes = {name: part.domain.size for name, (_, part) in system.cov.parts.items()}
    names = sorted(sizes, key=sizes.__getitem__)[:-1]
    shared = [name for name, total in zip(names, np.cumsum([sizes[name] for name in names])) if total <= _MOST_SHARED]
    widest = max(np.diff(matrix.indptr).max() for name, matrix in joint.columns.items() if name not in shared)
    return LocalControl(posterior, joint, shared) if 0 < widest <= 4 and reads_points(joint) else None
