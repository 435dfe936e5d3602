"""Finds all that is Gaussian and linear in a model, and what keeps a field from being so."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.tensor.random.basic import NormalRV

from ..ops.affine import Dependence
from ..ops.draws import FieldRV, ReadingsRV
from .fields import is_field


@dataclass(frozen=True, eq=False)
class Term:
    """A Gaussian variable: the graphs that add up to its mean, and those of its spread."""

    means: list[Any]
    scales: list[Any]


def gaussian_term(model: Any, rv: Any) -> Term | None:
    op, transform = rv.owner.op, model.rvs_to_transforms.get(rv)
    if isinstance(op, ZeroSumNormalRV):
        return Term([], [rv.owner.inputs[2]]) if isinstance(transform, ZeroSumTransform) else None
    if not isinstance(op, FieldRV | ReadingsRV | NormalRV) or transform is not None:
        return None
    parameters, count = list(op.dist_params(rv.owner)), 1 + isinstance(op, ReadingsRV)
    if isinstance(op, ReadingsRV) and rv not in model.observed_RVs:
        return None
    return Term(parameters[:count], parameters[count:])


def term_graphs(model: Any, term: Any) -> list[Any]:
    """What an observed variable or a potential is computed from."""
    return [term] if term in model.potentials else list(term.owner.inputs)


def _rank(shapes: Mapping[Any, tuple[int, ...]], rv: Any) -> float:
    return math.inf if is_field(rv) else math.prod(shapes[rv])


class Terms:
    """The `unknowns` that are Gaussian and enter only the means of Gaussians, linearly; and why the others are not.

    A variable that multiplies a field, or that sets a scale, is a hyperparameter however Gaussian its prior is.
    The `likelihood` holds the data and potentials that may read the unknowns in any way, through the linear `predictors`.
    """

    def __init__(
        self,
        model: Any,
        shapes: Mapping[Any, tuple[int, ...]],
        likelihood: Sequence[Any] = (),
        held: Collection[Any] = (),
    ) -> None:
        self.model, variables, rank = model, list(dict.fromkeys(model.basic_RVs)), partial(_rank, shapes)
        strict = [rv for rv in variables if rv not in likelihood]
        self.gaussians = {rv: term for rv in strict if (term := gaussian_term(model, rv)) is not None}
        self.unknowns, self.reasons = (
            [rv for rv in model.free_RVs if rv in self.gaussians and rv not in held],
            dict.fromkeys(held, "it is held fixed"),
        )
        read = [graph for term in likelihood for graph in term_graphs(model, term)]
        while True:
            self.gaussians = {rv: term for rv, term in self.gaussians.items() if rv not in self.reasons}
            uses = [
                (graph, f"it enters the spread of {rv.name!r}")
                for rv, term in self.gaussians.items()
                for graph in term.scales
            ]
            for rv in (rv for rv in strict if rv not in self.gaussians):
                kind = "which is not linear and Gaussian itself" if rv in self.reasons else "which is not Gaussian"
                uses += [(graph, f"it enters {rv.name!r}, {kind}") for graph in rv.owner.inputs]
            uses += [
                (each, f"it enters the potential {each.name!r}") for each in model.potentials if each not in likelihood
            ]
            means = [graph for term in self.gaussians.values() for graph in term.means]
            elsewhere = Dependence([graph for graph, _ in uses], self.unknowns, variables, rank)
            self.reading = seen = Dependence(read, self.unknowns, variables, rank)
            last = [each for node in seen.nodes if node.outputs[0] in seen.bent for each in node.inputs]
            self.predictors = [
                each for each in dict.fromkeys([*last, *read]) if seen.of(each) and each not in seen.bent
            ]
            self.dependence = Dependence([*means, *self.predictors], self.unknowns, variables, rank)
            # A product may only be linear once its other factor is known to be a hyperparameter, so those come last.
            found = {rv: reason for graph, reason in uses for rv in elsewhere.of(graph)}
            offenders = self.dependence.offenders
            # Without a field beside it, a Gaussian variable is a parameter of the likelihood, such as a log dispersion.
            # One that comes after a bend may have a field beside it once the bend's own factor is gone.
            alone = [each for each in self.predictors if not any(map(is_field, seen.of(each)))]
            early = {
                each
                for node in seen.nodes
                if seen.bent.isdisjoint(node.inputs) and node.outputs[0] in seen.bent
                for each in node.inputs
            }
            parameters = frozenset().union(*map(seen.of, early.intersection(alone) or alone))
            found = found or dict.fromkeys(parameters, "it is a parameter of the likelihood")
            found = found or {rv: how for rv, how in offenders.items() if not is_field(rv)} or offenders
            if not found:
                return
            self.reasons |= found
            self.unknowns = [rv for rv in self.unknowns if rv not in found]

    def read_by(self, rv: Any) -> frozenset[Any]:
        return frozenset().union(*map(self.dependence.of, self.gaussians[rv].means))

    def connected(self, rv: Any) -> set[Any]:
        """`rv` with all unknowns and data that are linked to it."""
        found, size = {rv}, 0
        while size < (size := len(found)):
            for other in self.gaussians:
                if (linked := self.read_by(other) | {other}) & found:
                    found |= linked
        return found
