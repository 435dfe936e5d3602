"""The form of the `krylov` group: findings go into it, and come out as a table."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..backend import Array
from ..linear.answers.information import Information
from ..linear.results import Estimate
from ..ops.compat import get_group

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


def statistic(idata: Any, name: str, key: str) -> Array | None:
    """All values of a figure that the step for `name` reports. A store of an earlier release may have none, or NaN."""
    stats = get_group(idata, "sample_stats")
    if stats is None or f"{name}_{key}" not in stats:
        return None
    values = np.asarray(stats[f"{name}_{key}"].values, float)
    known = values[~np.isnan(values)]
    return known if known.size else None


def diagnosed_field(idata: Any, var_name: str | None, *, any_member: bool = True) -> tuple[xr.Dataset, str, list[str]]:
    """The `krylov` group, the name of the chosen or only field, and its rows.

    With `any_member`, an effect stands for the problem that it belongs to, and one problem needs no name.
    """
    if (group := get_group(idata, GROUP)) is None or "fields" not in group.attrs:
        raise ValueError("idata has no diagnostics. Call pk.diagnose(idata) in the model's with block first.")
    fields = json.loads(group.attrs["fields"])
    owners = json.loads(group.attrs.get("groups", "{}")) if any_member else {}
    if var_name is None and len({owners.get(name, name) for name in fields}) == 1:
        var_name = next(iter(fields))
    var_name = var_name if var_name in fields else owners.get(var_name, var_name)
    if var_name is None or var_name not in fields:
        raise ValueError(
            f"var_name must be one of the fields {list(fields)}, not {var_name!r}. "
            "To map another variable, pass its values to pk.plots.field."
        )
    return group, var_name, fields[var_name]


def summary(idata: Any, var_name: str | None = None) -> pd.DataFrame:
    """One field's diagnostics, as a table with the columns `value` and `error`.

    The rows include `kl`, `d_optimal`, `dof` and `log_evidence`. An error is one standard error plus any bound
    on the bias. The table's `attrs` say how the draws were made. Fields and effects that were drawn together share
    one table, whose rows ``dof[name]`` give each one's part of `dof`.

    Parameters
    ----------
    idata
        The result of `sample` or `diagnose`.
    var_name
        The field's name, which is needed only if the draws have several.

    Returns
    -------
    pandas.DataFrame
        A row for each diagnostic.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> with pm.Model():
    ...     s = pk.KrylovLinearGaussian("s", np.diag([1.0, 2.0]), cov, observed=[2.0, 5.0], noise_sd=1.0)
    ...     idata = pk.sample(10, chains=1, random_seed=0, progressbar=False)
    >>> print(pk.summary(idata).loc["dof", "value"].round(3))  # 1/2 + 4/5
    1.3
    """
    group, name, rows = diagnosed_field(idata, var_name)
    table = pd.DataFrame(
        [(float(group[f"{name}_{row}"]), float(group[f"{name}_{row}_error"])) for row in rows],
        index=pd.Index(rows, name=name),
        columns=["value", "error"],
    )
    longer = [other for other in json.loads(group.attrs["fields"]) if other.startswith(f"{name}_")]
    own = [
        key for key in group.attrs if key.startswith(f"{name}_") and not key.startswith(tuple(f"{o}_" for o in longer))
    ]
    table.attrs = {key.removeprefix(f"{name}_"): group.attrs[key] for key in own}
    return table


def to_dataset(found: dict[str, Findings]) -> xr.Dataset:
    dataset = xr.Dataset(attrs={"fields": json.dumps({name: list(findings.rows) for name, findings in found.items()})})
    for name, findings in found.items():
        for key, estimate in findings.rows.items():
            dataset.update({f"{name}_{key}": float(estimate.value), f"{name}_{key}_error": float(estimate.error)})
        dataset.update({f"{name}_{key}": array for key, array in findings.arrays.items()})
        dataset.attrs |= {f"{name}_{key}": note for key, note in findings.notes.items()}
    return dataset
