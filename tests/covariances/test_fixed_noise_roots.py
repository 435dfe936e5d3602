"""The roots by which the latent chain holds its noise while a covariance changes."""

import numpy as np
import pytest

import pymc_krylov as pk
from pymc_krylov.covariances import base


def line(size, name="x"):
    return pk.Grid({name: np.linspace(0, 1, size)})


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda ls: pk.Matern(line(12), 1.5, ls) + 2 * pk.Matern(line(12), 0.5, 0.3), "dense factor + dense factor"),
        (lambda ls: pk.Scaled(pk.Matern(line(40), 0.5, ls), np.linspace(0, 2, 40)), "circulant embedding"),
        (lambda ls: pk.Matern(pk.Points(np.random.default_rng(0).random((60, 2))), 1.0, [ls, 0.2]), "Lanczos"),
        (lambda ls: pk.Kronecker(pk.Matern(line(3, "t"), 0.5, ls), pk.Matern(line(35), 0.5, ls)), "x circulant"),
        (lambda ls: pk.Fields({"u": pk.Matern(line(40), 2.5, ls), "v": pk.Matern(line(4), 0.5, ls)}), ", dense"),
    ],
)
def test_they_are_roots_and_move_smoothly(make, name, monkeypatch):
    monkeypatch.setattr(base, "DENSE_PRODUCT_SIZE", 30)
    monkeypatch.setattr(base, "DENSE_ROOT_SIZE", 100)
    like, factors = make(0.1).fixed_noise_root(), []
    assert name in like.name
    for ls in (0.08, 0.0801, 3.0):  # the last is too long for the torus
        root = (cov := make(ls)).fixed_noise_root(like)
        factors.append(factor := root.apply(np.eye(like.size), 1e-7)[0].T)
        np.testing.assert_allclose(factor @ factor.T, cov.dense(), atol=1e-6)
        np.testing.assert_allclose(root.adjoint(vector := np.cos(np.arange(root.cells))), vector @ factor, atol=2e-3)
    assert np.abs(factors[1] - factors[0]).max() < 0.005
