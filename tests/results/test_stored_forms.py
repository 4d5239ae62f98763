"""Any JAX function as a form, and what a saved result says of it between the cells."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.scipy.special import beta
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayes_sf as sf

X = np.linspace(0.05, 0.8, 16)
GRID = pd.DataFrame([(x, q2) for x in X for q2 in (2.0, 5.0, 20.0)], columns=["x", "Q2"])
KNOTS = np.array([0.0, 0.2, 0.47, 1.0])


def alone(y):
    return {"f": 1.0 + 0 * y}


def table_of(form, places=None):
    """The form at its starting values, with errors of 0.01."""
    places = pd.DataFrame({"x": X}) if places is None else places
    return places.assign(y=0.5, value=np.asarray(form(*places.to_numpy().T)), error=0.01)


def fit_of(form, places=None):
    return sf.fit(table_of(form, places), process=alone, form={"f": form})


@jax.custom_jvp
def decay(t):
    return jnp.exp(-t)


decay.defjvps(lambda tangent, result, t: -result * tangent)


def kinked(x, heights=(0.1, 0.9, 0.3, 0.2)):
    return jnp.interp(x, KNOTS, jnp.asarray(heights))


def ordinary(x, p=(0.7, 3.0, 0.38, 0.12)):
    peak = jnp.abs(p[3] / (x - p[2] + 1j * p[3])) ** 2
    return x ** p[0] * (1 - x) ** p[1] / beta(p[0], p[1] + 1) + peak


def controlled(x, p=(1.0, -2.0, 1.5, 3.0)):
    horner = lax.scan(lambda total, c: (total * x + c, None), 0 * x, jnp.asarray(p)[:3])[0]
    return horner * lax.cond(p[3] > 0, lambda: decay(p[3] * x), lambda: 1 + 0 * x)


def hinge(x, p=(0.5, 2.0, 0.33)):
    return p[0] + p[1] * jnp.maximum(x - p[2], 0)


@pytest.mark.parametrize(
    "form",
    [kinked, *(pytest.param(f, marks=pytest.mark.thorough) for f in (ordinary, controlled, hinge))],
)
def test_a_saved_form_gives_its_values_band_and_integral(form, tmp_path):
    fit, best = fit_of(form), np.array(form.__defaults__[0])
    fit.save(tmp_path / "fit.nc")

    def slopes(x):
        steps = 1e-6 * np.eye(len(best))
        return np.transpose([(form(x, best + h) - form(x, best - h)) / 2e-6 for h in steps])

    covariance = 0.01**2 * np.linalg.inv(slopes(X).T @ slopes(X))
    new = np.append(np.random.default_rng(0).uniform(0.05, 0.8, 14), [0.47, 0.4700001])
    rows = sf.predict(tmp_path / "fit.nc", x=new).to_dataframe()
    assert_allclose(rows["f"], form(new), rtol=1e-7)
    assert_allclose(rows["f_err"] ** 2, (slopes(new) @ covariance * slopes(new)).sum(1), rtol=1e-5)
    again = sf.predict(sf.predict(tmp_path / "fit.nc", x=new), x=X).to_dataframe()
    assert_allclose(again[["f", "f_err"]], fit.to_dataframe()[["f", "f_err"]], rtol=1e-12)
    integral = sf.load(tmp_path / "fit.nc").integrate("f").to_dataframe().iloc[0]
    exact = quad(jax.jit(form), 0.05, 0.8, points=[0.2, 0.33, 0.47])[0]
    assert abs(integral["value"] - exact) < 0.01 * integral["err"]


def test_each_number_of_an_array_is_a_parameter():
    def form(x, c=((1.0, -2.0), (0.3, 1.5))):
        return jnp.polyval(jnp.asarray(c).ravel(), x)

    rows = fit_of(form).to_dataframe("parameters")
    assert rows["name"].tolist() == ["c[0,0]", "c[0,1]", "c[1,0]", "c[1,1]"]
    powers = np.vander(X, 4)
    assert_allclose(rows["value"], [1.0, -2.0, 0.3, 1.5])
    assert_allclose(rows["err"], 0.01 * np.linalg.inv(powers.T @ powers).diagonal() ** 0.5)


@pytest.mark.parametrize("start", [(), (1.0, np.nan), "1", None, 1j, ((1.0,), (1.0, 2.0))])
def test_a_start_that_is_no_array_of_numbers_is_refused(start):
    with pytest.raises(sf.InputError, match="finite number or an array"):
        sf.fit(table_of(hinge), process=alone, form={"f": lambda x, c=start: c})


def test_a_rule_for_reverse_derivatives_alone_is_refused():
    reverse = jax.custom_vjp(lambda t: jnp.exp(t))
    reverse.defvjp(lambda t: (jnp.exp(t), t), lambda t, slope: (slope * jnp.exp(t),))
    with pytest.raises(sf.InputError, match=r"no forward derivative.*custom_jvp"):
        fit_of(lambda x, a=1.0: reverse(a * x))


@pytest.mark.thorough
def test_a_table_refuses_where_it_cannot_hold_the_form_and_is_right_elsewhere():
    def form(x, Q2, a=1.0, b=0.5):
        return a * x**0.3 * Q2**0.1 + b * (Q2 * x > 1.7)

    fit, random = fit_of(form, GRID), np.random.default_rng(0)
    x, q2 = random.uniform(0.05, 0.8, 60), random.uniform(2, 20, 60)
    x, q2 = (each[np.abs(np.log(x * q2 / 1.7)) > 0.2] for each in (x, q2))
    assert_allclose(sf.predict(fit, x=x, Q2=q2).to_dataframe()["f"], form(x, q2), rtol=1e-8)
    at_cells = sf.predict(fit, x=GRID["x"], Q2=GRID["Q2"]).to_dataframe()
    assert_allclose(at_cells["f"], form(GRID["x"], GRID["Q2"]), rtol=1e-12)
    for refused in (lambda: sf.predict(fit, x=0.34, Q2=5.0001), lambda: fit.integrate("f", Q2=5)):
        with pytest.raises(sf.InputError, match=r"does not hold it at x = 0\.3"):
            refused()


@pytest.mark.thorough
def test_a_narrow_resonance_in_w2_is_kept_up_to_x_of_one():
    def form(x, Q2, W2, a=1.0, b=0.01):
        return a * (1 - x) ** 3 + b / ((W2 - 2.3) ** 2 + 0.001) / Q2

    def of_x(x, q2):
        return form(x, q2, 0.93827208816**2 + q2 * (1 / x - 1))

    table = table_of(of_x, GRID)
    fit, x = sf.fit(table, process=alone, form={"f": form}), np.linspace(0.01, 1, 300)
    rows = sf.predict(fit, x=x, Q2=3.0, extrapolate=True).to_dataframe()
    assert_allclose(rows["f"], of_x(x, 3.0), rtol=1e-4)


@pytest.mark.thorough
def test_a_form_that_joins_its_points_fits_and_does_not_predict():
    fit = fit_of(lambda x, a=1.0, b=0.3: a + b * (x - x.mean()), pd.DataFrame({"x": X[:11]}))
    assert_allclose(fit.to_dataframe("parameters")["value"], [1.0, 0.3])
    with pytest.raises(sf.InputError, match="depends on the others"):
        sf.predict(fit, x=0.3)


@pytest.mark.thorough
def test_a_posterior_keeps_each_draw_of_a_form_whose_kink_moves(tmp_path):
    options = {"process": alone, "form": {"f": hinge}, "chains": 2, "draws": 200, "warmup": 200}
    sf.Result(sf.sample(table_of(hinge), **options)).save(tmp_path / "sample.nc")
    tree = sf.load(tmp_path / "sample.nc").isel(draw=slice(None, None, 3), missing_dims="ignore")
    assert_allclose(sf.predict(tree, x=X)["posterior"]["f"], tree["posterior"]["f"], rtol=1e-10)
    new, drawn = np.linspace(0.3, 0.36, 41), tree["posterior"]["parameters"].to_numpy()
    exact = hinge(new, np.moveaxis(drawn, -1, 0)[..., None])
    miss = np.abs(sf.predict(tree, x=new)["posterior"]["f"].to_numpy() - exact)
    assert (miss < 0.05 * exact.std(axis=(0, 1))).all()


def test_an_integral_follows_a_kinked_assumption():
    def r(x):
        return np.interp(x, [0.0, 0.2, 1.0], [0.3, 0.1, 0.0])

    def f2(x):
        return 0.3 * x**-0.1 * (1 - x) ** 3

    def g1(x):
        return x**0.7 * f2(x) * (1 + 4 * 0.938272**2 * x**2 / 5) / (2 * x * (1 + r(x)))

    table = pd.DataFrame(
        [(x, q) for x in (0.05, 0.1, 0.2, 0.3) for q in (3, 10)], columns=["x", "Q2"]
    )
    table = table.assign(obs="A1", target="p", value=table["x"] ** 0.7, stat_u=0.01)
    form = {"g1_F1": lambda x, a=1.0, b=0.6: a * x**b}
    fit = sf.fit(table, assume={"R": r, "F2": f2, "g2": 0}, form=form)
    found = fit.integrate("g1", Q2=5).to_dataframe()["value"]
    assert_allclose(found, quad(g1, 0.05, 0.3, points=[0.2])[0], rtol=1e-5)
