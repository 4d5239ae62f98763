"""What planned points would add, beside dense least squares and new fits."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf

FORMS = {
    "F2": lambda x, Q2, a=0.4, b=0.0, c=0.0: a + b * x + c * jax.numpy.log(Q2 / 10),
    "FL": lambda x, d=0.1, e=0.0: d + e * x**2,
}
TRUTH = np.array([0.45, -0.5, 0.02, 0.06, 0.1])
NC = {"process": "nc", "reduction": "massive"}
CELLS = pd.DataFrame({"x": [0.15, 0.25], "Q2": [8.0, 12.0]})


def grid(**axes):
    return pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)


def slopes(table):
    """The derivatives (n, 5) of F2 and of FL by the parameters of FORMS."""
    x, zero = table["x"].to_numpy(), np.zeros(len(table))
    f2 = np.column_stack([1 + zero, x, np.log(table["Q2"] / 10), zero, zero])
    return f2, np.column_stack([zero, zero, zero, 1 + zero, x**2])


def lever(table):
    x, q2, y = table[["x", "Q2", "y"]].to_numpy().T
    return -(y**2) / (1 + (1 - y) ** 2 + 2 * (0.938272 * x * y) ** 2 / q2)


def design(table):
    f2, fl = slopes(table)
    return f2 + lever(table)[:, None] * fl


OLD = grid(x=[0.1, 0.2, 0.3], Q2=[5.0, 20.0], y=[0.2, 0.5])
OLD = OLD.assign(value=design(OLD) @ TRUTH, error=0.004)
NEW = grid(x=[0.12, 0.27], Q2=[7.0, 15.0], y=[0.3, 0.9])
MEAN = design(NEW) @ TRUTH


def dense(rows, covariance):
    """The errors of F2 and FL in CELLS, from OLD and from points with this design."""
    precision = design(OLD).T @ design(OLD) / 0.004**2 + rows.T @ np.linalg.solve(covariance, rows)
    wanted = np.vstack(slopes(CELLS))
    return np.sqrt(np.diag(wanted @ np.linalg.solve(precision, wanted.T)))


def after(result, points, **options):
    return sf.impact(result, points, cells=CELLS, **options).to_dataframe()["err_after"].to_numpy()


def of_a_fit(result, names, cells=CELLS):
    rows = sf.predict(result, cells=cells).to_dataframe()
    errors = np.concatenate([rows[f"{name}_err"] for name in names])
    return errors[errors > 0]


@pytest.fixture(scope="module")
def fit():
    return sf.fit(OLD, form=FORMS, extract="F2,FL", **NC)


@pytest.mark.parametrize("values", [{}, {"value": 0.0}, {"value": np.nan}, {"value": MEAN}])
def test_percentages_are_those_of_the_predicted_values(fit, values):
    errors = {"%stat_u": 0.4, "syst_u": 0.001, "%norm_c": 1.0, "tilt_c": 0.003 * NEW["y"]}
    shifts = np.column_stack([0.01 * MEAN, errors["tilt_c"]])
    covariance = np.diag((0.004 * MEAN) ** 2 + 0.001**2) + shifts @ shifts.T
    found = after(fit, NEW.assign(**errors, **values))
    assert_allclose(found[:4], dense(design(NEW), covariance), rtol=1e-5)


def test_published_quantities_beside_cross_sections(fit):
    kinds = np.array(["F2", "FL", "R", "sig_r"] * 2)
    (f2, fl), factor = slopes(NEW), 1 + 4 * (0.938272 * NEW[["x"]].values) ** 2 / NEW[["Q2"]].values
    below = factor * f2 - fl
    r = (fl - (fl @ TRUTH / (below @ TRUTH))[:, None] * below) / (below @ TRUTH)[:, None]
    rows = np.select([kinds[:, None] == k for k in ("F2", "FL", "R")], [f2, fl, r], design(NEW))
    points = NEW.assign(obs=kinds, y=NEW["y"].where(kinds == "sig_r"), error=0.002)
    assert_allclose(after(fit, points)[:4], dense(rows, 0.002**2 * np.eye(8)), rtol=1e-5)
    forecast = sf.forecast(fit, points, cells=CELLS)
    gradient = jax.jit(jax.grad(lambda y: forecast(y=y).sum()))(points["y"].to_numpy())
    assert np.isfinite(gradient).all()
    assert ((gradient != 0) == (kinds == "sig_r")).all()


def test_a_covariance_matrix(fit):
    covariance = 0.002**2 * 0.6 ** np.abs(np.subtract.outer(range(8), range(8)))
    found = after(fit, NEW, covariance=covariance)
    assert_allclose(found[:4], dense(design(NEW), covariance), rtol=1e-5)


def test_propagated_sources_are_not_narrowed_as_in_a_new_fit():
    """The typical xF3 moves the old points and the new, and neither measures it."""
    old, new = (t.assign(Q2=t["Q2"] * 100, charge=1) for t in (OLD, NEW.assign(error=0.001)))
    new, cells = new.assign(**{"%beam_c [propagated]": 0.3 * new["y"]}), CELLS * [1, 100]
    before = sf.fit(old, form=FORMS, extract="F2,FL,...", **NC)
    result = sf.impact(before, new, cells=cells)
    points = result.to_dataframe("points").drop(columns=["file", "line"])
    again = sf.fit(old, points, form=FORMS, extract="F2,FL,...", **NC)
    assert "assumed xF3" in {*again.to_dataframe("budget")["name"]}
    expected = of_a_fit(again, ["F2", "FL", "R"], cells)
    assert_allclose(result.to_dataframe()["err_after"], expected, rtol=0.01)


def test_a_plan_on_one_target_narrows_the_neutron():
    both = pd.concat([OLD.assign(target="p"), OLD.assign(target="d", value=0.9 * OLD["value"])])
    options = {"form": FORMS, "extract": "F2,FL", **NC}
    before = sf.fit(both, **options)
    new = NEW[::2].drop(columns="y").assign(obs="F2", target="n", error=0.002)
    result = sf.impact(before, new, cells=CELLS)
    points = result.to_dataframe("points").drop(columns=["file", "line"])
    again = sf.predict(sf.fit(both, points, **options), cells=CELLS).to_dataframe()
    rows = result.to_dataframe().merge(again, on=["x", "Q2", "target"])
    assert {*rows["target"]} == {"p", "d", "n", "n/p"}
    expected = [row[f"{row['quantity']}_err"] for _, row in rows.iterrows()]
    assert_allclose(rows["err_after"], expected, rtol=1e-4)
    assert result.plot().get_supylabel() == "δ$F_2$ of n (%)"
    assert result.plot("FL").get_supylabel().startswith("δ$F_L$")
    with pytest.raises(sf.InputError, match="needs the target"):
        sf.impact(before, new.drop(columns="target"))
    with pytest.raises(sf.InputError, match="does not give this quantity"):
        sf.impact(before, new.assign(target="n/p", obs="FL"))


def test_asymmetries_with_uncertain_assumptions():
    old = grid(x=[0.1, 0.2, 0.4], Q2=[2.0, 4.0], obs=["Apa"]).assign(Elab=30.0, target="p")
    old = old.assign(value=0.1 * old["x"] ** 0.5, error=0.004)
    options = {"form": {"g1_F1": lambda x, a=0.5, b=0.0: a + b * x}}
    options["assume"] = ["R=0.2+-0.1", "F2=NMC95", "g2=0"]
    before, cells = sf.fit(old, **options), CELLS.assign(Q2=3.0)
    result = sf.impact(before, old.drop(columns="value").assign(Elab=24, error=0.001), cells=cells)
    points = result.to_dataframe("points").drop(columns=["file", "line"])
    rows = result.to_dataframe().query("quantity == 'g1'")
    expected = of_a_fit(sf.fit(old, points, **options), ["g1"], cells)
    assert_allclose(rows["err_after"], expected, rtol=0.02)


def test_gradients_agree_with_finite_differences(fit):
    points = NEW.assign(error=0.002, **{"%norm_c": 1.0})
    forecast, direction = sf.forecast(fit, points, cells=CELLS), np.cos(np.arange(8.0))
    given = {key: points[key].to_numpy() for key in ("x", "Q2", "y", "error")}
    given["sources"] = forecast.points.sources
    gradients = jax.jit(jax.grad(lambda given: forecast(**given).sum()))(given)
    for key, gradient in gradients.items():
        column = "%norm_c" if key == "sources" else key
        moved = (points[column] * (1 + step * direction) for step in (1e-3, -1e-3))
        up, down = (after(fit, points.assign(**{column: each})).sum() for each in moved)
        assert_allclose(np.ravel(gradient * given[key]) @ direction, (up - down) / 2e-3, rtol=1e-3)
    assert np.isnan(forecast(x=1.1 * given["x"])).all()
    assert np.isnan(forecast(y=1.2 * given["y"])).all()
    with pytest.raises(sf.InputError, match="Unknown kinematic variable 'sqrts'"):
        forecast(sqrts=given["y"])


SIZE = 40


def waves(x):
    return jax.numpy.cos(np.pi * np.arange(SIZE) * x[..., None])


@pytest.fixture(scope="module")
def gaussian():
    """A posterior of 40 weights, of which the data say nearly nothing, and its exact covariance."""

    def prior(x):
        return {"f": waves(x) @ numpyro.sample("w", dist.Normal().expand([SIZE]).to_event())}

    table = pd.DataFrame({"x": [0.01, 0.5, 0.99], "value": 0.0, "error": 5.0})
    rows = np.asarray(waves(table["x"].to_numpy()))
    tree = sf.sample(table, process=unit, prior=prior, draws=1000, warmup=200, chains=2)
    return tree, np.linalg.inv(np.eye(SIZE) + rows.T @ rows / 25)


def unit(x):
    return {"f": 1.0}


def exactly(covariance, x, cells):
    m, q = np.asarray(waves(x)), np.asarray(waves(cells))
    return np.diag(q @ np.linalg.solve(np.linalg.inv(covariance) + m.T @ m / 0.3**2, q.T)) ** 0.5


def test_a_gaussian_posterior_and_its_gradient(gaussian):
    (tree, covariance), x, cells = gaussian, np.linspace(0.02, 0.98, 60), np.linspace(0.1, 0.9, 25)
    planned, options = pd.DataFrame({"x": x, "error": 0.3}), {"cells": {"x": cells}}
    found = sf.impact(tree, planned, process=unit, **options).to_dataframe()
    assert_allclose(found["err_after"], exactly(covariance, x, cells), rtol=0.03)
    forecast, step = sf.forecast(tree, planned, process=unit, **options), 1e-4 * np.cos(range(60))
    slope = jax.jit(jax.grad(lambda x: forecast(x=x).sum()))(x) @ step
    moved = (planned.assign(x=x + each) for each in (step, -step))
    up, down = (sf.impact(tree, t, process=unit, **options).to_dataframe() for t in moved)
    assert_allclose(slope, (up["err_after"] - down["err_after"]).sum() / 2, rtol=5e-3)


def test_few_draws_give_no_error_that_is_too_small(gaussian):
    """The points measure about 25 directions, and the cells lie beside them."""
    (tree, covariance), x, cells = gaussian, np.linspace(0.02, 0.58, 36), np.linspace(0.62, 0.9, 9)
    planned, exact = pd.DataFrame({"x": x, "error": 0.3}), exactly(covariance, x, cells)
    options, ratios = {"process": unit, "cells": {"x": cells}}, []
    for start in range(0, 1000, 100):
        forecast = sf.forecast(tree.isel(draw=slice(start, start + 100)), planned, **options)
        ratios.append(forecast.bounds() / exact)
    plain, validated = np.mean(ratios, axis=(0, 2))
    assert plain < 0.9
    assert 0.98 < validated < 1.1
    with pytest.raises(sf.InputError, match="more than this posterior's draws can resolve"):
        sf.impact(tree.isel(draw=slice(15)), planned, **options)


def test_points_that_the_result_does_not_speak_for(fit):
    points = NEW.assign(error=0.002)
    far = points.assign(x=points["x"].where(points.index != 2, 0.02))
    with pytest.raises(sf.InputError, match="line 3: the point lies outside the result's data"):
        sf.impact(fit, far)
    for options, rows in (({"select": "x>0.1"}, far.drop(2)), ({"extrapolate": True}, far)):
        expected = dense(design(rows), 0.002**2 * np.eye(len(rows)))
        assert_allclose(after(fit, far, **options)[:4], expected, rtol=1e-5)
    refused = {
        "the result's process, nc": (fit, points.assign(obs="sig_r", current="cc", charge=1)),
        "one target, and the points several": (fit, points.assign(target=["p", "d"] * 4)),
        "does not give this quantity": (fit, points.assign(obs="xF3")),
        "no uncertainty": (fit, NEW),
        "needs y": (fit, points.drop(columns="y")),
        "says nothing between them": (sf.fit(OLD, **NC), points),
        "depend on FL": (sf.fit(OLD, form={"F2": FORMS["F2"]}, assume="R=0.2", **NC), points),
        "and then a table": (points, fit),
    }
    for message, inputs in refused.items():
        with pytest.raises(sf.InputError, match=message):
            sf.impact(*inputs)


def test_the_points_of_a_design(fit):
    truth = {"F2": [0.4, 0, 1, 0], "FL": [0.06, 0, 0, 0]}
    plan = sf.design(
        truth=truth, minimize="FL", cells=CELLS, vary="y", start=[0.3, 0.6], limits=[0.1, 0.9],
        luminosity=1e5, starts=1, steps=2,
    )  # fmt: skip
    points = plan.to_dataframe("points")
    expected = dense(design(points), np.diag(points["error"] ** 2))
    assert_allclose(after(fit, points)[:4], expected, rtol=1e-5)


def test_the_command_prints_saves_and_draws(fit, cli, tmp_path):
    fit.save(tmp_path / "fit.nc")
    NEW.assign(error=0.002).to_csv(tmp_path / "plan.csv", index=False)
    out = tmp_path / "out"
    status, printed, _ = cli("impact", tmp_path / "fit.nc", tmp_path / "plan.csv", "--out", out)
    assert status == 0
    assert "With 8 planned points" in printed
    stored, table = sf.load(out / "impact.nc"), pd.read_csv(out / "impact.csv")
    assert list(table) == ["x", "Q2", "quantity", "value", "err", "err_after"]
    assert_allclose(stored.to_dataframe()["err_after"], table["err_after"])
    assert_allclose(table["err"], of_a_fit(fit, ["F2", "FL", "R"], table[["x", "Q2"]][:4]))
    assert_allclose(stored.to_dataframe("points")["value"], MEAN, rtol=1e-6)
    assert (out / "impact-errors.pdf").is_file()
    with pytest.raises(sf.InputError, match="is an input"):
        stored.save(tmp_path / "plan.csv")
