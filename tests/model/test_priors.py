import numpy as np
import pymc as pm
import pytest

import pymc_krylov as pk


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_pc_prior_has_its_published_density(dim):
    with pm.Model() as model:
        eta, _ = pk.pc_prior("s", dim=dim, eta_above=(2.0, 0.1), ls_below=(5.0, 0.2))
    ls, rate = np.array([1.0, 7.0, 90.0]), -np.log(0.2) * 5 ** (dim / 2)
    found = np.exp(pm.logp(model["s_decay"], 1 / ls).eval()) / ls**2
    np.testing.assert_allclose(
        found, dim / 2 * rate * ls ** (-dim / 2 - 1) * np.exp(-rate * ls ** (-dim / 2)), rtol=1e-6
    )
    assert np.exp(pm.logcdf(eta, 2.0).eval()) == pytest.approx(0.9)


@pytest.mark.parametrize("pair", [2.0, (0.05, 2.0), (-1.0, 0.5)])
def test_a_wrong_pair_adds_nothing_to_the_model(pair):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match="ls_below"):
        pk.pc_prior("s", dim=2, eta_above=(2.0, 0.1), ls_below=pair)
    assert not model.named_vars
