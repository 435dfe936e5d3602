"""How the degrees of freedom divide among several fields."""

import math
from functools import partial
from typing import Any

import numpy as np

from ...backend import Array, Streams, column_norms, sign_columns, unit_columns
from ..inversion import Inversion
from ..results import Estimate, mean_estimate

_PROBES = 64


def shares(posterior: Inversion, streams: Streams) -> dict[Any, Estimate]:
    """For each part k, tr(K_k C⁻¹), the trace of its own block of the resolution matrix. They add up to tr KC⁻¹."""
    system, parts, route = posterior.system, posterior.system.cov.parts, posterior.data_route(_PROBES)
    m, n = system.forward.shape
    affordable = max(_PROBES, 3e10 / (system.cost + 4.0 * m * min(m, n))) if route.factor else _PROBES

    def by_data(part: slice) -> Array:
        block = unit_columns(m, part) if m <= affordable else sign_columns(streams.generators(range(_PROBES)[part]), m)
        terms = system.apply_adjoint(block) * posterior.solve(route, block, 1e-4).update
        return np.array([terms[cells].sum(axis=0) for cells, _ in parts.values()])

    def by_cells(cells: slice, part: slice) -> float:
        own = slice(cells.start + part.start, cells.start + part.stop)
        images = system.apply_forward(unit_columns(n, own))
        sizes = column_norms(images) + 1e-300
        return float(np.diag(posterior.solve(route, images / sizes, 1e-6).update[own]) @ sizes)

    samples = np.hstack([np.zeros((len(parts), 0)), *posterior.budget.map(by_data, m if m <= affordable else _PROBES)])
    found = {}
    for (name, (cells, cov)), own in zip(parts.items(), samples):
        if m <= affordable or cov.domain.size <= _PROBES:
            value = (
                float(own.sum())
                if m <= affordable
                else sum(posterior.budget.map(partial(by_cells, cells), cov.domain.size))
            )
            found[name] = Estimate(value, 1e-4 * math.sqrt(min(m, cov.domain.size)))
        else:
            found[name] = mean_estimate(own)
    return found
