"""Any covariance at any targets, by `pk.conditional` and by `predict`, against dense kriging."""

from dataclasses import dataclass

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.graph.traversal import ancestors

import pymc_krylov as pk
from pymc_krylov.covariances import kronecker
from pymc_krylov.model.conditional import ConditionalRV
from pymc_krylov.ops.base import interpret

from ..helpers import SOLVERS, matern

START = pd.Timestamp("2020-01-01")
RUN = {"random_seed": 0, "progressbar": False}
T, Y, X = np.array([0.0, 1.0, 3.0]), np.linspace(2, 0, 3), np.linspace(1, 4, 4)
SITES = np.random.default_rng(0).uniform([0, 1], [2, 4], (7, 2))


def table(rows):
    """Of times, and places in a plane; the times also as dates."""
    frame = pd.DataFrame(rows, columns=["t", "y", "x"])
    return frame.assign(date=START + pd.to_timedelta(np.rint(86400 * frame["t"]), "s"))


def sd_at(rows):
    return 0.5 + 0.3 * rows[:, 2]


@dataclass
class Prior:
    """A covariance, the (t, y, x) of its cells, and its kernel on any such rows."""

    cov: object
    cells: np.ndarray
    kernel: object
    scaled: bool = False


def plane(space):
    if space == "points":
        return pk.Points({"y": SITES[:, 0], "x": SITES[:, 1]}), SITES
    x = X if space == "even" else X**1.3
    return pk.Grid({"y": Y, "x": x}), np.stack(np.meshgrid(Y, x, indexing="ij"), -1).reshape(-1, 2)


def make_prior(space, form):
    domain, places = plane(space)
    cov, cells = pk.Matern(domain, 1.5, [0.9, 1.4]), np.column_stack([0 * places[:, 0], places])

    def kernel(rows):
        return matern(rows[:, 1:], 1.5, [0.9, 1.4])

    if form == "plain":
        return Prior(cov, cells, kernel)
    if form == "sum":
        both = cov + 0.3 * pk.Covariance(domain, pm.gp.cov.Matern12(2, ls=0.5))
        return Prior(both, cells, lambda rows: kernel(rows) + 0.3 * matern(rows[:, 1:], 0.5, 0.5))
    if form == "scaled":
        both = pk.Scaled(cov, sd_at(cells)) + 0.2 * cov
        return Prior(both, cells, lambda rows: (np.outer(sd_at(rows), sd_at(rows)) + 0.2) * kernel(rows), True)
    cells = np.column_stack([T.repeat(len(places)), np.tile(places, (3, 1))])
    if form == "dated points":
        cov = pk.Matern(pk.Points(table(cells)[["date", "y", "x"]]), 0.5, [np.timedelta64(36, "h"), 0.9, 1.4])
        return Prior(cov, cells, lambda rows: matern(rows, 0.5, [1.5, 0.9, 1.4]))
    time = pk.Matern(pk.Grid({"date": START + pd.to_timedelta(T, "D")}), 0.5, np.timedelta64(2, "D"))
    both = pk.Kronecker(time, cov) + 0.5 * pk.Kronecker(pk.Matern(time.domain, 1.5, np.timedelta64(9, "D")), cov)
    return Prior(
        both, cells, lambda rows: (matern(rows[:, :1], 0.5, 2) + 0.5 * matern(rows[:, :1], 1.5, 9)) * kernel(rows)
    )


def make_targets(prior, kind, rng):
    """Some of its own cells, a repeat, and others: between and beyond the nodes by half steps, or anywhere."""
    anywhere = rng.uniform([-1, -1, 0], [5, 3, 6], (5, 3)).round(3)
    new = anywhere if kind == "anywhere" else np.rint(2 * anywhere) / 2
    return rng.permutation(np.vstack([prior.cells[rng.choice(len(prior.cells), 2)], new, new[:1]]))


PRIORS = st.builds(
    make_prior,
    st.sampled_from(["even", "uneven", "points"]),
    st.sampled_from(["plain", "sum", "scaled", "space-time", "dated points"]),
)
KINDS = st.sampled_from(["lattice", "anywhere"])


@pytest.mark.parametrize("solver", SOLVERS)
@settings(max_examples=40)
@given(PRIORS, KINDS, st.integers(0, 99), st.sampled_from([0.6, 1.7]), st.sampled_from([1, 16]))
def test_predictions_match_dense_kriging(solver, prior, kind, seed, lam, spare):
    rng, size = np.random.default_rng(seed), len(prior.cells)
    targets = make_targets(prior, kind, rng)
    forward, data, noise = np.eye(size)[rng.choice(size, 9)], rng.normal(size=9), rng.uniform(0.1, 0.4, 9)
    post = pk.LinearProblem(forward, prior.cov, data, noise_sd=noise, mu=0.7, lam=lam).posterior(
        solver=solver, tol=1e-6
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kronecker, "_SPARE", spare)
        found = post.predict(sites=table(targets), sd=sd_at(targets) if prior.scaled else None)
    joint = prior.kernel(np.vstack([prior.cells, targets])) / lam**2
    across = joint[size:, :size] @ forward.T
    gain = across @ np.linalg.inv(forward @ joint[:size, :size] @ forward.T + np.diag(noise**2))
    np.testing.assert_allclose(found.mean, 0.7 + gain @ (data - 0.7), atol=1e-4)
    np.testing.assert_allclose(found.sd**2, np.diag(joint[size:, size:] - gain @ across.T), atol=1e-4)


class Given(np.random.Generator):
    """Hands out a given vector as its white noise, and then zeros."""

    def __init__(self, noise):
        super().__init__(np.random.PCG64(0))
        self.noise, self.used = noise, 0

    def standard_normal(self, *, out):
        out[:] = np.pad(self.noise, (0, self.used + len(out)))[self.used : self.used + len(out)]
        self.used += len(out)


def linear_map(field, values, calls):
    """The mean of the `calls` at these `values` of the field, and their covariance, free of Monte Carlo error."""
    (joint,) = {each for each in ancestors(calls) if each.owner and isinstance(each.owner.op, ConditionalRV)}
    inputs = [
        each.eval({field: values}, on_unused_input="ignore", mode="FAST_COMPILE") for each in joint.owner.inputs[2:]
    ]
    finish = interpret([joint], calls)

    def draw(generator):
        return np.concatenate(finish(joint.owner.op.rng_fn(generator, *inputs, None)))

    mean = draw(zeros := Given(np.zeros(0)))
    factor = np.reshape([draw(Given(unit)) - mean for unit in np.eye(zeros.used)], (-1, len(mean)))
    return mean, factor.T @ factor


@given(
    PRIORS, KINDS, st.integers(0, 99), st.sampled_from([0.6, 1.7]), st.lists(st.integers(1, 7), max_size=2, unique=True)
)
def test_all_calls_on_a_field_are_one_draw_of_dense_kriging(prior, kind, seed, lam, cuts):
    rng, size = np.random.default_rng(seed), len(prior.cells)
    targets = make_targets(prior, kind, rng)
    joint = prior.kernel(np.vstack([prior.cells, targets])) / lam**2
    deviation = np.linalg.cholesky(joint[:size, :size]) @ rng.normal(size=size)
    with pm.Model():
        s = pk.KrylovGaussian("s", prior.cov, mu=0.7, lam=lam, tol=1e-6)
        parts = enumerate(np.split(targets, sorted(cuts)))
        calls = [pk.conditional(f"new{i}", s, table(own), sd=sd_at(own) if prior.scaled else None) for i, own in parts]
    mean, cov = linear_map(s, 0.7 + deviation.reshape(prior.cov.domain.shape), calls)
    gain = np.linalg.solve(joint[:size, :size], joint[:size, size:]).T
    np.testing.assert_allclose(mean, 0.7 + gain @ deviation, atol=1e-4)
    np.testing.assert_allclose(cov, joint[size:, size:] - gain @ joint[:size, size:], atol=1e-4)


@pytest.mark.parametrize("zero_sum", [False, True])
def test_a_new_level_gets_one_fresh_draw(zero_sum):
    with pm.Model(coords={"vessel": ["west", "east"]}):
        effect = pm.ZeroSumNormal("u", 0.8, dims="vessel") if zero_sum else pm.Normal("u", 0.3, 0.8, dims="vessel")
        calls = [pk.conditional("a", effect, ["east", "idle"]), pk.conditional("b", "u", {"vessel": ["idle", "new"]})]
        with pytest.raises(ValueError, match="spell some labels differently.*'West '"):
            pk.conditional("c", effect, ["West "])
    mean, cov = linear_map(effect, np.array([1.5, -1.5]), calls)
    np.testing.assert_allclose(mean, [-1.5] + [0.0 if zero_sum else 0.3] * 3, atol=1e-8)
    fresh = np.array([[0, 0, 0], [1, 0, 1], [1, 0, 1], [0, 1, 1]]) * [1, 1, zero_sum / np.sqrt(2)]
    np.testing.assert_allclose(cov, 0.64 * fresh @ fresh.T, atol=1e-8)


def test_predict_sums_the_fields_and_the_effects_in_the_table():
    rng, x = np.random.default_rng(0), np.linspace(0, 5, 8)
    data, gear, cover = rng.normal(size=8), np.arange(8) % 2, rng.normal(size=8)

    def problem(weight):
        with pm.Model(coords={"gear": ["net", "line"]}):
            broad, fine = (
                pk.KrylovGaussian(name, pk.Matern(pk.Points({"x": x}), 0.5, ls)) for name, ls in (("u", 3), ("v", 1))
            )
            mean = pm.Normal("b", 1, 2) + broad + weight * fine + pm.Normal("g", 0, 0.7, dims="gear")[gear]
            pm.Normal("d", mean, 0.2, observed=data)
            return pk.linear_problem("u")

    found = problem(0.5).posterior().predict(sites={"x": [1.1, 7.0], "gear": ["line", "trap"]})
    places, levels = np.append(x, [1.1, 7.0])[:, None], np.append(gear, [1, 2])
    joint = 4 + matern(places, 0.5, 3) + 0.25 * matern(places, 0.5, 1) + 0.49 * (levels[:, None] == levels)
    gain = joint[8:, :8] @ np.linalg.inv(joint[:8, :8] + 0.04 * np.eye(8))
    np.testing.assert_allclose(found.mean, 1 + gain @ (data - 1), atol=1e-3)
    np.testing.assert_allclose(found.sd**2, np.diag(joint[8:, 8:] - gain @ joint[:8, 8:]), atol=1e-3)
    with pytest.raises(ValueError, match=r"\['v'\] with weights that vary"):
        problem(cover).posterior().predict(sites={"x": [1.1], "gear": ["line"]})


def test_a_mean_that_varies_is_interpolated_given_or_asked_for():
    grid = pk.Grid({"y": Y, "x": X})
    with pm.Model():
        s = pk.KrylovGaussian("s", pk.Matern(grid, 1.5, 1.0), mu=2 * X)
        inside, beyond = {"y": [0.5], "x": [1.25]}, {"y": [0.5], "x": [4.5]}
        with pytest.raises(ValueError, match="mu varies.*x = 4.5"):
            pk.conditional("c", s, beyond)
        calls = [pk.conditional("a", s, inside), pk.conditional("b", s, beyond, mu=9.0)]
    np.testing.assert_allclose(linear_map(s, np.tile(2 * X, (3, 1)), calls)[0], [2.5, 9.0])


@pytest.mark.parametrize(
    ("cov", "sites", "message"),
    [
        (pk.Covariance(pk.Grid({"species": ["cod", "ling"]}), np.eye(2)), {"species": ["hake"]}, "species = hake"),
        (pk.Scaled(pk.Matern(pk.Grid({"x": X}), 0.5, 1.0), X), {"x": [1.5]}, "as sd="),
        (pk.Covariance(pk.Grid({"x": X}), np.eye(4)), {"x": [1.5]}, "x = 1.5, are not cells"),
    ],
)
def test_what_cannot_be_placed_is_refused_by_name(cov, sites, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pk.conditional("new", pk.KrylovGaussian("s", cov), sites)
    with pytest.raises(ValueError, match=message):
        pk.LinearProblem(np.eye(cov.shape[0]), cov, np.ones(cov.shape[0]), noise_sd=1).posterior().predict(sites=sites)


def test_targets_in_another_unit_are_remarked_on():
    cov = pk.Matern(pk.Points(np.add(SITES, [500, 5400])), 1.5, 1.0)
    post = pk.LinearProblem(np.eye(7), cov, np.ones(7), noise_sd=0.2).posterior()
    with pytest.warns(pk.KrylovWarning, match="All 7 sites lie far outside"):
        np.testing.assert_allclose(post.predict(sites=1000 * (np.add(SITES, [500, 5400]))).sd, 1)


def test_a_geodataframe_brings_its_crs():
    gpd = pytest.importorskip("geopandas")
    towns = gpd.GeoDataFrame(
        {"rain": [1.0, 2.0]}, ["Oslo", "Rome"], geometry=gpd.points_from_xy([10.75, 12.5], [59.91, 41.9]), crs=4326
    )
    cov = pk.Matern(pk.Points(towns), 0.5, 2000.0)
    assert -2000 * np.log(cov.dense()[0, 1]) == pytest.approx(1998, abs=2)  # the chord, in km
    post = pk.LinearProblem(cov.domain.observe(towns[::-1]), cov, towns["rain"], noise_sd=1e-3).posterior()
    np.testing.assert_allclose(post.predict(sites=towns.geometry).mean, [1, 2], atol=1e-4)
    with pytest.raises(ValueError, match="CRS WGS 84.*UTM zone 33N"):
        post.predict(sites=towns.to_crs(32633))
    with pytest.raises(ValueError, match="must hold points"):
        pk.Points(towns.to_crs(32633).buffer(5))
    assert pk.Points(towns.to_crs(32633)).directions == ("x", "y")


@pytest.mark.parametrize("labelled", [True, False])
def test_a_saved_fit_knows_its_sites(labelled, tmp_path):
    wells = table(np.column_stack([np.arange(7), SITES]))[["date", "y", "x"]]
    wells.index = pd.Index(list("gfedcba"), name="well") if labelled else wells.index

    def model(rows):
        with pm.Model() as made:
            cov = pk.Matern(pk.Points(rows), 0.5, [np.timedelta64(5, "D"), 1.0, 1.0])
            pm.Normal("level", pk.KrylovGaussian("s", cov), 0.1, observed=rows["y"].to_numpy())
            pk.conditional("new", "s", wells[:2])
        return made

    pk.sample(20, chains=1, model=model(wells), **RUN).to_netcdf(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    field = saved.posterior["s"]
    assert field["site"].values.tolist() == wells.index.tolist()
    for name, column in wells.items():
        np.testing.assert_array_equal(field[name], column)
    drawn = pm.sample_posterior_predictive(saved, model(wells), var_names=["new"], **RUN).posterior_predictive
    np.testing.assert_allclose(drawn["new"], field[..., :2])
    pk.LinearProblem(np.eye(7), pk.Matern(pk.Points(wells[["y", "x"]]), 0.5, 1.0), noise_sd=1, mu=field[0, 0])
    with pytest.raises(ValueError, match="other coordinates"):
        pm.sample_posterior_predictive(
            saved, model(wells[::-1].reset_index(drop=not labelled)[list(wells)]), var_names=["new"]
        )
