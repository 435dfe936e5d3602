"""The stores that the releases wrote open and go on."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import pymc_krylov as pk
from pymc_krylov.sampling import migration

from .data.write_stores import DATA, FORWARD, RUN, STORES, linear

# Chains of ten draws have not mixed.
short_chains = pytest.mark.filterwarnings("ignore:.*(mixed|R-hat|effective sample):pymc_krylov.KrylovWarning")


FOLDER = Path(__file__).parent / "data"
ALL = sorted(file.relative_to(FOLDER).with_suffix("").as_posix() for file in FOLDER.glob("*/*.zip"))


def unpack(name, tmp_path):
    shutil.unpack_archive(FOLDER / f"{name}.zip", path := tmp_path / "run")
    return path, read(path)


def read(path, group="posterior"):
    return xr.open_zarr(path, group=group, consolidated=False).load()


def sample(name, draws, path):
    model, _, options = STORES[Path(name).name]
    return pk.sample(draws, model=model(), store=path, **RUN, **options)


def assert_same_bits(new, old):
    for name, values in old.items():
        found = new[name][:, : values.shape[1]]
        assert (found.dims, found.dtype) == (values.dims, values.dtype)
        assert found.values.tobytes() == values.values.tobytes()


@pytest.mark.parametrize("name", [name for name in ALL if "mcmc" not in name and "unfinished" not in name])
def test_exact_draws_open_and_extend(name, tmp_path):
    path, old = unpack(name, tmp_path)
    diagnostics, opened = read(path, "krylov"), sample(name, 20, path)
    assert_same_bits(opened.posterior, old)
    for key, values in diagnostics.items():
        np.testing.assert_array_equal(opened.krylov[key], values)
    longer, fresh = sample(name, 40, path), sample(name, 40, None)
    assert_same_bits(longer.posterior, old)
    assert_same_bits(read(path), old)
    for key in old:
        np.testing.assert_allclose(longer.posterior[key][:, 20:], fresh.posterior[key][:, 20:], atol=1e-6)
    if name.endswith("field_left_out"):
        field = sample("finished", 40, None).posterior["s"].values
        np.testing.assert_allclose(longer.krylov["s_mean"], field.mean(axis=(0, 1)), atol=1e-9)
        np.testing.assert_allclose(longer.krylov["s_sd"], field.std(axis=(0, 1), ddof=1), atol=1e-9)
    if "effects" in name or "low_rank" in name:
        return
    spread = FORWARD @ np.exp(-np.abs(np.subtract.outer(range(5), range(5))) / 2) @ FORWARD.T + 0.25 * np.eye(3)
    evidence = -(DATA @ np.linalg.solve(spread, DATA) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
    assert pk.summary(longer).loc["log_evidence", "value"] == pytest.approx(evidence)


@pytest.mark.parametrize("version", ["format1", "format2"])
def test_an_unfinished_run_is_finished(version, tmp_path):
    path, old = unpack(f"{version}/unfinished", tmp_path)
    assert np.isnan(old["top"][1, 16:]).all()
    counts = zarr.open_array(path / "progress/counts")[:]
    new, fresh = (sample("unfinished", 40, store).posterior for store in (path, None))
    for chain, finished in enumerate(counts.sum(axis=1)):
        assert_same_bits(new.isel(chain=[chain]), old.isel(chain=[chain], draw=slice(finished)))
        np.testing.assert_allclose(new["top"][chain, finished:], fresh["top"][chain, finished:], atol=1e-9)
    assert 16 <= counts.sum() < 80


def files(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@short_chains
@pytest.mark.parametrize("name", ["format1/finished", "format1/mcmc_counts", "format2/finished", "format2/mcmc_noise"])
def test_a_store_is_migrated_only_to_take_more_draws(name, tmp_path):
    path, old = unpack(name, tmp_path)
    before = files(path)
    sample(name, old.sizes["draw"], path)
    assert before.items() <= files(path).items()
    sample(name, old.sizes["draw"] + 1, path)
    assert json.loads(zarr.open_group(path).attrs["pymc_krylov"])["format_version"] == 3


@short_chains
@pytest.mark.parametrize("name", ["format1/field_left_out", "format1/mcmc_counts"])
@pytest.mark.parametrize(
    ("owner", "step", "calls"), [(migration, "lengthen", 0), *((Path, "replace", k) for k in range(5))]
)
def test_a_migration_that_is_killed_loses_nothing(name, owner, step, calls, tmp_path, monkeypatch):
    path, old = unpack(name, tmp_path)
    real, count = getattr(owner, step), itertools.count()

    def killed(*arguments):
        moving = owner is migration or Path(arguments[1]).parent == path
        if moving and next(count) == calls:
            raise SystemExit
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(owner, step, killed)
        sample(name, 24, path)
    longer = sample(name, 24, path).posterior
    assert_same_bits(longer, old)
    assert all(np.isfinite(each).all() for each in longer.values())
    assert not list(path.glob(".*"))


@short_chains
@pytest.mark.parametrize("name", [name for name in ALL if "mcmc" in name])
def test_chains_open_and_go_on(name, tmp_path):
    path, old = unpack(name, tmp_path)
    assert_same_bits(sample(name, 10, path).posterior, old)
    longer = sample(name, 400 if "pcn" in name else 150, path).posterior
    assert_same_bits(longer, old)
    # The field's mean by importance sampling from the prior.
    rng = np.random.default_rng(0)
    s = rng.multivariate_normal(np.zeros(5), np.exp(-np.abs(np.subtract.outer(range(5), range(5))) / 2), 50_000)
    sigma = rng.lognormal(-0.7, 0.2, (len(s), 1))
    normal = -((s @ FORWARD.T - DATA) ** 2) / (2 * sigma**2) - np.log(sigma)
    weights = np.exp((s * [1, 0, 3, 2, 1] - np.exp(s) if "counts" in name else normal).sum(axis=1))
    if "s" not in longer:
        assert longer["sigma"][:, 10:].mean() == pytest.approx(weights @ sigma[:, 0] / weights.sum(), abs=0.03)
        return
    new = longer["s"].values[:, 10:]
    np.testing.assert_allclose(new.mean(axis=(0, 1)), weights @ s / weights.sum(), atol=0.25)
    assert new.std(axis=1).min() > 0.25


@pytest.mark.parametrize("name", [name for name in ALL if name.endswith(("/finished", "/field_left_out"))])
def test_other_coordinates_are_refused(name, tmp_path):
    path, _ = unpack(name, tmp_path)
    with pytest.raises(ValueError, match="another run.*coordinates"):
        pk.sample(20, model=linear(start=500.0), store=path, **RUN, **STORES[Path(name).name][2])
