import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal, stats

from bayes_sf.bayes import diagnostics


@pytest.mark.parametrize(("chains", "length"), [(4, 200), (3, 51), (2, 9)])
def test_the_diagnostics_are_those_of_arviz(chains, length):
    rng = np.random.default_rng(length)
    noise = rng.standard_t(3, size=(chains, length, 3))
    series = [signal.lfilter([1], [1, -memory], noise, axis=1) for memory in (-0.6, 0, 0.7, 0.99)]
    # A Metropolis chain repeats its draws, and chains may disagree.
    draws = np.dstack([*series, np.round(series[2]), noise + np.arange(chains)[:, None, None]])
    dataset, az = xr.Dataset({"a": (("chain", "draw", "k"), draws)}), diagnostics.arviz()
    with warnings.catch_warnings(action="ignore"):
        sizes = [az.ess(dataset, method="bulk"), az.ess(dataset, method="tail", prob=(0.05, 0.95))]
        expected = [found["a"] for found in (az.rhat(dataset), *sizes)]
    found = diagnostics.measure(draws)
    assert_allclose(found[0], expected[0], rtol=1e-9)
    if length >= 200:
        # NumPyro ends the sum of correlations at another lag, which moves a size by less than the
        # relative error of that sum, √(2 (2 M + 1) / n) for M ≥ 2 lags of n draws.
        assert_allclose(found[1:], expected[1:], rtol=np.sqrt(10 / (chains * length)))
    worst = diagnostics.worst(dataset, diagnostics.convergence(dataset))
    assert_allclose(list(worst.values()), [expected[0].max(), *(e.min() for e in expected[1:])])


def test_fixed_and_missing_quantities_and_one_chain():
    draws = np.random.default_rng(0).normal(size=(1, 400, 4))
    draws[..., 0], draws[0, 7, 1], draws[0, 200:, 2] = 0.1, np.nan, draws[0, 200:, 2] + 1
    found = diagnostics.measure(draws)
    assert np.isnan(found[0][:2]).all()
    assert found[0][3] < 1.03 < found[0][2]
    assert_allclose(found[1, :2], [400, np.nan])


def test_bfmi_of_an_autoregression_is_twice_its_forgetting():
    energy = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(1, 100_000)))
    # The lag-one correlation has the error √((1 − 0.8²) / n).
    found = diagnostics.bfmi(xr.Dataset({"energy": (("chain", "draw"), energy)}, {"chain": [0]}))
    assert found == pytest.approx(0.4, abs=4 * 2 * 0.6 / np.sqrt(100_000))


def test_loo_is_what_arviz_gives_for_the_whole_posterior():
    z = signal.lfilter([0.8], [1, -0.6], np.random.default_rng(0).normal(size=(4, 900, 70)), axis=1)
    logs = stats.norm.logpdf(np.linspace(-2, 3, 70), np.linspace(0.05, 0.95, 70) * z)
    axes, labels = ("chain", "draw", "point"), {"chain": range(4), "draw": range(900)}
    groups = {
        "posterior": xr.Dataset({"z": (axes, z)}, labels),
        "log_likelihood": xr.Dataset({"v": (axes, logs)}, labels),
    }
    theirs = diagnostics.arviz().loo(diagnostics._container(groups), pointwise=True)
    each, p = (theirs.loo_i, theirs.p_loo) if diagnostics._OLD else (theirs.elpd_i, theirs.p)
    elpd, k, ours = diagnostics.loo(logs, diagnostics.relative_efficiency(groups["posterior"]))
    assert k.max() > 0.7
    assert_allclose([k, elpd], [theirs.pareto_k, each], atol=1e-10)
    totals = [ours[name] for name in ("se", "p", "k_limit")]
    assert_allclose(totals, [theirs.se, p, theirs.good_k])


def test_loo_of_draws_that_are_too_few_or_never_move_is_unreliable():
    for logs in (np.log([[[0.1], [0.2], [0.4], [0.4]]]), np.full((2, 100, 1), -1.0)):
        elpd, k, _ = diagnostics.loo(logs, 1.0)
        assert k[0] == np.inf
        assert_allclose(elpd, -np.log(np.exp(-logs).mean()))


def test_loo_of_a_far_point_does_not_underflow():
    logs = stats.norm.logpdf([400.0, 0.0], 0.5 * np.random.default_rng(0).normal(size=(2, 500, 1)))
    elpd, k, _ = diagnostics.loo(logs, 1.0)
    assert logs[..., 0].min() <= elpd[0] <= logs[..., 0].max()
    assert k[0] > 0.7 > k[1]


def test_normal_scores_are_those_of_scipys_ranks_also_with_ties():
    draws = np.random.default_rng(0).normal(size=(3, 4, 50)).round(1)
    draws[0, 0, :3], draws[1] = np.inf, 2.0
    ranks = stats.rankdata(draws.reshape(3, -1), axis=1).reshape(draws.shape)
    expected = stats.norm.ppf((ranks - 3 / 8) / (200 + 1 / 4))
    assert_allclose(diagnostics._normal_scores(draws), expected, atol=1e-12)
