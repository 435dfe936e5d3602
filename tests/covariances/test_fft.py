"""The convolution in vector lanes, and the draws by circulant embedding."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

import pymc_krylov as pk
from pymc_krylov.backend import cosines, lane_fft


@given(st.lists(st.integers(1, 11), min_size=2, max_size=3), st.integers(10, 40), st.booleans(), st.booleans())
def test_lanes_give_each_column_its_own_precision(shape, width, single, rotated):
    rng, grid = np.random.default_rng(0), pk.Grid({name: np.arange(size) for name, size in zip("abc", shape)})
    turn = np.linalg.qr(rng.normal(size=(len(shape),) * 2))[0] if rotated else None
    cov = pk.Matern(grid, 1.5, [2.0, 5.0, 1.0][: len(shape)], rotation=turn)
    sizes = 10.0 ** rng.integers(-12, 12, width) * (np.arange(width) != 2)
    block = (rng.normal(size=(grid.size, width)) * sizes).astype("f4" if single else "f8")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lane_fft, "_FEWEST_ENTRIES", 0)
        image = (product := cov.make_product()).apply(block)
    assert product._lanes
    assert (np.abs(image - cov.dense() @ block) <= 300 * np.finfo(block.dtype).eps * sizes).all()


@given(
    st.lists(st.sampled_from([1, 2, 3, 5, 6, 7, 8, 15, 25]), min_size=1, max_size=3), st.integers(10, 40), st.booleans()
)
def test_a_cosine_filter_is_scipys_in_each_columns_own_precision(shape, width, single):
    rng, axes = np.random.default_rng(0), range(len(shape))
    weights, sizes = rng.random(shape), 10.0 ** rng.integers(-12, 12, width) * (np.arange(width) != 2)
    block = (rng.normal(size=(weights.size, width)) * sizes).astype("f4" if single else "f8")
    waves = fft.dctn(block.astype(float).reshape(*shape, width), axes=axes)
    expected = fft.idctn(waves * weights[..., None], axes=axes).reshape(block.shape)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lane_fft, "_FEWEST_ENTRIES", 0)
        if 7 not in shape:
            patch.delattr(cosines, "cosine_transform")  # the lanes must do it
        image = cosines.CosineFilter(weights)(block)
    assert image.dtype == block.dtype
    assert (np.abs(image - expected) <= 50 * np.finfo(block.dtype).eps * sizes).all()


def test_large_draws_take_numpys_own_stream():
    root = pk.Matern(pk.Grid({"y": np.arange(150), "x": np.arange(300)}), 0.5, 9.0).root
    noise = np.random.default_rng(3).standard_normal(root.periods)
    waves = np.fft.fft2(noise * root.amplitude)[:150, :300]
    drawn = root.draw([np.random.default_rng(3)], 0.01)[0]
    np.testing.assert_allclose(drawn.reshape(150, 300), waves.real - waves.imag, atol=1e-12)


def test_a_quasi_periodic_kernel_has_an_exact_root():
    years, gp = np.arange(2200) / 52, pm.gp.cov
    cov = pk.Covariance(pk.Grid({"year": years}), gp.ExpQuad(1, ls=400.0) * gp.Periodic(1, period=1.0, ls=0.6))
    rows, errors = cov.root.apply(np.eye(cov.root.size), 0.01)
    expected = np.exp(-((years / 400) ** 2) / 2 - (np.sin(np.pi * years) / 0.6) ** 2 / 2)
    np.testing.assert_allclose(rows[:, 0] @ rows, expected, atol=1e-9)
    assert not errors.any()


@pytest.mark.parametrize("rotation", [None, 0.5])
def test_a_short_kernel_needs_little_padding(rotation):
    grid = pk.Grid({"y": np.arange(50), "x": np.arange(41)})
    cov = pk.Matern(grid, np.inf, [1.0, 2.0], rotation=rotation)
    assert np.prod(cov.product.periods) < 2 * grid.size
    block = np.random.default_rng(0).normal(size=(grid.size, 20))
    exact = cov.kernel.between(grid.positions(), grid.positions()) @ block
    for dtype, width, error in ((np.float64, 20, 1e-12), (np.float64, 1, 1e-12), (np.float32, 20, 1e-5)):
        np.testing.assert_allclose(cov.apply(block[:, :width].astype(dtype)), exact[:, :width], atol=error)
