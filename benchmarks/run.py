"""The benchmark suite. It prints a Markdown table; every ratio is between rows of one run.

The full setting takes about half an hour on two cores. Peers need interpreters of their own: see docs/speed.md.
"""

import argparse
import logging
import time
import warnings
from functools import partial

import baselines
import numpy as np
from footprint import peak_memory
from measure import HEADER, ours, plain, row, run_peer, sd_error
from threadpoolctl import threadpool_limits

import pymc_krylov as pk
from pymc_krylov.backend.cosines import CosineFilter
from pymc_krylov.backend.threads import limit_threads

LAM = np.sqrt(19.48)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", help="by default all")
parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
for package in ("pymc", "cuqi", "gpytorch"):
    parser.add_argument(f"--{package}", metavar="PYTHON", help=f"an interpreter that has {package}")
options = parser.parse_args()


def sized(full, quick):
    return quick if options.quick else full


def best_time(function, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def fresh_problem(example):
    """With a new covariance, so that its set-up is timed too."""
    return example.problem(lam=LAM, cov=pk.Matern(example.cov.domain, 0.5, 0.25))


def spherical(size=None):
    size = size or sized(128, 12)
    example, case = pk.problems.spherical_means(size), f"spherical {size}²"
    method = baselines.method_two(example.forward, baselines.SquarePrior(size, 0.5, 0.25), example.noise_sd, LAM)
    rate = plain(case, "Method 2", method, 1 if size > 128 else 2)
    for draws in [sized(1000, 40)] + [10] * (size <= 128):
        ours(case, partial(fresh_problem, example), draws, against=rate, check=draws > 10 and size <= 128)


def large():
    spherical(sized(256, 14))


def solvers():
    for size in sized([16, 32, 64], [8]):  # at 128², OpenBLAS can crash in the threaded baseline
        example, case = pk.problems.spherical_means(size), f"spherical {size}²"
        rates = [
            row(case, "dense Cholesky", 1000, best_time(lambda e=example: baselines.dense_cholesky(e, LAM, 1000), 1))
        ]
        make = partial(fresh_problem, example)
        rates += [ours(case, make, 1000, solver=solver) for solver in ("direct", "krylov")]
        ours(case, make, 1000, against=max(rates))


def peers():
    for size, python, names in (
        (32, options.pymc, ["NUTS, dense", "NUTS, dense, low-rank metric", "NUTS, HSGP"]),
        (64, options.cuqi, ["CUQIpy LinearRTO"]),
    ):
        if not python:
            continue
        example, case, rates = pk.problems.spherical_means(size), f"spherical {size}²", []
        arrays = {key: getattr(example.forward, key) for key in ("data", "indices", "indptr", "shape")}
        arrays |= {"size": size, "lam": LAM, "noise_sd": example.noise_sd, "observed": example.observed}
        for name in names:
            draws, effective, seconds, memory = run_peer(name, python, 150 if "NUTS" in name else 60, **arrays)
            error = sd_error(draws, example.problem(lam=LAM)) if len(draws) else ""
            note = "another prior" if "HSGP" in name else "" if len(draws) else "a bound: still in warm-up"
            rate = row(case, name, effective, seconds, "", memory, error, note)
            rates += [rate] * ("HSGP" not in name)
        ours(case, partial(fresh_problem, example), 1000, against=max(rates), check=True)


def priors():
    size = sized(300, 24)
    for nu in (0.5, 1.5, 2.5):
        case, axis = f"prior {size}², ν = {nu}", np.linspace(0, 1, size)
        rate = plain(case, "Lanczos, Laplacian", baselines.prior_lanczos(baselines.SquarePrior(size, nu, 0.25)))
        seconds = best_time(lambda nu=nu, x=axis: pk.Matern(pk.Grid({"y": x, "x": x}), nu, 0.25).sample(100, rng=0), 1)
        row(case, "ours", 100, seconds, error="exact", note=f"**{100 / seconds / rate:.3g}×**")


def method_one():
    example, draws = pk.problems.spherical_means(sized(128, 12)), sized(500, 20)
    hybrid = example.problem().hybrid(stop="paper")
    approximation = example.problem(lam=hybrid.lam).low_rank(hybrid.rank - 1)
    runs = [partial(source.sample, draws, rng=0) for source in (example.cov, approximation)]
    prior, seconds = np.min([[best_time(run, 1) for run in runs] for _ in range(7)], axis=0)  # in turn, against drift
    row(
        f"spherical {len(example.truth)}²",
        "Method 1",
        draws,
        seconds,
        note=f"rank {approximation.rank}; {seconds / prior:.2f} prior draws each",
    )


def dynamic():
    size, frames = sized((64, 20), (8, 3))
    example = pk.problems.dynamic(size, frames=frames)
    paper_lam = np.sqrt(example.problem(noise_sd=np.sqrt(0.02)).hybrid(stop="paper").lam)
    for setting, noise_sd, lam in (("the paper's settings", 1.0, paper_lam), ("true noise", example.noise_sd, LAM)):
        case, prior = f"dynamic {size}² × {frames}, {setting}", baselines.FramesPrior(size, frames)
        rate = plain(case, "Method 2", baselines.method_two(example.forward, prior, noise_sd, lam))
        ours(case, lambda sd=noise_sd, lam=lam: example.problem(noise_sd=sd, lam=lam), sized(100, 10), against=rate)


def in_model(case, name, given, draws, against=None, **settings):
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    with peak_memory() as peak, pm.Model():
        start = time.perf_counter()
        pk.KrylovLinearGaussian("s", **given)
        sample = pk.sample if name.startswith("pk") else pm.sample
        idata = sample(draws // 2, chains=2, random_seed=0, progressbar=False, **settings)
        seconds = time.perf_counter() - start
    note = f"**{draws / seconds / against:.3g}×**" if against else ""
    return row(
        case, name, draws, seconds, "", f"{peak[0]:.2f}", f"≤ {float(idata.sample_stats['s_error'].max()):.1g} sd", note
    )


def arguments(example):
    return {key: getattr(example, key) for key in ("forward", "cov", "observed", "noise_sd")} | {"lam": LAM}


def bare():
    size, draws = sized((128, 1000), (12, 20))
    case, given = f"spherical {size}²", lambda: arguments(pk.problems.spherical_means(size))
    rate = in_model(case, "pk.sample, no diagnostics", given(), draws, diagnostics=False)
    in_model(case, "pm.sample, no checks", given(), draws, rate, cores=2, compute_convergence_checks=False)


def checks():
    """With pk.sample's diagnostics, and with PyMC's convergence checks on every cell."""
    size, draws = sized((128, 1000), (6, 20))
    for name in ("pk.sample", "pm.sample"):
        with warnings.catch_warnings():  # this λ is the paper's, not the best for these data
            warnings.filterwarnings("ignore", ".*The data contradict")
            in_model(f"spherical {size}²", f"{name}, defaults", arguments(pk.problems.spherical_means(size)), draws)


def deblurring():
    import pylops

    size, taps = sized(256, 16), np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
    blur = pylops.signalprocessing.Convolve2D((size, size), np.outer(taps, taps) / taps.sum() ** 2, offset=(4, 4))
    axis, rng, case = np.linspace(0, 1, size), np.random.default_rng(0), f"deblurring {size}², PyLops"
    cov = pk.Matern(pk.Grid({"y": axis, "x": axis}), 0.5, 0.25)
    truth = cov.sample(1, rng=rng).ravel() / LAM
    given = {
        "forward": blur,
        "cov": cov,
        "observed": blur @ truth + rng.normal(0, 0.01, size**2),
        "noise_sd": 0.01,
        "lam": LAM,
    }
    rate = plain(case, "plain CG", baselines.plain_cg(blur, baselines.SquarePrior(size, 0.5, 0.25), truth, 0.01, LAM))
    in_model(
        case, "pm.sample, no checks", given, sized(100, 10), rate, cores=2, tune=0, compute_convergence_checks=False
    )


def effects():
    """One field; then a second one and group effects beside it. Both as point data and as tomography."""
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    size, count, groups, draws = sized((256, 20_000, 1000, 1000), (12, 100, 5, 20))
    rng, axis, rays = np.random.default_rng(0), np.linspace(0, 1, size), pk.problems.straight_rays(size).forward
    grid = pk.Grid({"y": axis, "x": axis})
    for kind, forward in (("points", grid.observe(rng.random((count, 2)))), ("rays", rays / rays.sum(axis=1).mean())):
        group, rate = rng.integers(groups, size=forward.shape[0]), None
        for name, parts in (
            ("one field", [(1.0, 0.5, 0.25)]),
            ("two, and effects", [(1.0, 0.5, 0.25), (0.5, 1.5, 0.03)]),
        ):
            truth = sum(sd * pk.Matern(grid, nu, ls).sample(1, rng=rng).ravel() for sd, nu, ls in parts)
            data = (
                forward @ truth + rng.normal(0, 0.1, len(group)) + (len(parts) - 1) * rng.normal(0, 0.3, groups)[group]
            )
            with peak_memory() as peak, pm.Model():
                start = time.perf_counter()
                covs = [sd**2 * pk.Matern(grid, nu, ls) for sd, nu, ls in parts]
                mean = pk.matvec(forward, sum(pk.KrylovGaussian(f"s{number}", cov) for number, cov in enumerate(covs)))
                mean += pm.Normal("effect", 0, 0.3, shape=groups)[group] if len(parts) > 1 else 0
                pm.Normal("data", mean, 0.1, observed=data)
                idata = pk.sample(draws // 2, chains=2, random_seed=0, progressbar=False, diagnostics=False)
                seconds = time.perf_counter() - start
            error = f"≤ {float(idata.sample_stats['s0_error'].max()):.1g} sd"
            note = f"**{seconds * rate / draws:.3g}× the time**" if rate else ""
            rate = row(f"{size}², {len(group)} {kind}", name, draws, seconds, "", f"{peak[0]:.2f}", error, note)
            del idata


def scaling():
    """The same 864 rays on ever finer grids. Writes scaling.png."""
    import tracemalloc

    import matplotlib.pyplot as plt

    sizes, seconds, memory = np.array(sized([64, 128, 256, 512], [8, 16])), [], []
    for size in sizes:
        example = pk.problems.straight_rays(size)
        tracemalloc.start()
        seconds.append(1 / ours(f"rays {size}²", lambda e=example: e.problem(lam=LAM), 200))
        memory.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    figure, axes = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
    for ax, values, label in zip(
        axes, (seconds, memory), ("seconds a draw, with set-up", "peak allocation (MB), with the draws")
    ):
        slope = np.polyfit(np.log(sizes**2), np.log(values), 1)[0]
        ax.loglog(sizes**2, values, "o-", label=f"n^{slope:.2f}")
        ax.set(xlabel="unknowns n", ylabel=label)
        ax.legend()
    figure.savefig("scaling.png", dpi=80)


def kriging():
    for count in sized([8000, 30000], [300]):
        rng, case = np.random.default_rng(0), f"{count} scattered sites"
        sites = rng.random((count, 2))
        data = (
            np.sin(9 * sites[:, 0]) * np.cos(7 * sites[:, 1])
            + 0.5 * np.sin(60 * sites[:, 0] * sites[:, 1])
            + rng.normal(0, 0.1, count)
        )

        def make(sites=sites, data=data):
            domain = pk.Points(sites)
            return pk.LinearProblem(domain.observe(sites), pk.Matern(domain, 1.5, 0.1), data, noise_sd=0.1)

        ours(case, make, 100)
        matrix = np.full((count, count), 0.5, order="F")
        np.fill_diagonal(matrix, 1.0)
        seconds = best_time(partial(baselines.large_cholesky, matrix), 1)
        row(case, "dense Cholesky alone", 0, seconds, memory=f"{matrix.nbytes / 1e9:.2f}", note="no draws")
        del matrix
        for name, python in (("GPyTorch", options.gpytorch), ("HSGP", options.pymc)):
            if python and (count <= 8000 or name == "HSGP"):  # GPyTorch holds several n × n matrices
                mean, _, seconds, memory = run_peer(name, python, 0, sites=sites, observed=data, noise_sd=0.1)
                exact = make().posterior().predict(make().domain.observe(sites[:32]))
                error = f"mean {np.sqrt(np.mean(((mean[0, :32] - exact.mean) / exact.sd) ** 2)):.2g} sd"
                row(case, name, 0, seconds, "", memory, error, "the mean alone")


def limits():
    """Each kernel's time for one float32 column on one core, against what arithmetic and memory allow."""
    size, width = sized(128, 24), 32
    system = pk.problems.spherical_means(size).problem().system
    n, nnz, G = size**2, system.forward.entries.nnz, system.cov.inverse_cholesky[0]
    cosines = CosineFilter(np.ones((size, size)))
    x, square, big = np.ones((n, width), np.float32), np.ones((1500, 1500), np.float32), np.ones(sized(2**25, 2**18))
    with limit_threads(1), threadpool_limits(1):
        flops, bandwidth = 2 * 1500**3 / best_time(lambda: square @ square), big.nbytes / best_time(lambda: big @ big)
        kernels = {
            "sparse product": (lambda: system.forward.apply(x), 2 * nnz, 8 * nnz / width + 4 * (n + system.size)),
            "FFT product": (lambda: system.cov.apply(x), 15 * n * np.log2(4 * n), 8 * n),
            "Vecchia factor": (lambda: G.apply(x), 2 * G.entries.nnz, 8 * G.entries.nnz / width + 8 * n),
            "cosine transform and back": (lambda: cosines(x), 5 * n * np.log2(n), 8 * n),
        }
        for name, (kernel, work, traffic) in kernels.items():
            seconds, floor = best_time(kernel, 10) / width, max(work / flops, traffic / bandwidth)
            print(f"{name}: {1e3 * seconds:.3f} ms; the limit is {1e3 * floor:.3f} ms, so {floor / seconds:.0%}")
    print(f"One core: {flops / 1e9:.0f} Gflop/s in float32, {bandwidth / 1e9:.0f} GB/s")


CASES = [
    spherical,
    solvers,
    peers,
    priors,
    method_one,
    deblurring,
    bare,
    checks,
    dynamic,
    effects,
    scaling,
    kriging,
    large,
    limits,
]
if __name__ == "__main__":
    pk.problems.spherical_means(48).problem().posterior(solver="krylov").sample(2, rng=0)  # loads the compiled kernels
    print(HEADER)
    for benchmark in [{case.__name__: case for case in CASES}[name] for name in options.cases] or CASES:
        benchmark()
