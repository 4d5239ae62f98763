"""From the prior predictive to the report, as a statistician would go."""

import re

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.bayes import diagnostics
from bayes_sf.bayes.diagnostics import distance
from tests.bayes.test_hidden_faults import LINES
from tests.bayes.test_smooth_priors import NC, TABLE


@pytest.fixture(scope="module")
def bounded():
    """R is 0, and a tilt that is only propagated would shift FL through that bound."""
    data = TABLE.assign(tilt_c=0.03 * (TABLE["y"] - 0.5))
    return sf.sample(data, prior="positive-smooth", treat="tilt=propagated", **NC)


def test_no_draw_leaves_the_bounds_in_the_prior_the_cells_or_between_them(bounded):
    assert sf.Result(bounded).converged
    cells = sf.Result(bounded).to_dataframe()
    assert (abs(cells["F2"] - 0.4 * (1 - cells["x"]) ** 2) < 2 * cells["F2_err"]).all()
    new = sf.predict(bounded, x=[cells["x"][0], 0.05, 0.5], Q2=[cells["Q2"][0], 7.0, 7.0])
    for draws in (bounded["prior"], bounded["posterior"], new["posterior"]):
        assert min(draws[name].min() for name in ("F2", "FL", "R")) > 0
    assert_allclose(new["posterior"]["FL"][..., 0], bounded["posterior"]["FL"][..., 0], rtol=1e-9)


def test_arviz_takes_the_tree_as_it_is(bounded):
    az = diagnostics.arviz(plots=True)
    tree = az.from_datatree(bounded) if diagnostics._OLD else bounded
    assert not [name for name in az.summary(tree, kind="stats").index if name.startswith("_")]
    assert "_weights" in bounded["unconstrained_posterior"]
    assert bounded["prior_predictive"]["value"].sizes["point"] == len(TABLE)
    theirs = az.loo(tree)
    assert sf.Result(bounded).info["loo"]["elpd"] == pytest.approx(
        theirs.elpd_loo if diagnostics._OLD else theirs.elpd, abs=1e-8
    )
    sensitivity = az.psens if diagnostics._OLD else az.psense
    assert np.isfinite(sensitivity(tree, var_names=["F2", "FL"])["F2"]).all()


@pytest.mark.thorough
def test_the_report_follows_the_workflow(bounded, tmp_path):
    sf.Result(bounded).save(tmp_path / "report.html")
    steps = re.findall(r"<h4>\d\. (\w+ ?\w*)", (tmp_path / "report.html").read_text())
    assert steps == ["Prior predictive", "Convergence", "Posterior predictive"]


@pytest.mark.thorough
def test_sensitivity_is_the_closed_form_and_what_arviz_finds_in_few_dimensions():
    """f has a wide prior, g one that gives nine tenths of its precision, and then one far off."""
    table = pd.DataFrame({"x": 0.1, "y": [1e-9, 1.0], "value": [1.0, 0.5], "error": [1e-3, 0.03]})

    def prior(x):
        f = numpyro.sample("a", dist.Normal(0.5, 1.0))
        return {"f": f, "g": numpyro.sample("b", dist.Normal(0.0, 0.01))}

    def diagnosed(value):
        tree = sf.sample(table.assign(value=[1.0, value]), process="fg", prior=prior, draws=1000)
        return tree, sf.Result(tree).to_dataframe("sensitivity").set_index("quantity")

    _, found = diagnosed(0.5)
    assert found["diagnosis"].tolist() == ["data", "prior"]
    shares = distance(np.zeros(2), np.array([1.0, 0.1]))
    # A variance from a thousand effective draws has an error of 4.5 %.
    assert_allclose(found["likelihood"], shares, rtol=0.18)

    tree, found = diagnosed(0.9)
    assert found["diagnosis"].tolist() == ["data", "conflict"]
    az = diagnostics.arviz()
    for part in ("prior", "likelihood"):
        if diagnostics._OLD:
            theirs = az.psens(az.from_datatree(tree), component=part, var_names=["f", "g"])
        else:
            theirs = az.psense(tree, group=part, var_names=["f", "g"])
        # ArviZ's distance is relative to the range of the draws, which varies by a tenth.
        assert found[part]["g"] == pytest.approx(theirs["g"].item(), rel=0.15)
    new = sf.predict(tree, x=[0.1])["posterior"]
    assert_allclose(new["g"][..., 0], tree["posterior"]["b"])


@pytest.mark.thorough
@pytest.mark.compiles_much
def test_the_headline_does_not_count_cells_that_a_bound_decides():
    x = np.repeat(np.linspace(0.02, 0.5, 25), 2)
    table = pd.DataFrame({"x": x, "Q2": 10.0, "y": np.tile([0.02, 0.04], 25), "value": 0.3})
    result = sf.Result(sf.sample(table.assign(error=0.007), prior="positive", **NC))
    assert "the prior decides FL in 25 of 25 cells" in str(result)
    assert re.search(r"F2 +25 of 25.*\n *FL +0 of 25", str(result))


def test_loo_ranks_saved_files_on_the_points_that_they_share(tmp_path):
    whole = sf.sample(LINES, process="fg", prior="flat")
    other = LINES.assign(x=LINES["x"].replace(0.1, 0.15))[::-1]
    sf.Result(sf.sample(other, process="fg", prior="flat", seed=1)).save(tmp_path / "other.nc")
    with pytest.warns(UserWarning, match="the 6 points that they share"):
        ranking = sf.loo({"whole": whole, "other": tmp_path / "other.nc"})
    own = sf.Result(whole).to_dataframe("points").query("x > 0.1")["elpd"].to_numpy()
    saved = sf.Result(sf.load(tmp_path / "other.nc")).to_dataframe("points").query("x > 0.15")
    difference = own - saved.sort_values(["x", "y"])["elpd"].to_numpy()
    assert ranking.loc["whole", "elpd"] == pytest.approx(own.sum())
    assert ranking["difference_se"].iloc[1] == pytest.approx(np.sqrt(6 * difference.var()))
    with pytest.raises(sf.InputError, match="different points"):
        sf.loo({"a": whole, "b": sf.sample(LINES.assign(value=1.0), process="fg", prior="flat")})
