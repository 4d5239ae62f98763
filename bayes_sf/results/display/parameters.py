"""What a reader sees of common values and of a form's parameters."""

import math

import pandas as pd

from bayes_sf.results.derived.parameters import NUMBERS
from bayes_sf.results.display import rounding, sections
from bayes_sf.results.display.sections import Section, Table
from bayes_sf.results.record import Record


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
    keys = ["name", "target", "charge"]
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
