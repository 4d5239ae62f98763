"""The command ``predict``: a saved result, or any other curve, at new points.

A result goes to `results.prediction`. A curve such as R1998 or an LHAPDF set is evaluated here.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_sf.commands.additions import ResultOptions, add_to, checked_first
from bayes_sf.commands.command import Input, command, saved_result
from bayes_sf.data import names
from bayes_sf.messages import InputError, choose, note
from bayes_sf.options import PAIRS, TABLE, beside_card, choice, pairs, parsed, repeated, switch
from bayes_sf.physics.curves import given
from bayes_sf.physics.curves.assumed import KnownOptions
from bayes_sf.physics.curves.curve import shifts_of, words_of
from bayes_sf.physics.processes import PROCESSES
from bayes_sf.preparation.cells import for_process, in_x_if_any, read_centres
from bayes_sf.preparation.setup import columns_at
from bayes_sf.report.extras import as_entries
from bayes_sf.results import labels, prediction, storage
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.fit import CurveValues
from bayes_sf.results.linear import Linear
from bayes_sf.results.prediction import OUTSIDE, left_empty
from bayes_sf.results.result import Info

_OF_CURVES = ("process", "set", "pdf")
"""The options that only a curve takes, since a result knows its own."""


def _constants(entries: tuple[str, ...]) -> dict[str, str | float]:
    """Parse --set, which gives a curve its target or its charge."""
    found: dict[str, str | float] = {}
    for key, value in pairs(entries, "set"):
        if choose(key, ("target", "charge"), "constant of a prediction") == "target":
            found["target"] = names.target(value)
        else:
            found["charge"] = float(choose(value, ("1", "+1", "-1"), "charge"))
    return found


class PredictOptions(ResultOptions):
    """Prediction"""

    cells = parsed(
        lambda table: None if table is None else in_x_if_any(read_centres(table)),
        "A table of the points to predict at: x and Q2, W2 and Q2, or for elastic Q2 alone.",
        TABLE,
        locate=beside_card,
    )
    x = parsed(np.asarray, "The points' x, in place of cells. Elastic needs none.", "ArrayLike")
    Q2 = parsed(np.asarray, "Their Q² in GeV²: one number, or one for each x.", "ArrayLike")
    process = choice(PROCESSES, "process", "For a curve: whose functions it gives.", "nc")
    set = repeated(_constants, "For a curve that needs them: 'target=p' or 'charge=-1'.", PAIRS)
    pdf = KnownOptions.pdf
    extrapolate = switch("Give values outside the data, or far outside a curve's range, too.")


@command(
    PredictOptions,
    storage.as_returned,
    positional=("x", "Q2"),
    without=("x", "Q2"),
    inputs="A saved result, or a curve such as R1998 or an LHAPDF set.",
)
def predict(inputs: list[Input], options: PredictOptions) -> Extraction:
    """Evaluate a fitted form, a continuous posterior or a curve at new points.

    A result keeps its kind, so from Python a posterior gives a `DataTree`.

    Example: ``predict(load("sample.nc"), x=np.geomspace(1e-3, 0.1, 30), Q2=20)``
    """
    options = _with_cells(options)
    if not inputs or (options.cells is None and options.lhapdf is None):
        raise InputError(
            "Give a saved result (.nc) or a curve, and the points to predict at as --cells FILE; "
            "from Python, as x and Q2, or as cells."
        )
    checked_first(options)
    if (result := saved_result(inputs)) is None:
        entries = [entry for each in inputs for entry in as_entries(each)]
        return add_to(_of_curve(entries, options), options)
    if stated := options.changed().keys() & _OF_CURVES:
        raise InputError(f"--{min(stated)} is for a curve. A result has its own: leave it out.")
    if options.cells is not None:
        result = prediction.predict(result, options.cells, options.extrapolate)
    return add_to(result, options)


def _with_cells(options: PredictOptions) -> PredictOptions:
    """Move the points that were given as x and Q2 into the option ``cells``."""
    if not (points := {key: getattr(options, key) for key in ("x", "Q2") if options.stated(key)}):
        return options
    if options.cells is not None:
        raise InputError("Give the points as x and Q2, or as cells.")
    try:
        columns = map(np.ravel, np.broadcast_arrays(*points.values()))
    except ValueError as error:
        raise InputError("x and Q2 differ in length. Give one Q2, or one for each x.") from error
    cells = pd.DataFrame(dict(zip(points, columns, strict=True)))
    return options.replace(x=None, Q2=None, cells=cells)


def _of_curve(inputs: Sequence[object], options: PredictOptions) -> CurveValues:
    """Evaluate the curves with their errors. Points far outside their range are left empty."""
    if options.cells is None or options.lhapdf is not None:
        raise InputError("--lhapdf writes a fit or a posterior. For a curve, give --cells alone.")
    process = PROCESSES[options.process]
    rows = for_process(options.cells, process).reindex(columns=["x", "Q2"])
    rows = rows.assign(n=0, **options.set)
    at = columns_at(rows.dropna(axis=1), None)
    possible = dict.fromkeys([*process.functions, *process.known, *process.settling, "R"])
    use = given.Use("The curve", (*possible,), process.name, options.pdf, some=True)
    if not (curves := given.to_curves(given.together(inputs, "curve"), use, at)):
        raise InputError(
            f"{inputs[0]} has none of {', '.join(possible)}. Give a saved result (.nc), or a "
            "curve with the --process that it is for."
        )
    words = words_of(curves)
    shifts = zip(curves.items(), shifts_of(curves, at).transpose(2, 1, 0), strict=True)
    columns = {name: (np.asarray(curve.values(at), float), each) for (name, curve), each in shifts}
    faults = [each for curve in curves.values() for each in curve.faults(at).values()]
    outside = np.any([np.zeros(len(rows), bool), *faults], axis=0) & (not options.extrapolate)
    emptied = left_empty(rows, outside, f"the range of {words}")
    linear = Linear.from_shifts(columns, words).emptied(outside)
    functions = [name for name in curves if name in process.functions] or list(curves)
    target = options.set.get("target")
    info: Info = {
        **labels.provenance(options, 0),
        "process": process.name,
        "method": words,
        "target": None if target is None else str(target),
        "functions": functions,
        "quantities": list(curves),
        "ratios": [],
        "derivation": {"functions": functions, "assumed": [], "sources": [], "curves": {}},
    }
    table: pd.DataFrame = rows.assign(**linear.table(curves), chi2=0.0, status="ok")
    table.loc[outside, "status"] = OUTSIDE
    result = CurveValues.from_linear({"results": labels.in_order(table)}, info, linear, {})
    result.remark(emptied)
    for name, curve in curves.items():
        result.remark(curve.remarks(at))
        if not curve.sources:
            result.remark(note(f"{curve.words} states no uncertainty of {name}."))
    return result
