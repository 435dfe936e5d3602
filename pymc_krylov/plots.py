"""Plots of fields and diagnostics. Each takes `ax`, and returns the axes that it drew on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from .backend import Array, Seed
from .covariances.domains import Domain
from .covariances.matrices import read_operator
from .inputs import one_of, real_array
from .linear.paper.low_rank import LowRankPosterior
from .linear.posterior import Posterior
from .linear.results import Estimate

try:
    import matplotlib.pyplot as plt
    from matplotlib.ticker import ScalarFormatter
except ImportError as error:
    raise ImportError('Plots need Matplotlib: pip install "pymc_krylov[plots]"') from error

__all__ = ["convergence", "field", "posterior", "residuals", "sensors", "shares", "spectrum", "variance_reduction"]

_ACROSS = ("x", "lon", "longitude", "east", "easting")
_PANELS = 4
Selection = Mapping[str, int | Sequence[int]] | None


def _text(name: object) -> str:
    """A user's name as plain text: Matplotlib would read a pair of dollar signs as a formula."""
    return str(name).replace("$", r"\$")


def _axes(ax: Any, count: int = 1) -> Array:
    if ax is None:
        ax = plt.subplots(1, count, figsize=(5.2 if count == 1 else 3.3 * count + 0.8, 3.8), layout="compressed")[1]
    if (axes := np.atleast_1d(np.asarray(ax, dtype=object)).ravel()).size != count:
        raise ValueError(f"This plot needs {count} axes, but ax holds {axes.size}.")
    return axes


def _plane(ax: Any, values: Array, coords: Mapping[str, Array], style: dict[str, Any]) -> Any:
    """The second dimension runs across, unless the first is named like an easting. Depth runs down."""
    up, across = coords
    if up.lower() in _ACROSS and across.lower() not in _ACROSS:
        up, across, values = across, up, values.T
    mesh = ax.pcolormesh(coords[across], coords[up], values, shading="nearest", rasterized=True, **style)
    ax.set(xlabel=_text(across), ylabel=_text(up))
    ax.yaxis.set_inverted("depth" in up.lower())
    if (
        all(coords[dim].dtype.kind in "iuf" for dim in coords)
        and 0.2 < np.ptp(coords[up]) / (np.ptp(coords[across]) or np.inf) < 5
    ):
        ax.set_aspect("equal")
    return mesh


def _show(
    values: Array,
    coords: Mapping[str, Array],
    sites: Mapping[str, Array] | None,
    label: str,
    ax: Any,
    along: str | None,
    select: Selection,
    style: dict[str, Any],
) -> Any:
    """`sites` holds the coordinates of scattered cells, which are then the last dimension."""
    listed = [dim for dim, index in (select or {}).items() if np.ndim(index)]
    values, coords, fixed = _selected(values, coords, select)
    scattered = sites is not None and len(sites) > 1
    if sites is not None and not scattered:
        coords = dict(list(coords.items())[:-1]) | dict(sites)
    flat = 1 if scattered else 2
    if values.ndim == 1 and not scattered:
        (dim, positions), axes = next(iter(coords.items())), _axes(ax)
        order = np.argsort(positions)
        axes[0].plot(positions[order], values[order])
        axes[0].set(xlabel=_text(dim), ylabel=_text(label), title=_text(", ".join(fixed)))
        return axes[0]
    if values.ndim == 2 and not scattered and (labelled := [dim for dim in coords if coords[dim].dtype.kind in "UO"]):
        (dim, positions), axes = next(item for item in coords.items() if item[0] != labelled[0]), _axes(ax)[0]
        order = np.argsort(positions)
        for name, line in zip(coords[labelled[0]], np.moveaxis(values, list(coords).index(labelled[0]), 0)):
            axes.plot(positions[order], line[order], label=_text(name))
        axes.set(xlabel=_text(dim), ylabel=_text(label), title=_text(", ".join(fixed)))
        axes.legend(axes.lines, [line.get_label() for line in axes.lines], title=_text(labelled[0]))
        return axes
    if values.ndim > flat + 1:
        raise ValueError(f"A field on {list(coords)} has too many dimensions to show; fix one with select=.")
    style = {"vmin": np.nanmin(values), "vmax": np.nanmax(values)} | style if "norm" not in style else style
    panels = [(fixed, values)]
    if values.ndim > flat:
        along = one_of(along or next(iter(listed or coords)), "along", tuple(coords))
        size, axis = len(coords[along]), list(coords).index(along)
        count = size if along in listed else min(_PANELS, size) if ax is None else np.size(ax)
        picks = ((np.arange(count) + 0.5) * size / count).astype(int)  # the middles of equal slabs
        panels = [([*fixed, _place(along, coords[along][pick])], values.take(pick, axis)) for pick in picks]
        coords = {dim: each for dim, each in coords.items() if dim != along}
    axes = _axes(ax, len(panels))
    for own, (title, panel) in zip(axes, panels):
        if scattered and sites is not None:
            (across, x), (up, y) = list(sites.items())[:2]
            mesh = own.scatter(x, y, c=panel, s=np.clip(2e4 / len(x), 1, 36), linewidths=0, **style)
            own.set(xlabel=_text(across), ylabel=_text(up), aspect="equal")
        else:
            mesh = _plane(own, panel, coords, style)
        own.set_title(_text(", ".join(title)))
        _fit_long_labels(own)
    axes[0].figure.colorbar(mesh, ax=list(axes), label=_text(label))
    return axes[0] if len(axes) == 1 else axes


def _fit_long_labels(ax: Any) -> None:
    """Coordinates such as UTM's are written out in full, and few enough not to touch."""
    for name, axis in (("x", ax.xaxis), ("y", ax.yaxis)):
        if isinstance(axis.get_major_formatter(), ScalarFormatter) and 1e4 < max(abs(axis.get_view_interval())) < 1e8:
            ax.ticklabel_format(axis=name, style="plain", useOffset=False)
            ax.locator_params(axis=name, nbins=3)


def _place(dim: str, at: Any) -> str:
    shown = f"{at:.{7 if abs(at) > 1e3 else 4}g}" if isinstance(at, float) else str(at).removesuffix("T00:00:00")
    return f"{dim} = {shown}"


def _selected(
    values: Array, coords: Mapping[str, Array], select: Selection
) -> tuple[Array, dict[str, Array], list[str]]:
    """The values and coordinates that are left, and the place along each dimension that was fixed."""
    left, fixed = dict(coords), []
    for dim, given in (select or {}).items():
        if dim not in left:
            raise ValueError(f"select names {dim!r}, but the dimensions are {list(coords)}.")
        index = np.asarray(given)
        if index.dtype.kind not in "iu" or index.ndim > 1 or (np.abs(index + 0.5) > len(left[dim])).any():
            raise ValueError(
                f"select[{dim!r}] must be an index below {len(left[dim])}, or a list of them, not {given}."
            )
        values, left[dim] = values.take(index, list(left).index(dim)), left[dim][index]
        if not index.ndim:
            fixed.append(_place(dim, left.pop(dim)))
    return values, left, fixed


def field(
    values: Any,
    domain: Domain,
    *,
    ax: Any = None,
    label: str = "value",
    along: str | None = None,
    select: Selection = None,
    **style: Any,
) -> Any:
    """Any field on its coordinates, with the cells outside the mask blank.

    Parameters
    ----------
    values
        A field, flat or in its shape, or an `Estimate` of one. NaN is left blank.
    domain
        The field's cells.
    ax
        The Matplotlib axes to draw on; by default those of a new figure.
    label
        The name of the values, for the colour bar or the vertical axis.
    along
        For three dimensions, or time × scattered sites: the one to take slices along. With `ax`, each of its axes
        gets a slice.
    select
        By dimension name: an index, which fixes that dimension, or a list of them, which are the slices to show.
    **style
        For `pcolormesh` or `scatter`, such as `cmap` and `vmin`.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes drawn on; an array of them for several slices.

    Examples
    --------
    >>> ax = pk.plots.field([3.0, 1.0, 2.0], pk.Grid({"x": [0.0, 1.0, 2.0]}))
    >>> ax.lines[0].get_ydata()
    array([3., 1., 2.])
    >>> import matplotlib.pyplot as plt
    >>> plt.close(ax.figure)
    """
    array = domain.flat_field(
        values.value if isinstance(values, Estimate) else values, "values", allow_missing=True
    ).reshape(domain.shape)
    if domain.members:
        pieces = np.split(array, np.cumsum([member.size for member in domain.members.values()])[:-1])
        axes = _axes(ax, len(pieces))
        for own, (name, member), piece in zip(axes, domain.members.items(), pieces):
            field(piece, member, ax=own, label=f"{name}: {label}", **style)
        return axes
    masked = array if domain.mask is None else np.where(domain.mask, array, np.nan)
    return _show(masked, domain.coords, domain.scattered, label, ax, along, select, style)


def posterior(
    idata: Any,
    var_name: str | None = None,
    *,
    kind: str = "mean",
    draw: int = 0,
    ax: Any = None,
    along: str | None = None,
    select: Selection = None,
    **style: Any,
) -> Any:
    """The "mean", the "sd" or one "draw" of a sampled field; see `field`. On a line, the mean has a band of two sds.

    Parameters
    ----------
    idata
        The result of `sample` or `diagnose`.
    var_name
        The field's name, which is needed only if the draws have several.
    kind
        "mean", "sd" or "draw".
    draw
        The index of the draw to show, counted through one chain after another.
    ax, along, select, **style
        As for `field`.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes drawn on; an array of them for several slices.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> with pm.Model():
    ...     s = pk.KrylovLinearGaussian("s", np.diag([1.0, 2.0]), cov, observed=[2.0, 5.0], noise_sd=1.0)
    ...     idata = pk.sample(1000, chains=1, random_seed=0, progressbar=False)
    >>> ax = pk.plots.posterior(idata)
    >>> print(ax.get_ylabel(), ax.lines[0].get_ydata().round())
    s: posterior mean [1. 2.]
    >>> import matplotlib.pyplot as plt
    >>> plt.close(ax.figure)
    """
    from .ops.compat import get_group
    from .output.findings import diagnosed_field

    group, name, _ = diagnosed_field(idata, var_name, any_member=False)
    if (draws := get_group(idata, "posterior")) is None or name not in draws:
        raise ValueError(f"idata holds no draws of {name!r}.")
    data, over = draws[name], ("chain", "draw")
    one = data[divmod(draw, data.sizes["draw"])]
    summaries = {"mean": lambda: data.mean(over), "sd": lambda: data.std(over), "draw": lambda: one}
    chosen = summaries[one_of(kind, "kind", tuple(summaries))]()
    blank = np.where(group[f"{name}_mask"].values, 1.0, np.nan) if f"{name}_mask" in group else 1.0
    table = group.get(f"{name}_sites")
    sites = None if table is None else dict(zip(map(str, table[table.dims[1]].values), table.values.T))
    all_coords = {str(dim): one[dim].values for dim in one.dims}
    values, coords, _ = _selected(whole := chosen.values * blank, all_coords, select)
    style = {"cmap": "magma" if kind == "sd" else "viridis"} | style
    axes = _show(whole, all_coords, sites, f"{name}: posterior {kind}", ax, along, select, style)
    if kind == "mean" and values.ndim == 1 and sites is None:
        sd = _selected(data.std(over).values, all_coords, select)[0]
        axes.fill_between(*coords.values(), values - 2 * sd, values + 2 * sd, alpha=0.25, label="± 2 sd")
        axes.legend()
    return axes


def variance_reduction(post: Posterior, *, ax: Any = None, rng: Seed = 0, **options: Any) -> Any:
    """The share of each cell's prior variance that the data remove.

    Parameters
    ----------
    post
        The result of `LinearProblem.posterior`.
    ax
        The Matplotlib axes to draw on; by default those of a new figure.
    rng
        A seed or generator for `Posterior.sd`.
    **options
        Those of `field`.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes drawn on; an array of them for several slices.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
    >>> ax = pk.plots.variance_reduction(post)
    >>> ax.lines[0].get_ydata().round(3)
    array([0.5, 0.8])
    >>> import matplotlib.pyplot as plt
    >>> plt.close(ax.figure)
    """
    share = 1 - post.sd(rng=rng).value.ravel() ** 2 / np.maximum(post.problem.prior.diagonal(), 1e-300)
    options = {"label": "variance reduction", "vmin": 0, "vmax": 1, **options}
    return field(share, post.problem.domain, ax=ax, **options)


def _stored(idata: Any, var_name: str | None, keys: Sequence[str]) -> list[Array]:
    from .output.findings import diagnosed_field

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
    axes, index = _axes(ax)[0], np.arange(1, len(values) + 1)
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
    >>> pk.plots.plt.close(axes.figure)
    """
    if isinstance(source, Posterior):
        found = {name: (share.value, share.error) for name, share in source.shares(rng=0).items()}
    else:
        from .output.findings import summary

        found = {row[4:-1]: tuple(pair) for row, pair in summary(source, var_name).iterrows() if row.startswith("dof[")}
    if not found:
        raise ValueError("These draws are of one field, or come from MCMC, so there are no shares to show.")
    axes, (values, errors) = _axes(ax)[0], np.transpose(list(found.values()))
    axes.barh(range(len(found)), values, xerr=2 * errors, tick_label=[_text(name) for name in found])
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
    axes = _axes(ax)[0]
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
    left, right = axes = _axes(ax, 2)
    left.plot(predicted, values, ".", markersize=3, rasterized=True)
    left.axhspan(-2, 2, color="grey", alpha=0.2)
    left.set(xlabel="prediction from the other data", ylabel="standardised residual")
    quantiles = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
    right.plot(quantiles, np.sort(values), ".", markersize=3, rasterized=True)
    right.axline((0, 0), slope=1, color="grey")
    right.set(xlabel="normal quantile", ylabel="sorted residual")
    return axes


def sensors(design: Any, candidates: Any, post: Posterior, *, ax: Any = None, rng: Seed = 0) -> Any:
    """The chosen sensors, numbered in order, on the present posterior sd of a 1-D, 2-D or scattered field.

    A sensor that reads many cells is shown at their centre.

    Parameters
    ----------
    design
        The result of `Posterior.place_sensors`.
    candidates
        The candidates that it chose from.
    post
        The posterior that it chose for.
    ax
        The Matplotlib axes to draw on; by default those of a new figure.
    rng
        A seed or generator for `Posterior.sd`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> cov = pk.Covariance(pk.Grid({"x": [0.0, 1.0]}), np.eye(2))
    >>> post = pk.LinearProblem(np.diag([1.0, 2.0]), cov, [2.0, 5.0], noise_sd=1.0).posterior()
    >>> ax = pk.plots.sensors(post.place_sensors(np.eye(2), 1.0, 1), np.eye(2), post)
    >>> np.round(ax.texts[0].xy, 3)  # at x = 0, where the sd is √0.5
    array([0.   , 0.707])
    >>> import matplotlib.pyplot as plt
    >>> plt.close(ax.figure)
    """
    domain, sd = post.problem.domain, post.sd(rng=rng).value
    if len(domain.directions) > 2 or domain.members:
        raise ValueError("Sensors can be shown in one or two directions only.")
    operator = read_operator(candidates, domain, "candidates")[0].rows(design.indices)
    weights = np.abs(operator.adjoint(np.eye(len(design.indices)))).T
    weights /= weights.sum(axis=1, keepdims=True) + 1e-300
    cells = domain.scattered.values() if domain.scattered else np.meshgrid(*domain.coords.values(), indexing="ij")
    axes = field(sd, domain, ax=ax, label="posterior sd", cmap="magma")
    places = {_text(name): weights @ real_array(each, name).ravel() for name, each in zip(domain.directions, cells)}
    x, y = places[axes.get_xlabel()], places.get(axes.get_ylabel(), weights @ sd.ravel())
    for number, position in enumerate(zip(x, y), 1):
        axes.annotate(
            str(number),
            position,
            ha="center",
            va="center",
            size=8,
            bbox={"boxstyle": "circle", "fc": "white"},
            annotation_clip=False,
        )
    return axes
