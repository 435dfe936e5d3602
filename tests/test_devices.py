"""The PyTorch path against the NumPy one, on the CPU's tensors."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import pymc_krylov as pk
from pymc_krylov.covariances import base, stationary
from pymc_krylov.covariances.products import tree
from pymc_krylov.linear import planner
from pymc_krylov.linear.solvers import parameter_space
from pymc_krylov.linear.solvers.base import Offer, Route

from .linear.test_time_blocks import framed

torch = pytest.importorskip("torch")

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


def test_the_multipole_product_and_point_data(monkeypatch):
    monkeypatch.setattr(stationary, "MULTIPOLE_SIZE", 0)
    monkeypatch.setattr(tree, "_TERMS", {2: 25})
    sites = np.random.default_rng(1).random((700, 2)) ** 3
    cov = pk.Matern(pk.Points(np.vstack([sites, sites[:5]])), 1.5, 0.2)
    post = assert_same(pk.LinearProblem(sparse.eye_array(705), cov, np.cos(np.arange(705)), noise_sd=0.5, lam=0.7))
    assert "Vecchia" in post.report.route
    assert cov.product._term_matrices


def test_frames_and_parameter_space(monkeypatch):
    def offer(request):
        return Offer(0, lambda: parameter_space.ParameterSpace(request.system, 32, 8, None))

    monkeypatch.setitem(planner.SOLVERS, "low rank", lambda request: "no")
    assert "frames" in assert_same(framed()).report.route
    monkeypatch.setattr(planner, "SOLVERS", {"it": offer})
    problem = pk.problems.spherical_means(12).problem()
    np.testing.assert_allclose(problem.posterior(device="cpu").mean, problem.posterior().mean, atol=1e-4)


def test_an_operator_stays_on_the_device_only_if_it_takes_tensors():
    matrix = torch.tensor(A)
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
    assert torch.Tensor in devices
    for host, device in zip(*found):
        np.testing.assert_allclose(device, host, atol=0.02)
