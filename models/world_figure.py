"""R of the proton from the world's data, beside every published value and R1998.

bayes-sf sample models/world_proton.toml --out results/proton
python models/world_figure.py results/proton/sample.nc docs/figures/world-R.png
"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayes_sf as sf

SCALES = np.array([1.5, 3.0, 6.0, 15.0, 40.0, 200.0])
"""The Q² of the panels. Each published value goes into the nearest."""

saved, picture = sys.argv[1:]
world = sf.Result(sf.load(saved))


def table(name):
    rows = pd.read_csv(sf.fetch(f"public:published/{name}_proton_R.csv"))
    return rows.assign(R=rows["value"], error=np.linalg.norm(rows.filter(like="_u"), axis=1))


# H1 published FL. It becomes R with our F2, whose error is small beside theirs.
h1 = pd.DataFrame(np.loadtxt(sf.fetch("public:published/h1_FL.txt"), usecols=range(4)))
h1 = h1.set_axis(["Q2", "x", "FL", "FL_err"], axis=1)
f2 = sf.Result(sf.predict(world, h1["x"], h1["Q2"])).to_dataframe()["F2"].to_numpy()
h1 = h1.assign(R=h1["FL"] / (f2 - h1["FL"]), error=h1["FL_err"] * f2 / (f2 - h1["FL"]) ** 2)

# Below x = 0.12, NMC's table lists its own R for each bin of x, without an error.
nmc = pd.read_csv(sf.fetch("public:world/nmc_proton.csv")).query("X < 0.12 and Q2 >= 1")
nmc = nmc.groupby("R", as_index=False)[["X", "Q2"]].mean().rename(columns={"X": "x"})

PUBLISHED = {
    "SLAC (Whitlow)": (table("whitlow"), "o", "#e08a00"),
    "SLAC E140X": (table("e140x"), "D", "#cc79a7"),
    "BCDMS": (table("bcdms"), "^", "#009e73"),
    "NMC (no errors given)": (nmc.assign(error=0.0), "v", "#d55e00"),
    "H1, from its $F_L$": (h1, "s", "#005a96"),
}

figure = Figure((10, 6.2), layout="constrained")
axes = figure.subplots(2, 3, sharex=True, sharey=True)
for panel, (axis, q2) in enumerate(zip(axes.flat, SCALES, strict=True)):
    x = np.geomspace(2e-5, min(q2 / (q2 + 4 - 0.938**2), 0.86), 120)
    ours = sf.Result(sf.predict(world, x, q2)).to_dataframe()
    label = "bayes_sf: median and 68 %"
    axis.fill_between(x, ours["R_lo"], ours["R_hi"], color="0.75", lw=0, label=label)
    axis.plot(x, ours["R"], color="0.1", lw=1)
    old = sf.predict("R1998", x[x >= 0.005], q2).to_dataframe()
    axis.plot(old["x"], old["R"], "--", color="0.1", lw=1, label="R1998")
    for label, (points, marker, colour) in PUBLISHED.items():
        own = points[np.abs(np.log(points[["Q2"]].to_numpy() / SCALES)).argmin(axis=1) == panel]
        look = {"color": colour, "ms": 4, "lw": 0.7, "label": label}
        axis.errorbar(own["x"], own["R"], own["error"], fmt=marker, **look)
    axis.axhline(0, color="0.6", lw=0.6, zorder=0)
    axis.set(xscale="log", xlim=(1.5e-5, 1.1), ylim=(-0.45, 1.15))
    axis.tick_params(which="both", direction="in", top=True, right=True)
    axis.annotate(f"$Q^2$ = {q2:g} GeV²", (0.05, 0.9), xycoords="axes fraction")
figure.supxlabel("$x$")
figure.supylabel(r"$R = \sigma_L / \sigma_T$ of the proton")
entries = axes[0, 0].get_legend_handles_labels()
figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False)
figure.savefig(picture, dpi=110)
