"""Labelled nodes with neighbours, such as the areas of a map."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..backend import Array
from ..inputs import Labels, Level, in_order, real_array, storable
from ..inputs.tables import Column
from ..operators.adapters import sparse_matrix
from .base import Domain
from .matrices import square_matrix


def _from_lists(neighbours: Mapping[Any, Any]) -> tuple[sparse.csr_array, pd.Index]:
    index = pd.Index(list(neighbours))
    listed = pd.Index([other for own in neighbours.values() for other in own])
    columns = index.get_indexer(listed)
    if (columns < 0).any():
        raise ValueError(f"neighbours lists {list(listed[columns < 0][:5])}, which are not among its keys.")
    rows = np.repeat(np.arange(len(index)), [len(own) for own in neighbours.values()])
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (len(index),) * 2).astype(float), index


def _matrix_and_labels(neighbours: Any) -> tuple[Any, pd.Index | None]:
    if isinstance(neighbours, dict) and not sparse.issparse(neighbours):
        if any(isinstance(own, Mapping) for own in neighbours.values()):
            raise TypeError(
                "neighbours maps nodes to dicts. Give lists, or pd.DataFrame(neighbours).fillna(0) for weights."
            )
        return _from_lists(neighbours)
    if isinstance(neighbours, pd.DataFrame) and neighbours.shape[1] == 2 != len(neighbours):
        raise ValueError("neighbours looks like a table of pairs. Give a dict of each node's list of neighbours.")
    if hasattr(neighbours, "neighbors"):  # libpysal's Graph, or its older W
        return neighbours.sparse, pd.Index(getattr(neighbours, "id_order", None) or neighbours.unique_ids)
    labels = Labels.of(neighbours)
    if labels is None or len(labels.shape) != 2 or labels.shape[0] != labels.shape[1]:
        return neighbours, None
    return square_matrix(neighbours, None, "neighbours", "its rows"), labels.on_axes([0]).as_index()


class Graph(Domain):
    """Nodes with neighbours, such as the areas of a map. A field is a vector with an entry for each node.

    Parameters
    ----------
    neighbours
        A symmetric adjacency matrix, dense or sparse; a DataFrame whose index and columns label the nodes; a dict of each
        node's list of neighbours; or a libpysal graph. A matrix may hold weights, and its diagonal is ignored.
        Islands and separate parts are allowed.
    name
        The name of the field's dimension, and of the column that ``observe`` reads.

    Examples
    --------
    >>> import pandas as pd
    >>> names = ["Fife", "Perth", "Orkney"]
    >>> areas = pk.Graph(pd.DataFrame([[0, 1, 0], [1, 0, 0], [0, 0, 0]], names, names))
    >>> areas.observe({"area": ["Orkney", "Fife"]}).toarray()
    array([[0., 0., 1.],
           [1., 0., 0.]])
    """

    def __init__(self, neighbours: Any, name: str = "area") -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be text, not {name!r}. To label the nodes, give neighbours as a DataFrame.")
        source, index = _matrix_and_labels(neighbours)
        matrix = sparse_matrix(source, "neighbours") if sparse.issparse(source) else real_array(source, "neighbours")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise ValueError(f"neighbours has shape {matrix.shape}, but needs a row and a column for each node.")
        self.shape = matrix.shape[:1]
        self.index = pd.RangeIndex(self.size) if index is None else index
        if not self.index.is_unique:
            raise ValueError(f"neighbours repeats the labels {list(self.index[self.index.duplicated()][:3])}.")
        self.adjacency = self._checked(sparse.csr_array(matrix))
        self.directions = (name,)
        self.units = (None,)
        self.coords = {name: storable(self.index)}
        self.labels = Labels(self.shape, (Level(getattr(index, "name", None), index, 0, numbered_as=name),))

    def _checked(self, matrix: sparse.csr_array) -> sparse.csr_array:
        matrix = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
        if matrix.min() < 0:
            raise ValueError("neighbours has negative entries, so it is no adjacency. For a precision, use Precision.")
        gaps = sparse.coo_array(matrix - matrix.T)
        if gaps.max() > 1e-6 * matrix.max():
            row, column = (each[gaps.data.argmax()] for each in gaps.coords)
            first, second = self.index[[row, column]].tolist()
            raise ValueError(
                f"neighbours must be symmetric, but has {matrix[row, column]:g} from {first!r} to {second!r}, and "
                f"{matrix[column, row]:g} back. List each pair both ways, and do not standardise the rows."
            )
        return sparse.csr_array((matrix + matrix.T) / 2)

    @property
    def is_placed(self) -> bool:
        return True

    def positions(self) -> Array:
        return np.zeros((self.size, 1))

    def cells_at(self, columns: list[Column]) -> Array:
        return columns[0].places_in(self.index, self.directions[0])

    def _weights(self, columns: list[Column]) -> sparse.csr_array:
        strangers = pd.unique(columns[0].values[self.cells_at(columns) < 0]).tolist()
        if strangers:
            raise ValueError(
                f"sites along {self.directions[0]!r} hold {len(strangers)} labels that are not the graph's: {strangers[:5]}, "
                f"against {self.index[:5].tolist()}. Add them to the graph, or drop their rows."
            )
        return super()._weights(columns)

    def same_as(self, other: Domain) -> bool:
        return self is other or (super().same_as(other) and in_order(self.labels, other.labels))


def adjacency_of(domain: Domain, owner: str) -> sparse.csr_array:
    """That of a graph, or of a grid's cells that share a face."""
    if domain.adjacency is not None:
        return domain.adjacency
    if not domain.axes:
        raise TypeError(f"{owner} needs neighbours, and so a Graph or a Grid, not {domain}.")
    cells = np.arange(domain.size).reshape(domain.shape)
    pairs = []
    for number, axis in enumerate(domain.axes):
        lines = np.moveaxis(cells, number, 0)
        pairs.append([lines[:-1].ravel(), lines[1:].ravel()])
        if axis.goes_round and len(lines) > 2:
            pairs.append([lines[0].ravel(), lines[-1].ravel()])
    rows, columns = np.hstack(pairs)
    upper = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(domain.size, domain.size))
    return upper + upper.T
