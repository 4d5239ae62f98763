import numpy as np
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from bayes_sf.bayes.diagnostics import with_arviz
from bayes_sf.bayes.diagnostics.loo import cross_validate


def test_it_equals_arviz_for_light_and_heavy_tails():
    # ArviZ's generations round the tail's length differently. Here it is whole: 3 √3600.
    z = np.random.default_rng(0).normal(size=(4, 900, 70))
    logs = stats.norm.logpdf(np.linspace(-2, 3, 70), np.linspace(0.05, 0.95, 70) * z)
    axes = ("chain", "draw", "point")
    groups = {
        "posterior": xr.Dataset({"z": (axes, z)}),
        "log_likelihood": xr.Dataset({"v": (axes, logs)}),
    }
    theirs = with_arviz.arviz().loo(with_arviz._container(groups), pointwise=True, reff=1.0)
    each, p = (theirs.loo_i, theirs.p_loo) if with_arviz._OLD else (theirs.elpd_i, theirs.p)
    ours = cross_validate(logs, 1.0)
    assert ours.pareto_k.max() > 0.7
    assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-8)
    assert_allclose(ours.elpd, each, atol=1e-8)
    totals = [ours.totals[name] for name in ("se", "p", "k_limit")]
    se = theirs.se * (1 if with_arviz._OLD else (69 / 70) ** 0.5)
    assert_allclose(totals, [se, p, theirs.good_k])


def test_draws_that_are_too_few_or_never_move_are_unreliable():
    for logs in (np.log([[[0.1], [0.2], [0.4], [0.4]]]), np.full((2, 100, 1), -1.0)):
        found = cross_validate(logs, 1.0)
        assert found.pareto_k[0] == np.inf
        assert_allclose(found.elpd, -np.log(np.exp(-logs).mean()))
