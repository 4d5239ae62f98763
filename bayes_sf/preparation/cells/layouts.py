"""The shapes of cells: windows around given centres, windows found by clustering, and bins."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data.arguments import axis_name
from bayes_sf.data.columns import EQUAL, Arrays, equal_groups
from bayes_sf.data.parsing import numbers
from bayes_sf.errors import InputError
from bayes_sf.options import listed, pairs
from bayes_sf.remarks import SILENCE, Remarks, note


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
