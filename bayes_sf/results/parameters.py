"""The tables of common values and of a form's parameters, for fits and posteriors alike."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_sf.results.display import rounding, sections
from bayes_sf.results.display.sections import Section, Table
from bayes_sf.results.intervals import QUANTILES
from bayes_sf.results.record import Record

NUMBERS = ("value", "err", "lo", "hi")
_SEPARATE = ("target", "charge")


def with_numbers(names: pd.DataFrame, numbers: np.ndarray, status: np.ndarray) -> pd.DataFrame:
    """The table ``parameters``, from what tells them apart and their `NUMBERS` (4, P)."""
    table = names.assign(**dict(zip(NUMBERS, numbers, strict=True)), status=status)
    first = ["name", "x", "Q2", *NUMBERS, "status", "quantity", "kind"]
    last = [key for key in _SEPARATE if key in table]
    return table[[*first, *(key for key in table if key not in first + last), *last]]


def summary_of_draws(draws: np.ndarray, heavy_tailed: np.ndarray) -> np.ndarray:
    """(4, P) the `NUMBERS` of draws (D, P). The value of a ratio is its median."""
    low, high, median = np.quantile(draws, [*QUANTILES, 0.5], axis=0)
    value = np.where(heavy_tailed, median, draws.mean(axis=0))
    return np.stack([value, draws.std(axis=0, ddof=1), low, high])


def related_tables(
    table: pd.DataFrame, covariance: np.ndarray, summarize: Callable[[np.ndarray], np.ndarray]
) -> dict[str, pd.DataFrame]:
    """``parameters``, with ``correlations`` and ``differences`` where there are any.

    ``summarize`` gives the `NUMBERS` (4, M) of the first minus the second of M pairs (2, M).
    """
    tables = {"parameters": table}
    if len(table) > 1:
        first, second = np.triu_indices(len(table), 1)
        error, between = np.sqrt(covariance.diagonal()), covariance[first, second]
        label = np.array(labels(table), object)
        tables["correlations"] = pd.DataFrame(
            {
                "first": label[first],
                "second": label[second],
                "covariance": between,
                "correlation": between / (error[first] * error[second]),
            }
        )
    if pairs := _pairs_of_targets(table):
        later, earlier = places = np.array(pairs).T
        target = table["target"].to_numpy(object)
        names = table.take(later).assign(target=target[later] + " - " + target[earlier])
        status = table["status"].to_numpy()
        worse = np.where(status[later] == "ok", status[earlier], status[later])
        tables["differences"] = with_numbers(names, summarize(places), worse).reset_index(drop=True)
    return tables


def _pairs_of_targets(table: pd.DataFrame) -> list[tuple[int, int]]:
    """The rows that differ in their target alone. The proton is what is subtracted."""
    if "target" not in table:
        return []
    known = table[table["value"].notna() & table["target"].notna()]
    known = known.sort_values("target", key=lambda target: target != "p", kind="stable")
    keys = [key for key in ("name", "x", "Q2", "W2", "charge") if key in table]
    alike = known.groupby([known[key].map("{:.9}".format) for key in keys], sort=False)
    return [(b, a) for _, rows in alike for a, b in itertools.combinations(rows.index, 2)]


def labels(table: pd.DataFrame) -> list[str]:
    """A different name for each parameter, such as ``R[p, x=0.1]``."""
    keys = [key for key in (*_SEPARATE, "x", "Q2", "W2") if key in table]

    def label(row: pd.Series, digits: int) -> str:
        place = row[keys].dropna().items()
        words = ", ".join(
            v if key == "target" else f"{key}={v:.{digits}g}" for key, v in place if v != ""
        )
        return f"{row['name']}[{words}]" if words else row["name"]

    short, long = ([label(row, digits) for _, row in table.iterrows()] for digits in (4, 12))
    return short if len(set(short)) == len(set(long)) else long


def parameter_sections(record: Record) -> list[Section]:
    """What a reader sees of the parameters; nothing if the result has none."""
    if "parameters" not in record.tables:
        return []
    table = record.tables["parameters"]
    kinds = {"common": "Common values", "form": "Parameters"}
    title = " and ".join(kinds[kind] for kind in table["kind"].unique()).capitalize()
    how = "Δχ² = 1" if record.kind == "fit" else "68 % of the posterior"
    found = [Section(f"{title}, with their intervals ({how})", _printed(table))]
    if "differences" in record.tables:
        found.append(Section("Differences between targets", _printed(record.tables["differences"])))
    return found


def _printed(table: pd.DataFrame) -> Table:
    keys = ["name", *_SEPARATE]
    if (table["name"] != table["quantity"]).any():
        keys.insert(0, "quantity")
    for axis in ("x", "Q2", "W2"):
        binned = f"{axis}_min" in table
        keys += [f"{axis}_min", f"{axis}_max"] if binned else []
        keys += [] if binned and table[f"{axis}_min"].count() == table[axis].count() else [axis]
    shown = sections.plain(table[[key for key in keys if key in table]])
    shown["value"] = [_value(*row) for row in table[list(NUMBERS)].to_numpy()]
    if (table["status"] != "ok").any():
        shown["status"] = table["status"].tolist()
    return shown


def _value(value: float, error: float, low: float, high: float) -> str:
    if math.isnan(low) or math.isnan(high):
        return rounding.plus_minus(value, error)
    if math.isinf(low) != math.isinf(high):
        bound = f"above {low:.3g}" if math.isinf(high) else f"below {high:.3g}"
        return f"{value:.3g} ({bound})"
    if low < high < math.inf and math.isclose(value - low, high - value, rel_tol=0.05):
        return rounding.plus_minus(value, (high - low) / 2)
    return rounding.interval(value, low, high)
