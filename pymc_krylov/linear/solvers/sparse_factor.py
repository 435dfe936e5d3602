"""Sparse precisions and sparse data, by one sparse factor of the posterior precision M = P + BᵀB.

The field is S·u for a hidden vector u with the precision P, and B = ÃS. Where P has a null space, u is held off it.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from ...backend import Array, ConvergenceError, Generators, available_memory, column_dots, column_norms
from ...covariances.markov import Markov, MarkovTerm, pattern_key
from ...operators.base import Operator
from ...operators.cholesky import ENTRY_BYTES, Pattern, ones_at
from ...operators.sparse import Sparse
from ..budget import Budget
from ..system import System
from .base import STEP_OVERHEAD, Factored, Iterate, Offer, Request, inverse_draws_by_prior
from .reweighted import Reweighted
from .small_matrix import direct_cost

#: The least share of its diagonal entry that a pivot keeps: for eight digits in a solve, and for a useful determinant.
_MILD, _USABLE = 1e-7, 1e-12
#: The pairs of cells that the data may join, for each cell and datum. Rays join far more.
_MOST_PAIRS = 256
#: Parts of the field with up to this many cells, such as coefficients, may be seen by all data.
_FEW_CELLS = 100


class _Hidden:
    """The hidden vectors of all terms, end to end."""

    def __init__(self, forms: Sequence[Markov], starts: Sequence[int], cells: int) -> None:
        self.forms = forms
        self.offsets = np.cumsum([0, *(form.size for form in forms)]).tolist()
        readings = [sparse.coo_array(form.reading) for form in forms]
        rows = np.concatenate([start + each.row for start, each in zip(starts, readings)])
        columns = np.concatenate([offset + each.col for offset, each in zip(self.offsets, readings)])
        values = np.concatenate([each.data for each in readings])
        self.reading = Sparse(sparse.csr_array((values, (rows, columns)), shape=(cells, self.offsets[-1])))
        self.pins = np.concatenate([offset + form.pins for offset, form in zip(self.offsets, forms)])

    @cached_property
    def null(self) -> Sparse:
        return Sparse(sparse.csr_array(sparse.block_diag([form.null for form in self.forms], "csr")))

    @cached_property
    def border(self) -> Array:
        """The constraints and then the pins, in columns."""
        count = len(self.pins)
        border = np.zeros((self.offsets[-1], 2 * count))
        border[:, :count] = self.null.entries.T.toarray()
        border[self.pins, count + np.arange(count)] = 1.0
        return border


def _terms(system: System) -> list[MarkovTerm]:
    assert system.cov.markov
    return system.cov.markov


def _without_rounding(gram: sparse.csr_array) -> sparse.csr_array:
    scales = np.sqrt(gram.diagonal())
    gram.data[np.abs(gram.data) < 1e-12 * np.repeat(scales, np.diff(gram.indptr)) * scales[gram.indices]] = 0.0
    gram.eliminate_zeros()
    return gram


class Structure:
    """What the systems of one model share: where M has entries, and what a factor and a solve cost.

    With `cancelling` it serves one system alone, and leaves out the entries that are zero in that.
    """

    def __init__(self, system: System, *, cancelling: bool = False) -> None:
        self._latest: _Hidden | None = None
        hidden = self.hidden(system)
        reading = ones_at(hidden.reading.entries)
        seen = ones_at(system.forward.entries) @ reading
        self.gram = (
            _without_rounding(Sparse(system.forward.entries @ hidden.reading.entries).gram()) if cancelling else None
        )
        # The pairs that make up one cell are held too, for the cells' sds.
        joined = seen.T @ seen + reading.T @ reading if self.gram is None else ones_at(self.gram)
        precisions = sparse.block_diag([ones_at(form.precision) for form in hidden.forms], "csr")
        self.pattern = Pattern(sparse.csr_array(joined + precisions))
        size, border = hidden.offsets[-1], 2.0 * len(hidden.pins)
        self.solve_cost = 40 * (self.pattern.entries + 2 * seen.nnz + 4 * size) + 20 * size * border
        pairs = float(np.square(np.diff(seen.indptr), dtype=float).sum())
        self.cost = (
            self.pattern.cost + 150 * pairs + border * (self.solve_cost / 3 + 4 * size * border) + 5 * STEP_OVERHEAD
        )
        self.memory = ENTRY_BYTES * self.pattern.entries + 32 * size * border

    def hidden(self, system: System) -> _Hidden:
        terms = _terms(system)
        forms = [term.form.folded for term in terms]
        latest = self._latest
        if latest is None or any(own is not other for own, other in zip(forms, latest.forms)):
            self._latest = latest = _Hidden(forms, [term.start for term in terms], system.cov.domain.size)
        return latest

    def fits(self, budget: Budget) -> bool:
        return self.memory <= (budget.total if budget.given else available_memory() / 3)


_IN_USE: WeakValueDictionary[tuple[object, ...], Structure] = WeakValueDictionary()


def _structure(system: System) -> Structure:
    key = pattern_key(system.forward.entries), *((term.form.key, term.start) for term in _terms(system))
    return _IN_USE.get(key) or _IN_USE.setdefault(key, Structure(system))


def why_not_sparse(system: System) -> str | None:
    """What speaks against a sparse factor, whatever the prior."""
    if system.forward.entries is None or not system.size:
        return "forward is not a sparse matrix"
    if direct_cost(system, 1) < 5 * STEP_OVERHEAD:
        return "a dense factor is as quick"
    counts = sum(np.diff(each.indptr) for each in system.columns.values() if each.shape[1] > _FEW_CELLS)
    pairs = np.square(counts, dtype=float).sum()
    fills = pairs > max(system.cov.domain.size**2, 100 * system.size)  # long rows that make H dense
    if fills or pairs > _MOST_PAIRS * sum(system.forward.shape):
        return "each datum reads too many cells"
    return None


def find_structure(system: System) -> Structure | str:
    """Or the reason why it has none that is worth a factor."""
    return why_not_sparse(system) or (_structure(system) if system.cov.markov else "the prior has no sparse precision")


class SparseFactor:
    """M is factorised with its pins. A small dense border then imposes the constraints, and takes the pins out again."""

    name = "sparse factor as preconditioner"

    def __init__(self, system: System, structure: Structure | None = None) -> None:
        self.system = system
        self.structure = structure = structure or _structure(system)
        self.hidden = hidden = structure.hidden(system)
        self.weights = [term.weight for term in _terms(system)]
        self.seen = Sparse(system.forward.entries @ hidden.reading.entries)
        addends = [
            (1 / weight, form.pinned, at) for weight, form, at in zip(self.weights, hidden.forms, hidden.offsets)
        ]
        gram = self.seen.gram() if structure.gram is None else structure.gram
        found = structure.pattern.factorise(structure.pattern.assemble([(1.0, gram, 0), *addends]))
        if found is None or found[1] < _USABLE:
            raise ConvergenceError(
                "The posterior precision is singular in float64: the noise is too small against the signal, or the prior too "
                'smooth for so many cells. Check the units of noise_sd and cov, or use solver="krylov".'
            )
        self.cholesky, self._kept = found
        self.mild = self._kept > _MILD
        by_prior = sum(form.logdet - form.rank * math.log(weight) for weight, form in zip(self.weights, hidden.forms))
        self.logdet = self.cholesky.logdet + self._impose_constraints() - by_prior

    def _impose_constraints(self) -> float:
        """Returns what that adds to the log determinant."""
        hidden = self.hidden
        count = len(hidden.pins)
        self._solved_border = self._correction = np.zeros((hidden.offsets[-1], 0))
        if not count:
            return 0.0
        slack = np.repeat(
            [weight / form.tension for weight, form in zip(self.weights, hidden.forms)],
            [len(form.pins) for form in hidden.forms],
        )
        self._solved_border = solved = self.cholesky.solve(hidden.border)
        schur = np.vstack([hidden.null.apply(solved), solved[hidden.pins]])
        scales = np.diag(schur) ** -0.5
        schur[count:, count:] -= np.diag(slack)
        schur *= np.outer(scales, scales)
        self._correction = solved @ (np.linalg.inv(schur) * np.outer(scales, scales))
        return float(np.linalg.slogdet(schur)[1] - 2 * np.log(scales).sum() - np.log(slack).sum())

    def covariance(self, block: Array) -> Array:
        """The posterior covariance of u, times `block`."""
        solved = self.cholesky.solve(block)
        if self._correction.size:
            solved -= self._correction @ (self._solved_border.T @ block)
        return solved

    def gradient(self, weights: Array, state: Array) -> Array:
        """Bᵀ·weights − P·state, off the null space."""
        hidden = self.hidden
        gradient = self.seen.adjoint(weights)
        for weight, form, start in zip(self.weights, hidden.forms, hidden.offsets):
            own = slice(start, start + form.size)
            gradient[own] -= form.precision @ state[own] / weight
        return gradient - hidden.null.adjoint(hidden.null.apply(gradient)) if len(hidden.pins) else gradient

    def precondition(self, block: Array) -> Array:
        return block - self.seen.apply(self.covariance(self.seen.adjoint(block)))

    solve = precondition

    @property
    def spare(self) -> int:
        return self.system.cov.root.size

    def root(self, block: Array) -> Array:
        """The noise of the data, and then that of the prior, make a draw with the covariance C."""
        system = self.system
        prior = system.cov.root.apply(np.ascontiguousarray(block[system.size :].T), 0.01)[0]
        return block[: system.size] + system.apply_forward(np.ascontiguousarray(prior.T))

    def _variances(self, matrix: sparse.csr_array) -> tuple[Array, Array]:
        """Those of matrix·u, and their rounding errors."""
        pinned = self.cholesky.inverse_forms(matrix)
        changes = (matrix @ self._correction) * (matrix @ self._solved_border)
        terms = matrix.power(2) @ self.cholesky.inverse_diagonal + np.abs(changes).sum(axis=1)
        return np.maximum(pinned - changes.sum(axis=1), 0.0), (1e-12 + 1e-15 / self._kept) * terms

    def variances(self, operator: Operator | None, prior: Array | None) -> tuple[Array, Array] | None:
        reading = self.hidden.reading.entries
        if operator is None:
            return self._variances(reading)
        if operator.entries is None or np.diff(operator.entries.indptr).max() > _FEW_CELLS:
            return None
        return self._variances(sparse.csr_array(operator.entries @ reading))

    @cached_property
    def _leverages(self) -> Array:
        return self._variances(self.seen.entries)[0]

    @property
    def dof(self) -> float:
        return float(self._leverages.sum())

    def precisions(self, whitener: Operator, independent: Array | None) -> Array | None:
        if independent is None or self._leverages.max() > 1 - 1e-7:
            return None
        return independent * (1 - self._leverages)

    def inverse_draws(self, generators: Generators) -> Array:
        return inverse_draws_by_prior(self.system, self, generators)


class SparseDirect(Factored):
    factor: SparseFactor

    def __init__(self, system: System, structure: Structure | None = None) -> None:
        factor = SparseFactor(system, structure)
        name = f"sparse Cholesky factor of order {factor.hidden.offsets[-1]}"
        super().__init__(system, factor, name, factor.structure.cost, factor.structure.solve_cost)

    @cached_property
    def preconditioner(self) -> Reweighted:  # type: ignore[override]
        return Reweighted(self.factor, self.noise_sds, self.system)

    def refactored(self, system: System) -> "SparseDirect":
        return SparseDirect(system)

    def _exact_vectors(self, rhs: Array) -> tuple[Array, Array, Array]:
        factor = self.factor
        state = factor.covariance(factor.seen.adjoint(rhs))
        weights = rhs - factor.seen.apply(state)
        return weights, self.system.apply_adjoint(weights), factor.hidden.reading.apply(state)

    def _certify(self, system: System, rhs: Array, state: Array | None) -> Iterate:
        if system is not self.system:
            return super()._certify(system, rhs, state)
        # The iterate u minimises ‖rhs − Bu‖² + uᵀPu. The length of Newton's step is its error in posterior sds.
        factor = self.factor
        state = np.zeros((factor.hidden.offsets[-1], rhs.shape[1])) if state is None else state
        update = factor.hidden.reading.apply(state)
        weights = rhs - system.apply_forward(update)
        gradient = factor.gradient(weights, state)
        step = factor.covariance(gradient)
        weights -= factor.seen.apply(step)  # or Ãᵀ would magnify their rounding
        errors = 2 * np.sqrt(np.abs(column_dots(gradient, step))) + 1e-15 * column_norms(rhs)
        return Iterate(state, weights, system.apply_adjoint(weights), update, errors, step)

    def _step(self, residual: Array) -> Array:
        return residual


def offer(request: Request) -> Offer | str:
    system = request.system
    structure = "not asked for" if request.solver == "krylov" else find_structure(system)
    if isinstance(structure, str):
        return structure
    if not structure.fits(request.budget):
        return "its factor would be too large for the memory"
    cost = structure.cost + 2 * request.solves * structure.solve_cost
    if request.solver != "direct" and cost > (2 * request.solves + 400) * 10 * system.cost:
        return Offer(cost, partial(SparseDirect, system, structure), reusable=True)
    try:  # no iteration would be quicker, so it is made now, and shows whether it is accurate enough
        route = SparseDirect(system)
    except ConvergenceError:
        return "the posterior precision is too near singular"
    return Offer(cost, lambda: route, decisive=cost < direct_cost(system, request.solves), reusable=True)
