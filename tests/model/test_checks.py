import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_krylov as pk

from ..helpers import make_case
from ..steps.test_linear import model_of


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The data contradict")
def test_leave_one_out_ranks_the_true_model_first():
    case = make_case((9, 12), m=200)
    variants = {"smooth": {"cov": pk.Matern(case.grid, 2.5, 3.0)}, "true": {}, "noisy": {"noise_sd": 1.5}}
    results = {
        name: pk.loo(pk.sample(2, model=model_of(case, **changes), progressbar=False))
        for name, changes in variants.items()
    }
    assert az.compare(results).index[0] == "true"
    assert f"{case.problem().posterior().loo().elpd.value:.2f}" in str(results["true"])


def test_contradicted_noise_warns_and_log_likelihood_comes_only_on_request():
    model = model_of(make_case((9, 12), m=200), noise_sd=2.0)
    with pytest.warns(pk.KrylovWarning, match="contradict the stated noise"):
        idata = pk.sample(2, model=model, progressbar=False)
    with pytest.warns(pk.KrylovWarning, match="contradict the stated noise"):
        pk.loo(idata)
    assert not hasattr(idata, "log_likelihood")
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    assert idata.log_likelihood["s_obs"].shape == (4, 2, 200)


def test_leave_one_out_takes_the_datum_out_of_the_hyperparameters_too():
    case, logs = make_case(), np.linspace(-3, 1, 200)
    with pm.Model():
        pk.KrylovLinearGaussian("s", **(case.kwargs | {"noise_sd": pm.LogNormal("sigma", -1, 0.5)}))
        idata = pk.sample(300, tune=100, chains=1, random_seed=0, progressbar=False)
    posts = [case.problem(noise_sd=np.exp(log)).posterior() for log in logs]
    joint = np.array([post.information().log_evidence.value for post in posts]) + stats.norm(-1, 0.5).logpdf(logs)
    without = joint[:, None] - np.array([post.loo().log_density for post in posts])
    value, error = pk.summary(idata).loc["elpd_loo"]
    assert value == pytest.approx((special.logsumexp(joint) - special.logsumexp(without, axis=0)).sum(), abs=4 * error)
    assert "averaged over" in pk.summary(idata).attrs["loo"]


def test_plots_show_the_field_the_right_way_up_with_its_mask_and_names():
    depth, x = np.linspace(0, 2, 3), np.linspace(0, 3, 4)
    grid = pk.Grid({"x": x, "depth $_$": depth}, mask=np.arange(12).reshape(4, 3) != 5)
    with pm.Model():
        pk.KrylovLinearGaussian(
            "a $^$ <b>", np.eye(2, 12), pk.Matern(grid, 0.5, 1.0), observed=[1.0, 0.0], noise_sd=0.5
        )
        idata = pk.sample(5, progressbar=False, random_seed=0)
    ax = plt.subplots()[1]
    assert pk.plots.posterior(idata, ax=ax) is ax
    ax.figure.canvas.draw()
    shown = ax.collections[0].get_array()
    assert (ax.get_xlabel(), ax.yaxis_inverted(), shown.mask.sum(), bool(shown.mask[2, 1])) == ("x", True, 1, True)
    np.testing.assert_allclose(shown[0], idata.posterior["a $^$ <b>"].mean(["chain", "draw"])[:, 0])
    plt.close("all")


def test_chosen_slices_are_shown_and_named_and_gaps_are_blank():
    grid = pk.Grid({"depth": [1.0, 2.0, 3.0], "north": 6e6 + np.arange(2.0), "east": np.arange(4.0)})
    values = np.where(np.arange(24) == 17, np.nan, np.arange(24.0)).reshape(grid.shape)
    axes = pk.plots.field(values, grid, select={"depth": [2, 0]})
    assert [ax.get_title() for ax in axes] == ["depth = 3", "depth = 1"]
    np.testing.assert_array_equal(axes[0].collections[0].get_array().filled(np.nan), values[2])
    assert pk.plots.field(values, grid, select={"north": 1}).get_title() == "north = 6000001"
    with pytest.raises(ValueError, match="must be an index below 3"):
        pk.plots.field(values, grid, select={"depth": 2.0})
