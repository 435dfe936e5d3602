"""genHyBR: the mean and λ together, with λ chosen on the projected problem at each Golub-Kahan step."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from ...backend import Array, ConvergenceError
from ...krylov.golub_kahan import GolubKahan
from ..results import Result

RULES = ("wgcv", "gcv", "discrepancy")
_FLAT = 1e-6
#: Steps for which a rise of the GCV function must last before it counts as the minimum.
_WINDOW = 11
#: While much is left unexplained, the projected function has a false minimum at a huge λ, which shows as a jump
#: of the full GCV function by this factor. The search is then confined to below the previous λ.
_JUMP = 1.2


@dataclass(frozen=True, eq=False, repr=False)
class Hybrid(Result):
    """λ as fitted to the data by `rule`, and the mean for it.

    `rank` is the number of steps, and `reason` says why they stopped. After genHyBR's stop, the mean is in their span.
    """

    lam: float
    mean: Array
    rank: int
    rule: str
    reason: str


class _Projected:
    """min ‖Bz − β₁e₁‖² + λ²‖z‖², in units where B and the data have norm 1."""

    def __init__(self, process: GolubKahan, steps: int) -> None:
        left, singular, self.right = linalg.svd(process.B(steps))
        self.steps, self.unit, self.norm = steps, singular[0], process.beta[0]
        self.singular, self.data, self.outside = singular / singular[0], left[0, :-1], left[0, -1] ** 2

    def _damping(self, lam: float) -> Array:
        return lam**2 / (self.singular**2 + lam**2 + 1e-300)

    def residual(self, lam: float) -> float:
        return float(np.square(self._damping(lam) * self.data).sum() + self.outside)

    def gcv(self, lam: float, rows: int, weight: float = 1.0) -> float:
        return self.residual(lam) / max(rows - weight * (1 - self._damping(lam)).sum(), 1e-150) ** 2

    def optimal_weight(self) -> float:
        """The weight that would make the smallest singular value the minimiser."""
        lam = max(self.singular[-1], 1e-30)
        squares, shifted = self.singular**2, self.singular**2 + lam**2
        slope = lam**2 * (self.data**2 * squares / shifted**3).sum()
        below = (squares / shifted).sum() * slope + self.residual(lam) * (squares / shifted**2).sum()
        return min(1.0, (self.steps + 1) * slope / below) if below else 1.0

    def solution(self, lam: float) -> Array:
        return self.norm / self.unit * (self.singular * self.data / (self.singular**2 + lam**2)) @ self.right


def _by_gcv(process: GolubKahan, rows: int, maxiter: int, weighted: bool) -> tuple[_Projected, float, str] | None:
    weights: list[float] = []
    previous = np.inf
    scores: dict[int, float] = {}
    mark: tuple[_Projected, float] | None = None
    for step in range(process.extend(2), maxiter + 1):
        projected = _Projected(process, step)
        weights.append(projected.optimal_weight() if weighted else 1.0)
        settings = {"args": (step + 1, np.mean(weights)), "xtol": 1e-10}
        lam = optimize.fminbound(projected.gcv, 0, 1, **settings)
        if scores and projected.gcv(lam, rows) > _JUMP * min(scores.values()):
            lam = optimize.fminbound(projected.gcv, 0, previous / projected.unit, **settings)
        previous = lam * projected.unit
        scores[step] = projected.gcv(lam, rows)
        if step > 2 and abs(scores[step] - scores[step - 1]) < _FLAT * scores[2]:
            return projected, lam, "the GCV function is flat"
        if step > 2 and mark is None and scores[step] > scores[step - 1]:
            mark = projected, lam
        elif mark is not None and step == mark[0].steps + _WINDOW:
            if all(scores[later] > scores[mark[0].steps] for later in range(mark[0].steps + 1, step + 1)):
                return *mark, "the GCV function has passed its minimum"
            mark = None
        if process.extend(step + 1) == step:
            return projected, lam, "the subspace is complete"
    return None


def _by_discrepancy(process: GolubKahan, rows: int, maxiter: int) -> tuple[_Projected, float, str] | None:
    target, history = rows / process.beta[0] ** 2, []
    if target >= 1:
        raise ValueError("The prior mean already fits the data to within the noise, so no finite λ has that misfit.")
    for step in range(1, maxiter + 1):
        complete, projected = process.extend(step + 1) == step, _Projected(process, step)
        if projected.residual(1e-16) < target:
            lam = np.exp(optimize.brentq(lambda log, p=projected: p.residual(np.exp(log)) - target, np.log(1e-16), 30))
            history.append(lam * projected.unit)
            if complete or (len(history) > 3 and np.ptp(history[-4:]) < 1e-4 * history[-1]):
                return projected, lam, "the misfit equals the noise and λ has settled"
        elif complete:
            raise ConvergenceError("No λ fits the data as closely as the stated noise: noise_sd is too small.")
    return None


def hybrid_solve(process: GolubKahan, mu: Array, rule: str, maxiter: int) -> Hybrid:
    """`mu` is the flat prior mean, and the result's mean is flat too."""
    rows = len(process.U(0))
    found = (
        _by_discrepancy(process, rows, maxiter)
        if rule == "discrepancy"
        else _by_gcv(process, rows, maxiter, rule == "wgcv")
    )
    if found is None:
        raise ConvergenceError(
            f"The rule {rule!r} had not stopped after maxiter={maxiter} steps. Raise maxiter, check noise_sd, or "
            "give lam a prior in a model."
        )
    projected, lam, reason = found
    update = process.QV(projected.steps) @ projected.solution(lam)
    return Hybrid(float(lam * projected.unit), mu + update, projected.steps, rule, reason)
