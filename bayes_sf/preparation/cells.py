"""The step that puts points into cells: by equal kinematics, around centres, or in bins.

The shapes of cells: windows around given centres, windows found by clustering, and bins.

Which points are solved together.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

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
from bayes_sf.physics.kinematics import ELASTIC_X, bjorken_x, hadronic_mass2
from bayes_sf.physics.process import Process
from bayes_sf.usercode import axis_name


class Layout(NamedTuple):
    """R rows, each a point in a cell."""

    point: np.ndarray
    cell: np.ndarray
    distance: np.ndarray
    """From the centre in x or W², in half-widths."""
    centres: pd.DataFrame
    remarks: Remarks = SILENCE


class Width(NamedTuple):
    """Half of a window."""

    half: float
    relative: bool
    """Whether it is a distance in the logarithm."""

    def __str__(self) -> str:
        return f"{100 * self.half:g}%" if self.relative else f"{self.half:g}"

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return (np.log(values) if self.relative else values) / self.half

    def unscaled(self, values: np.ndarray) -> np.ndarray:
        return np.exp(values * self.half) if self.relative else values * self.half


Window = Mapping[str, Width]
Bins = Mapping[str, np.ndarray]

_DEFAULT_WINDOW = {"x": Width(0.1, True), "W2": Width(0.02, False), "Q2": Width(0.25, True)}


def parse_window(entries: tuple[str, ...]) -> Window:
    window = {}
    for name, text in pairs(listed(entries), "window"):
        key, relative = axis_name(name, "window"), text.endswith("%")
        half = numbers.number(text.removesuffix("%"), f"--window {key}")
        if half <= 0:
            raise InputError(f"--window {key}={text}: a half-width must be positive.")
        window[key] = Width(half / 100 if relative else half, relative)
    return window


def parse_bins(entries: tuple[str, ...]) -> Bins:
    bins = {}
    for name, text in pairs(entries, "bins"):
        key = axis_name(name, "bins")
        edges = np.array([numbers.number(e, f"--bins {key}") for e in listed([text.strip("[]()")])])
        if len(edges) < 2 or (np.diff(edges) <= 0).any() or edges[0] < 0:
            raise InputError(f"--bins {name}={text}: give rising edges of a column of the data.")
        bins[key] = edges
    return bins


def _completed(given: Window, axes: list[str], possible: list[str]) -> tuple[Window, Remarks]:
    """A width for each of ``axes``, in the order x or W², then Q²."""
    if odd := [key for key in given if key not in possible]:
        raise InputError(f"--window names {odd[0]}, which the cells lack. Leave it out.")
    default = {key: _DEFAULT_WINDOW[key] for key in axes if key not in given}
    words = ",".join(f"{key}={width}" for key, width in default.items())
    window = dict(sorted({**given, **default}.items(), reverse=True))
    return window, note(f"Used the default --window {words}.") if default else SILENCE


def _in_half_widths(columns: Arrays | pd.DataFrame, window: Window) -> np.ndarray:
    return np.stack([width.scaled(np.asarray(columns[key])) for key, width in window.items()], 1)


def around(columns: Arrays, centres: pd.DataFrame, given: Window, share: bool) -> Layout:
    from scipy.spatial import cKDTree

    axes = list(map(str, centres))
    window, remarks = _completed(given, axes, axes)
    points, middles = _in_half_widths(columns, window), _in_half_widths(centres, window)
    members = cKDTree(points).query_ball_point(middles, 1 + EQUAL, p=np.inf, return_sorted=True)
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
    return Layout(point[keep], cell[keep], offsets[keep, 0], centres, remarks)


def clustered(columns: Arrays, axes: list[str], given: Window) -> Layout:
    """The most crowded free point takes every free point in its window, until none is left."""
    from scipy.spatial import cKDTree

    window, remarks = _completed(given, axes, list(columns))
    points = _in_half_widths(columns, window)
    tree = cKDTree(points)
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
    return Layout(np.arange(len(points)), cell, distance, pd.DataFrame(centres), remarks)


def in_bins(columns: Arrays, bins: Bins) -> Layout:
    """A bin holds its lower edge, and the last its upper one. Its centre is the geometric mean."""
    inside = np.ones(len(columns["x"]), bool)
    middles, distance = {}, np.zeros(len(inside))
    for key, edges in bins.items():
        if key not in columns:
            raise InputError(f"--bins names {key}, which the data lack. Leave it out.")
        inside &= (columns[key] >= edges[0]) & (columns[key] <= edges[-1])
        low, high = _bin_of(columns[key], edges)
        middles[key] = np.where(low > 0, np.sqrt(low * high), high / 2)
        if key != "Q2":
            distance = 2 * np.abs(columns[key] - middles[key]) / (high - low)
    point = np.flatnonzero(inside)
    cell = equal_groups([middles[key][point] for key in sorted(middles)]) if len(point) else point
    first = point[np.unique(cell, return_index=True)[1]]
    centres = pd.DataFrame({key: middle[first] for key, middle in middles.items()})
    return Layout(point, cell, distance[point], centres)


def _bin_of(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    index = np.searchsorted(edges[1:-1], values, side="right")
    return edges[index], edges[index + 1]


def w2_reach(w2: np.ndarray, window: Window, bins: Bins) -> np.ndarray:
    """(B, 2) the ends in W² of the cells with these centres."""
    if "W2" in bins:
        return np.stack(_bin_of(w2, bins["W2"]), axis=1)
    width = window.get("W2", _DEFAULT_WINDOW["W2"])
    return width.unscaled(width.scaled(w2)[:, None] + np.array([-1, 1]) * (1 + EQUAL))


SEPARATE = ("charge", "target")
"""Cells that differ in one of these have unrelated functions."""
_GIVE_X = "Give the centres as x and Q2, or W2 and Q2."


def read_centres(source: object) -> pd.DataFrame:
    """Those of the columns x, Q2 and W2 that a table has: at least x or Q2."""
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
        locate=usercode.path_unless_word,
    )
    window = repeated(
        parse_window,
        "The cells' half-widths, absolute or as |ln ratio|: 'x=0.04,Q2=25%' or 'W2=0.02,Q2=15%'.",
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
        reach = w2_reach(centres["W2"].to_numpy(), options.window, options.bins)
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
        return in_bins(columns, options.bins)
    if (centres := options.given_centres) is not None:
        centres = _as_axes(centres, columns, options) if "x" in keys or options.in_w2 else centres
        return around(columns, centres, options.window, share)
    if options.cells is not None or options.window:
        axes = [key for key in keys if key not in SEPARATE]
        return clustered(columns, axes, options.window)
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
