"""The variables that a run records, computed from the values of the free variables."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..backend import Array

_LOCK = threading.Lock()  # a compiled function holds its own buffers


def chosen_variables(model: Any, var_names: Sequence[str] | str | None) -> list[Any]:
    known = {variable.name: variable for variable in model.unobserved_RVs}
    wanted = list(known) if var_names is None else [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in wanted if name not in known]:
        raise ValueError(f"var_names holds {unknown}, but the model's variables are {list(known)}.")
    return [known[name] for name in dict.fromkeys(wanted)]


def general_point(start: Mapping[str, Array]) -> dict[str, Array]:
    """A fixed point near `start` with no special values in it."""
    return {
        name: np.asarray(
            value + 0.15 + 0.05 * np.sin(np.arange(value.size)).reshape(value.shape)
            if value.dtype.kind == "f"
            else value
        )
        for name, value in start.items()
    }


class Recorder:
    """Maps draws of the value variables, along a first axis, to draws of the chosen variables."""

    def __init__(self, model: Any, variables: Sequence[Any]) -> None:
        self.inputs, self.names = [value.name for value in model.value_vars], [variable.name for variable in variables]
        derived = [variable for variable in variables if variable.name not in self.inputs]
        self.derived = [variable.name for variable in derived]
        if derived:
            graphs = model.replace_rvs_by_values(derived)
            self.function = model.compile_fn(graphs, inputs=model.value_vars, on_unused_input="ignore")

    def __call__(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        values = dict(draws)
        if self.derived:
            with _LOCK:
                results = [
                    self.function(dict(zip(self.inputs, point)))
                    for point in zip(*(draws[name] for name in self.inputs))
                ]
            values |= {name: np.stack(column) for name, column in zip(self.derived, zip(*results))}
        return {name: values[name] for name in self.names}

    def example(self, start: Mapping[str, Array]) -> dict[str, Array]:
        """One draw's worth of output."""
        point = general_point(start)
        with np.errstate(all="ignore"):
            return {
                name: value[0]
                for name, value in self({name: np.asarray(value)[None] for name, value in point.items()}).items()
            }
