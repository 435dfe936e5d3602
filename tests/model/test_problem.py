"""`linear_problem` and its predictions, against dense algebra over the field and its effects together."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import linalg

import pymc_krylov as pk

from ..helpers import Dense, matern

RNG = np.random.default_rng(4)
X, NEW = np.sort(RNG.uniform(0, 10, 14)), np.array([1.3, 6.1, 11.0])
COVER, SD = RNG.normal(size=14), RNG.uniform(0.1, 0.3, 14)
DATA = 23 + np.sin(X) + 0.5 * COVER + SD * RNG.normal(size=14)
COV, WIDER = 0.8 * pk.Matern(pk.Points({"x": X}), 1.5, 2.0), 0.8 * matern(np.r_[X, NEW][:, None], 1.5, 2.0)
#: The deviation of the field at all 17 sites, then the level and the slope.
JOINT = Dense(
    np.c_[np.eye(14, 17), np.ones(14), COVER],
    linalg.block_diag(WIDER, 9, 1),
    DATA - 20,
    np.diag(SD**2),
    np.r_[np.zeros(17), 2, 0],
)
QUICK = {"chains": 1, "random_seed": 0, "progressbar": False}


def model_with_level_in(place):
    with pm.Model() as model:
        level, trend = pm.Normal("level", 2, 3), 20 + pm.Normal("slope") * COVER
        mu, offset = (level, trend) if "mu" in place else (0.0, trend + level)
        if "linear" in place:
            pk.KrylovLinearGaussian("s", np.eye(14), COV, observed=DATA, noise_sd=SD, mu=mu, offset=offset)
        else:
            pm.Normal("y", pk.KrylovGaussian("s", COV, mu=mu) + offset, SD, observed=DATA)
    return model


def assert_matches(mean, sd, rows, shift=0.0):
    np.testing.assert_allclose(mean, rows @ JOINT.mean + shift, atol=1e-5)
    np.testing.assert_allclose(sd, np.sqrt(np.diag(rows @ JOINT.cov @ rows.T)), rtol=1e-3)


@pytest.mark.parametrize("place", ["linear mu", "linear offset", "mu", "offset"])
def test_new_readings_are_like_the_data_however_the_level_is_spelt(place):
    model = model_with_level_in(place)
    problem = pk.linear_problem("s", point=pk.find_MAP(model=model), model=model)
    post, cover = problem.posterior(), np.array([0.0, 1.0, -2.0])
    new = post.predict(problem.cov.operator({"slope": cover[:, None]}), sites={"x": NEW})
    assert_matches(new.mean, new.sd, np.c_[np.eye(17)[14:], np.ones(3), cover], 20)
    alone = post.predict(sites={"x": NEW}, field="s")
    assert_matches(alone.mean, alone.sd, np.c_[np.eye(17)[14:], np.full(3, "mu" in place), np.zeros(3)])
    with pytest.raises(ValueError, match="also held 'slope'"):
        post.predict(sites={"x": NEW})


def test_every_answer_holds_the_whole_field():
    problem = pk.linear_problem("s", model=model_with_level_in("linear mu"))
    post, split = problem.posterior(), problem.cov.split
    rows = np.c_[np.eye(14, 17), np.ones(14), np.zeros(14)]
    assert_matches(split(post.mean)["s"], split(post.sd().value)["s"], rows)
    approximation = problem.low_rank(14)
    assert_matches(split(approximation.mean)["s"], split(approximation.variance)["s"] ** 0.5, rows)
    total = post.functional(problem.cov.operator({"s": np.ones((1, 14))}))
    assert_matches(total.mean, total.sd, rows.sum(axis=0, keepdims=True))
    cov = rows @ JOINT.cov @ rows.T
    np.testing.assert_allclose(
        split(post.correlation(0).value)["s"], cov[0] / np.sqrt(cov[0, 0] * np.diag(cov)), atol=1e-3
    )
    np.testing.assert_allclose(split(post.sample(400, rng=0))["s"].mean(axis=0), rows @ JOINT.mean, atol=0.05)
    with pytest.raises(ValueError, match=r"\['level'\] are in the mean of the field"):
        post.predict(problem.cov.operator({"level": np.ones((3, 1)), "slope": np.ones((3, 1))}), sites={"x": NEW})


@pytest.mark.parametrize("place", ["linear offset", "mu"])
def test_a_plain_dict_fixes_the_coefficients_that_it_names(place):
    problem = pk.linear_problem("s", point={"slope": 0.4}, model=model_with_level_in(place))
    dense = Dense(
        np.c_[np.eye(14), np.ones(14)],
        linalg.block_diag(WIDER[:14, :14], 9),
        DATA - 20 - 0.4 * COVER,
        np.diag(SD**2),
        np.r_[np.zeros(14), 2],
    )
    assert list(problem.cov.split(problem.posterior().mean)) == ["s", "level"]
    assert problem.posterior().mean[-1] == pytest.approx(dense.mean[-1])
    with pytest.raises(ValueError, match="offset that varies"):
        problem.posterior().predict(sites={"x": NEW})


def test_a_constant_offset_carries_over():
    post = pk.LinearProblem(np.eye(14), COV, DATA, noise_sd=SD, offset=23.0).posterior()
    np.testing.assert_allclose(post.predict(np.eye(14), 0.1).mean, post.mean + 23)
    np.testing.assert_allclose(post.predict(np.eye(14), offset=0).mean, post.mean)


def test_bounds_hold_in_every_draw_or_the_call_raises():
    with pm.Model():
        s = pk.KrylovLinearGaussian("s", np.eye(14), COV, observed=DATA - 23, noise_sd=SD, bounds=(0, 1))
        post, free = (pk.linear_problem("s", bounds=kept).posterior() for kept in (True, False))
        prior = pm.draw(s, 30, random_seed=0)
        with pytest.raises(ValueError, match="has bounds"):
            pk.conditional("new", s, {"x": NEW})
    for draws in (prior, post.sample(30, rng=0), post.sample(30, rng=0, bounds=(None, 5)), post.mode()):
        assert (draws.min(), draws.max()) == (0, 1)
    np.testing.assert_allclose(post.mode(), free.mode(bounds=(0, 1)))
    for answer in (lambda: post.mean, post.sd, lambda: post.predict(np.eye(14)), post.problem.low_rank):
        with pytest.raises(ValueError, match="bounds=False"):
            answer()


MASK = np.arange(12).reshape(3, 4) % 3 > 0
MASKED = {"forward": RNG.random((5, 8)), "observed": RNG.normal(size=5), "noise_sd": 0.3}
MASKED["cov"] = pk.Matern(pk.Grid({"y": range(3), "x": range(4)}, mask=MASK), 0.5, 2.0)


def test_cells_outside_the_mask_are_nan_in_every_answer():
    problem = pk.LinearProblem(**MASKED)
    post, low = problem.posterior(), problem.low_rank(5)
    fields = [post.mean, post.sd().value, post.mode(bounds=(0, None)), post.correlation(1).value, post.resolution(1)]
    fields += [*post.sample(2), *post.sample(1, method="lanczos"), low.mean, low.variance, *low.sample(1)]
    for field in fields:
        np.testing.assert_array_equal(np.isfinite(field), MASK)
    dense = Dense(
        MASKED["forward"],
        MASKED["cov"].dense()[np.ix_(MASK.ravel(), MASK.ravel())],
        MASKED["observed"],
        0.09 * np.eye(5),
    )
    assert post.functional(1.0 * MASK).sd == pytest.approx(dense.cov.sum() ** 0.5)
    assert np.isfinite(pk.LinearProblem(**MASKED, mu=post.mean).posterior().mean[MASK]).all()
    with pytest.raises(ValueError, match="outside the mask"):
        post.functional(np.ones((3, 4)))


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("spelling", ["fixed", "level", "noise"])
def test_cells_outside_the_mask_are_nan_in_a_models_results(spelling):
    with pm.Model():
        given = {"mu": pm.Normal("level")} if spelling == "level" else {}
        given |= {"noise_sd": pm.LogNormal("noise", -1, 0.2)} if spelling == "noise" else {}
        s = pk.KrylovLinearGaussian("s", **MASKED | given)
        pm.Deterministic("total", s[MASK].sum())
        idata = pk.sample(5, **QUICK)
        fields = [
            idata.posterior["s"][0, 0],
            pk.find_MAP()["s"],
            pm.draw(s),
            pk.sample(5, var_names=["total"], **QUICK).krylov["s_sd"],
        ]
        replicas = pm.sample_posterior_predictive(idata, var_names=["s_obs"], progressbar=False)
        pm.Deterministic("everywhere", s.sum())
        with pytest.raises(ValueError, match="'everywhere' reads cells of 's' outside its mask"):
            pk.sample(5, **QUICK)
    for field in fields:
        np.testing.assert_array_equal(np.isfinite(field), MASK)
    np.testing.assert_allclose(idata.posterior["s"].sum(["y", "x"]), idata.posterior["total"])
    assert np.isfinite(replicas.posterior_predictive["s_obs"]).all()


def test_the_prior_variance_of_a_field_includes_its_random_level():
    cov = pk.Matern(pk.Grid({"x": np.arange(5)}), 0.5, 2.0)
    with pm.Model():
        pk.KrylovLinearGaussian("s", np.eye(1, 5), cov, observed=[1.0], noise_sd=1.0, mu=pm.Normal("level", 0, 3))
        problem = pk.linear_problem("s")
    axes = pk.plots.variance_reduction(problem.posterior())
    shown = next(ax.lines[0].get_ydata() for ax in axes if len(ax.lines[0].get_ydata()) == 5)
    np.testing.assert_allclose(shown, (9 + cov.dense()[0]) ** 2 / 11 / 10)
    plt.close("all")
