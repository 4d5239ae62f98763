import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

import bayes_sf as sf
from bayes_sf.physics.curves.curve import NEAR_IN_Q2, NEAR_IN_X, Region

X, Y = np.repeat([0.1, 0.2, 0.4], 3), np.tile([0.2, 0.5, 0.8], 3)
PLUS, MINUS = 1 + (1 - Y) ** 2, 1 - (1 - Y) ** 2
TABLE = pd.DataFrame({"x": X, "y": Y, "value": PLUS * (0.8 - X) + MINUS * 0.3, "error": 0.02})


def line(x, a=1.0, b=0.0):
    return a + b * x


def test_a_saved_form_predicts_the_dense_least_squares_band(tmp_path, cli_table):
    sf.fit(TABLE, process="fg", form={"f": line}).save(tmp_path / "fit.nc")
    design = np.column_stack([PLUS, PLUS * X, np.repeat(np.eye(3), 3, axis=0) * MINUS[:, None]])
    covariance = 0.02**2 * np.linalg.inv(design.T @ design)[:2, :2]
    at = np.array([[1, 0.15], [1, 0.3]])
    wanted = np.stack([0.8 - at[:, 1], np.sqrt((at @ covariance @ at.T).diagonal())], axis=1)
    result = sf.predict(tmp_path / "fit.nc", x=at[:, 1])
    assert result.kind == "fit"
    assert_allclose(result.to_dataframe()[["f", "f_err"]], wanted, rtol=1e-6)
    (tmp_path / "at.csv").write_text("x\n0.15\n0.3\n")
    printed = cli_table("predict", tmp_path / "fit.nc", "--cells", tmp_path / "at.csv")
    assert_allclose(printed[["f", "f_err"]], wanted, rtol=1e-6)


def test_outside_the_data_a_prediction_is_empty_unless_it_is_asked_for(tmp_path):
    fit = sf.fit(TABLE, process="fg", form={"f": line})
    predicted = sf.predict(fit, x=[0.3, 0.6])
    predicted.save(tmp_path / "out")
    rows = sf.load(tmp_path / "out").to_dataframe()
    assert rows["status"].tolist() == ["ok", "outside the data"]
    assert_allclose(rows["f"], [0.5, np.nan])
    assert np.isnan(predicted.covariance()[1]).all()
    with pytest.raises(sf.InputError, match=r"x = 0\.6.*--extrapolate"):
        sf.predict(fit, x=0.6)
    assert_allclose(sf.predict(fit, x=0.6, extrapolate=True).to_dataframe()["f"], 0.2)


@pytest.mark.thorough
@pytest.mark.parametrize("prior", ["smooth", "power-law"])
def test_a_saved_posterior_predicts_its_own_draws_at_its_own_cells(prior, tmp_path):
    both = [TABLE.assign(target="p"), TABLE.assign(target="d", value=0.8 * TABLE["value"])]
    tree = sf.sample(both, process="fg", prior=prior, chains=1, draws=60, warmup=60)
    sf.Result(tree).save(tmp_path / "sample.nc")
    predicted = sf.predict(tmp_path / "sample.nc", x=[0.1, 0.2, 0.4])
    old, new = (
        sf.Result(each).to_dataframe().sort_values(["target", "x"]) for each in (tree, predicted)
    )
    for name in "fg":
        draws = predicted["posterior"][name][..., new.index]
        assert_allclose(draws, tree["posterior"][name][..., old.index], rtol=1e-9)


@pytest.mark.parametrize("run", [sf.fit, sf.sample])
def test_a_result_that_cannot_predict_says_why(run):
    with pytest.raises(sf.InputError, match=r"says nothing between.*--prior smooth"):
        sf.predict(run(TABLE, process="fg"), x=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_the_region_of_the_data_is_their_convex_hull_with_a_margin(seed):
    random = np.random.default_rng(seed)
    logs = random.normal(size=(20, 2)) @ [[1, 1.5], [0, 1]]
    wanted = random.uniform(-4, 4, (2000, 2))
    held = Region.of(*np.exp(logs).T).holds(*np.exp(wanted).T)
    corners = np.log([NEAR_IN_X, NEAR_IN_Q2]) * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    # The hull is known in steps of one degree, which leaves a little room along its long edges.
    tight, loose = (
        Delaunay((logs[:, None] + corners + room * np.sign(corners)).reshape(-1, 2))
        for room in (0, 0.03)
    )
    assert held[tight.find_simplex(wanted) >= 0].all()
    assert not held[loose.find_simplex(wanted) < 0].any()


def test_the_hull_of_the_data_is_built_once_however_many_points_are_asked_for(monkeypatch):
    fit = sf.fit(sf.synthetic(), form={"g": lambda x, c=1.0: c * x**0.5 * (1 - x) ** 3.5})
    calls, build = [], Region.of
    monkeypatch.setattr(Region, "of", lambda *points: calls.append(1) or build(*points))
    assert len(sf.predict(fit, x=np.linspace(0.1, 0.5, 50)).to_dataframe()) == 50
    assert len(calls) == 1
