"""Which variables a graph is linear in, and the matrices of that dependence.

Only operations that are known to be linear count as such. Anything else is reported, and never approximated.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort
from scipy import sparse

from ..backend import Array
from ..operators.base import Dense, Operator, Transposed
from ..operators.sparse import Sparse, added, composed

#: These only move entries about, so that running one on the entries' numbers gives its matrix.
_MOVERS = {
    "Subtensor",
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "DimShuffle",
    "Reshape",
    "Alloc",
    "Join",
    "MakeVector",
}
_MOVERS |= {"Repeat", "ExtractDiag", "Switch", "Second", "SetSubtensor", "JoinDims", "SplitDims"}
_SAME = {
    "Cast",
    "Identity",
    "ViewOp",
    "SpecifyShape",
    "DeepCopyOp",
    "ScalarFromTensor",
    "TensorFromScalar",
    "Unbroadcast",
}
_PRODUCTS = {"Mul", "Dot", "StructuredDot"}
_LINEAR = _MOVERS | _SAME | _PRODUCTS | {"Add", "Sub", "Neg", "TrueDiv", "Sum", "CumSum", "MatVec"}
_LONGEST_CUMSUM = 4000


def _kind(node: Any) -> str:
    op = node.op
    if type(core := getattr(op, "core_op", None)).__name__ == "Dot" and node.outputs[0].ndim == 2:
        op = core
    name = type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__
    if name.endswith(("IncSubtensor", "IncSubtensor1")) and op.set_instead_of_inc:
        return "SetSubtensor"
    return "CumSum" if name == "CumOp" and op.mode == "add" else name


def keeps_entries_apart(node: Any, summed: bool) -> bool:
    """Whether each entry of the result reads one entry of each input, or is their plain sum if that is `summed` anyway."""
    kind, elementwise = _kind(node), type(node.op).__name__ == "Elemwise" or hasattr(node.op, "ndim_supp")
    return elementwise or kind in _SAME | {"DimShuffle", "CheckParameterValue"} or (summed and kind == "Sum")


class Dependence:
    """`reads` holds the `unknowns` that each variable of `graphs` depends on.

    `offenders` says, for each unknown that enters other than linearly, how it does. Of the factors of a product, the
    one that `rank` puts highest stays linear, unless two have the rank of infinity.
    """

    def __init__(
        self, graphs: list[Any], unknowns: Collection[Any], blockers: list[Any], rank: Callable[[Any], float]
    ) -> None:
        self.reads: dict[Any, frozenset[Any]] = {unknown: frozenset([unknown]) for unknown in unknowns}
        self.offenders: dict[Any, str] = {}
        self.nodes = []
        #: The variables that are not linear in the unknowns.
        self.bent: set[Any] = set()
        for node in toposort(graphs, blockers=blockers):
            kind, read = _kind(node), [self.reads.get(each, frozenset()) for each in node.inputs]
            read = [frozenset(), read[1]] if kind == "Second" else read
            if not any(read) or kind in ("Shape", "Shape_i"):
                continue
            self.nodes.append(node)
            self.reads |= dict.fromkeys(node.outputs, frozenset().union(*read))
            wrong, how = list[frozenset[Any]](), f"it enters {kind}"
            if (
                kind not in _LINEAR
                or not getattr(node.outputs[0], "dtype", "").startswith("float")
                or self._too_long(node)
            ):
                wrong = read
            elif kind in ("TrueDiv", "Switch"):
                wrong = [read[kind == "TrueDiv"]]
            elif (
                kind in _PRODUCTS
                and len(factors := sorted(filter(None, read), key=lambda own: max(map(rank, own)))) > 1
            ):
                wrong = factors if math.isinf(max(map(rank, factors[-2]))) else factors[:-1]
                how = f"it is in a product of {', '.join(sorted(repr(each.name) for each in frozenset().union(*read)))}"
            if any(wrong) or self.bent.intersection(node.inputs[kind == "Second" :]):
                self.bent.update(node.outputs)
            self.offenders = dict.fromkeys(frozenset().union(*wrong), how) | self.offenders

    @staticmethod
    def _too_long(node: Any) -> bool:
        return _kind(node) == "CumSum" and (node.outputs[0].type.shape[node.op.axis or 0] or 0) > _LONGEST_CUMSUM

    def of(self, graph: Any) -> frozenset[Any]:
        return self.reads.get(graph, frozenset())


def replaced(graphs: list[Any], known: dict[Any, Any], blockers: list[Any]) -> list[Any]:
    """As `graph_replace`, but the graph above `blockers` is left alone, so that they stay the model's variables."""
    known = dict(known)
    for node in toposort(graphs, blockers=[*blockers, *known]):
        if any(each in known for each in node.inputs):
            twin = node.clone_with_new_inputs([known.get(each, each) for each in node.inputs], strict=False)
            known |= zip(node.outputs, twin.outputs)
    return [known.get(graph, graph) for graph in graphs]


def _matrix(source: Any) -> Operator:
    """Covariates stay sparse in form, as the preconditioners like them. A large dense matrix keeps its fast product."""
    dense = not sparse.issparse(source) and min(source.shape) > 64 and np.count_nonzero(source) > 0.1 * source.size
    return Dense(np.array(source, float)) if dense else Sparse(sparse.csr_array(source, dtype=float))


@dataclass(frozen=True, eq=False)
class Linear:
    """An array of `shape` whose flat entries are Σ terms[unknown]·unknown, apart from a constant."""

    shape: tuple[int, ...]
    terms: dict[Any, Operator]

    @classmethod
    def identity(cls, unknown: Any, shape: tuple[int, ...]) -> "Linear":
        return cls(shape, {unknown: Sparse(sparse.eye_array(math.prod(shape), format="csr"))})

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def numbers(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    def times(self, matrix: Operator, shape: tuple[int, ...]) -> "Linear":
        return Linear(shape, {unknown: composed(matrix, term) for unknown, term in self.terms.items()})

    def taken(self, index: Array, weights: Any = 1.0) -> "Linear":
        """The entries `index`, times `weights`; an index outside its own gives zero."""
        index, weights = np.broadcast_arrays(index, weights)
        flat, weights = index.ravel(), weights.ravel()
        if len(flat) == self.size and (flat == np.arange(self.size)).all() and (weights == 1).all():
            return Linear(index.shape, self.terms)
        used = (flat >= 0) & (flat < self.size)
        parts = weights[used].astype(float), flat[used], np.append(0, np.cumsum(used))
        return self.times(Sparse(sparse.csr_array(parts, shape=(len(flat), self.size))), index.shape)

    def broadcast(self, shape: tuple[int, ...], weights: Any = 1.0) -> "Linear":
        return self.taken(np.broadcast_to(self.numbers(), shape), weights)


def total(parts: Sequence[Linear]) -> Linear:
    terms: dict[Any, Operator] = {}
    for unknown, term in (item for part in parts for item in part.terms.items()):
        terms[unknown] = added(terms[unknown], term) if unknown in terms else term
    return Linear(parts[0].shape, terms)


def _moved(node: Any, inputs: list[Any]) -> Linear:
    def run(values: list[Any]) -> Array:
        if (kind := _kind(node)) in ("Switch", "Second"):
            return np.where(*values) if kind == "Switch" else np.broadcast_arrays(*values)[1]
        node.op.perform(node, values, storage := [[None]])
        return np.array(storage[0][0], float)

    parts, starts = [each for each in inputs if isinstance(each, Linear)], [1]
    starts += (1 + np.cumsum([part.size for part in parts])).tolist()
    numbered = iter(1.0 * start + part.numbers() for part, start in zip(parts, starts))
    with np.errstate(invalid="ignore"):  # an infinite constant, which is no entry of ours
        numbers = run([next(numbered) if isinstance(each, Linear) else each for each in inputs])
        numbers = numbers - run([np.zeros(each.shape) if isinstance(each, Linear) else each for each in inputs])
    return total([part.taken(np.nan_to_num(numbers).astype(int) - start) for part, start in zip(parts, starts)])


def _dot(left: Any, right: Any) -> Linear:
    shape = (*left.shape[:-1], *right.shape[1:])
    own, matrix = (right, left) if isinstance(right, Linear) else (left, right.T)
    matrix = matrix[None] if matrix.ndim == 1 else matrix
    if (copies := own.size // max(matrix.shape[1], 1)) > 1:
        pair = sparse.csr_array(matrix), sparse.eye_array(copies)
        matrix = sparse.kron(*(pair if own is right else pair[::-1]), format="csr")
    return own.times(_matrix(matrix), shape)


def _along(own: Linear, axes: Sequence[int], make: Callable[[int], Any]) -> Operator:
    """The Kronecker product of `make(size)` on `axes`, and of identities on the others."""
    factors = [
        sparse.csr_array(make(size)) if axis in axes else sparse.eye_array(size) for axis, size in enumerate(own.shape)
    ]
    return _matrix(reduce(sparse.kron, factors, sparse.eye_array(1)))


def apply_linear(node: Any, inputs: list[Any]) -> Linear:
    """The result of a node that `Dependence` has passed, for `inputs` that are `Linear` or numbers."""
    kind, op = _kind(node), node.op
    own = next(each for each in inputs if isinstance(each, Linear))
    if kind in _SAME:
        return own
    if kind in _MOVERS:
        return _moved(node, inputs)
    if kind in ("Dot", "StructuredDot"):
        return _dot(*inputs)
    if kind == "MatVec":
        return own.times(Transposed(op.operator) if op.transposed else op.operator, (op.rows,))
    if kind == "Sum":
        axes = range(len(own.shape)) if op.axis is None else op.axis
        shape = tuple(size for axis, size in enumerate(own.shape) if axis not in axes)
        return own.times(_along(own, axes, lambda size: np.ones((1, size))), shape)
    if kind == "CumSum":
        own = Linear((own.size,), own.terms) if op.axis is None else own
        return own.times(_along(own, [(op.axis or 0) % len(own.shape)], np.tri), own.shape)
    shape = np.broadcast_shapes(*(each.shape if isinstance(each, Linear) else np.shape(each) for each in inputs))
    if kind in ("Mul", "TrueDiv"):
        weights = math.prod(np.asarray(each, float) for each in inputs if each is not own)
        return own.broadcast(shape, weights if kind == "Mul" else 1 / weights)
    signs = {"Add": [1.0] * len(inputs), "Sub": [1.0, -1.0], "Neg": [-1.0]}[kind]
    return total([each.broadcast(shape, sign) for each, sign in zip(inputs, signs) if isinstance(each, Linear)])
