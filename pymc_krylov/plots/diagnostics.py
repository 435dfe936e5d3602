"""Charts of what the data tell, of convergence, and of residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from ..backend import Array
from ..linear.paper.low_rank import LowRankPosterior
from ..linear.posterior import Posterior
from .layout import as_text, given_axes


def _stored(idata: Any, var_name: str | None, keys: Sequence[str]) -> list[Array]:
    from ..output.findings import diagnosed_field

    group, name, _ = diagnosed_field(idata, var_name)
    if f"{name}_{keys[0]}" not in group:
        raise ValueError(f"The diagnostics of {name!r} hold no {keys[0]}: it is not a linear field with data.")
    return [group[f"{name}_{key}"].values for key in keys]


def spectrum(source: Any, var_name: str | None = None, *, ax: Any = None) -> Any:
    """The leading eigenvalues of λ⁻²H_Q, from a posterior or from diagnosed draws. Above 1, the data outweigh the prior.

    Parameters
    ----------
    source
        A `Posterior`, or the result of `sample` or `diagnose`.
    var_name
        The field's name, which is needed only if the draws have several.
    ax
        The Matplotlib axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
    >>> ax = pk.plots.spectrum(post)
    >>> ax.lines[0].get_xydata()[:, 1].round(3)
    array([4., 1.])
    >>> import matplotlib.pyplot as plt
    >>> plt.close(ax.figure)
    """
    if isinstance(source, Posterior):
        values, errors = vars(source.spectrum()).values()
    else:
        values, errors = _stored(source, var_name, ["spectrum", "spectrum_error"])
    axes, index = given_axes(ax)[0], np.arange(1, len(values) + 1)
    axes.errorbar(index, values, [0 * errors, errors], fmt=".", label="eigenvalue")
    axes.axhline(1, color="grey", linestyle="--", label="data and prior weigh the same")
    axes.set(yscale="log", xlabel="index", ylabel="signal variance / noise variance")
    axes.legend(loc="upper right")
    return axes


def shares(source: Any, var_name: str | None = None, *, ax: Any = None) -> Any:
    """How many parameters of each field and effect the data determine, with two errors either way.

    Parameters
    ----------
    source
        The posterior of a problem with `Fields`, or diagnosed draws.
    var_name
        Any member of the problem, if the draws hold several problems.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        With one bar for each member.

    Examples
    --------
    >>> one = pk.Matern(pk.Grid({"x": [0.0]}), 0.5, 1.0)
    >>> fields = pk.Fields({"u": one, "v": 3 * one})
    >>> post = pk.LinearProblem(fields.operator({"u": [[1]], "v": [[1]]}), fields, noise_sd=1.0).posterior()
    >>> axes = pk.plots.shares(post)
    >>> [round(float(bar.get_width()), 3) for bar in axes.patches]
    [0.2, 0.6]
    >>> import matplotlib.pyplot as plt
    >>> plt.close(axes.figure)
    """
    if isinstance(source, Posterior):
        found = {name: (share.value, share.error) for name, share in source.shares(rng=0).items()}
    else:
        from ..output.findings import summary

        found = {row[4:-1]: tuple(pair) for row, pair in summary(source, var_name).iterrows() if row.startswith("dof[")}
    if not found:
        raise ValueError("These draws are of one field, or come from MCMC, so there are no shares to show.")
    axes, (values, errors) = given_axes(ax)[0], np.transpose(list(found.values()))
    axes.barh(range(len(found)), values, xerr=2 * errors, tick_label=[as_text(name) for name in found])
    axes.set(xlabel="parameters that the data determine")
    axes.yaxis.set_inverted(True)
    return axes


def convergence(approximation: LowRankPosterior, *, ax: Any = None) -> Any:
    """The bounds on a low-rank posterior's errors, against its rank.

    Parameters
    ----------
    approximation
        The result of `LinearProblem.low_rank`.
    ax
        The Matplotlib axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> problem = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0)
    >>> ax = pk.plots.convergence(problem.low_rank(2, rng=0))
    >>> print(ax.lines[1].get_label(), np.round(ax.lines[1].get_ydata()[0], 3))  # at rank 0, 1² + 2²
    error of φ_D 5.0
    >>> import matplotlib.pyplot as plt
    >>> plt.close(ax.figure)
    """
    axes = given_axes(ax)[0]
    labels = {
        "kl": "KL divergence",
        "d_optimal": "error of φ_D",
        "mean": "error of the mean (sds)",
        "total_variation": "total variation",
    }
    for key, label in labels.items():
        axes.semilogy([getattr(bounds, key) for bounds in approximation.history], label=label)
    axes.set(xlabel="rank", ylabel="rigorous bound" if approximation.bounds.rigorous else "bound, from probes")
    axes.legend()
    return axes


def residuals(source: Any, var_name: str | None = None, *, ax: Any = None) -> Any:
    """Standardised leave-one-out residuals against their predictions, and against a normal distribution; two axes.

    Parameters
    ----------
    source
        A `Posterior`, or the result of `sample` or `diagnose`.
    var_name
        The field's name, which is needed only if the draws have several.
    ax
        Two Matplotlib axes to draw on; by default those of a new figure.

    Returns
    -------
    numpy.ndarray
        The two axes.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
    >>> ax, quantiles = pk.plots.residuals(post)
    >>> ax.lines[0].get_ydata().round(3)  # 2/√2 and 5/√5
    array([1.414, 2.236])
    >>> import matplotlib.pyplot as plt
    >>> plt.close(ax.figure)
    """
    if isinstance(source, Posterior):
        result = source.loo(rng=0)
        values, predicted = result.residuals, result.mean
    else:
        values, predicted = _stored(source, var_name, ["loo_residual", "loo_mean"])
    left, right = axes = given_axes(ax, 2)
    left.plot(predicted, values, ".", markersize=3, rasterized=True)
    left.axhspan(-2, 2, color="grey", alpha=0.2)
    left.set(xlabel="prediction from the other data", ylabel="standardised residual")
    quantiles = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
    right.plot(quantiles, np.sort(values), ".", markersize=3, rasterized=True)
    right.axline((0, 0), slope=1, color="grey")
    right.set(xlabel="normal quantile", ylabel="sorted residual")
    return axes
