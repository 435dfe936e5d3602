"""The part of a model that is not linear and Gaussian, as a function of one vector and a few other variables."""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace

from ..backend import Array, OutOfRange, Streams, available_memory
from ..linear.gaussian import BlockDiagonal, Gaussian, Independent, PriorGaussian
from ..mcmc.laplace import LaplaceTarget, Misfit, Mode, find_mode, laplace_target
from ..mcmc.linear import PosteriorGaussian
from ..mcmc.whitened import Colouring, RandomPrior, WhiteTarget, retarget
from ..ops.base import interpret
from ..ops.draws import ReadingsRV
from ..ops.precision import in_double
from .fields import Field, free_inputs, random_inputs
from .plan import Plan
from .view import Point, View, density_without, ravel_point


def _acts_like_the_field(model: Any, rv: Any, fields: Sequence[Field]) -> bool:
    """Whether `rv` is a coefficient: it enters the likelihood only where a field does.

    Those are confounded with the field, and must move with it. A dispersion is not one: its joint mode with the
    field would be a perfect fit.
    """
    field_rvs = [field.rv for field in fields]

    def reads(graph: Any, variables: Sequence[Any]) -> bool:
        return any(found in variables for found in random_inputs(model, [graph]))

    linked = any(reads(field.inputs["mu"], [rv]) for field in fields) or any(
        reads(each, field_rvs) for each in rv.owner.inputs
    )
    for other in dict.fromkeys(model.basic_RVs):
        inputs = other.owner.inputs
        if other in field_rvs or not any(reads(each, field_rvs) for each in inputs):
            continue
        slots = [each for each in inputs if reads(each, [rv])]
        offset = inputs[-2] if isinstance(other.owner.op, ReadingsRV) else None
        if len(slots) > 1 or any(slot is not offset and not reads(slot, field_rvs) for slot in slots):
            return False
        linked = linked or bool(slots)
    plain = model.rvs_to_transforms[rv] is None
    return linked or (plain and any(reads(term, [rv]) and reads(term, field_rvs) for term in model.potentials))


class Joint:
    """The vector z holds each field's deviation from its mean, then the coefficients' from theirs.

    Its prior is a centred Gaussian, and all else is in the misfit Φ(z). `parameters` are the variables in the
    fields' covariances, and `rest` are all others. For a linear field with fixed hyperparameters, the Gaussian is
    its linear posterior.
    """

    def __init__(self, plan: Plan, start: Point, movable: Sequence[Any], compile_kwargs: Any = None) -> None:
        self.fields, self.start, self.model = (fields := plan.general), start, (model := plan.model)
        fixed = [field for field in plan.fields if field.readings and not field.hyperparameters]
        self.linear = {field.name: plan.prepared(field).posterior for field in fields if field in fixed}
        dropped = [field.rv for field in plan.fields] + [rv for field in fixed for rv in field.readings]
        self.free, self._scales = plan.others, [field.named("lam", "cov") for field in fields]
        self.values = [model.rvs_to_values[rv] for rv in self.free]
        in_prior = free_inputs(model, [graph for own in self._scales for graph in own.values()])
        self.parameters = [model.rvs_to_values[rv] for rv in in_prior]
        if wrong := [
            value.name for value in self.parameters if value not in self.values or not value.dtype.startswith("float")
        ]:
            raise NotImplementedError(
                f"A covariance may depend only on continuous variables that are not fields, unlike {wrong}."
            )
        self.coefficients = [
            value
            for rv, value in zip(self.free, self.values)
            if value in movable
            and value.dtype.startswith("float")
            and value not in self.parameters
            and _acts_like_the_field(model, rv, fields)
        ]
        self.rest = [value for value in self.values if value not in (*self.coefficients, *self.parameters)]
        self._density = pt.as_tensor_variable(density_without(model, dropped))
        self._compile(compile_kwargs or {})
        self._centre, self._spread = self._coefficient_priors()
        self._sizes = [field.source.domain.size for field in fields] + [
            start[value.name].size for value in self.coefficients
        ]

    def _with_deviations(self, graphs: list[Any], deviations: Sequence[Any]) -> list[Any]:
        for field, deviation in reversed(
            list(zip(self.fields, deviations))
        ):  # a later field's mu may read an earlier one
            linear = self.linear.get(field.name)
            mean = (
                linear.flat_mean.reshape(linear.domain.shape)
                if linear
                else self.model.replace_rvs_by_values([field.inputs["mu"]])[0]
            )
            graphs = graph_replace(
                graphs, {field.value: pt.specify_shape(mean + deviation, field.source.domain.shape)}, strict=False
            )
        return graphs

    def _compile(self, compile_kwargs: dict[str, Any]) -> None:
        deviations = [field.value.type() for field in self.fields]
        density, *fields = self._with_deviations([self._density, *(field.value for field in self.fields)], deviations)
        inputs, (density, *fields) = in_double([*deviations, *self.values], [density, *fields])
        twins = dict(zip(self.values, inputs[len(deviations) :]))
        self._dtypes = {value.name: twin.dtype for value, twin in twins.items()}
        try:
            gradients = pt.grad(
                density, [*deviations, *map(twins.get, self.coefficients)], disconnected_inputs="ignore"
            )
        except (NotImplementedError, NullTypeGradError) as error:
            raise NotImplementedError(
                "The likelihood needs a gradient with respect to the field; give your Op one."
            ) from error
        self._function = self.model.compile_fn(
            [density, *gradients], inputs=inputs, point_fn=False, on_unused_input="ignore", **compile_kwargs
        )
        self._function.trust_input = True
        self._fields = interpret(inputs, fields)
        self._prior = interpret(
            self.values, self.model.replace_rvs_by_values([graph for own in self._scales for graph in own.values()])
        )

    def conditional_view(self) -> tuple[View, list[Any]]:
        """The density of the other variables, and the shared variables that hold the fields' deviations in it."""
        shapes = [field.source.domain.shape for field in self.fields]
        held = [pytensor.shared(np.zeros(shape), shape=shape) for shape in shapes]
        return View(self.model, self.free, self._with_deviations([self._density], held)[0]), held

    def own_density(self, values: Sequence[Any]) -> Any:
        """A function from a point to the log prior density of the variables `values`."""
        terms = self.model.logp(vars=list(values)) if values else pt.constant(0.0)
        function = interpret(*in_double(self.model.value_vars, [terms]))
        return lambda point: float(function(*(point[value.name] for value in self.model.value_vars))[0])

    def _coefficient_priors(self) -> tuple[Array, Array]:
        """The means and sds of Gaussians near the coefficients' priors. Any would be exact: Φ holds the difference."""
        centres, spreads = [], []
        for value in self.coefficients:
            density, start = self.own_density([value]), self.start[value.name]
            for index, origin in enumerate(start.ravel()):
                step = 0.01 * max(1.0, abs(origin))
                unit = step * np.eye(1, start.size, index).reshape(start.shape)
                below, here, above = (density(self.start | {value.name: start + sign * unit}) for sign in (-1, 0, 1))
                bend = 2 * here - below - above
                curved = math.isfinite(bend) and bend > 1e-12
                spreads.append(step / math.sqrt(bend) if curved else 1e4 * step)
                centres.append(origin)
        return np.array(centres), np.array(spreads)

    def unpack(self, z: Array, point: Point) -> tuple[list[Array], Point]:
        """The fields' deviations, and `point` with the coefficients in z."""
        pieces = np.split(
            z + np.append(np.zeros(len(z) - len(self._centre)), self._centre), np.cumsum(self._sizes)[:-1]
        )
        deviations = [piece.reshape(field.source.domain.shape) for field, piece in zip(self.fields, pieces)]
        coefficients = zip(self.coefficients, pieces[len(self.fields) :])
        return deviations, point | {value.name: piece.reshape(point[value.name].shape) for value, piece in coefficients}

    def complete(self, z: Array, point: Point) -> Point:
        """`point` with the fields and coefficients at z."""
        deviations, point = self.unpack(z, point)
        fields = self._fields(*deviations, *(point[value.name] for value in self.values))
        point |= {value.name: point[value.name].astype(value.dtype) for value in self.coefficients}
        return point | {
            field.name: field.source.blanked(np.array(values)) for field, values in zip(self.fields, fields)
        }

    def misfit(self, point: Point) -> Misfit:
        """Φ, with the parameters and the rest held at `point`."""
        point = {name: np.array(point[name], dtype=dtype) for name, dtype in self._dtypes.items()}
        count, normaliser = len(self._spread), float(np.log(self._spread * math.sqrt(2 * math.pi)).sum())

        def evaluate(z: Array) -> tuple[float, Array]:
            deviations, full = self.unpack(z, point)
            with np.errstate(all="ignore"):
                density, *gradients = self._function(*deviations, *full.values())
            gradient, standard = (
                -np.concatenate([np.ravel(each) for each in gradients]),
                z[len(z) - count :] / self._spread,
            )
            gradient[len(z) - count :] -= standard / self._spread
            if not (np.isfinite(density) and np.isfinite(gradient).all()):
                return np.inf, np.zeros_like(z)
            return -float(density) - float(standard @ standard) / 2 - normaliser, gradient

        return evaluate

    def _priors(self, point: Point, stretch: float = 1.0) -> list[Any]:
        numbers, priors = iter(self._prior(*(point[value.name] for value in self.values))), []
        for field, own in zip(self.fields, self._scales):
            values = {
                name: next(numbers) * (1.0 if name.endswith(("lam", "rotation", "sd", "matrix")) else stretch)
                for name in own
            }
            priors.append(field.source.cov_at(values) * field.source.prior_lam(values) ** -2)
        return priors

    def valid(self, point: Point) -> bool:
        """Whether the covariances' parameters are valid at `point`, and far from overflowing."""
        with np.errstate(all="ignore"):
            sizes = np.abs(
                np.hstack([np.ravel(each) for each in self._prior(*(point[value.name] for value in self.values))])
            )
        try:
            return bool((((sizes > 1e-100) | (sizes == 0)) & (sizes < 1e100)).all() and self._priors(point))
        except OutOfRange:
            return False

    def base(self, point: Point) -> BlockDiagonal:
        blocks: list[Gaussian] = [
            PosteriorGaussian(self.linear[field.name])
            if field.name in self.linear
            else PriorGaussian(prior, field.source.options.tol)
            for field, prior in zip(self.fields, self._priors(point))
        ]
        return BlockDiagonal([*blocks, Independent(self._spread)])

    def laplace(self, point: Point, dual: Array | None = None) -> tuple[LaplaceTarget, Mode]:
        """The Laplace approximation, given the parameters and the rest at `point`."""
        base, misfit = self.base(point), self.misfit(point)
        ranks = [field.source.rank for field in self.fields if field.source.rank]
        # HMC pays for each vector at every leap and copes with a rough Gaussian; the other kernels need a good one.
        frugal = self.method in ("auto", "hmc")
        default = min(np.clip(4e6 / base.size, 100, 400) if frugal else 1500, available_memory() / (100 * base.size))
        if self.parameters:  # each of their moves costs a product and more for every vector
            default = min(default, 128)
        if dual is None and not math.isfinite(misfit(np.zeros(base.size))[0]):  # try the coefficients of `point`
            shift = ravel_point(point, self.coefficients) - self._centre
            dual = np.append(np.zeros(base.size - len(shift)), shift / self._spread**2)
        mode = find_mode(base, misfit, dual)
        patience = 0.0 if ranks else 0.3 if frugal else 0.05
        return laplace_target(base, misfit, mode, Streams((0,)), max(ranks or [int(default)]), patience=patience), mode

    @property
    def method(self) -> str:
        asked = {field.source.method for field in self.fields} - {"auto", "exact"}
        if len(asked) > 1 or asked & {"lanczos", "low_rank"}:
            raise ValueError(
                f"Fields that need MCMC share one kernel, which cannot be {sorted(asked)}. Leave method unset."
            )
        return asked.pop() if asked else "auto"

    def random_priors(self, point: Point) -> dict[str, RandomPrior]:
        """The form of the state for each field whose covariance is random, with room for longer lengths."""
        longer = list(zip(*(self._priors(point, stretch) for stretch in (4.0, 2.5, 1.5, 1.0))))
        return {
            field.name: RandomPrior(field.source.cov, covs, field.source.options.tol)
            for field, covs in zip(self.fields, longer)
            if field.name not in self.linear
        }

    def white_target(self, reference: LaplaceTarget, priors: dict[str, RandomPrior], point: Point) -> WhiteTarget:
        base, states, colourings = self.base(point), [], []
        for name, block, cov in zip_longest([field.name for field in self.fields], base.blocks, self._priors(point)):
            if name in priors:
                states += priors[name].states
                colourings.append(priors[name].colouring(cov))
            else:
                states.append(block)
                colourings.append(Colouring([1.0], [None]))
        inner = retarget(reference, base)
        inner.misfit = self.misfit(point)
        return WhiteTarget(inner, BlockDiagonal(states), colourings)
