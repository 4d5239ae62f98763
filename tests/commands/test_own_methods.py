"""Users' methods and bare Problems on the road of the built-in ones, and traced assumptions."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.commands.compare import CompareOptions
from tests.oracles import (
    central_difference,
    dense_fit,
    dense_projector,
    noise_matrix,
    random_arrays,
)

ARRAYS, OFFSET = random_arrays(0), np.linspace(0, 1, 12)
PROBLEM = sf.Problem.from_arrays(**ARRAYS | {"value": ARRAYS["value"] + OFFSET}, offset=OFFSET)
VALUES, COVARIANCE, _ = dense_fit(ARRAYS)
ERRORS, TRUTH = COVARIANCE.diagonal() ** 0.5, np.array([[1.0, 2.0], [1.5, 0.5], [2.0, 1.0]])
TABLE = pd.DataFrame(
    {"x": 0.1 + 0.2 * ARRAYS["cell"], "y": ARRAYS["abscissa"], "value": ARRAYS["value"]}
    | {"error": ARRAYS["error"], "coef_f": ARRAYS["design"][:, 0], "coef_g": ARRAYS["design"][:, 1]}
    | {"a_c": ARRAYS["sources"][:, 0], "b_c": ARRAYS["sources"][:, 1]}
)
SOURCE = (
    "import bayes_sf as sf\ndef shrunk(problem): return 0.9 * sf.estimators.chi2(problem).values"
)


def shrunk(problem):
    return 0.9 * sf.estimators.chi2(problem).values


def squashed(problem):
    return jnp.sin(3 * sf.estimators.chi2(problem).values)


def as_matrix(weights):
    matrix = np.zeros((3, 2, 12))
    matrix[weights["cell"], pd.factorize(weights["function"])[0], weights["point"]] = weights.weight
    return matrix.reshape(6, 12)


def test_a_problem_gets_its_tables_with_an_offset_and_an_empty_cell():
    fit = sf.fit(PROBLEM, extract=["F", "G"])
    assert_allclose(fit.to_dataframe()[["F", "G"]].to_numpy().ravel(), VALUES, rtol=1e-9)
    assert_allclose(fit.covariance(), COVARIANCE, atol=1e-12)
    assert_allclose(as_matrix(fit.to_dataframe("weights")), dense_projector(ARRAYS), atol=1e-10)

    gap = sf.Problem.from_arrays(**ARRAYS | {"cell": np.array([0, 1, 3])[ARRAYS["cell"]]})
    rows = sf.fit(gap).to_dataframe()
    assert rows["status"].tolist() == ["ok", "ok", "too few points", "ok"]
    assert_allclose(rows["f1"][[0, 1, 3]], VALUES[1::2], rtol=1e-9)


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        (sf.fit, {"select": "x>1"}, "cannot take select"),
        (sf.fit, {"extract": "F2"}, "Give 2 names"),
        (sf.sample, {"prior": "smooth"}, "cannot take the prior smooth"),
        (sf.compare, {"methods": "bayes:power-law"}, "cannot take the prior power-law"),
        (sf.compare, {"truth": lambda x: {"f0": x}}, "a truth that is no array"),
        (sf.compare, {"truth": TRUTH.T}, r"Give a row for each cell.*\(3, 2\)"),
        (sf.compare, {"methods": [lambda p: 0, lambda p: 1]}, "names own twice"),
        (sf.compare, {"methods": "bayes:flat", "hyper": "length_x=2"}, "is for --prior smooth"),
        (sf.compare, {"methods": "chi2:power"}, "no family or prior"),
        (sf.compare, {"methods": "optimized:degre=3"}, "degree"),
        (sf.fit, {"method": shrunk, "common": "f1"}, "knows nothing of --common"),
        (sf.fit, {"method": lambda problem: np.array(problem.value)}, "cannot be traced"),
    ],
)
def test_refusals(command, options, message):
    with pytest.raises(sf.InputError, match=message):
        command(PROBLEM, **options)


def test_each_method_has_its_own_settings():
    text = "chi2,mix=optimized:power:factors=1,2:optimizer=adam:0.1,bayes:flat:draws=50"
    options = CompareOptions(methods=text)
    plain, mix, bayes = (each.applied(options) for each in options.methods.values())
    assert list(options.methods) == ["chi2", "mix", "bayes:flat:draws=50"]
    assert (mix.family, mix.factors, plain.family) == ("power", (1, 2), None)
    assert (bayes.prior, bayes.draws, plain.draws) == ("flat", 50, None)
    assert mix.optimizer is not None


@pytest.mark.thorough
def test_a_file_named_in_a_card_goes_through_tables_figures_and_storage(cli, write, tmp_path):
    write("in/points.csv", TABLE.to_csv(index=False))
    write("in/mine.py", SOURCE)
    card = write("in/card.toml", 'inputs = ["points.csv"]\nmethod = "mine.py"')
    status, out, err = cli("fit", card, "--out", tmp_path / "out")
    assert status == 0, err
    assert "come from its Jacobian" in out + err
    assert (tmp_path / "out/fit-weights.png").is_file()
    fit = sf.load(tmp_path / "out/fit.nc")
    assert (fit.info["method"], fit.info["p_value"]) == ("mine.py", None)
    assert_allclose(fit.covariance(), 0.81 * COVARIANCE, atol=1e-12)
    projector = 0.9 * dense_projector(ARRAYS)
    assert_allclose(as_matrix(fit.to_dataframe("weights")), projector, atol=1e-10)
    of_source = fit.to_dataframe("budget").query("name == 'a'")["variance"]
    assert_allclose(of_source, (projector @ ARRAYS["sources"][:, 0]) ** 2, rtol=1e-8)


def test_a_method_follows_what_it_reads():
    factor = np.ones(2)

    def first_points(problem):
        return factor * problem.value[:6].reshape(3, 2)

    def errors():
        return sf.fit(PROBLEM, method=first_points).to_dataframe()[["f0_err", "f1_err"]]

    before = errors()
    factor[1] = 3
    assert_allclose(errors() / before, [[1, 3]] * 3)


@pytest.mark.thorough
def test_stated_errors_stand_and_nan_is_a_status():
    def stated(problem):
        values = shrunk(problem).at[1].set(np.nan).at[2, 0].set(1.0)
        return values, TRUTH / 10

    with pytest.warns(UserWarning, match="In 1 of 3 cells the method gives"):
        fit = sf.fit(PROBLEM, method=stated)
    rows = fit.to_dataframe()
    assert rows["status"].tolist() == ["ok", "not finite", "ok"]
    assert not fit.converged
    assert_allclose(rows.loc[[0, 2], ["f0_err", "f1_err"]], TRUTH[[0, 2]] / 10)
    assert_allclose(fit.covariance()[0, 5], COVARIANCE[0, 5] / ERRORS[0] / ERRORS[5] * 0.01)


@pytest.mark.thorough
def test_a_posteriors_budget_has_the_priors_part():
    method = partial(sf.estimators.posterior_mean, mean=TRUTH, covariance=np.full((3, 2), 0.04))
    fit, precision = sf.fit(PROBLEM, method=method), np.linalg.inv(COVARIANCE)
    posterior = np.linalg.inv(precision + np.eye(6) / 0.04)
    assert_allclose(fit.covariance(), posterior, atol=1e-12)
    of_prior = fit.to_dataframe("budget").query("kind == 'method'")["variance"]
    assert_allclose(of_prior, np.diag(posterior @ posterior) / 0.04, rtol=1e-8)


@pytest.mark.thorough
@pytest.mark.compiles_much
def test_risk_agrees_with_compare_whose_checkpoint_notices_a_change(tmp_path):
    scale, toys = [1.0], 4000
    methods = {"linear": shrunk, "sine": lambda problem: scale[0] * squashed(problem)}
    study = partial(sf.compare, PROBLEM, truth=TRUTH, methods=methods, checkpoint=tmp_path / "kept")
    result = study(toys=toys)
    linear, sine = (rows for _, rows in result.to_dataframe().groupby("method"))
    exact = jax.jit(partial(sf.estimators.risk, shrunk))(PROBLEM, TRUTH)
    key = jax.random.key(0)
    drawn = jax.jit(partial(sf.estimators.risk, squashed, key=key, toys=toys))(PROBLEM, TRUTH)
    for rows, risk, both in ((linear, exact, 1), (sine, drawn, 2**0.5)):
        assert np.abs((rows["bias"] - risk.bias.T.ravel()) / rows["bias_err"]).max() < 4 * both
        pulls = (rows["sd"] - np.sqrt(risk.variance.T.ravel())) / rows["sd_err"]
        assert np.abs(pulls).max() < 4 * both
    assert_allclose(linear["analytic_sd"], 0.9 * ERRORS.reshape(3, 2).T.ravel(), rtol=1e-9)
    assert_allclose(linear["analytic_bias"], -0.1 * TRUTH.T.ravel(), rtol=1e-9)
    assert len(sf.summary(result))
    scale[0] = 2.0
    with pytest.raises(sf.InputError, match="a function of yours"):
        study(toys=toys)


@pytest.mark.thorough
def test_the_history_ends_at_the_errors_of_the_weights():
    fit = sf.fit(TABLE, method="optimized:free")
    projector = as_matrix(fit.to_dataframe("weights"))
    errors = np.diag(projector @ noise_matrix(ARRAYS) @ projector.T) ** 0.5
    losses = fit.to_dataframe("history").groupby("cell")["loss"]
    assert_allclose(losses.last(), errors.reshape(3, 2).sum(axis=1), rtol=1e-9)
    assert (losses.first() > losses.last()).all()
    assert_allclose(projector, dense_projector(ARRAYS, joint=False), atol=1e-6)


NC = {"x": [0.1, 0.1, 0.1, 0.3, 0.3], "Q2": 10.0, "y": [0.3, 0.6, 0.8, 0.4, 0.7], "error": 0.004}
NC = pd.DataFrame(NC | {"value": [0.39, 0.37, 0.35, 0.28, 0.27]})
SPIN = NC.assign(value=NC["value"] / 3, obs="Apar", target="p")


@pytest.mark.parametrize(
    ("table", "assumed"),
    [
        (NC, lambda r: {"R": r}),
        pytest.param(NC, lambda r: {"R": (lambda x: r * x**-r, "20%")}, marks=pytest.mark.thorough),
        pytest.param(
            SPIN, lambda r: {"R": r, "F2": 2 * r, "g2": r / 9}, marks=pytest.mark.thorough
        ),
    ],
)
def test_gradients_by_assumptions_match_finite_differences(table, assumed):
    options = (
        {"process": "asymmetry"} if table is SPIN else {"process": "nc", "reduction": "massive"}
    )

    def result(r):
        fit = sf.estimators.chi2(sf.problem(table, assume=assumed(r), **options))
        return fit.values.sum() + fit.errors.sum()

    expected = central_difference(result, 0.2, 1.0, step=1e-3)
    assert_allclose(jax.jit(jax.grad(result))(0.2), expected, rtol=1e-6)


@pytest.mark.thorough
def test_gradients_by_assumptions_with_bin_centring():
    options = {"process": "nc", "reduction": "massive", "bins": "x=0.05,0.5", "kernel": "uniform"}

    def design(r, **more):
        table = pd.concat([NC, NC.assign(x=NC["x"] * 1.1, Q2=11.0)])
        return sf.problem(table, assume={"R": r}, **options, **more).design.sum()

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        given = partial(design, reference={"F2": [0.3, -0.1, 1.0]})
        assert_allclose(jax.grad(given)(0.2), central_difference(given, 0.2, 1.0), rtol=1e-7)
        with pytest.raises(sf.InputError, match="centring='none'"):
            jax.jit(design)(0.2)
        plain = partial(design, centring="none")
        assert_allclose(jax.jit(jax.grad(plain))(0.2), central_difference(plain, 0.2, 1.0), 1e-7)
    assert any("hold the bin-centring model" in str(each.message) for each in said)


def test_a_method_that_would_print_an_error_of_zero_is_refused():
    def rounded(problem):
        return sf.estimators.chi2(problem).values.round(2)

    def with_errors(problem):
        return rounded(problem), sf.estimators.chi2(problem).errors

    data = sf.synthetic().select("x<0.03")
    with pytest.raises(sf.InputError, match="return its errors too"):
        sf.fit(data, method=rounded)
    found, expected = (sf.fit(data, method=m).to_dataframe() for m in (with_errors, "chi2"))
    assert_allclose(found["f_err"], expected["f_err"])
