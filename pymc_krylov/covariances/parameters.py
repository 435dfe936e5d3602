"""Settings that may be random, and so have names."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from ..inputs import is_symbolic

#: Values by name. The name of a part's own parameter is the part's name, a dot, and the parameter's.
Values = Mapping[str, Any]


def within(values: Values, part: str) -> dict[str, Any]:
    """The values that belong to `part`, under its own names for them."""
    return {name.removeprefix(f"{part}."): value for name, value in values.items() if name.startswith(f"{part}.")}


class Parametrised:
    """A covariance or a kernel. It declares its `settings` and how to be `rebuilt`; the rest follows."""

    def settings(self) -> dict[str, Any]:
        """By name, each value that may be symbolic, and each part that is `Parametrised` itself."""
        return {}

    def rebuilt(self, settings: dict[str, Any]) -> Any:
        """The same with other `settings`, none of which is symbolic."""
        raise NotImplementedError

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """The settings that are still symbolic, its parts' too."""
        found: dict[str, Any] = {}
        for name, item in self.settings().items():
            if isinstance(item, Parametrised):
                found |= {f"{name}.{own}": value for own, value in item.parameters.items()}
            elif is_symbolic(item):
                found[name] = item
        return found

    def bind(self, values: Values) -> Any:
        """With numbers from `values` for its `parameters`. Parts whose numbers are the same share their set-up."""
        if not self.parameters:
            return self
        arrays = [np.asarray(values[name]) for name in self.parameters]
        key = tuple((array.shape, array.dtype, array.tobytes()) for array in arrays)
        in_use = _BOUND.setdefault(self, WeakValueDictionary())
        return in_use.get(key) or in_use.setdefault(key, self._bound(values))

    def _bound(self, values: Values) -> Any:
        return self.rebuilt(
            {
                name: item.bind(within(values, name)) if isinstance(item, Parametrised) else values.get(name, item)
                for name, item in self.settings().items()
            }
        )


#: What each symbolic object has been bound to, for as long as that is in use.
_BOUND: WeakKeyDictionary[Parametrised, WeakValueDictionary[Any, Any]] = WeakKeyDictionary()
