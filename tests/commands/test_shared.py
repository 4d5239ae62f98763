"""--common and --form, against SciPy's least squares over every unknown at once."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, least_squares

import bayes_sf as sf
from bayes_sf.estimators.forms import fit_constrained, fit_once
from bayes_sf.preparation.parameters import SharedOptions
from bayes_sf.preparation.shared import prepare_shared

MASS = 0.938272
# The last cell of each target has one point, so it counts only through what is shared.
CELL = np.array([0, 0, 0, 1, 1, 1, 2, 3, 3, 3, 4, 4, 4, 5])
X, Q2 = np.tile([0.1, 0.3, 0.5], 2), np.tile([2.0, 4.0, 8.0], 2)
Y = np.tile([0.2, 0.5, 0.85, 0.25, 0.55, 0.8, 0.6], 2)
IS_DEUTERON = np.repeat([0, 1], 3)
GAMMA2 = (4 * MASS**2 * X**2 / Q2)[CELL]
ERROR, TILT = 0.004, 0.01 * Y**2
NOISE = ERROR**2 * np.eye(len(Y)) + np.outer(TILT, TILT)
OPTIONS = {"process": "nc", "reduction": "massive"}


def reduced(f2, r):
    one_minus_epsilon = (1 + GAMMA2) * Y**2 / (1 + (1 - Y) ** 2 + GAMMA2 * Y**2 / 2)
    return f2[CELL] * (1 - one_minus_epsilon * (r / (1 + r))[CELL])


MEAN = reduced(0.4 * (1 - X), 0.2 + 0.05 * IS_DEUTERON)
VALUE = np.random.default_rng(0).multivariate_normal(MEAN, NOISE, method="cholesky")
TABLE = pd.DataFrame({"x": X[CELL], "Q2": Q2[CELL], "y": Y, "value": VALUE, "stat_u": ERROR})
TABLE = TABLE.assign(tilt_c=TILT, target=np.where(IS_DEUTERON[CELL], "d", "p"))


def dense(r_of, start):
    """The parameters of R, their covariance and χ², with a free F2 in each cell."""
    whiten, size = np.linalg.inv(np.linalg.cholesky(NOISE)), len(start)
    fit = least_squares(
        lambda p: whiten @ (VALUE - reduced(p[size:], r_of(p[:size]))),
        [*start, *0.4 * (1 - X)],
        jac="cs",
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    )
    return fit.x[:size], np.linalg.inv(fit.jac.T @ fit.jac)[:size, :size], 2 * fit.cost


@pytest.fixture(scope="module")
def common_r():
    return sf.fit(TABLE, common="R", **OPTIONS)


def test_each_target_has_its_r_with_a_profile_interval(common_r):
    values, covariance, chi2 = dense(lambda r: r[IS_DEUTERON], [0.2, 0.2])
    ours = common_r.to_dataframe("parameters").set_index("target").loc[["p", "d"]]
    assert_allclose(ours["value"], values, atol=1e-7)
    assert_allclose(ours["err"], np.sqrt(covariance.diagonal()), rtol=1e-5)
    assert (common_r.info["chi2"], common_r.info["ndf"]) == (pytest.approx(chi2), 14 - 6 - 2)
    assert (common_r.to_dataframe()["status"] == "ok").all()

    def rise(r_p):
        return dense(lambda r: np.where(IS_DEUTERON, r[0], r_p), [0.2])[2] - chi2 - 1

    ends = [brentq(rise, values[0], values[0] + reach) for reach in (-0.2, 0.2)]
    assert_allclose(ours.loc["p", ["lo", "hi"]].astype(float), ends, atol=1e-6)


def test_the_shared_source_cancels_in_the_difference_of_two_targets(common_r):
    values, covariance, _ = dense(lambda r: r[IS_DEUTERON], [0.2, 0.2])
    (row,) = common_r.to_dataframe("differences").itertuples()
    assert row.target == "d - p"
    assert_allclose(row.value, values[1] - values[0], atol=1e-7)
    assert_allclose(row.err**2, [-1, 1] @ covariance @ [-1, 1], rtol=1e-5)
    assert row.err**2 < 0.8 * covariance.trace()


def r_form(x, Q2, target, a=0.2, b=0.0):
    return a * Q2**b


def test_a_form_leaves_the_other_function_free_in_each_cell():
    values, covariance, chi2 = dense(lambda p: p[0] * Q2 ** p[1], [0.2, 0.0])
    result = sf.fit(TABLE, form={"R": r_form}, **OPTIONS)
    table, cells = result.to_dataframe("parameters"), result.to_dataframe()
    cells = cells[cells["target"] != "n/p"]
    assert_allclose(table["value"], values, atol=1e-6)
    assert_allclose(result.to_dataframe("correlations")["covariance"], covariance[0, 1], rtol=1e-4)
    assert result.info["chi2"] == pytest.approx(chi2)
    band = values[0] * cells["Q2"] ** values[1]
    slopes = np.stack([band / values[0], band * np.log(cells["Q2"])], axis=1)
    assert_allclose(cells["R"], band, rtol=1e-5)
    assert_allclose(cells["R_err"] ** 2, ((slopes @ covariance) * slopes).sum(1), rtol=1e-4)


def test_a_point_in_two_windows_counts_once():
    y = np.linspace(0.1, 0.9, 12)
    x = np.resize([0.1, 0.19, 0.21, 0.3], 12)
    design = np.stack([1 + (1 - y) ** 2, 1 - (1 - y) ** 2], axis=1)
    value = design @ [0.5, 0.3] + np.random.default_rng(1).normal(0, 0.01, 12)
    table = pd.DataFrame({"x": x, "y": y, "value": value, "error": 0.01})
    layout = {"cells": {"x": [0.1, 0.3]}, "window": "x=0.15", "centring": "none"}
    result = sf.fit(table, process="fg", common=["f", "g"], **layout)
    ours = result.to_dataframe("parameters")
    assert_allclose(ours["value"], np.linalg.lstsq(design, value)[0])
    assert_allclose(ours["err"], 0.01 * np.sqrt(np.linalg.inv(design.T @ design).diagonal()))
    assert result.info["ndf"] == 10


def test_degenerate_parameters_are_named_and_fail_the_command(cli, write):
    form = write("form.py", "def R(x, a=0.1, b=2.0):\n    return a * b + 0 * x\n")
    data = write("data.csv", TABLE.query("target == 'p'").to_csv(index=False))
    status, _, err = cli("fit", data, "--process", "nc", "--form", f"R={form}")
    assert status == 1
    assert "do not determine a, b" in " ".join(err.split())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"common": "R:y"}, "y"),
        ({"common": "R,FL"}, "one quantity each time"),
        ({"common": "R:x=0.3,0.1"}, "rising edges"),
        ({"common": ["R", "R:x"]}, "named twice"),
        ({"common": ["R", "F2", "FL"]}, "already settle"),
        ({"common": "xF3"}, "--extract"),
        ({"common": "R", "method": "orthogonal"}, "Use chi2"),
        ({"form": {"R": lambda x, a: a}}, "starting value"),
        ({"form": {"R": lambda x: x}}, "--assume"),
        ({"form": {"R": lambda x, a=-1.0: (a * x) ** 0.5}}, "not finite at x = 0.1"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(sf.InputError, match=words):
        sf.fit(TABLE, **OPTIONS, **options)


@pytest.mark.thorough
@pytest.mark.parametrize("tie", [{"common": "R"}, {"form": {"R": r_form}}], ids=["common", "form"])
def test_pseudo_experiments_give_nominal_coverage(tie):
    toys = 4000
    study = sf.compare(TABLE, methods="chi2", toys=toys, **tie, **OPTIONS)
    table = study.to_dataframe("parameters")
    assert len(table) == 2
    assert (np.abs(table["coverage68"] - 0.6827) < 3.5 * np.sqrt(0.6827 * 0.3173 / toys)).all()


def test_the_posterior_of_a_common_value_is_the_fit_with_an_unfitted_assumption(tmp_path):
    options = {"common": "F2:x", "extract": "F2", "assume": "R=R1998", **OPTIONS}
    fit = sf.fit(TABLE, **options).to_dataframe("parameters")
    tree = sf.sample(TABLE, prior="flat", **options)
    sf.Result(tree).save(tmp_path / "sample.nc")
    ours = sf.Result(sf.load(tmp_path / "sample.nc")).to_dataframe("parameters")
    # 4,000 exact draws.
    assert (np.abs(ours["value"] - fit["value"]) < 4 * fit["err"] / 4000**0.5).all()
    assert_allclose(ours["err"], fit["err"], rtol=4 / 8000**0.5)
    thinned = tree.isel(draw=slice(None, None, 50))
    means = thinned["posterior"]["parameters"].mean(("chain", "draw"))
    assert_allclose(sf.Result(thinned).to_dataframe("parameters")["value"], means)


@pytest.mark.thorough
def test_the_posterior_of_a_form_is_the_profiled_likelihood_and_predicts():
    """Each F2 has its prior on the scale of the data, so it adds no volume of its own."""
    whiten, grid = np.linalg.inv(np.linalg.cholesky(NOISE)), np.mgrid[0:0.8:80j, -2:1.5:80j]
    grid, weights = grid.reshape(2, -1).T, []
    for a, b in grid:
        design = whiten @ np.transpose([reduced(unit, a * Q2**b) for unit in np.eye(6)])
        weights.append(np.exp(-np.linalg.lstsq(design, whiten @ VALUE)[1][0] / 2))
    tree = sf.sample(TABLE, form={"R": r_form}, prior="flat", **OPTIONS)
    ours = sf.summary(tree).filter(like="parameters", axis=0)
    assert (np.abs(ours["mean"] - np.average(grid, 0, weights)) < 4 * ours["mcse_mean"]).all()
    a, b = np.moveaxis(tree["posterior"]["parameters"].to_numpy(), -1, 0)
    predicted = sf.predict(tree, x=0.3, Q2=5.0)["posterior"]["R"]
    assert_allclose(predicted[..., 0], a * 5.0**b)


@pytest.mark.thorough
@pytest.mark.compiles_much
def test_a_study_of_a_common_value_shards_and_resumes(launch, write, tmp_path):
    data, path = write("data.csv", TABLE.to_csv(index=False)), tmp_path / "study.npz"
    flags = ("--process", "nc", "--common", "R", "--methods", "chi2", "--show", "parameters")
    process = launch(
        "compare", data, *flags, "--toys", 90, "--format", "csv", JAX_NUM_CPU_DEVICES="3"
    )
    options = {"process": "nc", "common": "R", "methods": "chi2", "checkpoint": path}
    sf.compare(data, toys=37, **options)
    resumed = sf.compare(data, toys=90, **options).to_dataframe("parameters")
    sharded = pd.read_csv(io.StringIO(process.communicate(timeout=240)[0]))
    columns = ["bias", "sd", "coverage68", "toys"]
    assert_allclose(resumed[columns], sharded[columns], rtol=1e-6)


@pytest.mark.thorough
def test_the_posterior_of_a_common_r_covers_beside_the_fit():
    toys = 400
    study = sf.compare(TABLE, common="R", toys=toys, **OPTIONS)
    table = study.to_dataframe("parameters")
    assert set(table["method"]) == {"chi2", "bayes"}
    assert (np.abs(table["coverage68"] - 0.6827) < 3.5 * np.sqrt(0.6827 * 0.3173 / toys)).all()
    assert sf.summary(study).index.str.startswith("parameters").sum() == 4


@pytest.mark.thorough
@pytest.mark.compiles_much
def test_the_padding_changes_nothing():
    options = SharedOptions(common="R", **OPTIONS)
    shared = prepare_shared(
        sf.read(TABLE.assign(**{"%*norm_c": 3.0}), reduction="massive"), options
    )
    given = shared.setup.problem, shared.constraints
    padded, plain = fit_once(*given, "fit", True), fit_constrained(*given, True, error_scale="fit")

    def numbers(fit):
        whole = (fit.covariance(), fit.projector.matrix(), fit.parameter_covariance)
        return jax.tree.leaves((fit.values, fit.chi2, fit.ndf, fit.shifts, fit.details, whole))

    for one, other in zip(numbers(padded), numbers(plain), strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-11)


def test_another_cut_does_not_compile_the_fit(common_r, compilations):
    with compilations() as compiled:
        assert sf.fit(TABLE, common="R", select="x<0.4", **OPTIONS).converged
    assert not [each for each in compiled if "fit" in each["fun_name"]]


def test_a_spinner_shows_while_the_fit_runs(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    sf.fit(TABLE, common="R", **OPTIONS)
    shown = capsys.readouterr()
    assert "Fitting the shared parameters" in shown.err
    assert not shown.out
