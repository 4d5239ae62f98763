"""The step that refers each point to the centre of its cell."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_sf.curves import tables
from bayes_sf.curves.assumed import KnownOptions
from bayes_sf.data import arguments
from bayes_sf.data.columns import Arrays, complete_columns, equal_groups, require
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.parsing import numbers
from bayes_sf.errors import InputError
from bayes_sf.options import FUNCTION, PAIRS, TABLE, choice, listed, pairs, parsed, repeated
from bayes_sf.physics.kinematics import hadronic_mass2
from bayes_sf.preparation.assumptions.unknowns import Unknowns
from bayes_sf.preparation.cells.assignment import SEPARATE, Assignment
from bayes_sf.preparation.cells.rows import KERNELS
from bayes_sf.preparation.centring import fitted_reference, reference, transport
from bayes_sf.processes.terms import Terms
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.usercode import load_function

# A direction of a resonance's reference that moves the points by less than this many of their
# errors, in all, is no source: there would be a thousand of them.
_NEGLIGIBLE = 0.01


def _slope_errors(entries: tuple[str, ...]) -> dict[str, float]:
    option = "reference-error"
    return {
        arguments.axis_name(name, option, ("x", "Q2")): numbers.number(text, f"--{option}")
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
        reference.parse,
        reference.HELP,
        f"{TABLE} | Callable[..., object]",
        locate=arguments.path_unless_word,
    )
    reference_error = repeated(
        _slope_errors,
        "The uncertainty of the reference's slopes in ln x and ln Q²: 'x=0.2,Q2=0.1'.",
        PAIRS,
    )
    kernel = choice(
        KERNELS,
        "kernel",
        "Average centred points that differ only in x: gaussian, triangle or uniform.",
        None,
    )
    q2_factor = parsed(
        lambda given: None if given is None else load_function(given, "delta"),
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
    axes = [key for key in ("x", "Q2") if cells.centres[key].notna().any()]
    middle = {key: cells.centres[key].to_numpy()[cells.cell] for key in axes}
    at = {key: columns[key][cells.point] for key in axes}
    size, count = len(cells.point), len(unknowns.functions)
    factor, design, remarks = np.ones(size), terms.design, SILENCE
    if options.q2_factor is not None:
        delta = tables.from_function(options.q2_factor, "--q2-factor")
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

    evidence = fitted_reference.evidence(data, axes, design, terms.offset)
    may_vanish = np.array([name in unknowns.process.changes_sign for name in unknowns.functions])
    scale, sources, guides = np.ones(size), [], []
    for rows, points, w2 in _families(columns, cells):
        if options.reference is None:
            guide = fitted_reference.fit(evidence.of(points), w2)
        else:
            target = str(columns["target"][points[0]]) if "target" in columns else None
            charge = float(columns["charge"][points[0]]) if "charge" in cells.centres else None
            guide = reference.given(options.reference, unknowns, target, options, charge)
        point = cells.point[rows]
        moved = transport.move(
            options.centring,
            reference.with_slope_errors(guide, options.reference_error),
            terms.design[point] * factor[rows, None],
            {key: column[rows] for key, column in at.items()},
            {key: column[rows] for key, column in middle.items()},
            cells.cell[rows],
            may_vanish,
        )
        difference[rows] = ratio[rows] * moved.difference
        ratio[rows] *= moved.ratio
        scale[rows] = moved.scale
        shifts = moved.sources if w2 is None else _largest(moved.sources, evidence.error[point])
        sources.append(np.zeros((size, shifts.shape[1])))
        sources[-1][rows] = shifts
        guides.append(guide)
    remarks += note(f"Centring ({options.centring}) follows {reference.described(guides)}.")
    remarks += sum((guide.remarks for guide in guides), SILENCE)
    if options.reference is not None and not any(part.size for part in sources):
        remarks += warning(
            "The reference is taken as exact. State its error with --reference-error."
        )
    followed = reference.built_in_parts(options.reference, unknowns, options)
    remarks += sum((part.remarks(columns) for part in followed), SILENCE)
    # A published fit already holds the world's data, so these data may not shift it again.
    fitted = not any(part.published for part in followed)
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
