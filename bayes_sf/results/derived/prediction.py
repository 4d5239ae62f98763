"""A fit or a posterior at other points than its cells."""

import copy

import numpy as np
import pandas as pd

from bayes_sf.errors import InputError
from bayes_sf.preparation.cells.assignment import SEPARATE
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.results.derived import parameters
from bayes_sf.results.derived.parameterization import SharedParameters, continuum
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.labelling import labels
from bayes_sf.results.posterior import AMPLITUDES, NORMALS, Posterior

_MARGIN = 0.01
"""In ln x and ln Q², for rounded kinematics."""


def predict(result: Extraction, wanted: pd.DataFrame) -> Extraction:
    """The same kind of result at the ``wanted`` x and Q2, for each target."""
    wanted = wanted.reindex(columns=["x", "Q2"])
    if "points" not in result.tables or (whole := continuum(result, wanted)) is None:
        raise result.cannot_predict()
    given = whole.parameterization
    if given.obstacle:
        raise InputError(given.obstacle)
    if wanted["Q2"].isna().any() and any(map(given.needs_q2, given.names)):
        raise InputError("The functions depend on Q2. Give it for each point.")
    rows = whole.rows(*(wanted[key].to_numpy(float) for key in ("x", "Q2")))
    uncertain = whole(result.uncertain, rows)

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
        places = given.places(rows.cells)
        table = parameters.with_intervals(table, result.tables["parameters"], places, given.names)
    # Those tables are about the old rows.
    tables = {k: t for k, t in result.tables.items() if k not in ("left_out", "published")}
    tables |= {"results": labels.in_order(table, result.process)}
    tables["points"] = tables["points"].assign(cell=-1)
    predicted = result.at_other_rows(tables, info, uncertain)
    predicted.remark(rows.remarks + _what_is_lost(result, names))
    predicted.remark(
        outside_the_data(table, result.tables["points"]) + _outside_curves(result, table)
    )
    return predicted


def _what_is_lost(result: Extraction, names: list[str]) -> Remarks:
    remarks, stored = SILENCE, result.info["derivation"]
    if lost := [name for name in result.quantities if name not in names]:
        unkept = set(stored["assumed"]) - stored["curves"].keys()
        why = "the result does not keep its assumptions" if unkept else "the result lacks them here"
        remarks += note(f"{', '.join(lost)} cannot be predicted: {why}.")
    if (
        isinstance(result, Posterior)
        and NORMALS in result.draws()
        and AMPLITUDES not in result.sites()
    ):
        remarks += warning(
            "This posterior was saved without the errors of its assumptions between the cells, so "
            "these errors are too small. Sample it again."
        )
    return remarks


def _outside_curves(result: Extraction, rows: pd.DataFrame) -> Remarks:
    remarks, at = SILENCE, {key: rows[key].to_numpy() for key in ("x", "Q2")}
    for name, curve in result.derivation.curves.items():
        if outside := np.count_nonzero(~curve.valid.holds(at)):
            remarks += warning(
                f"{outside} of {len(rows)} points lie outside the range of the assumed {name}. "
                "What follows from it may be wrong there."
            )
    return remarks


def outside_the_data(predicted: pd.DataFrame, points: pd.DataFrame) -> Remarks:
    """Data fill a slanted band in ln x and ln Q², so their two ranges would say too little."""
    axes = [key for key in ("x", "Q2") if key in points and predicted[key].notna().all()]
    keys = [key for key in SEPARATE if key in predicted and key in points]
    outside = np.zeros(len(predicted), bool)
    for _, rows in predicted.groupby(keys or np.zeros(len(predicted)).tolist()):
        own = points[(points[keys] == rows[keys].iloc[0]).all(axis=1)][axes].dropna()
        outside[rows.index] = _beyond_hull(np.log(rows[axes].to_numpy()), np.log(own.to_numpy()))
    if not outside.any():
        return SILENCE
    first = ", ".join(f"{key} = {predicted[key].iloc[outside.argmax()]:.4g}" for key in axes)
    return warning(
        f"{outside.sum()} of {len(outside)} points lie outside the data (the first at {first}). "
        "There the prior or the form decides, and the error may be too small."
    )


def _beyond_hull(wanted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """(M,) whether, in some direction, a point lies past every measured one."""
    angles = np.radians(np.arange(360))
    directions = np.stack([np.cos(angles), np.sin(angles)])[: wanted.shape[1]]
    reach = [(measured @ direction).max(initial=-np.inf) for direction in directions.T]
    return (wanted @ directions > np.array(reach) + _MARGIN).any(axis=1)
