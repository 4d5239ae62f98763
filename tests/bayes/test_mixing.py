import warnings

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal, stats

from bayes_sf.bayes.diagnostics import rhat_ess, with_arviz
from bayes_sf.bayes.samplers import keys


@pytest.mark.parametrize(("chains", "length"), [(4, 200), (3, 51), (2, 9)])
def test_the_diagnostics_are_those_of_arviz(chains, length):
    rng = np.random.default_rng(length)
    noise = rng.standard_t(3, size=(chains, length, 3))
    series = [signal.lfilter([1], [1, -memory], noise, axis=1) for memory in (-0.6, 0, 0.7, 0.99)]
    # A Metropolis chain repeats its draws, and chains may disagree.
    draws = np.dstack([*series, np.round(series[2]), noise + np.arange(chains)[:, None, None]])
    dataset, az = xr.Dataset({"a": (("chain", "draw", "k"), draws)}), with_arviz.arviz()
    with warnings.catch_warnings(action="ignore"):
        sizes = [az.ess(dataset, method="bulk"), az.ess(dataset, method="tail", prob=(0.05, 0.95))]
        expected = [found["a"] for found in (az.rhat(dataset), *sizes)]
    assert_allclose(rhat_ess.measure(draws), expected, rtol=1e-9)


def test_fixed_and_missing_quantities_and_one_chain():
    draws = np.random.default_rng(0).normal(size=(1, 400, 4))
    draws[..., 0], draws[0, 7, 1], draws[0, 200:, 2] = 0.1, np.nan, draws[0, 200:, 2] + 1
    found = rhat_ess.measure(draws)
    assert np.isnan(found.rhat[:2]).all()
    assert found.rhat[3] < 1.03 < found.rhat[2]
    assert_allclose(found.bulk[:2], [400, np.nan])


def test_bfmi_of_an_autoregression_is_twice_its_forgetting():
    energy = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(1, 100_000)))
    # The lag-one correlation has the error √((1 − 0.8²) / n).
    assert rhat_ess.bfmi(energy) == pytest.approx(0.4, abs=4 * 2 * 0.6 / np.sqrt(100_000))


def test_the_generator_is_splitmix64_and_its_keys_are_independent():
    state, expected = 12345, []
    for _ in range(3):
        state = z = (state + 0x9E3779B97F4A7C15) % 2**64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            z = (z ^ z >> shift) * factor % 2**64
        expected.append(z)
    key = keys.key(np.array([12345, 0], np.uint32))
    assert jax.random.bits(key, (3,), np.uint64).tolist() == expected

    draw = jax.jit(jax.vmap(lambda key: jax.random.normal(key, (4,))))
    normals = np.asarray(draw(jax.random.split(key, 50_000))).reshape(-1, 8)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    assert_allclose(np.corrcoef(normals.T), np.eye(8), atol=4 / np.sqrt(len(normals)))
