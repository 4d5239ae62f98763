import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.data import lhapdf
from bayes_sf.data.lhapdf_writer import write_replicas
from bayes_sf.physics.curves import given
from bayes_sf.physics.curves.assumed import KnownOptions, resolve
from bayes_sf.physics.curves.curve import shifts_of, values_of
from bayes_sf.physics.curves.structure_sets import write_set

X, Q2 = np.geomspace(0.01, 0.8, 6), np.geomspace(2, 200, 4)
AT = {"x": np.array([0.03, 0.2, 0.8]), "Q2": np.array([2.0, 7.0, 150.0])}
PROTON = AT | {"target": np.full(3, "p")}
COEFFICIENTS = np.random.default_rng(0).normal([3, 0.1, 0.1], 0.05, (2, 6, 3))
"""(function, replica, term)"""


def closed_form(x, q2):
    """(function, replica, ...), which the grid interpolates exactly."""
    return np.tensordot(COEFFICIENTS, np.broadcast_arrays(1, np.log(x), np.log(q2)), 1)


@pytest.fixture
def folder(tmp_path):
    f2, fl = closed_form(X[:, None], Q2)
    write_set(tmp_path / "Toy", X, Q2, {"F2": f2, "FL": fl}, process="nc", target="p")
    return tmp_path / "Toy"


def read(folder, *names, process="nc"):
    return given.to_curves(str(folder), given.Use("The set", names or ("F2", "FL"), process))


def restate(folder, **keys):
    info = folder / "Toy.info"
    kept = [line for line in info.read_text().splitlines() if line.split(":")[0] not in keys]
    info.write_text("\n".join([*kept, *(f"{key}: {value}" for key, value in keys.items())]))


def test_replicas_come_back_with_their_mean_and_covariance(folder):
    curves, true = read(folder), closed_form(*AT.values()).transpose(1, 2, 0)
    assert_allclose(values_of(curves, AT), true.mean(axis=0), rtol=1e-8)
    shifts = shifts_of(curves, AT).reshape(6, -1)
    assert_allclose(shifts.T @ shifts, np.cov(true.reshape(6, -1).T), atol=1e-8)
    assert not curves["F2"].remarks(PROTON).warnings
    member = read(folder / "4")
    assert_allclose(values_of(member, AT), true[3], rtol=1e-8)
    assert not member["F2"].sources


@pytest.mark.parametrize("kind", ["hessian", "symmhessian", "hessian+as", "replicas+as"])
def test_error_members_at_the_sets_confidence_level(folder, kind):
    restate(folder, ErrorType=kind, ErrorConfLevel=90)
    f = closed_form(*AT.values())[0]
    if kind == "symmhessian":
        variance = np.sum((f - f.mean(axis=0)) ** 2, axis=0) / 1.644854**2
    elif kind == "replicas+as":
        variance = f[:4].var(axis=0, ddof=1) + (f[4] - f[5]) ** 2 / 4
    else:
        variance = np.sum((f[::2] - f[1::2]) ** 2, axis=0) / (2 * 1.644854) ** 2
    assert_allclose(np.sum(read(folder)["F2"].shifts(AT) ** 2, axis=1), variance, rtol=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"NumMembers": 49, "ErrorType": "hessian"}, "only 7 of its 49 members"),
        ({"NumMembers": 101}, "only 7 of its 101 members"),
        ({"ErrorType": "unknown"}, "does not say what its 7 members are"),
    ],
)
def test_an_incomplete_error_is_refused_until_one_is_stated(folder, keys, message):
    restate(folder, **keys)
    with pytest.raises(sf.InputError, match=message) as refusal:
        read(folder)
    member, error = re.search(r"name (.*), which has no.* with (.*%)", str(refusal.value)).groups()
    assert not read(member)["FL"].remarks(PROTON).warnings
    options = KnownOptions(assume=f"FL={member}{error}")
    cured = resolve(options.assume[0], options)
    assert not cured.remarks(PROTON).warnings
    assert_allclose(cured.shifts(AT)[:, 0], 0.05 * closed_form(*AT.values())[1].mean(axis=0))


def test_the_target_the_range_and_the_kind_of_set(folder):
    deuteron = AT | {"target": np.array(["p", "d", "p"])}
    with pytest.raises(sf.InputError, match="for the target p, but is used for d"):
        read(folder)["F2"].values(deuteron)
    assert "used for d" in read(folder, "R")["R"].remarks(deuteron).notes[-1]
    with pytest.raises(sf.InputError, match=r"1 of 3 points.*--select 'Q2>=2'"):
        read(folder)["F2"].values(AT | {"Q2": np.array([1.0, 3, 4])})
    with pytest.raises(sf.InputError, match="Toy has no xF3"):
        read(folder, "xF3")
    with pytest.raises(sf.InputError, match="structure functions, not partons"):
        lhapdf.read_set(folder)
    write_replicas(folder, X, Q2, {21: np.ones((2, 6, 4))}, 2212, "")
    with pytest.raises(sf.InputError, match="give --pdf"):
        read(folder)


def invent(folder, columns, particle=2212):
    """Write a set with no error, whose columns are numbers or arrays that broadcast to (x, Q²)."""
    replicas = {code: np.broadcast_to(each, (2, 6, 4)) for code, each in columns.items()}
    write_replicas(folder, X, Q2, replicas, particle, "")
    return folder


def predicted(folder, target, **options):
    result = sf.predict(folder, x=[0.2], Q2=10, set=f"target={target}", **options)
    return result.to_dataframe().iloc[0]


def test_each_member_is_interpolated_on_its_own_nodes(folder, tmp_path):
    x, q2 = np.geomspace(0.02, 0.9, 5), np.geomspace(1, 300, 7)
    f2, fl = closed_form(x[:, None], q2)
    write_set(tmp_path / "b/Toy", x, q2, {"F2": f2, "FL": fl}, process="nc", target="p")
    (tmp_path / "b/Toy/Toy_0003.dat").replace(folder / "Toy_0003.dat")
    shifts = read(folder)["F2"].shifts(AT)
    assert_allclose(shifts @ shifts.T, np.cov(closed_form(*AT.values())[0].T), atol=1e-8)
    with pytest.raises(sf.InputError, match=r"Toy_0003.*--select 'x>=0.02'"):
        read(folder)["F2"].shifts(AT | {"x": np.array([0.015, 0.2, 0.8])})


@pytest.mark.parametrize("codes", [(904, 907, 910), (904,)])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_interference_is_bare_whatever_the_set_holds(folder, weighted, codes):
    factor = Q2 / (Q2 + 91.1876**2) / (8 * 0.23127 * 0.76873)
    columns = {904: 2 * (factor if weighted else 1), 907: 0.02 * factor, 910: 2.02 * factor}
    invent(folder, {code: columns[code] for code in codes})
    values = read(folder, "xF3gZ")["xF3gZ"].values({"x": X[:4], "Q2": Q2})
    assert_allclose(values, 2 * X[:4], rtol=1e-6)


def test_an_interference_of_unknown_form_is_not_given(folder):
    with pytest.raises(sf.InputError, match="has no xF3gZ"):
        read(invent(folder, {904: 1.0, 910: 5.0}), "xF3gZ")


@pytest.mark.parametrize(
    ("particle", "own", "other"),
    [
        ("d", "d", "p"),
        ("Neutron", "n", "n14"),
        (1000010010, "p", "d"),
        (1000010030, "t", "he3"),
        (1000020030, "he3", "he"),
        (1000030070, "li7", "li6"),
        (1000070140, "n14", "n"),
        (1000200480, "ca48", "ca"),
        (1000180400, "ar", "ca"),
        (1000360840, "kr", "fe"),
        (1000822080, "pb", "au"),
    ],
)
def test_a_set_serves_its_own_nucleus_alone(folder, particle, own, other):
    curve = read(invent(folder, {900: 0.3}, particle), "F2")["F2"]
    assert_allclose(curve.values(AT | {"target": np.full(3, own)}), 0.3)
    with pytest.raises(sf.InputError, match=f"but is used for {other}"):
        curve.values(AT | {"target": np.full(3, other)})


def test_a_wrong_particle_is_cured_in_the_info_file(folder):
    invent(folder, {900: 0.3, 930: 1.0, 940: 1.0})
    assert "'Particle: d'" in read(folder, "F2")["F2"].remarks(PROTON).warnings[0]
    with pytest.raises(sf.InputError, match=r"in .*Toy\.info") as refusal:
        predicted(folder, "d")
    for cure in (re.search(r"Particle: (\d+)", str(refusal.value))[1], "d"):
        restate(folder, Particle=cure)
        assert_allclose(predicted(folder, "d").F2, 0.3)
    restate(folder, Particle="graphite")
    with pytest.raises(sf.InputError, match="1000060120 for carbon"):
        predicted(folder, "c")
    restate(folder, Particle=1000060120)
    assert_allclose(predicted(folder, "c").F2, 0.3)


@pytest.mark.parametrize("shares", [{1000: 1.2, 2000: 0.8}, {1000: 1.2, 2000: 0.8, 3000: 1.0}])
def test_the_neutrino_codes_hold_xf3_itself(folder, shares):
    true = {1: 1.5, 2: 0.2, 3: 0.9}
    invent(folder, {k + n: shares[k] * true[n] for k in shares for n in true}, 1000260560)
    row = predicted(folder, "fe", process="neutrino")
    assert_allclose([row.F2, row.FL, row.xF3], [1.5, 0.2, 0.9])
    with pytest.raises(sf.InputError, match="Give a table as the curve"):
        read(invent(folder, {950: 1.0}))


def test_cc_is_stored_as_twice_w_and_without_x(tmp_path):
    w2, w3 = closed_form(X[:, None], Q2)
    functions = {"W2": w2, "xW3": X[:, None] * w3}
    write_set(tmp_path / "W", X, Q2, functions, process="cc", target="fe", charge=1)
    member = lhapdf.read_member(lhapdf.find(tmp_path / "W"), 1)
    assert (member.codes, member.particle) == ((940, 942), 1000260560)
    assert_allclose(member.blocks[0].values, 2 * np.stack([w2[0], w3[0]], axis=-1), rtol=1e-8)
    xw3 = read(tmp_path / "W", "xW3", process="cc")["xW3"]
    expected = AT["x"] * closed_form(*AT.values())[1].mean(axis=0)
    assert_allclose(xw3.values(AT | {"charge": np.ones(3)}), expected, rtol=1e-8)
    with pytest.raises(sf.InputError, match="lacks the code 932"):
        xw3.values(AT | {"charge": -np.ones(3)})


def test_a_set_is_written_whole_or_not_at_all(folder, monkeypatch):
    def everything():
        return {path: path.is_file() and path.read_bytes() for path in folder.parent.rglob("*")}

    def write(values=1.0, where=folder, text="a: 'b'\n\"c\" #"):
        write_replicas(where, X, Q2, {900: np.full((2, 6, 4), values)}, 2212, text)

    def full_disk(*arguments, **keywords):
        raise OSError(28, "No space left on device")

    before, rename = everything(), Path.rename
    with pytest.raises(sf.InputError, match="not finite"):
        write(np.nan)
    with pytest.raises(sf.InputError, match="holds other files"):
        write(where=folder.parent)
    for owner, name, failing in [
        (np, "savetxt", full_disk),
        (Path, "rename", lambda a, b: full_disk() if a.name == "new" else rename(a, b)),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, failing)
            with pytest.raises(sf.InputError, match="No space"):
                write()
    assert everything() == before
    write()
    assert len(everything()) == 5
    assert lhapdf.read_member(lhapdf.find(folder), 0).keys["SetDesc"] == "a: 'b'\n\"c\" #"


@pytest.mark.parametrize(
    ("process", "names"),
    [("nc", ("F2", "xF3")), ("cc", ("W2", "xW3")), ("neutrino", ("F2", "xF3"))],
)
def test_the_codes_of_cj15_agree_with_its_partons(shared, process, names):
    """The set is at next-to-leading order, which moves these by up to a fifth. A wrong code, sign,
    factor 2 or factor x would move them by far more."""
    at = {"x": np.full(2, 0.2), "Q2": np.full(2, 3000.0), "charge": np.array([-1.0, 1.0])}
    folder = shared / "data/pdf"
    use = given.Use("pdf", names, process, lhapdf.read_set(folder / "CJ15nlo_mod"))
    curves = read(folder / "CJ15nlo_mod_SFp_LT/0", *names, process=process)
    assert_allclose(values_of(curves, at), values_of(given.to_curves("pdf", use), at), rtol=0.2)
    with pytest.raises(sf.InputError, match="only 5 of its 49"):
        read(folder / "CJ15nlo_mod_SFp_LT", *names, process=process)
    if process == "cc":
        lost = curves["xW3"].faults(at | {"x": np.full(2, 1e-5), "Q2": np.full(2, 2.0)})
        assert "lost xW3 at 1 of 2" in next(iter(lost))


@pytest.mark.parametrize("assumed", [["FL"], ["F2", "FL"]])
def test_an_assumed_set_gives_a_fit_the_covariance_of_its_replicas(folder, assumed):
    """With one point in each cell, the unknown function follows from each replica directly."""
    table = pd.DataFrame(PROTON | {"y": 0.8, "value": 1.0, "error": 0.01, "charge": -1})
    unknown = "xF3" if "F2" in assumed else "F2"
    assume = dict.fromkeys(assumed, folder)
    fit = sf.fit(table, process="nc", reduction="massive", extract=unknown, assume=assume)
    factors = sf.coefficients("nc", **AT, y=0.8, charge=-1)
    replicas = dict(zip(("F2", "FL"), closed_form(*AT.values()), strict=True))
    own = np.asarray(factors[unknown]) * np.ones(3)
    solved = (1 - sum(np.asarray(factors[name]) * replicas[name] for name in assumed)) / own
    assert_allclose(fit.to_dataframe()[unknown], solved.mean(axis=0), rtol=1e-7)
    assert_allclose(fit.covariance(), np.cov(solved.T) + np.diag((0.01 / own) ** 2), rtol=1e-5)
