"""A compiled likelihood at given parameters, in the form that the core's `Likelihood` has."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..backend import Array
from ..latent.model import Link, Misfit, curvature
from ..operators.base import Dense, Operator
from .likelihood import Compiled, CompiledLikelihood

Shape = tuple[int, ...]
#: A Jacobian with no more rows is formed, by one adjoint product for each.
_FEW_ROWS = 300
#: Up to this many correlated data are whitened by their dense Hessian.
_MOST_CORRELATED = 1500


def _flat(arrays: Sequence[Array]) -> Array:
    return np.concatenate([np.ravel(each) for each in arrays]).astype(float, copy=False)


def _parts(shapes: Sequence[Shape]) -> list[slice]:
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return [slice(end - math.prod(shape), end) for shape, end in zip(shapes, ends)]


def _pieces(flat: Array, shapes: Sequence[Shape]) -> list[Array]:
    if len(shapes) == 1:
        return [flat.reshape(shapes[0])]
    return [flat[part].reshape(shape) for part, shape in zip(_parts(shapes), shapes)]


def _is_diagonal(misfit: Misfit, values: Array, part: slice) -> bool:
    """Whether the Hessian is diagonal within `part`, by two products at a point with no special values."""
    rng = np.random.default_rng(0)
    values = values * (1 + 0.01 * rng.random(len(values))) + 1e-3 * rng.random(len(values))
    ones, probe = np.zeros((2, len(values)))
    ones[part] = 1.0
    probe[part] = rng.uniform(-1, 1, len(values))[part]
    value, gradient = misfit(values)
    diagonal = curvature(misfit, values, ones)[part]
    image = curvature(misfit, values, probe)[part]
    allowed = 1e-4 * np.linalg.norm(image) + 1e-9 * np.linalg.norm(gradient)
    return value < math.inf and bool(np.linalg.norm(image - diagonal * probe[part]) <= allowed)


class _Jacobian(Operator):
    def __init__(
        self, forward: Callable[[Array], Array], adjoint: Callable[[Array], Array], shape: tuple[int, int]
    ) -> None:
        self._forward = forward
        self._adjoint = adjoint
        self.shape = shape
        self.cost = 1e6 + 1e3 * sum(shape)

    def apply(self, block: Array) -> Array:
        return np.stack([self._forward(column) for column in block.T.astype(float)], axis=1).astype(block.dtype)

    def adjoint(self, block: Array) -> Array:
        return np.stack([self._adjoint(column) for column in block.T.astype(float)], axis=1).astype(block.dtype)


@dataclass(frozen=True)
class Form:
    """What holds for a likelihood at all values of its parameters.

    Attributes
    ----------
    separable
        Whether it is a sum of one term for each predictor.
    independent
        Whether it is such a sum in each link, given the others.
    coupled
        Whether two links interact, as a datum's mean and its spread do.
    """

    separable: bool = False
    link_shapes: tuple[Shape, ...] = ()
    independent: bool = True
    coupled: bool = False

    @property
    def whitened(self) -> bool:
        return not self.independent and sum(map(math.prod, self.link_shapes)) <= _MOST_CORRELATED

    def curvature(self) -> str:
        """In words. It raises if the Laplace approximation would leave out most of it."""
        if self.separable:
            return "the Hessian"
        if not (self.independent or self.whitened):
            raise ValueError(
                f"The Laplace approximation takes at most {_MOST_CORRELATED} data that are correlated given the field. "
                "Whiten them first, or use pk.sample()."
            )
        if self.coupled and not self.whitened:
            return "Gauss-Newton, without the terms between two parameters of one datum"
        return "Gauss-Newton"


@dataclass(frozen=True, eq=False)
class BoundLikelihood:
    """`shapes` are those of the predictors. `infinite` holds those of their offsets that are, as the log of an exposure of
    zero is; the linear problem has 0 in their place."""

    compiled: CompiledLikelihood
    parameters: list[Array]
    shapes: list[Shape]
    infinite: Array
    form: Form = Form()

    @property
    def separable(self) -> bool:
        return self.form.separable

    @property
    def _is_own_link(self) -> bool:
        return self.separable or self.compiled.links is self.compiled.predictors

    def _evaluate(self, function: Compiled, shapes: Sequence[Shape], values: Array) -> tuple[float, Array]:
        value, *gradients = function(*_pieces(values, shapes), *self.parameters)
        gradient = _flat(gradients)
        if not np.isfinite(value + gradient.sum()):
            return math.inf, np.zeros(len(values))
        return float(value), gradient

    def misfit(self, predictors: Array) -> tuple[float, Array]:
        return self._evaluate(self.compiled.misfit, self.shapes, predictors + self.infinite)

    def link_misfit(self, values: Array) -> tuple[float, Array]:
        if self._is_own_link:
            return self.misfit(values)
        return self._evaluate(self.compiled.link_misfit, self.form.link_shapes, values)

    def _link_values(self, predictors: Array) -> list[Array]:
        if self._is_own_link:
            return _pieces(predictors, self.shapes)
        return self.compiled.link_functions[0](*_pieces(predictors + self.infinite, self.shapes), *self.parameters)

    def _jacobian(self, predictors: Array, rows: int) -> Operator:
        if self._is_own_link:
            return Dense(np.eye(rows))
        _, adjoint_function, forward_function = self.compiled.link_functions
        inputs = _pieces(predictors + self.infinite, self.shapes)

        def adjoint(vector: Array) -> Array:
            return _flat(adjoint_function(*inputs, *_pieces(vector, self.form.link_shapes), *self.parameters))

        def forward(vector: Array) -> Array:
            if forward_function is not None:
                return _flat(forward_function(*inputs, *_pieces(vector, self.shapes), *self.parameters))
            step = 1e-5 * max(1.0, np.abs(predictors).max()) / (np.abs(vector).max() or 1.0)
            up = _flat(self._link_values(predictors + step * vector))
            down = _flat(self._link_values(predictors - step * vector))
            return (up - down) / (2 * step)

        if rows <= _FEW_ROWS:
            return Dense(np.array([adjoint(unit) for unit in np.eye(rows)]))
        return _Jacobian(forward, adjoint, (rows, len(predictors)))

    def link(self, predictors: Array) -> Link:
        if self.separable:
            return Link(predictors, self.misfit, [slice(None)], len(predictors))
        parts = _parts(self.form.link_shapes)
        if self._is_own_link and not self.form.whitened:
            return Link(predictors, self.misfit, parts, len(predictors))
        values = _flat(self._link_values(predictors))
        link = Link(values, self.link_misfit, parts, 0, self._jacobian(predictors, len(values)))
        return link.whitened() if self.form.whitened else link

    def form_at(self, predictors: Array) -> Form:
        if _is_diagonal(self.misfit, predictors, slice(None)):
            return Form(separable=True)
        arrays = self._link_values(predictors)
        form = Form(link_shapes=tuple(each.shape for each in arrays))
        misfit = replace(self, form=form).link_misfit
        values = _flat(arrays)
        independent = all(_is_diagonal(misfit, values, part) for part in _parts(form.link_shapes))
        return replace(form, independent=independent, coupled=not _is_diagonal(misfit, values, slice(None)))
