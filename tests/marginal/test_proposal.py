import numpy as np
import pytest
from scipy import special

from pymc_krylov.marginal.modes import HyperMode
from pymc_krylov.marginal.proposal import fit_mixture


@pytest.mark.parametrize("seed", range(3))
def test_the_proposal_follows_a_narrow_bent_tail(seed):
    def bend(t):
        return -np.exp(2 * t), 0.1 + 0.5 * special.expit(4 * t)

    def density(x):  # as towards zero noise: the likelihood levels off, and the other parameter is pinned
        centre, sd = bend(x[0])
        return -(x[0] ** 2) / 2 + np.log(0.15 + np.exp(-8 * x[0] ** 2)) - ((x[1] - centre) / sd) ** 2 / 2 - np.log(sd)

    rng, nodes = np.random.default_rng(seed), np.linspace(-3, -1, 9)
    mode = HyperMode(np.array([0.0, -1.0]), 0.0, None, np.array([[0.06, -0.12], [-0.12, 0.36]]), 0.0)
    fit = fit_mixture(density, [mode], rng, 160)
    mixture = fit.mixture
    tail, total = np.column_stack([nodes, bend(nodes)[0]]), 2 * np.pi * (0.15 + 17**-0.5)
    assert (np.exp([density(x) for x in tail] - mixture.log_density(tail)) / total).max() < 5
    assert abs(fit.log_mass.value - np.log(total)) < 3 * fit.log_mass.error < 0.15
