"""The whole steps along an axis, which an autoregression counts."""

import numpy as np
import pandas as pd

from ..backend import Array
from ..inputs.tables import Column
from .axes import Axis


def _months(values: Array, like: Array) -> Array | None:
    """Since the first of `like`, if all these dates have one place in their month."""
    dates = pd.DatetimeIndex(np.concatenate([like, values]))
    if (dates.day.nunique() > 1 and not dates.is_month_end.all()) or (dates - dates.normalize()).nunique() > 1:
        return None
    months = (12 * dates.year + dates.month).to_numpy(float)
    return months[len(like) :] - months[0]


class Steps:
    """A step is 1 among whole numbers or labels, a year or a month among such dates, and otherwise the shortest spacing.

    Attributes
    ----------
    own
        The steps from the first node to each, which ascend whichever way the axis runs.
    """

    def __init__(self, axis: Axis) -> None:
        self.axis = axis
        months = _months(axis.values, axis.values) if axis.values.dtype.kind == "M" else None
        self._by_calendar = months is not None
        offsets = axis.offsets if months is None else months
        if months is not None:
            length = 1.0 if (months % 12).any() else 12.0
        elif (
            not axis.is_time
            and np.allclose(offsets, np.rint(offsets), 0, 1e-6)
            and len(set(np.rint(offsets))) == len(offsets)
        ):
            length = 1.0
        else:
            length = np.abs(np.diff(offsets)).min() if len(offsets) > 1 else 86400.0
        self._length = -length if offsets[-1] < 0 else length
        self.own = self._whole(offsets, f"The nodes of {axis.name!r}")

    def _whole(self, offsets: Array | None, what: str) -> Array:
        steps = None if offsets is None else offsets / self._length
        if steps is None or not np.allclose(steps, np.rint(steps), 1e-6, 1e-4):
            raise ValueError(f"{what} are not whole steps apart. For any times, use Matern with nu=0.5.")
        return np.rint(steps).astype(np.int64)

    def of(self, column: Column) -> Array:
        if self.axis.is_labels:
            return self.axis.locate(column).astype(np.int64)
        offsets = self.axis.offsets_of(column)
        what = f"The sites and the nodes along {self.axis.name!r}"
        return self._whole(_months(column.values, self.axis.values) if self._by_calendar else offsets, what)
