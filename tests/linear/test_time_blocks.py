"""Data that each see one time."""

import numpy as np
import pytest
from scipy import sparse

import pymc_krylov as pk
from pymc_krylov.linear import planner
from pymc_krylov.linear.solvers import time_blocks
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


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(("axis", "earlier"), [(0, 0), (0, 1), (1, 2), (0, 3), (1, "half")])
def test_the_preconditioner_knows_its_root_determinant_and_trace(axis, earlier, single, monkeypatch):
    monkeypatch.setattr(time_blocks, "_PANEL", 7)
    monkeypatch.setattr(time_blocks, "_LARGE_GROUP", 1 if single else 99)
    system = framed(axis).system
    frames = time_blocks.find_frames(system)
    groups = frames.halved() if earlier == "half" else frames.whole(earlier)
    preconditioner = time_blocks.FramePreconditioner(frames, groups, None)
    inverse, root = preconditioner.solve(np.eye(70)), preconditioner.root(np.eye(70))
    np.testing.assert_allclose(inverse @ root @ root.T, np.eye(70), atol=1e-8)
    np.testing.assert_allclose(
        [preconditioner.logdet, preconditioner.inverse_trace], [-np.linalg.slogdet(inverse)[1], np.trace(inverse)]
    )
    assert np.allclose(inverse @ system.apply(np.eye(70)), np.eye(70), atol=1e-2) == (earlier == 3)
    assert np.trace(inverse @ system.apply(np.eye(70))) == pytest.approx(
        70, abs=0.01
    )  # as for any of Vecchia's factors


def test_a_set_up_that_float32_cannot_do_is_made_in_float64(monkeypatch):
    monkeypatch.setattr(time_blocks, "_LARGE_GROUP", 1)
    monkeypatch.setattr(time_blocks, "SINGLE_LIMIT", np.inf)
    time, space = pk.Grid({"t": [0.0, 1.0]}), pk.Grid({"x": np.linspace(0, 1, 30)})
    cov = pk.Kronecker(pk.Matern(time, 0.5, 1.0), pk.Matern(space, np.inf, 1.0))
    system = pk.LinearProblem(sparse.eye_array(60), cov, np.zeros(60), noise_sd=3e-4).system
    frames = time_blocks.find_frames(system)
    preconditioner = time_blocks.FramePreconditioner(frames, frames.whole(1), None)
    assert preconditioner.logdet == pytest.approx(np.linalg.slogdet(system.apply(np.eye(60)))[1], abs=1e-3)


def test_halves_are_taken_where_they_save_steps_and_memory():
    problem = pk.problems.dynamic(48, frames=10).problem(lam=30.0)
    frames, rhs = time_blocks.find_frames(problem.system), problem.white_data[:, None]
    routes = [time_blocks._FrameRoute(frames, groups, None) for groups in (frames.whole(0), frames.halved())]
    alone, halved = (route.solve(problem.system, rhs, 0.01, None).report.iterations for route in routes)
    assert 1.5 * halved < alone
    assert "half" in problem.posterior(solver="krylov").planner.route(256).name


@pytest.mark.parametrize("lam", [0.6, 1.7])
def test_its_route_gives_the_dense_posterior(lam, monkeypatch):
    monkeypatch.setattr(planner, "SOLVERS", {"time blocks": planner.SOLVERS["time blocks"]})
    check_posterior(framed(lam=lam))


def test_the_planner_weighs_frames_against_draws_and_memory():
    problem = pk.problems.dynamic(16, frames=10).problem()
    routes = [problem.posterior(solver="krylov", memory=memory).planner.route(1000) for memory in (None, "4 MB")]
    assert ["frames" in route.name for route in routes] == [True, False]
    rhs = problem.white_data[:, None]
    steps = [route.solve(problem.system, rhs, 0.01, None).report.iterations for route in routes]
    assert 5 * steps[0] < steps[1]
    mixed = pk.LinearProblem(sparse.csr_array(np.ones((1, problem.domain.size))), problem.cov, [1.0], noise_sd=1.0)
    assert time_blocks.find_frames(mixed.system) is None
