"""How a field and its labels are laid on Matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..backend import Array
from ..covariances.complex import PARTS
from ..domains.sphere import SPELLINGS
from ..inputs import one_of

try:
    import matplotlib.pyplot as plt
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PathCollection
    from matplotlib.ticker import ScalarFormatter

    from .polygons import outlines
except ImportError as error:
    raise ImportError('Plots need Matplotlib: pip install "pymc_krylov[plots]"') from error

_ACROSS = ("x", *SPELLINGS["longitude"], "east", "easting")
_PANELS, _MOST_LABELS = 4, 30
#: A map that is this many times as long as it is wide is stretched to fill its axes.
_LONGEST = 5
Selection = Mapping[str, int | Sequence[int]] | None


def as_text(name: object) -> str:
    """A user's name as plain text: Matplotlib would read a pair of dollar signs as a formula."""
    return str(name).replace("$", r"\$")


def given_axes(ax: Any, count: int = 1, shape: float | None = None) -> Array:
    """New ones fit panels whose height is `shape` times their width."""
    if ax is None:
        width = 4.4 if count == 1 else 3.3
        width, height = (width, 3.0) if shape is None else (width * min(shape**-0.5, 1.7), width * min(shape**0.5, 1.7))
        ax = plt.subplots(1, count, figsize=(count * width + 1.6, height + 0.8), layout="compressed")[1]
    if (axes := np.atleast_1d(np.asarray(ax, dtype=object)).ravel()).size != count:
        raise ValueError(f"This plot needs {count} axes, but ax holds {axes.size}.")
    return axes


class _Frame:
    """Which of two coordinates runs across, and the aspect that keeps distances true. Eastings run across, and depth down."""

    def __init__(self, coords: Mapping[str, Array], across: str, up: str) -> None:
        self.swapped = up.lower() in _ACROSS and across.lower() not in _ACROSS
        self.across, self.up = (up, across) if self.swapped else (across, up)
        self.x, self.y = coords[self.across], coords[self.up]
        self.aspect: float | None = None
        self.shape: float | None = None
        if self.x.dtype.kind not in "iuf" or self.y.dtype.kind not in "iuf":
            return
        aspect = 1.0
        if self.up.lower() in SPELLINGS["latitude"] and self.across.lower() in SPELLINGS["longitude"]:
            aspect = 1 / max(np.cos(np.radians((self.y.min() + self.y.max()) / 2)), 0.1)
        shape = aspect * np.ptp(self.y) / (np.ptp(self.x) or np.inf)
        if 1 / _LONGEST < shape < _LONGEST:
            self.aspect, self.shape = aspect, shape

    def label(self, ax: Any) -> None:
        ax.set(xlabel=as_text(self.across), ylabel=as_text(self.up), aspect=self.aspect or "auto")
        ax.yaxis.set_inverted("depth" in self.up.lower() or self.up.lower() == "row")


def _with_one_scale(values: Array, style: dict[str, Any]) -> dict[str, Any]:
    """`style`, with a norm that all panels share."""
    style = dict(style)
    norm = style.pop("norm", "linear")
    if isinstance(norm, str):
        if norm == "log" and not (values > 0).any():
            raise ValueError('norm="log" needs positive values. Plot the exponential of a field that is a logarithm.')
        norm = ScalarMappable(norm).norm  # type: ignore[arg-type]
    norm.vmin = style.pop("vmin", norm.vmin)
    norm.vmax = style.pop("vmax", norm.vmax)
    norm.autoscale_None(np.ma.masked_invalid(values))
    return style | {"norm": norm}


def _lines(ax: Any, values: Array, coords: Mapping[str, Array], labelled: str | None) -> None:
    """One line, or one for each label along the dimension `labelled`."""
    dim = next(dim for dim in coords if dim != labelled)
    along = coords[dim]
    along = np.arange(len(along)) if along.dtype.kind in "UO" and len(along) > _MOST_LABELS else along
    order = np.argsort(along)
    lines = ax.plot(along[order], np.moveaxis(values, list(coords).index(dim), 0)[order])
    ax.set(xlabel=as_text(dim))
    if labelled is not None:
        for line, name in zip(lines, coords[labelled]):
            line.set_label(as_text(name))
        ax.legend(ax.lines, [line.get_label() for line in ax.lines], title=as_text(labelled))


def is_complex_field(coords: Mapping[str, Array]) -> bool:
    return next(iter(coords)) == "part" and tuple(coords["part"]) == PARTS


def one_part(values: Array, coords: Mapping[str, Array], select: Selection) -> tuple[Array, dict[str, Array]]:
    """An sd, or a share of the variance, as its root mean square over the parts of a complex field, where it has no phase."""
    if not is_complex_field(coords) or "part" in (select or {}):
        return values, dict(coords)
    return np.sqrt(np.square(values).mean(axis=0)), dict(list(coords.items())[1:])


def show_field(
    values: Array,
    coords: Mapping[str, Array],
    sites: Mapping[str, Array] | None,
    label: str,
    ax: Any,
    along: str | None,
    select: Selection,
    style: dict[str, Any],
    polygons: Any = None,
) -> Any:
    """`sites` holds the coordinates of scattered cells, which are then the last dimension. So are any `polygons`."""
    if is_complex_field(coords) and "part" not in (along, *(select or {})):
        own = dict(list(coords.items())[1:])
        whole = values[0] + 1j * values[1]
        phase = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}
        views = [(np.abs(whole), "magnitude", style), (np.angle(whole), "phase", phase)]
        axes = given_axes(ax, 2)
        for each, (shown, name, colours) in zip(axes, views):
            show_field(shown, own, sites, f"{label}, {name}", each, along, select, colours, polygons)
        return axes
    paths = None
    if polygons is not None:
        paths, sites = outlines(polygons, list(coords.values())[-1])
    listed = [dim for dim, index in (select or {}).items() if np.ndim(index)]
    values, coords, fixed = select_slices(values, coords, select)
    scattered = sites is not None and len(sites) > 1
    if sites is not None and not scattered:
        coords = dict(list(coords.items())[:-1]) | dict(sites)
    flat = 1 if scattered else 2
    labelled = next((dim for dim in coords if values.ndim == 2 and coords[dim].dtype.kind in "UO"), None)
    if not scattered and (values.ndim == 1 or labelled is not None):
        axes = given_axes(ax)[0]
        _lines(axes, values, coords, labelled)
        axes.set(ylabel=as_text(label), title=as_text(", ".join(fixed)))
        return axes
    if values.ndim > flat + 1:
        raise ValueError(f"A field on {list(coords)} has too many dimensions to show; fix one with select=.")
    style = _with_one_scale(values, style)
    panels = [(fixed, values)]
    if values.ndim > flat:
        along = one_of(along or next(iter(listed or coords)), "along", tuple(coords))
        size, axis = len(coords[along]), list(coords).index(along)
        count = size if along in listed else min(_PANELS, size) if ax is None else np.size(ax)
        picks = ((np.arange(count) + 0.5) * size / count).astype(int)  # the middles of equal slabs
        panels = [([*fixed, _place(along, coords[along][pick])], values.take(pick, axis)) for pick in picks]
        label += f" ({count} of {size} slices)" * (count < size and ax is None)
        coords = {dim: each for dim, each in coords.items() if dim != along}
    frame = _Frame(sites, *list(sites)[:2]) if scattered and sites else _Frame(coords, *reversed(coords))
    axes = given_axes(ax, len(panels), frame.shape)
    for own, (title, panel) in zip(axes, panels):
        if paths is not None:
            filled: dict[str, Any] = {"edgecolors": "face", "linewidths": 0.4} | style
            mesh = own.add_collection(PathCollection(paths, array=panel, **filled))
            own.autoscale_view()
        elif scattered:
            mesh = own.scatter(
                frame.x, frame.y, c=panel, **{"s": np.clip(2e4 / len(panel), 1, 36), "linewidths": 0} | style
            )
        else:
            panel = panel.T if frame.swapped else panel
            mesh = own.pcolormesh(frame.x, frame.y, panel, shading="nearest", rasterized=True, **style)
        frame.label(own)
        own.set_title(as_text(", ".join(title)))
        _fit_long_labels(own)
    axes[0].figure.colorbar(mesh, ax=list(axes), label=as_text(label))
    return axes[0] if len(axes) == 1 else axes


def _fit_long_labels(ax: Any) -> None:
    """Coordinates such as UTM's are written out in full, and few enough not to touch."""
    for name, axis in (("x", ax.xaxis), ("y", ax.yaxis)):
        if isinstance(axis.get_major_formatter(), ScalarFormatter) and 1e4 < max(abs(axis.get_view_interval())) < 1e8:
            ax.ticklabel_format(axis=name, style="plain", useOffset=False)
            ax.locator_params(axis=name, nbins=3)


def _place(dim: str, at: Any) -> str:
    shown = f"{at:.{7 if abs(at) > 1e3 else 4}g}" if isinstance(at, float) else str(at)
    if isinstance(at, np.datetime64):
        shown = str(np.datetime_as_string(at, "auto"))
    return f"{dim} = {shown}"


def select_slices(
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
