"""A result's assumed functions, kept as grids: a saved result cannot run the user's code again."""

import contextlib
import warnings
from collections.abc import Mapping
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sf.curves.curve import Curve, Range
from bayes_sf.data.columns import Arrays
from bayes_sf.errors import InputError
from bayes_sf.physics.kinematics import Columns
from bayes_sf.preparation.setup import columns_at
from bayes_sf.processes.process import Process
from bayes_sf.results.derived.derivation import Derivation
from bayes_sf.results.info import CurveInfo, DerivationInfo

if TYPE_CHECKING:
    from scipy.interpolate import RectBivariateSpline

_STEP = 0.1
"""In ln(x / (1 − x)) and in ln Q². A quintic spline then holds a smooth function to about 10⁻⁸."""
_REACH = 10.0
"""The factor in x and in Q² by which a grid goes past the cells, where the curve allows."""
_TOLERANCE = 1e-3
"""A curve that its grid misses by this share in some cell is not kept."""


def store(
    derivation: Derivation, cells: pd.DataFrame, predicts: bool
) -> tuple[DerivationInfo, Arrays]:
    """Unless the result ``predicts``, only its integrals need curves: those of `Process.known`."""
    info: DerivationInfo = {
        "functions": list(derivation.functions),
        "assumed": list(derivation.curves),
        "sources": list(derivation.sources),
        "curves": {},
    }
    arrays: Arrays = {}
    at = columns_at(cells, derivation.target)
    for name, curve in derivation.curves.items():
        places = derivation.places[name] if predicts else np.zeros(0, int)
        if not (predicts or name in derivation.process.known):
            continue
        if kept := _tabulated(name, curve, at, places):
            info["curves"][name], arrays[f"curve_{name}"] = kept
    return info, arrays


def _tabulated(
    name: str, curve: Curve, at: Arrays, places: np.ndarray
) -> tuple[CurveInfo, np.ndarray] | None:
    """Over the widest range in which the curve works, and in which a spline follows it."""
    end = 1.0 if at["x"].max() < 1 else 2 * float(at["x"].max())
    own = np.array([[at[key].min(), at[key].max()] for key in ("x", "Q2")])
    wide = np.array(
        [[own[0, 0] / _REACH, max(0.999 * end, own[0, 1])], own[1] * [1 / _REACH, _REACH]]
    )
    valid = np.array([curve.valid.x, curve.valid.Q2])
    within = np.stack(
        [np.clip(valid[:, 0], wide[:, 0], own[:, 0]), np.clip(valid[:, 1], own[:, 1], wide[:, 1])],
        1,
    )
    exact = np.asarray(curve.values(at))
    for x, q2 in (wide, within, own):
        info: CurveInfo = {
            "words": curve.words,
            "targets": np.unique(at["target"]).tolist() if "target" in at else [],
            "x": x.tolist(),
            "Q2": q2.tolist(),
            "end": end,
            "places": places.tolist(),
            "valid": np.clip(curve.valid[:3], -1e300, 1e300).tolist(),
        }
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            grid = _on_grid(curve, info)
            missed = np.abs(_curve(name, info, grid).values(at) - exact)
            if (missed <= _TOLERANCE * (np.abs(exact) + 0.1 * np.abs(exact).max())).all():
                return info, grid
    return None


def _axes(info: CurveInfo) -> list[np.ndarray]:
    """A range that is one value gets a width, along which the grid is constant."""
    x = np.array(info["x"])
    ends = (np.log(x / (info["end"] - x)), np.log(info["Q2"]))
    return [np.linspace(a, max(b, a + 1e-6), max(int((b - a) / _STEP), 5) + 1) for a, b in ends]


def _on_grid(curve: Curve, info: CurveInfo) -> np.ndarray:
    """(targets, 1 + sources, x, Q²) the values, and then the shifts."""
    logit, log_q2 = np.meshgrid(*_axes(info), indexing="ij")
    x, q2 = info["end"] / (1 + np.exp(-logit.ravel())), np.exp(log_q2.ravel())
    at: Arrays = {
        "x": np.clip(x, min(info["x"]), max(info["x"])),
        "Q2": np.clip(q2, min(info["Q2"]), max(info["Q2"])),
    }
    grids = []
    for target in info["targets"] or [""]:
        here = at | {"target": np.full(len(x), target)} if target else at
        shifts = curve.shifts(here).T if info["places"] else np.zeros((0, len(x)))
        grids.append(np.reshape([curve.values(here), *shifts], (-1, *logit.shape)))
    return np.array(grids)


def _curve(name: str, info: CurveInfo, grid: np.ndarray) -> Curve:
    @cache
    def spline(target: int, layer: int) -> "RectBivariateSpline":
        from scipy.interpolate import RectBivariateSpline

        return RectBivariateSpline(*_axes(info), grid[target, layer], kx=5, ky=5)

    def values(layer: int, at: Columns) -> np.ndarray:
        x, q2 = (np.asarray(at[key], float) for key in ("x", "Q2"))
        for key, given, (low, high) in (("x", x, info["x"]), ("Q2", q2, info["Q2"])):
            if not ((given >= low * (1 - 1e-9)) & (given <= high * (1 + 1e-9))).all():
                raise InputError(
                    f"The result keeps its assumed {name} for {key} from {low:.4g} to {high:.4g}, "
                    f"but is asked from {given.min():.4g} to {given.max():.4g}. Stay within that."
                )
        found = np.full(len(x), np.nan)
        for i, target in enumerate(info["targets"] or [""]):
            own = np.asarray(at["target"]) == target if target else slice(None)
            found[own] = spline(i, layer).ev(np.log(x / (info["end"] - x))[own], np.log(q2[own]))
        return found

    sources = tuple(partial(values, 1 + i) for i in range(len(info["places"])))
    valid = Range(*((low, high) for low, high in info["valid"]))
    return Curve(info["words"], partial(values, 0), sources, fitted=False, valid=valid)


def restore(
    info: DerivationInfo, arrays: Mapping[str, np.ndarray], process: Process, target: str | None
) -> Derivation:
    """Without an assumption that settles a function, that function is unknown, and not zero."""
    kept = info["curves"]
    curves = {name: _curve(name, each, arrays[f"curve_{name}"]) for name, each in kept.items()}
    functions = tuple(info["functions"])
    if process.settling and set(info["assumed"]) - kept.keys():
        functions = process.functions
        curves = {name: each for name, each in curves.items() if name in process.known}
    places = {name: np.array(kept[name]["places"], int) for name in curves}
    return Derivation(process, functions, curves, tuple(info["sources"]), places, target)
