"""Daily readings at stations: a season, a weather field, station effects and a covariate. Writes space_time.png."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_krylov as pk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="few days and stations")
length, count = (8, 6) if parser.parse_args().quick else (40, 20)

rng = np.random.default_rng(0)
days, sites = pk.Grid({"day": np.arange(length)}), pk.Points(rng.uniform(0, 100, (count, 2)))
slow, fast = pk.Matern(days, 1.5, 10.0), pk.Kronecker(pk.Matern(days, 0.5, 2.0), pk.Matern(sites, 0.5, 40.0))
truth = slow.sample(1, rng=rng).T + 0.5 * fast.sample(1, rng=rng)[0] + rng.normal(0, 0.4, count)
seen = rng.random(truth.shape) < 0.8
seen[length // 3 : 2 * length // 3, 0] = False  # the first station breaks down
day, site = np.nonzero(seen)
wind = rng.normal(size=len(day))
observations = truth[seen] - 0.4 * wind + rng.normal(0, 0.2, len(day))

with pm.Model():
    season, weather = (
        pk.KrylovGaussian("season", slow),
        pk.KrylovGaussian("weather", pm.LogNormal("eta", -1, 1) ** 2 * fast),
    )
    station = pm.Normal("station", 0, pm.LogNormal("tau", -1, 1), dims="site")
    level = pm.Deterministic("level", season[:, None] + weather + station, dims=("day", "site"))
    pm.Normal(
        "readings", level[day, site] + pm.Normal("slope") * wind, pm.LogNormal("noise", -1, 1), observed=observations
    )
    posterior = pk.sample(10 * length, chains=2, random_seed=0).posterior

for name, true in {"eta": 0.5, "tau": 0.4, "noise": 0.2, "slope": -0.4}.items():
    print(f"{name}: {posterior[name].mean():.2f} ± {posterior[name].std():.2f}, truly {true}")
low, middle, high = posterior["level"][..., 0].quantile([0.025, 0.5, 0.975], ["chain", "draw"])
figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.fill_between(range(length), low, high, alpha=0.3, label="95% interval")
ax.plot(middle, label="posterior median")
ax.plot(truth[:, 0], "k:", label="truth")
ax.plot(day[site == 0], (observations + 0.4 * wind)[site == 0], "k.", label="readings, less the wind's effect")
ax.set(xlabel="day", ylabel="level at the first station")
ax.legend(fontsize="small")
figure.savefig("space_time.png", dpi=80)
