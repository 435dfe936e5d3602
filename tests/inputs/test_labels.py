"""Labelled input is matched by its labels. Where it cannot be, the call raises, and names the argument."""

import datetime
from contextlib import nullcontext, suppress

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pint
import pylops
import pymc as pm
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import pymc_krylov as pk

from ..helpers import Dense, correlated, matern, points

RNG, UNITS = np.random.default_rng(0), pint.UnitRegistry()
Y, X = np.linspace(2, 0, 4), np.linspace(1, 4, 5)
GRID, STATIONS = pk.Grid({"y": Y, "x": X}), pd.Index([f"st{number}" for number in range(9)], name="station")
SITES = pd.DataFrame({"y": RNG.uniform(0, 2, 9), "x": RNG.uniform(1, 4, 9)}, STATIONS)
A, Q, COV = (
    GRID.observe(SITES.to_numpy()).toarray(),
    matern(points(Y, X), 1.5, [0.7, 1.1]),
    pk.Matern(GRID, 1.5, [0.7, 1.1]),
)
FIELD = xr.DataArray(RNG.normal(size=(4, 5)), {"y": Y, "x": X}, ("y", "x"))
CELLS = FIELD.stack(cell=("y", "x")).indexes["cell"]
DATA, OFFSET, SD = (pd.Series(RNG.uniform(0.2, 1, 9), STATIONS) for _ in range(3))
PLAIN = {"forward": A, "cov": COV, "observed": DATA.values, "offset": OFFSET.values, "noise_sd": SD.values}
PLAIN |= {"mu": FIELD.values, "lam": 0.6}
DENSE = Dense(A, Q / 0.36, (DATA - OFFSET).values, np.diag(SD**2), FIELD.values)
POST = pk.LinearProblem(**PLAIN).posterior()


def by_problem(**changes):
    return pk.LinearProblem(**(PLAIN | changes)).posterior().mean.ravel()


def by_model(**changes):
    with pm.Model(model=pm.Model.get_context(error_if_none=False)):
        pk.KrylovLinearGaussian("s", **(PLAIN | changes))
        return pk.linear_problem("s").posterior().mean.ravel()


def refused(name):
    return pytest.raises(ValueError, match=f"{name}.*(other coordinates|another order)")


def orders(size):
    return st.permutations(range(size)).map(list)


@st.composite
def per_station(draw, values):
    shuffled = values.iloc[draw(orders(9))]
    forms = [
        shuffled,
        shuffled.to_xarray(),
        shuffled.rename_axis(None),
        shuffled.rename_axis("id"),
        shuffled.to_frame(),
    ]
    return draw(st.sampled_from([*forms, shuffled.convert_dtypes()]))


@st.composite
def fields(draw, field=FIELD):
    moved = field.isel(y=draw(orders(4)), x=draw(orders(5))).transpose(*draw(st.permutations(["y", "x"])))
    stacked = moved.stack(cell=moved.dims).isel(cell=draw(orders(20)))
    forms = [moved, stacked, stacked.reset_index("cell"), stacked.to_series(), moved.to_pandas()]
    return draw(st.sampled_from([*forms, moved.to_pandas().rename_axis(index=None, columns=None)]))


@st.composite
def forwards(draw):
    rows, spelling = draw(orders(9)), draw(st.sampled_from([str, str.upper, " {} ".format]))
    table = SITES.iloc[rows, draw(orders(2))]
    weights = xr.DataArray(A.reshape(9, 4, 5), {"station": STATIONS, "y": Y, "x": X}, ("station", "y", "x"))
    weights = weights.isel(station=rows, y=draw(orders(4))).transpose(*draw(st.permutations(weights.dims)))
    tables = [
        table.rename(columns=spelling).assign(note="a"),
        table.to_xarray(),
        xr.DataArray(table),
        table.convert_dtypes(),
    ]
    matrices = [pd.DataFrame(A, STATIONS, CELLS).iloc[rows, draw(orders(20))], weights, weights.stack(cell=("x", "y"))]
    return draw(st.sampled_from([*map(GRID.observe, tables), *matrices]))


@st.composite
def squares(draw, matrix, index):
    return pd.DataFrame(matrix, index, index).iloc[draw(orders(len(index))), draw(orders(len(index)))]


@pytest.mark.parametrize("fit", [by_problem, by_model])
@given(forwards(), squares(Q, CELLS), *map(per_station, (DATA, OFFSET, SD)), fields(), squares(correlated(9), STATIONS))
def test_the_order_of_labelled_arguments_changes_no_posterior(fit, forward, Q, observed, offset, sd, mu, noise):
    moved = {"forward": forward, "cov": pk.Covariance(GRID, Q), "observed": observed, "offset": offset, "mu": mu}
    np.testing.assert_allclose(fit(**moved, noise_sd=sd), DENSE.mean, atol=1e-8)
    expected = Dense(A, DENSE.prior, (DATA - OFFSET).values, correlated(9), FIELD.values).mean
    np.testing.assert_allclose(fit(**moved, noise_sd=None, noise_cov=noise), expected, atol=1e-8)


@given(forwards(), per_station(OFFSET), per_station(SD), fields(), fields(FIELD > 0))
def test_the_order_of_labelled_arguments_changes_no_answer(forward, offset, sd, field, mask):
    new, flat = POST.predict(forward, sd, offset=offset), FIELD.values.ravel()
    np.testing.assert_allclose(pd.Series(new.mean, new.index)[STATIONS], A @ DENSE.mean + OFFSET, atol=1e-6)
    np.testing.assert_allclose(pd.Series(new.sd**2, new.index)[STATIONS], np.diag(A @ DENSE.cov @ A.T) + SD**2, 1e-4)
    chosen = POST.place_sensors(forward, sd, 3).indices
    assert list(new.index[chosen]) == list(STATIONS[POST.place_sensors(A, SD.values, 3).indices])
    np.testing.assert_array_equal(pk.Grid(GRID.coords, mask=mask).mask, FIELD > 0)
    np.testing.assert_allclose((COV @ field).ravel(), Q @ flat)
    np.testing.assert_allclose(pk.matvec(COV, field).eval(mode="FAST_COMPILE").ravel(), Q @ flat)
    np.testing.assert_allclose(POST.problem.low_rank(9).cov_product(field).ravel(), DENSE.cov @ flat, atol=1e-6)
    assert POST.functional(field).mean == pytest.approx(flat @ DENSE.mean)
    assert POST.resolution(pd.Series({"x": 4.0, "y": 2.0})) == pytest.approx(POST.resolution((0, 4)))


@given(fields())
def test_a_plot_shows_a_labelled_field_the_right_way_up(field):
    axes = pk.plots.field(field, GRID)
    np.testing.assert_allclose(axes.collections[0].get_array(), FIELD)
    plt.close(axes.figure)


def spoilt(draw, table):
    """Shuffled, and then perhaps with labels that are misspelt, lost, repeated or numbered afresh."""
    table = table.iloc[draw(orders(len(table)))]
    first = table.index[0]
    faults = [
        lambda: table,
        lambda: table.rename({first: f"{first}x" if isinstance(first, str) else 99}),
        lambda: table.rename({first: table.index[1]}),
        lambda: table.rename(lambda label: label.upper() if isinstance(label, str) else label + 100),
        lambda: table.rename_axis("other"),
        lambda: table.iloc[1:],
    ]
    numbered_afresh = [lambda: table.reset_index(drop=True)] * (table.index.name is not None)
    return draw(st.sampled_from(faults + numbered_afresh))()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fit", [by_problem, by_model])
@pytest.mark.parametrize("index", [STATIONS, pd.RangeIndex(9)], ids=["names", "row numbers"])
@settings(max_examples=60)
@given(data=st.data(), name=st.sampled_from(["forward", "observed", "offset", "noise_sd", "mu"]))
def test_spoilt_labels_give_the_same_posterior_or_an_error(fit, index, data, name):
    tables = {"forward": SITES, "observed": DATA, "offset": OFFSET, "noise_sd": SD}
    tables = {key: each.set_axis(index) for key, each in tables.items()} | {"mu": FIELD.to_pandas()}
    tables[name] = spoilt(data.draw, tables[name])
    labels = tables["observed"].index
    assume(len(labels) == 9 and labels.is_unique)  # fewer or repeated data are another problem
    with suppress(ValueError):
        np.testing.assert_allclose(fit(**tables | {"forward": GRID.observe(tables["forward"])}), DENSE.mean, atol=1e-8)


def test_a_refusal_names_the_labels_that_differ():
    with pytest.raises(ValueError, match=r"forward has other.*lacks \[ST3\]. Rename"):
        by_problem(forward=GRID.observe(SITES), observed=DATA.rename({"st3": "ST3"}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"offset": OFFSET[1:]}, r"offset.*'station' \[st1, st2.*against 'station' \[st0"),
        ({"mu": FIELD.rename(y="north")}, "mu.*'north'.*against 'y'"),
        ({"mu": FIELD.assign_coords(x=X + 0.1)}, "mu has other coordinates"),
        ({"noise_sd": None, "noise_cov": pd.DataFrame(np.eye(8), STATIONS[1:], STATIONS[1:])}, "noise_cov has other"),
        (
            {"observed": DATA.values * UNITS.m, "noise_sd": SD.values * UNITS.cm},
            "noise_sd is in centimeter, but observed",
        ),
        ({"observed": DATA.values * UNITS.m, "mu": 1 * UNITS.km}, "mu is in kilometer"),
        (
            {"observed": DATA.values * UNITS.m, "noise_sd": None, "noise_cov": np.eye(9) * UNITS.cm**2},
            "noise_cov is in",
        ),
    ],
)
@pytest.mark.parametrize("fit", [by_problem, by_model])
def test_what_cannot_be_read_by_position_either_is_refused(fit, changes, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"observed": DATA} | changes)


@pytest.mark.parametrize("fit", [by_problem, by_model])
def test_tables_as_they_come_from_a_join(fit):
    table = pd.DataFrame({"d": DATA, "offset": OFFSET, "sd": SD}).join(SITES).reset_index()
    some, rows = table.drop(3), np.r_[:3, 4:9]
    expected = Dense(
        A[rows], DENSE.prior, (DATA - OFFSET).values[rows], np.diag(SD.values[rows] ** 2), FIELD.values
    ).mean
    given = {"forward": GRID.observe(some), "observed": some.d, "offset": table.offset, "noise_sd": table.sd[::-1]}
    np.testing.assert_allclose(fit(**given), expected)
    np.testing.assert_allclose(fit(observed=table.d, offset=table.offset[::-1]), DENSE.mean)
    np.testing.assert_allclose(fit(forward=GRID.observe(table[::-1]), observed=table.d), DENSE.mean)
    with refused("noise_sd"):
        fit(observed=table.d, noise_sd=SD)
    twice = np.r_[:9, :9]  # repeated visits, and one correction for each station
    given = {"forward": GRID.observe(SITES), "observed": DATA.iloc[twice], "offset": OFFSET, "noise_sd": SD * 2**0.5}
    np.testing.assert_allclose(fit(**given), DENSE.mean)
    with refused("noise_sd"):
        fit(offset=OFFSET, noise_sd=SD[::-1])
    with refused("forward"):  # numbered afresh after a row was dropped
        fit(forward=GRID.observe(table), observed=some.d.reset_index(drop=True), offset=0.0, noise_sd=1.0)


def test_a_sinogram_takes_values_by_angle_or_stacked():
    observed, sd = (
        xr.DataArray(each.values.reshape(3, 3), {"angle": [0, 60, 120], "ray": [1, 2, 3]}) for each in (DATA, SD)
    )
    by_angle = observed.mean("ray")
    found = by_problem(observed=observed, noise_sd=sd.stack(row=("ray", "angle")), offset=by_angle[::-1])
    np.testing.assert_allclose(found, by_problem(offset=np.repeat(by_angle.values, 3)))


def test_an_image_in_another_order_is_refused_unless_forward_has_that_order():
    plain = {"offset": 0.0, "noise_sd": 0.3}
    expected = by_problem(forward=np.eye(20), observed=FIELD, **plain)
    for image in (FIELD.T, FIELD.sortby("y"), FIELD.T.to_series()):
        with refused("observed"):
            by_problem(forward=np.eye(20), observed=image, **plain)
    forward = GRID.observe(FIELD.T.to_series().index.to_frame())
    np.testing.assert_allclose(by_problem(forward=forward, observed=FIELD.T, **plain), expected)
    forward = GRID.observe(FIELD.to_series().index)
    np.testing.assert_allclose(by_problem(forward=forward, observed=FIELD.T, **plain), expected)


def test_columns_with_other_names():
    for table in (
        SITES.rename(columns={"x": "east"}),
        SITES.set_axis(["north", "east"], axis=1),
        SITES.set_axis(["a", "b"], axis=1).assign(c=1),
    ):
        with pytest.raises(ValueError, match="no column for the axes .*'x'.*its columns are"):
            GRID.observe(table)
    for table in (SITES.set_index("x"), SITES[["x", "y"]].to_records(), {"y": SITES.y, "x": SITES.x[::-1]}):
        np.testing.assert_allclose(GRID.observe(table).toarray(), A)


def test_scattered_sites_are_labelled_by_their_table():
    domain = pk.Points(SITES)
    cov = pk.Matern(domain, 0.5, pd.Series({"x": 2.0, "y": 0.5}))
    np.testing.assert_allclose(cov.dense(), matern(SITES.values, 0.5, [0.5, 2.0]))
    by_number = xr.DataArray(OFFSET.values, {"site": range(9)})
    for mu in (OFFSET[::-1], OFFSET[::-1].to_xarray(), by_number[::-1]):
        np.testing.assert_allclose(pk.LinearProblem(np.eye(9), cov, mu=mu, noise_sd=1).posterior().problem.mu, OFFSET)
    np.testing.assert_allclose(domain.observe(SITES[["x", "y"]]).toarray(), np.eye(9))
    with pm.Model() as model:
        pk.KrylovGaussian("s", cov, dims="station")
    assert list(model.coords["station"]) == list(STATIONS)


def test_row_numbers_are_not_taken_for_coordinates():
    down, values = pk.Grid({"x": [2, 1, 0]}), [5.0, 6.0, 7.0]
    np.testing.assert_array_equal(down.flat_field(pd.Series(values, [2, 1, 0]), "mu"), values)
    np.testing.assert_array_equal(down.flat_field(xr.DataArray(values, {"x": range(3)}), "mu"), values[::-1])
    for mu in (pd.Series(values), pd.Series(values, [1, 0, 2])):
        with refused("mu"):
            down.flat_field(mu, "mu")


def test_new_data_cannot_come_with_other_labels():
    with pm.Model(coords={"station": STATIONS}):
        pk.KrylovLinearGaussian("s", **PLAIN | {"observed": pm.Data("d", 0 * DATA.values, dims="station")})
        pm.set_data({"d": DATA.values}, coords={"station": STATIONS})
        np.testing.assert_allclose(pk.linear_problem("s").posterior().mean.ravel(), DENSE.mean)
        pm.set_data({"d": DATA.values[::-1]}, coords={"station": STATIONS[::-1]})
        for call in (pk.sample, pm.sample, pk.find_MAP):
            with pytest.raises(ValueError, match="coords of 'station' were"):
                call()


def test_variables_of_a_model_are_matched_by_their_dims():
    with pm.Model(coords={"x": X[::-1], "north": Y, "station": STATIONS[::-1]}):
        mu = pm.Data("mu", FIELD.values.T[::-1], dims=("x", "north"))
        with pytest.raises(ValueError, match="already has a dimension 'x'"):
            by_model(mu=mu)
    with pm.Model(coords={"x": X, "north": Y, "station": STATIONS[::-1]}):
        mu, sd = pm.Data("mu", FIELD.values.T, dims=("x", "north")), pm.Data("sd", SD.values[::-1], dims="station")
        np.testing.assert_allclose(by_model(mu=mu, noise_sd=sd, observed=DATA, dims=("north", "x")), DENSE.mean)
    with pm.Model(coords={"axis": ["x", "y"]}), refused("'ls'"):
        pk.KrylovGaussian("s", pk.Matern(GRID, 0.5, pm.LogNormal("ls", dims="axis")))


@pytest.mark.parametrize(
    ("coords", "dims", "message"),
    [
        ({"north": Y + 500}, ("north", "x"), "'north' in dims has other coordinates"),
        ({"north": Y[[1, 0, 2, 3]]}, ("north", "x"), "'north' in dims has other coordinates"),
        ({}, ("x", "y"), "not transposed"),
        ({"row": list("abcd"), "column": range(5)}, ("row", "column"), None),
    ],
)
def test_dims_do_not_relabel_a_field_in_silence(coords, dims, message):
    with pm.Model(coords=coords) as model, pytest.raises(ValueError, match=message) if message else nullcontext():
        pk.KrylovGaussian("s", COV, dims=dims)
    assert model.named_vars_to_dims.get("s") == (None if message else dims)


def test_an_operator_for_another_shape_is_refused_wherever_it_is_given():
    wrong, message = pylops.Identity((5, 4)), r"built for arrays of shape \(5, 4\)"
    calls = [
        lambda: by_problem(forward=wrong, observed=np.ones(20), offset=0, noise_sd=1),
        lambda: POST.predict(wrong),
        lambda: pk.Covariance(GRID, wrong),
        lambda: pk.matvec(wrong, FIELD.values),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=message):
            call()
    assert POST.predict(pylops.Identity((4, 5)), offset=0).mean == pytest.approx(DENSE.mean)


def test_float32_coordinates_neither_snap_sites_nor_move_in_silence():
    north = 6e6 + 4.0 * np.arange(20)
    weights = pk.Grid({"north": np.float32(north)}).observe(north[:5] + 0.4).toarray()
    np.testing.assert_allclose(weights[0, :2], [0.9, 0.1])
    with pytest.warns(pk.KrylovWarning, match="treated as even.*float64"):
        pk.Grid({"north": np.float32(6e6 + 4.3 * np.arange(20))})


@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
def test_undecoded_fill_values_and_packing(key):
    packed = np.where(np.arange(9) == 3, -9999, (100 * DATA.values).round()).astype(np.int16)
    raw = xr.DataArray(packed, dims="station", attrs={key: -9999, "scale_factor": 0.01})
    np.testing.assert_allclose(
        by_problem(observed=raw), by_problem(observed=np.where(packed < 0, np.nan, packed / 100)), 1e-5
    )
    assert raw.attrs[key] == raw.values[3] == -9999
    with pytest.raises(ValueError, match="mu must be finite"):
        by_problem(mu=FIELD.where(FIELD > 0, -9999).assign_attrs({key: -9999}))


@pytest.mark.parametrize(
    "gappy",
    [
        np.ma.masked_equal([1.0, 2.0, 3.0], 2.0),
        pd.array([1, None, 3]),
        pd.Series([1.0, pd.NA, 3.0], dtype=object),
        xr.DataArray([1.0, 2.0, 3.0], attrs={"_FillValue": 2.0}),
    ],
)
def test_a_missing_coordinate_is_no_place(gappy):
    for call in (pk.Points, pk.Grid({"x": X}).observe):
        for sites in (gappy, {"x": gappy}):
            with pytest.raises(ValueError, match="1 of 3 sites lack a coordinate"):
                call(sites)
    with pytest.raises(ValueError, match="Axis 'x' must be finite"):
        pk.Grid({"x": gappy})


def test_time_zones():
    hours = pd.date_range("2024-03-01", periods=48, freq="h", tz="Asia/Tokyo")
    cov = pk.Kronecker(
        pk.Matern(pk.Grid({"time": hours}), 0.5, pd.Timedelta("3h")), pk.Matern(pk.Grid({"x": [0]}), 0.5, 1)
    )
    assert cov.domain.observe({"time": hours[[12, 20]].tz_convert("Europe/Paris"), "x": [0, 0]}).indices.tolist() == [
        12,
        20,
    ]
    with pytest.raises(ValueError, match="have a zone.*tz_localize"):
        cov.domain.observe({"time": hours[[12]].tz_localize(None), "x": [0]})
    mu = pd.Series(np.arange(48.0), hours.tz_convert("Europe/Paris"))[::-1]
    np.testing.assert_allclose(pk.Grid({"time": hours}).flat_field(mu, "mu"), np.arange(48))
    with pytest.raises(TypeError, match="to_datetime"):
        cov.domain.observe({"time": ["2024-03-01"], "x": [0]})


@pytest.mark.parametrize("years", [range(1500, 1600, 10), range(1680, 2260, 40)])
def test_dates_keep_their_years_and_their_distances(years):
    dates = [datetime.date(year, 1, 1) for year in years]
    grid, days = pk.Grid({"time": dates}), np.array([[date.toordinal()] for date in dates])
    assert (grid.coords["time"].astype("datetime64[Y]").astype(int) + 1970).tolist() == list(years)
    np.testing.assert_allclose(pk.Matern(grid, 0.5, datetime.timedelta(50_000)).dense(), matern(days, 0.5, 5e4))
    assert grid.observe(dates[-2:]).indices.tolist() == [len(dates) - 2, len(dates) - 1]


def test_units_of_coordinates_and_in_attrs():
    grid = pk.Grid({"y": Y * UNITS.m, "x": X * UNITS.m})
    np.testing.assert_allclose(pk.Matern(grid, 1.5, [0.7, 1.1] * UNITS.m).dense(), Q)
    np.testing.assert_allclose(by_problem(observed=DATA.values * UNITS.s, noise_sd=SD.values * UNITS.s), DENSE.mean)
    calls = [
        lambda: pk.Matern(grid, 0.5, 1 * UNITS.km),
        lambda: grid.observe([[1.0, 2.0]] * UNITS.km),
        lambda: pk.Points([[1.0, 2.0]] * UNITS.m).observe([[1.0, 2.0]] * UNITS.km),
        lambda: pk.Matern(pk.Grid({"y": Y * UNITS.m, "x": X * UNITS.km}), 0.5, 1.0),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="is in kilometer, but .* is in meter"):
            call()
    with pytest.raises(ValueError, match="noise_sd is in cm, but observed is in m"):
        by_problem(observed=DATA.to_xarray().assign_attrs(units="m"), noise_sd=SD.to_xarray().assign_attrs(units="cm"))


def test_labels_come_back_on_observed_data_and_predictions():
    gappy = DATA.where(STATIONS != "st3")
    with pm.Model():
        pk.KrylovLinearGaussian("s", **PLAIN | {"observed": gappy})
        idata = pm.sample(2, tune=0, chains=1, progressbar=False, compute_convergence_checks=False)
        replicas = pm.sample_posterior_predictive(idata, var_names=["s_obs"], progressbar=False)
    assert idata.observed_data["s_obs"].to_series().to_dict() == gappy.dropna().to_dict()
    assert list(replicas.posterior_predictive["s_obs"]["station"]) == list(gappy.dropna().index)


def test_the_datas_dimension_gives_way_to_a_later_field():
    with pm.Model() as model:
        pk.KrylovLinearGaussian("s", **PLAIN | {"observed": DATA})
        pk.KrylovGaussian("t", pk.Matern(pk.Grid({"station": range(3)}), 0.5, 1.0))
    assert list(model.coords[model.named_vars_to_dims["s_obs"][0]]) == list(STATIONS)
    assert list(model.coords["station"]) == [0, 1, 2]


def test_misspelt_options_and_absurd_counts_are_refused_at_once():
    with pytest.raises(ValueError, match="preconditioner must be one of"):
        POST.sample(1, preconditioner="laplacain")
    with pytest.raises(ValueError, match="only 9 eigenvalues"):
        POST.spectrum(10**6)


def test_a_sinograms_labels_come_back_and_a_point_is_matched_by_its_own():
    observed = xr.DataArray(DATA.values.reshape(3, 3), {"angle": [0, 60, 120], "ray": list("abc")})
    with pm.Model():
        pk.KrylovLinearGaussian("s", **PLAIN | {"observed": observed})
        found = pk.sample(2, chains=1, progressbar=False).observed_data["s_obs"]
    xr.testing.assert_equal(found.set_index(s_obs_dim_0=["angle", "ray"]).unstack(), observed)
    with pm.Model(coords={"station": STATIONS}):
        pk.KrylovLinearGaussian("s", **PLAIN | {"offset": pm.Normal("shift", dims="station")})
        mean = pk.linear_problem("s", point={"shift": OFFSET[::-1]}).posterior().mean
    np.testing.assert_allclose(mean.ravel(), DENSE.mean)
