"""Which variables a graph is linear in. Only operations that are known to be linear count as such."""

from collections.abc import Collection, Mapping, Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

#: These only move entries about, so that running one on the entries' numbers gives its matrix.
MOVERS = {
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
    "Alloc",
    "DimShuffle",
    "ExtractDiag",
    "Join",
    "JoinDims",
    "MakeVector",
    "Repeat",
    "Reshape",
    "Second",
    "SetSubtensor",
    "SplitDims",
    "Subtensor",
    "Switch",
}
UNCHANGED = {
    "Cast",
    "DeepCopyOp",
    "Identity",
    "ScalarFromTensor",
    "SpecifyShape",
    "TensorFromScalar",
    "TensorFromXTensor",
    "Unbroadcast",
    "ViewOp",
    "XTensorFromTensor",
}
PRODUCTS = {"Mul", "Dot", "StructuredDot"}
_LINEAR = MOVERS | UNCHANGED | PRODUCTS | {"Add", "Sub", "Neg", "TrueDiv", "Sum", "CumSum", "MatVec"}


def operation(node: Apply) -> str:
    """The name of what a node does, whatever wraps it."""
    op = node.op
    if type(op).__name__ == "Elemwise":
        op = op.scalar_op
    elif type(getattr(op, "core_op", None)).__name__ == "Dot":
        op = op.core_op
    name = type(op).__name__
    if name.endswith(("IncSubtensor", "IncSubtensor1")) and op.set_instead_of_inc:
        return "SetSubtensor"
    if name == "CumOp" and op.mode == "add":
        return "CumSum"
    return name


def keeps_entries_apart(node: Apply, summed: bool) -> bool:
    """Whether each entry of the result reads one entry of each input, or is their plain sum if that is `summed` anyway."""
    if type(node.op).__name__ == "Elemwise" or hasattr(node.op, "ndim_supp"):
        return True
    kind = operation(node)
    return kind in UNCHANGED | {"DimShuffle", "CheckParameterValue"} or (summed and kind == "Sum")


def _value_inputs(node: Apply) -> list[Variable]:
    """The inputs of which it reads more than the shape."""
    kind = operation(node)
    if kind in ("Shape", "Shape_i"):
        return []
    return node.inputs[1:] if kind == "Second" else node.inputs


class Dependence:
    """How `graphs` depend on the `unknowns`. It does not look above the `blockers`.

    Attributes
    ----------
    nodes
        The nodes that read an unknown, in order.
    bent
        The variables that are not linear in the unknowns.
    bends
        For each node where linearity ends, the inputs in which it is not linear.
    """

    def __init__(
        self, graphs: Sequence[Variable], unknowns: Collection[Variable], blockers: Sequence[Variable]
    ) -> None:
        self._reads = {unknown: frozenset([unknown]) for unknown in unknowns}
        self.nodes: list[Apply] = []
        self.bent: set[Variable] = set()
        self.bends: dict[Apply, list[Variable]] = {}
        for node in toposort(graphs, blockers=blockers):
            reading = [each for each in _value_inputs(node) if self.of(each)]
            if not reading:
                continue
            self.nodes.append(node)
            self._reads |= dict.fromkeys(node.outputs, self.of(*reading))
            if self.bent.intersection(reading):
                self.bent.update(node.outputs)
            elif nonlinear := self._nonlinear_inputs(node, reading):
                self.bent.update(node.outputs)
                self.bends[node] = nonlinear

    def _nonlinear_inputs(self, node: Apply, reading: list[Variable]) -> list[Variable]:
        kind = operation(node)
        if kind not in _LINEAR or not getattr(node.outputs[0], "dtype", "").startswith("float"):
            return reading
        if kind in PRODUCTS and len(reading) > 1:
            return reading
        special = {"TrueDiv": node.inputs[1:], "Switch": node.inputs[:1]}.get(kind, [])
        return [each for each in special if self.of(each)]

    def of(self, *graphs: Variable) -> frozenset[Variable]:
        """The unknowns that any of these read."""
        return frozenset().union(*(self._reads.get(graph, ()) for graph in graphs))

    def linear_parts(self, graphs: Sequence[Variable]) -> list[Variable]:
        """The last linear variables on the way to `graphs`: their linear predictors."""
        found: dict[Variable, None] = {}
        seen = set()
        pending = list(reversed(graphs))
        while pending:
            graph = pending.pop()
            if graph in seen or not self.of(graph):
                continue
            seen.add(graph)
            if graph in self.bent:
                pending += reversed(_value_inputs(graph.owner))
            else:
                found[graph] = None
        return list(found)


def replaced(
    graphs: Sequence[Variable], known: Mapping[Variable, Variable], blockers: Sequence[Variable]
) -> list[Variable]:
    """As `graph_replace`, but the graph above `blockers` is left alone, so that they stay the model's variables."""
    known = dict(known)
    for node in toposort(graphs, blockers=[*blockers, *known]):
        if any(each in known for each in node.inputs):
            twin = node.clone_with_new_inputs([known.get(each, each) for each in node.inputs], strict=False)
            known |= zip(node.outputs, twin.outputs)
    return [known.get(graph, graph) for graph in graphs]
