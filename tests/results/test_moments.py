"""Several orders and Q² in one call, and Nachtmann moments."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, simpson

import bayes_sf as sf

M = 0.938272
X, SCALES, SPAN = np.linspace(0.05, 0.7, 27), (3.0, 12.0), (0.1, 0.6)
BOTH = {"power": [0, 2], "Q2": SCALES, "x": SPAN}
NACHTMANN = {"rule": "nachtmann", **BOTH}


def F2(x, Q2, a=0.9, b=0.1):
    return x**0.25 * (1 - x) ** 3 * (a + b * Q2**0.3)


def FL(x, Q2, c=0.2):
    return c * (1 - x) ** 4 / Q2**0.2


def table(xs=X, scales=SCALES, functions=(("F2", F2), ("FL", FL))):
    """Published values without noise, with a source that moves them all."""
    x, q2 = np.transpose(list(itertools.product(xs, scales)))
    parts = [pd.DataFrame({"x": x, "Q2": q2, "obs": n, "value": f(x, q2)}) for n, f in functions]
    return pd.concat(parts, ignore_index=True).assign(error=0.01, tilt_c=lambda t: 0.01 * t["x"])


def weights(row, x):
    """Those of F2 and of FL in a row's Nachtmann moment."""
    n, r = row.power + 2, np.sqrt(1 + 4 * M**2 * x**2 / row.Q2)
    xi = 2 * x / (1 + r)
    front, below = xi ** (n + 1) / x**3, (n + 2) * (n + 3)
    if row.quantity == "nachtmann F2":
        return front * (3 + 3 * (n + 1) * r + n * (n + 2) * r**2) / below, 0 * x
    return front * 4 * M**2 * x**2 / row.Q2 * ((n + 1) * xi / x - 2 * (n + 2)) / below, front


def moments(rows, f2=F2, fl=FL):
    def integrand(x, row):
        return np.dot(weights(row, x), [f2(x, row.Q2), fl(x, row.Q2)])

    return np.array([quad(integrand, r.x_min, r.x_max, (r,))[0] for r in rows.itertuples()])


def noise(data):
    return np.diag(data["error"] ** 2) + np.outer(data["tilt_c"], data["tilt_c"])


def on_cells(rows, cells):
    """(rows, cells, 2) the weights of F2 and FL, from hat functions in ln x on a fine grid."""
    fine = np.linspace(*SPAN, 2001)
    hats = {x: np.interp(np.log(fine), np.log(X), e) for x, e in zip(X, np.eye(27), strict=True)}
    hats = np.array([hats[X[np.abs(X - x).argmin()]] for x in cells["x"]])
    found = []
    for row in rows.itertuples():
        sums = [simpson(hats * each, x=fine) for each in weights(row, fine)]
        found.append(np.transpose(sums) * (cells[["Q2"]].to_numpy() == row.Q2))
    return np.array(found)


@pytest.fixture(scope="module")
def cells():
    return sf.fit(table())


@pytest.fixture(scope="module")
def forms():
    return sf.fit(table(), form={"F2": F2, "FL": FL})


def test_nachtmann_moments_remove_the_target_mass_terms_of_georgi_and_politzer():
    # The massless functions end below ξ(x = 1), so that x < 1 holds all of the moments.
    end = 0.7
    massless = {
        "F2": lambda u: 3 * u**0.7 * max(end - u, 0) ** 3,
        "FL": lambda u: u**0.8 * max(end - u, 0) ** 4,
    }

    def with_mass(name, x, q2):
        mu, f2 = M**2 / q2, massless["F2"]
        r = np.sqrt(1 + 4 * mu * x**2)
        xi = min(2 * x / (1 + r), end)
        h = quad(lambda t: f2(np.exp(t)) / np.exp(t), np.log(xi), np.log(end))[0]
        g = quad(lambda t: f2(np.exp(t)), np.log(xi), np.log(end))[0] - xi * h
        of_f2 = mu * x**3 / r**2 * (h + 2 * mu * x / r * g)
        own = x**2 / (xi**2 * r) * massless[name](xi)
        return (own + 6 * of_f2) / r**2 if name == "F2" else own + 4 * of_f2

    functions = [(n, np.vectorize(lambda x, q2, n=n: with_mass(n, x, q2))) for n in massless]
    fit = sf.fit(table(np.linspace(0.02, 0.96, 500) ** 2, (2.0, 10.0), functions))
    asked = {"of": ["F2", "FL"], "power": [0, 2], "Q2": [2, 10]}
    rows = fit.integrate(rule="nachtmann", **asked).to_dataframe()
    each = itertools.product(massless.values(), (0, 2), (2, 10))
    right = [quad(lambda u, f=f, p=p: u**p * f(u), 0, end)[0] for f, p, _ in each]
    assert_allclose(rows["value"], right, rtol=3e-5)
    plain = fit.integrate(**asked).to_dataframe()
    assert (np.abs(plain["value"] / right - 1) > 2e-3).all()


def test_the_covariance_of_forms_is_that_of_dense_least_squares(forms, tmp_path):
    forms.save(tmp_path / "fit.nc")
    result, data = sf.integrate(tmp_path / "fit.nc", **NACHTMANN | {"Q2": [4, 10]}), table()
    rows, (x, q2) = result.to_dataframe(), data[["x", "Q2"]].to_numpy().T
    pairs = itertools.product(["nachtmann F2", "nachtmann FL"], [0, 2], [4, 10])
    assert list(rows[["quantity", "power", "Q2"]].itertuples(index=False)) == list(pairs)
    assert_allclose(rows["value"], moments(rows), rtol=1e-6)
    units = [
        (lambda x, q2, e=e: F2(x, q2, *e[:2]), lambda x, q2, e=e: FL(x, q2, e[2]))
        for e in np.eye(3)
    ]
    design = np.array([np.where(data["obs"] == "F2", f(x, q2), g(x, q2)) for f, g in units])
    slopes = np.array([moments(rows, *each) for each in units])
    dense = slopes.T @ np.linalg.solve(design @ np.linalg.solve(noise(data), design.T), slopes)
    assert_allclose(result.covariance(), dense, rtol=1e-5)


def test_the_covariance_of_free_cells_is_the_dense_one_and_the_grid_error(cells):
    result, data = cells.integrate(**NACHTMANN), table()
    rows = result.to_dataframe()
    on_points = np.hstack(np.moveaxis(on_cells(rows, data[data["obs"] == "F2"]), 2, 0))
    assert_allclose(rows["value"], on_points @ data["value"], rtol=1e-6)
    of_grid = result.covariance() - on_points @ noise(data) @ on_points.T
    assert_allclose(np.diag(of_grid), rows["grid_err"] ** 2, rtol=1e-3)
    correlation = of_grid / np.outer(rows["grid_err"], rows["grid_err"])
    assert (np.abs(correlation) < 1.001).all()
    # The lines miss the same bends at both Q².
    assert correlation[0, 1] > 0.5
    assert (np.abs(rows["value"] - moments(rows)) < 3 * rows["grid_err"]).all()


def test_a_posterior_has_the_covariance_of_its_draws():
    tree = sf.sample(table(), prior="flat", draws=200)
    result = sf.integrate(tree, **NACHTMANN)
    rows = result.to_dataframe()
    draws = np.stack([tree["posterior"][name].to_numpy() for name in ("F2", "FL")], axis=-1)
    each = np.einsum("rnk,cdnk->rcd", on_cells(rows, sf.Result(tree).to_dataframe()), draws)
    each = each.reshape(len(rows), -1)
    assert_allclose(rows["value"], each.mean(axis=1), rtol=1e-6)
    of_grid = np.outer(rows["grid_err"], rows["grid_err"])
    assert (np.abs(result.covariance() - np.cov(each)) < 1.001 * of_grid).all()


def test_data_at_one_q2_do_not_measure_how_a_moment_changes():
    fit = sf.fit(table(scales=[6.0]).assign(error=1e-4, tilt_c=0.0))
    result = fit.integrate("F2", Q2=[4, 9], x=SPAN)
    rows, change = result.to_dataframe(), np.array([-1, 1])
    assert rows["value"] @ change == pytest.approx(0, abs=1e-12)
    # One unknown slope moves the two in opposite directions, so their errors add up.
    assert_allclose(np.sqrt(change @ result.covariance() @ change), rows["err"].sum(), rtol=0.01)


def test_each_row_is_what_one_number_gives_and_has_the_range_of_its_data():
    fit = sf.fit(table().query("(Q2 == 3 and x < 0.51) or (Q2 == 12 and x > 0.19)"))
    result = fit.integrate("F2", power="0,2", Q2=np.array(SCALES))
    rows, covered = result.to_dataframe(), [[0.05, 0.5], [0.2, 0.7]]
    alone = [fit.integrate("F2", power=p, Q2=q2) for p in (0, 2) for q2 in (3, 12)]
    pd.testing.assert_frame_equal(
        rows, pd.concat([r.to_dataframe() for r in alone], ignore_index=True)
    )
    assert_allclose(rows[["x_min", "x_max"]], covered * 2)
    assert "range of x changes with Q²" in str(result)
    # Checkpoints hash the options as they are recorded.
    assert repr(alone[0].info["options"]) == repr(fit.info["options"] | {"of": ["F2"], "Q2": 3.0})

    result = fit.integrate("F2", Q2=SCALES, x=(0.25, 0.45))
    assert_allclose(result.to_dataframe()[["data_x_min", "data_x_max"]], covered)
    assert "0.05–0.5" in str(result)
    assert "No tail outside the range of x is added, and no elastic term." in result.info["notes"]
    assert "range of x changes" not in str(result)
    far = fit.integrate("F2", Q2=500, x=(0.25, 0.45), extrapolate=True).to_dataframe()
    assert far["data_x_min"].isna().all()


def test_the_command_line_and_a_card_take_lists(cells, tmp_path, cli_table, write):
    cells.save(saved := tmp_path / "fit.nc")
    card = write("card.toml", 'inputs = ["fit.nc"]\npower = [0, 2]\nQ2 = [3, 12]')
    for given in ((saved, "--power", "0,2", "--Q2", "3", "--Q2", "12"), (card,)):
        rows = cli_table("integrate", *given, "--rule", "nachtmann", "--x", "0.1:0.6")
        assert_allclose(rows["value"], cells.integrate(**NACHTMANN).to_dataframe()["value"])
    assert list(cli_table("integrate", saved, "--of=F2", "--power=-1,0", "--Q2=3").power) == [-1, 0]


def test_the_figure_shows_each_moment_against_q2(cells, tmp_path):
    result = cells.integrate("FL", **NACHTMANN)
    result.save(tmp_path)
    assert "<img" in (tmp_path / "report.html").read_text()
    *axes, _ = sf.load(tmp_path / "integrate.nc").plot("FL").axes
    drawn = np.vstack([axis.lines[0].get_xydata() for axis in axes])
    assert_allclose(drawn, result.to_dataframe()[["Q2", "value"]])
    assert [axis.get_title() for axis in axes] == [f"Nachtmann $F_L$, $n$ = {n}" for n in (2, 4)]


def test_leaving_out_compares_each_q2_over_its_own_range():
    data = table().assign(exp=lambda t: np.where((t["Q2"] == 3) | (t["x"] < 0.29), "a", "b"))
    result = sf.integrate(data, "F2", rule="nachtmann", power=[0, 2], Q2=SCALES, leave_out="exp")
    rows = result.to_dataframe("left_out")
    ranges = [[12, 0.3, 0.7]] * 2 + [[3, 0.05, 0.7]] * 2 + [[12, 0.05, 0.275]] * 2
    assert_allclose(rows[["Q2", "x_min", "x_max"]], ranges)
    assert_allclose(rows["value"], rows["value_of_all"])
    assert_allclose(rows["value"], moments(rows), rtol=0.01)
    assert "At Q² = 3 GeV² there is no integral" in str(result)


@pytest.mark.parametrize("form", [None, {"F2": F2, "FL": FL}])
def test_a_study_covers_each_moment(form):
    def truth(x, Q2):
        return {"F2": F2(x, Q2), "FL": FL(x, Q2)}

    study = sf.compare(table(), truth=truth, form=form, methods="chi2", toys=400, **NACHTMANN)
    rows = study.to_dataframe("integrals")
    assert len(rows) == 8
    assert_allclose(rows["truth"], moments(rows), rtol=1e-6)
    assert (np.abs(rows["coverage68"] - 0.6827) < 4 * (0.6827 * 0.3173 / 400) ** 0.5).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"Q2": [4, -1]}, "positive --Q2"),
        ({"Q2": []}, "not a finite number"),
        ({"Q2": "4,ten"}, "'ten' is not a finite number"),
        ({"Q2": [4, 900], "x": None}, "near Q² = 900"),
        ({"power": [0, np.inf]}, "not a finite number"),
        ({"power": -4}, "order power"),
        ({"of": "R"}, "Choose from: F2, FL"),
        ({"rule": "gottfried"}, "its own power"),
    ],
)
def test_refusals(cells, options, words):
    with pytest.raises(sf.InputError, match=words):
        cells.integrate(**NACHTMANN | options)


def test_a_nachtmann_moment_needs_one_q2_and_its_functions():
    data = table(scales=[1.0], functions=[("F2", F2)]).assign(Q2=lambda t: 3 + 10 * t["x"])
    fit = sf.fit(data)
    with pytest.raises(sf.InputError, match="Give --Q2"):
        fit.integrate(rule="nachtmann")
    with pytest.raises(sf.InputError, match="Give --Q2"):
        fit.integrate("F2").plot()
    with pytest.raises(sf.InputError, match="needs FL"):
        fit.integrate("FL", rule="nachtmann", Q2=5)
    assert list(fit.integrate(rule="nachtmann", Q2=5).to_dataframe().quantity) == ["nachtmann F2"]
