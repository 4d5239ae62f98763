import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf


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
    with pytest.warns(UserWarning, match="their y column is used"):
        data = sf.read(path)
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
