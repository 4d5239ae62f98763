import os

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.data.lhapdf import read_set
from bayes_sf.physics.curves.built_in import remarks_on_set
from bayes_sf.physics.partons import RULES, InterpolatingGrid, Nodes
from tests.partons import densities, write_set


@pytest.fixture
def folder(tmp_path):
    return write_set(tmp_path)


def test_both_blocks_follow_the_closed_form(tmp_path):
    folder = write_set(tmp_path, fine=3)
    rng = np.random.default_rng(0)
    x = np.append(np.exp(rng.uniform(np.log(1e-3), np.log(0.7), 300)), [0.1, 0.1])
    q2 = np.append(np.exp(rng.uniform(0, np.log(9e4), 300)), [8.999, 9.0])
    ours, expected = read_set(folder).densities(x, q2), densities(x, q2)
    for name in expected.keys() - {"g"}:
        assert_allclose(ours[name], expected[name], rtol=3e-4, err_msg=name)
    assert not ours["b"].any()


def test_beyond_the_grid(folder):
    u = read_set(folder / "Toy_0000.dat").densities(np.array([0.1, 1, 1.5]), np.full(3, 0.2))["u"]
    assert_allclose(u, [densities(0.1, 1.0)["u"], 0, 0], rtol=1e-7)


def test_derivatives_follow_the_closed_form(folder):
    pdf, point = read_set(folder), (jnp.array([0.02, 0.3]), jnp.array([4.0, 50.0]))
    ours = jax.jit(lambda *at: jax.jvp(lambda *at: pdf.densities(*at)["u"], at, at)[1])(*point)
    assert_allclose(ours, jax.jvp(lambda *at: densities(*at)["u"], point, point)[1], rtol=1e-3)


def plain_hermite(knots, values, at):
    """One point, from the four basis polynomials."""
    i = min(np.searchsorted(knots, at, side="right") - 1, len(knots) - 2)

    def slope(k):
        near = [j for j in (k - 1, k) if 0 <= j < len(knots) - 1]
        return np.mean([(values[j + 1] - values[j]) / (knots[j + 1] - knots[j]) for j in near])

    h = knots[i + 1] - knots[i]
    t = (at - knots[i]) / h
    ends = (1 + 2 * t) * (1 - t) ** 2 * values[i] + t**2 * (3 - 2 * t) * values[i + 1]
    return ends + h * t * (1 - t) * ((1 - t) * slope(i) - t * slope(i + 1))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("count", [2, 3, 6])
def test_the_rule_of_interpolation(rule, count):
    rng = np.random.default_rng(count)
    x, q2 = np.sort(rng.uniform(size=7)), np.sort(rng.uniform(1, 100, count))
    values = rng.normal(size=(7, count))
    points = np.append(rng.uniform(*x[[0, -1]], 20), x[[0, -1]])
    scales = np.append(rng.uniform(*q2[[0, -1]], 20), q2[[-1, 0]])
    f = np.log if rule.startswith("log") else np.asarray

    def along(knots, values, at):
        if rule.endswith("cubic") and count > 2:
            return plain_hermite(f(knots), values, f(at))
        return np.interp(f(at), f(knots), values)

    expected = [
        along(q2, [along(x, column, a) for column in values.T], b)
        for a, b in zip(points, scales, strict=True)
    ]
    ours = InterpolatingGrid([Nodes(x, q2, values[..., None])], rule).at(points, scales)
    assert_allclose(ours[:, 0], expected, atol=1e-12)


POINT = np.array([0.3]), np.array([4.0])


@pytest.mark.parametrize(
    "info",
    [
        "SetDesc: 'two\n  lines'\nMCharm:\n  1.25\n",
        " SetDesc: from Fortran\n MCharm: 1.25\n",
        "SetDesc: uneven\n MCharm: 1.25\n",
        "---\n{MCharm: 1.25, Particle: 2212}\n",
        "SetDesc: 'the authors' set: new'\nMCharm: 9\nMCharm:\n  1.25  # GeV\r\n",
    ],
)
def test_the_info_file_is_yaml(folder, info):
    (folder / "Toy.info").write_text(info)
    assert read_set(folder).charm_mass == 1.25
    (folder / "Toy.info").write_text(
        info.replace("MCharm", "Particle").replace(", Particle", ", A")
    )
    with pytest.raises(sf.InputError, match="describes the particle 1"):
        read_set(folder)


def test_a_name_and_a_member_whose_head_overrides_the_info(folder, monkeypatch):
    text = (folder / "Toy_0000.dat").read_text()
    (folder / "Toy_0002.dat").write_text(" MCharm:\n   1.7\n " + text)
    monkeypatch.setenv("LHAPDF_DATA_PATH", f"{folder / 'nothing'}{os.pathsep}{folder.parent}")
    assert read_set("Toy").charm_mass == 1.4
    for member in ("Toy/2", folder / "2", folder / "Toy_0002.dat"):
        assert read_set(member).charm_mass == 1.7
    with pytest.raises(sf.InputError, match="no member 1"):
        read_set("Toy/1")


def assumed_f2(folder, x, **options):
    """Where the cross section is zero, FL must cancel the assumed F2."""
    table = {"x": x, "Q2": 4.0, "y": 0.5, "value": 0.0, "error": 0.01, "target": "p"}
    options |= {"process": "nc", "extract": "FL", "assume": "F2=pdf", "pdf": folder}
    rows = sf.fit(pd.DataFrame(table), **options).to_dataframe()
    return -rows["FL"] * sf.coefficients("nc", x=rows["x"], Q2=4.0, y=0.5)["FL"]


def test_a_grid_that_ends_below_one(tmp_path):
    folder = write_set(tmp_path, x_max=0.61)
    with pytest.raises(sf.InputError, match=r"1 of 2 points.*--select 'x<=0.61'"):
        assumed_f2(folder, [0.3, 0.8])
    f = densities(0.3, 4.0)
    expected = (4 * (f["u"] + f["ubar"]) + f["d"] + f["dbar"] + f["s"] + f["sbar"]) / 9
    assert_allclose(assumed_f2(folder, [0.3, 0.8], select="x<=0.61"), expected, rtol=1e-3)
    remarks = remarks_on_set(read_set(folder), dict(zip(("x", "Q2"), POINT, strict=True)))
    assert "ends at x = 0.61" in remarks.notes[-1]


def test_other_densities_do_not_pass_for_the_protons(tmp_path):
    assert read_set(write_set(tmp_path / "p", description="unpolarized")).name
    with pytest.raises(sf.InputError, match="helicity"):
        read_set(write_set(tmp_path / "a", change=lambda f: f | {"d": -0.4 * f["d"]}))
    with pytest.raises(sf.InputError, match="calls itself polarized"):
        read_set(write_set(tmp_path / "b", description="Polarised"))
    bound = write_set(tmp_path / "c", change=lambda f: f | {"d": f["u"], "dbar": f["ubar"]})
    with pytest.raises(sf.InputError, match=r"1\.00 valence u quarks"):
        assumed_f2(bound, [0.3])


def swap(lines, row, text):
    return [*lines[:row], *text, *lines[row + 1 :]]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: lines[:-40], "cut short"),
        (lambda lines: lines[: lines.index("---", 2) + 1], "far below the set's QMax"),
        (lambda lines: lines[:2], "no grid"),
        (lambda lines: swap(lines, 20, []), "424 rows for 85 × 5 nodes"),
        (lambda lines: swap(lines, 20, ["1 2 3"]), "line 21 has 3 values for 9"),
        (lambda lines: swap(lines, 20, ["nan " * 9]), "line 21 holds something other"),
        (lambda lines: swap(lines, 20, ["1 2 x"]), "line 21 holds something other"),
        (lambda lines: swap(lines, 20, ["1e308 " * 9]), "line 21 holds something other"),
        (lambda lines: swap(lines, 3, ["1 2 1.5 2.5 3"]), "positive and rising"),
        (lambda lines: swap(lines, 3, ["1 1.2 1.5 2 2.5"]), "does not start at the Q"),
        (lambda lines: swap(lines, 4, ["1 1 3 4 -1 -2 -3 -4 21"]), "repeated or missing"),
        (lambda lines: swap(lines, 0, ["Format: lhagrid2"]), "lhagrid1"),
        (lambda lines: swap(lines, 0, ["Particle: 211"]), "particle 211"),
        (lambda lines: swap(lines, 0, ["MCharm: heavy"]), "MCharm is not a number"),
    ],
)
def test_a_damaged_set_gets_a_clear_error(folder, damage, message):
    member = folder / "Toy_0000.dat"
    member.write_text("\n".join(damage(member.read_text().splitlines())))
    with pytest.raises(sf.InputError, match=message):
        read_set(folder)


def test_missing_files(folder):
    with pytest.raises(sf.InputError, match="no such folder"):
        read_set(folder / "nothing")
    with pytest.raises(sf.InputError, match=r"holds 0 .info files"):
        read_set(folder.parent)
    (folder / "Toy_0000.dat").unlink()
    with pytest.raises(sf.InputError, match=r"Toy_0000.dat: no such file"):
        read_set(folder)
