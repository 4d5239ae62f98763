"""A result's assumed functions, kept as tables: a saved result cannot run the user's code again."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sf.data.measurements import Arrays
from bayes_sf.messages import InputError
from bayes_sf.physics.curves.curve import Curve, Range
from bayes_sf.physics.kinematics import Columns
from bayes_sf.physics.process import Process
from bayes_sf.preparation.setup import columns_at
from bayes_sf.results.propagation import Derivation
from bayes_sf.results.result import CurveInfo, DerivationInfo
from bayes_sf.tabulation import Domain, Table, tabulate

if TYPE_CHECKING:
    from scipy.interpolate import RectBivariateSpline

_REACH = 10.0
"""The factor in x and in Q² by which a table goes past the cells, where the curve allows."""
_ERROR = 0.05
"""The relative error of an assumption, beside which its table's miss must be small."""
_MOST_NODES = 20_000
_STEP = 0.1
"""Of the even grids of format 3."""

_Layers = Callable[[int, np.ndarray], np.ndarray]
"""From a target's place and the points (M, 2) to (M, 1 + sources): the values, then the shifts."""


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
        if kept := _tabulated(curve, at, places):
            info["curves"][name], tables = kept
            for i, table in enumerate(tables):
                arrays |= table.arrays(f"curve_{name}_{i}")
    return info, arrays


def _tabulated(
    curve: Curve, at: Arrays, places: np.ndarray
) -> tuple[CurveInfo, list[Table]] | None:
    """A table for each target, over the widest range in which the curve works."""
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
    cells, poles = np.column_stack([at["x"], at["Q2"]]), np.array([end, np.inf])
    for x, q2 in (wide, within, own):
        info: CurveInfo = {
            "words": curve.words,
            "targets": np.unique(at["target"]).tolist() if "target" in at else [],
            "x": x.tolist(),
            "Q2": q2.tolist(),
            "places": places.tolist(),
            "valid": np.clip(curve.valid[:3], -1e300, 1e300).tolist(),
        }
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            domain = Domain(cells, np.column_stack([x, q2]), poles)
            each = (partial(_layers, curve, t, bool(len(places))) for t in info["targets"] or [""])
            return info, [tabulate(layers, _errors, domain, _MOST_NODES) for layers in each]
    return None


def _layers(curve: Curve, target: str, with_shifts: bool, points: np.ndarray) -> np.ndarray:
    at: Arrays = {"x": points[:, 0], "Q2": points[:, 1]}
    at |= {"target": np.full(len(points), target)} if target else {}
    return np.column_stack([curve.values(at), *([curve.shifts(at)] if with_shifts else [])])


def _errors(layers: np.ndarray) -> np.ndarray:
    return _ERROR * np.linalg.norm(layers, axis=1, keepdims=True)


def _of_even_grid(info: CurveInfo, grid: np.ndarray) -> _Layers:
    """Quintic splines through the (targets, 1 + sources, x, Q²) that format 3 holds."""

    def logit(x: np.ndarray) -> np.ndarray:
        return np.asarray(np.log(x / (info["end"] - x)))

    @cache
    def splines(target: int) -> "list[RectBivariateSpline]":
        from scipy.interpolate import RectBivariateSpline

        ends = (logit(np.array(info["x"])), np.log(info["Q2"]))
        axes = [np.linspace(a, max(b, a + 1e-6), max(int((b - a) / _STEP), 5) + 1) for a, b in ends]
        return [RectBivariateSpline(*axes, layer, kx=5, ky=5) for layer in grid[target]]

    return lambda target, points: np.column_stack(
        [each.ev(logit(points[:, 0]), np.log(points[:, 1])) for each in splines(target)]
    )


def _curve(name: str, info: CurveInfo, arrays: Mapping[str, np.ndarray]) -> Curve:
    def of_table(target: int, points: np.ndarray) -> np.ndarray:
        return Table.read(arrays, f"curve_{name}_{target}").at(points)

    layers = _of_even_grid(info, arrays[f"curve_{name}"]) if "end" in info else of_table

    # Each source asks for the same points in turn.
    @lru_cache(len(info["targets"]) + 1)
    def layers_at(target: int, points: bytes) -> np.ndarray:
        return layers(target, np.frombuffer(points).reshape(-1, 2))

    def values(layer: int, at: Columns) -> np.ndarray:
        x, q2 = (np.asarray(at[key], float) for key in ("x", "Q2"))
        for key, given, (low, high) in (("x", x, info["x"]), ("Q2", q2, info["Q2"])):
            if not ((given >= low * (1 - 1e-9)) & (given <= high * (1 + 1e-9))).all():
                raise InputError(
                    f"The result keeps its assumed {name} for {key} from {low:.4g} to {high:.4g}, "
                    f"but is asked from {given.min():.4g} to {given.max():.4g}. Stay within that."
                )
        found, points = np.full(len(x), np.nan), np.column_stack([x, q2])
        for i, target in enumerate(info["targets"] or [""]):
            own = np.asarray(at["target"]) == target if target else slice(None)
            found[own] = layers_at(i, points[own].tobytes())[:, layer]
            if len(lost := points[own][np.isnan(found[own])]):
                raise InputError(
                    f"The result does not keep its assumed {name} at x = {lost[0, 0]:.6g}, Q2 = "
                    f"{lost[0, 1]:.6g}, where that is not finite or changes too abruptly for a "
                    f"table. Leave that place out, or assume a smoother {name}."
                )
        return found

    sources = tuple(partial(values, 1 + i) for i in range(len(info["places"])))
    valid = Range(*((low, high) for low, high in info["valid"]))
    return Curve(info["words"], partial(values, 0), sources, fitted=False, valid=valid)


def restore(
    info: DerivationInfo, arrays: Mapping[str, np.ndarray], process: Process, target: str | None
) -> Derivation:
    """Without an assumption that settles a function, that function is unknown, and not zero."""
    kept = info["curves"]
    curves = {name: _curve(name, each, arrays) for name, each in kept.items()}
    functions = tuple(info["functions"])
    if process.settling and set(info["assumed"]) - kept.keys():
        functions = process.functions
        curves = {name: each for name, each in curves.items() if name in process.known}
    places = {name: np.array(kept[name]["places"], int) for name in curves}
    return Derivation(process, functions, curves, tuple(info["sources"]), places, target)
