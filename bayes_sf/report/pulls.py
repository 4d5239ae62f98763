"""Pulls: how far our values lie from published ones, in units of both errors.

`match` pairs each published point with one of our values. The pairs make up a result's table
``published``, which the other functions here sum up for the screen, the page and the figures.
"""

import numpy as np
import pandas as pd

from bayes_sf.results.printing import Section
from bayes_sf.results.result import Result
from bayes_sf.uncertain import is_bounded

DEFINITION = "A pull is (ours − published) over both errors in quadrature."
_TOLERANCE = 0.025
"""Centres that agree to this fraction are the same, since tables round them."""


def match(ours: pd.DataFrame, published: pd.DataFrame, constant: bool = False) -> pd.DataFrame:
    """Add ``ours``, ``ours_err`` and ``pull`` to the published rows; NaN where we have no value.

    Points match if they agree in each variable that both have, or one lies in the other's bin.
    A ``constant`` of ours matches every point of its target. ``ours`` has the rows of
    `Extraction.values_of`.
    """
    rows = ours.reset_index(drop=True)
    keys = ["W2" if _has(rows, "W2") and _has(published, "W2") else "x", "Q2"]
    ignored = [key for key in keys if _has(rows, key) and not _has(published, key)]
    keys = [key for key in keys if _has(rows, key) and _has(published, key) and not constant]
    nearest = [_nearest(rows, point, keys, ignored) for _, point in published.iterrows()]
    found = rows.reindex(nearest if keys or constant else [-1] * len(published))
    return of_pairs(found, published, constant)


def of_pairs(found: pd.DataFrame, published: pd.DataFrame, constant: bool = False) -> pd.DataFrame:
    """Compute the pull of each row of ours against the published row in the same position.

    Our error is the side of the interval that faces the published value. A value whose interval is
    unbounded, or that is spurious, has no pull.
    """
    value, low, high = (found[key].to_numpy(float) for key in ("value", "low", "high"))
    theirs = published["published"].to_numpy()
    error = np.where(theirs < value, value - low, high - value)
    usable = is_bounded(low, high) & np.not_equal(found.get("spurious", False), True)
    value, error = (np.where(usable, each, np.nan) for each in (value, error))
    pull = (value - theirs) / np.hypot(error, published["published_err"].to_numpy())
    table = published.assign(ours=value, ours_err=error, pull=pull).reset_index(drop=True)
    for key in ("x", "Q2", "W2"):
        # What the table leaves unsaid is that of the cell, so that both are drawn in one place.
        if key not in table and (key != "W2" or (key in found and found[key].notna().any())):
            table[key] = found[key].to_numpy(float) if not constant else np.nan
    first = ["x", "Q2", "ours", "ours_err", "published", "published_err", "pull"]
    return table[first + [key for key in ("W2", "target") if key in table]]


def _has(table: pd.DataFrame, key: str) -> bool:
    return key in table and bool(table[key].notna().all())


def _nearest(rows: pd.DataFrame, point: pd.Series, keys: list[str], ignored: list[str]) -> int:
    """Return our row for a point; −1 if none, or if several differ in what the table omits."""
    near, distance = np.ones(len(rows), bool), np.zeros(len(rows))
    if "target" in rows and pd.notna(point.get("target")):
        near &= (rows["target"] == point["target"]).to_numpy()
    for key in keys:
        own = rows[key].to_numpy(float)
        apart = np.abs(np.log(own / point[key]))
        inside = (point.get(f"{key}_min", np.nan) <= own) & (own <= point.get(f"{key}_max", np.nan))
        if f"{key}_min" in rows:
            inside |= (
                (rows[f"{key}_min"] <= point[key]) & (point[key] < rows[f"{key}_max"])
            ).values
        # W² bins are narrower than the rounding of other centres.
        near &= inside | (apart <= (_TOLERANCE / 5 if key == "W2" else _TOLERANCE))
        distance += apart**2
    unsaid = [*ignored, "charge", *([] if pd.notna(point.get("target")) else ["target"])]
    if not near.any() or any(rows[key][near].nunique() > 1 for key in unsaid if key in rows):
        return -1
    return int(np.argmin(np.where(near, distance, np.inf)))


def by_quantity(result: Result) -> dict[str, pd.DataFrame]:
    """Split the table ``published`` by quantity. A result without that table gives nothing."""
    table = result.tables.get("published", pd.DataFrame(columns=["quantity"]))
    return {str(name): rows for name, rows in table.groupby("quantity", sort=False)}


def in_words(table: pd.DataFrame) -> str:
    """State the mean and the rms of the pulls, and the median of ours over published."""
    rows = table[table["pull"].notna()]
    ratio = (rows["ours"] / rows["published"])[rows["published"] != 0]
    return (
        f"{len(rows)} points: mean pull {rows['pull'].mean():+z.2f}, rms "
        f"{(rows['pull'] ** 2).mean() ** 0.5:.2f}; median ratio {ratio.median():.3f}"
    )


def verdicts(result: Result) -> list[str]:
    """Sum up each quantity of the table ``published``, and each row of ``published_chi2``."""
    paired = {name: rows for name, rows in by_quantity(result).items() if rows["pull"].count()}
    lines = [f"Published {name}, {in_words(rows)}." for name, rows in paired.items()]
    for _, row in result.tables.get("published_chi2", pd.DataFrame()).iterrows():
        test = f"p = {row['p_value']:.3g}" if row["ndf"] else "which tests nothing"
        lines.append(
            f"The data against {row['curve']}, {row['uncertainty']} its uncertainty: χ²/ndf = "
            f"{row['chi2']:.2f}/{row['ndf']}, {test}."
        )
    return lines


def sections(result: Result) -> list[Section]:
    """Return the verdicts as a section of the headline, if there are any."""
    lines = (*verdicts(result), DEFINITION)
    return [Section("Beside the published values", None, lines, headline=True)] * (len(lines) > 1)
