"""The PyTorch path against the NumPy one, on a stand-in for a card."""

import pickle
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import fft, sparse
from scipy.sparse.linalg import aslinearoperator

import pymc_krylov as pk
from pymc_krylov.backend import arrays, normal_rows, running_on, to_device
from pymc_krylov.covariances import base, stationary
from pymc_krylov.covariances.products import tree
from pymc_krylov.krylov.cg import Iteration
from pymc_krylov.linear import planner
from pymc_krylov.linear.solvers import parameter_space, time_blocks
from pymc_krylov.linear.solvers.base import Offer, Route
from pymc_krylov.operators.black_box import BlackBox

from .helpers import make_case
from .linear.test_time_blocks import framed

torch = pytest.importorskip("torch")

from pymc_krylov.backend import tensors  # noqa: E402

from .card import stand_in  # noqa: E402

X, RNG = np.linspace(0, 1, 12), np.random.default_rng(0)
GRID, SITES = pk.Grid({"y": X[:7], "x": X}), RNG.random((84, 2))
GLOBE = pk.Grid({"lat": 20 * np.arange(-3, 4), "lon": 30 * np.arange(12)}, sphere=1.0)
COVARIANCES = {
    "even": lambda: pk.Matern(GRID, 0.5, 0.3) + pk.Matern(GRID, 1.5, 0.1),
    "rotated": lambda: pk.Matern(GRID, 1.5, [0.2, 0.5], rotation=0.4),
    "layers": lambda: pk.Matern(pk.Grid({"y": X[:7] ** 2, "x": X}), 0.5, 0.3),
    "rings": lambda: pk.Matern(GLOBE, 0.5, [0.3, 0.6], rotation=0.3),
    "sites": lambda: pk.Matern(pk.Points(SITES), 1.5, 0.2),
    "scaled": lambda: pk.Scaled(pk.Matern(GRID, 0.5, 0.3), 1 + SITES[:, 0]),
    "separable": lambda: pk.Kronecker(
        pk.Matern(pk.Grid({"t": X[:7]}), 0.5, 1.0), pk.Matern(pk.Grid({"x": X}), 1.5, 0.2)
    ),
    "fields": lambda: pk.Fields(
        {"u": pk.Matern(pk.Grid({"x": np.arange(42)}), 0.5, 4.0), "v": pk.Matern(pk.Points(SITES[:42]), 0.5, 1.0)}
    ),
}
A, DATA, NOISE = RNG.random((40, 84)) ** 8, RNG.normal(size=40), RNG.uniform(0.1, 0.3, 40)


@pytest.fixture(autouse=True)
def card():
    with stand_in() as counts:
        yield counts


@pytest.fixture(autouse=True)
def same_noise(request, monkeypatch):
    """So that the draws can be compared one by one."""
    if "own_noise" not in request.node.name:
        monkeypatch.setattr(
            tensors, "normal_rows", lambda given, size, device: tensors.place(normal_rows(given, size), device)
        )


def assert_same(problem, solver="krylov", copied=()):
    host, device = (problem.posterior(solver=solver, device=name) for name in (None, "cpu"))
    sd, draws = host.sd(rng=0).value, device.sample(5, rng=0)
    assert (device.report.device, device.report.copied, type(draws)) == ("cpu", copied, np.ndarray)
    assert (np.abs(draws - host.sample(5, rng=0)) <= 0.02 * sd).all()
    assert (np.abs(device.mean - host.mean) <= 0.02 * sd).all()
    assert device.information(rng=0).kl.value == pytest.approx(host.information(rng=0).kl.value, rel=0.02)
    return device


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("solver", ["krylov", "direct"])
def test_every_covariance(name, solver, monkeypatch):
    monkeypatch.setattr(base, "DENSE_PRODUCT_SIZE", 0)
    assert_same(pk.LinearProblem(A, COVARIANCES[name](), DATA, noise_sd=NOISE, mu=0.3, lam=1.4), solver)


def test_the_multipole_product_and_point_data(monkeypatch, card):
    monkeypatch.setattr(stationary, "MULTIPOLE_SIZE", 0)
    monkeypatch.setattr(tree, "_TERMS", {2: 25})
    sites = np.random.default_rng(1).random((700, 2)) ** 3
    cov = pk.Matern(pk.Points(np.vstack([sites, sites[:5]])), 1.5, 0.2)
    post = assert_same(pk.LinearProblem(sparse.eye_array(705), cov, np.cos(np.arange(705)), noise_sd=0.5, lam=0.7))
    assert "Vecchia" in post.report.route
    assert cov.product._term_matrices
    block = to_device(np.ones((705, 2)), "cpu")
    cov.apply(block)
    card.clear()
    cov.apply(block)
    assert card["upload"] == 0


def test_frames_and_parameter_space(monkeypatch):
    def offer(request):
        return Offer(0, lambda: parameter_space.ParameterSpace(request.system, 32, 8, None))

    monkeypatch.setitem(planner.SOLVERS, "low rank", lambda request: "no")
    assert "frames" in assert_same(framed()).report.route
    monkeypatch.setattr(planner, "SOLVERS", {"it": offer})
    problem = pk.problems.spherical_means(12).problem()
    np.testing.assert_allclose(problem.posterior(device="cpu").mean, problem.posterior().mean, atol=1e-4)


def test_an_operator_stays_on_the_device_only_if_it_takes_tensors(monkeypatch):
    monkeypatch.setattr(BlackBox, "fits", lambda *_: False)
    matrix = to_device(A, "cpu")
    own = SimpleNamespace(shape=A.shape, tensor_device="cpu", matvec=matrix.mv, rmatvec=matrix.T.mv)
    assert_same(pk.LinearProblem(own, COVARIANCES["even"](), DATA, noise_sd=NOISE))
    assert_same(pk.LinearProblem(aslinearoperator(A), COVARIANCES["even"](), DATA, noise_sd=NOISE), copied=("forward",))


def test_a_missing_or_full_device_raises(monkeypatch):
    problem = framed()
    for device in ("cuda:99", "abacus", "meta", 0):
        with pytest.raises(ValueError, match="is not there"):
            problem.posterior(device=device)
    monkeypatch.setattr(Route, "_refine", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(MemoryError, match="'cpu' is out of memory"):
        problem.posterior(device="cpu").sample(1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fixed", "hyperparameters", "counts"])
def test_samplers_in_a_model(kind, monkeypatch):
    devices, refine = set(), Route._refine
    monkeypatch.setattr(Route, "_refine", lambda self, *given: devices.add(type(given[1])) or refine(self, *given))
    with pm.Model():
        cov = (1.0 if kind == "fixed" else pm.LogNormal("eta", 0, 0.3)) ** 2 * pk.Matern(GRID, 0.5, 0.3)
        mean = pk.matvec(A, pk.KrylovGaussian("s", cov, solver="krylov", tol=1e-4))
        if kind == "counts":
            pm.Poisson("d", pm.math.exp(mean / 3), observed=np.arange(40) % 4)
        else:
            pm.Normal("d", mean, 1.0, observed=DATA)
        options = {"chains": 1, "tune": 0, "random_seed": 0, "diagnostics": False, "compute_convergence_checks": False}
        found = [(pk.find_MAP()["s"], pk.sample(5, **options).posterior["s"])]
        assert devices == {np.ndarray}
        found += [(pk.find_MAP(device="cpu")["s"], pk.sample(5, device="cpu", **options).posterior["s"])]
    assert any(issubclass(each, torch.Tensor) for each in devices)
    for host, device in zip(*found):
        np.testing.assert_allclose(device, host, atol=0.02)


def test_draws_from_the_device_s_own_noise_are_right_and_repeat():
    case = make_case((20, 21), 30)
    post = case.problem().posterior(solver="krylov", device="cpu")
    draws = post.sample(600, rng=0)
    case.dense().assert_draws_match(draws)
    np.testing.assert_allclose(post.sample(3, rng=0), draws[:3], atol=0.02)


def test_with_its_own_noise_a_block_of_draws_makes_few_transfers(card):
    problem = make_case((20, 21), 300, noise=0.03).problem()
    sampler = problem.posterior(solver="krylov", device="cpu", memory="3 MB").sampler(4)
    sampler.sample(4, 0)
    card.clear()
    steps = sampler.sample(4, 1).stats["iterations"].max()
    assert steps > 30 and card["upload"] + card["download"] < steps
    assert card["bytes"] < 3 * 4 * 8 * 420  # little more than the draws themselves


@pytest.mark.parametrize("route", ["parameter space", "frames"])
def test_a_set_up_and_its_steps_stay_on_the_device(route, monkeypatch, card):
    example = pk.problems.dynamic(24, frames=4) if route == "frames" else pk.problems.spherical_means(24)
    system = example.problem(lam=4.4).system
    if route == "frames":
        frames = time_blocks.find_frames(system)
        system.norm  # noqa: B018  two single columns
    monkeypatch.delattr(arrays, "SparseRows")
    monkeypatch.setattr(arrays.Backend, "cholesky", None)
    if route == "frames":
        made = time_blocks._FrameRoute(frames, frames.halved(), "cpu").on("cpu")
    else:
        made = parameter_space.ParameterSpace(system, 32, 8, None, 16, "cpu")
    rhs, steps, step = to_device(RNG.normal(size=(system.size, 3)), "cpu"), [], Iteration.step
    made.solve(system, rhs, 0.01, None)
    card.clear()

    def counted(self):
        before = card["upload"] + card["download"]
        step(self)
        steps.append(card["upload"] + card["download"] - before)

    monkeypatch.setattr(Iteration, "step", counted)
    made.solve(system, rhs, 0.01, None)
    assert steps and not any(steps)
    assert card["upload"] + card["download"] <= len(steps) + 8  # the looks between steps, and a cycle's proof


@pytest.mark.parametrize("size", [1, 7, 600])
def test_the_cosine_transform_of_a_short_and_a_long_axis(size):
    values = RNG.normal(size=(3, size, 2))
    for name in ("dctn", "idctn"):
        found = getattr(tensors.Tensors.fft, name)(to_device(values, "cpu"), axes=[0, 1])
        np.testing.assert_allclose(found.cpu(), getattr(fft, name)(values, axes=[0, 1], norm="ortho"), atol=1e-12)


def test_a_grid_whose_last_axis_has_one_cell():
    cov = pk.Matern(pk.Grid({"y": np.linspace(0, 1, 500), "x": [0.0]}), 0.5, 0.3)
    assert_same(pk.LinearProblem(RNG.random((40, 500)) ** 8, cov, DATA, noise_sd=1.0))


@pytest.mark.parametrize("text", ["CUDA error: out of memory", "cuFFT error: CUFFT_ALLOC_FAILED"])
def test_every_library_s_word_for_a_full_card_names_memory(text):
    with pytest.raises(MemoryError, match="memory="), running_on("cuda:0"):
        raise RuntimeError(text)


def test_a_set_up_is_sent_without_its_tensors():
    sampler = pk.problems.spherical_means(12).problem().posterior(solver="direct", device="cpu").sampler(16)
    sampler.sample(2, 0)
    assert b"_rebuild" not in pickle.dumps(sampler)
