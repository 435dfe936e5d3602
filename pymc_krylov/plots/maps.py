"""Maps of fields, of their posteriors, and of chosen sensors."""

from typing import Any

import numpy as np

from ..backend import Seed
from ..covariances.complex import PARTS
from ..domains.base import Domain
from ..domains.matrices import read_operator
from ..inputs import is_complex, one_of, real_array
from ..linear.posterior import Posterior
from ..linear.results import Estimate
from .layout import Selection, as_text, given_axes, one_part, select_slices, show_field


def field(
    values: Any,
    domain: Domain,
    *,
    ax: Any = None,
    label: str = "value",
    along: str | None = None,
    select: Selection = None,
    polygons: Any = None,
    **style: Any,
) -> Any:
    """Any field on its coordinates, with the cells outside the mask blank.

    Parameters
    ----------
    values
        A field, flat or in its shape, or an `Estimate` of one. NaN is left blank. A complex field is shown by its magnitude and
        its phase, and an `Estimate` such as its sd by the root mean square of its parts. Two real parts without a
        negative value could be either, and are shown side by side.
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
    polygons
        For a field on a `Graph`: a GeoDataFrame or GeoSeries whose index holds the nodes' labels, or a list of polygons in
        the nodes' order. The field is then drawn as a map.
    **style
        For `pcolormesh` or `scatter`, such as `cmap`, `vmin` and ``norm="log"``.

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
    each_part = None if "part" in (along, *(select or {})) else domain.of_each_part
    if isinstance(values, Estimate) and each_part:
        values, domain, each_part = one_part(values.value, domain.coords, None)[0], each_part, None
    array = domain.flat_field(
        values.value if isinstance(values, Estimate) else values, "values", allow_missing=True
    ).reshape(domain.shape)
    if each_part and not is_complex(values) and not domain.lacks_parts(np.shape(values)) and not (array < 0).any():
        axes = given_axes(ax, 2)  # these may be sds, which have no phase
        for own, name, part in zip(axes, PARTS, array):
            options = {"along": along, "select": select, "polygons": polygons}
            field(part, each_part, ax=own, label=f"{label}, {name}", **options, **style)
        return axes
    if domain.members:
        pieces = np.split(array, np.cumsum([member.size for member in domain.members.values()])[:-1])
        axes = given_axes(ax, len(pieces))
        for own, (name, member), piece in zip(axes, domain.members.items(), pieces):
            areas = polygons if member.adjacency is not None else None
            field(piece, member, ax=own, label=f"{name}: {label}", polygons=areas, **style)
        return axes
    masked = array if domain.mask is None else np.where(domain.mask, array, np.nan)
    return show_field(masked, domain.coords, domain.scattered, label, ax, along, select, style, polygons)


def posterior(
    idata: Any,
    var_name: str | None = None,
    *,
    kind: str = "mean",
    draw: int = 0,
    ax: Any = None,
    along: str | None = None,
    select: Selection = None,
    polygons: Any = None,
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
    ax, along, select, polygons, **style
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
    from ..ops.compat import get_group
    from ..output.findings import diagnosed_field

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
    if sites is not None:  # the draws' own coordinates hold dates as dates
        sites = {
            key: one[key].values if key in one.coords and key not in one.dims else own for key, own in sites.items()
        }
    all_coords = {str(dim): one[dim].values for dim in one.dims}
    whole = chosen.values * blank
    if kind == "sd":
        whole, all_coords = one_part(whole, all_coords, select)
    style = {"cmap": "magma" if kind == "sd" else "viridis"} | style
    axes = show_field(whole, all_coords, sites, f"{name}: posterior {kind}", ax, along, select, style, polygons)
    if kind != "mean" or sites is not None or polygons is not None or np.ndim(axes):
        return axes
    mean, coords, _ = select_slices(whole, all_coords, select)
    if mean.ndim == 1:
        sd = select_slices(data.std(over).values, all_coords, select)[0]
        axes.fill_between(*coords.values(), mean - 2 * sd, mean + 2 * sd, alpha=0.25, label="± 2 sd")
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
    share = 1 - post.sd(rng=rng).value.ravel() ** 2 / np.maximum(post.problem.prior_variances(rng), 1e-300)
    options = {"label": "variance reduction", "vmin": 0, "vmax": 1, **options}
    return field(Estimate(share.reshape(post.domain.shape), 0.0), post.domain, ax=ax, **options)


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
    domain = post.problem.domain
    if len(domain.directions) > 2 or domain.members:
        raise ValueError("Sensors can be shown in one or two directions only.")
    operator = read_operator(candidates, domain, "candidates").operator.rows(design.indices)
    weights = np.abs(operator.adjoint(np.eye(len(design.indices)))).T
    weights /= weights.sum(axis=1, keepdims=True) + 1e-300
    cells = domain.scattered.values() if domain.scattered else np.meshgrid(*domain.coords.values(), indexing="ij")
    sd = post.sd(rng=rng).value
    axes = field(sd, domain, ax=ax, label="posterior sd", cmap="magma")
    places = {as_text(name): weights @ real_array(each, name).ravel() for name, each in zip(domain.directions, cells)}
    x, y = places[axes.get_xlabel()], places.get(axes.get_ylabel(), weights @ np.nan_to_num(sd).ravel())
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
