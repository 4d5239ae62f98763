"""``impact``: the errors of a result before and after a planned experiment.

This module reads the planned points, checks that the result speaks for them, and makes the tables.
`studies.impact` has the formulas.
"""

import dataclasses
from typing import cast

import numpy as np
import pandas as pd

from bayes_sf.commands.command import Input, command, saved_result, takes, warn
from bayes_sf.commands.predict import PredictOptions
from bayes_sf.data import text
from bayes_sf.data.measurements import Measurements, complete_columns
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reading import read_inputs
from bayes_sf.data.reduced import from_raw, to_reduced
from bayes_sf.files import is_result
from bayes_sf.messages import InputError, Remarks
from bayes_sf.physics.process import OWN
from bayes_sf.preparation.assumptions import check_suits, choose_process
from bayes_sf.preparation.prepare import PreparationOptions
from bayes_sf.results import labels, prediction
from bayes_sf.results.as_curves import ResultCurves
from bayes_sf.results.impact import Impact
from bayes_sf.results.result import Info, Result
from bayes_sf.studies.impact import Forecast

_WIDEST = 1.25
"""The most by which a cross-validated error may exceed that of the plain formula. It is reached
where the points measure about a fifth as many directions as there are independent draws.
"""


class ImpactOptions(ReadOptions):
    """Impact"""

    cells, extrapolate, is_planned = PredictOptions.cells, PredictOptions.extrapolate, True
    select, process = PreparationOptions.select, PreparationOptions.process
    stated_process = PreparationOptions.stated_process


def _checked(curves: ResultCurves, data: Measurements, options: ImpactOptions) -> Forecast:
    """Refuse points that the result does not speak for, and predict the others."""
    name, process = curves.result.info["process"], choose_process(data, options.process)
    is_other = name != process.name or (name != OWN and data.process not in (None, name))
    is_other |= "spin" in data.points or (data.asymmetry and name not in (OWN, "asymmetry"))
    data.refuse(is_other & (data.quantity == 0), f"give values of the result's process, {name}")
    if wrong := curves.wrong_target(at := complete_columns(data)):
        raise InputError(wrong)
    if "target" in data.points and "target" not in curves.continuum.families:
        raise InputError("The result has one target, and the points several. Cut with --select.")
    text.check("points in a dense covariance", len(data), "The plan")
    outside = prediction.outside_the_data(curves.places(at), curves.result, curves.continuum)
    problem = "the point lies outside the result's data. Cut it with --select, or --extrapolate"
    data.refuse(outside & (not options.extrapolate), problem)
    return Forecast(curves, process, check_suits(data, process))


@np.errstate(all="ignore")
def _forecast(inputs: list[Input], options: ImpactOptions) -> tuple[Forecast, Result]:
    """Return the forecast, and the result at its cells with the remarks on the points.

    The points are read twice. The first time gives their kinematics, at which the result predicts
    the values. The second time those stand in the table, so that a percentage is one of them.
    """
    first = [Result(cast(Result, each)) if is_result(each) else each for each in inputs[:1]]
    if len(inputs) < 2 or (result := saved_result(first)) is None:
        raise InputError("Give a saved fit or posterior, and then a table of the planned points.")
    curves, name = ResultCurves(result, "The result"), result.info["process"]
    process = options.process or (None if name == OWN else name)
    # Two planned runs may well expect the same values.
    options = options.replace(process=process, accept=[*options.accept, "repeats"])
    for convert in (from_raw, to_reduced):
        data = convert(read_inputs(inputs[1:], options).select(*options.select), name)
        found, lines = _checked(curves, data, options), data.points[["file", "line"]].values
        options.expected = dict(zip(map(tuple, lines), found.mean() / data.value, strict=True))

    cells = data.points.filter(["x", "Q2"]) if options.cells is None else options.cells
    before = prediction.predict(result, cells.drop_duplicates(), options.extrapolate)
    before.remark(Remarks((*labels.column_notes(data.inputs), *data.notes), data.warnings))
    table, names = before.results, before.quantities
    rows = pd.concat(table.assign(quantity=q, value=table[q], err=table[f"{q}_err"]) for q in names)
    rows = rows.filter(["x", "Q2", "quantity", "value", "err", "target", "charge"])
    found.report_on(rows[rows["err"] > 0].reset_index(drop=True))
    return found, before


@takes(ImpactOptions)
def forecast(inputs: list[Input], options: ImpactOptions) -> Forecast:
    """The errors of `impact` as a JAX function of the planned errors and kinematics.

    Example: ``grad(lambda y: forecast(posterior, planned)(y=y).sum())(y)``
    """
    found, before = _forecast(inputs, options)
    found.find_tangents()
    warn(before.info["warnings"], inputs, 4)
    return found


@command(ImpactOptions, Result, inputs="A saved result, and then tables of planned points.")
def impact(inputs: list[Input], options: ImpactOptions) -> Impact:
    """Forecast how planned points would shrink the errors of a form or a continuous posterior.

    The points have errors and sources, and need no values. The ``cells`` are theirs by default.

    Example: ``impact(load("sample.nc"), "planned.csv", cells={"x": [0.1, 0.3], "Q2": [5, 5]})``
    """
    found, before = _forecast(inputs, options)
    (plain, errors), rows = map(np.asarray, found.bounds()), found.rows
    if not (gap := (errors / plain).max()) <= _WIDEST:
        raise InputError(
            f"The planned points measure more than this posterior's draws can resolve: the errors "
            f"afterwards are uncertain by a factor of {gap:.2g}. Sample again with more --draws."
        )
    rows.insert(5, "err_after", errors)
    data = dataclasses.replace(found.points, value=np.asarray(found.mean()))
    kept = ("process", "notes", "warnings", "converged", "derived_from")
    info = {key: each for key, each in before.info.items() if key in kept}
    info |= {"points": len(data), "inputs": list(map(dataclasses.asdict, data.inputs))}
    tables = {"results": rows, "points": data.to_dataframe()}
    return Impact.of(tables, cast(Info, labels.provenance(options, 0) | info))
