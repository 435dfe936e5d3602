"""Data in frames, and the convolution in vector lanes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import pymc_krylov as pk
from pymc_krylov.covariances import toeplitz
from pymc_krylov.linear import planner
from pymc_krylov.linear.solvers import frames
from pymc_krylov.testing import check_posterior


def framed(axis=0, lam=0.6):
    """Unsorted data, an empty frame, a datum that sees nothing, and two separable terms."""
    rng, time = np.random.default_rng(0), pk.Grid({"t": [0.0, 1.0, 1.5, 3.0, 4.0]})
    space = pk.Grid({"y": np.arange(4.0), "x": np.arange(6.0)})
    order = slice(None, None, 1 - 2 * axis)
    cov = pk.Kronecker(*[pk.Matern(time, 1.5, 2.0), pk.Matern(space, 0.5, 3.0)][order])
    cov = cov + 0.3 * pk.Kronecker(*[pk.Matern(time, 0.5, 1.0), pk.Matern(space, 1.5, 1.0)][order])
    frame, rays = np.eye(5)[rng.choice([0, 1, 3, 4], 70)], rng.random((70, 24)) * (np.arange(70) != 9)[:, None]
    forward = sparse.csr_array(np.einsum("ia,ib->iab", *[frame, rays][order]).reshape(70, -1))
    return pk.LinearProblem(forward, cov, rng.normal(size=70), noise_sd=rng.uniform(0.1, 0.3, 70), mu=0.4, lam=lam)


@pytest.mark.parametrize(("axis", "earlier"), [(0, 0), (0, 1), (1, 2), (0, 3)])
def test_the_preconditioner_knows_its_root_determinant_and_trace(axis, earlier, monkeypatch):
    monkeypatch.setattr(frames, "_PANEL", 7)
    system = framed(axis).system
    near = frames.FramePreconditioner(frames.find_frames(system), earlier, None)
    inverse, root = near.solve(np.eye(70)), near.root(np.eye(70))
    np.testing.assert_allclose(inverse @ root @ root.T, np.eye(70), atol=1e-8)
    np.testing.assert_allclose([near.logdet, near.inverse_trace], [-np.linalg.slogdet(inverse)[1], np.trace(inverse)])
    assert np.allclose(inverse @ system.apply(np.eye(70)), np.eye(70), atol=1e-3) == (earlier == 3)


@pytest.mark.parametrize("lam", [0.6, 1.7])
def test_its_route_gives_the_dense_posterior(lam, monkeypatch):
    monkeypatch.setattr(planner, "SOLVERS", {"frames": planner.SOLVERS["frames"]})
    check_posterior(framed(lam=lam))


def test_the_planner_weighs_frames_against_draws_and_memory():
    problem = pk.problems.dynamic(16, frames=10).problem()
    routes = [problem.posterior(solver="krylov", memory=memory).planner.route(1000) for memory in (None, "4 MB")]
    assert ["frames" in route.name for route in routes] == [True, False]
    rhs = problem.white_data[:, None]
    steps = [route.solve(problem.system, rhs, 0.01, None).report.iterations for route in routes]
    assert 5 * steps[0] < steps[1]
    mixed = pk.LinearProblem(sparse.csr_array(np.ones((1, problem.domain.size))), problem.cov, [1.0], noise_sd=1.0)
    assert frames.find_frames(mixed.system) is None


@given(st.lists(st.integers(1, 11), min_size=2, max_size=3), st.integers(10, 40), st.booleans(), st.booleans())
def test_lanes_give_each_column_its_own_precision(shape, width, single, rotated):
    rng, grid = np.random.default_rng(0), pk.Grid({name: np.arange(size) for name, size in zip("abc", shape)})
    turn = np.linalg.qr(rng.normal(size=(len(shape),) * 2))[0] if rotated else None
    cov = pk.Matern(grid, 1.5, [2.0, 5.0, 1.0][: len(shape)], rotation=turn)
    sizes = 10.0 ** rng.integers(-12, 12, width) * (np.arange(width) != 2)
    block = (rng.normal(size=(grid.size, width)) * sizes).astype("f4" if single else "f8")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(toeplitz, "_FEWEST_ENTRIES", 0)
        image = (product := cov.make_product()).apply(block)
    assert "_in_lanes" in vars(product)
    assert (np.abs(image - cov.dense() @ block) <= 300 * np.finfo(block.dtype).eps * sizes).all()


def test_large_draws_take_numpys_own_stream():
    root = pk.Matern(pk.Grid({"y": np.arange(150), "x": np.arange(300)}), 0.5, 9.0).root
    noise = np.random.default_rng(3).standard_normal(root.periods)
    waves = np.fft.fft2(noise * root.amplitude)[:150, :300]
    drawn = root.draw([np.random.default_rng(3)], 0.01)[0]
    np.testing.assert_allclose(drawn.reshape(150, 300), waves.real - waves.imag, atol=1e-12)
