"""The comparisons as a page with figures, and as the table in the manual."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import jinja2
import pandas as pd

from bayes_sf.report.figures.functions import beside_published
from bayes_sf.report.figures.gallery import encode
from validation.check import Agreement, Check, agreement, by_x

Tables: TypeAlias = Mapping[Check, pd.DataFrame]

HEADS = ("n", "Mean pull", "rms pull", "Median ratio")
START, END = "<!-- python -m validation --docs writes this table. -->", "<!-- Up to here. -->"
_FEWEST_FOR_RANGES = 9


def _cells(each: Agreement) -> tuple[str, ...]:
    mean = f"{each.mean_pull:+z.2f}" + (f" ± {each.mean_pull_err:.2f}" if each.n > 1 else "")
    cells = (str(each.n), mean, f"{each.rms_pull:.2f}", f"{each.median_ratio:.3f}")
    return tuple(cell.replace("-", "−") for cell in cells)


def _ranges(table: pd.DataFrame, most: int) -> dict[str, Agreement]:
    ranges = by_x(table, most) if len(table) >= _FEWEST_FOR_RANGES else {}
    return {
        f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}": each
        for (low, high), each in ranges.items()
    }


def markdown(tables: Tables) -> str:
    """A row for each check. The last columns are for the lowest, middle and highest third of x."""
    heads = ("Result", *HEADS, "Mean pull by x", "rms by x", "Ratio by x")
    rows = [heads, ("---",) * len(heads)]
    for check, table in tables.items():
        thirds = [_cells(each) for each in _ranges(table, most=0).values()]
        trends = [", ".join(cells[k].split()[0] for cells in thirds) for k in (1, 2, 3)]
        rows.append((check.title, *_cells(agreement(table)), *trends))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def update_manual(page: Path, tables: Tables) -> None:
    before, rest = page.read_text(encoding="utf-8").split(START)
    text = f"{before}{START}\n\n{markdown(tables)}\n\n{END}{rest.split(END)[1]}"
    page.write_text(text, encoding="utf-8")


def _figure(check: Check, table: pd.DataFrame) -> str:
    """Base-64 PNG. A single number has none."""
    if len(table) == 1:
        return ""
    png = encode(beside_published(table, check.quantity), ["png"])["png"]
    return base64.b64encode(png).decode()


def html(tables: Tables) -> str:
    entries = [
        {
            "check": check,
            "overall": _cells(agreement(table)),
            "ranges": {span: _cells(each) for span, each in _ranges(table, most=12).items()},
            "figure": _figure(check, table),
            "first": table.iloc[0],
        }
        for check, table in tables.items()
    ]
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")
    return template.render(entries=entries, heads=HEADS)
