"""The step that refers each point to the centre of its cell.

Bin centring: from each point to the centre of its cell.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayes_sf import usercode
from bayes_sf.data import numbers
from bayes_sf.data.measurements import Arrays, Measurements, complete_columns, equal_groups, require
from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.options import FUNCTION, PAIRS, TABLE, choice, listed, pairs, parsed, repeated
from bayes_sf.physics.curves import given
from bayes_sf.physics.curves.assumed import KnownOptions
from bayes_sf.physics.curves.curve import Curves, shifts_of, values_of
from bayes_sf.physics.kinematics import ELASTIC_X, Column, hadronic_mass2
from bayes_sf.physics.process import Terms, Unknowns
from bayes_sf.preparation import centring_model
from bayes_sf.preparation.cells import SEPARATE, Assignment
from bayes_sf.preparation.setup import KERNELS
from bayes_sf.usercode import load_function

# A direction of a fitted reference that moves the points by less than this many of their errors,
# in all, is no source: there would be up to a thousand of them.
_NEGLIGIBLE = 0.01
_AXES = ("x", "Q2")
_SLOPE_ERRORS = {"x": 0.2, "Q2": 0.1}
"""Of a given reference, in d ln F / d ln x and d ln F / d ln Q², unless the user states others."""


def _slope_errors(entries: tuple[str, ...]) -> dict[str, float]:
    option = "reference-error"
    return {
        usercode.axis_name(name, option, _AXES): numbers.number(text, f"--{option}")
        for name, text in pairs(listed(entries), option)
    }


class CentringOptions(KnownOptions):
    """Process and cells"""

    centring = choice(
        ("design", "taylor", "taylor-plain", "none"),
        "centring",
        "How a point is referred to its centre: design, taylor, taylor-plain or none.",
        "design",
    )
    reference = parsed(
        lambda curves: None if curves is None else given.parse(curves, "reference"),
        "The functions that centring follows: a table, FILE.py, an LHAPDF set, or built in, such "
        "as NMC95,R1998 or pdf. By default a fit to the data.",
        f"{TABLE} | Callable[..., object]",
        locate=given.in_card,
    )
    reference_error = repeated(
        _slope_errors,
        "The uncertainty of the reference's slopes in ln x and ln Q². For a given reference it is "
        "'x=0.2,Q2=0.1' by default.",
        PAIRS,
    )
    kernel = choice(
        KERNELS,
        "kernel",
        "Average centred points that differ only in x: gaussian, triangle or uniform.",
        None,
    )
    q2_factor = parsed(
        lambda code: None if code is None else load_function(code, "delta"),
        "FILE.py with delta(x, Q2), a known Q² dependence of the functions.",
        FUNCTION,
    )


class Centring(NamedTuple):
    """For R rows: a function at the point is ``ratio × its value at the centre + difference``."""

    ratio: np.ndarray
    """(R, K)"""
    difference: np.ndarray
    """(R, K)"""
    scale: np.ndarray
    """(R,) the paper's factor on each row's value and errors."""
    sources: np.ndarray
    """(R, V) the uncertainty of the reference."""
    remarks: Remarks
    fitted: bool = True
    """Whether the data may shift those sources. Otherwise they are only propagated."""


class _Family(NamedTuple):
    """Rows that follow one reference, and the points that it is fitted to."""

    rows: np.ndarray
    points: np.ndarray
    w2: float | None


def refer_to_centres(
    data: Measurements,
    unknowns: Unknowns,
    terms: Terms,
    cells: Assignment,
    options: CentringOptions,
) -> Centring:
    columns = complete_columns(data)
    centres = cells.centres.fillna({"x": ELASTIC_X})
    axes = [key for key in _AXES if centres[key].notna().any()]
    middle = {key: centres[key].to_numpy()[cells.cell] for key in axes}
    at = {key: columns[key][cells.point] for key in axes}
    size, count = len(cells.point), len(unknowns.functions)
    factor, design, remarks = np.ones(size), terms.design, SILENCE
    if options.q2_factor is not None:
        delta = given.from_function(options.q2_factor, "--q2-factor")
        at_points = np.asarray(delta({"x": columns["x"], "Q2": require(data, "Q2", "--q2-factor")}))
        factor = at_points[cells.point]
        if "Q2" in axes:
            at["Q2"] = middle["Q2"]
            factor = factor / np.asarray(delta(at))
        else:
            design = design * at_points[:, None]
        remarks += note("The functions follow the given δ(x, Q²) in Q².")

    ratio, difference = factor[:, None] * np.ones(count), np.zeros((size, count))
    unmoved = Centring(ratio, difference, np.ones(size), np.zeros((size, 0)), remarks)
    if all(np.allclose(at[key], middle[key], rtol=1e-6, atol=0) for key in axes):
        return unmoved
    if options.centring == "none":
        as_if = note("Points are taken as if they lay at their centres.")
        return unmoved._replace(remarks=remarks + as_if)
    if missing := options.reference_error.keys() - at.keys():
        raise InputError(f"--reference-error names {min(missing)}, which the cells lack.")

    if options.reference is not None and not options.reference_error:
        slopes = ",".join(f"{key}={_SLOPE_ERRORS[key]}" for key in axes)
        options = options.replace(reference_error=slopes)
        remarks += note(f"Used the default --reference-error {slopes}.")

    functions, process = unknowns.functions, unknowns.process
    points = centring_model.points_of(data, axes, design, terms.offset)
    may_vanish = np.array([name in process.changes_sign for name in functions])
    use = given.Use("The reference", functions, process.name, options.pdf, "shape", fill=True)
    scale, sources, models, chosen = np.ones(size), [], [], None
    for rows, fitted_to, w2 in _families(columns, cells):
        point = cells.point[rows]
        keys = [key for key in ("target", "charge") if key in columns]
        labels = {k: columns[k][point] for k in keys if k == "target" or k in cells.centres}
        here, there = ({k: v[rows] for k, v in each.items()} | labels for each in (at, middle))
        if options.reference is None:
            models.append(centring_model.fit(points.of(fitted_to), unknowns, w2))
        else:
            chosen = chosen or given.to_curves(options.reference, use, here)
            models.append(centring_model.Model(chosen))
        row_design = terms.design[point] * factor[rows, None]
        part = _correction(
            models[-1].curves, row_design, here, there, cells.cell[rows], may_vanish, options
        )
        difference[rows] = ratio[rows] * part.difference
        ratio[rows] *= part.ratio
        scale[rows] = part.scale
        shifts = part.sources if chosen else _largest(part.sources, points.error[point])
        sources.append(np.zeros((size, shifts.shape[1])))
        sources[-1][rows] = shifts
    named = options.reference is None or isinstance(options.reference, str)
    words = centring_model.described(models) if named else "the given reference"
    remarks += note(f"Centring ({options.centring}) follows {words}.")
    followed = models[0].curves.values()
    remarks += sum((curve.remarks(columns) for curve in followed), SILENCE)
    fitted = all(curve.fitted for curve in followed if curve.sources)
    return Centring(ratio, difference, scale, np.hstack(sources), remarks, fitted)


def _families(columns: Arrays, cells: Assignment) -> Iterator[_Family]:
    """Each target, each charge of `cc` and each W² has a reference of its own.

    Resonances lie at fixed W², so the functions are smooth along such a line, and not across it.
    """
    centres = cells.centres.iloc[cells.cell]
    keys = [key for key in (*SEPARATE, "W2") if key in centres]
    family = equal_groups([np.zeros(len(centres)), *(centres[key].to_numpy() for key in keys)])
    for number, first in enumerate(np.unique(family, return_index=True)[1]):
        rows, centre = np.flatnonzero(family == number), centres.iloc[first]
        alike = np.ones(len(columns["x"]), bool)
        for key in set(keys) & set(SEPARATE):
            alike &= columns[key] == centre[key]
        if cells.w2_reach is not None:
            low, high = cells.w2_reach[cells.cell[first]]
            w2 = hadronic_mass2(columns["x"], columns["Q2"])
            if "W2" in columns:
                w2 = np.where(np.isnan(columns["W2"]), w2, columns["W2"])
            alike &= (w2 >= low) & (w2 <= high)
            alike[cells.point[rows]] = True
        yield _Family(rows, np.flatnonzero(alike), centre.get("W2"))


def _largest(sources: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The same covariance from fewer sources."""
    directions, sizes, _ = np.linalg.svd(sources / error[:, None], full_matrices=False)
    return (directions * sizes)[:, sizes > _NEGLIGIBLE] * error[:, None]


def _correction(
    curves: Curves,
    design: np.ndarray,
    at: Arrays,
    middle: Arrays,
    cell: np.ndarray,
    may_vanish: np.ndarray,
    options: CentringOptions,
) -> Centring:
    """For the rows of one model. ``at`` holds their kinematics, and ``middle`` their centres'.

    A function follows the model's ratio, or its difference where it may pass through zero.
    """
    here, changes_here = _with_shifts(curves, at, middle, options.reference_error)
    there, changes_there = _with_shifts(curves, middle, middle, options.reference_error)
    noise = np.sqrt(np.sum(changes_there**2, axis=0))
    near_zero = may_vanish | (np.abs(there) <= 3 * noise) | (here * there <= 0)
    by_difference = np.stack([np.bincount(cell, each)[cell] > 0 for each in near_zero.T], axis=1)
    divisor = np.where(by_difference, 1.0, there)
    ratio = np.where(by_difference, 1.0, here / divisor)

    sources = (design * (changes_here - ratio * changes_there)).sum(axis=2).T
    if options.centring == "design":
        return Centring(ratio, here - ratio * there, np.ones(len(design)), sources, SILENCE)

    # The paper's first-order steps: the value moves in x, and the coefficients in Q².
    step_x = _step(curves, at, "x", middle["x"] - at["x"])
    step_q2 = np.zeros_like(here)
    if "Q2" in at:
        step_q2 = _step(curves, middle, "Q2", at["Q2"] - middle["Q2"])
    value_step, value = (design * step_x).sum(axis=1), (design * here).sum(axis=1)
    # σ/σ_fit means nothing where the reference cross section is about to change sign.
    by_factor = (options.centring == "taylor") & (np.abs(value_step) < 0.9 * np.abs(value))
    scale = 1 + np.where(by_factor, value_step / np.where(by_factor, value, 1.0), 0.0)
    ratio = 1 + np.where(by_difference, 0.0, step_q2 / divisor)
    difference = step_q2 * by_difference - step_x * ~by_factor[:, None]
    return Centring(ratio / scale[:, None], difference / scale[:, None], scale, sources, SILENCE)


def _step(curves: Curves, at: Arrays, key: str, distance: np.ndarray) -> np.ndarray:
    """(R, K) the reference's slope along one variable, by autodiff, times the distance."""
    fixed: dict[str, Column] = {k: jnp.asarray(v) if k in _AXES else v for k, v in at.items()}
    _, slope = jax.jvp(lambda v: values_of(curves, fixed | {key: v}), (fixed[key],), (distance,))
    return np.asarray(slope)


def _with_shifts(
    curves: Curves, at: Arrays, middle: Arrays, slope_errors: Mapping[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The values (R, K) and their shifts (S, R, K).

    The last shifts are each function's errors on d ln F / d ln x and on d ln F / d ln Q².
    """
    values = np.asarray(values_of(curves, at))
    tilts = [
        values * unit * error * np.log(at[key] / middle[key])[:, None]
        for key, error in slope_errors.items()
        if error
        for unit in np.eye(len(curves))
    ]
    return values, np.concatenate([shifts_of(curves, at), np.reshape(tilts, (-1, *values.shape))])
