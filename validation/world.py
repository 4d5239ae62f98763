"""The world's unpolarized and spin data as smooth functions, beside published values.

    python -m validation.world closure [--card world] [--toys 10]
    python -m validation.world without
    python -m validation.world lhapdf POSTERIOR.nc [--python PYTHON_WITH_LHAPDF]

`CHECKS` are rows of `make validation`. The commands take minutes, or need LHAPDF itself.
"""

import argparse
import dataclasses
import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_sf as sf
from validation import spin
from validation.check import BOTH, Check, beside

MODELS = Path(__file__).resolve().parents[1] / "models"


@cache
def posterior(name: str, data: Path) -> sf.Result:
    """That of a card, whose public files lie in this folder of data."""
    os.environ["BAYES_SF_DATA"] = str(data)
    return sf.Result(sf.sample(MODELS / f"{name}.toml"))


def _beside(result: sf.Result, name: str, theirs: pd.DataFrame, target: str = "p") -> pd.DataFrame:
    """``theirs`` has x, Q2, value and error."""
    places = theirs[["x", "Q2"]].drop_duplicates()
    ours = sf.Result(sf.predict(result, cells=places)).to_dataframe()
    ours = theirs.merge(
        ours[ours["target"] == target] if "target" in ours else ours, on=["x", "Q2"]
    )
    columns = ("x", "Q2", name, f"{name}_err", "value", "error")
    return beside(*(ours[key] for key in columns), both_errors=True)


def whitlow_r(data: Path) -> pd.DataFrame:
    table = pd.read_csv(data / "published/whitlow_proton_R.csv").query("Q2 >= 1 and W2 >= 4")
    return table[["x", "Q2", "value"]].assign(error=np.hypot(table["stat_u"], table["syst_u"]))


def bcdms_r(data: Path) -> pd.DataFrame:
    table = pd.read_csv(data / "published/bcdms_proton_R.csv")
    return table[["x", "Q2", "value"]].assign(error=np.linalg.norm(table.filter(like="_u"), axis=1))


def nmc_r(data: Path) -> pd.DataFrame:
    """Below x = 0.12 NMC's table has its own R, one for each bin of x, without an error."""
    table = pd.read_csv(data / "world/nmc_proton.csv").query("X < 0.12 and Q2 >= 1")
    means = table.groupby("R", as_index=False)[["X", "Q2"]].mean()
    return means.rename(columns={"X": "x", "R": "value"}).assign(error=0.0)


def h1_fl(data: Path) -> pd.DataFrame:
    table = np.loadtxt(data / "published/h1_FL.txt", usecols=range(4))
    return pd.DataFrame(table, columns=["Q2", "x", "value", "error"]).query("2 <= Q2 <= 800")


def splines(file: str, name: str, data: Path) -> pd.DataFrame:
    table = pd.read_csv(data.parent / f"reference/{file}.csv").dropna(subset=name)
    return table[["x", "Q2"]].assign(value=table[name], error=table[f"{name}_err"])


def e143_g1(target: str, data: Path) -> pd.DataFrame:
    table = spin.e143_published_g1(data, target).query("Q2 >= 1")
    return table.rename(columns={"g1": "value", "stat": "error"})


def hermes_g1(target: str, data: Path) -> pd.DataFrame:
    text = (data / "published/hermes_g1p.txt").read_text()
    lines = text[text.index("Data in 45 bins") : text.index("Data in 19 bins")].splitlines()
    table = np.array([line.split() for line in lines if re.match(r"\s*0\.\d", line)], float)
    columns = [0, 1, *{"p": (2, 3), "d": (6, 7)}[target]]
    return pd.DataFrame(table[:, columns], columns=["x", "Q2", "value", "error"]).query("Q2 >= 1")


def _check(
    model: str, title: str, name: str, source: str, table: partial, target: str = "p"
) -> Check:
    def compute(data: Path) -> pd.DataFrame:
        return _beside(posterior(model, data), name, table(data), target)

    return Check(title, name, source, f"sample models/{model}.toml", BOTH, compute)


_SPLINES = "penalized splines through the same data, by NumPy"
_proton, _spin = partial(_check, "world_proton"), partial(_check, "world_g1")
_of_proton = partial(partial, splines, "world_proton_sources")
_NUCLEON = {"p": "F2p", "d": "F2d", "n/p": "F2n_F2p"}
NUCLEON = tuple(
    _check(
        "world",
        f"World nucleon, F2 of {target} beside splines",
        "F2",
        _SPLINES,
        partial(splines, "world_nucleon", column),
        target,
    )
    for target, column in _NUCLEON.items()
)
PROTON = (
    _proton("World proton, F2 beside splines", "F2", _SPLINES, _of_proton("F2")),
    _proton("World proton, R beside splines", "R", _SPLINES, _of_proton("R")),
    _proton("World proton, R beside SLAC's", "R", "Whitlow, SLAC-357", partial(whitlow_r)),
    _proton(
        "World proton, R beside BCDMS's",
        "R",
        "BCDMS, Phys. Lett. B223 (1989) 485",
        partial(bcdms_r),
    ),
    _proton(
        "World proton, R beside NMC's, over our error", "R", "NMC, hep-ph/9610231", partial(nmc_r)
    ),
    _proton("World proton, FL beside H1's", "FL", "H1, arXiv:1312.4821", partial(h1_fl)),
)
SPIN = tuple(
    _spin(
        f"World g1, {spin.TARGETS[target]} beside {who}",
        "g1",
        source,
        partial(table, target),
        target,
    )
    for who, source, table in (
        ("E143", "E143, Phys. Rev. D58 (1998) 112003", e143_g1),
        ("HERMES", "HERMES, hep-ex/0609039", hermes_g1),
    )
    for target in "pd"
)
CHECKS = (*NUCLEON, *PROTON, *SPIN)


def _truth(at: pd.DataFrame, target: str) -> pd.DataFrame:
    """F2 of SMC98 and R of R1998, neither of which is a draw from the prior."""
    places = at[["x", "Q2"]].drop_duplicates()
    rows = sf.predict("SMC98,R1998", cells=places, set=f"target={target}", extrapolate=True)
    return at[["x", "Q2"]].merge(rows.to_dataframe())


def _true_means(points: pd.DataFrame) -> np.ndarray:
    p, d = _truth(points, "p"), _truth(points, "d")
    target = points.get("target", pd.Series("p", points.index))
    own = d.where(target == "d", p)
    y = points["y"].where(points.get("quantity", 0 * points["x"]) == 0, 0.0)
    plus = 1 + (1 - y) ** 2
    tilde = plus + 2 * (0.938272 * points["x"] * y) ** 2 / points["Q2"]
    mean = (tilde * own["F2"] - y**2 * own["FL"]) / np.where(points["massless"] == 1, plus, tilde)
    return np.where(target == "d/p", d["F2"] / p["F2"], mean)


def closure(name: str, data: Path, toys: int) -> None:
    """Pseudo-experiments around `_truth`, with a card's kinematics, errors and sources."""
    os.environ["BAYES_SF_DATA"] = str(data)
    options = tomllib.loads((path := MODELS / f"{name}.toml").read_text())
    measured = sf.read(path).select(*options["select"])
    nucleon = name == "world"
    file, column = ("world_nucleon", "F2p") if nucleon else ("world_proton_sources", "F2")
    places = splines(file, column, data)[["x", "Q2"]]
    p, d = _truth(places, "p"), _truth(places, "d")
    wanted = {("F2", "p"): p["F2"], ("R", "p"): p["R"]}
    if nucleon:
        # The deuteron is measured from x = 0.01 up.
        wanted["F2", "n/p"] = (2 * d["F2"] / p["F2"] - 1).where(places["x"] >= 0.01)
    mean = _true_means(measured.points)
    sources = measured.sources * np.where(measured.multiplicative, mean[:, None], 1)
    pulls: dict[tuple[str, str], list[np.ndarray]] = {key: [] for key in wanted}
    for seed in range(toys):
        random = np.random.default_rng(seed)
        value = random.normal(mean + sources @ random.normal(size=sources.shape[1]), measured.error)
        short = {"chains": 2, "draws": 250, "seed": seed, "extract": options["extract"]}
        toy = dataclasses.replace(measured, value=value)
        rows = sf.Result(
            sf.sample(toy, prior=options["prior"], cells=places, **short)
        ).to_dataframe()
        for (quantity, target), each in pulls.items():
            ours = (rows[rows["target"] == target] if nucleon else rows).reset_index()
            each.append((ours[quantity] - wanted[quantity, target]) / ours[f"{quantity}_err"])
        found = (f"{q} of {t} {_mean_and_rms(np.array(each))}" for (q, t), each in pulls.items())
        print(f"{seed + 1} pseudo-experiments:", "; ".join(found), flush=True)
    for (quantity, target), each in pulls.items():
        places[f"{quantity} of {target}, mean pull"] = np.mean(each, axis=0).round(2)
    print(places.to_string(index=False))


def without(data: Path) -> None:
    """R of the proton from all of its data, and without each experiment in turn."""
    os.environ["BAYES_SF_DATA"] = str(data)
    places = {"x": [0.001, 0.01, 0.035, 0.1, 0.35], "Q2": [5.0] * 5}
    groups = {"nothing": None, "HERA": "HERA", "SLAC": "slac", "BCDMS": "BCDMS", "NMC": "NMC"}
    card = MODELS / "world_proton.toml"
    measured = sf.read(card).select(*tomllib.loads(card.read_text())["select"])
    print(places)
    for name, word in (groups | {"HERMES": "hermes"}).items():
        files = [file for file in measured.points["file"].unique() if word and word in file]
        rest = measured.select(*(f"file!={file}" for file in files))
        short = {"chains": 2, "draws": 250, "extract": "F2,FL", "prior": "positive-smooth"}
        rows = sf.Result(sf.sample(rest, cells=places, **short)).to_dataframe()
        each = (f"{r:.2f} ± {error:.2f}" for r, error in rows[["R", "R_err"]].to_numpy())
        print(f"| Without {name} ({len(rest)} points) | {' | '.join(each)} |", flush=True)


def _mean_and_rms(pulls: np.ndarray) -> str:
    """(toys, points). The points of one toy are correlated, so their mean counts once."""
    pulls = pulls[:, np.isfinite(pulls).all(axis=0)]
    error = pd.Series(pulls.mean(axis=1)).sem()
    return f"mean pull {pulls.mean():.2f} ± {error:.2f}, rms {np.sqrt(np.mean(pulls**2)):.2f}"


_ASK = """
import json, sys, lhapdf
parent, points = json.load(sys.stdin)
lhapdf.setVerbosity(0)
lhapdf.pathsPrepend(parent)
whole = lhapdf.getPDFSet("world")
pdfs, found = whole.mkPDFs(), []
for code in (900, 901):
    values = [[pdf.xfxQ2(code, *point) for pdf in pdfs] for point in points]
    found.append([[each[0], whole.uncertainty(each).errsymm] for each in values])
json.dump(found, sys.stdout)
"""


def exported(file: Path, python: str) -> None:
    """A posterior's set, read by LHAPDF and by us, at measured points and anywhere in its range."""
    result = sf.Result(sf.load(file))
    measured = result.to_dataframe("points")[["x", "Q2"]].drop_duplicates()
    ends = np.log([measured.min(), measured.max()])
    anywhere = np.exp(np.random.default_rng(0).uniform(*ends, (200, 2)))
    inner = measured[
        (measured > measured.min()).all(axis=1) & (measured < measured.max()).all(axis=1)
    ]
    places = pd.concat([inner[::5], pd.DataFrame(anywhere, columns=["x", "Q2"])])
    ours = sf.Result(sf.predict(result, cells=places, extrapolate=True)).to_dataframe()
    with tempfile.TemporaryDirectory() as folder:
        result.to_lhapdf(Path(folder, "world"))
        read = sf.predict(Path(folder, "world"), cells=places).to_dataframe()
        question = json.dumps([folder, places.to_numpy().tolist()])
        answer = subprocess.check_output([python, "-c", _ASK], input=question, text=True)
    for name, (value, error) in zip(
        ("F2", "FL"), np.transpose(json.loads(answer), (0, 2, 1)), strict=True
    ):
        own, ratio = ours[f"{name}_err"], error / ours[f"{name}_err"]
        apart = max(
            np.abs(read[name] / value - 1).max(), np.abs(read[f"{name}_err"] / error - 1).max()
        )
        print(
            f"{name} at {len(places)} points: member 0 within "
            f"{np.abs((value - ours[name]) / own).max():.3f}σ; error ratio {ratio.mean():.3f}, "
            f"scatter {ratio.std():.3f}, from {ratio.min():.2f} to {ratio.max():.2f}; our reader "
            f"within {apart:.0e}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.world", description=__doc__)
    parser.add_argument("what", choices=["closure", "without", "lhapdf"])
    parser.add_argument("posterior", nargs="?", type=Path)
    parser.add_argument("--data", type=Path, default=MODELS.parents[1] / "shared/data")
    parser.add_argument("--card", choices=["world", "world_proton"], default="world")
    parser.add_argument("--toys", type=int, default=10)
    parser.add_argument("--python", default=sys.executable)
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if given.what == "closure":
        closure(given.card, given.data, given.toys)
    elif given.what == "without":
        without(given.data)
    else:
        exported(given.posterior or parser.error("Give the saved posterior."), given.python)


if __name__ == "__main__":
    main()
