"""Which points are solved together: the cells, within which each function has one value.

By default a cell is the points of equal x and Q². Scattered points are grouped by windows around
given centres (``--cells FILE``), by windows that clustering finds (``--cells auto``), or by bins
(``--bins``). W² can stand for x. `centring` then refers each point to its cell's centre.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayes_sf import usercode
from bayes_sf.data import numbers
from bayes_sf.data.measurements import (
    EQUAL,
    Arrays,
    Measurements,
    complete_columns,
    equal_groups,
    require,
)
from bayes_sf.data.reading import read_columns
from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.options import PAIRS, TABLE, Options, listed, pairs, parsed, repeated
from bayes_sf.physics.kinematics import ELASTIC_X, bjorken_x, hadronic_mass2, stated_w2
from bayes_sf.physics.process import Process
from bayes_sf.usercode import axis_name

SEPARATE = ("charge", "target")
"""Cells that differ in one of these have unrelated functions."""
_GIVE_X = "Give the centres as x and Q2, or W2 and Q2."
_ON_Q2_ALONE = "The functions of {} depend on Q2 alone. Give Q2, and no x or W2."


class Assignment(NamedTuple):
    """Which point lies in which cell. There are R entries, as a point may lie in several."""

    point: np.ndarray
    cell: np.ndarray
    distance: np.ndarray
    """(R,) each entry's distance from its centre in x or W², in half-widths."""
    centres: pd.DataFrame
    """A row for each cell. `assign_cells` gives x and Q2 (NaN if the functions do not depend on
    one), and then W2, charge and target if they tell cells apart."""
    remarks: Remarks = SILENCE
    w2_reach: np.ndarray | None = None
    """(B, 2) the lowest and highest W² that a cell accepts, for cells in W²."""


class Width(NamedTuple):
    """The half-width of a window in one variable."""

    half: float
    relative: bool
    """Whether it is a distance in the logarithm."""

    def __str__(self) -> str:
        return f"{100 * self.half:g}%" if self.relative else f"{self.half:g}"

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Express values of the variable in half-widths."""
        return (np.log(values) if self.relative else values) / self.half

    def unscaled(self, values: np.ndarray) -> np.ndarray:
        return np.exp(values * self.half) if self.relative else values * self.half


_DEFAULT_WINDOW = {"x": Width(0.1, True), "W2": Width(0.02, False), "Q2": Width(0.25, True)}
"""The half-widths of the variables that ``--window`` leaves out. W² is in GeV²."""
Window = Mapping[str, Width]
Bins = Mapping[str, np.ndarray]


def parse_window(entries: tuple[str, ...]) -> Window:
    """Parse ``--window``, as in ``x=0.04,Q2=25%``."""
    window = {}
    for name, text in pairs(listed(entries), "window"):
        key, relative = axis_name(name, "window"), text.endswith("%")
        half = numbers.number(text.removesuffix("%"), f"--window {key}")
        if half <= 0:
            raise InputError(f"--window {key}={text}: a half-width must be positive.")
        window[key] = Width(half / 100 if relative else half, relative)
    return window


def parse_bins(entries: tuple[str, ...]) -> Bins:
    """Parse ``--bins``, as in ``x=0.1,0.2,0.4``."""
    bins = {}
    for name, text in pairs(entries, "bins"):
        key = axis_name(name, "bins")
        edges = np.array([numbers.number(e, f"--bins {key}") for e in listed([text.strip("[]()")])])
        if len(edges) < 2 or (np.diff(edges) <= 0).any() or edges[0] < 0:
            raise InputError(f"--bins {name}={text}: give rising edges of a column of the data.")
        bins[key] = edges
    return bins


def _with_default_widths(
    given: Window, axes: list[str], possible: list[str]
) -> tuple[Window, Remarks]:
    """Complete the window to all ``axes``, in the order x or W², then Q²."""
    if odd := [key for key in given if key not in possible]:
        raise InputError(f"--window names {odd[0]}, which the cells lack. Leave it out.")
    default = {key: _DEFAULT_WINDOW[key] for key in axes if key not in given}
    words = ",".join(f"{key}={width}" for key, width in default.items())
    window = dict(sorted({**given, **default}.items(), reverse=True))
    return window, note(f"Used the default --window {words}.") if default else SILENCE


def _in_half_widths(columns: Arrays | pd.DataFrame, window: Window) -> np.ndarray:
    return np.stack([width.scaled(np.asarray(columns[key])) for key, width in window.items()], 1)


def _around_centres(
    columns: Arrays, centres: pd.DataFrame, given: Window, share: bool
) -> Assignment:
    """Give each centre the points within its window."""
    axes = list(map(str, centres))
    window, remarks = _with_default_widths(given, axes, axes)
    points, middles = _in_half_widths(columns, window), _in_half_widths(centres, window)
    tree = scipy.spatial.cKDTree(points)
    members = tree.query_ball_point(middles, 1 + EQUAL, p=np.inf, return_sorted=True)
    point = np.concatenate([np.array(inside, int) for inside in members])
    cell = np.repeat(np.arange(len(centres)), list(map(len, members)))
    offsets = np.abs(points[point] - middles[cell])
    keep = np.arange(len(point))
    shared = np.count_nonzero(np.bincount(point) > 1)
    if shared and share:
        remarks += note(
            f"{shared} points lie in several windows. Each cell is fitted alone, and the "
            "covariance carries what they share."
        )
    elif shared:
        nearest_first = np.argsort((offsets**2).sum(axis=1), kind="stable")
        keep = np.sort(nearest_first[np.unique(point[nearest_first], return_index=True)[1]])
        remarks += note(f"{shared} points lie in several windows, and go to the nearest centre.")
    return Assignment(point[keep], cell[keep], offsets[keep, 0], centres, remarks)


def _clustered(columns: Arrays, axes: list[str], given: Window) -> Assignment:
    """Cluster greedily: the most crowded free point takes every free point in its window.

    A cluster's centre is the mean of its points, in the logarithm for a relative width.
    """
    window, remarks = _with_default_widths(given, axes, list(columns))
    points = _in_half_widths(columns, window)
    tree = scipy.spatial.cKDTree(points)
    crowd = tree.query_ball_point(points, 1 + EQUAL, p=np.inf, return_length=True)
    label = np.full(len(points), -1)
    for seed in np.lexsort((*points.T, -crowd)):
        if label[seed] < 0:
            near = np.array(tree.query_ball_point(points[seed], 1 + EQUAL, p=np.inf))
            label[near[label[near] < 0]] = seed
    label = np.unique(label, return_inverse=True)[1]
    means = np.stack([np.bincount(label, axis) / np.bincount(label) for axis in points.T], axis=1)
    order = np.lexsort(means.T)
    cell, means = np.argsort(order)[label], means[order]
    centres = {key: window[key].unscaled(mean) for key, mean in zip(window, means.T, strict=True)}
    distance = np.abs(points[:, 0] - means[cell, 0])
    return Assignment(np.arange(len(points)), cell, distance, pd.DataFrame(centres), remarks)


def _in_bins(columns: Arrays, bins: Bins) -> Assignment:
    """Make a cell of each bin that holds a point."""
    inside = np.ones(len(columns["x"]), bool)
    middles, distance = {}, np.zeros(len(inside))
    for key, edges in bins.items():
        if key not in columns:
            raise InputError(f"--bins names {key}, which the data lack. Leave it out.")
        inside &= (columns[key] >= edges[0]) & (columns[key] <= edges[-1])
        low, high, middles[key] = bin_of(columns[key], edges)
        if key != "Q2":
            distance = 2 * np.abs(columns[key] - middles[key]) / (high - low)
    point = np.flatnonzero(inside)
    cell = equal_groups([middles[key][point] for key in sorted(middles)]) if len(point) else point
    first = point[np.unique(cell, return_index=True)[1]]
    centres = pd.DataFrame({key: middle[first] for key, middle in middles.items()})
    return Assignment(point, cell, distance[point], centres)


def bin_of(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the lower edge, the upper edge and the centre of the bin of each value.

    A bin holds its lower edge, and the last also its upper one. The centre is the geometric mean
    of the edges, or half of the upper one if the lower is zero.
    """
    index = np.searchsorted(edges[1:-1], values, side="right")
    low, high = edges[index], edges[index + 1]
    return low, high, np.where(low > 0, np.sqrt(low * high), high / 2)


def _w2_reach(w2: np.ndarray, window: Window, bins: Bins) -> np.ndarray:
    """Return the (B, 2) lowest and highest W² of the cells with these centres."""
    if "W2" in bins:
        return np.stack(bin_of(w2, bins["W2"])[:2], axis=1)
    width = window.get("W2", _DEFAULT_WINDOW["W2"])
    return width.unscaled(width.scaled(w2)[:, None] + np.array([-1, 1]) * (1 + EQUAL))


def read_centres(source: object) -> pd.DataFrame:
    """Read those of the columns x, Q2 and W2 that a table of centres has, and check them."""
    file, columns = read_columns(usercode.table(source, "cells"), ["x", "Q2", "W2"])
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


def in_x_if_any(centres: pd.DataFrame) -> pd.DataFrame:
    """Return the centres' x, computed from W2 if need be, and Q2, as far as they have them."""
    if "x" not in centres and "W2" in centres:
        centres = centres.assign(x=bjorken_x(centres["W2"].to_numpy(), centres["Q2"].to_numpy()))
    return centres[[key for key in ("x", "Q2") if key in centres]]


def for_process(centres: pd.DataFrame, process: Process) -> pd.DataFrame:
    """Return the centres as x and any Q2, with x empty if the functions depend on Q² alone."""
    centres = in_x_if_any(centres)
    x = centres["x"].dropna() if "x" in centres else pd.Series()
    if "x" in process.cell_keys:
        if "x" not in centres or len(x) < len(centres):
            raise InputError(f"The table of centres has no column x. {_GIVE_X}")
        return centres
    if "Q2" not in centres or centres["Q2"].isna().any() or (x != ELASTIC_X).any():
        raise InputError(_ON_Q2_ALONE.format(process.name))
    return centres.assign(x=np.nan)[["x", "Q2"]]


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
        locate=usercode.path_unless_word,
    )
    window = repeated(
        parse_window,
        "The cells' half-widths, absolute or logarithmic: 'x=0.04,Q2=25%' or 'W2=0.02,Q2=15%'.",
        PAIRS,
    )
    bins = repeated(
        parse_bins,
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


def assign_cells(
    data: Measurements, process: Process, options: CellOptions, share: bool
) -> Assignment:
    """Put the points into cells. With ``share`` a point joins every window that holds it, and
    otherwise only the nearest."""
    columns, given = complete_columns(data), options.given_centres
    keys, remarks = _cell_variables(data, process, columns)
    if "x" not in keys and {*options.window, *options.bins} & {"x", "W2"}:
        raise InputError(_ON_Q2_ALONE.format(process.name))
    if options.in_w2 and "x" in keys:
        require(data, "Q2", "a cell in W2")
        columns["W2"] = stated_w2(columns)
        keys = ["W2", "Q2", *(key for key in keys if key in SEPARATE)]

    if options.bins and (options.cells is not None or options.window):
        raise InputError("Give --bins, or --cells and --window, but not both.")
    if options.bins:
        cells = _in_bins(columns, options.bins)
    elif given is not None:
        centres = _in_variables(given, process, keys, columns)
        cells = _around_centres(columns, centres, options.window, share)
    elif options.cells is not None or options.window:
        cells = _clustered(columns, [key for key in keys if key not in SEPARATE], options.window)
    else:
        zeros = np.zeros(len(data), int)
        cells = Assignment(np.arange(len(data)), zeros, zeros * 0.0, pd.DataFrame([{}]))
    if not len(cells.point):
        raise InputError("No point falls in any cell. Check the centres, --window or --bins.")
    remarks += cells.remarks
    if outside := len(data) - np.count_nonzero(np.bincount(cells.point)):
        remarks += note(f"{outside} of {len(data)} points fall in no cell, and are left out.")

    if pooled := process.pools_q2 and "x" in cells.centres and "Q2" not in cells.centres:
        keys.remove("Q2")
    cells = _split(cells, columns, [key for key in keys if key not in cells.centres])
    centres, reach = cells.centres, None
    if pooled:
        logs = pd.Series(np.log(columns["Q2"][cells.point])).groupby(cells.cell).mean()
        centres = centres.assign(Q2=np.exp(logs.reindex(centres.index, fill_value=logs.mean())))
        remarks += note("Each cell takes all Q², and its Q² is the geometric mean of its points'.")
    if "W2" in keys:
        centres = centres.assign(x=in_x_if_any(centres)["x"])
        reach = _w2_reach(centres["W2"].to_numpy(), options.window, options.bins)
    centres = centres.reindex(columns=list(dict.fromkeys(["x", "Q2", *keys])))
    return cells._replace(centres=centres, remarks=remarks, w2_reach=reach)


def _cell_variables(
    data: Measurements, process: Process, columns: Arrays
) -> tuple[list[str], Remarks]:
    """Name the variables that tell cells apart.

    Where the process leaves that open, Q² is one of them if several points share an x and a Q².
    """
    keys, target = list(process.cell_keys), ["target"] if "target" in data.points else []
    if "Q2" in keys or "Q2" not in columns:
        return keys + target, SILENCE
    same = equal_groups([columns[key] for key in ("x", "Q2", *target)])
    if not process.q2_is_lever_arm and np.bincount(same).max() > 1:
        return [*keys, "Q2", *target], SILENCE
    return keys + target, note("The functions depend on x alone, unless the cells are given in Q2.")


def _in_variables(
    given: pd.DataFrame, process: Process, keys: list[str], columns: Arrays
) -> pd.DataFrame:
    """Express the user's centres in the variables in which the windows are measured."""
    if "W2" in keys:
        if "Q2" not in given:
            raise InputError("Cells in W2 need centres with a column Q2. Add it.")
        if "W2" not in given:
            given = for_process(given, process)
            given = given.assign(W2=hadronic_mass2(given["x"].to_numpy(), given["Q2"].to_numpy()))
        return given[["W2", "Q2"]]
    centres = for_process(given, process).dropna(axis=1, how="all")
    if "x" in centres and (centres["x"] > 1).any() and not (columns["x"] > 1).any():
        raise InputError("--cells has a centre above x = 1, where no point is. Remove it.")
    if "Q2" in centres and "Q2" not in columns:
        return centres.drop(columns="Q2").drop_duplicates(ignore_index=True)
    return centres


def _split(cells: Assignment, columns: Arrays, keys: list[str]) -> Assignment:
    """Split each cell by equal values of the variables ``keys``, which its centre lacks."""
    if not keys:
        return cells
    keys = keys[::-1]
    values = [columns[key][cells.point] for key in keys]
    target_first = values[:1] if keys[0] == "target" else []
    cell = equal_groups([*target_first, cells.cell, *values])
    first = np.unique(cell, return_index=True)[1]
    filled = cells.centres.iloc[cells.cell[first]].reset_index(drop=True)
    filled = filled.assign(**{key: each[first] for key, each in zip(keys, values, strict=True)})
    empty = cells.centres.drop(index=np.unique(cells.cell).tolist())
    return cells._replace(cell=cell, centres=pd.concat([filled, empty], ignore_index=True))
