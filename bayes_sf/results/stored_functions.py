"""The functions that a result was made with, kept as tables so that it needs none of the user's
code.

Predictions and integrals evaluate two kinds of function at new points: the assumed ones, such as
R1998, and the fitted forms. `tabulation` turns either into a table. An assumed function is kept
with the shift of each of its sources. A fit keeps a form with its slopes in the parameters, which
is all that linear propagation takes, and a posterior keeps the form of each draw.
"""

import contextlib
import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bayes_sf import tabulation
from bayes_sf.array_checks import Numbers
from bayes_sf.data.measurements import Arrays
from bayes_sf.messages import InputError
from bayes_sf.physics.curves.curve import Curve, Range
from bayes_sf.physics.kinematics import Columns, bjorken_x, hadronic_mass2
from bayes_sf.physics.process import Process
from bayes_sf.preparation.parameters import TargetForm
from bayes_sf.preparation.setup import columns_at
from bayes_sf.preparation.shared import Shared
from bayes_sf.results.draws import Draws
from bayes_sf.results.propagation import Derivation
from bayes_sf.results.result import CurveInfo, DerivationInfo, FormInfo
from bayes_sf.tabulation import BoxTable, Domain, DrawTable, in_chunks, tabulate, tabulate_draws
from bayes_sf.uncertain import PARAMETERS, Measured

_REACH = 10.0
"""The factor in x and in Q² by which a table goes past the cells, where the curve allows."""
_ERROR = 0.05
"""The relative error of an assumption, beside which its table's miss must be small."""
_MOST_NODES = 20_000
_STEP = 0.1
"""The spacing of the even grids that format 3 holds in place of tables."""

_FORM = "curve_form_{}"
"""The name of a form's arrays. A prediction keeps all that start with ``curve_``, and so predicts
too.
"""


def store(
    derivation: Derivation, cells: pd.DataFrame, predicts: bool
) -> tuple[DerivationInfo, Arrays]:
    """Describe a derivation for a saved result, and tabulate its assumed functions.

    Unless the result ``predicts``, only its integrals need any: those of `Process.known`.
    """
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
        if kept := _tabulate_curve(curve, at, places):
            info["curves"][name], tables = kept
            for i, table in enumerate(tables):
                arrays |= table.arrays(f"curve_{name}_{i}")
    return info, arrays


def _tabulate_curve(
    curve: Curve, at: Arrays, places: np.ndarray
) -> tuple[CurveInfo, list[BoxTable]] | None:
    """Make a table for each target, over the widest of three ranges in which the curve works."""
    end = 1.0 if at["x"].max() < 1 else 2 * float(at["x"].max())
    own = np.array([[at[key].min(), at[key].max()] for key in ("x", "Q2")])
    wide = own * [1 / _REACH, _REACH]
    wide[0, 1] = max(0.999 * end, own[0, 1])
    valid = np.clip([curve.valid.x, curve.valid.Q2], wide[:, :1], wide[:, 1:])
    within = np.column_stack([np.minimum(valid, own)[:, 0], np.maximum(valid, own)[:, 1]])

    def errors(layers: np.ndarray) -> np.ndarray:
        return _ERROR * np.linalg.norm(layers, axis=1, keepdims=True)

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
            return info, [tabulate(layers, errors, domain, _MOST_NODES) for layers in each]
    return None


def _layers(curve: Curve, target: str, with_shifts: bool, points: np.ndarray) -> np.ndarray:
    """Return (M, 1 + sources) a curve's values at the points (M, 2), and then its shifts."""
    at: Arrays = {"x": points[:, 0], "Q2": points[:, 1]}
    at |= {"target": np.full(len(points), target)} if target else {}
    return np.column_stack([curve.values(at), *([curve.shifts(at)] if with_shifts else [])])


def _of_even_grid(info: CurveInfo, grid: np.ndarray, target: int, points: np.ndarray) -> np.ndarray:
    """Interpolate the grid (targets, 1 + sources, x, Q²) of format 3, by quintic splines."""
    # This is slow to import, and only format 3 needs it.
    from scipy.interpolate import RectBivariateSpline

    def coordinates(x: np.ndarray, q2: np.ndarray) -> np.ndarray:
        return np.log([x / (info["end"] - x), q2])

    ends = coordinates(np.array(info["x"]), np.array(info["Q2"]))
    axes = [np.linspace(a, max(b, a + 1e-6), max(int((b - a) / _STEP), 5) + 1) for a, b in ends]
    splines = (RectBivariateSpline(*axes, layer, kx=5, ky=5) for layer in grid[target])
    return np.column_stack([each.ev(*coordinates(*points.T)) for each in splines])


def _stored_curve(name: str, info: CurveInfo, arrays: Mapping[str, np.ndarray]) -> Curve:
    """Return the curve that reads an assumed function's tables, and refuses points outside them."""

    # Each source asks for the same points in turn.
    @lru_cache(len(info["targets"]) + 1)
    def layers_at(target: int, raw: bytes) -> np.ndarray:
        points = np.frombuffer(raw).reshape(-1, 2)
        if "end" in info:
            return _of_even_grid(info, arrays[f"curve_{name}"], target, points)
        return BoxTable.read(arrays, f"curve_{name}_{target}").at(points)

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
    """Undo `store`. A function whose assumption was not kept counts as unknown, and not as zero."""
    kept = info["curves"]
    curves = {name: _stored_curve(name, each, arrays) for name, each in kept.items()}
    functions = tuple(info["functions"])
    if process.settling and set(info["assumed"]) - kept.keys():
        functions = process.functions
        curves = {name: each for name, each in curves.items() if name in process.known}
    places = {name: np.array(kept[name]["places"], int) for name in curves}
    return Derivation(process, functions, curves, tuple(info["sources"]), places, target)


def store_forms(shared: Shared, result: Measured) -> tuple[list[FormInfo], Arrays]:
    """Return an entry for each form, target and charge, and the arrays of their tables."""
    entries: list[FormInfo] = []
    arrays: Arrays = {}
    for name, form, rows in each_form(shared):
        x, q2 = shared.setup.centres.iloc[form.cells][["x", "Q2"]].to_numpy(float).T
        variables = sorted(form.formula.variables.values())
        # Resonances lie at fixed W², so that is an axis wherever the form takes it.
        axes = [str(key) for key in ("W2", "Q2", "x") if key in variables][:2]
        if "W2" in axes and not (hadronic_mass2(x, q2) > 0).all():
            axes = ["Q2", "x"]
        table = _tabulate_form(form, axes, x, q2, result, rows)
        if not isinstance(table, str):
            arrays |= table.arrays(_FORM.format(len(entries)))
        entry: FormInfo = {
            "quantity": name,
            "family": form.family,
            "variables": variables,
            "rows": rows.tolist(),
            "axes": axes,
            "obstacle": table if isinstance(table, str) else "",
        }
        entries.append(entry)
    return entries, arrays


def each_form(shared: Shared) -> list[tuple[str, TargetForm, np.ndarray]]:
    """List the quantity, the form and the rows of its parameters, in the order of the entries."""
    return [
        (name, form, shared.places(name)[form.parameters])
        for name, group in shared.groups.items()
        for form in group.forms
    ]


def _variables(axes: list[str], x: np.ndarray, q2: np.ndarray) -> Arrays:
    """Return the variables of a form's table. A constant form has one place, which
    stands for all.
    """
    known = {"x": x, "Q2": q2, "W2": np.asarray(hadronic_mass2(x, q2))}
    return {key: known[key] for key in axes} or {"Q2": np.ones(len(x))}


def _tabulate_form(
    form: TargetForm,
    axes: list[str],
    x: np.ndarray,
    q2: np.ndarray,
    result: Measured,
    rows: np.ndarray,
) -> BoxTable | DrawTable | str:
    """Tabulate a form around its cells, or say why it is no function of a single point."""
    best = result.value(PARAMETERS)[rows]
    if not np.isfinite(best).all():
        return "its parameters are not determined"
    domain = Domain.around(_variables(axes, x, q2))
    if not (domain.cells > 0).all():
        return "x or Q2 is not positive in every cell"

    def at_one(point: Array, own: Array) -> Array:
        at: dict[str, Numbers] = dict(zip(axes, point[:, None], strict=False))
        if axes == ["W2", "Q2"]:
            at["x"] = bjorken_x(at["W2"], at["Q2"])
        elif axes == ["Q2", "x"]:
            at["W2"] = hadronic_mass2(at["x"], at["Q2"])
        return form.at(at, own, (1,))[0].astype(float)

    values = jax.vmap(at_one, (0, None))

    @jax.jit
    def with_slopes(points: Array, own: Array) -> Array:
        slopes, found = jax.jacfwd(lambda own: (values(points, own),) * 2, has_aux=True)(own)
        return jnp.column_stack([found, slopes])

    try:
        alone = in_chunks(lambda points: with_slopes(points, best), domain.cells)[:, 0]
    except Exception:
        # The user's code may fail in any way on other points than those of the fit.
        return "it needs the data's own values of x and Q2"
    together = np.asarray(jax.jit(lambda own: form(x, q2, own))(best))
    if not np.allclose(alone, together, 1e-9, 1e-12 * np.abs(together).max(), equal_nan=True):
        return "its value at one point depends on the others"
    if isinstance(result, Draws):
        of_draws = jax.jit(jax.vmap(values, (None, 0), 1))
        return tabulate_draws(of_draws, result.columns[PARAMETERS][rows].T, domain)
    covariance = np.nan_to_num(result.covariance([PARAMETERS])[np.ix_(rows, rows)])

    def errors(columns: np.ndarray) -> np.ndarray:
        """Return the form's error, and for each slope the change that would add as much to it."""
        slopes = columns[:, 1:]
        error = np.sqrt(np.abs(np.sum(slopes @ covariance * slopes, axis=1, keepdims=True)))
        return np.asarray(error / np.append(1, np.sqrt(covariance.diagonal()) + 1e-300))

    return tabulate(lambda points: with_slopes(points, best), errors, domain)


def form_at(
    entry: FormInfo, arrays: Mapping[str, np.ndarray], index: int, x: np.ndarray, q2: np.ndarray
) -> np.ndarray:
    """Read the ``index``-th form's table (M, C), with NaN where it does not hold the form.

    For a fit the columns are the form's value, and its slope in each of its own parameters.
    """
    points = np.column_stack([*_variables(entry["axes"], x, q2).values()])
    return BoxTable.read(arrays, _FORM.format(index)).at(points)


def draws_from(
    components: np.ndarray, arrays: Mapping[str, np.ndarray], index: int, parameters: np.ndarray
) -> np.ndarray:
    """Combine what `form_at` reads of a posterior into the draws (M, S) of these parameters."""
    amounts = DrawTable.read(arrays, _FORM.format(index)).amounts_of(parameters.T)
    if amounts is None:
        raise InputError(
            "The result keeps its forms for its own draws, and these parameters are not among "
            "them. Slice the draws, but do not change them."
        )
    return np.asarray(components @ amounts)


@dataclass(frozen=True)
class FormAsSteps:
    """A form as formats 2 and 3 hold it: see `tabulation.evaluate`. Equal ones compile once."""

    text: str

    def __call__(self, x: Numbers, q2: Numbers, own: Array) -> Array:
        """Return the form (M,) at x (M,) and Q² (M,), for its own parameters."""
        steps = json.loads(self.text)
        return jax.vmap(lambda x, q2: tabulation.evaluate(steps, x[None], q2[None], own)[0])(x, q2)
