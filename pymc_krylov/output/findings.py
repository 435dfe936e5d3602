"""One field's diagnostics, before they are stored."""

import json
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from .._compat import get_group
from ..inference.information import Information
from ..inference.results import Estimate

GROUP = "krylov"


@dataclass
class Findings:
    """One field's share of the group: figures with errors, arrays, and notes in words."""

    rows: dict[str, Estimate] = field(default_factory=dict)
    arrays: dict[str, xr.DataArray] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)

    def add_information(self, information: Information) -> None:
        self.rows |= {key: value for key, value in vars(information).items() if value is not None}

    def add_exact(self, **values: float) -> None:
        self.rows |= {key: Estimate(value, 0.0) for key, value in values.items()}


def diagnosed_field(idata: Any, var_name: str | None) -> tuple[xr.Dataset, str, list[str]]:
    """The `krylov` group, the name of the chosen or only field, and its rows."""
    if (group := get_group(idata, GROUP)) is None or "fields" not in group.attrs:
        raise ValueError("idata has no diagnostics. Call pk.diagnose(idata) in the model's with block first.")
    fields = json.loads(group.attrs["fields"])
    if var_name is None and len(fields) == 1:
        var_name = next(iter(fields))
    if var_name is None or var_name not in fields:
        raise ValueError(f"var_name must be one of the fields {list(fields)}, not {var_name!r}.")
    return group, var_name, fields[var_name]
