"""A fit or a posterior at other points than its cells, as a result of the same kind.

The values come from the result's `Continuum`. This module makes the tables, and decides which
points lie outside the data, where the form or the prior alone would give the answer.
"""

import copy
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.physics.curves.curve import Region
from bayes_sf.physics.kinematics import ELASTIC_X, NUCLEONS, of_nucleons
from bayes_sf.preparation.cells import SEPARATE
from bayes_sf.results import labels, parameters
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.linear import Linear
from bayes_sf.results.parameterization import Continuum, SharedParameters, continuum
from bayes_sf.results.posterior import AMPLITUDES, NORMALS, Posterior

OUTSIDE = "outside the data"
"""The status of a row that is left empty."""


def predict(result: Extraction, wanted: pd.DataFrame, extrapolate: bool = False) -> Extraction:
    """Evaluate a result at the ``wanted`` x and Q2, for each of its targets.

    Rows outside the data are left empty, unless the user says to ``extrapolate``.
    """
    wanted = wanted.reindex(columns=["x", "Q2"])
    if "points" not in result.tables or (whole := continuum(result, wanted=wanted)) is None:
        raise result.cannot_predict()
    given = whole.parameterization
    if given.obstacle:
        raise InputError(given.obstacle)
    if wanted["Q2"].isna().any() and any(map(given.needs_q2, given.names)):
        raise InputError("The functions depend on Q2. Give it for each point.")
    rows = whole.rows(*(wanted[key].to_numpy(float) for key in ("x", "Q2")))
    outside = outside_the_data(rows.centres, result, whole) & (not extrapolate)
    emptied = left_empty(rows.centres, outside, "the data")
    given.require(rows.cells[~outside[: len(rows.cells)]])
    uncertain = whole(result.uncertain, rows)
    if isinstance(uncertain, Linear):
        uncertain = uncertain.emptied(outside)

    names = [name for name in result.quantities if name in uncertain.columns]
    info = copy.deepcopy(result.info)
    info["quantities"], info["ratios"] = names, [name for name in result.ratios if name in names]
    info["functions"] = [name for name in result.functions if name in names] or names
    finite = np.isfinite([uncertain.value(name) for name in names]).all(axis=0)
    table = rows.centres.assign(**uncertain.table(names), chi2=0.0)
    table["status"] = np.where(finite, "ok", "not finite")
    for name in info["ratios"]:
        table = table.assign(**uncertain.ends(name))
    if isinstance(given, SharedParameters) and result.kind == "fit":
        places = given.common_values(rows.cells)
        table = parameters.with_intervals(table, result.tables["parameters"], places, given.names)
    table.loc[outside, table.columns.difference([*rows.centres, "status"])] = np.nan
    table.loc[outside, "status"] = OUTSIDE
    # Those tables are about the old rows.
    tables = {k: t for k, t in result.tables.items() if k not in ("left_out", "published")}
    tables |= {"results": labels.in_order(table, result.process)}
    tables["points"] = tables["points"].assign(cell=-1)
    predicted = result.at_other_rows(tables, info, uncertain)
    predicted.remark(rows.remarks + _what_is_lost(result, names) + emptied)
    return predicted


def _what_is_lost(result: Extraction, names: list[str]) -> Remarks:
    """Say which quantities, or which errors, the prediction lacks that the result has."""
    remarks, stored = SILENCE, result.info["derivation"]
    if lost := [name for name in result.quantities if name not in names]:
        unkept = set(stored["assumed"]) - stored["curves"].keys()
        why = "the result does not keep its assumptions" if unkept else "the result lacks them here"
        remarks += note(f"{', '.join(lost)} cannot be predicted: {why}.")
    sites = result.sites() if isinstance(result, Posterior) else ()
    if NORMALS in sites and AMPLITUDES not in sites:
        remarks += warning(
            "This posterior was saved without the errors of its assumptions between the cells, so "
            "these errors are too small. Sample it again."
        )
    return remarks


def left_empty(rows: pd.DataFrame, outside: np.ndarray, what: str) -> Remarks:
    """Note the rows (n,) that lie outside ``what``, such as "the data". If all do, refuse."""
    if not outside.any():
        return SILENCE
    first = rows[["x", "Q2"]].iloc[outside.argmax()].dropna()
    place = ", ".join(f"{key} = {value:.4g}" for key, value in first.items())
    text = f"{outside.sum()} of {len(outside)} points lie outside {what} (the first at {place})"
    if outside.all():
        raise InputError(f"{text}. Choose points inside, or give --extrapolate.")
    return note(f"{text}, and are left empty. For values there, give --extrapolate.")


def points_behind(result: Extraction, family: Mapping[str, str | float]) -> list[pd.DataFrame]:
    """Return the x and Q2 of the measured points that a target and charge rest on.

    That is one table, except for a derived target such as the neutron, which gets one for each that
    was measured.
    """
    points = result.tables["points"]
    places = points.reindex(columns=["x", "Q2"]).fillna({"x": ELASTIC_X})
    if not (keys := [key for key in SEPARATE if key in family and key in points]):
        return [places]
    if result.info.get("tied") and (factors := of_nucleons(family["target"])):
        # A ratio to the proton measures the deuteron, and not the proton.
        rest_on = {"p": points["target"] == "p", "d": points["target"] != "p"}
        needed = (name for name, *each in zip(NUCLEONS, *factors, strict=True) if any(each))
        return [places[rest_on[name]] if rest_on[name].any() else places for name in needed]
    own = (points[keys] == [family[key] for key in keys]).all(axis=1)
    if own.any():
        return [places[own]]
    return [places.loc[each.index] for _, each in points.groupby(keys)]


def outside_the_data(rows: pd.DataFrame, result: Extraction, curve: Continuum) -> np.ndarray:
    """Mark (n,) the rows outside the widened convex hull of the points behind them."""
    x, q2 = rows[["x", "Q2"]].fillna({"x": ELASTIC_X}).to_numpy(float).T
    keys, inside = [key for key in SEPARATE if key in rows], np.ones(len(rows), bool)
    for family in rows[keys].drop_duplicates().to_dict("records") if keys else [{}]:
        own = (rows[keys] == list(family.values())).all(axis=1).to_numpy()
        for points in points_behind(result, {str(key): each for key, each in family.items()}):
            region, scale = Region.of(*points.to_numpy(float).T), q2[own]
            if not curve.depends_on_q2:
                # Then each x holds at any Q² that the data have.
                scale = np.where(region.spans(scale), np.nan, scale)
            inside[own] &= region.holds(x[own], scale)
    return ~inside
