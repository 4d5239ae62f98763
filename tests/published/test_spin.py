"""E143's and HERMES's asymmetries, against their published results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayes_sf as sf
from bayes_sf.physics.world_fits import NMC95, r1998
from validation import spin
from validation.check import agreement

NAMES = ["g1_F1", "g2_F1", "A1", "A2", "g1", "g2"]
EXACT = ["R=R1998+-0", "F2=NMC95+-0"]


@pytest.fixture(scope="module")
def data(shared):
    return shared / "data"


def proton_cells(inputs):
    fit = sf.fit(inputs, assume=EXACT, error_scale="data")
    return fit.to_dataframe().dropna(subset="g1").sort_values(["x", "Q2"])


def test_the_dense_reference(shared, data):
    ours = proton_cells(spin.e143_files(data, "p"))
    theirs = pd.read_csv(shared / "reference/e143_proton.csv").sort_values(["x", "Q2"])
    assert_allclose(ours[["x", "Q2"]], theirs[["x", "Q2"]])
    for name in NAMES:
        error = theirs[f"{name}_err"].to_numpy()
        assert_allclose(ours[name] / error, theirs[name] / error, rtol=0, atol=1e-6)
        assert_allclose(ours[f"{name}_err"], error, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("target", "pd")
def test_e143_g1_and_its_integral(data, target):
    for checks in (spin.E143_G1, spin.E143_G1_WW):
        found = agreement(checks[target].run(data))
        assert found.n == 28
        assert abs(found.mean_pull) < 0.2
        assert found.rms_pull < 0.5
    integral = spin.E143_INTEGRAL[target].run(data).iloc[0]
    assert abs(integral["ours"] - integral["published"]) < 0.002
    fit = spin.e143_in_published_cells(data, target)
    parts = fit.integrate("g1", x=(0.03, 0.8), Q2=3).to_dataframe("budget")
    statistical, norm = (
        parts[parts["name"].str.startswith(name)]["variance"].sum() ** 0.5
        for name in ("uncorrelated", "norm")
    )
    assert_allclose(statistical, integral["published_err"], rtol=0.1)
    assert_allclose(norm / integral["ours"], {"p": 0.037, "d": 0.049}[target], rtol=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("target", "pdn")
def test_e143_a2_and_g2(data, target):
    for checks in (spin.E143_A2, spin.E143_G2):
        table = checks[target].run(data)
        assert len(table) == 12
        assert agreement(table).rms_pull < 0.1


@pytest.mark.thorough
@pytest.mark.parametrize("target", "pd")
def test_hermes_g1(data, target):
    found = agreement(spin.HERMES_G1[target].run(data))
    assert found.n == 37
    assert found.rms_pull < 0.2


def true_ratios(x):
    return 0.9 * x**0.7, 0.5 * x**0.7 * (0.4 - 2 * x)


def true_f1(x, q2):
    mass_term = 4 * 0.938272**2 * x**2 / q2
    return (1 + mass_term) * NMC95["p"].value(x, q2) / (2 * x * (1 + r1998(x, q2)))


def pulls_of_pseudo_experiments(data, toys):
    """(toys, cells) for g1 and g2, and (toys, 1) for the integral. Each is a whole analysis."""
    table = pd.concat(map(pd.read_excel, spin.e143_files(data, "p")), ignore_index=True)
    table = table[["Elab", "X", "Q2", "obs", "target", "stat_u"]].assign(**{"%norm_c": 3.7})
    x, q2 = table["X"].to_numpy(), table["Q2"].to_numpy()
    at = {"x": x, "Q2": q2, "y": q2 / (2 * 0.938272 * table["Elab"].to_numpy() * x)}
    kind = (table["obs"] == "Ape").to_numpy(float)
    factors = sf.coefficients("asymmetry", **at, R=r1998(x, q2), asymmetry_kind=kind)
    mean = np.sum(np.multiply([factors["g1_F1"], factors["g2_F1"]], true_ratios(x)), axis=0)

    cells = spin.e143_published_g1(data, "p")[["x", "Q2"]]
    centre, scale = cells.to_numpy().T
    g1, g2 = true_ratios(centre) * true_f1(centre, scale)
    integral = quad(lambda x: true_ratios(x)[0] * true_f1(np.array(x), np.array(3.0)), 0.03, 0.8)[0]
    options = {"assume": EXACT, "select": spin.DEEP_INELASTIC, "window": spin.WINDOW}
    random, pulls = np.random.default_rng(0), {"g1": [], "g2": [], "integral": []}
    for _ in range(toys):
        value = mean * (1 + 0.037 * random.normal()) + random.normal(0, table["stat_u"])
        fit = sf.fit(table.assign(value=value), cells=cells, **options)
        ours, total = fit.to_dataframe(), fit.integrate("g1", x=(0.03, 0.8), Q2=3).to_dataframe()
        pulls["g1"].append((ours["g1"] - g1) / ours["g1_err"])
        pulls["g2"].append((ours["g2"] - g2) / ours["g2_err"])
        # These ratios do not depend on Q², so the part of the error that allows for that is idle.
        measured = np.hypot(total["uncorrelated_err"], total["correlated_err"])
        pulls["integral"].append((total["value"] - integral) / measured)
    return {name: np.array(each) for name, each in pulls.items()}


@pytest.mark.thorough
def test_pseudo_experiments_have_no_bias_and_cover(data):
    toys = 100
    for name, pulls in pulls_of_pseudo_experiments(data, toys).items():
        # The cells of one experiment share its normalization, so each experiment counts once.
        for each, nominal in ((pulls, 0), (np.abs(pulls) < 1, 0.6827)):
            means = each.mean(axis=1)
            assert abs(means.mean() - nominal) < 3.5 * means.std(ddof=1) / toys**0.5, name


def _text(**options):
    return lambda table, path: table.to_csv(path, **{"index": False, **options})


def _changed(change):
    return lambda table, path: change(table).to_csv(path, index=False)


def _through_read(table, path):
    table.to_csv(path, index=False)
    sf.read(path).to_dataframe().to_csv(path, index=False)


SAVED_AGAIN = {
    "plain.csv": _text(),
    "with_index.csv": _text(index=True),
    "tabs.tsv": _text(sep="\t"),
    "spaces.dat": _text(sep=" "),
    "european.csv": _text(sep=";", decimal=","),
    "marked.csv": _text(encoding="utf-8-sig", lineterminator="\r\n"),
    "unicode.txt": _text(sep="\t", encoding="utf-16"),
    "quoted.csv": _text(quoting=1),
    "exponents.csv": _text(float_format="%.6E"),
    "book.xlsx": lambda table, path: table.to_excel(path),
    "reversed.csv": _changed(lambda table: table.iloc[::-1, ::-1]),
    "upper.csv": _changed(lambda table: table.rename(columns=str.upper)),
    "lower.csv": _changed(lambda table: table.assign(obs=table["obs"].str.lower())),
    "beam_as_E.csv": _changed(lambda t: t.rename(columns={"Elab": "E"}).drop(columns="theta")),
    "named_target.csv": _changed(lambda table: table.assign(target="proton")),
    "own.csv": _through_read,
}


@pytest.mark.parametrize("name", SAVED_AGAIN)
def test_a_table_saved_again_gives_the_same(data, tmp_path, name):
    files, again = spin.e143_files(data, "p"), [tmp_path / f"{i}_{name}" for i in range(2)]
    for file, path in zip(files, again, strict=True):
        SAVED_AGAIN[name](pd.read_excel(file), path)
    columns = [f"{each}{suffix}" for each in NAMES for suffix in ("", "_err")]
    assert_allclose(proton_cells(again)[columns], proton_cells(files)[columns], rtol=1e-6)
