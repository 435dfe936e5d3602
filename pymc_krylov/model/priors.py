"""The penalised-complexity prior for a Matérn field's scale and length."""

import math
from typing import Any

import pymc as pm

from ..inputs import positive_number, whole_number


def _tail(pair: Any, name: str) -> tuple[float, float]:
    """The limit, and −log of the chance of passing it."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (limit, chance), such as (2.0, 0.05).")
    if (chance := positive_number(pair[1], f"The chance in {name}")) >= 1:
        raise ValueError(f"The chance in {name} must be below 1, not {chance:g}. The pair is (limit, chance).")
    return positive_number(pair[0], f"The limit in {name}"), -math.log(chance)


def pc_prior(name: str, *, dim: int, eta_above: Any, ls_below: Any) -> tuple[Any, Any]:
    """A field's sd and length under the penalised-complexity prior, which shrinks towards no field and a constant one.

    It adds the Deterministics ``<name>_eta`` and ``<name>_ls``. The free variables behind them are ``<name>_shrinkage``,
    which is −log eta, and ``<name>_log_ls``.

    Parameters
    ----------
    name
        The start of the variables' names, in the model of the enclosing ``with`` block.
    dim
        The number of dimensions that the length holds in: 2 for a map.
    eta_above
        (limit, chance): the sd is above the limit with this chance.
    ls_below
        (limit, chance): the length is below the limit with this chance. INLA's range is twice `ls`.

    Returns
    -------
    tuple
        The sd and the length, for ``eta**2 * Matern(domain, nu, ls)``.

    Examples
    --------
    >>> with pm.Model():
    ...     eta, ls = pk.pc_prior("s", dim=2, eta_above=(2.0, 0.1), ls_below=(5.0, 0.2))
    >>> etas, lengths = pm.draw([eta, ls], 4000, random_seed=0)
    >>> print((etas > 2).mean().round(1), (lengths < 5).mean().round(1))
    0.1 0.2
    """
    shape = whole_number(dim, "dim") / 2
    (largest, rarity), (shortest, rate) = _tail(eta_above, "eta_above"), _tail(ls_below, "ls_below")
    shrinkage = pm.Gumbel(f"{name}_shrinkage", math.log(rarity / largest), 1.0)
    log_ls = pm.Gumbel(f"{name}_log_ls", math.log(shortest) + math.log(rate) / shape, 1 / shape)
    return pm.Deterministic(f"{name}_eta", pm.math.exp(-shrinkage)), pm.Deterministic(f"{name}_ls", pm.math.exp(log_ls))
