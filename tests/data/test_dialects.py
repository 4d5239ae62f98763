"""However a file is saved, it gives the same numbers or our own error."""

import contextlib
import gzip
import io
import re
import tarfile
import zipfile

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_sf as sf
from tests.samples import HEADER, ROWS, TABLE, TEXTS, assert_is_sample, hepdata, lines, workbook


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    ("encoding", "ending"),
    [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("utf-16-be", "\r\n"), ("cp1252", "\r")],
)
def test_encodings_and_line_endings(write, name, encoding, ending):
    write("table.csv", TABLE)
    text = ("* " if name == "xfitter.dat" else "# ") + "café ±\n" + TEXTS[name]
    assert_is_sample(sf.read(write(name, text.replace("\n", ending), encoding)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("rows", [1, 20_000])
def test_the_only_accent_is_read_wherever_it_stands(write, encoding, rows):
    """The longer table has it past the part of a file that a detector samples by default."""
    table = [[0.01, 12.5, 0.1 + i / 40_000, 1.2, 0.02, 1.5, "west"] for i in range(rows)]
    table[-1][-1] = "Zürich"
    data = sf.read(write("table.csv", lines([[*HEADER, "site"], *table]), encoding))
    assert data.column("site")[-1] == "Zürich"


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "поток"), ("cp850", "güte"), ("shift_jis", "データ")]
)
def test_another_code_page_keeps_its_numbers_and_the_option_gives_its_names(write, encoding, name):
    path = write("table.csv", TABLE.replace("lumi", name), encoding)
    assert_is_sample(sf.read(path))
    assert sf.read(path, encoding=encoding).source_names == (name,)


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (TABLE.encode().replace(b"12.5", b"1\x812.5"), None, "line 2, column 'Q2'"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), None, "not a text file"),
        (TABLE.encode("utf-16-le"), "cp1252", "not a text file"),
        (b"# caf\xe9\n" + TABLE.encode(), "utf-8", "not valid utf-8"),
        (TABLE.encode(), "utf-9", "Unknown encoding"),
    ],
    ids=["stray byte", "picture", "wrong width", "wrong encoding", "unknown encoding"],
)
def test_bytes_that_are_not_the_text_are_refused(write, content, encoding, message):
    with pytest.raises(sf.InputError, match=message):
        sf.read(write("table.csv", content), encoding=encoding)


def test_a_short_table_with_the_end_mark_of_dos(write):
    assert_is_sample(sf.read(write("table.csv", lines([HEADER, ROWS[0]]) + "\x1a")), ROWS[:1])


SHORT_YAML = """\
independent_variables:
- {header: {name: X}, values: [{value: 1e-2}, {value: !!float 0.05}]}
- {header: {name: Q**2, units: ~}, values: [{value: 012}, {value: 035}]}
- {header: {name: Y}, values: [&half {value: 0.5}, *half]}
dependent_variables:
- header: {name: SIG(C=REDUCED)}
  values:
  - &first {value: 1.21, errors: [{symerror: 0.02, label: stat}]}
  - {<<: *first, value: 0.81}
"""
CHAIN_OF_MERGES = "&a0 {}" + "".join(f", &a{i + 1} {{<<: *a{i}}}" for i in range(2000))


def test_yaml_has_decimal_numbers_aliases_and_merged_keys(write):
    table = sf.read(write("Table1.yaml", SHORT_YAML)).to_dataframe()
    expected = [[0.01, 12, 0.5, 1.21, 0.02], [0.05, 35, 0.5, 0.81, 0.02]]
    assert table[["x", "Q2", "y", "value", "error"]].to_numpy().tolist() == expected


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("value: 0.81, value: 0.18", "line 9.*repeated"),
        ("[value]: 0.81", "line 9.*not text"),
        ("value: 1:30", "'1:30' is not a finite number"),
        ("value: *second", "line 9.*undefined alias"),
        ("value: &loop [*loop]", "line 9.*recursive"),
        ("value: !!python/name:math.pi x", "'x' is not a finite number"),
        ("value: " + "[" * 60 + "]" * 60, "50 levels"),
        ("value: {<<: [" + CHAIN_OF_MERGES + "]}", "50 levels"),
    ],
    ids=["repeated key", "list as key", "base 60", "no anchor", "loop", "tag", "nesting", "chain"],
)
def test_doubtful_yaml_is_refused(write, cell, message):
    with pytest.raises(sf.InputError, match=message):
        sf.read(write("Table1.yaml", SHORT_YAML.replace("value: 0.81", cell)))


BODY = lines(ROWS)
FORMS = {
    "semicolons and decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', TABLE),
    "aligned": TABLE.replace(",", "    "),
    "fortran": TABLE.replace("0.02", "2.0D-02"),
    "unicode minus": TABLE.replace("0.02", "2e−2"),
    "percent in cells": ",".join(HEADER).replace("%", "") + "\n" + BODY.replace("\n", "%\n"),
    "spelling": " X , Q² [GeV²], Y ,Sigma, STAT_U ,*%Lumi_C\n" + BODY,
    "other spelling": "x,Q**2 (GeV^2),y,value,error,lumi_c [%]\n" + BODY,
    "title": "Run 7, final\n\n# by the 2 of us\n" + TABLE,
    "commented header": "# " + TABLE.replace(",", " "),
    "empty rows and columns": TABLE.replace("\n", ",,\n,,,,,,,\n\n"),
    "index": lines([["", *HEADER], *([i, *row] for i, row in enumerate(ROWS))]),
}


@pytest.mark.parametrize("form", FORMS)
def test_plain_tables(write, form):
    assert_is_sample(sf.read(write("table.txt", FORMS[form])))


def test_a_workbook_with_a_title_and_numbers_as_text(write):
    rows = [["Run 7"], [], HEADER, *ROWS[:3], [], *(list(map(str, row)) for row in ROWS[3:])]
    assert_is_sample(sf.read(write("table.xlsx", workbook(rows))))


def test_a_hepdata_csv_that_went_through_a_spreadsheet(write):
    head, _, body = TEXTS["Table1.csv"].partition("X,Q")
    text = head + ("X,Q" + body).replace(",", ";")
    data = sf.read(write("Table1.csv", text))
    assert_is_sample(data)
    assert (data.points["charge"] == 1).all()
    with pytest.raises(sf.InputError, match="#DIV/0!"):
        sf.read(write("Table1.csv", text.replace("0.01;", "#DIV/0!;", 1)))


def test_a_spreadsheet_leaves_the_decimal_points_of_hepdata_qualifiers(write):
    text = "#: name: Table 1\n#: RE,,,E+ P --> E+ X\n#: Q**2 [GEV**2],,,12.5\n#: X,,,0.015\n"
    text += "Y;SIG(C=REDUCED);stat +;stat -\n0,2;1,21;0,02;-0,02\n0,5;1,15;0,03;-0,03\n"
    table = sf.read(write("Table1.csv", text)).to_dataframe()
    expected = [[0.015, 12.5, 0.2, 1.21], [0.015, 12.5, 0.5, 1.15]]
    assert table[["x", "Q2", "y", "value"]].to_numpy().tolist() == expected


def test_a_row_whose_kinematics_give_no_x_is_named(write):
    path = write("table.csv", "W2,Q2,y,value,stat_u\n4,1.5,0.5,0.3,0.01\n,1.5,0.7,0.3,0.01\n")
    with pytest.raises(sf.InputError, match=r"line 3: there is no x\. Fill in"):
        sf.read(path)


def test_doubt_about_the_decimal_mark_names_the_option(write):
    path = write("table.csv", "x;Q2;y;value;error\n0.1;1,500;0.5;1.0;0.1\n")
    with pytest.raises(sf.InputError, match="--decimal"):
        sf.read(path)
    assert sf.read(path, decimal=".").points["Q2"][0] == 1500


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32 - 1),
    delimiter=st.sampled_from([",", ", ", ";", "\t", "   ", "|"]),
    style=st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}", '"{!r}"']),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    top=st.sampled_from(["", "# ", "Results of 2019\n", "# a, b; c\n\n"]),
    comma=st.booleans(),
)
def test_random_tables_in_random_dialects(
    tmp_path, seed, delimiter, style, encoding, ending, top, comma
):
    rng = np.random.default_rng(seed)
    rows = rng.uniform(0.001, 1, (rng.integers(1, 9), 6)) * [1, 1e4, 1, -1e-7, 1e-8, -9]
    order = rng.permutation(6)
    header = [rng.choice([str.upper, str.lower])(HEADER[i]) for i in order]
    cells = [[style.format(value) for value in row] for row in rows[:, order].tolist()]
    if comma and "," not in delimiter:
        cells = [[cell.replace(".", ",") for cell in row] for row in cells]
    text = top + lines([header, *cells], delimiter)
    (tmp_path / "table").write_bytes(text.replace("\n", ending).encode(encoding))
    assert_is_sample(sf.read(tmp_path / "table"), rows)


def packed(kind):
    stream, content = io.BytesIO(), TEXTS["Table1.yaml"].encode()
    if kind == "zip":
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr(zipfile.ZipInfo("../../Table1.yaml"), content)
        return stream.getvalue()
    with tarfile.open(fileobj=stream, mode="w") as archive:
        member = tarfile.TarInfo("../../Table1.yaml")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return gzip.compress(stream.getvalue(), mtime=0)


@pytest.mark.parametrize("kind", ["zip", "tar.gz"])
def test_archives_are_read_and_never_unpacked(write, tmp_path, monkeypatch, kind):
    path = write(f"inner/record.{kind}", packed(kind))
    monkeypatch.chdir(path.parent)
    assert_is_sample(sf.read(path))
    assert not list(tmp_path.parent.glob("Table1.yaml")) + list(tmp_path.rglob("Table1.yaml"))


VALID = {name: text.encode() for name, text in TEXTS.items()}
VALID |= {"book.xlsx": workbook(), "record.zip": packed("zip"), "record.tgz": packed("tar")}
VALID["matrix.txt"] = lines(np.eye(6).tolist()).encode()
JUNK = [
    b"",
    b"\n",
    b",",
    b"-",
    b"%",
    b'"',
    b"'",
    b"[",
    b"*",
    b"e999",
    b"nan",
    b"\0",
    b"\xff",
    b": ",
]


@pytest.mark.parametrize("name", VALID)
def test_damaged_files_give_a_result_or_our_error(write, name):
    rng, outcomes = np.random.default_rng(0), []
    table = write("table.csv", TABLE)
    for _ in range(300):
        content = bytearray(VALID[name])
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(content) + 1)
            content[at : at + rng.choice([0, 1, 5, 40, 10**6])] = JUNK[rng.integers(len(JUNK))]
        path = write(name, bytes(content))
        with contextlib.suppress(sf.InputError):
            data = sf.read(table, covariance=path) if name == "matrix.txt" else sf.read(path)
            outcomes.append(np.isfinite([*data.value, *data.error, *data.sources.flat]).all())
    assert all(outcomes)
    assert len(outcomes) < 300


def asymmetry_record(*observables):
    table = hepdata()
    qualifiers = [
        {"name": "RE", "value": "E- HE3 --> E- X"},
        {"name": "PLAB", "value": "19.42 + 22.66"},
        {"name": "SQRT(S)", "units": "GeV", "value": 58.0},
    ]
    one = table["dependent_variables"][0] | {"qualifiers": qualifiers}
    table["dependent_variables"] = [one | {"header": {"name": name}} for name in observables]
    return yaml.safe_dump(table)


def test_hepdata_asymmetries_need_no_option_and_no_beam_energy(write):
    data = sf.read(write("Table1.yaml", asymmetry_record("A1N", "G1")))
    assert_is_sample(data)
    assert (data.process, data.target, data.warnings) == ("asymmetry", "n", ())
    assert set(data.points["asymmetry_kind"]) == {2}
    assert "sqrts" not in data.points


def test_derived_asymmetries_do_not_count_beside_the_measured_ones(write):
    path = write("Table1.yaml", asymmetry_record("APAR", "A1"))
    with pytest.raises(sf.InputError, match="--column 'PLAB=ignore'"):
        sf.read(path)
    data = sf.read(path, column="PLAB=ignore")
    assert_is_sample(data)
    assert set(data.points["asymmetry_kind"]) == {0}


def test_the_asymmetry_can_be_named_by_an_option(write):
    data = sf.read(write("table.csv", TABLE), set="obs=A2")
    assert (data.process, set(data.points["asymmetry_kind"])) == ("asymmetry", {3})


def test_a_row_whose_target_is_only_decoration_is_named(write):
    path = write("table.csv", "x,Q2,y,value,stat_u,target\n.1,5,.2,1,.1,p\n.1,5,.6,1,.1,*\n")
    with pytest.raises(sf.InputError, match=r"line 3.*this row none"):
        sf.read(path)
