"""F2 and xF3 from the cross sections of CHORUS and NuTeV, beside the experiments' own tables."""

import shlex
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml

import bayes_sf as sf
from validation.check import BOTH, Check, beside

WINDOW = "x=1%,Q2=23%"
PDF = "pdf/CJ15nlo_mod"
STATISTICAL = "the published statistical error"


class Experiment(NamedTuple):
    name: str
    folder: str
    tables: range
    """Those of the folder that hold F2 and xF3."""
    source: str


CHORUS = Experiment("CHORUS", "published/chorus", range(1, 12), "HEPData 6187, tables 1 to 11")
NUTEV = Experiment("NuTeV", "nutev", range(1, 25), "HEPData ins691719, tables 1 to 24")


class Analysis(NamedTuple):
    experiment: Experiment
    words: str
    inputs: tuple[str, ...]
    options: tuple[tuple[str, str], ...]
    statistical: bool = True
    """Whether the systematic errors are left out, on both sides."""

    @property
    def flags(self) -> str:
        every = (*self.options, ("cells", "PUBLISHED"), ("window", WINDOW))
        return " ".join(f"--{name} {shlex.quote(value)}" for name, value in every)


def _size(error: Mapping[str, str | float], value: float) -> float:
    text = str(error["symerror"])
    return float(text[:-1]) * abs(value) / 100 if text.endswith("%") else float(text)


@cache
def published(data: Path, experiment: Experiment) -> pd.DataFrame:
    """A row for each function and centre, with its statistical and its systematic error."""
    rows = []
    for number in experiment.tables:
        table = yaml.safe_load((data / experiment.folder / f"Table{number}.yaml").read_text())
        (axis,) = table["independent_variables"]
        for column in table["dependent_variables"]:
            name = {"F2": "F2", "XF3": "xF3"}[column["header"]["name"]]
            x = next(float(each["value"]) for each in column["qualifiers"] if each["name"] == "X")
            for q2, cell in zip(axis["values"], column["values"], strict=True):
                value = float(cell["value"])
                stat, *others = (_size(error, value) for error in cell["errors"])
                rows.append((name, x, float(q2["value"]), value, stat, np.linalg.norm(others)))
    return pd.DataFrame(rows, columns=["function", "x", "Q2", "published", "stat", "syst"])


@cache
def fit(analysis: Analysis, data: Path) -> sf.Result:
    options: dict[str, list[str]] = {}
    for name, value in analysis.options:
        options.setdefault(name, []).append(str(data / value) if name == "pdf" else value)
    keywords = {name: each[0] if len(each) == 1 else each for name, each in options.items()}
    inputs = [each if each.startswith("nnpdf:") else data / each for each in analysis.inputs]
    centres = published(data, analysis.experiment)[["x", "Q2"]].drop_duplicates()
    return sf.fit(inputs, cells=centres, window=WINDOW, **keywords)


def _joined(analysis: Analysis, name: str, data: Path) -> pd.DataFrame:
    theirs = published(data, analysis.experiment)
    ours = fit(analysis, data).to_dataframe()
    return ours.merge(theirs[theirs["function"] == name], on=["x", "Q2"], validate="one_to_one")


def compared(analysis: Analysis, name: str, data: Path) -> pd.DataFrame:
    both = _joined(analysis, name, data)
    error = both["stat"] if analysis.statistical else np.hypot(both["stat"], both["syst"])
    columns = (both[key] for key in ("x", "Q2", name, f"{name}_err", "published"))
    return beside(*columns, error, both_errors=not analysis.statistical)


def gls_integral(data: Path) -> pd.DataFrame:
    """Beside the same integral of CHORUS's own xF3: a power of Q² at each x, linear in ln x."""
    integral = fit(OWN_FACTORS, data).integrate(rule="gls", x=(0.02, 0.65), Q2=3).to_dataframe()
    theirs = published(data, CHORUS).query("function == 'xF3'")
    at_three = []
    for x, rows in theirs.groupby("x"):
        weight = rows["published"] / rows["stat"]
        line, covariance = np.polyfit(
            np.log(rows["Q2"] / 3), np.log(rows["published"]), 1, w=weight, cov="unscaled"
        )
        at_three.append((x, np.exp(line[1]), np.exp(line[1]) * np.sqrt(covariance[1, 1])))
    x, value, error = np.transpose(at_three)
    weights = np.trapezoid(np.eye(len(x)), np.log(x))
    expected = [weights @ value], [np.linalg.norm(weights * error)]
    return beside([np.nan], [3], integral["value"], integral["err"], *expected)


_MODELS = (("pdf", PDF), ("assume", "R=R1990"), ("assume", "dxF3=pdf"))
_FILES = ("chorus-corrected/x-sec_shift_nu.txt", "chorus-corrected/x-sec_shift_nb.txt")
_SHIFTS = ",".join(f"sh{number}_c" for number in range(1, 14))
_LAYOUT = (
    ("process", "neutrino"),
    ("header", f"Enu,x,y,value,stat_u,ignore,isos_f,radc_f,{_SHIFTS}"),
    ("set", "*nu.txt:charge=-1"),
    ("set", "*nb.txt:charge=1"),
    ("set", "target=pb"),
)
_NO_SYST = ("treat", "sys*=ignore")
_NO_FL = ("extract", "F2,xF3")
_NUTEV = (("process", "neutrino"), _NO_SYST)
_RADIATIVE = ("radiative", "leading-log")

OWN_FACTORS = Analysis(
    CHORUS, "with its own factors", _FILES, (*_LAYOUT, ("treat", "sh*=ignore"), *_MODELS)
)
ALL_SHIFTS = Analysis(
    CHORUS, "with its own factors and its 13 shifts", _FILES, (*_LAYOUT, *_MODELS), False
)
CHORUS_COMPUTED = Analysis(
    CHORUS,
    "with computed factors",
    ("chorus",),
    (_NO_SYST, *_MODELS, ("isoscalar", "Z=82,A=207"), _RADIATIVE),
)
CHORUS_UNCORRECTED = Analysis(CHORUS, "without corrections", ("chorus",), (_NO_SYST, _NO_FL))
CHORUS_BY_DEFAULT = Analysis(CHORUS, "with the default options", ("chorus",), (), False)
CHORUS_FROM_NNPDF = Analysis(
    CHORUS,
    "from nnpdf-data, without corrections",
    tuple(f"nnpdf:CHORUS_CC_NOTFIXED_PB_{beam}-SIGMARED" for beam in ("NU", "NB")),
    (_NO_FL,),
    False,
)
NUTEV_COMPUTED = Analysis(
    NUTEV,
    "with computed factors",
    ("nutev",),
    (*_NUTEV, *_MODELS, ("isoscalar", "Z=26,A=56"), _RADIATIVE),
)
NUTEV_UNCORRECTED = Analysis(NUTEV, "without corrections", ("nutev",), (*_NUTEV, _NO_FL))
NUTEV_BY_DEFAULT = Analysis(NUTEV, "with the default options", ("nutev",), _NUTEV[:1], False)


def _check(analysis: Analysis, name: str, compute: Callable[[Path], pd.DataFrame]) -> Check:
    experiment = analysis.experiment
    title = f"{experiment.name}, {name} {analysis.words}"
    yardstick = STATISTICAL if analysis.statistical else BOTH
    return Check(title, name, experiment.source, analysis.flags, yardstick, compute)


ANALYSES = (
    OWN_FACTORS,
    ALL_SHIFTS,
    CHORUS_COMPUTED,
    CHORUS_UNCORRECTED,
    CHORUS_BY_DEFAULT,
    CHORUS_FROM_NNPDF,
    NUTEV_COMPUTED,
    NUTEV_UNCORRECTED,
    NUTEV_BY_DEFAULT,
)
FUNCTIONS = {
    (analysis, name): _check(analysis, name, partial(compared, analysis, name))
    for analysis in ANALYSES
    for name in ("F2", "xF3")
}
GLS = Check(
    "CHORUS, ∫ F3 dx",
    "∫ F3 dx",
    f"{CHORUS.source}: the integral of its xF3, moved to Q² = 3 as a power of Q²",
    f"{OWN_FACTORS.flags} --rule gls --x 0.02:0.65 --Q2 3",
    STATISTICAL,
    gls_integral,
)
CHECKS = (*FUNCTIONS.values(), GLS)
