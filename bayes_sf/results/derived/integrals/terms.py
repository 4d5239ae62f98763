"""One term of an integral as a weighted sum: over a result's cells, or over points of its curve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_sf.data.columns import equal_groups
from bayes_sf.errors import InputError
from bayes_sf.processes.definitions import Share, Term
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.results.derived.derivation import Rows
from bayes_sf.results.derived.integrals import nodes, quadrature
from bayes_sf.results.derived.integrals.nodes import Span
from bayes_sf.results.derived.parameterization import Continuum
from bayes_sf.results.extraction import Extraction

Family = dict[str, str | float]
"""A target or a charge, where the result has several."""
_WIDE = 4.0
"""A spacing of this many times the median one, in x and in ln x alike, is a gap."""


class Sum(NamedTuple):
    value: list[Share]
    beyond: list[Share]
    """The part that lies outside the cells."""
    q2: float
    remarks: Remarks
    grid_error: float = 0.0
    finer: Sequence[Share] = ()
    """What the rule of a curve gains over one with half as many points."""
    bend: Sequence[Share] = ()
    """What parabolas in ln Q² would add."""

    def renamed(self, prefix: str) -> "Sum":
        """Over the columns that have this before their names."""
        value, beyond, finer = (
            [each._replace(quantity=prefix + each.quantity) for each in shares]
            for shares in (self.value, self.beyond, self.finer)
        )
        return self._replace(value=value, beyond=beyond, finer=finer)


def belongs(result: Extraction, family: Family) -> np.ndarray:
    """(B,) which rows are of this family."""
    chosen = np.ones(len(result.results), bool)
    for key, value in family.items():
        chosen &= np.asarray(result.results.get(key, result.info.get("target")) == value)
    return chosen


def over_cells(result: Extraction, term: Term, family: Family, span: Span, q2: float | None) -> Sum:
    table, own = result.results, belongs(result, family)
    cells = np.flatnonzero(own & table[term.quantity].notna())
    at = nodes.at_each_x(result, cells, term.quantity, span, q2)
    rule = quadrature.rule(at.x, *span, term.power)
    entries = sum(table[name].to_numpy()[rows] * factor for name, rows, factor in at.shares)

    def weighted(weights: np.ndarray, shares: list[Share]) -> list[Share]:
        return [s._replace(factor=s.factor * term.factor * weights[at.node]) for s in shares]

    used = np.concatenate([each.rows for each in at.shares])
    attempted = own | table["target"].isna().to_numpy() if "target" in table else own
    return Sum(
        weighted(rule.weights, at.shares),
        weighted(rule.beyond, at.shares),
        at.q2,
        at.remarks
        + _gaps(term.quantity, at.x, table["x"].to_numpy(), attempted, cells, used, span),
        term.factor * rule.grid_error(np.bincount(at.node, entries, len(at.x))),
        bend=[]
        if at.bend is None
        else weighted(rule.weights, [at.shares[0]._replace(factor=at.bend)]),
    )


def _gaps(
    name: str,
    node_x: np.ndarray,
    x: np.ndarray,
    attempted: np.ndarray,
    solved: np.ndarray,
    used: np.ndarray,
    span: Span,
) -> Remarks:
    """Warn where a straight line stands in for cells that failed, were left out, or never were."""
    remarks, inside = SILENCE, (x >= span[0]) & (x <= span[1])
    for cells, why, cure in (
        (
            x[solved][inside[solved]],
            "has no cell near that Q², and is left out",
            "Choose another --Q2",
        ),
        (
            np.setdiff1d(x[attempted & inside], x[solved]),
            "has no solved cell",
            "Group the points with --cells auto",
        ),
    ):
        # An x beside a node leaves no gap.
        apart = np.abs(np.log(np.unique(cells)[:, None] / x[used])).min(axis=1)
        if len(lost := np.unique(cells)[apart > 0.25 * np.median(np.diff(np.log(node_x)))]):
            remarks += warning(
                f"At {nodes.listed_x(lost)}, {name} {why}. A straight line bridges the gap, and no "
                f"error covers that. {cure}, or fit {name} with a --form."
            )
    steps = np.diff([node_x, np.log(node_x)])
    wide = (steps > _WIDE * np.median(steps, axis=1, keepdims=True)).all(axis=0)
    if wide.any() and not remarks.warnings:
        first = np.argmax(np.where(wide, steps[1], 0))
        remarks += warning(
            f"{name} has a gap from x = {node_x[first]:.4g} to {node_x[first + 1]:.4g}. A straight "
            "line bridges it, and no error covers that. Integrate each side alone, or add data."
        )
    return remarks


def over_curve(
    result: Extraction,
    curve: Continuum,
    term: Term,
    family: Family,
    span: Span,
    q2: float | None,
    panels: int,
) -> tuple[Rows, Sum]:
    """The shares refer to the rows that come with them."""
    own = belongs(result, family) & result.solved.to_numpy()
    cells = result.results[own if own.any() else result.solved]
    measured = np.unique(cells["x"])
    edges = np.unique(np.clip([*span, *measured[[0, -1]]], *span))
    (x, fine), (x_coarse, coarse) = (
        quadrature.gauss(edges, n, term.power) for n in (panels, panels // 2)
    )
    x, fine, coarse = (
        np.append(x, x_coarse),
        np.append(fine, 0 * coarse),
        np.append(0 * fine, coarse),
    )
    path, where, remarks = _path(
        result, curve, term.quantity, cells["x"].to_numpy(), cells["Q2"].to_numpy(), x, q2
    )
    rows = curve.rows(x, path)
    chosen = np.ones(len(rows.centres), bool)
    for key, value in family.items():
        chosen &= np.asarray(rows.centres.get(key, result.info.get("target")) == value)
    if chosen.sum() != len(x):
        words = " and ".join(f"{key} {value}" for key, value in family.items())
        why = " ".join(rows.remarks.notes) or "Add such data to the fit."
        raise InputError(f"The result has no {term.quantity} for {words} over this range. {why}")

    def weighted(weights: np.ndarray) -> list[Share]:
        return [Share(term.quantity, np.flatnonzero(chosen), term.factor * weights)]

    if len(measured) < 2 or not quadrature.reaches(measured, *span):
        remarks += warning(
            f"The cells lie from x = {measured[0]:.4g} to {measured[-1]:.4g}. Past them the form "
            "or the prior decides the integral, and its error may be too small. Narrow --x."
        )
    outside = (x < measured[0]) | (x > measured[-1])
    return rows, Sum(
        weighted(fine), weighted(fine * outside), where, remarks, finer=weighted(fine - coarse)
    )


def _path(
    result: Extraction,
    curve: Continuum,
    name: str,
    x: np.ndarray,
    scale: np.ndarray,
    wanted: np.ndarray,
    q2: float | None,
) -> tuple[np.ndarray, float, Remarks]:
    """Q² at the ``wanted`` x, and in the row. The cells lie at ``x`` and ``scale``."""
    how, ones = note(f"{name} is integrated as the function that was fitted."), np.ones(len(wanted))
    if np.isnan(scale).any():
        return ones * (q2 or np.nan), q2 or np.nan, note(f"{name} is taken as independent of Q².")
    if q2 is not None:
        measured = result.tables["points"]["Q2"].dropna().to_numpy()
        return ones * q2, q2, how + nodes.outside_q2(f"The values of {name}", measured, q2)
    if np.ptp(scale) <= 1e-6 * scale.max():
        return ones * scale[0], float(scale[0]), how
    if not curve.needs_q2(name):
        return ones * np.median(scale), np.nan, how + note(f"{name} is taken as independent of Q².")
    group = equal_groups([x], tolerance=1e-6)
    if (counts := np.bincount(group)).max() > 1:
        raise nodes.several_q2(name, int(counts.max()), x[np.argmax(counts[group])])
    along = np.interp(np.log(wanted), np.log(np.sort(x)), np.log(scale[np.argsort(x)]))
    return np.exp(along), np.nan, how + nodes.along_measured(name, scale)
