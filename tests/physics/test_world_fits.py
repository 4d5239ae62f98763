import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bayes_sf as sf
from bayes_sf.physics import world_fits as fits
from bayes_sf.physics.curves.assumed import KnownOptions, resolve
from bayes_sf.physics.curves.built_in import FITS

X, Q2 = np.array([0.05, 0.2, 0.6]), np.array([2.0, 5.0, 10.0])
CHECKS = [
    ("R1990", "p", [0.32256, 0.15747, 0.06695]),
    ("R1998", "p", [0.32917, 0.14776, 0.06708]),
    ("NMC95", "p", [0.35203, 0.34125, 0.07921]),
    ("NMC95", "d", [0.33445, 0.29806, 0.05818]),
    ("SMC98", "p", [0.34079, 0.33876, 0.07772]),
    ("SMC98", "d", [0.32664, 0.29774, 0.05745]),
]


def value_of(word, target, x, q2):
    table = sf.predict(word, x=x, Q2=q2, set=f"target={target}").to_dataframe()
    return table["R" if word.startswith("R") else "F2"]


@pytest.mark.parametrize(("word", "target", "expected"), CHECKS)
def test_check_values(word, target, expected):
    found = [value_of(word, target, x, q2)[0] for x, q2 in zip(X, Q2, strict=True)]
    np.testing.assert_allclose(found, expected, atol=5e-6, rtol=0)


@pytest.mark.parametrize("function", [fits.r1998, fits.SMC98["d"].central])
def test_derivatives_match_finite_differences(function):
    slope = jax.jit(lambda x, q2: jax.jvp(function, (x, q2), (x, q2))[1])
    h = 1e-6
    expected = (function(X * (1 + h), Q2 * (1 + h)) - function(X * (1 - h), Q2 * (1 - h))) / (2 * h)
    np.testing.assert_allclose(slope(jnp.asarray(X), jnp.asarray(Q2)), expected, rtol=1e-6)


@pytest.mark.parametrize("fit", [*fits.NMC95.values(), *fits.SMC98.values()])
def test_the_limits_enclose_the_fit(fit):
    assert (fit.lower(X, Q2) < fit.central(X, Q2)).all()
    assert (fit.central(X, Q2) < fit.upper(X, Q2)).all()


def test_the_error_of_r1998_has_the_fit_the_forms_and_radiation():
    of_fit, forms = 0.0244, [0.3603, 0.3549, 0.3123]
    terms = [of_fit, np.std(forms, ddof=1), 1.5 * 0.023 * (1 + np.mean(forms) / 2)]
    assert fits.r1998_error(0.02, np.array(2.0)) == pytest.approx(np.linalg.norm(terms), abs=1e-4)
    # Here the forms agree, so the error of the fit and the radiative one are nearly all.
    least = np.hypot(0.00819, 0.023 * (1 + 0.14776 / 2))
    assert least < fits.r1998_error(0.2, np.array(5.0)) < 1.03 * least


@pytest.mark.parametrize("word", FITS)
@pytest.mark.parametrize("target", "pdn")
def test_no_fit_is_negative_in_silence(word, target):
    x, q2 = np.meshgrid(np.geomspace(1e-5, 0.99, 200), np.geomspace(0.1, 1e4, 100))
    at = {"x": x.ravel(), "Q2": q2.ravel(), "target": np.full(x.size, target)}
    curve = FITS[word][1]
    assert (curve.values(at)[curve.holds(at)] > 0).all()


def test_resonances_and_a_negative_f2_are_refused_and_the_cut_cures_that():
    x, q2 = np.array([0.33, 0.5, 0.2]), np.array([0.22, 2.0, 5.0])
    table = proton_table(x, q2, 0.8)
    options = {"process": "nc", "extract": "FL", "assume": "F2=SMC98+-0"}
    with pytest.raises(sf.InputError, match=r"SMC98, 2 of them among the resonances.*'W2>=3'"):
        sf.fit(table, **options | {"assume": "F2=SMC98"})
    with pytest.raises(
        sf.InputError, match=r"negative F2 at 1 of 3 points, the first at x = 0\.33"
    ):
        sf.fit(table, **options)
    result = sf.fit(table, select="W2>=3", **options)
    coefficient = sf.coefficients("nc", x=0.2, Q2=5.0, y=0.8)["FL"]
    expected = (table["value"][2] - 0.33876) / coefficient
    np.testing.assert_allclose(result.to_dataframe()["FL"], expected, atol=2e-5)


def test_limits_that_cross_still_give_an_error():
    x, q2 = np.meshgrid(np.geomspace(4e-5, 0.8, 200), np.geomspace(1, 4900, 100))
    fit = fits.SMC98["p"]
    assert (fit.upper(x, q2) < fit.lower(x, q2)).any()
    assert (fit.error(x, q2) >= 0.01 * fit.value(x, q2)).all()


@pytest.mark.parametrize("assumed", ["F2=NMC95", "F2=NMC95+-3%"])
def test_outside_its_range_the_error_of_nmc95_covers_smc98(assumed):
    """SMC98 holds HERA's data, and so reaches to much lower x and higher Q²."""
    x = np.array([3e-4, 1e-3, 3.1e-3, 4e-3, 0.02, 0.1, 0.4])
    at = {"x": x, "Q2": np.array([15, 50, 10, 3, 200, 1000, 1000.0]), "target": np.full(7, "p")}
    options = KnownOptions(assume=assumed)
    curve = resolve(options.assume[0], options)
    missed = curve.values(at) - fits.SMC98["p"].value(x, at["Q2"])
    assert (np.abs(missed) < 2.5 * curve.shifts(at)[:, 0]).all()


def test_far_outside_its_range_an_f2_is_refused_or_left_empty():
    table = {"x": [3e-4, 0.1], "Q2": 15.0, "obs": "A1", "target": "p", "value": 0.02, "error": 1e-3}
    with pytest.raises(sf.InputError, match=r"1 of 2 points.*NMC95.*'x>=0\.003'"):
        sf.fit(pd.DataFrame(table), assume=["F2=NMC95", "R=0.2", "g2=0"])
    where = {"x": table["x"], "Q2": 15, "set": "target=p"}
    predicted = sf.predict("NMC95", **where)
    assert predicted.to_dataframe()["status"].tolist() == ["outside the data", "ok"]
    assert predicted.to_dataframe()[["F2", "F2_err"]].iloc[0].isna().all()
    assert "NMC95 at 1 points" in str(predicted)
    asked = sf.predict("NMC95", extrapolate=True, **where).to_dataframe()["F2"]
    np.testing.assert_allclose(asked, fits.NMC95["p"].value(np.array(table["x"]), 15.0))
    with pytest.raises(sf.InputError, match="F2 of charged leptons"):
        sf.predict("NMC95", process="neutrino", **where)


def test_the_target_chooses_f2():
    at = {"x": np.full(3, 0.2), "Q2": np.full(3, 5.0), "target": np.array(["p", "d", "n"])}
    f2 = FITS["nmc95"][1].values
    np.testing.assert_allclose(f2(at), [0.34125, 0.29806, 2 * 0.29806 - 0.34125], atol=2e-5)
    with pytest.raises(sf.InputError, match="the target is fe"):
        f2(at | {"target": np.array(["p", "d", "fe"])})
    with pytest.raises(sf.InputError, match="--set target=p"):
        f2({"x": X, "Q2": Q2})
    with pytest.raises(sf.InputError, match="Write R=R1998"):
        sf.fit(proton_table(X, Q2, 0.5), process="nc", assume="FL=R1998")


def test_outside_the_range_r_is_frozen_and_its_error_reaches_zero():
    fit = FITS["r1990"][1]
    at = {"x": np.full(3, 0.01), "Q2": np.array([0.1, 0.35, 2.0])}
    assert fit.values(at)[0] == fit.values(at)[1]
    assert "1 of 3 points" in fit.remarks(at).notes[0]
    # R vanishes for real photons.
    assert fit.values(at)[0] < 2 * fit.shifts(at)[0, 0]
    np.testing.assert_allclose(fit.shifts(at)[1:, 0], fits.r1990_error(at["x"], at["Q2"])[1:])


def proton_table(x, q2, y):
    gamma2 = 4 * 0.938272**2 * x**2 / q2
    f2, r = fits.NMC95["p"].central(x, q2), fits.r1998(x, q2)
    fl = (1 + gamma2) * f2 * r / (1 + r)
    value = f2 - y**2 * fl / (1 + (1 - y) ** 2 + gamma2 * y**2 / 2)
    return pd.DataFrame({"x": x, "Q2": q2, "y": y, "value": value, "error": 1e-3, "target": "p"})


def test_the_uncertainty_is_propagated_and_never_fitted():
    table = proton_table(np.full(4, 0.2), np.full(4, 5.0), np.linspace(0.2, 0.8, 4))

    def f2(r):
        return sf.fit(table, process="nc", assume=f"R={r}").to_dataframe().iloc[0]

    own, exact, stated = f2("R1998"), f2("R1998+-0"), f2("R1998+-0.1")
    slope = (f2(0.14776 + 1e-3).F2 - f2(0.14776 - 1e-3).F2) / 2e-3
    assert own.F2_err == pytest.approx(
        np.hypot(exact.F2_err, fits.r1998_error(0.2, np.array(5.0)) * slope), rel=5e-4
    )
    assert stated.F2_err == pytest.approx(np.hypot(exact.F2_err, 0.1 * slope), rel=5e-4)
    table["value"] += [0.003, 0, 0, -0.003]  # a tilt that a fitted R would follow
    assert pytest.approx(f2("R1998+-0").F2, rel=1e-12) == f2("R1998+-0.1").F2


@pytest.mark.parametrize("reference", ["NMC95", "F2=NMC95,R=R1998"])
def test_a_built_in_reference_centres_its_own_values_exactly(reference):
    table = proton_table(np.linspace(0.18, 0.22, 4), np.linspace(6, 4, 4), np.linspace(0.2, 0.8, 4))
    cells = {"x": [0.2], "Q2": [5.0]}
    result = sf.fit(table, process="nc", cells=cells, window="x=30%,Q2=50%", reference=reference)
    row = result.to_dataframe().iloc[0]
    np.testing.assert_allclose([row.F2, row.R], [0.34125, 0.14776], atol=5e-6)
