"""Inputs as people have them: each gives the clean form's result, or an error that names the cause."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import pymc_krylov as pk

from ..helpers import SOLVERS, correlated, make_case

CASE = make_case(m=24)
GIVEN = CASE.kwargs | {"observed": CASE.kwargs["observed"].round()}
A, D = GIVEN["forward"], GIVEN["observed"]


def by_problem(**changes):
    return pk.LinearProblem(**(GIVEN | changes))


def by_model(**changes):
    with pm.Model():
        pk.KrylovLinearGaussian("s", **(GIVEN | changes))
        return pk.linear_problem("s")


@pytest.fixture(params=[by_problem, by_model])
def build(request):
    return request.param


def draws(problem, solver="krylov"):
    return problem.posterior(solver=solver, tol=1e-6).sample(2, rng=0)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "list": np.ndarray.tolist,
    "column": lambda d: d[:, None],
    "series": lambda d: pd.Series(d, index=np.arange(24)[::-1]),
    "data array": xr.DataArray,
    "integers": lambda d: d.astype(int),
    "float32": np.float32,
    "read-only": read_only,
    "big-endian": lambda d: d.astype(">f8"),
    "matrix": np.matrix,
    "sinogram": lambda d: d.reshape(4, 6),
    "Fortran sinogram": lambda d: np.asfortranarray(d.reshape(4, 6)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_forms_of_data(build, form):
    np.testing.assert_allclose(draws(build(observed=FORMS[form](D))), draws(by_problem()))


@pytest.mark.parametrize(
    "form", [np.matrix, np.asfortranarray, read_only, pd.DataFrame, lambda a: a.astype(">f8"), np.ndarray.tolist]
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_forms_of_forward(build, form):
    np.testing.assert_allclose(draws(build(forward=form(A))), draws(by_problem()))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": np.tile(D, (24, 1))}, "has shape .24, 24."),
        ({"observed": D + 0j}, "Complex data need a complex forward"),
        ({"forward": A + 0j}, "gives complex data, but observed is real"),
        ({"forward": sparse.csr_array(A + 1j)}, "gives complex data, but observed is real"),
        (
            {"forward": LinearOperator(A.shape, lambda x: A @ x + 0j, lambda y: A.T @ y, dtype=float)},
            "give it a complex dtype",
        ),
        ({"forward": A.T}, "transposed"),
        ({"mu": GIVEN["mu"].T}, "transposed"),
        ({"observed": ["a"] * 24}, "must be a number"),
    ],
)
def test_ambiguous_input_is_refused(build, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**changes)


@pytest.mark.parametrize(
    "mark",
    [
        lambda d, gap: np.where(gap, np.nan, d),
        np.ma.masked_array,
        lambda d, gap: pd.Series(d, dtype="Float64").mask(gap),
    ],
)
def test_missing_data_are_dropped_and_counted(build, mark):
    gap = np.arange(24) % 5 == 0
    kept = {key: GIVEN[key][~gap] for key in ("forward", "observed", "offset", "noise_sd")}
    problem = build(observed=mark(D, gap), noise_sd=np.where(gap, np.nan, GIVEN["noise_sd"]))
    assert problem.missing == 5
    np.testing.assert_allclose(draws(problem), draws(by_problem(**kept)))
    with_cov = build(observed=mark(D, gap), noise_sd=None, noise_cov=correlated(24))
    np.testing.assert_allclose(
        draws(with_cov), draws(by_problem(**kept | {"noise_sd": None, "noise_cov": correlated(24)[~gap][:, ~gap]}))
    )


@pytest.mark.parametrize("solver", [*SOLVERS, "auto"])
@pytest.mark.parametrize(
    "changes",
    [{"observed": np.full(24, np.nan)}, {"forward": np.zeros((0, 35)), "observed": [], "noise_sd": 1.0, "offset": 0.0}],
)
def test_without_data_the_posterior_is_the_prior(solver, changes):
    with pm.Model():
        with pytest.warns(pk.KrylovWarning, match="observed holds no data"):
            pk.KrylovLinearGaussian("s", **(GIVEN | changes), solver=solver)
        assert pk.summary(pk.sample(2, progressbar=False)).loc["kl", "value"] == 0
    with pytest.warns(pk.KrylovWarning, match="observed holds no data"):
        post = by_problem(**changes).posterior(solver=solver)
    np.testing.assert_allclose(post.mean, GIVEN["mu"])
    np.testing.assert_allclose(post.sd().value, np.sqrt(1.7) / 0.6)
    np.testing.assert_allclose(post.sample(2, rng=0), GIVEN["mu"] + GIVEN["cov"].sample(2, rng=0) / 0.6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "changes",
    [
        {"forward": A[:1], "observed": D[:1], "offset": 0.0, "noise_sd": 0.3},
        {"observed": 0 * D, "offset": 0.0, "mu": 0.0},
        {"forward": A * (np.arange(24) % 2)[:, None] * (np.arange(35) % 3 > 0)},
        {"forward": 0 * A},
        {"forward": A[np.arange(24) % 3]},
    ],
    ids=["one datum", "zero data", "zero rows and columns", "zero forward", "repeated rows"],
)
def test_degenerate_problems(build, solver, changes):
    post, dense = build(**changes).posterior(solver=solver), CASE.dense(**(GIVEN | changes))
    assert dense.distance(post.mean.ravel() - dense.mean) < 0.01
    assert post.information(rng=0).log_evidence.value == pytest.approx(dense.log_evidence, abs=0.01)
    np.testing.assert_allclose(post.sd(rng=0).value.ravel(), dense.sd, rtol=0.01)


@pytest.mark.parametrize("solver", SOLVERS)
def test_two_readings_of_one_cell(build, solver):
    cov = pk.Matern(pk.Grid({"x": [3.0]}), 0.5, 1.0)
    post = build(forward=[[1], [1]], cov=cov, observed=[0, 1], noise_sd=1, offset=0, mu=0, lam=1).posterior(
        solver=solver
    )
    figures = post.mean[0], post.sd(rng=0).value[0] ** 2, post.predict([[1]], noise_sd=1).sd[0] ** 2
    assert figures == pytest.approx((1 / 3, 1 / 3, 4 / 3), rel=1e-4)


def test_mu_and_mask_are_aligned_by_name(build):
    labelled = xr.DataArray(GIVEN["mu"], CASE.grid.coords, CASE.grid.dims)
    for mu in (labelled.T, labelled.sortby("y"), GIVEN["mu"].ravel()):
        np.testing.assert_allclose(draws(build(mu=mu)), draws(by_problem()))
    for mask in ((labelled > 1).T, (GIVEN["mu"] > 1).ravel()):
        np.testing.assert_array_equal(pk.Grid(CASE.grid.coords, mask=mask).mask, GIVEN["mu"] > 1)
    with pytest.raises(ValueError, match="transposed"):
        pk.Grid(CASE.grid.coords, mask=GIVEN["mu"].T > 1)
    with pytest.raises(ValueError, match="other coordinates"):
        build(mu=labelled.assign_coords(x=labelled.x + 1))


@pytest.mark.parametrize(
    ("axis", "ls"),
    [
        (np.float32(100 + 0.1 * np.arange(7)), 0.22),
        (np.float32(100 + 0.1 * np.arange(7)).astype(float), 0.22),
        (6e6 + 0.1 * np.arange(7), 0.22),
        (np.arange(0, 35, 5) + np.datetime64("2020-02-20"), np.timedelta64(11, "D")),
        (pd.date_range("2020-01-01", periods=7, freq="5h"), pd.Timedelta(hours=11)),
    ],
)
def test_axes(build, axis, ls):
    grid = pk.Grid({"y": CASE.grid.coords["y"], "x": axis})
    assert grid.even
    np.testing.assert_allclose(draws(build(cov=1.7 * pk.Matern(grid, 0.5, [0.7, ls]))), draws(by_problem()), atol=1e-4)
    assert grid.observe({"y": [2.0] * 7, "x": axis}).nnz == 7


def test_duplicate_coordinates_and_unitless_lengths_are_refused():
    with pytest.raises(ValueError, match="1 duplicate"):
        pk.Grid({"x": [0, 1, 1, 2]})
    with pytest.raises(TypeError, match="timedelta64"):
        pk.Matern(pk.Grid({"t": pd.date_range("2020", periods=3)}), 0.5, 2.0)


@pytest.mark.parametrize("solver", SOLVERS)
@given(*[st.sampled_from([1e-12, 1.0, 1e12])] * 3)
def test_units_change_nothing_else(solver, field, data, length):
    grid = pk.Grid({name: length * values for name, values in CASE.grid.coords.items()})
    scaled = {key: data * GIVEN[key] for key in ("observed", "offset", "noise_sd")}
    cov = 1.7 * field**2 * pk.Matern(grid, 0.5, [0.7 * length, 1.1 * length])
    problem = by_problem(forward=A * data / field, cov=cov, mu=field * GIVEN["mu"], **scaled)
    np.testing.assert_allclose(draws(problem, solver) / field, draws(by_problem()), atol=1e-5)


def test_padding_the_grid_changes_nothing_on_the_other_cells(build):
    mask = np.pad(np.ones((5, 7), bool), ((10, 10), (7, 9)))
    grid = pk.Grid({"y": 7 - 0.5 * np.arange(25), "x": -2.5 + 0.5 * np.arange(23)}, mask=mask)
    padded, plain = (
        build(cov=1.7 * pk.Matern(grid, 0.5, [0.7, 1.1]), mu=1.0).posterior(),
        by_problem(mu=1.0).posterior(),
    )
    np.testing.assert_allclose(padded.mean[mask], plain.mean.ravel(), atol=1e-9)
    np.testing.assert_allclose(padded.sd().value[mask], plain.sd().value.ravel(), atol=1e-9)


@given(st.permutations(range(24)), st.integers(0, 23))
def test_permuting_or_splitting_data_changes_nothing(order, split):
    rows = np.array([*order, split])
    changes = {key: GIVEN[key][rows] for key in ("forward", "observed", "offset", "noise_sd")}
    changes["noise_sd"] = changes["noise_sd"] * np.where(rows == split, np.sqrt(2), 1)
    post, plain = by_problem(**changes).posterior(solver="krylov"), by_problem().posterior(solver="direct")
    np.testing.assert_allclose(post.mean, plain.mean, atol=1e-3)
    assert post.information(rng=0).kl.value == pytest.approx(plain.information().kl.value, abs=0.01)


def test_a_float32_operator_converges(build):
    single = A.astype(np.float32)
    problem = build(
        forward=LinearOperator(
            A.shape, lambda x: single @ np.float32(x), lambda y: single.T @ np.float32(y), dtype=np.float32
        )
    )
    np.testing.assert_allclose(problem.posterior(solver="krylov").mean, by_problem().posterior().mean, atol=1e-3)


def test_an_adjoint_that_forgets_the_end_weights_is_refused(build):
    cov = pk.Matern(pk.Grid({"x": np.arange(5000)}), 0.5, 9.0)
    integral = LinearOperator(
        (1, 5000), lambda x: np.trapezoid(x, axis=0), lambda y: np.full(5000, y.item()), dtype=float
    )
    with pytest.raises(ValueError, match=r"relative mismatch of 0\.0\d"):
        build(forward=integral, cov=cov, observed=[1.0], noise_sd=1.0, offset=0.0, mu=0.0)


class Careless:
    """Reuses its output buffers, overwrites its input, and breaks after some calls."""

    shape = A.shape

    def __init__(self, calls=np.inf):
        self.calls, self.buffers = calls, {24: np.zeros(24), 35: np.zeros(35)}

    def product(self, matrix, x):
        self.calls -= 1
        self.buffers[len(matrix)][:] = matrix @ x.ravel() if self.calls > 0 else np.nan
        x[:] = 7
        return self.buffers[len(matrix)]

    def matvec(self, x):
        return self.product(A, x)

    def rmatvec(self, y):
        return self.product(A.T, y)


def test_a_careless_operator_does_no_silent_harm(build):
    wrapped = LinearOperator(A.shape, Careless().matvec, Careless().rmatvec, dtype=float)
    for forward in (Careless(), wrapped):
        np.testing.assert_allclose(draws(build(forward=forward)), draws(by_problem()), atol=1e-5)
    with pytest.raises(ValueError, match="returned NaN"):
        draws(build(forward=Careless(calls=30)))


def test_a_slash_in_a_name_is_refused_where_files_cannot_hold_it():
    cov = pk.Matern(pk.Grid({"km/h": np.arange(35)}), 0.5, 3.0)
    assert pk.plots.field(by_problem(cov=cov, mu=0).posterior().mean, cov.domain).get_xlabel() == "km/h"
    with pytest.raises(ValueError, match="holds a '/'. Pass other names as dims="):
        by_model(cov=cov, mu=0)


def test_requests_past_the_limits_are_refused_with_their_size():
    axis = np.arange(1e6)
    with pytest.raises(ValueError, match="would need 96.0 TB"):
        pk.Grid({"y": axis, "x": axis})
    with pytest.raises(ValueError, match="would need 280.0 TB"):
        by_problem().posterior().sample(10**12)
    huge = pk.LinearProblem(sparse.eye_array(10**6), pk.Matern(pk.Grid({"x": axis}), 0.5, 9.0), axis, noise_sd=1.0)
    with pytest.raises(ValueError, match='solver="direct" would need .* TB'):
        huge.posterior(solver="direct")


@pytest.mark.parametrize("name", ["noise_sd", "offset"])
def test_values_for_a_sinogram_are_aligned_by_name_and_refused_if_transposed(build, name):
    observed, table = (xr.DataArray(each.reshape(4, 6), dims=["angle", "ray"]) for each in (D, GIVEN[name]))
    np.testing.assert_allclose(draws(build(observed=observed, **{name: table.T})), draws(by_problem()))
    with pytest.raises(ValueError, match=f"{name} has shape .6, 4.*transposed"):
        build(observed=observed.values, **{name: table.values.T})


@pytest.mark.parametrize("dim", ["y", "north"])
def test_dims_whose_labels_would_mirror_the_field_are_refused(dim):
    with pm.Model(coords={dim: CASE.grid.coords["y"][::-1]}), pytest.raises(ValueError, match="other coordinates"):
        pk.KrylovLinearGaussian("s", **GIVEN, dims=[dim, "x"])


def test_dates_that_the_model_already_has_are_accepted():
    days = pd.date_range("2020-01-01", periods=35)
    with pm.Model(coords={"day": days}) as model:
        pk.KrylovLinearGaussian(
            "s", **GIVEN | {"cov": pk.Matern(pk.Grid({"day": days}), 0.5, days[3] - days[0]), "mu": 0}
        )
    assert model.named_vars_to_dims["s"] == ("day",)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_requests_past_the_limits_are_refused_under_a_memory_cap():
    script = """
import resource, psutil, pytest, pymc as pm, pymc_krylov as pk
from tests.inputs.test_inputs import GIVEN, test_requests_past_the_limits_are_refused_with_their_size as refused
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2 * 10**9, -1))
refused()
with pm.Model():
    pk.KrylovLinearGaussian("s", **GIVEN)
    for draws, size in ((10**12, "PB"), (3 * 10**6, "GB")):
        with pytest.raises(ValueError, match=f"would need .* {size}, but .* available"):
            pk.sample(draws)
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(__file__).parents[2]
    )
    assert result.returncode == 0, result.stderr


def test_leave_one_out_names_the_rows_as_they_were_given():
    with pm.Model():
        pk.KrylovLinearGaussian("s", **GIVEN | {"observed": np.where(np.arange(24) < 3, np.nan, D)})
        idata = pk.sample(2, chains=1, progressbar=False)
    assert idata.krylov["s_loo_residual"]["s_datum"].values.tolist() == list(range(3, 24))


def test_new_readings_get_their_own_offset():
    predicted = by_problem().posterior().predict(A[:2], offset=[10.0, 20.0])
    np.testing.assert_allclose(predicted.mean, A[:2] @ CASE.dense(**GIVEN).mean + [10, 20])


def test_sites_without_a_coordinate_are_counted():
    with pytest.raises(ValueError, match="2 of 3 sites lack a coordinate, the first in row 1"):
        CASE.grid.observe(pd.DataFrame({"x": [1, np.nan, 2], "y": [1, 1, np.nan]}))
