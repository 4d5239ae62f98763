"""The forecast of `impact` beside a new world posterior that holds the planned points.

    python -m validation.impact [POSTERIOR.nc] [--seed 0]

The points are those of an electron-ion collider at three energies. For the new run their values are
drawn as the forecast expects them: around the world's mean, with their errors and sources. Without
a saved posterior of models/world.toml, that is sampled first.
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import bayes_sf as sf

CARD = Path(__file__).resolve().parents[1] / "models/world.toml"
TOLERANCE, SPEED = 0.2, 5


def collider() -> pd.DataFrame:
    """Five bins to a decade, with 1.5 % for each point and 1 % for each run's normalization."""
    axes = {"sqrts": [45, 85, 140], "x": 10 ** np.arange(-3.6, -0.3, 0.2)}
    axes["Q2"] = 10 ** np.arange(0.4, 2.3, 0.2)
    points = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    points = points.query("0.01 < Q2 / x / sqrts**2 < 0.9").reset_index(drop=True)
    runs = {f"%luminosity {each}_c": 1.0 * (points["sqrts"] == each) for each in axes["sqrts"]}
    return points.assign(target="p", massless=0, **{"%stat_u": 1.5}, **runs)


def gradients(world: object, cells: pd.DataFrame) -> None:
    """Print JAX's derivatives along a random direction, beside differences of `impact` itself."""
    points = collider().eval("y = Q2 / x / sqrts**2").drop(columns=["sqrts", "%stat_u"])
    points = points.assign(error=0.01)
    forecast = sf.forecast(world, points, cells=cells)
    given = {key: points[key].to_numpy() for key in ("error", "y", "x", "Q2")}
    step = 1e-3 * np.random.default_rng(0).normal(size=len(points))
    for key, gradient in jax.jit(jax.grad(lambda at: forecast(**at).sum()))(given).items():
        moved = (points.assign(**{key: given[key] * (1 + each)}) for each in (step, -step))
        up, down = (sf.impact(world, each, cells=cells).to_dataframe() for each in moved)
        difference = (up["err_after"] - down["err_after"]).sum() / 2
        ratio = gradient * given[key] @ step / difference
        print(f"The gradient in {key} is {ratio:.5f} times the finite difference.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.impact", description=__doc__)
    parser.add_argument("posterior", nargs="?")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    world = given.posterior or sf.sample(CARD)
    each = (pd.DataFrame({"x": np.geomspace(q / 1e4, 0.4, 8), "Q2": q}) for q in (4.0, 15.0, 60.0))
    cells = pd.concat(each, ignore_index=True)

    start = time.perf_counter()
    forecast = sf.impact(world, collider(), cells=cells)
    quick = time.perf_counter() - start

    points, random = forecast.to_dataframe("points"), np.random.default_rng(given.seed)
    fractions = points.filter(regex="^%").to_numpy() / 100
    shifted = points["value"] * (1 + fractions @ random.normal(size=fractions.shape[1]))
    points = points.drop(columns=["file", "line"])
    points["value"] = random.normal(shifted, points["error"])
    start = time.perf_counter()
    again = sf.Result(sf.sample(CARD, points, cells=cells))
    slow = time.perf_counter() - start

    rows = forecast.to_dataframe().merge(again.to_dataframe(), on=["x", "Q2", "target"])
    anew = [row[f"{row['quantity']}_err"] for _, row in rows.iterrows()]
    rows = rows.assign(ratio=rows["err_after"] / anew, gain=rows["err"] / anew)
    by_quantity = rows.groupby(["quantity", "target"], sort=False)
    table = by_quantity["ratio"].agg(["size", "min", "median", "max"])
    print(f"{len(points)} planned points. The forecast errors over those of a new run:")
    print(table.assign(largest_gain=by_quantity["gain"].max()).round(2).to_string())
    gradients(world, cells)
    within = (rows["ratio"] - 1).abs() <= TOLERANCE
    print(f"{within.sum()} of {len(rows)} are within {TOLERANCE:.0%}.")
    print(f"impact {quick:.1f} s, the new run {slow:.1f} s: {slow / quick:.1f} times as fast.")
    raise SystemExit(int(not within.all() or slow < SPEED * quick))


if __name__ == "__main__":
    main()
