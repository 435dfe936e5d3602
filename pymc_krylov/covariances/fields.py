"""Several independent fields as one covariance."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..backend import Array
from ..domains.cells import Cells
from ..domains.matrices import read_operator
from ..inputs import match
from ..operators.base import Blocks, Operator, SideBySide
from ..operators.sparse import Sparse, side_by_side
from .base import BaseCovariance, fixed_noise_roots, require_covariance
from .markov import MarkovTerm
from .roots import BlockRoot, Root


class Fields(BaseCovariance):
    """Independent fields as one covariance, for `LinearProblem`. Its field is a flat vector, in the dict's order.

    Parameters
    ----------
    covs
        Maps each field's name to its covariance.

    Examples
    --------
    >>> one = pk.Matern(pk.Grid({"x": [0.0]}), 0.5, 1.0)
    >>> fields = pk.Fields({"u": one, "v": 3 * one})
    >>> problem = pk.LinearProblem(fields.operator({"u": [[1]], "v": [[1]]}), fields, [5.0], noise_sd=1.0)
    >>> fields.split(problem.posterior().mean.round(6))
    {'u': array([1.]), 'v': array([3.])}
    """

    def __init__(self, covs: Mapping[str, BaseCovariance]) -> None:
        if not isinstance(covs, Mapping) or not covs:
            raise TypeError('Fields takes a dict of covariances, as in Fields({"u": cov_u, "v": cov_v}).')
        self.covs = {name: require_covariance(cov, f"The field {name!r}") for name, cov in covs.items()}
        domains = {name: cov.domain for name, cov in covs.items()}
        super().__init__(Cells((sum(domain.size for domain in domains.values()),), domains))
        self.has_entries = all(cov.has_entries for cov in covs.values())

    @cached_property
    def parts(self) -> dict[Any, tuple[slice, BaseCovariance]]:  # type: ignore[override]
        ends = np.cumsum([cov.domain.size for cov in self.covs.values()]).tolist()
        return {name: (slice(end - cov.domain.size, end), cov) for (name, cov), end in zip(self.covs.items(), ends)}

    def operator(self, forwards: Mapping[str, Any]) -> Any:
        """The `forward` that adds up what the data see of each field.

        Parameters
        ----------
        forwards
            Maps names to matrices or operators with the same rows. A field that is left out is not seen.

        Returns
        -------
        scipy.sparse.csr_array or an operator
            With a column for each cell of all fields.

        Examples
        --------
        >>> line = pk.Matern(pk.Grid({"x": [0.0, 1.0]}), 0.5, 1.0)
        >>> pk.Fields({"u": line, "v": line}).operator({"v": [[2, 3]]}) @ np.arange(4.0)
        array([13.])
        """
        if not isinstance(forwards, Mapping) or not forwards or not set(forwards) <= set(self.covs):
            given = list(forwards) if isinstance(forwards, Mapping) else type(forwards).__name__
            raise ValueError(f"operator takes a dict with some of the names {list(self.covs)}, not {given}.")
        read = {
            name: read_operator(each, self.covs[name].domain, f"forward[{name!r}]") for name, each in forwards.items()
        }
        labelled = {name: each.rows for name, each in read.items() if each.rows}
        first = max(labelled, key=lambda name: (labelled[name].indexed, labelled[name].telling), default="")
        labels = labelled.get(first)
        in_parts = any(each.in_parts for each in read.values())
        operators = {}
        for name, each in read.items():
            each = each.as_complex() if in_parts else each
            operators[name] = each.at_rows(match(each.rows, labels, f"forward[{name!r}]", f"forward[{first!r}]"))
        if len(set((counts := {name: each.shape[0] for name, each in operators.items()}).values())) > 1:
            raise ValueError(f"The operators must have one row for each datum, but their numbers of rows are {counts}.")
        joined = self.join(operators)
        result: Any = joined.entries.copy() if joined.entries is not None else SideBySide([joined])
        result.row_labels, result.read_fields, result.rows_in_parts = labels, tuple(read), in_parts
        result.outside_mask = self.flags({name: each.outside for name, each in read.items()})
        return result

    def flags(self, own: Mapping[str, Array | None]) -> Array | None:
        """Booleans for all cells, from those of some fields; None if no field has any."""
        flags = np.zeros(self.domain.size, bool)
        for name, each in own.items():
            flags[self.parts[name][0]] = False if each is None else each
        return flags if flags.any() else None

    def join(self, operators: Mapping[str, Operator]) -> Operator:
        """As `operator`, for operators that have been checked."""
        rows = next(iter(operators.values())).shape[0]
        return side_by_side(
            [
                operators.get(name) or Sparse(sparse.csr_array((rows, cov.domain.size)))
                for name, cov in self.covs.items()
            ]
        )

    def split(self, x: Any) -> dict[str, Array]:
        """The parts of a flat vector, each in its field's shape.

        Parameters
        ----------
        x
            An array whose last axis runs over the cells of all fields. Leading axes, such as draws, are kept.

        Returns
        -------
        dict
            The arrays, by name.

        Examples
        --------
        >>> square = pk.Matern(pk.Grid({"y": [0, 1], "x": [0, 1]}), 0.5, 1.0)
        >>> pk.Fields({"u": square, "v": square}).split(np.zeros((10, 8)))["v"].shape
        (10, 2, 2)
        """
        if (x := np.asarray(x)).shape[-1:] != self.domain.shape:
            raise ValueError(
                f"x has shape {x.shape}, but its last axis must hold the {self.domain.size} cells of {self}."
            )
        return {
            name: x[..., cells].reshape(*x.shape[:-1], *cov.domain.shape) for name, (cells, cov) in self.parts.items()
        }

    def settings(self) -> dict[str, Any]:
        return {f"field{number}": cov for number, cov in enumerate(self.covs.values())}

    def rebuilt(self, settings: dict[str, Any]) -> "Fields":
        return Fields(dict(zip(self.covs, settings.values())))

    @cached_property
    def markov(self) -> list[MarkovTerm] | None:
        found = []
        for cells, cov in sorted(
            self.parts.values(), key=lambda part: -part[1].domain.size
        ):  # the likeliest to have none
            if cov.markov is None:
                return None
            found += [MarkovTerm(form, weight, cells.start + start) for form, weight, start in cov.markov]
        return found

    def make_product(self) -> Operator:
        return Blocks([cov.product for cov in self.covs.values()])

    def make_root(self) -> Root:
        return BlockRoot([cov.root for cov in self.covs.values()])

    def make_fixed_noise_root(self, like: Root | None) -> Root:
        return BlockRoot(fixed_noise_roots(self.covs.values(), like))

    @cached_property
    def inverse_cholesky(self) -> tuple[Operator, Operator]:
        factors, inverses = zip(*[cov.inverse_cholesky for cov in self.covs.values()])
        return Blocks(factors), Blocks(inverses)

    def blocks(self, index: Array) -> Array:
        total = np.zeros((*index.shape, index.shape[1]))
        for cells, cov in self.parts.values():
            if (own := (index >= cells.start) & (index < cells.stop)).any():
                total += cov.blocks(np.where(own, index - cells.start, 0)) * own[:, :, None] * own[:, None, :]
        return total

    def diagonal(self) -> Array:
        return np.concatenate([cov.diagonal() for cov in self.covs.values()])

    def make_dense(self) -> Array:
        matrix = np.zeros(self.shape)
        for cells, cov in self.parts.values():
            matrix[cells, cells] = cov.dense()
        return matrix

    def __repr__(self) -> str:
        return f"Fields({', '.join(f'{name!r}: {cov.domain.size} cells' for name, cov in self.covs.items())})"
