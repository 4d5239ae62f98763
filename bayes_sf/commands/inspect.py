"""The command ``inspect``: what was read, and what it can separate, without fitting anything.

A cell is a group of points at about the same x and Q². It separates the structure functions if
their coefficients at its points are linearly independent.

The command goes as far as the inputs allow: their columns, then their ranges, then their cells. So
it also helps with a file that cannot be fitted yet.
"""

import itertools

import numpy as np
import pandas as pd

from bayes_sf.commands.card import write_card
from bayes_sf.commands.command import Input, command
from bayes_sf.data.draft import Refusal
from bayes_sf.data.measurements import Measurements, columns_of, complete_columns
from bayes_sf.data.reading import survey
from bayes_sf.estimators.cell import cell_status
from bayes_sf.estimators.linalg import RANK_TOLERANCE
from bayes_sf.messages import InputError, Remarks, note, warning
from bayes_sf.options import text
from bayes_sf.physics.terms import coefficients_of
from bayes_sf.preparation.prepare import PreparationOptions, prepare
from bayes_sf.preparation.setup import Setup
from bayes_sf.results import labels
from bayes_sf.results.other_kinds import Inspection
from bayes_sf.results.result import Result

_OF_CELLS = {"process", "extract", "assume", "cells", "window", "bins"}
"""A user who states one of these options means to have cells, so failing to get any is an error."""


class InspectOptions(PreparationOptions):
    """Output"""

    card = text("Write a new TOML card of these inputs and options, to start from.", None)


@command(InspectOptions, Result, without=("budget", "hepdata", "out"))
def inspect(inputs: list[Input], options: InspectOptions) -> Inspection:
    """Show how the inputs are understood, and what they can separate."""
    columns, problems, data = survey(inputs, options)
    if columns.empty and problems:
        raise Refusal(problems)
    tables = {"results": columns, "columns": columns}
    result = Inspection.of(tables, {"converged": True, "notes": [], "warnings": []})
    if data is None:
        result.refusal = Refusal(problems)
    else:
        _describe(result, data, options)
    if options.card is not None:
        unused = columns["column"][columns["use"] == "left out"].unique().tolist()
        write_card(
            options.card, list(map(str, inputs)), options.replace(card=None), unused, problems
        )
        result.remark(note(f"Wrote the card {options.card}."))
    return result


def _describe(result: Inspection, data: Measurements, options: InspectOptions) -> None:
    """Add the ranges of the data and, if the points can be grouped, add, its cells."""
    chosen = data.select(*options.select)
    _add_ranges(result, chosen)
    try:
        setup = prepare(data, options, share=True)
    except InputError as error:
        result.remark(Remarks(chosen.notes, chosen.warnings))
        if isinstance(error, Refusal):
            result.refusal = error
        elif options.changed().keys() & _OF_CELLS:
            raise
        else:
            # The user most needs to see what was read when it cannot be fitted yet.
            result.remark(warning(f"No cells yet. {error}"))
        return
    result.info.update({"process": setup.process.name, "functions": list(setup.functions)})
    result.tables |= {"results": _cells(setup), "sets": _sets(setup)}
    result.remark(setup.remarks)


def _add_ranges(result: Inspection, data: Measurements) -> None:
    """Add the range of each variable, and the numbers of points and of correlated sources."""
    ends = [
        (key, np.nanmin(column), np.nanmax(column))
        for key, column in (columns_of(data) | {"value": data.value}).items()
        if not np.isnan(column).all()
    ]
    ranges = pd.DataFrame(ends, columns=["variable", "lowest", "highest"])
    result.tables |= {"results": ranges, "ranges": ranges}
    skipped = [row for each in data.inputs for row in each.skipped]
    targets = data.points["target"].unique() if "target" in data.points else [data.target]
    if named := ", ".join(filter(None, targets)):
        result.remark(note(f"The target is {named}."))
    result.info.update({"points": len(data), "sources": len(data.source_names), "skipped": skipped})


def _cells(setup: Setup) -> pd.DataFrame:
    """Return each cell with its lever arm in y, and whether that separates the functions."""
    table = setup.centres
    if "y" in setup.points:
        y = setup.points["y"].groupby(np.asarray(setup.problem.cell))
        table = table.assign(y_min=y.min(), y_max=y.max(), lever_arm=y.max() - y.min())
    return labels.in_order(table.assign(status=labels.reasons(cell_status(setup.problem))))


def _sets(setup: Setup) -> pd.DataFrame:
    """Count, for each subset of the process's functions, the cells that separate it.

    Those are the cells whose design matrix (points × functions) has full column rank. Subsets have
    at most five functions, and only the first ten of each size are tried.
    """
    coefficients, points, assumed = {}, complete_columns(setup.data), setup.assumed
    known = {n: np.asarray(assumed[n].values(points)) for n in setup.process.known if n in assumed}
    for name in setup.process.functions:
        try:
            at_points = coefficients_of(setup.data, setup.process, [name], known)
        except InputError:
            continue
        coefficients[name] = setup.rows.values(at_points[name])
    cell, count = np.asarray(setup.problem.cell), len(setup.centres)
    order, sizes = np.argsort(cell, kind="stable"), np.bincount(cell, minlength=count)
    rows = []
    for size in range(1, min(len(coefficients), 5) + 1):
        for names in itertools.islice(itertools.combinations(coefficients, size), 10):
            design = np.stack([coefficients[name] for name in names], axis=1)[order]
            solved = 0
            for n in np.unique(sizes[sizes >= size]):
                blocks = design[np.repeat(sizes == n, sizes)].reshape(-1, n, size)
                blocks /= np.maximum(np.linalg.norm(blocks, axis=1, keepdims=True), 1e-300)
                solved += np.sum(np.linalg.matrix_rank(blocks, tol=RANK_TOLERANCE) == size)
            rows.append((",".join(names), int(solved)))
    return pd.DataFrame(rows, columns=["extract", "cells"])
