import shutil

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
import zarr

import pymc_krylov as pk

from .data.write_stores import DATA, FORWARD, RUN, STORES, linear, prior
from .test_releases import unpack
from .test_store import contents

WAYS = ["flipped", "zeroed", "cut", "deleted"]


def damage(file, how):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.unlink()
    if how != "deleted":
        file.write_bytes({"flipped": data, "zeroed": bytes(len(data)), "cut": data[: len(data) // 2]}[how])


def sample(name, path, draws=None):
    model, own, options = STORES[name]
    return pk.sample(draws or own, model=model(), store=path, **RUN, **options)


def tree(path):
    return xr.open_datatree(path, engine="zarr", consolidated=False).load()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    for name in ("field_left_out", "mcmc_counts"):
        sample(name, folder / name)
    return folder


def test_every_array_has_zarrs_checksum_and_all_its_chunks(whole):
    members = zarr.open_group(whole / "field_left_out", mode="r").members(max_depth=None)
    arrays = [node for _, node in members if isinstance(node, zarr.Array)]
    assert len({array.path.split("/")[0] for array in arrays}) == 6
    for array in arrays:
        assert array.metadata.codecs[-1].to_dict()["name"] == "crc32c"
        assert array.nchunks_initialized == array.nchunks, array.path


@pytest.mark.parametrize("how", WAYS)
@pytest.mark.parametrize(
    "files",
    [
        "posterior/top/c/0/0 sample_stats/s_iterations/c/1/0 posterior/draw/c/0 krylov/s_missing/c "
        "observed_data/s_obs/c/0 constant_data/weight/c sample_stats/chain/c/0",
        "progress/s_moments/c/0/0/0/0 progress/counts/c/1/0 krylov/s_kl/zarr.json posterior/top/zarr.json "
        "sample_stats/zarr.json progress/counts/zarr.json progress/chain_0/zarr.json",
    ],
    ids=["chunks", "progress and metadata"],
)
def test_what_is_damaged_is_made_again(whole, tmp_path, files, how):
    path = shutil.copytree(whole / "field_left_out", tmp_path / "run")
    for file in files.split():
        damage(path / file, how)
    with pytest.warns(pk.KrylovWarning, match=f"run was damaged in .* and {len(files.split()) - 3} more"):
        sample("field_left_out", path)
    found = tree(path)
    for group, expected in tree(whole / "field_left_out").children.items():
        xr.testing.assert_allclose(found[group].to_dataset(), expected.to_dataset(), atol=1e-9)


@pytest.mark.parametrize("how", WAYS)
@pytest.mark.parametrize("file", ["zarr.json", "progress/chain_1/zarr.json", "posterior/s/c/1/0/0"])
def test_what_cannot_be_made_again_is_refused_and_untouched(whole, tmp_path, file, how):
    path = shutil.copytree(whole / "mcmc_counts", tmp_path / "run")
    damage(path / file, how)
    before = contents(path)
    with pytest.raises(ValueError, match=f"run is damaged in {file.removesuffix('/zarr.json')}"):
        sample("mcmc_counts", path, 20)
    assert contents(path) == before


@pytest.mark.parametrize("how", ["cut", "deleted"])
def test_a_lost_chunk_of_format_one_is_drawn_again(tmp_path, how):
    path, old = unpack("format1/finished", tmp_path)
    damage(path / "posterior/s/c/1/0/0", how)
    with pytest.warns(pk.KrylovWarning, match="damaged in posterior/s/c/1/0/0"):
        new = sample("finished", path).posterior["s"].values
    np.testing.assert_array_equal(new[0], old["s"][0])
    np.testing.assert_array_equal(new[1, 16:], old["s"][1, 16:])
    np.testing.assert_allclose(new[1, :16], sample("finished", None).posterior["s"][1, :16], atol=1e-9)


def test_a_variable_that_format_one_has_lost_is_not_left_out(tmp_path):
    path, _ = unpack("format1/finished", tmp_path)
    (path / "posterior/top/zarr.json").unlink()
    with pytest.raises(ValueError, match="run is damaged in posterior/top"):
        sample("finished", path)


def test_data_may_gain_labels_but_not_change_them(tmp_path):
    def run(path, stations):
        model = linear()
        model.add_coord("station", stations)
        model.named_vars_to_dims["s_obs"] = ("station",)
        return pk.sample(24, model=model, store=path, **RUN)

    path, old = unpack("format1/finished", tmp_path)
    for store in (path, path, tmp_path / "new", tmp_path / "new"):
        idata = run(store, ["a", "b", "c"])
        assert np.array_equal(idata.posterior["s"][:, :20], old["s"]) == (store == path)
        assert list(idata.observed_data["station"].values) == ["a", "b", "c"]
    with pytest.raises(ValueError, match="another run.*coordinates of s_obs"):
        run(tmp_path / "new", ["a", "b", "d"])


def test_a_store_keeps_the_statistics_that_it_began_with(tmp_path):
    path, _ = unpack("format1/finished", tmp_path)
    (path / "sample_stats/s_iterations").rename(path / "sample_stats/retired")
    stats = sample("finished", path, 40).sample_stats
    assert "s_iterations" not in stats
    np.testing.assert_array_equal(np.isnan(stats["retired"][0]), np.arange(40) >= 20)


@pytest.mark.parametrize(
    "labels",
    [
        ["Aue", "Köln", "Celle"],
        pd.date_range("2020-01-01 00:00:00.5", periods=3, freq="h"),
        pd.date_range("2020-01-01", periods=3, tz="Europe/Berlin"),
        np.array(["1500-01-01", "1600-01-01", "1700-01-01"], "M8[s]"),
        [0, 1, 2],
        [("a", "x"), ("a", "y"), ("b", "x")],
    ],
    ids=["text", "dates", "time zone", "early dates", "integers", "pairs"],
)
def test_coordinates_are_stored_and_identify_the_run(tmp_path, labels):
    def run(labels, draws, store=tmp_path / "run"):
        with pm.Model(coords={"site": labels}):
            s = pk.KrylovLinearGaussian("s", FORWARD, prior(), observed=DATA, noise_sd=0.5)
            pm.Deterministic("seen", pm.Data("gain", np.ones(3), dims="site") * s[:3], dims="site")
            return pk.sample(draws, store=store, diagnostics=False, **RUN).posterior["seen"]

    run(labels, 2)
    xr.testing.assert_allclose(run(labels, 3), run(labels, 3, None))
    with pytest.raises(ValueError, match="another run.*coordinates of seen"):
        run(labels[::-1], 3)
