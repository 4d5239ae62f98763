"""Beam energies and luminosities of an electron-ion collider, for the least error on FL.

    python models/eic_fl_world.py [POSTERIOR.nc] [--out results/eic_fl_world.png]

It starts from the world's data, and so asks what the collider would add to them. Without a saved
posterior it samples models/world.toml first. The detector is illustrative: it is no real one.
"""

import argparse
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from matplotlib.figure import Figure

import bayes_sf as sf

START = np.array([29.0, 45.0, 63.0])  # √s of each run in GeV, with equal luminosities
LOWEST, HIGHEST = 28.0, 140.0
LUMINOSITY = 50.0  # 1/pb in all
Y_MIN, Y_MAX = 0.01, 0.95  # The acceptance
BIN_X, BIN_Q2 = 0.46, 0.414  # The widths of a bin in ln x and in ln Q²
POINT_TO_POINT, EACH_RUN, ALL_RUNS = 0.015, 0.01, 0.01  # Systematic errors, as fractions
SCALES = (4.0, 15.0, 60.0)
STEPS = 80

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("posterior", nargs="?")
parser.add_argument("--out", type=Path, default=Path("results/eic_fl_world.png"))
given = parser.parse_args()
warnings.simplefilter("ignore", UserWarning)  # docs/world.md discusses those of the world's data.
world = sf.Result(sf.load(given.posterior) if given.posterior else sf.sample("models/world.toml"))

# Every run has the same bins, and its energy sets their y. With equal widths in x and Q², many bins
# would leave the acceptance at once, and each such energy would be a local minimum.
bins = pd.MultiIndex.from_product(
    [2.5e-4 * np.exp(BIN_X * np.arange(15)), 2.5 * np.exp(BIN_Q2 * np.arange(10))]
)
bins = bins.to_frame(index=False, name=["x", "Q2"]).query("0.02 < Q2 / x / 140**2 < 0.9")
run = np.repeat(np.arange(len(START)), len(bins))
points = pd.concat([bins] * len(START)).assign(y=0.5, target="p", error=1.0)
points["%all runs_c"] = 100 * ALL_RUNS
for each in range(len(START)):
    points[f"%run {each + 1}_c"] = 100 * EACH_RUN * (run == each)
x, q2 = points[["x", "Q2"]].to_numpy().T
cells = pd.concat(pd.DataFrame({"x": np.geomspace(q / 1.2e4, 0.1, 12), "Q2": q}) for q in SCALES)

forecast = sf.forecast(world, points.assign(error=0.01), cells=cells)
is_fl = forecast.rows.eval("quantity == 'FL' and target == 'p'").to_numpy()
fl = forecast.rows[is_fl]


def planned(energies, shares):
    """The y and the uncorrelated error of each point."""
    y = q2 / (x * energies[run] ** 2)
    inside = jnp.minimum(jnp.log(y / Y_MIN), jnp.log(Y_MAX / y))
    # A point fades over the width of a bin. A sharper edge would hide its loss from the gradient.
    seen = jnp.sin(jnp.pi / 2 * jnp.clip(inside / BIN_X, 1e-4, 1)) ** 2
    y = jnp.clip(y, Y_MIN, Y_MAX)
    reduced = forecast.mean(y=y)
    # dσ = 2πα² Y₊ σr / Q² dln x dln Q², and 1 GeV⁻² is 3.894e8 pb.
    rate = 2 * jnp.pi / 137.036**2 * (1 + (1 - y) ** 2) * reduced / q2 * 3.894e8
    events = LUMINOSITY * shares[run] * rate * BIN_X * BIN_Q2
    return {"y": y, "error": reduced * jnp.sqrt((1 / events + POINT_TO_POINT**2) / seen)}


def plan(parameters):
    return LOWEST * (HIGHEST / LOWEST) ** parameters[0], jax.nn.softmax(parameters[1])


def loss(parameters):
    """The mean relative error of the proton's FL that would remain."""
    errors = forecast(**planned(*plan(parameters)))[is_fl]
    return jnp.mean(errors / fl["value"].to_numpy()), errors


optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))


@jax.jit
def step(parameters, state):
    (value, errors), gradient = jax.value_and_grad(loss, has_aux=True)(parameters)
    update, state = optimizer.update(gradient, state)
    # The shares are logarithms, and have farther to go than energies between 0 and 1.
    moved = parameters + update * jnp.array([[1.0], [3.0]])
    return moved.at[0].set(jnp.clip(moved[0], 0, 1)), state, value, errors


parameters = jnp.array([np.log(START / LOWEST) / np.log(HIGHEST / LOWEST), 0 * START])
state, history = optimizer.init(parameters), []
for _ in range(STEPS):
    moved, state, value, errors = step(parameters, state)
    history.append((float(value), np.asarray(errors), *jax.device_get(plan(parameters))))
    parameters = moved

first, best = history[0], history[-1]
print(f"Mean error of FL in {len(fl)} cells, with {len(points)} planned points")
print(f"{'world data':14}{(fl['err'] / fl['value']).mean():7.1%}")
for name, (value, _, energies, shares) in {"starting plan": first, "best plan": best}.items():
    runs = (f"{e:.0f} GeV ({LUMINOSITY * s:.0f}/pb)" for e, s in zip(energies, shares, strict=True))
    print(f"{name:14}{value:7.1%}   {', '.join(runs)}")

figure = Figure((11, 3.4), layout="constrained")
*axes, descent = figure.subplots(1, len(SCALES) + 1)
bands = {
    "world data": (fl["err"].to_numpy(), "0.8"),
    "with the starting plan": (first[1], "#e08a00"),
    "with the best plan": (best[1], "#005a96"),
}
for axis, scale in zip(axes, SCALES, strict=True):
    own = (fl["Q2"] == scale).to_numpy()
    at, value = fl["x"][own], fl["value"][own]
    for label, (error, colour) in bands.items():
        axis.fill_between(at, value - error[own], value + error[own], color=colour, label=label)
    axis.set(xscale="log", ylim=(0, 0.3), xlabel="$x$", title=f"$Q^2$ = {scale:g} GeV²")
    axis.tick_params(which="both", direction="in", top=True, right=True, labelleft=axis is axes[0])
axes[0].set_ylabel("$F_L$ of the proton")
descent.plot([each[2] for each in history], color="#005a96")
descent.set(xlabel="step of the descent", ylabel=r"$\sqrt{s}$ of each run (GeV)", ylim=(20, 160))
for energy, share in zip(*best[2:], strict=True):
    descent.annotate(f"{LUMINOSITY * share:.0f} pb⁻¹", (STEPS, energy + 2), ha="right")
descent.tick_params(direction="in", top=True, right=True)
figure.legend(
    *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
)
given.out.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(given.out, dpi=130)
print(f"The figure is {given.out}")
