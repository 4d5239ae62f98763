"""One small synthetic data set, written in each format."""

import io

import numpy as np
import openpyxl
import yaml

HEADER = ["x", "Q2", "y", "value", "stat_u", "%lumi_c"]
ROWS = [
    [0.01, 12.5, 0.2, 1.21, 0.02, 1.5],
    [0.01, 12.5, 0.5, 1.15, 0.03, 1.5],
    [0.01, 12.5, 0.8, 1.04, 0.05, 1.5],
    [0.05, 35.0, 0.1, 0.81, 0.01, 2.5],
    [0.05, 35.0, 0.4, 0.79, 0.02, 2.5],
    [0.05, 35.0, 0.7, 0.72, 0.04, 2.5],
]


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


TABLE = lines([HEADER, *ROWS])
XFITTER = """* Synthetic data
&Data
  Name = 'synthetic'
  Reaction = 'NC e+-p'
  NData = 6
  NColumn = 6
  ColumnType = 3*'Bin', 'Sigma', 2*'Error'
  ColumnName = 'x', 'Q2', 'y', 'Sigma', 'stat', 'lumi'
  Percent = false, true
&End
""" + lines(ROWS, "  ")
HEPDATA_CSV = """#: name: Table 1
#: RE,,,E+ P --> E+ X
X,Q**2 [GEV**2],Y,SIG(C=REDUCED),stat +,stat -,"sys,lumi +","sys,lumi -"
""" + lines([[*row[:5], -row[4], f"{row[5]}%", f"-{row[5]}%"] for row in ROWS])


def hepdata(rows=ROWS, name="SIG(C=REDUCED)"):
    errors = [
        [{"symerror": row[4], "label": "stat"}, {"symerror": f"{row[5]}%", "label": "sys,lumi"}]
        for row in rows
    ]
    return {
        "independent_variables": [
            {"header": {"name": axis}, "values": [{"value": row[i]} for row in rows]}
            for i, axis in enumerate(["X", "Q**2", "Y"])
        ],
        "dependent_variables": [
            {
                "header": {"name": name},
                "qualifiers": [{"name": "RE", "value": "E+ P --> E+ X"}],
                "values": [{"value": r[3], "errors": e} for r, e in zip(rows, errors, strict=True)],
            }
        ],
    }


HEPDATA_YAML = yaml.safe_dump(hepdata())
CARD = 'version = 1\ninputs = ["table.csv"]\nprocess = "nc"\nextract = ["F2", "FL"]\n'
TEXTS = {
    "table.csv": TABLE,
    "xfitter.dat": XFITTER,
    "Table1.csv": HEPDATA_CSV,
    "Table1.yaml": HEPDATA_YAML,
    "card.toml": CARD,
}


def workbook(rows=(HEADER, *ROWS)):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


def assert_is_sample(data, rows=ROWS):
    rows = np.array(rows)
    found = [data.points[["x", "Q2", "y"]], data.value, data.error, 100 * data.sources]
    np.testing.assert_allclose(np.column_stack(found), rows, rtol=1e-14)
    assert data.multiplicative.all()
