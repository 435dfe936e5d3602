"""What the package's Ops share."""

from collections.abc import Iterable
from typing import Any

import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.op import Op

from .compat import run_in_python


class KrylovOp(Op):
    """An Op that calls the numerical core. Its `__props__` hold the core's object, compared by identity."""

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:  # PyTensor 2's name for `pullback`
        return self.pullback(inputs, outputs, cotangents)

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False


run_in_python(KrylovOp)


def interpret(inputs: Iterable[Any], outputs: Any) -> Any:
    """A function that is ready at once, for graphs that run too seldom to be worth compiling."""
    mode = Mode(linker="py", optimizer=None)
    return pytensor.function(
        list(inputs),
        outputs,
        mode=mode,
        on_unused_input="ignore",
        allow_input_downcast=True,
        accept_inplace=True,
    )
