"""The one reader of a model's graph: which Gaussian variables can be integrated out, and how the data see them."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from ..ops.dependence import PRODUCTS, Dependence, operation, replaced
from .gaussians import gaussian_data, gaussian_variable
from .graphs import Shapes, density_terms, is_field, names, random_inputs

#: A Gaussian variable with more entries is treated as a field is: it stays a member, however the likelihood reads it.
_MAJOR_SIZE = 30
Reasons = dict[Variable, str]


class Terms:
    """Sorts the terms of a model's density.

    Every Gaussian free variable starts as a member. One that sets a spread, multiplies a field, or has no field beside it in
    the likelihood is a hyperparameter instead, however Gaussian its prior is. `held` are taken out first, with their reasons.
    Without `imputing`, the variables that stand for gaps in the data are no members.

    Attributes
    ----------
    members
        The Gaussian variables that are integrated out, in the model's order.
    reasons
        For each other Gaussian variable, why it is none.
    means
        The linear graphs that add up to the mean of each member and of each of the `data`.
    data
        The observed variables that are Gaussian, with a mean that is linear in the members.
    likelihood
        All other variables and potentials whose density reads a member, each with the graphs that it is computed from.
    shifts
        The means of members that are not linear in the others. Such a member stands for its deviation from that mean.
    predicted
        The variables that depend on members and that no data depend on. They are drawn last, from their distributions.
    dependence
        Of all those graphs on the members.
    """

    def __init__(self, model: Model, shapes: Shapes, held: Mapping[Variable, str], imputing: bool = True) -> None:
        self.model = model
        self._imputing = imputing
        self.shapes = shapes
        self._terms = density_terms(model)
        candidates = {rv: gaussian_variable(model, rv, shapes[rv]) for rv in model.free_RVs}
        self.gaussians = {rv: gaussian for rv, gaussian in candidates.items() if gaussian}
        self._noisy = {rv: data for rv in model.observed_RVs if (data := gaussian_data(rv))}
        self._barren = self._without_descendants() - set(held)
        self.reasons: Reasons = {rv: each.obstacle for rv, each in self.gaussians.items() if each.obstacle}
        self.reasons |= {rv: why for rv, why in held.items() if rv in self.gaussians}
        self.members = [rv for rv in self.gaussians if rv not in self.reasons and rv not in self._barren]
        self.major = self._major()
        self.shifts: dict[Variable, Variable] = {}
        while found := self._hyperparameters():
            self.reasons |= found
            self.members = [rv for rv in self.members if rv not in found]
            self.major = self._major()
        self.predicted = self._sort_barren()
        self._shift_bent_means()
        self.means = {rv: self._means(rv) for rv in self.members}
        self.data = {rv: data for rv, data in self._noisy.items() if self._is_linear(rv, self.dependence)}
        self.means |= {rv: self._means(rv) for rv in self.data}
        others = [term for term in self._terms if term not in self.means and term not in self.predicted]
        self.likelihood = {term: self._graphs[term] for term in others if self.dependence.of(*self._graphs[term])}

    def _without_descendants(self) -> set[Variable]:
        model = self.model
        informed = set(ancestors([*model.observed_RVs, *model.potentials, *filter(is_field, model.free_RVs)]))
        nodes = {rv.owner for rv in informed}  # a vector that is partly observed is two results of one node
        return {rv for rv in model.free_RVs if rv.owner not in nodes}

    def _size(self, rv: Variable) -> float:
        return math.inf if is_field(rv) else math.prod(self.shapes[rv])

    def _major(self) -> set[Variable]:
        """Where none is large, the largest vectors take the place of a field."""
        largest = max(map(self._size, self.members), default=0)
        return {rv for rv in self.members if self._size(rv) > np.clip(largest - 1, 1, _MAJOR_SIZE)}

    def _dependence(self) -> Dependence:
        """It also notes the graphs of each term, with any `shifts` in place."""
        self._graphs: dict[Variable, list[Variable]] = {}
        moved: dict[Variable, Variable] = {}
        for rv, mean in self.shifts.items():
            moved[rv] = rv + replaced([mean], moved, self.model.basic_RVs)[0]
        for term in self._terms:
            if term in self._barren and term not in self.members:
                self._graphs[term] = []
            elif term in self.members:
                means = [] if term in self.shifts else self.gaussians[term].means
                self._graphs[term] = replaced(means, moved, self.model.basic_RVs)
            else:
                graphs = [term] if term in self.model.potentials else term.owner.inputs
                self._graphs[term] = replaced(graphs, moved, self.model.basic_RVs)
        spreads = [graph for rv in self.members for graph in self.gaussians[rv].spread.values()]
        graphs = [graph for own in self._graphs.values() for graph in own]
        return Dependence([*graphs, *spreads], self.members, self.model.basic_RVs)

    def _means(self, rv: Variable) -> list[Variable]:
        """Those of Gaussian data are their last parameters but the noise."""
        return self._graphs[rv][-1 - len(self._noisy[rv].means) : -1] if rv in self._noisy else self._graphs[rv]

    def _is_linear(self, rv: Variable, dependence: Dependence) -> bool:
        """Whether it is a member or Gaussian data, with members only in a linear mean."""
        if rv not in self.members and (rv not in self._noisy or dependence.of(self._graphs[rv][-1])):
            return False
        return dependence.bent.isdisjoint(self._means(rv))

    def _hyperparameters(self) -> Reasons:
        """Some members that must be hyperparameters. The order matters: without one, a product may be linear in another."""
        dependence = self._dependence()
        return (
            self._in_spreads(dependence)
            or self._in_bounded_means(dependence)
            or self._in_functions(dependence)
            or self._in_products(dependence)
            or self._alone_in_likelihood(dependence)
        )

    def _in_spreads(self, dependence: Dependence) -> Reasons:
        found: Reasons = {}
        for rv in self.members:
            read = dependence.of(*self.gaussians[rv].spread.values())
            if is_field(rv) and (fields := [each for each in self.members if each in read and is_field(each)]):
                raise ValueError(
                    f"The covariance of {rv.name!r} depends on the field {names(fields)}. Multiply the two in the model "
                    f"instead, as in exp({fields[0].name}) * {rv.name}."
                )
            if read & self.major and not is_field(rv):
                found[rv] = f"its spread depends on {names(each for each in self.members if each in read & self.major)}"
            else:
                found |= dict.fromkeys(read, f"it enters the spread of {rv.name!r}")
        return found

    def _in_bounded_means(self, dependence: Dependence) -> Reasons:
        """The projection onto the bounds needs the whole field as one member."""
        found: Reasons = {}
        for rv in self.members:
            if is_field(rv) and rv.owner.op.specification.box:
                read = dependence.of(*self._graphs[rv])
                if any(map(is_field, read)):
                    raise ValueError(f"{rv.name!r} has bounds, so its mu cannot depend on another field.")
                found |= dict.fromkeys(read, f"it enters the mean of {rv.name!r}, which has bounds")
        return found

    def _only_minor(self, dependence: Dependence, graphs: Iterable[Variable]) -> frozenset[Variable]:
        """What those of `graphs` read that read no major member."""
        return dependence.of(*(graph for graph in graphs if not dependence.of(graph) & self.major))

    def _in_functions(self, dependence: Dependence) -> Reasons:
        found: Reasons = {}
        for node, inputs in dependence.bends.items():
            if (kind := operation(node)) not in PRODUCTS:
                found |= dict.fromkeys(self._only_minor(dependence, inputs), f"it enters {kind}")
        return found

    def _in_products(self, dependence: Dependence) -> Reasons:
        """The largest factor stays."""
        found: Reasons = {}
        for node, factors in dependence.bends.items():
            if operation(node) in PRODUCTS:
                *smaller, largest = sorted(factors, key=lambda factor: max(map(self._size, dependence.of(factor))))
                why = f"it multiplies {names(rv for rv in self.members if rv in dependence.of(largest))}"
                found |= dict.fromkeys(self._only_minor(dependence, smaller), why)
        return found

    def _alone_in_likelihood(self, dependence: Dependence) -> Reasons:
        found: Reasons = {}
        for term, graphs in self._graphs.items():
            if not self._is_linear(term, dependence):
                alone = self._only_minor(dependence, dependence.linear_parts(graphs))
                found |= dict.fromkeys(alone, f"it is a parameter of {term.name!r}")
        return found

    def _sort_barren(self) -> list[Variable]:
        """Those that are linear and Gaussian join the members. Returns the others that depend on members."""
        model = self.model
        predicted: list[Variable] = []
        for rv in (rv for rv in model.free_RVs if rv in self._barren):
            read = set(random_inputs(model, rv.owner.inputs))
            if read.isdisjoint([*self.members, *predicted]):
                continue
            gaussian = self.gaussians.get(rv)
            dependence = Dependence(rv.owner.inputs, self.members, model.basic_RVs)
            linear = gaussian and not dependence.bent and not dependence.of(*gaussian.spread.values())
            bounded = any(is_field(each) and each.owner.op.specification.box for each in read)
            wanted = self._imputing or not rv.name.endswith("_unobserved")
            if linear and wanted and rv not in self.reasons and read.isdisjoint(predicted) and not bounded:
                self.members.append(rv)
            else:
                predicted.append(rv)
        self.members = [rv for rv in model.free_RVs if rv in self.members]
        return predicted

    def _shift_bent_means(self) -> None:
        """One at a time, since a shift bends the means that read its member."""
        while True:
            self.dependence = self._dependence()
            bent = [rv for rv in self.members if not self._is_linear(rv, self.dependence)]
            if not bent:
                return
            self.shifts[bent[0]] = sum(self.gaussians[bent[0]].means)

    def why_not_linear(self, term: Variable) -> str:
        """For a term of the likelihood."""
        if term not in self._noisy:
            return f"it enters {term.name!r}, which is {'a potential' if term in self.model.potentials else 'not Gaussian data'}"
        if self.dependence.of(self._graphs[term][-1]):
            return f"it enters the spread of {term.name!r}"
        above = set(ancestors(self._graphs[term], blockers=self.model.basic_RVs))
        node, inputs = next(bend for bend in self.dependence.bends.items() if bend[0].outputs[0] in above)
        if operation(node) in PRODUCTS:
            return f"it is in a product of {names(rv for rv in self.members if rv in self.dependence.of(*inputs))}"
        return f"it enters {operation(node)}"

    def noise_sd(self, rv: Variable) -> Variable:
        return self._noisy[rv].noise_sd

    def read_by(self, term: Variable) -> frozenset[Variable]:
        """The members in the mean of a member or of data, or in any graph of a term of the likelihood."""
        shift = [self.shifts[term]] if term in self.shifts else []
        return self.dependence.of(*self._graphs[term]) | set(self.members).intersection(
            random_inputs(self.model, shift)
        )

    def components(self) -> list[set[Variable]]:
        """The members, data and terms of the likelihood in sets that share no member. Each has a major member."""
        found: list[set[Variable]] = []
        for term in (*self.means, *self.likelihood):
            linked = {term, *self.read_by(term)}
            touching = [each for each in found if each & linked]
            found = [each for each in found if not each & linked] + [linked.union(*touching)]
        return [each for each in found if each & self.major]
