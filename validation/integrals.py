"""Coverage of integrals across a gap: python -m validation.integrals

Each pseudo-experiment draws its own truth, grid, gap, precision and Q² from the ranges below. It is
fitted and integrated with the default options. The true integral is by adaptive quadrature.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.integrate import quad

import bayes_sf as sf

Truth = Callable[[np.ndarray, np.ndarray], np.ndarray]

SHAPES = ("valence", "sea", "steep", "crossing", "shoulder")
GRIDS = {
    "logarithmic": np.geomspace(0.005, 0.7, 14),
    "fixed target": np.array(
        [0.015, 0.045, 0.08, 0.125, 0.175, 0.225, 0.275, 0.35, 0.45, 0.55, 0.65]
    ),
    "even": np.linspace(0.05, 0.8, 16),
    "coarse": np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.55, 0.75]),
}
ERRORS = (0.002, 0.01, 0.05)
"""Relative, of each point."""


def truth(shape: str, random: np.random.Generator) -> Truth:
    """It rises with Q² at low x and falls at high x, and has a higher twist."""
    a, b, c, twist = random.uniform([0.4, 2.5, 0.1, 0.0], [0.9, 4.0, 0.25, 1.0])
    in_x = {
        "valence": lambda x: 2 * x**a * (1 - x) ** b,
        "sea": lambda x: x**a * (1 - x) ** b + 0.2 * x**-c * (1 - x) ** 7,
        "steep": lambda x: 0.2 * x ** (-a / 2 - c) * (1 - x) ** b,
        "crossing": lambda x: 4 * (c - x) * x ** (a / 2) * (1 - x) ** b,
        "shoulder": lambda x: 0.3 * (1 - x) ** 2 + 0.1 * np.exp(-(((x - a / 2) / 0.15) ** 2) / 2),
    }[shape]
    return lambda x, q2: in_x(x) * (q2 / 10) ** (c - 0.6 * x) * (1 + twist * x**2 / (1 - x) / q2)


def pseudo_experiment(random: np.random.Generator) -> dict[str, object]:
    """One to four neighbouring x are missing. Each of the others has one to four cells."""
    shape, grid, error = (random.choice(list(each)) for each in (SHAPES, GRIDS, ERRORS))
    f, xs, missing = truth(shape, random), GRIDS[grid], int(random.integers(1, 5))
    first, q2 = random.integers(1, len(xs) - missing), random.uniform(5, 15)
    cells = [
        (x, 6 * (x / 0.1) ** 0.25 * random.uniform(0.7, 1.2) * 1.6**step)
        for x in np.delete(xs, np.arange(first, first + missing))
        for step in range(random.integers(1, 5))
    ]
    x, scale, y = np.transpose([(*cell, y) for cell in cells for y in (0.2, 0.8)])
    mean = (1 + (1 - y) ** 2) * f(x, scale) + (1 - (1 - y) ** 2) * 0.1
    sigma = error * np.hypot(mean, 0.02)
    table = pd.DataFrame({"x": x, "Q2": scale, "y": y, "value": random.normal(mean, sigma)})
    found = {"shape": shape, "grid": grid, "missing": missing, "error": error, "pull": np.nan}
    try:
        integral = sf.integrate(table.assign(error=sigma), "f", Q2=q2, process="fg")
    except sf.InputError:
        return found
    row = integral.to_dataframe().iloc[0]
    true = quad(f, row["x_min"], row["x_max"], args=(q2,))[0]
    across = row["x_min"] < xs[first] < row["x_max"]
    return found | {"pull": (row["value"] - true) / row["err"], "across": across}


def study(toys: int, seed: int = 0) -> pd.DataFrame:
    """A row for each pseudo-experiment whose range holds its gap, or that is refused (no pull)."""
    random = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"):
        rows = pd.DataFrame([pseudo_experiment(random) for _ in range(toys)])
    return rows[rows["across"].ne(False)].drop(columns="across")


def summary(pulls: pd.Series) -> pd.Series:
    printed = pulls.dropna().abs()
    return pd.Series(
        {
            "printed": len(printed),
            "refused": len(pulls) - len(printed),
            "within 1σ": (printed < 1).mean(),
            "within 1.96σ": (printed < 1.96).mean(),
            "rms pull": np.sqrt((printed**2).mean()),
            "largest": printed.max(),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=1000)
    outcomes = study(parser.parse_args().toys, seed=1)
    print(summary(outcomes["pull"]).round(3).to_string())
    for key in ("shape", "grid", "missing", "error"):
        print(outcomes.groupby(key)["pull"].apply(summary).unstack().round(3), end="\n\n")
