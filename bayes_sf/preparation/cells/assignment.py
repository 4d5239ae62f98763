"""The step that puts points into cells: by equal kinematics, around centres, or in bins."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data import arguments
from bayes_sf.data.columns import Arrays, complete_columns, equal_groups, require
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.reading import read_columns
from bayes_sf.errors import InputError
from bayes_sf.options import PAIRS, TABLE, Options, parsed, repeated
from bayes_sf.physics.kinematics import ELASTIC_X, bjorken_x, hadronic_mass2
from bayes_sf.preparation.cells import layouts
from bayes_sf.preparation.cells.layouts import Layout
from bayes_sf.processes.process import Process
from bayes_sf.remarks import SILENCE, Remarks, note

SEPARATE = ("charge", "target")
"""Cells that differ in one of these have unrelated functions."""
_GIVE_X = "Give the centres as x and Q2, or W2 and Q2."


def read_centres(source: object) -> pd.DataFrame:
    """Those of the columns x, Q2 and W2 that a table has: at least x or Q2."""
    file, columns = read_columns(arguments.table(source, "cells"), ["x", "Q2", "W2"])
    if not columns.keys() & {"x", "Q2"}:
        raise InputError(f"{file} has no column x. {_GIVE_X}")
    centres = pd.DataFrame({key: columns[key] for key in ("x", "Q2", "W2") if key in columns})
    position = in_x_if_any(centres)
    bad = (position <= 0).any(axis=1) | position.duplicated()
    if bad.any():
        raise InputError(
            f"{file}: centre {bad.argmax() + 1} repeats another or is out of range. Give each "
            "once, with x > 0 and Q2 > 0."
        )
    return centres


def in_x(centres: pd.DataFrame) -> pd.DataFrame:
    """The centres as x and, if they have it, Q2."""
    if "x" not in (centres := in_x_if_any(centres)):
        raise InputError(f"The table of centres has no column x. {_GIVE_X}")
    return centres


def in_x_if_any(centres: pd.DataFrame) -> pd.DataFrame:
    """The same, before the process is known: it may need no x. See `for_process`."""
    if "x" not in centres and "W2" in centres:
        centres = centres.assign(x=bjorken_x(centres["W2"].to_numpy(), centres["Q2"].to_numpy()))
    return centres[[key for key in ("x", "Q2") if key in centres]]


def for_process(centres: pd.DataFrame, process: Process) -> pd.DataFrame:
    """The centres as x and any Q2, with x empty if the functions depend on Q² alone."""
    centres = in_x_if_any(centres)
    x = centres["x"].dropna() if "x" in centres else pd.Series()
    if "x" in process.cell_keys:
        return in_x(
            centres if len(x) == len(centres) else centres.drop(columns="x", errors="ignore")
        )
    if "Q2" not in centres or centres["Q2"].isna().any() or (x != ELASTIC_X).any():
        raise _on_q2_alone(process)
    return centres.assign(x=np.nan)[["x", "Q2"]]


def _on_q2_alone(process: Process) -> InputError:
    return InputError(
        f"The functions of {process.name} depend on Q2 alone. Give Q2, and no x or W2."
    )


def _centres(given: object) -> pd.DataFrame | Literal["auto"] | None:
    if isinstance(given, str) and given == "auto":
        return "auto"
    return None if given is None else read_centres(given)


class CellOptions(Options):
    """Process and cells"""

    cells = parsed(
        _centres,
        "A table of centres, or 'auto' to cluster. By default a cell is points of equal x and Q².",
        TABLE,
        locate=arguments.path_unless_word,
    )
    window = repeated(
        layouts.parse_window,
        "The cells' half-widths, absolute or as |ln ratio|: 'x=0.04,Q2=25%' or 'W2=0.02,Q2=15%'.",
        PAIRS,
    )
    bins = repeated(
        layouts.parse_bins,
        "Bin edges in x, Q2 or W2, such as 'x=0.1,0.2,0.4'. Repeatable.",
        "str | Sequence[str] | Mapping[str, str | Sequence[float]]",
    )

    @property
    def given_centres(self) -> pd.DataFrame | None:
        return self.cells if isinstance(self.cells, pd.DataFrame) else None

    @property
    def in_w2(self) -> bool:
        """Whether W² takes the place of x. Centres that have both are taken in x unless told."""
        named = {*self.window, *self.bins}
        if {"x", "W2"} <= named:
            raise InputError("Cells lie in x or in W2. Name only one of them.")
        given = () if self.given_centres is None else self.given_centres
        return "W2" in named or ("W2" in given and "x" not in {*given, *named})


class Assignment(NamedTuple):
    """R rows, each a point in a cell."""

    point: np.ndarray
    cell: np.ndarray
    distance: np.ndarray
    """From the centre in x or W², in half-widths."""
    centres: pd.DataFrame
    """x and Q2 (NaN if the functions do not depend on one), then W2, charge and target if they
    tell cells apart."""
    remarks: Remarks
    w2_reach: np.ndarray | None = None
    """(B, 2) the lowest and highest W² that a cell accepts, for cells in W²."""


def assign_cells(
    data: Measurements, process: Process, options: CellOptions, share: bool
) -> Assignment:
    """With ``share``, a point joins every window that holds it, and otherwise the nearest."""
    columns = complete_columns(data)
    keys, remarks = _what_functions_depend_on(data, process, columns)
    if "x" not in keys and {*options.window, *options.bins} & {"x", "W2"}:
        raise _on_q2_alone(process)
    if "x" not in keys and options.given_centres is not None:
        options = options.replace(cells=for_process(options.given_centres, process)[["Q2"]])
    if options.in_w2:
        columns["W2"] = _w2(data)
        keys = ["W2", "Q2", *(key for key in keys if key in SEPARATE)]
    layout = _layout(columns, keys, options, share)
    if not len(layout.point):
        raise InputError("No point falls in any cell. Check the centres, --window or --bins.")
    remarks += layout.remarks
    if outside := len(data) - np.count_nonzero(np.bincount(layout.point)):
        remarks += note(f"{outside} of {len(data)} points fall in no cell, and are left out.")
    pooled = process.pools_q2 and "x" in layout.centres and "Q2" not in layout.centres
    if pooled:
        keys.remove("Q2")
    layout = _split(layout, columns, [key for key in keys if key not in layout.centres])
    if pooled:
        logs = pd.Series(np.log(columns["Q2"][layout.point])).groupby(layout.cell).mean()
        logs = logs.reindex(layout.centres.index, fill_value=logs.mean())
        layout = layout._replace(centres=layout.centres.assign(Q2=np.exp(logs)))
        remarks += note("Each cell takes all Q², and its Q² is the geometric mean of its points'.")
    centres, reach = layout.centres, None
    if options.in_w2:
        centres = centres.assign(x=in_x(centres)["x"])
        reach = layouts.w2_reach(centres["W2"].to_numpy(), options.window, options.bins)
    order = ["x", "Q2", *(key for key in keys if key not in ("x", "Q2"))]
    centres = centres.reindex(columns=order)
    return Assignment(layout.point, layout.cell, layout.distance, centres, remarks, reach)


def _what_functions_depend_on(
    data: Measurements, process: Process, columns: Arrays
) -> tuple[list[str], Remarks]:
    """Where the process leaves it open, Q² separates cells if several y share one x and Q²."""
    keys, target = list(process.cell_keys), ["target"] if "target" in data.points else []
    if "Q2" in keys or "Q2" not in columns:
        return keys + target, SILENCE
    same = equal_groups([columns[key] for key in ("x", "Q2", *target)])
    if not process.q2_is_lever_arm and np.bincount(same).max() > 1:
        return [*keys, "Q2", *target], SILENCE
    return keys + target, note("The functions depend on x alone, unless the cells are given in Q2.")


def _w2(data: Measurements) -> np.ndarray:
    """As printed, where it is: x has too few digits to give the W² of a resonance."""
    implied = hadronic_mass2(data.points["x"].to_numpy(), require(data, "Q2", "a cell in W2"))
    printed = data.points["W2"].to_numpy() if "W2" in data.points else implied
    return np.where(np.isnan(printed), implied, printed)


def _layout(columns: Arrays, keys: list[str], options: CellOptions, share: bool) -> Layout:
    if options.bins and (options.cells is not None or options.window):
        raise InputError("Give --bins, or --cells and --window, but not both.")
    if options.bins:
        return layouts.in_bins(columns, options.bins)
    if (centres := options.given_centres) is not None:
        centres = _as_axes(centres, columns, options) if "x" in keys or options.in_w2 else centres
        return layouts.around(columns, centres, options.window, share)
    if options.cells is not None or options.window:
        axes = [key for key in keys if key not in SEPARATE]
        return layouts.clustered(columns, axes, options.window)
    size = len(columns["x"])
    return Layout(np.arange(size), np.zeros(size, int), np.zeros(size), pd.DataFrame([{}]))


def _as_axes(centres: pd.DataFrame, columns: Arrays, options: CellOptions) -> pd.DataFrame:
    """The centres in the variables that the windows are measured in."""
    if not options.in_w2:
        centres = in_x(centres)
        if (centres["x"] > 1).any() and not (columns["x"] > 1).any():
            raise InputError("--cells has a centre above x = 1, where no point is. Remove it.")
        if "Q2" in centres and "Q2" not in columns:
            return centres.drop(columns="Q2").drop_duplicates(ignore_index=True)
        return centres
    if "Q2" not in centres:
        raise InputError("Cells in W2 need centres with a column Q2. Add it.")
    if "W2" not in centres:
        centres = in_x(centres)
        w2 = hadronic_mass2(centres["x"].to_numpy(), centres["Q2"].to_numpy())
        centres = centres.assign(W2=w2)
    return centres[["W2", "Q2"]]


def _split(layout: Layout, columns: Arrays, keys: list[str]) -> Layout:
    """Split each cell by the variables that the layout leaves open: they must be equal."""
    if not keys:
        return layout
    keys = keys[::-1]
    values = [columns[key][layout.point] for key in keys]
    target_first = values[:1] if keys[0] == "target" else []
    cell = equal_groups([*target_first, layout.cell, *values])
    first = np.unique(cell, return_index=True)[1]
    filled = layout.centres.iloc[layout.cell[first]].reset_index(drop=True)
    filled = filled.assign(**{key: each[first] for key, each in zip(keys, values, strict=True)})
    empty = layout.centres.drop(index=np.unique(layout.cell).tolist())
    return layout._replace(cell=cell, centres=pd.concat([filled, empty], ignore_index=True))
