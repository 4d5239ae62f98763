"""Ratios of two targets, from cross sections that are computed here for each."""

import itertools

import numpy as np
import pandas as pd
import pytest

import bayes_sf as sf

M = 0.938272
X = np.array([0.2, 0.4, 0.6])
DR = 0.06


def f2_ratio(x):
    return 1.1 - 0.35 * x


def r_below(x, Q2):
    return 0.3 - 0.2 * x + 0.1 / Q2


def cross_section(f2, r, x, q2, energy):
    """d²σ/dΩ dE′ over Mott's: W2 + 2 W1 tan²(θ/2)."""
    nu = q2 / (2 * M * x)
    sin2 = q2 / (4 * energy * (energy - nu))
    return f2 / nu * (1 + 2 * (1 + nu**2 / q2) / (1 + r) * sin2 / (1 - sin2))


def table(q2=(3.0, 3.0, 3.0, 3.0)):
    settings = zip(q2, (0.85, 0.7, 0.45, 0.2), strict=True)
    x, q2, y = np.array([(x, *each) for x, each in itertools.product(X, settings)]).T
    energy, r = q2 / (2 * M * x * y), r_below(x, q2)
    above, below = (
        cross_section(f2, own, x, q2, energy) for f2, own in ((f2_ratio(x), r + DR), (1, r))
    )
    kinematics = {"x": x, "Q2": q2, "Elab": energy, "target": "Iron / D"}
    return pd.DataFrame(kinematics | {"value": above / below, "%stat": 0.3})


def fit(rows, **options):
    return sf.fit(rows, **{"assume": {"R": r_below}} | options)


@pytest.mark.parametrize("common", [None, "dR"])
def test_closure(common):
    result = fit(table(), common=common)
    found, r = result.to_dataframe(), r_below(X, 3.0)
    np.testing.assert_allclose(found["dR"], DR, rtol=1e-7)
    np.testing.assert_allclose(found["F2_ratio"], f2_ratio(X), rtol=1e-9)
    np.testing.assert_allclose(found["rho"], f2_ratio(X) * (1 + r) / (1 + r + DR), rtol=1e-8)
    assert not any("correlated with Q²" in each for each in result.info["warnings"])


def test_the_error_of_the_assumed_r_is_that_of_fitting_again():
    def values(r):
        return fit(table(), assume=f"R={r}").to_dataframe()

    exact, uncertain = values(0.2), values("0.2+-0.05")
    for name in ("dR", "F2_ratio"):
        moved = (values(0.2001)[name] - values(0.1999)[name]) / 0.0002 * 0.05
        added = np.sqrt(uncertain[f"{name}_err"] ** 2 - exact[f"{name}_err"] ** 2)
        np.testing.assert_allclose(added, np.abs(moved), rtol=0.02, atol=2e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_warning_gives_what_a_drift_would_imitate():
    rows = table(q2=(6.0, 4.5, 3.0, 2.0))
    options = {"bins": "x=0.1,0.3,0.5,0.7", "centring": "none", "common": "dR"}
    flat, drifting = (
        fit(each, **options) for each in (rows, rows.eval("value = value * Q2**0.01"))
    )
    assert len(flat.to_dataframe()) == len(X)
    np.testing.assert_allclose(flat.to_dataframe()["Q2"], (6 * 4.5 * 3 * 2) ** 0.25)
    shift = drifting.to_dataframe()["dR"][0] - flat.to_dataframe()["dR"][0]
    said = next(each for each in flat.info["warnings"] if "correlated with Q²" in each)
    # The warning is of first order in ΔR, and has two digits.
    assert float(said.partition("dR = ")[2].partition(",")[0]) == pytest.approx(shift, rel=0.1)


@pytest.mark.thorough
def test_coverage_of_a_common_difference():
    toys = 1000
    rows = table()
    study = sf.compare(rows, assume={"R": r_below}, common="dR", methods="chi2", toys=toys)
    found = study.to_dataframe("parameters").iloc[0]
    assert found["truth"] == pytest.approx(DR)
    for key, nominal in (("coverage68", 0.6827), ("coverage95", 0.9545)):
        assert abs(found[key] - nominal) < 4 * np.sqrt(nominal * (1 - nominal) / toys)


def test_ways_to_say_that_it_is_a_ratio():
    bare = table().drop(columns="target")
    assert sf.read(table()).target == "fe/d"
    assert sf.read(bare, set="target=Fe/D").process == "ratio"
    assert sf.read(bare.assign(obs="sigA/sigD")).process == "ratio"
    np.testing.assert_allclose(fit(bare, process="ratio").to_dataframe()["dR"], DR, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"assume": None}, "--assume R=R1998"),
        ({}, {"process": "nc"}, "ratios of cross sections"),
        ({"target": ["d/p", "p"] * 6}, {}, "mixes ratios"),
        ({"target": "p"}, {"process": "ratio"}, "one target"),
        ({"obs": "Apa"}, {}, "unpolarized"),
        ({"beam": "nu"}, {}, "charged leptons"),
        ({"current": "cc"}, {}, "charged leptons"),
        ({"obs": "F2"}, {"process": "ratio"}, "has no F2"),
        ({"obs": "F2A/F2D"}, {}, "unknown observable"),
        ({}, {"unit": "nb/sr/GeV"}, "no unit"),
    ],
)
def test_refusals(change, options, words):
    with pytest.raises(sf.InputError, match=words):
        fit(table().assign(**change), **options)


def test_rho_alone_needs_no_beam_energy():
    rows = pd.DataFrame({"x": X, "Q2": 3.0, "target": "d/p", "value": f2_ratio(X), "%stat": 0.3})
    with pytest.raises(sf.InputError, match="--extract rho, the process ratio needs y"):
        fit(rows)
    np.testing.assert_allclose(fit(rows, extract="rho").to_dataframe()["rho"], f2_ratio(X))
    pooled = fit(pd.concat([rows, rows.assign(Q2=4.0)]), extract="rho", bins="x=0.1,0.3,0.5,0.7")
    cells = pooled.to_dataframe()
    np.testing.assert_allclose(cells["rho"], f2_ratio(cells["x"]), rtol=3e-3)
