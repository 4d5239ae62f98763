"""Bin centring: from the functions at each point to those at the centre of its cell.

A cell has one unknown for each function, its value at the centre. A point elsewhere in the cell
measures that value times ``reference(point) / reference(centre)``. The reference is a curve of the
user's, or by default the fit of `centring_model`, and its uncertainty becomes correlated sources.
``--centring design`` puts the exact ratio into the coefficients. ``taylor`` and ``taylor-plain``
are the paper's first-order steps.
"""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayes_sf import usercode
from bayes_sf.array_checks import is_concrete
from bayes_sf.data import numbers
from bayes_sf.data.measurements import Arrays, complete_columns, equal_groups, require
from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.options import FUNCTION, PAIRS, TABLE, choice, listed, pairs, parsed, repeated
from bayes_sf.physics.curves import given
from bayes_sf.physics.curves.assumed import KnownOptions
from bayes_sf.physics.curves.curve import Curves, Formula, shifts_of, values_of, words_of
from bayes_sf.physics.kinematics import ELASTIC_X, Column, Columns, stated_w2
from bayes_sf.physics.process import PointModel
from bayes_sf.preparation.cells import SEPARATE, Assignment
from bayes_sf.preparation.centring_model import fit_reference, point_errors
from bayes_sf.preparation.setup import KERNELS
from bayes_sf.usercode import load_function

# A principal component of a fitted reference's uncertainty is dropped if it moves all points
# together by less than this many errors. Otherwise there would be up to a thousand sources.
_NEGLIGIBLE = 0.01
_AXES = ("x", "Q2")
_SLOPE_ERRORS = {"x": 0.2, "Q2": 0.1}
"""The default errors of a given reference on d ln F / d ln x and d ln F / d ln Q²."""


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
    """The correction of R entries, as ``F(point) = ratio × F(centre) + difference``."""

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

    @property
    def moves(self) -> bool:
        """Whether any point is corrected."""
        return bool((self.ratio != 1).any() or self.difference.any())


def refer_to_centres(model: PointModel, cells: Assignment, options: CentringOptions) -> Centring:
    """Compute the bin-centring correction of each of the R entries of ``cells``.

    It is computed in NumPy, so a gradient by an assumption holds it fixed.
    """
    if is_concrete(model.design, model.offset):
        return _centring(model, cells, options)
    held = jax.lax.stop_gradient((model.design, model.offset))
    design, offset = (np.asarray(each) if is_concrete(each) else each for each in held)
    try:
        found = _centring(dataclasses.replace(model, design=design, offset=offset), cells, options)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "Bin centring needs the values of the assumptions, which jit and vmap hide. Use grad "
            "or jacfwd alone, or give centring='none'."
        ) from error
    said = "Derivatives by an assumption hold the bin-centring model and its uncertainty fixed."
    return found._replace(remarks=found.remarks + warning(said)) if found.moves else found


def _centring(model: PointModel, cells: Assignment, options: CentringOptions) -> Centring:
    data, functions, process = model.data, model.functions, model.process
    columns, centres = complete_columns(data), cells.centres.fillna({"x": ELASTIC_X})
    axes = [key for key in _AXES if centres[key].notna().any()]
    middle = {key: centres[key].to_numpy()[cells.cell] for key in axes}
    at = {key: columns[key][cells.point] for key in axes}
    size = len(cells.point)
    factor, to_fit, remarks = np.ones(size), model, SILENCE
    if options.q2_factor is not None:
        delta = given.from_function(options.q2_factor, "--q2-factor")
        at_points = np.asarray(delta({"x": columns["x"], "Q2": require(data, "Q2", "--q2-factor")}))
        factor = at_points[cells.point]
        if "Q2" in axes:
            at["Q2"] = middle["Q2"]
            factor = factor / np.asarray(delta(at))
        else:
            to_fit = dataclasses.replace(model, design=model.design * at_points[:, None])
        remarks += note("The functions follow the given δ(x, Q²) in Q².")

    ratio = factor[:, None] * np.ones(len(functions))
    difference, scale = np.zeros_like(ratio), np.ones(size)
    at_centres = all(np.allclose(at[key], middle[key], rtol=1e-6, atol=0) for key in axes)
    if at_centres or options.centring == "none":
        as_if = SILENCE if at_centres else note("Points are taken as if they lay at their centres.")
        return Centring(ratio, difference, scale, np.zeros((size, 0)), remarks + as_if)
    if missing := options.reference_error.keys() - at.keys():
        raise InputError(f"--reference-error names {min(missing)}, which the cells lack.")
    if options.reference is not None and not options.reference_error:
        slopes = ",".join(f"{key}={_SLOPE_ERRORS[key]}" for key in axes)
        options = options.replace(reference_error=slopes)
        remarks += note(f"Used the default --reference-error {slopes}.")

    may_vanish = np.isin(functions, process.changes_sign)
    use = given.Use("The reference", functions, process.name, options.pdf, "shape", fill=True)
    labels = [key for key in SEPARATE if key in columns and (key == "target" or key in centres)]
    error, sources, goodness = point_errors(data), [], np.zeros(2)
    curves: Curves = {}
    shifts: Formula
    for rows, points, w2 in _families(columns, cells):
        point = cells.point[rows]
        own = {key: columns[key][point] for key in labels}
        here, there = ({k: v[rows] for k, v in each.items()} | own for each in (at, middle))
        if options.reference is None:
            measured = {key: columns[key][points] for key in axes}
            basis, layers, chi2_and_ndf = fit_reference(to_fit, points, measured, error[points], w2)
            values, shifts = (partial(_expansion, basis, each) for each in (layers[0], layers[1:]))
            goodness += chi2_and_ndf
        else:
            curves = curves or given.to_curves(options.reference, use, here)
            values, shifts = partial(values_of, curves), partial(shifts_of, curves)
        design, cell = model.design[point] * factor[rows, None], cells.cell[rows]
        part = _correction(values, shifts, design, here, there, cell, may_vanish, options)
        difference[rows] = ratio[rows] * part.difference
        ratio[rows] *= part.ratio
        scale[rows] = part.scale
        kept = part.sources if curves else _largest(part.sources, error[point])
        sources.append(np.zeros((size, kept.shape[1])))
        sources[-1][rows] = kept

    words = words_of(curves) if isinstance(options.reference, str) else "the given reference"
    if not curves:
        where = " at each W²" if "W2" in centres else ""
        words = f"a smooth fit to the data{where} (χ²/ndf = {goodness[0]:.0f}/{goodness[1]:.0f})"
    remarks += note(f"Centring ({options.centring}) follows {words}.")
    remarks += sum((curve.remarks(columns) for curve in curves.values()), SILENCE)
    fitted = all(curve.fitted for curve in curves.values() if curve.sources)
    return Centring(ratio, difference, scale, np.hstack(sources), remarks, fitted)


def _expansion(basis: Formula, coefficients: np.ndarray, at: Columns) -> Column:
    return basis(at) @ coefficients


def _families(
    columns: Arrays, cells: Assignment
) -> Iterator[tuple[np.ndarray, np.ndarray, float | None]]:
    """Group the entries by the reference that they follow: one for each target, charge and W².

    Yield each group's entries, the points that its reference is fitted to, and its W² if it has
    one. Resonances lie at fixed W², so the functions are smooth along such a line, and not across
    it.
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
            w2 = stated_w2(columns)
            alike &= (w2 >= low) & (w2 <= high)
            alike[cells.point[rows]] = True
        yield rows, np.flatnonzero(alike), centre.get("W2")


def _largest(sources: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Compress (R, S) sources to their principal components, and drop the negligible ones."""
    directions, sizes, _ = np.linalg.svd(sources / error[:, None], full_matrices=False)
    return (directions * sizes)[:, sizes > _NEGLIGIBLE] * error[:, None]


def _correction(
    values: Formula,
    shifts: Formula,
    design: np.ndarray,
    at: Arrays,
    middle: Arrays,
    cell: np.ndarray,
    may_vanish: np.ndarray,
    options: CentringOptions,
) -> Centring:
    """Compute the correction of R entries that follow one reference.

    ``values`` gives the reference (R, K), and ``shifts`` its 1σ shifts (S, R, K). ``at`` holds the
    entries' kinematics, and ``middle`` their centres'. A function follows the reference's ratio, or
    its difference in a cell where it may pass through zero, as those in ``may_vanish`` (K,) always
    may.
    """
    here, there = np.asarray(values(at)), np.asarray(values(middle))
    # Each function's errors on d ln F / d ln x and d ln F / d ln Q² tilt it about the centre.
    tilts = [
        here * unit * error * np.log(at[key] / middle[key])[:, None]
        for key, error in options.reference_error.items()
        if error
        for unit in np.eye(len(may_vanish))
    ]
    tilted = np.reshape(tilts, (-1, *here.shape))
    changes_here = np.concatenate([shifts(at), tilted])
    changes_there = np.concatenate([shifts(middle), 0 * tilted])
    noise = np.sqrt(np.sum(changes_there**2, axis=0))
    near_zero = may_vanish | (np.abs(there) <= 3 * noise) | (here * there <= 0)
    by_difference = np.stack([np.bincount(cell, each)[cell] > 0 for each in near_zero.T], axis=1)
    divisor = np.where(by_difference, 1.0, there)
    ratio = np.where(by_difference, 1.0, here / divisor)

    sources = (design * (changes_here - ratio * changes_there)).sum(axis=2).T
    if options.centring == "design":
        return Centring(ratio, here - ratio * there, np.ones(len(design)), sources, SILENCE)

    def step(key: str, start: Arrays, end: Arrays) -> np.ndarray:
        """Return (R, K) the reference's slope in one variable at the start, times the distance."""
        fixed = {k: jnp.asarray(v) if k in _AXES else v for k, v in start.items()}
        distance = end[key] - start[key]
        return np.asarray(
            jax.jvp(lambda v: values(fixed | {key: v}), (fixed[key],), (distance,))[1]
        )

    # The paper's first-order steps: the value moves in x, and the coefficients in Q².
    step_x = step("x", at, middle)
    step_q2 = step("Q2", middle, at) if "Q2" in at else np.zeros_like(here)
    value_step, value = (design * step_x).sum(axis=1), (design * here).sum(axis=1)
    # σ/σ_fit means nothing where the reference cross section is about to change sign.
    by_factor = (options.centring == "taylor") & (np.abs(value_step) < 0.9 * np.abs(value))
    scale = 1 + np.where(by_factor, value_step / np.where(by_factor, value, 1.0), 0.0)
    ratio = 1 + np.where(by_difference, 0.0, step_q2 / divisor)
    difference = step_q2 * by_difference - step_x * ~by_factor[:, None]
    return Centring(ratio / scale[:, None], difference / scale[:, None], scale, sources, SILENCE)
