"""The corrections and the word pdf, on cross sections made here from closed-form densities."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayes_sf as sf
from bayes_sf.data.lhapdf import read_set
from bayes_sf.physics.curves import assumed
from bayes_sf.physics.curves.assumed import KnownOptions
from bayes_sf.physics.processes import PROCESSES, neutrino
from tests.partons import densities, write_set

M, IRON = 0.938272, 26 / 56
X, Q2 = np.array([0.03, 0.2, 0.5]), np.array([4.0, 12.0, 30.0])


@pytest.fixture(scope="module")
def pdf(tmp_path_factory):
    return write_set(tmp_path_factory.mktemp("pdf"))


def cross_section(x, q2, y, charge, protons):
    """By helicity: a left-handed pair is flat in y, and the others go as (1 − y)²."""
    f = densities(x, q2)

    def mixed(own, other):
        return protons * f[own] + (1 - protons) * f[other]

    flat = np.where(charge < 0, mixed("d", "u") + f["s"], mixed("dbar", "ubar") + f["sbar"])
    falling = np.where(charge < 0, mixed("ubar", "dbar") + f["cbar"], mixed("u", "d") + f["c"])
    mass_term = (M * x * y) ** 2 / q2 * (flat + falling)
    scale = 2 * 1.1663787e-5**2 * M / np.pi / (1 + q2 / 80.379**2) ** 2 * 0.3893794e11
    return scale * (flat + (1 - y) ** 2 * falling + mass_term)


def table(protons=IRON):
    rows = itertools.product(zip(X, Q2, strict=True), np.linspace(0.1, 0.8, 4), (-1, 1))
    x, q2, y, charge = np.transpose([(*centre, y, charge) for centre, y, charge in rows])
    value = cross_section(x, q2, y, charge, protons)
    columns = {"x": x, "Q2": q2, "y": y, "charge": charge, "value": value, "error": value / 100}
    return pd.DataFrame(columns)


def isoscalar_functions(x=X, q2=Q2):
    f = densities(x, q2)
    quarks, antiquarks = (sum(f[name + end] for name in "udsc") for end in ("", "bar"))
    return {"F2": quarks + antiquarks, "xF3": quarks - antiquarks, "dxF3": 4 * (f["s"] - f["c"])}


def fit(data, **options):
    return sf.fit(data, **{"process": "neutrino", "extract": "F2,xF3,dxF3", **options})


def said(result, kind="warnings"):
    return " ".join(result.info[kind])


def test_iron_returns_the_isoscalar_functions(pdf):
    result = fit(table(), isoscalar="Z=26,A=56", pdf=pdf)
    ours, uncorrected = result.to_dataframe(), fit(table()).to_dataframe()
    for name, expected in isoscalar_functions().items():
        assert_allclose(ours[name], expected, rtol=1e-3, atol=1e-6, err_msg=name)
    assert not np.allclose(uncorrected["xF3"], ours["xF3"], rtol=0.02)
    points = result.to_dataframe("points")
    at = [points[key].to_numpy() for key in ("x", "Q2", "y", "charge")]
    factor = cross_section(*at, 0.5) / cross_section(*at, IRON)
    assert_allclose(points["factor_isoscalar"], factor, rtol=1e-5)
    assert result.info["factors"] == ["isoscalar"]


def test_without_densities_most_of_the_excess_goes():
    expected = isoscalar_functions()["xF3"]
    before = fit(table()).to_dataframe()["xF3"] - expected
    after = fit(table(), isoscalar={"Z": 26, "A": 56}).to_dataframe()["xF3"] - expected
    # The toy's valence d/u is 0.57 (1 − x) too, so only its d̄ − ū is left.
    assert (abs(after[1:]) < 0.1 * abs(before[1:])).all()


def test_the_excess_term_has_r_folded_in():
    data, r = table(), 0.3
    x, q2, y, charge = (data[key] for key in ("x", "Q2", "y", "charge"))
    of = sf.coefficients("neutrino", x=x, Q2=q2, y=y, charge=charge)
    a = of["F2"] + of["FL"] * (1 + 4 * M**2 * x**2 / q2) * r / (1 + r)
    excess = (1 - 2 * IRON) * (0.43 + 0.57 * x) / (1.57 - 0.57 * x)
    data["value"] = a * (1.0 - charge * excess * 0.6) + of["xF3"] * 0.6 * (1 - charge * excess)
    ours = fit(data, extract="F2,xF3", assume=f"R={r}", isoscalar="Z=26,A=56").to_dataframe()
    assert_allclose(ours[["F2", "xF3"]], [[1.0, 0.6]] * 3, rtol=1e-10)


@pytest.mark.parametrize("charge", [-1, 1])
def test_the_radiative_factor_by_adaptive_quadrature(pdf, charge):
    x, q2, y = 0.2, 12.0, 0.6
    z0, born = 1 - y + x * y, cross_section(x, q2, y, charge, IRON)

    def integrand(z):
        w = z + y - 1
        before = cross_section(x * y / w, q2 / z, w / z, charge, IRON) if z > z0 else 0.0
        return (1 + z**2) / (1 - z) * (y / (z * w) * before / born - 1)

    migration = quad(integrand, 0, 1, points=[z0])[0]
    strength = np.log(q2 / (x * y) * z0**2 / 0.105658**2) / (2 * np.pi * 137.036)
    expected = 1 / (1 + strength * migration) / (1 + np.log(91.1876**2 / q2) / (np.pi * 137.036))
    point = {key: np.array([v]) for key, v in {"x": x, "Q2": q2, "y": y, "charge": charge}.items()}
    ours = neutrino.radiative_factor(read_set(pdf), point, IRON)
    assert_allclose(ours, expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["isoscalar_factor", "radiative_factor"])
def test_the_factors_are_differentiable(pdf, name):
    partons = read_set(pdf)

    def factor(t):
        point = {"x": t * X, "Q2": t * Q2, "y": t * np.full(3, 0.5), "charge": -np.ones(3)}
        return getattr(neutrino, name)(partons, point, t * IRON).sum()

    expected = (factor(1 + 1e-6) - factor(1 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.grad(factor))(1.0), expected, rtol=1e-5)


def test_each_correction_has_its_error_in_the_budget(pdf):
    result = fit(table(), isoscalar="Z=26,A=56", radiative="leading-log", pdf=pdf)
    points = result.to_dataframe("points")
    by_hand = points[["x", "Q2", "y", "charge", "value", "error"]]
    plain = fit(by_hand).to_dataframe()
    ours = result.to_dataframe()
    assert_allclose(ours["F2"], plain["F2"], rtol=1e-10)

    def moved(fraction):
        shifted = by_hand.assign(value=by_hand["value"] + points["fit"] * fraction)
        return fit(shifted).to_dataframe()["xF3"] - plain["xF3"]

    at = {key: points[key].to_numpy() for key in ("x", "Q2", "y", "charge")}
    other = neutrino.radiative_factor(read_set(pdf), at, IRON, 1.0)
    fractions = (0.15 * (1 - 1 / points["factor_isoscalar"]), 0.015)
    shifts = [moved(each) for each in (*fractions, other / points["factor_radiative"] - 1)]
    assert_allclose(ours["xF3_err"], np.linalg.norm([plain["xF3_err"], *shifts], axis=0), rtol=1e-6)
    budget = result.to_dataframe("budget").to_string()
    assert "isoscalar correction" in budget
    assert "radiative correction" in budget


def test_dxf3_from_the_set_has_slow_rescaling_and_a_large_error(pdf):
    stretch = 1 + 1.4**2 / Q2
    delta = 4 * (densities(X * stretch, Q2)["s"] / stretch - densities(X, Q2)["c"])
    numbers = pd.Series(delta, X)
    by_hand = {"dxF3": lambda x: numbers[x].to_numpy()}

    def f2(assume):
        return fit(table(0.5), extract="F2,xF3", assume=assume, pdf=pdf).to_dataframe()

    model, exact, without = f2("dxF3=pdf"), f2(by_hand), f2("dxF3=0")
    assert_allclose(model["F2"], exact["F2"], rtol=1e-5)
    added = np.sqrt(model["F2_err"] ** 2 - exact["F2_err"] ** 2)
    assert (added > 0.5 * abs(without["F2"] - exact["F2"])).all()


def test_the_set_as_a_reference_centres_exactly(tmp_path):
    pdf = write_set(tmp_path, charm_mass=0)  # as in these cross sections
    cells = {"x": X * 1.1, "Q2": Q2 * 0.9}
    ours = fit(table(0.5), cells=cells, window="x=20%,Q2=20%", reference="pdf", pdf=pdf)
    for name, expected in isoscalar_functions(*cells.values()).items():
        assert_allclose(ours.to_dataframe()[name], expected, rtol=1e-3, atol=1e-6, err_msg=name)


def test_cc_has_half_the_functions_of_neutrinos(pdf):
    data = table()
    f, minus = densities(data["x"], data["Q2"]), data["charge"] < 0
    flat = np.where(minus, f["u"] + f["c"], f["ubar"] + f["cbar"])
    falling = np.where(minus, f["dbar"] + f["sbar"], f["d"] + f["s"])
    data["value"] = flat + (1 - data["y"]) ** 2 * falling
    cells = {"x": X * 1.1, "Q2": Q2 * 0.9}
    options = {"cells": cells, "window": "x=20%,Q2=20%", "reference": "pdf", "pdf": pdf}
    ours = sf.fit(data, process="cc", **options).to_dataframe()
    f = densities(ours["x"], ours["Q2"])
    electron = f["u"] + f["c"] + f["dbar"] + f["sbar"]
    positron = f["d"] + f["s"] + f["ubar"] + f["cbar"]
    assert_allclose(ours["W2"], np.where(ours["charge"] < 0, electron, positron), rtol=1e-3)


@pytest.mark.parametrize("charge", [-1, 1])
def test_nc_against_helicity_amplitudes(pdf, charge):
    x, q2, y, s2 = np.array([0.1, 0.3]), np.array([20.0, 2e4]), 0.6, 0.23127
    f, propagator = densities(x, q2), q2 / (q2 + 91.1876**2) / (s2 * (1 - s2))
    expected = 0
    for name, e, isospin in zip("udsc", [2, -1, -1, 2], [1, -1, -1, 1], strict=True):
        for lepton, quark in itertools.product((1, 0), repeat=2):  # 1 is left-handed
            couplings = (s2 - lepton / 2) * (quark * isospin / 2 - e / 3 * s2)
            square = (-e / 3 + couplings * propagator) ** 2
            weights = (1, (1 - y) ** 2) if (lepton == quark) == (charge < 0) else ((1 - y) ** 2, 1)
            expected += square * (weights[0] * f[name] + weights[1] * f[f"{name}bar"]) / 2
    ours = assumed.evaluate("pdf", PROCESSES["nc"], {"x": x, "Q2": q2}, KnownOptions(pdf=pdf))
    reduced = (1 + (1 - y) ** 2) * ours["F2"] - charge * y * (2 - y) * ours["xF3"]
    assert_allclose(reduced, expected, rtol=3e-4)


def test_a_correction_is_not_applied_twice(pdf):
    iron = {"isoscalar": "Z=26,A=56", "pdf": pdf}
    factor = table(0.5)["value"] / table()["value"]
    own = table().assign(isos_f=factor)
    for data, options in (
        (own, iron),
        (own, iron | {"pdf": None}),
        (table().assign(corr1_f=factor), iron),
        (table().assign(rc_f=0.9), {"radiative": "leading-log", "pdf": pdf}),
        (table(), iron | {"set": "target=isoscalar"}),
    ):
        with pytest.raises(sf.InputError, match="applied twice"):
            fit(data, **options)
    assert fit(own, radiative="leading-log", pdf=pdf).converged
    once, cured = fit(table(), **iron), fit(own, column="isos_f=ignore", **iron)
    assert_allclose(cured.to_dataframe()["xF3"], once.to_dataframe()["xF3"])
    with pytest.raises(sf.InputError, match="Give --isoscalar Z=82"):
        fit(table(), set="target=pb", **iron)


def test_the_errors_hold_a_neutron_excess_that_is_not_corrected():
    precise = table().eval("error = error / 100")
    true = isoscalar_functions()["xF3"]
    for target, covers in (("iron", True), ("isoscalar", False)):
        rows = fit(precise, set=f"target={target}").to_dataframe().sort_values("x")
        assert (abs(rows["xF3"] - true) < 2 * rows["xF3_err"]).all() == covers


def test_an_uncorrected_fit_says_what_it_is(pdf):
    notes = said(fit(table(), extract="F2,xF3", set="target=iron"), "notes")
    assert "--isoscalar Z=26,A=56 --radiative leading-log --assume R=R1990 --assume dxF3" in notes
    every = {"isoscalar": "Z=26,A=56", "radiative": "leading-log", "assume": "R=R1990", "pdf": pdf}
    assert "effective" not in said(fit(table(), **every), "notes")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radiative": "leading-log"}, "Give --pdf"),
        ({"extract": "F2", "assume": "xF3=pdf"}, "Give --pdf"),
        ({"assume": "R=pdf"}, "R=R1998"),
        ({"isoscalar": "Z=56,A=26"}, "with Z ≤ A"),
        ({"isoscalar": "Z=26"}, "with Z ≤ A"),
        ({"isoscalar": "Z=26,A=56", "extract": "F2"}, "Extract or assume xF3"),
        ({"isoscalar": "Z=26,A=56", "process": "nc", "extract": "F2"}, "the process is nc"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sf.InputError, match=message):
        fit(table(), **options)
