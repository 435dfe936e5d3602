import numpy as np
import pymc as pm
import pytest

import pymc_krylov as pk


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_pc_prior_has_its_published_density(dim):
    with pm.Model() as model:
        pk.pc_prior("s", dim=dim, eta_above=(2.0, 0.1), ls_below=(5.0, 0.2))
    ls, rate = np.array([1.0, 7.0, 90.0]), -np.log(0.2) * 5 ** (dim / 2)
    found = np.exp(pm.logp(model["s_log_ls"], np.log(ls)).eval()) / ls
    np.testing.assert_allclose(
        found, dim / 2 * rate * ls ** (-dim / 2 - 1) * np.exp(-rate * ls ** (-dim / 2)), rtol=1e-6
    )
    assert np.exp(pm.logcdf(model["s_shrinkage"], -np.log(4.0)).eval()) == pytest.approx(0.01)


@pytest.mark.parametrize("pair", [2.0, (0.05, 2.0), (-1.0, 0.5)])
def test_a_wrong_pair_adds_nothing_to_the_model(pair):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match="ls_below"):
        pk.pc_prior("s", dim=2, eta_above=(2.0, 0.1), ls_below=pair)
    assert not model.named_vars


def test_data_that_say_nothing_leave_the_fit_at_the_priors_centre():
    with pm.Model():
        eta, ls = pk.pc_prior("s", dim=1, eta_above=(2.0, np.exp(-1)), ls_below=(5.0, np.exp(-1)))
        pk.KrylovLinearGaussian(
            "s", np.eye(2), eta**2 * pk.Matern(pk.Grid({"x": [0, 1]}), 0.5, ls), observed=[0, 1], noise_sd=1e3
        )
        fit = pk.find_MAP()
    np.testing.assert_allclose([fit["s_eta"], fit["s_ls"]], [2, 5], rtol=0.05)
