"""Priors that are given by a sparse precision: any such matrix, and the Laplacian of a graph."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from ..backend import Array, OutOfRange, require_memory
from ..domains.base import Domain
from ..domains.graph import adjacency_of
from ..domains.matrices import read_operator, square_matrix
from ..inputs import Labels, is_symbolic, real_array, require_symmetric
from ..operators.adapters import sparse_matrix
from ..operators.cholesky import ENTRY_BYTES, Pattern, SparseCholesky, ones_at
from ..operators.sparse import Sparse
from .markov import Markov, identity
from .rooted import SparsePrior

#: With a unit diagonal, a matrix that has an eigenvalue below the first is singular; and below minus the second, indefinite.
_SINGULAR, _NEGATIVE = 1e-13, 1e-7


def analysed(pattern: sparse.csr_array, what: str) -> Pattern:
    analysis = Pattern(pattern)
    advice = "Use a coarser domain, or a Matern, which needs no factor."
    require_memory(ENTRY_BYTES * analysis.entries, f"The sparse factor of {what}", advice)
    return analysis


def _least_eigenvalue(cholesky: SparseCholesky, diagonal: Array) -> float:
    """About that of the matrix with a unit diagonal, by two steps of inverse iteration."""
    scales = np.sqrt(diagonal)[:, None]
    vector = np.cos(np.arange(len(scales)) ** 2.0)[:, None]
    for _ in range(2):
        vector = scales * cholesky.solve(scales * vector / np.linalg.norm(vector))
    return 1 / float(np.linalg.norm(vector))


def _read_matrix(source: Any, domain: Domain, name: str) -> sparse.csr_array:
    if is_symbolic(source):
        raise TypeError(f"{name} must hold numbers. Give a random precision as a list of pairs (weight, matrix).")
    source = square_matrix(source, domain.labels, name, "the domain")
    matrix = sparse_matrix(source, name) if sparse.issparse(source) else real_array(source, name)
    if matrix.shape != (domain.size, domain.size):
        raise ValueError(f"{name} has shape {matrix.shape}, but {domain} needs {(domain.size, domain.size)}.")
    require_symmetric(matrix, name)
    return sparse.csr_array((matrix + matrix.T) / 2)


def _read_null(source: Any, domain: Domain) -> Array:
    """An orthonormal basis, in rows."""
    if source is None:
        return np.zeros((0, domain.size))
    source = source.toarray() if sparse.issparse(source) else source
    if np.size(source) in (1, domain.size):
        vectors = domain.flat_field(source, "null")[:, None]
    else:
        by_columns = np.ndim(source) == 2 and len(source) == domain.size
        source = source if Labels.of(source) else real_array(source, "null")
        source = source.T if by_columns else source if Labels.of(source) else source.reshape(len(source), -1)
        operator = read_operator(source, domain, "null").operator
        vectors = operator.adjoint(np.eye(operator.shape[0]))
    sizes = np.linalg.norm(vectors, axis=0)
    basis = linalg.orth(vectors / np.where(sizes > 0, sizes, 1.0), 1e-12)
    if basis.shape[1] < vectors.shape[1]:
        raise ValueError(
            f"The {vectors.shape[1]} vectors of null span only {basis.shape[1]} directions. Leave out the rest."
        )
    return basis.T


class Precision(SparsePrior):
    """The covariance whose inverse is a sparse matrix, such as LᵀL, that of a proper CAR, or one from finite elements.

    Parameters
    ----------
    domain
        The field's cells.
    matrix
        The precision, sparse or dense; or a list of pairs (weight, matrix) whose weighted sum it is. In a model the weights may
        be random. Where they make the sum indefinite, the density is zero.
    null
        A field that spans the precision's null space, or a matrix with one in each column. The prior has no part along those.
        To leave that part free, put it into `mu` with coefficients of its own.

    Examples
    --------
    >>> from scipy import sparse
    >>> differences = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(2, 3))
    >>> cov = pk.Precision(pk.Grid({"x": [0, 1, 2]}), differences.T @ differences, null=np.ones(3))
    >>> (9 * cov.diagonal()).round(3)
    array([5., 2., 5.])
    """

    def __init__(self, domain: Domain, matrix: Any, null: Any = None) -> None:
        super().__init__(domain)
        listed = isinstance(matrix, list | tuple) and all(len(each) == 2 and np.ndim(each[1]) == 2 for each in matrix)
        pairs = matrix if listed and matrix else [(1.0, matrix)]
        self.matrices = [_read_matrix(each, domain, "matrix") for _, each in pairs]
        basis = _read_null(null, domain)
        self._null = sparse.csr_array(basis)
        self._pins = linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)] if len(basis) else np.zeros(0, int)
        self._pattern = analysed(sum(map(ones_at, self.matrices)), f"the precision on {domain}")
        self._weigh([weight for weight, _ in pairs])

    def _weigh(self, weights: list[Any]) -> None:
        self.weights = [each if is_symbolic(each) else real_array(each, "The weight of a matrix") for each in weights]
        if any(each.ndim for each in self.weights):
            raise ValueError("The weight of each matrix must be one number.")
        if not any(map(is_symbolic, self.weights)):
            self._factorise(
                sparse.csr_array(sum(float(weight) * each for weight, each in zip(self.weights, self.matrices)))
            )

    def _factorise(self, precision: sparse.csr_array) -> None:
        null = self._null.T.toarray()
        if (np.abs(precision @ null).max(axis=0) > 1e-6 * (abs(precision) @ np.abs(null)).max(axis=0)).any():
            raise ValueError("null is not in the null space of matrix: their product is not zero.")
        form = Markov(identity(self.domain.size), precision, 0.0, self._null, self._pins, precision.diagonal().mean())
        pinned = form.pinned
        found = self._pattern.factorise(self._pattern.assemble([(1.0, pinned, 0)]))
        if found is None or _least_eigenvalue(found[0], pinned.diagonal()) < _SINGULAR:
            raise OutOfRange(self._fault(pinned))
        self.cholesky = found[0]
        self.form = replace(form, logdet=self.cholesky.logdet - form.pinning())

    def _fault(self, pinned: sparse.csr_array) -> str:
        diagonal = np.abs(pinned.diagonal())
        raised = sparse.diags_array(_NEGATIVE * diagonal + 1e-100, format="csr")
        if self._pattern.factorise(self._pattern.assemble([(1.0, pinned, 0), (1.0, raised, 0)])) is None:
            return "matrix is indefinite, and so is no precision. Check its signs, and that it is the inverse of a covariance."
        more = (
            "has more null directions than null spans" if len(self._pins) else "has a null space that was not declared"
        )
        return (
            f"matrix is singular: it {more}. Give the fields that it does not penalise as null=, such as a constant for first "
            "differences; or add a small multiple of the identity."
        )

    def settings(self) -> dict[str, Any]:
        return {f"weight{number}": weight for number, weight in enumerate(self.weights)}

    def rebuilt(self, settings: dict[str, Any]) -> "Precision":
        twin = Precision.__new__(
            Precision
        )  # it shares the analysis, whose order also keeps the meaning of the root's noise
        SparsePrior.__init__(twin, self.domain)
        twin.matrices, twin._null, twin._pins, twin._pattern = self.matrices, self._null, self._pins, self._pattern
        twin._weigh(list(settings.values()))
        return twin

    def __repr__(self) -> str:
        return f"Precision({self.domain}, {len(self.matrices)} matrices, {len(self._pins)} null directions)"


def laplacian(adjacency: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency)


def connected_parts(adjacency: sparse.csr_array) -> tuple[Array, Array, sparse.csr_array, Array]:
    """Each node's part, and whether it is alone in it; and for each larger part its constant of length 1, and its first node."""
    _, parts = csgraph.connected_components(adjacency, directed=False)
    sizes = np.bincount(parts)
    null = sparse.csr_array((sizes[parts] ** -0.5, (parts, np.arange(len(parts)))))[sizes > 1]
    return parts, sizes[parts] == 1, null, np.unique(parts, return_index=True)[1][sizes > 1]


class ICAR(SparsePrior):
    """The intrinsic conditional autoregression: each node is drawn towards the mean of its neighbours.

    It sums to zero on each connected part of the graph, and is scaled there so that the geometric mean of its variances is 1.
    A node without neighbours has variance 1. So a factor of it means the same on any graph.

    Parameters
    ----------
    graph
        A `Graph`; or a `Grid`, whose neighbours are the cells that share a face.

    Examples
    --------
    >>> areas = pk.Graph([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    >>> pk.ICAR(areas).dense().round(3) + 0
    array([[ 1., -1.,  0.],
           [-1.,  1.,  0.],
           [ 0.,  0.,  1.]])
    """

    def __init__(self, graph: Domain) -> None:
        super().__init__(graph)
        adjacency = adjacency_of(graph, "ICAR")
        parts, lone, null, pins = connected_parts(adjacency)
        sizes = np.bincount(parts)
        precision = sparse.csr_array(laplacian(adjacency / (adjacency.max() or 1.0)) + sparse.diags_array(1.0 * lone))
        form = Markov(identity(graph.size), precision, 0.0, null, pins)
        pattern = analysed(precision, f"an ICAR on {graph}")
        found = pattern.factorise(pattern.assemble([(1.0, form.pinned, 0)]))
        if found is None or found[1] < 1e-10:
            raise ValueError(f"The weights of {graph} differ too much in size. Leave out its weakest links.")
        self.cholesky = found[0]
        # The parts are independent, so one solve gives the covariance of each node with its own part's mean.
        with_mean = self.cholesky.solve(np.where(lone, 0.0, 1 / sizes[parts])[:, None])[:, 0]
        variances = self.cholesky.inverse_diagonal - 2 * with_mean + (np.bincount(parts, with_mean) / sizes)[parts]
        #: For each node, the geometric mean of its part's variances before they are scaled.
        self.scales = np.exp(np.bincount(parts, np.log(variances)) / sizes)[parts]
        self.variances = variances / self.scales
        logdet = self.cholesky.logdet - form.pinning() + np.log(self.scales).sum() - np.log(self.scales[pins]).sum()
        self.form = replace(form, precision=Sparse(precision).scaled(self.scales).entries, logdet=logdet)
        self.cholesky = self.cholesky.times(self.scales)

    def __repr__(self) -> str:
        return f"ICAR({self.domain})"
