import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayes_sf as sf
from bayes_sf.results.integrals import quadrature

X, Y = np.geomspace(0.02, 0.5, 6), np.array([0.2, 0.5, 0.8])
DESIGN = np.kron(np.eye(6), np.stack([1 + (1 - Y) ** 2, 1 - (1 - Y) ** 2], axis=1))
TRUTH = np.stack([0.4 - 0.1 * np.log(X), 0.5 + 0.1 * np.log(X)], axis=1)
TILT = np.tile([0.01, -0.005, 0.02], 6)
TABLE = pd.DataFrame({"x": np.repeat(X, 3), "y": np.tile(Y, 6), "value": DESIGN @ TRUTH.ravel()})
TABLE = TABLE.assign(error=0.02, tilt_c=TILT)


def hat_weights(x, low, high, power):
    """By adaptive quadrature of each node's hat function in ln x."""
    hats = [lambda at, e=e: at**power * np.interp(np.log(at), np.log(x), e) for e in np.eye(len(x))]
    return np.array([quad(hat, low, high, points=x, limit=200)[0] for hat in hats])


def measured_error(row):
    """Without the grid error."""
    return np.sqrt(row["err"] ** 2 - row["grid_err"] ** 2)


@pytest.fixture(scope="module")
def fit():
    return sf.fit(TABLE, process="fg")


def test_value_error_and_budget_match_a_dense_calculation(fit):
    noise = 0.02**2 * np.eye(18) + np.outer(TILT, TILT)
    weighted = DESIGN.T @ np.linalg.inv(noise)
    on_values = hat_weights(X, 0.03, 0.4, 1) @ np.linalg.solve(weighted @ DESIGN, weighted)[1::2]
    result = fit.integrate("g", x=(0.03, 0.4), power=1)
    row = result.to_dataframe().iloc[0]
    assert list(row.index[:8]) == [
        "quantity",
        "power",
        "x_min",
        "x_max",
        "Q2",
        "value",
        "err",
        "grid_err",
    ]
    assert_allclose(row["value"], quad(lambda x: x * (0.5 + 0.1 * np.log(x)), 0.03, 0.4)[0])
    assert_allclose(measured_error(row), np.sqrt(on_values @ noise @ on_values))
    budget = result.to_dataframe("budget").set_index("name")["variance"]
    assert_allclose(budget["tilt"], (on_values @ TILT) ** 2)
    assert_allclose(budget["uncorrelated"], 0.02**2 * on_values @ on_values)


def test_every_route_gives_the_same_integral(fit, tmp_path, cli_table):
    fit.save(tmp_path / "fit.nc")
    TABLE.to_csv(tmp_path / "data.csv", index=False)
    wanted = fit.integrate("f", x=(0.03, 0.4))
    wanted.save(tmp_path / "integral.nc")
    flags = ("--of", "f", "--x", "0.03:0.4")
    for table in (
        sf.integrate(tmp_path / "fit.nc", "f", x=(0.03, 0.4)).to_dataframe(),
        sf.load(tmp_path / "integral.nc").to_dataframe(),
        cli_table("integrate", tmp_path / "fit.nc", *flags),
        cli_table("integrate", tmp_path / "data.csv", "--process", "fg", *flags),
    ):
        assert_allclose(table[["value", "err"]], wanted.to_dataframe()[["value", "err"]])


def test_a_posterior_is_integrated_draw_by_draw(fit):
    tree = sf.sample(TABLE, process="fg", prior="flat")
    ours, exact = (sf.integrate(each, "f").to_dataframe().iloc[0] for each in (tree, fit))
    each = tree["posterior"]["f"].to_numpy() @ hat_weights(X, X[0], X[-1], 0)
    assert_allclose([ours["value"], measured_error(ours)], [each.mean(), each.std(ddof=1)])
    # A covariance with a unit normal, from 4,000 draws, is known to err / √4000 or a little worse.
    assert (
        abs(ours["correlated_err"] - exact["correlated_err"]) < 4 * exact["err"] * (2 / 4000) ** 0.5
    )


def test_cells_that_share_points_keep_their_correlation():
    centres = {"x": np.sqrt(X[1:] * X[:-1])}
    fit = sf.fit(TABLE, process="fg", cells=centres, window="x=40%", centring="none")
    weights = hat_weights(centres["x"], centres["x"][0], centres["x"][-1], 0)
    variance = weights @ fit.covariance()[::2, ::2] @ weights
    assert_allclose(measured_error(fit.integrate("f").to_dataframe()), np.sqrt(variance))


def test_values_move_to_one_q2_and_the_output_says_how():
    scales = np.repeat([4.0, 9.0, 30.0], 18)
    table = pd.concat([TABLE] * 3, ignore_index=True).assign(Q2=scales)
    fit = sf.fit(table.assign(value=table["value"] * (1 + 0.1 * np.log(scales))), process="fg")
    with pytest.raises(sf.InputError, match="--Q2"):
        fit.integrate("f")
    moved = fit.integrate("f", Q2=6)
    unmoved = quad(lambda x: 0.4 - 0.1 * np.log(x), X[0], X[-1])[0]
    assert_allclose(moved.to_dataframe()["value"], unmoved * (1 + 0.1 * np.log(6)))
    assert any("straight line in ln Q²" in note for note in moved.info["notes"])
    with pytest.raises(sf.InputError, match="data lie from Q² = 4 to 30"):
        fit.integrate("f", Q2=1)


def test_it_reaches_one_spacing_past_the_cells_and_says_how_much_lies_there(fit):
    with pytest.raises(sf.InputError, match=r"--x 0\.0106:0\.951"):
        fit.integrate("f", x=(0.001, 0.5))
    outside = quad(lambda x: 0.4 - 0.1 * np.log(x), 0.5, 0.951)[0]
    notes = fit.integrate("f", x=(0.02, 0.951)).info["notes"]
    assert any(f"{outside:.2g} comes from beyond" in note for note in notes)


def test_the_grid_error_tends_to_the_true_one():
    def excess(nodes):
        x = np.geomspace(0.02, 0.5, nodes)
        rule, values = quadrature.rule(x, x[0], x[-1], 0), (1 - x) ** 3
        missed = quad(lambda x: (1 - x) ** 3, x[0], x[-1])[0] - rule.weights @ values
        mean, spread = quadrature.interpolation_error(rule, values, 0 * x)
        assert abs(mean - missed) < 2 * np.linalg.norm(spread)
        return abs(mean / missed - 1)

    assert excess(41) < excess(21) < excess(11) < excess(6)


@given(
    st.lists(st.integers(1, 99), min_size=2, max_size=8, unique=True),
    st.floats(-2, 2),
    st.floats(0, 0.45),
)
def test_the_weights_are_those_of_the_hat_functions(percent, power, inset):
    x = np.sort(percent) / 100
    low, high = x[0] + inset * np.ptp(x), x[-1] - inset * np.ptp(x)
    used = quadrature.needed(x, low, high)
    weights = np.zeros(len(x))
    weights[used] = quadrature.rule(x[used], low, high, power).weights
    assert_allclose(weights, hat_weights(x, low, high, power), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "Say what to integrate"),
        ({"of": "h"}, "Choose from: f, g"),
        ({"of": "f", "x": "0.4:0.1"}, "LOW:HIGH"),
        ({"rule": "gls"}, "neutrino"),
        ({"of": "f", "method": "orthogonal"}, "belongs to a fit"),
    ],
)
def test_refusals(fit, options, words):
    with pytest.raises(sf.InputError, match=words):
        sf.integrate(fit, **options)


@pytest.mark.thorough
def test_pseudo_experiments_give_nominal_coverage():
    rng, toys = np.random.default_rng(0), 400
    truth = quad(lambda x: 0.5 + 0.1 * np.log(x), 0.03, 0.4)[0]
    pulls = []
    for _ in range(toys):
        value = TABLE["value"] + 0.02 * rng.normal(size=18) + TILT * rng.normal()
        row = sf.integrate(
            TABLE.assign(value=value), "g", x=(0.03, 0.4), process="fg"
        ).to_dataframe()
        pulls.append(((row["value"] - truth) / measured_error(row)).item())
    assert abs(np.mean(pulls)) < 3.5 / toys**0.5
    assert abs(np.mean(np.abs(pulls) < 1) - 0.6827) < 3.5 * (0.6827 * 0.3173 / toys) ** 0.5
