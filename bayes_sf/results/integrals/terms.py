"""One term of an integral, ∫ xᵖ f(x) dx for one target, as a weighted sum of a result's numbers.

`over_cells` integrates values that were fitted independently in each cell: `nodes` moves them to
one Q², and `quadrature` interpolates them linearly in ln x. `over_curve` integrates a fitted
formula or a continuous posterior by Gauss-Legendre quadrature. Both refuse a range that the data do
not support. `integration` adds the terms up.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data.measurements import equal_groups
from bayes_sf.messages import InputError, Remarks, note
from bayes_sf.physics.curves.curve import NEAR_IN_Q2, NEAR_IN_X, Region
from bayes_sf.physics.process import Share, Term
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.integrals import nodes, quadrature
from bayes_sf.results.integrals.nodes import Limits, Span
from bayes_sf.results.parameterization import Continuum
from bayes_sf.results.prediction import points_behind
from bayes_sf.results.propagation import Rows

_FAR = 3.0
"""A curve may be integrated at an x that has data within this factor of the integral's Q²."""
_MOST_SPACING = 2.0
"""A curve may be integrated past the outermost x by one spacing, but by at most this factor."""


Family = dict[str, str | float]
"""A target and a beam charge that select rows of a result. Each is there only if it varies."""


class Sum(NamedTuple):
    """A term of an integral."""

    shares: list[Share]
    """The weights (3, M) of M rows of the result, for three sums: the integral, its part outside
    the data, and the quadrature error of a curve, which is the difference from a rule with half as
    many points.
    """
    q2: float
    """The Q² at which it holds, or NaN if that is no single one."""
    remarks: Remarks
    misses: np.ndarray
    """(2, 1 + S) the errors of interpolating in x (first row) and of moving the cells in Q² (second
    row), each as its mean and S independent shifts. All integrals of one function share those.
    """
    drift: float = 0.0
    """The relative error from using a Q²-independent curve outside the Q² range of its data."""


def _belongs(result: Extraction, rows: pd.DataFrame, family: Family) -> np.ndarray:
    """Mark (n,) the rows of this family. Rows that name no target have that of the result."""
    same = [rows.get(key, result.info.get("target")) == value for key, value in family.items()]
    return np.all(np.broadcast_arrays(np.ones(len(rows), bool), *same), axis=0)


def _in_words(family: Family) -> str:
    return " and ".join(f"{key} {value}" for key, value in family.items())


def _solved_cells(result: Extraction, name: str, family: Family) -> np.ndarray:
    cells = np.flatnonzero(_belongs(result, result.results, family) & result.results[name].notna())
    if not cells.size:
        raise InputError(
            f"The integral needs {name} for {_in_words(family)}, which no solved cell has. Add "
            "such data to the fit. A neutron follows from p and d in the same cells."
        )
    return cells


def _weight(term: Term, q2: float, x: np.ndarray) -> np.ndarray:
    """Return (n,) the term's own weight, in an integral that holds at this Q²."""
    if term.weight is not None and np.isnan(q2):
        raise InputError(f"The weight of this moment needs {term.quantity} at one Q². Give --Q2.")
    return np.ones(len(x)) if term.weight is None else term.weight(x, q2)


def over_cells(result: Extraction, term: Term, family: Family, limits: Limits) -> Sum:
    """Integrate the linear interpolation, in ln x, of the cells of one target and charge.

    A gap in x may hide a peak, and is refused unless the user allows extrapolation.
    """
    cells = _solved_cells(result, term.quantity, family)
    at = nodes.at_each_x(result, cells, term.quantity, limits)
    rule = quadrature.rule(at.x, *limits.span, term.power, limits.q2, partial(_weight, term, at.q2))
    if not limits.extrapolate and (gap := quadrature.gap(at.x, *limits.span)):
        near = "" if limits.q2 is None else f" near Q² = {limits.q2:g} GeV²"
        raise InputError(
            f"{term.quantity} has a gap from x = {gap[0]:.4g} to {gap[1]:.4g}, with no solved cell"
            f"{near}, and nothing shows what it does there. Integrate each side alone with --x, "
            "fit with a --form, or give --extrapolate if it is as smooth there as elsewhere."
        )
    weights = np.stack([rule.weights, rule.beyond, 0 * rule.weights])
    factor = term.factor * weights[:, at.node] * at.weight
    shares = [each._replace(factor=each.factor * factor) for each in at.shares]
    grid = np.hstack(quadrature.interpolation_error(rule, at.values(), at.value_errors()))
    move = nodes.error_of_moves(at, rule.weights, result)
    misses = np.array([np.pad(grid, (0, len(move) - len(grid))), move])
    return Sum(shares, at.q2, at.remarks, term.factor * misses)


def measured_range(
    result: Extraction, name: str, family: Family, curve: Continuum | None, q2: float | None
) -> Span:
    """Return the range of x that the data cover at that Q², which is an integral's default.

    For a curve that is the convex hull of the measured points in ln x and ln Q².
    """
    if curve is None or name not in curve.names:
        return nodes.measured_range(result, _solved_cells(result, name, family), name, q2)
    cells, data = _cells_of(result, family), points_behind(result, family)
    q2 = q2 or _only_q2(cells)
    low = max(each["x"].min() for each in data)
    high = min(each["x"].max() for each in data)
    if not curve.depends_on_q2 or cells["Q2"].isna().any():
        return low, high
    if q2 is None:
        return max(low, cells["x"].min()), min(high, cells["x"].max())
    near, exact = (np.ravel(_x_range(data, np.array([q2]), each)) for each in (NEAR_IN_Q2, 1.0))
    if not near[0] < near[1]:
        raise nodes.far_from_data(name, pd.concat(data)["Q2"].to_numpy(), q2)
    # Points along a line, as from one spectrometer, have no width at a single Q².
    first, last = exact if exact[1] / exact[0] > np.sqrt(near[1] / near[0]) else near
    return max(low, float(f"{first:.10g}")), min(high, float(f"{last:.10g}"))


def _x_range(
    data: Sequence[pd.DataFrame], q2: np.ndarray, factor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return (n,) the lowest and highest x that every set of points has within a factor of Q²."""
    ends = [Region.of(*each.to_numpy(float).T).x_range(q2, factor) for each in data]
    return np.max(ends, axis=0)[0], np.min(ends, axis=0)[1]


def _cells_of(result: Extraction, family: Family) -> pd.DataFrame:
    """Return the solved rows of this family, or of all families if it has none."""
    own = _belongs(result, result.results, family) & result.solved.to_numpy()
    return result.results[own if own.any() else result.solved]


def _only_q2(cells: pd.DataFrame) -> float | None:
    scale = cells["Q2"].to_numpy(float)
    return float(scale[0]) if np.ptp(scale) <= 1e-6 * scale.max() else None


def over_curve(
    result: Extraction, curve: Continuum, term: Term, family: Family, limits: Limits, panels: int
) -> tuple[Rows, Sum]:
    """Integrate a continuous function. Return the rows at which it is needed, and their sum.

    ``panels`` is the number of subintervals of the composite Gauss-Legendre rule.
    """
    cells, data = _cells_of(result, family), points_behind(result, family)
    measured, scales = np.unique(pd.concat(data)["x"]), pd.concat(data)["Q2"].to_numpy(float)
    edges = np.unique(np.clip([*limits.span, *measured[[0, -1]]], *limits.span))
    x_fine, fine = quadrature.gauss(edges, panels, term.power)
    x_coarse, coarse = quadrature.gauss(edges, panels // 2, term.power)
    x, weights = np.append(x_fine, x_coarse), np.append(fine, 0 * coarse)
    path, q2, remarks = _q2_along(curve, term.quantity, cells, x, limits.q2)
    drift = 0.0
    if not curve.depends_on_q2:
        nodes.check_step(term.quantity, scales, limits)
        if limits.q2 and (step := nodes.step_to(scales, limits.q2)):
            drift = float(step * nodes.prior_slope(min(limits.q2, scales.max()), result))
    q2_if_needed = path if curve.depends_on_q2 else np.full(len(x), np.nan)
    if not limits.extrapolate:
        _check_reach(term.quantity, data, x, q2_if_needed)

    rows = curve.rows(x, path)
    if len(chosen := np.flatnonzero(_belongs(result, rows.centres, family))) != len(x):
        why = " ".join(rows.remarks.notes) or "Add such data to the fit."
        raise InputError(
            f"The result has no {term.quantity} for {_in_words(family)} over this range. {why}"
        )
    low, high = _x_range(data, q2_if_needed, NEAR_IN_Q2)
    factor = np.stack([weights, weights * ~((x >= low) & (x <= high)), np.append(fine, -coarse)])
    share = Share(term.quantity, chosen, term.factor * _weight(term, q2, x) * factor)
    return rows, Sum([share], q2, remarks, np.zeros((2, 1)), drift)


def _check_reach(name: str, data: Sequence[pd.DataFrame], x: np.ndarray, q2: np.ndarray) -> None:
    """Refuse (n,) places at which the form or the prior alone would decide the function."""
    measured = np.unique(pd.concat(data)["x"])
    spacings = measured[1:] / measured[:-1] if len(measured) > 1 else np.ones(1)
    below, above = np.clip(spacings[[0, -1]], NEAR_IN_X, _MOST_SPACING)
    low, high = _x_range(data, q2, _FAR)
    if not (outside := np.flatnonzero(~((x >= low / below) & (x <= high * above)))).size:
        return
    scale = q2[outside[:1]]
    first, last = np.ravel(_x_range(data, scale, NEAR_IN_Q2))
    if np.isnan(first):
        raise nodes.far_from_data(name, pd.concat(data)["Q2"].to_numpy(), scale[0])
    near = "" if np.isnan(scale[0]) else f" near Q² = {scale[0]:.4g} GeV²"
    raise InputError(
        f"The data{near} lie from x = {first:.3g} to {last:.3g}. Outside them the form or the "
        f"prior alone would decide the integral of {name}. Give a --Q2 and an --x within the "
        "data, or give --extrapolate."
    )


def _q2_along(
    curve: Continuum, name: str, cells: pd.DataFrame, wanted: np.ndarray, q2: float | None
) -> tuple[np.ndarray, float, Remarks]:
    """Return Q² at the ``wanted`` x, the Q² that the integral is labelled with, and a note."""
    x, scale = cells[["x", "Q2"]].to_numpy(float).T
    how, ones = note(f"{name} is integrated as the function that was fitted."), np.ones(len(wanted))
    if np.isnan(scale).any():
        return ones * (q2 or np.nan), q2 or np.nan, note(f"{name} is taken as independent of Q².")
    if (q2 := q2 or _only_q2(cells)) is not None:
        return ones * q2, q2, how
    if not curve.needs_q2(name):
        return ones * np.median(scale), np.nan, how + note(f"{name} is taken as independent of Q².")
    group = equal_groups([x], tolerance=1e-6)
    if (counts := np.bincount(group)).max() > 1:
        raise nodes.several_q2(name, int(counts.max()), x[np.argmax(counts[group])])
    along = np.interp(np.log(wanted), np.log(np.sort(x)), np.log(scale[np.argsort(x)]))
    return np.exp(along), np.nan, how + nodes.along_measured(name, scale)
