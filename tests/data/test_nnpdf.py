"""The sets of nnpdf-data beside published fits, which show a wrong target, unit or quantity."""

import numpy as np
import pytest

import bayes_sf as sf
from bayes_sf.data.reduced import to_reduced
from bayes_sf.physics.world_fits import SMC98, r1998

pytest.importorskip("nnpdf_data")
M = 0.938272
BCDMS, NMC = "nnpdf:BCDMS_NC_NOTFIXED_P_EM-F2", "nnpdf:NMC_NC_NOTFIXED_"


def f2(target, x, q2):
    p, d = (SMC98[each].value(x, q2) for each in "pd")
    return {"p": p, "d": d, "n": 2 * d - p, "d/p": d / p}[target]


def read(name):
    data = sf.read(f"nnpdf:{name}")
    return to_reduced(data, data.process).select("Q2>=1", "W2>=4")


@pytest.mark.parametrize(
    ("name", "target", "is_f2"),
    [
        ("NMC_NC_NOTFIXED_P_EM-SIGMARED", "p", False),
        ("NMC_NC_NOTFIXED_EM-F2", "d/p", True),
        *((f"BCDMS_NC_NOTFIXED_{t}_EM-F2", t.lower(), False) for t in "PD"),
        *((f"SLAC_NC_NOTFIXED_{t}_EM-F2", t.lower(), True) for t in "PD"),
        *(
            (f"{e}_NC_NOTFIXED_{t}_EM-F2-HEPDATA", t.lower(), True)
            for t in "PD"
            for e in ("NMC", "BCDMS")
        ),
    ],
)
def test_unpolarized_sets_follow_the_fits_of_smc_and_e143(name, target, is_f2):
    data = read(name)
    x, q2 = data.column("x"), data.column("Q2")
    assert (data.target, "quantity" in data.points, "y" in data.points) == (
        target,
        is_f2,
        not is_f2,
    )
    expected = f2(target, x, q2)
    if not is_f2:
        y, r, gamma2 = data.column("y"), r1998(x, q2), 4 * M**2 * x**2 / q2
        epsilon = (1 - y - gamma2 * y**2 / 4) / (1 - y + y**2 / 2 + gamma2 * y**2 / 4)
        expected = expected * (1 - (1 - epsilon) * r / (1 + r))
    # The normalizations are known to 3 %, and most points to better than 4 %.
    assert abs(np.median(data.value / expected) - 1) < 0.03
    assert np.median(np.abs(data.value / expected - 1)) < 0.04
    assert np.median(np.linalg.norm(data.shifts, axis=1) / data.value) < 0.05


POLARIZED = """COMPASS15_NC_NOTFIXED_MUD_G1 COMPASS15_NC_NOTFIXED_MUP_G1 E142_NC_NOTFIXED_EN_G1
E143_NC_NOTFIXED_ED_G1 E143_NC_NOTFIXED_EP_G1 E154_NC_9GEV_EN_G1 E155_NC_9GEV_EN_G1F1RATIO
E155_NC_9GEV_EP_G1F1RATIO EMC_NC_NOTFIXED_MUP_G1 HERMES97_NC_7GEV_EN_G1 HERMES_NC_7GEV_ED_G1
HERMES_NC_7GEV_EP_G1 JLABE97_NC_NOTFIXED_EN_G1
JLABE99_NC_3GEV_EN_G1F1RATIO JLABEG1B_NC_NOTFIXED_ED_G1F1RATIO JLABEG1B_NC_NOTFIXED_EP_G1F1RATIO
JLABEG1DVCS_NC_3GEV_EP_G1F1RATIO JLABEG1DVCS_NC_5GEV_ED_G1F1RATIO SMCSX_NC_17GEV_MUP_G1F1RATIO
SMCSX_NC_24GEV_MUD_G1F1RATIO SMC_NC_NOTFIXED_MUD_G1 SMC_NC_NOTFIXED_MUP_G1"""


@pytest.mark.parametrize("name", POLARIZED.split())
def test_polarized_sets_follow_the_fit_of_e155(name):
    """E155's fit of g1/F1 is in hep-ph/0007248. A deuteron per nucleus would be twice as large."""
    data = read(name)
    x, q2 = data.column("x"), data.column("Q2")
    to_f1 = (1 + 4 * M**2 * x**2 / q2) / (2 * x * (1 + r1998(x, q2)))
    p = x**0.7 * (0.817 + 1.014 * x - 1.489 * x**2) * (1 - 0.04 / q2) * f2("p", x, q2)
    n = x**-0.335 * (-0.013 - 0.330 * x + 0.761 * x**2) * (1 + 0.13 / q2) * f2("n", x, q2)
    g1 = to_f1 * {"p": p, "n": n, "d": 0.925 * (p + n) / 2}[data.target]
    expected = g1 if set(data.column("obs")) == {"g1"} else g1 / (to_f1 * f2(data.target, x, q2))
    weight = np.linalg.inv(np.diag(data.error**2) + data.shifts @ data.shifts.T) @ expected
    scale, error = weight @ data.value / (weight @ expected), (weight @ expected) ** -0.5
    assert abs(scale - 1) < 2.5 * np.hypot(error, 0.1)


def test_two_measurements_of_the_neutron_agree_where_it_changes_sign():
    """No factor on a fit describes data about zero, so E06-014 is set beside E99-117."""
    new, old = read("JLABE06_NC_3GEV_EN_G1F1RATIO"), read("JLABE99_NC_3GEV_EN_G1F1RATIO")
    value, error = (np.interp(new.column("x"), old.column("x"), v) for v in (old.value, old.error))
    assert (new.target, *set(new.column("obs"))) == ("n", "g1/F1")
    assert np.abs((new.value - value) / np.hypot(new.error, error)).max() < 3


def test_named_sources_are_shared_and_an_error_can_be_left_out():
    both = sf.read([BCDMS, BCDMS.replace("_P_", "_D_")], column="sys_corr_1=ignore")
    assert both.sources[:, both.source_names.index("BCDMSNORM")] == pytest.approx(0.03, rel=1e-3)
    assert "BCDMSFB" not in both.source_names
    assert "BCDMSFS" in both.source_names


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ([BCDMS, f"{BCDMS}-HEPDATA"], "count twice"),
        ([f"{NMC}P_EM-SIGMARED", f"{NMC}EM-F2", f"{NMC}D_EM-F2-HEPDATA"], "count twice"),
        ("nnpdf:NUTEV_CC_NOTFIXED_FE_NU-SIGMARED", "two muons"),
        ("nnpdf:ATHENA_NC_45GEV_EP_ALL", "projection"),
        ("nnpdf:EMC_NC_250GEV_EM-F2C", "charm"),
        ("nnpdf:HERA_NC_318GEV_EAVG_CHARM-SIGMARED", "charm"),
        ("nnpdf:ATLAS_Z0J_8TEV_PT-Y", "not known as inclusive"),
        ("nnpdf:E143_NC_NOTFIXED_EP_G2", "Did you mean"),
    ],
)
def test_other_sets_are_refused_with_the_reason(inputs, words):
    with pytest.raises(sf.InputError, match=words):
        sf.read(inputs)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_corrections_of_chorus_are_multiplicative_and_can_be_left_out():
    inputs = [f"nnpdf:CHORUS_CC_NOTFIXED_PB_{beam}-SIGMARED" for beam in ("NU", "NB")]
    data, corrections = sf.read(inputs), ["CHORUSISOTARGCOR", "CHORUSQEDRADCOR"]
    scaling = set(np.array(data.source_names)[data.multiplicative])
    assert scaling > set(corrections)
    assert len(scaling) == 4  # two additive ones follow the values
    options = {"bins": "Q2=1,4,16,64", "assume": "R=0.2", "select": "0.1<x<0.2"}
    notes = " ".join(sf.fit(data, **options).info["notes"])
    assert all(f"--treat '{name}=ignore'" in notes for name in corrections)
    without = sf.fit(inputs, treat=[f"{name}=ignore" for name in corrections], **options)
    assert without.to_dataframe("sources")["name"].str.startswith("CHORUS").sum() == 13
    assert "fitted like any other" not in " ".join(without.info["notes"])
