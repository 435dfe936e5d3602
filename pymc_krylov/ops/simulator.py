"""A user's NumPy function and its derivatives as Ops: checked once, counted, and never run twice at one point."""

import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..backend import Array
from ..inputs import real_array
from .base import KrylovOp
from .specification import fingerprint

#: The calls of the function, those of `vjp` and `jvp`, and the calls whose result was not finite.
COUNTS = ("calls", "derivatives", "failures")
_REMEMBERED_BYTES = 2**27
_LOCK = threading.RLock()  # a simulator is only ever called from one thread at a time


class Simulator:
    def __init__(
        self,
        function: Callable[..., Any],
        vjp: Callable[..., Any] | None,
        jvp: Callable[..., Any] | None,
        jacobian: Callable[..., Any] | None = None,
    ) -> None:
        self.callables: dict[str, Any] = {"function": function, "vjp": vjp, "jvp": jvp}
        self.jacobian = jacobian
        if jacobian is not None:
            self.callables["vjp"] = lambda x, g: self._linearised(x).rmatvec(g.ravel())
            self.callables["jvp"] = lambda x, v: self._linearised(x).matvec(v.ravel())
        self._jacobians = OrderedDict[str, tuple[LinearOperator, float]]()
        self.counts, self._known, self._bytes = Counter[str](), OrderedDict[tuple[str, str], Array](), 0
        self.shapes: dict[str, tuple[int, ...]] = {}
        #: The length of the step for differences.
        self.step = 0.0

    def _linearised(self, x: Array) -> LinearOperator:
        """The Jacobian at x. Those of the latest points are kept."""
        assert self.jacobian
        if (key := fingerprint([x])) not in self._jacobians:
            self.counts["derivatives"] += 1
            found = self.jacobian(x)
            shape = int(np.prod(self.shapes["jvp"])), x.size
            if sparse.issparse(found):
                found = found.copy()  # its buffer may be the user's
            elif not hasattr(found, "matvec"):
                found = np.array(found, float)
                found = found.reshape(shape) if found.shape == (*self.shapes["jvp"], *x.shape) else found
            if tuple(found.shape) != shape:
                raise ValueError(f"jacobian returned the shape {found.shape}, where {shape} is needed.")
            self._jacobians[key] = aslinearoperator(found), 12.0 * getattr(found, "size", _REMEMBERED_BYTES / 100)
        self._jacobians.move_to_end(key)
        operator, size = self._jacobians[key]
        while len(self._jacobians) > max(3, _REMEMBERED_BYTES / (size + 2000)):
            self._jacobians.popitem(last=False)
        return operator

    def _fresh(self, name: str, arrays: list[Array]) -> Array:
        self.counts["calls" if name == "function" else "derivatives"] += name == "function" or self.jacobian is None
        result = self.callables[name](*(array.copy() for array in arrays))
        if result is None or np.iscomplexobj(result):
            raise TypeError(f"{name} must return an array of real numbers, not {type(result).__name__}.")
        result = np.array(result, float)
        shape = self.shapes.setdefault(name, result.shape)
        failed = not np.isfinite(result).all()
        self.counts["failures"] += failed
        if result.shape not in (shape, (int(np.prod(shape)),)) and not failed:
            raise ValueError(f"{name} returned an array of shape {result.shape}, where {shape} is needed.")
        return np.full(shape, np.nan) if failed else result.reshape(shape)

    def run(self, name: str, *arguments: Array) -> Array:
        arrays = [np.asarray(each, float) for each in arguments]
        if not all(np.isfinite(array).all() for array in arrays):
            return np.full(self.shapes[name], np.nan)
        if name != "function" and not arrays[1].any():
            return np.zeros(self.shapes[name])
        if self.callables[name] is None:
            return self._difference(arrays[0], arrays[1], self.step / np.linalg.norm(arrays[1]))
        with _LOCK:
            if (key := (name, fingerprint(arrays))) not in self._known:
                self._known[key] = self._fresh(name, arrays)
                self._bytes += self._known[key].nbytes + 400
            self._known.move_to_end(key)
            while self._bytes > _REMEMBERED_BYTES and len(self._known) > 8:
                self._bytes -= self._known.popitem(last=False)[1].nbytes + 400
            return self._known[key].copy()

    def _difference(self, x: Array, direction: Array, step: Any) -> Array:
        return (self.run("function", x + step * direction) - self.run("function", x - step * direction)) / (2 * step)

    def check(self, centre: Array, near: Array, direction: Array) -> None:
        """Compare the derivatives with differences, at a point between `centre` and `near` that has no special values."""
        for share in (1.0, 0.1, 0.0):
            self.shapes.pop("function", None)
            if np.isfinite(value := self.run("function", x := real_array(centre + share * (near - centre), "x"))).all():
                break
        else:
            raise ValueError(
                "function gives NaN or infinite values at and around the initial value of x. Choose another mu."
            )
        self.shapes |= {"vjp": x.shape, "jvp": value.shape}
        weights = np.random.default_rng(0).normal(size=value.shape)
        claims = {"vjp": float((self.run("vjp", x, weights) * direction).sum())}
        if self.callables["jvp"] is not None:
            claims["jvp"] = float((self.run("jvp", x, direction) * weights).sum())
        trials = []
        for step in (1e-4, 1e-2, 1e-6):  # a longer one for a solver's noise, and a shorter one for a sharp bend
            terms = weights * self._difference(x, direction, step)
            gaps = {name: abs(claim - terms.sum()) / (np.linalg.norm(terms) + 1e-300) for name, claim in claims.items()}
            worst = max(gaps, key=lambda name: np.nan_to_num(gaps[name], nan=np.inf))
            if gaps[worst] < 2e-3:
                self.step = step * float(np.linalg.norm(direction))
                self.counts["failures"] = 0
                return
            trials.append((np.nan_to_num(gaps[worst], nan=np.inf), worst, float(terms.sum())))
        _, name, found = min(trials)
        raise ValueError(
            f"{'jacobian' if self.jacobian else name} is not the derivative of function. For random g and v it gives "
            f"gᵀJv = {claims[name]:.6g}, but differences of function give {found:.6g}. "
            "Check its sign, its transposes and the chain rule."
        )


class Simulate(KrylovOp):
    """The simulator's "function" at x, or its "vjp" or "jvp" at x and a vector."""

    __props__ = ("simulator", "part")

    def __init__(self, simulator: Simulator, part: str = "function") -> None:
        self.simulator, self.part = simulator, part

    def make_node(self, *inputs: Any) -> Apply:
        output = pt.tensor(dtype="float64", shape=self.simulator.shapes[self.part])
        return Apply(self, [pt.as_tensor_variable(each) for each in inputs], [output])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.simulator.run(self.part, *inputs)

    def infer_shape(self, *arguments: Any) -> list[tuple[int, ...]]:
        return [self.simulator.shapes[self.part]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        product = Simulate(self.simulator, "jvp" if self.part == "vjp" else "vjp")(inputs[0], cotangents[0])
        return [product] if self.part == "function" else [grad_not_implemented(self, 0, inputs[0]), product]

    def __str__(self) -> str:
        return f"Simulate{{{self.part}}}"


def find_simulators(model: Any) -> list[Simulator]:
    ops = (each.owner.op for each in ancestors([*model.basic_RVs, *model.potentials]) if each.owner)
    return list(dict.fromkeys(op.simulator for op in ops if isinstance(op, Simulate)))


def calls(simulators: Iterable[Simulator]) -> dict[str, int]:
    """Their counts so far, in this process."""
    total = sum((simulator.counts for simulator in simulators), Counter[str]())
    return {key: total[key] for key in COUNTS}
