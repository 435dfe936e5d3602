import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad

import pymc_krylov as pk

from ..helpers import make_case, matern, points


def test_products_and_their_gradients():
    case, rng = make_case(), np.random.default_rng(0)
    x = rng.normal(size=(5, 7))
    for operator, matrix in ((case.kwargs["forward"], case.kwargs["forward"]), (case.kwargs["cov"], case.Q)):
        np.testing.assert_allclose(pk.matvec(operator, x).eval().ravel(), matrix @ x.ravel())
        verify_grad(lambda s, operator=operator: pk.matvec(operator, s), [x], rng=rng, mode="FAST_COMPILE")


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_two_operators_of_one_shape_are_not_merged():
    grid, x = pk.Grid({"x": np.arange(3)}), pt.dvector()
    forward = pk.matvec(2 * np.eye(3), x) + pk.matvec(5 * np.eye(3), x)
    cov = sum(pk.matvec(pk.Covariance(grid, scale * np.eye(3)), x) for scale in (2, 5))
    results = pytensor.function([x], [forward, cov, pt.grad(forward.sum(), x), pt.grad(cov.sum(), x)])(np.ones(3))
    np.testing.assert_allclose(results, 7)


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_posterior_draw_op_keeps_two_posteriors_apart():
    cases = [make_case(seed=seed) for seed in (0, 1)]
    draws = pm.draw([pk.posterior_draw(case.problem().posterior(), size=(600,)) for case in cases], random_seed=0)
    for case, values in zip(cases, draws):
        assert values.shape == (600, 5, 7)
        case.dense().assert_draws_match(values)


def test_gp_kernels_give_their_own_matrix():
    y, x = np.linspace(0, 1, 22), np.linspace(3, 0, 20)
    grid, sites, cov = pk.Grid({"y": y, "x": x}), points(y, x), pm.gp.cov
    kernel = (
        4 * cov.Matern32(2, ls=[0.3, 0.9])
        + cov.WhiteNoise(0.5)
        + cov.ExpQuad(2, 0.4, active_dims=[0]) * cov.Matern52(2, 2.0)
        + 3.0
    )
    expected = (
        4 * matern(sites, 1.5, [0.3, 0.9])
        + 0.25 * np.eye(440)
        + matern(sites[:, :1], np.inf, 0.4) * matern(sites, 2.5, 2.0)
        + 3
    )
    result = pk.Covariance(grid, kernel)
    np.testing.assert_allclose(result @ np.eye(440), expected, atol=1e-9)
    factor = result.root.apply(np.eye(result.root.size), 1e-9)[0]
    np.testing.assert_allclose(factor.T @ factor, expected, atol=1e-7)
    with pytest.raises(TypeError, match="Linear is not a stationary"):
        pk.Covariance(grid, cov.Linear(2, 0.0) * cov.Matern32(2, 1.0))


class Powered(pm.gp.cov.Stationary):
    def __init__(self, exponent, shear):
        super().__init__(2, ls=1.0)
        self.exponent, self.shear = exponent, np.array([[1.0, shear], [0.0, 1.0]])

    def full(self, X, Xs=None):
        return pt.exp(-(self.euclidean_dist(X @ self.shear, Xs @ self.shear) ** self.exponent))


def test_gp_kernels_that_would_come_out_wrong_are_refused():
    grid = pk.Grid({"y": [0.0, 1.0], "x": [0.0, 2.0]})
    assert pk.Covariance(grid, Powered(1.5, 0.0)).dense()[0, 1] == pytest.approx(np.exp(-(2**1.5)))
    with pytest.raises(TypeError, match="as a rotated one does"):
        pk.Covariance(grid, Powered(1.5, 0.7))
    with pm.Model(), pytest.raises(TypeError, match="random or mutable parameter"):
        pk.Covariance(grid, Powered(pm.Uniform("exponent", 1, 2), 0.0))
    with pytest.raises(ValueError, match="share their WhiteNoise"):
        pk.Covariance(pk.Points([0.0, 1.0, 1.0]), pm.gp.cov.Matern32(1, 1.0) + pm.gp.cov.WhiteNoise(0.5))
