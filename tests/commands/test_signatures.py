import inspect

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.commands.command import COMMANDS


@pytest.mark.parametrize("name", ["fit", "sample", "integrate", "compare", "calibrate", "design"])
def test_help_and_the_signature_show_every_option(name):
    command, function = COMMANDS[name], getattr(sf, name)
    parameters = inspect.signature(function).parameters
    for key, option in command.options.declared().items():
        assert parameters[key].annotation is not inspect.Parameter.empty
        assert f"{key}: {option.help}" in " ".join(function.__doc__.split())


def test_coefficients_are_the_formula_and_differentiable():
    x, q2, y = 0.3, 2.0, np.array([0.2, 0.7])
    plus = 1 + (1 - y) ** 2
    tilde = plus + 2 * 0.938272**2 * x**2 / q2 * y**2
    ours = sf.coefficients("nc", x=x, Q2=q2, y=y, charge=1)
    assert_allclose(list(ours.values()), [[1, 1], -(y**2) / tilde, -y * (2 - y) / tilde])
    massless = sf.coefficients("nc", x=x, Q2=q2, y=y, reduction="massless")
    assert_allclose(list(massless.values()), [tilde / plus, -(y**2) / plus])

    def of_fl(y):
        return sf.coefficients("nc", x=x, Q2=q2, y=y)["FL"]

    assert_allclose(jax.grad(of_fl)(0.5), (of_fl(0.5 + 1e-6) - of_fl(0.5 - 1e-6)) / 2e-6, rtol=1e-7)
    with pytest.raises(sf.InputError, match="needs Q2"):
        sf.coefficients("nc", x=x, y=y)


def test_a_labelled_covariance_and_a_process_that_names_any_column():
    table = pd.DataFrame(
        {"x": np.repeat([0.1, 0.2], 3), "tilt": [0.3, 0.6, 0.9] * 2, "error": 0.02}
    )
    table["value"] = 1.2 + 0.25 * table["tilt"]
    result = sf.fit(table, process=lambda tilt: {"T": 1.0, "L": tilt})
    assert_allclose(result.to_dataframe()[["T", "L"]], [[1.2, 0.25]] * 2)
    labelled, plain = result.covariance(labelled=True), result.covariance()
    assert labelled.index.names == ["function", "cell"]
    assert_allclose(labelled.loc["L", "T"], plain[1::2, ::2])
    assert labelled.loc[("L", 1), ("L", 1)] == pytest.approx(0.02**2 / 0.18)


def test_a_changed_process_truth_or_reference_is_never_served_stale():
    x, y = np.linspace(0.2, 0.3, 6), np.array([0.2, 0.8, 0.5, 0.3, 0.7, 0.4])
    table, setting = pd.DataFrame({"x": x, "y": y, "value": 2 * x, "error": 0.01}), {}
    layout = {"cells": {"x": [0.25]}, "window": "x=0.1", "reference_error": "x=0"}

    def process(y):
        return {"f": setting["scale"] + 0 * y}

    def shape(x):
        return {"f": x ** setting["power"]}

    for setting["scale"], setting["power"] in ((1.0, 1), (2.0, 2)):
        design = setting["scale"] * (x / 0.25) ** setting["power"]
        fit = sf.fit(table, process=process, reference=shape, **layout).to_dataframe()
        assert_allclose(fit["f"], design @ (2 * x) / (design @ design))
        study = sf.compare(table, process=process, truth=shape, methods="chi2", toys=10)
        assert_allclose(study.to_dataframe()["truth"], x ** setting["power"])
