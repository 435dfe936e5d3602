"""Simulated disease maps, beside nutpie on the same model written by hand. Every ratio is within one run."""

import argparse
import logging

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from measure import timed
from scipy import sparse, spatial

import pymc_krylov as pk

RUN = {"random_seed": 0, "progressbar": False}


def row(case, method, seconds, memory, note):
    print(f"| {case} | {method} | {seconds:.3g} | {memory} | {note} |", flush=True)


def neighbours(count, rng):
    """Of the Voronoi cells of random points."""
    corners = spatial.Delaunay(rng.random((count, 2))).simplices
    joined = sparse.csr_array((np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, axis=1).ravel())))
    return 1.0 * (joined + joined.T > 0)


def simulated(count):
    rng = np.random.default_rng(0)
    adjacency, expected = neighbours(count, rng), rng.gamma(4, 2, count)
    smooth = pk.ICAR(pk.Graph(adjacency))
    risk = 0.5 * (0.7**0.5 * smooth.sample(1, rng=rng)[0] + 0.3**0.5 * rng.standard_normal(count))
    return adjacency, smooth.scales[0], expected, rng.poisson(expected * np.exp(risk))


def bym2(adjacency, scale, expected, counts, by_hand=False):
    with pm.Model() as model:
        sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 0.5, 0.5)
        if by_hand:
            first, second = sparse.triu(adjacency).nonzero()
            smooth = pm.Flat("smooth", shape=len(counts))
            pm.Potential("icar", -((smooth[first] - smooth[second]) ** 2).sum() / 2 - (smooth.mean() / 0.001) ** 2 / 2)
            risk = sigma * (pt.sqrt(rho / scale) * smooth + pt.sqrt(1 - rho) * pm.Normal("own", shape=len(counts)))
        else:
            areas = pk.Graph(adjacency)
            risk = pk.KrylovGaussian("risk", sigma**2 * (rho * pk.ICAR(areas) + (1 - rho) * pk.Independent(areas)))
        pm.Poisson("counts", expected * pt.exp(pm.Normal("level") + risk), observed=counts)
    return model


def least_effective(idata, names):
    return min(float(az.ess(idata.posterior[name].values)) for name in names)


def areas():
    """BYM2 counts. A rate is the effective draws a second of the worst hyperparameter."""
    for count in (60,) if options.quick else (70_000,):
        data, rival = simulated(count), None
        draws, names = 30 if options.quick else options.draws, ["sigma", "rho", "level"]
        if options.nutpie:
            idata, seconds, memory = timed(
                lambda data=data, names=names: pm.sample(
                    options.draws, model=bym2(*data, by_hand=True), nuts_sampler="nutpie", var_names=names, **RUN
                )
            )
            rival = least_effective(idata, names) / seconds
            row(f"{count} areas", f"nutpie, {options.chains * draws} draws", seconds, memory, f"rate {rival:.3g}")
        idata, seconds, memory = timed(lambda data=data, draws=draws: pk.sample(draws, model=bym2(*data), **RUN))
        rate = least_effective(idata, names) / seconds
        row(
            f"{count} areas",
            f"sample, {options.chains * draws} draws",
            seconds,
            memory,
            f"rate {rate:.3g}" + (f", **{rate / rival:.3g}×**" if rival else ""),
        )


def growth():
    pk.find_MAP(model=bym2(*simulated(600)))  # compiles
    earlier = None
    for count in () if options.quick else (7000, 70_000):
        data = simulated(count)
        _, seconds, memory = timed(lambda data=data: pk.find_MAP(model=bym2(*data)))
        row(f"{count} areas", "find_MAP", seconds, memory, f"n^{np.log10(seconds / earlier):.2f}" if earlier else "")
        earlier = seconds


def years():
    """Counts by area and year: a trend, a map, and a map that wanders."""
    count, length, draws = (30, 4, 30) if options.quick else (3000, 20, options.draws)
    rng = np.random.default_rng(0)
    time, space = pk.RandomWalk(pk.Grid({"year": np.arange(length)})), pk.ICAR(pk.Graph(neighbours(count, rng)))
    covs, sds = (
        {"trend": time, "place": space, "change": pk.Kronecker(time, space)},
        {"trend": 0.2, "place": 0.4, "change": 0.15},
    )
    truth = {name: sds[name] * cov.sample(1, rng=rng)[0] for name, cov in covs.items()}
    expected = rng.gamma(4, 2, count)
    counts = rng.poisson(expected * np.exp(truth["trend"][:, None] + truth["place"] + truth["change"]))
    with pm.Model() as model:
        trend, place, change = (
            pk.KrylovGaussian(name, pm.HalfNormal(f"{name}_sd") ** 2 * cov) for name, cov in covs.items()
        )
        pm.Poisson("counts", expected * pt.exp(pm.Normal("level") + trend[:, None] + place + change), observed=counts)
    idata, seconds, memory = timed(lambda: pk.sample(draws, model=model, **RUN))
    posterior, names = idata.posterior, [f"{name}_sd" for name in covs]
    r_hat = max(float(az.rhat(posterior[name].values)) for name in [*names, "level"])
    scores = [
        float(abs(posterior[f"{name}_sd"].mean() - sd) / posterior[f"{name}_sd"].std()) for name, sd in sds.items()
    ]
    low, high = np.quantile(posterior["change"], [0.025, 0.975], axis=(0, 1))
    note = (
        f"R̂ {r_hat:.3f}, {least_effective(idata, names):.0f} effective draws; the true sds within {max(scores):.1f} sd, and "
        f"{np.mean((low < truth['change']) & (truth['change'] < high)):.1%} of the changes in their 95% intervals"
    )
    row(f"{count} areas × {length} years", f"sample, {options.chains * draws} draws", seconds, memory, note)


CASES = [areas, growth, years]
if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--nutpie", action="store_true", help="time it too; it must be installed")
    parser.add_argument("--draws", type=int, default=500, help="in each chain")
    parser.add_argument("--chains", type=int, default=2)
    options = parser.parse_args()
    RUN["chains"] = options.chains
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print("| Case | Method | Seconds | Peak GB | Note |\n" + "|---" * 5 + "|")
    for benchmark in [{case.__name__: case for case in CASES}[name] for name in options.cases] or CASES:
        benchmark()
