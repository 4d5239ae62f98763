import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.physics.kinematics import MASS_W


def raw_rows(path, width):
    rows = []
    for line in path.read_text().splitlines():
        try:
            rows.append([float(word) for word in line.split()])
        except ValueError:
            continue
    return np.array([row for row in rows if len(row) == width])


def test_percent_and_absolute_columns_with_one_ignored(shared):
    path = shared / "data/xfitter-dialects/H1_LowEp_460_575.dat"
    data = sf.read(path)
    assert "44 rows are at odds; x, Q² and y are used" in data.notes[-1]
    raw = raw_rows(path, 16)
    assert_allclose(data.points[["x", "Q2", "y"]], raw[:, :3])
    assert_allclose(data.error, np.hypot(raw[:, 4], raw[:, 5]))
    assert_allclose(data.sources, raw[:, 7:] / 100)


def test_all_in_percent(shared):
    path = shared / "data/xfitter-dialects/HERA1+2_NCem.dat"
    data, raw = sf.read(path), raw_rows(path, 176)
    assert_allclose(data.error, np.hypot(raw[:, 4], raw[:, 5]) * raw[:, 3] / 100)
    assert data.sources.shape == (159, 169)
    assert (data.points["charge"] == -1).all()


def test_a_dummy_column_between_the_errors(shared):
    path = shared / "data/xfitter-dialects/BCDMS_F2p.100gev.dat"
    data, raw = sf.read(path), raw_rows(path, 17)
    assert_allclose(data.value, raw[:, 3])
    assert_allclose(data.sources, raw[:, [*range(6, 14), 15, 16]] / 100)


def test_neutrino_cross_sections_are_divided_by_the_energy(shared):
    path = shared / "data/xfitter-dialects/CHORUS-nu-Pb-DIS_2002_neutrino.dat"
    data, raw = sf.read(path), raw_rows(path, 17)
    assert (data.process, data.target) == ("neutrino", "pb")
    assert_allclose(data.value, 100 * raw[:, 12] / raw[:, 1])
    assert_allclose(data.error / data.value, np.hypot(raw[:, 13], raw[:, 15]) / raw[:, 12])


def test_other_physics_is_refused(cli, shared):
    status, _, err = cli("fit", shared / "data/xfitter-dialects/wplus-thexp.dat")
    assert status == 2
    assert "not deep-inelastic" in err


def test_every_dis_file_is_read_with_no_option(shared):
    files = sorted((shared / "data/xfitter-dialects").glob("[!w]*"))
    assert len(files) == 8
    assert all(len(sf.read(file)) > 30 for file in files)


@pytest.mark.parametrize(("file", "beam"), [("CCep.dat", "EP"), ("CCem-thexp.dat", "EM")])
def test_charged_currents_are_nnpdfs_reduced_ones(shared, file, beam):
    ours = sf.read(shared / f"data/xfitter-dialects/HERA1+2_{file}").to_dataframe()
    theirs = sf.read(f"nnpdf:HERA_CC_318GEV_{beam}-SIGMARED").to_dataframe()
    both = ours.merge(theirs, on=["x", "Q2"], validate="one_to_one")
    assert len(both) == len(ours)
    assert_allclose(both["value_x"], both["value_y"], rtol=1.3e-3)
    # All but the rounding is in the constants: that table has M_W = 80.41.
    old, new = (mass**2 / (mass**2 + both["Q2"]) for mass in (80.41, MASS_W))
    ratio = both["value_x"] / both["value_y"] * (new / old) ** 2
    assert_allclose(ratio, ratio.median(), rtol=2e-5)
