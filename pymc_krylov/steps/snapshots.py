"""A chain's state as plain JSON values, so that resuming never loads a pickle."""

import base64
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np


def encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        return {
            "dtype": array.dtype.str,
            "shape": list(array.shape),
            "bytes": base64.b64encode(array.tobytes()).decode(),
        }
    if is_dataclass(value):
        return {field.name: encode(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: encode(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [encode(each) for each in value]
    return value if isinstance(value, bool | int | float | str) else None


def decode(stored: Any, like: Any = None) -> Any:
    """The inverse of `encode`. Classes come from the matching parts of `like`, never from what was stored."""
    if isinstance(stored, dict) and set(stored) == {"dtype", "shape", "bytes"}:
        return np.frombuffer(base64.b64decode(stored["bytes"]), stored["dtype"]).reshape(stored["shape"]).copy()[()]
    if is_dataclass(like) and not isinstance(like, type):
        known = [field.name for field in fields(like) if field.name in stored]
        return replace(like, **{name: decode(stored[name], getattr(like, name)) for name in known})
    if isinstance(stored, dict):
        return {key: decode(each, (like or {}).get(key)) for key, each in stored.items()}
    if isinstance(stored, list):
        models = like if isinstance(like, list | tuple) and len(like) == len(stored) else [None] * len(stored)
        items = [decode(each, model) for each, model in zip(stored, models)]
        return getattr(like, "_make", tuple)(items) if isinstance(like, tuple) else items
    return like if stored is None else stored
