"""Asymmetries from file to integral, on synthetic data whose answers have closed forms.

With R = 0.2 and the F2 below, F1 is SIZE (1 − x)³ (Q²/4)^SLOPE. With g1/F1 = c x the integral of
WW is then c SIZE (1 − x)⁴ (Q²/4)^SLOPE / 4.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayes_sf as sf

M, R = 0.938272, 0.2
SIZE, SLOPE, C = {"p": 2.0, "d": 1.6}, {"p": 0.1, "d": -0.1}, {"p": 0.9, "d": 0.3}
NAMES = ["g1_F1", "g2_F1", "A1", "A2", "g1", "g2"]
ERRORS = [f"{name}_err" for name in NAMES]
XS = [0.1, 0.2, 0.35, 0.55]


def of(target, numbers):
    return np.where(np.asarray(target) == "d", numbers["d"], numbers["p"])


def f1(x, Q2, target):
    return of(target, SIZE) * (1 - x) ** 3 * (Q2 / 4) ** of(target, SLOPE)


def f2(x, Q2, target):
    return f1(x, Q2, target) * 2 * x * (1 + R) / (1 + 4 * M**2 * x**2 / Q2)


def truth(x, target):
    c = of(target, C)
    return {"g1_F1": c * x, "g2_F1": c * ((1 - x) / 4 - x)}


ASSUME = {"R": R, "F2": f2}


def made(obs=("Apa", "Ape"), targets="pd", xs=XS, error=0.01, norm=0.04, truth=truth):
    grid = pd.DataFrame(itertools.product(targets, xs, obs), columns=["target", "x", "obs"])
    grid = grid.assign(Q2=2 + 8 * grid["x"] + 0.01 * (grid["target"] == "d"), Elab=29.0)
    options = {"error": lambda x: error + 0 * x, "noise": None, "assume": {"R": R}}
    data = sf.synthetic(truth, process="asymmetry", grid=grid, **options)
    return grid.assign(value=data.value, stat_u=data.error, **{"%norm_c": 100 * norm})


def fitted(data, tie=None, **options):
    return sf.fit(data, **{"assume": ASSUME | (tie or {}), **options})


def expected(cells):
    x, q2, target = (cells[key].to_numpy() for key in ("x", "Q2", "target"))
    r1, r2 = truth(x, target).values()
    gamma, size = 2 * M * x / q2**0.5, f1(x, q2, target)
    return np.transpose([r1, r2, r1 - gamma**2 * r2, gamma * (r1 + r2), r1 * size, r2 * size])


@pytest.mark.parametrize("obs", [("Apa", "Ape"), ("A1", "A2"), ("Apa", "A2"), ("A1", "Ape")])
@pytest.mark.parametrize("method", ["chi2", "orthogonal"])
def test_any_two_asymmetries_give_the_truth(obs, method):
    data = made(obs)
    data.loc[data["obs"].isin(["A1", "A2"]), "Elab"] = np.nan
    cells = fitted(data, method=method).to_dataframe().query("target != 'n'")
    assert_allclose(cells[NAMES], expected(cells), atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["chi2-cell", "chi2-a", "optimized"])
def test_the_other_estimators_take_all_four(method):
    cells = fitted(made(("Apa", "Ape", "A1", "A2")), method=method).to_dataframe()[:8]
    assert_allclose(cells[NAMES], expected(cells), atol=1e-8)


def test_ties_for_one_asymmetry():
    data = made(["A1"])
    measured = data.sort_values(["target", "x"])["value"].to_numpy()
    no_g2, no_a2 = (fitted(data, {name: 0}).to_dataframe() for name in ("g2", "A2"))
    assert (no_g2[["g2_F1", "g2", "g2_err"]] == 0).all(axis=None)
    assert (no_a2[["A2", "A2_err"]] == 0).all(axis=None)
    assert_allclose(no_g2["g1_F1"][:8], measured)
    assert_allclose(no_a2["g2"], -no_a2["g1"])
    x, q2, target = (no_a2[key][:8].to_numpy() for key in ("x", "Q2", "target"))
    assert_allclose(no_a2["g1"][:8], measured * f2(x, q2, target) / (2 * x * (1 + R)))
    assert "g1" not in sf.fit(data, assume="g2=0").to_dataframe()


def test_ww_finds_the_closed_form():
    data = made(["Apa"], xs=np.linspace(0.05, 0.9, 8), error=1e-7, norm=0)
    cells = fitted(data, {"g2": "WW"}).to_dataframe().query("target != 'n'")
    assert_allclose(cells[NAMES], expected(cells), atol=1e-6)


def test_the_neutron_by_its_formula():
    cells = fitted(made()).to_dataframe()
    p, d, n = (cells[cells["target"] == name].reset_index() for name in "pdn")
    assert_allclose(n[["g1", "g2"]], 2 * d[["g1", "g2"]] / 0.925 - p[["g1", "g2"]])
    assert_allclose(n["g1"] / n["g1_F1"], 2 * f1(n["x"], n["Q2"], "d") - f1(n["x"], n["Q2"], "p"))


@pytest.mark.parametrize("tie", [None, {"A2": 0}, {"g2": "WW"}])
def test_every_error_is_that_of_a_refit(tie):
    """Each point, source and assumption is shifted in turn, for the cells and for an integral."""

    # The data obey the tie. A refit would also feel their residuals, which average to nothing.
    def obeying(x, target):
        ratios = truth(x, target)
        return ratios | {"g2_F1": -ratios["g1_F1"]} if tie == {"A2": 0} else ratios

    data, step = made(["A1", "Apa"] if tie else ["Apa", "Ape"], error=1e-3, truth=obeying), 1e-3

    def run(data, r=R, scale=1.0, errors=False):
        assume = {"R": r, "F2": lambda x, Q2, target: scale * f2(x, Q2, target)}
        assume |= {"R": (R, 0.05), "F2": (f2, "3%")} if errors else {}
        fit = sf.fit(data, assume=assume | (tie or {}))
        return fit, fit.integrate(rule="bjorken", x=(0.1, 0.55), Q2=4)

    def numbers(*arguments, **keywords):
        fit, integral = run(*arguments, **keywords)
        return np.append(fit.to_dataframe()[NAMES], integral.to_dataframe()["value"])

    centre, value = numbers(data), data["value"]
    moved = {
        "uncorrelated": [
            numbers(data.assign(value=value + step * row)) for row in np.diag(data["stat_u"])
        ],
        "norm (DataFrame 1)": [numbers(data.assign(value=value * (1 + 0.04 * step)))],
        "assumed R": [numbers(data, r=R + 0.05 * step)],
        "assumed F2": [numbers(data, scale=1 + 0.03 * step)],
    }
    fit, integral = run(data, errors=True)
    budget, of_integral = fit.to_dataframe("budget"), integral.to_dataframe("budget")
    budget.loc[budget["kind"] == "file", "name"] = "uncorrelated"
    for part, refits in moved.items():
        ours = [each["variance"][each["name"] == part] for each in (budget, of_integral)]
        refitted = np.linalg.norm((np.array(refits) - centre) / step, axis=0)
        assert_allclose(np.sqrt(np.concatenate(ours)), refitted, rtol=2e-3, atol=2e-5, err_msg=part)

    cells = fit.to_dataframe()
    omega = budget.query("name == 'assumed omega' and quantity == 'g1' and target == 'n'")
    slope = 3 * cells.query("target == 'd'")["g1"] / 0.925**2
    assert_allclose(omega["variance"] ** 0.5, 0.01 * slope, rtol=1e-6)
    functions = fit.info["functions"]
    errors = cells[[f"{name}_err" for name in functions]].to_numpy().ravel()
    of_cells = cells["target"].repeat(len(functions)) != "n"
    assert_allclose(np.diag(fit.covariance())[of_cells] ** 0.5, errors[of_cells])


def test_sum_rules_at_a_common_q2(tmp_path):
    fit = fitted(made(xs=np.geomspace(0.05, 0.8, 60)))
    fit.save(tmp_path / "fit.nc")

    def exact(target, g1, g2, power=0):
        def integrand(x):
            r1, r2 = truth(x, target).values()
            return x**power * (g1 * r1 + g2 * r2) * f1(x, 3.0, target)

        return quad(integrand, 0.05, 0.8)[0]

    def check(rule, values):
        integral = sf.integrate(tmp_path / "fit.nc", rule=rule, Q2=3)
        table = integral.to_dataframe("budget").query("name == 'grid and gaps'")
        table = table.assign(value=integral.to_dataframe()["value"].to_numpy())
        table = table.sort_values("target")[::2] if "target" in table else table
        assert (table["variance"] < 1e-6).all()
        assert (np.abs(table["value"] - values) <= 2 * table["variance"] ** 0.5 + 1e-6).all()

    check("bjorken", 2 * exact("p", 1, 0) - 2 * exact("d", 1, 0) / 0.925)
    check("burkhardt-cottingham", [exact(target, 0, 1) for target in "dp"])
    check("d2", [exact(target, 2, 3, power=2) for target in "dp"])


def test_a_rule_on_an_assumed_g2_is_refused():
    fit = fitted(made(["A1", "Apa"], "p"), {"g2": "WW"})
    with pytest.raises(sf.InputError, match=r"g2 was assumed.*--of g2"):
        fit.integrate(rule="d2", Q2=4)
    row = fit.integrate("g2", Q2=4).to_dataframe().iloc[0]
    right = quad(lambda x: truth(x, "p")["g2_F1"] * f1(x, 4.0, "p"), XS[0], XS[-1])[0]
    assert abs(row["value"] - right) < 2 * row["err"]


def test_the_error_covers_a_ratio_that_depends_on_q2():
    def drifting(x, Q2):
        return {"g1_F1": 0.9 * x * (1 + 0.1 * np.log(Q2 / 4)), "g2_F1": 0 * x}

    data = made(["A1", "A2"], "p", np.linspace(0.1, 0.55, 19), 1e-4, 0, drifting)
    fit = fitted(data)
    row = fit.integrate("g1", Q2=10).to_dataframe().iloc[0]
    right = quad(lambda x: drifting(x, 10.0)["g1_F1"] * f1(x, 10.0, "p"), 0.1, 0.55)[0]
    assert row["err"] / 2 < abs(row["value"] - right) < 2 * row["err"]
    with pytest.raises(sf.InputError, match="near Q² = 100"):
        fit.integrate("g1", Q2=100)


@pytest.mark.parametrize("tie", [{}, {"g2": "WW"}])
def test_the_flat_posterior_is_the_fit(tie):
    data = made(["A1", "Apa"] if tie else ["Apa", "Ape"], error=1e-3).drop(columns="%norm_c")
    assume = {"R": (R, 0.05), "F2": (f2, "3%")} | tie
    fit, tree = (
        sf.fit(data, assume=assume),
        sf.sample(data, assume=assume, prior="flat", draws=2000),
    )
    cells, count = fit.to_dataframe(), 8000
    draws = np.stack([tree["posterior"][name].to_numpy().reshape(count, -1) for name in NAMES], -1)
    errors = cells[ERRORS].to_numpy()
    assert np.abs((draws.mean(axis=0) - cells[NAMES].to_numpy()) / errors).max() < 5 / count**0.5
    assert_allclose(draws.std(axis=0), errors, rtol=5 / (2 * count) ** 0.5)
    ours, theirs = (sf.integrate(each, rule="bjorken", Q2=4).to_dataframe() for each in (tree, fit))
    assert_allclose(ours["value"], theirs["value"], atol=5 * theirs["err"][0] / count**0.5)
    assert_allclose(ours["err"], theirs["err"], rtol=5 / (2 * count) ** 0.5)


@pytest.mark.thorough
def test_positive_is_a_truncated_normal_and_leaves_the_normalization_alone():
    from scipy.stats import truncnorm

    data = made(["A1", "A2"], "p", np.linspace(0.1, 0.7, 20), error=0.02)
    data.loc[:1, ["value", "stat_u", "%norm_c"]] = [[1.1, 0.2, 0], [-0.5, 0.3, 0]]
    draws = sf.sample(data, assume={"R": R}, prior="positive", chains=2)["posterior"]
    for name, mean, error, limit in (("A1", 1.1, 0.2, 1), ("A2", -0.5, 0.3, R**0.5)):
        exact = truncnorm((-limit - mean) / error, (limit - mean) / error, mean, error)
        assert np.abs(draws[name]).max() <= limit
        # With at least 400 effective draws.
        assert abs(draws[name][..., 0].mean() - exact.mean()) < 4 * exact.std() / 20
    assert abs(draws["shifts"].mean()) < 4 / 20


@pytest.mark.thorough
@pytest.mark.parametrize("tie", [{}, {"g2": 0}])
def test_positive_holds_with_an_uncertain_r(tie):
    data = made(targets="p", error=0.2).assign(value=0.5)
    draws = sf.sample(data, assume={"R": (R, 0.1)} | tie, prior="positive", chains=2)["posterior"]
    assert 0.99 < max(np.abs(draws["A1"]).max(), np.abs(draws["A2"]).max() / R**0.5) <= 1 + 1e-12


@pytest.mark.thorough
def test_a_design_shares_the_time_as_the_closed_form_says():
    """With two runs, the variance is a²/s + b²/(1 − s), which is least at s = |a| / (|a| + |b|)."""
    plan = sf.design(
        process="asymmetry",
        asymmetries=["Apa", "Ape"],
        assume={"R": R},
        minimize="A1",
        truth={"g1_F1": 0.4, "g2_F1": -0.1},
        cells={"x": [0.4], "Q2": [2.0]},
        vary="Elab",
        start=[8, 8],
        limits=[7.9999, 8.0001],
        noise="constant",
        luminosity=1e4,
        starts=1,
    )
    at = {"x": 0.4, "Q2": 2.0, "y": 2 / (2 * M * 8 * 0.4), "R": R}
    design = np.transpose(
        [*sf.coefficients("asymmetry", **at, asymmetry_kind=np.arange(2)).values()]
    )
    weights = np.abs(np.array([1, -4 * M**2 * 0.16 / 2]) @ np.linalg.inv(design))
    assert_allclose(plan.to_dataframe()["share"], weights / weights.sum(), atol=2e-3)
    again = sf.fit(plan.to_dataframe("points"), assume={"R": R}).to_dataframe()
    assert_allclose(again[["g1_F1", "A1_err"]], [[0.4, weights.sum() / 100]], rtol=1e-3)


@pytest.mark.parametrize(
    ("obs", "assume", "message"),
    [
        (["Apa"], {"R": R}, "g2=WW.*g2=0.*A2=0"),
        (["A1"], {}, "g2=WW.*g2=0.*A2=0"),
        (["Apa", "Ape"], {}, "needs R.*R=R1998"),
        (["A1"], {"g2": "WW"}, "needs R and F2"),
        (["A1"], {"g2": 0.1, "R": R}, "needs F2"),
        (["A1"], {"g2": 0, "A2": 0}, "both assumed"),
        (["A1"], {"A2": "WW"}, "Write --assume g2=WW"),
        (["A1", "A2"], {"F2": 0.3}, "needs R"),
        (["A1", "A2"], {"F2": -0.3, "R": R}, "negative F2"),
    ],
)
def test_what_is_missing_is_named(obs, assume, message):
    with pytest.raises(sf.InputError, match=message):
        sf.fit(made(obs), assume=assume)


def test_a_beam_that_cannot_reach_the_point_is_refused():
    with pytest.raises(sf.InputError, match=r"angle|needs y"):
        fitted(made().drop(columns="Elab").assign(y=0.999))


def line(x, a=0.1, b=0.5):
    return a + b * x


def f2_in_numpy(x, Q2, target):
    return f2(np.asarray(x), np.asarray(Q2), target)


UNCERTAIN = {"R": (R, 0.05), "F2": (f2_in_numpy, "3%")}


@pytest.mark.parametrize("tie", [{}, {"A2": 0}, {"g2": "WW"}])
def test_a_prediction_at_a_fitted_point_is_the_result(tie, tmp_path):
    """With the neutron, the assumed g2 and the errors of the assumptions, from a saved file."""
    data = made(["A1", "Apa"] if tie else ["Apa", "Ape"]).assign(Q2=lambda t: 2 + 8 * t["x"])
    form = {"g1_F1": line} | ({} if tie else {"g2_F1": line})
    fit = sf.fit(data, assume=UNCERTAIN | tie, form=form)
    fit.save(tmp_path / "fit.nc")
    predicted = sf.predict(tmp_path / "fit.nc", x=XS, Q2=2 + 8 * np.array(XS))
    ours, theirs = (each.to_dataframe().sort_values(["target", "x"]) for each in (predicted, fit))
    assert_allclose(ours[NAMES + ERRORS], theirs[NAMES + ERRORS], rtol=1e-6, atol=1e-12)
    assert (ours["A2_err"] == 0).all() == ("A2" in tie)


def test_a_form_with_ww_gives_the_closed_form_between_the_cells():
    data = made(["Apa"], xs=np.linspace(0.05, 0.9, 8), error=1e-7, norm=0)
    fit = fitted(data, {"g2": "WW"}, form={"g1_F1": line})
    cells = sf.predict(fit, x=[0.13, 0.48], Q2=[6.0, 3.0]).to_dataframe().query("target != 'n'")
    assert_allclose(cells[NAMES], expected(cells), atol=1e-6)
    g1 = {t: quad(lambda x, t=t: C[t] * x * f1(x, 4.0, t), 0.1, 0.8)[0] for t in "pd"}
    bjorken = fit.integrate(rule="bjorken", x=(0.1, 0.8), Q2=4).to_dataframe()["value"]
    assert_allclose(bjorken, 2 * g1["p"] - 2 * g1["d"] / 0.925, rtol=1e-5)
    with pytest.raises(sf.InputError, match="keeps its assumed R for Q2"):
        sf.predict(fit, x=0.2, Q2=1e4)


def test_a_form_for_g1_itself_feels_an_uncertain_f2_as_a_refit_does():
    data = made(["A1", "Apa"], "p", truth=lambda x: {"g1_F1": 0.4 + 0 * x, "g2_F1": 0 * x})

    def g1(x, Q2, a=0.3):
        return a * 2 * (1 - x) ** 3 * (Q2 / 4) ** 0.1

    fit = sf.fit(data, assume={"R": R, "F2": (f2, "3%"), "g2": 0}, form={"g1": g1})
    budget = fit.to_dataframe("budget").query("name == 'assumed F2'").set_index("quantity")
    # The asymmetries fix g1/F1, so g1 rises with F2.
    assert_allclose(budget["variance"]["g1"] ** 0.5, 0.03 * fit.to_dataframe()["g1"], rtol=1e-6)
    assert_allclose(budget["variance"]["g1_F1"], 0, atol=1e-16)
    between = sf.predict(fit, x=0.27, Q2=4).to_dataframe("budget").query("name == 'assumed F2'")
    assert_allclose(between.set_index("quantity")["variance"]["g1_F1"], 0, atol=1e-16)
    ends = fit.to_dataframe("parameters").iloc[0]
    assert (ends["hi"] - ends["lo"]) / 2 == pytest.approx(ends["err"], rel=1e-3)


def test_a_smooth_posterior_predicts_its_own_draws_and_has_the_fits_assumed_errors():
    data = made(["Apa"], "p", error=1e-4).drop(columns="%norm_c")
    assume = UNCERTAIN | {"g2": "WW"}
    tree = sf.sample(data, assume=assume, prior="smooth", chains=1, warmup=150, draws=6000)
    predicted = sf.predict(tree, x=XS, Q2=2 + 8 * np.array(XS))
    for name in NAMES:
        assert_allclose(predicted["posterior"][name], tree["posterior"][name], atol=1e-6)
    # R dominates g1/F1 here, and F2 dominates g1. The first cell's posterior has heavy tails, so
    # its spread scatters by about 4 % from run to run, and the others' by 1 %.
    ours, fit = sf.Result(tree).to_dataframe(), sf.fit(data, assume=assume).to_dataframe()
    assert_allclose(ours[["g1_F1_err", "g1_err"]], fit[["g1_F1_err", "g1_err"]], rtol=0.2)


def test_a_study_has_all_that_a_fit_prints():
    data, toys = made(["A1", "Apa"], xs=np.linspace(0.05, 0.9, 8), norm=0), 2000
    assume, integral = ASSUME | {"g2": "WW"}, {"rule": "bjorken", "x": (0.1, 0.8), "Q2": 4}
    study = sf.compare(data, assume=assume, truth=truth, methods="chi2", toys=toys, **integral)
    rows, fit = study.to_dataframe(), sf.fit(data, assume=assume)
    own = rows[rows["target"] != "n"]
    cells = own[own["function"] == "g1"]
    assert_allclose(own["truth"], expected(cells).T.ravel(), atol=1e-12)
    budget = fit.to_dataframe("budget").query("kind == 'file'")
    errors = budget.pivot(index="cell", columns="quantity", values="variance")[NAMES] ** 0.5
    for key, tolerance in (
        ("reported_sd", 1e-6),
        ("analytic_sd", 1e-6),
        ("sd", 4.5 / (2 * toys) ** 0.5),
    ):
        assert_allclose(rows[key], errors.to_numpy().T.ravel(), rtol=tolerance)
    assert (np.abs(rows["bias"] - rows["analytic_bias"]) < 4.5 * rows["bias_err"]).all()

    row, exact = study.to_dataframe("integrals").iloc[0], fit.integrate(**integral).to_dataframe()
    g1 = {t: quad(lambda x, t=t: C[t] * x * f1(x, 4.0, t), 0.1, 0.8)[0] for t in "pd"}
    assert row["truth"] == pytest.approx(2 * g1["p"] - 2 * g1["d"] / 0.925)
    assert abs(row["truth"] + row["bias"] - exact["value"].item()) < 4 * row["bias_err"]
    assert row["reported_sd"] == pytest.approx(
        np.hypot(exact["uncorrelated_err"], exact["grid_err"]).item(), rel=1e-6
    )


def test_transverse_asymmetries_alone_get_a_cure_that_gives_g2():
    data = made(["Ape"], "p", norm=0)
    with pytest.raises(sf.InputError, match=r"give --assume g1_F1=TABLE") as refusal:
        sf.fit(data, assume={"R": R})
    assert "g2=0" not in str(refusal.value)
    for options in ({"assume": {"R": R, "g2": 0}}, {"assume": {"R": R}, "extract": "g1_F1"}):
        with pytest.raises(sf.InputError, match="4 of 4 cells hold only the transverse"):
            sf.fit(data, **options)
    x = np.linspace(0.1, 0.55, 46)
    fit = sf.fit(data, assume={"R": R, "g1_F1": pd.DataFrame({"x": x, "g1_F1": 0.9 * x})})
    assert_allclose(fit.to_dataframe()["g2_F1"], truth(np.array(XS), "p")["g2_F1"], atol=1e-9)
    assert not fit.info["warnings"]


def test_cells_without_a_longitudinal_asymmetry_are_refused_and_the_cut_cures_that():
    data = made(["Apa", "Ape"], "p", norm=0, truth=lambda x: {"g1_F1": 0.9 * x, "g2_F1": 0 * x})[1:]
    with pytest.raises(sf.InputError, match=r"1 of 4 cells.*x = 0\.1.*--select 'obs!=Ape'"):
        fitted(data, {"g2": 0})
    rows = fitted(data, {"g2": 0}, select="obs!=Ape").to_dataframe()
    assert_allclose(rows["g1_F1"], 0.9 * np.array(XS[1:]))
