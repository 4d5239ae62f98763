"""CHORUS and NuTeV, from their cross sections to their published F2 and xF3."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_sf.data.lhapdf import read_set
from bayes_sf.physics import partons
from bayes_sf.physics.processes import neutrino as factors
from validation import neutrino
from validation.check import agreement


@pytest.fixture(scope="module")
def data(shared):
    return shared / "data"


def found(analysis, name, data):
    """The agreement, and how far the median ratio strays from 1 at the worst x."""
    table = neutrino.FUNCTIONS[analysis, name].run(data)
    by_x = (table["ours"] / table["published"]).groupby(table["x"]).median()
    return agreement(table), (by_x - 1).abs().max()


def test_check_values_on_iron(data):
    pdf, iron = read_set(data / neutrino.PDF), 26 / 56
    at = {"x": np.full(2, 0.08), "Q2": np.full(2, 5.0), "y": np.full(2, 0.5)}
    at["charge"] = np.array([-1.0, 1.0])
    functions = partons.neutrino_functions(pdf.densities(at["x"], at["Q2"]))
    ours = [
        functions["F2"][0],
        functions["xF3"][0],
        partons.delta_xf3(pdf, at["x"], at["Q2"], pdf.charm_mass)[0],
        *factors.isoscalar_factor(pdf, at, iron),
        *factors.radiative_factor(pdf, at, iron),
    ]
    expected = [1.5162, 0.7911, 0.0861, 0.9898, 1.0081, 0.9573, 0.9529]
    assert_allclose(ours, expected, rtol=0, atol=5e-5)


@pytest.mark.parametrize("name", ["F2", "xF3"])
def test_chorus_with_its_own_factors(data, name):
    overall, worst = found(neutrino.OWN_FACTORS, name, data)
    assert overall.n == 66
    assert abs(overall.median_ratio - 1) < 0.005
    assert worst < 0.02


def test_the_gls_integral(data):
    assert abs(neutrino.GLS.run(data)["ours"][0] - 1.92) < 0.1


@pytest.mark.thorough
def test_nutev_with_computed_factors(data):
    (f2, worst), (xf3, _) = (found(neutrino.NUTEV_COMPUTED, name, data) for name in ("F2", "xF3"))
    assert_allclose([f2.median_ratio, xf3.median_ratio], 1, atol=0.015, rtol=0)
    assert worst < 0.03
    assert xf3.rms_pull < 0.8


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "within"), [("F2", 0.03), ("xF3", 0.05)])
def test_chorus_with_its_shifts_as_sources(data, name, within):
    assert abs(found(neutrino.ALL_SHIFTS, name, data)[0].median_ratio - 1) < within


@pytest.mark.thorough
def test_a_normalization_in_absolute_units_does_not_pull_f2_down(data):
    assert abs(found(neutrino.CHORUS_FROM_NNPDF, "F2", data)[0].median_ratio - 1) < 0.05
