"""The temperature image of Heaton et al. (2019), under full Bayes. It prints the competition's scores."""

import argparse
import time

import arviz as az
import numpy as np
import pymc as pm
from footprint import peak_memory
from scipy import stats

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="an .npz with lat, lon, the image temperature, and the masks train and test")
with np.load(parser.parse_args().file) as file:
    lat, lon, image, train, test = (file[key] for key in ("lat", "lon", "temperature", "train", "test"))
grid = pk.Grid({"y": np.linspace(lat[0], lat[-1], len(lat)), "x": np.linspace(lon[0], lon[-1], len(lon))})
plane = np.stack(np.broadcast_arrays(1.0, (lat - lat.mean())[:, None], lon - lon.mean()), axis=-1)
level, observations = image[train].mean(dtype=float), image[train].astype(float)

with peak_memory() as peak, pm.Model():
    start, angle = time.perf_counter(), pm.Normal("angle", 0, 0.5)
    rough, smooth = (
        pm.LogNormal(f"{name}_sd", np.log(sd), 1) ** 2
        * pk.Matern(grid, nu, pm.LogNormal(f"{name}_ls", np.log(ls), 1, shape=2), rotation=angle)
        for name, nu, sd, ls in (("long", 0.5, 2.0, 0.3), ("short", 1.5, 1.0, 0.03))
    )
    mean = plane[train] @ pm.Normal("trend", 0, 10, shape=3) + pk.KrylovGaussian("s", rough + smooth)[train]
    pm.Normal("readings", level + mean, pm.LogNormal("noise", np.log(0.1), 1), observed=observations)
    idata = pk.sample(100, chains=2, random_seed=0, progressbar=False, diagnostics=False)
    minutes = (time.perf_counter() - start) / 60

draws = {name: each.values.reshape(200, *each.shape[2:]) for name, each in idata.posterior.items()}
hidden = level + draws["trend"] @ plane[test].T + draws["s"][:, test]
gap, sd = image[test] - hidden.mean(axis=0), np.sqrt(hidden.var(axis=0, ddof=1) + np.mean(draws["noise"] ** 2))
z, half = gap / sd, stats.norm.ppf(0.975) * sd
scores = {
    "MAE": np.abs(gap).mean(),
    "RMSE": np.sqrt(np.square(gap).mean()),
    "CRPS": np.mean(sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)),
    "interval score": np.mean(2 * half + 40 * np.maximum(np.abs(gap) - half, 0)),
    "coverage": np.mean(np.abs(gap) <= half),
    "minutes": minutes,
    "peak GB": peak[0],
    "fewest effective draws": min(each.min() for each in az.ess(idata, var_names=["~s"]).values()),
}
print(*(f"{name}: {float(value):.3g}" for name, value in scores.items()), sep="\n")
