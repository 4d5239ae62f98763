"""The lines in x and Q² along which a smooth result is drawn, and its data referred to them.

The measured points are sorted into *slices*, each near one value of Q² or, in a stack of F2, of x.
A slice reaches as far as its points do.

A cross section is no value of a structure function. To draw it, its residual from the fit is turned
into the change of the quantity that would explain it, and that is added to the slice's curve.
"""

import os
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.preparation.published import quantities
from bayes_sf.report.figures import quantity, style
from bayes_sf.report.text import short_names
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.labels import of_points
from bayes_sf.uncertain import signed_root

NEUTRON_RATIO = "n/p"
"""The target of F2ⁿ/F2ᵖ, and the name by which its figure is asked for."""
_TO_NEUTRON_RATIO = {"n/p": 1.0, "d/p": 2.0}
"""How far F2ⁿ/F2ᵖ moves with each measured ratio of F2."""
_NODES, _BINS, _MARGIN = 24, 32, 1.02
"""A curve is predicted at about so many places, and goes past its last point by this factor. Points
are averaged in so many bins across the axis."""
_APART = 0.15
"""Slices that are closer than this in ln Q², or in ln x + 3 x, count as one."""


class Slices(NamedTuple):
    """Lines along one variable, at some values of the other or else on one path."""

    along: str
    centres: np.ndarray
    """The other variable in each slice; one NaN if the data have none, or lie on a path."""
    path: np.ndarray | None = None
    """The polynomial in ln x that gives ln Q² on that path."""

    @classmethod
    def of(cls, points: pd.DataFrame, stack: bool, most: int) -> "Slices":
        """Choose at most so many slices in Q² or, where a ``stack`` has a purpose, slices in x."""
        logs = points[["x", "Q2"]].dropna(axis=1).drop_duplicates().apply(np.log)
        if logs.shape[1] == 1:
            return cls(logs.columns[0], np.array([np.nan]))
        spans = logs.max() - logs.min() > np.log(quantity.SAME)
        # The points of one spectrometer lie on a line in the plane, so one variable says it all.
        if spans.all() and (most == 1 or abs(logs.corr("spearman").to_numpy()[0, 1]) > 0.97):
            path = np.polyfit(logs["x"], logs["Q2"], min(logs["x"].nunique() - 1, 2))
            return cls("x", np.array([np.nan]), path)
        if not spans["x"] or (stack and spans.all() and len(logs) > 8):
            along, other = "Q2", logs["x"]
            groups = quantity.stack_groups(np.exp(other))
        else:
            along, other = "x", logs["Q2"]
            groups = quantity.neighbours(other, min(most, max(len(logs) // 3, 1)))
        each = other.groupby(groups).agg(["median", "nunique"]).to_numpy()
        centres = [float(f"{np.exp(middle):.{2 if count > 1 else 4}g}") for middle, count in each]
        distinct = np.unique(centres)
        stretched = np.log(distinct) + 3 * distinct * (along == "Q2")
        return cls(along, distinct[np.diff(stretched, prepend=-np.inf) > _APART])

    @property
    def across(self) -> str:
        return "Q2" if self.along == "x" else "x"

    @property
    def stacked(self) -> bool:
        return self.along == "Q2" and len(self.centres) > 1

    def nearest(self, rows: pd.DataFrame) -> np.ndarray:
        """Number the slice (n,) to which each row belongs."""
        other = rows.reindex(columns=[self.across]).to_numpy(float)
        return np.nan_to_num(np.abs(np.log(other / self.centres))).argmin(axis=1)

    def reach(self, points: pd.DataFrame) -> tuple[float, float]:
        """Return the ends of the curve through these points."""
        return points[self.along].min() / _MARGIN, points[self.along].max() * _MARGIN

    def places(self, points: pd.DataFrame) -> pd.DataFrame:
        """Return the x, Q2 and ``slice`` at which to predict, for points that have a ``slice``."""
        found = []
        for i in np.unique(points["slice"]):
            own, centre = points[points["slice"] == i], self.centres[i]
            count, ends = _NODES * (1 + (len(self.centres) < 4)), self.reach(own)
            # The functions change fastest towards x = 1, where a logarithmic grid is coarsest.
            grids = [np.geomspace(*ends, count), np.linspace(*ends, count * (self.along == "x"))]
            at = np.unique(np.hstack([*grids, *(self.reach(f) for _, f in own.groupby("family"))]))
            other = centre if self.path is None else np.exp(np.polyval(self.path, np.log(at)))
            found.append(pd.DataFrame({self.along: at, self.across: other, "slice": i}))
        # A prior may end at the last point, as may a function that it assumes.
        places, every = pd.concat(found), points[["x", "Q2"]]
        places[["x", "Q2"]] = places[["x", "Q2"]].clip(every.min(), every.max(), axis=1)
        return places.drop_duplicates(ignore_index=True)

    def title(self, rows: pd.DataFrame) -> str:
        """Say where these rows of one slice lie."""
        other = rows[self.across].dropna()
        return style.where(self.across, other.min(), other.max()) if len(other) else ""


def family_of(rows: pd.DataFrame) -> pd.Series:
    """Name each row's target and charge, as far as the rows have them."""
    words = rows.reindex(columns=["target", "charge"])
    charge = words["charge"].map("charge {:+g}".format, na_action="ignore")
    return (words["target"].fillna("") + " " + charge.astype(object).fillna("")).str.strip()


def measured(result: Extraction, name: str) -> pd.DataFrame:
    """Return the points with their ``family``, ``residual``, and experiment as ``legend``."""
    points = result.tables["points"]
    points = points[points["fit"].notna()].reindex(columns=points.columns.union(["x", "Q2"]))
    points = points.assign(**{k: np.nan for k in ("x", "Q2") if result.results[k].isna().all()})
    shifted = "sources" in result.tables and points["error"].all()
    residual = points["pull"] * points["error"] if shifted else points["value"] - points["fit"]
    # Under a covariance matrix a point has no error of its own, but its pull tells the size.
    error = points["error"].where(points["error"] > 0, (residual / points["pull"]).abs())
    which, names = pd.factorize(of_points(points))
    short = short_names(names)
    if len(short) > len(style.COLOURS):
        short = [os.path.basename(each).partition("_")[0] for each in short]
    legend = np.array(
        short if 1 < len(set(short)) <= 3 * len(style.COLOURS) else ["data"] * len(short)
    )
    family = family_of(points[points.columns.intersection(result.results.columns)])
    points = points.assign(residual=residual, error=error, legend=legend[which], family=family)
    if name != NEUTRON_RATIO:
        # Beside the proton's own data, d/p measures the deuteron.
        return points.replace({"family": {"d/p": "d"}}) if result.info.get("tied") else points
    points = points[family != "p"]
    factor = points["family"].map(_TO_NEUTRON_RATIO)
    return points.assign(
        residual=points["residual"] * factor, error=points["error"] * factor, family=name
    )


def on_curve(
    result: Extraction, name: str, points: pd.DataFrame, curve: pd.DataFrame, slices: Slices
) -> pd.DataFrame:
    """Add the ``curve`` at each point of a slice, and express its residual in that quantity."""
    along, numbers = slices.along, curve.select_dtypes(float)
    logs = np.log(points[along]), np.log(curve[along])
    there = {key: np.interp(*logs, column, np.nan, np.nan) for key, column in numbers.items()}
    at = pd.DataFrame(there, points.index).assign(**curve.filter(["target"]).iloc[0])
    points, at = (each[at["value"].notna()] for each in (points.assign(curve=at["value"]), at))
    kinds = quantities(points)
    if points.empty or name == NEUTRON_RATIO:
        slope = np.ones(len(points))
    elif name in quantity.STACKED:
        # The other functions keep their ratio to F2, so it changes as the cross section does.
        slope = (points["curve"] / points["fit"]).where(points[f"coef_{name}"] != 0).to_numpy()
    else:
        slope = _slopes(result, name, points, at)
    slope = np.where(kinds == "R", 1.0 if name == "R" else np.nan, slope)
    return points.assign(residual=slope * points["residual"], error=abs(slope) * points["error"])


def _slopes(result: Extraction, name: str, points: pd.DataFrame, at: pd.DataFrame) -> np.ndarray:
    """Return (n,) how far the quantity moves with each point's mean.

    What moves is the function that gives the quantity most of its error. A function that is free in
    each cell is taken from the point's own cell.
    """
    formulas, known = result.derivation.formulas, result.derivation.known(at)
    own = result.results.reindex(points["cell"]).set_index(at.index)
    values = {each: at.get(each, own[each]).to_numpy(float) for each in formulas.functions}

    def change(function: str) -> tuple[float, np.ndarray]:
        error = at.get(f"{function}_err", own[f"{function}_err"]).to_numpy(float)
        ends = ({**values, function: values[function] + step * error} for step in (1e-3, -1e-3))
        up, down = (np.divide(*formulas.sides(each, known, name)) for each in ends)
        moved = (
            signed_root(up) - signed_root(down) if name in formulas.roots else up - down
        ) / 2e-3
        return np.nansum(np.abs(moved)), moved / error / points[f"coef_{function}"].to_numpy()

    with np.errstate(all="ignore"):
        return max(map(change, formulas.made_of(name)), key=lambda each: each[0])[1]


def averaged(points: pd.DataFrame, along: str) -> pd.DataFrame:
    """Average the neighbouring points of each experiment and slice, weighted by their errors."""
    points = points[np.isfinite(points["error"]) & (points["error"] > 0)]
    weight, place = points["error"] ** -2.0, np.log(points[along])
    place += points["x"] * 3 if along == "x" else 0
    keys = [points["family"], points["slice"], points["legend"]]
    keys.append(((place - place.min()) / (place.max() - place.min() or 1) * _BINS).round())
    terms = points[["x", "Q2"]].assign(value=points["curve"] + points["residual"], weight=1.0)
    sums = terms.mul(weight, axis=0).groupby(keys, sort=False).sum(min_count=1).droplevel(-1)
    rows, error = sums.div(sums["weight"], axis=0), sums["weight"] ** -0.5
    return rows.assign(low=rows["value"] - error, high=rows["value"] + error).reset_index()
