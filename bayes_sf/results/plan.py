"""The result of a design: the best plan of runs."""

import math

from bayes_sf.data.draft import some
from bayes_sf.results.display import sections
from bayes_sf.results.display.sections import Section
from bayes_sf.results.record import Record

_SAME = 1.01
"""Errors within this factor count as equal."""


def _place(x: float, q2: float) -> str:
    known = {"x": x, "Q²": q2}.items()
    return f"({', '.join(f'{key} = {value:.3g}' for key, value in known if not math.isnan(value))})"


class RunPlan(Record):
    kind = "design"
    heading = "Run plan"
    figures = ("plan",)

    def verdict(self) -> tuple[str, ...]:
        name, start, best = self.info["minimize"], self.info["start_loss"], self.info["loss"]
        return (
            f"The mean relative error on {name} falls from {start:.4g} to {best:.4g}: a gain of "
            f"{start / best:.2f}.",
            self._cell_by_cell(),
        )

    def _cell_by_cell(self) -> str:
        """A lower mean can come with cells that are worse, or lost."""
        cells, name = self.tables["cells"], self.info["minimize"]
        before, after = cells["start_error"], cells["error"]
        lost, gained = before.notna() & after.isna(), before.isna() & after.notna()
        change = (after / before).dropna()
        words = f"Of {len(cells)} cells, {(change < 1 / _SAME).sum()} get a smaller error"
        words += f", and {gained.sum()} are measured for the first time." if gained.any() else "."
        if (worse := change > _SAME).any():
            words += f" {worse.sum()} get a larger one, by a factor of up to {change.max():.2g}."
        if lost.any():
            places = [_place(x, q2) for x, q2 in cells[["x", "Q2"]][lost].to_numpy()]
            words += (
                f" The best plan loses {name} in {lost.sum()} that the starting plan measured: "
                f"{some(places, 4)}."
            )
        return words if worse.any() or lost.any() else f"{words} None is worse."

    def sections(self, detailed: bool = False) -> list[Section]:
        vary = self.info["vary"]
        names = {"setting": vary, "start_setting": f"start {vary}", "start_share": "start share"}
        return [
            Section("The best plan", sections.plain(self.tables["results"].rename(columns=names))),
            Section(f"Errors on {self.info['minimize']}", sections.plain(self.tables["cells"])),
        ]
