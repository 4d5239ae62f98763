"""The result of an inspection: how the inputs were understood."""

from collections.abc import Iterable

from bayes_sf.data.draft import some
from bayes_sf.results.display import sections
from bayes_sf.results.display.sections import Section
from bayes_sf.results.record import Record


def _listed(columns: Iterable[str]) -> str:
    """The table ``columns`` has them all."""
    names = list(columns)
    return some(names, 12)


class Inspection(Record):
    """Its tables go as far as the inputs allowed: ``columns``, then ``ranges``, then ``sets``."""

    kind = "inspect"
    heading = "Inputs"

    def verdict(self) -> tuple[str, ...]:
        if "ranges" not in self.tables:
            return ("The inputs cannot be read yet.",)
        size = f"{self.info['points']} points, {self.info['sources']} correlated sources."
        if "sets" not in self.tables:
            return (size,)
        cells = self.tables["results"]
        return size, sections.solved_cells(cells, cells["status"] == "ok")

    def sections(self, detailed: bool = False) -> list[Section]:
        info, tables, shown = self.info, self.tables, []
        for (name, form), columns in tables["columns"].groupby(["input", "format"], sort=False):
            uses = columns.groupby("use", sort=False)["column"].agg(_listed).reset_index()
            table = sections.plain(uses.set_axis(["use", "columns"], axis=1))
            shown.append(Section(f"{name} ({form})", table))
        if "ranges" in tables:
            skipped = tuple(f"Skipped {row}" for row in info["skipped"])
            shown.append(Section("Range", sections.plain(tables["ranges"]), skipped))
        if "sets" in tables:
            title = f"Cells for {', '.join(info['functions'])}, process {info['process']}"
            shown.append(Section(title, sections.plain(tables["results"])))
            title = "Cells that separate each set of functions"
            shown.append(Section(title, sections.plain(tables["sets"])))
        return shown
