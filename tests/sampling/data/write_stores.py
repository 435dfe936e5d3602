"""Wrote the zips in the folders beside it, with a release on the path: `python write_stores.py FOLDER NAME ...`.

`format1` is from commit 52498fc and `format2` from commit 5e94602. They pin those formats, so never write them again
with later code. Those named `*_pymc6` were written under PyMC 6, and the others under PyMC 5.28.
"""

import shutil
import sys
import tempfile
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import zarr

import pymc_krylov as pk

FORWARD = np.array([[1.0, 0, 0, 0, 0], [0, 0.5, 0.5, 0, 0], [0, 0, 0, 0, 1]])
DATA = np.array([0.5, -1.0, 0.8])
RUN = {"chains": 2, "random_seed": 3, "progressbar": False}
CHAIN = {"tune": 100, "compute_convergence_checks": False, "diagnostics": False}


def prior(start=0.0):
    return pk.Matern(pk.Grid({"x": start + np.arange(5.0)}), 0.5, 2.0)


def linear(start=0.0, observed=DATA, **options):
    with pm.Model() as model:
        s = pk.KrylovLinearGaussian("s", FORWARD, prior(start), observed=observed, noise_sd=0.5, **options)
        pm.Deterministic("top", pm.Data("weight", 2.0) * s[0])
    return model


def labelled():
    return linear(observed=pd.Series(DATA, pd.Index(["Aue", "Bonn", "Celle"], name="station")))


def wells():
    table = pd.DataFrame({"x": [0.0, 1.5, 4.0]}, pd.Index(["Aue", "Bonn", "Celle"], name="well"))
    with pm.Model() as model:
        s = pk.KrylovGaussian("s", pk.Matern(pk.Points(table), 0.5, 2.0))
        pm.Normal("y", s + pm.Normal("level", 0, 1), 0.5, observed=DATA)
    return model


def masked():
    grid = pk.Grid({"x": np.arange(5.0)}, mask=[True, True, True, False, True])
    with pm.Model() as model:
        pk.KrylovLinearGaussian("s", FORWARD[:, grid.mask], pk.Matern(grid, 0.5, 2.0), observed=DATA, noise_sd=0.5)
    return model


def unknown_noise(**options):
    with pm.Model() as model:
        sigma = pm.LogNormal("sigma", -0.7, 0.2)
        pk.KrylovLinearGaussian("s", FORWARD, prior(), observed=DATA, noise_sd=sigma, **options)
    return model


def counts(scaled=False, **options):
    with pm.Model() as model:
        cov = pm.LogNormal("eta", 0, 0.1) ** 2 * prior() if scaled else prior()
        pm.Poisson("y", pm.math.exp(pk.KrylovGaussian("s", cov, **options)), observed=[1, 0, 3, 2, 1])
    return model


#: Each store's model, draws and further arguments.
STORES = {
    "finished": (linear, 20, {}),
    "unfinished": (linear, 40, {}),
    "float32": (linear, 20, {"dtype": "float32"}),
    "field_left_out": (linear, 20, {"var_names": ["top"]}),
    "labelled_pymc6": (labelled, 20, {}),
    "effects_pymc6": (wells, 20, {}),
    "masked": (masked, 20, {}),
    "bounded": (partial(linear, bounds=(0, None)), 20, {}),
    "low_rank": (partial(linear, method="low_rank", rank=3), 20, {}),
    "mcmc_independence": (partial(linear, method="independence", rank=3), 10, CHAIN),
    "mcmc_counts": (counts, 10, CHAIN),
    "mcmc_counts_scale_pymc6": (partial(counts, scaled=True), 10, CHAIN),
    "mcmc_counts_pcn": (partial(counts, scaled=True, method="pcn"), 10, CHAIN),
    "mcmc_noise": (unknown_noise, 10, CHAIN),
    "mcmc_noise_pymc6": (unknown_noise, 10, CHAIN),
    "mcmc_noise_surface": (partial(unknown_noise, solver="krylov"), 10, CHAIN),
    "mcmc_noise_field_left_out": (unknown_noise, 10, CHAIN | {"var_names": ["sigma"]}),
}


def full_disk(array, key, values, write=zarr.Array.__setitem__):
    """It fills in the middle of the second chain's second block."""
    if str(array.store_path).endswith("posterior/top") and key == (1, slice(16, 32)):
        raise OSError("No space left on device")
    write(array, key, values)


if __name__ == "__main__":
    for name in sys.argv[2:]:
        model, draws, options = STORES[name]
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            if name == "unfinished":
                stack.enter_context(mock.patch.object(zarr.Array, "__setitem__", full_disk))
            with suppress(OSError):
                pk.sample(draws, model=model(), store=f"{folder}/run", **RUN, **options)
            shutil.make_archive(str(Path(__file__).parent / sys.argv[1] / name), "zip", f"{folder}/run")
