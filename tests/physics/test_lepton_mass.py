"""Elastic scattering with the lepton's mass, beside traces of explicit Dirac matrices."""

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import bayes_sf as sf

M, MUON, ELECTRON, ALPHA, NB = 0.938272, 0.1056584, 0.000510999, 1 / 137.035999, 0.3893794e6
METRIC = np.array([1.0, -1, -1, -1])
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
GAMMA = np.array([np.kron(PAULI[2], np.eye(2)), *(np.kron(1j * PAULI[1], s) for s in PAULI)])


def form_factors(q2):
    dipole = (1 + q2 / 0.71) ** -2
    return dipole, 2.79 * dipole


def tensor(before, after, mass, vertex):
    """Half the sum over spins of a current times its conjugate."""
    first, last = (np.tensordot(p * METRIC, GAMMA, 1) + mass * np.eye(4) for p in (before, after))
    return np.einsum("ab,mbc,cd,nda->mn", last, vertex, first, vertex).real / 2


def scattered(energy, theta, mass):
    """One row, whose value is dσ/dΩ in nb/sr, from the amplitude and two-body phase space."""
    p, cos, sin = np.sqrt(energy**2 - mass**2), np.cos(np.radians(theta)), np.sin(np.radians(theta))
    beam, proton = np.array([energy, 0, 0, p]), np.array([M, 0, 0, 0])

    def lepton(k):
        return np.array([np.hypot(k, mass), k * sin, 0, k * cos])

    k = brentq(lambda k: METRIC @ (beam + proton - lepton(k)) ** 2 - M**2, 0, p, xtol=1e-15)
    out, recoil = lepton(k), beam + proton - lepton(k)
    q2 = -METRIC @ (beam - out) ** 2
    (ge, gm), tau = form_factors(q2), q2 / (4 * M**2)
    pauli = (gm - ge) / (1 + tau) * (proton + recoil)[:, None, None] / (2 * M) * np.eye(4)
    both = tensor(beam, out, mass, GAMMA) * tensor(proton, recoil, M, gm * GAMMA - pauli)
    squared = (4 * np.pi * ALPHA / q2) ** 2 * METRIC @ both @ METRIC
    phase_space = k**2 / (64 * np.pi**2 * M * p * (k * (energy + M) - out[0] * p * cos))
    row = {"Elab": energy, "plab": p, "theta": theta, "Q2": q2, "Eprime": out[0]}
    return row | {"value": NB * squared * phase_space, "%stat": 1.0}


def at_q2(q2, theta, mass):
    energy = brentq(lambda e: scattered(e, theta, mass)["Q2"] - q2, 0.11, 30, xtol=1e-14)
    return scattered(energy, theta, mass)


def separated(rows, **options):
    found = sf.fit(rows, unit="nb/sr", **options).to_dataframe()
    return found[["GE", "GM"]].to_numpy().T, form_factors(found["Q2"].to_numpy())


@pytest.mark.parametrize(
    ("mass", "said", "rtol"),
    [
        (MUON, {"lepton beam": "mu+"}, 1e-7),
        (ELECTRON, {"lepton_mass": ELECTRON}, 1e-7),
        (ELECTRON, {"lepton beam": "e-"}, 1e-4),
    ],
)
def test_cross_sections_from_150_mev_to_10_gev(mass, said, rtol):
    settings = [(e, theta) for e in (0.15, 0.2, 0.5, 2.0, 10.0) for theta in (10, 60, 120, 180)]
    rows = pd.DataFrame([scattered(*each, mass) for each in settings])
    data = sf.read(rows[["Elab", "theta", "value", "%stat"]].assign(**said), unit="nb/sr")
    points = sf.fit(data, assume="GE2=dipole").to_dataframe("points").sort_values("line")
    assert_allclose(points["Q2"], rows["Q2"], rtol=rtol)
    found = sf.fit(data, assume={"GM2": lambda x, Q2: form_factors(Q2)[1] ** 2})
    points = found.to_dataframe("points").sort_values("line")
    ge, gm = form_factors(rows["Q2"].to_numpy())
    expected = points["coef_GE2"] * ge**2 + rows["Q2"].to_numpy() / (4 * M**2) * gm**2
    assert_allclose(points["value"], expected, rtol=rtol)


@pytest.fixture(scope="module")
def muons():
    return pd.DataFrame([at_q2(q2, theta, MUON) for q2 in (0.015, 0.3) for theta in (25, 60, 130)])


@pytest.mark.parametrize(
    "given", ["Elab theta", "Q2 theta", "Q2 plab", "Elab Eprime", "Q2 Eprime", "Q2 Elab theta"]
)
def test_form_factors_from_any_kinematics_of_muons(muons, given):
    rows = muons[[*given.split(), "value", "%stat"]].assign(beam="muon")
    assert_allclose(*separated(rows), rtol=1e-6)


def test_the_epsilon_of_muons_may_exceed_one(muons):
    tau = muons["Q2"] / (4 * M**2)
    electric = 4 * muons["Elab"] * muons["Eprime"] - muons["Q2"]
    epsilon = 1 / (1 + 2 * (1 + tau) * (muons["Q2"] - 2 * MUON**2) / electric)
    assert epsilon.max() > 1
    rows = muons[["Q2", "value", "%stat"]].assign(epsilon=epsilon, beam="mu")
    assert_allclose(*separated(rows), rtol=1e-6)


def test_electrons_and_muons_share_a_table(muons):
    electrons = pd.DataFrame([at_q2(0.3, theta, 0.0) for theta in (30, 90)]).assign(beam="e-")
    rows = pd.concat([muons.assign(beam="mu-"), electrons]).drop(columns="plab")
    assert_allclose(*separated(rows), rtol=1e-6)


def test_the_note_and_the_refusal_name_their_cures(muons):
    rows = muons.query("Q2 > 0.1")[["Q2", "theta", "value", "%stat"]]
    assert any(f"--set lepton_mass={MUON}" in n for n in sf.fit(rows, unit="nb/sr").info["notes"])
    assert_allclose(*separated(rows, set=f"lepton_mass={MUON}"), rtol=1e-6)
    rows = muons[["plab", "theta", "value", "%stat"]].assign(beam="mu")
    with pytest.raises(sf.InputError, match="momenta plab"):
        separated(rows.rename(columns={"plab": "Elab"}))
    assert_allclose(*separated(rows), rtol=1e-6)


def test_the_reaction_of_hepdata_names_the_muon(muons, tmp_path):
    def variable(name, units, key):
        return {
            "header": {"name": name, "units": units},
            "values": [{"value": v} for v in muons[key]],
        }

    values = variable("D(SIG)/DOMEGA", "NB/SR", "value")
    values["values"] = [
        v | {"errors": [{"symerror": "1%", "label": "stat"}]} for v in values["values"]
    ]
    values["qualifiers"] = [{"name": "RE", "value": "MU- P --> MU- P"}]
    axes = [variable("PLAB", "GEV", "plab"), variable("Q**2", "GEV**2", "Q2")]
    table = {"independent_variables": axes, "dependent_variables": [values]}
    (tmp_path / "muons.yaml").write_text(yaml.safe_dump(table))
    assert_allclose(*separated(tmp_path / "muons.yaml"), rtol=1e-6)
