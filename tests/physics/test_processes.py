"""Each formula is written here in another form than the package's."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.physics.processes import PROCESSES
from bayes_sf.physics.world_fits import r1998

M, X, Q2 = 0.938272, 0.3, 4.0
Y, SIGN = np.tile([0.2, 0.45, 0.6, 0.8], 2), np.repeat([1, -1], 4)
F1, F2, XF3 = 0.4, 0.3, 0.12
FL = (1 + 4 * M**2 * X**2 / Q2) * F2 - 2 * X * F1
NU = Q2 / (2 * M * X)
E = NU / Y
THETA = 2 * np.arcsin(np.sqrt(Q2 / (4 * E * (E - NU))))
RECOIL = 1 - Y - (M * X * Y) ** 2 / Q2


def table(value, **columns):
    return pd.DataFrame({"x": X, "Q2": Q2, "y": Y, **columns, "value": value}).assign(
        error=0.01 * np.abs(value).max()
    )


def recovered(data, process, truth, **options):
    result = sf.fit(data, process=process, extract=list(truth), **options).to_dataframe()
    assert_allclose(result[list(truth)], [list(truth.values())] * len(result), rtol=1e-6)
    return result


def test_fg():
    value = 0.8 * (2 - 2 * Y + Y**2) + 0.3 * (2 * Y - Y**2)
    recovered(table(value), "fg", {"f": 0.8, "g": 0.3})
    on_q2 = table(value / X).assign(Q2=100 * X * Y, sqrts=10).drop(columns="y")
    recovered(on_q2, "fg-q2", {"f": 0.8, "g": 0.3}, method="orthogonal", abscissa="Q2")


def test_nc_with_target_mass_and_r():
    full = X * Y**2 * F1 + RECOIL * F2 - SIGN * (Y - Y**2 / 2) * XF3
    value = full / (1 - Y + Y**2 / 2 + (M * X * Y) ** 2 / Q2)
    result = recovered(table(value, charge=SIGN), "nc", {"F2": F2, "FL": FL, "xF3": XF3})
    assert_allclose(result["R"], FL / (2 * X * F1))


def test_cc_keeps_the_charges_apart():
    quark, antiquark = np.where(SIGN > 0, 0.1, 0.5), np.where(SIGN > 0, 0.3, 0.05)
    result = sf.fit(table(quark + (1 - Y) ** 2 * antiquark, charge=SIGN), process="cc")
    by_charge = result.to_dataframe().set_index("charge")
    assert_allclose(by_charge.loc[[1, -1], ["W2", "xW3"]], [[0.4, 0.2], [0.55, 0.45]])


def test_neutrino():
    # G_F² M / π is 1.582 × 10⁻³⁸ cm²/GeV.
    factor = 1.58209 / (1 + Q2 / 80.38**2) ** 2
    value = factor * (X * Y**2 * F1 + RECOIL * F2 - SIGN * Y * (1 - Y / 2) * XF3)
    result = sf.fit(table(value, charge=SIGN), process="neutrino", extract="F2,FL,xF3")
    assert_allclose(result.to_dataframe()[["F2", "FL", "xF3"]], [[F2, FL, XF3]], rtol=1e-4)


def spin_differences(g1, g2):
    """From the virtual-photon asymmetries: the unpolarized σ, A∥, A⊥ and the factor d."""
    gamma = np.sqrt(Q2) / NU
    a1, a2, r = (g1 - gamma**2 * g2) / F1, gamma * (g1 + g2) / F1, FL / (2 * X * F1)
    epsilon = 1 / (1 + 2 * (1 + gamma**-2) * np.tan(THETA / 2) ** 2)
    depolarization = (1 - epsilon * (1 - Y)) / (1 + epsilon * r)
    eta = epsilon * np.sqrt(Q2) / (E - epsilon * (E - NU))
    root = np.sqrt(2 * epsilon / (1 + epsilon))
    mott = (np.cos(THETA / 2) / (137.035999 * 2 * E * np.sin(THETA / 2) ** 2)) ** 2
    sigma = mott * (F2 / NU + 2 * F1 / M * np.tan(THETA / 2) ** 2)
    d = (1 - epsilon) * (2 - Y) / (Y * (1 + epsilon * r))
    along, across = a1 + eta * a2, root * a2 - eta / root * a1
    return sigma, depolarization * along, depolarization * across, d


def test_polarized_from_asymmetries_and_from_spin_states():
    sigma, along, across, _ = spin_differences(0.15, -0.04)
    asymmetry, transverse = np.where(SIGN > 0, along, across), (SIGN < 0) * 1
    data = table(asymmetry, transverse=transverse, unpolarized=sigma)
    recovered(data, "polarized", {"g1": 0.15, "g2": -0.04})
    states = [table(sigma * (1 - s * asymmetry), transverse=transverse, spin=s) for s in (1, -1)]
    recovered(pd.concat(states), "polarized", {"g1": 0.15, "g2": -0.04})
    errors = sf.problem(pd.concat(states), process="polarized").error
    assert_allclose(errors, np.hypot(states[0]["error"], states[1]["error"]))


def test_the_asymmetry_identity():
    sigma, _, _, d = spin_differences(0.15, -0.04)
    along, across = (
        PROCESSES["polarized"].coefficients({"x": X, "Q2": Q2, "y": Y, "transverse": t})
        for t in (0, 1)
    )
    a, b = ((0.15 * c["g1"] - 0.04 * c["g2"]) / (2 * sigma) for c in (along, across))
    assert_allclose((a + np.tan(THETA / 2) * b) / d, 0.15 / F1)


def test_polarized_ew_reduces_to_photon_exchange():
    at = {"x": X, "Q2": Q2, "y": Y, "transverse": 0, "helicity": -1}
    photon, weak = (PROCESSES[name].coefficients(at) for name in ("polarized", "polarized-ew"))
    jacobian = 2 * np.pi * M * NU / (E - NU)
    for name in ("g1", "g2"):
        assert_allclose(
            weak[name] * 4 * np.pi / (137.035999**2 * X * Y * Q2), photon[name] * jacobian
        )


def test_polarized_ew_without_mass():
    g1, g4, g5, plus, minus = 0.2, 0.05, -0.1, 1 + (1 - Y) ** 2, 1 - (1 - Y) ** 2
    value = -plus * g4 - SIGN * minus * 2 * X * g1 + Y**2 * (g4 - 2 * X * g5)
    data = table(value, helicity=SIGN).assign(Q2=1e9)
    recovered(data, "polarized-ew", {"g1": g1, "g4": g4, "g5": g5})
    with pytest.warns(UserWarning, match="No cell separates g1, g4, g5"):
        result = sf.fit(data.assign(y=0.5), process="polarized-ew")
    assert result.to_dataframe()["status"].tolist() == ["not separable"]


METRIC = np.diag([1.0, -1, -1, -1])
LEVI_CIVITA = np.zeros((4, 4, 4, 4))
for order in itertools.permutations(range(4)):
    LEVI_CIVITA[order] = np.linalg.det(np.eye(4)[list(order)])


def contracted(x, q2, y, helicity):
    """L·W for each of g1 to g5, with the tensors of the Particle Data Group's review."""
    energy = q2 / (2 * M * x * y)
    scattered = energy * (1 - y)
    cos = 1 - q2 / (2 * energy * scattered)
    k, out = energy * np.array([1, 0, 0, 1]), scattered * np.array([1, (1 - cos**2) ** 0.5, 0, cos])
    # A target of helicity −1 has its spin along the beam.
    p, s, q = np.array([M, 0, 0, 0]), np.array([0, 0, 0, M]), k - out

    def dot(a, b):
        return a @ METRIC @ b

    def dual(a, b):
        return 1j * np.einsum("mnab,a,b->mn", LEVI_CIVITA, METRIC @ a, METRIC @ b)

    lepton = np.outer(k, out) + np.outer(out, k) - dot(k, out) * METRIC - helicity * dual(k, out)
    p_hat, s_hat = (v - dot(v, q) / dot(q, q) * q for v in (p, s))
    pq, along, pp = dot(p, q), dot(s, q) / dot(p, q), np.outer(p_hat, p_hat)
    hadron = {
        "g1": dual(q, s) / pq,
        "g2": dual(q, s - along * p) / pq,
        "g3": ((np.outer(p_hat, s_hat) + np.outer(s_hat, p_hat)) / 2 - along * pp) / pq,
        "g4": along * pp / pq,
        "g5": along * (np.outer(q, q) / dot(q, q) - METRIC),
    }
    return {name: 2 * np.sum(METRIC @ lepton @ METRIC * w).real for name, w in hadron.items()}


@given(st.floats(0.1, 0.9), st.floats(0.5, 10), st.floats(0.1, 0.6), st.sampled_from([1, -1]))
def test_polarized_ew_is_the_contraction_of_the_tensors(x, q2, y, helicity):
    y *= 2 / (1 + np.sqrt(1 + 4 * M**2 * x**2 / q2))
    ours = PROCESSES["polarized-ew"].coefficients({"x": x, "Q2": q2, "y": y, "helicity": helicity})
    # Twice 2π y α² L·W / Q⁴, over 4π α² / (x y Q²).
    for name, value in contracted(x, q2, y, helicity).items():
        assert_allclose(ours[name], x * y**2 / q2 * value, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("x", "q2", "expected"),
    [
        (0.05, 2, [[0.74539, -0.00189], [0.01478, 0.04039]]),
        (0.2, 5, [[0.49680, -0.00416], [0.01822, 0.07968]]),
        (0.6, 10, [[0.36685, -0.00839], [0.01961, 0.12866]]),
    ],
)
def test_asymmetries_at_29_gev(x, q2, expected):
    at = {"x": x, "Q2": q2, "y": q2 / (2 * M * 29.13 * x), "R": r1998(np.array(x), np.array(q2))}
    ours = sf.coefficients("asymmetry", **at, asymmetry_kind=np.array([0, 1]))
    assert_allclose(np.transpose([ours["g1_F1"], ours["g2_F1"]]), expected, rtol=0, atol=5e-6)


def test_asymmetries_are_the_spin_differences_over_the_cross_section():
    sigma = spin_differences(0.15, -0.04)[0]
    for kind in (0, 1):
        at = {"x": X, "Q2": Q2, "y": Y}
        differences = PROCESSES["polarized"].coefficients(at | {"transverse": kind})
        ours = sf.coefficients("asymmetry", **at, R=FL / (2 * X * F1), asymmetry_kind=kind)
        for name in ("g1", "g2"):
            assert_allclose(ours[f"{name}_F1"], F1 * differences[name] / (2 * sigma), rtol=1e-10)


def test_virtual_photon_asymmetries_need_no_beam_and_have_a_gradient():
    def of_g2(x):
        return sf.coefficients("asymmetry", x=x, Q2=Q2, asymmetry_kind=3)["g2_F1"]

    assert_allclose(jax.grad(of_g2)(X), 2 * M / Q2**0.5)
    with pytest.raises(sf.InputError, match="need R"):
        sf.coefficients("asymmetry", x=X, Q2=Q2, y=0.5, asymmetry_kind=0)


def test_own_process_as_a_function_a_file_or_columns(write):
    data, truth = table(2 + 3 * Y), {"a": 2, "b": 3}
    recovered(data, lambda y: {"a": 1.0, "b": y}, truth)
    recovered(data, write("line.py", "def coefficients(y):\n    return {'a': 1, 'b': y}"), truth)
    recovered(data.assign(coef_a=1.0, coef_b=Y), None, truth)
