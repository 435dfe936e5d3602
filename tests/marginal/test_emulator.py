"""The emulator of a dear likelihood, on functions that are known in closed form."""

from types import SimpleNamespace

import numpy as np

from pymc_krylov.backend.progress import Progress
from pymc_krylov.linear.results import Estimate
from pymc_krylov.marginal.emulator import Emulator
from pymc_krylov.marginal.modes import HyperMode
from pymc_krylov.marginal.posterior import Position
from pymc_krylov.marginal.proposal import Fit

SDS = np.array([0.6, 0.5, 0.01, 0.004, 0.003])


def bent(x):
    """Narrow directions that bend with the wide ones, as many data make them."""
    bends = np.array([0, 0, np.expm1(x[0]) - x[0], x[0] * x[1], np.cosh(x[1]) - 1])
    return -np.square(x / SDS - 1.5 * bends).sum() / 2


def make_emulator(likelihood):
    def at(x):
        return Position(x, 0.0, [SimpleNamespace(estimate=Estimate(likelihood(x), 0.0), samples=np.zeros(1))])

    target = SimpleNamespace(active=np.ones(5, bool), size=5, counts={"runs": 0}, at=at, log_prior=lambda x: 0.0)
    return Emulator(target, HyperMode(np.zeros(5), 0.0, Estimate(0.0, 0.0), np.diag(SDS**2), 0.0), None)


def test_a_narrow_bent_ridge_takes_few_points():
    rng, emulator = np.random.default_rng(0), make_emulator(bent)
    emulator.add(1.3 * SDS * rng.standard_normal((110, 5)), Progress(""))
    emulator.fit()
    emulator.fit()
    errors = [emulator.likelihood(x) - bent(x) for x in 0.8 * SDS * rng.standard_normal((100, 5))]
    assert np.sqrt(np.mean(np.square(errors))) < 0.05


def test_there_is_no_plateau_far_from_all_points():
    rng, emulator = np.random.default_rng(0), make_emulator(lambda x: -np.square(x / SDS)[:4].sum() / 2)
    emulator.add(SDS * rng.standard_normal((40, 5)), Progress(""))
    emulator.fit()
    near, far = np.outer([2, 25], SDS * np.eye(5)[4])
    assert abs(emulator.likelihood(near)) < 0.01
    assert emulator.likelihood(far) < -50
    assert emulator.outside(far)


def test_one_heavy_point_cannot_make_the_measured_error_vanish():
    rng, emulator = np.random.default_rng(0), make_emulator(bent)
    emulator.add(points := SDS * rng.standard_normal((40, 5)), Progress(""))
    emulator.fit()
    chosen = Fit(None, points, np.zeros(40), 100.0 * np.arange(40), 40).distinct(rng, 8, 1.0)
    np.testing.assert_array_equal(chosen, points[:-9:-1])
    emulator.target.at = make_emulator(lambda x: bent(x) - 7).target.at
    assert abs(emulator._test(np.tile(points[0], (8, 1)), 1.0, Progress("")) - 7) < 0.1
