"""A fit's errors, budgets and intervals, part by part, beside dense linear algebra."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf

M, X = 0.938272, np.array([0.1, 0.2, 0.4])
POINTS = pd.DataFrame({"x": np.repeat(X, 4), "Q2": 5.0, "y": np.tile([0.2, 0.4, 0.6, 0.8], 3)})
GAMMA2 = 4 * M**2 * X**2 / 5
LEVER = (lambda y, g: y**2 / (1 + (1 - y) ** 2 + g * y**2 / 2))(POINTS["y"], np.repeat(GAMMA2, 4))
DESIGN = np.zeros((12, 3, 2))
DESIGN[np.arange(12), np.repeat(range(3), 4)] = np.column_stack([np.ones(12), -LEVER])
DESIGN = DESIGN.reshape(12, 6)
TRUTH = np.column_stack([0.8 - X, 0.1 + 0 * X]).ravel()
RNG = np.random.default_rng(0)
ERROR, TILT, BUMP = RNG.uniform(0.01, 0.02, 12), 0.02 * POINTS["y"], 0.02 * RNG.normal(size=12)
VALUE = DESIGN @ TRUTH + ERROR * RNG.normal(size=12)
TABLE = POINTS.assign(value=VALUE, error=ERROR, tilt_c=TILT, bump_c=BUMP)
NC = {"process": "nc", "reduction": "massive", "derive": "F1"}
TO_F1 = np.kron(np.diag(1 / (2 * X)), [1, -1]) * np.column_stack([1 + GAMMA2, 0 * X + 1]).ravel()
HALVES = np.arange(12) % 2
MATRIX = 1e-4 * 0.5 ** np.abs(np.subtract.outer(range(12), range(12)))


def projector(design, noise):
    weighted = design.T @ np.linalg.inv(noise)
    return np.linalg.solve(weighted @ design, weighted)


def parts_of(budget, quantity):
    rows = budget[budget["quantity"] == quantity]
    return {name: each["variance"].to_numpy() for name, each in rows.groupby("name")}


@pytest.mark.parametrize("extra", ["none", "matrix", "propagated"])
def test_f1_and_its_integral_part_by_part(extra, tmp_path):
    order = np.argsort(HALVES, kind="stable")
    noises = {f"DataFrame {i + 1}": np.diag(ERROR**2 * (i == HALVES)) for i in range(2)}
    noises |= {"tilt": np.outer(TILT, TILT), "bump": np.outer(BUMP, BUMP)}
    options = {"matrix": {"covariance": MATRIX[np.ix_(order, order)]}}.get(extra, {})
    noises |= {"covariance matrix": MATRIX} if extra == "matrix" else {}
    fitted = sum(noises.values())
    if extra == "propagated":
        options, fitted = {"treat": "bump=propagated"}, fitted - noises["bump"]
    sf.fit(TABLE[HALVES == 0], TABLE[HALVES == 1], **NC, **options).save(tmp_path / "fit.nc")
    fit, weights = sf.load(tmp_path / "fit.nc"), projector(DESIGN, fitted)

    cells, budget = fit.to_dataframe(), parts_of(fit.to_dataframe("budget"), "F1")
    assert list(cells)[-4:] == ["R_lo", "R_hi", "F1", "F1_err"]
    assert_allclose(cells["F1"], TO_F1 @ weights @ VALUE)
    assert budget.keys() == noises.keys()
    for name, noise in noises.items():
        assert_allclose(budget[name], np.diag(TO_F1 @ weights @ noise @ weights.T @ TO_F1.T))
    assert_allclose(fit.covariance(), weights @ sum(noises.values()) @ weights.T, atol=1e-15)

    # F1 is linear in ln x between the cells: ∫ of each hat function, by parts.
    steps = np.diff(X) / np.diff(np.log(X))
    hats = np.array([steps[0] - X[0], steps[1] - steps[0], X[2] - steps[1]]) @ TO_F1 @ weights
    integral = fit.integrate("F1")
    wanted = {name: hats @ noise @ hats for name, noise in noises.items()}
    wanted["uncorrelated"] = wanted.pop("DataFrame 1") + wanted.pop("DataFrame 2")
    found = integral.to_dataframe("budget").query("kind != 'interpolation'")
    assert found.set_index("name")["variance"].to_dict() == pytest.approx(wanted)
    row = integral.to_dataframe().iloc[0]
    assert row["value"] == pytest.approx(hats @ VALUE)
    assert row["correlated_err"] ** 2 == pytest.approx(
        sum(wanted.values()) - wanted["uncorrelated"]
    )


def test_a_normalization_is_its_fraction_of_each_result():
    fit = sf.fit(POINTS.assign(value=VALUE, error=ERROR, **{"%norm_c": 3.0}), **NC)
    part = fit.to_dataframe("budget").query("quantity == 'F1' and kind == 'source'")["variance"]
    assert_allclose(part**0.5, 0.03 * fit.to_dataframe()["F1"], rtol=1e-6)


def test_a_prediction_has_the_budget_of_its_parameters_and_fiellers_interval():
    form = {"F2": lambda x, a=1.0, b=0.0: a + b * x, "FL": lambda x, c=0.2: c + 0 * x}
    fit = sf.fit(TABLE, form=form, **NC)
    noise = np.diag(ERROR**2) + np.outer(TILT, TILT) + np.outer(BUMP, BUMP)
    weights = projector(np.column_stack([np.ones(12), POINTS["x"], -LEVER]), noise)
    x, stretch = 0.3, 1 + 4 * M**2 * 0.09 / 5
    above, below = np.array([[0, 0, 1], [stretch, stretch * x, -1]]) @ weights
    predicted = sf.predict(fit, x=x, Q2=5)
    row, budget = predicted.to_dataframe().iloc[0], parts_of(predicted.to_dataframe("budget"), "F1")
    assert row["F1"] == pytest.approx(below @ VALUE / (2 * x))
    assert_allclose(budget["tilt"], (below @ TILT / (2 * x)) ** 2)
    assert_allclose(budget["DataFrame 1"], below**2 @ ERROR**2 / (2 * x) ** 2)
    assert row["R_lo"] < row["R"] < row["R_hi"]
    for contrast in (above - row[end] * below for end in ("R_lo", "R_hi")):
        assert (contrast @ VALUE) ** 2 == pytest.approx(contrast @ noise @ contrast)


def test_a_study_of_f1_and_its_integral_has_the_fits_errors():
    fit, toys = sf.fit(TABLE, **NC), 2000
    study = sf.compare(TABLE, methods="chi2,bayes:flat", toys=toys, of="F1", **NC)
    errors, integral = fit.to_dataframe()["F1_err"], fit.integrate("F1").to_dataframe().iloc[0]
    for method, scatter in (("chi2", 1e-9), ("bayes:flat", 4 / (800 * toys) ** 0.5 + 1 / 1600)):
        rows = study.to_dataframe().query(f"function == 'F1' and method == '{method}'")
        row = study.to_dataframe("integrals").query(f"method == '{method}'").iloc[0]
        found = {k: np.append(rows[k], row[k]) for k in ("sd", "reported_sd", "bias", "truth")}
        wanted = np.append(errors, integral["err"])
        assert_allclose(found["truth"], np.append(fit.to_dataframe()["F1"], integral["value"]))
        assert_allclose(found["reported_sd"], wanted, rtol=scatter)
        wanted[-1] = np.hypot(integral["uncorrelated_err"], integral["correlated_err"])
        assert_allclose(found["sd"], wanted, rtol=4 / (2 * toys) ** 0.5)
        assert (np.abs(found["bias"]) < 4 * wanted / toys**0.5).all()
        # This truth is straight between the cells, so the grid error only widens the interval.
        covered = math.erf(integral["err"] / wanted[-1] / 2**0.5)
        assert abs(row["coverage68"] - covered) < 4 * (covered * (1 - covered) / toys) ** 0.5
    assert_allclose(study.to_dataframe().query("method == 'chi2'")["analytic_sd"][-3:], errors)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"derive": "F7"}, "Choose from: R, xF3gZ, F1"),
        ({"assume": "R=0.2"}, "--extract F2,FL"),
        ({"process": "fg", "reduction": None}, "defines no derived quantity"),
    ],
)
def test_what_cannot_be_derived_is_refused(options, words):
    with pytest.raises(sf.InputError, match=words):
        sf.fit(TABLE, **NC | options)


def test_f1_comes_only_on_request():
    fit = sf.fit(TABLE, **NC | {"derive": None})
    assert "F1" not in fit.to_dataframe()
    with pytest.raises(sf.InputError, match="--derive F1"):
        fit.integrate("F1")


def test_the_sources_of_a_centring_reference_are_one_part_and_are_not_called_assumed():
    fit = sf.fit(TABLE, cells={"x": [0.2], "Q2": [5.0]}, window="x=0.25", process="nc")
    names = set(fit.to_dataframe("sources")["name"])
    assert {"tilt", "bump", "reference 1"} <= names
    assert not any(name.startswith("assumed reference") for name in names)
    assert fit.info["source_parts"]["reference 1"] == "centring reference"


def test_a_common_value_predicts_only_where_it_holds():
    both = pd.concat([TABLE.assign(target="p"), TABLE.assign(target="d", value=0.9 * VALUE + 0.1)])
    fit = sf.fit(both, common="R", accept="size", **NC)
    columns = ["R", "R_err", "R_lo", "R_hi"]
    predicted = sf.predict(fit, x=0.15, Q2=5).to_dataframe().set_index("target")[columns]
    common = fit.to_dataframe("parameters").set_index("target").loc[predicted.index]
    assert_allclose(predicted, common[["value", "err", "lo", "hi"]])
    with pytest.raises(sf.InputError, match="says nothing between"):
        sf.predict(sf.fit(TABLE, common="FL:x", **NC), x=0.15, Q2=5)
