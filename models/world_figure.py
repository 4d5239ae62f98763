"""R of the proton from the world's data, beside published points and R1998.

bayes-sf sample models/world_proton.toml --out results/proton
python models/world_figure.py results/proton/sample.nc docs/world.png
"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayes_sf as sf

SCALES = (2.5, 5.0, 12.0)
NEAR = 1.25
"""A panel takes the points within this factor of its Q²."""

saved, picture = sys.argv[1:]
world = sf.Result(sf.load(saved))
measured = world.to_dataframe("points")

slac = pd.read_csv(sf.fetch("public:published/whitlow_proton_R.csv")).query("W2 >= 4")
slac = slac.assign(R=slac["value"], error=np.hypot(slac["stat_u"], slac["syst_u"]))

# H1 published FL. It becomes R with our F2, whose error is small beside theirs.
h1 = pd.DataFrame(np.loadtxt(sf.fetch("public:published/h1_FL.txt"), usecols=range(4)))
h1 = h1.set_axis(["Q2", "x", "FL", "FL_err"], axis=1).query("2 <= Q2 <= 800")
f2 = sf.Result(sf.predict(world, h1["x"], h1["Q2"])).to_dataframe()["F2"].to_numpy()
h1 = h1.assign(R=h1["FL"] / (f2 - h1["FL"]), error=h1["FL_err"] * f2 / (f2 - h1["FL"]) ** 2)


def near(table, q2):
    return table[table["Q2"].between(q2 / NEAR, q2 * NEAR)]


figure = Figure((10, 3.7), layout="constrained")
axes = figure.subplots(1, len(SCALES), sharex=True, sharey=True)
for axis, q2 in zip(axes, SCALES, strict=True):
    highest = q2 / (q2 + 4 - 0.938**2)
    x = np.geomspace(near(measured, q2)["x"].min(), highest, 120)
    ours = sf.Result(sf.predict(world, x, q2)).to_dataframe()
    label = "bayes_sf: median and 68 % interval"
    axis.fill_between(x, ours["R_lo"], ours["R_hi"], color="#005a96", alpha=0.3, lw=0, label=label)
    axis.plot(x, ours["R_median"], color="#005a96")
    old = sf.predict("R1998", x[x >= 0.005], q2).to_dataframe()
    axis.plot(old["x"], old["R"], "--", color="#d55e00", label="R1998")
    for points, marker, label in ((slac, "o", "SLAC (Whitlow)"), (h1, "s", "H1, from its $F_L$")):
        own = near(points, q2)
        look = {"color": "0.15", "mfc": "white" if marker == "s" else None, "ms": 4, "lw": 0.7}
        axis.errorbar(own["x"], own["R"], own["error"], fmt=marker, label=label, **look)
    axis.axhline(0, color="0.6", lw=0.6, zorder=0)
    axis.set(xscale="log", xlim=(2e-5, 1), ylim=(-0.12, 0.92), xlabel="$x$")
    axis.tick_params(which="both", direction="in", top=True, right=True)
    axis.annotate(f"$Q^2$ = {q2:g} GeV²", (0.05, 0.9), xycoords="axes fraction")
axes[0].set_ylabel(r"$R = \sigma_L / \sigma_T$ of the proton")
figure.legend(
    *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
)
figure.savefig(picture, dpi=130)
