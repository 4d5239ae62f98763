"""The world's proton and spin data as smooth functions, beside published values.

    python -m validation.world closure [--toys 10]
    python -m validation.world lhapdf POSTERIOR.nc [--python PYTHON_WITH_LHAPDF]

`CHECKS` are rows of `make validation`. The two commands take minutes, or need LHAPDF itself.
"""

import argparse
import dataclasses
import json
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
_READING = ("per_file", "column", "reduction")


def card(name: str, data: Path) -> tuple[list[Path], dict[str, object]]:
    """A card's inputs within this folder of data, and its options."""
    options = tomllib.loads((MODELS / f"{name}.toml").read_text())
    del options["version"]
    return [data / path.partition("shared/data/")[2] for path in options.pop("inputs")], options


@cache
def posterior(name: str, data: Path) -> sf.Result:
    inputs, options = card(name, data)
    return sf.Result(sf.sample(inputs, **options))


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


def h1_fl(data: Path) -> pd.DataFrame:
    table = np.loadtxt(data / "published/h1_FL.txt", usecols=range(4))
    return pd.DataFrame(table, columns=["Q2", "x", "value", "error"]).query("2 <= Q2 <= 800")


def splines(name: str, data: Path) -> pd.DataFrame:
    table = pd.read_csv(data.parent / "reference/world_proton.csv")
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
PROTON = (
    _proton("World proton, F2 beside splines", "F2", _SPLINES, partial(splines, "F2")),
    _proton("World proton, R beside splines", "R", _SPLINES, partial(splines, "R")),
    _proton("World proton, R beside SLAC's", "R", "Whitlow, SLAC-357", partial(whitlow_r)),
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
CHECKS = (*PROTON, *SPIN)


def closure(data: Path, toys: int) -> None:
    """Pseudo-experiments around SMC98 and R1998, with the measured errors and every source."""
    inputs, options = card("world_proton", data)
    measured = sf.read(inputs, **{key: options[key] for key in _READING})
    measured = measured.select(*options["select"])
    places = splines("F2", data)[["x", "Q2"]]

    def truth(at: pd.DataFrame) -> pd.DataFrame:
        rows = sf.predict("SMC98,R1998", cells=at[["x", "Q2"]].drop_duplicates(), set="target=p")
        return at[["x", "Q2"]].merge(rows.to_dataframe())

    points = measured.points
    true, wanted = truth(points), truth(places)
    plus = 1 + (1 - points["y"]) ** 2
    tilde = plus + 2 * (0.938272 * points["x"] * points["y"]) ** 2 / points["Q2"]
    divisor = np.where(points["massless"] == 1, plus, tilde)
    mean = ((tilde * true["F2"] - points["y"] ** 2 * true["FL"]) / divisor).to_numpy()
    sources = measured.sources * np.where(measured.multiplicative, mean[:, None], 1)
    pulls: dict[str, list[pd.Series]] = {"F2": [], "R": []}
    for seed in range(toys):
        random = np.random.default_rng(seed)
        value = random.normal(mean + sources @ random.normal(size=sources.shape[1]), measured.error)
        short = {"chains": 2, "draws": 250, "seed": seed, "extract": options["extract"]}
        toy = dataclasses.replace(measured, value=value)
        result = sf.Result(sf.sample(toy, prior=options["prior"], cells=places, **short))
        ours = result.to_dataframe()
        for name, each in pulls.items():
            each.append((ours[name] - wanted[name]) / ours[f"{name}_err"])
        found = (f"{name} {_mean_and_rms(np.array(each))}" for name, each in pulls.items())
        print(f"{seed + 1} pseudo-experiments:", "; ".join(found), flush=True)
    for name, each in pulls.items():
        places[f"{name} mean pull"] = np.mean(each, axis=0).round(2)
    print(places.to_string(index=False))


def _mean_and_rms(pulls: np.ndarray) -> str:
    """(toys, points). The points of one toy are correlated, so their mean counts once."""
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
    parser.add_argument("what", choices=["closure", "lhapdf"])
    parser.add_argument("posterior", nargs="?", type=Path)
    parser.add_argument("--data", type=Path, default=MODELS.parents[1] / "shared/data")
    parser.add_argument("--toys", type=int, default=10)
    parser.add_argument("--python", default=sys.executable)
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if given.what == "closure":
        closure(given.data, given.toys)
    else:
        exported(given.posterior or parser.error("Give the saved posterior."), given.python)


if __name__ == "__main__":
    main()
